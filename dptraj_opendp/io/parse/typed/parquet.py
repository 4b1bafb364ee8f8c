"""Read Parquet and GeoParquet whose geometries may have any form and any CRS."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.jobs import Job
from dptraj_opendp.ingest.parquet import in_degrees, partitions, slices, whole_file
from dptraj_opendp.io.context import Preview, ReadContext
from dptraj_opendp.io.extras import GEO_EXTRA, if_missing
from dptraj_opendp.io.parse.typed.base import TypedTable, from_arrow


def read(source: Source, context: ReadContext) -> Iterator[Job]:
    """Yield a parsing job for each batch of a Parquet file's rows, in the schema's columns."""
    with whole_file():
        table, geometry = ParquetTable(source), context.schema.columns.geometry
        needs_pyarrow, planar = table.arrow is not None, context.schema.planar
        if geometry and (needs_pyarrow or not (planar or in_degrees(source, geometry))):
            context.notes.geometry_formats.add("other")
        yield from table.read(context)


def preview(source: Source, context: ReadContext) -> Preview:
    """Return the first rows of a Parquet file."""
    with whole_file():
        return ParquetTable(source).preview()


class ParquetTable(TypedTable):
    """This reads a Parquet file with polars, or with pyarrow if it has GeoParquet 2's types.

    Attributes:
        arrow: This is pyarrow's handle on the file, or None if polars reads it.
        about: This is what GeoParquet's metadata says of the primary geometry column.
    """

    def __init__(self, source: Source) -> None:
        self.arrow: Any = None
        self.about: dict[str, Any] = {}
        self._source, self.systems = source, {}
        try:
            metadata = pl.read_parquet_metadata(source.file())
            names = list(pl.read_parquet_schema(source.file()))
        except pl.exceptions.PolarsError as error:
            if not re.search("LogicalType|thrift", str(error)):
                raise
            metadata, names = self._open_with_pyarrow(source)
        if "geo" in metadata:
            self._read_geo(metadata["geo"])
        self._partitions = partitions(source.place, names)
        self.names = [*names, *self._partitions]

    def _open_with_pyarrow(self, source: Source) -> tuple[dict[str, str], list[str]]:
        """Open GeoParquet 2, note each geometry's CRS, and return the metadata and column names."""
        with if_missing(InvalidInput(f"it is GeoParquet 2, or else damaged: {GEO_EXTRA}")):
            import pyarrow.parquet
        self.arrow = pyarrow.parquet.ParquetFile(source.file())
        pairs = (self.arrow.metadata.metadata or {}).items()
        metadata = {key.decode(): value.decode(errors="replace") for key, value in pairs}
        systems: dict[str, object] = {}
        for column in self.arrow.schema:
            kind = json.loads(column.logical_type.to_json())
            if kind["Type"] in ("Geometry", "Geography"):
                crs = kind.get("crs") or "OGC:CRS84"
                crs = metadata.get(crs.removeprefix("projjson:"), crs)
                systems[column.path] = None if crs == "srid:0" else crs
        self.geometry, self.systems = next(iter(systems), None), systems
        return metadata, self.arrow.schema_arrow.names

    def _read_geo(self, text: str) -> None:
        """Note the primary geometry column and each column's CRS, from the `geo` metadata."""
        try:
            geo = json.loads(text)
            self.geometry = str(geo["primary_column"])
            self.about = dict(geo["columns"][self.geometry])
            declared = {name: c["crs"] for name, c in geo["columns"].items() if "crs" in c}
            self.systems = dict.fromkeys(geo["columns"], "OGC:CRS84") | {**self.systems, **declared}
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InvalidInput("its GeoParquet metadata is malformed: export it again") from None
        if "polygon" in str(self.about.get("encoding")):
            raise InvalidInput("it holds polygons: give a file of points or lines")

    def batches(self, names: list[str], rows: int) -> Iterator[pl.DataFrame]:
        """Yield the named columns in batches, including any from folders such as `year=2024`."""
        stored = [name for name in names if name not in self._partitions]
        folders = [value for name, value in self._partitions.items() if name in names]
        return (batch.with_columns(folders) for batch in self._stored(stored, rows))

    def _stored(self, names: list[str], rows: int) -> Iterator[pl.DataFrame]:
        """Yield batches of columns that are in the Parquet file, and not in its folders' names."""
        if self.arrow is None:
            yield from slices(self._source, names, rows)
        elif self.arrow.metadata.num_rows:
            yield from map(from_arrow, self.arrow.iter_batches(rows, columns=names))
        else:
            yield from_arrow(self.arrow.read(names))
