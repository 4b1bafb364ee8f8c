"""Select the queries for detail and times, from noisy answers alone.

`noise` is always the standard deviation, in trajectories, of the query that is being selected.
"""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp._geometry import ground_size
from dptraj_opendp.core.data.clock import HOURS, Period
from dptraj_opendp.core.data.grid import MAX_CELLS, Floats, Grid, Ints, pixel_codes
from dptraj_opendp.core.data.tracks import TICKS
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import StartTimes, TrafficMap, TripDurations, TripLengths
from dptraj_opendp.core.queries.journeys import HourlyCounts
from dptraj_opendp.core.queries.maps import MAX_FLOOR, FineMap
from dptraj_opendp.planning.methods import cut_into_zones
from dptraj_opendp.synopsis.fine_maps import estimate_ends, estimate_traffic
from dptraj_opendp.synopsis.flows import cell_estimates, noisy_size
from dptraj_opendp.synopsis.histograms import SHORTEST_MOVE, Distribution, estimate_lengths

_PIXEL_METRES: Final = 45.0
"""A pixel of a fine map is about this wide, like a street with the scatter of its GPS fixes."""
_MIN_PIXELS: Final = 2**16
"""A fine map aims for at least this many pixels, if there are enough trips to fill them.

That serves a small box, or a planar one whose unit is not the metre.
"""
_PIXELS_PER_TRIP: Final = 64
"""A fine map aims for at most this many pixels for each trip in the noisy count."""
_SPLIT_ABOVE: Final = 3.0
"""A square of a fine map is split if its expected count exceeds this many deviations of noise.

The quarters of a quieter one would be mostly noise.
"""
MAX_LEAVES: Final = 40_000
"""A fine map's quadtree has at most this many more leaves than the grid has cells.

Drawing their noise takes under half a second.
"""

_FLOOR_QUANTILE: Final = 0.45
"""In the map of traffic, a trip counts in full if its length is above this quantile.

The quantile is among the trips that move. A shorter trip counts in proportion to its length, so a
higher quantile would weaken more of them.
"""
_CLIPPED_FLOOR_QUANTILE: Final = 0.9
"""In a map of traffic that is clipped in L2, a trip counts in full above this quantile of length.

A shorter trip counts in proportion to its length. The clipping bound follows the trips' real
weights, so a high quantile costs nothing.
"""
_LONGEST_STEP: Final = TICKS // 12
"""In the map of traffic, a step between GPS fixes counts as at most 1/12 of the box's diagonal.

The value is in ticks, the integer unit of distance. A longer one is a gap in the record, and says
nothing of the street at either end.
"""

_HOUR_ABOVE: Final = 8.0
"""A zone for hourly counts is halved if its trips in an average hour are this many deviations.

The deviation is that of one count's noise. An hour of a week needs less than an hour of a day.
"""
MAX_TIME_ZONES: Final = 150
"""Trips are counted by hour in at most this many zones, which are rectangles of grid cells."""


class AnswersSoFar(NamedTuple):
    """A planner selects each query from these: the grid, and the noisy answers so far."""

    grid: Grid
    answers: list[Answer]


def trip_lengths(so_far: AnswersSoFar, noise: float) -> TripLengths:
    """Select a histogram of trip lengths, with narrower buckets the more trips outweigh the noise.

    The buckets run from 1/512 of the box's diagonal to 16 times it. `noise` is the standard
    deviation that each count will have.
    """
    signal = noisy_size(so_far.answers) / noise
    per_octave = 1 if signal < 100 else 2 if signal < 700 else 4
    return TripLengths(so_far.grid, _octaves(SHORTEST_MOVE, TICKS * 16, per_octave))


def map_of_ends(so_far: AnswersSoFar, noise: float, kind: type[FineMap]) -> FineMap:
    """Select a map of starts or of both ends, with small leaves where many trips start or end."""
    (grid, answers), depth = so_far, _depth(so_far)
    return kind(grid, depth, _leaves(grid, depth, estimate_ends(grid, depth, answers), noise))


def traffic_map(so_far: AnswersSoFar, noise: float, clipped: bool) -> TrafficMap:
    """Select a map of traffic, with small leaves where the answers so far put much traffic."""
    (grid, answers), depth = so_far, _depth(so_far)
    traffic = estimate_traffic(grid, depth, answers, estimate_ends(grid, depth, answers))
    quantile = _CLIPPED_FLOOR_QUANTILE if clipped else _FLOOR_QUANTILE
    lengths = _lengths(so_far)
    standing = lengths.share_below(np.array([SHORTEST_MOVE]))
    floor = min(math.ceil(lengths.quantile(standing + quantile * (1 - standing))[0]), MAX_FLOOR)
    return TrafficMap(grid, depth, _leaves(grid, depth, traffic, noise), floor, _LONGEST_STEP)


def hourly_counts(
    so_far: AnswersSoFar, noise: float, kind: type[HourlyCounts], period: Period, timezone: str
) -> HourlyCounts:
    """Select a table of trips by zone and hour, with as many zones as show above the noise."""
    ends, traffic = cell_estimates(*so_far)
    if kind is not StartTimes:  # Trips end further afield than they start.
        ends = (ends + traffic * ends.sum() / traffic.sum()) / 2
    # A week's days are much alike, so each hour of it needs less than an hour of a day does.
    quiet = _HOUR_ABOVE * noise * math.sqrt(HOURS[period] * HOURS["day"])
    zones = cut_into_zones(so_far.grid, ends, quiet, MAX_TIME_ZONES)
    return kind(so_far.grid, zones, period, timezone)


def trip_durations(so_far: AnswersSoFar, noise: float) -> TripDurations:
    """Select a table of trips by length and by duration, from 15 seconds to 3 days.

    The lengths cover the range that holds enough trips.
    """
    lengths = _lengths(so_far)
    signal = lengths.size / noise
    tail = min(max(8 / signal, 0.002), 0.3)
    short, long = lengths.quantile(np.array([tail, 1 - tail])).clip(SHORTEST_MOVE)
    return TripDurations(
        so_far.grid,
        _octaves(short, long, 1 if signal < 2000 else 2),
        _octaves(15, 15 * 2**14, 1 if signal < 150 else 2),
    )


def _lengths(so_far: AnswersSoFar) -> Distribution:
    """Estimate the distribution of trip lengths from the noisy histogram that was already asked."""
    return estimate_lengths(next(a for a in so_far.answers if isinstance(a.query, TripLengths)))


def _octaves(low: float, high: float, per_octave: int) -> Ints:
    """Return integer bucket edges from `low` to about `high`, `per_octave` to each doubling."""
    steps = np.arange(round(math.log2(high / low) * per_octave) + 1)
    return np.unique(np.ceil(low * 2 ** (steps / per_octave)).astype(np.int64))


def _depth(so_far: AnswersSoFar) -> int:
    """Return the depth of the fine maps' quadtree, at which a pixel is about as wide as a street.

    It is shallower if there are too few trips to fill so many pixels.
    """
    grid = so_far.grid
    pixels = min(max(_MIN_PIXELS, math.prod(ground_size(grid.box)) / _PIXEL_METRES**2), MAX_CELLS)
    pixels = min(pixels, _PIXELS_PER_TRIP * (noisy_size(so_far.answers) + 1))
    depth = max(round(math.log(pixels / grid.size, 4)), 0)
    return depth - (grid.size << 2 * depth > MAX_CELLS)


def _leaves(grid: Grid, depth: int, estimate: Floats, noise: float) -> Ints:
    """Choose the leaves of a fine map's quadtree, and return the code of each one's first pixel.

    A square is split if the image `estimate` puts its count well above the deviation `noise`.
    """
    by_code = np.bincount(pixel_codes(grid, depth).ravel(), estimate.ravel())
    masses = [by_code.reshape(grid.size << 2 * level, -1).sum(axis=1) for level in range(depth)]
    ranked = np.sort(np.concatenate([[0.0], *masses]))
    threshold = max(_SPLIT_ABOVE * noise, ranked[-MAX_LEAVES // 3 :][0])
    starts = [np.arange(grid.size) << 2 * depth]
    for level, mass in enumerate(masses):
        quarters = 4 * np.flatnonzero(mass > threshold)[:, None] + np.arange(4)
        starts.append(quarters.ravel() << 2 * (depth - level - 1))
    return np.unique(np.concatenate(starts))
