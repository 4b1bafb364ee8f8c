"""Lead a route along each guide, one leg from each turning point to the next.

A run with the negative number `~i` at both ends goes straight to point `i` of the guides, off the
roads. That serves where no road is near, and where those that are do not lead on.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import offsets_of, spans
from dptraj_opendp.synthesis.roads.choices import near, tail
from dptraj_opendp.synthesis.roads.compiled import compiled, part
from dptraj_opendp.synthesis.roads.costs import END, ENTER, LEAVE, PASS, START, Costs
from dptraj_opendp.synthesis.roads.guides import Fidelity, Guides, turning_points
from dptraj_opendp.synthesis.roads.network import Graph
from dptraj_opendp.synthesis.roads.plane import Places, squared_gap
from dptraj_opendp.synthesis.roads.search import Leg, Work, search

_DETOUR: Final = 3.0
_WAY_ROUND: Final = 12.0
"""A leg may be the first times as long as its guide, and the second times `Costs.radius` more."""
_BRANCHING: Final = 1.5
"""Of a turning point's leeway: how far before it the next leg may branch off."""
_MISFIT: Final = 0.15
"""In logs, how far a route's length may be from its guide's before another is tried."""
_BLOCK: Final = 100.0
_DISTRICT: Final = 1000.0


class Runs(NamedTuple):
    """Route `i` is `ends[offsets[i]:offsets[i + 1]]`. Each run has its length."""

    ends: Ints
    lengths: Floats
    offsets: Ints


def follow(
    graph: Graph,
    costs: Costs,
    guides: Guides,
    whims: Ints,
    fidelities: Sequence[Fidelity],
    aim: float,
) -> Runs:
    """Route with the first fidelity. Routes that come out too long try looser ones, or tighter.

    Each trip keeps the route whose length is nearest to its guide's times `exp(aim)`.
    """
    first, last = guides.offsets[:-1], guides.offsets[1:] - 1
    # Trips that come in turn use the same roads, which stay in the processor's cache.
    order = np.lexsort([np.round(guides.places[each] / _DISTRICT) for each in (last, first)])
    begin, size, legs = np.zeros((3, len(order)), np.int64)
    misfit, tried = np.full(len(order), np.inf), list[Runs]()
    for fidelity in fidelities:
        trips = order
        if tried:
            looser = fidelity.cut > fidelities[0].cut
            trips = order[((legs > 1) & (misfit > _MISFIT) if looser else misfit < -_MISFIT)[order]]
        runs, legs[trips] = _attempt(graph, costs, guides, trips, whims, fidelity)
        miss = misfits(guides, runs, trips) - aim
        better = np.abs(miss) < np.abs(misfit[trips])
        trips = trips[better]
        begin[trips] = runs.offsets[:-1][better] + sum(len(each.ends) for each in tried)
        size[trips], misfit[trips] = np.diff(runs.offsets)[better], miss[better]
        tried.append(runs)
    kept = spans(begin, size)
    ends = np.concatenate([each.ends for each in tried]).take(kept, axis=0)
    return Runs(ends, np.concatenate([each.lengths for each in tried])[kept], offsets_of(size))


def misfits(guides: Guides, runs: Runs, trips: Ints | slice = slice(None)) -> Floats:
    """In logs, how much longer than its guide the route of each of these trips is."""
    wanted = guides.along[guides.offsets[1:][trips] - 1] - guides.along[guides.offsets[:-1][trips]]
    lengths = np.add.reduceat(runs.lengths, runs.offsets[:-1])
    logs: Floats = np.log((lengths + _BLOCK) / (wanted + _BLOCK))
    return logs


def _attempt(
    graph: Graph, costs: Costs, guides: Guides, trips: Ints, whims: Ints, fidelity: Fidelity
) -> tuple[Runs, Ints]:
    """The routes of these trips, and the number of legs in each."""
    leeways = np.full(len(guides.places), np.inf)
    turning_points(guides, trips, fidelity, leeways)
    ends = np.empty((2 * np.diff(guides.offsets)[trips].sum() + 2 * len(graph.nodes), 2), np.int64)
    offsets, legs, done = np.zeros(len(trips) + 1, np.int64), np.zeros_like(trips), 0
    while True:
        work = Work.on(graph)
        done = _follow(
            graph, costs, guides, leeways, trips, whims, fidelity, work, ends, offsets, legs, done
        )
        if done == len(trips):
            break
        ends = np.concatenate([ends, np.empty_like(ends)])
    ends = ends[: offsets[-1]]
    lengths = np.abs(np.diff(graph.along.take(ends, mode="clip"))[:, 0])
    aside = np.flatnonzero(ends[:, 0] < 0)
    aside = aside[~np.isin(aside, offsets)]
    lengths[aside] = guides.along[~ends[aside, 0]] - guides.along[~ends[aside, 0] - 1]
    return Runs(ends, lengths, offsets), legs


@compiled
def _follow(
    graph: Graph,
    costs: Costs,
    guides: Guides,
    leeways: Floats,
    trips: Ints,
    whims: Ints,
    fidelity: Fidelity,
    work: Work,
    runs: Ints,
    offsets: Ints,
    legs: Ints,
    done: int,
) -> int:
    """Route the trips after the first `done` while `runs` has room. Gives how many are done."""
    places, visit = guides.places, 0
    for number in range(done, len(trips)):
        trip, begin = trips[number], offsets[number]
        first, last = guides.offsets[trip], guides.offsets[trip + 1] - 1
        count, here, behind, legs[number] = begin, first, 0.0, 0
        while here < last or count == begin:
            if count + len(graph.nodes) + 2 > len(runs):
                return number
            there = min(here + 1, last)
            while leeways[there] == np.inf:
                there += 1
            leeway, starts, start, found = leeways[there], 0, 0, 0
            if guides.off_road[here] or guides.off_road[there]:
                pass
            elif count > begin and runs[count - 1, 0] >= 0:
                starts = tail(graph, costs, runs, begin, count, places[here], behind, work.starts)
            else:
                role = START if here == first else ENTER
                starts = near(graph, costs, places[here], role, -1, count, work.starts)
            while starts:
                role = END if there == last else LEAVE if leeways[there] == 0 else PASS
                piece = graph.piece[graph.edge[work.starts.spot[0]]]
                goals = near(graph, costs, places[there], role, piece, count, work.goals)
                span, visit = guides.along[there] - guides.along[here], visit + 2
                longest = _DETOUR * span + _WAY_ROUND * costs.radius
                leg = Leg(starts, goals, places[there], leeway, longest, whims[trip], visit)
                start, found = search(graph, costs, work, leg, runs[count:]) if goals else (0, 0)
                if found:
                    missed, far = _farthest(
                        graph, runs[count : count + found], places[here + 1 : there]
                    )
                    if far <= max(fidelity.stray, fidelity.drift * span):
                        break
                    there, leeway = here + 1 + missed, min(fidelity.cut * far, fidelity.most)
                elif there > here + 1:  # Go as far as the roads do.
                    there, leeway = (here + there) // 2, 0.0
                else:
                    break
            if found:
                kept = work.starts.kept[start]
                legs[number] += 1
                for run in range(found):
                    runs[kept + run, 0] = runs[count + run, 0]
                    runs[kept + run, 1] = runs[count + run, 1]
                count, here, behind = kept + found, there, _BRANCHING * leeway
            else:
                here += count > begin
                runs[count, 0] = runs[count, 1] = ~here
                count += 1
        offsets[number + 1] = count
    return len(trips)


@part
def _farthest(graph: Graph, runs: Ints, places: Places) -> tuple[int, float]:
    """The place that is farthest from the runs' chords, and how far that is."""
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
