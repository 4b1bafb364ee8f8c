"""Random walks on a table of states, and rounding that keeps totals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

import attrs
import numpy as np

from dptraj_opendp.core.data.arithmetic import STOP
from dptraj_opendp.core.data.grid import Floats, Grid, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, offsets_of, spans

Draw = Callable[[int, np.random.Generator], CellPaths]
"""It draws so many paths from a model, in random order."""

PILOT_CELLS: Final = 600_000
"""A pilot sample has about this many cells at most, so that long trips do not make it slow."""


def pilot_size(draw: Draw, wanted: int) -> int:
    """Return how many of the `wanted` paths a pilot sample can afford."""
    probe = draw(100, np.random.default_rng(0))
    return min(wanted, PILOT_CELLS * len(probe) // len(probe.cells))


def apportion(weights: Floats, size: int, rng: np.random.Generator) -> Ints:
    """Whole numbers that sum to `size`, each its exact share rounded up or down without bias."""
    edges = np.cumsum(weights)
    reached: Ints = np.floor(edges / edges[-1] * size + rng.random()).astype(np.int64)
    return np.diff(np.minimum(reached, size), prepend=0)


def shuffled_copies(weights: Floats, size: int, rng: np.random.Generator) -> Ints:
    """`size` indices in random order, each as often as `apportion` says."""
    return rng.permutation(np.repeat(np.arange(len(weights)), apportion(weights, size, rng)))


def normalize_rows(table: Floats) -> Floats:
    """Probabilities of the nine symbols from counts. Negatives are zero; a dead row stops."""
    table = np.maximum(table, 0.0)
    table[table.sum(axis=1) == 0, STOP] = 1.0
    probabilities: Floats = table / table.sum(axis=1, keepdims=True)
    return probabilities


@attrs.frozen(eq=False)
class Walker:
    """A Markov chain whose every state stands in a cell.

    Attributes:
        cell: The cell of each state.
        probabilities: For each state, the probability of each of the nine symbols.
        successor: For each state and move of non-zero probability, the next state.
    """

    grid: Grid
    cell: Ints
    probabilities: Floats
    successor: Ints

    def extend(
        self, heads: CellPaths, states: Ints, max_length: int, rng: np.random.Generator
    ) -> CellPaths:
        """Continue each head from its state (-1 if it has stopped) up to `max_length` cells."""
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
        cells[spans(offsets[:-1], head_lengths)] = heads.cells[
            spans(heads.offsets[:-1], head_lengths)
        ]
        tails = offsets[:-1] + head_lengths
        for step, (path, cell) in enumerate(trail):
            cells[tails[path] + step] = cell
        return CellPaths(self.grid, cells, offsets)


def ranked_shares(groups: Ints, values: Floats, rng: np.random.Generator) -> Floats:
    """Each value's rank in its group as a share, made uniform from 0 to 1 by a random fraction."""
    order = np.argsort(groups + values / (2 * values.max(initial=0) + 1e-300), kind="stable")
    sizes = np.bincount(groups)
    shares = np.empty(len(groups))
    shares[order] = spans(np.zeros_like(sizes), sizes) + rng.random(len(groups))
    shares /= sizes[groups]
    return shares


class Picker:
    """Picks columns from the rows of a table of weights."""

    def __init__(self, table: Floats) -> None:
        mass = table.cumsum(axis=1)
        self._reached = (mass / mass[:, -1:] + np.arange(len(table))[:, None]).ravel()
        self._width = table.shape[1]

    def __call__(self, rows: Ints, shares: Floats) -> Ints:
        """In each of these rows, the column at which that share of its weight is reached."""
        found: Ints = np.searchsorted(self._reached, rows + shares) - rows * self._width
        return found.clip(0, self._width - 1)
