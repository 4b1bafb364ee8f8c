"""Select the queries for detail and times, from noisy answers alone.

`noise` is always the standard deviation, in trajectories, of the query that is being selected.
"""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.clock import HOURS, Period
from dptraj_opendp.core.data.grid import MAX_CELLS, Floats, Grid, Ints, pixel_codes
from dptraj_opendp.core.data.tracks import TICKS
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import (
    EndMap,
    StartMap,
    StartTimes,
    TrafficMap,
    TripDurations,
    TripLengths,
)
from dptraj_opendp.core.queries.journeys import HourlyCounts
from dptraj_opendp.core.queries.maps import MAX_FLOOR
from dptraj_opendp.planning.methods import cut_into_zones
from dptraj_opendp.synopsis.fine_maps import estimate_ends, estimate_traffic
from dptraj_opendp.synopsis.flows import cell_estimates, noisy_size
from dptraj_opendp.synopsis.histograms import SHORTEST_MOVE, Spread, estimate_lengths

_PIXEL_METRES: Final = 45.0
"""A street with the scatter of its GPS fixes."""
_METRES_PER_DEGREE: Final = 111_200.0
_MIN_PIXELS: Final = 2**16
"""A small box, or a planar one whose unit is not the metre, still gets a fine map."""
_PIXELS_PER_TRIP: Final = 64
_SPLIT_ABOVE: Final = 3.0
"""Deviations. The quarters of a quieter square would be mostly noise."""
MAX_LEAVES: Final = 40_000
"""Beyond the cells. Their noise takes under half a second."""

_FLOOR_QUANTILE: Final = 0.45
"""Moving trips up to this quantile of length count by distance. A higher floor weakens more."""
_CLIPPED_FLOOR_QUANTILE: Final = 0.9
"""A clipped map's bound follows the trips' real weights, so there a high floor costs nothing."""
_LONGEST_STEP: Final = TICKS // 12
"""A longer step is a gap in the record, and says nothing of the street at either end."""

_HOUR_ABOVE: Final = 8.0
"""Deviations that a zone's average hour must pass for the zone to be halved."""
MAX_TIME_ZONES: Final = 150


class Evidence(NamedTuple):
    """The method's grid, and the answers so far."""

    grid: Grid
    answers: tuple[Answer, ...]


def trip_lengths(known: Evidence, noise: float) -> TripLengths:
    """Buckets from 1/512 of the box's diagonal to 16 times it, narrower for a stronger signal."""
    signal = noisy_size(known.answers) / noise
    per_octave = 1 if signal < 100 else 2 if signal < 700 else 4
    return TripLengths(known.grid, _octaves(SHORTEST_MOVE, TICKS * 16, per_octave))


def start_map(known: Evidence, noise: float) -> StartMap:
    """A map with small leaves in the cells where many trips start or end."""
    return StartMap(known.grid, _depth(known), _leaves_for_ends(known, noise))


def end_map(known: Evidence, noise: float) -> EndMap:
    """A map with small leaves where the answers so far put many ends."""
    return EndMap(known.grid, _depth(known), _leaves_for_ends(known, noise))


def traffic_map(known: Evidence, noise: float, clipped: bool) -> TrafficMap:
    """A map with small leaves where the answers so far put much traffic."""
    (grid, answers), depth = known, _depth(known)
    traffic = estimate_traffic(grid, depth, answers, estimate_ends(grid, depth, answers))
    quantile = _CLIPPED_FLOOR_QUANTILE if clipped else _FLOOR_QUANTILE
    lengths = _lengths(known)
    standing = lengths.share_below(np.array([SHORTEST_MOVE]))
    floor = min(math.ceil(lengths.quantile(standing + quantile * (1 - standing))[0]), MAX_FLOOR)
    return TrafficMap(grid, depth, _leaves(grid, depth, traffic, noise), floor, _LONGEST_STEP)


def hourly_counts(
    known: Evidence, noise: float, kind: type[HourlyCounts], period: Period, timezone: str
) -> HourlyCounts:
    """As many zones as each keep a rhythm that shows above the noise."""
    ends, traffic = cell_estimates(*known)
    if kind is not StartTimes:  # Trips end further afield than they start.
        ends = (ends + traffic * ends.sum() / traffic.sum()) / 2
    # A week's days are much alike, so each hour of it needs less than an hour of a day does.
    quiet = _HOUR_ABOVE * noise * math.sqrt(HOURS[period] * HOURS["day"])
    zones = cut_into_zones(known.grid, ends, quiet, MAX_TIME_ZONES)
    return kind(known.grid, zones, period, timezone)


def trip_durations(known: Evidence, noise: float) -> TripDurations:
    """Lengths over the range that holds enough trips, by durations from 15 seconds to 3 days."""
    spread = _lengths(known)
    signal = spread.size / noise
    tail = min(max(8 / signal, 0.002), 0.3)
    short, long = spread.quantile(np.array([tail, 1 - tail])).clip(SHORTEST_MOVE)
    return TripDurations(
        known.grid,
        _octaves(short, long, 1 if signal < 2000 else 2),
        _octaves(15, 15 * 2**14, 1 if signal < 150 else 2),
    )


def _lengths(known: Evidence) -> Spread:
    return estimate_lengths(next(a for a in known.answers if isinstance(a.query, TripLengths)))


def _leaves_for_ends(known: Evidence, noise: float) -> Ints:
    (grid, answers), depth = known, _depth(known)
    return _leaves(grid, depth, estimate_ends(grid, depth, answers), noise)


def _octaves(low: float, high: float, per_octave: int) -> Ints:
    steps = np.arange(round(math.log2(high / low) * per_octave) + 1)
    return np.unique(np.ceil(low * 2 ** (steps / per_octave)).astype(np.int64))


def _depth(known: Evidence) -> int:
    """The depth at which pixels are about as wide as a street, if there are trips to fill them."""
    grid, box = known.grid, known.grid.box
    height = (box.north - box.south) * (1 if box.planar else _METRES_PER_DEGREE) / _PIXEL_METRES
    pixels = min(max(_MIN_PIXELS, height * height * box.aspect), MAX_CELLS)
    pixels = min(pixels, _PIXELS_PER_TRIP * (noisy_size(known.answers) + 1))
    depth = max(round(math.log(pixels / grid.size, 4)), 0)
    return depth - (grid.size << 2 * depth > MAX_CELLS)


def _leaves(grid: Grid, depth: int, estimate: Floats, noise: float) -> Ints:
    """Split each square of the quadtree that `estimate` puts well above the noise."""
    by_code = np.bincount(pixel_codes(grid, depth).ravel(), estimate.ravel())
    masses = [by_code.reshape(grid.size << 2 * level, -1).sum(axis=1) for level in range(depth)]
    ranked = np.sort(np.concatenate([[0.0], *masses]))
    threshold = max(_SPLIT_ABOVE * noise, ranked[-MAX_LEAVES // 3 :][0])
    starts = [np.arange(grid.size) << 2 * depth]
    for level, mass in enumerate(masses):
        quarters = 4 * np.flatnonzero(mass > threshold)[:, None] + np.arange(4)
        starts.append(quarters.ravel() << 2 * (depth - level - 1))
    return np.unique(np.concatenate(starts))
