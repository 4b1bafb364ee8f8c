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

MAX_ORDER: Final = 4
"""A context has at most this many cells. Few longer runs stand out of the noise."""
MAX_CONTEXTS: Final = 2500
"""There are at most this many contexts of each length above one.

That bounds the time that noise and the fit take.
"""
MAX_ZONES: Final = 200
"""Trips are counted between at most this many zones.

That makes 40,000 pairs, whose noise takes under half a second.
"""

# Thresholds, in standard deviations of the noise of the query that they shape.
CONTEXT_ABOVE: Final = 5.0
"""A run of cells becomes a context if its traffic is this many deviations of the noise.

A context is split nine ways, so a quieter one would give counts of noise alone.
"""
QUIET_BELOW: Final = 40.0
"""A cell with less traffic than this many deviations is weighted up in proportion, to show."""
ZONE_BELOW: Final = 15.0
"""A zone with fewer trips than this many deviations is not halved, as it has many pairs."""

BASE_IMPORTANCE: Final = 8
"""A cell that is not weighted up has this importance.

Importances are integers, so a boost goes in steps of an eighth.
"""
MAX_BOOST: Final = 16
"""A quiet cell is weighted up at most this many times.

More would take too much of a path's weight from the busy cells that it also crosses.
"""


def ask_method(
    allocation: Allocation, grid: Grid, method: Method, shares: Mapping[str, float]
) -> Asking[None]:
    """Spend the whole allocation on the method's queries. `shares` are for the fitted method's."""
    if isinstance(method, Paper):
        return ask_paper(allocation, grid, method)
    return ask_fitted(allocation, grid, method, shares)


def ask_fitted(
    allocation: Allocation, grid: Grid, method: Fitted, shares: Mapping[str, float]
) -> Asking[None]:
    """Ask for trip shapes, starts and steps; then for longer contexts and zone-to-zone trips."""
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
    runs = _busy_runs(grid, flows, CONTEXT_ABOVE * noise, method.order or MAX_ORDER)
    boost = np.clip(QUIET_BELOW * noise / flows.mass, 1, MAX_BOOST)
    yield from allocation.ask(table(runs, boost), shares["contexts"])

    trip_ends = (flows.starts + flows.mass * flows.size / flows.mass.sum()) / 2
    quiet = ZONE_BELOW * allocation.deviation(shares["zones"], ZonePairs)
    zones = cut_into_zones(grid, trip_ends, quiet, MAX_ZONES)
    yield from allocation.ask(ZonePairs(grid, zones), shares["zones"])
    if "ends" in shares:
        yield from allocation.ask(LastCells(grid), shares["ends"])


def _busy_runs(grid: Grid, flows: Flows, threshold: float, order: int) -> list[Ints]:
    """Return the runs of each length up to `order` whose estimated traffic is above `threshold`."""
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
    """Grow the tree level by level, under nodes whose noisy count is at least 1; then the table."""
    parents = np.zeros(0, dtype=np.int64)
    for level, share in enumerate(method.level_shares, start=1):
        query = PrefixCounts(grid, level, parents)
        answer = yield from allocation.ask(query, share)
        parents = query.as_parents(query.nodes[answer.counts >= 1])
    yield from allocation.ask(NgramFrequencies(grid, method.order), 1 - method.tree_share)


def cut_into_zones(grid: Grid, traffic: Floats, threshold: float, most: int) -> Ints:
    """Return the zone of each cell, from halving the rectangle with the most `traffic` in turn.

    That ends when each is below `threshold` or is one cell, or when there are `most`.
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
