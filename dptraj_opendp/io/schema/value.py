"""Define the schema, which tells a parser how to read an input and holds none of its records."""

from __future__ import annotations

import codecs
from collections.abc import Iterator, Mapping
from typing import Final, Literal

import attrs
import polars as pl

from dptraj_opendp._atomic import StrPath, replacing
from dptraj_opendp._reading_options import (
    CHOICES,
    DateOrder,
    Decimal,
    GeometryFormat,
    RecordKind,
    SameIds,
    TimeUnit,
    UserFrom,
)
from dptraj_opendp._reading_options import Format as Format
from dptraj_opendp.core.errors import InvalidArgument, InvalidInput, whole_number
from dptraj_opendp.ingest.delimited import MAX_COLUMNS
from dptraj_opendp.ingest.layout import Columns as Columns
from dptraj_opendp.ingest.layout import Layout
from dptraj_opendp.io.crs import crs_text, to_degrees
from dptraj_opendp.io.schema import file

WITHOUT_COLUMNS: Final = ("gpx", "plt", "dat")
"""These file formats have a fixed layout, so a schema for them names no columns."""
OWN_ENCODING: Final = ("gpx", "kml", "plt")
"""A file in one of these formats may show its own text encoding, so a schema need not give it."""
GEOMETRY: Final = "(geometry)"
"""A schema uses this as the column name of a feature's own geometry."""

_DELIMITER_NAMES: Final = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
"""This maps the names by which a delimiter may be given to the characters themselves."""
_STATEFUL: Final = ("iso2022", "hz", "utf-7", "unicode-escape", "raw-unicode", "idna", "punycode")
"""A schema may not use these encodings, in which one record can change how the next is decoded."""


def as_delimiter(value: str) -> str:
    """Return a delimiter as one ASCII character, given that character or a name such as `tab`."""
    value = _DELIMITER_NAMES.get(str(value), value)
    if not isinstance(value, str) or len(value) != 1 or not value.isascii() or value in '"\r\n':
        raise InvalidArgument(f"the delimiter must be one character, tab or space, not {value!r}")
    return value


def is_text_encoding(name: str) -> bool:
    """Return whether Python can decode a stream of bytes to text with the codec of this name."""
    try:
        "a".encode(name)
        codecs.getincrementaldecoder(name)
    except (LookupError, ValueError, TypeError):
        return False
    return True


def check_settings(settings: attrs.AttrsInstance, choices: Mapping[str, tuple[str, ...]]) -> None:
    """Refuse a `Schema` or `ReadOptions` with a value outside its `choices`, or a bad encoding."""
    for field in attrs.fields(type(settings)):
        name, value, allowed = field.name, getattr(settings, field.name), choices.get(field.name)
        if allowed and value not in allowed and not (value is field.default is None):
            raise InvalidArgument(f"{name} must be one of {', '.join(allowed)}, not {value!r}")
        if name == "encoding" and value is not None and not is_text_encoding(value):
            raise InvalidArgument(f"{value!r} is not a text encoding: try utf-8, utf-16 or cp1252")


def check_crs(crs: object, planar: bool) -> None:
    """Refuse a given CRS if it cannot be converted to degrees, or if coordinates are `planar`."""
    if crs is not None and planar:
        raise InvalidArgument("give either a CRS to convert from or planar coordinates, not both")
    try:
        if crs is not None:
            to_degrees(crs_text(crs))
    except InvalidInput as error:
        raise InvalidArgument(str(error)) from None


@attrs.frozen(kw_only=True, cache_hash=True)
class Schema(Layout):
    """A schema says how to read an input, so that nothing is guessed.

    It is public, like the box. `guess_schema` drafts one for a person to review, and
    `ReadOptions(schema=...)` reads under it.

    Attributes:
        format: Every file is in this format. It is `"table"` for a table in memory.
        record: A row or a feature is one `"point"`, or a whole `"line"`.
        columns: These name the column that serves each role.
        same_ids: Equal trajectory ids in different files are one trajectory with `"merge"`, and
            several with `"separate"`.
        join_rows: If true, the lines that share a trajectory id are joined.
        user_from: The user is the name of each `"file"`, or of its `"folder"`.
        file_is_record: If true, a file may be one person's doing, so a broken one is dropped.
        layer: This layer of a GeoPackage, or this sheet of a workbook, is read.
        records: These keys lead to the array of records in a JSON document.
        encoding: Text has this encoding. Unset, it is UTF-8, or what XML or a `.plt` declares.
        line_breaks: If true, a record may take more than one line of text.
        delimiter: This character separates the fields of a text table.
        skip_rows: This many lines stand above a text table.
        header: This says whether a text table has a row of column names.
        names: These name all columns, in order, of a text table that has no header.
        spare_fields: A row may have this many more fields than the header, or fewer if negative.
        row_names: If true, each row starts with a field that the header does not name.
        planar: If true, coordinates are not degrees.
        crs: An input that declares no coordinate system is in this one, such as `"EPSG:3857"`.
        scale: Coordinates are degrees times this, such as ten million in `latitudeE7`.
        swap_axes: If true, the two coordinates of every point are exchanged.
        decimal: Numbers have this decimal mark, `"point"` or `"comma"`. Unset, they have either.
        point_times: If true, the times that a track or a line gives its points are used.
        time_unit: Numeric times are in this unit. Unset, each one's size decides.
        date_order: A date such as 01/02/2024 is read `"day-first"` or `"month-first"`. Unset, it
            counts as missing.
        time_format: Times follow this `strftime` pattern. Unset, they have any usual spelling.
        geometry_format: Every geometry has this form: `"pairs"` for `[[x, y], ...]` as text, or
            `"wkb"` for plain 2-D WKB in Parquet. Unset, each may have any form.
        lenient: If true, rows that are too short are kept, and so are single points among lines.

    Raises:
        InvalidArgument: A field has a type or a value that is not allowed.
    """

    format: Format | Literal["table"]
    record: RecordKind = "point"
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
        given = (text for text in (self.time_format, self.layer, self.crs) if text is not None)
        roles = (name for name in attrs.astuple(self.columns, recurse=False) if name is not None)
        texts = (*self.names, *self.records, *roles, *given)
        if not all(isinstance(text, str) for text in texts):
            raise InvalidArgument("names, keys, the CRS and time_format must be text, in quotes")

    @property
    def user_source(self) -> str | None:
        """Return the user column, or else `"file name"` or `"folder name"`, or None if no user."""
        return self.columns.user if self.user_from is None else f"{self.user_from} name"

    def checked(self) -> Schema:
        """Check, before any data is read, that the schema's fields are complete and consistent.

        Returns:
            The schema itself is returned.

        Raises:
            InvalidArgument: An input could not be read under it. The message says why.
        """
        check_crs(self.crs, self.planar)
        for problem in self._problems():
            raise InvalidArgument(f"the schema cannot be used: {problem}")
        return self

    def _problems(self) -> Iterator[str]:
        """Yield each reason why no input could be read under this schema."""
        columns, names, lines = self.columns, set(self.names), self.record == "line"
        placed = [name is not None for name in (columns.lon, columns.lat, columns.geometry)]
        if self.format in WITHOUT_COLUMNS:
            if columns.used:
                yield f"a {self.format} file has no columns: remove them"
        elif placed not in ([True, True, False], [False, False, True]):
            yield "name the columns lon and lat, or else geometry"
        if placed[0] and {columns.end_lon is not None, columns.end_lat is not None} != {lines}:
            yield 'record = "line" needs a geometry column, or else end_lon and end_lat'
        if self.format == "xlsx" and not self.header:
            yield "a workbook needs a header"
        if self.join_rows and lines and columns.trajectory is None:
            yield "join_rows needs a trajectory column"
        if self.user_from and columns.user:
            yield "give either a user column or user_from, not both"
        if not self.header and (len(names) < len(self.names) or set(columns.used) - names):
            yield "without a header, names must list every column once"
        if codecs.lookup(self.encoding or "utf-8").name.startswith(_STATEFUL):
            yield f"in {self.encoding} one record can change how the next is read: save it as UTF-8"
        if self.time_format is not None and not is_time_format(self.time_format):
            yield f"{self.time_format!r} is no strftime pattern of a time: mend time_format"

    def save(self, path: StrPath) -> None:
        """Write the schema as TOML, with a comment on each key for a person to review.

        Args:
            path: This file is replaced, whole or not at all.

        Raises:
            DPTrajError: The file cannot be written.
        """
        defaults = attrs.asdict(Schema(format=self.format))
        lines = file.lines(attrs.asdict(self), defaults, file.guarantee(self))
        with replacing(path) as temporary:
            temporary.write_text("\n".join([*lines, ""]), encoding="utf-8")

    @classmethod
    def load(cls, path: StrPath) -> Schema:
        """Read a schema that `save` wrote, and that a person may have edited.

        Args:
            path: This names the TOML file.

        Returns:
            The schema is returned, checked.

        Raises:
            InvalidArgument: The file cannot be read, or holds no usable schema.
        """
        try:
            fields = file.read(path)
            return cls(columns=Columns(**fields.pop("columns", {})), **fields).checked()
        except InvalidArgument as error:
            raise InvalidArgument(f"{path}: {error}") from None


def is_time_format(pattern: str) -> bool:
    """Return whether polars accepts this as a `strftime` pattern of a time."""
    try:
        pl.Series(["?"]).str.to_datetime(pattern, strict=False)
    except pl.exceptions.PolarsError:
        return False
    return bool(pattern)
