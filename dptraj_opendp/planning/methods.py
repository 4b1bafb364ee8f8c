"""Ask the queries of the two methods, which count paths on the grid.

The paper's method grows a prefix tree and then asks for one n-gram table. In the fitted method,
the answers to three fixed queries select two more.
"""

from __future__ import annotations

import heapq
from collections.abc import Mapping
from typing import Final

import numpy as np

from dptraj_opendp.core.data.arithmetic import STOP, extend_context
from dptraj_opendp.core.data.grid import Floats, Grid, Ints
from dptraj_opendp.core.queries import (
    ContextFrequencies,
    LastCells,
    NgramFrequencies,
    PrefixCounts,
    TripShapes,
    ZonePairs,
)
from dptraj_opendp.core.queries.contexts import context_keys
from dptraj_opendp.planning.allocation import Allocation, Asking
from dptraj_opendp.synopsis.flows import PERSISTENCE, Flows, estimate_flows, typical_length
from dptraj_opendp.synopsis.methods import Fitted, Method, Paper

DEFAULT_LONGEST_RUN: Final = 4
"""By default, the fitted method counts a path's next move after runs of up to this many cells.

Few longer runs stand out of the noise.
"""
MAX_CONTEXTS: Final = 2500
"""The fitted method counts next moves after at most this many runs of cells of each length.

That bounds the time that noise and the fit take. Runs of one cell have no such limit.
"""
MOST_PLANNED_ZONES: Final = 200
"""Trips are counted between at most this many zones.

That makes 40,000 pairs, whose noise takes under half a second.
"""

# Thresholds, in standard deviations of the noise of the query that they shape.
CONTEXT_ABOVE: Final = 5.0
"""The moves after a run of cells are counted if its traffic exceeds this many deviations of noise.

Its count is then split nine ways, so a quieter run would give counts of noise alone.
"""
QUIET_BELOW: Final = 40.0
"""A cell whose traffic is below this many deviations of the noise is weighted up in a query.

The quieter it is, the more of each path's contribution it takes, so that it shows above the noise.
"""
ZONE_BELOW: Final = 15.0
"""A zone for origin-destination counts is halved only if its trips exceed this many deviations.

The deviation is that of one count's noise. A zone's trips are spread over many pairs of zones.
"""

BASE_IMPORTANCE: Final = 8
"""In the counts of steps between cells, an ordinary cell has this integer weight.

Quiet cells are weighted up from it, in steps of an eighth.
"""
MAX_BOOST: Final = 16
"""In the counts of steps, a quiet cell weighs at most this many times as much as an ordinary one.

More would take too much of a path's weight from the busy cells that it also crosses.
"""


def ask_method(
    allocation: Allocation, grid: Grid, method: Method, shares: Mapping[str, float]
) -> Asking[None]:
    """Spend the whole allocation on the queries of the paper's method, or of the fitted one.

    `shares` divides the budget among the fitted method's queries.
    """
    if isinstance(method, Paper):
        return ask_paper(allocation, grid, method)
    return ask_fitted(allocation, grid, method, shares)


def ask_fitted(
    allocation: Allocation, grid: Grid, method: Fitted, shares: Mapping[str, float]
) -> Asking[None]:
    """Ask the fitted method's queries, each with its share of the allocation.

    Trip shapes, first cells and single steps come first. Their answers select the runs of cells
    after which moves are counted, and the zones between which trips are counted.
    """
    shapes = yield from allocation.ask(TripShapes(grid), shares["shapes"])
    starts = yield from allocation.ask(PrefixCounts(grid, 1), shares["starts"])
    euclidean = allocation.budget.measure == "zcdp"
    floor = round(BASE_IMPORTANCE * typical_length(shapes) ** (0.5 if euclidean else 1))

    def table(runs: list[Ints], boost: Floats) -> ContextFrequencies:
        importance = np.round(BASE_IMPORTANCE * boost).astype(np.int64)
        return ContextFrequencies(grid, context_keys(runs), importance, floor, euclidean)

    by_cell = table([np.arange(grid.size)], np.ones(grid.size))
    steps = yield from allocation.ask(by_cell, shares["steps"])
    flows = estimate_flows(shapes, starts, steps)

    noise = allocation.deviation(shares["contexts"], ContextFrequencies)
    runs = _busy_runs(grid, flows, CONTEXT_ABOVE * noise, method.order or DEFAULT_LONGEST_RUN)
    boost = np.clip(QUIET_BELOW * noise / flows.mass, 1, MAX_BOOST)
    yield from allocation.ask(table(runs, boost), shares["contexts"])

    trip_ends = (flows.starts + flows.mass * flows.size / flows.mass.sum()) / 2
    quiet = ZONE_BELOW * allocation.deviation(shares["zones"], ZonePairs)
    zones = cut_into_zones(grid, trip_ends, quiet, MOST_PLANNED_ZONES)
    yield from allocation.ask(ZonePairs(grid, zones), shares["zones"])
    if "ends" in shares:
        yield from allocation.ask(LastCells(grid), shares["ends"])


def _busy_runs(grid: Grid, flows: Flows, threshold: float, order: int) -> list[Ints]:
    """Return the runs of consecutive cells whose estimated traffic is above `threshold`.

    There is an array of the runs' codes for each length from 1 to `order`.
    """
    runs = cell = np.flatnonzero(flows.mass > threshold)
    traffic = flows.steps[cell, :STOP]
    chosen = [runs]
    for _ in range(order - 1):
        busy = np.flatnonzero((traffic > threshold) & (grid.neighbours[cell] >= 0))
        busiest = np.argsort(-traffic.ravel()[busy], kind="stable")[:MAX_CONTEXTS]
        parent, move = np.divmod(np.sort(busy[busiest]), STOP)
        runs, cell = extend_context(runs[parent], move), grid.neighbours[cell[parent], move]
        chosen.append(runs)
        steps = flows.steps[cell]
        onward = steps[:, :STOP] * PERSISTENCE[move]
        going_on = traffic[parent, move] * (1 - steps[:, STOP] / steps.sum(axis=1))
        traffic = onward * (going_on / onward.sum(axis=1))[:, None]
    return chosen


def ask_paper(allocation: Allocation, grid: Grid, method: Paper) -> Asking[None]:
    """Ask DPTraj-PM's queries: its prefix tree level by level, and then its table of n-grams.

    The tree grows only under nodes whose noisy count is at least 1.
    """
    parents = np.zeros(0, dtype=np.int64)
    for level, share in enumerate(method.level_shares, start=1):
        query = PrefixCounts(grid, level, parents)
        answer = yield from allocation.ask(query, share)
        parents = query.as_parents(query.nodes[answer.counts >= 1])
    yield from allocation.ask(NgramFrequencies(grid, method.order), 1 - method.tree_share)


def cut_into_zones(grid: Grid, traffic: Floats, threshold: float, most: int) -> Ints:
    """Cut the grid into rectangular zones, and return the zone of each cell.

    The rectangle with the most `traffic` is halved, again and again. That ends when each is below
    `threshold` or is one cell, or when there are `most` zones.
    """
    layout = traffic.reshape(grid.rows, grid.columns)

    def entry(south: int, north: int, west: int, east: int) -> tuple[float, int, int, int, int]:
        block = layout[south:north, west:east]
        return -float(block.sum()) if block.size > 1 else 0.0, south, north, west, east

    heap = [entry(0, grid.rows, 0, grid.columns)]
    while len(heap) < most and -heap[0][0] > threshold:
        _, south, north, west, east = heapq.heappop(heap)
        if north - south >= east - west:
            middle = (south + north) // 2
            halves = entry(south, middle, west, east), entry(middle, north, west, east)
        else:
            middle = (west + east) // 2
            halves = entry(south, north, west, middle), entry(south, north, middle, east)
        for half in halves:
            heapq.heappush(heap, half)
    zones = np.empty(layout.shape, dtype=np.int64)
    for zone, (_, south, north, west, east) in enumerate(heap):
        zones[south:north, west:east] = zone
    return zones.ravel()
