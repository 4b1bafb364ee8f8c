import json
import math
import re
from xml.etree import ElementTree

import polars as pl
import pytest
from hypothesis import given, settings
from io_support import CSV, TRIPS, save, table_of, trip_lists, trips

from dptraj_opendp import io
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.io.writers import formats

SUFFIXES = ["csv", "parquet", "geojson", "gpx", "dat"]
LAYERS = ["geoparquet", "gpkg"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=30)
@given(expected=trip_lists)
def test_every_writer_round_trips_through_its_reader(tmp_path_factory, suffix, expected):
    if suffix in ("geojson", "gpx"):  # Longitude 180 has tests of its own.
        expected = [[(math.fmod(x, 180) or 1.0, y) for x, y in trip] for trip in expected]
    table, path = table_of(expected), tmp_path_factory.getbasetemp() / f"result.{suffix}"
    early = pl.col("trajectory_id") < 2
    io.write(iter([table.clear(), table.filter(early), table.filter(~early)]), path)
    assert trips(io.read(path)) == expected


def test_steps_restore_the_order_of_shuffled_output():
    shuffled = table_of(TRIPS).sample(fraction=1, shuffle=True, seed=3)
    assert sorted(trips(io.from_table(shuffled))) == TRIPS


def test_a_large_parquet_file_keeps_its_order(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "_WRITE_BUFFER", 100)
    table = table_of(TRIPS * 12)
    io.write(table.iter_slices(5), tmp_path / "result.parquet")
    assert pl.read_parquet(tmp_path / "result.parquet").equals(table)


def test_geojson_lines_have_two_positions_and_gpx_has_no_exponents(tmp_path):
    table = table_of([[(1e-7, 2.0)]])
    io.write([table], tmp_path / "a.geojson")
    (feature,) = json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert feature["geometry"] == {"type": "LineString", "coordinates": [[1e-7, 2]] * 2}
    io.write([table], tmp_path / "a.gpx")
    assert re.search(r'<trkpt lat="2(\.0)?" lon="0.0000001"/>', (tmp_path / "a.gpx").read_text())


def test_ids_that_are_text_stay_text(tmp_path):
    ids = ['a"},"x":{', "</name>&amp;'é", "back\\slash\r\n", "\x01", "7"]
    table = table_of([TRIPS[1]] * 5).with_columns(pl.Series("trajectory_id", sorted(ids * 2)))
    for suffix in ("geojson", "gpx", "geoparquet"):
        io.write([table], tmp_path / f"a.{suffix}")
    features = json.loads((tmp_path / "a.geojson").read_bytes())["features"]
    assert [feature["properties"]["trajectory_id"] for feature in features] == sorted(ids)
    names = [name.text for name in ElementTree.parse(tmp_path / "a.gpx").iterfind(".//{*}name")]
    assert names == [name.replace("\x01", "\ufffd") for name in sorted(ids)]
    assert pl.read_parquet(tmp_path / "a.geoparquet")["trajectory_id"].to_list() == sorted(ids)
    with pytest.raises(InvalidArgument, match="whole number"):
        io.write([table], tmp_path / "a.dat")


@pytest.mark.parametrize("suffix", SUFFIXES + LAYERS)
def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path, suffix):
    def batches():
        yield table_of(TRIPS)
        raise KeyboardInterrupt

    path = save(tmp_path, "old", f"result.{suffix}")
    with pytest.raises(KeyboardInterrupt):
        io.write(batches(), path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_an_output_that_is_an_input_is_refused_through_links(tmp_path):
    source = save(tmp_path, CSV, "in/a.csv")
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    for name in ("in/../in/a.csv", "soft.csv", "hard.csv"):
        with pytest.raises(InvalidArgument, match="is the input"):
            io.check_output(tmp_path / name, tmp_path / "in")
    io.check_output(save(tmp_path, CSV, "copy.csv"), [source])


@pytest.mark.parametrize(
    ("name", "planar", "message"),
    [
        ("a.xlsx", False, r"\.csv, \.parquet"),
        ("no/a.csv", False, "folder"),
        ("a.gpx", True, "planar"),
    ],
)
def test_an_impossible_output_is_refused(tmp_path, name, planar, message):
    with pytest.raises(InvalidArgument, match=message):
        io.check_output(tmp_path / name, planar=planar)
