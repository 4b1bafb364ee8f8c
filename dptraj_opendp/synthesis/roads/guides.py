"""What a route must keep of its guide: the stretches without a road, and the turning points."""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Floats, Grid, Ints, Mask
from dptraj_opendp.core.data.trajectories import Trajectories, run_starts
from dptraj_opendp.synthesis.roads.compiled import compiled
from dptraj_opendp.synthesis.roads.network import Network
from dptraj_opendp.synthesis.roads.plane import (
    Places,
    densify,
    extent,
    squared,
    squared_gap,
    to_places,
)

_REACH: Final = 250.0
"""A few blocks. A box that is not many times as large has less."""


class Scales(NamedTuple):
    """How sure guides are of their places.

    A trip's end moves to a road within `reach`. Between its ends, a route may `stray` further.
    """

    reach: float
    stray: float

    @classmethod
    def of(cls, grid: Grid, depth: int | None) -> Scales:
        """For guides that know only their cells, or that follow fine maps of this depth."""
        corner = extent(grid.box)
        cell = math.hypot(corner.real / grid.columns, corner.imag / grid.rows) / math.sqrt(2)
        reach = min(_REACH, abs(corner) / 25)
        if depth is None:
            return cls(max(reach, 0.6 * cell), max(reach, 0.8 * cell))
        reach = max(reach, 3 * cell / 2**depth)
        return cls(reach, 2.8 * reach)

    @property
    def spacing(self) -> float:
        """Of a guide's points: close enough to notice every stretch that is out of reach."""
        return 0.6 * self.reach


class Guides(NamedTuple):
    """Lines with close points, of which the `given` are their own. `along` sums all steps."""

    places: Places
    offsets: Ints
    given: Mask
    along: Floats
    off_road: Mask


class Fidelity(NamedTuple):
    """How closely a route follows its guide.

    Attributes:
        wander: A stretch that is this many times as long as its chord has a turning point,
        least: if it gets so many metres from the chord.
        cut: The share of that distance by which the route may cut the corner,
        most: up to so many metres.
        stray: The route passes within so many metres of every other point of the guide,
        drift: or within this share of the stretch's length, if that is more.
    """

    wander: float
    least: float
    cut: float
    most: float
    stray: float
    drift: float


def read_guides(network: Network, trips: Trajectories, scales: Scales) -> Guides:
    """A stretch that gets out of reach leaves the roads, and returns, where they are close."""
    places = to_places(network.roads.box, trips.x, trips.y)
    places, offsets, given, steps = densify(places, trips.offsets, scales.spacing)
    clearance = network.clearance_at(places)
    opens = run_starts(clearance > scales.reach / 3)
    opens[offsets[:-1]] = True
    stretch, ends = np.cumsum(opens), np.append(offsets[:-1], offsets[1:] - 1)
    off_road = np.zeros(len(places) + 1, np.bool_)
    off_road[stretch[clearance > scales.stray]] = True
    off_road[stretch[ends[clearance[ends] > scales.reach]]] = True
    return Guides(places, offsets, given, np.cumsum(steps) - steps, off_road[stretch])


@compiled
def turning_points(guides: Guides, trips: Ints, fidelity: Fidelity, leeway: Floats) -> None:
    """Cut these trips into legs that are nearly direct, as Douglas and Peucker do.

    Sets how near to each point a route must pass, where that is not infinite.
    """
    places, offsets, _, along, off_road = guides
    for trip in trips:
        start, last = offsets[trip], offsets[trip + 1] - 1
        leeway[start] = leeway[last] = 0
        for point in range(start + 1, last):
            if off_road[point - 1] or off_road[point] or off_road[point + 1]:
                leeway[point] = 0
        while start < last:
            end = start + 1
            while leeway[end] == np.inf:
                end += 1
            farthest, most = start, fidelity.least**2
            chord = math.sqrt(squared(places[end] - places[start]))
            if along[end] - along[start] > fidelity.wander * chord:
                for point in range(start + 1, end):
                    gap = squared_gap(places[point], places[start], places[end])
                    if gap > most:
                        farthest, most = point, gap
            if farthest == start:
                start = end
            else:
                leeway[farthest] = min(fidelity.cut * math.sqrt(most), fidelity.most)
