"""The generator's stage for roads: lines in, routes out, with their times and their counts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Final

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.clock import HOURS, hour_of_week
from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories, offsets_of, run_starts
from dptraj_opendp.core.queries import TrafficMap
from dptraj_opendp.road_network import Roads, RoadUse, StreetVolumes
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis.roads.guides import Scales
from dptraj_opendp.synthesis.roads.network import Network
from dptraj_opendp.synthesis.roads.router import RoadRouter
from dptraj_opendp.synthesis.roads.routes import Routes

_PILOT: Final = 500, 20_000
"""The fewest and the most trips to which costs are fitted. Between them, as many as there were."""


@attrs.frozen(eq=False)
class RoadStage:
    """A router, with the generator of its trips' whims."""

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
        """`pilot` draws so many guides that follow the fine maps. Without it, nothing is fitted."""
        if pilot is None:
            return cls(RoadRouter.on(roads, Scales.of(synopsis.grid, None), False, rng), rng)
        maps = synopsis.find(TrafficMap)
        depth = maps[-1][0].depth
        pieces = list(pilot(int(np.clip(size, *_PILOT))))
        trips = Trajectories(
            np.concatenate([piece.x for piece in pieces]),
            np.concatenate([piece.y for piece in pieces]),
            offsets_of(np.concatenate([piece.lengths for piece in pieces])),
        )
        router = RoadRouter.on(roads, Scales.of(synopsis.grid, depth), True, rng)
        return cls(router.fitted([m for m in maps if m[0].depth == depth], trips, rng), rng)

    def centred_off_roads(self, lines: Trajectories, paths: CellPaths) -> Trajectories:
        """Put a line's points at the centres of their cells, except where they guide a route.

        Guides through centres would make all the trips of a cell start on one street.
        """
        centres = Trajectories(*paths.grid.place(paths.cells), paths.offsets)
        guiding = self.router.reaches(centres)
        x, y = np.where(guiding, lines.x, centres.x), np.where(guiding, lines.y, centres.y)
        return Trajectories(x, y, paths.offsets)

    def trips(
        self,
        guides: Iterable[Trajectories],
        total: float,
        stamp: Callable[[Trajectories, Floats], Trajectories],
        timezone: str | None,
        use: RoadUse,
    ) -> Iterator[Trajectories]:
        """The routes of about `total` guides, in order. `stamp` gives them any times."""
        counter, done = Counter(self.router.network, timezone) if use.wanted else None, 0
        for routes in self.router.routes(guides, self.rng):
            done += len(routes.lines)
            runtime.report("route", done, total)
            trips = stamp(routes.lines, self.router.effort(routes))
            use.distance += float(routes.lengths.sum())
            use.on_roads += float(routes.lengths.sum(where=routes.edges >= 0))
            if counter is not None:
                counter.add(routes, trips.times)
            yield trips
        use.volumes = None if counter is None else counter.volumes()


class Counter:
    """A trip counts once on each edge that it uses, at the hour when it first enters it."""

    def __init__(self, network: Network, timezone: str | None) -> None:
        self._network, self._timezone = network, timezone
        self._counts = np.zeros((len(network.line), HOURS["day"] if timezone else 1), np.int64)

    def add(self, routes: Routes, times: Floats | None) -> None:
        """`times` are those of the routes' points."""
        trip = np.repeat(np.arange(len(routes.lines)), routes.lines.lengths)
        enters = np.flatnonzero(run_starts(routes.edges) & (routes.edges >= 0))
        visits = trip[enters] * len(self._counts) + routes.edges[enters]
        enters = enters[np.unique(visits, return_index=True)[1]]
        hours = np.zeros_like(enters)
        if times is not None and self._timezone:
            hours = hour_of_week(times[enters], self._timezone) % HOURS["day"]
        np.add.at(self._counts, (routes.edges[enters], hours), 1)

    def volumes(self) -> StreetVolumes:
        """Every edge, used or not, in the order of the lines in their file."""
        network = self._network
        table = network.roads.labels[network.line].with_columns(trips=self._counts.sum(axis=1))
        if self._timezone:
            table = table.hstack([pl.Series(f"h{h:02}", n) for h, n in enumerate(self._counts.T)])
        x, y = network.roads.box.wrap(network.x[network.vertex]), network.y[network.vertex]
        edges = Trajectories(x, y, offsets_of(network.vertex)[network.graph.spots])
        order = np.argsort(network.line, kind="stable")
        return StreetVolumes(edges.take(order), table[order])
