"""Smooth, positive estimates of the noisy histograms of lengths, durations and start times.

The buckets of lengths and durations grow by a constant ratio. The prior is that the log of the
counts bends as that of a log-normal does, give or take as much again. So a clear count is kept, and
where noise hides the counts the tails fall away: clamping would fill them with trips that nobody
made.

The rhythm of start times is a sum of waves. Each wave of the whole area, and each zone's departure
from it, is kept as far as it stands out of the noise. In a week, the waves that repeat daily thus
pool all its days.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Final

import attrs
import numpy as np

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import StartTimes, TripDurations, TripLengths

# Standard deviations in natural logs: of lengths; of durations at one length; and the reverse.
_LENGTH_SPREAD: Final = 1.0
_DURATION_SPREAD: Final = 0.6
_LENGTH_AT_DURATION_SPREAD: Final = 0.8

_STANDING: Final = 0.02
"""Roughly the part of all trips that do not move."""

_FALSE_SPIKES: Final = 1e-3

_FINE: Final = 8
"""Straight pieces of the cumulative distribution in each bucket."""
_STEPS: Final = 40
_SETTLED: Final = 1e-3
"""Of the total, the change in a step below which the search ends."""


@attrs.frozen(eq=False)
class Spread:
    """A distribution of positive values: the `shares` of `size` that lie below each of `logs`."""

    size: float
    logs: Floats
    shares: Floats

    @classmethod
    def of(cls, edges: Ints, counts: Floats) -> Spread:
        """From a histogram. Each of its two open buckets is taken to be as wide as the others."""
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
        """The values below which these shares lie."""
        return np.exp(np.interp(shares, self.shares, self.logs))

    def share_below(self, values: Floats) -> Floats:
        """The inverse of `quantile`."""
        return np.interp(np.log(np.maximum(values, 1e-300)), self.logs, self.shares)


def spike_threshold(buckets: int, gaussian: bool = False) -> float:
    """Return the deviations that noise passes in any of these buckets with a chance of 1 in 1,000.

    Unless the noise is known to be Gaussian, it is taken to have Laplace's heavier tails.
    """
    surprise = math.log(buckets / (2 * _FALSE_SPIKES))
    return math.sqrt(2 * surprise) if gaussian else surprise / math.sqrt(2)


def bucket_width(edges: Ints) -> float:
    """The log of the ratio of one edge to the one before."""
    if len(edges) < 2:
        return math.log(2)
    return max(math.log(max(edges[-1], 1) / max(edges[0], 1)) / (len(edges) - 1), 0.01)


def estimate_lengths(answer: Answer) -> Spread:
    """The lengths of trips, in ticks."""
    query = answer.query
    assert isinstance(query, TripLengths)
    widths = [bucket_width(query.edges) / _LENGTH_SPREAD]
    noisy, deviation = answer.values, answer.deviation
    moving = smooth(noisy[1:], deviation, widths) if len(noisy) > 1 else noisy[1:]
    # The first bucket also holds the trips that never move, so its neighbours say little of it.
    prior = (_STANDING * moving.sum()) ** 2 + 1
    standing = max(noisy[0] * prior / (prior + deviation**2), moving[:1].sum(), 1e-9)
    return Spread.of(query.edges, np.append(standing, moving))


def estimate_durations(answer: Answer) -> list[Spread]:
    """The durations of trips, in seconds, for each bucket of lengths."""
    query = answer.query
    assert isinstance(query, TripDurations)
    widths = [
        bucket_width(query.lengths) / _LENGTH_AT_DURATION_SPREAD,
        bucket_width(query.seconds) / _DURATION_SPREAD,
    ]
    table = smooth(answer.values.reshape(len(query.lengths) + 1, -1), answer.deviation, widths)
    return [Spread.of(query.seconds, row) for row in table]


def smooth(noisy: Floats, deviation: float, widths: Sequence[float]) -> Floats:
    """The likeliest counts. `widths` are those of the buckets on each axis, in prior deviations."""
    from scipy import sparse
    from scipy.ndimage import gaussian_filter
    from scipy.sparse.linalg import spsolve

    index = np.arange(noisy.size).reshape(noisy.shape)
    lines = [np.moveaxis(index, axis, 0) for axis in range(noisy.ndim)]
    triples = [np.stack([line[:-2], line[1:-1], line[2:]], -1).reshape(-1, 3) for line in lines]
    width = np.repeat(widths, [len(each) for each in triples])
    rows = np.tile([1.0, -2.0, 1.0], len(width)), np.concatenate(triples).ravel()
    bend = sparse.csr_matrix((*rows, 3 * np.arange(len(width) + 1)), (len(width), noisy.size))
    usual, leeway = -(width**2), width**1.5

    # Even exact counts are a sample, which keeps the weights finite when there is no noise.
    counts = noisy.ravel()
    variance = deviation**2 + 0.1 * np.maximum(counts, 1)
    blurred = gaussian_filter(noisy, [0.5 / each for each in widths]).ravel()
    logs = np.log(np.maximum(blurred, 0.1 * np.sqrt(variance)))
    for _ in range(_STEPS):
        # Gauss-Newton under Huber's loss, which lets a clear spike stand.
        fitted, excess = np.exp(logs), bend @ logs - usual
        stiffness = 1 / (leeway * np.maximum(leeway, np.abs(excess)))
        gradient = fitted * (fitted - counts) / variance + bend.T @ (stiffness * excess)
        curvature = fitted * np.maximum(fitted, 2 * fitted - counts) / variance + 0.01
        system = bend.T @ sparse.diags(stiffness) @ bend + sparse.diags(curvature)
        logs -= np.clip(spsolve(system.tocsc(), gradient), -1, 3)
        if np.abs(np.exp(logs) - fitted).sum() < _SETTLED * fitted.sum():
            break
    smoothed: Floats = np.exp(logs).reshape(noisy.shape)
    return smoothed


_DOUBT: Final = 1.5
"""Times the noise's power that a wave of the whole area must pass. A fifth of noise does."""
_SWING: Final = 0.3
"""Of the mean, the usual size of the daily wave. One that comes n times a day has an nth of it."""
_LEAST_SHARE: Final = 0.1
"""Of the whole area's rate, the least that a zone's hour keeps."""


def estimate_rhythm(answer: Answer) -> Floats:
    """For each zone, the share of its starts in each hour."""
    query = answer.query
    assert isinstance(query, StartTimes)
    hours = query.hours
    waves = np.fft.rfft(answer.values.reshape(-1, hours))
    noise = hours * answer.deviation**2
    sizes = np.maximum(waves[:, :1].real, np.sqrt(noise))

    common = (sizes * waves).sum(axis=0) / (sizes**2).sum()
    own = waves - sizes * common
    power = np.abs(common) ** 2 * (sizes**2).sum()
    usual = (_SWING / np.maximum(np.arange(len(common)) * 24 / hours, 1)) ** 2
    likely = usual * (sizes**2).sum()
    common *= np.minimum(
        1 - _DOUBT * noise / np.maximum(power, _DOUBT * noise), likely / (likely + noise)
    )
    common[0] = 1

    variance = np.maximum((sizes**2 * (np.abs(own) ** 2 - noise)).sum(axis=0), 0) / (sizes**4).sum()
    variance = np.minimum(variance, 4 * usual)  # A zone may swing twice as far.
    own *= sizes * variance / (sizes**2 * variance + noise)
    own[:, 0] = 0

    least = _LEAST_SHARE * np.maximum(np.fft.irfft(common, hours), 0) + 1e-9
    shares = np.maximum(np.fft.irfft(common + own, hours), least)
    rhythm: Floats = shares / shares.sum(axis=1, keepdims=True)
    return rhythm
