"""Count how many trips there are, how far they go, when they start and how long they take."""

from __future__ import annotations

import attrs
import numpy as np

from dptraj_opendp.core.data import clock, codes
from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.tracks import Tracks, track_lengths
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.queries.base import SAME_ARRAY, TrackQuery, one_each, own_ints, sorted_codes
from dptraj_opendp.core.queries.bounded_sum import Contributions


def _times(trips: Trajectories, points: Ints) -> Floats:
    return np.full(len(points), np.nan) if trips.times is None else trips.times[points]


def _check_size(query: TrackQuery) -> None:
    if query.size > codes.MAX_VALUES:
        raise InvalidArgument(f"'{query}' would have {query.size:,} counts: ask for fewer")


@attrs.frozen(slots=False)
class TripCount(TrackQuery):
    """This query has one count, of the trips that have a point in the box."""

    kind = "trip_count"
    sensitivity = 1
    size = 1

    def __str__(self) -> str:
        return "trips"

    def of_tracks(self, trips: Trajectories, tracks: Tracks) -> Contributions:
        return one_each(tracks.trip, 0 * tracks.trip)


@attrs.frozen(slots=False)
class TripLengths(TrackQuery):
    """This query counts trips by their length in the box.

    `edges` divide the buckets, in units of 2**-20 of the box's diagonal (ticks).
    """

    kind = "trip_lengths"
    sensitivity = 1

    edges: Ints = attrs.field(converter=sorted_codes, eq=SAME_ARRAY, repr=False)

    def __attrs_post_init__(self) -> None:
        _check_size(self)

    def __str__(self) -> str:
        return "trips by length"

    @property
    def size(self) -> int:
        return len(self.edges) + 1

    def of_tracks(self, trips: Trajectories, tracks: Tracks) -> Contributions:
        column = np.searchsorted(self.edges, track_lengths(trips, tracks, self.grid.box), "right")
        return one_each(tracks.trip, column)


@attrs.frozen(slots=False)
class TripDurations(TrackQuery):
    """This query counts trips by their length in the box, and then by their duration there.

    `lengths` are the edges between the buckets of length, in units of 2**-20 of the box's diagonal,
    and `seconds` are those of duration. A trip is not counted if its first or its last point in the
    box has no time.
    """

    kind = "trip_durations"
    sensitivity = 1
    timed = True

    lengths: Ints = attrs.field(converter=sorted_codes, eq=SAME_ARRAY, repr=False)
    seconds: Ints = attrs.field(converter=sorted_codes, eq=SAME_ARRAY, repr=False)

    def __attrs_post_init__(self) -> None:
        _check_size(self)

    def __str__(self) -> str:
        return "trips by length and duration"

    @property
    def size(self) -> int:
        return (len(self.lengths) + 1) * (len(self.seconds) + 1)

    def of_tracks(self, trips: Trajectories, tracks: Tracks) -> Contributions:
        start, end = _times(trips, tracks.first), _times(trips, tracks.last)
        timed = clock.is_time(start) & clock.is_time(end)
        lengths = track_lengths(trips, tracks, self.grid.box)[timed]
        far = np.searchsorted(self.lengths, lengths, "right")
        slow = np.searchsorted(self.seconds, end[timed] - start[timed], "right")
        column = far * (len(self.seconds) + 1) + slow
        return one_each(tracks.trip[timed], column)


@attrs.frozen(slots=False)
class HourlyCounts(TrackQuery):
    """These queries count trips by the zone of one of their ends, then by the hour of their start.

    `zones` gives the zone of each cell, numbered from 0. The hour is that of a trip's first point
    in the box, on the clocks of `timezone`, and a week starts on Monday. A trip that lacks that
    time is not counted.
    """

    sensitivity = 1
    timed = True

    zones: Ints = attrs.field(converter=own_ints, eq=SAME_ARRAY, repr=False)
    period: clock.Period
    timezone: str

    def __attrs_post_init__(self) -> None:
        clock.check_period(self.period)
        clock.check_timezone(self.timezone)
        if len(self.zones) != self.grid.size or self.zones.min() < 0:
            raise InvalidArgument("give each cell of the grid one zone, numbered from 0")
        _check_size(self)

    @property
    def hours(self) -> int:
        """Each zone has this many counts: 24 for a day, or 168 for a week."""
        return clock.HOURS[self.period]

    @property
    def size(self) -> int:
        return (int(self.zones.max()) + 1) * self.hours

    def _at(self, ends: Ints, trips: Trajectories, tracks: Tracks) -> Contributions:
        """Count each trip by its starting hour, and by the zone of its point in `ends`."""
        start = _times(trips, tracks.first)
        timed = clock.is_time(start)
        zone = self.zones[self.grid.locate(trips.x[ends[timed]], trips.y[ends[timed]])]
        column = zone * self.hours + clock.hour_of_week(start[timed], self.timezone) % self.hours
        return one_each(tracks.trip[timed], column)


@attrs.frozen(slots=False)
class StartTimes(HourlyCounts):
    """This query counts trips by the zone of their first point in the box, then by its hour."""

    kind = "start_times"

    def __str__(self) -> str:
        return f"starts by zone and hour of the {self.period}"

    def of_tracks(self, trips: Trajectories, tracks: Tracks) -> Contributions:
        return self._at(tracks.first, trips, tracks)


@attrs.frozen(slots=False)
class DestinationTimes(HourlyCounts):
    """This query counts trips by the zone of their last point in the box, then by starting hour."""

    kind = "destination_times"

    def __str__(self) -> str:
        return f"destinations by zone and hour of the {self.period}"

    def of_tracks(self, trips: Trajectories, tracks: Tracks) -> Contributions:
        return self._at(tracks.last, trips, tracks)
