"""Define what every query has in common, and the two kinds of record that a query can count."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from dptraj_opendp.core.data import codes
from dptraj_opendp.core.data.grid import Grid, Ints
from dptraj_opendp.core.data.rasterize import rasterize, rasterize_in_parts
from dptraj_opendp.core.data.tracks import Tracks, tracks_in
from dptraj_opendp.core.data.trajectories import CellPaths, Records, Trajectories, frozen_ints
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.queries.bounded_sum import Contributions, Norm, bounded_sum


@attrs.frozen(slots=False)
class Query(ABC):
    """A query is the public description of one vector of counts."""

    kind: ClassVar[str]
    """This is the name under which a synopsis file stores queries of this class."""

    grid: Grid

    @property
    @abstractmethod
    def sensitivity(self) -> int:
        """One record adds a vector of at most this norm to the counts."""

    @property
    def timed(self) -> bool:
        """This is true if the query reads the times of points."""
        return False

    @property
    def one_trip(self) -> int:
        """One whole trip is worth this much in the query's integer counts."""
        return self.sensitivity

    @property
    def norm(self) -> Norm:
        """`sensitivity` is measured in this norm, 1 or 2. A bound in L1 holds in L2 too."""
        return 1

    @property
    @abstractmethod
    def size(self) -> int:
        """The query has this many counts."""


@attrs.frozen(slots=False)
class TripQuery(Query):
    """A query of this class is a sum over trips, of a vector that depends on each trip alone."""

    @abstractmethod
    def in_parts(self, trips: Trajectories, tracks: Tracks) -> Iterator[Contributions]:
        """Yield what each trip adds to the counts, in parts.

        `tracks` are the trips' points in the box.
        """

    @abstractmethod
    def records(self, trips: Trajectories) -> Records:
        """Return the trips in the form that this query counts."""

    @abstractmethod
    def contributions(self, records: Records, /) -> Contributions:
        """Return what each record adds to each count, in the order of the records."""

    def count(self, records: Records, /) -> Ints:
        """Return the counts without noise, with each record's vector clipped to the sensitivity."""
        added, units = self.contributions(records), np.arange(len(records))
        return bounded_sum(added, units, self.size, self.sensitivity, self.norm)


@attrs.frozen(slots=False)
class PathQuery(TripQuery):
    """A query of this class counts paths of cells on its grid."""

    def in_parts(self, trips: Trajectories, tracks: Tracks) -> Iterator[Contributions]:
        inside = tracks.trip  # These trips have a path, in this order.
        for paths in rasterize_in_parts(trips, self.grid):
            added = self.of_paths(paths)
            yield added._replace(trip=inside[added.trip])
            inside = inside[len(paths) :]

    def records(self, trips: Trajectories) -> CellPaths:
        return rasterize(trips, self.grid)

    def contributions(self, records: Records, /) -> Contributions:
        given = records.grid if isinstance(records, CellPaths) else type(records).__name__
        if not isinstance(records, CellPaths) or given != self.grid:
            raise InvalidArgument(f"expected CellPaths on {self.grid}, but was given {given}")
        return self.of_paths(records)

    @abstractmethod
    def of_paths(self, paths: CellPaths) -> Contributions:
        """Return what each path adds to the counts, which must depend on that path alone."""


@attrs.frozen(slots=False)
class TrackQuery(TripQuery):
    """A query of this class reads the raw points of trips that lie in its grid's box.

    So it can see times, and detail finer than a cell, which a path of cells has lost.
    """

    def in_parts(self, trips: Trajectories, tracks: Tracks) -> Iterator[Contributions]:
        yield self.of_tracks(trips, tracks)

    def records(self, trips: Trajectories) -> Trajectories:
        return trips

    def contributions(self, records: Records, /) -> Contributions:
        if not isinstance(records, Trajectories):
            raise InvalidArgument(f"expected Trajectories, but was given {type(records).__name__}")
        return self.of_tracks(records, tracks_in(records, self.grid.box))

    @abstractmethod
    def of_tracks(self, trips: Trajectories, tracks: Tracks) -> Contributions:
        """Return what each trip adds to the counts, which must depend on that trip alone.

        `tracks` indexes the trips' points in the box, and no other points may be used.
        """


def one_each(trip: Ints, column: Ints) -> Contributions:
    """Return the contributions in which trip `trip[i]` adds 1 to count `column[i]`."""
    return Contributions(trip, column, np.ones_like(column))


def own_ints(values: ArrayLike) -> Ints:
    """Return an int64 copy backed by bytes, which not even `flags.writeable` can change."""
    return np.frombuffer(frozen_ints(values).tobytes(), dtype=np.int64)


def sorted_codes(values: ArrayLike) -> Ints:
    """Return an immutable int64 copy of the values, and refuse them unless they rise strictly."""
    keys = own_ints(values)
    if (keys[1:] <= keys[:-1]).any():
        raise InvalidArgument("codes must be sorted and distinct: pass them through numpy.unique")
    if len(keys) > codes.MAX_VALUES:
        raise InvalidArgument(f"a query may name at most {codes.MAX_VALUES:,} codes: name fewer")
    return keys


SAME_ARRAY = attrs.cmp_using(eq=np.array_equal)
"""This makes attrs compare a field that is a numpy array by its values."""
