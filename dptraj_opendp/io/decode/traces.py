"""The shape in a JSON value: a GeoJSON geometry, a moving point, or a list of points."""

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
from dptraj_opendp.io.context import Context
from dptraj_opendp.io.crs import spelled
from dptraj_opendp.io.decode.shapes import Kind, Shapes, merged, pointless
from dptraj_opendp.io.findings import TOO_DEEP, check_size
from dptraj_opendp.io.guess import names
from dptraj_opendp.io.report import quoted

Record = dict[str, Any]

_DECODER: Final = json.JSONDecoder(strict=False)
_DEPTHS: Final = {"point": 0, "multipoint": 1, "linestring": 1, "multilinestring": 2}
_TIMES: Final = ("coordTimes", "coordinateProperties", "times", "timestamps", "datetimes")
_LAT_LON: Final = re.compile(r"(?:geo:|(?=.*°))(-?[\d.]+)°?, ?(-?[\d.]+)°?")
"""A place as Google's Timeline writes it: a `geo:` URI, or two numbers with degree signs."""
_EARLIEST: Final = 1e8
"""A position's fourth value is a time from 1973 on. A smaller one may be a distance or a pulse."""


class Trace(NamedTuple):
    """A kind of shape, its positions, a time for each if it lists any, and a declared CRS."""

    kind: Kind
    positions: list[Any]
    times: list[Any] | None = None
    crs: str | None = None


def decode(text: str, start: int = 0) -> tuple[Any, int]:
    """The value that starts there, and its end. Raises `ValueError` if it is not to be had."""
    try:
        value, end = _DECODER.raw_decode(text, start)
    except RecursionError:
        raise InvalidInput(TOO_DEEP) from None
    check_size(end - start, "a JSON record")
    if is_too_deep(text[start:end]):
        raise InvalidInput(TOO_DEEP)
    return value, end


def as_object(value: object) -> Record:
    """The value, if it is a JSON object."""
    if not isinstance(value, dict):
        raise InvalidInput(
            f"it has {quoted(value)} where a feature or a row should be: export it as GeoJSON"
        )
    return value


def trace(geometry: object, properties: Record) -> Trace:
    """The shape of a geometry, with any times that it or its feature's properties list."""
    shape, parts = _parts(geometry)
    positions = [position for part in parts for position in part]
    # These two undo what `write_geojson` adds to a single point, and at the antimeridian.
    if properties.get("points") == 1 and positions[:1] == positions[1:]:
        positions = positions[:1]
    elif len(parts) > 1 and properties.get("points") == len(positions) - 2 * (len(parts) - 1):
        positions = [*parts[0][:-1], *(p for part in parts[1:-1] for p in part[1:-1])]
        positions += parts[-1][1:]
    if shape == Kind.LINE:
        for times in (
            source.get(k) for source in (properties, as_object(geometry)) for k in _TIMES
        ):
            times = times.get("times") if isinstance(times, dict) else times
            if isinstance(times, list):
                times = [t for part in times for t in (part if isinstance(part, list) else [part])]
                if len(times) == len(positions):
                    return Trace(shape, positions, times)
    return Trace(shape, positions)


def _parts(geometry: object) -> tuple[Kind, list[list[Any]]]:
    """The kind of shape, and the positions of each of its parts."""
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
        raise InvalidInput(
            f"a geometry has the type {quoted(members.get('type'))}: use Point or LineString"
        )
    parts = members.get("coordinates")
    for _ in range(2 - _DEPTHS[kind]):
        parts = [parts]
    return (Kind.POINT if kind == "point" else Kind.LINE), list(map(_array, _array(parts)))


def _array(value: object) -> list[Any]:
    if not isinstance(value, list | None):
        raise InvalidInput(f"a geometry has {quoted(value)} in place of an array: export it again")
    return value or []


def from_json(cells: pl.Series, context: Context) -> Shapes:
    """Read cells of JSON text."""
    return as_shapes([_in_cell(cell) for cell in cells.str.strip_chars()], context)


def _in_cell(text: str) -> Trace:
    try:
        value, end = decode(text)
        if end < len(text):
            raise ValueError
        items = value.get("features") if isinstance(value, dict) else value
        if not isinstance(items, list):
            crs = spelled(value["crs"]) if value.get("crs") else None
            return _of_item(value)._replace(crs=crs)
        points = [_of_item(as_object(item)) for item in items]
    except ValueError:
        return Trace(Kind.UNREADABLE, [])
    positions = [position for point in points for position in point.positions]
    times = [time for p in points for time in p.times or [None] * len(p.positions)]
    return Trace(Kind.LINE, positions, times)


def _of_item(item: Record) -> Trace:
    """A feature, a geometry, or an object with a longitude and a latitude, by their usual names."""
    given = item.get("properties")
    members = flat(given if isinstance(given, dict) else item)
    lon, lat, time = _roles(tuple(members))
    if lon is None and (pair := _LAT_LON.fullmatch(str(item.get("point", item.get("latLng"))))):
        found = Trace(Kind.POINT, [[pair[2], pair[1]]])
    elif "geometry" in item or lon is None or lat is None:
        found = trace(item.get("geometry", item), members)
    else:
        position = [members[lon], members[lat]]
        found = Trace(Kind.POINT, [[_number(position, at) / names.scale(lon) for at in (0, 1)]])
    if found.kind == Kind.POINT and time is not None:
        return found._replace(times=[members[time]])
    return found


@lru_cache(maxsize=256)
def _roles(keys: tuple[str, ...]) -> list[str | None]:
    plain = {names.without_affixes(names.plain(key)): key for key in keys}
    lons, lats = ([name for axes in names.AXES for name in axes[at]] for at in (0, 1))
    usual = (lons, lats, names.TIMES)
    return [next((plain[name] for name in role if name in plain), None) for role in usual]


def as_shapes(traces: Sequence[Trace], context: Context) -> Shapes:
    """The points of all traces in degrees, with the times of those that have any."""
    systems: dict[str | None, list[int]] = {}
    for row, found in enumerate(traces):
        systems.setdefault(found.crs, []).append(row)
    groups = []
    for crs, rows in systems.items():
        try:
            shapes = _in_one_crs([traces[row] for row in rows], context.in_crs(crs))
        except InvalidInput as error:
            context.reject("records in a CRS that cannot be converted", error, len(rows))
            shapes = pointless(Kind.UNREADABLE, len(rows))
        groups.append((np.array(rows), shapes))
    return merged(groups)


def _in_one_crs(traces: list[Trace], context: Context) -> Shapes:
    x, y, fourth = _axes([position for found in traces for position in found.positions], context)
    values = context.placed(x, y)
    if context.schema.point_times and context.schema.record == "line":
        values |= _times(traces, fourth, context)
    kinds = np.array([found.kind for found in traces], dtype=np.int64)
    return Shapes(kinds, np.array([len(found.positions) for found in traces], np.int64), values)


def _axes(positions: list[Any], context: Context) -> list[Floats]:
    """The first, second and fourth values of each position, NaN where there is no number."""
    with suppress(TypeError, ValueError, OverflowError):
        points = np.array(positions, dtype=np.float64)
        if points.ndim == 2 and points.shape[1] >= 2:
            missing = np.full(len(points), np.nan)
            return [points[:, at].copy() if at < points.shape[1] else missing for at in (0, 1, 3)]
    if any(isinstance(p, list) and p and isinstance(p[0], list) for p in positions):
        context.refuse_if_guessed("a geometry is nested deeper than its type says: export it again")
    return [np.array([_number(p, at) for p in positions], dtype=np.float64) for at in (0, 1, 3)]


def _number(position: Any, axis: int) -> float:
    if not isinstance(position, list) or len(position) <= max(axis, 1):
        return math.nan
    try:
        return float(position[axis])
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _times(traces: list[Trace], fourth: Floats, context: Context) -> dict[str, Floats]:
    """The time of each position: the one that is listed for it, or else its fourth value."""
    times: dict[str, Floats] = {}
    if any(found.times and any(time is not None for time in found.times) for found in traces):
        listed = [
            json_text(t) for found in traces for t in found.times or [None] * len(found.positions)
        ]
        times = read_times(pl.Series("times", listed, pl.String), context)
    if context.schema.time_unit is None:
        fourth = np.where(np.abs(fourth) >= _EARLIEST, fourth, np.nan)
    if not np.isnan(fourth).all():
        own = read_times(pl.Series("fourth values", fourth, nan_to_null=True), context)["time"]
        known = times.get("time", own)
        times["time"] = np.where(np.isnan(known), own, known)
    return times
