"""A public road network inside a box, as it passes from its reader to the router."""

from __future__ import annotations

from typing import Literal, NamedTuple

import attrs
import polars as pl

from dptraj_opendp.core.data.grid import Box, Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import Trajectories

TravelMode = Literal["car", "bicycle", "foot"]


@attrs.frozen(eq=False, repr=False)
class Roads:
    """The lines that one mode of travel may use. Each has two vertices or more, all in the box.

    Attributes:
        x: Longitude (or easting) of every vertex. It runs on past 180 if the box does.
        y: Latitude (or northing) of every vertex.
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
    """Each road between two junctions, with a row of its labels and its counts of trips."""

    lines: Trajectories
    table: pl.DataFrame


@attrs.define
class RoadUse:
    """What the generator fills in as it routes: metres, and at the end any volumes `wanted`."""

    wanted: bool = False
    distance: float = 0.0
    on_roads: float = 0.0
    volumes: StreetVolumes | None = None
