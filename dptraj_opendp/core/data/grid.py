"""Public geometry: the box, the grid over it, and quadtrees whose roots are the grid's cells.

None of it is derived from private data, except through noisy answers.

At `depth`, a cell holds `4**depth` pixels. A pixel's code is its cell's number followed by `depth`
digits in base 4, each of which names a quarter: south-west, south-east, north-west or north-east.
So a square of a quadtree is a range of codes, and a tree is the sorted first codes of its leaves.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Final

import attrs
import numpy as np
from numpy.typing import NDArray

from dptraj_opendp.core.data.arithmetic import cell_index
from dptraj_opendp.core.errors import InvalidArgument, whole_number

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

MAX_CELLS: Final = 2**20

MOVES: Final[Ints] = np.array([(r, c) for r in (-1, 0, 1) for c in (-1, 0, 1) if r or c])
"""The (row, column) step of each move symbol."""


def _edge(value: float) -> float:
    try:
        return float(value) + 0.0
    except (TypeError, ValueError):
        raise InvalidArgument(f"the box needs four numbers, and {value!r} is not one") from None


@attrs.frozen
class Box:
    """A closed rectangle in degrees, or in any unit if `planar`.

    A box across the antimeridian has an east edge above 180: `Box(170, -20, 190, -10)`.
    """

    west: float = attrs.field(converter=_edge)
    south: float = attrs.field(converter=_edge)
    east: float = attrs.field(converter=_edge)
    north: float = attrs.field(converter=_edge)
    planar: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not all(abs(edge) <= 1e15 for edge in self.edges):
            raise InvalidArgument(f"the box {self} must have finite edges, at most 1e15 in size")
        if self.south >= self.north:
            raise InvalidArgument(f"the box {self} is inverted or empty: give W,S,E,N with S < N")
        if self.west >= self.east:
            raise InvalidArgument(
                f"the box {self} is inverted or empty: give W,S,E,N with W < E "
                "(to cross the antimeridian, add 360 to E)"
            )
        on_earth = -180 <= self.west <= 180 and self.east <= self.west + 360
        if not self.planar and not (on_earth and self.south >= -90 and self.north <= 90):
            raise InvalidArgument(
                f"the box {self} is not in degrees: give W,S,E,N with longitude first, "
                "or declare planar coordinates (--planar, or planar=True in a Box)"
            )

    def __str__(self) -> str:
        return ",".join(f"{edge:.12g}" for edge in self.edges)

    @property
    def edges(self) -> tuple[float, float, float, float]:
        """West, south, east and north."""
        return self.west, self.south, self.east, self.north

    @property
    def aspect(self) -> float:
        """Width over height on the ground, at the middle latitude."""
        squeeze = 1.0 if self.planar else math.cos(math.radians((self.south + self.north) / 2))
        return squeeze * (self.east - self.west) / (self.north - self.south)

    def unwrap(self, x: Floats) -> Floats:
        """Continue longitudes past 180 if the box does."""
        if self.planar or self.east <= 180:
            return x
        return np.where((x < self.west) & (x >= -180), x + 360, x)

    def wrap(self, x: Floats) -> Floats:
        """The inverse of `unwrap`."""
        return x if self.planar or self.east <= 180 else np.where(x > 180, x - 360, x)

    def contains(self, x: Floats, y: Floats) -> Mask:
        """Which points are in the box. NaN and infinity are not."""
        with np.errstate(all="ignore"):
            x = self.unwrap(x)
            return (x >= self.west) & (x <= self.east) & (y >= self.south) & (y <= self.north)


def as_box(box: Box | Sequence[float]) -> Box:
    """Accept a `Box` or its four edges in degrees."""
    if isinstance(box, Box):
        return box
    if isinstance(box, str) or not hasattr(box, "__len__") or len(box) != 4:
        raise InvalidArgument(
            f"the box must be (west, south, east, north), not {box!r}; "
            "take it from public knowledge, never from the data"
        )
    return Box(*box)


def _side(value: int) -> int:
    return whole_number("the number of grid rows or columns", value, 1, MAX_CELLS)


@attrs.frozen
class Grid:
    """Equal cells over a box, numbered row by row from the south-west corner."""

    box: Box = attrs.field(converter=as_box)
    rows: int = attrs.field(converter=_side)
    columns: int = attrs.field(converter=_side)

    def __attrs_post_init__(self) -> None:
        if self.size > MAX_CELLS:
            raise InvalidArgument(
                f"a {self.rows}x{self.columns} grid is past the limit of {MAX_CELLS:,} cells: "
                "choose a coarser one"
            )

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.rows * self.columns

    @cached_property
    def neighbours(self) -> Ints:
        """For each cell and move, the cell that it leads to, or -1 off the grid."""
        row, column = np.divmod(np.arange(self.size)[:, None], self.columns)
        row, column = row + MOVES[:, 0], column + MOVES[:, 1]
        inside = (row >= 0) & (row < self.rows) & (column >= 0) & (column < self.columns)
        table = np.where(inside, cell_index(row, column, self.columns), -1)
        table.flags.writeable = False
        return table

    def locate(self, x: Floats, y: Floats) -> Ints:
        """The cell of each point. Every point must be in the box."""
        box = self.box
        row = _bin(y, box.south, box.north, self.rows)
        column = _bin(box.unwrap(x), box.west, box.east, self.columns)
        cells: Ints = cell_index(row, column, self.columns)
        return cells

    def place(
        self, cells: Ints, across: Floats | float = 0.5, up: Floats | float = 0.5
    ) -> tuple[Floats, Floats]:
        """The point at these fractions of each cell's width and height: by default its centre."""
        box = self.box
        row, column = np.divmod(cells, self.columns)
        x = box.west + (column + across) * ((box.east - box.west) / self.columns)
        y = box.south + (row + up) * ((box.north - box.south) / self.rows)
        return box.wrap(x), y


def _bin(values: Floats, low: float, high: float, bins: int) -> Ints:
    with np.errstate(under="ignore"):
        scaled = values - low
        scaled /= high - low
        scaled *= bins
    index = scaled.astype(np.int64)
    return np.minimum(index, bins - 1, out=index)


def as_grid(box: Box | Sequence[float], shape: int | Sequence[int]) -> Grid:
    """Accept one number for a grid with as many rows as columns, or (rows, columns)."""
    sides = tuple(shape) if isinstance(shape, tuple | list) else (shape, shape)
    if len(sides) != 2:
        raise InvalidArgument(f"the grid must be one number or (rows, columns), not {shape!r}")
    return Grid(box, *sides)


MAX_DEPTH: Final = 10


def pixel_grid(grid: Grid, depth: int) -> Grid:
    """The grid of the pixels."""
    return Grid(grid.box, grid.rows << depth, grid.columns << depth)


def pixel_codes(grid: Grid, depth: int) -> Ints:
    """The code of each pixel, by row and column."""
    row, column = np.arange(grid.rows << depth), np.arange(grid.columns << depth)
    north, east = (row >> depth) * grid.columns << 2 * depth, column >> depth << 2 * depth
    for bit in range(depth):
        north += (row >> bit & 1) << 2 * bit + 1
        east += (column >> bit & 1) << 2 * bit
    codes: Ints = north[:, None] + east
    return codes


def leaf_sizes(grid: Grid, depth: int, leaves: Ints) -> Ints:
    """The pixels in each leaf. Refuses codes that do not cut the cells into squares of the tree."""
    sizes = np.diff(leaves, append=pixel_grid(grid, depth).size)
    squares = len(leaves) and leaves[0] == 0 and np.isin(sizes, 4 ** np.arange(depth + 1)).all()
    if not squares or (leaves % sizes).any():
        raise InvalidArgument("the leaves must cut every cell into squares of its quadtree")
    return sizes
