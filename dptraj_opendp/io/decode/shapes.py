"""Hold the points of a column of geometries in arrays, however the column was written."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum

import attrs
import numpy as np
import polars as pl
from numpy.typing import NDArray

from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.data.points import Runs
from dptraj_opendp.core.data.trajectories import offsets_of
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.sharding import concatenate
from dptraj_opendp.io.context import ReadContext


class Kind(IntEnum):
    """This says whether a geometry is empty, a point, a line, something else, or unreadable.

    A MultiLineString, a MultiPoint, or the lines of a GeometryCollection count as one line.
    """

    EMPTY = 0
    POINT = 1
    LINE = 2
    OTHER = 3
    UNREADABLE = 4


@attrs.frozen(eq=False)
class Shapes:
    """This holds a column of geometries as flat arrays.

    Attributes:
        kinds: This gives the `Kind` of each geometry.
        lengths: This gives the number of points of each geometry.
        values: This maps `x`, `y` and any times to their values at all points, in order.
    """

    kinds: Ints
    lengths: Ints
    values: dict[str, Floats]

    def filter(self, keep: Mask) -> Shapes:
        """Return the geometries at which the boolean mask `keep` is true."""
        if keep.all():
            return self
        points = np.repeat(keep, self.lengths)
        values = {name: column[points] for name, column in self.values.items()}
        return Shapes(self.kinds[keep], self.lengths[keep], values)

    def first_points(self) -> dict[str, Floats]:
        """Return `x` and `y` of the first point of each geometry, or NaN if it has none."""
        first = np.where(self.lengths > 0, offsets_of(self.lengths)[:-1], -1)
        return {axis: np.append(self.values[axis], np.nan)[first] for axis in "xy"}


def without_points(kind: Kind, count: int) -> Shapes:
    """Return `count` geometries of this kind that have no points."""
    nothing = {"x": np.empty(0), "y": np.empty(0)}
    return Shapes(np.full(count, kind, np.int64), np.zeros(count, np.int64), nothing)


def merged(groups: Sequence[tuple[Ints, Shapes]]) -> Shapes:
    """Join groups of geometries that were decoded separately into one column, in row order.

    Each group is a pair of its row numbers and its geometries.
    """
    if len(groups := [group for group in groups if len(group[0])]) < 2:
        return groups[0][1] if groups else without_points(Kind.EMPTY, 0)
    runs = concatenate([Runs(pl.DataFrame([s.kinds]), s.lengths, s.values) for _, s in groups])
    runs = runs.take(np.argsort(np.concatenate([rows for rows, _ in groups])))
    return Shapes(runs.keys.to_series().to_numpy(), runs.lengths, runs.values)


def converted(shapes: Shapes, systems: NDArray[np.generic], context: ReadContext) -> Shapes:
    """Convert geometries to degrees, each from the CRS that `systems` gives for it.

    0 or None stands for the schema's CRS. A geometry whose CRS cannot be converted becomes
    unreadable, or raises `InvalidInput` if the schema was guessed.
    """
    groups = []
    for crs in dict.fromkeys(systems.tolist()):
        part = shapes.filter(rows := systems == crs)
        try:
            places = context.in_crs(crs or None).placed(part.values["x"], part.values["y"])
            part = attrs.evolve(part, values=part.values | places)
        except InvalidInput as error:
            context.reject("records in a CRS that cannot be converted", error, rows.sum())
            part = without_points(Kind.UNREADABLE, len(part.kinds))
        groups.append((np.flatnonzero(rows), part))
    return merged(groups)
