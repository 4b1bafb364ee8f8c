"""Read CSV, TSV and space-separated text, in which each line is a row."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.jobs import Context, Job, Piece, isolated, with_origins
from dptraj_opendp.ingest.layout import Layout
from dptraj_opendp.ingest.rows import RowDecoder, check_columns
from dptraj_opendp.ingest.text import positions, whole_lines, without_empty_lines

MAX_COLUMNS: Final = 10_000

_END: Final = "\x03"
"""This field is added to each row, since polars does not tell a missing field from an empty one."""
_WRAPPED: Final = rb'(?<![^,;\t|\n])"[^"\n]{0,80}\n[^"]{0,80}"(?=[,;\t|\n])'
LINE: Final = re.compile(rb'(?:[^"\n]++|"[^"\n]*+"|%b|")*+\n' % _WRAPPED)
"""This pattern matches a line at the top of a table, where a heading may wrap inside its quotes."""
_ODD_QUOTES: Final = rb'(?m)^(?=(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+"[^"\n]*+\n)'


def read(source: Source, context: Context) -> Iterator[Job]:
    """Yield a job that parses each block of lines of a delimited file."""
    return jobs(*open_table(whole_lines(source, context), context.schema), RowDecoder(context))


def jobs(names: list[str] | None, blocks: Iterator[bytes], decoder: RowDecoder) -> Iterator[Job]:
    """Yield a job for each block of a table with these columns, unless there is no table."""
    if names is not None:
        check_columns(decoder.columns.used, names)
        yield from (Job(partial(_parse, names, decoder), block, tuple(names)) for block in blocks)


def _parse(names: list[str], decoder: RowDecoder, blocks: list[bytes], context: Context) -> Piece:
    return decoder.parse(text_table(blocks, names, decoder.columns.used, context))


def open_table(blocks: Iterator[bytes], schema: Layout) -> tuple[list[str] | None, Iterator[bytes]]:
    """Return the columns' names, or None if there is no table, and the blocks of its rows."""
    names, first = _heading(blocks, schema)
    rows = filter(None, chain([first], blocks))
    return names, map(_single_spaces, rows) if schema.delimiter == " " else rows


def _heading(blocks: Iterator[bytes], schema: Layout) -> tuple[list[str] | None, bytes]:
    skip = schema.skip_rows
    for block in blocks:
        for line in () if not skip and block.isspace() else LINE.finditer(block):
            if skip:
                skip -= 1
            elif not schema.header:
                return list(schema.names), block[line.start() :]
            elif any(names := fields_of(shortened(line[0]), schema.delimiter)):
                return distinct([""] * schema.row_names + names), block[line.end() :]
    return None, b""


def shortened(line: bytes) -> str:
    """Return a line without the bulk of long cells, such as trips, whose start tells enough."""
    text = line[:-1][: 2**21].decode(errors="ignore").replace("\x00", "").replace("\n", " ")
    text = re.sub(r'"[^"]*"', lambda m: m[0] if len(m[0]) < 300 else m[0][:40] + '"', text)
    return text[: 2**17 - 1]  # The csv module refuses a longer field.


def fields_of(line: str, delimiter: str) -> list[str]:
    """Return the fields of one line. A comment, as numpy writes it, may list the names."""
    if delimiter == " " or (line.startswith("#") and delimiter not in line):
        line, delimiter = line.replace("\t", " ").strip().removeprefix("# "), " "
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [field.strip() for field in fields[: MAX_COLUMNS + 1]]


def distinct(names: list[str]) -> list[str]:
    """Return the headings, with new names for the empty and the repeated ones."""
    if len(names) > MAX_COLUMNS:
        raise InvalidInput(f"it has more than the limit of {MAX_COLUMNS:,} columns: export fewer")
    seen: dict[str, None] = {}
    for position, name in enumerate(names, 1):
        name = name or f"column {position}"
        while name in seen:
            name = f"{name} ({position})"
        seen[name] = None
    return list(seen)


def _single_spaces(block: bytes) -> bytes:
    block = block.replace(b"\t", b" ")
    while b"  " in block:
        block = block.replace(b"  ", b" ")
    return block.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")


def text_table(
    blocks: Sequence[bytes], names: list[str], wanted: list[str], context: Context
) -> pl.DataFrame:
    """Return the wanted columns as text, for each line that has the table's number of fields."""
    schema, width = context.schema, len(names)
    usual = max(width + schema.spare_fields, 0)
    split = partial(_split, sorted({*map(names.index, wanted), usual, width, width + 1}), schema)
    sound = [_sound_lines(block, context) for block in blocks]
    text, counts = b"".join(block for block, _ in sound), [len(ends) for _, ends in sound]
    starts = np.append(0, (positions(text, "\n") if sound[1:] else sound[0][1]) + 1)

    def lines(rows: range) -> pl.DataFrame:
        return split(text[starts[rows.start] : starts[rows.stop]], len(rows))

    fields = pl.concat(isolated(lines, range(sum(counts)), lambda _: lines(range(0)).clear(1)))
    ended = pl.col(str(width)).eq_missing(_END) | pl.col(str(usual)).eq_missing(_END)
    spare = pl.concat_str(str(width), str(width + 1), ignore_nulls=True)
    fits, surplus = fields.select(fits=ended, surplus=spare.str.strip_chars(f" \t{_END}"))
    cells = {name: pl.col(str(names.index(name))) for name in wanted}
    table = fields.select(pl.when(cell != _END).then(cell).alias(n) for n, cell in cells.items())
    context.tell("row_widths", table, fits, surplus, width)
    return with_origins(table, counts).filter((fits | schema.lenient) & (surplus == ""))


def _split(columns: list[int], schema: Layout, text: bytes, lines: int) -> pl.DataFrame:
    """Parse lines into these columns, named by position, with exactly one row for each line."""
    header = schema.delimiter.join(f'"{position}"' for position in range(columns[-1] + 1))
    text = f"{header}\n".encode() + text.replace(b"\n", f"{schema.delimiter}{_END}\n".encode())
    options = {"separator": schema.delimiter, "infer_schema": False, "truncate_ragged_lines": True}
    if len(rows := pl.read_csv(text, columns=columns, **options)) != lines:  # type: ignore[arg-type]
        raise InvalidInput("its lines are not its rows: check its quotes and --delimiter")
    return rows


def half_rows(delimiter: str) -> re.Pattern[bytes]:
    """Return the pattern of a line with an odd number of quotes, one of them at a field's edge.

    The first and the last line of a row that takes several are such lines. `5" wheel` is not.
    """
    other = b"[^%b\n]" % re.escape(delimiter.encode())
    return re.compile(_ODD_QUOTES + rb'.*?(?:(?<!%b) *+"|" *+(?!%b)).*\n' % (other, other))


def _sound_lines(block: bytes, context: Context) -> tuple[bytes, Ints]:
    """Return the lines that are no half rows, with each quote in place, and where each one ends."""
    given, ends, delimiter = block, positions(block, "\n"), context.schema.delimiter
    if b'"' in block:
        if len(quoted_breaks(ends, quotes := positions(block, '"'))):
            context.tell("half_rows", half_rows(delimiter).findall(block))
            quotes = positions(block := half_rows(delimiter).sub(b"", block), '"')
        if not quotes_in_place(block, quotes, delimiter):
            block = requoted(block, delimiter, rb'[^"\n]', rb"(?!)")
    block = without_empty_lines(block) if (ends[1:] - ends[:-1] == 1).any() else block
    return block, ends if block is given else positions(block, "\n")


def quoted_breaks(ends: Ints, quotes: Ints) -> Ints:
    """Return those of the line ends that follow an odd number of quotes."""
    return np.compress(np.searchsorted(quotes, ends) % 2 == 1, ends)


def quotes_in_place(block: bytes, quotes: Ints, delimiter: str) -> bool:
    """Return whether quotes only open fields, close them, or stand doubled inside them."""
    data, allowed = np.frombuffer(block, np.uint8), np.zeros(256, np.bool_)
    allowed[list(f'{delimiter}\n"'.encode())] = True
    # The block ends with a line end, which also serves as the byte before its first.
    return bool(allowed[data[quotes[0::2] - 1]].all() and allowed[data[quotes[1::2] + 1]].all())


def requoted(block: bytes, delimiter: str, inside: bytes, unclosed: bytes) -> bytes:
    """Return the text without spaces around quoted fields, and any other quote as an apostrophe.

    A quoted field holds what `inside` matches, and ends at its quote or where `unclosed` matches.
    """
    mark, pad = re.escape(delimiter.encode()), b"" if delimiter == " " else b" *+"
    field = rb'"(?:%b++|"")*+(?:"(?=%b[%b\n])|%b)' % (inside, pad, mark, unclosed)
    pattern = rb'(?<![^%b\n])%b(%b)%b|"' % (mark, pad, field, pad)
    return re.sub(pattern, lambda match: match[1] or b"'", block)
