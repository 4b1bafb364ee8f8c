"""The spots at which a leg of a route may start or end."""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.synthesis.roads.compiled import part
from dptraj_opendp.synthesis.roads.costs import Costs
from dptraj_opendp.synthesis.roads.network import Graph
from dptraj_opendp.synthesis.roads.plane import squared

MOST_CHOICES: Final = 32
_MOST_NEAR: Final = 8
_SLACK: Final = 40.0
"""Metres beyond the nearest road. They take in its other carriageway, and the next corner."""
_WALK: Final = 4.0
"""The cost of each of those metres."""
_LOYALTY: Final = 0.15
"""Of `Costs.radius`: how much nearer another piece must be, to rule out the route's own."""


class Choices(NamedTuple):
    """Spots with their costs. A leg from one of them keeps the first `kept` runs of the route."""

    spot: Ints
    cost: Floats
    kept: Ints

    @classmethod
    def blank(cls) -> Choices:
        """Room for the most there can be."""
        spot, kept = np.zeros((2, MOST_CHOICES), np.int64)
        return cls(spot, np.zeros(MOST_CHOICES), kept)


@part
def near(
    graph: Graph, costs: Costs, place: complex, role: int, piece: int, kept: int, found: Choices
) -> int:
    """The nearest spot of each nearest edge, in `piece` unless that is -1. Gives their number.

    It looks in ever wider rings of squares, and puts the very nearest first.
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
                if east < 0 or east >= columns:
                    continue
                square = north * columns + east
                for index in range(graph.squares_from[square], graph.squares_from[square + 1]):
                    entry = graph.by_square[index]
                    gap, edge = squared(entry["place"] - place), entry["edge"]
                    if gap > (best + _SLACK) ** 2:
                        continue
                    far = math.sqrt(gap) + costs.handicaps[role, edge]
                    far += _LOYALTY * costs.radius * (0 <= piece != graph.piece[edge])
                    best, count = min(best, far), _offer(graph, found, count, entry["spot"], far)
    close = 0
    for index in range(count):
        spot, far = found.spot[index], found.cost[index] - best
        if far <= _SLACK and not 0 <= piece != graph.piece[graph.edge[spot]]:
            slot = 0 if far == 0 else close
            found.spot[close], found.cost[close] = found.spot[slot], found.cost[slot]
            found.spot[slot], found.cost[slot], found.kept[close] = spot, _WALK * far, kept
            close += 1
    return close


@part
def _offer(graph: Graph, found: Choices, count: int, spot: int, far: float) -> int:
    """Let a spot take the place of a farther one of its edge, or a free one, or the farthest's."""
    rival = 0
    for other in range(count):
        if graph.edge[found.spot[other]] == graph.edge[spot]:
            rival = other
            break
        if found.cost[other] > found.cost[rival]:
            rival = other
    else:
        if count < _MOST_NEAR:
            rival, found.cost[count] = count, np.inf
            count += 1
    if far < found.cost[rival]:
        found.spot[rival], found.cost[rival] = spot, far
    return count


@part
def tail(
    graph: Graph,
    costs: Costs,
    runs: Ints,
    first: int,
    count: int,
    place: complex,
    radius: float,
    found: Choices,
) -> int:
    """The end of the route `runs[first:count]`, and its last corners within `radius` of a place.

    Branching off at one of those spares the route a spur to a turning point and back.
    """
    number, cost = 0, 0.0
    for run in range(count - 1, max(first, count - MOST_CHOICES) - 1, -1):
        start, end = runs[run, 0], runs[run, 1]
        if start < 0 or (number and squared(graph.places[end] - place) >= radius**2):
            break
        found.spot[number], found.cost[number], found.kept[number] = end, cost, run + 1
        cost -= abs(graph.along[end] - graph.along[start]) * costs.rates[graph.edge[end]]
        number += 1
    return number
