"""When trips start in each zone, estimated from the noisy counts by zone and hour.

A rhythm is a sum of waves. Each wave of the whole area, and each zone's departure from it, is kept
as far as it stands out of the noise. In a week, the waves that repeat daily thus pool all its days.
"""

from __future__ import annotations

from typing import Final

import numpy as np

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import StartTimes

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
