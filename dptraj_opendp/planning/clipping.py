"""Choose how far to weigh heavy users down, and the bound of each query, from noisy histograms.

A low bound means little noise, but then the answer speaks mostly of light users. Each bound is the
one at which a model of the two errors is least, so a small histogram keeps more of the heavy users
than a map does. The constants were tuned on San Francisco, Amherst and Porto.
"""

from __future__ import annotations

import math
from typing import Final

import attrs
import numpy as np

from dptraj_opendp.core import queries
from dptraj_opendp.core.data.arithmetic import MAX_WEIGHT
from dptraj_opendp.core.data.grid import Box, Floats, Grid
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import Clipped, Norms, Query, TripCount, TripQuery, Weighting
from dptraj_opendp.core.queries.clipped import MAX_TRIPS_PER_USER, ONE_TRIP
from dptraj_opendp.planning.allocation import Allocation, Asking
from dptraj_opendp.synopsis.population import (
    Population,
    estimate_population,
    norms_by_rank,
    unclipped,
)

ACTIVITY_SHARES: Final = {"pure": 0.04, "zcdp": 0.02}
"""By measure, this share of the budget goes to the histogram of users by their number of trips."""
TOTAL_SHARE: Final = 0.03
"""This share goes to the number of all trips, which sets the size of the output."""
_NORMS_SHARE: Final = 0.004
"""Each histogram of norms takes this share from the query whose bound it chooses."""

_TALLY: Final = 0.2
"""The count of a typical unit's trips is scaled to this part of its vector's norm.

That makes the vector 2% longer.
"""

_BIAS: Final = 0.15
_BIAS_OF_TRAFFIC: Final = 0.03
_BIAS_OF_HISTOGRAMS: Final = 0.6
"""These are the relative errors that a count is assumed to have if all weight is clipped away.

They are set low for queries of places, and lowest for traffic, since less noise also lets the
planner ask for a finer map.
"""
_HISTOGRAMS: Final = (
    queries.TripShapes,
    queries.TripLengths,
    queries.TripDurations,
    queries.StartTimes,
    queries.DestinationTimes,
)
_SIZE_POWER: Final = 0.75
"""Of a query's s counts, about s to this power are assumed to be large enough to matter."""
_RANKS: Final = 1 - 0.8 ** np.arange(1, 27)
"""The bounds that are considered are the norms at these ranks, from the 20th percentile."""

_GAIN_OVER_STARTS: Final = {queries.EndMap: 0.7, queries.TrafficMap: 0.2}
"""Before it is asked, such a query is expected to have this part of a map of starts' noise."""

_MOST_TRIPS: Final = MAX_WEIGHT // ONE_TRIP


def ask_population(allocation: Allocation, box: Box) -> Asking[tuple[Population, int]]:
    """Count the users by their number of trips, and then all trips.

    Also return the number of trips beyond which users are too few to be worth their noise.
    """
    whole, euclidean = Grid(box, 1, 1), allocation.budget.measure == "zcdp"
    weighting = Weighting(TripCount(whole), MAX_TRIPS_PER_USER)
    histogram = Norms(whole, weighting, euclidean, ONE_TRIP * 2 ** np.arange(1, 16) - 1)
    share = ACTIVITY_SHARES[allocation.budget.measure]
    yield from allocation.ask(histogram, share, "users by number of trips")
    population = estimate_population(allocation.answers)
    assert population is not None
    limits = np.unique(np.ceil(2 ** np.arange(0, 15, 0.25)))
    lost = population.trips - np.array([population.weighted(limit) for limit in limits])
    limit = int(limits[np.argmin(np.hypot(limits * allocation.deviation(TOTAL_SHARE), lost))])
    total = Clipped(whole, weighting, euclidean, limit * ONE_TRIP, 0)
    yield from allocation.ask(total, TOTAL_SHARE, "trips of all users")
    return estimate_population(allocation.answers) or population, limit


@attrs.define
class ClippedAllocation(Allocation):
    """This allocation clips each unit's vector, and scales each answer up to all the trips.

    Attributes:
        population: What is known of the privacy units.
        full_trips: K. A unit with more trips is weighted down to this many.
        fixed: Whether K was given by hand. If not, a query under pure DP may take a lower one.
        gains: For each kind of query so far, its noise over that of an unclipped count of trips.
    """

    population: Population
    full_trips: int
    fixed: bool
    gains: dict[type[Query], float] = attrs.Factory(dict)

    def deviation(self, share: float, kind: type[Query] = queries.PrefixCounts) -> float:
        """Predict the deviation from the last query of this kind, or else from those of starts."""
        known = [self.gains[k] for k in (queries.StartMap, queries.PrefixCounts) if k in self.gains]
        if known:
            gain = known[0]
        else:  # Different trips share some counts, so n of them are about n**0.75 long in L2.
            norms = self._activity ** (0.75 if self._euclidean else 1)
            bound = norms[-1] if self.fixed and not self._euclidean else np.median(norms)
            gain = float(bound / self._kept(np.array([bound]), norms)[0])
        gain *= _GAIN_OVER_STARTS.get(kind, 1) if self._euclidean else 1
        return super().deviation(share) * self.gains.get(kind, gain)

    def ask(
        self, query: Query, share: float, label: str | None = None, first_cells: bool = False
    ) -> Asking[Answer]:
        """Spend `share` on `query` and on choosing its bound."""
        assert isinstance(query, TripQuery)
        plain, weighting = Allocation(self.budget), Weighting(query, self.full_trips)
        if self._euclidean:
            edges = ONE_TRIP * 2 ** np.arange(-5, math.log2(min(self.full_trips, _MOST_TRIPS)), 0.5)
            histogram = Norms(query.grid, weighting, True, edges.astype(np.int64))
            spent = min(_NORMS_SHARE, share / 3)
            _, norms = norms_by_rank((yield from plain.ask(histogram, spent)))
            norms, share = np.minimum(norms, self._activity), share - spent
            bound = self._bound(query, norms, plain.deviation(share)) * math.hypot(1, _TALLY)
            tally = _TALLY * float(np.median(norms / self._activity))
        else:  # In L1 a vector is as long as its weight, so K is the bound.
            if not self.fixed:
                best = self._bound(query, self._activity, plain.deviation(share))
                weighting = Weighting(query, math.ceil(best))
            bound, tally = weighting.full_trips, 0
        sizes = min(math.ceil(bound * ONE_TRIP), MAX_WEIGHT), math.ceil(tally * ONE_TRIP)
        clipped = Clipped(query.grid, weighting, self._euclidean, *sizes)
        answer = unclipped((yield from plain.ask(clipped, share, label)), self.population)
        self.gains[type(query)] = answer.deviation / plain.deviation(share)
        self.answers.append(answer)
        return answer

    @property
    def _euclidean(self) -> bool:
        return self.budget.measure == "zcdp"

    @property
    def _activity(self) -> Floats:
        return np.minimum(self.population.activity, self.full_trips)

    def _kept(self, bounds: Floats, norms: Floats) -> Floats:
        """Return the share of all trips that each bound keeps, if norms rise with activity."""
        kept = (self._activity * np.minimum(bounds[:, None] / norms, 1)).sum(axis=1)
        shares: Floats = kept / self.population.activity.sum()
        return shares

    def _bound(self, query: Query, norms: Floats, noise: float) -> float:
        """Return the bound, in trips, with the least sum of squared relative noise and bias."""
        bounds = np.quantile(norms, _RANKS)
        kept = self._kept(bounds, norms)
        relative = query.size**_SIZE_POWER * noise * bounds / (kept * self.population.trips)
        bias = _BIAS_OF_TRAFFIC if isinstance(query, queries.TrafficMap) else _BIAS
        bias = _BIAS_OF_HISTOGRAMS if isinstance(query, _HISTOGRAMS) else bias
        return float(bounds[np.argmin(np.hypot(relative, bias * (1 - kept)))])
