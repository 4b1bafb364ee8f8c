"""CSV, TSV and space-separated text. polars parses each block once its quoting is sound."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Final

import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.cells.table import SAMPLE_ROWS, TableReader
from dptraj_opendp.io.files.sources import Source
from dptraj_opendp.io.files.text import whole_lines, whole_records, without_empty_lines
from dptraj_opendp.io.parse.text.heading import read_heading
from dptraj_opendp.io.parse.text.quoting import sound_lines, unbroken
from dptraj_opendp.io.pieces import Context, Job, Piece, Preview, with_origins
from dptraj_opendp.io.report import first_line, quoted

_END: Final = "\x03"
"""A field that we add to each row: polars does not tell a missing field from an empty one."""


def read(source: Source, context: Context) -> Iterator[Job]:
    """A job for each block of whole rows."""
    names, blocks = _open(source, context)
    if names is not None:
        TableReader(context, names, typed=False)
        yield from (Job(partial(_parse, names), block, tuple(names)) for block in blocks)


def preview(source: Source, context: Context) -> Preview:
    """The first rows."""
    names, blocks = _open(source, context)
    if names is None:
        raise InvalidInput("there is no table where it should start: check --skip-rows")
    rows = max(100, min(SAMPLE_ROWS, 2**21 // len(names)))
    return Preview(_table([next(filter(None, blocks), b"")], names, names, context, rows))


def _open(source: Source, context: Context) -> tuple[list[str] | None, Iterator[bytes]]:
    """The columns' names, and blocks in which each line is a row."""
    blocks = whole_lines(source, context)
    names, first = read_heading(blocks, context.schema)
    blocks = filter(None, chain([first], blocks))
    if context.schema.delimiter == " ":
        blocks = map(_single_spaces, blocks)
    if context.schema.line_breaks:
        blocks = whole_records(unbroken(blocks, context), b"\n", "a row", context)
    return names, blocks


def _single_spaces(block: bytes) -> bytes:
    block = block.replace(b"\t", b" ")
    while b"  " in block:
        block = block.replace(b"  ", b" ")
    return block.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")


def _parse(names: list[str], blocks: list[bytes], context: Context) -> Piece:
    reader = TableReader(context, names, typed=False)
    return reader.parse(_table(blocks, names, reader.columns.used, context))


def _table(
    blocks: list[bytes],
    names: list[str],
    wanted: list[str],
    context: Context,
    rows: int | None = None,
) -> pl.DataFrame:
    """The wanted columns as text. Values may be in the wrong ones if a row has another width."""
    width, delimiter = len(names), context.schema.delimiter
    usual = max(width + context.schema.spare_fields, 0)
    positions = {*map(names.index, wanted), usual, width, width + 1}
    blocks = [without_empty_lines(sound_lines(block, context)) for block in blocks]
    fields = _fields(b"".join(blocks), delimiter, sorted(positions), rows)
    counts = [block.count(b"\n") for block in blocks] if blocks[1:] else [fields.height]
    table = pl.DataFrame({name: fields[str(names.index(name))] for name in wanted})
    fits = fields[str(width)].eq_missing(_END)
    if fits.all():
        return with_origins(table, counts)
    fits |= fields[str(usual)].eq_missing(_END)
    for spare in (fields[str(width)], fields[str(width + 1)]):
        surplus = spare.fill_null("").str.strip_chars(f" \t{_END}")
        if (too_many := surplus != "").any():
            context.doubt(
                f"a row has more than the table's {width} fields, going on with "
                f"{quoted(surplus.filter(too_many)[0])}: put values that hold {delimiter!r} in "
                "quotes, such as decimal commas, or name every column, or give --delimiter"
            )
            fits &= ~too_many
    table = table.select(pl.when(pl.all() != _END).then(pl.all()))
    odd = table.filter(~fits).filter(pl.any_horizontal(pl.all().str.strip_chars() != "")).height
    if context.pinned:
        context.notes.drop("rows with another number of fields than the table", odd)
        return with_origins(table, counts).filter(fits)
    context.notes.warn(
        "{count} rows have another number of fields than the rest, so that their values may "
        "be cut short or in the wrong columns: check them",
        odd,
    )
    return with_origins(table, counts)


def _fields(block: bytes, delimiter: str, positions: list[int], rows: int | None) -> pl.DataFrame:
    """These columns, as text and named by position. Each row ends with `_END`."""
    header = delimiter.join(f'"{position}"' for position in range(positions[-1] + 1))
    marked = block.replace(b"\n", f"{delimiter}{_END}\n".encode())
    try:
        return pl.read_csv(
            header.encode() + b"\n" + marked,
            separator=delimiter,
            columns=positions,
            infer_schema=False,
            truncate_ragged_lines=True,
            n_rows=rows,
            raise_if_empty=False,
        )
    except pl.exceptions.PolarsError as error:
        raise InvalidInput(
            f"it is not a well-formed table ({first_line(error)}): check its quotes and --delimiter"
        ) from None
