"""Estimate a positive image from noisy counts of the squares of a quadtree.

Each level is estimated under a log-normal prior, whose mean is the level above, smoothly enlarged.
How far squares stray from it, and how closely they follow a reference image such as another map,
is learned at each level from the noisy counts, whose variance is known (empirical Bayes). The level
is then estimated again, under a prior that favours squares in line with busy ones, since streets
run on.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.runtime import threaded_map

Sigmas = Sequence[float]
"""These are standard deviations, in natural logs, from which a log-normal prior's is chosen."""

SIGMAS: Final = (0.6, 1.2, 1.7, 2.2)
"""When a map is denoised, its log-normal prior's standard deviation is chosen from these values.

They are in natural logs. Each level of the quadtree takes the one that explains its counts best.
"""
POINT_SIGMAS: Final = (*SIGMAS, 2.8, 3.5)
"""The log-normal prior of the map of trip ends chooses its standard deviation from these values.

The wider ones allow for trips that end at a few points, such as docks of shared bicycles.
"""
_POWERS: Final = (0.0, 0.4, 0.8)
"""When a map is denoised, its prior follows a related map's detail raised to one of these powers.

The related map is, for example, that of trip ends for the map of traffic. A power of 0 ignores it.
"""
_DEFAULT_SIGMA: Final = 1.2
"""A map's log-normal prior has this standard deviation unless its noisy counts favour another."""
_DEFAULT_POWER: Final = 0.4
"""A map's prior follows a related map's detail to this power, unless the counts favour another.

The related map is, for example, that of trip ends for the map of traffic.
"""
_SAMPLE_SQUARES: Final = 1000
"""At most this many noisy counts of a quadtree's level are used to choose that level's prior."""

_NODES: Final = np.linspace(-3.0, 3.6, 23)
"""The posterior of a denoised count is integrated numerically over these points.

They are in standard deviations of the logarithm under its log-normal prior.
"""
_CLEAR: Final = 4.0
"""Denoising a map leaves a count as it is if it exceeds this many deviations of its noise."""

_DIRECTIONS: Final = 8
"""Denoising a map looks for straight streets along this many evenly spaced directions."""
_LINE_REACH: Final = 1.5
"""Denoising a map expects a street to run straight on for about this many squares each way."""


class NoisyImage(NamedTuple):
    """This holds unbiased noisy counts of the squares of one quadtree level, with their variances.

    A square that was not counted has an infinite variance.
    """

    value: Floats
    variance: Floats


def denoise(
    levels: list[NoisyImage], cells: Floats, reference: Floats | None, sigmas: Sigmas = SIGMAS
) -> Floats:
    """Estimate a positive image from noisy counts of a quadtree's squares, at its finest level.

    Args:
        levels: The noisy counts. Each level has twice the rows and columns of the one before.
        cells: The prior mean of the first level.
        reference: An image that the last level is expected to resemble, if there is one.
        sigmas: The prior's standard deviations to choose from, below the first level.
    """
    references = None if reference is None else pyramid(reference, len(levels))
    estimate, _ = _posterior(levels[0], cells.reshape(levels[0].value.shape), None, SIGMAS)
    for level, noisy in enumerate(levels[1:], start=1):
        prior = _enlarged(estimate)
        detail = references[level] / _enlarged(references[level - 1]) if references else None
        first = _divided(estimate, noisy, prior, detail, sigmas)
        estimate = _divided(estimate, noisy, np.sqrt(prior) * _along_lines(first), detail, sigmas)
    return estimate


def _divided(
    squares: Floats, noisy: NoisyImage, prior: Floats, detail: Floats | None, sigmas: Sigmas
) -> Floats:
    """Estimate the four quarters of each quadtree square, so that they add up to `squares`.

    Each quarter starts at its posterior mean, and the least certain ones are adjusted the most.
    """
    mean, variance = _posterior(noisy, _scaled_to(prior, squares), detail, sigmas)
    gap = (squares - quarters_summed(mean)) / quarters_summed(variance)
    return _scaled_to(np.maximum(mean + variance * _doubled(gap), mean / 4), squares)


def _along_lines(image: Floats) -> Floats:
    """Return, for each pixel, how busy the straight lines through it are, without the pixel itself.

    Lines in several directions are averaged with a power mean, which favours the busiest.
    """
    from scipy.ndimage import correlate

    logs, kernels = np.log(image), _line_kernels()
    cubes = threaded_map(lambda line: np.exp(3 * correlate(logs, line, mode="nearest")), kernels)
    return np.asarray(np.cbrt(sum(cubes) / _DIRECTIONS + 1e-300))


@functools.cache
def _line_kernels() -> list[Floats]:
    """Return a 7 by 7 kernel for each direction, which averages along it and omits its centre."""
    north, east = np.mgrid[-3:4, -3:4]
    kernels = []
    for angle in np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS:
        turned = (east + 1j * north) * np.exp(-1j * angle)
        weights = np.exp(-((turned.real / _LINE_REACH) ** 2 + (2 * turned.imag) ** 2) / 2)
        weights[(weights < 0.05) | (turned == 0)] = 0
        kernels.append(weights / weights.sum())
    return kernels


def _posterior(
    noisy: NoisyImage, prior: Floats, detail: Floats | None, sigmas: Sigmas
) -> tuple[Floats, Floats]:
    """Return each square's posterior mean and variance, under the prior that best fits the counts.

    The priors that are tried are log-normal, with one of `sigmas`, around `prior` times a power of
    `detail`, which is the fine structure of a related map.
    """
    seen = np.flatnonzero(np.isfinite(noisy.variance))
    value, deviation = noisy.value.ravel()[seen], np.sqrt(noisy.variance.ravel()[seen])
    priors = {_DEFAULT_POWER: prior}
    if detail is not None:
        priors = {p: _scaled_to(prior * detail**p, quarters_summed(prior)) for p in _POWERS}
    sample = slice(None, None, len(seen) // _SAMPLE_SQUARES + 1)

    def log_evidence(choice: tuple[float, float]) -> float:
        """Return the log-likelihood of a prior, less a penalty for being far from the default.

        `choice` is the prior's standard deviation, and the power to which it raises `detail`.
        """
        expected = priors[choice[1]].ravel()[seen[sample]]
        weights = _weights(value[sample], deviation[sample], expected, choice[0])[1]
        penalty = np.log(choice[0] / _DEFAULT_SIGMA) ** 2 + (choice[1] - _DEFAULT_POWER) ** 2
        return float(np.log(weights.sum(axis=0)).sum() - 3 * penalty)

    # Where no square was counted, the penalty alone decides, and it chooses the defaults.
    sigma, power = max(itertools.product(sigmas, priors), key=log_evidence)
    mean = priors[power].copy()
    variance = mean**2 * np.expm1(sigma**2)
    values, weights = _weights(value, deviation, mean.ravel()[seen], sigma)
    weights /= weights.sum(axis=0)
    first, second = (weights * values).sum(axis=0), (weights * values**2).sum(axis=0)
    clear = value > _CLEAR * deviation
    mean.flat[seen] = np.where(clear, value, np.minimum(first, (_CLEAR + 1) * deviation))
    variance.flat[seen] = np.where(clear, deviation**2, np.minimum(second - first**2, deviation**2))
    least = 1e-12 * float(mean.mean())
    return np.maximum(mean, least), np.maximum(variance, least**2)


def _weights(value: Floats, noise: Floats, mean: Floats, sigma: float) -> tuple[Floats, Floats]:
    """Return possible true values of some noisy counts, and their unnormalised posterior weights.

    Both have a column for each count. Each count `value` has noise of deviation `noise`, and a
    log-normal prior of `mean` and `sigma`.
    """
    values = np.exp(sigma * _NODES - sigma**2 / 2)[:, None] * mean
    # A logistic likelihood has tails between the Laplace's and the Gaussian's. It is widened for
    # large counts, which would otherwise fall between the values.
    scale = 0.55 * np.hypot(noise, 0.15 * sigma * value)
    odds = np.exp(-np.minimum(np.abs(values - value) / scale, 500))
    return values, np.exp(-(_NODES**2) / 2)[:, None] * odds / (scale * (1 + odds) ** 2)


def quarters_summed(image: Floats) -> Floats:
    """Sum each block of 2 by 2 squares, which gives the level above."""
    rows = image[::2] + image[1::2]
    return rows[:, ::2] + rows[:, 1::2]


def _doubled(image: Floats) -> Floats:
    """Repeat each square as a block of 2 by 2."""
    return image.repeat(2, axis=0).repeat(2, axis=1)


def _scaled_to(quarters: Floats, squares: Floats) -> Floats:
    """Scale each block of 2 by 2 `quarters` so that it adds up to its value in `squares`."""
    return quarters * _doubled(squares / quarters_summed(quarters))


def pyramid(image: Floats, levels: int) -> list[Floats]:
    """Return so many levels of a quadtree's sums, from the coarsest down to `image` itself."""
    return [*pyramid(quarters_summed(image), levels - 1), image] if levels > 1 else [image]


def smoothly_doubled(image: Floats) -> Floats:
    """Interpolate an image to twice its rows and columns."""
    from scipy.ndimage import correlate

    kernel = np.outer([1, 2, 1], [1, 2, 1]) / 16
    return correlate(_doubled(image), kernel, mode="nearest")


def _enlarged(image: Floats) -> Floats:
    """Divide each square among its quarters, with its mass leaning toward its busier neighbours."""
    return _scaled_to(smoothly_doubled(np.sqrt(image)) ** 2, image)
