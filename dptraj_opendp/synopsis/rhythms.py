"""Estimate the hours at which trips start, by their origins and their destinations.

A rhythm is the share of a zone's trips in each hour of the day or of the week. It is filtered as a
sum of Fourier waves.

Each wave of the whole area, and each zone's departure from it, is kept as far as it stands out of
the noise. In a week, the waves that repeat daily thus pool all its days. A pattern that many zones
share, such as that of homes against offices, is learned from them all.
"""

from __future__ import annotations

from typing import Final

import numpy as np

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries.journeys import HourlyCounts

_MIN_POWER: Final = 1.5
"""A Fourier wave of the hourly counts is dropped if its power is below this times the noise's.

Noise alone passes that about one time in five.
"""
_DAILY_AMPLITUDE: Final = 0.3
"""The prior gives the daily Fourier wave of the hourly counts this size, as a share of their mean.

A wave of n cycles a day gets an nth of that.
"""
_MARGIN: Final = 0.5
"""A pattern in the table of zones by hours is kept if its singular value is this far above noise.

In units of the noise's deviation, the singular values of pure noise end near √rows + √columns.
"""
_LEAST_SHARE: Final = 0.1
"""Whatever the noise, a zone keeps at least this share of the trips expected in each hour."""
_SWEEPS: Final = 12
"""Start hours are matched to origins and destinations in this many passes of proportional fitting.

Each pass matches both margins once.
"""


def estimate_rhythm(answer: Answer, expected: Floats | None = None) -> Floats:
    """Estimate the share of each zone's trips in each hour, from noisy counts by zone and hour.

    Noisy zones are shrunk toward their rows of `expected`, or else toward the whole area's shares.
    """
    query = answer.query
    assert isinstance(query, HourlyCounts)
    hours = query.hours
    waves = np.fft.rfft(answer.values.reshape(-1, hours))
    noise = hours * answer.deviation**2
    sizes = np.maximum(waves[:, :1].real, np.sqrt(noise))
    usual = (_DAILY_AMPLITUDE / np.maximum(np.arange(waves.shape[1]) * 24 / hours, 1)) ** 2

    if expected is None:
        prior = common = (sizes * waves).sum(axis=0) / (sizes**2).sum()
        power, likely = np.abs(common) ** 2 * (sizes**2).sum(), usual * (sizes**2).sum()
        gain = 1 - _MIN_POWER * noise / np.maximum(power, _MIN_POWER * noise)
        prior = common * np.minimum(gain, likely / (likely + noise))
        prior[0] = 1
    else:
        prior = common = np.fft.rfft(expected)

    own = waves - sizes * common
    own[:, 0] = 0
    shared = np.fft.rfft(_shared(np.fft.irfft(own, hours), sizes, answer.deviation))
    own -= shared
    # A rhythm that is expected for good reason gives way only to two standard errors of power.
    chance = 0 if expected is None else 2 * noise * np.sqrt((sizes**4).sum())
    excess = (sizes**2 * (np.abs(own) ** 2 - noise)).sum(axis=0) - chance
    variance = np.maximum(excess, 0) / (sizes**4).sum()
    variance = np.minimum(variance, 4 * usual)  # A zone may swing twice as far.
    own *= sizes * variance / (sizes**2 * variance + noise)

    least = _LEAST_SHARE * np.maximum(np.fft.irfft(prior, hours), 0) + 1e-9
    return _shares(np.maximum(np.fft.irfft(prior + shared / sizes + own, hours), least))


def _shared(departures: Floats, sizes: Floats, deviation: float) -> Floats:
    """Return the part of the zones' departures from the common hourly profile that many share.

    It is what lies along the principal components that stand out of the noise.
    """
    zones, hours = departures.shape
    _, strengths, patterns = np.linalg.svd(departures / deviation, full_matrices=False)
    clear = strengths > zones**0.5 + hours**0.5 + _MARGIN
    variance = (strengths[clear] ** 2 - zones - hours) * sizes / sizes.sum()
    shared: Floats = (departures @ patterns[clear].T * variance / (variance + 1)) @ patterns[clear]
    return shared


def fit_destinations(
    rhythm: Floats, answer: Answer, origins: Ints, destinations: Ints
) -> tuple[Floats, Floats]:
    """Return factors by origin and hour, and by destination and hour, by proportional fitting.

    A trip's chance of starting in each hour is in proportion to the product of its two factors.
    Over the trips whose zones are given, each origin then keeps its hourly shares in `rhythm`. Each
    destination gets those of the noisy `answer`, as far as they differ from what the origins alone
    predict.
    """
    from scipy.sparse import csr_matrix

    shape = len(rhythm), answer.query.size // rhythm.shape[1]
    pairs = csr_matrix((np.ones(len(origins)), (origins, destinations)), shape).tocoo()
    wanted = estimate_rhythm(answer, _shares(pairs.T @ rhythm + 1e-3 * rhythm.mean(axis=0)))
    leaving, arriving = rhythm.copy(), np.ones_like(wanted)
    trips = pairs.data.copy()
    for _ in range(_SWEEPS):
        for own, other, target in ((arriving, leaving, wanted), (leaving, arriving, rhythm)):
            pairs.data = trips / np.einsum("ij,ij->i", leaving[pairs.row], arriving[pairs.col])
            reached = np.asarray((pairs.T if own is arriving else pairs) @ other)
            seen = reached.any(axis=1)
            own[seen] = _shares(target[seen] / reached[seen]) + 1e-12
    return leaving, arriving


def _shares(table: Floats) -> Floats:
    """Scale each row of a table so that it adds up to 1."""
    return np.asarray(table / table.sum(axis=1, keepdims=True))
