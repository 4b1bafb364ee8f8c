"""Hold collections of trajectories as ragged arrays: flat values plus offsets.

Record `i` is `values[offsets[i]:offsets[i + 1]]`. Both classes check their shape when built and
expose read-only arrays, so a transformation never meets a malformed collection.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Final, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dptraj_opendp.core.data.arithmetic import STOP, move_symbol
from dptraj_opendp.core.data.grid import Floats, Grid, Ints, Mask
from dptraj_opendp.core.errors import InvalidArgument

NO_USER: Final = -1
"""A trajectory whose user id is missing has this user code."""

_Scalar = TypeVar("_Scalar", bound=np.generic)


def _read_only(values: ArrayLike, dtype: type[_Scalar]) -> NDArray[_Scalar]:
    array = np.asarray(values, dtype=dtype).view()
    if array.ndim != 1:
        raise InvalidArgument("expected a one-dimensional array: flatten it and give offsets")
    array.flags.writeable = False
    return array


def frozen_ints(values: ArrayLike) -> Ints:
    """Return the values as a read-only, one-dimensional int64 view."""
    return _read_only(values, np.int64)


def _floats(values: ArrayLike) -> Floats:
    return _read_only(values, np.float64)


def _optional_ints(values: ArrayLike | None) -> Ints | None:
    return None if values is None else frozen_ints(values)


def _optional_floats(values: ArrayLike | None) -> Floats | None:
    return None if values is None else _floats(values)


def offsets_of(lengths: ArrayLike) -> Ints:
    """Return where records of these lengths start in a flat array, and then their total length."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def spans(starts: Ints, lengths: Ints) -> Ints:
    """Return the indices `starts[i], ..., starts[i] + lengths[i] - 1`, for each `i` in turn."""
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)


def run_starts(*keys: NDArray[np.generic]) -> Mask:
    """Return which positions differ from the one before them in any key. The first always does."""
    starts = np.zeros(len(keys[0]), dtype=np.bool_)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def _check_offsets(offsets: Ints, size: int) -> None:
    if len(offsets) == 0 or offsets[0] != 0 or offsets[-1] != size or (np.diff(offsets) < 0).any():
        raise InvalidArgument("offsets must rise from 0 to the number of values")


@attrs.frozen(eq=False, repr=False)
class Trajectories:
    """This collection holds raw trajectories, which may be empty and may have any coordinates.

    Attributes:
        x: Longitude (or easting) of every point.
        y: Latitude (or northing) of every point.
        offsets: Where each trajectory starts, and then the number of points.
        users: A code for each trajectory's user, negative if missing. Without it, each
            trajectory is a user of its own.
        times: For every point, seconds since 1970 in UTC, or NaN if missing.
    """

    x: Floats = attrs.field(converter=_floats)
    y: Floats = attrs.field(converter=_floats)
    offsets: Ints = attrs.field(converter=frozen_ints)
    users: Ints | None = attrs.field(default=None, converter=_optional_ints)
    times: Floats | None = attrs.field(default=None, converter=_optional_floats)

    def __attrs_post_init__(self) -> None:
        _check_offsets(self.offsets, len(self.x))
        if len(self.y) != len(self.x) or (
            self.times is not None and len(self.times) != len(self.x)
        ):
            raise InvalidArgument("x, y and times must have one value for each point")
        if self.users is not None and len(self.users) != len(self):
            raise InvalidArgument("users must have one code for each trajectory")

    @classmethod
    def from_lists(
        cls, trajectories: Iterable[Sequence[Sequence[float]]], users: Sequence[int] | None = None
    ) -> Trajectories:
        """Build a small collection from Python lists.

        Args:
            trajectories: A list of points for each, as `(x, y)` or as `(x, y, seconds)`.
            users: A code for each trajectory's user.

        Returns:
            The trajectories, with times if every point has one.

        Raises:
            InvalidArgument: `users` has another length.
        """
        records = list(trajectories)
        points = [point for record in records for point in record]
        timed = bool(points) and all(len(point) == 3 for point in points)
        return cls(
            [point[0] for point in points],
            [point[1] for point in points],
            offsets_of([len(record) for record in records]),
            users,
            [point[2] for point in points] if timed else None,
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> Ints:
        """This gives the number of points of each trajectory."""
        return np.diff(self.offsets)

    @property
    def owners(self) -> Ints:
        """This gives each trajectory's user code. Without `users`, each has a code of its own."""
        return np.arange(len(self)) if self.users is None else self.users

    def units(self, by_user: bool) -> Ints:
        """Return a number from 0 for the privacy unit of each trajectory.

        With `by_user`, a user's trajectories share a number, and one whose user is missing gets -1.
        Otherwise each trajectory is its own unit.
        """
        if not by_user:
            return np.arange(len(self))
        return np.where(self.owners < 0, -1, np.unique(self.owners, return_inverse=True)[1])

    def pieces(self, points: int) -> Iterator[tuple[int, Trajectories]]:
        """Yield slices of about this many `points`, each with the index of its first trip."""
        cuts = np.flatnonzero(np.diff(self.offsets[:-1] // points)) + 1
        for start, end in pairwise([0, *cuts.tolist(), len(self)]):
            offsets = self.offsets[start : end + 1]
            yield start, self._subset(slice(offsets[0], offsets[-1]), offsets - offsets[0], None)

    def take(self, indices: Ints) -> Trajectories:
        """Return a collection of the trajectories at these `indices`."""
        lengths = self.lengths[indices]
        points = spans(self.offsets[indices], lengths)
        users = None if self.users is None else self.users[indices]
        return self._subset(points, offsets_of(lengths), users)

    def keep_points(self, keep: Mask) -> Trajectories:
        """Return the same trajectories with only the points that `keep` marks."""
        if keep.all():
            return self
        dropped_before = np.searchsorted(np.flatnonzero(~keep), self.offsets)
        return self._subset(keep, self.offsets - dropped_before, self.users)

    def _subset(
        self, points: Ints | Mask | slice, offsets: Ints, users: Ints | None
    ) -> Trajectories:
        times = None if self.times is None else self.times[points]
        return Trajectories(self.x[points], self.y[points], offsets, users, times)


@attrs.frozen(eq=False, repr=False)
class CellPaths:
    """This collection holds paths on a grid, in which each step goes to a neighbouring cell.

    Attributes:
        grid: The grid whose cells are meant.
        cells: The cells of all the paths, one path after the other. Each path has at least one.
        offsets: Where each path starts, and then the number of cells.

    Raises:
        InvalidArgument: A path is empty, leaves the grid or jumps over a cell.
    """

    grid: Grid
    cells: Ints = attrs.field(converter=frozen_ints)
    offsets: Ints = attrs.field(converter=frozen_ints)
    symbols: NDArray[np.int8] = attrs.field(init=False)
    """This gives the move from each cell to the next one, or `STOP` at the end of a path."""

    def __attrs_post_init__(self) -> None:
        cells, grid = self.cells, self.grid
        _check_offsets(self.offsets, len(cells))
        if (self.lengths == 0).any():
            raise InvalidArgument("every path needs at least one cell")
        if len(cells) and (cells.min() < 0 or cells.max() >= grid.size):
            raise InvalidArgument(f"cells must be numbered from 0 to {grid.size - 1}")
        narrow = cells.astype(np.int32)
        row = narrow // grid.columns
        column = narrow - row * grid.columns
        row_step, column_step = np.roll(row, -1) - row, np.roll(column, -1) - column
        adjacent = np.maximum(np.abs(row_step), np.abs(column_step)) == 1
        adjacent[self.offsets[1:] - 1] = True
        if not adjacent.all():
            raise InvalidArgument("each step of a path must go to one of the 8 neighbouring cells")
        symbols = move_symbol(row_step, column_step).astype(np.int8)
        symbols[self.offsets[1:] - 1] = STOP
        object.__setattr__(self, "symbols", _read_only(symbols, np.int8))

    @classmethod
    def from_lists(cls, grid: Grid, paths: Iterable[Sequence[int]]) -> CellPaths:
        """Build a small collection from Python lists.

        Args:
            grid: The grid whose cells are meant.
            paths: A list of cell numbers for each path.

        Returns:
            The paths.

        Raises:
            InvalidArgument: A path is empty, leaves the grid or jumps over a cell.
        """
        records = list(paths)
        cells = [cell for record in records for cell in record]
        return cls(grid, cells, offsets_of([len(record) for record in records]))

    def to_lists(self) -> list[list[int]]:
        """Return a list of cell numbers for each path."""
        return [part.tolist() for part in np.split(self.cells, self.offsets[1:])[:-1]]

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def lengths(self) -> Ints:
        """This gives the number of cells of each path."""
        return frozen_ints(np.diff(self.offsets))

    @property
    def path_index(self) -> Ints:
        """This gives, for each entry of `cells`, the position of its path."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def steps(self) -> Ints:
        """This gives, for each entry of `cells`, how many cells come before it in its path."""
        return spans(np.zeros(len(self), dtype=np.int64), self.lengths)

    def take(self, indices: Ints) -> CellPaths:
        """Return a collection of the paths at these `indices`."""
        lengths = self.lengths[indices]
        cells = self.cells[spans(self.offsets[indices], lengths)]
        return CellPaths(self.grid, cells, offsets_of(lengths))


Records = Trajectories | CellPaths


def end_cells(paths: CellPaths) -> tuple[Ints, Ints]:
    """Return the first cell of each path, and the last cell of each."""
    return paths.cells[paths.offsets[:-1]], paths.cells[paths.offsets[1:] - 1]
