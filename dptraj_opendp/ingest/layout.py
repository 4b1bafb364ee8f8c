"""Define what the trusted readers use of a schema, and where the guarantee starts under one."""

from __future__ import annotations

import codecs
import re
from functools import cached_property
from typing import Final, Literal

import attrs

_LINE_SAFE: Final = re.compile(r"utf-8|ascii|iso8859-|koi8-|mac-|cp(?:125\d|437|8[56]\d)$")
"""This matches the encodings in which a line end is one byte that no other character holds."""


@attrs.frozen(kw_only=True)
class Columns:
    """These fields name the input column that plays each role, or are None where none does.

    A table has `lon` and `lat` or a `geometry`, but not both. With `end_lon` and `end_lat`, a row
    is a trip of two points. `east_west` and `north_south` hold the hemispheres, which give the
    coordinates their signs. A row whose `visible` is false is dropped.
    """

    trajectory: str | None = None
    user: str | None = None
    time: str | None = None
    date: str | None = None
    step: str | None = None
    lon: str | None = None
    lat: str | None = None
    geometry: str | None = None
    end_lon: str | None = None
    end_lat: str | None = None
    end_time: str | None = None
    east_west: str | None = None
    north_south: str | None = None
    visible: str | None = None

    @cached_property
    def used(self) -> list[str]:
        """These are the names of the columns that serve any role, each once."""
        names = attrs.astuple(self, recurse=False)
        return list(dict.fromkeys(name for name in names if name is not None))


class Layout:
    """A layout is the part of a schema, which says how to read a file, that trusted code uses.

    `io.Schema` gives these fields their values, and documents them.
    """

    __slots__ = ()

    format: str
    record: str
    columns: Columns
    same_ids: str
    join_rows: bool
    user_from: str | None
    file_is_record: bool
    encoding: str | None
    line_breaks: bool
    delimiter: str
    skip_rows: int
    header: bool
    names: tuple[str, ...]
    spare_fields: int
    row_names: bool
    lenient: bool
    planar: bool
    crs: str | None
    scale: int
    swap_axes: bool
    decimal: str | None
    geometry_format: str | None
    point_times: bool
    time_unit: str | None
    date_order: str | None
    time_format: str | None


def obstacles(schema: Layout) -> list[str]:
    """Return the names of the schema's settings that the trusted parsers do not support."""
    columns, lines = schema.columns, schema.record == "line"
    plain = (schema.geometry_format, lines) == ("pairs", True)
    plain |= (schema.geometry_format, schema.format) == ("wkb", "parquet")
    found = {
        "format": schema.format not in ("csv", "jsonl", "parquet"),
        "line_breaks": schema.line_breaks and schema.format == "csv",
        "encoding": not _LINE_SAFE.match(codecs.lookup(schema.encoding or "utf-8").name),
        "crs": schema.crs is not None,
        "geometry": columns.geometry is not None and not plain,
        "join_rows": lines and schema.join_rows,
        "time": lines and columns.geometry is not None and columns.time is not None,
    }
    return [key for key, unsupported in found.items() if unsupported]


def file_is_trajectory(schema: Layout) -> bool:
    """Return whether, under this schema, all the points of a file make one trajectory."""
    without_ids = schema.columns.trajectory is None and schema.columns.user is None
    points = schema.record == "point" and schema.format not in ("gpx", "dat", "table")
    return schema.format == "plt" or (points and without_ids)


def file_has_one_unit(schema: Layout, *, by_user: bool) -> bool:
    """Return whether each whole file belongs to one privacy unit, whatever it holds.

    A shapefile finds its other parts by name, and an archive can hold a name twice. Such files have
    one user if their paths name it, but they need not be one trajectory.
    """
    named = by_user and schema.user_from is not None and schema.format != "table"
    return named or (file_is_trajectory(schema) and schema.format != "shp")


def starts_at(schema: Layout, *, by_user: bool) -> Literal["files", "records"]:
    """Return whether the privacy guarantee covers the "files", or only their parsed "records".

    It covers the files if the trusted parsers support the schema, or if each file belongs to one
    privacy unit. Otherwise one record might change how another is read.
    """
    trusted = file_has_one_unit(schema, by_user=by_user) or not obstacles(schema)
    return "files" if trusted else "records"
