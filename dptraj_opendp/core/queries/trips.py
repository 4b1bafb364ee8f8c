"""Define histograms of whole paths, in which each path adds 1 to exactly one count."""

from __future__ import annotations

from functools import cached_property
from typing import Final

import attrs
import numpy as np

from dptraj_opendp.core.data import codes
from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, end_cells
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.queries.base import SAME_ARRAY, PathQuery, one_each, own_ints
from dptraj_opendp.core.queries.bounded_sum import Contributions

# The lower edges of the buckets. Saved synopses depend on them.
_REACH: Final = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 30, 45, 70, 110, 180, 300])
_DETOUR: Final = np.array([0, 1, 2, 3, 5, 8, 14, 26, 60])


@attrs.frozen(slots=False)
class TripShapes(PathQuery):
    """This query counts paths by their reach and their detour.

    The reach is the fewest moves from start to end, and the detour is the moves beyond that.
    """

    kind = "trip_shapes"
    sensitivity = 1

    def __str__(self) -> str:
        return "trips by reach and detour"

    @cached_property
    def _reaches(self) -> Ints:
        return _REACH[: np.searchsorted(_REACH, max(self.grid.rows, self.grid.columns))]

    @property
    def size(self) -> int:
        return len(self._reaches) * len(_DETOUR)

    @property
    def lengths(self) -> Floats:
        """This gives, for each bucket of reach and detour, about how many cells its paths have."""
        reach, detour = ((e + np.append(e[1:] - 1, e[-1])) / 2 for e in (self._reaches, _DETOUR))
        lengths: Floats = (1 + reach[:, None] + detour).ravel()
        return lengths

    def of_paths(self, paths: CellPaths) -> Contributions:
        row, column = np.divmod(np.stack(end_cells(paths)), self.grid.columns)
        reach = np.maximum(np.abs(row[1] - row[0]), np.abs(column[1] - column[0]))
        far = np.searchsorted(self._reaches[1:], reach, side="right")
        winding = np.searchsorted(_DETOUR[1:], paths.lengths - 1 - reach, side="right")
        return one_each(np.arange(len(paths)), far * len(_DETOUR) + winding)


@attrs.frozen(slots=False)
class LastCells(PathQuery):
    """This query counts paths by the cell in which they end."""

    kind = "last_cells"
    sensitivity = 1

    def __str__(self) -> str:
        return "ends by cell"

    @property
    def size(self) -> int:
        return self.grid.size

    def of_paths(self, paths: CellPaths) -> Contributions:
        return one_each(np.arange(len(paths)), end_cells(paths)[1])


@attrs.frozen(slots=False)
class ZonePairs(PathQuery):
    """This query counts paths by the zone in which they start and the zone in which they end.

    `zones` gives the zone of each cell, numbered from 0.
    """

    kind = "zone_pairs"
    sensitivity = 1

    zones: Ints = attrs.field(converter=own_ints, eq=SAME_ARRAY, repr=False)

    def __attrs_post_init__(self) -> None:
        if len(self.zones) != self.grid.size or self.zones.min() < 0:
            raise InvalidArgument("give each cell of the grid one zone, numbered from 0")
        if self.size > codes.MAX_VALUES:
            raise InvalidArgument(f"{self._count:,} zones make too many pairs: merge some")

    def __str__(self) -> str:
        return f"trips between {self._count} zones"

    @cached_property
    def _count(self) -> int:
        return int(self.zones.max()) + 1

    @property
    def size(self) -> int:
        return self._count**2

    def of_paths(self, paths: CellPaths) -> Contributions:
        start, end = end_cells(paths)
        return one_each(np.arange(len(paths)), self.zones[start] * self._count + self.zones[end])
