"""The options that name columns and pin a reader's guesses."""

from __future__ import annotations

import codecs
import os
from typing import Final

import attrs

from dptraj_opendp._atomic import StrPath
from dptraj_opendp._reading_options import CHOICES
from dptraj_opendp.core.errors import InvalidArgument, whole_number
from dptraj_opendp.io.schema.value import (
    DateOrder,
    Decimal,
    Format,
    SameIds,
    Schema,
    TimeUnit,
    UserFrom,
    as_delimiter,
    check_crs,
    check_settings,
)


def _delimiter(value: str | None) -> str | None:
    return None if value is None else as_delimiter(value)


def _schema(value: Schema | StrPath | None) -> Schema | None:
    if isinstance(value, str | os.PathLike):
        return Schema.load(value)
    if not isinstance(value, Schema | None):
        raise InvalidArgument(f"schema must be a Schema or its file, not a {type(value).__name__}")
    return value and value.checked()


@attrs.frozen(kw_only=True)
class ReadOptions:
    """How to read an input. What is left out is guessed, and the report shows each guess.

    A column is given by its name, by its position counted from 1, or as `"none"` to do without it.

    Attributes:
        trajectory_column: Rows that share it (and the user) are one trajectory.
        user_column: Whose trajectory it is.
        time_column: Puts the points in order.
        date_column: The date, if the time column has only the time of day.
        step_column: Puts the points in order where times are equal or absent.
        lon_column: Longitude, or x.
        lat_column: Latitude, or y.
        geometry_column: A whole trip, or a point, as `[[x, y], ...]`, WKT or WKB.
        planar: Coordinates are not degrees, so none is dropped as impossible.
        swap_axes: Exchange the two coordinates of every point.
        format: The format of every file.
        encoding: The encoding of text files.
        delimiter: What separates the fields of a text table.
        decimal: The decimal mark.
        header: Whether a text table has a row of column names.
        skip_rows: The number of lines above a text table.
        date_order: How to read 01/02/2024.
        time_unit: The unit of numeric times. Days are a spreadsheet's serial dates.
        time_format: A `strftime` pattern for times that are not recognised.
        same_ids: Whether equal trajectory ids in different files are one trajectory.
        join_rows: Join the lines that share a trajectory id. Otherwise each is a trajectory.
        user_from: Take the user from the name of each file or of its folder.
        layer: The layer of a GeoPackage, or the sheet of a workbook.
        crs: The coordinate system of an input that declares none, such as `"EPSG:3857"`.
        schema: A `Schema`, or its file. Nothing is then guessed, and a record that does not fit is
            dropped. Other options must agree with it.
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
    delimiter: str | None = attrs.field(default=None, converter=_delimiter)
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
                given = getattr(self, field.name)
                if given is not field.default and not _agrees(field.name, given, self.schema):
                    raise InvalidArgument(
                        f"--{field.name.replace('_', '-')} disagrees with the schema: leave the "
                        "option out, or change the schema"
                    )
            object.__setattr__(self, "planar", self.schema.planar)


def _agrees(option: str, given: object, schema: Schema) -> bool:
    if option == "encoding":
        return codecs.lookup(str(given)).name == codecs.lookup(schema.encoding or "utf-8").name
    if not option.endswith("_column"):
        return bool(given == getattr(schema, option))
    name = getattr(schema.columns, option.removesuffix("_column"))
    position = schema.names.index(name) + 1 if name in schema.names else name
    return str(given).lower() in (str(name).lower(), str(position))


def declined(column: str | int | None) -> bool:
    """Whether a column's option asks to do without that column."""
    return isinstance(column, str) and column.lower() == "none"


DEFAULT_OPTIONS: Final = ReadOptions()
