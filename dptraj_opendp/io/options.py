"""Define the options that name an input's columns and replace the readers' guesses."""

from __future__ import annotations

import codecs
import os
from typing import Final

import attrs
from attrs.converters import optional

from dptraj_opendp._atomic import StrPath
from dptraj_opendp._reading_options import (
    CHOICES,
    DateOrder,
    Decimal,
    Format,
    SameIds,
    TimeUnit,
    UserFrom,
)
from dptraj_opendp.core.errors import InvalidArgument, whole_number
from dptraj_opendp.io.schema.value import Schema, as_delimiter, check_crs, check_settings


def _schema(value: Schema | StrPath | None) -> Schema | None:
    """Return the `schema` argument of `ReadOptions`, which may be a path, as a checked `Schema`."""
    if isinstance(value, str | os.PathLike):
        return Schema.load(value)
    if not isinstance(value, Schema | None):
        raise InvalidArgument(f"schema must be a Schema or its file, not a {type(value).__name__}")
    return value and value.checked()


@attrs.frozen(kw_only=True)
class ReadOptions:
    """These options say how to read an input. The rest is guessed, and each guess is reported.

    A column is given by its name, by its position counted from 1, or as `"none"` to do without it.

    Attributes:
        trajectory_column: Rows that share this column (and the user) are one trajectory.
        user_column: This column says whose trajectory it is.
        time_column: This column puts the points in order.
        date_column: This column has the date, if the time column has only the time of day.
        step_column: This column puts the points in order where times are equal or absent.
        lon_column: This column has the longitude, or x.
        lat_column: This column has the latitude, or y.
        geometry_column: This column has a whole trip or a point, as `[[x, y], ...]`, WKT or WKB.
        planar: If true, coordinates are not degrees, so none is dropped as impossible.
        swap_axes: If true, the two coordinates of every point are exchanged.
        format: Every file is read in this format.
        encoding: Text files are decoded with this encoding.
        delimiter: This character, or `"tab"` or `"space"`, separates the fields of a text table.
        decimal: Numbers have this decimal mark, `"point"` or `"comma"`.
        header: This says whether a text table has a row of column names.
        skip_rows: This many lines stand above a text table.
        date_order: A date such as 01/02/2024 is read `"day-first"` or `"month-first"`.
        time_unit: Numeric times are in this unit. `"days"` are a spreadsheet's serial dates.
        time_format: Times are read with this `strftime` pattern.
        same_ids: Equal trajectory ids in different files are one trajectory with `"merge"`, and
            several with `"separate"`.
        join_rows: If true, the lines that share a trajectory id are joined. Otherwise each line is
            a trajectory.
        user_from: The user is the name of each `"file"`, or of its `"folder"`.
        layer: This layer of a GeoPackage, or this sheet of a workbook, is read.
        crs: An input that declares no coordinate system is in this one, such as `"EPSG:3857"`.
        schema: The input is read under this `Schema`, or the one in this file. Nothing is then
            guessed, and a record that does not fit is dropped.

    Raises:
        InvalidArgument: A value is not allowed, or disagrees with another or with the schema.
    """

    trajectory_column: str | int | None = None
    user_column: str | int | None = None
    time_column: str | int | None = None
    date_column: str | int | None = None
    step_column: str | int | None = None
    lon_column: str | int | None = None
    lat_column: str | int | None = None
    geometry_column: str | int | None = None
    planar: bool = False
    swap_axes: bool = False
    format: Format | None = None
    encoding: str | None = None
    delimiter: str | None = attrs.field(default=None, converter=optional(as_delimiter))
    decimal: Decimal | None = None
    header: bool | None = None
    skip_rows: int | None = None
    date_order: DateOrder | None = None
    time_unit: TimeUnit | None = None
    time_format: str | None = None
    same_ids: SameIds | None = None
    join_rows: bool = False
    user_from: UserFrom | None = None
    layer: str | None = None
    crs: str | None = None
    schema: Schema | None = attrs.field(default=None, converter=_schema)

    def __attrs_post_init__(self) -> None:
        check_settings(self, CHOICES)
        check_crs(self.crs, self.planar)
        if self.skip_rows is not None:
            whole_number("skip_rows", self.skip_rows, 0, 10_000)
        if self.user_from is not None and self.user_column is not None:
            raise InvalidArgument("give either --user-column or --user-from, not both")
        if self.schema is not None:
            for field in attrs.fields(ReadOptions)[:-1]:
                given, flag = getattr(self, field.name), "--" + field.name.replace("_", "-")
                if given is not field.default and not _agrees(field.name, given, self.schema):
                    mend = "leave the option out, or change the schema"
                    raise InvalidArgument(f"{flag} disagrees with the schema: {mend}")
            object.__setattr__(self, "planar", self.schema.planar)


def _agrees(option: str, given: object, schema: Schema) -> bool:
    """Return whether the value `given` for an option says the same as the schema does."""
    if option == "encoding":
        return codecs.lookup(str(given)).name == codecs.lookup(schema.encoding or "utf-8").name
    if not option.endswith("_column"):
        return bool(given == getattr(schema, option))
    name = getattr(schema.columns, option.removesuffix("_column"))
    position = schema.names.index(name) + 1 if name in schema.names else name
    return str(given).lower() in (str(name).lower(), str(position))


def declined(column: str | int | None) -> bool:
    """Return whether a column's option is `"none"`, which asks to do without that column."""
    return isinstance(column, str) and column.lower() == "none"


DEFAULT_OPTIONS: Final = ReadOptions()
"""These options leave everything about an input to be guessed."""
