"""Write a layer of lines for a GIS, as GeoParquet or as a GeoPackage. Both need the extra `geo`."""

from __future__ import annotations

import json
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import polars as pl

from dptraj_opendp.ingest.files import first_line


class Layer(NamedTuple):
    """Features that all have one type of geometry.

    Attributes:
        name: What a GIS calls it.
        tables: One or more, with the same columns. The one named `geometry` holds WKB.
        multi: Whether they are MultiLineStrings, and not LineStrings.
        planar: Whether the coordinates are in a system that is not known, and not in WGS 84.
        bounds: West, south, east and north, if they are known.
        metadata: Named texts for the file to carry.
    """

    name: str
    tables: Iterable[pl.DataFrame]
    multi: bool
    planar: bool
    bounds: tuple[float, ...] | None = None
    metadata: Mapping[str, str] | None = None

    @property
    def kind(self) -> str:
        """The name of the geometries' type."""
        return "MultiLineString" if self.multi else "LineString"


def write_geoparquet(layer: Layer, file: BinaryIO) -> None:
    """Version 1.1, with a row group for each table."""
    import pyarrow.parquet

    column: dict[str, object] = {"encoding": "WKB", "geometry_types": [layer.kind]}
    if layer.planar:
        column["crs"] = None  # Without the key, it is longitude and latitude in WGS 84.
    if layer.bounds is not None:
        column["bbox"] = layer.bounds
    geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": column}}
    tables = map(_to_arrow, layer.tables)
    first = next(tables)
    schema = first.schema.with_metadata({**(layer.metadata or {}), "geo": json.dumps(geo)})
    with pyarrow.parquet.ParquetWriter(file, schema, use_dictionary=False) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def write_geopackage(layer: Layer, file: BinaryIO) -> None:
    """Version 1.2, which older programs open without a warning. It has a spatial index."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    # GDAL wants a file of its own, under a name with the right suffix.
    with tempfile.TemporaryDirectory(prefix="dptraj-") as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        path, features = Path(folder, "layer.gpkg"), 0
        try:
            for number, table in enumerate(_for_sqlite(layer.tables)):
                pyogrio.write_arrow(
                    _to_arrow(table),
                    path,
                    layer=layer.name,
                    geometry_name="geometry",
                    geometry_type=layer.kind,
                    crs=None if layer.planar else "EPSG:4326",
                    append=number > 0,
                    layer_metadata=None if number else layer.metadata,
                    dataset_options={"VERSION": "1.2"},
                    layer_options={"SRID": "-1"} if layer.planar else {},
                )
                features += table.height
            # SQLite may find the disk full only as it commits, and pyogrio does not always say so.
            if pyogrio.read_info(path, force_feature_count=True)["features"] != features:
                raise DataLayerError("features were lost")
        except (DataLayerError, DataSourceError, RuntimeError) as error:
            raise OSError(f"{first_line(error)}, in {tempfile.gettempdir()}") from None
        with path.open("rb") as whole:
            shutil.copyfileobj(whole, file)


def _for_sqlite(tables: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """A GeoPackage has its times in UTC, and no lists: those become JSON."""
    for table in tables:
        for name, kind in table.schema.items():
            if isinstance(kind, pl.Datetime):
                table = table.with_columns(pl.col(name).dt.convert_time_zone("UTC"))
            elif isinstance(kind, pl.List):
                items = pl.col(name).list.eval(pl.element().cast(pl.String).fill_null("null"))
                table = table.with_columns(pl.format("[{}]", items.list.join(",")).alias(name))
        yield table


def _to_arrow(table: pl.DataFrame) -> Any:
    """With 32-bit offsets, which every reader knows."""
    import pyarrow

    def narrow(kind: Any) -> Any:
        if pyarrow.types.is_large_list(kind):
            return pyarrow.list_(kind.value_type)
        return {"large_binary": pyarrow.binary(), "large_string": pyarrow.string()}.get(
            str(kind), kind
        )

    wide = table.to_arrow()
    return wide.cast(pyarrow.schema((field.name, narrow(field.type)) for field in wide.schema))
