"""The map metrics: six histograms of trips, at street scale and by the clock.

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
from dptraj_opendp.evaluation.pixels import Pixels, project

TRAFFIC_PIXEL: Final = 100
ENDS_PIXEL: Final = 200
PAIRS_PIXEL: Final = 1000
HOURS_PIXEL: Final = 2000
HEAVIEST_FIX: Final = 2000
LONGEST_LINE: Final = MAX_PATH_CELLS * TRAFFIC_PIXEL
"""A trip's steps are drawn until it has gone this far, as its path is cut off on the grid."""
HOURS: Final = 24

LENGTH_EDGES: Final[Floats] = 250 * 2 ** (np.arange(15) / 2)
DURATION_EDGES: Final[Floats] = 60 * 2 ** (np.arange(15) / 2)
DURATIONS: Final = len(DURATION_EDGES) + 1

_LATEST: Final = 1e12  # Seconds from 1970, some 30,000 years: past it a time is not on a calendar.


class MapCounts(NamedTuple):
    """The histograms of one side. Keep the real side's to score many runs against it."""

    traffic: Tally = Tally.of([])
    ends: Tally = Tally.of([])
    pairs: Tally = Tally.of([])
    length: Tally = Tally.of([])
    hours: Tally = Tally.of([])
    duration: Tally = Tally.of([])

    def plus(self, other: MapCounts) -> MapCounts:
        """The histograms of both collections together."""
        return MapCounts(*map(Tally.plus, self, other))


def map_errors(real: MapCounts, synthetic: MapCounts) -> dict[str, float]:
    """Each divergence, under its name in `Metrics`. It is NaN if a side has nothing to count."""
    errors = map(divergence, real, synthetic)
    return {f"map_{name}": error for name, error in zip(MapCounts._fields, errors, strict=True)}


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
        length = _bucket(np.add.reduceat(onward, first), LENGTH_EDGES)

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
        duration = _bucket((end - start)[timed], DURATION_EDGES)
        return MapCounts(
            traffic=Tally(np.flatnonzero(traffic), traffic[traffic != 0]),
            ends=Tally.of(pixel(ENDS_PIXEL, np.append(first, last))),
            pairs=Tally.of(pixel(PAIRS_PIXEL, first) * zones + pixel(PAIRS_PIXEL, last)),
            length=Tally.of(length),
            hours=Tally.of(pixel(HOURS_PIXEL, first[begun]) * HOURS + self._hours(start[begun])),
            duration=Tally.of(length[timed] // 2 * DURATIONS + duration),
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
