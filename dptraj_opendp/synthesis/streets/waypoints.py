"""Choose the few points that a trip must pass to keep its path's shape and have a real length."""

from __future__ import annotations

from typing import Final

import numpy as np

from dptraj_opendp._geometry import Points32, douglas_peucker
from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import CellPaths, offsets_of, spans
from dptraj_opendp.synthesis.lines import Polylines
from dptraj_opendp.synthesis.streets.raster import PointSampler

_TOLERANCE: Final = 1.0
"""A path turns where it strays more than this many cells from a straight line.

The value is not tuned: a straight line strays that far from the centres of its own cells.
"""
_SHORTENINGS: Final = 5
"""A trip that is too long gets this many tries to move a waypoint, and as many to drop one."""
_DETOURS: Final = 12
"""Adding a detour to a trip that is too short is tried this many times."""
_LENGTH_SLACK: Final = 0.05
"""A trip gains or loses a waypoint only if its length is off by more than this share."""


class Waypoints:
    """Waypoints are the points that a trip must pass, at each end and each turn of its cell path.

    Each is drawn inside its cell. They are held in `lines`, which `shorten` and `lengthen` change.
    """

    def __init__(
        self,
        sampler: PointSampler,
        paths: CellPaths,
        ends: tuple[Points32, Points32],
        rng: np.random.Generator,
    ) -> None:
        self._sampler, self._cells, self._rng = sampler, paths.cells, rng
        copies = turning_cells(paths, _TOLERANCE).astype(np.int64)
        copies[paths.offsets[:-1][paths.lengths == 1]] = 2
        self._steps = np.repeat(np.arange(len(copies)), copies)
        offsets = np.searchsorted(self._steps, paths.offsets)
        self.lines = Polylines(np.empty(len(self._steps), dtype=np.complex64), offsets)
        turns = spans(offsets[:-1] + 1, self.lines.sizes - 2)
        self.lines.points[turns] = self._draw(self._steps[turns])
        for place, points in zip(self.lines.ends, ends, strict=True):
            self.lines.points[place] = points

    def shorten(self, wanted: Floats) -> None:
        """Shorten the lines that exceed their `wanted` lengths, by moving and dropping waypoints.

        Inner waypoints are first drawn again within their cells, and then dropped if need be.
        """
        (points, _), (first, last) = self.lines, self.lines.ends
        excess = self.lines.lengths() - wanted
        # A trip within one cell has no turns, and moves its end instead.
        local = np.flatnonzero((self._steps[first] == self._steps[last]) & (excess > 0))
        start, end = points[first[local]], points[last[local]]
        points[last[local]] = start + (end - start) * (wanted / (wanted + excess.clip(0)))[local]
        for _ in range(_SHORTENINGS):
            trip, turn, saved = self._a_turn_of(excess > 0)
            point = self._draw(self._steps[turn])
            saved -= _detour(points[turn - 1], point, points[turn + 1])
            points[turn[saved > 0]] = point[saved > 0]
            excess[trip] -= saved.clip(0)
        for _ in range(_SHORTENINGS):
            trip, turn, saved = self._a_turn_of(excess > _LENGTH_SLACK * wanted)
            better = saved < 2 * excess[trip]
            excess[trip[better]] -= saved[better]
            kept = np.ones(len(self._steps), dtype=np.bool_)
            kept[turn[better]] = False
            self.lines, self._steps = self.lines.keep(kept), self._steps[kept]

    def lengthen(self, wanted: Floats) -> None:
        """Add waypoints in the paths' own cells, to bring short lines nearer `wanted` lengths."""
        rng, missing = self._rng, wanted - self.lines.lengths()
        for _ in range(_DETOURS):
            points, offsets = self.lines
            trip = np.flatnonzero(missing > _LENGTH_SLACK * wanted)
            leg = rng.integers(offsets[trip], offsets[trip + 1] - 1)
            step = rng.integers(self._steps[leg], self._steps[leg + 1] + 1)
            point = self._draw(step)
            extra = _detour(points[leg], point, points[leg + 1])
            better = np.flatnonzero(extra < 2 * missing[trip])
            missing[trip[better]] -= extra[better]
            place = leg[better] + 1
            self._steps = np.insert(self._steps, place, step[better])
            added = offsets_of(np.bincount(trip[better], minlength=len(wanted)))
            self.lines = Polylines(np.insert(points, place, point[better]), offsets + added)

    def _a_turn_of(self, marked: Mask) -> tuple[Ints, Ints, Floats]:
        """Pick a random inner waypoint of each marked line that has one.

        Return those lines' indices, the waypoints' indices, and the length that each adds.
        """
        points, offsets = self.lines
        trip = np.flatnonzero(marked & (self.lines.sizes > 2))
        turn = self._rng.integers(offsets[trip] + 1, offsets[trip + 1] - 1)
        return trip, turn, _detour(points[turn - 1], points[turn], points[turn + 1])

    def _draw(self, steps: Ints) -> Points32:
        """Draw a point in the cell at each of these positions among the paths' cells."""
        shares = self._rng.random(len(steps))
        return self._sampler(self._cells[steps], shares, self._rng)


def _detour(start: Points32, point: Points32, end: Points32) -> Floats:
    """Return how much longer the way from `start` to `end` is by way of `point`."""
    extra: Floats = np.abs(point - start) + np.abs(end - point) - np.abs(end - start)
    return extra


def turning_cells(paths: CellPaths, tolerance: float) -> Mask:
    """Mark each path's ends, and the cells that Douglas-Peucker keeps at a tolerance in cells."""
    row, column = np.divmod(paths.cells, paths.grid.columns)
    points = (column + 1j * row).astype(np.complex64)
    first, last = paths.offsets[:-1], paths.offsets[1:] - 1
    kept = douglas_peucker(points, first, last, tolerance) > 0
    kept[first] = kept[last] = True
    return kept
