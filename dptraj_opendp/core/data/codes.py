"""Give integer codes to runs of neighbouring cells.

A *run* of n cells is coded by its first cell and its n - 1 moves. A *gram* is a run followed by a
symbol: a move, or stop. Nothing here is private or random.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Final

import numpy as np

from dptraj_opendp.core.data.arithmetic import STOP, extend_context, gram_code
from dptraj_opendp.core.data.grid import Grid, Ints
from dptraj_opendp.core.data.trajectories import CellPaths
from dptraj_opendp.core.errors import InvalidArgument

MAX_ORDER: Final = 8
"""This is the highest order of the Markov model: the most cells on which a move may depend."""

MAX_VALUES: Final = 20_000_000
"""One query may release at most this many noisy values."""


def run_codes(paths: CellPaths, starts: Ints, length: int) -> Ints:
    """Return one integer code for the `length` consecutive cells from each of `starts`.

    `starts` are indices into `paths.cells`, and each run of cells must lie within one path.
    """
    codes = paths.cells[starts]
    for step in range(length - 1):
        codes = extend_context(codes, paths.symbols[starts + step])
    return codes


def gram_codes(paths: CellPaths, starts: Ints, length: int) -> Ints:
    """Return one integer code for the `length` cells from each of `starts` and the symbol after.

    The symbol is the path's next move, or its stop. `starts` are indices into `paths.cells`, and
    each run of cells must lie within one path.
    """
    codes: Ints = gram_code(run_codes(paths, starts, length), paths.symbols[starts + length - 1])
    return codes


def run_cells(grid: Grid, runs: Ints, length: int) -> Ints:
    """Decode the integer codes of runs of `length` neighbouring cells, into one row of cells each.

    A code whose run leaves the grid is refused.
    """
    cells = np.empty((len(runs), length), dtype=np.int64)
    for step in range(length):
        digits = runs >> 3 * (length - 1 - step)
        cells[:, step] = grid.neighbours[cells[:, step - 1], digits & 7] if step else digits
        if ((cells[:, step] < 0) | (cells[:, step] >= grid.size)).any():
            raise InvalidArgument(f"a code does not name a run of {length} cells on this grid")
    return cells


def grams_after(grid: Grid, runs: Ints, length: int) -> Ints:
    """Return every gram that continues one of the runs inside the grid, sorted if the runs are.

    `runs` are the integer codes of runs of `length` neighbouring cells. A gram is the code of such
    a run followed by a move or a stop.
    """
    allowed = np.ones((len(runs), 9), dtype=np.bool_)
    allowed[:, :STOP] = grid.neighbours[run_cells(grid, runs, length)[:, -1]] >= 0
    grams: Ints = gram_code(runs[:, None], np.arange(9))[allowed]
    return grams


def runs_of(grams: Ints) -> Ints:
    """Recode each gram that ends in a move as a run of cells, and drop the grams that stop.

    A gram is the code of a run of cells followed by a move or a stop. With its move made, it is a
    run that is one cell longer.
    """
    context, symbol = np.divmod(grams, 9)
    runs: Ints = extend_context(context, symbol)[symbol != STOP]
    return runs


def all_runs(grid: Grid, length: int) -> Ints:
    """Return the sorted codes of every run of `length` cells inside the grid."""
    runs = np.arange(grid.size)
    for shorter in range(1, length):
        runs = runs_of(grams_after(grid, runs, shorter))
    return runs


def check_table_size(grid: Grid, order: int) -> None:
    """Refuse a grid and a Markov order whose n-gram table has more than `MAX_VALUES` counts."""
    values = _count_runs(grid, order) + _count_runs(grid, order + 1)
    if values > MAX_VALUES:
        raise InvalidArgument(
            f"a {grid.rows}x{grid.columns} grid at order {order} needs {values:,} noisy values, "
            f"past the limit of {MAX_VALUES:,}: lower the order or coarsen the grid"
        )


def _count_runs(grid: Grid, length: int) -> int:
    """Return how many runs of `length` cells are inside the grid, without listing them.

    If a walk could also stand still, its row and its column would each go their own way. Inclusion
    and exclusion takes out the walks that do stand still.
    """

    def on_a_line(cells: int) -> Iterator[int]:
        # A cell that is `length` or more from both ends has 3 ways to take each step.
        walks = np.ones(min(cells, 2 * length), dtype=np.int64)
        for steps in range(length):
            yield int(walks.sum()) + (cells - len(walks)) * 3**steps
            walks = np.convolve(walks, [1, 1, 1])[1:-1]

    total, sides = 0, zip(on_a_line(grid.rows), on_a_line(grid.columns), strict=True)
    for steps, (rows, columns) in enumerate(sides):
        total = math.comb(length - 1, steps) * rows * columns - total
    return total


def positions(keys: Ints, codes: Ints) -> Ints:
    """Return where each non-negative code stands among the sorted `keys`, or -1 if nowhere."""
    if len(keys) == 0:
        return np.full(len(codes), -1)
    if keys[-1] < min(4 * len(codes), 2**23):
        table = np.full(keys[-1] + 2, -1)
        table[keys] = np.arange(len(keys))
        return table.take(codes, mode="clip")
    found = np.searchsorted(keys, codes)
    return np.where(keys.take(found, mode="clip") == codes, found, -1)
