"""Decode the geometry in a JSON value: GeoJSON, an OGC moving point, or a list of points."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, Final, NamedTuple

import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.json_lines import flat, is_too_deep, json_text
from dptraj_opendp.ingest.times import read_times
from dptraj_opendp.io.context import ReadContext
from dptraj_opendp.io.crs import crs_text
from dptraj_opendp.io.decode.shapes import Kind, Shapes, converted
from dptraj_opendp.io.findings import TOO_DEEP, check_size
from dptraj_opendp.io.guess import vocabulary
from dptraj_opendp.io.report import quoted

Record = dict[str, Any]
"""This is the type of a decoded JSON object."""

_DECODER: Final = json.JSONDecoder(strict=False)
"""This JSON decoder allows control characters, such as line breaks, inside strings."""
_DEPTHS: Final = {"point": 0, "multipoint": 1, "linestring": 1, "multilinestring": 2}
"""This maps each GeoJSON type that is read to the number of arrays around one of its positions."""
_TIMES: Final = ("coordTimes", "coordinateProperties", "times", "timestamps", "datetimes")
"""A GeoJSON line may list the times of its positions under one of these keys."""
_LAT_LON: Final = re.compile(r"(?:geo:|(?=.*°))(-?[\d.]+)°?, ?(-?[\d.]+)°?")
"""This matches a position in Google's Timeline: a `geo:` URI, or numbers with degree signs."""
_EARLIEST: Final = 1e8
"""The fourth value of a GeoJSON position is taken for a Unix time only from this size on.

In seconds it falls in 1973. A smaller value may be a distance or a heart rate. The limit does not
apply if the schema gives a time unit.
"""


class RawShape(NamedTuple):
    """This holds one geometry as JSON or KML gives it, before its values are made numbers.

    Attributes:
        kind: This says whether it is a point, a line or something else.
        positions: Each of these should be a list that starts with x and y.
        times: This has a time for each position, if the geometry lists any.
        crs: The geometry declares this coordinate system, if any.
    """

    kind: Kind
    positions: Sequence[object]
    times: Sequence[object] | None = None
    crs: str | None = None


def decode(text: str, start: int = 0) -> tuple[Any, int]:
    """Return the JSON value that starts at `start`, and the position of its end.

    Raises:
        ValueError: The text is not JSON, or the value is past a limit of size or depth.
    """
    try:
        value, end = _DECODER.raw_decode(text, start)
    except RecursionError:
        raise InvalidInput(TOO_DEEP) from None
    check_size(end - start, "a JSON record")
    if is_too_deep(text[start:end]):
        raise InvalidInput(TOO_DEEP)
    return value, end


def as_object(value: object) -> Record:
    """Return the value if it is a JSON object, and else refuse it."""
    if not isinstance(value, dict):
        raise InvalidInput(
            f"it has {quoted(value)} where a feature or a row should be: export it as GeoJSON"
        )
    return value


def shape_of(geometry: object, properties: Record) -> RawShape:
    """Return a GeoJSON geometry's positions, with any times that it or its `properties` list."""
    shape, parts = _parts(geometry)
    positions = [position for part in parts for position in part]
    # These two undo what `write_geojson` adds to a single point, and at the antimeridian.
    if properties.get("points") == 1 and positions[:1] == positions[1:]:
        positions = positions[:1]
    elif len(parts) > 1 and properties.get("points") == len(positions) - 2 * (len(parts) - 1):
        positions = [*parts[0][:-1], *(p for part in parts[1:-1] for p in part[1:-1])]
        positions += parts[-1][1:]
    if shape == Kind.LINE:
        sources = (properties, as_object(geometry))
        for times in (source.get(key) for source in sources for key in _TIMES):
            times = times.get("times") if isinstance(times, dict) else times
            if isinstance(times, list):
                times = [t for part in times for t in (part if isinstance(part, list) else [part])]
                if len(times) == len(positions):
                    return RawShape(shape, positions, times)
    return RawShape(shape, positions)


def _parts(geometry: object) -> tuple[Kind, list[list[object]]]:
    """Return the kind of a GeoJSON geometry, and the positions of each of its parts."""
    if geometry is None:
        return Kind.EMPTY, []
    members = as_object(geometry)
    kind = str(members.get("type")).strip().lower().replace("movingpoint", "linestring")
    if kind == "geometrycollection":
        inner = map(_parts, _array(members.get("geometries")))
        lines = [part for shape, parts in inner if shape == Kind.LINE for part in parts]
        return (Kind.LINE if any(lines) else Kind.OTHER), lines
    if kind.endswith("polygon"):
        return Kind.OTHER, []
    if kind not in _DEPTHS:
        given = quoted(members.get("type"))
        raise InvalidInput(f"a geometry has the type {given}: use Point or LineString")
    parts = members.get("coordinates")
    for _ in range(2 - _DEPTHS[kind]):
        parts = [parts]
    return (Kind.POINT if kind == "point" else Kind.LINE), list(map(_array, _array(parts)))


def _array(value: object) -> list[object]:
    """Return the value if it is a JSON array, or no items if it is null, and else refuse it."""
    if not isinstance(value, list | None):
        raise InvalidInput(f"a geometry has {quoted(value)} in place of an array: export it again")
    return value or []


def from_json(cells: pl.Series, context: ReadContext) -> Shapes:
    """Return the points of cells that hold JSON text."""
    return as_shapes([_in_cell(cell) for cell in cells.str.strip_chars()], context)


def _in_cell(text: str) -> RawShape:
    """Return the geometry in a table cell of JSON text, or an unreadable one if it is malformed.

    A list of points or of features is joined into one line.
    """
    try:
        value, end = decode(text)
        if end < len(text):
            raise ValueError
        items = value.get("features") if isinstance(value, dict) else value
        if not isinstance(items, list):
            crs = crs_text(value["crs"]) if value.get("crs") else None
            return _of_item(value)._replace(crs=crs)
        points = [_of_item(as_object(item)) for item in items]
    except ValueError:
        return RawShape(Kind.UNREADABLE, [])
    positions = [position for point in points for position in point.positions]
    times = [time for p in points for time in p.times or [None] * len(p.positions)]
    return RawShape(Kind.LINE, positions, times)


def _of_item(item: Record) -> RawShape:
    """Return the geometry of a feature, a bare geometry, or an object with a lon and a lat."""
    given = item.get("properties")
    members = flat(given if isinstance(given, dict) else item)
    lon, lat, time = _roles(tuple(members))
    if lon is None and (pair := _LAT_LON.fullmatch(str(item.get("point", item.get("latLng"))))):
        found = RawShape(Kind.POINT, [[pair[2], pair[1]]])
    elif "geometry" in item or lon is None or lat is None:
        found = shape_of(item.get("geometry", item), members)
    else:
        position = [members[lon], members[lat]]
        found = RawShape(
            Kind.POINT, [[_number(position, at) / vocabulary.scale(lon) for at in (0, 1)]]
        )
    if found.kind == Kind.POINT and time is not None:
        return found._replace(times=[members[time]])
    return found


@lru_cache(maxsize=256)
def _roles(keys: tuple[str, ...]) -> list[str | None]:
    """Return which of an object's keys are its longitude, latitude and time, with None for none."""
    plain = {vocabulary.without_affixes(vocabulary.plain(key)): key for key in keys}
    usual = (vocabulary.LONS, vocabulary.LATS, vocabulary.TIMES)
    return [next((plain[name] for name in role if name in plain), None) for role in usual]


def as_shapes(raw: Sequence[RawShape], context: ReadContext) -> Shapes:
    """Convert geometries from JSON or KML to arrays of points in degrees, with any times."""
    x, y, fourth = _axes([position for found in raw for position in found.positions], context)
    timed = context.schema.point_times and context.schema.record == "line"
    values = {"x": x, "y": y} | (_times(raw, fourth, context) if timed else {})
    kinds = np.array([found.kind for found in raw], np.int64)
    shapes = Shapes(kinds, np.array([len(found.positions) for found in raw], np.int64), values)
    return converted(shapes, np.array([found.crs for found in raw], object), context)


def _axes(positions: list[object], context: ReadContext) -> list[Floats]:
    """Return arrays of x, y and the fourth value, which may be a time, of GeoJSON positions.

    A value that is missing or is not a number becomes NaN.
    """
    with suppress(TypeError, ValueError, OverflowError):
        points = np.array(positions, dtype=np.float64)
        if points.ndim == 2 and points.shape[1] >= 2:
            missing = np.full(len(points), np.nan)
            return [points[:, at].copy() if at < points.shape[1] else missing for at in (0, 1, 3)]
    if any(isinstance(p, list) and p and isinstance(p[0], list) for p in positions):
        context.refuse_if_guessed("a geometry is nested deeper than its type says: export it again")
    return [np.array([_number(p, at) for p in positions], dtype=np.float64) for at in (0, 1, 3)]


def _number(position: object, axis: int) -> float:
    """Return the number at index `axis` of a GeoJSON position, or NaN if there is none."""
    if isinstance(position, list) and len(position) > max(axis, 1):
        with suppress(TypeError, ValueError, OverflowError):
            return float(position[axis])
    return math.nan


def _times(raw: Sequence[RawShape], fourth: Floats, context: ReadContext) -> dict[str, Floats]:
    """Return the time of each position of some lines under the key `time`, if any has one.

    A time that the geometry or its feature lists comes first. Otherwise the position's `fourth`
    value serves, as in `[lon, lat, height, time]`.
    """
    times: dict[str, Floats] = {}
    if any(found.times and any(time is not None for time in found.times) for found in raw):
        listed = [
            json_text(t) for found in raw for t in found.times or [None] * len(found.positions)
        ]
        times = read_times(pl.Series("times", listed, pl.String), context)
    if context.schema.time_unit is None:
        fourth = np.where(np.abs(fourth) >= _EARLIEST, fourth, np.nan)
    if not np.isnan(fourth).all():
        own = read_times(pl.Series("fourth values", fourth, nan_to_null=True), context)["time"]
        known = times.get("time", own)
        times["time"] = np.where(np.isnan(known), own, known)
    return times
