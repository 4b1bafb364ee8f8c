"""A flat map of the box in metres, its square pixels, and the share of a line in each of them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Final

import attrs
import numpy as np

from dptraj_opendp.core.data.grid import Box, Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import offsets_of, spans
from dptraj_opendp.evaluation.geometry import box_size

SHIFT: Final = (math.sqrt(2) - 1, (math.sqrt(5) - 1) / 2)
"""How much of a pixel lies west and south of the box: irrational, so that no grid lines up."""

_LONGEST: Final = 204_800  # 2,048 pixels of 100 m, which bounds the memory and the cost of a line.
_SHORTEST: Final = 500  # Below this the box is a few pixels, and any two data sets would agree.
_TOWN: Final = 12_800  # The least that such a box is enlarged to.
_PIECES: Final = 2**16  # Pieces of lines that are cut at once: they stay in the processor's cache.


def reduction(box: Box) -> float:
    """The metres on the ground in a metre of the map: 1, or a power of two for an extreme box."""
    side = max(_metres(box))
    if _SHORTEST <= side <= _LONGEST:
        return 1.0
    if side > _LONGEST:
        return math.ldexp(1, math.ceil(math.log2(side / _LONGEST)))
    return math.ldexp(1, max(math.floor(math.log2(side) - math.log2(_TOWN)), -1074))


def _metres(box: Box) -> tuple[float, float]:
    if box.planar:
        return box.east - box.west, box.north - box.south
    width, height = box_size(box)
    return 1000 * width, 1000 * height


def map_size(box: Box) -> tuple[float, float]:
    """The width and height of the box on the map."""
    width, height = _metres(box)
    return width / reduction(box), height / reduction(box)


def project(box: Box, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """How far east and north of the box's corner each of its points lies on the map."""
    width, height = map_size(box)
    east = (box.unwrap(x) - box.west) / (box.east - box.west) * width
    return east, (y - box.south) / (box.north - box.south) * height


@attrs.frozen
class Pixels:
    """Squares of `side` metres over the map of a box, numbered row by row from the south-west."""

    box: Box
    side: float

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        width, height = map_size(self.box)
        return int(height / self.side + SHIFT[1]) + 1, int(width / self.side + SHIFT[0]) + 1

    @property
    def size(self) -> int:
        """The number of pixels."""
        return math.prod(self.shape)

    def locate(self, east: Floats, north: Floats) -> Ints:
        """The pixel of each point of the map."""
        across, up = self._scaled(east, north)
        return up.astype(np.int64) * self.shape[1] + across.astype(np.int64)

    def draw(self, east: Floats, north: Floats, weights: Floats) -> Floats:
        """Spread `weights[i]` evenly along the line from point `i` to the next, pixel by pixel."""
        across, up = self._scaled(east, north)
        drawn, columns = np.zeros(self.size), self.shape[1]
        for lines in _batches(np.abs(np.diff(across)) + np.abs(np.diff(up)) + 1, weights > 0):
            line, column, enters, leaves = _cut(across[lines], across[lines + 1])
            low, high = up[lines][line], up[lines + 1][line]
            ends = (np.where(t == 1, high, low + t * (high - low)) for t in (enters, leaves))
            weight = weights[lines][line] * (leaves - enters)
            piece, row, enters, leaves = _cut(*ends)
            np.add.at(drawn, row * columns + column[piece], weight[piece] * (leaves - enters))
        return drawn

    def _scaled(self, east: Floats, north: Floats) -> tuple[Floats, Floats]:
        return east / self.side + SHIFT[0], north / self.side + SHIFT[1]


def _batches(pieces: Floats, wanted: Mask) -> Iterator[Ints]:
    """The wanted lines, in batches of about `_PIECES` pieces."""
    lines = np.flatnonzero(wanted)
    before = offsets_of(pieces[lines].astype(np.int64))
    bounds = np.searchsorted(before, np.arange(0, before[-1], _PIECES)).tolist()
    return (lines[start:end] for start, end in pairwise([*bounds, len(lines)]))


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
