"""Turn the runs that the search found into lines that follow each road's own shape."""

from __future__ import annotations

from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp._geometry import step_lengths
from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import Trajectories, offsets_of
from dptraj_opendp.synthesis.roads.compiled import compiled
from dptraj_opendp.synthesis.roads.following import EdgeRuns
from dptraj_opendp.synthesis.roads.network import Graph, RoadNetwork
from dptraj_opendp.synthesis.roads.plane import from_places, squared
from dptraj_opendp.synthesis.roads.reference_lines import ReferenceLines

_APART: Final = 0.01
"""Two points of a route are merged if they are within this many metres of each other.

That happens where one edge ends at a node and the next begins.
"""


class Routes(NamedTuple):
    """These are trips routed on roads, with the edge and the length of the step from each point.

    The edge is -1 for a step off the roads, and lengths are in metres.
    """

    lines: Trajectories
    edges: Ints
    lengths: Floats


def trace(
    network: RoadNetwork, trips: Trajectories, references: ReferenceLines, runs: EdgeRuns
) -> Routes:
    """Turn the stretches of edges that were found for some trips into lines with coordinates.

    The lines follow each road's own vertices. Off the roads, they keep the trips' own points.
    """
    graph, box = network.graph, network.roads.box
    points, edges, starts = _points(graph, runs, network.vertex, references.given)
    off_road = np.flatnonzero(points < 0)
    kept = ~points[off_road]
    points[off_road] = 0
    x, y, places = network.x[points], network.y[points], graph.places[points]
    if len(off_road):
        places[off_road] = references.places[kept]
        east, north = from_places(box, places[off_road])
        own, given = offsets_of(references.given)[kept], references.given[kept]
        x[off_road] = np.where(given, trips.x[own], east)
        y[off_road] = np.where(given, trips.y[own], north)
    return Routes(Trajectories(x, y, starts), edges, step_lengths(places, starts))


@compiled
def _points(graph: Graph, runs: EdgeRuns, vertex: Mask, given: Mask) -> tuple[Ints, Ints, Ints]:
    """Return the routes' points, the edge that leads on from each, and each trip's offset.

    A point is the number of a snap point on the roads, or `~i` for point `i` of the trips'
    densified lines. A point that was only added along a straight line is left out, unless the route
    turns there.
    """
    (ends, _, offsets), places, edge = runs, graph.places, graph.edge
    room = np.abs(ends[:, 1] - ends[:, 0]).sum() + len(ends)
    points, onward = np.empty(room, np.int64), np.empty(room, np.int64)
    starts, count = np.zeros(len(offsets), np.int64), 0
    for trip in range(len(offsets) - 1):
        heading = 0
        for run in range(offsets[trip], offsets[trip + 1]):
            start, end = ends[run, 0], ends[run, 1]
            begun, step = count > starts[trip], 1 if end > start else -1
            before = points[count - 1] if begun else 0
            if start < 0:
                inner = count > starts[trip] + 1 and before < 0 and points[count - 2] < 0
                count -= inner and not given[~before]
            on_roads = begun and start >= 0 and before >= 0
            if not on_roads or squared(places[start] - places[before]) > _APART**2:
                points[count], onward[count], heading = start, -1, 0
                count += 1
            elif start != end and step == heading and not vertex[start]:
                count -= 1
            for snap in range(start + step, end + step, step):
                if vertex[snap] or snap == end:
                    onward[count - 1], points[count], onward[count] = edge[snap], snap, -1
                    count, heading = count + 1, step
        starts[trip + 1] = count
    return points[:count], onward[:count].copy(), starts
