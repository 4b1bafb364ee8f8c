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
_SCHEMA: Final = dict.fromkeys(("lon", "lat", "time"), pl.String)

Trip = list[list[str | None]]


class _GpxCollector(Collector[Trip]):
    """This collects the longitude, latitude and time of each point of each trip, as text."""

    root, tags = "gpx", ("trk", "rte")
    _points: Trip
    _point_depth = 0

    def start(self, name: str, attributes: dict[str, str]) -> None:
        """Begin a trip, a point or a point's time, and count any other point as dropped."""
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
        """Add text to the last point's time. expat may hand it over in several parts."""
        point = self._points[-1]
        point[2] = ((point[2] or "") + text).lstrip()[:100]

    def end(self, name: str) -> Trip | None:
        """Return the trip's points if a track or a route ends here."""
        if name == "time":
            self.parser.CharacterDataHandler = None
        elif len(self.open) == self._point_depth:
            self._point_depth = 0
        return self._points if len(self.open) == 1 and name in self.tags else None


def read(source: Source, context: ReadContext) -> Iterator[Job]:
    """Yield a job for the trajectories that end in each block of a GPX file."""
    yield from (Job(_parse, trips) for trips in collect(source, context, _GpxCollector))


def _parse(chunks: list[list[Trip]], context: ReadContext) -> Piece:
    """Return the points of lists of trips, which may come from several small files."""
    trips = [trip for chunk in chunks for trip in chunk]
    columns = {name: [p[at] for trip in trips for p in trip] for at, name in enumerate(_SCHEMA)}
    lon, lat, times = pl.DataFrame(columns, _SCHEMA)
    values = context.placed(coordinates(lon, "lon", context), coordinates(lat, "lat", context))
    if times.count() and context.schema.point_times:
        values |= read_times(times, context)
    keys = with_origins(no_ids(len(trips)), list(map(len, chunks)))
    return whole_trips(context, np.array(list(map(len, trips)), dtype=np.int64), values, keys)
