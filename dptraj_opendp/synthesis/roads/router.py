"""Fit the roads' costs to a synopsis, and route trips on them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Final

import attrs
import numpy as np

from dptraj_opendp._geometry import batches, step_lengths
from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.runtime import threaded_map
from dptraj_opendp.road_network import Roads
from dptraj_opendp.synthesis.roads.costs import Costs, landmarks, normalised, penalties
from dptraj_opendp.synthesis.roads.following import EdgeRuns, follow, length_errors
from dptraj_opendp.synthesis.roads.network import RoadNetwork, build_network
from dptraj_opendp.synthesis.roads.plane import to_places
from dptraj_opendp.synthesis.roads.reference_lines import (
    Fidelity,
    ReferenceLines,
    Scales,
    reference_lines,
)
from dptraj_opendp.synthesis.roads.residuals import TrafficAnswers, TrafficResiduals
from dptraj_opendp.synthesis.roads.routes import Routes, trace

MAX_POINTS: Final = 400_000
"""One thread routes trips with about this many points in all at once, which bounds memory.

The points are counted after the trips' lines have been densified for routing.
"""
_VERTICES: Final = 6
"""This many vertices of a finished route take about as much memory as one point of its input.

The input is the reference line: the trip as it would be without roads, densified.
"""
ROUNDS: Final = 18
"""The roads' costs are fitted to the map of traffic in this many rounds."""
_PILOT_POINTS: Final = 150_000
"""Each round of fitting the roads' costs routes two batches of trips, of about this many points."""
_LENGTH_BIASES: Final = -0.15, 0.05
"""The fitted `RoadRouter.length_bias` stays between these two values.

It is the log of the length that a route aims for, over the length of its trip without roads.
"""
_STEP: Final = 0.5
"""This is the learning rate with which the roads' costs are fitted to the map of traffic.

In the first round, the logarithm of a road's cost rises by this times its relative excess of
traffic. The rate then falls linearly toward zero.
"""
_DECAY: Final = 0.02
"""This is the weight decay that pulls the roads' fitted costs back toward their travel times.

In each round, this share of the change so far in a road's log cost is taken off its excess traffic.
"""
_MOST_CHANGE: Final = 1.5
"""Fitting to the map of traffic changes the logarithm of a road's cost by at most this."""

_PERTURBATIONS: Final = 2**12
"""Routes are made to differ by a table of this many random factors for the streets' costs.

Each trip reads the table at its own offset. The size must be a power of two.
"""
_PERTURBATION_SCALE: Final = 0.25
"""The logarithm of a street's cost varies between trips with this standard deviation.

That spreads trips over rival routes.
"""

_ON_MAPS: Final = (
    Fidelity(wander=1.9, least=0.6, cut=0.4, most=1.5, stray=1, drift=0.25),
    Fidelity(wander=2.5, least=0.9, cut=0.6, most=4.0, stray=1, drift=0.45),
    Fidelity(wander=4.0, least=2.0, cut=0.75, most=8.0, stray=2, drift=0.6),
    Fidelity(wander=1.4, least=0.2, cut=0.25, most=0.6, stray=1, drift=0.15),
    Fidelity(wander=1.1, least=0.1, cut=0.15, most=0.3, stray=1, drift=0.1),
)
"""These settings say how closely a route follows a trip that was drawn from the fine maps.

The first is the usual one. The next two are looser, for a route that came out too long, and the
last two tighter, for one too short. Distances are in units of `Scales.stray`. Routes may drift,
since fitted costs know better than the trip's own line which of two corridors is busy.
"""
_ON_CELLS: Final = (
    Fidelity(wander=1.9, least=0.6, cut=0.4, most=0.7, stray=1, drift=0.0),
    Fidelity(wander=1.3, least=0.2, cut=0.2, most=0.4, stray=1, drift=0.0),
)
"""These settings say how closely a route follows a trip that was drawn from grid cells alone.

The first is the usual one, and the second is tighter, for a route that came out too short.
Distances are in units of `Scales.stray`.
"""


@attrs.frozen(eq=False)
class RoadRouter:
    """A road router finds a route on a network for each trip. It holds no random state.

    Attributes:
        network: The roads.
        scales: How far routes may be from their reference lines.
        costs: What the search minimises.
        fidelities: The settings with which a route is tried, in turn.
        length_bias: The logarithm of the ratio of a route's intended length to its reference
            line's. It is fitted to make up for the routes that the roads force to be too long.
    """

    network: RoadNetwork
    scales: Scales
    costs: Costs
    fidelities: Sequence[Fidelity]
    length_bias: float = 0.0

    @classmethod
    def on(cls, roads: Roads, scales: Scales, mapped: bool, rng: np.random.Generator) -> RoadRouter:
        """Build a router whose costs are travel times. With `mapped`, trips follow fine maps."""
        runtime.report("route")
        network, unit = build_network(roads), scales.stray
        rates = normalised(network, 1 / roads.speeds[network.line])
        perturbations = np.exp(_PERTURBATION_SCALE * rng.standard_normal(_PERTURBATIONS))
        landmark_costs, stopping = landmarks(network, rates), penalties(network, scales.reach)
        costs = Costs(rates, landmark_costs, stopping, perturbations, radius=1.2 * unit)
        fidelities = [
            each._replace(least=each.least * unit, most=each.most * unit, stray=each.stray * unit)
            for each in (_ON_MAPS if mapped else _ON_CELLS)
        ]
        return cls(network, scales, costs, fidelities)

    def fitted(
        self, maps: TrafficAnswers, pilot: Trajectories, rng: np.random.Generator
    ) -> RoadRouter:
        """Return a router on which the `pilot` trips load the roads as the maps of traffic show.

        Round by round, roads become dearer where they carry too much, and cheaper where too little.
        """
        residuals, change = TrafficResiduals(self.network, maps), np.zeros(len(self.costs.rates))
        router = self
        size = int(np.clip(_PILOT_POINTS / self._points(pilot).mean(), 1, (len(pilot) + 1) // 2))
        for done in range(ROUNDS):
            runtime.report("costs", done, ROUNDS)
            halves = np.resize(rng.permutation(len(pilot)), (2, size))
            tasks = ((pilot.take(half), rng.integers(_PERTURBATIONS, size=size)) for half in halves)
            found = list(threaded_map(router._search, tasks))
            change += _STEP * (1 - done / ROUNDS) * (residuals.excess(found) - _DECAY * change)
            change = change.clip(-_MOST_CHANGE, _MOST_CHANGE)
            rates = normalised(self.network, self.costs.rates * np.exp(change))
            costs = router.costs._replace(rates=rates)
            if (ROUNDS - done) % 4 == 1:  # Landmarks are slow to find, and rates change little.
                costs = costs._replace(landmark_costs=landmarks(self.network, rates))
            error = np.mean([length_errors(*each).mean() for each in found])
            bias = float(np.clip(router.length_bias - error, *_LENGTH_BIASES))
            router = attrs.evolve(router, costs=costs, length_bias=bias)
        return router

    def routes(self, parts: Iterable[Trajectories], rng: np.random.Generator) -> Iterator[Routes]:
        """Route the trips of all the `parts` on the roads, and yield them in order, in batches.

        No trip may be empty.
        """

        def tasks() -> Iterator[tuple[Trajectories, Ints]]:
            for trips in parts:
                for piece in batches(self._points(trips), MAX_POINTS):
                    yield trips.take(piece), rng.integers(_PERTURBATIONS, size=len(piece))

        def route(task: tuple[Trajectories, Ints]) -> Routes:
            return trace(self.network, task[0], *self._search(task))

        return threaded_map(route, tasks())

    def effort(self, routes: Routes) -> Floats:
        """Return the seconds that each step of the routes takes at its road's usual speed.

        A step off the roads goes at the network's mean speed.
        """
        speeds = self.network.roads.speeds[self.network.line]
        speeds = np.append(speeds, np.average(speeds, weights=self.network.lengths))
        return routes.lengths / speeds[routes.edges]

    def reaches(self, trips: Trajectories) -> Mask:
        """Mark the points of the trips that have a road near them."""
        places = to_places(self.network.roads.box, trips.x, trips.y)
        return self.network.clearance_at(places) <= self.scales.stray

    def _points(self, trips: Trajectories) -> Floats:
        """Estimate the memory that routing each trip takes, as a number of densified points."""
        between_vertices = self.network.steps.sum() / self.network.vertex.sum()
        spacing = min(self.scales.spacing, _VERTICES * between_vertices)
        steps = step_lengths(to_places(self.network.roads.box, trips.x, trips.y), trips.offsets)
        return np.add.reduceat(steps / max(spacing, 1.0) + 1, trips.offsets[:-1])

    def _search(self, task: tuple[Trajectories, Ints]) -> tuple[ReferenceLines, EdgeRuns]:
        """Route some trips, given with their random seeds, and return their lines and routes.

        The lines are the trips as they were densified for routing.
        """
        graph, lines = self.network.graph, reference_lines(self.network, self.scales, *task)
        return lines, follow(graph, self.costs, lines, self.fidelities, self.length_bias)
