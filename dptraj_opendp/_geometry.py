"""Provide the plane geometry that the generator, the metrics and the estimates share.

There is one map projection: the equirectangular one of `core.data.tracks.flatten`, which is true at
the box's middle latitude. A point on the map is the complex number `east + 1j * north`, measured
from the box's south-west corner. A caller chooses the unit by giving the box's diagonal in it.

Lines are ragged arrays: line `i` is `points[offsets[i]:offsets[i + 1]]`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Final

import numpy as np
from numpy.typing import NDArray

from dptraj_opendp.core.data.grid import Box, Floats, Ints, Mask
from dptraj_opendp.core.data.tracks import TICKS, flatten, sides
from dptraj_opendp.core.data.trajectories import Trajectories, offsets_of, spans

Points = NDArray[np.complex128]
"""Points on the map are complex numbers, `east + 1j * north`."""

Points32 = NDArray[np.complex64]
"""These are map points, `east + 1j * north`, in single precision, which is quicker.

Inside the box they are still exact to a ten-millionth of its diagonal.
"""

METRES_PER_DEGREE: Final = 111_195.0
"""A degree of latitude is this many metres long on a sphere of the Earth's mean radius."""


def ground_size(box: Box) -> tuple[float, float]:
    """Return the width and the height of the box in metres, or in its own unit if it is planar."""
    if box.planar:
        return box.east - box.west, box.north - box.south
    height = (box.north - box.south) * METRES_PER_DEGREE
    return height * box.aspect, height


def to_map(box: Box, x: Floats, y: Floats, diagonal: float = TICKS) -> Points:
    """Project coordinates to complex numbers `east + 1j * north` from the box's south-west corner.

    The projection is equirectangular, in the unit in which the box's diagonal is `diagonal` long.
    """
    points = np.empty(len(x), np.complex128)
    points.real, points.imag = flatten(box, x, y)
    points *= diagonal / TICKS
    return points


def from_map(box: Box, points: Points | Points32, diagonal: float = TICKS) -> tuple[Floats, Floats]:
    """Return the x and y of projected points, undoing `to_map`, and clamp them to the box."""
    width, height = np.array(sides(box)) * (diagonal / TICKS)
    x = points.real * ((box.east - box.west) / width) + box.west
    y = points.imag * ((box.north - box.south) / height) + box.south
    return box.wrap(x.clip(box.west, box.east, out=x)), y.clip(box.south, box.north, out=y)


def step_lengths(points: Points | Points32, offsets: Ints) -> Floats:
    """Return the distance from each point to the next of its line, and 0 for a line's last."""
    lengths: Floats = np.abs(np.roll(points, -1) - points)
    lengths[offsets[1:] - 1] = 0
    return lengths


def douglas_peucker(
    points: Points | Points32,
    start: Ints,
    end: Ints,
    tolerance: float,
    may_split: Callable[[Ints, Ints], Mask] | None = None,
) -> Floats:
    """Simplify the stretches from `points[start[i]]` to `points[end[i]]`, all at once.

    A stretch is split at its farthest point from its chord, if that is beyond `tolerance` and
    `may_split(start, end)` allows it, and then so are its two parts. Return that distance for each
    point at which a stretch was split, and 0 for all other points.
    """
    distances = np.zeros(len(points))
    while (active := (end - start > 1) & (may_split is None or may_split(start, end))).any():
        start, end = start[active], end[active]
        between = end - start - 1
        inner, first = spans(start + 1, between), offsets_of(between)[:-1]
        offset = points[inner] - np.repeat(points[start], between)
        chord = np.repeat(points[end] - points[start], between)
        along = (offset * chord.conj()).real / np.maximum(np.abs(chord) ** 2, 1e-9)
        away = np.abs(offset - along.clip(0, 1) * chord)
        furthest = np.maximum.reduceat(away, first)
        peaks = np.flatnonzero(away == np.repeat(furthest, between))
        far = furthest > tolerance
        turn = inner[peaks[np.searchsorted(peaks, first[far])]]
        distances[turn] = furthest[far]
        start, end = np.append(start[far], turn), np.append(turn, end[far])
    return distances


def batches(sizes: Ints | Floats, most: int) -> list[Ints]:
    """Split the indices of `sizes` into consecutive batches whose sizes total about `most` each."""
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // most)) + 1
    return np.split(np.arange(len(sizes)), cuts)


def concatenate(parts: Sequence[Trajectories]) -> Trajectories:
    """Return the lines of one or more collections as one collection, without users or times."""
    x, y = np.concatenate([part.x for part in parts]), np.concatenate([part.y for part in parts])
    return Trajectories(x, y, offsets_of(np.concatenate([part.lengths for part in parts])))
