"""Routes as lines that follow each road's own shape."""

from __future__ import annotations

from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import Trajectories, offsets_of
from dptraj_opendp.synthesis.roads.compiled import compiled
from dptraj_opendp.synthesis.roads.following import Runs
from dptraj_opendp.synthesis.roads.guides import Guides
from dptraj_opendp.synthesis.roads.network import Network
from dptraj_opendp.synthesis.roads.plane import Places, from_places, squared, step_lengths

_APART: Final = 0.01
"""Metres. The ends of edges at one node are closer than this."""


class Routes(NamedTuple):
    """Lines, and for the step from each point to the next its edge, or -1, and its metres."""

    lines: Trajectories
    edges: Ints
    lengths: Floats


def trace(network: Network, trips: Trajectories, guides: Guides, runs: Runs) -> Routes:
    """The points of the runs that were found for the guides of these trips."""
    graph, box = network.graph, network.roads.box
    room = int(np.abs(np.diff(runs.ends)).sum()) + len(runs.ends)
    points, edges = np.empty(room, np.int64), np.empty(room, np.int64)
    starts = np.zeros_like(runs.offsets)
    _points(runs, graph.places, graph.edge, network.vertex, guides.given, points, edges, starts)
    points, edges = points[: starts[-1]], edges[: starts[-1]].copy()
    aside = np.flatnonzero(points < 0)
    kept = ~points[aside]
    points[aside] = 0
    x, y, places = box.wrap(network.x[points]), network.y[points], graph.places[points]
    if len(aside):
        places[aside] = guides.places[kept]
        east, north = from_places(box, places[aside])
        own, given = offsets_of(guides.given)[kept], guides.given[kept]
        x[aside] = np.where(given, trips.x[own], box.wrap(east))
        y[aside] = np.where(given, trips.y[own], north)
    return Routes(Trajectories(x, y, starts), edges, step_lengths(places, starts))


@compiled
def _points(
    runs: Runs,
    places: Places,
    edge: Ints,
    vertex: Mask,
    given: Mask,
    points: Ints,
    onward: Ints,
    starts: Ints,
) -> None:
    """Fill in the points, numbered as in runs, the edge onward from each, and each trip's offset.

    A point that was only added along a straight line is left out, unless the route turns there.
    """
    (ends, _, offsets), count = runs, 0
    for trip in range(len(offsets) - 1):
        heading = 0
        for run in range(offsets[trip], offsets[trip + 1]):
            start, end = ends[run, 0], ends[run, 1]
            begun, step = count > starts[trip], 1 if end > start else -1
            before = points[count - 1] if begun else 0
            if start < 0:
                inner = count > starts[trip] + 1 and before < 0 and points[count - 2] < 0
                count -= inner and not given[~before]
            if (
                not begun
                or start < 0
                or before < 0
                or squared(places[start] - places[before]) > _APART**2
            ):
                points[count], onward[count], heading = start, -1, 0
                count += 1
            elif start != end and step == heading and not vertex[start]:
                count -= 1
            for spot in range(start + step, end + step, step):
                if vertex[spot] or spot == end:
                    onward[count - 1], points[count], onward[count] = edge[spot], spot, -1
                    count, heading = count + 1, step
        starts[trip + 1] = count
