"""Find frequent patterns, which are runs of 2 to 8 consecutive cells. Every occurrence counts.

Patterns rank by support, then shorter first, then by code. So none ranks above its own prefix, and
only the occurrences of patterns that are still among the best need to be followed further.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial, reduce
from typing import Final, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from dptraj_opendp.core.data.arithmetic import STOP, extend_context
from dptraj_opendp.core.data.codes import positions
from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.core.data.trajectories import CellPaths
from dptraj_opendp.core.shards import LocalShards
from dptraj_opendp.evaluation.distances import SparseHistogram

PATTERN_LENGTHS: Final = range(2, 9)
"""A frequent pattern is a run of consecutive cells with one of these lengths."""

_MEMORY: Final = 64 * 2**20
"""The search for frequent patterns keeps this many bytes of each collection in memory.

A collection is the paths, or the occurrences of patterns in them. The rest of it goes to disk.
"""


class Patterns(NamedTuple):
    """These are frequent patterns, or runs of consecutive cells, sorted by length and then by code.

    Pattern `i` has `length[i]` cells and the integer code `run[i]`, and occurs `support[i]` times.
    """

    length: Ints
    run: Ints
    support: Ints


@attrs.frozen(eq=False)
class _Occurrences:
    """These are the runs of cells in some paths that may still grow into frequent patterns.

    `symbols` has the paths' moves and stops. `runs` has the code of each run, and `ends` the
    position of its last cell among the `symbols`.
    """

    symbols: NDArray[np.int8]
    ends: Ints
    runs: Ints

    @classmethod
    def of_two_cells(cls, paths: CellPaths) -> _Occurrences:
        """Return every run of two cells in the paths."""
        return cls(paths.symbols, np.arange(len(paths.cells)), paths.cells).longer()

    def longer(self, among: Ints | None = None) -> _Occurrences:
        """Extend each run by its path's next cell, and drop those whose path stops.

        If the sorted codes `among` are given, runs with any other code are dropped too.
        """
        symbols = self.symbols[self.ends]
        alive = symbols != STOP
        if among is not None:
            alive &= positions(among, self.runs) >= 0
        runs = extend_context(self.runs[alive], symbols[alive])
        return _Occurrences(self.symbols, self.ends[alive] + 1, runs)


def in_parts(parts: Iterable[CellPaths]) -> LocalShards[CellPaths]:
    """Store batches of paths to be read several times, and spill them to disk if need be."""
    return LocalShards(parts, whole_users=False, memory=_MEMORY)


def top_patterns(parts: LocalShards[CellPaths], count: int) -> Patterns:
    """Return the `count` most frequent runs of 2 to 8 cells, or all if the paths have fewer."""
    best = np.zeros((3, 0), dtype=np.int64)
    followed = parts.map(_Occurrences.of_two_cells)
    for length in PATTERN_LENGTHS:
        found, support = reduce(
            SparseHistogram.plus, (SparseHistogram.of(part.runs) for part in followed)
        )
        best = np.hstack([best, [np.full_like(found, length), found, support.astype(np.int64)]])
        best = best[:, np.sort(np.argsort(-best[2], kind="stable")[:count])]
        if length < PATTERN_LENGTHS[-1]:
            followed = followed.map(partial(_Occurrences.longer, among=best[1, best[0] == length]))
    return Patterns(*best)


def supports(parts: LocalShards[CellPaths], patterns: Patterns) -> Ints:
    """Count how often each of another data set's `top_patterns` occurs in these paths."""

    def in_part(paths: CellPaths) -> Ints:
        counts, followed = [], _Occurrences.of_two_cells(paths)
        for length in PATTERN_LENGTHS:
            wanted = patterns.run[patterns.length == length]
            place = positions(wanted, followed.runs)
            counts.append(np.bincount(place + 1, minlength=len(wanted) + 1)[1:])
            followed = followed.longer(wanted)
        return np.concatenate(counts)

    return parts.total(in_part)
