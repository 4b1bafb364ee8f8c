"""Add records that would sway a reader's guesses, or get a file refused.

None has a point in the box. So under a schema they must change nothing: neither a count, nor the
output, nor the exit status.
"""

from __future__ import annotations

import json
import zipfile
from pathlib import Path
from typing import Final

import numpy as np
import polars as pl

COPIES: Final = 150
"""Each malformed record is written this many times, so that they outnumber the sound ones."""

_TIMES: Final = ("01/31/2024 10:00", "31/01/2024 10:00", "1700000000000000000", "45000.5", "soon")
"""These timestamps have conflicting or invalid formats, which could sway a reader's guess."""

_PLACES: Final = (("47.03", "11.04"), ("500000", "5000000"), ('"50,5"', '"50,5"'), ("N", "1e999"))
"""These pairs of coordinates are swapped, projected, written with commas or not numbers."""

_ROWS: Final = [
    *(f"j,j,{time},50,50" for time in _TIMES),
    *(f"j,j,2024-01-01T10:00:00+05:00,{x},{y}" for x, y in _PLACES),
    *("1.37E+18,1.5,,50,50", 'j,j,,"50,50', "j,j", "j,j,,50,50,,,9", "j\tj\t\t50\t50", "# j", ""),
]
"""These are the malformed lines that the audit inserts in CSV files."""

_POINTS: Final = [
    *(f'{{"trajectory_id":7.5,"user_id":[],"timestamp":"{t}","lon":50,"lat":50}}' for t in _TIMES),
    '{"trajectory_id":"j","user_id":"j","timestamp":1.7e18,"lon":"47.03","lat":11.04}',
    *('{"longitude":1,"latitude":1,"trip_id":"j"}', '{"lon":{"a":', "[1,2]", "null"),
]
"""These are the malformed lines that the audit inserts in JSON Lines files."""

_FEATURES: Final = [
    {"type": "Feature", "properties": properties, "geometry": geometry}
    for properties in (None, {"user_id": 1.5, "coordTimes": [1, "x"], "trip_id": "j"})
    for geometry in (
        None,
        {"type": "Point", "coordinates": [50, 50]},
        {"type": "Polygon", "coordinates": [[[50, 50], [51, 50], [50, 51], [50, 50]]]},
        {"type": "LineString", "coordinates": [[47.03, 11.04], [5e5, 5e6], ["x"], None]},
    )
]
"""These are the malformed or unexpected features that the audit inserts in GeoJSON files."""

_PLACEMARKS: Final = (
    b"<Placemark/><Placemark><Point><coordinates>50,50</coordinates></Point></Placemark>"
    b"<Placemark><LineString><coordinates>47.03,11.04 5e5,5e6 x,</coordinates></LineString>"
    b"</Placemark>"
)
"""These are the malformed or unexpected placemarks that the audit inserts in KML files."""

_BYTES: Final = [b"\xff\xfej\x00,\x00", b"j,\xe9\x81\x90,,50,50", b"\x00\x00"]
"""These are lines with null bytes or invalid UTF-8, which the audit inserts in text files."""


def with_rows(table: pl.DataFrame) -> pl.DataFrame:
    """Put rows that have no id, or missing, huge or exchanged values, before a typed table."""
    values = {
        "lon": [None, float("nan"), 47.03, 47.03, 5e5, 0.0, float("inf")],
        "lat": [47.03, None, 11.04, 11.04, 5e6, 0.0, -1e300],
        "timestamp": [None, -(2**50), 2**50, 0, None, 1, 2],
        "trajectory_id": [9999, 9999, 9999, None, 9999, 9999, 9999],
        "user_id": [9999] * 7,
    }
    rows = pl.DataFrame(values).select(table.columns).cast(table.schema)
    return pl.concat([rows[np.tile(np.arange(rows.height), table.height)], table])


def spoil(path: Path) -> None:
    """Insert malformed records in a file of traces, or write them to a new file beside it.

    The file is CSV, JSON Lines, `.dat`, GeoJSON, GPX, KML, `.plt` or a zip archive of CSV files.
    """
    data, name = path.read_bytes(), path.name
    if name.endswith(".csv"):
        header, _, rows = data.partition(b"\n")
        swap = str.maketrans(",.", ";,") if b";" in header else {}
        bad = [row.translate(swap) for row in _ROWS] + ['j,j,"[[50,50],"', "j,j,POINT(50 50)"]
        data = header + b"\n" + _among(rows, bad, b"\n")
        path.with_stem(f"{path.stem}_cut_short").write_bytes(header + b'\nj,"j')
    elif name.endswith(".jsonl"):
        data = _among(data, _POINTS, b"\n")
    elif name.endswith(".dat"):
        data = _among(data, ["#j:\n>0:50,50;x,;", "#", "#1:\n>7:5e5,5e6"], b"\n#")
    elif name.endswith(".geojson"):
        data = data.replace(b"[", json.dumps(_FEATURES * COPIES)[:-1].encode() + b",", 1)
    elif name.endswith(".gpx"):
        data = data.replace(b"<trk>", b'<trk><trkseg><trkpt lat="x" lon=>\xe9&</trk><trk>', 1)
    elif name.endswith(".kml"):
        data = data.replace(b"<Placemark>", _PLACEMARKS * COPIES + b"<Placemark>", 1)
    elif name.endswith(".plt"):
        path.with_stem("malformed").write_bytes(b"\n".join(_BYTES * 3))
    path.write_bytes(data)
    if name.endswith(".zip"):
        with zipfile.ZipFile(path, "a") as archive:
            header = archive.read(archive.namelist()[0]).partition(b"\n")[0]
            archive.writestr("0_malformed.csv", header + b"\n" + _among(b"", _ROWS, b"\n"))


def _among(data: bytes, records: list[str], boundary: bytes) -> bytes:
    """Insert records and undecodable bytes before `data`, and at a `boundary` in its middle."""
    bad = b"".join(line + b"\n" for line in (*map(str.encode, records), *_BYTES))
    middle = data.find(boundary, len(data) // 2) + 1
    return bad * COPIES + data[:middle] + bad + data[middle:]
