"""Linear queries over cell paths: what is counted, apart from the machinery that adds noise.

A query gives each path a vector of non-negative integers that depends on that path alone and sums
to at most `unit`. Its answer is the sum of those vectors. The transformations count with these
classes, and the generator reads a synopsis with them, so both mean the same by every number.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from dptraj_opendp import codes
from dptraj_opendp.arithmetic import SCALE, fixed_point_weight
from dptraj_opendp.errors import InvalidArgument, whole_number
from dptraj_opendp.grid import Grid, Ints
from dptraj_opendp.paths import CellPaths, frozen_ints, spans


class Contributions(NamedTuple):
    """Path `path[i]` adds `weight[i]` to count `column[i]`. `path` never falls."""

    path: Ints
    column: Ints
    weight: Ints


@attrs.frozen(slots=False)
class Query(ABC):
    """The public description of one vector of counts."""

    kind: ClassVar[str]
    unit: ClassVar[int]

    grid: Grid

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of counts."""

    @abstractmethod
    def contributions(self, paths: CellPaths) -> Contributions:
        """What each path adds to each count."""

    def count(self, paths: CellPaths) -> Ints:
        """The exact answer."""
        _, column, weight = self.contributions(paths)
        counts = np.zeros(self.size, dtype=np.int64)
        np.add.at(counts, column, weight)
        return counts


def _sorted_codes(values: Ints) -> Ints:
    keys = frozen_ints(np.array(values))
    if (np.diff(keys) <= 0).any():
        raise InvalidArgument("codes must be sorted and distinct: pass them through numpy.unique")
    if len(keys) > codes.MAX_VALUES:
        raise InvalidArgument(f"a query may name at most {codes.MAX_VALUES:,} codes: name fewer")
    return keys


def _level(value: int) -> int:
    return whole_number("level", value, 1, codes.MAX_ORDER + 1)


def _order(value: int) -> int:
    return whole_number("order", value, 1, codes.MAX_ORDER)


_SAME_ARRAY = attrs.cmp_using(eq=np.array_equal)


@attrs.frozen(slots=False)
class PrefixCounts(Query):
    """How many paths start with each child of `parents`: one level of the prefix tree.

    Level 1 counts first cells and has no parents. At a deeper level, `parents` are runs of
    `level - 1` cells and the children are the grams that continue them.
    """

    kind = "prefix_counts"
    unit = 1

    level: int = attrs.field(converter=_level)
    parents: Ints = attrs.field(default=(), converter=_sorted_codes, eq=_SAME_ARRAY, repr=False)

    def __attrs_post_init__(self) -> None:
        if self.level == 1 and len(self.parents):
            raise InvalidArgument("level 1 counts every cell: give it no parents")
        _ = self.nodes

    def __str__(self) -> str:
        return f"prefix tree, level {self.level}"

    @cached_property
    def nodes(self) -> Ints:
        """The cell (at level 1) or the gram that each count stands for."""
        if self.level == 1:
            return frozen_ints(np.arange(self.grid.size))
        return frozen_ints(codes.grams_after(self.grid, self.parents, self.level - 1))

    @property
    def size(self) -> int:
        return len(self.nodes)

    def as_parents(self, nodes: Ints) -> Ints:
        """Those of this level's `nodes` that do not stop, as parents for the next level."""
        return nodes if self.level == 1 else codes.runs_of(nodes)

    def contributions(self, paths: CellPaths) -> Contributions:
        path = np.flatnonzero(paths.lengths >= self.level - 1)
        starts = paths.offsets[path]
        if self.level == 1:
            return Contributions(path, paths.cells[starts], np.ones_like(path))
        column = codes.positions(self.nodes, codes.gram_codes(paths, starts, self.level - 1))
        asked = column >= 0
        return Contributions(path[asked], column[asked], np.ones_like(path[asked]))


@attrs.frozen(slots=False)
class NgramFrequencies(Query):
    """How often each run of `order` cells is followed by each symbol.

    A path with k such grams adds `SCALE // k` for each, so nothing at all if `k > SCALE`.
    """

    kind = "ngram_frequencies"
    unit = SCALE

    order: int = attrs.field(converter=_order)

    def __attrs_post_init__(self) -> None:
        codes.check_table_size(self.grid, self.order)

    def __str__(self) -> str:
        return f"n-gram frequencies, order {self.order}"

    @cached_property
    def grams(self) -> Ints:
        """The gram that each count stands for: all that stay inside the grid."""
        contexts = codes.all_runs(self.grid, self.order)
        return frozen_ints(codes.grams_after(self.grid, contexts, self.order))

    @property
    def size(self) -> int:
        return len(self.grams)

    def contributions(self, paths: CellPaths) -> Contributions:
        path = np.flatnonzero(paths.lengths >= self.order)
        parts = paths.lengths[path] - self.order + 1
        grams = codes.gram_codes(paths, spans(paths.offsets[path], parts), self.order)
        weight = np.repeat(fixed_point_weight(parts), parts)
        return Contributions(np.repeat(path, parts), codes.positions(self.grams, grams), weight)


KINDS: dict[str, type[Query]] = {kind.kind: kind for kind in (PrefixCounts, NgramFrequencies)}
