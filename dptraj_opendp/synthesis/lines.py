"""Measure and reshape many polylines at once, on the flat map of a box.

A point is the complex number `east + 1j * north`. Its unit is the tick, of which the box's diagonal
has `TICKS`, about a million.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dptraj_opendp._geometry import Points32, step_lengths, to_map
from dptraj_opendp.core.data.grid import Box, Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import offsets_of, spans


class Polylines(NamedTuple):
    """Polyline `i` consists of `points[offsets[i]:offsets[i + 1]]`, and is never empty."""

    points: Points32
    offsets: Ints

    @classmethod
    def of(cls, box: Box, x: Floats, y: Floats, offsets: Ints) -> Polylines:
        """Project lines whose coordinates lie in the box onto its map."""
        return cls(to_map(box, x, y).astype(np.complex64), offsets)

    @classmethod
    def joined(cls, parts: Sequence[Polylines]) -> Polylines:
        """Return the lines of all the parts, in order, as one collection."""
        sizes = np.concatenate([part.sizes for part in parts])
        return cls(np.concatenate([part.points for part in parts]), offsets_of(sizes))

    @property
    def sizes(self) -> Ints:
        """Return the number of points of each line."""
        return np.diff(self.offsets)

    @property
    def ends(self) -> tuple[Ints, Ints]:
        """Return the index of each line's first point, and that of its last."""
        return self.offsets[:-1], self.offsets[1:] - 1

    def steps(self) -> Floats:
        """Return the distance from each point to the next of its line, and 0 for a line's last."""
        return step_lengths(self.points, self.offsets)

    def lengths(self) -> Floats:
        """Return the length of each line in ticks, or about millionths of the box's diagonal."""
        return np.add.reduceat(self.steps(), self.ends[0]).astype(np.float64)

    def take(self, indices: Ints) -> Polylines:
        """Return the lines at these positions."""
        sizes = self.sizes[indices]
        return Polylines(self.points[spans(self.offsets[indices], sizes)], offsets_of(sizes))

    def keep(self, marked: Mask) -> Polylines:
        """Return the lines with only their ends and the marked points.

        The mask `marked` is changed in place, to mark the ends too.
        """
        marked[self.ends[0]] = marked[self.ends[1]] = True
        kept = np.flatnonzero(marked)
        return Polylines(self.points[kept], np.searchsorted(kept, self.offsets))

    def shrunk(self, lengths: Floats) -> Polylines:
        """Return the lines, each scaled toward its start until it is at most its given length."""
        ratios = np.repeat((lengths / (self.lengths() + 1e-9)).astype(np.float32), self.sizes)
        starts = np.repeat(self.points[self.ends[0]], self.sizes)
        drawn_in = starts + (self.points - starts) * np.minimum(ratios, 1)
        return Polylines(np.where(ratios < 1, drawn_in, self.points), self.offsets)

    def smoothed(self) -> Polylines:
        """Return the lines with each inner point moved halfway to the middle of its neighbours."""
        points = self.points.copy()
        points[1:-1] = (self.points[:-2] + self.points[2:] + 2 * points[1:-1]) * np.float32(0.25)
        for end in self.ends:
            points[end] = self.points[end]
        return Polylines(points, self.offsets)

    def straightened(self, tolerances: Floats) -> Polylines:
        """Simplify the lines by dropping points that lie nearly in line with their neighbours.

        Every second point is tested. It is dropped if its distance from the straight line through
        its two neighbours is within its own line's entry of `tolerances`. Ends are always kept.
        """
        before, point, after = self.points[:-2:2], self.points[1:-1:2], self.points[2::2]
        chord = after - before
        allowed = np.repeat(tolerances.astype(np.float32), np.diff(self.offsets // 2))[: len(point)]
        marked = np.ones(len(self.points), dtype=np.bool_)
        marked[1:-1:2] = np.abs(((point - before) * chord.conj()).imag) > allowed * np.abs(chord)
        return self.keep(marked)
