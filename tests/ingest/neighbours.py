"""The property of the trusted readers, for the seeded tests and for the fuzzer.

One more unit, made of any bytes, changes no other unit and raises nothing. The further unit is also
read by itself in blocks of a few bytes, so that a value which depends on its batch shows too.
"""

import json
import shutil
import struct
from typing import NamedTuple
from unittest import mock

import pyarrow
import pyarrow.parquet
from io_support import save, units

from dptraj_opendp import io
from dptraj_opendp.ingest import files, parquet, text
from dptraj_opendp.ingest.layout import starts_at

IDS = {"trajectory": "trip", "user": "user"}
POINTS = io.Columns(**IDS, time="time", lon="lon", lat="lat")
LINES = io.Columns(**IDS, geometry="way")
ENDS = io.Columns(**IDS, time="t", lon="x", lat="y", end_time="u", end_lon="v", end_lat="w")
MARKED = io.Columns(**IDS, date="d", time="t", lon="x", lat="y", east_west="e", visible="v")
KNOWN = ("the-first-of-the-others", "the-second-of-the-others")
WKB = struct.pack("<BII4d", 1, 2, 2, 10.1, 50.1, 10.2, 50.2)
TRACK = (
    b'<gpx><trk><trkseg><trkpt lat="50.1" lon="10.1"><time>2024-02-01T10:00:00Z</time></trkpt>'
    b"</trkseg></trk></gpx>"
)


class Kind(NamedTuple):
    """A schema, a record of the user `@`, and what stands above the records."""

    schema: io.Schema
    record: bytes
    top: bytes = b""


def csv(columns=POINTS, **fields):
    return io.Schema(format="csv", columns=columns, **fields)


def by_file(format, **fields):
    return io.Schema(format=format, user_from="file", **fields)


HEADER = b"trip,user,time,lon,lat\n"
ROW = {"trip": 1, "user": "@", "time": "2024-02-01T10:00:00.5+01:00", "lon": 10.1, "lat": 50.1}
KINDS = {
    "csv": Kind(csv(), b'1,"@",2024-02-01 10:00:00,10.1,50.1', HEADER),
    "csv of a spreadsheet": Kind(
        csv(MARKED, delimiter=";", encoding="cp1252", date_order="day-first", spare_fields=1),
        b"1;@;01/02/2024;2:05 PM;10,1;50,1;W;true;",
        b"trip;user;d;t;x;y;e;v\n",
    ),
    "spaces without a header": Kind(
        csv(delimiter=" ", header=False, names=tuple(ROW), lenient=True),
        b"1 @  1700000000 10.1 50.1",
    ),
    "a pattern of times": Kind(
        csv(time_format="%d.%m.%Y %H:%M %z", decimal="point", planar=True),
        b'1,@,01.02.2024 10:00 +0100,"1,000.5",50',
        HEADER,
    ),
    "pairs": Kind(
        csv(LINES, record="line", geometry_format="pairs"),
        b'1,@,"[[10.1,50.1],[10.2, 50.2]]"',
        b"trip,user,way\n",
    ),
    "two ends": Kind(
        csv(ENDS, record="line"), b"1,@,5,10.1,50.1,9,10.2,50.2", b"trip,user,t,x,y,u,v,w\n"
    ),
    "json lines": Kind(io.Schema(format="jsonl", columns=POINTS), json.dumps(ROW).encode()),
    "json lines of pairs": Kind(
        io.Schema(format="jsonl", columns=LINES, record="line", geometry_format="pairs"),
        b'{"trip":"1","user":"@","way":[[10.1,50.1],[10.2,50.2]]}',
    ),
    "parquet": Kind(io.Schema(format="parquet", columns=POINTS), b"1|@|1 Feb 2024|10.1|50.1"),
    "parquet of WKB": Kind(
        io.Schema(format="parquet", columns=LINES, record="line", geometry_format="wkb"),
        b"1|@|" + WKB,
    ),
    "a GPX file a user": Kind(by_file("gpx"), TRACK),
    "a GeoJSON file a user": Kind(
        by_file(
            "geojson", line_breaks=True, record="line", columns=io.Columns(geometry="(geometry)")
        ),
        b'{"features":[{"geometry":{"type":"LineString","coordinates":[[1,2],[3,4]]}}]}',
    ),
    "a CSV file a user": Kind(
        by_file("csv", columns=io.Columns(time="t", lon="x", lat="y")), b"t,x,y\n1,10,50\n2,11,51"
    ),
}
TOKENS = [
    *(b'"', b'""', b",", b";", b" ", b"\n", b"\r", b"\r\n", b"\x00", b"\x03", b"\xe9", b"\xf0\x9f"),
    *(
        b"\xef\xbb\xbf",
        b"\x1f\x8b",
        b"PK\x03\x04",
        b"```",
        b"#",
        b"\\",
        b"[",
        b"]",
        b"{",
        b"}",
        b"|",
    ),
    *(b"1e999", b"NaN", b"null", b"1.37E+18", b"9" * 25, b"20240131140500", b"0000-00-00T99:99:99"),
    *(
        b"\\ud800",
        b"[" * 200,
        b"x" * 700,
        b"<!--",
        b"<trk>",
        "\u0663".encode(),
        b"-",
        b".0",
        b":60",
    ),
]
"""Bytes that mean something to some parser."""


def _write(kind, folder, before, further, after):
    """Write the known users' records around the further unit's bytes."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    first, last = (
        [kind.record.replace(b"@", u.encode(), 1) for u in some] for some in (before, after)
    )
    records, format = [*first, *further, *last], kind.schema.format
    if kind.schema.user_from:
        names = [*before, *["the-middle"] * len(further), *after]
        for name, record in zip(names, records, strict=True):
            save(folder, record, f"{name}.{format}")
    elif format == "parquet":
        names = [
            name
            for name in ("trip", "user", "time", "lon", "lat", "way")
            if name in kind.schema.columns.used
        ]
        lines = [line for record in records for line in record.split(b"\n")]
        rows = [[*line.split(b"|", len(names) - 1), *[None] * len(names)] for line in lines]
        columns = {
            n: pyarrow.array([r[at] for r in rows], pyarrow.binary()) for at, n in enumerate(names)
        }
        table = {n: c if n == "way" else c.view(pyarrow.string()) for n, c in columns.items()}
        pyarrow.parquet.write_table(pyarrow.table(table), folder / "a.parquet")
    else:
        save(folder, kind.top + b"\n".join(records), f"a.{format}")


def read(kind, folder, before=(), further=(), after=(), block=400):
    """The units that are read, with limits and blocks so small that a few bytes reach them."""
    assert starts_at(kind.schema, by_user=True) == "files"
    _write(kind, folder, before, further, after)
    with (
        mock.patch.multiple(files, HEAD_SIZE=block // 2, BLOCK_SIZE=block // 2),
        mock.patch.object(text, "MAX_RECORD", 2000),
        mock.patch.object(parquet, "BATCH_ROWS", 1 + block // 100),
    ):
        options = io.ReadOptions(schema=kind.schema)
        return units(io.read(folder, options, by_user=True, keep_times=True))


_known = {}


def check(name, further, place, folder):
    """Assert the property for these bytes, after the first `place` known users."""
    kind = KINDS[name]
    if name not in _known:
        _known[name] = read(kind, folder, KNOWN)
        assert _known[name].total() == len(KNOWN)
    together = read(kind, folder, KNOWN[:place], [further], KNOWN[place:])
    # A file that belongs to one unit is cut at the same places wherever it stands.
    alone = read(kind, folder, further=[further], block=400 if kind.schema.user_from else 40)
    assert together == _known[name] + alone, (name, further, place)
