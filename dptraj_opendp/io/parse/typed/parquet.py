"""Parquet and GeoParquet."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.cells.table import column_named
from dptraj_opendp.io.files.sources import Source
from dptraj_opendp.io.parse.typed.base import Typed, from_arrow
from dptraj_opendp.io.pieces import Context, Job, Preview
from dptraj_opendp.io.report import first_line
from dptraj_opendp.io.schema.crs import GEO_EXTRA


def read(source: Source, context: Context) -> Iterator[Job]:
    """Jobs for slices of the columns that are needed."""
    with _whole():
        yield from _Parquet(source).read(context)


def preview(source: Source, context: Context) -> Preview:
    """The first rows."""
    with _whole():
        return _Parquet(source).preview()


@contextmanager
def _whole() -> Iterator[None]:
    try:
        yield
    except InvalidInput:
        raise
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, ValueError) as error:
        raise InvalidInput(
            f"it is not a whole Parquet file ({first_line(error)}): copy or export it again"
        ) from None


def _unquoted(text: str) -> str:
    return unquote(text.encode(errors="backslashreplace"), errors="backslashreplace")


class _Parquet(Typed):
    """polars reads it, unless it has the geometry types of GeoParquet 2, which need pyarrow."""

    def __init__(self, source: Source) -> None:
        self._arrow: Any = None
        self.systems = {}
        try:
            metadata = pl.read_parquet_metadata(source.file())
            where = source.path.absolute() if source.path else source.file()
            self._table = pl.scan_parquet(where, glob=False)
            names = self._table.collect_schema().names()
        except pl.exceptions.PolarsError as error:
            if not re.search("LogicalType|thrift", str(error)):
                raise
            metadata, names = self._open_with_pyarrow(source)
        if "geo" in metadata:
            self._read_geo(metadata["geo"])
        # Spark and Arrow move a partition's column out of the file and into its folder's name.
        pairs = (part.split("=", 1) for part in source.place.parts[:-1] if "=" in part)
        folders = {_unquoted(name): _unquoted(value) for name, value in pairs}
        self._partitions = {name: value for name, value in folders.items() if name not in names}
        self.names = [*names, *self._partitions]

    def _open_with_pyarrow(self, source: Source) -> tuple[dict[str, str], list[str]]:
        try:
            import pyarrow.parquet
        except ImportError:
            raise InvalidInput(f"it is GeoParquet 2, or else damaged: {GEO_EXTRA}") from None
        self._arrow = pyarrow.parquet.ParquetFile(source.file())
        pairs = (self._arrow.metadata.metadata or {}).items()
        metadata = {key.decode(): value.decode(errors="replace") for key, value in pairs}
        systems: dict[str, object] = {}
        for column in self._arrow.schema:
            kind = json.loads(column.logical_type.to_json())
            if kind["Type"] in ("Geometry", "Geography"):
                crs = kind.get("crs") or "OGC:CRS84"
                crs = metadata.get(crs.removeprefix("projjson:"), crs)
                systems[column.path] = None if crs == "srid:0" else crs
        self.geometry, self.systems = next(iter(systems), None), systems
        return metadata, self._arrow.schema_arrow.names

    def _read_geo(self, text: str) -> None:
        try:
            geo = json.loads(text)
            self.geometry = str(geo["primary_column"])
            encoding = str(geo["columns"][self.geometry].get("encoding"))
            declared = {name: c["crs"] for name, c in geo["columns"].items() if "crs" in c}
            self.systems = dict.fromkeys(geo["columns"], "OGC:CRS84") | {**self.systems, **declared}
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InvalidInput("its GeoParquet metadata is malformed: export it again") from None
        if "polygon" in encoding:
            raise InvalidInput("it holds polygons: give a file of points or lines")

    def batches(self, names: list[str], rows: int) -> Iterator[pl.DataFrame]:
        stored = [name for name in names if name not in self._partitions]
        for batch in self._stored(stored, rows):
            yield batch.with_columns(
                pl.lit(None if value == "__HIVE_DEFAULT_PARTITION__" else value, pl.String).alias(
                    name
                )
                for name, value in self._partitions.items()
                if name in names
            )

    def _stored(self, names: list[str], rows: int) -> Iterator[pl.DataFrame]:
        if self._arrow is None:
            total = self._table.select(pl.len()).collect().item()
            table = self._table.select(map(column_named, names))
            yield from (
                table.slice(start, rows).collect() for start in range(0, max(total, 1), rows)
            )
        elif self._arrow.metadata.num_rows:
            yield from map(from_arrow, self._arrow.iter_batches(rows, columns=names))
        else:
            yield from_arrow(self._arrow.read(names))
