"""Find what a route must keep of its reference line: its turns, and its stretches without a road.

A reference line is a synthetic trip as it would be without roads.
"""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp._geometry import Points, douglas_peucker
from dptraj_opendp.core.data.grid import Floats, Grid, Ints, Mask
from dptraj_opendp.core.data.trajectories import Trajectories, run_starts, spans
from dptraj_opendp.synthesis.roads.network import RoadNetwork
from dptraj_opendp.synthesis.roads.plane import (
    densify,
    extent,
    to_places,
)

_REACH: Final = 250.0
"""A trip's end moves up to this many metres, a few blocks, to a road. A small box allows less."""


class Scales(NamedTuple):
    """These two distances, in metres, say how far routing on roads may move a synthetic trip.

    Attributes:
        reach: A trip's end moves to a road that is at most this far away.
        stray: Between its ends, a route may be this far from its reference line.
    """

    reach: float
    stray: float

    @classmethod
    def of(cls, grid: Grid, depth: int | None) -> Scales:
        """Return how far routing may move trips that were drawn on this grid.

        `depth` is the quadtree depth of the fine maps that the trips follow, or None if there are
        none.
        """
        corner = extent(grid.box)
        cell = math.hypot(corner.real / grid.columns, corner.imag / grid.rows) / math.sqrt(2)
        reach = min(_REACH, abs(corner) / 25)
        if depth is None:
            return cls(max(reach, 0.6 * cell), max(reach, 0.8 * cell))
        reach = max(reach, 3 * cell / 2**depth)
        return cls(reach, 2.8 * reach)

    @property
    def spacing(self) -> float:
        """Return the most metres between the points of a trip that is densified for routing.

        The points are close enough that no stretch without roads is missed.
        """
        return 0.6 * self.reach


class ReferenceLines(NamedTuple):
    """Reference lines are synthetic trips before routing, densified so routes can follow them.

    Attributes:
        places: The points of all the lines, in metres on the map.
        offsets: Where each line starts, and then the number of points.
        given: Which points the trips had before any were added.
        along: The sum of all the steps before each point, in metres.
        off_road: Which points have no road near enough, so that a route keeps them as they are.
        seeds: Each trip's seed, which selects its random factors for the streets' costs.
    """

    places: Points
    offsets: Ints
    given: Mask
    along: Floats
    off_road: Mask
    seeds: Ints


class Fidelity(NamedTuple):
    """These settings say how closely a route on roads follows the trip's line without roads.

    Attributes:
        wander: Only a stretch that is this many times as long as its chord has a turning point.
        least: A turning point is more than this many metres from the stretch's chord.
        cut: The route may cut the corner by this share of that distance.
        most: It may never cut the corner by more than this many metres.
        stray: The route passes within this many metres of every other point of the line.
        drift: It may instead pass within this share of the stretch's length, if that is more.
    """

    wander: float
    least: float
    cut: float
    most: float
    stray: float
    drift: float


def reference_lines(
    network: RoadNetwork, scales: Scales, trips: Trajectories, seeds: Ints
) -> ReferenceLines:
    """Densify trips for routing, and mark the stretches of them that stay off the roads.

    A stretch stays off if it gets too far from every road. It extends each way to where the trip is
    close to a road again.
    """
    places = to_places(network.roads.box, trips.x, trips.y)
    places, offsets, given, steps = densify(places, trips.offsets, scales.spacing)
    clearance = network.clearance_at(places)
    opens = run_starts(clearance > scales.reach / 3)
    opens[offsets[:-1]] = True
    stretch, ends = np.cumsum(opens), np.append(offsets[:-1], offsets[1:] - 1)
    off_road = np.zeros(len(places) + 1, np.bool_)
    off_road[stretch[clearance > scales.stray]] = True
    off_road[stretch[ends[clearance[ends] > scales.reach]]] = True
    return ReferenceLines(
        places, offsets, given, np.cumsum(steps) - steps, off_road[stretch], seeds
    )


def turning_points(references: ReferenceLines, trips: Ints, fidelity: Fidelity) -> Floats:
    """Cut these trips into nearly straight legs by Douglas-Peucker, and return each point's leeway.

    The leeway is how many metres from the point a route may pass. It is 0 at a trip's ends and off
    the roads, positive at a turning point, and infinite at all other points.
    """
    places, offsets, _, along, off_road, _ = references
    fixed = off_road | np.roll(off_road, 1) | np.roll(off_road, -1)
    fixed[offsets[:-1]] = fixed[offsets[1:] - 1] = True
    steps = spans(offsets[trips], np.diff(offsets)[trips] - 1)

    def wanders(start: Ints, end: Ints) -> Mask:
        return along[end] - along[start] > fidelity.wander * np.abs(places[end] - places[start])

    start, end = steps[fixed[steps]], steps[fixed[steps + 1]] + 1
    away = douglas_peucker(places, start, end, fidelity.least, wanders)
    leeways = np.where(away > 0, np.minimum(fidelity.cut * away, fidelity.most), np.inf)
    return np.where(fixed, 0.0, leeways)
