"""Choose a grid from a noisy count of the trips and a noisy map of their starts."""

from __future__ import annotations

import math
from typing import Final

import numpy as np

from dptraj_opendp.core.data.codes import check_table_size
from dptraj_opendp.core.data.grid import Box, Grid
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import PrefixCounts
from dptraj_opendp.planning.allocation import Allocation, Asking
from dptraj_opendp.synopsis.methods import Method

COUNT_SHARE: Final = 0.01
"""This share of the budget goes to a rough count of the trips, which guides the later queries."""
SPREAD_SHARE: Final = 0.02
"""This share of the budget goes to a coarse map of trip starts, from which a grid is chosen."""
MIN_CELLS: Final = 9
"""A chosen grid has at least this many cells, since fewer than 3x3 show no routes."""
MAX_CHOSEN_CELLS: Final = 64 * 64
"""A chosen grid has at most this many cells, which bounds the time of a run."""

_OCCUPIED_ABOVE: Final = 2.5
"""In choosing a grid, a coarse cell is occupied if its count of starts is this many deviations.

Noise alone passes that in under 2% of cells.
"""

_CELLS_PER_ROOT: Final = 0.4
"""For data that fills the box, a chosen grid has this times √signal cells.

The signal is the number of trips over the noise's deviation in a count with the whole budget. A
signal of a million gives 20x20 cells.
"""

_GAUSSIAN_GAIN: Final = 5.0
"""When a grid is chosen for a release that clips in L2, its signal counts this many times over.

The signal is the number of trips over the noise's deviation. Gaussian noise grows only with the
root of the number of queries, so the same signal affords a finer grid than under Laplace noise.
"""


def ask_size(allocation: Allocation, box: Box, purpose: str) -> Asking[float]:
    """Spend `COUNT_SHARE` of the budget on a noisy count of the trips in the box, and return it."""
    query, label = PrefixCounts(Grid(box, 1, 1), 1), f"{purpose}: trip count"
    answer = yield from allocation.ask(query, COUNT_SHARE, label, first_cells=True)
    return max(float(answer.values[0]), 0.0)


def ask_grid(
    allocation: Allocation, box: Box, method: Method, size: float, clipped: bool
) -> Asking[Grid]:
    """Spend `SPREAD_SHARE` of the budget on choosing a grid for about `size` trajectories.

    `clipped` says whether any later query is clipped in L2.
    """
    # The probe has as many cells as would each be four deviations high, up to 32x32.
    probe = square_cells(box, min(size / allocation.deviation(SPREAD_SHARE) / 4, 1024))
    query, label = PrefixCounts(probe, 1), "grid choice: map of starts"
    spread = yield from allocation.ask(query, SPREAD_SHARE, label, first_cells=True)
    signal = size / allocation.deviation(1.0) * (_GAUSSIAN_GAIN if clipped else 1)
    return _within_limit(box, _affordable_cells(signal, spread), method.order or 1)


def square_cells(box: Box, cells: float) -> Grid:
    """Return the grid of about this many cells that are most nearly square on the ground."""
    cells = max(cells, 1.0)
    columns = round(min(max(math.sqrt(cells * box.aspect), 1), cells))
    return Grid(box, max(round(cells / columns), 1), columns)


def _affordable_cells(signal: float, spread: Answer) -> float:
    """Return how many cells to use: more for a stronger signal, and for data in less of the box.

    `signal` is the number of trips over the noise's deviation, and `spread` a noisy map of starts.
    The error of a cell's position falls with its width and the noise in a route's count grows with
    the number of routes, so the side grows slowly: as the fourth root of the signal.
    """
    mass = np.where(spread.values > _OCCUPIED_ABOVE * spread.deviation, spread.values, 0.0)
    filled = 1.0
    if mass.any():
        shares = mass[mass > 0] / mass.sum()
        filled = math.exp(-float(shares @ np.log(shares))) / len(mass)
    cells = _CELLS_PER_ROOT * math.sqrt(signal) / filled**0.5
    return min(max(cells, MIN_CELLS), MAX_CHOSEN_CELLS)


def _within_limit(box: Box, cells: float, order: int) -> Grid:
    """Return a grid of about this many cells, or fewer if its n-gram table would be too large.

    `order` is the number of cells that the table looks back.
    """
    grid = square_cells(box, cells)
    try:
        check_table_size(grid, order)
    except InvalidArgument:
        return _within_limit(box, 0.8 * cells, order)
    return grid
