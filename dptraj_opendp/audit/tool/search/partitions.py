"""Fit scores that partition the outputs, and give each part its log-odds between the inputs.

A threshold on one is a union of the parts that favour an input most. By Neyman and Pearson's lemma,
no other union of those parts does better.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Final

import numpy as np

from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.search.features import SLOTS, RunTable, slot
from dptraj_opendp.audit.tool.search.scores import RunScore, has_bits, likeliest_prior, merit
from dptraj_opendp.core.data.grid import Floats, Ints

MAX_PATTERNS: Final = 127
"""At most this many of the commonest patterns of output are told apart."""
MAX_SLICES: Final = 500
"""A feature's values are cut into at most about this many slices of equal mass."""
KEPT_OF_A_FAMILY: Final = 3
"""This many partitions of each family become scores: those that promise most."""

_PURE: Final = Claim("epsilon", 0)


class Partitions:
    """This model counts runs in every partition that suits the `chosen` features of a pilot."""

    def __init__(self, pilot: RunTable, chosen: Sequence[int], low_bits: bool):
        features, width = pilot.spec.features, len(pilot.columns)
        numeric = [index for index in chosen if len(features[index].edges)]
        whole, values, bits, pairs = (list[_Binning]() for _ in range(4))
        if any(len(feature.atoms) for feature in features[:width]):
            whole.append(_Binning("the output's pattern", lambda table: table.pattern))
        if width > 1 and any(feature.repeats for feature in features[:width]):
            whole.append(_Binning("the output", lambda table: slot(*table.columns.view(np.uint64))))
        for index in chosen:
            feature = features[index]
            if feature.repeats or (width > 1 and len(feature.atoms) > 2):
                values.append(_Binning(feature.name, partial(RunTable.exact, index=index)))
            if has_bits(feature, low_bits):
                name = f"the sign, exponent and low bits of {feature.name}"
                key = partial(RunTable.low_bits, index=index)
                bits.append(_Binning(name, key, low_bits=not feature.whole))
        for one, other in itertools.combinations([i for i in numeric if i < width][:4], 2):
            name = f"{features[one].name} and {features[other].name} together"
            pairs.append(_Binning(name, partial(RunTable.crossed, one=one, other=other)))
        rank = _pattern_ranks(pilot)
        within = [_WithinPatterns(pilot, index, rank) for index in numeric]
        slices = [_slices(pilot, index) for index in numeric[:2]]
        self.families: list[Sequence[_Binning]] = [whole, within, values, bits, pairs, slices]

    def add(self, side: int, table: RunTable) -> None:
        """Count some runs on input `side`, which is 0 or 1, in every partition."""
        for each in itertools.chain(*self.families):
            each.counts[side] += np.bincount(each.key(table), minlength=each.counts.shape[1])

    def scores(self) -> Iterator[RunScore]:
        """Yield the scores of the most promising partitions in each family."""
        for family in self.families:
            for best in sorted(family, key=lambda each: -each.best_merit())[:KEPT_OF_A_FAMILY]:
                yield from best.scores()


def _slices(pilot: RunTable, index: int) -> _Binning:
    """Cut a feature into thin slices of equal mass, to find a hole or a bump that bins blur."""
    values = np.sort(pilot.values(index))
    edges = np.unique(values[:: max(len(values) // MAX_SLICES, 40)])
    name = pilot.spec.features[index].name
    return _Binning(name, lambda table: edges.searchsorted(table.values(index)), len(edges) + 1)


def _pattern_ranks(pilot: RunTable) -> Ints:
    """Rank each hash slot among the commonest patterns. All the others share the last rank."""
    counts = np.bincount(pilot.pattern, minlength=SLOTS)
    seen = np.flatnonzero(counts >= 5)
    common = seen[np.argsort(-counts[seen])[:MAX_PATTERNS]]
    rank = np.full(SLOTS, len(common))
    rank[common] = np.arange(len(common))
    return rank


class _Binning:
    """A binning counts the runs on each input by the part that `key` assigns to them."""

    def __init__(
        self, name: str, key: Callable[[RunTable], Ints], size: int = SLOTS, low_bits: bool = False
    ):
        self.name, self.key, self.low_bits = f"the log-odds of {name}", key, low_bits
        self.counts = np.zeros((2, size), np.int64)

    def merits(self, hits: Ints) -> Floats:
        """Estimate the ε that events with these counts show, less three standard errors."""
        return merit(hits, int(self.counts[0].sum()), _PURE, 3)

    def best_merit(self) -> float:
        """Estimate the greatest ε that any one bin of outputs shows, less three standard errors."""
        return float(self.merits(self.counts[:, self.counts.any(axis=0)]).max())

    def smoothed(self) -> Floats:
        """Return the counts from which the log-odds are estimated."""
        return self.counts.astype(float)

    def scores(self) -> Iterator[RunScore]:
        """Yield log-odds that are shrunk to suit most parts, and others that are barely shrunk.

        The second kind suits a mechanism in which only a few parts leak.
        """
        counts = self.smoothed()
        first, second = counts[:, counts.any(axis=0)]
        pseudo = 2 / likeliest_prior((first - second) / 2, (first + second) / 4)
        for added in (pseudo, 1.0) if pseudo > 4 else (pseudo,):
            odds = np.log((counts[0] + added) / (counts[1] + added))
            of = partial(self._looked_up, odds)
            yield RunScore(self.name, of, opaque=True, low_bits=self.low_bits)

    def _looked_up(self, weights: Floats, table: RunTable) -> Floats:
        """Return the weight of each run's part."""
        return weights[self.key(table)]


class _WithinPatterns(_Binning):
    """This bins one feature's numbers within each common pattern of output."""

    def __init__(self, pilot: RunTable, index: int, rank: Ints):
        self.pilot, self.index, self.rank = pilot, index, rank
        self.feature = pilot.spec.features[index]
        size, self.patterns = self.feature.size, int(rank.max())
        super().__init__(
            self.feature.name + " and the output's pattern" * (self.patterns > 1),
            lambda table: rank[table.pattern] * size + table.bins(index),
            (self.patterns + 1) * size,
        )

    def _tails(self) -> Floats:
        """Return, for each pattern, the merit of the best threshold on the number."""
        counts = self.counts.reshape(2, -1, self.feature.size)[..., self.feature.first_number :]
        hits = np.concatenate([counts.cumsum(axis=2), counts[..., ::-1].cumsum(axis=2)], axis=2)
        best: Floats = self.merits(hits).max(axis=(0, 2))
        return best

    def best_merit(self) -> float:
        """Estimate the greatest ε that any one bin shows, or any threshold within a pattern."""
        return max(super().best_merit(), float(self._tails().max()))

    def smoothed(self) -> Floats:
        """Return the counts, with each bin of numbers blurred into the bins beside it."""
        counts = self.counts.reshape(2, -1, self.feature.size).astype(float)
        numbers = counts[..., self.feature.first_number :]
        places = np.arange(numbers.shape[-1])
        numbers[:] = numbers @ 0.5 ** np.abs(places[:, None] - places)
        return counts.reshape(2, -1)

    def scores(self) -> Iterator[RunScore]:
        """Yield the log-odds over all patterns, and the number within the best pattern alone."""
        yield from super().scores()
        if self.patterns > 1:
            index, rank, best = self.index, self.rank, self._tails()[:-1].argmax()
            example = self.pilot.show(int((rank[self.pilot.pattern] == best).argmax()), blanks=True)
            yield RunScore(
                f"the output is {example}, and {self.feature.name}",
                lambda table: np.where(rank[table.pattern] == best, table.numbers(index), np.nan),
            )
