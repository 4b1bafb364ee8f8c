"""Read the features of a road file that lie near a box, in batches of geometries and tags."""

from __future__ import annotations

import json
import logging
import mmap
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

from dptraj_opendp.core.data.grid import Box, Ints
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.io import crs, gdal
from dptraj_opendp.io.parse.typed.parquet import ParquetTable
from dptraj_opendp.road_files.tags import OSM_TAGS, TAGS, column_name

MAX_BYTES: Final = 16 * 2**30
"""A road file may have this many bytes. The largest countries' extracts fit, but not the planet."""
MAX_FEATURES: Final = 2_000_000
"""A file that GDAL reads may have at most this many features in the box."""
_BATCH: Final = 2**15
"""A road file is handled in batches of this many features.

A file with no more than that is read whole, and not through its spatial index. A search by bounds
would skip the lines that lack coordinates, so that they could not be counted.
"""
_ROAD_LAYER: Final = re.compile(r"road|street|edge|highway|^lines$", re.IGNORECASE)
"""This matches the name of a layer that is likely to hold roads, in a file with several."""
_OSM_SETTINGS: Final = f"""closed_ways_are_polygons=highway=platform
report_all_nodes=yes
[points]
other_tags=no
[lines]
osm_id=yes
other_tags=no
attributes={",".join(OSM_TAGS)}
"""
"""These configure GDAL's OpenStreetMap driver to report every node, and every road as a line.

By default it takes a closed way for a polygon if the way has a tag such as `amenity`.
"""
_OSM_START: Final = re.compile(rb"(?s).{6}OSMHeader|[^<]{0,9}(?:<[?!][^>]*>\s*)*<osm\s")
"""This matches the first bytes of an OpenStreetMap extract, in PBF or in XML."""
_FEATURE_KEYS: Final = re.compile(rb'"(?:(geometry"\s*:\s*\{)|type"\s*:\s*"Feature")')
"""This matches GeoJSON's `"geometry": {`, as group 1, or else `"type": "Feature"`.

More of the first than of the second means that some features lack their type.
"""
_OSM_LOCK: Final = threading.Lock()
"""This lock is held while GDAL's `CPL_TMPDIR` is changed, since all threads share that setting."""

Geometries = NDArray[np.object_]
"""This is the type of an array of shapely geometries, with None for missing ones."""
Bounds = tuple[float, float, float, float]
"""This is the type of a rectangle's west, south, east and north edges."""


class RoadBatch(NamedTuple):
    """A batch holds some of the features of a road file.

    Attributes:
        shapes: These are the features' shapely geometries.
        tags: This has a row of tags for each feature, as text.
        to_degrees: This pyproj transformer takes the geometries to degrees, if they need one.
        coincident: OpenStreetMap has several nodes at each of these positions, given as `x + iy`.
    """

    shapes: Geometries
    tags: pl.DataFrame
    to_degrees: Any
    coincident: NDArray[np.complex128] = np.empty(0, np.complex128)


def from_frame(frame: Any, box: Box) -> Iterator[RoadBatch]:
    """Yield the features of a GeoDataFrame, as one batch."""
    to_degrees, _ = _projection(frame.crs and frame.crs.to_wkt(), box)
    names = [name for name in frame.columns if column_name(name) in TAGS]
    columns = {name: frame[name].to_numpy(object, na_value=None).tolist() for name in names}
    yield RoadBatch(np.asarray(frame.geometry.array), _tags(columns, len(frame)), to_degrees)


def from_parquet(source: Source, box: Box) -> Iterator[RoadBatch]:
    """Yield the features of a GeoParquet road file in batches.

    If the file is large and has a bounding-box column, features outside the box are skipped.
    """
    table = ParquetTable(source)
    if (geometry := table.geometry) is None:
        raise InvalidInput("it is Parquet without geometry: save the roads as GeoParquet")
    file, column = pyarrow.dataset.dataset(source.path, format="parquet"), table.about
    to_degrees, bounds = _projection(table.systems[geometry], box)
    near = None
    covering = column.get("covering", {}).get("bbox")
    if bounds and covering and file.count_rows() > _BATCH:
        sides = ("xmin", "ymin", "xmax", "ymax")
        west, south, east, north = (pyarrow.dataset.field(*covering[side]) for side in sides)
        near = (east >= bounds[0]) & (north >= bounds[1])
        near &= (west <= bounds[2]) & (south <= bounds[3])
    names = [name for name in file.schema.names if column_name(name) in TAGS]
    options = {"filter": near, "batch_size": _BATCH, "batch_readahead": 1}
    for rows in file.to_batches(columns=[geometry, *names], **options):
        shapes = _shapes(rows[geometry], column.get("encoding", "wkb").lower())
        yield RoadBatch(shapes, _tags(rows.select(names).to_pydict(), len(rows)), to_degrees)


def from_osm(source: Source, box: Box) -> Iterator[RoadBatch]:
    """Return the ways of an OpenStreetMap extract that have a `highway` tag, in batches.

    The nodes are read too, to find the positions at which ways may cross without a shared node.
    """
    if box.planar:
        raise InvalidInput("it holds degrees, and the box is planar: give roads in the box's unit")
    if not _OSM_START.match(source.head):
        raise InvalidInput("it is not an OpenStreetMap extract: check its name, or fetch it again")
    file, bounds = gdal.gdal_path(source.place), _projection(None, box)[1]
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
    coincident = places[1:][places[1:] == places[:-1]]
    return (batch._replace(coincident=coincident) for batch in ways)


def from_layers(source: Source, box: Box) -> Iterator[RoadBatch]:
    """Yield the features of a file's only layer of lines, or of the one named for roads."""
    with gdal.opened(source, source.place.suffix.lower()[1:]) as file:
        kinds = gdal.layers(file)
        layers = [name for name, kind in kinds.items() if re.search("Line|Curve|Unknown", kind)]
        chosen = [name for name in layers if _ROAD_LAYER.search(name)] or layers
        if len(chosen) > 1:
            names = f"{', '.join(chosen):.200}"
            raise InvalidInput(f"it has several layers of lines ({names}): save the roads alone")
        for layer in chosen:
            yield from _through_gdal(file, layer, box)


def from_geojson(source: Source, box: Box) -> Iterator[RoadBatch]:
    """Return the features of a GeoJSON file in batches, and warn of any that GDAL would skip."""
    with mmap.mmap(source.file().fileno(), 0, access=mmap.ACCESS_READ) as text:
        untyped = sum(1 if found[1] else -1 for found in _FEATURE_KEYS.finditer(text))
    if untyped > 0:
        said = f'{untyped:,} features seem to lack "type": "Feature", and are then left out'
        logging.getLogger("dptraj_opendp").warning(f"Roads: {said}. Export the file again.")
    # Left to choose a driver, GDAL would open whatever the file really holds.
    return _through_gdal(f"GeoJSON:{source.place}", None, box)


_READERS: Final = {
    **dict.fromkeys((".pbf", ".osm"), from_osm),
    **dict.fromkeys((".parquet", ".geoparquet"), from_parquet),
    **dict.fromkeys((".geojson", ".json"), from_geojson),
    **dict.fromkeys((".gpkg", ".shp"), from_layers),
}
"""This maps each suffix of a road file to the function that reads its features."""


def from_file(path: Path, box: Box) -> Iterator[RoadBatch]:
    """Yield the features of a road file, whose suffix names its format."""
    if not path.is_file():
        raise InvalidInput("there is no such file: give the path of one on this computer")
    if (size := path.stat().st_size) == 0:
        raise InvalidInput("the file is empty: fetch or export it again")
    if size > MAX_BYTES:
        raise InvalidInput(f"it is past the limit of {MAX_BYTES >> 30} GiB: give a smaller extract")
    if (reader := _READERS.get(path.suffix.lower())) is None:
        raise InvalidInput(f"its format is unknown: give one of {', '.join(_READERS)}")
    with path.open("rb") as file, closing(Source(str(path), path, path, file)) as source:
        yield from reader(source, box)


@contextmanager
def _osm_settings() -> Iterator[dict[str, str]]:
    """Yield the options for GDAL's OpenStreetMap driver, with its temporary folder set.

    The driver keeps the nodes of a large extract in the folder that `CPL_TMPDIR` names.
    """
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
) -> Iterator[RoadBatch]:
    """Read a layer of roads with GDAL, and yield its features in batches.

    Features outside the box are skipped if the layer is large. `options` go to pyogrio.
    """
    about = gdal.describe(file, layer)
    to_degrees, bounds = _projection(about["crs"], box)
    # GDAL parses all of a GeoJSON file anyway, so a search by bounds would only save memory.
    few = MAX_FEATURES if about["driver"] == "GeoJSON" else min(_BATCH, MAX_FEATURES)
    bounds = None if 0 <= about["features"] <= few else bounds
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
        yield RoadBatch(_from_wkb(shapes[rows]), _tags(tags, len(shapes[rows])), to_degrees)


def _projection(system: object, box: Box) -> tuple[Any, Bounds | None]:
    """Return the transformer from a layer's CRS to degrees, and the box's bounds in that CRS.

    Beside a planar box, or without a CRS, a layer is taken to be in the box's coordinates. The
    transformer is then None. The bounds are None if they cannot be worked out.
    """
    across = not box.planar and box.east > 180
    if box.planar or system is None or not (to_degrees := crs.to_degrees(crs.crs_text(system))):
        return None, (-360, box.south, 360, box.north) if across else box.edges
    west, south, east, north = to_degrees.transform_bounds(*box.edges, direction="INVERSE")
    known = not across and np.isfinite([west, south, east, north]).all() and west < east
    return to_degrees, (west, south, east, north) if known else None


def _text(values: list[object]) -> pl.Series:
    """Return the values of one road tag as text, with numbers, lists and objects as JSON."""
    if set(map(type, values)) <= {str, type(None)}:
        return pl.Series(values, dtype=pl.String)
    encode = json.JSONEncoder(ensure_ascii=False, default=_plain).encode
    texts = pl.Series([value if isinstance(value, str) else encode(value) for value in values])
    return texts.replace(["null", "NaN", "[]"], None)


def _plain(value: object) -> object:
    """Return a numpy value as a Python one, and any other object as text, for the JSON encoder."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _tags(columns: dict[str, list[object]], rows: int) -> pl.DataFrame:
    """Return columns of tags as a table of text, which has `rows` rows even without any tag."""
    named = {column_name(name): _text(values) for name, values in columns.items()}
    return pl.DataFrame({"name": _text([None] * rows)} | named)


def _from_wkb(values: NDArray[np.object_]) -> Geometries:
    """Return the shapely geometry of each WKB value, or None where it is invalid."""
    with np.errstate(invalid="ignore"):
        shapes: Geometries = shapely.from_wkb(values, on_invalid="ignore")
    return shapes


def _shapes(column: Any, encoding: str) -> Geometries:
    """Return shapely geometries for a pyarrow column in one of GeoParquet's encodings."""
    column = getattr(column, "storage", column)
    if encoding == "wkb":
        return _from_wkb(column.to_numpy(zero_copy_only=False))
    if encoding not in ("linestring", "multilinestring"):
        return np.full(len(column), None)
    offsets: list[Ints] = []
    while not pa.types.is_struct(column.type):
        offsets.insert(0, np.append(0, np.cumsum(column.value_lengths().fill_null(0))))
        column = column.flatten()
    points = np.column_stack([column.field("x"), column.field("y")])
    kind = shapely.GeometryType[encoding.upper()]
    shapes: Geometries = shapely.from_ragged_array(kind, points, offsets)
    return shapes
