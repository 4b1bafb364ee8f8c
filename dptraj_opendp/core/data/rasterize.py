"""Map trajectories onto a grid. The mechanism and the utility metrics share this one rule."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.arithmetic import cell_index, interpolate
from dptraj_opendp.core.data.grid import Grid, Ints
from dptraj_opendp.core.data.trajectories import (
    CellPaths,
    Trajectories,
    offsets_of,
    run_starts,
    spans,
)

MAX_PATH_CELLS: Final = 2**20
"""A path ends after this many cells. That is 10,000 crossings of a 100x100 grid."""

PART_CELLS: Final = 2**19
"""`rasterize_in_parts` yields paths in batches of about this many cells, to bound memory.

Without its last path, a batch has fewer cells than this.
"""


class _Visits(NamedTuple):
    """These are the visits of trajectories to cells, before the gaps between them are filled.

    A visit is a trajectory's first point in the box, or a point in another cell than the last.

    Attributes:
        cells: The cell of each visit.
        steps: The number of moves from the visit before, or 1 at the start of a path.
        kept: How many of those moves are made before the path is cut off at its greatest length.
        offsets: Where each path's visits start, and then their number.
        places: Where each path's cells start, and then their number.
    """

    cells: Ints
    steps: Ints
    kept: Ints
    offsets: Ints
    places: Ints


def rasterize(trajectories: Trajectories, grid: Grid, most: int = MAX_PATH_CELLS) -> CellPaths:
    """Return one 8-connected path for each trajectory that has a point in the box, in order.

    A path is cut off after its first `most` cells.
    """
    visits = _visits(trajectories, grid, most)
    return _filled(visits, grid, 0, len(visits.offsets) - 1)


def rasterize_in_parts(
    trajectories: Trajectories, grid: Grid, most: int = MAX_PATH_CELLS
) -> Iterator[CellPaths]:
    """Yield the paths of `rasterize` in one or more collections of bounded size."""
    visits = _visits(trajectories, grid, most)
    cuts = np.flatnonzero(np.diff(visits.places[:-1] // PART_CELLS)) + 1
    for start, end in pairwise([0, *cuts.tolist(), len(visits.offsets) - 1]):
        yield _filled(visits, grid, start, end)


def _visits(trajectories: Trajectories, grid: Grid, most: int) -> _Visits:
    """Find the cells that each trajectory's points fall in, for paths of at most `most` cells."""
    inside = trajectories.keep_points(grid.box.contains(trajectories.x, trajectories.y))
    cells = grid.locate(inside.x, inside.y)
    first = np.zeros(len(cells), dtype=np.bool_)
    first[inside.offsets[:-1][inside.lengths > 0]] = True

    moved = np.flatnonzero(first | run_starts(cells))
    cells, first = cells[moved], first[moved]

    row = cells // grid.columns
    column = cells - row * grid.columns
    rise, run = row - np.roll(row, 1), column - np.roll(column, 1)
    kept = steps = np.where(first, 1, np.maximum(np.abs(rise), np.abs(run)))
    offsets, places = np.append(np.flatnonzero(first), len(first)), offsets_of(steps)
    lengths = np.diff(places[offsets])
    if (lengths > most).any():
        before = places[:-1] - np.repeat(places[offsets[:-1]], np.diff(offsets))
        kept = np.clip(most - before, 0, steps)
    return _Visits(cells, steps, kept, offsets, offsets_of(np.minimum(lengths, most)))


def _filled(visits: _Visits, grid: Grid, start: int, end: int) -> CellPaths:
    """Return the paths from `start` up to `end`, with the cells between their points filled in."""
    own = slice(visits.offsets[start], visits.offsets[end])
    cells, steps, kept = visits.cells[own], visits.steps[own], visits.kept[own]
    filled = np.repeat(cells, kept)

    jumps = np.flatnonzero(steps > 1)
    gaps = np.minimum(steps[jumps] - 1, kept[jumps])
    step, whole = spans(np.ones_like(gaps), gaps), np.repeat(steps[jumps], gaps)
    row, column = (
        interpolate(np.repeat(low, gaps), np.repeat(high - low, gaps), step, whole)
        for low, high in np.divmod(cells[np.stack([jumps - 1, jumps])], grid.columns)
    )
    filled[spans(offsets_of(kept)[jumps], gaps)] = cell_index(row, column, grid.columns)
    return CellPaths(grid, filled, visits.places[start : end + 1] - visits.places[start])
