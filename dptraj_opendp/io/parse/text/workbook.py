"""Read a sheet of an Excel or OpenDocument workbook, by turning it into CSV first.

This needs only fastexcel, from the extra `excel`. polars takes the cells without pyarrow.
"""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from functools import partial, reduce
from typing import TYPE_CHECKING, Final

import attrs
import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source, first_line
from dptraj_opendp.ingest.jobs import Job
from dptraj_opendp.io.context import ReadContext
from dptraj_opendp.io.extras import EXCEL_EXTRA, if_missing
from dptraj_opendp.io.guess.columns import names_coordinates
from dptraj_opendp.io.guess.opening import RewindableSource, UnpackLimit
from dptraj_opendp.io.options import DEFAULT_OPTIONS
from dptraj_opendp.io.parse.text import delimited
from dptraj_opendp.io.parse.typed.base import chosen_layer
from dptraj_opendp.io.report import quoted

if TYPE_CHECKING:
    from fastexcel import ExcelReader

_FREE_CELLS: Final = 2**23
"""A worksheet's used range may span this many cells, plus twenty for each one that is filled."""
_FILLED: Final = r"""\sr=["'][A-Z]+\d+[^>]*[^/>]>"""
"""This matches the reference, such as `r="B7"`, of a cell with content in a worksheet's XML."""
_CELL: Final = rb"<c (?=[^>]*%b)[^>]*?(?:/>|>.*?</c>)"
"""This is a template for a pattern that matches a worksheet's cell by one of its attributes."""
_ERROR: Final = re.compile(_CELL % rb'\bt="e"', re.DOTALL)
"""This matches a cell that holds an error value, such as `#N/A`, in a worksheet's XML."""
_FAR: Final = re.compile(_CELL % rb'\br="[A-Z]{3}\d', re.DOTALL)
"""This matches a cell in column AAA or further right in a worksheet's XML."""
_NO_DATE: Final = re.compile(
    rb'(<c [^>]*?)\bs="\d+"([^>]*>(?:<f[^>]*>[^<]*</f>)?<v>-?(?:\d{8}|[\d.]+[eE]\+?\d))'
)
"""This captures the XML around the style of a cell whose number is too large to be a date."""


def read(source: Source, context: ReadContext) -> Iterator[Job]:
    """Yield a parsing job for each block of rows in the chosen sheet of a workbook."""
    context = attrs.evolve(context, schema=attrs.evolve(context.schema, encoding=None))
    yield from delimited.read(as_csv(source, context)[0], context)


def _sanitized(data: bytes) -> bytes:
    """Return a workbook without the cells on which fastexcel fails or runs out of memory.

    Those are error values that it does not know, and lone cells far to the right of the table. A
    number that is too large for a date loses its style, so that it is not read as one.
    """
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as book, zipfile.ZipFile(copy, "w") as to:
        for name in dict.fromkeys(book.namelist()):
            part = book.read(name)
            if "worksheets/" in name and name.endswith(".xml"):
                part = _NO_DATE.sub(rb"\1\2", _ERROR.sub(b"", part))
                part = part if b' r="ZZ' in part and b' r="ZY' in part else _FAR.sub(b"", part)
                part = re.sub(rb"<dimension [^>]*/>", b"", part)
                _check_extent(part)
            to.writestr(name, part)
    return copy.getvalue()


def _check_extent(sheet: bytes) -> None:
    """Refuse a sheet that is nearly all empty cells, since fastexcel allocates each of them."""
    places = pl.Series([sheet.decode("latin-1")]).str.extract_all(_FILLED).explode().drop_nulls()
    rows = places.str.extract(r"(\d+)").cast(pl.Float64).to_numpy()
    letters = places.str.extract("([A-Z]+)").unique()
    columns = (reduce(lambda n, c: 26 * n + ord(c) - 64, name[:5], 0) for name in letters)
    if max(columns, default=0) * rows.max(initial=0) > _FREE_CELLS + 20 * len(places):
        raise InvalidInput(
            "a sheet has a cell far below or beside its table: delete it, or save the table as CSV"
        )


def _chosen_sheet(book: ExcelReader, context: ReadContext) -> str:
    """Return the name of the worksheet to read: the schema's, or else the only one with cells.

    If the schema is guessed and only one of several sheets has a header that names coordinates,
    that one is taken.
    """
    names, wanted = book.sheet_names, context.schema.layer
    if wanted is None and len(names) > 1:
        load = partial(book.load_sheet, header_row=None, n_rows=100, dtypes="string")
        tops = {name: pl.DataFrame(sheet) for name in names if (sheet := load(name)).total_height}
        names = list(tops) or names
        tables = [name for name, top in tops.items() if _has_header(top)]
        if context.guessed and len(tables) == 1 < len(names):
            context.notes.guess(f"of {len(names)} sheets, {quoted(tables[0])} is read", "--layer")
            return tables[0]
    return chosen_layer(names, wanted, "sheet")


def _has_header(rows: pl.DataFrame) -> bool:
    """Return whether any of these rows of text names the columns of coordinates."""
    return any(names_coordinates(list(filter(None, row)), DEFAULT_OPTIONS) for row in rows.rows())


def as_csv(source: Source, context: ReadContext) -> tuple[Source, str]:
    """Return the chosen sheet of a workbook as a CSV file in memory, and the sheet's name."""
    with if_missing(InvalidInput(f"it is a workbook: {EXCEL_EXTRA}, or save it as CSV")):
        import fastexcel
    data = source.file().read()
    if zipfile.is_zipfile(source.file()):
        size = sum(member.file_size for member in zipfile.ZipFile(source.file()).infolist())
        UnpackLimit().take(size * context.guessed, len(data))
        data = _sanitized(data)
    try:
        book = fastexcel.read_excel(data)
        name = _chosen_sheet(book, context)
        cells = pl.DataFrame(book.load_sheet(name, header_row=None, dtypes="string"))
    except (fastexcel.FastExcelError, pl.exceptions.PanicException) as error:
        problem = f"it is not a whole workbook ({first_line(error)})"
        raise InvalidInput(f"{problem}: save it as CSV") from None
    # A time of day is a time on the day before a spreadsheet's first.
    text = pl.all().cast(pl.String).str.replace(r"^1899-12-3[01] ", "")
    cells = cells.select(text.str.replace_all(r"[\r\n]", " "))
    separator = context.schema.delimiter
    table = io.BytesIO(cells.write_csv(include_header=False, separator=separator).encode())
    return RewindableSource(source.name, source.place, None, table), name
