"""Compute the bounded sum, which makes every count and enforces every sensitivity.

It adds up what each privacy unit contributes, scales the vector of any unit that is longer than the
bound down to it, and sums the vectors. So adding or removing one unit moves the result by at most
the bound, whatever integers it is given. All of the arithmetic is exact, in int64.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from dptraj_opendp.core.data import arithmetic
from dptraj_opendp.core.data.arithmetic import LIMB, MAX_WEIGHT
from dptraj_opendp.core.data.grid import Ints, Mask
from dptraj_opendp.core.data.trajectories import run_starts

Norm = Literal[1, 2]


class Contributions(NamedTuple):
    """These three arrays say that record `trip[i]` adds `weight[i]` to count `column[i]`."""

    trip: Ints
    column: Ints
    weight: Ints

    def where(self, keep: Mask) -> Contributions:
        """Return the contributions that `keep` marks."""
        return self if keep.all() else Contributions(*(part[keep] for part in self))


def bounded_sum(added: Contributions, units: Ints, size: int, bound: int, norm: Norm) -> Ints:
    """Return `size` counts, to which each privacy unit adds a vector of norm at most `bound`.

    `units` gives the unit of each trip as a number below `len(units)`, or -1 if it has none. An
    entry is dropped if its trip, its unit or its column does not exist. A vector that is within the
    bound is added as it is.
    """
    added = added.where(_below(added.trip, len(units)) & _below(added.column, size))
    added = Contributions(units[added.trip], added.column, _saturate(added.weight))
    added = added.where(added.trip >= 0)

    # The sum of a unit's magnitudes is at least its norm, so most units need no further look.
    magnitudes = np.zeros(len(units), dtype=np.int64)
    np.add.at(magnitudes, added.trip, np.abs(added.weight))
    suspect = (magnitudes > bound) | (len(added.trip) > LIMB)

    counts = np.zeros(size, dtype=np.int64)
    if suspect.any():
        clipped = _clipped(merged(added.where(suspect[added.trip]), size), bound, norm)
        np.add.at(counts, clipped.column, clipped.weight)
        added = added.where(~suspect[added.trip])
    np.add.at(counts, added.column, added.weight)
    return counts


def _below(values: Ints, end: int) -> Mask:
    return (values >= 0) & (values < end)


def _saturate(weights: Ints) -> Ints:
    return np.clip(weights, -MAX_WEIGHT, MAX_WEIGHT)


def joined(parts: Iterable[Contributions]) -> Contributions:
    """Return the contributions of one or more parts, one part after the other."""
    return Contributions(*map(np.concatenate, zip(*parts, strict=True)))


def merged(added: Contributions, size: int) -> Contributions:
    """Add up the contributions that share a privacy unit and a column, and sort them by unit."""
    keys = added.trip * size + added.column
    if (keys[1:] > keys[:-1]).all():
        return added
    bits = len(keys).bit_length()
    if keys.max() < 2 ** (63 - bits):  # Then a key and its position sort as one, which is quicker.
        packed = np.sort(keys << bits | np.arange(len(keys)))
        keys, order = packed >> bits, packed & 2**bits - 1
    else:
        keys, order = np.sort(keys), np.argsort(keys)
    starts = np.flatnonzero(run_starts(keys))
    unit = keys[starts] // size
    return Contributions(
        unit, keys[starts] - unit * size, np.add.reduceat(added.weight[order], starts)
    )


def _clipped(vectors: Contributions, bound: int, norm: Norm) -> Contributions:
    """Scale each merged vector that is longer than `bound` to that length, rounding toward zero."""
    units, lengths = norms(vectors, norm)
    sizes = np.diff(np.searchsorted(vectors.trip, units), append=len(vectors.trip))
    lengths = np.repeat(np.maximum(lengths, bound), sizes)
    shrunk = arithmetic.shrink(np.abs(_saturate(vectors.weight)), bound, lengths)
    return vectors._replace(weight=np.sign(vectors.weight) * shrunk)


def norms(vectors: Contributions, norm: Norm) -> tuple[Ints, Ints]:
    """Return the privacy units that have entries in `vectors`, and each one's norm, rounded up.

    `vectors` must come from `merged`. Weights are first clamped to `MAX_WEIGHT`, and an L2 norm
    above that may be rounded up further.
    """
    starts, magnitudes = np.flatnonzero(run_starts(vectors.trip)), np.abs(_saturate(vectors.weight))
    if norm == 1:
        return vectors.trip[starts], np.add.reduceat(magnitudes, starts)
    # A sum of squares can pass int64, so the two halves of the squares are added apart.
    high = np.add.reduceat(arithmetic.high_square(magnitudes), starts)
    low = np.add.reduceat(arithmetic.low_square(magnitudes), starts)
    coarse = arithmetic.coarse_square(high, low)
    fits = coarse <= 2 * LIMB
    square = np.where(fits, arithmetic.exact_square(high, low), coarse)
    root = arithmetic.round_root_up(square, np.rint(np.sqrt(square)).astype(np.int64))
    return vectors.trip[starts], np.where(fits, root, root * arithmetic.COARSE_ROOT)
