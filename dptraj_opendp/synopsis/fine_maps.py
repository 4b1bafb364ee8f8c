"""Estimate the fine maps of trip ends and of traffic, as positive images by row and column.

A fine map is counted on the leaves of a quadtree under each grid cell. Here those noisy counts are
gathered level by level, and `denoise` turns them into one value for each pixel.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Floats, Grid, leaf_sizes, pixel_codes
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import EndMap, LastCells, StartMap, TrafficMap
from dptraj_opendp.core.queries.maps import FineMap
from dptraj_opendp.synopsis.denoise import (
    POINT_SIGMAS,
    SIGMAS,
    NoisyImage,
    denoise,
    pyramid,
    quarters_summed,
    smoothly_doubled,
)
from dptraj_opendp.synopsis.flows import cell_estimates
from dptraj_opendp.synopsis.population import counts_starts, estimate_size
from dptraj_opendp.synopsis.value import Synopsis

_TRAFFIC_PER_TRIP: Final = 0.8
"""A trip adds about this much to the map of traffic, since short trips add less than 1."""
_IMBALANCE: Final = 0.35
"""The share of trip ends that are starts differs by about this from a square to its quarters.

It is the prior's standard deviation at each level of the quadtree. It also serves as the relative
error of a map of starts that stands in for one of both ends.
"""
_CELL_IMBALANCE: Final = 0.6
"""A whole cell's share of starts among its trip ends is expected to differ by this from a half."""
_LEAST_SHARE: Final = 0.08
"""Whatever the noise, starts and last points each get at least this share of a pixel's ends.

The share is approximate, since each cell is then rescaled to its own totals.
"""


class FineMaps(NamedTuple):
    """These images hold the estimated fine maps, with row 0 and column 0 in the south-west.

    Attributes:
        depth: Each grid cell has `2**depth` rows and columns of pixels.
        ends: The trips by where they start and end. Each counts a half at both places.
        traffic: The trips by where they pass, as `TrafficMap` counts them.
        starting: The share of `ends` that are starts.
    """

    depth: int
    ends: Floats
    traffic: Floats
    starting: Floats


def fine_maps(synopsis: Synopsis) -> FineMaps | None:
    """Denoise the synopsis's fine maps of trip ends and traffic, or return None if it lacks one.

    Each map helps to shape the prior of the other.
    """
    found, grid, answers = synopsis.find(EndMap), synopsis.grid, synopsis.estimates
    if not found or not synopsis.find(TrafficMap):
        return None
    depth = found[0][0].depth
    traffic = estimate_traffic(grid, depth, answers, estimate_ends(grid, depth, answers))
    ends = estimate_ends(grid, depth, answers, traffic)
    ends *= max(estimate_size(synopsis.answers)[0], 1.0) / ends.sum()
    starts, lasts = _split_ends(grid, depth, answers, ends)
    return FineMaps(depth, starts + lasts, traffic, starts / (starts + lasts))


def estimate_ends(
    grid: Grid, depth: int, answers: Sequence[Answer], traffic: Floats | None = None
) -> Floats:
    """Estimate the trips by the pixels in which they start and end, counting a half at each.

    A map of starts alone is taken as a rough count of the same thing. An estimate of the `traffic`
    in each pixel, if there is one, helps to shape the prior.
    """
    starts, mass = cell_estimates(grid, answers)
    prior = (3 * starts + mass * (starts.sum() / mass.sum())) / 4
    cells, *finer = _levels(grid, depth, answers, EndMap, StartMap)
    first, last = _by_cell(grid, answers)
    both = NoisyImage((first.value + last.value) / 2, (first.variance + last.variance) / 4)
    sigmas = SIGMAS if traffic is None else POINT_SIGMAS
    return denoise([_pooled(cells, both), *finer], prior, traffic, sigmas)


def estimate_traffic(grid: Grid, depth: int, answers: Sequence[Answer], ends: Floats) -> Floats:
    """Estimate the traffic in each pixel from the noisy maps of traffic among the `answers`.

    An estimate of the trip `ends` in each pixel helps to shape the prior.
    """
    starts, mass = cell_estimates(grid, answers)
    prior = mass * (_TRAFFIC_PER_TRIP * starts.sum() / mass.sum())
    return denoise(_levels(grid, depth, answers, TrafficMap), prior, ends)


def _split_ends(grid: Grid, depth: int, answers: Sequence[Answer], ends: Floats) -> list[Floats]:
    """Split the image `ends` into that of first points and that of last points.

    The share of starts begins at a half. Each level of the quadtree, from the cells down, moves it
    as far as that level's counts of starts stand out of their noise.
    """
    levels, masses = _levels(grid, depth, answers, StartMap), pyramid(ends, depth + 1)
    first, last = _by_cell(grid, answers)
    levels[0] = _pooled(levels[0], first, last._replace(value=2 * masses[0] - last.value))
    shares: list[Floats] = []
    for noisy, mass in zip(levels, masses, strict=True):
        share = smoothly_doubled(shares[-1]) if shares else np.full(mass.shape, 0.5)
        prior = ((_IMBALANCE if shares else _CELL_IMBALANCE) * mass) ** 2
        share += prior / (prior + noisy.variance) * (noisy.value / (2 * mass) - share)
        shares.append(share.clip(_LEAST_SHARE, 1 - _LEAST_SHARE))
    # Smoothing has moved some of each cell's starts to its neighbours, and this moves them back.
    fine, coarse = ([each, 1 - each] for each in (shares[-1], shares[0]))
    return [
        part * np.kron(masses[0] * share / pyramid(part, depth + 1)[0], np.ones((2**depth,) * 2))
        for part, share in zip((ends * each for each in fine), coarse, strict=True)
    ]


def _by_cell(grid: Grid, answers: Sequence[Answer]) -> list[NoisyImage]:
    """Return the noisy counts of the grid cells in which paths start, and in which they end."""
    ones = np.ones((grid.rows, grid.columns))
    found = [NoisyImage(0 * ones, np.inf * ones)] * 2
    for answer in answers:
        last = isinstance(answer.query, LastCells)
        if answer.query.grid == grid and (last or counts_starts(answer.query)):
            found[last] = NoisyImage(answer.values.reshape(ones.shape), answer.deviation**2 * ones)
    return found


def _pooled(*images: NoisyImage) -> NoisyImage:
    """Average independent counts of the same squares, each weighted by its precision."""
    return _from_sums(*np.sum([(i.value / i.variance, 1 / i.variance) for i in images], axis=0))


def _from_sums(weighted: Floats, precision: Floats) -> NoisyImage:
    """Finish an inverse-variance average of noisy images, and return it with its variance.

    `weighted` is the sum of value / variance, and `precision` the sum of 1 / variance.
    """
    variance = np.divide(1, precision, np.full_like(precision, np.inf), where=precision > 0)
    return NoisyImage(weighted * np.where(precision > 0, variance, 0), variance)


def _levels(
    grid: Grid, depth: int, answers: Sequence[Answer], *kinds: type[FineMap]
) -> list[NoisyImage]:
    """Combine the noisy quadtree counts into one image for each level, from the grid's cells down.

    A square's value pools all that was counted in it or beneath it. Answers of the first of `kinds`
    are unbiased. Those of any other kind count something a little different, which adds a relative
    error of `_IMBALANCE`.
    """
    sums = [np.zeros((2, grid.size << 2 * level)) for level in range(depth + 1)]
    for answer in answers:
        query = answer.query
        if isinstance(query, kinds) and (query.grid, query.depth) == (grid, depth):
            sizes, values = leaf_sizes(grid, depth, query.leaves), answer.values
            bias = 0.0 if type(query) is kinds[0] else _IMBALANCE
            weight = 1 / (answer.deviation**2 + (bias * np.maximum(values, answer.deviation)) ** 2)
            for level, (weighted, precision) in enumerate(sums):
                here = sizes == 4 ** (depth - level)
                square = query.leaves[here] >> 2 * (depth - level)
                weighted[square] += (values * weight)[here]
                precision[square] += weight[here]
    levels: list[NoisyImage] = []
    for level in reversed(range(depth + 1)):
        weighted, precision = sums[level][:, pixel_codes(grid, level)]
        if levels:
            value, variance = map(quarters_summed, levels[-1])
            weighted, precision = weighted + value / variance, precision + 1 / variance
        levels.append(_from_sums(weighted, precision))
    return levels[::-1]
