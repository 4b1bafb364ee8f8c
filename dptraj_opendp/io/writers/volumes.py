"""Write street volumes as a layer of lines, whole or not at all."""

from __future__ import annotations

import json
from pathlib import Path
from typing import BinaryIO, Final

import numpy as np
import polars as pl

from dptraj_opendp._atomic import StrPath, check_writable, replacing
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.io.writers.layers import Layer, write_geopackage, write_geoparquet
from dptraj_opendp.io.writers.lines import cut, with_geometry
from dptraj_opendp.road_network import StreetVolumes


def _write_geojson(layer: Layer, file: BinaryIO) -> None:
    """Write a layer of a single table as a GeoJSON feature collection."""
    import shapely

    [table] = layer.tables
    texts = shapely.to_geojson(shapely.from_wkb(table["geometry"].to_numpy()))
    features = (
        f'{{"type":"Feature","properties":{json.dumps(row)},"geometry":{shape}}}'
        for row, shape in zip(table.drop("geometry").iter_rows(named=True), texts, strict=True)
    )
    file.write(b'{"type":"FeatureCollection","features":[\n')
    file.write(",\n".join(features).encode() + b"\n]}\n")


_WRITERS: Final = {
    ".gpkg": write_geopackage,
    ".geojson": _write_geojson,
    ".geoparquet": write_geoparquet,
    ".parquet": write_geoparquet,
}
"""This maps each suffix under which street volumes can be saved to its writer."""


def check_volumes(path: StrPath, planar: bool) -> None:
    """Refuse a path to which street volumes cannot be written, before any budget is spent."""
    suffixes = [suffix for suffix in _WRITERS if not (planar and suffix == ".geojson")]
    if Path(path).suffix.lower() not in suffixes:
        raise InvalidArgument(
            f"cannot write street volumes to {path}: end its name with one of {', '.join(suffixes)}"
        )
    check_writable(path)


def write_volumes(volumes: StreetVolumes, path: StrPath, planar: bool) -> None:
    """Write each street with its counts of trips, in the format that the path's suffix names.

    The lines are in WGS 84 and cut at the antimeridian, or have no coordinate system if `planar`.
    """
    lines, table = volumes
    line = np.repeat(np.arange(len(lines)), lines.lengths)
    lon = np.where((lines.x > 180) & (not planar), lines.x - 360, lines.x)
    points = pl.DataFrame({"trajectory_id": line, "lon": lon, "lat": lines.y, "resumes": False})
    points = points if planar else cut(points)
    multi = points["resumes"].any()
    layer = Layer("street_volumes", [with_geometry(table, points, multi)], multi, planar)
    with replacing(path) as temporary, temporary.open("wb") as file:
        _WRITERS[Path(path).suffix.lower()](layer, file)
