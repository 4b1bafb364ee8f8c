"""Write a layer of lines for a GIS, as GeoParquet or as a GeoPackage. Both need the extra `geo`."""

from __future__ import annotations

import json
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import polars as pl
import polars.selectors as cs

from dptraj_opendp.ingest.files import first_line


class Layer(NamedTuple):
    """A layer holds features for a GIS that all have one type of geometry.

    Attributes:
        name: A GIS shows the layer under this name.
        tables: These are one or more tables with the same columns, of which `geometry` holds WKB.
        multi: If true, the geometries are MultiLineStrings, and otherwise LineStrings.
        planar: If true, the coordinates are in an unknown system, and otherwise in WGS 84.
        bounds: These are the west, south, east and north edges of all features, if known.
        metadata: The file carries these named texts.
    """

    name: str
    tables: Iterable[pl.DataFrame]
    multi: bool
    planar: bool
    bounds: tuple[float, ...] | None = None
    metadata: Mapping[str, str] | None = None

    @property
    def kind(self) -> str:
        """Return the name of the type that all the layer's geometries have."""
        return "MultiLineString" if self.multi else "LineString"


def write_geoparquet(layer: Layer, file: BinaryIO) -> None:
    """Write a layer as GeoParquet 1.1, with a row group for each of its tables."""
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
    """Write a layer as GeoPackage 1.2, which older programs accept, with a spatial index."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    # GDAL wants a file of its own, under a name with the right suffix.
    with tempfile.TemporaryDirectory(prefix="dptraj-") as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        path, features = Path(folder, "layer.gpkg"), 0
        try:
            for number, table in enumerate(map(_for_sqlite, layer.tables)):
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


def _for_sqlite(table: pl.DataFrame) -> pl.DataFrame:
    """Return a table as a GeoPackage can hold it: with times in UTC, and lists as JSON text."""
    items = cs.list().list.eval(pl.element().cast(pl.String).fill_null("null")).list.join(",")
    in_utc = cs.datetime().dt.convert_time_zone("UTC")
    return table.with_columns(in_utc, ("[" + items + "]").name.keep())


def _to_arrow(table: pl.DataFrame) -> Any:
    """Convert a polars table to pyarrow, without the 64-bit `large_` types that some GIS lack."""
    import pyarrow

    def narrow(kind: Any) -> Any:
        """Return the Arrow type with 32-bit offsets that holds the same values as `kind`."""
        narrower = {"large_binary": pyarrow.binary(), "large_string": pyarrow.string()}
        is_list = pyarrow.types.is_large_list(kind)
        return pyarrow.list_(kind.value_type) if is_list else narrower.get(str(kind), kind)

    wide = table.to_arrow()
    return wide.cast(pyarrow.schema((field.name, narrow(field.type)) for field in wide.schema))
