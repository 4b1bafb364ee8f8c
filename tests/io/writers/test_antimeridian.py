"""Lines are cut at longitude 180, and GPX never holds it."""

import json

import geopandas as gpd
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from io_support import table_of, trips

from dptraj_opendp import Trajectories, io
from dptraj_opendp.io.writers.volumes import write_volumes
from dptraj_opendp.road_network import StreetVolumes

PLAIN = [(170.0, 1.0), (171.0, 2.0)]


def features(folder, table):
    io.write([table], folder / "a.geojson")
    return json.loads((folder / "a.geojson").read_text())["features"]


@pytest.mark.parametrize(
    ("trip", "parts"),
    [
        ([(179, 0), (-177, 4)], [[[179, 0], [180, 1]], [[-180, 1], [-177, 4]]]),
        (
            [(-179, 0), (179, 2), (-179, 4)],
            [[[-179, 0], [-180, 1]], [[180, 1], [179, 2], [180, 3]], [[-180, 3], [-179, 4]]],
        ),
        ([(179, 0), (180, 1), (-179, 2)], [[[179, 0], [180, 1], [180, 1]], [[-180, 1], [-179, 2]]]),
        ([(180, 0), (-179, 1), (180, 2)], [[[-180, 0], [-179, 1], [-180, 2]]]),
        ([(180, 0), (-180, 1)], [[[180, 0], [180, 1]]]),
        ([(-90, 0), (90, 1)], [[[-90, 0], [90, 1]]]),
    ],
    ids=["east", "there and back", "through a point", "touching", "along", "half way round"],
)
def test_a_line_is_cut_where_it_crosses_and_nowhere_else(tmp_path, trip, parts):
    table = table_of([PLAIN, trip, PLAIN, trip])
    found = features(tmp_path, table)
    kind, places = ("MultiLineString", parts) if len(parts) > 1 else ("LineString", parts[0])
    plain = {"type": "LineString", "coordinates": [[170, 1], [171, 2]]}
    expected = [plain, {"type": kind, "coordinates": places}] * 2
    assert [feature["geometry"] for feature in found] == expected
    assert [feature["properties"]["points"] for feature in found] == [2, len(trip)] * 2
    shapes = io.to_geopandas(table, lines=True).geometry
    assert json.loads(json.dumps([shape.__geo_interface__ for shape in shapes])) == expected


def test_a_cut_has_the_time_of_the_crossing(tmp_path):
    instants = pl.Series([10_000, 50_000]).cast(pl.Datetime("ms", "Pacific/Fiji"))
    table = table_of([[(179, 0), (-177, 4)]]).with_columns(timestamp=instants)
    assert features(tmp_path, table)[0]["geometry"]["coordinates"] == [
        [[179, 0, 0, 10], [180, 1, 0, 20]],
        [[-180, 1, 0, 20], [-177, 4, 0, 50]],
    ]


longitudes = st.sampled_from([-180.0, 180.0, 0.0]) | st.floats(-180, 180)


@settings(max_examples=50)
@given(st.lists(st.lists(longitudes, min_size=1, max_size=5), min_size=1, max_size=3))
def test_no_step_goes_the_long_way_round(tmp_path_factory, lines):
    table = table_of([[(x, 1.0) for x in line] for line in lines])
    for line, feature in zip(lines, features(tmp_path_factory.getbasetemp(), table), strict=True):
        kind, places = feature["geometry"].values()
        parts = places if kind == "MultiLineString" else [places]
        drawn = sum(np.abs(np.diff(np.array(part)[:, 0])).sum() for part in parts)
        apart = np.abs(np.diff(line))
        assert drawn == pytest.approx(np.minimum(apart, 360 - apart).sum(), abs=1e-9)


@pytest.mark.parametrize("crs", [None, "EPSG:3857"])
def test_planar_lines_are_never_cut(crs):
    lines = io.to_geopandas(table_of([[(179, 0), (-177, 4)]]), lines=True, crs=crs)
    assert lines.geom_type.tolist() == ["LineString"]


def test_gpx_writes_180_as_minus_180(tmp_path):
    io.write([table_of([[(179.5, 1), (180, 2), (-180, 3)]])], tmp_path / "a.gpx")
    assert trips(io.read(tmp_path / "a.gpx")) == [[(179.5, 1), (-180, 2), (-180, 3)]]


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg"])
def test_street_volumes_are_cut_at_the_antimeridian(tmp_path, name):
    streets = Trajectories.from_lists([[(179.5, 1), (180.5, 3)], [(180.5, 3), (181, 3)]])
    write_volumes(StreetVolumes(streets, pl.DataFrame({"trips": [4, 5]})), tmp_path / name, False)
    assert gpd.read_file(tmp_path / name).geometry.to_wkt().tolist() == [
        "MULTILINESTRING ((179.5 1, 180 2), (-180 2, -179.5 3))",
        "MULTILINESTRING ((-179.5 3, -179 3))",
    ]
