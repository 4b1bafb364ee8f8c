"""The order of a release's queries: the size, the grid, the method, and then detail and times."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import attrs

from dptraj_opendp.core.data.clock import Period
from dptraj_opendp.core.data.grid import Box, Grid
from dptraj_opendp.core.ledger import RunBudget
from dptraj_opendp.core.queries import Query
from dptraj_opendp.planning import detail
from dptraj_opendp.planning.allocation import FITTED_SHARES, Allocation, Asking, split_budget
from dptraj_opendp.planning.detail import Evidence
from dptraj_opendp.planning.grid import COUNT_SHARE, SPREAD_SHARE, ask_grid, ask_size
from dptraj_opendp.planning.methods import ask_method
from dptraj_opendp.synopsis.methods import Method


@attrs.frozen
class Settings:
    """The public choices that a planner follows. Without a `grid`, noisy counts choose one."""

    box: Box
    grid: Grid | None
    method: Method
    detail: bool = False
    times: Period | None = None
    timezone: str = "UTC"

    def plan(self, budget: RunBudget) -> Asking[None]:
        """Spend the whole budget on the queries of one release."""
        whole, extended = Allocation(budget), self.detail or self.times is not None
        if self.grid is not None and not extended:
            yield from ask_method(whole, self.grid, self.method, FITTED_SHARES)
            return
        size = yield from ask_size(whole, self.box, "budget split" if extended else "grid choice")
        grid = self.grid or (yield from ask_grid(whole, self.box, self.method, size))
        rest = whole.part(1 - COUNT_SHARE - SPREAD_SHARE * (self.grid is None))
        if not extended:
            yield from ask_method(rest, grid, self.method, FITTED_SHARES)
            return

        shares = split_budget(size / whole.deviation(1.0), self.detail, self.times)
        routes = rest.part(shares.method)
        yield from ask_method(routes, grid, self.method, shares.fitted)
        for name, select in self._selections().items():
            if share := shares.extras.get(name):
                known = Evidence(grid, (*routes.answers, *rest.answers))
                yield from rest.ask(select(known, rest.deviation(share)), share)

    def _selections(self) -> dict[str, Callable[[Evidence, float], Query]]:
        """Lengths come first; then maps, each showing the next where to look; then times."""
        period = self.times or "day"
        return {
            "lengths": detail.trip_lengths,
            "start map": detail.start_map,
            "first traffic map": detail.traffic_map,
            "end map": detail.end_map,
            "traffic map": detail.traffic_map,
            "start times": partial(detail.start_times, period=period, timezone=self.timezone),
            "durations": detail.trip_durations,
        }
