"""GeoPackage, Shapefile and FlatGeobuf, read by GDAL through pyogrio."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Final

import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source, first_line
from dptraj_opendp.ingest.jobs import Job
from dptraj_opendp.io.context import Context, Preview
from dptraj_opendp.io.crs import GEO_EXTRA
from dptraj_opendp.io.parse.typed.base import Typed, chosen_layer, from_arrow
from dptraj_opendp.io.schema.value import GEOMETRY, Format

FORMATS: Final[dict[Format, tuple[bytes, str]]] = {
    "gpkg": (b"SQLite format", "a GeoPackage"),
    "shp": (b"\x00\x00\x27\x0a", "a shapefile"),
    "fgb": (b"fgb\x03", "FlatGeobuf"),
}
"""Each one's first bytes. GDAL gets nothing else, since other formats can name a server to ask."""


def read(source: Source, context: Context) -> Iterator[Job]:
    """Jobs for batches of a layer's features."""
    with _opened(source, context) as layer:
        yield from layer.read(context)


def preview(source: Source, context: Context) -> Preview:
    """The first features."""
    with _opened(source, context) as layer:
        return layer.preview()._replace(layer=layer.name)


@contextmanager
def _opened(source: Source, context: Context) -> Iterator[_Layer]:
    magic, title = next(about for name, about in FORMATS.items() if name == context.schema.format)
    if not source.head.startswith(magic):
        raise InvalidInput(f"it is not {title}: check --format, or the schema's format")
    try:
        import pyarrow
        import pyogrio.errors
    except ImportError:
        raise InvalidInput(f"it is {title}: {GEO_EXTRA}, or export it as GeoJSON") from None
    errors = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, pyarrow.ArrowException)
    try:
        yield _Layer(source, context)
    except errors as error:
        raise InvalidInput(
            f"it cannot be read as {title} ({first_line(error)}): copy or export it again"
        ) from None


class _Layer(Typed):
    def __init__(self, source: Source, context: Context) -> None:
        import pyogrio

        self._file: str | bytes
        if source.path is not None and "!" not in str(source.place):
            self._file = str(source.place)
        elif context.schema.format == "shp":
            self._file = f"/vsizip/{source.place}"  # Its other files lie beside it there.
        else:
            self._file = source.file().read()
        with warnings.catch_warnings(action="ignore"):  # Of heights and measures, which go unused.
            layers = dict(pyogrio.list_layers(self._file).tolist())
            shaped = [name for name, kind in layers.items() if kind and "Polygon" not in kind]
            wanted = context.schema.layer if context.schema.format == "gpkg" else None
            self.name = chosen_layer(
                list(layers) if wanted or not shaped else shaped, wanted, "layer"
            )
            about = pyogrio.read_info(self._file, layer=self.name)
        self.names = about["fields"].tolist()
        if about["geometry_type"] is not None:
            crs = None if "Undefined" in str(about["crs"]) else about["crs"]
            self.geometry, self.systems = GEOMETRY, {GEOMETRY: crs}
            self.names.append(GEOMETRY)
        self._indexed = (
            context.schema.format == "fgb" and about["capabilities"]["fast_spatial_filter"]
        )

    def disorder(self, context: Context) -> str | None:
        return "FlatGeobuf's index has changed the order of its rows" if self._indexed else None

    def batches(self, names: list[str], rows: int) -> Iterator[pl.DataFrame]:
        import pyogrio

        opened = pyogrio.open_arrow(
            self._file,
            layer=self.name,
            columns=[name for name in names if name != GEOMETRY],
            read_geometry=GEOMETRY in names,
            batch_size=rows,
            use_pyarrow=True,
        )
        with ExitStack() as stack:
            with warnings.catch_warnings(action="ignore"):
                about, stream = stack.enter_context(opened)
            own = {about["geometry_name"] or "wkb_geometry": GEOMETRY}
            empty = True
            for batch in stream:
                empty = False
                yield from_arrow(batch).rename(own, strict=False)
            if empty:
                yield from_arrow(stream.schema.empty_table()).rename(own, strict=False)
