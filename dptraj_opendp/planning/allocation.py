"""Allocate a budget among queries, and state the share that each kind of query gets."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Final, NamedTuple, Self, TypeVar

import attrs
import numpy as np

from dptraj_opendp.core.data.clock import Period
from dptraj_opendp.core.ledger import (
    MARGIN,
    Answer,
    Request,
    RunBudget,
    noise_deviation,
    noise_scale,
)
from dptraj_opendp.core.queries import PrefixCounts, Query

T = TypeVar("T")

Asking = Generator[Request, Answer, T]
"""This is the type of a part of a planner, which asks some queries and then returns a value."""

FITTED_SHARES: Final = {
    "shapes": 0.06,
    "starts": 0.08,
    "steps": 0.23,
    "contexts": 0.53,
    "zones": 0.10,
}
"""The fitted method's queries get these shares of its budget.

The step tables hold the routes and have by far the most counts, so they get three quarters.
"""

_SIGNALS: Final = (1e2, 1e3, 1e4, 3e5)
"""The tables of shares have a column for each of these signals, and are interpolated between them.

The signal is the number of trips over the deviation of a query with the whole budget.
"""

_DETAIL: Final = {
    "lengths": (0.08, 0.06, 0.018, 0.01),
    "start map": (0.03, 0.05, 0.04, 0.04),
    "first traffic map": (0.02, 0.06, 0.06, 0.06),
    "end map": (0.07, 0.13, 0.15, 0.11),
    "traffic map": (0.03, 0.19, 0.39, 0.24),
}
"""The queries of `detail` get these shares of the budget, by signal.

A histogram needs less of a strong signal. The maps can use little of a weak one, and take most
where the grid is still too coarse to show routes.
"""

_CLIPPED_DETAIL: Final = {
    "lengths": (0.08, 0.05, 0.045, 0.015),
    "start map": (0.04, 0.05, 0.04, 0.04),
    "first traffic map": (0.03, 0.06, 0.05, 0.05),
    "end map": (0.10, 0.19, 0.24, 0.16),
    "traffic map": (0.08, 0.28, 0.29, 0.22),
}
"""The queries of `detail` get these shares if maps are clipped in L2, which makes traffic cheap."""

_TIMES: Final = {
    "lengths": (0.04, 0.03, 0.01, 0.005),
    "start times": (0.06, 0.058, 0.03, 0.045),
    "destination times": (0.001, 0.002, 0.01, 0.045),
    "durations": (0.05, 0.05, 0.04, 0.018),
}
"""The queries of `times` get these shares of the budget, by signal.

Only a strong signal shows how destinations change with the hour, so a weak one spends little on
that.
"""

_CLIPPED_TIMES: Final = _TIMES | {"durations": (0.05, 0.055, 0.085, 0.04)}
"""The queries of `times` get these shares under clipping.

A user's trips have similar durations, so clipping leaves that table noisier than the maps.
"""

_BESIDE_MAPS: Final = {
    "shapes": (0.10, 0.10, 0.05, 0.06),
    "starts": (0.10, 0.12, 0.125, 0.05),
    "steps": (0.30, 0.28, 0.215, 0.23),
    "contexts": (0.25, 0.14, 0.03, 0.38),
    "zones": (0.20, 0.26, 0.38, 0.26),
    "ends": (0.05, 0.10, 0.20, 0.02),
}
"""With `detail`, the fitted method's queries get these shares of its part, by signal.

Only its zones tell where trips go, while routes are in the maps too. A cell's ends get a count of
their own, since a sum of its many leaves is far noisier.
"""


@attrs.define
class Allocation:
    """An allocation holds a budget to be spent in shares, and the answers that it has bought."""

    budget: RunBudget
    answers: list[Answer] = attrs.field(init=False, factory=list)

    def part(self, share: float) -> Self:
        """Return an allocation of this share of the budget, less a margin for rounding."""
        loss = self.budget.loss * share * (1 - MARGIN)
        return attrs.evolve(self, budget=self.budget._replace(loss=loss))

    def deviation(self, share: float, kind: type[Query] = PrefixCounts) -> float:
        """Return the standard deviation, in trips, of each count of a query with this share."""
        loss, measure, d_in = self.budget
        return noise_deviation(noise_scale(d_in, share * loss, measure), measure)

    def ask(
        self, query: Query, share: float, label: str | None = None, first_cells: bool = False
    ) -> Asking[Answer]:
        """Spend `share` of the budget on `query`. The other arguments are those of `Request`."""
        answer = yield Request(query, share * self.budget.loss, label, first_cells)
        self.answers.append(answer)
        return answer


class Shares(NamedTuple):
    """The shares `method` and `extras` sum to 1. `fitted` divides a fitted method's share."""

    method: float
    extras: dict[str, float]
    fitted: dict[str, float]


def split_budget(signal: float, detail: bool, times: Period | None, clipped: bool) -> Shares:
    """Return the shares at this signal. `clipped` says whether maps are clipped in L2."""

    def at_signal(table: dict[str, tuple[float, float, float, float]]) -> dict[str, float]:
        place = math.log(max(signal, 1.0))
        return {name: float(np.interp(place, np.log(_SIGNALS), row)) for name, row in table.items()}

    maps, clocks = (_CLIPPED_DETAIL, _CLIPPED_TIMES) if clipped else (_DETAIL, _TIMES)
    extras = at_signal((clocks if times else {}) | (maps if detail else {}))
    if times == "week":
        for name in ("start times", "destination times"):
            extras[name] *= 1.5  # It has seven times the counts.
    fitted = at_signal(_BESIDE_MAPS) if detail else FITTED_SHARES
    return Shares(1 - sum(extras.values()), extras, fitted)
