import json
import struct

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from io_support import TRIPS, load, said, times, trip_lists, trips

from dptraj_opendp import io
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import files as sources
from dptraj_opendp.io.parse.nested import geojson


def wkt(trip, height=""):
    return "(" + ", ".join(f"{x} {y}{height}" for x, y in trip) + ")"


def wkb(trip, order="<", code=2, extra=()):
    numbers = [number for point in trip for number in (*point, *extra)]
    return struct.pack(f"{order}BII{len(numbers)}d", order == "<", code, len(trip), *numbers)


SPELLINGS = {
    "polyline": lambda t: json.dumps(t, separators=(",", ":")),
    "indented": lambda t: json.dumps(t, indent=1),
    "tuples": str,
    "heights": lambda t: json.dumps([[*p, 5, 6] for p in t]),
    "parts": lambda t: json.dumps([[p] for p in t]),
    "WKT": lambda t: "LINESTRING " + wkt(t),
    "WKT with heights": lambda t: "SRID=4326;linestring z" + wkt(t, "  5"),
    "WKT parts": lambda t: f"MULTILINESTRING ({', '.join(wkt([p]) for p in t)})",
    "WKB": wkb,
    "WKB big-endian": lambda t: wkb(t, ">"),
    "WKB with heights": lambda t: wkb(t, code=1002, extra=[5]),
    "WKB parts": lambda t: struct.pack("<BII", 1, 5, 2) + wkb(t[:1]) + wkb(t[1:], ">"),
    "hex WKB": lambda t: wkb(t).hex(),
    "hex WKB with heights": lambda t: wkb(t, code=1002, extra=[5]).hex().upper(),
    "hex WKB among WKT": lambda t: wkb(t).hex() if len(t) % 2 else "LINESTRING " + wkt(t),
    "lists": lambda t: [list(p) for p in t],
    "structs": lambda t: [{"y": y, "x": x} for x, y in t],
}


@given(expected=trip_lists.filter(len), spelling=st.sampled_from(list(SPELLINGS)))
def test_any_line_is_read_back_in_any_spelling(expected, spelling):
    frame = pl.DataFrame({"geometry": [SPELLINGS[spelling](trip) for trip in expected]})
    assert trips(io.from_table(frame)) == expected


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_an_empty_cell_between_lines_shifts_nothing(spelling):
    first, second = map(SPELLINGS[spelling], TRIPS)
    reading = io.from_table(pl.DataFrame({"geometry": [first, None, second], "taxi": [1, 2, 3]}))
    assert (trips(reading), reading.report.users) == (TRIPS, 2)


@given(cell=st.text("[](),. -1eLINESTRIG", max_size=16) | st.binary(max_size=30))
def test_a_malformed_cell_harms_no_other_row(cell):
    good = [SPELLINGS["WKB" if isinstance(cell, bytes) else "polyline"](t) for t in TRIPS]
    found = trips(io.from_table(pl.DataFrame({"geometry": [good[0], cell, good[1]]})))
    assert [found[0], found[-1]] == TRIPS


def porto(cells, ids=None):
    rows = zip(ids or range(len(cells)), cells, strict=True)
    return "TRIP_ID,TAXI_ID,POLYLINE\n" + "".join(f'{i},7,"{cell}"\n' for i, cell in rows)


def test_a_row_is_a_trip_even_if_a_spreadsheet_rounded_its_id(tmp_path):
    reading = load(tmp_path, porto([*map(json.dumps, TRIPS), "[]"], ["1.37E+18"] * 3))
    assert trips(reading) == TRIPS
    assert reading.report.dropped == {"trajectories without a usable point": 1}
    assert "repeat the id" in said(reading)


def test_rows_are_joined_on_request_in_the_order_of_their_times(tmp_path):
    text = (
        "trip_id,time,wkt\n"
        'a,14/01/2024 10:00,"LINESTRING (3 3, 4 4)"\n'
        'a,13/01/2024 11:00,"LINESTRING (1 1, 2 2)"\n'
    )
    assert trips(load(tmp_path, text, join_rows=True)) == [[(n, n) for n in (1, 2, 3, 4)]]


def test_a_cut_line_is_dropped_and_a_foreign_column_is_refused(tmp_path):
    reading = load(tmp_path, porto([*map(json.dumps, TRIPS), "[[1,2],[3,4", "[[1,2],[3]]"]))
    assert trips(reading) == TRIPS
    assert reading.report.dropped == {"rows with a malformed geometry": 2}
    with pytest.raises(InvalidInput, match=r"not a point or a line.*--geometry-column"):
        load(tmp_path, porto(["_p~iF~ps|U"] * 3))


def test_a_column_of_points_is_grouped_by_id(tmp_path):
    text = "mmsi,t,place\n1,2,POINT (2 2)\n2,1,POINT Z (3 3 9)\n1,1,POINT(1 1)\n1,3,POINT EMPTY\n"
    reading = load(tmp_path, text)
    assert (trips(reading), reading.report.users) == ([[(1, 1), (2, 2)], [(3, 3)]], 2)


def test_lines_beat_the_coordinates_of_their_start(tmp_path):
    assert trips(load(tmp_path, 'lat,lon,wkt\n1,1,"LINESTRING (1 1, 2 2)"\n')) == [[(1, 1), (2, 2)]]


def feature(kind, coordinates, **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def collection(*features, **members):
    return json.dumps({"type": "FeatureCollection", **members, "features": features}, indent=1)


LINES = [feature("LineString", trip, user_id="u", note='\\"]]}') for trip in TRIPS]
POINTS = [
    feature("Point", point, trip_id=number, time=step)
    for number, trip in enumerate(TRIPS)
    for step, point in reversed(list(enumerate(trip)))
]
ROWS = [
    {**p["properties"], "place": dict(zip("xy", p["geometry"]["coordinates"], strict=True))}
    for p in POINTS
]
DOCUMENTS = {
    "lines": collection(*LINES, bbox=[1.5e1, 2, 3, 4], count=123456),
    "lines with waypoints": collection(POINTS[0], *LINES, feature("Polygon", [TRIPS[0]])),
    "parts": collection(*(feature("MultiLineString", [t[:1], t[1:]]) for t in TRIPS)),
    "points": collection(*POINTS),
    "sequence": "".join(f"\x1e{json.dumps(line)}\n" for line in LINES),
    "bare geometries": json.dumps([line["geometry"] for line in LINES]),
    "array of rows": json.dumps(
        [{**row, "position": {"lon": row["place"]["x"], "lat": row["place"]["y"]}} for row in ROWS]
    ),
    "lines of points": "".join(json.dumps({**row, **row["place"]}) + "\n\n" for row in ROWS),
    "lines of trips": "".join(json.dumps({"polyline": trip}) + "\n" for trip in TRIPS),
}


@pytest.mark.parametrize("document", DOCUMENTS)
@pytest.mark.parametrize("block", [1, 2**20])
def test_json_gives_the_same_trips_in_every_layout(tmp_path, monkeypatch, document, block):
    monkeypatch.setattr(sources, "HEAD_SIZE", 120)
    monkeypatch.setattr(sources, "BLOCK_SIZE", block)
    monkeypatch.setattr(geojson, "_BATCH_POINTS", 2 * block)
    assert trips(load(tmp_path, DOCUMENTS[document], "input.json")) == TRIPS


def test_long_ids_in_json_lines_stay_apart(tmp_path):
    text = "".join(f'{{"trip_id":{10**22 + n},"lat":1,"lon":1}}\n' for n in range(3))
    assert load(tmp_path, text, "input.jsonl").report.trajectories == 3


def test_a_line_may_list_its_times(tmp_path):
    text = collection(feature("LineString", [[2, 2], [1, 1]], coordTimes=[20, 10]))
    reading = load(tmp_path, text, "input.geojson", keep_times=True)
    assert (trips(reading), times(reading)) == ([[(1, 1), (2, 2)]], [10, 20])


def test_a_fourth_value_is_a_time_unless_it_is_too_small(tmp_path):
    def read(first, second):
        text = collection(feature("LineString", [[2, 2, 0, first], [1, 1, 0, second]]))
        return load(tmp_path, text, "input.geojson", keep_times=True)

    assert times(read(1700000060000, 1700000000000)) == [1700000000, 1700000060]
    assert trips(read(140, 120)) == [[(2, 2), (1, 1)]]


def test_mixed_points_and_lines_keep_the_larger_part_and_say_so(tmp_path):
    among_points = load(tmp_path, collection(LINES[0], *POINTS), "input.geojson")
    assert trips(among_points) == TRIPS
    assert "1 lines were dropped" in said(among_points)
    assert "1 points were dropped" in said(load(tmp_path, DOCUMENTS["lines with waypoints"]))
    rows = [f'{n},"POINT ({x} {y})"\n' for n, trip in enumerate(TRIPS) for x, y in trip]
    table = load(tmp_path, "".join(["trip_id,wkt\n", '9,"LINESTRING (1 1, 2 2)"\n', *rows]))
    assert trips(table) == TRIPS
    assert "1 lines were dropped" in said(table)


def gpx(body, prolog=""):
    return f'{prolog}<gpx xmlns="http://www.topografix.com/GPX/1/1">{body}</gpx>'


def gpx_points(tag, trip):
    return "".join(f'<{tag} lat="{y}" lon="{x}"><ele>3</ele></{tag}>' for x, y in trip)


GPX = gpx(
    '<wpt lat="1" lon="1"><time>2020-01-01T00:00:00Z</time></wpt><trk/><trk><name>é</name>'
    f"<trkseg>{gpx_points('trkpt', TRIPS[0][:1])}</trkseg>"
    f"<trkseg>{gpx_points('trkpt', TRIPS[0][1:])}</trkseg></trk>"
    f"<rte>{gpx_points('rtept', TRIPS[1])}</rte>"
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "iso-8859-1", "gbk"])
def test_a_track_with_all_its_segments_is_one_trajectory(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(sources, "HEAD_SIZE", 100)
    monkeypatch.setattr(sources, "BLOCK_SIZE", 50)
    text = f'\n<?xml version="1.0" encoding="{encoding}"?>{GPX}'.encode(encoding)
    reading = load(tmp_path, text, "input.gpx")
    assert trips(reading) == TRIPS
    assert sum(reading.report.dropped.values()) == 2


def test_a_track_keeps_the_times_of_its_points_alone(tmp_path):
    extension = "<extensions><time>1</time></extensions>"
    points = "".join(
        f'<trkpt lat="1" lon="{s}"><time> 1970-01-01T00:00:0{s}Z </time>{extension}</trkpt>'
        for s in (2, 1)
    )
    reading = load(tmp_path, gpx(f"<trk><trkseg>{points}</trkseg></trk>"), "a.gpx", keep_times=True)
    assert (trips(reading), times(reading)) == ([[(1, 1), (2, 1)]], [1, 2])


DAT = "#0:\n>0:0,0;5000.5,-3;\n>1:7,8;\n#1:\n>0:\n#2:\n>0: 1e3, 2\n"


def test_dat_is_planar_and_joins_the_parts_of_a_record(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "HEAD_SIZE", 8)
    monkeypatch.setattr(sources, "BLOCK_SIZE", 3)
    reading = load(tmp_path, DAT, "input.txt")
    assert trips(reading) == [[(0, 0), (5000.5, -3), (7, 8)], [(1000, 2)]]


PLT = (
    "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track,0,0,2,8421376\n"
    "0\n39.9,116.3,0,492,39744.1201851852,2008-10-23,02:53:04\n"
    "39.8,116.4,0,492,39744.1202546296,2008-10-23,02:53:10\n"
)


def test_geolife_takes_the_user_from_the_folder(tmp_path):
    for name in ("000/Trajectory/1.plt", "000/Trajectory/2.plt", "001/Trajectory/1.plt"):
        load(tmp_path, PLT.replace("My", name).replace("\n", "\r\n"), name)
    (tmp_path / "001/labels.txt").write_text("Start Time\tEnd Time\tTransportation Mode\n")
    reading = io.read(tmp_path, keep_times=True)
    assert trips(reading) == [[(116.3, 39.9), (116.4, 39.8)]] * 3
    assert times(reading)[:2] == [1224730384, 1224730390]
    assert (reading.report.users, said(reading)) == (2, "")


UNKNOWN = {"type": "name", "properties": {"name": "site grid"}}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.geojson", DOCUMENTS["lines"][:-30], "not valid JSON on line"),
        ("a.geojson", collection(*LINES, crs=UNKNOWN), "site grid.*--planar"),
        ("a.geojson", collection(feature("LineString", TRIPS)), "nested deeper than its type"),
        ("a.geojson", collection(feature("Circle", [1, 1])), "Circle"),
        ("a.jsonl", DOCUMENTS["lines of points"][:-9], "not a whole JSON object"),
        ("a.gpx", GPX[:-9], "not well-formed XML"),
        ("a.xml", "<?xml version='1.0'?><osm/>", "not GPX"),
        ("a.dat", DAT + ">0:1,2,3;\n", "malformed"),
        ("a.plt", "lat,lon\n1,2\n", "not Geolife's"),
        ("a.parquet", "PAR1 and no more", "not a whole Parquet file"),
    ],
)
def test_a_broken_file_is_refused_by_name(tmp_path, name, text, message):
    with pytest.raises(InvalidInput, match=f"{name}: .*{message}"):
        load(tmp_path, text, name)
