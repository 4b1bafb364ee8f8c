"""Compute the map metrics, which compare histograms of trips at street scale and by the hour.

The histograms count the points in the box, and do not depend on a grid. They add up over shards.
"""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import attrs
import numpy as np

from dptraj_opendp.core.data.clock import check_timezone, hour_of_week
from dptraj_opendp.core.data.grid import Box, Floats, Ints
from dptraj_opendp.core.data.rasterize import MAX_PATH_CELLS
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.evaluation.distances import SparseHistogram, divergence
from dptraj_opendp.evaluation.pixels import Pixels, project, reduction

TRAFFIC_PIXEL: Final = 100
"""The distance travelled is counted in pixels of this many metres a side."""
ENDS_PIXEL: Final = 200
"""The first and last points of trips are counted in pixels of this many metres a side."""
PAIRS_PIXEL: Final = 1000
"""Origin-destination pairs are counted between pixels of this many metres a side."""
HOURS_PIXEL: Final = 2000
"""Starts by hour, and flows by time of day, use pixels of this many metres a side."""
MAX_FIX_WEIGHT: Final = 2000
"""One real GPS fix stands for at most this many metres of traffic."""
LONGEST_LINE: Final = MAX_PATH_CELLS * TRAFFIC_PIXEL
"""The traffic metric stops counting a synthetic trip after about this many metres.

A path of grid cells is cut off in the same way, at `MAX_PATH_CELLS` cells.
"""
HOURS: Final = 24
"""The metric of start times has this many bins, one for each hour of the day."""
BANDS: Final = 8
"""The metrics count origin-destination flows in this many equal parts of the day."""

LENGTH_EDGES: Final[Floats] = 250 * 2 ** (np.arange(15) / 2)
"""The buckets of trip lengths meet at these distances, in metres on the map."""
DURATION_EDGES: Final[Floats] = 60 * 2 ** (np.arange(15) / 2)
"""The buckets of trip durations meet at these numbers of seconds."""
DURATIONS: Final = len(DURATION_EDGES) + 1
"""The metric of trip durations has this many buckets."""

_MOST_PIXELS: Final = 2**20
"""An origin-destination pair of pixels has the key `origin * _MOST_PIXELS + destination`.

No map on which pairs are counted has this many pixels.
"""
_LATEST: Final = 1e12
"""A time more than this many seconds from 1970, some 30,000 years, counts as missing."""

_HISTOGRAMS: Final = "traffic", "ends", "pairs", "length", "hours", "duration", "flows"
"""These fields of `MapCounts` are histograms, and each has a metric of the same name."""


class Totals(NamedTuple):
    """These sums and tails of one data set show errors that a divergence hides.

    Distances are in metres, or in the box's unit if it is planar, and durations are in seconds. A
    value that no trip contributes to is NaN.
    """

    trips: int
    distance: float
    mean_duration: float
    length_p99: float
    duration_p99: float


class MapCounts(NamedTuple):
    """These are the histograms of one data set, real or synthetic, that the map metrics compare.

    For the totals, `metres` has each trip's length on the ground, and `seconds` the duration of
    each trip that has times. Keep the counts of the real data to score many runs against it.
    """

    traffic: SparseHistogram = SparseHistogram.of([])
    ends: SparseHistogram = SparseHistogram.of([])
    pairs: SparseHistogram = SparseHistogram.of([])
    length: SparseHistogram = SparseHistogram.of([])
    hours: SparseHistogram = SparseHistogram.of([])
    duration: SparseHistogram = SparseHistogram.of([])
    flows: SparseHistogram = SparseHistogram.of([])
    metres: Floats = np.zeros(0)
    seconds: Floats = np.zeros(0)

    def plus(self, other: MapCounts) -> MapCounts:
        """Return the counts of this collection of trips and another together."""
        both = {name: getattr(self, name).plus(getattr(other, name)) for name in _HISTOGRAMS}
        metres = np.append(self.metres, other.metres)
        return MapCounts(**both, metres=metres, seconds=np.append(self.seconds, other.seconds))

    def totals(self) -> Totals:
        """Return the number of trips, their distance, mean duration and 99th percentiles."""
        mean = float(self.seconds.mean()) if len(self.seconds) else math.nan
        tails = map(_percentile_99, (self.metres, self.seconds))
        return Totals(len(self.metres), float(self.metres.sum()), mean, *tails)


def _percentile_99(values: Floats) -> float:
    """Return the least value that 99% of the values do not exceed, or NaN if there are none."""
    return float(np.percentile(values, 99, method="inverted_cdf")) if len(values) else math.nan


def map_errors(real: MapCounts, synthetic: MapCounts) -> dict[str, float]:
    """Return each map metric under its name in `Metrics`, as NaN if a histogram is empty."""
    errors = {n: divergence(getattr(real, n), getattr(synthetic, n)) for n in _HISTOGRAMS}
    errors["direction"] = direction_error(real.flows, synthetic.flows)
    return {f"map_{name}": error for name, error in errors.items()}


def direction_error(real: SparseHistogram, synthetic: SparseHistogram) -> float:
    """Return the share of the real rush-hour imbalances that the synthetic flows get wrong.

    An imbalance is the net flow between two pixels in a band of hours, less that band's share of
    the net flow of the whole day. The result is NaN if the real flows have none.
    """
    if not len(real.keys) or not len(synthetic.keys):
        return math.nan
    imbalances = []
    for keys, weights in (real, synthetic):
        (origin, destination), band = np.divmod(keys // BANDS, _MOST_PIXELS), keys % BANDS
        pair = np.minimum(origin, destination) * _MOST_PIXELS + np.maximum(origin, destination)
        pairs, row = np.unique(pair, return_inverse=True)
        shares, net = weights / weights.sum(), np.zeros((len(pairs), BANDS))
        np.add.at(net, (row, band), np.sign(destination - origin) * shares)
        net -= net.sum(axis=1, keepdims=True) * np.bincount(band, shares, BANDS)
        imbalances.append(
            SparseHistogram((pairs[:, None] * BANDS + np.arange(BANDS)).ravel(), net.ravel())
        )
    missed = imbalances[0].plus(SparseHistogram(imbalances[1].keys, -imbalances[1].weights))
    whole = np.abs(imbalances[0].weights).sum()
    return float(np.abs(missed.weights).sum() / whole) if whole > 1e-12 else math.nan


@attrs.frozen
class MapCounter:
    """This counts the histograms of the map metrics in a box, by the clocks of `timezone`."""

    box: Box
    timezone: str = "UTC"

    def __attrs_post_init__(self) -> None:
        check_timezone(self.timezone)

    def count(self, trips: Trajectories, *, as_lines: bool) -> MapCounts:
        """Return the histograms of the parts of `trips` that are in the box.

        With `as_lines`, which suits synthetic trips, traffic is spread along each step. Without it,
        traffic is counted at the GPS fixes, since the straight line between two is not the road.
        """
        box = self.box
        trips = trips.keep_points(box.contains(trips.x, trips.y))
        if not len(trips.x):
            return MapCounts()
        filled = trips.lengths > 0
        first, last = trips.offsets[:-1][filled], trips.offsets[1:][filled] - 1
        east, north = project(box, trips.x, trips.y)
        onward = np.append(np.hypot(np.diff(east), np.diff(north)), 0)
        onward[last] = 0
        travelled = np.add.reduceat(onward, first)
        length = _bucket(travelled, LENGTH_EDGES)

        def pixel(side: float, points: Ints) -> Ints:
            return Pixels(box, side).locate(east[points], north[points])

        def pair(side: float) -> Ints:
            return pixel(side, first) * _MOST_PIXELS + pixel(side, last)

        streets = Pixels(box, TRAFFIC_PIXEL)
        if as_lines:
            before = np.cumsum(onward) - onward
            before -= np.repeat(before[first], trips.lengths[filled])
            traffic = streets.draw(east, north, np.where(before < LONGEST_LINE, onward, 0)[:-1])
        else:
            weights = np.minimum((onward + np.roll(onward, 1)) / 2, MAX_FIX_WEIGHT)
            traffic = np.bincount(streets.locate(east, north), weights).astype(np.float64)
        start, end = (_seconds(trips, points) for points in (first, last))
        begun, timed = ~np.isnan(start), ~np.isnan(end - start)
        seconds = (end - start)[timed]
        duration = _bucket(seconds, DURATION_EDGES)
        hour = hour_of_week(start[begun], self.timezone) % HOURS
        return MapCounts(
            traffic=SparseHistogram(np.flatnonzero(traffic), traffic[traffic != 0]),
            ends=SparseHistogram.of(pixel(ENDS_PIXEL, np.append(first, last))),
            pairs=SparseHistogram.of(pair(PAIRS_PIXEL)),
            length=SparseHistogram.of(length),
            hours=SparseHistogram.of(pixel(HOURS_PIXEL, first[begun]) * HOURS + hour),
            duration=SparseHistogram.of(length[timed] // 2 * DURATIONS + duration),
            flows=SparseHistogram.of(pair(HOURS_PIXEL)[begun] * BANDS + hour * BANDS // HOURS),
            metres=travelled * reduction(box),
            seconds=seconds,
        )


def _seconds(trips: Trajectories, points: Ints) -> Floats:
    """Return the times of these points in seconds since 1970, with NaN for any that is missing."""
    if trips.times is None:
        return np.full(len(points), math.nan)
    times = trips.times[points]
    return np.where(np.abs(times) < _LATEST, times, math.nan)


def _bucket(values: Floats, edges: Floats) -> Ints:
    """Return the number of the bucket, between sorted `edges`, in which each value falls."""
    # A value that is on an edge but for its last bits belongs above it.
    return np.searchsorted(edges, values * (1 + 1e-12), side="right")
