"""A ledger's arithmetic, worked out again from the synopsis alone and without OpenDP."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Final

import numpy as np

from dptraj_opendp.audit.results import Check, Quantity, Witness
from dptraj_opendp.audit.tool.bounds import last_true
from dptraj_opendp.core.queries import UnitQuery
from dptraj_opendp.synopsis.value import Synopsis

SLACK: Final = 1e-10
"""The relative error that floats may bring to a loss."""


def epsilon_of(rho: float, delta: float) -> float:
    """The least ε that Canonne, Kamath and Steinke's conversion gives ρ-zCDP at this δ."""
    if not (0 < delta < 1 and 0 <= rho < 1e100):
        return math.inf
    low, high = -60.0, 60.0
    for _ in range(6):
        logs = np.linspace(low, high, 101)
        above = np.exp(logs)  # The Rényi order, less one.
        bound = (1 + above) * rho - (math.log(delta) + np.log1p(above)) / above
        bound -= np.log1p(1 / above)
        best = int(np.argmin(bound))
        low, high = logs[max(best - 1, 0)], logs[min(best + 1, 100)]
    return max(float(bound[best]), 0.0)


def rho_within(epsilon: float, delta: float) -> float:
    """The largest ρ that `epsilon_of` converts to at most `epsilon`."""
    log = last_true(lambda log: epsilon_of(math.exp(log), delta) <= epsilon, -60.0, 60.0)
    return math.exp(log)


def cost(sensitivity: float, scale: float, pure: bool) -> float:
    """The ε of discrete Laplace noise, or the ρ of discrete Gaussian noise."""
    if not (0 < scale < math.inf and abs(sensitivity) < 1e100):
        return math.inf
    ratio = abs(sensitivity) / scale
    return ratio if pure else ratio * ratio / 2


def ledger_checks(synopsis: Synopsis) -> Iterator[Check]:
    """Each entry against its query, then the total and any (ε, δ) against the entries."""
    ledger = synopsis.ledger
    pure = ledger.measure == "pure"
    quantity: Quantity = "epsilon" if pure else "rho"
    trips = ledger.units * (ledger.max_trips_per_user or 1)
    total = 0.0
    for place, (answer, entry) in enumerate(
        zip(synopsis.answers, ledger.entries, strict=False), start=1
    ):
        query = answer.query
        sensitivity = trips * query.sensitivity
        loss = math.inf if pure and query.norm > 1 else cost(sensitivity, entry.scale, pure)
        total += loss
        deviation = entry.scale * (math.sqrt(2) if pure else 1) / query.one_trip
        rules = {
            "the unit is the user, but its query bounds only a trip, and there is no cap": (
                ledger.unit != "user"
                or bool(ledger.max_trips_per_user)
                or isinstance(query, UnitQuery)
            ),
            "its query is bounded only in L2, so Laplace noise gives it no ε": (
                query.norm == 1 or not pure
            ),
            f"it lists {entry.values:,} values, and the synopsis holds {query.size:,}": (
                entry.values == query.size
            ),
            f"it lists the sensitivity {entry.sensitivity:,}, and that of its query is "
            f"{sensitivity:,}": entry.sensitivity == sensitivity,
            f"it lists the loss {entry.loss:.10g}, and its scale gives {loss:.10g}": (
                loss < math.inf and math.isclose(entry.loss, loss, rel_tol=SLACK)
            ),
            f"its scale means a deviation of {deviation:.10g}, and its answer has "
            f"{answer.deviation:.10g}": math.isclose(answer.deviation, deviation, rel_tol=SLACK),
        }
        broken = [event for event, holds in rules.items() if not holds]
        event = f"the sensitivity {sensitivity:,} at the scale {entry.scale:.10g} costs {loss:.10g}"
        name = f"query {place}, {entry.query}"
        yield _check(name, quantity, entry.loss, loss, [*broken, event][0], not broken)

    event = f"the entries cost {total:.10g}, and the ledger's total is {ledger.total:.10g}"
    if len(synopsis.answers) != len(ledger.entries):
        total = math.inf
        event = f"the ledger lists {len(ledger.entries)} queries of {len(synopsis.answers)}"
    holds = total * (1 - SLACK) <= ledger.total < math.inf
    yield _check("total", quantity, ledger.total, total, event, holds)

    if ledger.epsilon_delta is not None:
        epsilon, delta = ledger.epsilon_delta
        least = total if pure else epsilon_of(total, delta)
        event = f"the entries give ε = {least:.10g} at δ = {delta:g}, and it lists {epsilon:.10g}"
        holds = least * (1 - SLACK) <= epsilon < math.inf and 0 < delta < 1
        yield _check("(ε, δ)", "epsilon", epsilon, least, event, holds, delta)


def stated(figure: float) -> float:
    """A ledger's figure for a report. One that is no loss at all is shown as 0."""
    return figure if 0 <= figure < math.inf else 0.0


def _check(
    name: str,
    quantity: Quantity,
    claimed: float,
    found: float,
    event: str,
    passed: bool,
    delta: float = 0.0,
) -> Check:
    return Check(
        name=f"ledger: {name}",
        kind="ledger",
        quantity=quantity,
        claimed=stated(claimed),
        lower_bound=found,
        delta=delta if 0 < delta < 1 else 0.0,
        trials=1,
        power="Could have seen any slip in the arithmetic. It takes the scales on trust.",
        witness=Witness(("what the ledger says", "what follows from the queries"), event),
        passed=passed,
    )
