"""Draw pools of candidate paths from a Markov model that remembers its last move."""

from __future__ import annotations

from typing import Final

import attrs
import numpy as np

from dptraj_opendp.core.data.arithmetic import STOP
from dptraj_opendp.core.data.grid import Floats, Grid, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, end_cells, run_starts
from dptraj_opendp.synopsis.flows import PERSISTENCE, Flows
from dptraj_opendp.synthesis.walks import Walker, apportion, normalize_rows

MAX_CELLS_WITH_MEMORY: Final = 2**16
"""The Markov model of routes remembers a path's last move on grids of up to this many cells.

On a larger grid its state is the cell alone, which makes its table nine times smaller.
"""

STOP_ODDS: Final = 0.7
"""When candidate paths are drawn, the route model's odds of stopping are multiplied by this.

That makes the candidates longer. Importance weights undo the bias, so rare paths end up covered by
many light candidates.
"""
START_POWER: Final = 0.6
"""When candidate paths are drawn, each cell's probability of a start is raised to this power.

That favours quiet cells. Importance weights undo the bias, so rare paths end up covered by many
light candidates.
"""


@attrs.frozen(eq=False)
class RouteModel:
    """A route model is a Markov chain whose state is a path's cell and its last move.

    Attributes:
        grid: The grid of the paths.
        starts: The probability that a path starts in each cell.
        steps: The probability of each of the nine symbols, by cell and last move. Move 8 stands for
            the start of a path.
    """

    grid: Grid
    starts: Floats
    steps: Floats

    @classmethod
    def from_flows(cls, grid: Grid, flows: Flows) -> RouteModel:
        """Build the model of the estimated flows between cells, with a bias to go straight on."""
        steps = normalize_rows(flows.steps)[:, None, :]
        if grid.size <= MAX_CELLS_WITH_MEMORY:
            steps = np.repeat(steps, 9, axis=1)
            moves = steps[:, :STOP, :STOP] * PERSISTENCE
            moves /= np.maximum(moves.sum(axis=2, keepdims=True), 1e-300)
            steps[:, :STOP, :STOP] = moves * (1 - steps[:, :STOP, STOP:])
        return cls(grid, flows.starts / flows.starts.sum(), steps)

    def updated(self, paths: CellPaths, weights: Floats, strength: float) -> RouteModel:
        """Return the model that weighted paths suggest, with this one as its prior.

        In each row of probabilities, the prior counts as much as `strength` trajectories.
        """
        counts = np.bincount(self._entries(paths), weights[paths.path_index], self.steps.size)
        steps = counts.reshape(self.steps.shape) + strength * self.steps
        # Starts are one row of many cells, so their prior weighs as a hundred rows do.
        starts = 100 * strength * self.starts
        np.add.at(starts, paths.cells[paths.offsets[:-1]], weights)
        return RouteModel(self.grid, starts / starts.sum(), steps / steps.sum(axis=2)[..., None])

    def pool(
        self, draws: int, max_length: int, rng: np.random.Generator
    ) -> tuple[CellPaths, Floats]:
        """Draw paths, and return the distinct ones with weights that represent the model."""
        grid, memory = self.grid, self.steps.shape[1]
        steps = self.steps.reshape(-1, 9)
        longer = normalize_rows(steps * np.append(np.ones(STOP), STOP_ODDS))
        flatter = self.starts**START_POWER / (self.starts**START_POWER).sum()
        successor = np.repeat(grid.neighbours * memory + np.arange(STOP) % memory, memory, axis=0)
        walker = Walker(grid, np.repeat(np.arange(grid.size), memory), longer, successor)
        first = np.repeat(np.arange(grid.size), apportion(flatter, draws, rng))
        heads = CellPaths(grid, first, np.arange(draws + 1))
        paths = _distinct(walker.extend(heads, first * memory + STOP % memory, max_length, rng))

        entries, first = self._entries(paths), paths.cells[paths.offsets[:-1]]

        def log_probability(starts: Floats, table: Floats) -> Floats:
            logs = np.log(np.maximum(table, 1e-300)).ravel()[entries]
            total: Floats = np.log(starts[first]) + np.add.reduceat(logs, paths.offsets[:-1])
            return total

        # A path's weight is its probability over its chance of being in the pool.
        drawn = log_probability(flatter, longer)
        repeats = np.maximum(draws * np.exp(drawn), 1e-9)
        weights = (
            np.exp(log_probability(self.starts, steps) - drawn) * repeats / -np.expm1(-repeats)
        )
        weights = np.maximum(weights, 1e-12)
        return paths, weights / weights.sum()

    def _entries(self, paths: CellPaths) -> Ints:
        """Return the index of each of the paths' steps in the flattened table `steps`.

        A path's first cell follows the stop of another path, so its last move is read as 8, which
        is the table's code for the start of a path.
        """
        memory = self.steps.shape[1]
        states: Ints = paths.cells * memory + np.roll(paths.symbols, 1) % memory
        return states * 9 + paths.symbols


def _distinct(paths: CellPaths) -> CellPaths:
    """Return one copy of each distinct path, sorted by first and last cell.

    Paths are told apart by those two cells and a 64-bit hash of their moves.
    """
    salts = np.random.default_rng(0).integers(2**64, size=(paths.lengths.max(), 9), dtype=np.uint64)
    digest = np.add.reduceat(salts.ravel()[paths.steps * 9 + paths.symbols], paths.offsets[:-1])
    first, last = end_cells(paths)
    ends = first * paths.grid.size + last
    order = np.lexsort((digest, ends))
    return paths.take(order[run_starts(ends[order], digest[order])])
