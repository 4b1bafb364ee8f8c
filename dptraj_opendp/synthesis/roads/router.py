"""Fit the roads' costs to a synopsis, and route trips on them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Final

import attrs
import numpy as np

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import TrafficMap
from dptraj_opendp.core.runtime import threaded_map
from dptraj_opendp.road_network import Roads
from dptraj_opendp.synthesis.roads.costs import Costs, handicaps, landmarks, normalised
from dptraj_opendp.synthesis.roads.following import Runs, follow, misfits
from dptraj_opendp.synthesis.roads.gauge import Gauge
from dptraj_opendp.synthesis.roads.guides import Fidelity, Guides, Scales, read_guides
from dptraj_opendp.synthesis.roads.network import Network, build_network
from dptraj_opendp.synthesis.roads.plane import step_lengths, to_places
from dptraj_opendp.synthesis.roads.routes import Routes, trace

MAX_POINTS: Final = 400_000
"""Of the guides that one thread routes at once, which bounds memory."""
_VERTICES: Final = 6
"""Of a route, that take as much room as a point of a guide."""
ROUNDS: Final = 18
_PILOT_POINTS: Final = 150_000
"""Of the guides in each half of a round."""
_BUSTLE_POWER: Final = 0.3
"""At first, a quiet road with a tenth of another's traffic costs twice as much."""
_AIMS: Final = -0.15, 0.05
_STEP: Final = 0.5
"""In logs, what the first round adds to a road's cost for each unit of excess."""
_RELAPSE: Final = 0.02
_MOST_CHANGE: Final = 1.5

_TASTES: Final = 2**12
_TASTE: Final = 0.25
"""In logs, how much trips differ in what a street costs them. It spreads them over rival routes."""

# The usual fidelity, two looser ones, and two tighter ones. Metres are in units of `Scales.stray`.
_ON_MAPS: Final = (
    Fidelity(wander=1.9, least=0.6, cut=0.4, most=1.5, stray=1, drift=0.25),
    Fidelity(wander=2.5, least=0.9, cut=0.6, most=4.0, stray=1, drift=0.45),
    Fidelity(wander=4.0, least=2.0, cut=0.75, most=8.0, stray=2, drift=0.6),
    Fidelity(wander=1.4, least=0.2, cut=0.25, most=0.6, stray=1, drift=0.15),
    Fidelity(wander=1.1, least=0.1, cut=0.15, most=0.3, stray=1, drift=0.1),
)
"""Fitted costs know better than a guide which of two corridors is busy, so routes may drift."""
_ON_CELLS: Final = (
    Fidelity(wander=1.9, least=0.6, cut=0.4, most=0.7, stray=1, drift=0),
    Fidelity(wander=1.3, least=0.2, cut=0.2, most=0.4, stray=1, drift=0),
)


@attrs.frozen(eq=False)
class RoadRouter:
    """A network with its costs. What it draws depends on the generator that it is given alone.

    Routes `aim` to be longer than their guides by so much, in logs. It is fitted to make up for
    those that the roads force to be too long.
    """

    network: Network
    scales: Scales
    costs: Costs
    fidelities: Sequence[Fidelity]
    aim: float = 0.0

    @classmethod
    def on(cls, roads: Roads, scales: Scales, mapped: bool, rng: np.random.Generator) -> RoadRouter:
        """Costs by speed, for guides that are `mapped` in detail or that know only their cells."""
        runtime.report("route")
        network, unit = build_network(roads), scales.stray
        rates = normalised(network, 1 / roads.speeds[network.line])
        tastes = np.exp(_TASTE * rng.standard_normal(_TASTES))
        costs = Costs(
            rates, landmarks(network, rates), handicaps(network, scales.reach), tastes, 1.2 * unit
        )
        fidelities = [
            Fidelity(
                each.wander,
                each.least * unit,
                each.cut,
                each.most * unit,
                each.stray * unit,
                float(each.drift),
            )
            for each in (_ON_MAPS if mapped else _ON_CELLS)
        ]
        return cls(network, scales, costs, fidelities)

    def fitted(
        self,
        maps: Sequence[tuple[TrafficMap, Answer]],
        pilot: Trajectories,
        rng: np.random.Generator,
    ) -> RoadRouter:
        """Round by round, make roads dearer where pilot trips load them more than the maps show."""
        gauge, change = Gauge(self.network, maps), np.zeros(len(self.costs.rates))
        prior = self.costs.rates * gauge.bustle() ** -_BUSTLE_POWER
        router = self._priced(prior, anew=True)
        size = int(np.clip(_PILOT_POINTS / self._points(pilot).mean(), 1, (len(pilot) + 1) // 2))
        for done in range(ROUNDS):
            runtime.report("costs", done, ROUNDS)
            halves = np.resize(rng.permutation(len(pilot)), (2, size))
            tasks = ((pilot.take(half), rng.integers(_TASTES, size=size)) for half in halves)
            found = list(threaded_map(router._search, tasks))
            excess, bias = gauge.excess(found), np.mean([misfits(*each).mean() for each in found])
            router = attrs.evolve(router, aim=float(np.clip(router.aim - bias, *_AIMS)))
            change += _STEP * (1 - done / ROUNDS) * (excess - _RELAPSE * change)
            change = change.clip(-_MOST_CHANGE, _MOST_CHANGE)
            router = router._priced(prior * np.exp(change), anew=(ROUNDS - done) % 4 == 1)
        return router

    def routes(self, batches: Iterable[Trajectories], rng: np.random.Generator) -> Iterator[Routes]:
        """A route for each trip, in order, in pieces. Each trip must have a point."""

        def tasks() -> Iterator[tuple[Trajectories, Ints]]:
            for trips in batches:
                cuts = np.flatnonzero(np.diff(np.cumsum(self._points(trips)) // MAX_POINTS)) + 1
                for piece in np.split(np.arange(len(trips)), cuts):
                    yield trips.take(piece), rng.integers(_TASTES, size=len(piece))

        def route(task: tuple[Trajectories, Ints]) -> Routes:
            return trace(self.network, task[0], *self._search(task))

        return threaded_map(route, tasks())

    def effort(self, routes: Routes) -> Floats:
        """The seconds of each step at its road's usual speed. Off the roads, that is their mean."""
        speeds = self.network.roads.speeds[self.network.line]
        speeds = np.append(speeds, np.average(speeds, weights=self.network.lengths))
        return routes.lengths / speeds[routes.edges]

    def reaches(self, trips: Trajectories) -> Mask:
        """Which points have a road near them."""
        places = to_places(self.network.roads.box, trips.x, trips.y)
        return self.network.clearance_at(places) <= self.scales.stray

    def _priced(self, rates: Floats, anew: bool) -> RoadRouter:
        rates = normalised(self.network, rates)
        bearings = landmarks(self.network, rates) if anew else self.costs.bearings
        return attrs.evolve(self, costs=self.costs._replace(rates=rates, bearings=bearings))

    def _points(self, trips: Trajectories) -> Floats:
        """About how many points each trip's guide has, or more if its route has far more."""
        spacing = min(
            self.scales.spacing, _VERTICES * self.network.steps.sum() / self.network.vertex.sum()
        )
        steps = step_lengths(to_places(self.network.roads.box, trips.x, trips.y), trips.offsets)
        return np.add.reduceat(steps / max(spacing, 1.0) + 1, trips.offsets[:-1])

    def _search(self, task: tuple[Trajectories, Ints]) -> tuple[Guides, Runs]:
        guides = read_guides(self.network, task[0], self.scales)
        return guides, follow(
            self.network.graph, self.costs, guides, task[1], self.fidelities, self.aim
        )
