"""Find each trajectory's track, which is the part of it that lies in the box, and its length.

Lengths are whole *ticks*, of which the box's diagonal has `TICKS`. So they need no unit, and their
sums are exact.
"""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Box, Floats, Ints
from dptraj_opendp.core.data.trajectories import Trajectories

TICKS: Final = 2**20
"""The box's diagonal is this many ticks long. A tick is the integer unit of track lengths."""


class Tracks(NamedTuple):
    """A track is the part of a trajectory that lies in the box. These arrays index all the tracks.

    Track `i` belongs to trajectory `trip[i]`, and `points[offsets[i]:offsets[i + 1]]` are the
    positions of its points. A trajectory with no point in the box has no track.
    """

    trip: Ints
    points: Ints
    offsets: Ints

    @property
    def first(self) -> Ints:
        """This gives the index of each trajectory's first point in the box, if it has one."""
        return self.points[self.offsets[:-1]]

    @property
    def last(self) -> Ints:
        """This gives the index of each trajectory's last point in the box, if it has one."""
        return self.points[self.offsets[1:] - 1]


def tracks_in(trips: Trajectories, box: Box) -> Tracks:
    """Return the points in the box of each trajectory that has any, in the same order."""
    points = np.flatnonzero(box.contains(trips.x, trips.y))
    offsets = np.searchsorted(points, trips.offsets)
    trip = np.flatnonzero(np.diff(offsets))
    return Tracks(trip, points, np.append(offsets[trip], len(points)))


def sides(box: Box) -> tuple[float, float]:
    """Return the box's width and height on the ground, in ticks, of which a diagonal has 2**20."""
    angle = math.atan(box.aspect)
    return TICKS * math.sin(angle), TICKS * math.cos(angle)


def flatten(box: Box, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return how far points of the box lie east and north of its south-west corner, in ticks.

    A tick is 2**-20 of the box's diagonal. The projection is equirectangular.
    """
    width, height = sides(box)
    with np.errstate(under="ignore"):
        east = (box.unwrap(x) - box.west) / (box.east - box.west) * width
        return east, (y - box.south) / (box.north - box.south) * height


def step_lengths(box: Box, x: Floats, y: Floats, offsets: Ints) -> Ints:
    """Return the distance from each point to the next of its line, and 0 for a line's last.

    Distances are in whole ticks, of which the box's diagonal has 2**20. `offsets` says where each
    line starts, and all points must be in the box.
    """
    east, north = flatten(box, x, y)
    lengths = np.zeros(len(x), dtype=np.int64)
    with np.errstate(under="ignore"):
        lengths[:-1] = np.sqrt(np.diff(east) ** 2 + np.diff(north) ** 2)
    lengths[offsets[1:] - 1] = 0
    return lengths


def track_lengths(trips: Trajectories, tracks: Tracks, box: Box) -> Ints:
    """Return each trajectory's length in the box, in ticks, of which the diagonal has 2**20."""
    steps = step_lengths(box, trips.x[tracks.points], trips.y[tracks.points], tracks.offsets)
    return np.add.reduceat(steps, tracks.offsets[:-1])
