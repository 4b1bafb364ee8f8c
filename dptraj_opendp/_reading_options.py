"""Each reading option and each key of a schema, declared once.

The command's flags, the comments in a schema's file and the checks of values all come from these
tables. They import nothing, so that `--help` stays quick.
"""

from typing import Final, NamedTuple

_TABLES: Final = "csv parquet jsonl geojson gpkg shp fgb kml xlsx"
_FILES: Final = f"{_TABLES} gpx plt dat"


class Setting(NamedTuple):
    """One field of `Schema`, and of `ReadOptions` too if it has a flag.

    Attributes:
        about: What it says, for the command's help and the schema's comment.
        formats: The formats whose schemas always show it.
        flag: What its flag takes: a placeholder, `choice`, or `""` for nothing. None has no flag.
        choices: Its possible values, if they are few.
        example: A value to show while it is unset.
        unset: What it means in a schema to leave it unset.
    """

    about: str
    formats: str = ""
    flag: str | None = None
    choices: str = ""
    example: str = ""
    unset: str = ""


SETTINGS: Final = {
    "format": Setting(
        "the format of every file",
        f"{_FILES} table",
        "choice",
        "csv parquet jsonl geojson gpx plt dat gpkg shp fgb kml xlsx",
    ),
    "record": Setting("what a row or a feature is", f"{_TABLES} table", choices="point line"),
    "join_rows": Setting("join the lines that share a trajectory id", f"{_TABLES} table", ""),
    "same_ids": Setting(
        "what equal ids in different files are", _TABLES, "choice", "merge separate"
    ),
    "user_from": Setting(
        "take the user from each file's or folder's name", _FILES, "choice", "file folder"
    ),
    "file_is_record": Setting("drop a broken file, and do not refuse the input", _FILES),
    "layer": Setting(
        "a GeoPackage's layer, or a workbook's sheet", "gpkg xlsx", "NAME", "", "trips"
    ),
    "records": Setting("the keys that lead to a document's array of records", "geojson"),
    "encoding": Setting(
        "the encoding of text",
        "csv jsonl geojson gpx plt dat kml",
        "NAME",
        "",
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
    "geometry_format": Setting("the one form of every geometry", choices="pairs wkb"),
    "planar": Setting("coordinates are projected, and not degrees", f"{_FILES} table", ""),
    "crs": Setting(
        "convert from this system if the input declares none",
        f"{_TABLES} table",
        "CRS",
        "",
        "EPSG:3857",
    ),
    "scale": Setting("coordinates are degrees times this"),
    "swap_axes": Setting("exchange the two coordinates of every point", f"{_FILES} table", ""),
    "decimal": Setting("the decimal mark", "csv", "choice", "point comma", unset="either"),
    "point_times": Setting("use the times that a line gives its points", "geojson gpx kml plt"),
    "time_unit": Setting(
        "the unit of numeric times",
        f"{_TABLES} table",
        "choice",
        "s ms us ns days",
        unset="by size",
    ),
    "date_order": Setting(
        "how to read 01/02/2024",
        f"{_TABLES} table",
        "choice",
        "day-first month-first",
        unset="as no date",
    ),
    "time_format": Setting(
        "a strftime pattern for times",
        f"{_TABLES} table",
        "PATTERN",
        "",
        "%Y-%m-%d %H:%M:%S",
        "any usual spelling",
    ),
}
CHOICES: Final = {name: tuple(s.choices.split()) for name, s in SETTINGS.items() if s.choices}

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
"""The roles of columns that have a flag, such as `--user-column`."""
RARE_ROLES: Final = {
    "end_lon": "where a trip of two points ends",
    "end_lat": "likewise",
    "end_time": "and when",
    "east_west": "W makes the longitude negative",
    "north_south": "S makes the latitude negative",
    "visible": "a row in which it is false is dropped",
}
