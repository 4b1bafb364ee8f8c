"""One leg of a route, by A* search. It looks at few roads, however large the network is.

A leg is a list of *runs*: rows of two spots of one edge, from the first to the second. The search
is greedy, so that a leg may cost a few percent more than the cheapest.
"""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.synthesis.roads.choices import MOST_CHOICES, Choices
from dptraj_opendp.synthesis.roads.compiled import part
from dptraj_opendp.synthesis.roads.costs import BEARINGS, PASS, Costs
from dptraj_opendp.synthesis.roads.network import Graph, Records
from dptraj_opendp.synthesis.roads.plane import squared

_TURN: Final = 60.0
"""The cost of a right angle from one street into another."""
_BY_LANDMARKS: Final = 0.7
_BY_DISTANCE: Final = 0.95
"""The weights of two guesses at the cost to come. Either alone would leave wide areas to search."""
_LAST_MILE: Final = 1500.0
"""Metres that cost at least 1 each. Far landmarks see little of the streets around a goal."""

_LABEL: Final = np.dtype(
    {
        "names": ["cost", "length", "guess", "before", "arc", "visit", "goal"],
        "formats": ["f8", "f4", "f4", "i4", "i4", "i4", "i4"],
    },
    align=True,
)
"""The best way yet to a node. With no node `before`, `arc` is twice a start plus its edge's side.

A label belongs to the search whose `visit` it has, and is final once that is one more.
"""


class Work(NamedTuple):
    """The memory of one thread's searches. `keys` and `queue` are a heap that counts from 1."""

    labels: Records
    keys: Floats
    queue: Ints
    aim: NDArray[np.int32]
    starts: Choices
    goals: Choices

    @classmethod
    def on(cls, graph: Graph) -> Work:
        """Room for any search."""
        room = len(graph.arcs) + 2 * MOST_CHOICES + 2
        labels, aim = np.zeros(len(graph.nodes), _LABEL), np.zeros(BEARINGS, np.int32)
        heap = np.zeros(room), np.zeros(room, np.int64)
        return cls(labels, *heap, aim, Choices.blank(), Choices.blank())


class Leg(NamedTuple):
    """From one of the first `starts` of `Work` to one of its first `goals`, which are near `place`.

    Any node within `leeway` of the place ends it too. It is at most `longest` metres long. `visit`
    is two more than that of the search before.
    """

    starts: int
    goals: int
    place: complex
    leeway: float
    longest: float
    whim: int
    visit: int


@part
def search(graph: Graph, costs: Costs, work: Work, leg: Leg, runs: Ints) -> tuple[int, int]:
    """Write the leg into `runs`. Gives the start that it takes, and its number of runs or 0."""
    labels, arcs, rates, tastes = work.labels, graph.arcs, costs.rates, costs.tastes
    best, start, goal = _aim(graph, costs, work, leg)
    size, node, last, last_side = 0, -1, -1, 0
    low, high = 0, 2 * leg.starts
    while True:
        for arc in range(low, high):
            if node < 0:
                spot, side = work.starts.spot[arc // 2], arc % 2
                edge, length = graph.edge[spot], _to_side(graph, spot, side)
                if side == 0 and graph.one_way[edge] and length > 0:
                    continue
                to, cost = graph.ends[edge, side], work.starts.cost[arc // 2] + rates[edge] * length
            else:
                way, came = arcs[arc], labels[node]
                to, length = way["to"], came["length"] + way["length"]
                taste = tastes[(way["street"] + leg.whim) & (len(tastes) - 1)]
                cost = came["cost"] + way["length"] * rates[way["way"] >> 1] * taste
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
                far, bearings = max(far - leg.leeway, 0.0), costs.bearings[to]
                bound = 0
                for column in range(BEARINGS):
                    bound = max(bound, bearings[column] - work.aim[column])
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
        if passes and costs.handicaps[PASS, arcs[label["arc"]]["way"] >> 1] == 0:
            best, goal, last = label["cost"], -1, node
            break
        for each in range(leg.goals if label["goal"] == leg.visit else 0):
            spot = work.goals.spot[each]
            edge = graph.edge[spot]
            for side in range(2 - graph.one_way[edge]):
                cost = work.goals.cost[each] + rates[edge] * _to_side(graph, spot, side)
                if graph.ends[edge, side] == node and label["cost"] + cost < best:
                    best, goal, last, last_side = label["cost"] + cost, each, node, side

    if last >= 0:
        return _trace_back(graph, work, last, goal, last_side, runs)
    runs[0, 0], runs[0, 1] = work.starts.spot[start], work.goals.spot[goal]
    return start, int(best < np.inf)


@part
def _aim(graph: Graph, costs: Costs, work: Work, leg: Leg) -> tuple[float, int, int]:
    """Mark the nodes that lead to goals. Gives the cheapest leg that stays on one edge."""
    best, best_start, best_goal = np.inf, 0, 0
    for column in range(BEARINGS):
        work.aim[column] = -(2**30)
    for goal in range(leg.goals):
        spot = work.goals.spot[goal]
        edge = graph.edge[spot]
        for side in range(2 - graph.one_way[edge]):
            node = graph.ends[edge, side]
            work.labels[node]["goal"] = leg.visit
            rest = int(work.goals.cost[goal] + costs.rates[edge] * _to_side(graph, spot, side))
            for column in range(BEARINGS):
                work.aim[column] = max(work.aim[column], costs.bearings[node, column] - rest)
        for start in range(leg.starts):
            ahead = graph.along[spot] - graph.along[work.starts.spot[start]]
            cost = work.starts.cost[start] + costs.rates[edge] * abs(ahead) + work.goals.cost[goal]
            allowed = ahead >= 0 or not graph.one_way[edge]
            if graph.edge[work.starts.spot[start]] == edge and allowed and cost < best:
                best, best_start, best_goal = cost, start, goal
    return best, best_start, best_goal


@part
def _trace_back(
    graph: Graph, work: Work, last: int, goal: int, goal_side: int, runs: Ints
) -> tuple[int, int]:
    labels, count, node = work.labels, 1, last
    while labels[node]["before"] >= 0:
        count, node = count + 1, labels[node]["before"]
    start, side = divmod(labels[node]["arc"], 2)
    spot = work.starts.spot[start]
    runs[0, 0], runs[0, 1] = spot, _end(graph, graph.edge[spot], side)
    for run in range(count - 1, 0, -1):
        edge, side = divmod(graph.arcs[labels[last]["arc"]]["way"], 2)
        runs[run, 0], runs[run, 1] = _end(graph, edge, side), _end(graph, edge, 1 - side)
        last = labels[last]["before"]
    if goal < 0:
        return start, count
    spot = work.goals.spot[goal]
    runs[count, 0], runs[count, 1] = _end(graph, graph.edge[spot], goal_side), spot
    return start, count + 1


@part
def _end(graph: Graph, edge: int, side: int) -> int:
    spot: int = graph.spots[edge + side] - side
    return spot


@part
def _to_side(graph: Graph, spot: int, side: int) -> float:
    length: float = abs(graph.along[spot] - graph.along[_end(graph, graph.edge[spot], side)])
    return length


@part
def _push(keys: Floats, queue: Ints, hole: int, key: float, node: int) -> None:
    while hole > 1 and keys[hole // 2] > key:
        keys[hole], queue[hole] = keys[hole // 2], queue[hole // 2]
        hole //= 2
    keys[hole], queue[hole] = key, node


@part
def _pop(keys: Floats, queue: Ints, size: int) -> int:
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
