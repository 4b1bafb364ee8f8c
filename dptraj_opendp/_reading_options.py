"""Declare each reading option and each key of a schema, once.

The command's flags, the comments in a schema's file and the checks of values all come from these
tables. They import no other library, so that `--help` stays quick.
"""

from typing import Final, Literal, NamedTuple, get_args

Format = Literal[
    "csv", "parquet", "jsonl", "geojson", "gpx", "plt", "dat", "gpkg", "shp", "fgb", "kml", "xlsx"
]
"""These are the file formats from which trajectories can be read."""
RecordKind = Literal["point", "line"]
"""A row or a feature of an input is either one point or a whole line."""
Decimal = Literal["point", "comma"]
"""Numbers in text have one of these decimal marks."""
DateOrder = Literal["day-first", "month-first"]
"""A date such as 01/02/2024 is read in one of these orders."""
TimeUnit = Literal["s", "ms", "us", "ns", "days"]
"""Numeric times have one of these units since 1970, or are a spreadsheet's serial days."""
SameIds = Literal["merge", "separate"]
"""Equal trajectory ids in different files are merged into one trajectory, or kept separate."""
UserFrom = Literal["file", "folder"]
"""A trajectory's user may be taken from the name of its file, or of that file's folder."""
GeometryFormat = Literal["pairs", "wkb"]
"""The trusted readers decode these forms of geometry: `[[x, y], ...]` as text, and 2-D WKB."""

_TABLE_FILES: Final = "csv parquet jsonl geojson gpkg shp fgb kml xlsx"
"""These file formats, separated by spaces, have columns or properties that can be given roles."""
_FILES: Final = f"{_TABLE_FILES} gpx plt dat"
"""These are all the file formats that are read, separated by spaces."""
_TABLES, _ALL = f"{_TABLE_FILES} table", f"{_FILES} table"
"""These lists of formats add `table`, which stands for a table in memory."""


class Setting(NamedTuple):
    """A setting describes one field of `Schema`, which `ReadOptions` also has if it has a flag.

    Attributes:
        about: This phrase explains it in the command's help and in a saved schema's comment.
        formats: A saved schema of one of these formats shows it even at its default.
        flag: The help shows this placeholder after its flag. It is `""` for a switch or a choice,
            and None if there is no flag.
        values: This is the `Literal` type of its choices, or else an example of a value.
        unset: This phrase says what it means to leave it unset in a schema.
    """

    about: str
    formats: str = ""
    flag: str | None = None
    values: object = ""
    unset: str = ""


SETTINGS: Final = {
    "format": Setting("the format of every file", _ALL, "", Format),
    "record": Setting("what a row or a feature is", _TABLES, values=RecordKind),
    "join_rows": Setting("join the lines that share a trajectory id", _TABLES, ""),
    "same_ids": Setting("what equal ids in different files are", _TABLE_FILES, "", SameIds),
    "user_from": Setting("take the user from each file's or folder's name", _FILES, "", UserFrom),
    "file_is_record": Setting("drop a broken file, and do not refuse the input", _FILES),
    "layer": Setting("a GeoPackage's layer, or a workbook's sheet", "gpkg xlsx", "NAME", "trips"),
    "records": Setting("the keys that lead to a document's array of records", "geojson"),
    "encoding": Setting(
        "the encoding of text",
        "csv jsonl geojson gpx plt dat kml",
        "NAME",
        "utf-8",
        "UTF-8, or what XML or a .plt file declares",
    ),
    "line_breaks": Setting("whether a record may take several lines", "csv geojson"),
    "delimiter": Setting("what separates fields, or tab or space", "csv", "CHARACTER"),
    "skip_rows": Setting("the number of lines above the table", "csv xlsx", "N"),
    "header": Setting("whether a row names the columns", "csv", ""),
    "names": Setting("every column, in order"),
    "spare_fields": Setting("fields that a row may have beyond the header's"),
    "row_names": Setting("rows start with a field that the header does not name"),
    "lenient": Setting("keep rows that are too short, and single points among lines"),
    "geometry_format": Setting("the one form of every geometry", values=GeometryFormat),
    "planar": Setting("coordinates are projected, and not degrees", _ALL, ""),
    "crs": Setting(
        "convert from this system if the input declares none", _TABLES, "CRS", "EPSG:3857"
    ),
    "scale": Setting("coordinates are degrees times this"),
    "swap_axes": Setting("exchange the two coordinates of every point", _ALL, ""),
    "decimal": Setting("the decimal mark", "csv", "", Decimal, "either"),
    "point_times": Setting("use the times that a line gives its points", "geojson gpx kml plt"),
    "time_unit": Setting("the unit of numeric times", _TABLES, "", TimeUnit, "by size"),
    "date_order": Setting("how to read 01/02/2024", _TABLES, "", DateOrder, "as no date"),
    "time_format": Setting(
        "a strftime pattern for times",
        _TABLES,
        "PATTERN",
        "%Y-%m-%d %H:%M:%S",
        "any usual spelling",
    ),
}
"""This describes each field of `Schema` but `columns`, in the order of a saved schema's keys."""
CHOICES: Final = {name: get_args(s.values) for name, s in SETTINGS.items() if get_args(s.values)}
"""This maps each field of `Schema` that has a fixed set of values, such as `format`, to them."""

ROLES: Final = {
    "trajectory": "rows that share it, and the user, are one trajectory",
    "user": "whose trajectory it is",
    "time": "puts the points in order",
    "date": "the date, if the time has only the time of day",
    "step": "puts the points in order where times are equal or absent",
    "lon": "longitude, or x",
    "lat": "latitude, or y",
    "geometry": "a whole trip or a point, as [[lon, lat], ...], WKT or WKB",
}
"""This maps each role that a flag such as `--user-column` gives a column to its help text."""
RARE_ROLES: Final = {
    "end_lon": "where a trip of two points ends",
    "end_lat": "likewise",
    "end_time": "and when",
    "east_west": "W makes the longitude negative",
    "north_south": "S makes the latitude negative",
    "visible": "a row in which it is false is dropped",
}
"""This maps each role of a column that has no flag to its comment in a saved schema.

The columns for these roles are guessed, or else named in a schema.
"""
