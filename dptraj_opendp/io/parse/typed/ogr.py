"""Read GeoPackage, Shapefile and FlatGeobuf with GDAL, through pyogrio."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack

import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.jobs import Job
from dptraj_opendp.io import gdal
from dptraj_opendp.io.context import Preview, ReadContext
from dptraj_opendp.io.parse.typed.base import TypedTable, chosen_layer, from_arrow
from dptraj_opendp.io.schema.value import GEOMETRY


def read(source: Source, context: ReadContext) -> Iterator[Job]:
    """Yield a parsing job for each batch of features in a GeoPackage, shapefile or FlatGeobuf."""
    with gdal.opened(source, context.schema.format) as file:
        yield from _Layer(file, context).read(context)


def preview(source: Source, context: ReadContext) -> Preview:
    """Return the first features of the layer that will be read."""
    with gdal.opened(source, context.schema.format) as file:
        return _Layer(file, context).preview()


class _Layer(TypedTable):
    """This reads one layer through GDAL: the schema's, or else the only one of points or lines."""

    def __init__(self, file: str | bytes, context: ReadContext) -> None:
        layers = gdal.layers(file)
        shaped = [name for name, kind in layers.items() if kind and "Polygon" not in kind]
        wanted = context.schema.layer if context.schema.format == "gpkg" else None
        self.layer = chosen_layer(list(layers) if wanted or not shaped else shaped, wanted, "layer")
        self._file, about = file, gdal.describe(file, self.layer)
        self.names = about["fields"].tolist()
        if about["geometry_type"] is not None:
            self.geometry, self.systems = GEOMETRY, {GEOMETRY: about["crs"]}
            self.names.append(GEOMETRY)
        flat = context.schema.format == "fgb"
        self._indexed = flat and about["capabilities"]["fast_spatial_filter"]
        self._declared = about["features"] if flat else 0

    def disorder(self, context: ReadContext) -> str | None:
        """Return why the features are out of order, if they are in an indexed FlatGeobuf file."""
        return "FlatGeobuf's index has changed the order of its rows" if self._indexed else None

    def batches(self, names: list[str], rows: int) -> Iterator[pl.DataFrame]:
        """Yield the named columns in batches, and refuse a FlatGeobuf file that is cut short."""
        import pyogrio

        opened = pyogrio.open_arrow(
            self._file,
            layer=self.layer,
            columns=[name for name in names if name != GEOMETRY],
            read_geometry=GEOMETRY in names,
            batch_size=rows,
            use_pyarrow=True,
        )
        with ExitStack() as stack:
            with warnings.catch_warnings(action="ignore"):
                about, stream = stack.enter_context(opened)
            own = {about["geometry_name"] or "wkb_geometry": GEOMETRY}
            count = 0
            for batch in stream:
                count += len(batch)
                yield from_arrow(batch).rename(own, strict=False)
            if count < self._declared:
                raise InvalidInput(gdal.DAMAGED.format("it has fewer features than it declares"))
            if not count:
                yield from_arrow(stream.schema.empty_table()).rename(own, strict=False)
