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
"""The header of a delimited file may name at most this many columns."""

_END: Final = "\x03"
"""This marker is appended to each CSV line as a last field, to show how many fields it had.

polars by itself does not tell a missing field from an empty one.
"""

_WRAPPED: Final = rb'(?<![^,;\t|\n])"[^"\n]{0,80}\n[^"]{0,80}"(?=[,;\t|\n])'
"""This pattern matches a quoted column heading that has a line break inside it."""

LINE: Final = re.compile(rb'(?:[^"\n]++|"[^"\n]*+"|%b|")*+\n' % _WRAPPED)
"""This pattern matches a line at the top of a table, where a heading may wrap inside its quotes."""

_ODD_QUOTES: Final = rb'(?m)^(?=(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+"[^"\n]*+\n)'
"""This pattern matches at the start of a line that has an odd number of quotation marks."""


def read(source: Source, context: Context) -> Iterator[Job]:
    """Yield a job that parses each block of lines of a delimited file."""
    return jobs(*open_table(whole_lines(source, context), context.schema), RowDecoder(context))


def jobs(names: list[str] | None, blocks: Iterator[bytes], decoder: RowDecoder) -> Iterator[Job]:
    """Yield a parsing job for each block of lines of a delimited table with the columns `names`.

    It yields nothing if `names` is None, which means that the file holds no table.
    """
    if names is not None:
        check_columns(decoder.columns.used, names)
        yield from (Job(partial(_parse, names, decoder), block, tuple(names)) for block in blocks)


def _parse(names: list[str], decoder: RowDecoder, blocks: list[bytes], context: Context) -> Piece:
    return decoder.parse(text_table(blocks, names, decoder.columns.used, context))


def open_table(blocks: Iterator[bytes], schema: Layout) -> tuple[list[str] | None, Iterator[bytes]]:
    """Read a delimited file's header, and return the column names and the blocks of lines below.

    The names are None if the file ends before its table starts.
    """
    names, first = _heading(blocks, schema)
    rows = filter(None, chain([first], blocks))
    return names, map(_single_spaces, rows) if schema.delimiter == " " else rows


def _heading(blocks: Iterator[bytes], schema: Layout) -> tuple[list[str] | None, bytes]:
    """Consume `blocks` up to the first data row. Return the column names and that block's rest."""
    skip = schema.skip_rows
    for block in blocks:
        # A block of only white space holds no header, but its lines count toward those to skip.
        for line in () if not skip and block.isspace() else LINE.finditer(block):
            if skip:
                skip -= 1
            elif not schema.header:
                return list(schema.names), block[line.start() :]
            elif any(names := fields_of(shortened(line[0]), schema.delimiter)):
                # With row names, as R writes them, the header lacks a name for the first column.
                return distinct([""] * schema.row_names + names), block[line.end() :]
    return None, b""


def shortened(line: bytes) -> str:
    """Return a line as text, with long quoted fields cut short so that the csv module can split it.

    The start of a long field, such as a whole trip, is enough to tell what its column holds.
    """
    text = line[:-1][: 2**21].decode(errors="ignore").replace("\x00", "").replace("\n", " ")
    text = re.sub(r'"[^"]*"', lambda m: m[0] if len(m[0]) < 300 else m[0][:40] + '"', text)
    return text[: 2**17 - 1]  # The csv module refuses a longer field.


def fields_of(line: str, delimiter: str) -> list[str]:
    """Split one line of a delimited file into its fields, without the spaces around them.

    A comment such as `# x y`, which is how numpy writes a header, is split at its spaces.
    """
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
    """Turn each run of spaces and tabs into one space, and strip both ends of every line."""
    block = block.replace(b"\t", b" ")
    while b"  " in block:
        block = block.replace(b"  ", b" ")
    return block.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")


def text_table(
    blocks: Sequence[bytes], names: list[str], wanted: list[str], context: Context
) -> pl.DataFrame:
    """Parse blocks of CSV lines whose columns are `names`, and return the `wanted` ones as text.

    A line with the wrong number of fields is dropped. A lenient schema keeps one that is short, or
    whose next fields after the last column are blank.
    """
    schema, width = context.schema, len(names)
    # The schema may say that rows have more or fewer fields than the header has names.
    usual = max(width + schema.spare_fields, 0)
    split = partial(_split, sorted({*map(names.index, wanted), usual, width, width + 1}), schema)
    sound = [_sound_lines(block, context) for block in blocks]
    text, counts = b"".join(block for block, _ in sound), [len(ends) for _, ends in sound]
    starts = np.append(0, (positions(text, "\n") if sound[1:] else sound[0][1]) + 1)

    def lines(rows: range) -> pl.DataFrame:
        return split(text[starts[rows.start] : starts[rows.stop]], len(rows))

    fields = pl.concat(isolated(lines, range(sum(counts)), lambda _: lines(range(0)).clear(1)))
    # The end marker of a line with n fields lands in column n, counted from 0.
    ended = pl.col(str(width)).eq_missing(_END) | pl.col(str(usual)).eq_missing(_END)
    spare = pl.concat_str(str(width), str(width + 1), ignore_nulls=True)
    fits, surplus = fields.select(fits=ended, surplus=spare.str.strip_chars(f" \t{_END}"))
    cells = {name: pl.col(str(names.index(name))) for name in wanted}
    table = fields.select(pl.when(cell != _END).then(cell).alias(n) for n, cell in cells.items())
    context.tell("row_widths", table, fits, surplus, width)
    return with_origins(table, counts).filter((fits | schema.lenient) & (surplus == ""))


def _split(columns: list[int], schema: Layout, text: bytes, lines: int) -> pl.DataFrame:
    """Parse CSV `text` into one row for each of its `lines`, keeping the fields at `columns`.

    Each column is named by its position, and `_END` is appended to every line as a last field.
    """
    # With a header of our own, polars takes the table's width from no record.
    header = schema.delimiter.join(f'"{position}"' for position in range(columns[-1] + 1))
    text = f"{header}\n".encode() + text.replace(b"\n", f"{schema.delimiter}{_END}\n".encode())
    options = {"separator": schema.delimiter, "infer_schema": False, "truncate_ragged_lines": True}
    if len(rows := pl.read_csv(text, columns=columns, **options)) != lines:  # type: ignore[arg-type]
        raise InvalidInput("its lines are not its rows: check its quotes and --delimiter")
    return rows


def half_rows(delimiter: str) -> re.Pattern[bytes]:
    """Return the pattern of a CSV line that is only part of a row, as a quoted field goes past it.

    Such a line has an odd number of quotes, one of them at a field's edge. The first and the last
    line of a row that takes several match, and `5" wheel` does not.
    """
    other = b"[^%b\n]" % re.escape(delimiter.encode())
    return re.compile(_ODD_QUOTES + rb'.*?(?:(?<!%b) *+"|" *+(?!%b)).*\n' % (other, other))


def _sound_lines(block: bytes, context: Context) -> tuple[bytes, Ints]:
    """Clean a block of CSV so that each line is one row. Return it and its line ends' positions.

    Empty lines and lines that leave a quoted field open are dropped, and a stray quote becomes an
    apostrophe.
    """
    given, ends, delimiter = block, positions(block, "\n"), context.schema.delimiter
    if b'"' in block:
        if len(quoted_breaks(ends, quotes := positions(block, '"'))):
            context.tell("half_rows", half_rows(delimiter).findall(block))
            quotes = positions(block := half_rows(delimiter).sub(b"", block), '"')
        if not quotes_in_place(block, quotes, delimiter):
            # `(?!)` never matches, so a field must be closed by a quote on its own line.
            block = requoted(block, delimiter, rb'[^"\n]', rb"(?!)")
    block = without_empty_lines(block) if (ends[1:] - ends[:-1] == 1).any() else block
    return block, ends if block is given else positions(block, "\n")


def quoted_breaks(ends: Ints, quotes: Ints) -> Ints:
    """Return those positions of line `ends` that lie inside a quoted field of CSV text.

    A line end is inside quotes if an odd number of quotation marks come before it.
    """
    return np.compress(np.searchsorted(quotes, ends) % 2 == 1, ends)


def quotes_in_place(block: bytes, quotes: Ints, delimiter: str) -> bool:
    """Return whether quotes only open fields, close them, or stand doubled inside them."""
    data, allowed = np.frombuffer(block, np.uint8), np.zeros(256, np.bool_)
    allowed[list(f'{delimiter}\n"'.encode())] = True
    # The block ends with a line end, which also serves as the byte before its first.
    return bool(allowed[data[quotes[0::2] - 1]].all() and allowed[data[quotes[1::2] + 1]].all())


def requoted(block: bytes, delimiter: str, inside: bytes, unclosed: bytes) -> bytes:
    """Repair the quotes of CSV text, so that they only open and close whole fields.

    Spaces around a quoted field are removed, and any stray quote becomes an apostrophe. A quoted
    field holds what the pattern `inside` matches, and ends at its quote or where `unclosed`
    matches.
    """
    mark, pad = re.escape(delimiter.encode()), b"" if delimiter == " " else b" *+"
    field = rb'"(?:%b++|"")*+(?:"(?=%b[%b\n])|%b)' % (inside, pad, mark, unclosed)
    pattern = rb'(?<![^%b\n])%b(%b)%b|"' % (mark, pad, field, pad)
    # Group 1 is a whole quoted field. Without it, the match is a stray quote.
    return re.sub(pattern, lambda match: match[1] or b"'", block)
