"""Draw edge-case privacy units for this package's domains, for the sensitivity search."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Final, NamedTuple

import numpy as np
from opendp.mod import ExtrinsicDomain

from dptraj_opendp.core.data.grid import Box, Floats, Grid
from dptraj_opendp.core.data.trajectories import (
    NO_USER,
    CellPaths,
    Records,
    Trajectories,
    offsets_of,
)
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.simulate import SIMULATED_BOX

Trip = list[tuple[float, float, float]]
"""A made-up trip is a list of (x, y, seconds since 1970) points."""

User = list[Trip]
"""A made-up user is a list of trips."""

BOX: Final = Box(0, 0, 4, 3, planar=True)
"""This is the small planar box in which the sensitivity search draws trips by default."""

GRID: Final = Grid(BOX, 3, 4)
"""This is the grid of 3 by 4 cells on which the sensitivity search draws paths by default."""

PAUSE: Final = 600.0
"""Pauses between the points of a made-up trip last this many seconds, or twice as many."""

_ODD: Final = np.array([math.nan, math.inf, -math.inf, -0.0, 0.0, 3.0, 4.0, -1.0, 1e300, 5e-324])
"""These are the edge-case coordinates that some points of a made-up trip get."""

_PAUSES: Final = np.array([0.0, 1.0, 1.0, PAUSE, 2 * PAUSE, -2 * PAUSE])
"""The seconds between consecutive points of a made-up trip are drawn from these values."""

_EARTH: Final = Box(-180, -90, 180, 90)
"""This is the box of all longitudes and latitudes."""

_LATTICE: Final = 0.05
"""This is the spacing in degrees of the points that probe for a transformation's bounding box."""


class UnitGenerator(NamedTuple):
    """A generator can `draw` a random privacy unit, and `collect` units into a data set."""

    draw: Callable[[np.random.Generator], Any]
    collect: Callable[[list[Any]], object]


def generator_for(domain: object, counts: Callable[[Records], bool]) -> UnitGenerator | None:
    """Return a generator of random privacy units for a domain of this package, or else None.

    `counts` says whether a data set gives the audited transformation another output than the empty
    data set does. Trips are drawn where that is so, since a transformation does not expose its
    bounding box.
    """
    descriptor = domain.descriptor if isinstance(domain, ExtrinsicDomain) else None
    if isinstance(descriptor, Grid):
        draw_path = partial(path, grid=descriptor)
        return UnitGenerator(draw_path, partial(CellPaths.from_lists, descriptor))
    if not str(domain).startswith("TrajectoriesDomain("):
        return None
    rng = np.random.default_rng(0)
    usual = (BOX, SIMULATED_BOX, _EARTH)
    boxes = [box for box in usual if counts(of_trips([trip(rng, box) for _ in range(200)]))]
    boxes = boxes or [_counted_place(counts)]
    draw, collect = (user, partial(of_users, rng=rng)) if descriptor == "user" else (trip, of_trips)
    return UnitGenerator(lambda rng: draw(rng, boxes[rng.integers(len(boxes))]), collect)


def _counted_place(counts: Callable[[Records], bool]) -> Box:
    """Find a small box in which trips affect a transformation, by bisecting a global lattice.

    `counts` says whether a data set gives another output than the empty data set does.
    """

    def hit(points: Floats) -> bool:
        times = np.full(len(points), 1.7e9)
        offsets = np.arange(len(points) + 1)
        return counts(Trajectories(points[:, 0], points[:, 1], offsets, None, times))

    east = np.arange(-180, 180, _LATTICE)
    for south in sorted(range(-90, 90, 5), key=lambda edge: abs(edge - 40)):
        north = np.arange(south, south + 5, _LATTICE)
        points = np.stack(np.meshgrid(east, north), axis=-1).reshape(-1, 2)
        if hit(points):
            while len(points) > 1:
                first, second = np.array_split(points, 2)
                points = first if hit(first) else second
            return Box(*(points[0] - _LATTICE), *(points[0] + _LATTICE), planar=True)
    raise InvalidArgument(
        "no made-up trip changes the output, so the search would test nothing: give a record "
        "function that draws a list of (x, y, seconds) where the step counts, and "
        "collect=Trajectories.from_lists"
    )


def path(rng: np.random.Generator, grid: Grid = GRID) -> list[int]:
    """Draw a path of grid cells: often short, sometimes long, and sometimes back and forth."""
    length = int(rng.integers(1, 7) if rng.random() < 0.7 else rng.integers(7, 80))
    cells = [int(rng.integers(grid.size))]
    shuttle = rng.random() < 0.2
    for step in range(1, length if grid.size > 1 else 1):
        onward = grid.neighbours[cells[-1]]
        onward = onward[onward >= 0]
        cells.append(cells[-2] if shuttle and step > 1 else int(onward[rng.integers(len(onward))]))
    return cells


def trip(rng: np.random.Generator, box: Box = BOX) -> Trip:
    """Draw a trip of up to six points, some on an edge, outside the box or not numbers at all."""
    size = int(rng.integers(7))
    low, high = np.reshape(box.edges, (2, 2, 1))
    inside = low + rng.integers(41, size=(2, size)) / 40 * (high - low)
    x, y = np.where(rng.random((2, size)) < 0.15, rng.choice(_ODD, (2, size)), inside)
    start = 3600.0 * rng.integers(470_000, 480_000)  # These hours span a year from mid-2023.
    times = np.where(rng.random(size) < 0.1, np.nan, start + np.cumsum(rng.choice(_PAUSES, size)))
    return list(zip(x.tolist(), y.tolist(), times.tolist(), strict=True))


def user(rng: np.random.Generator, box: Box = BOX) -> User:
    """Draw a user's trips: up to seven, some of which are the same."""
    trips = [trip(rng, box) for _ in range(rng.integers(1, 6))]
    return trips + trips[: rng.integers(3)]


def of_trips(trips: list[Trip], users: list[int] | None = None) -> Trajectories:
    """Return trips as a collection that has times, even if it is empty."""
    x, y, times = np.array([point for each in trips for point in each]).reshape(-1, 3).T
    return Trajectories(x, y, offsets_of([len(each) for each in trips]), users, times)


def of_users(users: list[User], rng: np.random.Generator, unowned: bool = False) -> Trajectories:
    """Return all users' trips as one collection, in a random order and with random user ids.

    With `unowned`, up to two trips that belong to no user are added.
    """
    codes = rng.permutation(len(users)).tolist()
    owned = [(code, each) for code, trips in zip(codes, users, strict=True) for each in trips]
    owned += [(NO_USER, trip(rng)) for _ in range(rng.integers(3) if unowned else 0)]
    owned = [owned[index] for index in rng.permutation(len(owned))]
    return of_trips([each for _, each in owned], [code for code, _ in owned])
