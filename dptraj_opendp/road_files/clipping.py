"""Cut the lines of a road file at the edges of a box."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from dptraj_opendp.core.data.grid import Box, Floats, Ints


class ClippedLines(NamedTuple):
    """This holds the parts of some lines that lie inside a box.

    Attributes:
        source: Each part was cut from the geometry at this index.
        sizes: Each part has this many vertices.
        x: This is the longitude, or easting, of all parts' vertices in order.
        y: This is the latitude, or northing, of the same vertices.
    """

    source: Ints
    sizes: Ints
    x: Floats
    y: Floats


def count_unplaced(shapes: NDArray[np.object_], lines: ClippedLines) -> int:
    """Count the road geometries that were lost because their coordinates are empty or NaN.

    One that still has a part among the clipped `lines` is not counted.
    """
    with np.errstate(invalid="ignore"):
        unplaced = shapely.is_empty(shapes) | ~np.isfinite(shapely.length(shapes))
    return int(np.delete(unplaced, lines.source).sum())


def lines_in(shapes: NDArray[np.object_], to_degrees: Any, box: Box) -> ClippedLines:
    """Return the parts of the lines among shapely geometries that lie in the box.

    A line keeps its direction, and is cut where it leaves the box or has a vertex without a
    position. Any pyproj transformer `to_degrees` is applied first. Each segment is clipped by the
    Liang-Barsky method, which keeps a line that runs along an edge.
    """
    source = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, whole = shapely.get_parts(shapes, return_index=True)
        source = source[whole]
    types = shapely.GeometryType
    linear = np.isin(shapely.get_type_id(shapes), [types.LINESTRING, types.LINEARRING])
    points, line = shapely.get_coordinates(shapes[linear], return_index=True)
    if to_degrees is not None:
        points = np.column_stack(to_degrees.transform(*points.T))
    points[~(np.abs(points) < 1e15).all(axis=1)] = np.nan
    if wraps := not box.planar and box.east > 180:
        points[points[:, 0] < (box.west + box.east) / 2 - 180, 0] += 360

    start, end = points[:-1], points[1:]
    low, high = np.array([box.west, box.south]), np.array([box.east, box.north])
    step = end - start
    with np.errstate(all="ignore"):
        one, other = (low - start) / step, (high - start) / step
    between = np.where((start >= low) & (start <= high), np.inf, -np.inf)
    enters = np.where(step == 0, -between, np.minimum(one, other)).max(axis=1, initial=0)
    leaves = np.where(step == 0, between, np.maximum(one, other)).min(axis=1, initial=1)
    around_the_world = wraps & (np.abs(step[:, 0]) > 180)
    kept = np.flatnonzero((line[:-1] == line[1:]) & (enters < leaves) & ~around_the_world)
    start, end, step = start[kept], end[kept], step[kept]
    enters, leaves = enters[kept, None], leaves[kept, None]

    opens = (np.diff(kept, prepend=-2) > 1) | (enters[:, 0] > 0)
    firsts = np.flatnonzero(opens)
    ends = np.where(leaves < 1, start + leaves * step, end)
    x, y = np.insert(ends, firsts, (start + enters * step)[firsts], axis=0).clip(low, high).T
    sizes = np.diff(firsts, append=len(kept)) + 1
    return ClippedLines(source[linear][line[kept[firsts]]], sizes, x, y)
