"""A flat map of the box in metres, and lines on it. A place is the number `east + 1j * north`."""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dptraj_opendp.core.data.grid import Box, Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import offsets_of
from dptraj_opendp.synthesis.roads.compiled import part

Places = NDArray[np.complex128]

_METRES_PER_DEGREE: Final = 111_195.0
_SMALLEST: Final = 500.0
_TOWN: Final = 20_000.0


def extent(box: Box) -> complex:
    """The place of the north-east corner.

    A planar box is in metres, unless that makes it smaller than a park: then it is a town.
    """
    corner = complex(box.aspect, 1) * (box.north - box.south)
    if not box.planar:
        return corner * _METRES_PER_DEGREE
    return corner if abs(corner) >= _SMALLEST else corner / abs(corner) * _TOWN


def to_places(box: Box, x: Floats, y: Floats) -> Places:
    """Points of the box, on its map."""
    corner, places = extent(box), np.empty(len(x), np.complex128)
    places.real = (box.unwrap(x) - box.west) * (corner.real / (box.east - box.west))
    places.imag = (y - box.south) * (corner.imag / (box.north - box.south))
    return places


def from_places(box: Box, places: Places) -> tuple[Floats, Floats]:
    """The inverse of `to_places`, but that longitudes run on past 180 if the box does."""
    corner = extent(box)
    x = box.west + places.real * ((box.east - box.west) / corner.real)
    y = box.south + places.imag * ((box.north - box.south) / corner.imag)
    return x.clip(box.west, box.east), y.clip(box.south, box.north)


def step_lengths(places: Places, offsets: Ints) -> Floats:
    """From each point of a line to the next, and 0 from its last."""
    steps = np.diff(places, append=0)
    lengths: Floats = np.sqrt(steps.real**2 + steps.imag**2)
    lengths[offsets[1:] - 1] = 0
    return lengths


@part
def squared(offset: complex) -> float:
    """The square of a length."""
    return offset.real**2 + offset.imag**2


@part
def squared_gap(place: complex, start: complex, end: complex) -> float:
    """The square of the distance from a place to a segment."""
    chord, offset = end - start, place - start
    share = (offset.real * chord.real + offset.imag * chord.imag) / (squared(chord) + 1e-9)
    return squared(offset - min(max(share, 0.0), 1.0) * chord)


class Dense(NamedTuple):
    """Lines with points added between their own, which are marked `given`."""

    places: Places
    offsets: Ints
    given: Mask
    steps: Floats


def densify(places: Places, offsets: Ints, spacing: float) -> Dense:
    """Cut each step into equal parts no longer than `spacing`."""
    lengths = step_lengths(places, offsets)
    parts = np.maximum(np.ceil(lengths / spacing), 1).astype(np.int64)
    before = offsets_of(parts)
    number = np.arange(before[-1]) - np.repeat(before[:-1], parts)
    dense = np.repeat(places, parts) + number * np.repeat(np.diff(places, append=0) / parts, parts)
    return Dense(dense, before[offsets], number == 0, np.repeat(lengths / parts, parts))


class Squares(NamedTuple):
    """Squares that cover the map, numbered row by row."""

    side: float
    rows: int
    columns: int

    @classmethod
    def over(cls, box: Box, side: float, most: int) -> Squares:
        """Squares of this side, or larger ones if there would be far more than `most`."""
        corner = extent(box)
        side = max(side, math.sqrt(corner.real * corner.imag / most), abs(corner) / most)
        return cls(side, int(corner.imag / side) + 1, int(corner.real / side) + 1)

    def locate(self, places: Places) -> Ints:
        """The square of each place."""
        row = (places.imag / self.side).astype(np.int64).clip(0, self.rows - 1)
        column = (places.real / self.side).astype(np.int64).clip(0, self.columns - 1)
        squares: Ints = row * self.columns + column
        return squares
