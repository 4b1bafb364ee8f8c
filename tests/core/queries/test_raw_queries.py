"""The queries of raw trajectories, on cases worked out by hand and on hostile ones."""

import math
from datetime import UTC, datetime

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dptraj_opendp as dt
from dptraj_opendp.core.data.arithmetic import SCALE
from dptraj_opendp.core.data.grid import pixel_codes
from dptraj_opendp.core.data.tracks import TICKS
from dptraj_opendp.core.queries import (
    DestinationTimes,
    EndMap,
    StartMap,
    StartTimes,
    TrafficMap,
    TripDurations,
    TripLengths,
)
from dptraj_opendp.core.transformations.counts import make_counts

GRID = dt.Grid(dt.Box(0, 0, 8, 6, planar=True), 1, 2)
METRE = TICKS / 10
# The west cell whole, then the east cell's quarters.
LEAVES = [0, 4, 5, 6, 7]
QUERIES = [
    EndMap(GRID, 1, LEAVES),
    TrafficMap(GRID, 1, LEAVES, 1000, TICKS // 3),
    TripLengths(GRID, [10, TICKS]),
    TripDurations(GRID, [TICKS // 2], [0, 60]),
    StartTimes(GRID, [0, 1], "week", "Australia/Lord_Howe"),
    StartMap(GRID, 1, LEAVES),
    DestinationTimes(GRID, [0, 1], "day", "UTC"),
]


def count(query, *trips):
    return query.count(dt.Trajectories.from_lists(trips)).tolist()


def test_codes_run_through_each_cell_by_quarters():
    assert pixel_codes(GRID, 1).tolist() == [[0, 1, 4, 5], [2, 3, 6, 7]]
    assert pixel_codes(dt.Grid(GRID.box, 2, 1), 2)[[1, 2, 4], 2].tolist() == [6, 12, 20]


def test_ends_are_the_first_and_last_points_in_the_box():
    trips = [(9, 9), (1, 1), (5, 1), (7, 5), (-1, 0)], [(5, 4)], [(9, 9)], []
    assert count(QUERIES[0], *trips) == [1, 0, 0, 2, 1]
    assert count(StartMap(GRID, 1, LEAVES), *trips) == [1, 0, 0, 1, 0]


@pytest.mark.parametrize(
    ("floor", "longest", "shares"),
    [
        (1, 10, [2 / 6, 3 / 6, 0, 1 / 6, 0]),
        (12, 10, [2 / 12, 3 / 12, 0, 1 / 12, 0]),
        (1, 2, [1 / 4, 2 / 4, 0, 1 / 4, 0]),
    ],
)
def test_a_fix_stands_for_half_of_the_steps_beside_it(floor, longest, shares):
    query = TrafficMap(GRID, 1, LEAVES, round(floor * METRE), round(longest * METRE))
    counts = count(query, [(1, 2), (5, 2), (5, 4)])
    assert np.array(counts) / SCALE == pytest.approx(shares, abs=1e-5)


def test_lengths_and_durations_leave_out_what_is_outside_the_box():
    there = [(0, 0, 0), (99, 0, 10), (3, 4, 30), (3, 6, 59), (3, 7, 999)]
    untimed = [(0, 0, math.nan), (1, 0, math.nan)]
    assert count(TripLengths(GRID, [6 * METRE, 8 * METRE]), there, untimed) == [1, 1, 0]
    assert count(QUERIES[3], there, untimed) == [0, 0, 0, 0, 1, 0]


@pytest.mark.parametrize(
    ("instant", "zone", "weekday", "hour"),
    [
        ("2024-01-01 00:00", "UTC", 0, 0),
        ("1969-12-31 23:59:59.5", "UTC", 2, 23),
        ("2024-03-10 09:59", "America/Los_Angeles", 6, 1),
        ("2024-03-10 10:00", "America/Los_Angeles", 6, 3),
        ("2024-10-27 00:30", "Europe/Lisbon", 6, 1),
        ("2024-10-27 01:30", "Europe/Lisbon", 6, 1),
        ("2024-06-02 18:15", "Asia/Kathmandu", 0, 0),
    ],
)
def test_hours_are_those_on_the_zones_clocks(instant, zone, weekday, hour):
    trip = [(5, 1, datetime.fromisoformat(instant).replace(tzinfo=UTC).timestamp())]
    assert count(StartTimes(GRID, [0, 1], "day", zone), trip).index(1) == 24 + hour
    assert count(StartTimes(GRID, [0, 0], "week", zone), trip).index(1) == 24 * weekday + hour


def test_a_destination_is_the_last_point_in_the_box_at_the_hour_of_the_first():
    trip = [(-1, 1, 0), (1, 1, 3600), (5, 1, 7200), (-1, 1, 10_800)]
    counts = count(DestinationTimes(GRID, [0, 1], "day", "UTC"), trip, [(1, 1, float("nan"))])
    assert (counts.index(1), sum(counts)) == (24 + 1, 1)


_TIMES = st.floats() | st.floats(-(2.0**33), 2.0**33) | st.sampled_from([-(2.0**33), 2.0**33])
_PLACES = st.floats() | st.floats(0, 6)
_TRIPS = st.lists(st.lists(st.tuples(_PLACES, _PLACES, _TIMES), max_size=5), max_size=4)


@pytest.mark.parametrize("query", QUERIES, ids=str)
@given(trips=_TRIPS)
def test_hostile_trips_neither_raise_nor_warn_nor_touch_others(query, trips):
    with np.errstate(all="raise"):
        each = np.array([count(query, trip) for trip in [[], *trips]])
        assert count(query, *trips) == each.sum(axis=0).tolist()
    assert each.min() >= 0
    assert each.sum(axis=1).max() <= query.sensitivity


@pytest.mark.parametrize("query", QUERIES, ids=str)
def test_absent_times_count_as_missing_ones(query):
    absent = dt.Trajectories.from_lists([[(1, 1), (5, 5)], [(7, 2)]])
    missing = attrs.evolve(absent, times=np.full(3, np.nan))
    assert query.count(absent).tolist() == query.count(missing).tolist()
    assert query.count(absent).any() != query.timed


@pytest.mark.parametrize("leaves", [[], [1, 4], [0], [0, 2, 4], [0, 1, 5, 6, 7], [0, 4, 8]])
def test_leaves_that_are_no_quadtree_are_refused(leaves):
    with pytest.raises(dt.InvalidArgument, match="squares of its quadtree"):
        EndMap(GRID, 1, leaves)


@pytest.mark.parametrize("zone", ["Mars/Olympus", "", "*", None, "UTC\n", 3])
def test_an_unknown_time_zone_is_refused(zone):
    with pytest.raises(dt.InvalidArgument, match="IANA name"):
        StartTimes(GRID, [0, 0], "day", zone)


def test_raw_counts_take_trajectories_and_nothing_else():
    for space in (dt.trajectories_space("user"), dt.paths_space(GRID)):
        with pytest.raises(dt.InvalidArgument, match="needs the domain"):
            make_counts(*space, QUERIES[0])
