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
"""The histogram of users by their number of trips gets this share of the budget, by measure."""
TOTAL_SHARE: Final = 0.03
"""When heavy users are weighted down, this share of the budget goes to counting all the trips.

That count sets the size of the output.
"""
_NORMS_SHARE: Final = 0.004
"""Up to this share of the budget goes to choosing each query's L2 clipping bound.

It buys a noisy histogram of the privacy units' norms, and comes out of the query's own share.
"""

_TALLY: Final = 0.2
"""Under L2 clipping, each unit's vector of counts gains an entry that tallies its trips.

The noisy tally shows how many trips survive the clipping. For a typical unit, the entry is this
share of the vector's norm, which makes the vector 2% longer.
"""

_BIAS: Final = 0.15
"""A count of places is assumed to have this relative error if clipping removes all the weight.

The choice of a clipping bound weighs that bias against noise. It is set low, since less noise also
lets the planner ask for a finer map.
"""
_BIAS_OF_TRAFFIC: Final = 0.03
"""A count of traffic is assumed to have this relative error if clipping removes all the weight.

The choice of a clipping bound weighs that bias against noise. It is set lowest of all, since less
noise also lets the planner ask for a finer map.
"""
_BIAS_OF_HISTOGRAMS: Final = 0.6
"""A histogram's count is assumed to have this relative error if clipping removes all the weight.

The choice of a clipping bound weighs that bias against noise, so histograms of lengths and times
keep more of the heavy users than maps do.
"""
_HISTOGRAMS: Final = (
    queries.TripShapes,
    queries.TripLengths,
    queries.TripDurations,
    queries.StartTimes,
    queries.DestinationTimes,
)
"""These queries count trips by shape, length or time, and are clipped less than maps are."""
_SIZE_POWER: Final = 0.75
"""In choosing a clipping bound, a query of s counts is taken to have s to this power that matter.

The trips are assumed to be spread over that many counts, which gives the relative noise in each.
"""
_RANKS: Final = 1 - 0.8 ** np.arange(1, 27)
"""A query's clipping bound is chosen among these quantiles of the privacy units' norms.

They start at the 20th percentile, and crowd toward the largest norm.
"""

_GAIN_OVER_STARTS: Final = {queries.EndMap: 0.7, queries.TrafficMap: 0.2}
"""Under L2 clipping, these maps are predicted to have these multiples of a map of starts' noise.

The prediction serves until a query of the same kind has been answered.
"""

_MOST_TRIPS: Final = MAX_WEIGHT // ONE_TRIP
"""A clipping bound can be at most this many trips, which is the core's largest weight."""


def ask_population(allocation: Allocation, box: Box) -> Asking[tuple[Population, int]]:
    """Ask for a histogram of users by their number of trips, and then for the number of all trips.

    Return the estimated population, and a limit on one user's trips. Beyond that limit, users are
    too few to be worth the noise that they would add.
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
    """This allocation chooses a bound for each query, and clips each privacy unit's counts to it.

    It scales each noisy answer up to stand for all the trips.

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
        """Predict the noise's standard deviation, in trips, for a clipped query with this share.

        The prediction follows the last query of this kind, or else a query of trip starts.
        """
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
        """Spend `share` of the budget on choosing a clipping bound and asking `query` under it."""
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
        """Return a privacy unit's number of trips at each quantile, held to `full_trips`."""
        return np.minimum(self.population.activity, self.full_trips)

    def _kept(self, bounds: Floats, norms: Floats) -> Floats:
        """Return the share of all trips that would survive clipping at each of the `bounds`.

        `norms` are the privacy units' norms by quantile, and are assumed to rise with their trips.
        """
        kept = (self._activity * np.minimum(bounds[:, None] / norms, 1)).sum(axis=1)
        shares: Floats = kept / self.population.activity.sum()
        return shares

    def _bound(self, query: Query, norms: Floats, noise: float) -> float:
        """Return the clipping bound, in trips, that minimises relative noise² plus bias²."""
        bounds = np.quantile(norms, _RANKS)
        kept = self._kept(bounds, norms)
        relative = query.size**_SIZE_POWER * noise * bounds / (kept * self.population.trips)
        bias = _BIAS_OF_TRAFFIC if isinstance(query, queries.TrafficMap) else _BIAS
        bias = _BIAS_OF_HISTOGRAMS if isinstance(query, _HISTOGRAMS) else bias
        return float(bounds[np.argmin(np.hypot(relative, bias * (1 - kept)))])
