"""Define the two queries of DPTraj-PM: a level of the prefix tree, and the n-gram table."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np

from dptraj_opendp.core.data import codes
from dptraj_opendp.core.data.arithmetic import SCALE, fixed_point_weight
from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.core.data.trajectories import CellPaths, frozen_ints, spans
from dptraj_opendp.core.errors import InvalidArgument, whole_number
from dptraj_opendp.core.queries.base import SAME_ARRAY, PathQuery, one_each, sorted_codes
from dptraj_opendp.core.queries.bounded_sum import Contributions


def _level(value: int) -> int:
    return whole_number("level", value, 1, codes.MAX_ORDER + 1)


def _order(value: int) -> int:
    return whole_number("order", value, 1, codes.MAX_ORDER)


@attrs.frozen(slots=False)
class PrefixCounts(PathQuery):
    """This query counts the paths that start with each child of `parents`, in a prefix tree.

    Level 1 counts first cells and has no parents. At a deeper level, `parents` are runs of
    `level - 1` cells and the children are the grams that continue them.
    """

    kind = "prefix_counts"
    sensitivity = 1

    level: int = attrs.field(converter=_level)
    parents: Ints = attrs.field(default=(), converter=sorted_codes, eq=SAME_ARRAY, repr=False)

    def __attrs_post_init__(self) -> None:
        if self.level == 1 and len(self.parents):
            raise InvalidArgument("level 1 counts every cell: give it no parents")
        if self.size > codes.MAX_VALUES:
            raise InvalidArgument(f"the parents have {self.size:,} children: name fewer")

    def __str__(self) -> str:
        return f"prefix tree, level {self.level}"

    @cached_property
    def nodes(self) -> Ints:
        """This gives the code of the prefix that each count stands for.

        At level 1 that is a cell. Deeper, it is a parent followed by a move or a stop.
        """
        if self.level == 1:
            return frozen_ints(np.arange(self.grid.size))
        return frozen_ints(codes.grams_after(self.grid, self.parents, self.level - 1))

    @property
    def size(self) -> int:
        return len(self.nodes)

    def as_parents(self, nodes: Ints) -> Ints:
        """Recode the prefixes of this tree level that do not stop as parents for the next."""
        return nodes if self.level == 1 else codes.runs_of(nodes)

    def of_paths(self, paths: CellPaths) -> Contributions:
        path = np.flatnonzero(paths.lengths >= self.level - 1)
        starts = paths.offsets[path]
        if self.level == 1:
            return one_each(path, paths.cells[starts])
        column = codes.positions(self.nodes, codes.gram_codes(paths, starts, self.level - 1))
        asked = column >= 0
        return one_each(path[asked], column[asked])


@attrs.frozen(slots=False)
class NgramFrequencies(PathQuery):
    """This query counts how often each run of `order` cells is followed by each move, or stops.

    A path with k such grams adds `SCALE // k` for each, so nothing at all if `k > SCALE`.
    """

    kind = "ngram_frequencies"
    sensitivity = SCALE

    order: int = attrs.field(converter=_order)

    def __attrs_post_init__(self) -> None:
        codes.check_table_size(self.grid, self.order)

    def __str__(self) -> str:
        return f"n-gram frequencies, order {self.order}"

    @cached_property
    def grams(self) -> Ints:
        """This gives the code of each count's n-gram: `order` cells, and a move or a stop."""
        contexts = codes.all_runs(self.grid, self.order)
        return frozen_ints(codes.grams_after(self.grid, contexts, self.order))

    @property
    def size(self) -> int:
        return len(self.grams)

    def of_paths(self, paths: CellPaths) -> Contributions:
        path = np.flatnonzero(paths.lengths >= self.order)
        parts = paths.lengths[path] - self.order + 1
        grams = codes.gram_codes(paths, spans(paths.offsets[path], parts), self.order)
        weight = np.repeat(fixed_point_weight(parts), parts)
        return Contributions(np.repeat(path, parts), codes.positions(self.grams, grams), weight)
