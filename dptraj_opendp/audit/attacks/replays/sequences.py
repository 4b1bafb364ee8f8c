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

SIZE: Final = 400
"""Most recordings are made on this many traces."""

EMPTY: Final = DataSet("an empty data set", random_traces(0).trips)
USUAL: Final = random_traces(SIZE)
ELSEWHERE: Final = random_traces(SIZE // 3, 2, centre=0.85, spread=0.04, points=9)
"""These traces share neither places, dates nor speeds with the usual ones."""


def _with_malformed(first: DataSet) -> DataSet:
    """Return the same data set, to be written with the malformed records of one more unit."""
    return DataSet("the same with one unit's records that do not fit", first.trips, 1, True)


def varied(add: AddUnits) -> list[DataSet]:
    """Replay on a neighbour, and on data that is empty, ten times as large, elsewhere or odd."""
    return [USUAL, add(USUAL), EMPTY, random_traces(10 * SIZE, 1), ELSEWHERE, edge_cases()]


def every_neighbour(add: AddUnits) -> list[DataSet]:
    """Replay on varied data, on the same data in another order, and on neighbours of many kinds."""
    return [*varied(add), shuffled(USUAL), *(add(USUAL, *route) for route in ROUTES.items())]


def spread_out(add: AddUnits) -> list[DataSet]:
    """Record on data all over the box, and replay on a neighbour and on edge cases."""
    first = random_traces(SIZE, spread=0.3)
    return [first, add(first), edge_cases()]


def from_nothing(add: AddUnits) -> list[DataSet]:
    """Record on no data, so that the answers are noise alone, and replay on data."""
    return [EMPTY, add(EMPTY), USUAL, without(ELSEWHERE, "times")]


def heavy_user(add: AddUnits) -> list[DataSet]:
    """Replay with one more user, whose trips are so short that they can pass even a huge cap."""
    return [USUAL, add(USUAL, "a trip of one point", [(0.5, 0.5)])]


def long_paths(add: AddUnits) -> list[DataSet]:
    """Replay with a path whose importance passes 2^20 on 256 cells, and one whose length does."""
    return [USUAL, *(add(USUAL, route=ZIGZAG * laps) for laps in (300, 2100))]


def large(size: int, points: float) -> DataSequence:
    """Record on `size` traces that have `points` points on average, and replay on a few."""
    return lambda add: [random_traces(size, points=points), ELSEWHERE]


def guessable(add: AddUnits) -> list[DataSet]:
    """Replay on data that needs no schema: a neighbour, much more data, and none in the box."""
    more = random_traces(10 * SIZE, 1, centre=0.7)
    return [USUAL, add(USUAL), more, random_traces(3, centre=5)]


def unrelated(add: AddUnits) -> list[DataSet]:
    """Record and replay on two data sets that have nothing in common."""
    return [USUAL, ELSEWHERE]


def from_one(add: AddUnits) -> list[DataSet]:
    """Record on one trace, so that the answers are almost all noise, and replay on data."""
    return [random_traces(1), USUAL]


def no_users(add: AddUnits) -> list[DataSet]:
    """Record on traces that name no user, and replay with one more that splits into many trips."""
    return [without(USUAL, "users"), add(without(USUAL, "users"))]


def needing_schema(add: AddUnits) -> list[DataSet]:
    """Replay on what only a schema makes safe: malformed records, and no records at all."""
    return [USUAL, _with_malformed(USUAL), EMPTY, ELSEWHERE]


def long_unit(add: AddUnits, size: int, laps: int, malformed: bool) -> list[DataSet]:
    """Record on `size` traces and a unit that is longer than a shard and than a block of a file."""
    trips = add(random_traces(size), route=ZIGZAG * laps).trips
    first = DataSet(f"{size} traces, and a unit of hundreds of points", trips)
    return [first, _with_malformed(first)] if malformed else [first]


def small(add: AddUnits, ends: bool, timed: bool) -> list[DataSet]:
    """Record on a small data set, and replay with malformed records and on another data set.

    With `ends` each trace has two points. Unless `timed`, times are written but must not be read.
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
