"""Count the trips on each road."""

from __future__ import annotations

import numpy as np
import polars as pl

from dptraj_opendp.core.data.clock import HOURS, hour_of_week
from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.data.trajectories import Trajectories, offsets_of, run_starts
from dptraj_opendp.road_network import StreetVolumes
from dptraj_opendp.synthesis.roads.network import Network
from dptraj_opendp.synthesis.roads.routes import Routes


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
