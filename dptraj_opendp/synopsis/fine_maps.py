"""Positive estimates of the fine maps, as arrays by row and column of pixels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Floats, Grid, leaf_sizes, pixel_codes
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import EndMap, LastCells, PrefixCounts, StartMap, TrafficMap
from dptraj_opendp.core.queries.maps import FineMap
from dptraj_opendp.synopsis.denoise import (
    POINT_SPREADS,
    SPREADS,
    Reading,
    denoise,
    pyramid,
    quarters_summed,
    smoothly_doubled,
)
from dptraj_opendp.synopsis.flows import cell_estimates
from dptraj_opendp.synopsis.population import estimate_size
from dptraj_opendp.synopsis.value import Synopsis

_TRAFFIC_PER_TRIP: Final = 0.8
"""Roughly: trips shorter than the map's floor weigh less than 1."""
_IMBALANCE: Final = 0.35
_CELL_IMBALANCE: Final = 0.6
"""How far a square's starts stray from its ends, as a part of them. A cell has no level above."""
_LEAST_SHARE: Final = 0.08
"""No noise rules out that a trip starts, or ends, where others do."""


class FineMaps(NamedTuple):
    """Images with `2**depth` rows and columns for each cell, from the south-west corner.

    Attributes:
        ends: Trips by where they start and end, each counting a half at both.
        traffic: What `TrafficMap` counts.
        starting: The share of `ends` that are starts.
    """

    depth: int
    ends: Floats
    traffic: Floats
    starting: Floats


def fine_maps(synopsis: Synopsis) -> FineMaps | None:
    """The maps, each estimated with the other as its guide, if the synopsis has them."""
    found, grid, answers = synopsis.find(EndMap), synopsis.grid, synopsis.estimates
    if not found or not synopsis.find(TrafficMap):
        return None
    depth = found[0][0].depth
    traffic = estimate_traffic(grid, depth, answers, estimate_ends(grid, depth, answers))
    ends = estimate_ends(grid, depth, answers, traffic)
    ends *= max(estimate_size(synopsis.answers)[0], 1.0) / ends.sum()
    starts, lasts = _apart(grid, depth, answers, ends)
    return FineMaps(depth, starts + lasts, traffic, starts / (starts + lasts))


def estimate_ends(
    grid: Grid, depth: int, answers: Sequence[Answer], traffic: Floats | None = None
) -> Floats:
    """`FineMaps.ends`. Starts count as a rough reading of it."""
    starts, mass = cell_estimates(grid, answers)
    prior = (3 * starts + mass * (starts.sum() / mass.sum())) / 4
    cells, *finer = _readings(grid, depth, answers, EndMap, StartMap)
    first, last = _by_cell(grid, answers)
    both = Reading((first.value + last.value) / 2, (first.variance + last.variance) / 4)
    return denoise(
        [_joined(cells, both), *finer],
        prior,
        traffic,
        SPREADS if traffic is None else POINT_SPREADS,
    )


def estimate_traffic(grid: Grid, depth: int, answers: Sequence[Answer], ends: Floats) -> Floats:
    """`FineMaps.traffic`."""
    starts, mass = cell_estimates(grid, answers)
    prior = mass * (_TRAFFIC_PER_TRIP * starts.sum() / mass.sum())
    return denoise(_readings(grid, depth, answers, TrafficMap), prior, ends)


def _apart(grid: Grid, depth: int, answers: Sequence[Answer], ends: Floats) -> list[Floats]:
    """The parts of `ends` that are first points, and last points.

    From a half, each level moves the share as far as its starts stand out of their noise.
    """
    readings, masses = _readings(grid, depth, answers, StartMap), pyramid(ends, depth + 1)
    first, last = _by_cell(grid, answers)
    readings[0] = _joined(readings[0], first, last._replace(value=2 * masses[0] - last.value))
    shares: list[Floats] = []
    for reading, mass in zip(readings, masses, strict=True):
        share = smoothly_doubled(shares[-1]) if shares else np.full(mass.shape, 0.5)
        prior = ((_IMBALANCE if shares else _CELL_IMBALANCE) * mass) ** 2
        share += prior / (prior + reading.variance) * (reading.value / (2 * mass) - share)
        shares.append(share.clip(_LEAST_SHARE, 1 - _LEAST_SHARE))
    # Smoothing has moved some of each cell's starts to its neighbours, and this moves them back.
    fine, coarse = ([each, 1 - each] for each in (shares[-1], shares[0]))
    return [
        part * np.kron(masses[0] * share / pyramid(part, depth + 1)[0], np.ones((2**depth,) * 2))
        for part, share in zip((ends * each for each in fine), coarse, strict=True)
    ]


def _by_cell(grid: Grid, answers: Sequence[Answer]) -> list[Reading]:
    """The method's own counts of the cells in which paths start, and in which they end."""
    shape = grid.rows, grid.columns
    found = [Reading(np.zeros(shape), np.full(shape, np.inf))] * 2
    for answer in answers:
        query, last = answer.query, isinstance(answer.query, LastCells)
        if query.grid == grid and (last or (isinstance(query, PrefixCounts) and query.level == 1)):
            found[last] = Reading(answer.values.reshape(shape), np.full(shape, answer.deviation**2))
    return found


def _joined(*readings: Reading) -> Reading:
    """Independent readings of the same squares, each weighed by its precision."""
    return _weighed(*np.sum([(r.value / r.variance, 1 / r.variance) for r in readings], axis=0))


def _weighed(weighted: Floats, precision: Floats) -> Reading:
    variance = np.divide(1, precision, np.full_like(precision, np.inf), where=precision > 0)
    return Reading(weighted * np.where(precision > 0, variance, 0), variance)


def _readings(
    grid: Grid, depth: int, answers: Sequence[Answer], *kinds: type[FineMap]
) -> list[Reading]:
    """For each level from the cells down, all that was counted in its squares or beneath them.

    Answers of the first of `kinds` are unbiased. Those of any other stray by `_IMBALANCE`.
    """
    sums = [np.zeros((2, grid.size << 2 * level)) for level in range(depth + 1)]
    for answer in answers:
        query = answer.query
        if isinstance(query, kinds) and (query.grid, query.depth) == (grid, depth):
            sizes, values = leaf_sizes(grid, depth, query.leaves), answer.values
            stray = (
                _IMBALANCE * np.maximum(values, answer.deviation) * (type(query) is not kinds[0])
            )
            trust = 1 / (answer.deviation**2 + stray**2)
            for level, (weighted, precision) in enumerate(sums):
                here = sizes == 4 ** (depth - level)
                square = query.leaves[here] >> 2 * (depth - level)
                weighted[square] += (values * trust)[here]
                precision[square] += trust[here]
    readings: list[Reading] = []
    for level in reversed(range(depth + 1)):
        weighted, precision = sums[level][:, pixel_codes(grid, level)]
        if readings:
            value, variance = map(quarters_summed, readings[-1])
            weighted, precision = weighted + value / variance, precision + 1 / variance
        readings.append(_weighed(weighted, precision))
    return readings[::-1]
