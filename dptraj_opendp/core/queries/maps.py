"""Define the queries for maps finer than the grid, with one count for each leaf of a quadtree."""

from __future__ import annotations

from functools import cached_property
from typing import Final

import attrs
import numpy as np

from dptraj_opendp.core.data.arithmetic import SCALE, fixed_point_share
from dptraj_opendp.core.data.grid import (
    MAX_DEPTH,
    Floats,
    Ints,
    leaf_sizes,
    pixel_codes,
    pixel_grid,
)
from dptraj_opendp.core.data.tracks import TICKS, Tracks, step_lengths
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import whole_number
from dptraj_opendp.core.queries.base import SAME_ARRAY, TrackQuery, one_each, sorted_codes
from dptraj_opendp.core.queries.bounded_sum import Contributions

MAX_FLOOR: Final = 2**32
"""This is the largest `floor` of a `TrafficMap`, in units of 2**-20 of the box's diagonal."""


@attrs.frozen(slots=False)
class FineMap(TrackQuery):
    """A fine map is a histogram finer than the grid, with one count for each leaf of a quadtree.

    The tree halves a cell's sides up to `depth` times. `leaves` holds the sorted code of each
    leaf's first pixel, as `core.data.grid` defines it.
    """

    depth: int
    leaves: Ints = attrs.field(converter=sorted_codes, eq=SAME_ARRAY, repr=False)

    def __attrs_post_init__(self) -> None:
        leaf_sizes(self.grid, whole_number("depth", self.depth, 0, MAX_DEPTH), self.leaves)

    @property
    def size(self) -> int:
        return len(self.leaves)

    @cached_property
    def _leaf_of_pixel(self) -> Ints:
        by_code = np.repeat(np.arange(self.size), leaf_sizes(self.grid, self.depth, self.leaves))
        return by_code[pixel_codes(self.grid, self.depth).ravel()]

    def _leaf(self, x: Floats, y: Floats) -> Ints:
        return self._leaf_of_pixel[pixel_grid(self.grid, self.depth).locate(x, y)]


@attrs.frozen(slots=False)
class StartMap(FineMap):
    """This query maps where trips start. A trip adds 1 at its first point in the box."""

    kind = "start_map"
    sensitivity = 1

    def __str__(self) -> str:
        return "fine map of starts"

    def of_tracks(self, trips: Trajectories, tracks: Tracks) -> Contributions:
        column = self._leaf(trips.x[tracks.first], trips.y[tracks.first])
        return one_each(tracks.trip, column)


@attrs.frozen(slots=False)
class EndMap(FineMap):
    """This query maps the ends of trips. A trip adds 1 at its first and last point in the box."""

    kind = "end_map"
    sensitivity = 2

    def __str__(self) -> str:
        return "fine map of trip ends"

    def of_tracks(self, trips: Trajectories, tracks: Tracks) -> Contributions:
        ends = np.column_stack([tracks.first, tracks.last]).ravel()
        column = self._leaf(trips.x[ends], trips.y[ends])
        return one_each(np.repeat(tracks.trip, 2), column)


@attrs.frozen(slots=False)
class TrafficMap(FineMap):
    """This query maps traffic at the GPS fixes, since the lines between fixes may leave the street.

    A fix stands for half of the step before it and half of the step after it, each taken as at most
    `longest` ticks (a tick is 2**-20 of the box's diagonal). A trip's weight is divided among its
    fixes in that proportion, as if the trip were at least `floor` ticks long, so that short trips
    do not outweigh the rest.
    """

    kind = "traffic_map"
    sensitivity = SCALE

    floor: int
    longest: int

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        whole_number("floor", self.floor, 1, MAX_FLOOR)
        whole_number("longest", self.longest, 1, TICKS)

    def __str__(self) -> str:
        return "fine map of traffic"

    def of_tracks(self, trips: Trajectories, tracks: Tracks) -> Contributions:
        trip, points, offsets = tracks
        x, y, fixes = trips.x[points], trips.y[points], np.diff(offsets)
        steps = np.minimum(step_lengths(self.grid.box, x, y, offsets), self.longest)
        # Before a track's first point comes the last step of another, which is 0.
        parts = steps + np.roll(steps, 1)
        whole = np.maximum(np.add.reduceat(parts, offsets[:-1]), 2 * self.floor)
        weight = fixed_point_share(parts, np.repeat(whole, fixes))
        return Contributions(np.repeat(trip, fixes), self._leaf(x, y), weight)
