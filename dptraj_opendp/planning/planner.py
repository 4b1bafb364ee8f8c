"""Order the queries of a release: the size, the grid, the method, and then detail and times."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Literal

import attrs

from dptraj_opendp.core.data.clock import Period
from dptraj_opendp.core.data.grid import Box, Grid
from dptraj_opendp.core.ledger import RunBudget
from dptraj_opendp.core.queries import (
    DestinationTimes,
    EndMap,
    Query,
    StartMap,
    StartTimes,
    TrafficMap,
    TripDurations,
    TripLengths,
)
from dptraj_opendp.planning import detail
from dptraj_opendp.planning.allocation import FITTED_SHARES, Allocation, Asking, split_budget
from dptraj_opendp.planning.clipping import (
    ACTIVITY_SHARES,
    TOTAL_SHARE,
    ClippedAllocation,
    ask_population,
)
from dptraj_opendp.planning.detail import AnswersSoFar
from dptraj_opendp.planning.grid import COUNT_SHARE, SPREAD_SHARE, ask_grid, ask_size
from dptraj_opendp.planning.methods import ask_method
from dptraj_opendp.synopsis.methods import Method
from dptraj_opendp.synopsis.population import population_of_trips

Records = Literal["trips", "capped", "users"]
"""A record of the private input is one of the "trips", a trip of "capped" users, or a whole user.

"capped" means that each user's trips were cut to a limit, and "users" that none was dropped.
"""

Selection = Callable[[AnswersSoFar, float], Query]
"""A selection picks a query from the answers so far and the deviation that its noise will have."""


@attrs.frozen
class Settings:
    """A planner follows these public choices.

    Attributes:
        box, method, detail, times, timezone: As for `make_dptraj`.
        grid: Without one, noisy counts choose it.
        records: What the executor's input holds.
        full_trips: For users, the K that weighs heavy ones down. Without it, noisy counts choose.
    """

    box: Box
    grid: Grid | None
    method: Method
    detail: bool = False
    times: Period | None = None
    timezone: str = "UTC"
    records: Records = "trips"
    full_trips: int | None = None

    def plan(self, budget: RunBudget) -> Asking[None]:
        """Spend the whole budget on the queries of one release."""
        whole, extended = Allocation(budget), self.detail or self.times is not None
        if self.records == "users":
            population, limit = yield from ask_population(whole, self.box)
            size, left = population.trips, 1 - ACTIVITY_SHARES[budget.measure] - TOTAL_SHARE
            given = self.full_trips is not None
            whole = ClippedAllocation(budget, population, self.full_trips or limit, given)
        elif self.grid is not None and not extended:
            yield from ask_method(whole, self.grid, self.method, FITTED_SHARES)
            return
        else:
            purpose = "budget split" if extended else "grid choice"
            size, left = (yield from ask_size(whole, self.box, purpose)), 1 - COUNT_SHARE

        clips = self.records == "users" or (self.records == "trips" and self.detail)
        clipped = clips and budget.measure == "zcdp"
        grid = self.grid or (yield from ask_grid(whole, self.box, self.method, size, clipped))
        rest = whole.part(left - SPREAD_SHARE * (self.grid is None))
        if not extended:
            yield from ask_method(rest, grid, self.method, FITTED_SHARES)
            return

        shares = split_budget(size / whole.deviation(1.0), self.detail, self.times, clipped)
        routes = rest.part(shares.method)
        yield from ask_method(routes, grid, self.method, shares.fitted)
        # One trip has one count in any other query, so clipping it would gain nothing there.
        maps = rest
        if clipped and self.records == "trips":
            maps = ClippedAllocation(rest.budget, population_of_trips(size), 1, fixed=True)
        so_far = AnswersSoFar(grid, list(routes.answers))
        for name, (kind, select) in self._selections(clipped).items():
            if share := shares.extras.get(name):
                allocation = maps if kind in (EndMap, TrafficMap) else rest
                query = select(so_far, allocation.deviation(share, kind))
                so_far.answers.append((yield from allocation.ask(query, share)))

    def _selections(self, clipped: bool) -> dict[str, tuple[type[Query], Selection]]:
        """Return the class of each query of fine maps and times, and the function that selects it.

        They are in the order of asking. Lengths come first, then the maps, each of which shows the
        next where to look, and then times.
        """
        traffic = partial(detail.traffic_map, clipped=clipped)
        hourly = partial(detail.hourly_counts, period=self.times or "day", timezone=self.timezone)
        return {
            "lengths": (TripLengths, detail.trip_lengths),
            "start map": (StartMap, partial(detail.map_of_ends, kind=StartMap)),
            "first traffic map": (TrafficMap, traffic),
            "end map": (EndMap, partial(detail.map_of_ends, kind=EndMap)),
            "traffic map": (TrafficMap, traffic),
            "start times": (StartTimes, partial(hourly, kind=StartTimes)),
            "destination times": (DestinationTimes, partial(hourly, kind=DestinationTimes)),
            "durations": (TripDurations, detail.trip_durations),
        }
