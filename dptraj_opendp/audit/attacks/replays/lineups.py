"""Which data sets a case uses, given its cap. The first is recorded, and the others replayed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

import numpy as np

from dptraj_opendp.audit.attacks.replays.crowds import (
    ODD_ROUTES,
    USUAL_ROUTES,
    Crowd,
    awkward,
    joined_by,
    nameless,
    nobody,
    shuffled,
    timeless,
    town,
)
from dptraj_opendp.core.data.trajectories import Trajectories

Lineup = Callable[[int | None], list[Crowd]]

USUAL: Final = 400
"""Traces in most recordings."""


def _zigzag(first: Crowd, cap: int | None, units: int = 1, laps: int = 20) -> Crowd:
    return joined_by(first, "a long zigzag", [(0.0, 0.0), (1.0, 1.0)] * laps, cap, units)


def _elsewhere() -> Crowd:
    return town(USUAL // 3, 2, centre=0.85, spread=0.04, points=9)


def _with_junk(first: Crowd) -> Crowd:
    return Crowd("the same with one unit's records that do not fit", first.trips, 1, junk=True)


def varied(cap: int | None) -> list[Crowd]:
    """A neighbour, and data that is empty, ten times as large, elsewhere, or awkward."""
    first = town(USUAL)
    return [first, _zigzag(first, cap), nobody(), town(10 * USUAL, 1), _elsewhere(), awkward()]


def thorough(cap: int | None) -> list[Crowd]:
    """Also the same data in another order, and neighbours of many kinds."""
    first, routes = town(USUAL), USUAL_ROUTES | ODD_ROUTES
    neighbours = (joined_by(first, about, route, cap) for about, route in routes.items())
    return [*varied(cap), shuffled(first), *neighbours]


def rough(cap: int | None, units: int = 1) -> list[Crowd]:
    """Data all over the box, the same with `units` more, and awkward data."""
    first = town(USUAL, spread=0.3)
    return [first, _zigzag(first, cap, units), awkward()]


def from_nothing(cap: int | None) -> list[Crowd]:
    """Answers of noise alone, replayed on data."""
    return [nobody(), _zigzag(nobody(), cap), town(USUAL), timeless(_elsewhere())]


def greedy(cap: int | None) -> list[Crowd]:
    """A user who passes even a huge cap."""
    first = town(USUAL)
    return [first, joined_by(first, "a trip of one point", [(0.5, 0.5)], cap)]


def marathon(cap: int | None) -> list[Crowd]:
    """On 256 cells, one path's importance passes 2^20, and then another's length does."""
    first = town(USUAL)
    return [first, *(_zigzag(first, cap, laps=laps) for laps in (300, 2100))]


def many(cap: int | None, size: int, points: float) -> list[Crowd]:
    """A large data set, replayed on a small one."""
    return [town(size, points=points), _elsewhere()]


def readable(cap: int | None) -> list[Crowd]:
    """What a reader can guess: a neighbour, ten times as much elsewhere, and nothing in the box."""
    first = town(USUAL)
    return [first, _zigzag(first, cap), town(10 * USUAL, 1, centre=0.7), town(3, centre=5)]


def brief(cap: int | None) -> list[Crowd]:
    """Two data sets that have nothing in common."""
    return [town(USUAL), _elsewhere()]


def from_one(cap: int | None) -> list[Crowd]:
    """Answers of next to nothing but noise, replayed on data."""
    return [town(1), town(USUAL)]


def no_users(cap: int | None) -> list[Crowd]:
    """Traces that name no user, and one more that is split into many trips."""
    first = nameless(town(USUAL))
    return [first, _zigzag(first, cap)]


def hostile(cap: int | None) -> list[Crowd]:
    """What only a schema makes safe: records that do not fit, and no records."""
    first = town(USUAL)
    return [first, _with_junk(first), nobody(), _elsewhere()]


def long_trace(cap: int | None, size: int = USUAL, junk: bool = False) -> list[Crowd]:
    """One unit is longer than a shard, and than a block of its file."""
    first = _zigzag(town(size), cap, laps=450 if cap is None else 45)
    first = Crowd(f"{size} traces, and a unit of hundreds of points", first.trips)
    return [first, _with_junk(first)][: 1 + junk]


def plain(cap: int | None, ends: bool, timed: bool) -> list[Crowd]:
    """Return a small data set, the same with records that do not fit, and another data set.

    With `ends` each trace has two points. Unless `timed`, times are written but must not be read.
    """
    first, other = town(40), town(7, 2, centre=0.85)
    if ends:
        first, other = (each._replace(trips=_first_and_last(each.trips)) for each in (first, other))
    if not timed:
        return [each._replace(timed=False) for each in (first, other)]
    return [first, _with_junk(first), other]


def _first_and_last(trips: Trajectories) -> Trajectories:
    assert trips.times is not None
    ends = np.column_stack([trips.offsets[:-1], trips.offsets[1:] - 1]).ravel()
    offsets = 2 * np.arange(len(trips) + 1)
    return Trajectories(trips.x[ends], trips.y[ends], offsets, trips.users, trips.times[ends])
