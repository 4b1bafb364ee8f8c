"""Write and read a schema as TOML, with a comment on each key for the person who reviews it."""

from __future__ import annotations

import json
import textwrap
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Final

from dptraj_opendp._atomic import StrPath
from dptraj_opendp._reading_options import CHOICES, RARE_ROLES, ROLES, SETTINGS
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.ingest.layout import Layout, obstacles, starts_at

VERSION: Final = 1
"""This is the version of the TOML format in which a schema is saved."""
_MAX_SIZE: Final = 2**20
"""A schema's file may have at most this many bytes."""
_REMEDIES: Final = {
    "format": "export CSV, JSON Lines or Parquet",
    "line_breaks": "export cells without line breaks or escaped quotes, and unset line_breaks",
    "encoding": "save the files as UTF-8",
    "crs": "export degrees, or set planar in place of crs",
    "geometry": "export lon and lat, or geometries that a geometry_format describes",
    "join_rows": "export a row for each point or for each trip",
    "time": "export a row for each point",
}
"""This maps each schema setting that the trusted readers in `ingest` lack to advice on avoiding it.

With such a setting, the privacy guarantee starts at the parsed records and not at the files.
"""
_CHECKS: Final = {
    "same_ids": "does each file number its own trips? Then write separate",
    "records": "these keys come from the data. Is one a person's name, id or address?",
    "layer": "this name comes from the data. Is it a person's?",
    "columns": "this key comes from the data. Is a part of it a person's name or id?",
}
"""A saved schema has these questions as comments on the keys that its reviewer must check.

The guessed values of those keys may reveal a person, or merge different people's trips.
"""


def guarantee(schema: Layout) -> str:
    """Return text that says whether the privacy guarantee covers the parsing of an input's files.

    Under some schemas it starts only at the parsed records. The text then says what to change.
    """
    if starts_at(schema, by_user=False) == "files":
        return "Under this schema the guarantee starts at the files."
    found = ["format"] if "format" in obstacles(schema) else obstacles(schema)
    remedy = ", and ".join(_REMEDIES[key] for key in found)
    if starts_at(schema, by_user=True) == "files":
        return (
            "Under this schema the guarantee starts at the files if the privacy unit is the user. "
            f"Otherwise it starts at the parsed records, unless you {remedy}."
        )
    if schema.format != "table":
        remedy += "; or keep each person's files apart, set user_from and protect whole users"
    start = "Under this schema the guarantee starts at the parsed records."
    return f"{start} To raise it to the files, {remedy}."


def lines(fields: dict[str, Any], defaults: Mapping[str, object], note: str) -> Iterator[str]:
    """Yield the lines of a schema's file, under a heading that ends with `note`.

    They show the keys that matter to the format, and any other key that is not at its default.
    """
    yield "# How dptraj reads this kind of input. It is public, like the box: compare each line"
    yield "# with what you know of the program that writes the data, and then keep it."
    yield from (f"# {line}" for line in textwrap.wrap(note, 88, break_on_hyphens=False))
    yield f"version = {VERSION}"
    columns = fields["columns"]
    to_check = {name for name in ("records", "layer") if fields[name] != defaults[name]}
    by_id = columns["trajectory"] and (fields["record"] == "point" or fields["join_rows"])
    to_check |= {"same_ids"} if by_id and fields["same_ids"] == "merge" else set()
    for name, setting in SETTINGS.items():
        if fields["format"] in setting.formats.split() or fields[name] != defaults[name]:
            about = f"{setting.about}; unset: {setting.unset}" if setting.unset else setting.about
            about = f"check: {_CHECKS[name]}" if name in to_check else about
            yield _line(name, fields[name], CHOICES.get(name, [setting.values])[0], about)
    if any(name is not None for name in columns.values()):
        yield "\n[columns]"
        for role, about in (ROLES | RARE_ROLES).items():
            if fields["format"] in ("jsonl", "geojson") and "." in (columns[role] or ""):
                about = f"check: {_CHECKS['columns']}"
            if role in ROLES or columns[role] is not None:
                yield _line(role, columns[role], "", about)


def _line(name: str, value: object, example: object, about: str) -> str:
    """Return the TOML line that sets `name` in a saved schema, with `about` as its comment.

    If `value` is None, the line is commented out and shows the `example`.
    """
    # JSON spells these values as TOML does. What cannot be seen is escaped, for the reviewer.
    text = json.dumps(example if value is None else value, ensure_ascii=False)
    text = "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)
    return f"{'# ' * (value is None) + f'{name} = {text}':30}  # {about}"


def read(path: StrPath) -> dict[str, Any]:
    """Return the fields in a schema's TOML file. Their keys are checked, but not their values.

    An unknown key is refused, since a misspelt setting would otherwise be lost without a word.
    """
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
    roles = [*ROLES, *RARE_ROLES]
    for given, known in ((fields, [*SETTINGS, "columns"]), (fields.get("columns", {}), roles)):
        for key in given:
            if key not in known:
                raise InvalidArgument(f"the key {key!r} is unknown there: use {', '.join(known)}")
    return {key: tuple(v) if isinstance(v, list) else v for key, v in fields.items()}
