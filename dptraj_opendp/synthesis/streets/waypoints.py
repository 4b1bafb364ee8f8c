"""The few points through which a trip must pass to keep its path's shape and a real length."""

from __future__ import annotations

from typing import Final

import numpy as np

from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import CellPaths, offsets_of, spans
from dptraj_opendp.synthesis.lines import Lines, Points, as_points
from dptraj_opendp.synthesis.streets.canvas import Sprinkler

_TOLERANCE: Final = 1.0
"""Cells. A straight line strays that far from its own cells' centres."""
_MOVES: Final = 5
"""Tries of each way to make a trip shorter."""
_DETOURS: Final = 12
"""Tries at making a trip longer."""
_OFF: Final = 0.05
"""The part of its length by which a trip must be off to gain a point, or to lose a turn."""


class Waypoints:
    """A point for each end and each turn of some paths, drawn in its cell."""

    def __init__(
        self,
        sprinkle: Sprinkler,
        paths: CellPaths,
        ends: tuple[Points, Points],
        rng: np.random.Generator,
    ) -> None:
        self._sprinkle, self._cells, self._rng = sprinkle, paths.cells, rng
        copies = turning_cells(paths, _TOLERANCE).astype(np.int64)
        copies[paths.offsets[:-1][paths.lengths == 1]] = 2
        self._steps = np.repeat(np.arange(len(copies)), copies)
        offsets = np.searchsorted(self._steps, paths.offsets)
        self.lines = Lines(np.empty(len(self._steps), dtype=np.complex64), offsets)
        turns = spans(offsets[:-1] + 1, self.lines.sizes - 2)
        self.lines.points[turns] = self._draw(self._steps[turns])
        for place, points in zip(self.lines.ends, ends, strict=True):
            self.lines.points[place] = points

    def shorten(self, wanted: Floats) -> None:
        """Bring long lines nearer to `wanted`: move turns within their cells, then drop turns."""
        (points, _), (first, last) = self.lines, self.lines.ends
        excess = self.lines.lengths() - wanted
        # A trip within one cell has no turns, and moves its end instead.
        local = np.flatnonzero((self._steps[first] == self._steps[last]) & (excess > 0))
        start, end = points[first[local]], points[last[local]]
        points[last[local]] = start + (end - start) * (wanted / (wanted + excess.clip(0)))[local]
        for _ in range(_MOVES):
            trip, turn, saved = self._a_turn_of(excess > 0)
            point = self._draw(self._steps[turn])
            saved -= _detour(points[turn - 1], point, points[turn + 1])
            points[turn[saved > 0]] = point[saved > 0]
            excess[trip] -= saved.clip(0)
        for _ in range(_MOVES):
            trip, turn, saved = self._a_turn_of(excess > _OFF * wanted)
            better = saved < 2 * excess[trip]
            excess[trip[better]] -= saved[better]
            kept = np.ones(len(self._steps), dtype=np.bool_)
            kept[turn[better]] = False
            self.lines, self._steps = self.lines.keep(kept), self._steps[kept]

    def lengthen(self, wanted: Floats) -> None:
        """Add points in the paths' own cells, where that brings a line nearer to `wanted`."""
        rng, missing = self._rng, wanted - self.lines.lengths()
        for _ in range(_DETOURS):
            points, offsets = self.lines
            trip = np.flatnonzero(missing > _OFF * wanted)
            leg = rng.integers(offsets[trip], offsets[trip + 1] - 1)
            step = rng.integers(self._steps[leg], self._steps[leg + 1] + 1)
            point = self._draw(step)
            extra = _detour(points[leg], point, points[leg + 1])
            better = np.flatnonzero(extra < 2 * missing[trip])
            missing[trip[better]] -= extra[better]
            place = leg[better] + 1
            self._steps = np.insert(self._steps, place, step[better])
            added = offsets_of(np.bincount(trip[better], minlength=len(wanted)))
            self.lines = Lines(np.insert(points, place, point[better]), offsets + added)

    def _a_turn_of(self, marked: Mask) -> tuple[Ints, Ints, Floats]:
        """The marked lines that have turns, one turn of each, and the detour that it makes."""
        points, offsets = self.lines
        trip = np.flatnonzero(marked & (self.lines.sizes > 2))
        turn = self._rng.integers(offsets[trip] + 1, offsets[trip + 1] - 1)
        return trip, turn, _detour(points[turn - 1], points[turn], points[turn + 1])

    def _draw(self, steps: Ints) -> Points:
        shares = self._rng.random(len(steps))
        return self._sprinkle(self._cells[steps], shares, self._rng)


def _detour(start: Points, point: Points, end: Points) -> Floats:
    extra: Floats = np.abs(point - start) + np.abs(end - point) - np.abs(end - start)
    return extra


def turning_cells(paths: CellPaths, tolerance: float) -> Mask:
    """Douglas-Peucker: each path's ends, and the cells without which it would stray further."""
    row, column = np.divmod(paths.cells, paths.grid.columns)
    points = as_points(column.astype(np.float64), row.astype(np.float64))
    start, end = paths.offsets[:-1], paths.offsets[1:] - 1
    kept = np.zeros(len(points), dtype=np.bool_)
    kept[start] = kept[end] = True
    while (open_ := end - start > 1).any():
        start, end = start[open_], end[open_]
        between = end - start - 1
        inner, first = spans(start + 1, between), offsets_of(between)[:-1]
        offset = points[inner] - np.repeat(points[start], between)
        chord = np.repeat(points[end] - points[start], between)
        along = (offset * chord.conj()).real / np.maximum(np.abs(chord) ** 2, 1)
        away = np.abs(offset - along.clip(0, 1) * chord)
        furthest = np.maximum.reduceat(away, first)
        peaks = np.flatnonzero(away == np.repeat(furthest, between))
        far = furthest > tolerance
        turn = inner[peaks[np.searchsorted(peaks, first[far])]]
        kept[turn] = True
        start, end = np.append(start[far], turn), np.append(turn, end[far])
    return kept
