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
"""The event search tells apart at most this many patterns of output. Rarer ones are pooled.

A pattern is the discrete part of an output, such as its booleans, without its noisy numbers.
"""
MAX_SLICES: Final = 500
"""The finest histogram of an output feature has about this many bins of equal mass."""
KEPT_OF_A_FAMILY: Final = 3
"""Of each kind of histogram of the outputs, the event search keeps this many as scores.

It keeps those that show the greatest privacy loss.
"""

_PURE: Final = Claim("epsilon", 0)
"""This is a claim of pure DP, so that histograms are ranked by ε whatever claim is under audit."""


class Partitions:
    """This model estimates the likelihood ratio between two inputs from histograms of outputs.

    It bins a mechanism's runs in several ways: by the whole output, by the value or the low bits of
    each `chosen` feature, and by pairs of features. `pilot` is a first sample of runs.
    """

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
        """Count a table of runs on input `side`, which is 0 or 1, in every histogram."""
        for each in itertools.chain(*self.families):
            each.counts[side] += np.bincount(each.key(table), minlength=each.counts.shape[1])

    def scores(self) -> Iterator[RunScore]:
        """Yield log-odds scores from the histograms of each kind that show most privacy loss."""
        for family in self.families:
            for best in sorted(family, key=lambda each: -each.best_merit())[:KEPT_OF_A_FAMILY]:
                yield from best.scores()


def _slices(pilot: RunTable, index: int) -> _Binning:
    """Return a fine equal-mass histogram of an output feature, to find narrow gaps or spikes."""
    values = np.sort(pilot.values(index))
    edges = np.unique(values[:: max(len(values) // MAX_SLICES, 40)])
    name = pilot.spec.features[index].name
    return _Binning(name, lambda table: edges.searchsorted(table.values(index)), len(edges) + 1)


def _pattern_ranks(pilot: RunTable) -> Ints:
    """Return, for each hash bucket, the rank by frequency of the output pattern that it holds.

    A pattern is the discrete part of an output, without its noisy numbers. Patterns that are rare
    in the sample `pilot` share the last rank.
    """
    counts = np.bincount(pilot.pattern, minlength=SLOTS)
    seen = np.flatnonzero(counts >= 5)
    common = seen[np.argsort(-counts[seen])[:MAX_PATTERNS]]
    rank = np.full(SLOTS, len(common))
    rank[common] = np.arange(len(common))
    return rank


class _Binning:
    """A binning is a histogram of a mechanism's outputs on each of two inputs.

    `key` gives each run's bin, which is below `size`.
    """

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
        """Return each input's bin counts as floats. A subclass may smooth them across bins."""
        return self.counts.astype(float)

    def scores(self) -> Iterator[RunScore]:
        """Yield scores that give each run the log-odds of its bin between the two inputs.

        The first adds a pseudocount that is fitted to all bins. If that is large, a second adds
        only 1, which suits a mechanism that leaks in only a few bins.
        """
        counts = self.smoothed()
        first, second = counts[:, counts.any(axis=0)]
        pseudo = 2 / likeliest_prior((first - second) / 2, (first + second) / 4)
        for added in (pseudo, 1.0) if pseudo > 4 else (pseudo,):
            odds = np.log((counts[0] + added) / (counts[1] + added))
            of = partial(self._looked_up, odds)
            yield RunScore(self.name, of, opaque=True, low_bits=self.low_bits)

    def _looked_up(self, weights: Floats, table: RunTable) -> Floats:
        """Return, for each run in `table`, the entry of `weights` for its histogram bin."""
        return weights[self.key(table)]


class _WithinPatterns(_Binning):
    """This is a joint histogram of one numeric feature and of the output's pattern.

    A pattern is the discrete part of an output, such as its booleans, without its noisy numbers.
    """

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
        """Estimate the greatest ε that a threshold on the feature shows, in each output pattern.

        A pattern is the discrete part of an output. Each estimate is less three standard errors.
        """
        counts = self.counts.reshape(2, -1, self.feature.size)[..., self.feature.first_number :]
        hits = np.concatenate([counts.cumsum(axis=2), counts[..., ::-1].cumsum(axis=2)], axis=2)
        best: Floats = self.merits(hits).max(axis=(0, 2))
        return best

    def best_merit(self) -> float:
        """Estimate the greatest ε that one histogram bin, or a tail of the feature, shows.

        A tail is taken among outputs whose discrete parts are equal.
        """
        return max(super().best_merit(), float(self._tails().max()))

    def smoothed(self) -> Floats:
        """Return each input's histogram, with the numeric bins smoothed into those nearby."""
        counts = self.counts.reshape(2, -1, self.feature.size).astype(float)
        numbers = counts[..., self.feature.first_number :]
        places = np.arange(numbers.shape[-1])
        numbers[:] = numbers @ 0.5 ** np.abs(places[:, None] - places)
        return counts.reshape(2, -1)

    def scores(self) -> Iterator[RunScore]:
        """Yield the log-odds of each run's bin, and a score for the most revealing pattern.

        A pattern is the discrete part of an output. That last score is the feature's value in the
        runs with that pattern, and NaN in the others.
        """
        yield from super().scores()
        if self.patterns > 1:
            index, rank, best = self.index, self.rank, self._tails()[:-1].argmax()
            example = self.pilot.show(int((rank[self.pilot.pattern] == best).argmax()), blanks=True)
            yield RunScore(
                f"the output is {example}, and {self.feature.name}",
                lambda table: np.where(rank[table.pattern] == best, table.numbers(index), np.nan),
            )
