"""Provide the generators' random draws: walks of a Markov chain, and stratified sampling."""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

import attrs
import numpy as np

from dptraj_opendp.core.data.arithmetic import STOP
from dptraj_opendp.core.data.grid import Floats, Grid, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, offsets_of, spans

Draw = Callable[[int, np.random.Generator], CellPaths]
"""A function of this type draws a given number of cell paths from a model, in random order."""

PILOT_CELLS: Final = 600_000
"""A pilot sample, on which a later stage is fitted, has about this many cells at most.

This is a limit on time, for data with long trips.
"""


def pilot_size(draw: Draw, wanted: int) -> int:
    """Return how many paths to draw for a pilot sample, on which a later stage is fitted.

    That is `wanted`, or fewer if so many paths would have over `PILOT_CELLS` cells in all.
    """
    probe = draw(100, np.random.default_rng(0))
    return min(wanted, PILOT_CELLS * len(probe) // len(probe.cells))


def apportion(weights: Floats, size: int, rng: np.random.Generator) -> Ints:
    """Share out `size` by weight in whole numbers, each rounded up or down without bias."""
    edges = np.cumsum(weights)
    reached: Ints = np.floor(edges / edges[-1] * size + rng.random()).astype(np.int64)
    return np.diff(np.minimum(reached, size), prepend=0)


def shuffled_copies(weights: Floats, size: int, rng: np.random.Generator) -> Ints:
    """Return `size` indices into `weights` in random order, each repeated as its weight says.

    An index occurs its expected number of times, rounded up or down at random.
    """
    return rng.permutation(np.repeat(np.arange(len(weights)), apportion(weights, size, rng)))


def normalize_rows(table: Floats) -> Floats:
    """Turn each row of nine counts, for the eight moves and the stop, into probabilities.

    Negative counts are taken as zero, and a row without any weight always stops.
    """
    table = np.maximum(table, 0.0)
    table[table.sum(axis=1) == 0, STOP] = 1.0
    probabilities: Floats = table / table.sum(axis=1, keepdims=True)
    return probabilities


@attrs.frozen(eq=False)
class Walker:
    """A walker draws paths from a Markov chain, each of whose states lies in a grid cell.

    Attributes:
        grid: The grid of the cells.
        cell: The cell of each state.
        probabilities: For each state, the probability of each of the eight moves and of the stop.
        successor: For each state and move of non-zero probability, the next state.
    """

    grid: Grid
    cell: Ints
    probabilities: Floats
    successor: Ints

    def extend(
        self, heads: CellPaths, states: Ints, max_length: int, rng: np.random.Generator
    ) -> CellPaths:
        """Continue each path in `heads` from its state until it stops or has `max_length` cells.

        A path whose state is -1 has stopped already.
        """
        cumulative = np.cumsum(self.probabilities, axis=1)
        thresholds = np.ascontiguousarray((cumulative / cumulative[:, -1:]).T[:STOP])
        head_lengths = np.minimum(heads.lengths, max_length)
        lengths = head_lengths.copy()
        walking = np.flatnonzero((states >= 0) & (lengths < max_length))
        state = states[walking]
        trail = []
        while len(walking):
            draw = rng.random(len(walking))
            symbol = np.zeros(len(walking), dtype=np.int8)
            for threshold in thresholds:
                symbol += draw >= threshold[state]
            moves = np.flatnonzero(symbol != STOP)
            walking, state = walking[moves], self.successor[state[moves], symbol[moves]]
            trail.append((walking, self.cell[state]))
            lengths[walking] += 1
            room = lengths[walking] < max_length
            walking, state = walking[room], state[room]

        offsets = offsets_of(lengths)
        cells = np.empty(offsets[-1], dtype=np.int64)
        kept = spans(heads.offsets[:-1], head_lengths)
        cells[spans(offsets[:-1], head_lengths)] = heads.cells[kept]
        tails = offsets[:-1] + head_lengths
        for step, (path, cell) in enumerate(trail):
            cells[tails[path] + step] = cell
        return CellPaths(self.grid, cells, offsets)


def ranked_shares(groups: Ints, values: Floats, rng: np.random.Generator) -> Floats:
    """Return each value's rank in its group as a share from 0 to 1.

    A random fraction is added to each rank, which makes the shares a stratified uniform sample.
    """
    order = np.argsort(groups + values / (2 * values.max(initial=0) + 1e-300), kind="stable")
    sizes = np.bincount(groups)
    shares = np.empty(len(groups))
    shares[order] = spans(np.zeros_like(sizes), sizes) + rng.random(len(groups))
    shares /= sizes[groups]
    return shares


class RowSampler:
    """This samples columns from the rows of a table of weights, by inverting cumulative sums."""

    def __init__(self, table: Floats) -> None:
        mass = table.cumsum(axis=1)
        self._reached = (mass / mass[:, -1:] + np.arange(len(table))[:, None]).ravel()
        self._width = table.shape[1]

    def __call__(self, rows: Ints, shares: Floats) -> Ints:
        """Return, for each of `rows`, the column at which it reaches that share of its weight."""
        found: Ints = np.searchsorted(self._reached, rows + shares) - rows * self._width
        return found.clip(0, self._width - 1)
