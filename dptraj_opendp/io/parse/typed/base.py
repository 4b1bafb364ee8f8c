"""What is common to the tables whose columns have types."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, Final

import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import parquet
from dptraj_opendp.ingest.jobs import Job, Piece
from dptraj_opendp.ingest.rows import check_columns
from dptraj_opendp.io.context import SAMPLE_ROWS, Context, Preview
from dptraj_opendp.io.decode.table import TableDecoder
from dptraj_opendp.io.report import listed, quoted

_FEW_ROWS: Final = 2000


class Typed(ABC):
    """A table that is read in batches.

    Attributes:
        names: Its columns.
        geometry: The column that it marks as its geometry.
        systems: The CRS of each column of geometries, None where that is said to be unknown.
    """

    names: list[str]
    geometry: str | None = None
    systems: Mapping[str, object] = MappingProxyType({})

    @abstractmethod
    def batches(self, names: list[str], rows: int) -> Iterator[pl.DataFrame]:
        """These columns, in one batch or more of about so many rows."""

    def head(self, names: list[str], rows: int) -> pl.DataFrame:
        """The first rows of these columns."""
        return next(self.batches(names, rows))

    def disorder(self, context: Context) -> str | None:
        """Why other rows may have changed the order of a trajectory's rows, if they may."""
        return None

    def sorted_batches(self, names: list[str], rows: int) -> Iterator[pl.DataFrame]:
        """Like `batches`, once the rows are sorted by all these columns."""
        table = pl.concat(self.batches(names, rows)).sort(pl.all())
        return table.iter_slices(rows) if table.height else iter([table])

    def preview(self) -> Preview:
        """The first rows."""
        rows = SAMPLE_ROWS if self.geometry is None else _FEW_ROWS
        return Preview(self.head(self.names, rows), self.geometry)

    def read(self, context: Context) -> Iterator[Job]:
        """A job for each batch. The result does not depend on their size."""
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
        batches = self.batches
        if (schema.record == "point" or schema.join_rows) and (why := self.disorder(context)):
            if schema.columns.time is None and schema.columns.step is None:
                raise InvalidInput(f"{why}, and no column orders the points: add a time or a step")
            batches = self.sorted_batches
        yield from (Job(partial(_parse, reader), batch, None) for batch in batches(used, rows))


def _parse(reader: TableDecoder, batches: list[pl.DataFrame], context: Context) -> Piece:
    return reader.parse(batches[0])


def chosen_layer(names: Sequence[str], wanted: str | None, what: str) -> str:
    """The layer or sheet that is wanted, or else the only one."""
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is None or wanted not in names:
        problem = (
            f"{len(names)} {what}s to read" if wanted is None else f"no {what} {quoted(wanted)}"
        )
        raise InvalidInput(f"it has {problem}: give --layer one of {listed(names) or 'none'}")
    return wanted


def from_arrow(batch: Any) -> pl.DataFrame:
    """A pyarrow batch, without extension types. A byte that is not UTF-8 spoils its own cell."""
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
