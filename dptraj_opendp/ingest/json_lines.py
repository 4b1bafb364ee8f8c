"""Read JSON Lines, which has an object on each line, for a point or for a trip."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.jobs import FILE, Context, Job, Piece, isolated, with_origins
from dptraj_opendp.ingest.rows import RowDecoder
from dptraj_opendp.ingest.text import whole_lines, without_empty_lines

MAX_NESTING: Final = 100
"""JSON, XML and WKB may be nested at most this many levels deep."""

_TEXT: Final = r'"[^"\\\x00-\x1f]*"'

_NUMBER: Final = r"-?(?:0|[1-8][0-9]{0,18}|9[0-9]{0,17})(?:\.[0-9]+)?"
"""This pattern matches a JSON number without an exponent, whose whole part fits int64."""

_PAIR: Final = rf"\[{_NUMBER}, ?{_NUMBER}\]"
_MEMBER: Final = rf"{_TEXT}: ?(?:{_TEXT}|{_NUMBER}|true|false|null|\[{_PAIR}(?:, ?{_PAIR})*\])"
_PLAIN: Final = rf"^\{{{_MEMBER}(?:, ?{_MEMBER})*\}}$"
"""This pattern matches a flat JSON object without escapes, which is left to polars.

Its values are scalars or lists of number pairs. Python's slower parser takes all other lines.
"""

_DECODER: Final = json.JSONDecoder(strict=False)

_NOT_STRUCTURE: Final = bytes(set(range(256)) - set(b'"[]{}'))
"""These are all the bytes but quotation marks, brackets and braces."""

_STEPS: Final = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)
"""This table gives the change in JSON nesting depth at each byte: 1, -1 or 0."""


def read(source: Source, context: Context, decoder: RowDecoder | None = None) -> Iterator[Job]:
    """Yield a job that parses each block of lines of a JSON Lines file."""
    parse = partial(_parse, decoder or RowDecoder(context))
    return (Job(parse, block) for block in whole_lines(source, context))


def _parse(decoder: RowDecoder, blocks: list[bytes], context: Context) -> Piece:
    """Parse blocks of JSON Lines into points. A line that is no JSON object gives none."""
    blocks, used = list(map(without_empty_lines, blocks)), decoder.columns.used
    lines = pl.Series([b"".join(blocks).decode()]).str.split("\n").explode()[:-1].str.strip_chars()
    plain, nothing = lines.str.contains(_PLAIN).to_numpy(), as_table([], used)

    def by_polars(lines: pl.Series) -> pl.DataFrame:
        text = lines.str.join("\n").cast(pl.Binary).item()
        rows = pl.read_ndjson(text, schema=nothing.schema) if len(lines) else nothing
        return rows.hstack([lines.alias(FILE)]).drop(FILE)  # It raises unless a line is a row.

    parts = isolated(by_polars, lines.filter(plain), lambda _: nothing.clear(1))
    others = as_table([as_record(line, context) or {} for line in lines.filter(~plain)], used)
    # The plain lines come first here. The inverse of that permutation restores the file's order.
    rows = pl.concat([*parts, others])[np.argsort(np.argsort(~plain, kind="stable"))]
    return decoder.parse(with_origins(rows, [block.count(b"\n") for block in blocks]))


def as_record(line: str, context: Context) -> dict[str, object] | None:
    """Return the JSON object that a line is, or None if it is anything else."""
    line = line.strip()
    with suppress(ValueError):
        if not is_too_deep(line) and isinstance(record := _DECODER.decode(line), dict):
            return record
    context.tell("not_an_object", line)
    return None


def is_too_deep(text: str) -> bool:
    """Return whether JSON text nests brackets more than `MAX_NESTING` deep, without parsing it."""
    if text.count("[") + text.count("{") <= MAX_NESTING:
        return False
    # Without escaped backslashes and quotes, every quote opens or closes a string.
    plain = text.encode().replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(plain.translate(None, _NOT_STRUCTURE), np.uint8)
    outside = marks[~np.logical_xor.accumulate(marks == ord('"'))]
    return bool(np.cumsum(_STEPS[outside], dtype=np.int32).max(initial=0) > MAX_NESTING)


def flat(record: dict[str, object]) -> dict[str, object]:
    """Flatten a JSON object, so that `{"location": {"lat": 1}}` gets the member `location.lat`.

    That goes on to any depth. An object below the first level is also kept whole, since it may be a
    geometry.
    """
    if not (inner := {key: v | flat(v) for key, v in record.items() if isinstance(v, dict)}):
        return record
    lifted = {f"{key}.{name}": member for key in inner for name, member in inner[key].items()}
    return lifted | {key: value for key, value in record.items() if key not in inner}


def json_text(value: object) -> str | None:
    """Return a JSON value as text: a string without quotes, null as None, and others as JSON."""
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="backslashreplace").decode()
    return None if value is None else (repr if type(value) in (int, float) else json.dumps)(value)


def as_table(records: list[dict[str, object]], names: list[str]) -> pl.DataFrame:
    """Return a table of text with a row for each JSON object and a column for each of `names`."""
    rows = list(map(flat, records))
    columns = {json_text(name) or "": [json_text(row.get(name)) for row in rows] for name in names}
    return pl.DataFrame(columns, dict.fromkeys(columns, pl.String))
