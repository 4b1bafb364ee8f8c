"""A positive image from noisy counts of the squares of a quadtree.

Each level is estimated under a log-normal prior, whose mean is the level above, smoothly enlarged.
How far squares stray from it, and how closely they follow a guide such as another map, is learned
at each level from the noisy counts, whose variance is known. The level is then estimated again,
under a prior that favours squares in line with busy ones, since streets run on.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.runtime import threaded_map

SPREADS: Final = (0.6, 1.2, 1.7, 2.2)
"""In logs, how far a square may stray from its prior."""
POINT_SPREADS: Final = (*SPREADS, 2.8, 3.5)
"""These also allow for an image of a few points, such as the docks of shared bicycles."""
_FOLLOWING: Final = (0.0, 0.4, 0.8)
"""Powers of the guide's own detail."""
_USUAL: Final = 1.2, 0.4
"""The spread and the power that hold until counts speak for others."""
_JUDGES: Final = 1000
"""Squares that are enough to choose both."""

_QUANTILES: Final = np.linspace(-3.0, 3.6, 23)
_CLEAR: Final = 4.0
"""Deviations above which a count stands as it is."""

_DIRECTIONS: Final = 8
_REACH: Final = 1.5
"""Squares over which a street is expected to run straight on."""


class Reading(NamedTuple):
    """Unbiased counts of one level's squares. Where there is none, the variance is infinite."""

    value: Floats
    variance: Floats


def denoise(
    readings: list[Reading], cells: Floats, guide: Floats | None, spreads: Sequence[float] = SPREADS
) -> Floats:
    """The last level's image. `cells` is a prior for the first, and `guide` is like the last."""
    guides = None if guide is None else pyramid(guide, len(readings))
    estimate, _ = _posterior(readings[0], cells.reshape(readings[0].value.shape), None, SPREADS)
    for level, reading in enumerate(readings[1:], start=1):
        prior = _enlarged(estimate)
        hint = guides[level] / _enlarged(guides[level - 1]) if guides else None
        first = _divided(estimate, reading, prior, hint, spreads)
        estimate = _divided(estimate, reading, np.sqrt(prior) * _in_line(first), hint, spreads)
    return estimate


def _divided(
    squares: Floats, reading: Reading, prior: Floats, hint: Floats | None, spreads: Sequence[float]
) -> Floats:
    """Quarters that add up to their squares. The least certain ones give way."""
    mean, variance = _posterior(reading, _scaled_to(prior, squares), hint, spreads)
    gap = (squares - quarters_summed(mean)) / quarters_summed(variance)
    return _scaled_to(np.maximum(mean + variance * _doubled(gap), mean / 4), squares)


def _in_line(image: Floats) -> Floats:
    """How busy the busier lines through each square are, leaving out the square itself."""
    from scipy.ndimage import correlate

    logs = np.log(image)
    cubes = threaded_map(lambda line: np.exp(3 * correlate(logs, line, mode="nearest")), _lines())
    busy: Floats = np.cbrt(sum(cubes) / _DIRECTIONS + 1e-300)
    return busy


@functools.cache
def _lines() -> list[Floats]:
    north, east = np.mgrid[-3:4, -3:4]
    lines = []
    for angle in np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS:
        turned = (east + 1j * north) * np.exp(-1j * angle)
        weights = np.exp(-((turned.real / _REACH) ** 2 + (2 * turned.imag) ** 2) / 2)
        weights[(weights < 0.05) | (turned == 0)] = 0
        lines.append(weights / weights.sum())
    return lines


def _posterior(
    reading: Reading, prior: Floats, hint: Floats | None, spreads: Sequence[float]
) -> tuple[Floats, Floats]:
    """The mean and variance of each square, under the prior that explains the counts best."""
    seen = np.flatnonzero(np.isfinite(reading.variance))
    value, deviation = reading.value.ravel()[seen], np.sqrt(reading.variance.ravel()[seen])
    priors = {_USUAL[1]: prior}
    if hint is not None:
        squares = quarters_summed(prior)
        priors = {power: _scaled_to(prior * hint**power, squares) for power in _FOLLOWING}
    judges = slice(None, None, len(seen) // _JUDGES + 1)

    def evidence(choice: tuple[float, float]) -> float:
        expected = priors[choice[1]].ravel()[seen[judges]]
        weights = _weights(value[judges], deviation[judges], expected, choice[0])[1]
        doubt = np.log(choice[0] / _USUAL[0]) ** 2 + (choice[1] - _USUAL[1]) ** 2
        return float(np.log(weights.sum(axis=0)).sum() - 3 * doubt)

    spread, power = max(itertools.product(spreads, priors), key=evidence) if len(seen) else _USUAL
    mean = priors[power].copy()
    variance = mean**2 * np.expm1(spread**2)
    values, weights = _weights(value, deviation, mean.ravel()[seen], spread)
    weights /= weights.sum(axis=0)
    first, second = (weights * values).sum(axis=0), (weights * values**2).sum(axis=0)
    clear = value > _CLEAR * deviation
    mean.flat[seen] = np.where(clear, value, np.minimum(first, (_CLEAR + 1) * deviation))
    variance.flat[seen] = np.where(clear, deviation**2, np.minimum(second - first**2, deviation**2))
    least = 1e-12 * float(mean.mean())
    return np.maximum(mean, least), np.maximum(variance, least**2)


def _weights(
    value: Floats, deviation: Floats, expected: Floats, spread: float
) -> tuple[Floats, Floats]:
    """Values that each square may hold, by rows, and their unscaled posterior weights."""
    values = np.exp(spread * _QUANTILES - spread**2 / 2)[:, None] * expected
    # A logistic likelihood has tails between the Laplace's and the Gaussian's. It is widened for
    # large counts, which would otherwise fall between the values.
    scale = 0.55 * np.hypot(deviation, 0.15 * spread * value)
    odds = np.exp(-np.minimum(np.abs(values - value) / scale, 500))
    return values, np.exp(-(_QUANTILES**2) / 2)[:, None] * odds / (scale * (1 + odds) ** 2)


def quarters_summed(image: Floats) -> Floats:
    """The level above."""
    rows = image[::2] + image[1::2]
    return rows[:, ::2] + rows[:, 1::2]


def _doubled(image: Floats) -> Floats:
    return image.repeat(2, axis=0).repeat(2, axis=1)


def _scaled_to(quarters: Floats, squares: Floats) -> Floats:
    return quarters * _doubled(squares / quarters_summed(quarters))


def pyramid(image: Floats, levels: int) -> list[Floats]:
    """The levels from the top, of which `image` is the last."""
    return [*pyramid(quarters_summed(image), levels - 1), image] if levels > 1 else [image]


def smoothly_doubled(image: Floats) -> Floats:
    """Twice the rows and columns, interpolated."""
    from scipy.ndimage import correlate1d

    image = _doubled(image)
    for axis in (0, 1):
        image = correlate1d(image, [0.25, 0.5, 0.25], axis, mode="nearest")
    return image


def _enlarged(image: Floats) -> Floats:
    """The level below, with each square's mass leaning toward its busier neighbours."""
    return _scaled_to(smoothly_doubled(np.sqrt(image)) ** 2, image)
