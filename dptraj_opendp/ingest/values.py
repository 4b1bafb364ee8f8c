"""Decode numbers, ids and geometries as people and spreadsheets write them.

Each value's own text decides what it becomes. One that cannot be read is missing.
"""

from __future__ import annotations

import string
from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.core.data.columns import BLANK
from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.jobs import Context

MISSING: Final = r"(?i)^(?:|-|na|n/a|#n/a|nan|nat|null|none|<na>|\\n)$"
"""This pattern matches the usual ways to write a missing value, such as NA, null or nothing."""

GROUPED: Final = r"^[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?$"
"""This pattern matches a number whose commas may mark thousands."""
ROUNDED: Final = r"^\d(?:[.,]\d{1,5})?[eE]\+(?:1[1-9]|[2-9]\d)$"
"""This pattern matches an id that a spreadsheet has rounded, as it does to 1.37E+18."""
_MARKS: Final = r"^\[+\[, *\](?:\]*, *\[+, *\])*\]+$"
"""This pattern matches a list of pairs, such as `[[x, y], [x, y]]`, with its numbers removed."""

_WORD: Final = (string.ascii_letters + string.digits + "+-.").encode()
"""These are the bytes that may make up a number, or a word such as NaN in its place."""

_WKB_LINE: Final = [("order", "u1"), ("type", "<u4"), ("points", "<u4")]
"""This is the layout of the header of a WKB line. A point's header lacks the last field."""

_ONE_A_LINE: Final = bytes.maketrans(b",[", b"\n ")
"""This translation puts each number of a list of pairs on a line of its own."""


def as_text(column: pl.Series, option: str = "a schema") -> pl.Series:
    """Cast a column to text, with binary values in hex, and refuse one of nested values or objects.

    The refusal depends on the column's type alone. Its message says to choose another column
    with `option`, such as `--time-column`.
    """
    if column.dtype.is_nested() or column.dtype == pl.Object:
        problem = f"the column {column.name[:40]!r} holds {str(column.dtype)[:40]!r}"
        raise InvalidInput(f"{problem} and not plain values: choose another with {option}")
    if column.dtype == pl.Binary:
        return column.bin.encode("hex")
    return (column.to_physical() if column.dtype == pl.Duration else column).cast(pl.String)


def coordinates(column: pl.Series, role: str, context: Context) -> Floats:
    """Decode a column as numbers, with NaN for any value that cannot be read.

    Text is tried as it stands, then with its spaces and commas mended, and then with its degree and
    hemisphere signs mended too. Each value takes the first reading that gives a number.
    """
    if column.dtype.is_numeric():
        return column.cast(pl.Float64).to_numpy()
    text, decimal = as_text(column, f"--{role}-column"), context.schema.decimal
    # Beside a decimal comma, the dots in a planar coordinate mark thousands.
    if decimal == "comma" and context.schema.planar:
        text = text.str.replace_all(".", "", literal=True)
    numbers = text.cast(pl.Float64, strict=False)
    for mend in (lambda odd: odd, _plain_signs):
        if len(rows := (numbers.is_null() & text.is_not_null()).arg_true()):
            odd = mend(text[rows].str.strip_chars())
            plain = odd.str.replace_all(",", "" if decimal == "point" else ".", literal=True)
            plain = plain.zip_with(odd.str.contains(GROUPED), odd) if decimal == "point" else plain
            numbers = numbers.scatter(rows, plain.cast(pl.Float64, strict=False))
            context.tell("commas", odd)
    context.tell("numbers", text, numbers, role)
    return numbers.to_numpy()


def _plain_signs(text: pl.Series) -> pl.Series:
    """Rewrite coordinates such as `12.5°W`, `(12.5)` and `12.5-` as plain signed numbers."""
    text = text.str.normalize("NFKC").str.replace_all(r"[\s°'\x00]+$|^['\s]+|°\s*", "")
    negative = r"^\(([\d.,]+)\)$|^([\d.,]+)\s*[-SW]$|^[SW]\s*([\d.,]+)$"
    text = text.str.replace("[\u2212\u2013]", "-").str.replace(negative, "-${1}${2}${3}")
    return text.str.replace(r"^([\d.,]+)\s*[NE]$|^[NE]\s*([\d.,]+)$", "${1}${2}")


def identifiers(column: pl.Series, *, typed: bool) -> pl.Series:
    """Return ids as text, null if missing, so that 12, 12.0 and " 12" in any file are one id.

    In a `typed` table, such as Parquet, strings were stored as strings and need no such mending.
    Unless they are blank, they are taken as they are.
    """
    if column.dtype.is_float():
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0").replace("-0", "0")
    text = as_text(column)
    if typed:
        # A blank id sorts outside the visible ASCII characters, which is quicker to see.
        suspect = not column.dtype.is_integer() and ((text < "!") | (text > "~")).any()
        return without(text, text.str.contains(BLANK)) if suspect else text
    # Only an id with a space, an unusual character or ".0" can need mending.
    if len(rows := text.str.contains(r"[^!-~]|\.0").arg_true()):
        odd = text[rows].str.normalize("NFC").str.strip_chars().str.strip_chars_end("\x00")
        text = text.clone().scatter(rows, odd.str.replace(r"^(-?\d+)\.0+$", "${1}"))
    # A spreadsheet's row of totals is no trajectory or user.
    return without(text, text.str.contains(MISSING + r"|^(?:grand )?total:?$"))


def without(ids: pl.Series, marked: pl.Series) -> pl.Series:
    """Return the ids, with the marked ones missing."""
    return ids.set(marked.fill_null(value=False), None) if marked.any() else ids


def says(column: pl.Series, words: str) -> Mask:
    """Return which values equal one of `words`, such as "false|no", ignoring case and padding."""
    found = as_text(column).str.contains(rf"(?i)^\s*(?:{words})\s*$")
    return found.fill_null(value=False).to_numpy()


def from_pairs(column: pl.Series) -> tuple[Mask, Ints, Floats, Floats]:
    """Decode a column of polylines that are written as `[[x, y], [x, y]]`.

    It returns which values have that form, the number of points in each of those, and the x and y
    of all their points.
    """
    cells = as_text(column, "--geometry-column").str.strip_chars()
    text = _lines(without(cells, cells.str.contains("\n", literal=True)).fill_null(""))
    # With its numbers deleted, a value shows its shape in brackets and commas.
    marks = pl.Series([text.translate(None, _WORD).decode()]).str.split("\n").explode()[1:-1]
    fits = marks.str.contains(_MARKS).to_numpy()
    # A list of n pairs has 2n - 1 commas.
    lengths = (marks.filter(fits).str.count_matches(",", literal=True).to_numpy() + 1) // 2
    words = (text if fits.all() else _lines(cells.filter(fits))).translate(_ONE_A_LINE, b"]")
    numbers = pl.read_csv(words, schema={"x": pl.Float64}, quote_char=None, ignore_errors=True)
    x, y = numbers["x"].to_numpy().reshape(lengths.sum(), 2).T
    return fits, lengths.astype(np.int64), x.copy(), y.copy()


def _lines(cells: pl.Series) -> bytes:
    """Return text values as the bytes of a CSV file with one column, named `x`."""
    lines = pl.concat([pl.Series(["x"]), cells, pl.Series([""])])
    return bytes(lines.str.join("\n").cast(pl.Binary)[0])


def from_wkb(column: pl.Series, *, lines: bool) -> tuple[Mask, Ints, Floats, Floats]:
    """Return which cells are plain WKB, the number of points in each, and all x and y.

    Plain WKB is little-endian and 2-D, and holds a line if `lines` is set, or else a point.
    """
    if column.dtype != pl.Binary:
        raise InvalidInput(f"{column.name!r} is not binary: remove the schema's geometry_format")
    # The header takes `top` bytes, and each point after it takes 16.
    cells, top = column.fill_null(b""), 9 if lines else 5
    lengths, spare = np.divmod(cells.bin.size().to_numpy().astype(np.int64) - top, 16)
    # The cast to fixed-width bytes cuts each value down to its header.
    heads = np.array(cells.to_numpy(), f"S{top}").view(_WKB_LINE if lines else _WKB_LINE[:2])
    fits = (heads["order"] == 1) & (heads["type"] == 1 + lines) & (spare == 0) & (lengths > 0)
    fits &= lengths == (heads["points"] if lines else 1)
    numbers = np.frombuffer(b"".join(cell[top:] for cell in cells.filter(fits)), "<f8")
    return fits, lengths[fits], numbers[0::2].copy(), numbers[1::2].copy()
