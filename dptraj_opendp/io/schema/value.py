"""All that a parser needs to know of an input beforehand. It holds nothing of the records."""

from __future__ import annotations

import codecs
from collections.abc import Mapping
from typing import Any, Final, Literal

import attrs
import polars as pl

from dptraj_opendp._atomic import StrPath
from dptraj_opendp._reading_options import CHOICES
from dptraj_opendp.core.errors import InvalidArgument, InvalidInput, whole_number
from dptraj_opendp.ingest.delimited import MAX_COLUMNS
from dptraj_opendp.ingest.layout import Columns, Layout
from dptraj_opendp.io.crs import spelled, to_degrees
from dptraj_opendp.io.schema import file

Format = Literal[
    "csv", "parquet", "jsonl", "geojson", "gpx", "plt", "dat", "gpkg", "shp", "fgb", "kml", "xlsx"
]
Decimal = Literal["point", "comma"]
DateOrder = Literal["day-first", "month-first"]
TimeUnit = Literal["s", "ms", "us", "ns", "days"]
SameIds = Literal["merge", "separate"]
UserFrom = Literal["file", "folder"]
GeometryFormat = Literal["pairs", "wkb"]

WITHOUT_COLUMNS: Final = ("gpx", "plt", "dat")
OWN_ENCODING: Final = ("gpx", "kml", "plt")
"""Formats in which each file says what its encoding is."""
GEOMETRY: Final = "(geometry)"
"""What a schema calls a feature's own geometry."""

_DELIMITER_NAMES: Final = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# In these, bytes of one record can change what the bytes of the next mean.
_STATEFUL: Final = ("iso2022", "hz", "utf-7", "unicode-escape", "raw-unicode", "idna", "punycode")


def as_delimiter(value: str) -> str:
    """The character that `value` is or names."""
    value = _DELIMITER_NAMES.get(str(value), value)
    if not isinstance(value, str) or len(value) != 1 or not value.isascii() or value in '"\r\n':
        raise InvalidArgument(f"the delimiter must be one character, tab or space, not {value!r}")
    return value


def is_text_encoding(name: str) -> bool:
    """Whether Python can decode a stream of bytes to text with the codec of this name."""
    try:
        "a".encode(name)
        codecs.getincrementaldecoder(name)
    except (LookupError, ValueError, TypeError):
        return False
    return True


def check_settings(settings: Any, choices: Mapping[str, tuple[str, ...]]) -> None:
    """Refuse bad values in the fields that a schema and the reading options share."""
    fields = attrs.fields_dict(type(settings))
    for name, allowed in choices.items():
        value = getattr(settings, name, None)
        if name in fields and value not in allowed and not (value is fields[name].default is None):
            raise InvalidArgument(f"{name} must be one of {', '.join(allowed)}, not {value!r}")
    if settings.encoding is not None and not is_text_encoding(settings.encoding):
        raise InvalidArgument(
            f"{settings.encoding!r} is not a text encoding: try utf-8, utf-16 or cp1252"
        )


def check_crs(crs: object, planar: bool) -> None:
    """Refuse a CRS that was given and cannot be used."""
    if crs is not None and planar:
        raise InvalidArgument("give either a CRS to convert from or planar coordinates, not both")
    try:
        if crs is not None:
            to_degrees(spelled(crs))
    except InvalidInput as error:
        raise InvalidArgument(str(error)) from None


@attrs.frozen(kw_only=True)
class Schema(Layout):
    """How to read an input. Nothing is guessed under it.

    It is public, like the box. `guess_schema` drafts one for a person to review, and
    `ReadOptions(schema=...)` reads under it. Fields that are not listed are those of `ReadOptions`.

    Attributes:
        format: The format of every file, or `"table"` for a table in memory.
        record: Whether a row or a feature is one `"point"` or a whole `"line"`.
        columns: The column that serves each role.
        file_is_record: A file may be one person's doing, so a broken one is dropped.
        line_breaks: Whether a record may take more than one line of text.
        records: The keys that lead to the array of records in a JSON document.
        names: The columns of a text table that has no header.
        spare_fields: How many more fields than the header a row may have, or fewer if negative.
        row_names: Whether each row starts with a field that the header does not name.
        scale: What degrees were multiplied by, such as ten million in `latitudeE7`.
        point_times: Whether to use the times that a track or a line gives its points.
        geometry_format: The one form of every geometry: `"pairs"` for `[[x, y], ...]` as text, or
            `"wkb"` for plain 2-D WKB in Parquet. Unset, each may have any form.
        lenient: Whether to keep rows that are too short, and single points among lines.
    """

    format: Format | Literal["table"]
    record: Literal["point", "line"] = "point"
    columns: Columns = Columns()  # noqa: RUF009 - it is frozen
    same_ids: SameIds = "merge"
    join_rows: bool = False
    user_from: UserFrom | None = None
    file_is_record: bool = False
    layer: str | None = None
    records: tuple[str, ...] = ("features",)
    encoding: str | None = None
    line_breaks: bool = False
    delimiter: str = attrs.field(default=",", converter=as_delimiter)
    skip_rows: int = 0
    header: bool = True
    names: tuple[str, ...] = ()
    spare_fields: int = 0
    row_names: bool = False
    planar: bool = False
    crs: str | None = None
    scale: int = 1
    swap_axes: bool = False
    decimal: Decimal | None = None
    point_times: bool = True
    time_unit: TimeUnit | None = None
    date_order: DateOrder | None = None
    time_format: str | None = None
    geometry_format: GeometryFormat | None = None
    lenient: bool = False

    def __attrs_post_init__(self) -> None:
        check_settings(self, CHOICES | {"format": (*CHOICES["format"], "table")})
        whole_number("skip_rows", self.skip_rows, 0, 2**31)
        whole_number("scale", self.scale, 1, 10**9)
        whole_number("spare_fields", self.spare_fields, -MAX_COLUMNS, 1)
        for field in attrs.fields(Schema):
            if isinstance(field.default, bool) and not isinstance(getattr(self, field.name), bool):
                raise InvalidArgument(f"{field.name} must be true or false")
        lists = isinstance(self.names, tuple) and isinstance(self.records, tuple)
        if not isinstance(self.columns, Columns) or not lists or not self.records:
            raise InvalidArgument("columns must name each role's, and names and records be lists")
        unset = (
            *attrs.astuple(self.columns, recurse=False),
            self.time_format,
            self.layer,
            self.crs,
        )
        texts = (*self.names, *self.records, *(text for text in unset if text is not None))
        if not all(isinstance(text, str) for text in texts):
            raise InvalidArgument("names, keys, the CRS and time_format must be text, in quotes")

    @property
    def user_source(self) -> str | None:
        """The column, or else the name, that says whose trajectory it is."""
        return self.columns.user if self.user_from is None else f"{self.user_from} name"

    def checked(self) -> Schema:
        """Itself, unless it leaves something open. No record could then cause that refusal."""
        columns = self.columns
        placed = [name is not None for name in (columns.lon, columns.lat, columns.geometry)]
        ends = [name is not None for name in (columns.end_lon, columns.end_lat)]
        check_crs(self.crs, self.planar)
        problems = {
            f"a {self.format} file has no columns: remove them": (
                self.format in WITHOUT_COLUMNS and columns.used
            ),
            "name the columns lon and lat, or else geometry": (
                self.format not in WITHOUT_COLUMNS
                and placed not in ([True, True, False], [False, False, True])
            ),
            'record = "line" needs a geometry column, or else end_lon and end_lat': (
                placed[0] and ends != [self.record == "line"] * 2
            ),
            "a workbook needs a header": self.format == "xlsx" and not self.header,
            "join_rows needs a trajectory column": (
                self.join_rows and self.record == "line" and columns.trajectory is None
            ),
            "give either a user column or user_from, not both": self.user_from and columns.user,
            "without a header, names must list every column once": not self.header
            and (len(set(self.names)) < len(self.names) or set(columns.used) - set(self.names)),
            f"in {self.encoding} one record can change how the next is read: save it as UTF-8": (
                codecs.lookup(self.encoding or "utf-8").name.startswith(_STATEFUL)
            ),
            f"{self.time_format!r} is no strftime pattern of a time: mend time_format": (
                self.time_format is not None and not is_time_format(self.time_format)
            ),
        }
        for problem, found in problems.items():
            if found:
                raise InvalidArgument(f"the schema cannot be used: {problem}")
        return self

    def save(self, path: StrPath) -> None:
        """Write it as commented TOML, whole or not at all."""
        file.write(
            attrs.asdict(self), attrs.asdict(Schema(format=self.format)), file.guarantee(self), path
        )

    @classmethod
    def load(cls, path: StrPath) -> Schema:
        """Read what `save` wrote, or a person edited."""
        try:
            fields = file.read(path)
            return cls(columns=Columns(**fields.pop("columns", {})), **fields).checked()
        except InvalidArgument as error:
            raise InvalidArgument(f"{path}: {error}") from None


def is_time_format(pattern: str) -> bool:
    """Whether polars takes this for a `strftime` pattern of a time."""
    try:
        pl.Series(["?"]).str.to_datetime(pattern, strict=False)
    except pl.exceptions.PolarsError:
        return False
    return bool(pattern)
