"""Define the queries that bound the whole vector which a privacy unit adds to another query.

A unit with n trips in the box first has its vector weighed by min(1, K / n). `Norms` tells how long
those vectors are, and `Clipped` adds them up, each held to a bound. One unit's trips fall on
different counts, so in L2 that bound can be far below K.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Final

import attrs
import numpy as np

from dptraj_opendp.core.data.arithmetic import MAX_WEIGHT
from dptraj_opendp.core.data.codes import MAX_VALUES
from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.core.data.tracks import tracks_in
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import InvalidArgument, whole_number
from dptraj_opendp.core.queries.base import SAME_ARRAY, Query, TripQuery, one_each, sorted_codes
from dptraj_opendp.core.queries.bounded_sum import (
    Contributions,
    Norm,
    bounded_sum,
    joined,
    merged,
    norms,
)

ONE_TRIP: Final = 2**16
"""A privacy unit's weighted vector is in fixed point, where this integer stands for one trip."""

MAX_TRIPS_PER_USER: Final = 1_000_000
"""This is the largest value that `max_trips_per_user` may have."""

PIECE_POINTS: Final = 2**17
"""Trips are counted in slices of about this many points, so that a heavy user fits in memory."""


@attrs.frozen(eq=False, repr=False)
class UnitVectors:
    """This sparse matrix holds what each privacy unit of a shard adds to a query, before clipping.

    Unit `unit[i]` adds `weight[i]` to count `column[i]`, and entries are sorted by unit. `trips[u]`
    is how many whole trips unit u stands for once heavy units are weighted down.
    """

    unit: Ints
    column: Ints
    weight: Ints
    trips: Ints


@attrs.frozen
class Weighting:
    """A weighting sums what each privacy unit's trips add to `query`, and weights down heavy units.

    A unit with n trips in the box has its vector multiplied by `min(1, full_trips / n)`.
    """

    query: TripQuery
    full_trips: int

    def __attrs_post_init__(self) -> None:
        whole_number("max_trips_per_user", self.full_trips, 1, MAX_TRIPS_PER_USER)
        if not isinstance(self.query, TripQuery) or self.query.size >= MAX_VALUES:
            raise InvalidArgument(
                f"'{self.query}' cannot be weighted: give a smaller query of trips"
            )

    def vectors(self, trips: Trajectories, by_user: bool) -> UnitVectors:
        """Return the weighted vector of each user if `by_user` is set, or else of each trip.

        With `by_user`, trips whose user is missing are dropped.
        """
        query, units = self.query, trips.units(by_user)
        parts, sizes = [], np.zeros(len(trips), dtype=np.int64)
        for start, piece in trips.pieces(PIECE_POINTS):
            tracks, owners = tracks_in(piece, query.grid.box), units[start : start + len(piece)]
            inside = owners[tracks.trip]
            np.add.at(sizes, inside[inside >= 0], 1)
            for trip, column, weight in query.in_parts(piece, tracks):
                added = Contributions(owners[trip], column, weight)
                parts.append(merged(added.where(added.trip >= 0), query.size))
        unit, column, weight = merged(joined(parts), query.size)
        share = np.minimum(self.full_trips / np.maximum(sizes, 1), 1.0) * ONE_TRIP
        weight = (weight * (share / query.sensitivity)[unit]).astype(np.int64)
        return UnitVectors(unit, column, weight, np.minimum(sizes, self.full_trips))


@attrs.frozen(slots=False)
class UnitQuery(Query):
    """A query of this class reads one vector for each privacy unit, such as a user.

    `weighting` makes each vector from all of the unit's trips. Norms of these vectors are taken in
    L2 if `euclidean` is set, and otherwise in L1.
    """

    weighting: Weighting = attrs.field()
    euclidean: bool

    @weighting.validator
    def _is_the_cores(self, _: object, weighting: object) -> None:
        if type(weighting) is not Weighting:
            raise InvalidArgument(f"expected a Weighting, not {type(weighting).__name__}")

    @property
    def timed(self) -> bool:
        return self.weighting.query.timed

    @abstractmethod
    def contributions(self, vectors: UnitVectors) -> Contributions:
        """Return what each privacy unit adds to the counts, judged by its own vector alone."""

    def count(self, vectors: UnitVectors) -> Ints:
        """Return the counts without noise, with each privacy unit clipped to the sensitivity."""
        added, units = self.contributions(vectors), np.arange(len(vectors.trips))
        return bounded_sum(added, units, self.size, self.sensitivity, self.norm)


@attrs.frozen(slots=False)
class Norms(UnitQuery):
    """This query counts privacy units by the norm of their vectors. `edges` divide the buckets."""

    kind = "norms"
    sensitivity = 1

    edges: Ints = attrs.field(converter=sorted_codes, eq=SAME_ARRAY, repr=False)

    def __str__(self) -> str:
        return f"norms of: {self.weighting.query}"

    @property
    def size(self) -> int:
        return min(len(self.edges) + 1, MAX_VALUES)

    def contributions(self, vectors: UnitVectors) -> Contributions:
        added = Contributions(vectors.unit, vectors.column, vectors.weight)
        unit, lengths = norms(added, 2 if self.euclidean else 1)
        return one_each(unit, np.searchsorted(self.edges, lengths, "right"))


@attrs.frozen(slots=False)
class Clipped(UnitQuery):
    """This query sums the privacy units' vectors, each scaled down to `bound` if it is longer.

    One more count comes last. Each whole trip adds `tally` to it before the scaling, so it tells
    how many trips the other counts stand for.
    """

    kind = "clipped"

    bound: int
    tally: int

    def __attrs_post_init__(self) -> None:
        whole_number("bound", self.bound, 1, MAX_WEIGHT)
        whole_number("tally", self.tally, 0, ONE_TRIP)

    def __str__(self) -> str:
        return str(self.weighting.query)

    @property
    def sensitivity(self) -> int:
        return self.bound

    @property
    def one_trip(self) -> int:
        return ONE_TRIP

    @property
    def norm(self) -> Norm:
        return 2 if self.euclidean else 1

    @property
    def size(self) -> int:
        return self.weighting.query.size + 1

    def contributions(self, vectors: UnitVectors) -> Contributions:
        unit = np.flatnonzero(vectors.trips)
        ends = np.searchsorted(vectors.unit, unit, "right")  # There the entries stay sorted.
        return Contributions(
            np.insert(vectors.unit, ends, unit),
            np.insert(vectors.column, ends, self.size - 1),
            np.insert(vectors.weight, ends, vectors.trips[unit] * self.tally),
        )
