"""Define the values that pass between the readers of roads, the router and the writers."""

from __future__ import annotations

from typing import Literal, NamedTuple

import attrs
import polars as pl

from dptraj_opendp.core.data.grid import Box, Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import Trajectories

TravelMode = Literal["car", "bicycle", "foot"]
"""The mode of travel decides which roads may be used, and at what speed."""


@attrs.frozen(eq=False, repr=False)
class Roads:
    """These are the lines that one mode of travel may use, each of two or more vertices in the box.

    Attributes:
        box: The area of the synopsis, to which the lines are clipped.
        x: The longitude (or easting) of every vertex. It runs on past 180 if the box does.
        y: The latitude (or northing) of every vertex.
        offsets: Where each line starts, and then the number of vertices.
        speeds: Each line's usual speed, in metres a second.
        one_way: Which lines may be travelled only from their first vertex to their last.
        no_stopping: The lines on which trips seldom start or end, such as motorways.
        labels: A row for each line, with what its file called it.
    """

    box: Box
    x: Floats
    y: Floats
    offsets: Ints
    speeds: Floats
    one_way: Mask
    no_stopping: Mask
    labels: pl.DataFrame


class StreetVolumes(NamedTuple):
    """Street volumes are the numbers of synthetic trips on each road between two junctions.

    Each such road has its geometry in `lines`, and a row of `table` with its labels and its trips.
    """

    lines: Trajectories
    table: pl.DataFrame


@attrs.define
class RoadUse:
    """The generator records here how its trips use the roads, while it routes them.

    Attributes:
        wanted: Whether to count the trips on each street.
        distance: The metres of all routes so far.
        on_roads: The part of those metres that is on roads.
        volumes: The counts for each street, which are set after the last route if `wanted`.
    """

    wanted: bool = False
    distance: float = 0.0
    on_roads: float = 0.0
    volumes: StreetVolumes | None = None
