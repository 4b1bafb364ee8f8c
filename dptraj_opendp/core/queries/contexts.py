"""Define the query for an n-gram table whose order varies from place to place."""

from __future__ import annotations

from functools import cached_property
from typing import Final

import attrs
import numpy as np

from dptraj_opendp.core.data import codes
from dptraj_opendp.core.data.arithmetic import (
    SCALE,
    extend_context,
    fixed_point_weight,
    round_root_up,
)
from dptraj_opendp.core.data.grid import Ints, Mask
from dptraj_opendp.core.data.trajectories import CellPaths, run_starts
from dptraj_opendp.core.errors import InvalidArgument, whole_number
from dptraj_opendp.core.queries.base import SAME_ARRAY, PathQuery, own_ints, sorted_codes
from dptraj_opendp.core.queries.bounded_sum import Contributions, Norm

MAX_IMPORTANCE: Final = 1024
"""A cell's importance, its relative weight in `ContextFrequencies`, is from 1 to this."""

_LENGTH_SHIFT: Final = 48
"""The key of a Markov context holds its length in cells above this many bits of its code."""


def context_keys(runs: list[Ints]) -> Ints:
    """Pack Markov contexts of all lengths into one sorted array, as `length * 2**48 + code`.

    `runs[i]` holds the sorted integer codes of the contexts that are `i + 1` cells long.
    """
    return np.concatenate([(i + 1 << _LENGTH_SHIFT) + run for i, run in enumerate(runs)])


@attrs.frozen(slots=False)
class ContextFrequencies(PathQuery):
    """This query counts each step of a path under the longest of `contexts` that ends there.

    A context is a run of neighbouring cells, and has one count for each move or stop that can
    follow it. A step that no context matches is counted as a plain visit to its cell.

    A path's weight is divided among its steps in proportion to the `importance` of their cells, so
    that the few paths through a quiet cell show above the noise. A path is scaled as if its
    importance came to at least `floor`, so that short paths do not outweigh the rest. With
    `euclidean`, its vector is scaled to `SCALE` in L2 and not in L1.
    """

    kind = "context_frequencies"
    sensitivity = SCALE

    contexts: Ints = attrs.field(converter=sorted_codes, eq=SAME_ARRAY, repr=False)
    importance: Ints = attrs.field(converter=own_ints, eq=SAME_ARRAY, repr=False)
    floor: int = 1
    euclidean: bool = False

    def __attrs_post_init__(self) -> None:
        whole_number("floor", self.floor, 1, SCALE)
        lengths, weights = self.contexts >> _LENGTH_SHIFT, self.importance
        if len(weights) != self.grid.size or weights.min() < 1 or weights.max() > MAX_IMPORTANCE:
            raise InvalidArgument(f"give each cell one importance from 1 to {MAX_IMPORTANCE}")
        if ((lengths < 1) | (lengths > codes.MAX_ORDER)).any():
            raise InvalidArgument(f"a context must be a run of 1 to {codes.MAX_ORDER} cells")
        if len(lengths) > codes.MAX_VALUES // 9 or self.size > codes.MAX_VALUES:
            raise InvalidArgument(f"{len(lengths):,} contexts make too many counts: name fewer")

    def __str__(self) -> str:
        return f"steps after up to {len(self._runs)} cells" if self._runs[1:] else "steps by cell"

    @property
    def norm(self) -> Norm:
        return 2 if self.euclidean else 1

    @cached_property
    def _runs(self) -> list[Ints]:
        lengths, runs = np.divmod(self.contexts, 1 << _LENGTH_SHIFT)
        return [runs[lengths == length] for length in range(1, lengths.max(initial=1) + 1)]

    @cached_property
    def columns(self) -> Ints:
        """This table gives the position of the count for each Markov state and next symbol.

        It has a row for each cell and then for each longer context, and a column for each of the
        eight moves and the stop. A context has -1 for a move off the grid. A cell that is no
        context has the same count for all nine symbols.
        """
        grid = self.grid
        last = [codes.run_cells(grid, run, i + 1)[:, -1] for i, run in enumerate(self._runs)]
        cell = np.concatenate([np.arange(grid.size), *last[1:]])
        split = np.arange(len(cell)) >= grid.size
        split[last[0]] = True
        counted: Mask = np.ones((len(cell), 9), dtype=np.bool_)
        counted[:, :-1] = (grid.neighbours[cell] >= 0) & split[:, None]
        numbers = np.cumsum(counted).reshape(-1, 9) - 1
        table = np.where(split[:, None], np.where(counted, numbers, -1), numbers[:, -1:])
        table.flags.writeable = False
        return table

    @property
    def size(self) -> int:
        return int(self.columns[-1, -1]) + 1

    def of_paths(self, paths: CellPaths) -> Contributions:
        column = self.columns.ravel()[self._states(paths) * 9 + paths.symbols]
        path, importance = paths.path_index, self.importance[paths.cells]
        parts = np.add.reduceat(importance, paths.offsets[:-1])
        if self.euclidean:
            parts = np.where(parts > SCALE, parts, self._lengths(path, column, importance))
        weight = fixed_point_weight(np.maximum(parts, self.floor))
        return Contributions(path, column, importance * weight[path])

    def _states(self, paths: CellPaths) -> Ints:
        """Return the row of `columns` for each step: its longest context, or else its cell."""
        states, first = paths.cells.copy(), self.grid.size
        runs = paths.cells
        whole = np.ones(len(runs), dtype=np.bool_)
        continues = np.ones(len(runs), dtype=np.bool_)
        continues[paths.offsets[:-1]] = False
        for asked in self._runs[1:]:
            # Each run that ends here is the run that ended one cell earlier, plus that move.
            whole = np.roll(whole, 1) & continues
            runs = np.roll(extend_context(runs, paths.symbols), 1)
            ends = np.flatnonzero(whole)
            found = codes.positions(asked, runs[ends])
            states[ends[found >= 0]] = first + found[found >= 0]
            first += len(asked)
        return states

    def _lengths(self, path: Ints, column: Ints, importance: Ints) -> Ints:
        """Return the L2 norm of each path's vector before scaling, rounded up and at most `SCALE`.

        Step `i` adds `importance[i]` to entry `column[i]` of the vector of `path[i]`.
        """
        order = np.argsort(path * self.size + column)
        entries = np.flatnonzero(run_starts(path, column[order]))
        totals = np.minimum(np.add.reduceat(importance[order], entries), SCALE)
        squares = np.add.reduceat(totals**2, np.flatnonzero(run_starts(path[entries])))
        squares = np.clip(squares, 0, SCALE**2)
        lengths: Ints = round_root_up(squares, np.sqrt(squares).astype(np.int64))
        return lengths
