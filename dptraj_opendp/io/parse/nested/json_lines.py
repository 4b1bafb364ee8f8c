"""JSON Lines: an object for each point, or for each trip."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.cells.json_values import Record, as_table, decode
from dptraj_opendp.io.cells.table import SAMPLE_ROWS, TableReader
from dptraj_opendp.io.files.sources import Source
from dptraj_opendp.io.files.text import split_lines, whole_lines, without_empty_lines
from dptraj_opendp.io.pieces import FILE, MALFORMED, Context, Job, Piece, Preview, with_origins
from dptraj_opendp.io.report import quoted

_TEXT: Final = r'"[^"\\\x00-\x1f]*"'
_NUMBER: Final = r"-?(?:0|[1-8][0-9]{0,18}|9[0-9]{0,17})(?:\.[0-9]+)?"
_PAIR: Final = rf"\[{_NUMBER}, ?{_NUMBER}\]"
_MEMBER: Final = rf"{_TEXT}: ?(?:{_TEXT}|{_NUMBER}|true|false|null|\[{_PAIR}(?:, ?{_PAIR})*\])"
_PLAIN: Final = rf"^\{{{_MEMBER}(?:, ?{_MEMBER})*\}}$"
"""A line on which polars cannot fail. Python's slower parser takes the others, one by one."""


def read(source: Source, context: Context) -> Iterator[Job]:
    """A job for each block of lines."""
    yield from (Job(_parse, block) for block in whole_lines(source, context))


def preview(source: Source, context: Context) -> Preview:
    """The first rows. Their keys are the columns."""
    block = next((block for block in whole_lines(source, context) if not block.isspace()), b"")
    lines = split_lines(block).head(SAMPLE_ROWS)
    return Preview(as_table([record for _, record in objects(lines, context)]))


def _parse(blocks: list[bytes], context: Context) -> Piece:
    reader, blocks = TableReader(context, None, typed=False), list(map(without_empty_lines, blocks))
    lines = pl.Series([b"".join(blocks)[:-1].decode()]).str.split("\n").explode().str.strip_chars()
    plain, used = lines.str.contains(_PLAIN).to_numpy(), reader.columns.used
    schema = dict.fromkeys(used, pl.String)
    rows, places = pl.DataFrame(schema=schema), np.flatnonzero(plain)
    if plain.any():
        text = lines.filter(plain).str.join("\n").cast(pl.Binary).item()
        rows = pl.read_ndjson(text, schema=schema)
    if found := dict(objects(lines.filter(~plain), context)):
        places = np.append(places, np.flatnonzero(~plain)[list(found)])
        rows = rows.vstack(as_table(list(found.values()), used))[np.argsort(places)]
    if blocks[1:]:
        origins = with_origins(lines.to_frame(), [block.count(b"\n") for block in blocks])
        rows = rows.with_columns(origins[FILE][np.sort(places)])
    return reader.parse(rows)


def objects(lines: Iterable[str], context: Context) -> Iterator[tuple[int, Record]]:
    """Each line that is a JSON object, after its position among the lines."""
    for position, line in enumerate(lines):
        line = line.strip()
        if not line or line.startswith("//"):
            continue
        try:
            record, end = decode(line)
        except InvalidInput as error:
            context.misfit(MALFORMED, error)
            continue
        except ValueError:
            record, end = None, 0
        if isinstance(record, dict) and end == len(line):
            yield position, record
        else:
            context.misfit(
                MALFORMED,
                f"the line {quoted(line)} is not a whole JSON object: "
                "mend it, or copy the file again if it is cut short",
            )
