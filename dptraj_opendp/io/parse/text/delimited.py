"""Read text tables whose quoted cells may hold line breaks, on top of the trusted reader."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Final

import numpy as np

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import delimited
from dptraj_opendp.ingest.delimited import half_rows, quoted_breaks, quotes_in_place, requoted
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.jobs import Job
from dptraj_opendp.ingest.text import positions, whole_lines, whole_records
from dptraj_opendp.io.context import SAMPLE_ROWS, Preview, ReadContext
from dptraj_opendp.io.decode.table import TableDecoder

_ESCAPING: Final = re.compile(rb'(?m)^.*\\".*\n')
"""This matches a line in which a backslash stands before a quote, as in Spark's CSV."""


def read(source: Source, context: ReadContext) -> Iterator[Job]:
    """Yield a parsing job for each block of whole rows in a CSV or other delimited file."""
    return delimited.jobs(*_open(source, context), TableDecoder(context))


def preview(source: Source, context: ReadContext) -> Preview:
    """Return the first rows of a text table, with every column as text."""
    names, blocks = _open(source, context)
    if names is None and context.schema.header:
        raise InvalidInput("there is no table where it should start: check --skip-rows")
    names, block = names or list(context.schema.names), next(filter(None, blocks), b"")
    ends = positions(block, "\n")[: max(100, min(SAMPLE_ROWS, 2**21 // len(names)))]
    return Preview(delimited.text_table([block[: ends.max(initial=-1) + 1]], names, names, context))


def _open(source: Source, context: ReadContext) -> tuple[list[str] | None, Iterator[bytes]]:
    """Return a text table's header, if any, and blocks of its text with one row on each line."""
    names, blocks = delimited.open_table(whole_lines(source, context), context.schema)
    if context.schema.line_breaks:
        blocks = whole_records(_unbroken(blocks, context), b"\n", context)
    return names, blocks


def _unbroken(blocks: Iterable[bytes], context: ReadContext) -> Iterator[bytes]:
    """Yield CSV text with a space in place of each line break inside a quoted cell.

    A block that is yielded may therefore end in the middle of a row.
    """
    delimiter, opened = context.schema.delimiter, b""
    for block in blocks:
        if not opened and b'"' not in block:
            yield block
            continue
        given = block
        if b"\\" in block:
            block = _ESCAPING.sub(lambda line: _with_doubled_quotes(line[0], delimiter), block)
        block = opened + block
        if not quotes_in_place(block, quotes := positions(block, '"'), delimiter):
            quotes = positions(block := requoted(block, delimiter, rb'[^"]', rb"\Z"), '"')
        changed = block is not given and block != opened + given
        if changed and (b'\\"' in given or half_rows(delimiter).search(given)):
            context.notes.line_breaks = True  # A schema without them would drop such a row.
        if len(breaks := quoted_breaks(positions(block, "\n"), quotes)):
            context.notes.line_breaks = True
            context.notes.guess("quoted cells go on over line breaks", "--schema")
            data = np.frombuffer(block, np.uint8).copy()
            data[breaks] = ord(" ")
            block = data.tobytes()
        yield block[len(opened) :]
        opened = b'"' * (len(quotes) % 2)


def _with_doubled_quotes(line: bytes, delimiter: str) -> bytes:
    """Return a line with Spark's `\\"` respelled as `""`, if only that makes it a whole row."""
    mark = re.escape(delimiter.encode())
    row = rb'(?:(?:"(?:%b)*+"|[^"%b\n]*+)[%b\n])++'
    if re.fullmatch(row % (rb'[^"]|""', mark, mark), line):
        return line
    if not re.fullmatch(row % (rb'[^"\\]|\\.', mark, mark), line):
        return line
    return re.sub(rb"\\.", lambda pair: b'""' if pair[0] == b'\\"' else pair[0], line)
