"""Fitted scores that sort outputs into cells, and give each cell its log-odds between the inputs.

A threshold on one is a union of the cells that favour an input most. By Neyman and Pearson's lemma,
no other union of those cells does better.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Final

import numpy as np

from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.search.features import SLOTS, Table, slot
from dptraj_opendp.audit.tool.search.scores import Score, has_bits, likeliest_prior, merit
from dptraj_opendp.core.data.grid import Floats, Ints

MAX_PATTERNS: Final = 127
MAX_SLICES: Final = 500
KEPT_OF_A_FAMILY: Final = 3

_PURE: Final = Claim("epsilon", 0)


class Partitions:
    """Every partition that suits the pilot's outputs, on the features that are `chosen`."""

    def __init__(self, pilot: Table, chosen: Sequence[int], low_bits: bool):
        features, width = pilot.layout.features, len(pilot.columns)
        numeric = [index for index in chosen if len(features[index].edges)]
        whole, values, bits, pairs = (list[_Cells]() for _ in range(4))
        if any(len(feature.atoms) for feature in features[:width]):
            whole.append(_Cells("the output's pattern", lambda table: table.pattern))
        if width > 1 and any(feature.repeats for feature in features[:width]):
            whole.append(_Cells("the output", lambda table: slot(*table.columns.view(np.uint64))))
        for index in chosen:
            feature = features[index]
            if feature.repeats or (width > 1 and len(feature.atoms) > 2):
                values.append(_Cells(feature.name, functools.partial(Table.exact, index=index)))
            if has_bits(feature, low_bits):
                name = f"the sign, exponent and low bits of {feature.name}"
                key = functools.partial(Table.low_bits, index=index)
                bits.append(_Cells(name, key, low_bits=not feature.whole))
        for one, other in itertools.combinations([i for i in numeric if i < width][:4], 2):
            name = f"{features[one].name} and {features[other].name} together"
            pairs.append(_Cells(name, functools.partial(Table.crossed, one=one, other=other)))
        rank = _pattern_ranks(pilot)
        within = [_WithinPatterns(pilot, index, rank) for index in numeric]
        slices = [_slices(pilot, index) for index in numeric[:2]]
        self.families: list[Sequence[_Cells]] = [whole, within, values, bits, pairs, slices]

    def add(self, side: int, table: Table) -> None:
        """Count some runs on input `side`."""
        for cells in itertools.chain(*self.families):
            cells.counts[side] += np.bincount(cells.key(table), minlength=cells.counts.shape[1])

    def scores(self) -> Iterator[Score]:
        """Those of the most promising partitions in each family."""
        for family in self.families:
            for cells in sorted(family, key=lambda cells: -cells.promise())[:KEPT_OF_A_FAMILY]:
                yield from cells.scores()


def _slices(pilot: Table, index: int) -> _Cells:
    """Thin slices of equal mass, for a hole or a bump that a feature's bins would blur."""
    values = np.sort(pilot.values(index))
    edges = np.unique(values[:: max(len(values) // MAX_SLICES, 40)])
    name = pilot.layout.features[index].name
    return _Cells(name, lambda table: edges.searchsorted(table.values(index)), len(edges) + 1)


def _pattern_ranks(pilot: Table) -> Ints:
    """For each slot, its place among the commonest patterns. The rest share the next place."""
    counts = np.bincount(pilot.pattern, minlength=SLOTS)
    seen = np.flatnonzero(counts >= 5)
    common = seen[np.argsort(-counts[seen])[:MAX_PATTERNS]]
    rank = np.full(SLOTS, len(common))
    rank[common] = np.arange(len(common))
    return rank


class _Cells:
    def __init__(
        self, name: str, key: Callable[[Table], Ints], size: int = SLOTS, low_bits: bool = False
    ):
        self.name, self.key, self.low_bits = f"the log-odds of {name}", key, low_bits
        self.counts = np.zeros((2, size), np.int64)

    def merits(self, hits: Ints) -> Floats:
        return merit(hits, int(self.counts[0].sum()), _PURE, 3)

    def promise(self) -> float:
        return float(self.merits(self.counts[:, self.counts.any(axis=0)]).max())

    def smoothed(self) -> Floats:
        return self.counts.astype(float)

    def scores(self) -> Iterator[Score]:
        """Log-odds that are shrunk to suit the bulk of cells, and barely, for a few that leak."""
        counts = self.smoothed()
        first, second = counts[:, counts.any(axis=0)]
        pseudo = 2 / likeliest_prior((first - second) / 2, (first + second) / 4)
        for added in (pseudo, 1.0) if pseudo > 4 else (pseudo,):
            of = functools.partial(
                self._looked_up, np.log((counts[0] + added) / (counts[1] + added))
            )
            yield Score(self.name, of, opaque=True, low_bits=self.low_bits)

    def _looked_up(self, weights: Floats, table: Table) -> Floats:
        return weights[self.key(table)]


class _WithinPatterns(_Cells):
    """One number within each common pattern: all patterns together, and the best one alone."""

    def __init__(self, pilot: Table, index: int, rank: Ints):
        self.pilot, self.index, self.rank = pilot, index, rank
        self.feature = pilot.layout.features[index]
        size, self.patterns = self.feature.size, int(rank.max())
        super().__init__(
            self.feature.name + " and the output's pattern" * (self.patterns > 1),
            lambda table: rank[table.pattern] * size + table.bins(index),
            (self.patterns + 1) * size,
        )

    def _tails(self) -> Floats:
        """For each pattern, the merit of the best threshold on the number."""
        counts = self.counts.reshape(2, -1, self.feature.size)[..., self.feature.first_number :]
        hits = np.concatenate([counts.cumsum(axis=2), counts[..., ::-1].cumsum(axis=2)], axis=2)
        best: Floats = self.merits(hits).max(axis=(0, 2))
        return best

    def promise(self) -> float:
        return max(super().promise(), float(self._tails().max()))

    def smoothed(self) -> Floats:
        counts = self.counts.reshape(2, -1, self.feature.size).astype(float)
        numbers = counts[..., self.feature.first_number :]
        places = np.arange(numbers.shape[-1])
        numbers[:] = numbers @ 0.5 ** np.abs(places[:, None] - places)
        return counts.reshape(2, -1)

    def scores(self) -> Iterator[Score]:
        yield from super().scores()
        if self.patterns > 1:
            index, rank, best = self.index, self.rank, self._tails()[:-1].argmax()
            example = self.pilot.show(int((rank[self.pilot.pattern] == best).argmax()), blanks=True)
            yield Score(
                f"the output is {example}, and {self.feature.name}",
                lambda table: np.where(rank[table.pattern] == best, table.numbers(index), np.nan),
            )
