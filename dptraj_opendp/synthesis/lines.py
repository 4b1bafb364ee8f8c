"""Polylines on the flat map of a box. A point is a complex number: ticks east, and ticks north."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dptraj_opendp.core.data.grid import Box, Floats, Ints, Mask
from dptraj_opendp.core.data.tracks import flatten, sides
from dptraj_opendp.core.data.trajectories import offsets_of, spans

Points = NDArray[np.complex64]


def as_points(east: Floats, north: Floats) -> Points:
    """Single precision holds a tenth of a tick."""
    points = np.empty(np.shape(east), dtype=np.complex64)
    points.real, points.imag = east, north
    return points


class Lines(NamedTuple):
    """Line `i` is `points[offsets[i]:offsets[i + 1]]`, which is never empty."""

    points: Points
    offsets: Ints

    @classmethod
    def of(cls, box: Box, x: Floats, y: Floats, offsets: Ints) -> Lines:
        """From coordinates in the box."""
        return cls(as_points(*flatten(box, x, y)), offsets)

    @classmethod
    def joined(cls, parts: Sequence[Lines]) -> Lines:
        """The lines of each part in turn."""
        sizes = np.concatenate([part.sizes for part in parts])
        return cls(np.concatenate([part.points for part in parts]), offsets_of(sizes))

    def coordinates(self, box: Box) -> tuple[Floats, Floats]:
        """The inverse of `of`. No rounding takes a point out of the box."""
        width, height = sides(box)
        x = self.points.real * np.float64((box.east - box.west) / width) + box.west
        y = self.points.imag * np.float64((box.north - box.south) / height) + box.south
        return box.wrap(x.clip(box.west, box.east, out=x)), y.clip(box.south, box.north, out=y)

    @property
    def sizes(self) -> Ints:
        """The number of points of each line."""
        return np.diff(self.offsets)

    @property
    def ends(self) -> tuple[Ints, Ints]:
        """Where each line's first point is, and its last."""
        return self.offsets[:-1], self.offsets[1:] - 1

    def steps(self) -> NDArray[np.float32]:
        """The distance from each point to the next, and 0 from a line's last."""
        steps = np.zeros(len(self.points), dtype=np.float32)
        np.abs(np.diff(self.points), out=steps[:-1])
        steps[self.ends[1]] = 0
        return steps

    def lengths(self) -> Floats:
        """The length of each line."""
        return np.add.reduceat(self.steps(), self.ends[0]).astype(np.float64)

    def take(self, indices: Ints) -> Lines:
        """The lines at these positions."""
        sizes = self.sizes[indices]
        return Lines(self.points[spans(self.offsets[indices], sizes)], offsets_of(sizes))

    def keep(self, marked: Mask) -> Lines:
        """The same lines with only the marked points, and their ends, which this marks too."""
        marked[self.ends[0]] = marked[self.ends[1]] = True
        kept = np.flatnonzero(marked)
        return Lines(self.points[kept], np.searchsorted(kept, self.offsets))

    def shrunk(self, lengths: Floats) -> Lines:
        """Return the lines, each drawn in toward its start until it is at most this long."""
        ratios = np.repeat((lengths / (self.lengths() + 1e-9)).astype(np.float32), self.sizes)
        starts = np.repeat(self.points[self.ends[0]], self.sizes)
        drawn_in = starts + (self.points - starts) * np.minimum(ratios, 1)
        return Lines(np.where(ratios < 1, drawn_in, self.points), self.offsets)

    def smoothed(self) -> Lines:
        """With each point but the ends moved halfway to the middle of its neighbours."""
        points = self.points.copy()
        points[1:-1] = (self.points[:-2] + self.points[2:] + 2 * points[1:-1]) * np.float32(0.25)
        for end in self.ends:
            points[end] = self.points[end]
        return Lines(points, self.offsets)

    def straightened(self, tolerances: Floats) -> Lines:
        """Without each second point that is within its line's tolerance of the chord past it."""
        before, point, after = self.points[:-2:2], self.points[1:-1:2], self.points[2::2]
        chord = after - before
        allowed = np.repeat(tolerances.astype(np.float32), np.diff(self.offsets // 2))[: len(point)]
        marked = np.ones(len(self.points), dtype=np.bool_)
        marked[1:-1:2] = np.abs(((point - before) * chord.conj()).imag) > allowed * np.abs(chord)
        return self.keep(marked)
