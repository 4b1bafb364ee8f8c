"""Road files of every format give the same lines, and a file that will not do is refused."""

import json
import struct
from concurrent.futures import ThreadPoolExecutor

import geopandas as gpd
import numpy as np
import polars as pl
import pyogrio
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from dptraj_opendp import Box, InvalidArgument, InvalidInput
from dptraj_opendp.road_files import reading
from dptraj_opendp.road_files.clipping import lines_in
from dptraj_opendp.road_files.reading import read_roads
from dptraj_opendp.road_files.tags import interpret
from dptraj_opendp.synthesis.roads.network import build_network

BOX = Box(9, 48, 9.1, 48.1)
WAYS = [
    ([(9.01, 48.01), (9.02, 48.015), (9.03, 48.01)], {"highway": "primary", "name": "=Hoch"}),
    ([(9.03, 48.01), (9.03, 48.05)], {"highway": "residential", "oneway": "-1"}),
    ([(9.03, 48.05), (9.04, 48.05)], {"highway": "footway"}),
    ([(9.05, 48.05), (9.15, 48.05)], {"highway": "motorway"}),
    ([(10.0, 49.0), (10.1, 49.0)], {"highway": "primary"}),
]
BY_CAR = [WAYS[0][0], WAYS[1][0][::-1], [(9.05, 48.05), (9.1, 48.05)]]


def frame(ways=WAYS):
    shapes = [shapely.LineString(points) for points, _ in ways]
    return gpd.GeoDataFrame([tags for _, tags in ways], geometry=shapes, crs=4326)


def lines(roads):
    points = np.column_stack([roads.x, roads.y]).round(3)
    return [list(map(tuple, part.tolist())) for part in np.split(points, roads.offsets[1:-1])]


def varint(n):
    return bytes([n]) if n < 128 else bytes([n & 127 | 128]) + varint(n >> 7)


def field(number, value):
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    return varint(number << 3 | 2) + varint(len(value)) + value


def deltas(values):
    return b"".join(varint(2 * abs(d) - (d < 0)) for d in np.diff(values, prepend=0).tolist())


def write_pbf(ways, path):
    """OpenStreetMap's protocol buffers, uncompressed."""
    points = sorted({point for line, _ in ways for point in line})
    words = ["", *{word for _, tags in ways for pair in tags.items() for word in pair}]
    lon, lat = np.rint(np.array(points).T * 1e7).astype(int)
    nodes = field(1, deltas(range(1, len(points) + 1))) + field(8, deltas(lat))
    encoded = b"".join(
        field(
            3,
            field(1, number)
            + field(2, bytes(map(words.index, tags)))
            + field(3, bytes(map(words.index, tags.values())))
            + field(8, deltas([points.index(point) + 1 for point in line])),
        )
        for number, (line, tags) in enumerate(ways, 1)
    )
    table = field(1, b"".join(field(1, word.encode()) for word in words))
    data = table + field(2, field(2, nodes + field(9, deltas(lon)))) + field(2, encoded)
    with path.open("wb") as file:
        for kind, block in ((b"OSMHeader", field(4, b"OsmSchema-V0.6")), (b"OSMData", data)):
            header = field(1, kind) + field(3, len(field(1, block)))
            file.write(struct.pack(">I", len(header)) + header + field(1, block))


def write_osm(ways, path, own_nodes=()):
    """OpenStreetMap's XML. The ways at the positions `own_nodes` share no node with another."""
    nodes, body = {}, ""
    for number, (line, tags) in enumerate(ways):
        keys = [(point, number if number in own_nodes else None) for point in line]
        body += f'<way id="{number + 1}">'
        body += "".join(f'<nd ref="{nodes.setdefault(key, len(nodes) + 1)}"/>' for key in keys)
        body += "".join(f'<tag k="{k}" v="{v}"/>' for k, v in tags.items()) + "</way>"
    head = "".join(f'<node id="{n}" lon="{x}" lat="{y}"/>' for ((x, y), _), n in nodes.items())
    path.write_text(f'<?xml version="1.0"?>\n<osm version="0.6">{head}{body}</osm>')


def layers(ways, path):
    gpd.GeoDataFrame(geometry=[shapely.Point(9, 48)], crs=4326).to_file(path, layer="nodes")
    frame(ways[:1]).to_file(path, layer="rivers")
    frame(ways).to_file(path, layer="edges")


WRITERS = {
    "a.osm.pbf": lambda ways, path: write_pbf([*ways, (ways[0][0], {"waterway": "river"})], path),
    "a.osm": write_osm,
    "a.shp": lambda ways, path: frame(ways).to_file(path),
    "a.geojson": lambda ways, path: frame(ways).to_file(path),
    "a.gpkg": lambda ways, path: frame(ways).to_file(path),
    "layers.gpkg": layers,
    "utm.gpkg": lambda ways, path: frame(ways).to_crs(25832).to_file(path),
    "mercator.geojson": lambda ways, path: frame(ways).to_crs(3857).to_file(path),
    "a.parquet": lambda ways, path: frame(ways).to_parquet(path),
    "native.parquet": lambda ways, path: frame(ways).to_parquet(path, geometry_encoding="geoarrow"),
    "covered.parquet": lambda ways, path: (
        frame(ways).to_crs(25832).to_parquet(path, write_covering_bbox=True)
    ),
}


@pytest.mark.parametrize("name", [*WRITERS, "frame"])
def test_every_format_gives_the_same_roads(tmp_path, name):
    source = frame().to_crs(25832)
    if name in WRITERS:
        (folder := tmp_path / "roads").mkdir()
        WRITERS[name](WAYS, folder / name)
        source = folder.rename(f"{folder}!;") / name  # pyogrio would take it for a URL.
    roads = read_roads(source, BOX)
    assert lines(roads) == BY_CAR
    assert roads.one_way.tolist() == [False, True, True]
    assert roads.speeds[2] > roads.speeds[0] > roads.speeds[1]
    assert roads.labels["name"].to_list() == ["=Hoch", None, None]


def test_the_mode_chooses_the_ways_and_a_walker_ignores_one_way_streets():
    roads = read_roads(frame(), BOX, "foot")
    assert lines(roads) == [points for points, _ in WAYS[:3]]
    assert not roads.one_way.any()
    assert lines(read_roads(frame(), BOX, "bicycle")) == BY_CAR[:2]


@pytest.mark.parametrize("as_file", [False, True])
def test_a_graphs_edges_give_each_two_way_street_once(tmp_path, as_file):
    there, back, classes = WAYS[0][0], WAYS[0][0][::-1], ["primary", "secondary"]
    ways = [(line, {"highway": classes, "oneway": False}) for line in (there, back)]
    ways += [(line, {"highway": "trunk", "oneway": True}) for line in (there, back)]
    source = frame(ways)
    if as_file:
        (tmp_path / "a.json").write_text(source.to_json())
    roads = read_roads(tmp_path / "a.json" if as_file else source, BOX)
    assert lines(roads) == [there, there, back]
    assert roads.labels["highway"].to_list() == ["primary", "trunk", "trunk"]


def test_lines_need_no_tags_and_other_shapes_are_passed_over():
    both = shapely.MultiLineString([WAYS[0][0], WAYS[2][0]])
    shapes = [None, shapely.Point(9.05, 48.05), shapely.GeometryCollection([both]), both.envelope]
    roads = read_roads(gpd.GeoDataFrame(geometry=shapes), BOX)
    assert lines(roads) == [WAYS[0][0], WAYS[2][0]]
    assert (len(set(roads.speeds)), roads.one_way.any()) == (1, False)


@pytest.mark.parametrize(
    ("mode", "tags", "usable", "direction"),
    [
        ("car", {"highway": "a class of one's own"}, True, 0),
        ("car", {"highway": "construction"}, False, 0),
        ("car", {"highway": "['Footway', 'steps']"}, False, 0),
        ("car", {"access": "private"}, False, 0),
        ("car", {"access": "no", "motorcar": "yes"}, True, 0),
        ("car", {"oneway": "true"}, True, 1),
        ("car", {"oneway": "1.0"}, True, 1),
        ("car", {"junction": "roundabout"}, True, 1),
        ("car", {"highway": "motorway", "oneway": "false"}, True, 0),
        ("car", {"fclass": "primary", "oneway": "F"}, True, 1),
        ("car", {"fclass": "primary", "oneway": "T"}, True, -1),
        ("car", {"highway": "primary", "other_tags": '"lit"=>"no","oneway"=>"yes"'}, True, 1),
        ("bicycle", {"highway": "footway", "bicycle": "designated"}, True, 0),
        ("bicycle", {"oneway": "yes", "oneway:bicycle": "no"}, True, 0),
        ("foot", {"highway": "cycleway", "foot": "no"}, False, 0),
        ("car", {"highway": "track", "vehicle": "forestry;agricultural"}, False, 0),
        ("car", {"highway": "track", "vehicle": "forestry; destination"}, True, 0),
        ("car", {"access": "['yes', 'private']"}, False, 0),
        ("car", {"highway": "['tertiary', 'path']"}, False, 0),
        ("car", {"highway": "service", "service": "emergency_access"}, False, 0),
        ("car", {"highway": "footway", "motor_vehicle": "permissive"}, True, 0),
        ("car", {"highway": "footway", "access": "yes"}, False, 0),
        ("car", {"highway": "motorway_link"}, True, 0),
        ("car", {"oneway": "reversible"}, False, 0),
        ("car", {"oneway": "alternating"}, True, 0),
        ("car", {"oneway_motor_vehicle": "-1"}, True, -1),
        ("car", {"highway": "", "railway": "tram"}, False, 0),
        ("car", {"highway": "", "railway": ""}, True, 0),
        ("car", {"route": "A1", "class": "path", "subtype": "2"}, True, 0),
        ("car", {"class": "cycleway"}, False, 0),
        ("car", {"class": "primary", "oneway": "yes"}, True, 1),
        ("bicycle", {"oneway:motor_vehicle": "yes"}, True, 0),
        ("bicycle", {"oneway": "yes", "cycleway:left": "opposite_track"}, True, 0),
        ("bicycle", {"highway": "pedestrian"}, True, 0),
        ("bicycle", {"highway": "primary", "motorroad": "yes"}, False, 0),
        ("bicycle", {"highway": "primary", "bicycle": "use_sidepath"}, False, 0),
        ("foot", {"highway": "primary", "motorroad": "yes"}, False, 0),
        ("foot", {"oneway": "reversible", "junction": "roundabout"}, True, 0),
    ],
)
def test_tags(mode, tags, usable, direction):
    read = interpret(pl.DataFrame([tags]), mode)
    assert read.select(pl.col("left_out").is_null(), "direction").row(0) == (usable, direction)


def test_the_order_of_a_list_does_not_matter():
    both = [["primary", "residential"], ["residential", "primary"]]
    limits = [["15", "60"], ["60", "15"]]
    tags = pl.DataFrame({"highway": list(map(str, both)), "maxspeed": list(map(str, limits))})
    read = interpret(tags, "car")
    assert read.row(0) == read.row(1)
    assert 3.6 * read["speed"][0] == pytest.approx(15)


def rule(kind, **when):
    scopes = {"heading": None, "mode": None, "during": None}
    return {"access_type": kind, "when": scopes | when}


@pytest.mark.parametrize("name", ["a.parquet", "a.geojson", "frame"])
def test_overtures_segments(tmp_path, name, caplog):
    segments = {
        "plain": ("road", "secondary", None),
        "along": ("road", "secondary", [rule("denied", heading="backward")]),
        "against": ("road", "secondary", [rule("denied", heading="forward", mode=["car"])]),
        "at night": ("road", "secondary", [rule("denied", during="22:00-06:00")]),
        "bicycles": ("road", "secondary", [rule("denied"), rule("allowed", mode=["bicycle"])]),
        "steps": ("road", "steps", None),
        "tram": ("rail", "tram", None),
        "ferry": ("water", None, None),
    }
    keys, ways = ("subtype", "class", "access_restrictions"), []
    for n, (title, values) in enumerate(segments.items(), 1):
        tags = dict(zip(keys, values, strict=True), names={"primary": title})
        ways.append(([(9.01, 48 + n / 100), (9.02, 48 + n / 100)], tags))
    if name == "a.geojson":
        (source := tmp_path / name).write_text(frame(ways).to_json())
    else:
        frame(ways).to_parquet(source := tmp_path / "a.parquet")
        source = gpd.read_parquet(source) if name == "frame" else source
    roads = read_roads(source, BOX)
    assert roads.labels["name"].to_list() == ["plain", "along", "against", "at night"]
    assert roads.one_way.tolist() == [False, True, True, False]
    assert lines(roads)[2] == ways[2][0][::-1]
    assert "4 of the 8 lines in the box are left out for travel by car: 2 that are" in caplog.text
    assert read_roads(source, BOX, "bicycle").one_way.tolist() == [False, True, *[False] * 3]


@pytest.mark.parametrize("tags", [{}, {"bridge": "yes"}])
@pytest.mark.parametrize(("own_nodes", "pieces"), [((), 1), ((1,), 2)])
def test_ways_join_at_a_shared_node_and_not_at_one_position(tmp_path, tags, own_nodes, pieces):
    across = [(9.01, 48.02), (9.02, 48.02), (9.03, 48.02)]
    up = [(9.02, 48.01), (9.02, 48.02), (9.02, 48.03)]
    ways = [(across, {"highway": "primary"}), (up, {"highway": "primary", **tags})]
    write_osm(ways, tmp_path / "a.osm", own_nodes)
    roads = read_roads(tmp_path / "a.osm", BOX)
    assert lines(roads) == [across, up]
    assert len(set(build_network(roads).graph.component)) == pieces


def test_a_closed_way_is_a_road_whatever_else_it_is(tmp_path):
    ring = [(9.01, 48.01), (9.02, 48.01), (9.02, 48.02), (9.01, 48.01)]
    write_osm([(ring, {"highway": "service", "tourism": "camp_site"})], tmp_path / "a.osm")
    assert lines(read_roads(tmp_path / "a.osm", BOX)) == [ring]


@pytest.mark.parametrize("kind", ["Feature", "FEATURE", " Feature ", None])
def test_a_feature_that_gdal_skips_for_its_type_is_warned_of(tmp_path, caplog, kind):
    collection = json.loads(frame(WAYS[:2]).to_json())
    collection["features"][1]["type"] = kind
    (tmp_path / "a.geojson").write_text(json.dumps(collection))
    whole = kind == "Feature"
    assert lines(read_roads(tmp_path / "a.geojson", BOX)) == BY_CAR[: 1 + whole]
    assert ('1 features seem to lack "type"' in caplog.text) != whole


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg", "a.parquet", "covered.parquet", "frame"])
def test_lines_without_coordinates_are_counted_as_left_out(tmp_path, caplog, name):
    gap = (np.nan, np.nan)
    drawn = [WAYS[0][0], [gap, gap], [(9.01, 48.01), gap], [gap, *WAYS[2][0]], WAYS[4][0]]
    roads = gpd.GeoDataFrame(geometry=[*map(shapely.LineString, drawn), None], crs=4326)
    source = roads if name == "frame" else tmp_path / name
    if name == "a.geojson":
        shapes = ({"type": "LineString", "coordinates": c} for c in [*drawn, [[None, None]] * 2])
        features = [{"type": "Feature", "properties": {}, "geometry": shape} for shape in shapes]
        source.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    elif name == "a.gpkg":
        roads.to_file(source)
    elif name != "frame":
        roads.to_parquet(source, write_covering_bbox=name == "covered.parquet")
    assert lines(read_roads(source, BOX)) == [WAYS[0][0], WAYS[2][0]]
    assert "3 of the 5 lines in the box" in caplog.text
    assert "3 whose coordinates are missing" in caplog.text
    with pytest.raises(InvalidInput, match="no line in the box"):
        read_roads(source, Box(0, 0, 1, 1))


def test_threads_leave_gdals_temporary_folder_as_it_was(tmp_path):
    write_pbf(WAYS, path := tmp_path / "a.osm.pbf")
    before = pyogrio.get_gdal_config_option("CPL_TMPDIR")
    with ThreadPoolExecutor(3) as threads:
        found = list(threads.map(lambda _: lines(read_roads(path, BOX)), range(3)))
    assert found == [BY_CAR] * 3
    assert pyogrio.get_gdal_config_option("CPL_TMPDIR") == before


def test_a_speed_limit_stands_in_for_a_class_and_caps_one():
    tags = pl.DataFrame({"highway": [None, "trunk", "trunk"], "maxspeed": ["50 mph", "30", "none"]})
    speeds = 3.6 * interpret(tags, "car")["speed"].to_numpy()
    assert speeds == pytest.approx([0.7 * 80.45, 30, 55])


points = st.tuples(*[st.integers(-5, 15).map(float)] * 2)


@given(st.lists(st.lists(points, min_size=2, max_size=5), max_size=4))
def test_clipping_keeps_exactly_what_is_in_the_box(drawn):
    square = shapely.box(0, 0, 10, 10)
    shapes = np.array([shapely.LineString(line) for line in drawn], dtype=object)
    source, sizes, x, y = lines_in(shapes, None, Box(0, 0, 10, 10, planar=True))
    parts = shapely.linestrings(x, y, indices=np.repeat(np.arange(len(sizes)), sizes))
    inside = [
        sum(shapely.LineString(line[i : i + 2]).intersection(square).length for i in steps)
        for line in drawn
        for steps in [range(len(line) - 1)]
    ]
    assert np.bincount(source, shapely.length(parts), len(drawn)) == pytest.approx(inside)


def test_a_box_may_cross_the_antimeridian():
    ways = [([(179.95, 0.01), (-179.95, 0.01)], {}), ([(-179.95, 0.01), (-179.8, 0.01)], {})]
    roads = read_roads(frame(ways), Box(179.9, 0, 180.1, 0.1))
    assert lines(roads) == [[(179.95, 0.01), (180.05, 0.01)], [(180.05, 0.01), (180.1, 0.01)]]


@pytest.mark.parametrize(
    "name", ["a.osm.pbf", "a.osm", "a.shp", "a.geojson", "a.gpkg", "a.parquet"]
)
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda whole: b"", "empty"),
        (lambda whole: b"<html>Not found</html>", "unreadable|it is not"),
        (lambda whole: whole[: len(whole) // 2], "unreadable|cannot be read|cut short"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, name, damage, cause):
    WRITERS[name](WAYS, path := tmp_path / name)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InvalidInput, match=f"cannot use the roads in .*{name}: .*({cause})"):
        read_roads(path, BOX)


def test_what_holds_no_usable_road_is_refused(tmp_path):
    (tmp_path / "none.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": []})
    )
    (tmp_path / "a.txt").write_text("roads")
    pl.DataFrame({"lon": [9.0]}).write_parquet(tmp_path / "plain.parquet")
    for layer in ("canals", "rails"):
        frame().to_file(tmp_path / "two.gpkg", layer=layer)
    for source, cause in [
        (tmp_path / "missing.gpkg", "no such file"),
        (tmp_path / "a.txt", "format is unknown"),
        (tmp_path / "none.geojson", "no line in the box"),
        (tmp_path / "plain.parquet", "without geometry"),
        (tmp_path / "two.gpkg", "several layers of lines .canals, rails"),
        (frame(WAYS[4:]), "no line in the box"),
        (frame().iloc[:0], "no line in the box"),
        (frame(WAYS[2:3]), "open to travel by car"),
        (frame([([(9.05, 48.05)] * 2, {})]), "no length"),
    ]:
        with pytest.raises(InvalidInput, match=cause):
            read_roads(source, BOX)


def test_the_limits_are_of_the_file_and_of_what_is_in_the_box(tmp_path, monkeypatch):
    frame().to_parquet(path := tmp_path / "a.parquet")
    monkeypatch.setattr(reading, "MAX_VERTICES", 7)
    assert len(read_roads(path, BOX).x) == 7
    monkeypatch.setattr(reading, "MAX_VERTICES", 6)
    with pytest.raises(InvalidInput, match="limit of 6 vertices"):
        read_roads(path, BOX)
    frame().to_file(other := tmp_path / "a.gpkg")
    monkeypatch.setattr("dptraj_opendp.road_files.layers.MAX_FEATURES", 3)
    with pytest.raises(InvalidInput, match="limit of 3 features"):
        read_roads(other, BOX)
    monkeypatch.setattr("dptraj_opendp.road_files.layers.MAX_BYTES", 100)
    with pytest.raises(InvalidInput, match="smaller extract"):
        read_roads(path, BOX)


def test_bad_arguments_and_a_missing_extra_are_named(monkeypatch):
    with pytest.raises(InvalidArgument, match="path or a GeoDataFrame, not list"):
        read_roads([], BOX)
    with pytest.raises(InvalidArgument, match="travel_mode"):
        read_roads(frame(), BOX, "boat")
    monkeypatch.setattr(reading, "find_spec", lambda name: None)
    with pytest.raises(InvalidArgument, match=r"dptraj-opendp\[geo\]"):
        read_roads(frame(), BOX)
