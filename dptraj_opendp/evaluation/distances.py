"""Three ways to compare a vector of real counts with a vector of synthetic ones."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import run_starts


class Tally(NamedTuple):
    """A histogram without its empty bins: sorted, distinct keys, and the weight of each."""

    keys: Ints
    weights: Floats

    @classmethod
    def of(cls, keys: ArrayLike) -> Tally:
        """How often each key occurs."""
        distinct, counts = np.unique(np.asarray(keys, dtype=np.int64), return_counts=True)
        return cls(distinct, counts.astype(np.float64))

    def plus(self, other: Tally) -> Tally:
        """The sum of two histograms."""
        keys, table = _aligned(self, other)
        return Tally(keys, table.sum(axis=0))


def _aligned(*sides: Tally) -> tuple[Ints, Floats]:
    """The keys of any side, and a row of weights for each side."""
    keys = np.sort(np.concatenate([side.keys for side in sides]), kind="stable")
    keys = keys[run_starts(keys)]
    table = np.zeros((len(sides), len(keys)))
    for row, side in zip(table, sides, strict=True):
        row[np.searchsorted(keys, side.keys)] = side.weights
    return keys, table


def relative_error(real: Ints, synthetic: Ints, weight: float, floor: float = 0.0) -> float:
    """The mean of `|real - weight * synthetic| / max(real, floor)`, or NaN without counts."""
    if len(real) == 0:
        return math.nan
    return float(np.mean(np.abs(real - weight * synthetic) / np.maximum(real, floor)))


def jensen_shannon(real: Ints | Floats, synthetic: Ints | Floats) -> float:
    """The Jensen-Shannon divergence of two histograms, in nats: from 0 to ln 2."""
    p, q = real / real.sum(), synthetic / synthetic.sum()
    middle = (p + q) / 2
    halves = (side[side > 0] @ np.log(side[side > 0] / middle[side > 0]) for side in (p, q))
    return max(float(sum(halves)) / 2, 0.0)


def divergence(real: Tally, synthetic: Tally) -> float:
    """`jensen_shannon` of two tallies, or NaN if one is empty."""
    if not len(real.keys) or not len(synthetic.keys):
        return math.nan
    return jensen_shannon(*_aligned(real, synthetic)[1])


def kendall_tau(real: Ints, synthetic: Ints) -> float:
    """Concordant less discordant pairs, over all pairs, or NaN if no two real counts differ.

    A pair tied on both sides is concordant, and a pair tied on one side is discordant.
    """
    pairs = math.comb(len(real), 2)
    if pairs == 0 or real.min() == real.max():
        return math.nan
    order = np.lexsort((synthetic, real))
    real, synthetic = real[order], synthetic[order]
    tied_both = _tied_pairs(real, synthetic)
    tied_one = _tied_pairs(real) + _tied_pairs(np.sort(synthetic)) - 2 * tied_both
    return 1 - 2 * (_inversions(synthetic) + tied_one) / pairs


def _tied_pairs(*sorted_keys: Ints) -> int:
    sizes = np.diff(np.flatnonzero(run_starts(*sorted_keys)), append=len(sorted_keys[0]))
    return int((sizes * (sizes - 1) // 2).sum())


def _inversions(counts: Ints) -> int:
    """Pairs whose earlier count is larger. Each is found at the highest bit where they differ."""
    found = 0
    for bit in reversed(range(int(counts.max()).bit_length())):
        ones = counts >> bit & 1
        before = np.cumsum(ones) - ones
        before -= np.maximum.accumulate(np.where(run_starts(counts >> bit + 1), before, 0))
        found += int(before[ones == 0].sum())
        counts = counts[np.argsort(counts >> bit, kind="stable")]
    return found
