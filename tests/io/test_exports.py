"""Exports whose columns, keys or containers could be misread without a word."""

import json
import multiprocessing
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
from click.testing import CliRunner
from io_support import load, said, save, times, trips

from dptraj_opendp import io
from dptraj_opendp.cli.inspect import inspect
from dptraj_opendp.core.errors import InvalidInput

A, B = (-3.7, 40.4), (-3.6, 40.5)


def under_its_schema(path):
    return io.read(path, io.ReadOptions(schema=io.guess_schema(path)), keep_times=True)


def test_a_point_that_is_named_as_one_end_does_not_hide_the_other(tmp_path):
    text = "OriginPoint,origin_lon,origin_lat,dest_lon,dest_lat,start_time,end_time\n"
    text += "POINT (-3.7 40.4),-3.7,40.4,-3.6,40.5,1700000000,1700000060\n"
    reading = load(tmp_path, text, keep_times=True)
    assert (trips(reading), times(reading)) == ([[A, B]], [1700000000, 1700000060])


@pytest.mark.parametrize("delimiter", ["\t", ", "])
def test_spaces_in_the_names_of_two_ends_separate_no_fields(tmp_path, delimiter):
    names = ["From GPS Lon", "From GPS Lat", "Final Stop Lon", "Final Stop Lat"]
    rows = [names, map(str, (*A, *B))]
    assert trips(load(tmp_path, "\n".join(map(delimiter.join, rows)))) == [[A, B]]


@pytest.mark.parametrize(
    ("text", "unused"),
    [
        ("trip,service_date,lon,lat\na,0501,1,1\na,0501,1,2\na,0502,1,1\n", "service_date"),
        ("bus,DatedJourneyRef,lon,lat\na,7,1,1\na,7,1,2\na,8,1,1\n", "DatedJourneyRef"),
        ("ride,lon,lat,dropoff_lng,dropoff_lat\na,1,1,2,2\nb,1,1,3,3\n", "dropoff_lng"),
        ("from_wkt,to_wkt\nPOINT (1 1),POINT (2 2)\n", "to_wkt"),
        ("trip,date,fix_clock,lon,lat\na,2024-05-01,10:00:00,1,1\n", "fix_clock"),
        ("trip,sent,got,lon,lat\na,2024-05-01 10:00,2024-05-01 10:01,1,1\n", "sent"),
        ("trip,time,day,lon,lat\na,10:00:00,2024-05-01,1,1\n", "day"),
    ],
)
def test_an_unused_column_that_looks_needed_is_named(tmp_path, text, unused):
    assert f"the column {unused!r} is not used" in said(load(tmp_path, text))


def test_unused_columns_that_add_nothing_are_not_named(tmp_path):
    text = "trip,start_date,dest_lon,date,ts,lon,lat\n" + "a,0501,2,2024-05-01,1700000000,1,1\n" * 2
    assert load(tmp_path, text).report.warnings == ()


def test_a_candidate_that_does_not_parse_gives_way(tmp_path):
    text = (
        "time,ts,long,lat,x,y\nlate,1700000060,no,no,-3.6,40.5\nearly,1700000000,no,no,-3.7,40.4\n"
    )
    assert trips(load(tmp_path, text)) == [[A, B]]


def test_nested_keys_are_found_by_their_last_part_and_named_by_their_path(tmp_path):
    rows = [
        {
            "header": {"timestamp": 5},
            "msg": {"run": {"trip_id": "a"}, "timestamp": second, "at": {"lng": x, "lat": y}},
            "plan": {"goal": {"east": 1, "north": 2}},
        }
        for second, (x, y) in ((1700000060, B), (1700000000, A))
    ]
    text = "\n".join(map(json.dumps, rows))
    reading = load(tmp_path, text, "a.jsonl")
    assert trips(reading) == trips(under_its_schema(tmp_path / "a.jsonl")) == [[A, B]]
    assert reading.report.columns["trajectory"] == "msg.run.trip_id"
    named = load(tmp_path, text, "a.jsonl", lon_column="plan.goal.east", lat_column="north")
    assert trips(named) == [[(1, 2)] * 2]


def test_degrees_that_lost_their_sign_get_it_back(tmp_path):
    row = {"latitudeE7": 2**32 - 339_000_000, "longitudeE7": 2**32 - 706_000_000}
    reading = load(tmp_path, json.dumps(row), "a.jsonl")
    assert trips(reading) == trips(under_its_schema(tmp_path / "a.jsonl")) == [[(-70.6, -33.9)]]


@pytest.mark.parametrize("unit", [1, 2**31 / 180])
def test_the_columns_of_a_fit_file_may_hold_semicircles_or_degrees(tmp_path, unit):
    reading = load(tmp_path, f"position_long,position_lat\n {A[0] * unit}, {A[1] * unit}\n")
    assert trips(reading)[0][0] == pytest.approx(A, abs=2e-6)


@pytest.mark.parametrize("form", ["{1}°, {0}°", "geo:{1},{0}"])
def test_the_paths_of_a_timeline_are_trips(tmp_path, form):
    path = [{"point": form.format(*point)} for point in (A, B)]
    segments = [{"visit": {"probability": 1}}] * 30 + [{"timelinePath": path}]
    assert trips(load(tmp_path, json.dumps({"semanticSegments": segments}), "a.json")) == [[A, B]]


def test_an_index_is_passed_over_and_a_faulty_table_among_tables_is_not(tmp_path):
    save(tmp_path, "name,file\nMonday,1.geojson\n", "index.csv")
    save(tmp_path, json.dumps({"type": "LineString", "coordinates": [A, B]}), "1.geojson")
    reading = io.read(tmp_path)
    assert (trips(reading), reading.report.dropped) == (
        [[A, B]],
        {"files that were passed over": 1},
    )
    save(tmp_path, "lon,lat\n1,2\n", "more.csv")
    for inputs in (tmp_path, [tmp_path / "index.csv", tmp_path / "1.geojson"]):
        with pytest.raises(InvalidInput, match=r"index\.csv: no longitude"):
            io.read(inputs)


def test_a_draft_shows_its_guesses_beside_a_conversion(tmp_path):
    path = save(tmp_path, "trip;lon;lat\na;1;2\n")
    options = ["--write-schema", tmp_path / "a.toml", "--convert", tmp_path / "a.parquet"]
    done = CliRunner().invoke(inspect, list(map(str, [path, *options])))
    assert "Guessed: fields are separated by semicolons" in done.output


def layer(path, count=3000):
    points = shapely.points(np.linspace(1, 2, count), 40)
    gpd.GeoDataFrame({"trip": np.arange(count) // 10}, geometry=points, crs=4326).to_file(path)
    return path


def zeroed(data):
    middle = len(data) // 2 // 4096 * 4096
    return data[:middle] + bytes(4096) + data[middle + 4096 :]


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("damage", [zeroed, lambda data: data[: len(data) * 3 // 4]])
@pytest.mark.parametrize("part", ["gpkg", "shp", "shx", "dbf"])
def test_a_damaged_container_is_refused(tmp_path, part, damage, zipped):
    path = layer(tmp_path / ("a.gpkg" if part == "gpkg" else "a.shp"))
    broken = path.with_suffix(f".{part}")
    broken.write_bytes(damage(broken.read_bytes()))
    if zipped:
        with zipfile.ZipFile(path := tmp_path / "b.zip", "w") as archive:
            for file in tmp_path.glob("a.*"):
                archive.write(file, file.name)
    with pytest.raises(InvalidInput, match="copy or export it again"):
        io.read(path)


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.fgb"])
def test_a_path_may_hold_what_a_url_gives_a_meaning(tmp_path, name):
    (folder := tmp_path / "trips").mkdir()
    layer(folder / name, 20)
    path = folder.rename(f"{folder} new!; ?#") / name
    reading = io.read(path, io.ReadOptions(step_column="1", trajectory_column="none"))
    assert reading.report.points == 20


def test_the_docs_name_the_start_method_that_a_child_process_can_read_under(tmp_path):
    page = Path(__file__).parents[2] / "docs" / "inputs.md"
    assert 'get_context("spawn")' in page.read_text(encoding="utf-8")
    schema = io.guess_schema(path := save(tmp_path, "lon,lat\n1,2\n"))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply_async(io.guess_schema, [path]).get(120) == schema
