"""Compare real counts with synthetic ones, by relative error, divergence or rank correlation."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import run_starts


class SparseHistogram(NamedTuple):
    """A sparse histogram holds the sorted keys of its non-empty bins, and the weight of each."""

    keys: Ints
    weights: Floats

    @classmethod
    def of(cls, keys: ArrayLike) -> SparseHistogram:
        """Count how often each key occurs."""
        distinct, counts = np.unique(np.asarray(keys, dtype=np.int64), return_counts=True)
        return cls(distinct, counts.astype(np.float64))

    def plus(self, other: SparseHistogram) -> SparseHistogram:
        """Return the sum of this histogram and another."""
        keys, table = _aligned(self, other)
        return SparseHistogram(keys, table.sum(axis=0))


def _aligned(*sides: SparseHistogram) -> tuple[Ints, Floats]:
    """Return the keys that any of the histograms has, and a row of weights for each histogram."""
    keys = np.sort(np.concatenate([side.keys for side in sides]), kind="stable")
    keys = keys[run_starts(keys)]
    table = np.zeros((len(sides), len(keys)))
    for row, side in zip(table, sides, strict=True):
        row[np.searchsorted(keys, side.keys)] = side.weights
    return keys, table


def relative_error(real: Ints, synthetic: Ints, weight: float, floor: float = 0.0) -> float:
    """Return the mean of `|real - weight * synthetic| / max(real, floor)`, or NaN if empty."""
    if len(real) == 0:
        return math.nan
    return float(np.mean(np.abs(real - weight * synthetic) / np.maximum(real, floor)))


def jensen_shannon(real: Ints | Floats, synthetic: Ints | Floats) -> float:
    """Return the Jensen-Shannon divergence of two histograms, in nats, from 0 to ln 2."""
    p, q = real / real.sum(), synthetic / synthetic.sum()
    middle = (p + q) / 2
    halves = (side[side > 0] @ np.log(side[side > 0] / middle[side > 0]) for side in (p, q))
    return max(float(sum(halves)) / 2, 0.0)


def divergence(real: SparseHistogram, synthetic: SparseHistogram) -> float:
    """Return the Jensen-Shannon divergence of two sparse histograms, or NaN if one is empty."""
    if not len(real.keys) or not len(synthetic.keys):
        return math.nan
    return jensen_shannon(*_aligned(real, synthetic)[1])


def kendall_tau(real: Ints, synthetic: Ints) -> float:
    """Return Kendall's tau: the concordant less the discordant pairs, as a share of all pairs.

    As in the DPTraj-PM paper, a pair that is tied on both sides is concordant, and a pair that is
    tied on one side is discordant. The result is NaN if no two real counts differ.
    """
    from scipy.stats import kendalltau

    pairs = math.comb(len(real), 2)
    if pairs == 0 or real.min() == real.max():
        return math.nan
    tied_real, tied_synthetic = _tied_pairs(real), _tied_pairs(synthetic)
    tied_both = _tied_pairs(real, synthetic)
    # SciPy's tau-b leaves tied pairs out, and divides the balance of the others by this.
    scale = math.sqrt((pairs - tied_real) * (pairs - tied_synthetic))
    balance = round(float(kendalltau(real, synthetic).statistic) * scale) if scale else 0
    return (balance + tied_both - (tied_real + tied_synthetic - 2 * tied_both)) / pairs


def _tied_pairs(*keys: Ints) -> int:
    """Count the pairs of positions at which all the `keys` are equal."""
    _, sizes = np.unique(np.column_stack(keys), axis=0, return_counts=True)
    return int((sizes * (sizes - 1) // 2).sum())
