"""Estimate smooth, positive distributions from the noisy histograms of lengths and durations.

The buckets of lengths and durations grow by a constant ratio. The prior is that the log of the
counts bends as that of a log-normal does, give or take as much again. So a clear count is kept, and
where noise hides the counts the tails fall away: clamping would fill them with trips that nobody
made. Laplace noise has heavy tails, so a count far from the rest is believed only if noise would
almost never reach it in any of the buckets.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Final

import attrs
import numpy as np

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.tracks import TICKS
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import TripDurations, TripLengths

_LENGTH_SIGMA: Final = 1.0
"""The histogram of trip lengths is smoothed toward a log-normal with this deviation, in logs."""
_DURATION_SIGMA: Final = 0.55
"""Durations of equally long trips are smoothed toward a log-normal with this deviation, in logs."""
_LENGTH_AT_SPEED_SIGMA: Final = 1.2
"""Lengths of equally fast trips are smoothed toward a log-normal with this deviation, in logs."""

SHORTEST_MOVE: Final = TICKS / 512
"""A trip that is shorter than this, 1/512 of the box's diagonal, is taken to stand still.

The value is in ticks, the integer unit of distance. The first bucket of trip lengths ends here.
"""
_STANDING: Final = 0.02
"""About this share of all trips is expected to stand still, unless their noisy count is clear."""
_STANDING_SHIFT: Final = 3.0
"""Trips that stand still are given lengths up to this much smaller, in natural logs.

That sets them apart from the short moving trips in the first bucket of the histogram of lengths.
"""

_SPIKE: Final = 3.0
"""Before a noisy histogram is blurred, its counts are clipped to this many deviations of noise.

The blurred copy shows where the signal is, and no single spike of noise can then pass for it.
"""
_HIGH: Final = 2.0
"""A bucket of a blurred noisy histogram is high if it exceeds this many deviations of the noise.

A high bucket is taken for signal if it adjoins buckets that clearly are.
"""
_REACH: Final = 2
"""A noisy histogram's signal may extend this many fairly high buckets beyond its clear ones."""
_FRINGE: Final = 1.5
"""A noisy histogram's count is set to zero if it is more than this many buckets from any signal."""
_MAX_SHIFT: Final = 1.5
"""Smoothing a histogram moves a count far above the noise by at most this many deviations."""

MAX_DURATION: Final = 4 * 86_400
"""No synthetic trip lasts more seconds than this, where the last bucket of durations ends."""

_FALSE_SPIKES: Final = 1e-3
"""This is the chance that noise alone passes for a clear count somewhere in a histogram."""

_BORROWED: Final = 5.0
"""In the table of trips by length and duration, each row of lengths gains this many trips.

They have the durations of the rows near it, so a length that no real trip has still gets some.
"""

_FINE: Final = 8
"""The cumulative curve of a smoothed histogram has this many straight pieces in each bucket."""
_MOST_DENSE: Final = 100
"""A histogram of up to this many buckets is smoothed with dense matrices, which are quicker."""
_STEPS: Final = 40
"""Smoothing a noisy histogram takes at most this many Gauss-Newton steps."""
_SETTLED: Final = 1e-3
"""Smoothing a histogram ends when a step moves its counts by under this share of their total."""


@attrs.frozen(eq=False)
class Distribution:
    """This is a distribution of positive values, as a cumulative curve over their logarithms.

    Attributes:
        size: The estimated number of values.
        logs: The natural logs of the values at the curve's corners, in rising order.
        shares: The share of all values that lies below each corner.
    """

    size: float
    logs: Floats
    shares: Floats

    @classmethod
    def of(cls, edges: Ints, counts: Floats) -> Distribution:
        """Make the distribution of a histogram with positive `counts` between these `edges`.

        Each of the two open buckets is taken to be as wide, in logs, as the others.
        """
        width = bucket_width(edges)
        inner = np.log(np.maximum(edges, 1)) if len(edges) else np.zeros(1)
        logs = np.concatenate([[inner[0] - width], inner[: len(edges)], [inner[-1] + width]])
        # Within a bucket, the density slopes toward its neighbours'.
        places = (np.arange(_FINE * len(counts)) + 0.5) / _FINE - 0.5
        shape = np.interp(places, np.arange(len(counts)), np.log(counts)).reshape(-1, _FINE)
        shape = np.exp(shape - shape.max(axis=1, keepdims=True))
        below = np.append(0, np.cumsum(shape * (counts / shape.sum(axis=1))[:, None]))
        fine = np.interp(np.arange(len(below)) / _FINE, np.arange(len(logs)), logs)
        return cls(float(below[-1]), fine, below / below[-1])

    def quantile(self, shares: Floats) -> Floats:
        """Return the values below which these shares of the distribution lie."""
        return np.exp(np.interp(shares, self.shares, self.logs))

    def share_below(self, values: Floats) -> Floats:
        """Return the share of the distribution that lies below each of these values."""
        return np.interp(np.log(np.maximum(values, 1e-300)), self.logs, self.shares)


def spike_threshold(buckets: int, gaussian: bool = False) -> float:
    """Return how many standard deviations high a noisy count must be to be clearly more than noise.

    Noise alone passes that height in any of so many `buckets` with a chance of about 1 in 1,000.
    Unless the noise is known to be Gaussian, it is taken to have Laplace's heavier tails.
    """
    surprise = math.log(buckets / (2 * _FALSE_SPIKES))
    return math.sqrt(2 * surprise) if gaussian else surprise / math.sqrt(2)


def bucket_width(edges: Ints) -> float:
    """Return the width of a histogram's buckets: the log of one edge over the one before."""
    if len(edges) < 2:
        return math.log(2)
    return max(math.log(max(edges[-1], 1) / max(edges[0], 1)) / (len(edges) - 1), 0.01)


def estimate_lengths(answer: Answer) -> Distribution:
    """Estimate the distribution of trip lengths from a noisy answer to `TripLengths`.

    Lengths are in ticks, or about millionths of the box's diagonal.
    """
    query = answer.query
    assert isinstance(query, TripLengths)
    widths = [bucket_width(query.edges) / _LENGTH_SIGMA]
    noisy, deviation = answer.values, answer.deviation
    moving = smooth(noisy[1:], deviation, widths) if len(noisy) > 1 else noisy[1:]
    # The first bucket also holds the trips that never move, so its neighbours say little of it.
    prior = (_STANDING * moving.sum()) ** 2 + 1
    if noisy[0] > spike_threshold(1) * deviation:
        prior += noisy[0] ** 2
    standing = max(noisy[0] * prior / (prior + deviation**2), moving[:1].sum(), 1e-9)
    spread = Distribution.of(query.edges, np.append(standing, moving))
    parked = 1 - moving[:1].sum() / standing
    spread.logs[:_FINE] -= parked * np.linspace(_STANDING_SHIFT, 0, _FINE + 1)[:-1]
    return spread


def estimate_durations(answer: Answer) -> list[Distribution]:
    """Estimate the distribution of durations, in seconds, for each bucket of trip lengths."""
    from scipy.ndimage import convolve1d

    query = answer.query
    assert isinstance(query, TripDurations)
    far, slow = bucket_width(query.lengths), bucket_width(query.seconds)
    widths = [far / _LENGTH_AT_SPEED_SIGMA, slow / _DURATION_SIGMA]
    noisy = answer.values.reshape(len(query.lengths) + 1, -1)
    table = smooth(noisy, answer.deviation, widths, shear=round(far / slow))
    # A synthetic trip may have a length that no real one has, so each row borrows from the nearest.
    nearby = convolve1d(table, 0.1 ** np.abs(np.arange(-8, 9)), axis=0, mode="constant")
    table += _BORROWED * nearby / nearby.sum(axis=1, keepdims=True)
    return [Distribution.of(query.seconds, row) for row in table]


def smooth(
    noisy: Floats, deviation: float, widths: Sequence[float], shear: int = 0, cut_off: bool = False
) -> Floats:
    """Return the likeliest positive counts of a noisy histogram whose buckets are even in logs.

    The prior is that the counts bend roughly as a log-normal's do. So a clear count is kept, and
    where noise hides the counts the tails fall away.

    Args:
        noisy: The noisy counts, as a row or as a table.
        deviation: The standard deviation of the noise in each count.
        widths: The width of the buckets on each axis, in standard deviations of the prior.
        shear: In a table, counts that are alike lie this many columns further in each next row.
        cut_off: Whether the caller has already removed the spikes of noise.
    """
    from scipy import sparse
    from scipy.ndimage import gaussian_filter
    from scipy.sparse.linalg import spsolve

    index = np.arange(noisy.size).reshape(noisy.shape)
    lines = [np.moveaxis(index, axis, 0) for axis in range(noisy.ndim)]
    triples = [np.stack([line[:-2], line[1:-1], line[2:]], -1).reshape(-1, 3) for line in lines]
    if shear:  # The first row holds the trips that stand still, which have no speed.
        slanted = index[:-2, : -2 * shear], index[1:-1, shear:-shear], index[2:, 2 * shear :]
        triples[0] = np.stack(slanted, -1)[1:].reshape(-1, 3)
    width = np.repeat(widths, [len(each) for each in triples])
    rows = np.tile([1.0, -2.0, 1.0], len(width)), np.concatenate(triples).ravel()
    bend = sparse.csr_matrix((*rows, 3 * np.arange(len(width) + 1)), (len(width), noisy.size))
    usual, leeway = -(width**2), width**1.5
    diagonal: Callable[..., Any] = sparse.diags
    solve: Callable[..., Any] = spsolve
    if noisy.size <= _MOST_DENSE:
        bend, diagonal, solve = bend.toarray(), np.diag, np.linalg.solve  # type: ignore[assignment]

    distance = np.zeros(noisy.shape) if cut_off else _distance_from_signal(noisy / deviation)
    noisy = np.where(distance > _FRINGE, 0.0, noisy)
    counts = noisy.ravel()
    # Even exact counts are a sample, which keeps the weights finite when there is no noise.
    variance = deviation**2 + 0.1 * np.maximum(counts, 1)
    blurred = gaussian_filter(noisy, [0.5 / each for each in widths]).ravel()
    logs = np.log(np.maximum(blurred, 0.1 * np.sqrt(variance)))
    logs -= np.maximum(distance.ravel() - _FRINGE, 0)
    for _ in range(_STEPS):
        # Gauss-Newton under Huber's loss, which lets a clear spike stand.
        fitted, excess = np.exp(logs), bend @ logs - usual
        stiffness = 1 / (leeway * np.maximum(leeway, np.abs(excess)))
        gradient = fitted * (fitted - counts) / variance + bend.T @ (stiffness * excess)
        curvature = fitted * np.maximum(fitted, 2 * fitted - counts) / variance + 0.01
        system = bend.T @ diagonal(stiffness) @ bend + diagonal(curvature)
        logs -= np.clip(solve(system, gradient), -1, 3)
        if np.abs(np.exp(logs) - fitted).sum() < _SETTLED * fitted.sum():
            break
    fitted, shift = np.exp(logs), _MAX_SHIFT * deviation
    clear = counts > spike_threshold(noisy.size) * deviation
    return np.where(clear, fitted.clip(counts - shift, counts + shift), fitted).reshape(noisy.shape)


def _distance_from_signal(scores: Floats) -> Floats:
    """Return each bucket's distance, in buckets, from the part of a histogram that is believed.

    `scores` are the noisy counts over the deviation of their noise. A bucket is believed if it is
    clear of the noise, alone or blurred with its neighbours, or if a few high buckets join it to
    one that is. If none is clear, the highest stretch stands in. The buckets before those in a row
    are believed too, since a spike there adds little to any total.
    """
    from scipy.ndimage import binary_dilation, distance_transform_edt, gaussian_filter

    def blurred(width: float) -> Floats:
        """Blur the scores over `width` buckets, and scale them so their noise has deviation 1."""
        # With single counts held in, the blurred noise has tails no heavier than a Gaussian's.
        total = gaussian_filter(scores.clip(-_SPIKE, _SPIKE), width, mode="constant")
        return np.asarray(total * (2 * math.sqrt(math.pi) * width) ** (scores.ndim / 2))

    near, wide = blurred(0.8), blurred(2.0)
    clear = np.maximum(near, wide * (near > _HIGH)) > spike_threshold(scores.size, gaussian=True)
    clear |= scores > spike_threshold(scores.size)
    if not clear.any():
        clear = near + wide == (near + wide).max()
    believed = np.atleast_2d(binary_dilation(clear, iterations=_REACH, mask=near > _HIGH))
    columns = np.arange(1, believed.shape[1] + 1)
    ends = (believed * columns).max(axis=1)
    # A row of a table also reaches as far as every later one that shows above the noise does.
    later = np.minimum.accumulate(np.where(ends > 0, ends, np.inf)[::-1])[::-1]
    later = np.append(later[1:], np.inf)
    ends = np.maximum(ends, np.where(later < np.inf, later, 0))
    return np.asarray(distance_transform_edt(columns > ends[:, None])).reshape(scores.shape)
