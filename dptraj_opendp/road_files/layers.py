"""The features of a road file that lie near a box, a batch at a time."""

from __future__ import annotations

import json
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyogrio
import shapely
from numpy.typing import NDArray
from pyproj import CRS, Transformer

from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.road_files.tags import PACKED, TAGS

MAX_FEATURES: Final = 2_000_000
"""In the box, of a file that GDAL reads."""
_BATCH: Final = 2**15
_DEGREES: Final = "OGC:CRS84"
_ROAD_LAYER: Final = re.compile(r"road|street|edge|highway|^lines$", re.IGNORECASE)

Shapes = NDArray[np.object_]
Bounds = tuple[float, float, float, float]


class Batch(NamedTuple):
    """Shapely geometries with a row of text for each, and what takes them to degrees, if needed."""

    shapes: Shapes
    tags: pl.DataFrame
    to_degrees: Any


def from_frame(frame: Any, box: Box) -> Iterator[Batch]:
    """A GeoDataFrame's features."""
    to_degrees, _ = _placing(frame.crs, box)
    columns = {
        str(name): frame[name].astype("string").to_numpy(object, na_value=None).tolist()
        for name in frame.columns
        if str(name).lower() in TAGS
    }
    yield Batch(np.asarray(frame.geometry.array), _tags(columns, len(frame)), to_degrees)


def from_parquet(path: Path, box: Box) -> Iterator[Batch]:
    """A GeoParquet file's features. Where it records their bounds, the far ones are skipped."""
    file = pyarrow.dataset.dataset(path, format="parquet")
    if b"geo" not in (file.schema.metadata or {}):
        raise InvalidInput("it is Parquet without geometry: save the roads as GeoParquet")
    described = json.loads(file.schema.metadata[b"geo"])
    geometry = described["primary_column"]
    column = described["columns"][geometry]
    to_degrees, bounds = _placing(column.get("crs"), box)
    near = None
    if bounds and (covering := column.get("covering", {}).get("bbox")):
        west, south, east, north = (
            pyarrow.dataset.field(*covering[side]) for side in ("xmin", "ymin", "xmax", "ymax")
        )
        near = (east >= bounds[0]) & (north >= bounds[1])
        near &= (west <= bounds[2]) & (south <= bounds[3])
    names = [name for name in file.schema.names if name.lower() in TAGS]
    for rows in file.to_batches(
        columns=[geometry, *names], filter=near, batch_size=_BATCH, batch_readahead=1
    ):
        tags = _tags({name: _text(rows[name]) for name in names}, len(rows))
        yield Batch(_shapes(rows[geometry], column["encoding"].lower()), tags, to_degrees)


def from_osm(path: Path, box: Box) -> Iterator[Batch]:
    """The ways of an `.osm.pbf` extract that have a `highway` tag."""
    if box.planar:
        raise InvalidInput("it holds degrees, and the box is planar: give roads in the box's unit")
    _expect(path, b"OSMHeader", "an OpenStreetMap extract")
    # GDAL keeps a large extract's nodes in a file, by default in the working folder.
    with tempfile.TemporaryDirectory() as folder, _configured("CPL_TMPDIR", folder):
        yield from _through_gdal(str(path), "lines", box, where="highway IS NOT NULL")


def from_geopackage(path: Path, box: Box) -> Iterator[Batch]:
    """The features of a GeoPackage's one layer of lines, or of the one that is named for roads."""
    _expect(path, b"SQLite format 3", "a GeoPackage")
    layers = [
        name
        for name, kind in pyogrio.list_layers(path)
        if kind and re.search("Line|Curve|Unknown", kind)
    ]
    chosen = [name for name in layers if _ROAD_LAYER.search(name)] or layers
    if len(chosen) > 1:
        raise InvalidInput(
            f"it has several layers of lines ({', '.join(chosen):.200}): save the roads alone"
        )
    for layer in chosen:
        yield from _through_gdal(str(path), layer, box)


def from_geojson(path: Path, box: Box) -> Iterator[Batch]:
    """A GeoJSON file's features."""
    # Left to choose a driver, GDAL would open whatever the file really holds.
    yield from _through_gdal(f"GeoJSON:{path}", None, box)


READERS: Final = {
    ".pbf": from_osm,
    ".parquet": from_parquet,
    ".geoparquet": from_parquet,
    ".geojson": from_geojson,
    ".json": from_geojson,
    ".gpkg": from_geopackage,
}


def _expect(path: Path, mark: bytes, kind: str) -> None:
    with path.open("rb") as file:
        if mark not in file.read(16):
            raise InvalidInput(f"it is not {kind}: check its name, or fetch it again")


@contextmanager
def _configured(option: str, value: str) -> Iterator[None]:
    before = pyogrio.get_gdal_config_option(option)
    pyogrio.set_gdal_config_options({option: before or value})
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options({option: before})


def _through_gdal(
    source: str, layer: str | None, box: Box, where: str | None = None
) -> Iterator[Batch]:
    about = pyogrio.read_info(source, layer)
    to_degrees, bounds = _placing(about["crs"], box)
    names = [name for name in about["fields"] if name.lower() in TAGS]
    # GDAL's stream of Arrow batches would end at a damaged block as if the file ended there.
    found, _, shapes, values = pyogrio.raw.read(
        source, layer, columns=names, bbox=bounds, where=where, max_features=MAX_FEATURES + 1
    )
    if len(shapes) > MAX_FEATURES:
        raise InvalidInput(
            f"those in the box are past the limit of {MAX_FEATURES:,} features: "
            "leave out minor roads, or choose a smaller box"
        )
    columns = dict(zip(found["fields"], values, strict=True))
    for start in range(0, len(shapes), _BATCH):
        rows = slice(start, start + _BATCH)
        tags = {
            name: _text(pa.array(each[rows], from_pandas=True)) for name, each in columns.items()
        }
        yield Batch(_from_wkb(shapes[rows]), _tags(tags, len(shapes[rows])), to_degrees)


def _placing(crs: Any, box: Box) -> tuple[Any, Bounds | None]:
    """The transformer from a layer's system to degrees, and the box's bounds in that system.

    Beside a planar box, or without a system, a layer is taken to be in the box's coordinates.
    """
    across = not box.planar and box.east > 180
    if box.planar or crs is None or CRS(crs).equals(_DEGREES, ignore_axis_order=True):
        return None, (-360, box.south, 360, box.north) if across else box.edges
    to_degrees = Transformer.from_crs(crs, _DEGREES, always_xy=True)
    west, south, east, north = to_degrees.transform_bounds(*box.edges, direction="INVERSE")
    known = not across and np.isfinite([west, south, east, north]).all() and west < east
    return to_degrees, (west, south, east, north) if known else None


def _text(column: Any) -> Iterable[str | None]:
    if pa.types.is_nested(column.type):
        return [str(value) if value else None for value in column.to_pylist()]
    return pl.Series(column.cast(pa.large_string()))


def _tags(columns: dict[str, Any], rows: int) -> pl.DataFrame:
    named = {name.lower(): values for name, values in columns.items()}
    if not named.keys() & {"highway", "fclass"}:
        named.pop(PACKED, None)
    named.setdefault("name", [None] * rows)
    return pl.DataFrame([pl.Series(name, values, pl.String) for name, values in named.items()])


def _from_wkb(values: NDArray[np.object_]) -> Shapes:
    with np.errstate(invalid="ignore"):
        shapes: Shapes = shapely.from_wkb(values, on_invalid="ignore")
    return shapes


def _shapes(column: Any, encoding: str) -> Shapes:
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    if encoding == "wkb":
        return _from_wkb(column.to_numpy(zero_copy_only=False))
    if encoding not in ("linestring", "multilinestring"):
        return np.full(len(column), None)
    offsets: list[Any] = []
    while not pa.types.is_struct(column.type):
        offsets.insert(0, np.append(0, np.cumsum(column.value_lengths().fill_null(0))))
        column = column.flatten()
    points = np.column_stack([column.field("x"), column.field("y")])
    shapes: Shapes = shapely.from_ragged_array(
        shapely.GeometryType[encoding.upper()], points, offsets
    )
    return shapes
