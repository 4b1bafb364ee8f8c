"""Define the public geometry: the box, its grid, and quadtrees whose roots are the grid's cells.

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
"""A grid may have at most this many cells."""

MOVES: Final[Ints] = np.array([(r, c) for r in (-1, 0, 1) for c in (-1, 0, 1) if r or c])
"""This table gives the (row, column) step of each of the eight move symbols."""


def _edge(value: float) -> float:
    try:
        return float(value) + 0.0
    except (TypeError, ValueError):
        raise InvalidArgument(f"the box needs four numbers, and {value!r} is not one") from None


@attrs.frozen
class Box:
    """A box is a closed rectangle in degrees, or in any unit if it is `planar`.

    A box across the antimeridian has an east edge above 180: `Box(170, -20, 190, -10)`. Take it
    from public knowledge, and never from the data.

    Attributes:
        west: The least longitude, or easting.
        south: The least latitude, or northing.
        east: The greatest longitude, or easting.
        north: The greatest latitude, or northing.
        planar: Whether the coordinates are on a plane, and not in degrees.

    Raises:
        InvalidArgument: The box is empty or inverted, or not on the Earth.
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
        """These are the box's west, south, east and north edges."""
        return self.west, self.south, self.east, self.north

    @property
    def aspect(self) -> float:
        """This is the box's width over its height on the ground, at its middle latitude."""
        squeeze = 1.0 if self.planar else math.cos(math.radians((self.south + self.north) / 2))
        return squeeze * (self.east - self.west) / (self.north - self.south)

    def unwrap(self, x: Floats) -> Floats:
        """Return the longitudes `x`, continued past 180 if the box crosses the antimeridian."""
        if self.planar or self.east <= 180:
            return x
        return np.where((x < self.west) & (x >= -180), x + 360, x)

    def wrap(self, x: Floats) -> Floats:
        """Return the longitudes `x`, with those past 180 brought back to the usual range."""
        return x if self.planar or self.east <= 180 else np.where(x > 180, x - 360, x)

    def contains(self, x: Floats, y: Floats) -> Mask:
        """Return which of the points (`x`, `y`) are in the box. NaN and infinity are not."""
        with np.errstate(all="ignore"):
            x = self.unwrap(x)
            return (x >= self.west) & (x <= self.east) & (y >= self.south) & (y <= self.north)


def as_box(box: Box | Sequence[float]) -> Box:
    """Return a `Box`, given one or its four edges in degrees."""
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
    """A grid cuts a box into equal cells, numbered row by row from the south-west corner.

    Attributes:
        box: A `Box`, or its four edges in degrees.
        rows: The number of cells from south to north.
        columns: The number of cells from west to east.

    Raises:
        InvalidArgument: The box is wrong, or there would be more than 1,048,576 cells.
    """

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
        """The grid has this many cells."""
        return self.rows * self.columns

    @cached_property
    def neighbours(self) -> Ints:
        """This table gives the cell to which each move leads from each cell, or -1 off the grid."""
        row, column = np.divmod(np.arange(self.size)[:, None], self.columns)
        row, column = row + MOVES[:, 0], column + MOVES[:, 1]
        inside = (row >= 0) & (row < self.rows) & (column >= 0) & (column < self.columns)
        table = np.where(inside, cell_index(row, column, self.columns), -1)
        table.flags.writeable = False
        return table

    def locate(self, x: Floats, y: Floats) -> Ints:
        """Return the number of the cell of each point (`x`, `y`). All must be in the box."""
        box = self.box
        row = _bin(y, box.south, box.north, self.rows)
        column = _bin(box.unwrap(x), box.west, box.east, self.columns)
        cells: Ints = cell_index(row, column, self.columns)
        return cells

    def place(
        self, cells: Ints, across: Floats | float = 0.5, up: Floats | float = 0.5
    ) -> tuple[Floats, Floats]:
        """Return the x and y of a point in each of the `cells`, by default its centre.

        `across` and `up` are the fractions of a cell's width and height at which the point lies.
        """
        box = self.box
        row, column = np.divmod(cells, self.columns)
        x = box.west + (column + across) * ((box.east - box.west) / self.columns)
        y = box.south + (row + up) * ((box.north - box.south) / self.rows)
        return box.wrap(x), y


def _bin(values: Floats, low: float, high: float, bins: int) -> Ints:
    """Return in which of `bins` equal intervals from `low` to `high` each value lies, from 0."""
    with np.errstate(under="ignore"):
        scaled = values - low
        scaled /= high - low
        scaled *= bins
    index = scaled.astype(np.int64)
    return np.minimum(index, bins - 1, out=index)


def as_grid(box: Box | Sequence[float], shape: int | Sequence[int]) -> Grid:
    """Return the grid over `box` whose `shape` is (rows, columns), or one number for both."""
    sides = tuple(shape) if isinstance(shape, tuple | list) else (shape, shape)
    if len(sides) != 2:
        raise InvalidArgument(f"the grid must be one number or (rows, columns), not {shape!r}")
    return Grid(box, *sides)


MAX_DEPTH: Final = 10
"""A quadtree may halve the sides of a grid cell at most this many times."""


def pixel_grid(grid: Grid, depth: int) -> Grid:
    """Return the finer grid that comes of halving each cell's sides `depth` times."""
    return Grid(grid.box, grid.rows << depth, grid.columns << depth)


def pixel_codes(grid: Grid, depth: int) -> Ints:
    """Return the quadtree code of each pixel at this depth, by row and column.

    A pixel is a grid cell with its sides halved `depth` times. Its code is the cell's number
    followed by `depth` digits in base 4, in Z-order.
    """
    row, column = np.arange(grid.rows << depth), np.arange(grid.columns << depth)
    north, east = (row >> depth) * grid.columns << 2 * depth, column >> depth << 2 * depth
    for bit in range(depth):
        north += (row >> bit & 1) << 2 * bit + 1
        east += (column >> bit & 1) << 2 * bit
    codes: Ints = north[:, None] + east
    return codes


def leaf_sizes(grid: Grid, depth: int, leaves: Ints) -> Ints:
    """Return how many pixels each leaf of a quadtree covers, and refuse leaves that make no tree.

    A pixel is a grid cell with its sides halved `depth` times. `leaves` holds the code of each
    leaf's first pixel, in rising order.
    """
    sizes = np.diff(leaves, append=pixel_grid(grid, depth).size)
    squares = len(leaves) and leaves[0] == 0 and np.isin(sizes, 4 ** np.arange(depth + 1)).all()
    if not squares or (leaves % sizes).any():
        raise InvalidArgument("the leaves must cut every cell into squares of its quadtree")
    return sizes
