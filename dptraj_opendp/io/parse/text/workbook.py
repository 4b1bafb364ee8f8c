"""A sheet of an Excel or OpenDocument workbook. It is made CSV, and then read as that is."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator

import attrs
import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.files.sources import Source
from dptraj_opendp.io.limits import Allowance
from dptraj_opendp.io.parse.text import delimited
from dptraj_opendp.io.parse.typed.base import chosen_layer
from dptraj_opendp.io.pieces import Context, Job
from dptraj_opendp.io.report import first_line
from dptraj_opendp.io.schema.crs import GEO_EXTRA


def read(source: Source, context: Context) -> Iterator[Job]:
    """A job for each block of rows."""
    if context.pinned:
        as_csv(source, context)  # Otherwise it was, to guess from.
    context = attrs.evolve(context, schema=attrs.evolve(context.schema, encoding=None))
    yield from delimited.read(source, context)


def as_csv(source: Source, context: Context) -> str:
    """Put the sheet's cells as text in the place of the file's bytes. Returns the sheet's name."""
    try:
        import fastexcel
    except ImportError:
        raise InvalidInput(f"it is a workbook: {GEO_EXTRA}, or save it as CSV") from None
    data = source.file().read()
    if not context.pinned and zipfile.is_zipfile(source.file()):
        size = sum(member.file_size for member in zipfile.ZipFile(source.file()).infolist())
        Allowance().take(size, len(data))
    try:
        book = fastexcel.read_excel(data)
        sheets = (
            {
                name: book.load_sheet(name, header_row=None, n_rows=0, dtypes="string")
                for name in book.sheet_names
            }
            if context.schema.layer is None and book.sheet_names[1:]
            else {}
        )
        filled = [name for name, sheet in sheets.items() if sheet.total_height]
        name = chosen_layer(filled or book.sheet_names, context.schema.layer, "sheet")
        cells = pl.DataFrame(book.load_sheet(name, header_row=None, dtypes="string"))
    except fastexcel.FastExcelError as error:
        raise InvalidInput(
            f"it is not a whole workbook ({first_line(error)}): save it as CSV"
        ) from None
    # A time of day is a time on the day before a spreadsheet's first.
    text = pl.all().cast(pl.String).str.replace(r"^1899-12-3[01] ", "")
    cells = cells.select(text.str.replace_all(r"[\r\n]", " "))
    separator = context.schema.delimiter
    source.become(cells.write_csv(include_header=False, separator=separator).encode())
    return name
