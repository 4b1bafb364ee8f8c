"""The exact answers to a synopsis's queries, added up trip by trip and apart from the mechanism.

It knows a query only by its `records` and `contributions`, so it covers any kind.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Box, Floats, Grid, Ints
from dptraj_opendp.core.data.trajectories import Records, Trajectories
from dptraj_opendp.core.queries import Contributions, PathQuery, Query
from dptraj_opendp.core.transformations import users


class Tally(NamedTuple):
    """The answers, and how far any one record went.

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


def tally(
    queries: Sequence[Query],
    parts: Iterable[Trajectories],
    box: Box,
    cap: int | None = None,
    gap: float | None = None,
) -> Tally:
    """Split, cap and count each of `parts`, which hold whole privacy units."""
    counts = [np.zeros(query.size, dtype=np.int64) for query in queries]
    heaviest, counted, excess = 0.0, 0, None
    for trips in parts:
        if gap is not None:
            trips = users.split_trips(trips, gap)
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
            # The queries of paths on one grid share those paths.
            views = paths if isinstance(query, PathQuery) else {}
            if query.grid not in views:
                views[query.grid] = query.records(trips)
            added = query.contributions(views[query.grid])
            np.add.at(total, added.column, added.weight)
            norms = _norms(query, added)
            heaviest = max(heaviest, largest := float(norms.max(initial=0)) / query.sensitivity)
            if largest > 1:
                excess = (
                    f"one trip adds {norms.max():,.10g} to '{query}', "
                    f"whose sensitivity is {query.sensitivity:,}"
                )
            elif (seen := np.count_nonzero(norms)) > inside:
                excess = f"'{query}' counts {seen:,} trips, and {inside:,} enter the box"
    return Tally(counts, heaviest, counted, excess)


def _in_box(trips: Trajectories, box: Box) -> Ints:
    """The trips that have a point in the box."""
    before = np.append(0, np.cumsum(box.contains(trips.x, trips.y)))
    return np.flatnonzero(np.diff(before[trips.offsets]))


def _norms(query: Query, added: Contributions) -> Floats:
    """The size of each trip's vector, in the norm in which the query bounds it."""
    if query.norm == 1:
        return np.bincount(added.trip, np.abs(added.weight)).astype(np.float64)
    entries, place = np.unique(added.trip * query.size + added.column, return_inverse=True)
    squares = np.bincount(entries // query.size, np.bincount(place, added.weight) ** 2)
    return np.sqrt(squares)
