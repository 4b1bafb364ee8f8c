"""Define what Parquet files, GDAL's layers and tables in memory have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Final

import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import parquet
from dptraj_opendp.ingest.jobs import Job
from dptraj_opendp.ingest.rows import check_columns
from dptraj_opendp.io.context import SAMPLE_ROWS, Preview, ReadContext
from dptraj_opendp.io.decode.table import TableDecoder
from dptraj_opendp.io.report import listed, quoted

_FEW_ROWS: Final = 2000
"""A table with geometries, whose rows may be large, is sampled by only this many rows."""


class TypedTable(ABC):
    """This is a table whose columns have types, and which is read in batches of rows.

    Attributes:
        names: These are the names of its columns.
        geometry: The table marks this column as its geometry, if any.
        systems: This maps each column of geometries to its CRS, or to None if that is unknown.
        layer: The table is this layer of its file, if the format has layers.
    """

    names: list[str]
    geometry: str | None = None
    layer: str | None = None
    systems: Mapping[str, object] = MappingProxyType({})

    @abstractmethod
    def batches(self, names: list[str], rows: int) -> Iterator[pl.DataFrame]:
        """Yield the named columns in one batch or more, of about `rows` rows each."""

    def head(self, names: list[str], rows: int) -> pl.DataFrame:
        """Return about `rows` of the first rows of the named columns."""
        return next(self.batches(names, rows))

    def disorder(self, context: ReadContext) -> str | None:
        """Return why this table's rows may not be in their original order, or None if they are."""
        return None

    def preview(self) -> Preview:
        """Return the first rows, to guess the roles of the columns from."""
        rows = SAMPLE_ROWS if self.geometry is None else _FEW_ROWS
        return Preview(self.head(self.names, rows), self.geometry, layer=self.layer)

    def read(self, context: ReadContext) -> Iterator[Job]:
        """Yield a parsing job for each batch of rows. The batch size never changes the result."""
        schema, rows = context.schema, parquet.BATCH_ROWS
        if (geometry := schema.columns.geometry) is not None and geometry in self.systems:
            if (crs := self.systems[geometry]) is None and not (schema.planar or schema.crs):
                context.notes.guess("a geometry without a CRS is in degrees", "--crs")
            context = context.in_crs(crs)
        reader, used = TableDecoder(context, typed=True), schema.columns.used
        check_columns(used, self.names)
        if geometry is not None:
            sample = self.head(used, _FEW_ROWS)
            row_size = sample.estimated_size() / max(sample.height, 1)
            rows = max(1, int(16 * parquet.BATCH_ROWS / max(row_size, 64)))
        batches = self.batches(used, rows)
        if (schema.record == "point" or schema.join_rows) and (why := self.disorder(context)):
            if schema.columns.time is None and schema.columns.step is None:
                raise InvalidInput(f"{why}, and no column orders the points: add a time or a step")
            # Sorting by every column makes the order of equal times depend on those rows alone.
            table = pl.concat(batches).sort(pl.all())
            batches = table.iter_slices(rows) if table.height else iter([table])
        yield from (Job(lambda chunks, _: reader.parse(chunks[0]), each, None) for each in batches)


def chosen_layer(names: Sequence[str], wanted: str | None, what: str) -> str:
    """Return the layer `wanted` among a file's `names`, or the only one if `wanted` is None.

    Otherwise `InvalidInput` is raised, whose message uses the word `what`, "layer" or "sheet".
    """
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is not None and wanted in names:
        return wanted
    problem = f"{len(names)} {what}s to read" if wanted is None else f"no {what} {quoted(wanted)}"
    raise InvalidInput(f"it has {problem}: give --layer one of {listed(names) or 'none'}")


def from_arrow(batch: Any) -> pl.DataFrame:
    """Return a pyarrow batch as a polars table, without extension types.

    A byte that is not UTF-8 becomes an escape, and so affects only its own cell.
    """
    import pyarrow

    columns = []
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        column = getattr(column, "storage", column)
        try:
            column.validate(full=column.type == pyarrow.string())
        except pyarrow.ArrowInvalid:
            cells = column.cast(pyarrow.binary()).to_pylist()
            column = [None if c is None else c.decode(errors="backslashreplace") for c in cells]
        columns.append(pl.Series(name, column))
    return pl.DataFrame(columns)
