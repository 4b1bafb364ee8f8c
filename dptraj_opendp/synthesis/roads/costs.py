"""Say what it costs to travel and to stop on roads, and find landmarks to steer a search."""

from __future__ import annotations

from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.data.trajectories import run_starts
from dptraj_opendp.synthesis.roads.network import RoadNetwork
from dptraj_opendp.synthesis.roads.plane import extent

START, END, PASS, ENTER, LEAVE = range(5)
"""A route has one of these roles at a point that is snapped to a road.

It starts, ends or passes there, or it enters or leaves the road network, where the trip that it
follows goes beyond the roads.
"""

_CORNERS: Final = (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j)
"""The landmarks of the A* search are the road nodes furthest in these four diagonal directions."""
LANDMARKS: Final = 2 * len(_CORNERS)
"""Each road node stores this many costs for the A* heuristic: to and from each landmark node."""
_WRONG_WAY: Final = 20
"""In the costs to and from landmarks, going the wrong way on a street costs this many times more.

A finite factor keeps those costs finite. They only steer the A* search, and no route goes the wrong
way.
"""
_NO_STOPPING: Final = 60.0
"""When a trip's end is snapped to a road, a motorway counts as this many metres further away."""
_BORDER: Final = 100.0
"""Within this many metres of the box's edge, trips may start and end on motorways at no penalty."""


class Costs(NamedTuple):
    """These are the costs that the search for a route minimises.

    Attributes:
        rates: The cost of a metre of each edge. The roads that trips prefer cost about 1.
        landmark_costs: Each node's `landmarks`, under these rates or much the same.
        penalties: By a route's role at a point and by edge, the metres that are added to the
            distance between the point and that edge.
        perturbations: Random factors, whose number is a power of two. Each trip multiplies a
            street's cost by the one at `street + trip_seed`, wrapped round, so that routes differ.
        radius: How many metres from a point to look for a road.
    """

    rates: Floats
    landmark_costs: NDArray[np.int32]
    penalties: Floats
    perturbations: Floats
    radius: float


def normalised(network: RoadNetwork, rates: Floats) -> Floats:
    """Scale the edges' costs per metre so that the roads which trips prefer cost about 1."""
    scaled: Floats = rates / np.average(rates, weights=network.lengths / rates**2)
    return scaled


def penalties(network: RoadNetwork, reach: float) -> Floats:
    """Return the metres that are added to each edge's distance when a point is snapped to a road.

    There is a column for each edge, and a row for each role of the point: `START`, `END`, `PASS`,
    `ENTER` and `LEAVE`. The penalties keep routes from starting where they cannot leave, from
    ending where they cannot arrive, and from doing either on a motorway.
    """
    places, corner = network.graph.places, extent(network.roads.box)
    east, north = places.real, places.imag
    inset = np.minimum(np.minimum(east, corner.real - east), np.minimum(north, corner.imag - north))
    inland = np.minimum.reduceat(inset, network.graph.snaps[:-1]) > _BORDER
    fast = _NO_STOPPING * (network.roads.no_stopping[network.line] & inland)
    no_exit, no_entry = reach * network.cut_off
    return np.stack([no_exit + fast, no_entry + fast, no_exit + no_entry, no_exit, no_entry])


def landmarks(network: RoadNetwork, rates: Floats) -> NDArray[np.int32]:
    """Return a row for each road node: its costs to the landmarks, and its negated costs from them.

    The landmarks are the outermost nodes of its connected component. By the triangle inequality,
    going from one node to another costs at least the largest amount by which an entry of the first
    exceeds that of the second (Goldberg and Harrelson's ALT).
    """
    graph, cost = network.graph, rates * network.lengths
    start, end = np.concatenate([graph.ends, graph.ends[:, ::-1]]).T.astype(np.int32)
    cost = np.append(cost, cost * np.where(graph.one_way, _WRONG_WAY, 1))
    size = len(graph.nodes)
    component = np.zeros(size, np.int64)
    component[graph.ends] = graph.component[:, None]
    orders = (np.lexsort(((graph.nodes * corner).real, component)) for corner in _CORNERS)
    outermost = [order[run_starts(component[order])] for order in orders]
    columns = []
    for sign, tail, head in ((1, end, start), (-1, start, end)):
        # Built by rows, the matrix does not add up two edges between the same nodes.
        order = np.argsort(tail, kind="stable")
        rows = np.searchsorted(tail[order], np.arange(size + 1)).astype(np.int32)
        links = sparse.csr_matrix((cost[order], head[order], rows), shape=(size, size))
        columns += [sign * dijkstra(links, indices=each, min_only=True) for each in outermost]
    return np.column_stack(columns).clip(-(2**29), 2**29).astype(np.int32)
