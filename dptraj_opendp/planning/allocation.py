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
"""A step of a planner is such a generator: it yields requests for queries, and is sent answers.

When it has asked them all, it returns a value of the type `T`.
"""

FITTED_SHARES: Final = {
    "shapes": 0.06,
    "starts": 0.08,
    "steps": 0.23,
    "contexts": 0.53,
    "zones": 0.10,
}
"""The fitted method's queries get these shares of its budget.

The two tables of moves between cells, "steps" and "contexts", hold the routes and have by far the
most counts, so they get three quarters.
"""

_SIGNALS: Final = (1e2, 1e3, 1e4, 3e5)
"""The budget's shares are tabulated at these signals, and interpolated between them in logs.

The signal is the number of trips over the noise's deviation in a count with the whole budget.
"""

_DETAIL: Final = {
    "lengths": (0.08, 0.06, 0.018, 0.01),
    "start map": (0.03, 0.05, 0.04, 0.04),
    "first traffic map": (0.02, 0.06, 0.06, 0.06),
    "end map": (0.07, 0.13, 0.15, 0.11),
    "traffic map": (0.03, 0.19, 0.39, 0.24),
}
"""With `detail=True`, the fine maps and the histogram of lengths get these shares of the budget.

The columns run from a weak signal to a strong one, as in `_SIGNALS`. A histogram needs less of a
strong signal. The maps can use little of a weak one, and take most where the grid is still too
coarse to show routes.
"""

_CLIPPED_DETAIL: Final = {
    "lengths": (0.08, 0.05, 0.045, 0.015),
    "start map": (0.04, 0.05, 0.04, 0.04),
    "first traffic map": (0.03, 0.06, 0.05, 0.05),
    "end map": (0.10, 0.19, 0.24, 0.16),
    "traffic map": (0.08, 0.28, 0.29, 0.22),
}
"""The fine maps and the histogram of lengths get these shares of the budget under L2 clipping.

The columns run from a weak signal to a strong one, as in `_SIGNALS`. Clipping in L2 makes the map
of traffic cheaper.
"""

_TIMES: Final = {
    "lengths": (0.04, 0.03, 0.01, 0.005),
    "start times": (0.06, 0.058, 0.03, 0.045),
    "destination times": (0.001, 0.002, 0.01, 0.045),
    "durations": (0.05, 0.05, 0.04, 0.018),
}
"""When times are measured, their queries get these shares of the budget.

The columns run from a weak signal to a strong one, as in `_SIGNALS`. Only a strong signal shows how
destinations change with the hour, so a weak one spends little on that.
"""

_CLIPPED_TIMES: Final = _TIMES | {"durations": (0.05, 0.055, 0.085, 0.04)}
"""Under L2 clipping, the queries of times get these shares of the budget.

The columns run from a weak signal to a strong one, as in `_SIGNALS`. A user's trips have similar
durations, so clipping leaves the table of durations noisier than the maps.
"""

_BESIDE_MAPS: Final = {
    "shapes": (0.10, 0.10, 0.05, 0.06),
    "starts": (0.10, 0.12, 0.125, 0.05),
    "steps": (0.30, 0.28, 0.215, 0.23),
    "contexts": (0.25, 0.14, 0.03, 0.38),
    "zones": (0.20, 0.26, 0.38, 0.26),
    "ends": (0.05, 0.10, 0.20, 0.02),
}
"""When fine maps are measured too, the fitted method divides its own budget in these shares.

The columns run from a weak signal to a strong one, as in `_SIGNALS`. Only the zone-to-zone counts
tell where trips go, while routes are in the maps too. Trips are also counted by their last cell,
since a sum of the cell's many quadtree leaves is far noisier.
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
        """Spend `share` of the budget on `query`, and record and return its noisy answer.

        `label` and `first_cells` are passed on to `Request`.
        """
        answer = yield Request(query, share * self.budget.loss, label, first_cells)
        self.answers.append(answer)
        return answer


class Shares(NamedTuple):
    """These shares divide a budget between the synthesis method and the queries of maps and times.

    `method` and the values of `extras` sum to 1. `fitted` divides the share `method` among the
    fitted method's queries.
    """

    method: float
    extras: dict[str, float]
    fitted: dict[str, float]


def split_budget(signal: float, detail: bool, times: Period | None, clipped: bool) -> Shares:
    """Return the shares of the budget for the synthesis method, the fine maps and the times.

    `signal` is the number of trips over the noise's deviation in a count with the whole budget.
    `clipped` says whether the maps are clipped in L2.
    """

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
