"""A schema's fields as TOML, with a comment on each for the person who reviews it."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final, NamedTuple

from dptraj_opendp._atomic import StrPath, replacing
from dptraj_opendp.core.errors import InvalidArgument

VERSION: Final = 1
_MAX_SIZE: Final = 2**20
_TABLES: Final = "csv parquet jsonl geojson gpkg shp fgb kml xlsx table"
_TEXTS: Final = "csv jsonl geojson gpx plt dat kml"
_FILES: Final = f"{_TEXTS} parquet gpkg shp fgb xlsx"
_ALL: Final = f"{_FILES} table"


class _Key(NamedTuple):
    """The formats that a key matters to, its comment, and a value to show while it is unset."""

    formats: str
    about: str
    example: str = ""


_KEYS: Final = {
    "format": _Key(_ALL, "of every file, or table for one in memory"),
    "record": _Key(_TABLES, "a row or feature is one point, or a whole line"),
    "join_rows": _Key(_TABLES, "true: lines that share an id are one trajectory"),
    "same_ids": _Key(_TABLES.removesuffix(" table"), "merge or separate equal ids in two files"),
    "user_from": _Key(_FILES, "the name of each file, or folder, is its user", "folder"),
    "file_is_record": _Key(_FILES, "true: a broken file is dropped, and not refused"),
    "layer": _Key("gpkg xlsx", "the layer or the sheet", "trips"),
    "records": _Key("geojson", "the keys that lead to a document's array of records"),
    "encoding": _Key(_TEXTS, "unset: UTF-8, or what XML or a .plt file declares", "utf-8"),
    "line_breaks": _Key("csv geojson", "true: records may span lines, and must be well formed"),
    "delimiter": _Key("csv", "what separates fields"),
    "skip_rows": _Key("csv xlsx", "lines above the table, none of them a record"),
    "header": _Key("csv", "whether a row names the columns"),
    "names": _Key("", "every column, in order"),
    "spare_fields": _Key("", "fields that a row may have beyond the header's"),
    "row_names": _Key("", "true: rows start with a field that the header does not name"),
    "planar": _Key(_ALL, "true: coordinates are projected, and not degrees"),
    "crs": _Key(_TABLES, "to convert from, where the input declares none", "EPSG:3857"),
    "scale": _Key("", "coordinates are degrees times this"),
    "swap_axes": _Key(_ALL, "true: exchange the two coordinates"),
    "decimal": _Key("csv", "unset: a point or a comma marks decimals", "point"),
    "point_times": _Key("geojson gpx kml plt", "use the times that a line gives its points"),
    "time_unit": _Key(_TABLES, "of numeric times; unset: by each one's size", "s"),
    "date_order": _Key(_TABLES, "unset: 01/02/2024 is not a date", "day-first"),
    "time_format": _Key(_TABLES, "unset: any of the usual spellings", "%Y-%m-%d %H:%M:%S"),
}
_ROLES: Final = {
    "trajectory": "rows that share it, and the user, are one trajectory",
    "user": "whose trajectory it is",
    "time": "puts the points in order",
    "date": "if the time has only the time of day",
    "step": "puts the points in order where times are equal or absent",
    "lon": "longitude, or x",
    "lat": "latitude, or y",
    "geometry": "a point or a line, in place of lon and lat",
}
_RARE_ROLES: Final = {
    "end_lon": "where a trip of two points ends",
    "end_lat": "likewise",
    "end_time": "and when",
    "east_west": "W makes the longitude negative",
    "north_south": "S makes the latitude negative",
    "visible": "a row in which it is false is dropped",
}


def write(fields: dict[str, Any], defaults: dict[str, Any], path: StrPath) -> None:
    """Write the keys that matter to the format, and any other that is not at its default."""
    with replacing(path) as temporary:
        temporary.write_text("\n".join([*_lines(fields, defaults), ""]), encoding="utf-8")


def _lines(fields: dict[str, Any], defaults: dict[str, Any]) -> Iterator[str]:
    yield "# How dptraj reads this kind of input. It is public, like the box: check each line"
    yield "# against what you know of the program that writes the data, and then keep it."
    yield f"version = {VERSION}"
    for name, (formats, about, example) in _KEYS.items():
        if fields["format"] in formats.split() or fields[name] != defaults[name]:
            yield _line(name, fields[name], example, about)
    if any(name is not None for name in fields["columns"].values()):
        yield "\n[columns]"
        for role, about in (_ROLES | _RARE_ROLES).items():
            if role in _ROLES or fields["columns"][role] is not None:
                yield _line(role, fields["columns"][role], "", about)


def _line(name: str, value: object, example: str, about: str) -> str:
    # JSON spells these values as TOML does. What cannot be seen is escaped, for the reviewer.
    text = json.dumps(example if value is None else value, ensure_ascii=False)
    text = "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)
    return f"{'# ' * (value is None) + f'{name} = {text}':30}  # {about}"


def read(path: StrPath) -> dict[str, Any]:
    """The fields in a file. An unknown key is refused, since a misspelt one would be lost."""
    mend = "write one with `dptraj inspect INPUT --write-schema FILE`"
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MAX_SIZE + 1)
        if len(data) > _MAX_SIZE:
            raise ValueError("it is too long")
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        fields = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InvalidArgument(f"cannot read the schema ({error.strerror}): {mend}") from None
    except (ValueError, RecursionError) as error:
        raise InvalidArgument(f"it is not a schema in TOML ({error}): mend it, or {mend}") from None
    if fields.pop("version", VERSION) != VERSION:
        raise InvalidArgument(f"it is not a schema of version {VERSION}: upgrade dptraj-opendp")
    if "format" not in fields or not isinstance(fields.get("columns", {}), dict):
        raise InvalidArgument(f"a schema has a format, and its columns under [columns]: {mend}")
    roles = [*_ROLES, *_RARE_ROLES]
    for given, known in ((fields, [*_KEYS, "columns"]), (fields.get("columns", {}), roles)):
        for key in given:
            if key not in known:
                raise InvalidArgument(f"the key {key!r} is unknown there: use {', '.join(known)}")
    return {key: tuple(v) if isinstance(v, list) else v for key, v in fields.items()}
