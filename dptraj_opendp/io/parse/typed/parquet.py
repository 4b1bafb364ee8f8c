"""Parquet and GeoParquet."""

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
from dptraj_opendp.io.context import Context, Preview
from dptraj_opendp.io.crs import GEO_EXTRA
from dptraj_opendp.io.parse.typed.base import Typed, from_arrow


def read(source: Source, context: Context) -> Iterator[Job]:
    """Jobs for slices of the columns that are needed."""
    with whole_file():
        table, geometry = Parquet(source), context.schema.columns.geometry
        if geometry and (
            table.arrow or not (context.schema.planar or in_degrees(source, geometry))
        ):
            context.notes.geometry_formats.add("other")
        yield from table.read(context)


def preview(source: Source, context: Context) -> Preview:
    """The first rows."""
    with whole_file():
        return Parquet(source).preview()


class Parquet(Typed):
    """polars reads it, unless it has the geometry types of GeoParquet 2, which need pyarrow.

    Attributes:
        about: What GeoParquet's metadata says of the primary geometry column.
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
        try:
            import pyarrow.parquet
        except ImportError:
            raise InvalidInput(f"it is GeoParquet 2, or else damaged: {GEO_EXTRA}") from None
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
        stored = [name for name in names if name not in self._partitions]
        folders = [value for name, value in self._partitions.items() if name in names]
        return (batch.with_columns(folders) for batch in self._stored(stored, rows))

    def _stored(self, names: list[str], rows: int) -> Iterator[pl.DataFrame]:
        if self.arrow is None:
            yield from slices(self._source, names, rows)
        elif self.arrow.metadata.num_rows:
            yield from map(from_arrow, self.arrow.iter_batches(rows, columns=names))
        else:
            yield from_arrow(self.arrow.read(names))
