"""Each function here lists the data sets of a replay: the first is recorded, the others replayed.

Each is given `add`, which makes a neighbour of a data set in the privacy unit of the release.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

import numpy as np

from dptraj_opendp.audit.attacks.replays.data_sets import (
    ROUTES,
    ZIGZAG,
    AddUnits,
    DataSet,
    edge_cases,
    random_traces,
    shuffled,
    without,
)
from dptraj_opendp.core.data.trajectories import Trajectories

DataSequence = Callable[[AddUnits], list[DataSet]]
"""Such a function lists a replay's data sets, given a function that makes neighbours.

A release is recorded on the first data set, and replayed with the same noise on the others.
"""

SIZE: Final = 400
"""This is the number of made-up traces on which most replayed releases are first recorded."""

EMPTY: Final = DataSet("an empty data set", random_traces(0).trips)
"""This is a data set with no traces."""

USUAL: Final = random_traces(SIZE)
"""These are the made-up traces on which most replayed releases are first recorded."""

ELSEWHERE: Final = random_traces(SIZE // 3, 2, centre=0.85, spread=0.04, points=9)
"""These made-up traces differ from the `USUAL` data set in all places, dates and speeds."""


def _with_malformed(first: DataSet) -> DataSet:
    """Return the same data set, to be written with the malformed records of one more unit."""
    return DataSet("the same with one unit's records that do not fit", first.trips, 1, True)


def varied(add: AddUnits) -> list[DataSet]:
    """List data sets for a replay: the usual one, a neighbour, and four very different ones.

    Those are empty, ten times as large, in another place, and full of edge cases.
    """
    return [USUAL, add(USUAL), EMPTY, random_traces(10 * SIZE, 1), ELSEWHERE, edge_cases()]


def every_neighbour(add: AddUnits) -> list[DataSet]:
    """List data sets for a replay: varied ones, a reordering, and neighbours of many kinds."""
    return [*varied(add), shuffled(USUAL), *(add(USUAL, *route) for route in ROUTES.items())]


def spread_out(add: AddUnits) -> list[DataSet]:
    """List data sets for a replay: traces all over the box, a neighbour, and edge cases."""
    first = random_traces(SIZE, spread=0.3)
    return [first, add(first), edge_cases()]


def from_nothing(add: AddUnits) -> list[DataSet]:
    """List data sets for a replay that is recorded on no data, so its answers are noise alone."""
    return [EMPTY, add(EMPTY), USUAL, without(ELSEWHERE, "times")]


def heavy_user(add: AddUnits) -> list[DataSet]:
    """List data sets for a replay: the usual one, and a neighbour with one very active user.

    That user's trips have one point each, so it is cheap to exceed even a huge cap.
    """
    return [USUAL, add(USUAL, "a trip of one point", [(0.5, 0.5)])]


def long_paths(add: AddUnits) -> list[DataSet]:
    """List data sets for a replay: the usual one, and two neighbours with one very long trip.

    On a row of 256 cells, the first trip's summed cell weights pass 2^20, and so does the second
    trip's length in cells.
    """
    return [USUAL, *(add(USUAL, route=ZIGZAG * laps) for laps in (300, 2100))]


def large(size: int, points: float) -> DataSequence:
    """Return a lister of a replay's data sets: first `size` traces, and then a few others.

    The traces of the first have `points` points on average.
    """
    return lambda add: [random_traces(size, points=points), ELSEWHERE]


def guessable(add: AddUnits) -> list[DataSet]:
    """List data sets for a replay, all of which can be read without a schema.

    They are the usual one, a neighbour, much more data, and data outside the box.
    """
    more = random_traces(10 * SIZE, 1, centre=0.7)
    return [USUAL, add(USUAL), more, random_traces(3, centre=5)]


def unrelated(add: AddUnits) -> list[DataSet]:
    """List two data sets for a replay, which share no places, dates or speeds."""
    return [USUAL, ELSEWHERE]


def from_one(add: AddUnits) -> list[DataSet]:
    """List data sets for a replay recorded on one trace, so that its answers are mostly noise."""
    return [random_traces(1), USUAL]


def no_users(add: AddUnits) -> list[DataSet]:
    """List data sets for a replay: traces without user ids, and the same with one more trace.

    The added trace has pauses that split it into many trips.
    """
    return [without(USUAL, "users"), add(without(USUAL, "users"))]


def needing_schema(add: AddUnits) -> list[DataSet]:
    """List data sets for a replay, including some that are safe to read only under a schema.

    Those have malformed records, or no records at all.
    """
    return [USUAL, _with_malformed(USUAL), EMPTY, ELSEWHERE]


def long_unit(add: AddUnits, size: int, laps: int, malformed: bool) -> list[DataSet]:
    """List a data set for a replay: `size` traces, and a unit too long for a shard or file block.

    That unit crosses the box and returns `laps` times. With `malformed`, the same data follows with
    malformed records added.
    """
    trips = add(random_traces(size), route=ZIGZAG * laps).trips
    first = DataSet(f"{size} traces, and a unit of hundreds of points", trips)
    return [first, _with_malformed(first)] if malformed else [first]


def small(add: AddUnits, ends: bool, timed: bool) -> list[DataSet]:
    """List small data sets for a replay: 40 traces, the same with malformed records, and 7 others.

    With `ends` each trace has two points. Unless `timed`, times are written but must not be read,
    and the malformed records are left out.
    """
    both = random_traces(40), random_traces(7, 2, centre=0.85)
    first, other = ((_ends(each) if ends else each)._replace(timed=timed) for each in both)
    return [first, _with_malformed(first), other] if timed else [first, other]


def _ends(data: DataSet) -> DataSet:
    """Keep only the first and the last point of each trace."""
    trips, offsets = data.trips, 2 * np.arange(len(data.trips) + 1)
    ends = np.column_stack([trips.offsets[:-1], trips.offsets[1:] - 1]).ravel()
    x, y, times = np.array([trips.x, trips.y, trips.times])[:, ends]
    return data._replace(trips=Trajectories(x, y, offsets, trips.users, times))
