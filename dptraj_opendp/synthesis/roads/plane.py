"""Provide the geometry of roads, on a flat map of the box in metres.

A *place* is a point of that map, as the complex number `east + 1j * north`.
"""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp._geometry import Points, from_map, ground_size, step_lengths, to_map
from dptraj_opendp.core.data.grid import Box, Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import offsets_of
from dptraj_opendp.synthesis.roads.compiled import subroutine

_SMALLEST: Final = 500.0
"""A box in planar coordinates is taken to be in metres if its diagonal is at least this long.

The value was chosen by judgement.
"""
_TOWN: Final = 20_000.0
"""A planar box that is too small to be in metres is given a diagonal of this many metres."""


def extent(box: Box) -> complex:
    """Return the box's width and height in metres, as the complex number `width + 1j * height`.

    A planar box that is too small to be in metres is scaled up to the size of a town.
    """
    corner = complex(*ground_size(box))
    return corner / abs(corner) * _TOWN if box.planar and abs(corner) < _SMALLEST else corner


def to_places(box: Box, x: Floats, y: Floats) -> Points:
    """Project coordinates to complex numbers, in metres east and north of the box's corner."""
    return to_map(box, x, y, abs(extent(box)))


def from_places(box: Box, places: Points) -> tuple[Floats, Floats]:
    """Return the x and y of points given as `east + 1j * north` metres from the box's corner.

    This undoes `to_places`.
    """
    return from_map(box, places, abs(extent(box)))


@subroutine
def squared(offset: complex) -> float:
    """Return the square of a vector's length."""
    return offset.real**2 + offset.imag**2


@subroutine
def squared_gap(place: complex, start: complex, end: complex) -> float:
    """Return the square of the distance from a place to the segment from `start` to `end`."""
    chord, offset = end - start, place - start
    share = (offset.real * chord.real + offset.imag * chord.imag) / (squared(chord) + 1e-9)
    return squared(offset - min(max(share, 0.0), 1.0) * chord)


def densify(places: Points, offsets: Ints, spacing: float) -> tuple[Points, Ints, Mask, Floats]:
    """Cut each step of some lines into equal parts that are no longer than `spacing`.

    Return the new points, the new offsets, which points the lines had before, and the length of the
    step from each point.
    """
    lengths = step_lengths(places, offsets)
    parts = np.maximum(np.ceil(lengths / spacing), 1).astype(np.int64)
    before = offsets_of(parts)
    number = np.arange(before[-1]) - np.repeat(before[:-1], parts)
    dense = np.repeat(places, parts) + number * np.repeat(np.diff(places, append=0) / parts, parts)
    return dense, before[offsets], number == 0, np.repeat(lengths / parts, parts)


class Squares(NamedTuple):
    """This is a grid of squares, `side` metres wide, that covers the box row by row."""

    side: float
    rows: int
    columns: int

    @classmethod
    def over(cls, box: Box, side: float, most: int) -> Squares:
        """Cover the box with squares of this side, or larger ones to stay near `most` of them."""
        corner = extent(box)
        side = max(side, math.sqrt(corner.real * corner.imag / most), abs(corner) / most)
        return cls(side, int(corner.imag / side) + 1, int(corner.real / side) + 1)

    def locate(self, places: Points) -> Ints:
        """Return the square that holds each place, or the nearest square for a place outside."""
        row = (places.imag / self.side).astype(np.int64).clip(0, self.rows - 1)
        column = (places.real / self.side).astype(np.int64).clip(0, self.columns - 1)
        squares: Ints = row * self.columns + column
        return squares
