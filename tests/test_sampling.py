"""Roads from end to end, on the simulated city."""

import json
import logging
from pathlib import Path

import geopandas as gpd
import numpy as np
import polars as pl
import pytest
import shapely
from command import dptraj

import dptraj_opendp as dt
from dptraj_opendp import SIMULATED_BOX, api, io
from dptraj_opendp.core import runtime
from dptraj_opendp.releases import flow
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.releases.reporter import Reporter
from dptraj_opendp.releases.sources import InMemory
from dptraj_opendp.synthesis.roads import router

STORED = sorted((Path(__file__).parent / "stored").glob("*.synopsis"))


@pytest.fixture(autouse=True)
def one_made_up_network(monkeypatch):
    monkeypatch.setattr("dptraj_opendp.synthesis.streets.router.NETWORKS", 1)


@pytest.fixture(scope="module")
def streets():
    return gpd.GeoDataFrame.from_features(dt.simulate_roads(), crs=4326)


@pytest.fixture(scope="module")
def city():
    return dt.simulate_city(2000).drop("user_id")


@pytest.fixture(scope="module")
def synopsis(city):
    options = {"grid": 6, "method": dt.Paper(), "detail": True, "times": "day"}
    plan = Plan(box=SIMULATED_BOX, epsilon=20.0, **options)
    return flow.run(plan, InMemory(city, io.ReadOptions()), Reporter())


def share_on(streets, table):
    """Of the middles of all steps, which a shortcut would take off the roads."""
    middles = table.select(pl.col("lon", "lat").rolling_mean(2).over("trajectory_id")).drop_nulls()
    found = streets.sindex.query(shapely.points(middles.to_numpy()), "dwithin", distance=1e-7)
    return len(np.unique(found[0])) / len(middles)


def test_the_simulated_trips_are_on_the_simulated_roads(city, streets):
    _, gaps = streets.sindex.nearest(
        shapely.points(city.select("lon", "lat")), return_distance=True
    )
    assert gaps.max() < 6e-4


@pytest.mark.parametrize("detail", [True, False])
def test_trips_run_on_the_roads_and_faster_on_avenues(synopsis, streets, detail, caplog):
    with caplog.at_level(logging.INFO, "dptraj_opendp"):
        table = dt.sample(synopsis, 300, seed=1, detail=detail, roads=streets)
    assert table.columns == ["trajectory_id", "step", "lon", "lat", "timestamp"]
    assert table["trajectory_id"].unique().to_list() == list(range(300))
    assert share_on(streets, table) > 0.99
    assert caplog.messages[-1].endswith("% of the distance is on roads.")
    steps = table.select(
        "trajectory_id", pl.col("lon", "lat", "timestamp").diff().over("trajectory_id")
    ).filter(pl.col("lon").abs() > 0.003)
    speed = pl.col("lon").abs() / pl.col("timestamp").dt.total_milliseconds()
    ratios = steps.group_by("trajectory_id").agg(ratio=(speed.max() / speed.min()).round(1))
    assert set(ratios["ratio"]) == {1.0, 1.9}


def test_the_seed_alone_decides_on_any_number_of_cores(synopsis, streets, monkeypatch):
    monkeypatch.setattr(router, "MAX_POINTS", 2000)
    tables = []
    for cores in (1, 3):
        monkeypatch.setattr(runtime, "cores", lambda cores=cores: cores)
        tables.append(dt.sample(synopsis, 300, seed=1, roads=streets[["geometry"]]))
    assert tables[0].equals(tables[1])


@pytest.mark.parametrize("detail", [True, False])
def test_trips_far_from_a_partial_network_are_as_without_it(synopsis, streets, detail):
    options = {"seed": 1, "detail": detail, "times": False}
    plain = dt.sample(synopsis, 300, **options)
    routed = dt.sample(synopsis, 300, **options, roads=streets.cx[:-30.09, :])
    far = plain.filter((pl.col("lon").min() > -30.06).over("trajectory_id"))
    assert far["trajectory_id"].n_unique() > 20
    assert routed.join(far, on="trajectory_id", how="semi").equals(far)
    assert routed["trajectory_id"].n_unique() == 300


@pytest.mark.parametrize("file", STORED, ids=lambda file: file.stem)
@pytest.mark.usefixtures("short_fits")
def test_stored_synopses_take_roads(file):
    stored = dt.load_synopsis(file)
    box = stored.grid.box
    x, y = np.linspace(box.west, box.east, 41), np.linspace(box.south, box.north, 41)
    corners = np.stack(np.meshgrid(x, y), axis=-1)
    lines = shapely.linestrings(np.concatenate([corners, corners.transpose(1, 0, 2)]))
    roads = gpd.GeoDataFrame(geometry=lines)
    table = dt.sample(stored, 50, seed=0, roads=roads)
    assert table["trajectory_id"].n_unique() == 50
    assert share_on(roads, table) > 0.99


def test_no_trips_make_an_empty_table_and_routing_shows_progress(synopsis, streets):
    stages = set()
    with runtime.listening(lambda stage, *_: stages.add(stage)):
        assert dt.sample(synopsis, 0, roads=streets, point_interval=10).shape == (0, 5)
    assert {"roads", "costs", "route"} <= stages


@pytest.mark.parametrize("name", ["volumes.gpkg", "volumes.geojson", "volumes.parquet"])
def test_the_command_writes_the_volumes_of_the_trips_that_it_wrote(synopsis, tmp_path, name):
    synopsis.save(saved := tmp_path / "city.synopsis")
    (roads := tmp_path / "roads.geojson").write_text(json.dumps(dt.simulate_roads()))
    output, volumes = tmp_path / "out.parquet", tmp_path / name
    common = "sample", saved, "--size", 200, "--no-detail", "-o", output
    ledger = dptraj(*common).out.partition("Wrote")[0]
    run = dptraj(*common, "--roads", roads, "--street-volumes", volumes)
    assert (run.status, run.out.partition("Wrote")[0]) == (0, ledger)
    assert "100.0% of the distance is on roads." in run.out

    layer = (gpd.read_parquet if name.endswith("parquet") else gpd.read_file)(volumes)
    assert len(layer) == len(dt.simulate_roads()["features"])
    assert layer.crs.equals("EPSG:4326", ignore_axis_order=True)
    assert (layer.filter(regex=r"^h\d\d$").sum(axis=1) == layer["trips"]).all()
    middles = pl.col("lon", "lat").rolling_mean(2).over("trajectory_id")
    steps = pl.read_parquet(output).select("trajectory_id", middles).drop_nulls().to_numpy()
    step, road = layer.sindex.query(shapely.points(steps[:, 1:]), "dwithin", distance=1e-9)
    used = np.unique(np.column_stack([steps[step, 0].astype(int), road]), axis=0)[:, 1]
    assert np.bincount(used, minlength=len(layer)).tolist() == layer["trips"].tolist()


def test_the_call_takes_roads(city, streets, tmp_path):
    options = {"roads": streets, "travel_mode": "foot", "street_volumes": tmp_path / "v.gpkg"}
    table, _ = dt.synthesize(city, SIMULATED_BOX, 20.0, grid=6, method="paper", **options)
    assert share_on(streets, table) > 0.99
    assert list(gpd.read_file(tmp_path / "v.gpkg"))[-2:] == ["trips", "geometry"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--roads", "missing.gpkg"], "no such file"),
        (["--roads", "far.geojson"], "no line in the box"),
        (["--street-volumes", "v.gpkg"], "need roads"),
        (["--travel-mode", "foot"], "need roads"),
        (["--roads", "r.geojson", "--street-volumes", "v.txt"], ".gpkg"),
        (["--roads", "r.geojson", "--street-volumes", "r.geojson"], "also an input"),
        (["--roads", "r.geojson", "--street-volumes", "city.parquet"], "also an input"),
        (["--roads", "r.geojson", "--street-volumes", "out.geojson"], "another output"),
        (["--roads", "r.geojson", "-o", "r.geojson"], "also an input"),
        (["--roads", "r.geojson", "--save-synopsis", "r.geojson"], "also an input"),
    ],
)
def test_bad_road_options_spend_no_budget(city, streets, tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(flow, "run", lambda *_: pytest.fail("the budget was spent"))
    city.head(100).write_parquet("city.parquet")
    streets.head().to_file("r.geojson")
    streets.head().translate(1, 1).to_file("far.geojson")
    common = "--bbox", SIMULATED_BOX, "--epsilon", 1, "-o", "out.geojson"
    run = dptraj("synthesize", "city.parquet", *common, *options)
    assert (run.status, cause in run.err) == (2, True)
    assert len(list(tmp_path.iterdir())) == 3


def test_the_call_reads_its_roads_before_it_spends(city, monkeypatch):
    monkeypatch.setattr(api, "run", lambda *_: pytest.fail("the budget was spent"))
    with pytest.raises(dt.InvalidInput, match="no such file"):
        dt.synthesize(city, SIMULATED_BOX, 1.0, roads="missing.gpkg")
