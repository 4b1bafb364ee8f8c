"""Read GPX, in which each track, with all its segments, and each route is a trajectory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.jobs import Job, Piece, no_ids, with_origins
from dptraj_opendp.ingest.times import read_times
from dptraj_opendp.ingest.values import coordinates
from dptraj_opendp.io.context import ReadContext, whole_trips
from dptraj_opendp.io.decode.table import NOT_LINES
from dptraj_opendp.io.parse.nested.xml_records import Collector, collect

_POINTS: Final = ("trkpt", "rtept")
"""These GPX elements are the points of a track and of a route."""
_SCHEMA: Final = dict.fromkeys(("lon", "lat", "time"), pl.String)
"""These are the columns of a table of GPX points, which are text until they are parsed."""

Trip = list[list[str | None]]
"""This is the type of a GPX track or route: each point's longitude, latitude and time, as text."""


class _GpxCollector(Collector[Trip]):
    """This collects the GPX tracks and routes, with each point's coordinates and time as text."""

    root, tags = "gpx", ("trk", "rte")
    _points: Trip
    _point_depth = 0

    def start(self, name: str, attributes: dict[str, str]) -> None:
        """Handle a GPX start tag, which may begin a track, a route, a point or a point's time.

        Waypoints, and points outside a track or a route, are counted as dropped.
        """
        depth = len(self.open)
        if depth == 1 and name in self.tags:
            self._points = []
        elif name in _POINTS and 2 <= depth <= 3 and self.open[1] in self.tags:
            self._points.append([attributes.get("lon"), attributes.get("lat"), None])
            self._point_depth = depth
        elif name == "time" and self._point_depth and depth == self._point_depth + 1:
            self.parser.CharacterDataHandler = self._time
        elif name == "wpt" or name in _POINTS:
            self.context.notes.drop(NOT_LINES, 1)

    def _time(self, text: str) -> None:
        """Append text to the current GPX point's time, which expat may deliver in parts."""
        point = self._points[-1]
        point[2] = ((point[2] or "") + text).lstrip()[:100]

    def end(self, name: str) -> Trip | None:
        """Handle a GPX end tag, and return the points of any track or route that it ends."""
        if name == "time":
            self.parser.CharacterDataHandler = None
        elif len(self.open) == self._point_depth:
            self._point_depth = 0
        return self._points if len(self.open) == 1 and name in self.tags else None


def read(source: Source, context: ReadContext) -> Iterator[Job]:
    """Yield a parsing job for the tracks and routes that end in each block of a GPX file."""
    yield from (Job(_parse, trips) for trips in collect(source, context, _GpxCollector))


def _parse(chunks: list[list[Trip]], context: ReadContext) -> Piece:
    """Parse the coordinates and times of GPX tracks and routes, perhaps of several small files."""
    trips = [trip for chunk in chunks for trip in chunk]
    columns = {name: [p[at] for trip in trips for p in trip] for at, name in enumerate(_SCHEMA)}
    lon, lat, times = pl.DataFrame(columns, _SCHEMA)
    values = context.placed(coordinates(lon, "lon", context), coordinates(lat, "lat", context))
    if times.count() and context.schema.point_times:
        values |= read_times(times, context)
    keys = with_origins(no_ids(len(trips)), list(map(len, chunks)))
    return whole_trips(context, np.array(list(map(len, trips)), dtype=np.int64), values, keys)
