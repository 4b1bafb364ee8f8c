"""The map metrics: histograms of trips, at street scale and by the clock.

They are taken of the points in the box, and know nothing of a grid. Histograms add over shards.
"""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Box, Floats, Ints
from dptraj_opendp.core.data.rasterize import MAX_PATH_CELLS
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.evaluation.distances import Tally, divergence
from dptraj_opendp.evaluation.pixels import Pixels, project, reduction

TRAFFIC_PIXEL: Final = 100
ENDS_PIXEL: Final = 200
PAIRS_PIXEL: Final = 1000
HOURS_PIXEL: Final = 2000
HEAVIEST_FIX: Final = 2000
LONGEST_LINE: Final = MAX_PATH_CELLS * TRAFFIC_PIXEL
"""A trip's steps are drawn until it has gone this far, as its path is cut off on the grid."""
HOURS: Final = 24
BANDS: Final = 8
"""Flows are counted in this many equal parts of the day."""

LENGTH_EDGES: Final[Floats] = 250 * 2 ** (np.arange(15) / 2)
DURATION_EDGES: Final[Floats] = 60 * 2 ** (np.arange(15) / 2)
DURATIONS: Final = len(DURATION_EDGES) + 1

_MOST_PIXELS: Final = 2**20  # No map has this many pixels for flows.
_LATEST: Final = 1e12  # Seconds from 1970, some 30,000 years: past it a time is not on a calendar.


FINE_STEP: Final = 1e-3
"""For percentiles, lengths and durations are also counted in buckets that are this wide in logs."""


class Totals(NamedTuple):
    """Sums and tails of one side, which a divergence hides. A value without any trips is NaN.

    Distances are in metres, or in the box's unit if it is planar, and durations are in seconds.
    The 99th percentiles are right to 0.1%.
    """

    trips: int
    distance: float
    mean_duration: float
    length_p99: float
    duration_p99: float


class MapCounts(NamedTuple):
    """The histograms of one side. Keep the real side's to score many runs against it."""

    traffic: Tally = Tally.of([])
    ends: Tally = Tally.of([])
    pairs: Tally = Tally.of([])
    length: Tally = Tally.of([])
    hours: Tally = Tally.of([])
    duration: Tally = Tally.of([])
    flows: Tally = Tally.of([])
    fine_lengths: Tally = Tally.of([])
    fine_durations: Tally = Tally.of([])
    sums: Tally = Tally(np.arange(2), np.zeros(2))
    """These are the sum of the lengths on the ground, and that of the durations."""

    def plus(self, other: MapCounts) -> MapCounts:
        """The histograms of both collections together."""
        return MapCounts(*map(Tally.plus, self, other))

    def totals(self) -> Totals:
        """Return the sums and the tails."""
        (distance, seconds), timed = self.sums.weights, self.fine_durations.weights.sum()
        mean = float(seconds / timed) if timed else math.nan
        tails = map(_percentile_99, (self.fine_lengths, self.fine_durations))
        return Totals(int(self.length.weights.sum()), float(distance), mean, *tails)


def _finely(values: Floats) -> Tally:
    return Tally.of(np.rint(np.log(np.maximum(values, 1e-300)) / FINE_STEP))


def _percentile_99(fine: Tally) -> float:
    if not len(fine.keys):
        return math.nan
    reached = np.cumsum(fine.weights)
    value = math.exp(FINE_STEP * fine.keys[np.searchsorted(100 * reached, 99 * reached[-1])])
    return value if value > 1e-299 else 0.0


def map_errors(real: MapCounts, synthetic: MapCounts) -> dict[str, float]:
    """Each metric, under its name in `Metrics`. It is NaN if a side has nothing to count."""
    names = "traffic", "ends", "pairs", "length", "hours", "duration", "flows"
    errors = {name: divergence(getattr(real, name), getattr(synthetic, name)) for name in names}
    errors["direction"] = direction_error(real.flows, synthetic.flows)
    return {f"map_{name}": error for name, error in errors.items()}


def direction_error(real: Tally, synthetic: Tally) -> float:
    """Return the part of the real tides that the synthetic trips get wrong, or NaN without any.

    A tide is the net flow between two pixels in a band of hours, less that band's share of the net
    flow of the whole day.
    """
    if not len(real.keys) or not len(synthetic.keys):
        return math.nan
    tides = []
    for keys, weights in (real, synthetic):
        (origin, destination), band = np.divmod(keys // BANDS, _MOST_PIXELS), keys % BANDS
        pair = np.minimum(origin, destination) * _MOST_PIXELS + np.maximum(origin, destination)
        pairs, row = np.unique(pair, return_inverse=True)
        shares, net = weights / weights.sum(), np.zeros((len(pairs), BANDS))
        np.add.at(net, (row, band), np.sign(destination - origin) * shares)
        net -= net.sum(axis=1, keepdims=True) * np.bincount(band, shares, BANDS)
        tides.append(Tally((pairs[:, None] * BANDS + np.arange(BANDS)).ravel(), net.ravel()))
    missed = tides[0].plus(Tally(tides[1].keys, -tides[1].weights))
    whole = np.abs(tides[0].weights).sum()
    return float(np.abs(missed.weights).sum() / whole) if whole > 1e-12 else math.nan


@attrs.frozen
class Atlas:
    """Counts trips in a box. Their hours are those of the clocks in `timezone`."""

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
        """The histograms of `trips`. Synthetic traffic counts `as_lines`, and real at its fixes."""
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
            weights = np.minimum((onward + np.roll(onward, 1)) / 2, HEAVIEST_FIX)
            traffic = np.bincount(streets.locate(east, north), weights).astype(np.float64)
        zones = Pixels(box, PAIRS_PIXEL).size
        start, end = (_seconds(trips, points) for points in (first, last))
        begun, timed = ~np.isnan(start), ~np.isnan(end - start)
        seconds = (end - start)[timed]
        duration = _bucket(seconds, DURATION_EDGES)
        origin, destination = (pixel(HOURS_PIXEL, points[begun]) for points in (first, last))
        hour = self._hours(start[begun])
        return MapCounts(
            traffic=Tally(np.flatnonzero(traffic), traffic[traffic != 0]),
            ends=Tally.of(pixel(ENDS_PIXEL, np.append(first, last))),
            pairs=Tally.of(pixel(PAIRS_PIXEL, first) * zones + pixel(PAIRS_PIXEL, last)),
            length=Tally.of(length),
            hours=Tally.of(origin * HOURS + hour),
            duration=Tally.of(length[timed] // 2 * DURATIONS + duration),
            flows=Tally.of((origin * _MOST_PIXELS + destination) * BANDS + hour * BANDS // HOURS),
            fine_lengths=_finely(metres),
            fine_durations=_finely(seconds),
            sums=Tally(np.arange(2), np.array([metres.sum(), seconds.sum()])),
        )

    def _hours(self, seconds: Floats) -> Ints:
        instants = pl.Series(np.floor(seconds).astype(np.int64) * 1000).cast(pl.Datetime("ms"))
        local = instants.dt.replace_time_zone("UTC").dt.convert_time_zone(self.timezone)
        return local.dt.hour().to_numpy().astype(np.int64)


def _seconds(trips: Trajectories, points: Ints) -> Floats:
    if trips.times is None:
        return np.full(len(points), math.nan)
    times = trips.times[points]
    return np.where(np.abs(times) < _LATEST, times, math.nan)


def _bucket(values: Floats, edges: Floats) -> Ints:
    # A value that is on an edge but for its last bits belongs above it.
    return np.searchsorted(edges, values * (1 + 1e-12), side="right")
