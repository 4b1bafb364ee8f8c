"""Lead a route along each reference line, with one leg from each turning point to the next.

A route is a list of *runs*, each of which goes from one snap point of an edge to another. A run
with the negative number `~i` at both ends goes straight to point `i` of the reference lines, off
the roads. That serves where no road is near, and where those that are do not lead on.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp._geometry import Points
from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import offsets_of, spans
from dptraj_opendp.synthesis.roads.candidates import branch_points, snap_to_roads
from dptraj_opendp.synthesis.roads.compiled import compiled, subroutine
from dptraj_opendp.synthesis.roads.costs import END, ENTER, LEAVE, PASS, START, Costs
from dptraj_opendp.synthesis.roads.network import Graph
from dptraj_opendp.synthesis.roads.plane import squared_gap
from dptraj_opendp.synthesis.roads.reference_lines import Fidelity, ReferenceLines, turning_points
from dptraj_opendp.synthesis.roads.search import Leg, Workspace, search

_DETOUR: Final = 3.0
"""A leg of a route may be this many times as long as the stretch of the trip that it follows.

`_WAY_ROUND` adds a fixed allowance to that limit.
"""
_WAY_ROUND: Final = 12.0
"""Every leg of a route gets this fixed allowance of extra length, to get around an obstacle.

It is in multiples of `Costs.radius`, the distance within which a point looks for a road.
"""
_BRANCHING: Final = 1.5
"""A route's next leg may branch off the leg before it, this near to the waypoint between them.

The distance is in multiples of the waypoint's leeway, which is how far from it a route may pass.
"""
_LENGTH_SLACK: Final = 0.15
"""A trip is routed again if the log of its route's length is this far from that of its target."""
_LENGTH_OFFSET: Final = 100.0
"""These metres are added to the lengths of a route and its trip before their ratio is taken.

That keeps the ratio steady for very short trips.
"""
_DISTRICT: Final = 1000.0
"""Trips are sorted for routing by the squares, this many metres wide, that hold their ends.

Trips in turn then use the same roads, which affects only the speed.
"""


class EdgeRuns(NamedTuple):
    """These are routes as lists of runs, each of which goes along one edge between two snap points.

    Route `i` has the runs `ends[offsets[i]:offsets[i + 1]]`, whose `lengths` are in metres. A run
    with `~j` at both ends goes off the roads, straight to point `j` of the trips' densified lines.
    """

    ends: Ints
    lengths: Floats
    offsets: Ints


def follow(
    graph: Graph, costs: Costs, lines: ReferenceLines, fidelities: Sequence[Fidelity], bias: float
) -> EdgeRuns:
    """Find a route on the roads along each of the `lines`, with about that line's length.

    Each is routed with the first of the `fidelities`. A route that is too long tries the looser
    ones, and one that is too short the tighter ones. Each trip keeps the route whose length is
    nearest to its line's times `exp(bias)`.
    """
    first, last = lines.offsets[:-1], lines.offsets[1:] - 1
    # Trips that come in turn use the same roads, which stay in the processor's cache.
    order = np.lexsort([np.round(lines.places[each] / _DISTRICT) for each in (last, first)])
    begin, size, legs = np.zeros((3, len(order)), np.int64)
    error, tried = np.full(len(order), np.inf), list[EdgeRuns]()
    for fidelity in fidelities:
        trips = order
        if tried:
            looser = fidelity.cut > fidelities[0].cut
            retry = (legs > 1) & (error > _LENGTH_SLACK) if looser else error < -_LENGTH_SLACK
            trips = order[retry[order]]
        runs, legs[trips] = _attempt(graph, costs, lines, trips, fidelity)
        miss = length_errors(lines, runs, trips) - bias
        better = np.abs(miss) < np.abs(error[trips])
        trips = trips[better]
        begin[trips] = runs.offsets[:-1][better] + sum(len(each.ends) for each in tried)
        size[trips], error[trips] = np.diff(runs.offsets)[better], miss[better]
        tried.append(runs)
    kept = spans(begin, size)
    ends = np.concatenate([each.ends for each in tried]).take(kept, axis=0)
    return EdgeRuns(ends, np.concatenate([each.lengths for each in tried])[kept], offsets_of(size))


def length_errors(
    lines: ReferenceLines, runs: EdgeRuns, trips: Ints | slice = slice(None)
) -> Floats:
    """Return, for each of these trips, the log of its routed length over its original length."""
    wanted = lines.along[lines.offsets[1:][trips] - 1] - lines.along[lines.offsets[:-1][trips]]
    lengths = np.add.reduceat(runs.lengths, runs.offsets[:-1])
    logs: Floats = np.log((lengths + _LENGTH_OFFSET) / (wanted + _LENGTH_OFFSET))
    return logs


def _attempt(
    graph: Graph, costs: Costs, lines: ReferenceLines, trips: Ints, fidelity: Fidelity
) -> tuple[EdgeRuns, Ints]:
    """Route these trips with one fidelity, and return their routes and how many legs each has."""
    leeways, work = turning_points(lines, trips, fidelity), Workspace.on(graph)
    ends, offsets, legs = _follow(graph, costs, lines, leeways, trips, fidelity, work)
    lengths = np.abs(np.diff(graph.along.take(ends, mode="clip"))[:, 0])
    off_road = np.flatnonzero(ends[:, 0] < 0)
    off_road = off_road[~np.isin(off_road, offsets)]
    lengths[off_road] = lines.along[~ends[off_road, 0]] - lines.along[~ends[off_road, 0] - 1]
    return EdgeRuns(ends, lengths, offsets), legs


@compiled
def _follow(
    graph: Graph,
    costs: Costs,
    lines: ReferenceLines,
    leeways: Floats,
    trips: Ints,
    fidelity: Fidelity,
    work: Workspace,
) -> tuple[Ints, Ints, Ints]:
    """Route these trips leg by leg, and return their runs, the runs' offsets and their leg counts.

    A run is a stretch of one edge, and `leeways` says how far from each point of the `lines` a
    route may pass. A leg heads for the next point with a finite leeway. If it strays too far from
    its line, it heads for the point that it missed most instead, and if no road leads there, for a
    point half as far. Failing all else, the route goes one point off the roads.
    """
    places, visit = lines.places, 0
    runs = np.empty((2 * (len(places) + len(graph.nodes)), 2), np.int64)
    offsets, legs = np.zeros(len(trips) + 1, np.int64), np.zeros(len(trips), np.int64)
    for number in range(len(trips)):
        trip, begin = trips[number], offsets[number]
        first, last = lines.offsets[trip], lines.offsets[trip + 1] - 1
        count, here, radius = begin, first, 0.0
        while here < last or count == begin:
            if count + len(graph.nodes) + 2 > len(runs):  # A leg visits each node at most once.
                runs = np.concatenate((runs, runs))
            there = min(here + 1, last)
            while leeways[there] == np.inf:
                there += 1
            leeway, starts, start, found = leeways[there], 0, 0, 0
            if lines.off_road[here] or lines.off_road[there]:
                pass
            elif count > begin and runs[count - 1, 0] >= 0:
                route = runs[begin:count]
                starts = branch_points(graph, costs, route, places[here], radius, work.starts)
            else:
                role = START if here == first else ENTER
                starts = snap_to_roads(graph, costs, places[here], role, -1, work.starts)
                work.starts.undone[:] = 0
            while starts:
                role = END if there == last else LEAVE if leeways[there] == 0 else PASS
                component = graph.component[graph.edge[work.starts.snap[0]]]
                goals = snap_to_roads(graph, costs, places[there], role, component, work.goals)
                span, visit = lines.along[there] - lines.along[here], visit + 2
                longest = _DETOUR * span + _WAY_ROUND * costs.radius
                leg = Leg(starts, goals, places[there], leeway, longest, lines.seeds[trip], visit)
                start, found = search(graph, costs, work, leg, runs[count:]) if goals else (0, 0)
                if found:
                    between = places[here + 1 : there]
                    missed, far = _farthest(graph, runs[count : count + found], between)
                    if far <= max(fidelity.stray, fidelity.drift * span):
                        break
                    there, leeway = here + 1 + missed, min(fidelity.cut * far, fidelity.most)
                elif there > here + 1:  # Go as far as the roads do.
                    there, leeway = (here + there) // 2, 0.0
                else:
                    break
            if found:
                kept = count - work.starts.undone[start]
                legs[number] += 1
                for run in range(found):
                    runs[kept + run, 0] = runs[count + run, 0]
                    runs[kept + run, 1] = runs[count + run, 1]
                count, here, radius = kept + found, there, _BRANCHING * leeway
            else:
                here += count > begin
                runs[count, 0] = runs[count, 1] = ~here
                count += 1
        offsets[number + 1] = count
    return runs[: offsets[-1]], offsets, legs


@subroutine
def _farthest(graph: Graph, runs: Ints, places: Points) -> tuple[int, float]:
    """Return which of the `places` is farthest from a leg of a route, and its distance in metres.

    Each of the leg's `runs`, a stretch of one edge, is taken as a straight segment.
    """
    farthest, most, nearby = 0, 0.0, 0
    for point in range(len(places)):
        least = np.inf
        for step in range(nearby, nearby + len(runs)):
            run = step if step < len(runs) else step - len(runs)
            start, end = graph.places[runs[run, 0]], graph.places[runs[run, 1]]
            least = min(least, squared_gap(places[point], start, end))
            if least <= most:
                nearby = run
                break
        if least > most:
            farthest, most = point, least
    return farthest, math.sqrt(most)
