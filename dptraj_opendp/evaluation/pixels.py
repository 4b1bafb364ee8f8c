"""Lay square pixels over a flat map of the box, and measure how much of a line is in each.

The map is in metres, except that a very large or very small box is rescaled by `reduction`.
"""

from __future__ import annotations

import math
from typing import Final

import attrs
import numpy as np

from dptraj_opendp._geometry import batches, ground_size, to_map
from dptraj_opendp.core.data.grid import Box, Floats, Ints
from dptraj_opendp.core.data.trajectories import spans

SHIFT: Final = (math.sqrt(2) - 1, (math.sqrt(5) - 1) / 2)
"""The metrics' pixels start these shares of a pixel west and south of the box's corner.

The shares are irrational, so that the pixels line up with no grid that a synthesis may have used.
"""

_LONGEST: Final = 204_800
"""For the map metrics, a box with a side of more metres than this is scaled down.

That leaves at most 2,048 pixels of 100 m a side, which bounds memory and the cost of a line.
"""
_SHORTEST: Final = 500
"""For the map metrics, a box whose longer side has fewer metres than this is scaled up.

It would be only a few pixels, on which any two data sets would agree.
"""
_ENLARGED: Final = 12_800
"""The map metrics scale a tiny box up until its longer side is at least this many metres."""
_PIECES: Final = 2**16
"""Lines are rasterized in batches that cross about this many pixels, to fit the CPU's cache."""


def reduction(box: Box) -> float:
    """Return the factor by which the map metrics shrink the box: ground distance over map distance.

    It is 1, except that a very large or very small box is rescaled by a power of 2.
    """
    side = max(ground_size(box))
    if _SHORTEST <= side <= _LONGEST:
        return 1.0
    if side > _LONGEST:
        return math.ldexp(1, math.ceil(math.log2(side / _LONGEST)))
    return math.ldexp(1, max(math.floor(math.log2(side) - math.log2(_ENLARGED)), -1074))


def map_size(box: Box) -> tuple[float, float]:
    """Return the box's width and height in metres, rescaled if it is very large or very small."""
    width, height = ground_size(box)
    return width / reduction(box), height / reduction(box)


def project(box: Box, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return how many metres each point lies east and north of the box's south-west corner.

    The metres are rescaled by `reduction` if the box is very large or very small.
    """
    points = to_map(box, x, y, math.hypot(*map_size(box)))
    return points.real, points.imag


@attrs.frozen
class Pixels:
    """Square pixels of `side` metres cover the map of a box, row by row from the south-west."""

    box: Box
    side: float

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of rows and columns."""
        width, height = map_size(self.box)
        return int(height / self.side + SHIFT[1]) + 1, int(width / self.side + SHIFT[0]) + 1

    @property
    def size(self) -> int:
        """Return the number of pixels."""
        return math.prod(self.shape)

    def locate(self, east: Floats, north: Floats) -> Ints:
        """Return the pixel that holds each point of the map."""
        across, up = self._scaled(east, north)
        return up.astype(np.int64) * self.shape[1] + across.astype(np.int64)

    def draw(self, east: Floats, north: Floats, weights: Floats) -> Floats:
        """Rasterize line segments, and return the total weight in each pixel.

        `weights[i]` is spread evenly along the segment from point `i` to the next.
        """
        across, up = self._scaled(east, north)
        drawn, columns = np.zeros(self.size), self.shape[1]
        pieces = np.abs(np.diff(across)) + np.abs(np.diff(up)) + 1
        wanted = np.flatnonzero(weights > 0)
        for batch in batches(pieces[wanted], _PIECES):
            lines = wanted[batch]
            line, column, enters, leaves = _cut(across[lines], across[lines + 1])
            low, high = up[lines][line], up[lines + 1][line]
            ends = (np.where(t == 1, high, low + t * (high - low)) for t in (enters, leaves))
            weight = weights[lines][line] * (leaves - enters)
            piece, row, enters, leaves = _cut(*ends)
            np.add.at(drawn, row * columns + column[piece], weight[piece] * (leaves - enters))
        return drawn

    def _scaled(self, east: Floats, north: Floats) -> tuple[Floats, Floats]:
        """Convert metres on the map to pixel sides from the corner of the first pixel."""
        return east / self.side + SHIFT[0], north / self.side + SHIFT[1]


def _cut(start: Floats, end: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Cut intervals of positive numbers at the whole numbers.

    Returns each piece's interval, the whole number below it, and the two fractions of the way
    from `start` to `end` between which it lies.
    """
    first = np.minimum(start, end).astype(np.int64)
    counts = np.maximum(start, end).astype(np.int64) - first + 1
    interval, whole = np.repeat(np.arange(len(start)), counts), spans(first, counts)
    # An interval without width is one piece, which the clip below takes from 0 to 1.
    rate = (1 / np.where(start == end, 1e-300, end - start))[interval]
    below = whole - start[interval]
    one, other = below * rate, (below + 1) * rate
    return interval, whole, np.minimum(one, other).clip(0, 1), np.maximum(one, other).clip(0, 1)
