"""Give lines start times and durations, and resample them as a GPS logger would."""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from typing import Final

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core.data.clock import HOURS, Period
from dptraj_opendp.core.data.grid import Box, Floats, Ints
from dptraj_opendp.core.data.trajectories import (
    CellPaths,
    Trajectories,
    end_cells,
    offsets_of,
    spans,
)
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.queries import DestinationTimes, StartTimes, TripDurations
from dptraj_opendp.synopsis.histograms import MAX_DURATION, Distribution, estimate_durations
from dptraj_opendp.synopsis.rhythms import estimate_rhythm, fit_destinations
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis.lines import Polylines
from dptraj_opendp.synthesis.walks import RowSampler, ranked_shares

_LENGTH_POWER: Final = 0.65
"""Within a bucket of lengths, a trip's duration grows as this power of its length.

It is below 1 because longer trips are faster. It was tuned on San Francisco and Porto.
"""
_MAX_CORRELATION: Final = 0.9
"""Among trips in one bucket of lengths, length and duration have at most this correlation.

It is the correlation of a Gaussian copula. The value was chosen by judgement.
"""
_GOLDEN: Final = 0.6180339887498949
"""Consecutive multiples of the golden ratio, modulo 1, are spread evenly from 0 to 1."""
MAX_FIXES: Final = 2**22
"""About this many resampled points are made at once, which bounds memory."""


@attrs.frozen(eq=False)
class Timetable:
    """A timetable draws the time at which each trip starts, and how long it takes.

    Attributes:
        query: The query that counted the start times, which gives the grid and the time zone.
        zones: The zone of each cell as an origin, and as a destination.
        factors: For each of those zones, a factor for each hour that was measured. A trip's chances
            of the hours are in proportion to the products of its two zones' factors.
        first_day: Which of the days that were measured is drawn first, with 0 for Monday.
        hours: The instant at which each hour that is drawn begins, in seconds since 1970.
        lengths: The edges between the buckets of trip lengths, in ticks.
        durations: The distribution of the durations in each of those buckets.
    """

    query: StartTimes
    zones: tuple[Ints, Ints]
    factors: tuple[Floats, Floats]
    first_day: int
    hours: Ints
    lengths: Ints
    durations: list[Distribution]

    @classmethod
    def of(
        cls, synopsis: Synopsis, period: Period, start_date: datetime.date, pilot: CellPaths
    ) -> Timetable:
        """Build the timetable of the day or the week that begins on `start_date`.

        In a week, each weekday keeps the hours that were measured for it. The sample of paths
        `pilot` shows which zones trips join.
        """
        (starts, answer), found = synopsis.find(StartTimes)[0], synopsis.find(TripDurations)
        if not found:
            raise InvalidArgument("the synopsis has start times but no durations: release it again")
        durations, counted = found[0]
        if durations.seconds.max(initial=0) > MAX_DURATION:
            raise InvalidArgument(
                f"the synopsis counts durations of over {MAX_DURATION // 86_400} days, which no "
                "release does: get a fresh copy"
            )
        by_origin = estimate_rhythm(answer)
        zones, factors = (starts.zones, 0 * starts.zones), (by_origin, np.ones((1, starts.hours)))
        for query, counts in synopsis.find(DestinationTimes)[:1]:
            if query.period == starts.period:
                first, last = end_cells(pilot)
                zones = starts.zones, query.zones
                factors = fit_destinations(by_origin, counts, zones[0][first], zones[1][last])
        first_day = start_date.weekday() if period == "week" else 0
        hours = _instants(start_date, HOURS[period], starts.timezone)
        spreads = estimate_durations(counted)
        return cls(starts, zones, factors, first_day, hours, durations.lengths, spreads)

    def stamp(
        self, trips: Trajectories, rng: np.random.Generator, effort: Floats | None = None
    ) -> Trajectories:
        """Return the lines with a time at each point. No line may be empty or leave the box.

        A trip's duration is drawn to fit its length. It is shared among the steps in proportion to
        `effort`, which has a value for the step from each point. By default the speed is steady.
        """
        grid, sizes = self.query.grid, trips.lengths
        lines = Polylines.of(grid.box, trips.x, trips.y, trips.offsets)
        (first, last), steps = lines.ends, lines.steps()
        seconds = self._seconds(np.add.reduceat(steps, first).astype(np.float64), rng)
        work = steps.astype(np.float64) if effort is None else effort.copy()
        # The clock must also run along a line that stands still.
        work += 1e-6 * (work.sum() / max(len(work), 1) or 1)
        times = np.cumsum(np.roll(work, 1))
        times -= np.repeat(times[first], sizes)
        times *= np.repeat(seconds / np.where(sizes > 1, times[last], 1), sizes)
        origins, destinations = (grid.locate(trips.x[at], trips.y[at]) for at in (first, last))
        times += np.repeat(self._starts(origins, destinations, rng), sizes)
        return attrs.evolve(trips, times=times)

    def _starts(self, origins: Ints, destinations: Ints, rng: np.random.Generator) -> Ints:
        """Draw a start, in whole seconds since 1970, for each trip between these cells.

        The draws are stratified, so the trips between two zones follow their hourly shares closely.
        """
        (leaving, arriving), shares = self.factors, np.empty(len(origins))
        keys = self.zones[0][origins] * len(arriving) + self.zones[1][destinations]
        order = np.lexsort((destinations, origins, keys))
        shares[order] = rng.random() + _GOLDEN * np.arange(len(order))
        pairs, row = np.unique(keys, return_inverse=True)
        odds = leaving[pairs // len(arriving)] * arriving[pairs % len(arriving)]
        odds = odds.reshape(len(pairs), odds.shape[1] // len(self.hours), len(self.hours))
        hour = RowSampler(np.roll(odds.sum(axis=1), -24 * self.first_day, axis=1))(row, shares % 1)
        return self.hours[hour] + rng.integers(3600, size=len(order))

    def _seconds(self, lengths: Floats, rng: np.random.Generator) -> Floats:
        """Draw a duration in seconds for each trip length, from the distribution of its bucket.

        A Gaussian copula makes the longer trips of a bucket tend to take longer.
        """
        from scipy.special import ndtr, ndtri

        bucket = np.searchsorted(self.lengths, lengths, side="right")
        place = ndtri(ranked_shares(bucket, lengths, rng).clip(1e-9, 1 - 1e-9))
        seconds = rng.standard_normal(len(lengths))
        for number in np.unique(bucket):
            here, spread = bucket == number, self.durations[number]
            low, high = np.log(spread.quantile(ndtr(np.array([-1.0, 1.0]))))
            explained = _LENGTH_POWER * np.log(lengths[here] + 1).std()
            correlation = min(explained / max((high - low) / 2, 0.01), _MAX_CORRELATION)
            mixed = correlation * place[here] + np.sqrt(1 - correlation**2) * seconds[here]
            seconds[here] = spread.quantile(ndtr(mixed))
        return np.ceil(np.minimum(seconds, MAX_DURATION))


def _instants(day: datetime.date, hours: int, timezone: str) -> Ints:
    """Return the starts of `hours` local hours from this day's midnight, in seconds since 1970.

    An hour that the clocks skip begins when the next one does.
    """
    midnight = (day - datetime.date(1970, 1, 1)).days * 24
    shown = pl.Series((midnight + np.arange(hours + 48)) * 3_600_000).cast(pl.Datetime("ms"))
    instants = shown.dt.replace_time_zone(timezone, ambiguous="earliest", non_existent="null")
    return (instants.to_physical().fill_null(strategy="backward")[:hours] // 1000).to_numpy()


def milliseconds(seconds: Floats) -> Ints:
    """Round seconds to whole milliseconds, which is the precision of the output."""
    return np.rint(1000 * seconds).astype(np.int64)


def resampled(trips: Trajectories, box: Box, interval: float) -> Iterator[Trajectories]:
    """Yield the trips in pieces, with a point every `interval` seconds and one at each end."""
    assert trips.times is not None
    if not len(trips):
        yield trips
        return
    instants, step = milliseconds(trips.times), round(1000 * interval)
    starts = instants[trips.offsets[:-1]]
    durations = instants[trips.offsets[1:] - 1] - starts
    sizes = -(-durations // step) + 1
    # The trips follow one another on one clock, so that one interpolation serves them all.
    origins = offsets_of(durations + 1)[:-1]
    clock = (instants + np.repeat(origins - starts, trips.lengths)).astype(np.float64)
    x = box.unwrap(trips.x)
    cuts = np.flatnonzero(np.diff(offsets_of(sizes)[:-1] // MAX_FIXES)) + 1
    for piece in np.split(np.arange(len(trips)), cuts):
        trip = np.repeat(piece, sizes[piece])
        elapsed = np.minimum(spans(0 * piece, sizes[piece]) * step, durations[trip])
        when = elapsed + origins[trip]
        yield Trajectories(
            box.wrap(np.interp(when, clock, x).clip(box.west, box.east)),
            np.interp(when, clock, trips.y).clip(box.south, box.north),
            offsets_of(sizes[piece]),
            times=(elapsed + starts[trip]) / 1000,
        )
