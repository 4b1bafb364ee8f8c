"""Find one leg of a route by A* search, which looks at few roads however large the network is.

A leg is a list of *runs*: rows of two snap points of one edge, from the first to the second. The
estimate of the remaining cost can be too high, so a leg may cost a few percent more than the
cheapest.
"""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.synthesis.roads.candidates import MOST_CANDIDATES, Candidates
from dptraj_opendp.synthesis.roads.compiled import subroutine
from dptraj_opendp.synthesis.roads.costs import LANDMARKS, PASS, Costs
from dptraj_opendp.synthesis.roads.network import Graph, Records
from dptraj_opendp.synthesis.roads.plane import squared

_TURN: Final = 60.0
"""A right-angle turn from one street into another costs as much as this many metres."""
_BY_LANDMARKS: Final = 0.7
"""The A* heuristic includes the landmarks' lower bound on the remaining cost with this weight.

Landmarks are outlying nodes whose costs to and from all others are known. They serve only speed:
without them, a sample of San Francisco took twice as long.
"""
_BY_DISTANCE: Final = 0.95
"""The A* heuristic includes the straight distance to the goal with this weight.

It is added to the bound from the landmarks, since either alone would leave wide areas to search.
"""
_LAST_MILE: Final = 1500.0
"""Within this many metres of its goal, A* takes the landmarks' bound as at least the distance.

Further out, the bound is at least this number. Landmarks are outlying nodes, so their bound on the
remaining cost sees little of the streets around a goal.
"""

_LABEL: Final = np.dtype(
    {
        "names": ["cost", "length", "guess", "before", "arc", "visit", "goal"],
        "formats": ["f8", "f4", "f4", "i4", "i4", "i4", "i4"],
    },
    align=True,
)
"""A* keeps such a record for each node: the best way to it so far, and a `guess` at the rest.

That way arrives by `arc` from the node `before`. At the first node of a way, `before` is -1 and
`arc` is twice the index of a candidate start plus its edge's side. Records are reused: `visit` is
the number of the search that wrote one, plus 1 once the node is settled. `goal` has the search's
number if the node leads to a goal.
"""


class Workspace(NamedTuple):
    """A workspace holds the arrays that one thread reuses for all its A* searches on the roads.

    Attributes:
        labels: A record of the type `_LABEL` for each node.
        keys: The priorities of a binary heap that counts from 1.
        queue: The nodes of that heap.
        goal_costs: The landmark costs that stand for all the goals of the current search.
        starts: The candidate starts of the current leg.
        goals: Its candidate goals.
    """

    labels: Records
    keys: Floats
    queue: Ints
    goal_costs: NDArray[np.int32]
    starts: Candidates
    goals: Candidates

    @classmethod
    def on(cls, graph: Graph) -> Workspace:
        """Allocate room for any search on this graph."""
        room = len(graph.arcs) + 2 * MOST_CANDIDATES + 2
        labels, goal_costs = np.zeros(len(graph.nodes), _LABEL), np.zeros(LANDMARKS, np.int32)
        heap = np.zeros(room), np.zeros(room, np.int64)
        return cls(labels, *heap, goal_costs, Candidates.blank(), Candidates.blank())


class Leg(NamedTuple):
    """A leg is the part of a route that one A* search should find, up to the trip's next waypoint.

    Attributes:
        starts: How many of the workspace's candidate starts are in use.
        goals: How many of its candidate goals are in use.
        place: The point of the reference line that the goals are near.
        leeway: Any node within this many metres of the place ends the leg too.
        longest: The most metres that the leg may have.
        trip_seed: The number that selects the trip's random factors for the streets' costs.
        visit: The number of this search, which is two more than that of the one before.
    """

    starts: int
    goals: int
    place: complex
    leeway: float
    longest: float
    trip_seed: int
    visit: int


@subroutine
def search(graph: Graph, costs: Costs, work: Workspace, leg: Leg, runs: Ints) -> tuple[int, int]:
    """Find one leg of a route by A*, and write it into `runs` as stretches of single edges.

    Return the index of the candidate start that it takes, and the number of rows written, which is
    0 if no leg was found.
    """
    labels, arcs, rates, perturbations = work.labels, graph.arcs, costs.rates, costs.perturbations
    best, start, goal = _set_goals(graph, costs, work, leg)
    size, node, last, last_side = 0, -1, -1, 0
    low, high = 0, 2 * leg.starts
    while True:
        for arc in range(low, high):
            if node < 0:
                snap, side = work.starts.snap[arc // 2], arc % 2
                edge, length = graph.edge[snap], _to_side(graph, snap, side)
                if side == 0 and graph.one_way[edge] and length > 0:
                    continue
                to, cost = graph.ends[edge, side], work.starts.cost[arc // 2] + rates[edge] * length
            else:
                way, came = arcs[arc], labels[node]
                to, length = way["to"], came["length"] + way["length"]
                perturbation = perturbations[
                    (way["street"] + leg.trip_seed) & (len(perturbations) - 1)
                ]
                cost = came["cost"] + way["length"] * rates[way["way"] >> 1] * perturbation
                if came["before"] >= 0 and arcs[came["arc"]]["street"] != way["street"]:
                    turn = arcs[came["arc"]]["arrives"] * way["leaves"].conjugate()
                    cost += _TURN * (1 - turn.real)
            label = labels[to]
            seen = label["visit"] == leg.visit
            if label["visit"] > leg.visit or (seen and label["cost"] <= cost):
                continue
            far = math.sqrt(squared(graph.nodes[to] - leg.place))
            if length + far > leg.longest:
                continue
            if not seen:
                far, landmark_costs = max(far - leg.leeway, 0.0), costs.landmark_costs[to]
                bound = 0
                for column in range(LANDMARKS):
                    bound = max(bound, landmark_costs[column] - work.goal_costs[column])
                guess = max(bound, min(far, _LAST_MILE))
                label["guess"] = _BY_LANDMARKS * guess + _BY_DISTANCE * far
            label["visit"], label["cost"], label["length"] = leg.visit, cost, length
            label["arc"], label["before"] = arc, node
            size += 1
            _push(work.keys, work.queue, size, cost + label["guess"], to)
        if size == 0 or work.keys[1] >= best:
            break
        node = _pop(work.keys, work.queue, size)
        size -= 1
        label, low, high = labels[node], 0, 0
        if label["visit"] > leg.visit:
            continue
        label["visit"] += 1
        low, high = graph.arcs_from[node], graph.arcs_from[node + 1]
        passes = label["before"] >= 0 and squared(graph.nodes[node] - leg.place) < leg.leeway**2
        if passes and costs.penalties[PASS, arcs[label["arc"]]["way"] >> 1] == 0:
            best, goal, last = label["cost"], -1, node
            break
        for each in range(leg.goals if label["goal"] == leg.visit else 0):
            snap = work.goals.snap[each]
            edge = graph.edge[snap]
            for side in range(2 - graph.one_way[edge]):
                cost = work.goals.cost[each] + rates[edge] * _to_side(graph, snap, side)
                if graph.ends[edge, side] == node and label["cost"] + cost < best:
                    best, goal, last, last_side = label["cost"] + cost, each, node, side

    if last >= 0:
        return _trace_back(graph, work, last, goal, last_side, runs)
    runs[0, 0], runs[0, 1] = work.starts.snap[start], work.goals.snap[goal]
    return start, int(best < np.inf)


@subroutine
def _set_goals(graph: Graph, costs: Costs, work: Workspace, leg: Leg) -> tuple[float, int, int]:
    """Mark the nodes that lead to a search's goals, and return the cheapest leg on a single edge.

    That leg is given as its cost, which is infinite if there is none, and the indices of its
    candidate start and goal.
    """
    best, best_start, best_goal = np.inf, 0, 0
    for column in range(LANDMARKS):
        work.goal_costs[column] = -(2**30)
    for goal in range(leg.goals):
        snap = work.goals.snap[goal]
        edge = graph.edge[snap]
        for side in range(2 - graph.one_way[edge]):
            node = graph.ends[edge, side]
            work.labels[node]["goal"] = leg.visit
            rest = int(work.goals.cost[goal] + costs.rates[edge] * _to_side(graph, snap, side))
            for column in range(LANDMARKS):
                work.goal_costs[column] = max(
                    work.goal_costs[column], costs.landmark_costs[node, column] - rest
                )
        for start in range(leg.starts):
            ahead = graph.along[snap] - graph.along[work.starts.snap[start]]
            cost = work.starts.cost[start] + costs.rates[edge] * abs(ahead) + work.goals.cost[goal]
            allowed = ahead >= 0 or not graph.one_way[edge]
            if graph.edge[work.starts.snap[start]] == edge and allowed and cost < best:
                best, best_start, best_goal = cost, start, goal
    return best, best_start, best_goal


@subroutine
def _trace_back(
    graph: Graph, work: Workspace, last: int, goal: int, goal_side: int, runs: Ints
) -> tuple[int, int]:
    """Write the way that A* found to the node `last` into `runs`, as stretches of single edges.

    Return the index of its candidate start, and the number of rows written. Unless `goal` is
    negative, one more row leads from that node to that candidate goal.
    """
    labels, count, node = work.labels, 1, last
    while labels[node]["before"] >= 0:
        count, node = count + 1, labels[node]["before"]
    start, side = divmod(labels[node]["arc"], 2)
    snap = work.starts.snap[start]
    runs[0, 0], runs[0, 1] = snap, _end(graph, graph.edge[snap], side)
    for run in range(count - 1, 0, -1):
        edge, side = divmod(graph.arcs[labels[last]["arc"]]["way"], 2)
        runs[run, 0], runs[run, 1] = _end(graph, edge, side), _end(graph, edge, 1 - side)
        last = labels[last]["before"]
    if goal < 0:
        return start, count
    snap = work.goals.snap[goal]
    runs[count, 0], runs[count, 1] = _end(graph, graph.edge[snap], goal_side), snap
    return start, count + 1


@subroutine
def _end(graph: Graph, edge: int, side: int) -> int:
    """Return the snap point at an edge's first end if `side` is 0, or at its last if it is 1."""
    snap: int = graph.snaps[edge + side] - side
    return snap


@subroutine
def _to_side(graph: Graph, snap: int, side: int) -> float:
    """Return the metres from a snap point to the first (0) or the last (1) end of its edge."""
    length: float = abs(graph.along[snap] - graph.along[_end(graph, graph.edge[snap], side)])
    return length


@subroutine
def _push(keys: Floats, queue: Ints, hole: int, key: float, node: int) -> None:
    """Add a node with the priority `key` to a binary heap, whose size with that node is `hole`."""
    while hole > 1 and keys[hole // 2] > key:
        keys[hole], queue[hole] = keys[hole // 2], queue[hole // 2]
        hole //= 2
    keys[hole], queue[hole] = key, node


@subroutine
def _pop(keys: Floats, queue: Ints, size: int) -> int:
    """Remove the node with the least key from the binary heap of this size, and return it."""
    top: int = queue[1]
    hole = 1
    while 2 * hole < size:
        child = 2 * hole + (keys[2 * hole + 1] < keys[2 * hole])
        if keys[child] >= keys[size]:
            break
        keys[hole], queue[hole] = keys[child], queue[child]
        hole = child
    keys[hole], queue[hole] = keys[size], queue[size]
    return top
