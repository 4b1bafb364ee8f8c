"""The options that name columns and pin a reader's guesses."""

from __future__ import annotations

import codecs
from typing import Final, Literal, get_args

import attrs

from dptraj_opendp.errors import InvalidArgument, whole_number

Format = Literal["csv", "parquet", "jsonl", "geojson", "gpx", "plt", "dat"]
Decimal = Literal["point", "comma"]
DateOrder = Literal["day-first", "month-first"]
TimeUnit = Literal["s", "ms", "us", "ns", "days"]
SameIds = Literal["merge", "separate"]
UserFrom = Literal["file", "folder"]

CHOICES: Final[dict[str, tuple[str, ...]]] = {
    "format": get_args(Format),
    "decimal": get_args(Decimal),
    "date_order": get_args(DateOrder),
    "time_unit": get_args(TimeUnit),
    "same_ids": get_args(SameIds),
    "user_from": get_args(UserFrom),
}

_DELIMITER_NAMES: Final = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def _delimiter(value: str | None) -> str | None:
    if value is None:
        return None
    value = _DELIMITER_NAMES.get(value, value)
    if not isinstance(value, str) or len(value) != 1 or not value.isascii() or value in '"\r\n':
        raise InvalidArgument(f"the delimiter must be one character, tab or space, not {value!r}")
    return value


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

    def __attrs_post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise InvalidArgument(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        if self.skip_rows is not None:
            whole_number("skip_rows", self.skip_rows, 0, 10_000)
        if self.encoding is not None and not is_text_encoding(self.encoding):
            raise InvalidArgument(
                f"{self.encoding!r} is not a text encoding: try utf-8, utf-16 or cp1252"
            )
        if self.user_from is not None and self.user_column is not None:
            raise InvalidArgument("give either --user-column or --user-from, not both")


def declined(column: str | int | None) -> bool:
    """Whether a column's option asks to do without that column."""
    return isinstance(column, str) and column.lower() == "none"


def is_text_encoding(name: str) -> bool:
    """Whether Python can decode a stream of bytes to text with the codec of this name."""
    try:
        "a".encode(name)
        codecs.getincrementaldecoder(name)
    except (LookupError, ValueError):
        return False
    return True


DEFAULT_OPTIONS: Final = ReadOptions()
