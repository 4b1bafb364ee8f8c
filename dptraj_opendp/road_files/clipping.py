"""Geometries of any kind to the parts of their lines that lie in a box."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import shapely

from dptraj_opendp.core.data.grid import Box, Floats, Ints
from dptraj_opendp.road_files.layers import Shapes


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
