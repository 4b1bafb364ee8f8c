"""Declare each reading option and each key of a schema, once.

The command's flags, the comments in a schema's file and the checks of values all come from these
tables. They import no other library, so that `--help` stays quick.
"""

from typing import Final, Literal, NamedTuple, get_args

Format = Literal[
    "csv", "parquet", "jsonl", "geojson", "gpx", "plt", "dat", "gpkg", "shp", "fgb", "kml", "xlsx"
]
RecordKind = Literal["point", "line"]
Decimal = Literal["point", "comma"]
DateOrder = Literal["day-first", "month-first"]
TimeUnit = Literal["s", "ms", "us", "ns", "days"]
SameIds = Literal["merge", "separate"]
UserFrom = Literal["file", "folder"]
GeometryFormat = Literal["pairs", "wkb"]

_TABLE_FILES: Final = "csv parquet jsonl geojson gpkg shp fgb kml xlsx"
_FILES: Final = f"{_TABLE_FILES} gpx plt dat"
_TABLES, _ALL = f"{_TABLE_FILES} table", f"{_FILES} table"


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
CHOICES: Final = {name: get_args(s.values) for name, s in SETTINGS.items() if get_args(s.values)}
"""This maps each setting that has only a few possible values to those values."""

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
"""A column can be given each of these roles with a flag, such as `--user-column`."""
RARE_ROLES: Final = {
    "end_lon": "where a trip of two points ends",
    "end_lat": "likewise",
    "end_time": "and when",
    "east_west": "W makes the longitude negative",
    "north_south": "S makes the latitude negative",
    "visible": "a row in which it is false is dropped",
}
"""These roles of columns have no flag, so they are guessed or else named in a schema."""
