"""Recount the exact answers to a synopsis's queries, unit by unit and apart from the mechanism.

It knows a query of trips only by its `records` and `contributions`, so it covers any kind. Weighing
and clipping are worked out again here, with sparse matrices and Python's unbounded integers.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from dptraj_opendp.core.data.arithmetic import MAX_WEIGHT
from dptraj_opendp.core.data.grid import Box, Floats, Grid, Ints
from dptraj_opendp.core.data.trajectories import Records, Trajectories
from dptraj_opendp.core.queries import (
    Clipped,
    Contributions,
    Norms,
    PathQuery,
    Query,
    TripQuery,
    UnitQuery,
)
from dptraj_opendp.core.queries.clipped import ONE_TRIP
from dptraj_opendp.core.transformations import users


class ExactAnswers(NamedTuple):
    """This holds the exact answers to some queries, and how much any one record added to them.

    Attributes:
        counts: The exact answer to each query.
        heaviest: The most that one trip added to a query, as a share of its sensitivity.
        trips: How many trips were counted.
        excess: A bound that some record broke, in words, if any did.
    """

    counts: list[Ints]
    heaviest: float
    trips: int
    excess: str | None


def exact_answers(
    queries: Sequence[Query],
    parts: Iterable[Trajectories],
    box: Box,
    cap: int | None = None,
    gap: float | None = None,
    period: tuple[float, float] | None = None,
) -> ExactAnswers:
    """Compute the noise-free answers to a release's queries, apart from the mechanism's sums.

    Each of `parts` must hold whole privacy units. Traces are split at pauses of over `gap` seconds,
    trips that start outside `period` are dropped, and each user keeps at most `cap` trips.
    """
    by_user = weighs_users(queries)
    counts = [np.zeros(query.size, dtype=np.int64) for query in queries]
    heaviest, counted, excess = 0.0, 0, None
    for trips in parts:
        if gap is not None:
            trips = users.split_trips(trips, gap)
        if period is not None:
            times = np.full(len(trips.x), np.nan) if trips.times is None else trips.times
            starts = np.where(trips.lengths > 0, np.append(times, 0)[trips.offsets[:-1]], np.nan)
            trips = trips.take(np.flatnonzero((period[0] <= starts) & (starts < period[1])))
        if cap is not None:
            owners = trips.owners[_in_box(trips, box)]
            most = np.minimum(np.unique(owners[owners >= 0], return_counts=True)[1], cap).sum()
            trips = users.bound_per_user(trips, cap, box)
            if len(trips) > most:
                excess = f"the cap keeps {len(trips):,} trips of users who may keep {most:,}"
        inside = len(_in_box(trips, box))
        counted += inside
        paths: dict[Grid, Records] = {}
        for query, total in zip(queries, counts, strict=True):
            if isinstance(query, UnitQuery):
                np.add.at(total, *by_unit(query, trips, by_user)[1:])
                continue
            assert isinstance(query, TripQuery)
            # The queries of paths on one grid share those paths.
            views = paths if isinstance(query, PathQuery) else {}
            if query.grid not in views:
                views[query.grid] = query.records(trips)
            added = query.contributions(views[query.grid])
            np.add.at(total, added.column, added.weight)
            norms = _norms(query, added)
            heaviest = max(heaviest, largest := float(norms.max(initial=0)) / query.sensitivity)
            if largest > 1:
                adds = f"one trip adds {norms.max():,.10g} to '{query}'"
                excess = f"{adds}, whose sensitivity is {query.sensitivity:,}"
            elif (seen := np.count_nonzero(norms)) > inside:
                excess = f"'{query}' counts {seen:,} trips, and {inside:,} enter the box"
    return ExactAnswers(counts, heaviest, counted, excess)


def weighs_users(queries: Sequence[Query]) -> bool:
    """Say whether these are the queries of a release that clips each user's vector."""
    return all(isinstance(query, UnitQuery) for query in queries)


def by_unit(query: UnitQuery, trips: Trajectories, by_user: bool) -> Contributions:
    """Recompute what each privacy unit adds to a query that weights and clips whole units.

    The unit is the user if `by_user`, and otherwise the trip.
    """
    inner, full = query.weighting.query, query.weighting.full_trips
    owners = trips.owners if by_user else np.arange(len(trips))
    inside = _in_box(trips, inner.grid.box)
    inside = inside[owners[inside] >= 0]
    codes, unit, sizes = np.unique(owners[inside], return_inverse=True, return_counts=True)
    added = inner.contributions(inner.records(trips.take(inside)))
    entries = added.weight, (unit[added.trip], added.column)
    vectors = coo_array(entries, shape=(len(codes), inner.size)).tocsr()
    rows = np.repeat(np.arange(len(codes)), np.diff(vectors.indptr))
    factors = np.minimum(full / sizes, 1.0) * ONE_TRIP / inner.sensitivity
    columns, weights = vectors.indices, (vectors.data * factors[rows]).astype(np.int64)
    if isinstance(query, Clipped):
        rows = np.append(rows, np.arange(len(codes)))
        columns = np.append(columns, [inner.size] * len(codes))
        weights = np.append(weights, np.minimum(sizes, full) * query.tally)
    weights, powers = np.minimum(weights, MAX_WEIGHT), np.zeros(len(codes), dtype=object)
    np.add.at(powers, rows, weights.astype(object) ** (1 + query.euclidean))
    lengths = np.array([*map(_root, powers)] if query.euclidean else powers, dtype=np.int64)
    if isinstance(query, Clipped):
        kept = weights * query.bound // np.maximum(lengths, query.bound)[rows]
        return Contributions(codes[rows], columns.astype(np.int64), kept)
    assert isinstance(query, Norms)
    seen = np.unique(rows)
    return Contributions(codes[seen], np.digitize(lengths[seen], query.edges), np.ones_like(seen))


def _root(square: int) -> int:
    """Return an integer square root, rounded up as this package's bounded sum rounds L2 norms.

    Below 2**31 it is the exact ceiling. From there on, it is an upper bound in steps of 2**15.
    """
    if square >= 2**62:
        return _root(2 * (square // 2**31 + 1)) * 2**15
    return math.isqrt(square - 1) + 1 if square else 0


def _in_box(trips: Trajectories, box: Box) -> Ints:
    """Return the positions of the trips that have a point in the box."""
    before = np.append(0, np.cumsum(box.contains(trips.x, trips.y)))
    return np.flatnonzero(np.diff(before[trips.offsets]))


def _norms(query: Query, added: Contributions) -> Floats:
    """Return the length of each trip's vector, in the norm in which the query bounds it."""
    if query.norm == 1:
        return np.bincount(added.trip, np.abs(added.weight)).astype(np.float64)
    entries, place = np.unique(added.trip * query.size + added.column, return_inverse=True)
    squares = np.bincount(entries // query.size, np.bincount(place, added.weight) ** 2)
    return np.sqrt(squares)
