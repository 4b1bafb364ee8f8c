"""Read numbers and ids as people and spreadsheets write them. Each value is read by itself."""

from __future__ import annotations

from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.core.data.columns import BLANK
from dptraj_opendp.core.data.grid import Floats, Mask
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.pieces import Context
from dptraj_opendp.io.report import quoted

MISSING: Final = r"(?i)^(?:|-|na|n/a|#n/a|nan|nat|null|none|<na>|\\n)$"
_GROUPED: Final = r"^[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?$"
_ROUNDED: Final = r"^\d(?:[.,]\d{1,5})?[eE]\+(?:1[1-9]|[2-9]\d)$"


def as_text(column: pl.Series, role: str) -> pl.Series:
    """A column of plain values as text."""
    if column.dtype.is_nested() or column.dtype == pl.Object:
        raise InvalidInput(
            f"the column {quoted(column.name)} holds {quoted(column.dtype)} and not plain values: "
            f"choose another with --{role}-column"
        )
    if column.dtype == pl.Binary:
        return column.bin.encode("hex")
    return (column.to_physical() if column.dtype == pl.Duration else column).cast(pl.String)


def doubt_if_mostly(bad: pl.Series, total: int, what: str, mend: str, context: Context) -> None:
    """A few unreadable values are faults in the data. A majority means that we misread it."""
    if len(bad) > total / 2 and (len(bad) > 2 or len(bad) == total > 1):
        context.doubt(
            f"the column {quoted(bad.name)} holds {quoted(bad[-1])}, which is not {what}: {mend}"
        )


def coordinates(column: pl.Series, role: str, context: Context) -> Floats:
    """The column as numbers. Those that are missing or unreadable are NaN."""
    if column.dtype.is_numeric():
        return column.cast(pl.Float64).to_numpy()
    text = as_text(column, role)
    if context.schema.decimal == "comma" and context.schema.planar:
        text = text.str.replace_all(".", "", literal=True)
    numbers = text.cast(pl.Float64, strict=False)
    if numbers.null_count() == text.null_count():
        return numbers.to_numpy()
    rows = np.flatnonzero((numbers.is_null() & text.is_not_null()).to_numpy())
    odd = text[rows].str.strip_chars()
    mended = _without_commas(odd, context).cast(pl.Float64, strict=False)
    if mended.has_nulls():
        mended = _without_commas(_plain_signs(odd), context).cast(pl.Float64, strict=False)
        bad = odd.filter(mended.is_null() & ~odd.str.contains(MISSING))
        mend = f"write decimal numbers, or choose another with --{role}-column"
        doubt_if_mostly(bad, len(text), "a number", mend, context)
        if len(bad):
            context.notes.warn(
                "{count} coordinates are not numbers, such as {example}", len(bad), bad[0]
            )
    values = numbers.to_numpy(writable=True)
    values[rows] = mended.to_numpy()
    return values


def _plain_signs(text: pl.Series) -> pl.Series:
    return (
        text.str.normalize("NFKC")
        .str.replace_all(r"[\s°'\x00]+$|^['\s]+|°\s*", "")
        .str.replace("[\u2212\u2013]", "-")
        .str.replace(r"^\(([\d.,]+)\)$|^([\d.,]+)\s*[-SW]$|^[SW]\s*([\d.,]+)$", "-${1}${2}${3}")
        .str.replace(r"^([\d.,]+)\s*[NE]$|^[NE]\s*([\d.,]+)$", "${1}${2}")
    )


def _without_commas(text: pl.Series, context: Context) -> pl.Series:
    if context.schema.decimal == "point":
        return text.str.replace_all(",", "", literal=True).zip_with(
            text.str.contains(_GROUPED), text
        )
    commas = text.filter(text.str.contains(r"\d,\d"))
    if context.schema.decimal is None and len(commas):
        if context.schema.planar and commas.str.contains(_GROUPED).all():
            context.doubt(
                f"the comma in {quoted(commas[0])} may mark decimals or thousands: "
                "give --decimal comma or --decimal point"
            )
        context.notes.guess("a comma in a number is a decimal mark", "--decimal")
    return text.str.replace(",", ".", literal=True)


def says(column: pl.Series, words: str) -> Mask:
    """Which values are one of these words, in any case."""
    found = as_text(column, "geometry").str.contains(rf"(?i)^\s*(?:{words})\s*$")
    return found.fill_null(value=False).to_numpy()


def identifiers(column: pl.Series, role: str, *, typed: bool) -> pl.Series:
    """Ids as text, null if missing, so that 12, 12.0 and " 12" in any file are one id.

    Text from a `typed` table, such as Parquet, was not retyped by anyone. Unless it is blank, it is
    taken as it is.
    """
    if column.dtype.is_float():
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0").replace("-0", "0")
    text = as_text(column, role)
    if typed:
        # A blank id sorts outside the visible ASCII characters, which is quicker to see.
        suspect = not column.dtype.is_integer() and ((text < "!") | (text > "~")).any()
        return without(text, text.str.contains(BLANK)) if suspect else text
    if text.str.contains(r"[^!-~]|\.0").any():
        text = text.str.normalize("NFC").str.strip_chars().str.strip_chars_end("\x00")
        text = text.str.replace(r"^(-?\d+)\.0+$", "${1}")
    return without(text, text.str.contains(MISSING + r"|^(?:grand )?total:?$"))


def without(ids: pl.Series, marked: pl.Series) -> pl.Series:
    """The ids, with the marked ones missing."""
    return ids.set(marked.fill_null(value=False), None) if marked.any() else ids


def is_rounded(ids: pl.Series) -> pl.Series:
    """Which ids a spreadsheet has rounded, as it does to 1.37E+18."""
    return ids.str.contains(_ROUNDED)
