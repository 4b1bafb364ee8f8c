"""Under a schema, these odd records cost no others, also where the guarantee does not say so.

Every test reads an input, some further records by themselves, and both together. The last must
give exactly the units of the other two, and none of the three may fail.
"""

import gzip
import json
import struct
from datetime import date

import attrs
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from io_support import save, units
from test_io_geometry import PLT

from dptraj_opendp import io
from dptraj_opendp.ingest import files as sources
from dptraj_opendp.ingest import text as limits

ROWS = [
    {"trip_id": trip, "user_id": user, "time": f"2024-02-01T10:0{minute}:00.1", "lon": x, "lat": y}
    for trip, user, minute, x, y in (
        ("first", "ann", 2, 10.1, 50.1),
        ("second", "ann", 1, 10.2, 50.2),
        ("first", "ann", 1, 10.3, 50.3),
        ("third", "bob", 1, 10.4, 50.4),
        ("third", "bob", 1, 10.5, 50.5),
    )
]
DEEP = "[" * 2000 + "]" * 2000
CELLS = [
    *("9", "-0.0", "1.37E+18", "10.5", "10,5", ",5", "nofix", "", " ", "1e999", "NaN", "\ufeff9"),
    *("1700000000000", "20240131140500", "2024-02-01 10:00:00Z", "01/02/2024", "02/13/2024 1:00"),
    *("POINT (1 2)", "LINESTRING (1 2, 3 4)", "POLYGON ((1 2))", "[[1,2],[3", "[[1,2,3]]"),
    *(struct.pack("<BIdd", 1, 1, 3, 4).hex(), struct.pack("<BII", 1, 7, 1).hex() * 200),
    *("SRID=3857;POINT (9 9)", "SRID=1;LINESTRING (1 2)", '{"type":"Point","coordinates":[1,2]}'),
    *('"', '"open', 'shut"', '5" wheel', "a,b", "\x00", "\x03", "é", "x" * 9000, DEEP),
]
cells = st.sampled_from(CELLS)
values = cells | st.sampled_from([None, True, 9, 1.5, 10**30, float("nan"), "\ud800", [], {"a": 1}])
junk = st.binary(max_size=8) | st.sampled_from(
    [b"BZh", b"PK\x03\x04", b"```", b"\xe9", b"//", b"["]
)


def odd_rows(values, keys=tuple(ROWS[0])):
    changes = st.dictionaries(st.sampled_from(keys), values, max_size=3)
    return changes.map({**ROWS[0], "trip_id": "9", "user_id": "9"}.__or__)


def damaged(records):
    def edit(record, where, removed, added):
        at = int(where * len(record))
        return record[:at] + added + record[at + removed :]

    return records | junk | st.builds(edit, records, st.floats(0, 1), st.integers(0, 9), junk)


def bare(row):
    return ",".join(map(str, row.values())).encode()


def quoted(row):
    return ",".join('"' + str(cell).replace('"', '""') + '"' for cell in row.values()).encode()


def shape(row, kind):
    position = [row["lon"], row["lat"]]
    return {"type": kind, "coordinates": position if kind == "Point" else [position, [1, 2]]}


def wkt(row, kind):
    text = f"{kind} ({row['lon']} {row['lat']}{'' if kind == 'POINT' else ', 1 2'})"
    return {**{key: row[key] for key in ("trip_id", "user_id", "time")}, "wkt": text}


def feature(row, kind):
    return {"type": "Feature", "properties": row, "geometry": shape(row, kind)}


def as_json(value):
    return json.dumps(value).replace(json.dumps(DEEP), DEEP).encode()


def track(row):
    point = f'<trkpt lat="{row["lat"]}" lon="{row["lon"]}"><time>{row["time"]}</time></trkpt>'
    name = f"<name><![CDATA[<trk>]]>{row['trip_id']}</name><!-- <rte> -->"
    return f"<trk>{name}<trkseg>{point}</trkseg></trk>".encode()


def placemark(row):
    fix = f"<when>{row['time']}</when><gx:coord>{row['lon']} {row['lat']} 0</gx:coord>"
    user = f"<Data name='user_id'><value>{row['user_id']}</value></Data>"
    return f"<Placemark>{user}<gx:Track>{fix}</gx:Track></Placemark>".encode()


def cut_short(elements):
    """An oversized element is left whole: if it ended inside a tag, it would take the next with it.

    That is one reason why the guarantee for XML starts at the records.
    """

    def shortened(element, cut):
        return element if len(element) > 8000 else element[: -cut or None]

    return st.builds(shortened, elements, st.integers(0, 30))


def dat(row):
    return f"#7:\n>0:{row['lon']},{row['lat']};1,2;".encode()


odd_features = st.builds(
    lambda row, kind, members: feature(row, kind) | members,
    odd_rows(values, (*ROWS[0], "coordTimes", "points")),
    st.sampled_from(["Point", "LineString", "MultiLineString", "Polygon", "Circle"]),
    st.dictionaries(st.sampled_from(["type", "geometry", "crs", "properties"]), values, max_size=1),
)
odd_json = (odd_features | values).map(as_json)
odd_wkt = damaged(odd_rows(cells).map(lambda row: quoted({**wkt(row, ""), "wkt": row["lon"]})))


@attrs.frozen
class Layout:
    suffix: str
    records: list
    others: st.SearchStrategy
    top: bytes = b""
    between: bytes = b"\n"
    bottom: bytes = b"\n"
    options: dict = attrs.Factory(dict)

    def save(self, folder, records):
        return save(folder, self.top + self.between.join(records) + self.bottom, f"a.{self.suffix}")


HEADER, WKT_HEADER = ",".join(ROWS[0]).encode() + b"\n", b"trip_id,user_id,time,wkt\n"
ROLES = ("trajectory", "user", "time", "lon", "lat")
POSITIONS = {f"{role}_column": position for position, role in enumerate(ROLES, 1)}
COLLECTION = {"top": b'{"type":"FeatureCollection","features":[', "between": b",", "bottom": b"]}"}
ODD_LINES = damaged(odd_rows(cells).map(bare) | odd_rows(cells).map(quoted))
LAYOUTS = {
    "csv": Layout("csv", [*map(bare, ROWS)], ODD_LINES, HEADER),
    "quoted csv": Layout("csv", [*map(quoted, ROWS)], ODD_LINES, HEADER, bottom=b""),
    "csv without a header": Layout("csv", [*map(bare, ROWS)], ODD_LINES, options=POSITIONS),
    "csv in a code page": Layout(
        "csv", [*map(bare, ROWS)], ODD_LINES, HEADER, options={"encoding": "cp932"}
    ),
    "csv with line breaks": Layout(
        "csv",
        [quoted({**row, "user_id": row["user_id"] + "\r\nlee"}) for row in ROWS],
        odd_rows(cells | st.sampled_from(["\n", '"\n' * 3000, "x" * 9000 + "\n"])).map(quoted),
        HEADER,
    ),
    "wkt points": Layout("csv", [quoted(wkt(row, "POINT")) for row in ROWS], odd_wkt, WKT_HEADER),
    "wkt lines": Layout("csv", [quoted(wkt(r, "LINESTRING")) for r in ROWS], odd_wkt, WKT_HEADER),
    "joined lines": Layout(
        "csv",
        [quoted(wkt(row, "LINESTRING")) for row in ROWS],
        odd_wkt,
        WKT_HEADER,
        options={"join_rows": True},
    ),
    "json lines": Layout("jsonl", [*map(as_json, ROWS)], damaged(odd_rows(values).map(as_json))),
    "json rows": Layout(
        "json", [*map(as_json, ROWS)], odd_rows(values).map(as_json) | odd_json, b"[", b",", b"]"
    ),
    **{
        f"geojson of {kind}": Layout(
            "geojson", [as_json(feature(row, kind)) for row in ROWS], odd_json, **COLLECTION
        )
        for kind in ("Point", "LineString")
    },
    "geojson sequence": Layout(
        "geojsonl", [as_json(feature(row, "LineString")) for row in ROWS], damaged(odd_json)
    ),
    "gpx": Layout(
        "gpx",
        [*map(track, ROWS)],
        cut_short(odd_rows(cells).map(track)),
        b'<?xml version="1.0"?><gpx>',
        bottom=b"</gpx>",
    ),
    "kml": Layout(
        "kml",
        [*map(placemark, ROWS)],
        cut_short(odd_rows(cells).map(placemark)),
        b"<kml><Document>",
        bottom=b"</Document></kml>",
    ),
    "two ends": Layout(
        "csv",
        [bare(row) + b",11,51,2024-02-01T11:00:00" for row in ROWS],
        st.builds(lambda line, end: line + b",1,2," + end.encode(), ODD_LINES, cells),
        b"trip_id,user_id,start_time,start_lon,start_lat,end_lon,end_lat,end_time\n",
    ),
    "trips under a key": Layout(
        "json",
        [as_json({"user_id": row["user_id"], "fixes": [row, row]}) for row in ROWS],
        (odd_rows(values) | odd_features | values).map(lambda item: as_json({"fixes": [item]})),
        b'{"export":{"trips":[',
        b",",
        b"]}}",
    ),
    "dat": Layout("dat", [*map(dat, ROWS)], damaged(odd_rows(cells).map(dat)).map(b"#".__add__)),
}


@pytest.fixture(scope="module", autouse=True)
def small_blocks_and_limits():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "MAX_RECORD", 8000)
        patch.setattr(sources, "HEAD_SIZE", 400)
        patch.setattr(sources, "BLOCK_SIZE", 900)
        yield


def mixed(records, others):
    records = list(records)
    for where, record in others:
        records.insert(round(where * len(records)), record)
    return records, [record for record in records if any(record is o for _, o in others)]


def placed(records):
    return st.lists(st.tuples(st.sampled_from([0, 0.3, 0.6, 1]), records), min_size=1, max_size=4)


@pytest.mark.parametrize("name", LAYOUTS)
def test_no_record_changes_how_another_is_read(tmp_path, name):
    layout = LAYOUTS[name]
    schema = io.guess_schema(
        layout.save(tmp_path, layout.records), io.ReadOptions(**layout.options)
    )

    def read(records):
        path = layout.save(tmp_path, records)
        return units(io.read(path, io.ReadOptions(schema=schema), keep_times=True))

    before = read(layout.records)
    assert before.total() >= 2

    @settings(max_examples=15)
    @given(placed(layout.others))
    def check(others):
        together, alone = mixed(layout.records, others)
        assert read(together) == before + read(alone)

    check()


@pytest.mark.parametrize("kind", ["polars", "pandas", "parquet", "xlsx"])
def test_no_row_of_a_typed_table_changes_how_another_is_read(tmp_path, kind):
    options = io.ReadOptions(schema=io.guess_schema(pl.DataFrame(ROWS)))
    types = dict.fromkeys(ROWS[0], pl.String)

    def read(rows):
        if kind == "pandas":
            table = pytest.importorskip("pandas").DataFrame(rows, columns=[*types], dtype=object)
        else:
            table = pl.DataFrame([{k: str(v) for k, v in row.items()} for row in rows], types)
        if kind in ("polars", "pandas"):
            return units(io.from_table(table, options, keep_times=True))
        (table.write_parquet if kind == "parquet" else table.write_excel)(tmp_path / f"a.{kind}")
        schema = attrs.evolve(options.schema, format=kind)
        return units(io.read(tmp_path, io.ReadOptions(schema=schema), keep_times=True))

    @settings(max_examples=15)
    @given(placed(odd_rows(values | st.binary(max_size=3) if kind == "pandas" else cells)))
    def check(others):
        together, alone = mixed(ROWS, others)
        assert read(together) == read(ROWS) + read(alone)

    check()


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "fgb"])
def test_no_feature_of_a_layer_changes_how_another_is_read(tmp_path, suffix):
    geopandas = pytest.importorskip("geopandas")
    numbers = st.sampled_from([0.0, 10.5, -1e300, 400.0])
    text = st.sampled_from([cell for cell in CELLS if len(cell) < 200 and "\x00" not in cell])
    places = st.fixed_dictionaries({"lon": numbers, "lat": numbers})
    others = st.builds(dict.__or__, odd_rows(text, ("trip_id", "user_id", "time")), places)

    def saved(rows):
        table = geopandas.GeoDataFrame(rows)
        points = geopandas.points_from_xy(table.pop("lon"), table.pop("lat"), crs=4326)
        (path := tmp_path / f"a.{suffix}").unlink(missing_ok=True)
        table.set_geometry(points).to_file(path)
        return path

    options = io.ReadOptions(schema=io.guess_schema(saved(ROWS)))

    def read(rows):
        return units(io.read(saved(rows), options, keep_times=True))

    before = read(ROWS)
    assert before.total() >= 2

    @settings(max_examples=15)
    @given(placed(others))
    def check(others):
        together, alone = mixed(ROWS, others)
        assert read(together) == before + read(alone)

    check()


def test_rows_that_start_shuffled_do_not_change_how_later_ones_are_grouped():
    rows = pl.DataFrame(ROWS)
    lone = rows[[0] * 5000].with_columns(
        trip_id=pl.int_range(5000).cast(pl.String), user_id=pl.lit("eve")
    )
    options = io.ReadOptions(schema=io.guess_schema(rows))
    first, second, both = (
        units(io.from_table(table, options, keep_times=True))
        for table in (lone, rows, pl.concat([lone, rows]))
    )
    assert both == first + second


def test_a_value_on_which_polars_fails_costs_its_own_row_alone():
    days = pl.Series([date(2024, 1, 1)] * 5).cast(pl.Int32).scatter(1, 2**31 - 1).cast(pl.Date)
    table = pl.DataFrame(ROWS).with_columns(date=days, time=pl.lit("10:00"))
    schema = io.guess_schema(table.head(1))
    assert schema.columns.date == "date"
    whole, rest = (
        units(io.from_table(rows, io.ReadOptions(schema=schema), keep_times=True))
        for rows in (table, table.filter(pl.col("trip_id") != "second"))
    )
    assert whole == rest


WHOLE_FILES = {
    "gpx": b"<gpx>" + track(ROWS[0]) + b"</gpx>",
    "plt": PLT.encode(),
    "csv": b"time,lon,lat\n1,10,50\n2,11,51\n",
    "geojson": as_json(shape(ROWS[0], "LineString")),
}


@pytest.mark.parametrize("suffix", WHOLE_FILES)
def test_where_a_file_is_a_record_no_file_changes_how_another_is_read(tmp_path, suffix):
    content = WHOLE_FILES[suffix]
    for user in ("ann", "bob"):
        save(tmp_path / "known" / user, content, f"a.{suffix}")
    options = io.ReadOptions(schema=io.guess_schema(tmp_path / "known"))

    def read(*inputs):
        return units(io.read(inputs, options, keep_times=True))

    @settings(max_examples=15)
    @given(damaged(st.sampled_from([*WHOLE_FILES.values()])), st.sampled_from(["", ".gz", ".zip"]))
    def check(other, packing):
        other = gzip.compress(other)[:-5] if packing == ".gz" else other
        other = b"PK\x03\x04" + other if packing == ".zip" else other
        path = save(tmp_path / "eve", other, f"a.{suffix}{packing}")
        assert read(path, tmp_path / "known") == read(tmp_path / "known") + read(path)

    check()
