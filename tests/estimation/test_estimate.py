"""`estimate` and its command, on seeded noise of the tests' own."""

import csv
import json
from pathlib import Path

import geopandas
import numpy as np
import opendp.prelude as dp
import polars as pl
import pytest
import shapely
from command import dptraj

import dptraj_opendp as dt
from dptraj_opendp.core.measurements import noise
from dptraj_opendp.estimation.zones import read_zones
from dptraj_opendp.evaluation.maps import MapCounter

BOX = dt.SIMULATED_BOX
WIDTH, HEIGHT = BOX.east - BOX.west, BOX.north - BOX.south
STORED = Path(__file__).parents[1] / "stored"


def feature(name, west, south, east, north):
    """The edges are parts of the box's sides."""
    corners = np.array([west, south, east, north]) * [WIDTH, HEIGHT, WIDTH, HEIGHT]
    polygon = shapely.box(*corners + [BOX.west, BOX.south] * 2)
    return {"type": "Feature", "properties": {"name": name}, "geometry": polygon.__geo_interface__}


def collection(*features):
    return {"type": "FeatureCollection", "features": list(features)}


SQUARES = collection(
    *(feature(5 * r + c, c / 5, r / 5, (c + 1) / 5, (r + 1) / 5) for r, c in np.ndindex(5, 5))
)
HALVES = feature("west", 0, 0, 0.5, 1), feature("east", 0.5, 0, 1, 1)


@pytest.fixture(scope="module")
def city():
    return dt.Columns(user="user_id").group(dt.simulate_city(6000))


def released(city, epsilon, unit="trajectory", **settings):
    rng = np.random.default_rng(0)

    def draw(sampler, counts):
        return counts + np.rint(rng.laplace(0, 1 / sampler.map(1), len(counts))).astype(np.int64)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(noise, "draw", draw)
        space = dt.trajectories_space(unit)
        return dt.release(
            dt.make_dptraj(*space, dp.max_divergence(), BOX, epsilon, **settings), city
        )


@pytest.fixture(scope="module")
def synopsis(city):
    return released(city, 2.0, detail=True, times="day")


@pytest.fixture(scope="module")
def plain(city):
    return released(city.take(np.arange(600)), 20.0, grid=4, times="day")


@pytest.fixture(scope="module")
def saved(plain, tmp_path_factory):
    path = tmp_path_factory.mktemp("estimate") / "city.synopsis"
    plain.save(path)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("by", [["origin", "destination"], ["origin", "hour"]])
def test_intervals_hold_most_real_counts_and_are_not_much_wider_than_the_errors(city, synopsis, by):
    first, last = city.offsets[:-1], city.offsets[1:] - 1
    zone = dt.Grid(BOX, 5, 5).locate(city.x, city.y).astype(str)
    hour = (city.times[first] // 3600 % 24 // 3 * 3).astype(int)
    ends = pl.DataFrame({"origin": zone[first], "destination": zone[last], "hour": hour})
    table = dt.estimate(synopsis, SQUARES, by, bands=3 if "hour" in by else 1)
    assert table.columns == [*by, "trips", "low", "high", "note"]
    assert table.height == 25 * (8 if "hour" in by else 25)
    table = table.join(ends.group_by(by).len().filter(pl.col("len") >= 30), on=by)
    real, trips, low, high = table.select("len", "trips", "low", "high").to_numpy().T
    assert len(real) > 30
    assert np.mean((low <= real) & (real <= high)) >= 0.85
    assert np.median(high - low) / 2 < 6 * np.median(np.abs(trips - real))


def test_totals_hold_the_real_trips_and_distance(city, synopsis):
    [row] = dt.estimate(synopsis).to_dicts()
    real = MapCounter(BOX).count(city, as_lines=False).totals()
    assert 0.95 * real.trips < row["low"] < real.trips < row["high"] < 1.05 * real.trips
    assert row["distance_low"] < real.distance < row["distance_high"] < 1.3 * real.distance


def test_less_budget_or_a_higher_level_widens_an_interval(city, plain):
    def width(synopsis, level):
        table = dt.estimate(synopsis, collection(*HALVES), "origin", level=level)
        return (table["high"] - table["low"]).sum()

    weaker = released(city.take(np.arange(600)), 3.0, grid=4, times="day")
    assert width(plain, 0.5) < width(plain, 0.9) < width(weaker, 0.9)


def test_it_asks_opendp_for_nothing_and_repeats_itself(plain, monkeypatch):
    monkeypatch.setattr(noise, "draw", None)
    assert dt.estimate(plain, by="hour").equals(dt.estimate(plain, by=["hour"]))


def test_the_last_band_runs_past_midnight(plain):
    hourly = dt.estimate(plain, by="hour")["trips"].to_numpy()
    bands = dt.estimate(plain, by="hour", bands=[19, 7])
    assert bands["hour"].to_list() == [7, 19]
    day = hourly[7:19].sum()
    assert bands["trips"].to_list() == pytest.approx([day, hourly.sum() - day], abs=6)


def test_zones_may_overlap_and_those_that_are_not_resolved_are_named(plain):
    odd = feature("kiosk", 0.4, 0.4, 0.41, 0.41), feature("abroad", 2, 2, 3, 3)
    zones = collection(*HALVES, feature("all", 0, 0, 1, 0.5), feature("all", 0, 0.5, 1, 1), *odd)
    with pytest.warns(UserWarning, match="cannot resolve 1 of the zones") as caught:
        table = dt.estimate(plain, zones, "destination")
    assert ["'kiosk'" in str(each.message) for each in caught] == [True, False]
    west, east, whole, _, abroad = table["trips"]
    assert (west + east, abroad) == pytest.approx((whole, 0), abs=1)
    assert table["note"].to_list()[2:] == [
        None,
        "destination far smaller than the synopsis's squares",
        "destination outside the box",
    ]


def test_a_geodataframe_is_brought_to_degrees_and_a_box_may_cross_the_antimeridian():
    squares = [shapely.box(178, 0, 179, 1), shapely.box(-179, 0, -178, 1)]
    frame = geopandas.GeoDataFrame({"NAME": ["a", "b"]}, geometry=squares, crs=4326).to_crs(3857)
    zones = read_zones(frame, "name", dt.Box(170, 0, 190, 5))
    point, zone = zones.locate(np.array([-178.5, 175, 178.5]), np.full(3, 0.5))
    assert {p: zones.names[z] for p, z in zip(point, zone, strict=True)} == {0: "b", 2: "a"}


@pytest.mark.filterwarnings("ignore::dptraj_opendp.WeakSignalWarning")
@pytest.mark.parametrize("name", ["v1_paper", "v1_fitted", "v2_detail_times"])
@pytest.mark.usefixtures("short_fits")
def test_stored_synopses_give_estimates(name):
    old = dt.load_synopsis(STORED / f"{name}.synopsis")
    area = {"properties": {"name": "all"}, "geometry": shapely.box(*old.grid.box.edges)}
    [total], [flow] = (dt.estimate(old, z).to_dicts() for z in (None, collection(area)))
    assert flow["low"] < flow["trips"] == total["trips"] < flow["high"]
    assert 0 < total["distance_low"] < total["distance"] < total["distance_high"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "origin"}, "need zones"),
        ({"by": "hour", "zones": SQUARES}, "need 'origin' or 'destination'"),
        ({"by": "hour,weekday"}, "any of origin, destination, hour"),
        ({"level": 90}, "below 1"),
        ({"bands": 3}, "need 'hour'"),
        ({"by": "hour", "bands": [7, 25]}, "from 0 to 24"),
        ({"zones": SQUARES, "zone_name": "ward"}, r"has no 'ward'.*\['name'\]"),
        ({"zones": collection()}, "no features"),
        ({"zones": collection(feature("x", 9, 9, 10, 10))}, "none lies in"),
        ({"zones": collection(HALVES[0] | {"geometry": None})}, "feature 1 is malformed"),
        ({"zones": collection(HALVES[0] | {"geometry": shapely.Point(0, 0)})}, "no polygon"),
        ({"zones": collection(feature("x", 0, 0, 1e300, 1))}, "no polygon of finite size"),
        ({"zones": __file__}, "not GeoJSON"),
        ({"roads": dt.simulate_roads()}, "only for --street-volumes"),
    ],
)
def test_bad_arguments_are_refused(plain, arguments, message):
    with pytest.raises(dt.DPTrajError, match=message):
        dt.estimate(plain, **arguments)


def test_hours_that_were_not_measured_are_refused():
    with pytest.raises(dt.InvalidArgument, match="holds no times"):
        dt.estimate(dt.load_synopsis(STORED / "v2_plain.synopsis"), by="hour")


def test_the_command_keeps_names_as_text_and_spares_its_inputs(saved, tmp_path):
    names = ["=1+1", '@São "Bento", 2']
    zones, output = tmp_path / "zones.geojson", tmp_path / "starts.csv"
    named = (half | {"properties": {"name": n}} for half, n in zip(HALVES, names, strict=True))
    zones.write_text(json.dumps(collection(*named)))
    run = dptraj("estimate", saved, "--zones", zones, "--by", "origin", "--output", output)
    assert "90% intervals are calibrated, not proved. They are for all real trips" in run.out
    with output.open(encoding="utf-8-sig", newline="") as file:
        assert [row["origin"] for row in csv.DictReader(file)] == [f"'{name}" for name in names]
    zones = zones.rename(tmp_path / "zones.csv")
    assert "is also an input" in dptraj("estimate", saved, "--zones", zones, "-o", zones).err


@pytest.mark.parametrize(
    ("settings", "whose"),
    [({"privacy_unit": "user"}, "heavy users in full"), ({"max_trips_per_user": 2}, "cap kept")],
)
def test_the_command_says_whose_trips_it_counts(city, tmp_path, settings, whose):
    released(city, 30.0, "user", grid=3, **settings).save(tmp_path / "users.synopsis")
    run = dptraj("estimate", tmp_path / "users.synopsis")
    [row] = csv.DictReader(run.out.splitlines())
    assert whose in run.err
    assert (int(row["low"]) <= len(city) <= int(row["high"])) == ("heavy" in whose)


@pytest.mark.usefixtures("short_fits")
def test_street_volumes_get_intervals(saved, tmp_path):
    roads, volumes = tmp_path / "roads.geojson", tmp_path / "volumes.parquet"
    roads.write_text(json.dumps(dt.simulate_roads()))
    assert dptraj("estimate", saved, "--roads", roads, "--street-volumes", volumes).status == 0
    table = pl.read_parquet(volumes)
    assert table.columns[3:7] == ["trips", "low", "high", "h00"]
    assert table["trips"].is_between(table["low"], table["high"] - 1).all()
    assert table["low"].max() > 0
