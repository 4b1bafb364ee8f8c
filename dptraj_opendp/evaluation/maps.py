"""Compute the map metrics, which compare histograms of trips at street scale and by the hour.

The histograms count the points in the box, and do not depend on a grid. They add up over shards.
"""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core.data.clock import hour_of_week
from dptraj_opendp.core.data.grid import Box, Floats, Ints
from dptraj_opendp.core.data.rasterize import MAX_PATH_CELLS
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import InvalidArgument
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
"""A synthetic trip adds to the traffic only for this many metres, as its path is cut off too."""
HOURS: Final = 24
BANDS: Final = 8
"""Flows are counted in this many equal parts of the day."""

LENGTH_EDGES: Final[Floats] = 250 * 2 ** (np.arange(15) / 2)
"""The buckets of trip lengths meet at these distances, in metres on the map."""
DURATION_EDGES: Final[Floats] = 60 * 2 ** (np.arange(15) / 2)
"""The buckets of trip durations meet at these numbers of seconds."""
DURATIONS: Final = len(DURATION_EDGES) + 1

_MOST_PIXELS: Final = 2**20
"""A flow's key is `origin * _MOST_PIXELS + destination`, since no map has this many pixels."""
_LATEST: Final = 1e12
"""A time more than this many seconds from 1970, some 30,000 years, counts as missing."""


FINE_STEP: Final = 1e-3
"""For percentiles, lengths and durations are also counted in buckets that are this wide in logs."""


class Totals(NamedTuple):
    """These sums and tails of one data set show errors that a divergence hides.

    Distances are in metres, or in the box's unit if it is planar, and durations are in seconds. The
    99th percentiles are right to 0.1%. A value that no trip contributes to is NaN.
    """

    trips: int
    distance: float
    mean_duration: float
    length_p99: float
    duration_p99: float


class MapCounts(NamedTuple):
    """These are the histograms of one data set, real or synthetic, that the map metrics compare.

    Keep those of the real data to score many runs against it.
    """

    traffic: SparseHistogram = SparseHistogram.of([])
    ends: SparseHistogram = SparseHistogram.of([])
    pairs: SparseHistogram = SparseHistogram.of([])
    length: SparseHistogram = SparseHistogram.of([])
    hours: SparseHistogram = SparseHistogram.of([])
    duration: SparseHistogram = SparseHistogram.of([])
    flows: SparseHistogram = SparseHistogram.of([])
    fine_lengths: SparseHistogram = SparseHistogram.of([])
    fine_durations: SparseHistogram = SparseHistogram.of([])
    sums: SparseHistogram = SparseHistogram(np.arange(2), np.zeros(2))
    """Bin 0 holds the sum of the trips' lengths on the ground, and bin 1 that of their
    durations.
    """

    def plus(self, other: MapCounts) -> MapCounts:
        """Return the histograms of this collection of trips and another together."""
        return MapCounts(*map(SparseHistogram.plus, self, other))

    def totals(self) -> Totals:
        """Return the number of trips, their distance, mean duration and 99th percentiles."""
        (distance, seconds), timed = self.sums.weights, self.fine_durations.weights.sum()
        mean = float(seconds / timed) if timed else math.nan
        tails = map(_percentile_99, (self.fine_lengths, self.fine_durations))
        return Totals(int(self.length.weights.sum()), float(distance), mean, *tails)


def _log_histogram(values: Floats) -> SparseHistogram:
    """Count values in buckets that are `FINE_STEP` wide in natural logarithms."""
    return SparseHistogram.of(np.rint(np.log(np.maximum(values, 1e-300)) / FINE_STEP))


def _percentile_99(fine: SparseHistogram) -> float:
    """Return the 99th percentile of the values in a `_log_histogram`, or NaN if it is empty."""
    if not len(fine.keys):
        return math.nan
    reached = np.cumsum(fine.weights)
    value = math.exp(FINE_STEP * fine.keys[np.searchsorted(100 * reached, 99 * reached[-1])])
    return value if value > 1e-299 else 0.0


def map_errors(real: MapCounts, synthetic: MapCounts) -> dict[str, float]:
    """Return each map metric under its name in `Metrics`, or NaN if a side has nothing to count."""
    names = "traffic", "ends", "pairs", "length", "hours", "duration", "flows"
    errors = {name: divergence(getattr(real, name), getattr(synthetic, name)) for name in names}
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
        try:
            self._hours(np.zeros(1))
        except (pl.exceptions.PolarsError, TypeError, ValueError):
            raise InvalidArgument(
                f"{self.timezone!r} is not a time zone: give a name such as Europe/Lisbon or UTC"
            ) from None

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
        length, metres = _bucket(travelled, LENGTH_EDGES), travelled * reduction(box)

        def pixel(side: float, points: Ints) -> Ints:
            return Pixels(box, side).locate(east[points], north[points])

        streets = Pixels(box, TRAFFIC_PIXEL)
        if as_lines:
            before = np.cumsum(onward) - onward
            before -= np.repeat(before[first], trips.lengths[filled])
            traffic = streets.draw(east, north, np.where(before < LONGEST_LINE, onward, 0)[:-1])
        else:
            weights = np.minimum((onward + np.roll(onward, 1)) / 2, MAX_FIX_WEIGHT)
            traffic = np.bincount(streets.locate(east, north), weights).astype(np.float64)
        zones = Pixels(box, PAIRS_PIXEL).size
        start, end = (_seconds(trips, points) for points in (first, last))
        begun, timed = ~np.isnan(start), ~np.isnan(end - start)
        seconds = (end - start)[timed]
        duration = _bucket(seconds, DURATION_EDGES)
        origin, destination = (pixel(HOURS_PIXEL, points[begun]) for points in (first, last))
        hour = self._hours(start[begun])
        return MapCounts(
            traffic=SparseHistogram(np.flatnonzero(traffic), traffic[traffic != 0]),
            ends=SparseHistogram.of(pixel(ENDS_PIXEL, np.append(first, last))),
            pairs=SparseHistogram.of(pixel(PAIRS_PIXEL, first) * zones + pixel(PAIRS_PIXEL, last)),
            length=SparseHistogram.of(length),
            hours=SparseHistogram.of(origin * HOURS + hour),
            duration=SparseHistogram.of(length[timed] // 2 * DURATIONS + duration),
            flows=SparseHistogram.of(
                (origin * _MOST_PIXELS + destination) * BANDS + hour * BANDS // HOURS
            ),
            fine_lengths=_log_histogram(metres),
            fine_durations=_log_histogram(seconds),
            sums=SparseHistogram(np.arange(2), np.array([metres.sum(), seconds.sum()])),
        )

    def _hours(self, seconds: Floats) -> Ints:
        """Return the local hour of the day at each time, given in seconds since 1970."""
        return hour_of_week(seconds, self.timezone) % HOURS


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
