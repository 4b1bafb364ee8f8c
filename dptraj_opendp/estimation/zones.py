"""Read an analyst's named polygons, and find the points that each one holds."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.geometry import shape

from dptraj_opendp.core.data.grid import Box, Floats, Ints, leaf_sizes
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import InvalidArgument, InvalidInput
from dptraj_opendp.core.queries import EndMap
from dptraj_opendp.synopsis.value import Synopsis

_FAR_SMALLER: Final = 0.25
"""A zone is noted as too small if its area is below this share of the synopsis's finest square.

That square is the quadtree leaf of the map of trip ends in which the zone lies, or a grid cell if
there is no such map.
"""
_MOSTLY_INSIDE: Final = 0.5
"""A zone's estimates are noted as unreliable if less than this share of its area is in the box."""


class Zones(NamedTuple):
    """These are an analyst's named polygons, clipped to the synopsis's box.

    Zone `i` has the distinct name `names[i]` and the clipped shape `shapes[i]`. `inside[i]` is the
    share of its whole area that lies in the box.
    """

    names: list[str]
    shapes: NDArray[np.object_]
    inside: Floats

    def locate(self, x: Floats, y: Floats) -> tuple[Ints, Ints]:
        """Return each pair of a point and a zone that holds it, as two arrays of positions."""
        zone, point = shapely.STRtree(shapely.points(x, y)).query(self.shapes, "contains")
        return point, zone

    def notes(self, synopsis: Synopsis) -> list[str | None]:
        """Return for each zone why the synopsis cannot answer for it, or None if it can."""
        grid, notes = synopsis.grid, np.full(len(self.names), None)
        box, there = grid.box, np.flatnonzero(self.inside > 0)
        squares = np.full(len(there), (box.east - box.west) * (box.north - box.south) / grid.size)
        for query, _ in synopsis.find(EndMap)[:1]:
            x, y = shapely.get_coordinates(shapely.point_on_surface(self.shapes[there])).T
            leaf = query.contributions(Trajectories(x, y, np.arange(len(x) + 1))).column[::2]
            squares *= leaf_sizes(grid, query.depth, query.leaves)[leaf] / 4**query.depth
        small = shapely.area(self.shapes[there]) < _FAR_SMALLER * squares
        notes[there[small]] = "far smaller than the synopsis's squares"
        notes[self.inside < _MOSTLY_INSIDE] = "mostly outside the box"
        notes[self.inside == 0] = "outside the box"
        return list(notes)


def read_zones(source: object, key: str, box: Box) -> Zones:
    """Return the polygons of a GeoJSON file, a GeoDataFrame or a GeoJSON mapping, named by `key`.

    Features of one name make one zone. Raises `InvalidInput` if they cannot be used in this box.
    """
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    try:
        return _zones(_features(_parsed(path) if path else source, box), key, box)
    except InvalidInput as error:
        where = f" in {source}" if path else ""
        raise InvalidInput(f"cannot use the zones{where}: {error}") from None


def _parsed(path: Path) -> object:
    """Return the JSON document in a file, taking a bare list as a list of features."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise InvalidInput(f"{error.strerror}; check the path") from None
    except (ValueError, RecursionError) as error:
        raise InvalidInput(
            f"it is not GeoJSON in UTF-8 ({error!s:.80}): export the layer in that format"
        ) from None
    return document if isinstance(document, dict) else {"features": document}


def _features(source: Any, box: Box) -> list[Any]:
    """Return the features of a GeoJSON mapping or a GeoDataFrame, in the box's coordinates."""
    if getattr(source, "crs", None) is not None and not box.planar:
        source = source.to_crs(4326)
    document = getattr(source, "__geo_interface__", source)
    if not isinstance(document, Mapping):
        raise InvalidArgument("zones must be a GeoJSON file, a GeoJSON mapping or a GeoDataFrame")
    features = [document] if document.get("type") == "Feature" else document.get("features")
    if not features or not isinstance(features, list | tuple):
        raise InvalidInput("it has no features: give a FeatureCollection of named polygons")
    return list(features)


def _zones(features: list[Any], key: str, box: Box) -> Zones:
    """Merge the features that have the same property `key` into zones, and clip them to the box."""
    parts: dict[str, list[object]] = {}
    for number, feature in enumerate(features, start=1):
        try:
            properties, polygon = dict(feature["properties"] or {}), shape(feature["geometry"])
        except Exception:  # Shapely raises many classes for malformed geometry.
            raise InvalidInput(f"feature {number} is malformed: mend or remove it") from None
        finite = (np.abs(shapely.get_coordinates(polygon)) <= 1e15).all()
        if not finite or polygon.is_empty or shapely.get_dimensions(polygon) != 2:
            raise InvalidInput(f"feature {number} is no polygon of finite size: mend or remove it")
        alike = [value for own, value in properties.items() if str(own).lower() == key.lower()]
        name = properties.get(key, alike[0] if len(alike) == 1 else None)
        if not isinstance(name, str | int | float) or name == "" or name != name:
            raise InvalidInput(
                f"feature {number} has no {key!r}: name it, or choose one of its properties "
                f"{list(properties)!r:.200} with --zone-name (zone_name=)"
            )
        text = str(name).encode(errors="replace").decode()
        parts.setdefault(text, []).append(shapely.make_valid(shapely.force_2d(polygon)).buffer(0))
    whole = np.array([shapely.union_all(each) for each in parts.values()])
    turns = (0,) if box.planar else (0, 360)  # A box may run on past the antimeridian.
    windows = [shapely.box(box.west - t, box.south, box.east - t, box.north) for t in turns]
    shapes = shapely.buffer(shapely.intersection(whole, shapely.union_all(windows)), 0)
    inside = shapely.area(shapes) / np.maximum(shapely.area(whole), 1e-300)
    if not inside.any():
        units = "the box's units" if box.planar else "degrees (WGS 84), with longitude first"
        raise InvalidInput(f"none lies in the synopsis's box {box}: give coordinates in {units}")
    return Zones(list(parts), shapes, inside)
