"""The features of a road file that lie near a box, a batch at a time, and their lines in it."""

from __future__ import annotations

import json
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyogrio
import shapely
from numpy.typing import NDArray

from dptraj_opendp.core.data.grid import Box, Floats, Ints
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.io import crs, gdal
from dptraj_opendp.io.parse.typed.parquet import Parquet
from dptraj_opendp.road_files.tags import OSM_TAGS, TAGS, column_name

MAX_FEATURES: Final = 2_000_000
"""In the box, of a file that GDAL reads."""
_BATCH: Final = 2**15
_ROAD_LAYER: Final = re.compile(r"road|street|edge|highway|^lines$", re.IGNORECASE)
_OSM_SETTINGS: Final = f"""closed_ways_are_polygons=highway=platform
report_all_nodes=yes
[points]
other_tags=no
[lines]
osm_id=yes
other_tags=no
attributes={",".join(OSM_TAGS)}
"""
"""By default GDAL takes a closed way for a polygon if it has a tag such as `amenity`."""
_OSM_START: Final = re.compile(rb"(?s).{6}OSMHeader|[^<]{0,9}(?:<[?!][^>]*>\s*)*<osm\s")
_OSM_LOCK: Final = threading.Lock()
"""Held while `CPL_TMPDIR` is changed, which all threads share."""

Shapes = NDArray[np.object_]
Bounds = tuple[float, float, float, float]


class Batch(NamedTuple):
    """Some features of a layer.

    Attributes:
        shapes: Their shapely geometries.
        tags: A row of text for each.
        to_degrees: The transformer that takes them to degrees, if one is needed.
        stacked: The positions, as `x + iy`, at which OpenStreetMap has more than one node.
    """

    shapes: Shapes
    tags: pl.DataFrame
    to_degrees: Any
    stacked: Any = ()


def from_frame(frame: Any, box: Box) -> Iterator[Batch]:
    """A GeoDataFrame's features."""
    to_degrees, _ = _placing(frame.crs and frame.crs.to_wkt(), box)
    names = [name for name in frame.columns if column_name(name) in TAGS]
    columns = {name: frame[name].to_numpy(object, na_value=None).tolist() for name in names}
    yield Batch(np.asarray(frame.geometry.array), _tags(columns, len(frame)), to_degrees)


def from_parquet(source: Source, box: Box) -> Iterator[Batch]:
    """A GeoParquet file's features. Where it records their bounds, the far ones are skipped."""
    table = Parquet(source)
    if (geometry := table.geometry) is None:
        raise InvalidInput("it is Parquet without geometry: save the roads as GeoParquet")
    file, column = pyarrow.dataset.dataset(source.path, format="parquet"), table.about
    to_degrees, bounds = _placing(table.systems[geometry], box)
    near = None
    if bounds and (covering := column.get("covering", {}).get("bbox")):
        west, south, east, north = (
            pyarrow.dataset.field(*covering[side]) for side in ("xmin", "ymin", "xmax", "ymax")
        )
        near = (east >= bounds[0]) & (north >= bounds[1])
        near &= (west <= bounds[2]) & (south <= bounds[3])
    names = [name for name in file.schema.names if column_name(name) in TAGS]
    for rows in file.to_batches(
        columns=[geometry, *names], filter=near, batch_size=_BATCH, batch_readahead=1
    ):
        tags = _tags(rows.select(names).to_pydict(), len(rows))
        yield Batch(
            _shapes(rows[geometry], column.get("encoding", "wkb").lower()), tags, to_degrees
        )


def from_osm(source: Source, box: Box) -> Iterator[Batch]:
    """The ways of an OpenStreetMap extract that have a `highway` tag."""
    if box.planar:
        raise InvalidInput("it holds degrees, and the box is planar: give roads in the box's unit")
    if not _OSM_START.match(source.head):
        raise InvalidInput("it is not an OpenStreetMap extract: check its name, or fetch it again")
    file, bounds = gdal.gdal_path(source.place), _placing(None, box)[1]
    with _osm_settings() as settings:
        ways = list(_through_gdal(file, "lines", box, where="highway IS NOT NULL", **settings))
        nodes = [np.empty(0, np.complex128)]
        with pyogrio.open_arrow(
            file, "points", columns=[], bbox=bounds, use_pyarrow=True, **settings
        ) as (_, stream):
            for wkb in (getattr(rows[0], "storage", rows[0]) for rows in stream):
                # In WKB a point is five bytes and then its two coordinates.
                nodes.append(np.frombuffer(wkb.buffers()[2], "V5,<c16", len(wkb))["f1"].copy())
    places = np.sort(np.concatenate(nodes))
    stacked = places[1:][places[1:] == places[:-1]]
    return (batch._replace(stacked=stacked) for batch in ways)


def from_layers(source: Source, box: Box) -> Iterator[Batch]:
    """The features of a file's one layer of lines, or of the one that is named for roads."""
    with gdal.opened(source, source.place.suffix.lower()[1:]) as file:
        kinds = pyogrio.list_layers(file)
        layers = [name for name, kind in kinds if kind and re.search("Line|Curve|Unknown", kind)]
        chosen = [name for name in layers if _ROAD_LAYER.search(name)] or layers
        if len(chosen) > 1:
            raise InvalidInput(
                f"it has several layers of lines ({', '.join(chosen):.200}): save the roads alone"
            )
        for layer in chosen:
            yield from _through_gdal(file, layer, box)


def from_geojson(source: Source, box: Box) -> Iterator[Batch]:
    """A GeoJSON file's features."""
    # Left to choose a driver, GDAL would open whatever the file really holds.
    return _through_gdal(f"GeoJSON:{source.place}", None, box)


_READERS: Final = {
    **dict.fromkeys((".pbf", ".osm"), from_osm),
    **dict.fromkeys((".parquet", ".geoparquet"), from_parquet),
    **dict.fromkeys((".geojson", ".json"), from_geojson),
    **dict.fromkeys((".gpkg", ".shp"), from_layers),
}


def from_file(path: Path, box: Box) -> Iterator[Batch]:
    """The features of the file at an absolute path, whose suffix names its format."""
    if (reader := _READERS.get(path.suffix.lower())) is None:
        raise InvalidInput(f"its format is unknown: give one of {', '.join(_READERS)}")
    with path.open("rb") as file, closing(Source(str(path), path, path, file)) as source:
        yield from reader(source, box)


@contextmanager
def _osm_settings() -> Iterator[dict[str, str]]:
    """Yield the driver's options. It keeps a large extract's nodes in the folder `CPL_TMPDIR`."""
    with _OSM_LOCK, tempfile.TemporaryDirectory() as folder:
        (settings := Path(folder, "osmconf.ini")).write_text(_OSM_SETTINGS)
        before = pyogrio.get_gdal_config_option("CPL_TMPDIR")
        pyogrio.set_gdal_config_options({"CPL_TMPDIR": before or tempfile.gettempdir()})
        try:
            yield {"CONFIG_FILE": str(settings)}
        finally:
            pyogrio.set_gdal_config_options({"CPL_TMPDIR": before})


def _through_gdal(
    file: str | bytes, layer: str | None, box: Box, **options: str
) -> Iterator[Batch]:
    about = gdal.describe(file, layer)
    to_degrees, bounds = _placing(about["crs"], box)
    # The options for OpenStreetMap choose its columns themselves.
    names = None if options else [name for name in about["fields"] if column_name(name) in TAGS]
    # GDAL's stream of Arrow batches would end at a damaged block as if the file ended there.
    found, _, shapes, values = pyogrio.raw.read(
        file, layer, columns=names, bbox=bounds, max_features=MAX_FEATURES + 1, **options
    )
    if len(shapes) > MAX_FEATURES:
        raise InvalidInput(
            f"those in the box are past the limit of {MAX_FEATURES:,} features: "
            "leave out minor roads, or choose a smaller box"
        )
    columns = dict(zip(found["fields"], values, strict=True))
    for start in range(0, len(shapes), _BATCH):
        rows = slice(start, start + _BATCH)
        tags = {name: each[rows].tolist() for name, each in columns.items()}
        yield Batch(_from_wkb(shapes[rows]), _tags(tags, len(shapes[rows])), to_degrees)


def _placing(system: object, box: Box) -> tuple[Any, Bounds | None]:
    """The transformer from a layer's system to degrees, and the box's bounds in that system.

    Beside a planar box, or without a system, a layer is taken to be in the box's coordinates.
    """
    across = not box.planar and box.east > 180
    if box.planar or system is None or not (to_degrees := crs.to_degrees(crs.spelled(system))):
        return None, (-360, box.south, 360, box.north) if across else box.edges
    west, south, east, north = to_degrees.transform_bounds(*box.edges, direction="INVERSE")
    known = not across and np.isfinite([west, south, east, north]).all() and west < east
    return to_degrees, (west, south, east, north) if known else None


def _text(values: list[Any]) -> pl.Series:
    """Return values as text, with numbers, lists and objects as JSON."""
    if set(map(type, values)) <= {str, type(None)}:
        return pl.Series(values, dtype=pl.String)
    encode = json.JSONEncoder(ensure_ascii=False, default=_plain).encode
    texts = pl.Series([value if isinstance(value, str) else encode(value) for value in values])
    return texts.replace(["null", "NaN", "[]"], None)


def _plain(value: Any) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _tags(columns: dict[Any, list[Any]], rows: int) -> pl.DataFrame:
    named = {column_name(name): _text(values) for name, values in columns.items()}
    return pl.DataFrame({"name": _text([None] * rows)} | named)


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


class Lines(NamedTuple):
    """Line `i` is part of geometry `source[i]`, and has the next `sizes[i]` vertices."""

    source: Ints
    sizes: Ints
    x: Floats
    y: Floats


def lines_in(shapes: Shapes, to_degrees: Any, box: Box) -> Lines:
    """Each line keeps its direction, and is cut where it leaves the box or has no position."""
    source = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, whole = shapely.get_parts(shapes, return_index=True)
        source = source[whole]
    linear = np.isin(
        shapely.get_type_id(shapes),
        [shapely.GeometryType.LINESTRING, shapely.GeometryType.LINEARRING],
    )
    points, line = shapely.get_coordinates(shapes[linear], return_index=True)
    if to_degrees is not None:
        points = np.column_stack(to_degrees.transform(*points.T))
    points[~(np.abs(points) < 1e15).all(axis=1)] = np.nan
    wraps = not box.planar and box.east > 180
    if wraps:
        points[points[:, 0] < (box.west + box.east) / 2 - 180, 0] += 360

    start, end = points[:-1], points[1:]
    low, high = np.array([box.west, box.south]), np.array([box.east, box.north])
    step = end - start
    with np.errstate(all="ignore"):
        one, other = (low - start) / step, (high - start) / step
    between = np.where((start >= low) & (start <= high), np.inf, -np.inf)
    enters = np.where(step == 0, -between, np.minimum(one, other)).max(axis=1, initial=0)
    leaves = np.where(step == 0, between, np.maximum(one, other)).min(axis=1, initial=1)
    kept = np.flatnonzero(
        (line[:-1] == line[1:]) & (enters < leaves) & ~(wraps & (np.abs(step[:, 0]) > 180))
    )
    start, end, step = start[kept], end[kept], step[kept]
    enters, leaves = enters[kept, None], leaves[kept, None]

    opens = (np.diff(kept, prepend=-2) > 1) | (enters[:, 0] > 0)
    firsts = np.flatnonzero(opens)
    ends = np.where(leaves < 1, start + leaves * step, end)
    x, y = np.insert(ends, firsts, (start + enters * step)[firsts], axis=0).clip(low, high).T
    return Lines(source[linear][line[kept[firsts]]], np.diff(firsts, append=len(kept)) + 1, x, y)
