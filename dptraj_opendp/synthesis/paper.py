"""Generate paths as the DPTraj-PM paper does: a prefix tree starts each, and n-grams finish it.

A *run* is a few consecutive cells, coded as one number. A *symbol* is one of the eight moves to a
neighbouring cell, or the stop.
"""

from __future__ import annotations

import attrs
import numpy as np

from dptraj_opendp.core.data import codes
from dptraj_opendp.core.data.arithmetic import STOP, extend_context
from dptraj_opendp.core.data.grid import Floats, Grid, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, offsets_of
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.queries import NgramFrequencies, PrefixCounts
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis.walks import Walker, normalize_rows, shuffled_copies


def symbol_table(runs: Ints, grams: Ints, values: Floats) -> Floats:
    """Arrange the values of n-grams in a table, with a row for each of the sorted `runs` of cells.

    The nine columns are for what follows the run: one of the eight moves, or the stop.
    """
    table = np.zeros((len(runs), 9))
    table[np.searchsorted(runs, grams // 9), grams % 9] = values
    return table


def next_runs(grid: Grid, runs: Ints, length: int) -> Ints:
    """Return, for each run of cells and each move, the code of the last `length` cells after it.

    The code is negative if the move leaves the grid.
    """
    cells = codes.run_cells(grid, runs, length)
    onward = grid.neighbours[cells[:, -1]]
    if length == 1:
        return onward
    tail = _without_first_cell(runs, cells)
    return np.where(onward >= 0, extend_context(tail[:, None], np.arange(STOP)), -1)


def _without_first_cell(runs: Ints, cells: Ints) -> Ints:
    """Return the integer code of each run of consecutive cells, with its first cell removed.

    `runs` has the codes of the whole runs, and `cells` a row with the cells of each.
    """
    moves = 8 ** (cells.shape[1] - 2)
    tail: Ints = cells[:, 1] * moves + runs % moves
    return tail


@attrs.frozen(eq=False)
class PaperModel:
    """DPTraj-PM's generator is a set of path beginnings, and a Markov chain that continues them.

    Attributes:
        size: The noisy number of trajectories.
        leaves: The beginnings, which are the leaves of the consistent prefix tree.
        shares: The weight of each leaf.
        states: The state of the chain at the end of each leaf, or -1 if the path stops there.
        walker: The Markov chain.
        max_length: The most cells that a path may have.
    """

    size: float
    leaves: CellPaths
    shares: Floats
    states: Ints
    walker: Walker
    max_length: int

    def draw(self, size: int, rng: np.random.Generator) -> CellPaths:
        """Draw `size` paths, in random order."""
        leaf = shuffled_copies(self.shares, size, rng)
        return self.walker.extend(self.leaves.take(leaf), self.states[leaf], self.max_length, rng)


def paper_model(synopsis: Synopsis, max_length: int) -> PaperModel:
    """Build DPTraj-PM's generator from the synopsis's noisy prefix tree and table of n-grams.

    The tree is made consistent from the top down, and the n-grams become probabilities. The root is
    the sum of the noisy first level, never the true size. Negative counts are zero, and a node
    whose children are all zero stops there.
    """
    levels, tables = synopsis.find(PrefixCounts), synopsis.find(NgramFrequencies)
    if len(tables) != 1 or [q.level for q, _ in levels] != [*range(1, tables[0][0].order + 2)]:
        raise InvalidArgument("the synopsis lacks the paper's tree or table: release it again")
    grid, (table, frequencies) = synopsis.grid, tables[0]

    starts = levels[0][1].values
    shares = np.maximum(starts, 0.0) if (starts > 0).any() else np.ones(grid.size)
    runs = np.arange(grid.size)
    leaves: list[tuple[Ints, Floats]] = []
    for query, answer in levels[1:]:
        runs, shares = runs[shares > 0], shares[shares > 0]
        row = codes.positions(query.parents, runs)
        children = symbol_table(query.parents, query.nodes, answer.values)
        split = normalize_rows(np.vstack([children, np.zeros(9)])[row]) * shares[:, None]
        leaves.append((codes.run_cells(grid, runs, query.level - 1), split[:, STOP]))
        runs = extend_context(runs[:, None], np.arange(STOP)).ravel()
        shares = split[:, :STOP].ravel()
    runs, shares = runs[shares > 0], shares[shares > 0]
    open_cells = codes.run_cells(grid, runs, table.order + 1)
    leaves.append((open_cells, shares))

    contexts = codes.all_runs(grid, table.order)
    walker = Walker(
        grid,
        codes.run_cells(grid, contexts, table.order)[:, -1],
        normalize_rows(symbol_table(contexts, table.grams, frequencies.values)),
        np.searchsorted(contexts, next_runs(grid, contexts, table.order)),
    )
    lengths = np.concatenate([np.full(len(cells), cells.shape[1]) for cells, _ in leaves])
    heads = CellPaths(grid, np.concatenate([c.ravel() for c, _ in leaves]), offsets_of(lengths))
    weights = np.concatenate([share for _, share in leaves])
    # The open leaves come last, and all the others have stopped.
    going_on = np.searchsorted(contexts, _without_first_cell(runs, open_cells))
    states = np.append(np.full(len(heads) - len(runs), -1), going_on)
    return PaperModel(max(float(starts.sum()), 0.0), heads, weights, states, walker, max_length)
