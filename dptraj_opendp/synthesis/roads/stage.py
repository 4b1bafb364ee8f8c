"""Run the generator's stage for roads, which turns lines into routes and counts their traffic."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Final

import attrs
import numpy as np
import polars as pl

from dptraj_opendp._geometry import concatenate
from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.clock import HOURS, hour_of_week
from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories, offsets_of, run_starts
from dptraj_opendp.core.queries import TrafficMap
from dptraj_opendp.road_network import Roads, RoadUse, StreetVolumes
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis.roads.network import RoadNetwork
from dptraj_opendp.synthesis.roads.reference_lines import Scales
from dptraj_opendp.synthesis.roads.router import RoadRouter
from dptraj_opendp.synthesis.roads.routes import Routes

_PILOT: Final = 500, 20_000
"""The roads' costs are fitted on a synthetic sample whose size lies between these two numbers.

Within them, it has as many trips as the data is estimated to have.
"""


@attrs.frozen(eq=False)
class RoadStage:
    """This stage of the generator moves synthetic trips onto a road network.

    It holds the router, and the random generator that draws each trip's seed.
    """

    router: RoadRouter
    rng: np.random.Generator

    @classmethod
    def of(
        cls,
        synopsis: Synopsis,
        roads: Roads,
        pilot: Callable[[int], Iterable[Trajectories]] | None,
        size: float,
        rng: np.random.Generator,
    ) -> RoadStage:
        """Build the stage for a synopsis of about `size` trips, and fit its costs to the fine maps.

        `pilot` draws a given number of lines that follow those maps. Without it, nothing is fitted.
        """
        if pilot is None:
            return cls(RoadRouter.on(roads, Scales.of(synopsis.grid, None), False, rng), rng)
        maps = synopsis.find(TrafficMap)
        depth = maps[-1][0].depth
        trips = concatenate(list(pilot(int(np.clip(size, *_PILOT)))))
        router = RoadRouter.on(roads, Scales.of(synopsis.grid, depth), True, rng)
        return cls(router.fitted([m for m in maps if m[0].depth == depth], trips, rng), rng)

    def centred_off_roads(self, lines: Trajectories, paths: CellPaths) -> Trajectories:
        """Move the lines' points to the centres of their cells, except where a road is near.

        If all the points were at centres, all the trips of a cell would start on one street.
        """
        centres = Trajectories(*paths.grid.place(paths.cells), paths.offsets)
        near_road = self.router.reaches(centres)
        x, y = np.where(near_road, lines.x, centres.x), np.where(near_road, lines.y, centres.y)
        return Trajectories(x, y, paths.offsets)

    def trips(
        self,
        references: Iterable[Trajectories],
        total: float,
        stamp: Callable[[Trajectories, Floats], Trajectories],
        timezone: str | None,
        use: RoadUse,
    ) -> Iterator[Trajectories]:
        """Route about `total` trips on the roads, and yield them in order, in batches.

        `references` are the trips without roads. `stamp` gives the routes any times, from the
        seconds that each step usually takes. Distances and any street volumes are recorded in
        `use`.
        """
        counter, done = VolumeCounter(self.router.network, timezone) if use.wanted else None, 0
        for routes in self.router.routes(references, self.rng):
            done += len(routes.lines)
            runtime.report("route", done, total)
            trips = stamp(routes.lines, self.router.effort(routes))
            use.distance += float(routes.lengths.sum())
            use.on_roads += float(routes.lengths.sum(where=routes.edges >= 0))
            if counter is not None:
                counter.add(routes, trips.times)
            yield trips
        use.volumes = None if counter is None else counter.volumes()


class VolumeCounter:
    """This counts street volumes: how many trips use each road edge, by hour if they have times.

    A trip counts once on each edge that it uses, at the hour when it first enters it.
    """

    def __init__(self, network: RoadNetwork, timezone: str | None) -> None:
        self._network, self._timezone = network, timezone
        self._counts = np.zeros((len(network.line), HOURS["day"] if timezone else 1), np.int64)

    def add(self, routes: Routes, times: Floats | None) -> None:
        """Count some routes. `times` has the seconds since 1970 at each of their points, if any."""
        trip = np.repeat(np.arange(len(routes.lines)), routes.lines.lengths)
        enters = np.flatnonzero(run_starts(routes.edges) & (routes.edges >= 0))
        visits = trip[enters] * len(self._counts) + routes.edges[enters]
        enters = enters[np.unique(visits, return_index=True)[1]]
        hours = np.zeros_like(enters)
        if times is not None and self._timezone:
            hours = hour_of_week(times[enters], self._timezone) % HOURS["day"]
        np.add.at(self._counts, (routes.edges[enters], hours), 1)

    def volumes(self) -> StreetVolumes:
        """Return the counts of every edge, used or not, in the order of the lines in their file."""
        network = self._network
        table = network.roads.labels[network.line].with_columns(trips=self._counts.sum(axis=1))
        if self._timezone:
            table = table.hstack([pl.Series(f"h{h:02}", n) for h, n in enumerate(self._counts.T)])
        x, y = network.x[network.vertex], network.y[network.vertex]
        edges = Trajectories(x, y, offsets_of(network.vertex)[network.graph.snaps])
        order = np.argsort(network.line, kind="stable")
        return StreetVolumes(edges.take(order), table[order])
