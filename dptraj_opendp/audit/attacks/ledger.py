"""Work out a ledger's arithmetic again, from the synopsis alone and without OpenDP."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Final

import attrs
from scipy.optimize import minimize_scalar

from dptraj_opendp.audit.results import Check, Quantity, Witness
from dptraj_opendp.audit.tool.bounds import Claim, last_true
from dptraj_opendp.core.queries import UnitQuery
from dptraj_opendp.synopsis.value import Synopsis

SLACK: Final = 1e-10
"""A ledger's privacy loss may differ from a recomputed one by this relative error."""


def epsilon_of(rho: float, delta: float) -> float:
    """Return the least ε that Canonne, Kamath and Steinke's conversion gives ρ-zCDP at this δ."""
    if not (0 < delta < 1 and 0 <= rho < 1e100):
        return math.inf

    def bound(log: float) -> float:
        above = math.exp(log)  # The Rényi order, less one.
        tail = (math.log(delta) + math.log1p(above)) / above
        return (1 + above) * rho - tail - math.log1p(1 / above)

    return max(float(minimize_scalar(bound, bounds=(-60, 60), options={"xatol": 1e-9}).fun), 0.0)


def rho_within(epsilon: float, delta: float) -> float:
    """Return the largest ρ that converts to at most `epsilon` at this δ."""
    log = last_true(lambda log: epsilon_of(math.exp(log), delta) <= epsilon, -60.0, 60.0)
    return math.exp(log)


def cost(sensitivity: float, scale: float, pure: bool) -> float:
    """Return the ε of discrete Laplace noise if `pure`, or else the ρ of Gaussian noise."""
    if not (0 < scale < math.inf and abs(sensitivity) < 1e100):
        return math.inf
    ratio = abs(sensitivity) / scale
    return ratio if pure else ratio * ratio / 2


def worded_figures(text: str) -> list[tuple[str, float]]:
    """Return each ε, ρ or δ that a text states, as its symbol and its value."""
    found = re.findall(r"([ερδ]) = (\d+(?:\.\d+)?(?:e[-+]?\d+)?)", text)
    return [(symbol, float(value)) for symbol, value in found]


def ledger_checks(synopsis: Synopsis) -> Iterator[Check]:
    """Check each entry of a ledger against its query, and then the totals against the entries."""
    ledger = synopsis.ledger
    pure = ledger.measure == "pure"
    quantity: Quantity = "epsilon" if pure else "rho"
    trips = ledger.units * (ledger.max_trips_per_user or 1)
    total, entries = 0.0, zip(synopsis.answers, ledger.entries, strict=False)
    for place, (answer, entry) in enumerate(entries, start=1):
        query = answer.query
        sensitivity = trips * query.sensitivity
        loss = math.inf if pure and query.norm > 1 else cost(sensitivity, entry.scale, pure)
        total += loss
        deviation = entry.scale * (math.sqrt(2) if pure else 1) / query.one_trip
        fault, bounds_users = "", ledger.max_trips_per_user or isinstance(query, UnitQuery)
        if ledger.unit == "user" and not bounds_users:
            fault = "the unit is the user, but its query bounds only a trip, and there is no cap"
        elif pure and query.norm > 1:
            fault = "its query is bounded only in L2, so Laplace noise gives it no ε"
        elif entry.values != query.size:
            fault = f"it lists {entry.values:,} values, and the synopsis holds {query.size:,}"
        elif entry.sensitivity != sensitivity:
            listed = f"it lists the sensitivity {entry.sensitivity:,}"
            fault = f"{listed}, and that of its query is {sensitivity:,}"
        elif loss == math.inf or not math.isclose(entry.loss, loss, rel_tol=SLACK):
            fault = f"it lists the loss {entry.loss:.10g}, and its scale gives {loss:.10g}"
        elif not math.isclose(answer.deviation, deviation, rel_tol=SLACK):
            listed = f"its answer has {answer.deviation:.10g}"
            fault = f"its scale means a deviation of {deviation:.10g}, and {listed}"
        event = f"the sensitivity {sensitivity:,} at the scale {entry.scale:.10g} costs {loss:.10g}"
        name = f"query {place}, {entry.query}"
        yield _check(name, Claim(quantity, entry.loss), loss, fault or event, not fault)

    event = f"the entries cost {total:.10g}, and the ledger's total is {ledger.total:.10g}"
    if len(synopsis.answers) != len(ledger.entries):
        total = math.inf
        event = f"the ledger lists {len(ledger.entries)} queries of {len(synopsis.answers)}"
    holds = total * (1 - SLACK) <= ledger.total < math.inf
    yield _check("total", Claim(quantity, ledger.total), total, event, holds)

    if ledger.epsilon_delta is not None:
        epsilon, delta = ledger.epsilon_delta
        least = total if pure else epsilon_of(total, delta)
        event = f"the entries give ε = {least:.10g} at δ = {delta:g}, and it lists {epsilon:.10g}"
        holds = least * (1 - SLACK) <= epsilon < math.inf and 0 < delta < 1
        yield _check("(ε, δ)", Claim("epsilon", epsilon, delta), least, event, holds)


def reportable(claim: Claim) -> Claim:
    """Return a ledger's claim with 0 in place of a loss or a δ that is out of range."""
    loss = claim.loss if 0 <= claim.loss < math.inf else 0.0
    return Claim(claim.quantity, loss, claim.delta if 0 < claim.delta < 1 else 0.0)


def _check(name: str, claim: Claim, found: float, event: str, passed: bool) -> Check:
    """Return the check of one figure that a ledger claims, against the one that was `found`."""
    witness = Witness(("what the ledger says", "what follows from the queries"), event)
    power = "Could have seen any slip in the arithmetic. It takes the scales on trust."
    check = reportable(claim).check(f"ledger: {name}", "ledger", found, witness, power)
    return attrs.evolve(check, passed=passed)
