"""Measure lengths, diameters and range queries of paths, as lines through their cells' centres.

Distances are in kilometres on a flat map that is true at the box's middle latitude, or in the box's
own unit if it is planar.
"""

from __future__ import annotations

from typing import Final

import numpy as np

from dptraj_opendp._geometry import ground_size
from dptraj_opendp.core.data.arithmetic import gram_code
from dptraj_opendp.core.data.grid import MOVES, Box, Floats, Grid, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, run_starts

_STEPS: Final[Ints] = np.vstack([MOVES, [0, 0]])
"""These are the (row, column) steps of a path's eight moves, and then a zero step for its stop."""

_BYTE_BITS: Final = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
"""Row `b` of this table holds the eight bits of the byte `b`."""


def box_size(box: Box) -> tuple[float, float]:
    """Return the width and height of the box in kilometres, or in its own unit if it is planar."""
    width, height = ground_size(box)
    return (width, height) if box.planar else (width / 1000, height / 1000)


def _cell_size(grid: Grid) -> tuple[float, float]:
    """Return a cell's width and height in kilometres, or in the box's own unit if it is planar."""
    width, height = box_size(grid.box)
    return width / grid.columns, height / grid.rows


def distinct_visits(paths: CellPaths) -> tuple[Ints, Ints]:
    """Return each (path, cell) that occurs, once, as two arrays sorted by path and then by cell."""
    keys = np.sort(paths.path_index * paths.grid.size + paths.cells)
    path, cell = np.divmod(keys[run_starts(keys)], paths.grid.size)
    return path, cell


def travelled(paths: CellPaths) -> Floats:
    """Return the length of each path from cell centre to cell centre.

    It is in kilometres, or in the box's own unit if it is planar.
    """
    width, height = _cell_size(paths.grid)
    step = np.hypot(_STEPS[:, 1] * width, _STEPS[:, 0] * height)
    return np.add.reduceat(step[paths.symbols], paths.offsets[:-1])


def diameters(grid: Grid, path: Ints, cell: Ints) -> Floats:
    """Return the greatest distance between two cells of each path, given its `distinct_visits`."""
    row, column = np.divmod(cell, grid.columns)
    # The farthest pair is on the convex hull, so only the two ends of each row can be in it.
    first = run_starts(path, row)
    outer = first | np.roll(first, -1)
    width, height = _cell_size(grid)
    path, x, y = path[outer], column[outer] * width, row[outer] * height

    squared = np.zeros(len(path))
    padded = np.append(path, -1)
    here, apart = np.arange(len(path)), 1
    while len(here := here[padded[here + apart] == path[here]]):
        there = here + apart
        reach = (x[there] - x[here]) ** 2 + (y[there] - y[here]) ** 2
        squared[here] = np.maximum(squared[here], reach)
        apart += 1
    return np.sqrt(np.maximum.reduceat(squared, np.flatnonzero(run_starts(path))))


def query_circles(box: Box, count: int) -> Floats:
    """Return the circles of the range queries, as rows of (x, y, radius).

    Centres are measured from the box's south-west corner, and the radius is a third of its longer
    side. The centres are an additive recurrence on the plastic number: they cover the box evenly,
    and unlike seeded random ones they are the same under every release of numpy.
    """
    size = np.array(box_size(box))
    fractions = (0.5 + np.arange(count)[:, None] / 1.324717957244746 ** np.array([1, 2])) % 1
    return np.column_stack([fractions * size, np.full(count, size.max() / 3)])


def range_counts(paths: CellPaths, circles: Floats) -> Ints:
    """Count the paths that touch each circle, at a cell's centre or between two centres."""
    grams = gram_code(paths.cells, paths.symbols)
    used = np.bincount(grams) > 0
    segment = (np.cumsum(used) - 1)[grams]
    cell, symbol = np.divmod(np.flatnonzero(used), 9)
    row, column = np.divmod(cell, paths.grid.columns)
    width, height = _cell_size(paths.grid)
    x, y = (column + 0.5) * width, (row + 0.5) * height
    dx, dy = _STEPS[symbol, 1] * width, _STEPS[symbol, 0] * height
    squared_length = np.where(symbol == len(MOVES), 1.0, dx**2 + dy**2)

    counts = []
    for start in range(0, len(circles), 64):  # One bit for each circle, in one word a segment.
        touches = np.zeros((len(cell), 64), dtype=np.bool_)
        for bit, (cx, cy, radius) in enumerate(circles[start : start + 64]):
            along = np.clip(((cx - x) * dx + (cy - y) * dy) / squared_length, 0, 1)
            touches[:, bit] = np.hypot(x + along * dx - cx, y + along * dy - cy) <= radius
        words = np.packbits(touches, axis=1).view(np.uint64).ravel()
        of_paths = np.bitwise_or.reduceat(words[segment], paths.offsets[:-1])
        for byte in of_paths.view(np.uint8).reshape(-1, 8).T:
            counts.append(np.bincount(byte, minlength=256) @ _BYTE_BITS)
    return np.concatenate(counts)[: len(circles)]
