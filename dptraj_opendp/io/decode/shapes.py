"""The points of a column of geometries, however they were written."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.data.points import Runs
from dptraj_opendp.core.data.trajectories import offsets_of
from dptraj_opendp.ingest.sharding import concatenate


class Kind(IntEnum):
    """What a cell holds. A multi-line or multi-point is one line, and so are a collection's."""

    EMPTY = 0
    POINT = 1
    LINE = 2
    OTHER = 3
    UNREADABLE = 4


@attrs.frozen(eq=False)
class Shapes:
    """The kind and the number of points of each cell, and `x`, `y` and any times of all points."""

    kinds: Ints
    lengths: Ints
    values: dict[str, Floats]

    def filter(self, keep: Mask) -> Shapes:
        """The marked cells."""
        points = np.repeat(keep, self.lengths)
        values = {name: column[points] for name, column in self.values.items()}
        return Shapes(self.kinds[keep], self.lengths[keep], values)

    def first_points(self) -> dict[str, Floats]:
        """`x` and `y` of the first point of each cell, NaN if it has none."""
        first = np.where(self.lengths > 0, offsets_of(self.lengths)[:-1], -1)
        return {axis: np.append(self.values[axis], np.nan)[first] for axis in "xy"}


def pointless(kind: Kind, count: int) -> Shapes:
    """Cells without points."""
    nothing = {"x": np.empty(0), "y": np.empty(0)}
    return Shapes(np.full(count, kind, np.int64), np.zeros(count, np.int64), nothing)


def merged(groups: Sequence[tuple[Ints, Shapes]]) -> Shapes:
    """Cells that were parsed in groups, each given with its rows, back in the order of the rows."""
    if len(groups := [group for group in groups if len(group[0])]) < 2:
        return groups[0][1] if groups else pointless(Kind.EMPTY, 0)
    runs = concatenate([Runs(pl.DataFrame([s.kinds]), s.lengths, s.values) for _, s in groups])
    runs = runs.take(np.argsort(np.concatenate([rows for rows, _ in groups])))
    return Shapes(runs.keys.to_series().to_numpy(), runs.lengths, runs.values)
