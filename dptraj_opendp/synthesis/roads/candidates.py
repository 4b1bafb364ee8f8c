"""Find the points on the roads at which a leg of a route may start or end."""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.synthesis.roads.compiled import subroutine
from dptraj_opendp.synthesis.roads.costs import Costs
from dptraj_opendp.synthesis.roads.network import Graph
from dptraj_opendp.synthesis.roads.plane import squared

MOST_CANDIDATES: Final = 32
"""One A* search on the roads has at most this many candidate starts, and as many goals.

This is a limit on memory.
"""
_MOST_NEAR: Final = 8
"""A point is snapped to at most this many different edges."""
_SLACK: Final = 40.0
"""A point may snap to any road that is at most this many metres further than the nearest one.

That takes in the other carriageway of the nearest road, and the next corner.
"""
_OFFSET_COST: Final = 4.0
"""Snapping a point to a road costs this much for each metre beyond the nearest road's distance.

Travelling a metre on a preferred road costs about 1.
"""
_OTHER_COMPONENT: Final = 0.15
"""In snapping, a road that is not connected to the route counts as somewhat further away.

The extra distance is this share of the search radius, `Costs.radius`. If such a road is still much
the nearest, the route leaves its own roads to cross over to it.
"""


class Candidates(NamedTuple):
    """These are the points on roads at which a leg of a route may start, or end, with their costs.

    A leg that starts at candidate `i` replaces the last `undone[i]` stretches of the route so far.
    """

    snap: Ints
    cost: Floats
    undone: Ints

    @classmethod
    def blank(cls) -> Candidates:
        """Allocate room for the most candidate starts, or goals, that one A* search can have."""
        snap, undone = np.zeros((2, MOST_CANDIDATES), np.int64)
        return cls(snap, np.zeros(MOST_CANDIDATES), undone)


@subroutine
def snap_to_roads(
    graph: Graph, costs: Costs, place: complex, role: int, component: int, found: Candidates
) -> int:
    """Fill `found` with the nearest snap point of each edge near a place, and return their number.

    It searches ever wider rings of the spatial index's squares, and puts the very nearest point
    first. `role` selects the row of `Costs.penalties`. Only edges of the connected `component` are
    kept, unless that is -1.
    """
    side, rows, columns = graph.squares
    row, column = min(int(place.imag / side), rows - 1), min(int(place.real / side), columns - 1)
    count, best = 0, np.inf
    for ring in range(int(costs.radius / side) + 3):
        if (ring - 1) * side > best + _SLACK:
            break
        for north in range(max(row - ring, 0), min(row + ring + 1, rows)):
            stride = 1 if abs(north - row) == ring else 2 * ring
            for east in range(column - ring, column + ring + 1, stride):
                if not 0 <= east < columns:
                    continue
                square = north * columns + east
                for index in range(graph.squares_from[square], graph.squares_from[square + 1]):
                    entry = graph.by_square[index]
                    gap, edge = squared(entry["place"] - place), entry["edge"]
                    if gap > (best + _SLACK) ** 2:
                        continue
                    far = math.sqrt(gap) + costs.penalties[role, edge]
                    if 0 <= component != graph.component[edge]:
                        far += _OTHER_COMPONENT * costs.radius
                    best, count = min(best, far), _offer(graph, found, count, entry["snap"], far)
    close = 0
    for index in range(count):
        snap, far = found.snap[index], found.cost[index] - best
        if far <= _SLACK and not 0 <= component != graph.component[graph.edge[snap]]:
            slot = 0 if far == 0 else close
            found.snap[close], found.cost[close] = found.snap[slot], found.cost[slot]
            found.snap[slot], found.cost[slot] = snap, _OFFSET_COST * far
            close += 1
    return close


@subroutine
def _offer(graph: Graph, found: Candidates, count: int, snap: int, far: float) -> int:
    """Add a snap point at distance `far` to the `count` found so far, and return the new count.

    It replaces a farther point of its own edge, or takes a free slot, or replaces the farthest.
    """
    rival = 0
    for other in range(count):
        if graph.edge[found.snap[other]] == graph.edge[snap]:
            rival = other
            break
        if found.cost[other] > found.cost[rival]:
            rival = other
    else:
        if count < _MOST_NEAR:
            rival, found.cost[count] = count, np.inf
            count += 1
    if far < found.cost[rival]:
        found.snap[rival], found.cost[rival] = snap, far
    return count


@subroutine
def branch_points(
    graph: Graph, costs: Costs, route: Ints, place: complex, radius: float, found: Candidates
) -> int:
    """Fill `found` with the points at which the next leg may leave a route, and count them.

    They are the route's end, and its last junctions within `radius` metres of `place`. Branching
    off at a junction spares the route a spur to a waypoint and back.
    """
    number, cost = 0, 0.0
    while number < min(len(route), MOST_CANDIDATES):
        start, end = route[-1 - number, 0], route[-1 - number, 1]
        if start < 0 or (number and squared(graph.places[end] - place) >= radius**2):
            break
        found.snap[number], found.cost[number], found.undone[number] = end, cost, number
        cost -= abs(graph.along[end] - graph.along[start]) * costs.rates[graph.edge[end]]
        number += 1
    return number
