"""Check what `describe` and a budget file claim after releases, by arithmetic without OpenDP."""

from __future__ import annotations

import json
import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations, product
from pathlib import Path
from typing import Final

from dptraj_opendp import api
from dptraj_opendp.audit.attacks.ledger import SLACK, cost, epsilon_of, worded_figures
from dptraj_opendp.audit.attacks.replays.data_sets import random_traces, scaled_to
from dptraj_opendp.audit.attacks.replays.layouts import as_table
from dptraj_opendp.audit.attacks.replays.substitutes import simulated_noise
from dptraj_opendp.audit.attacks.subject import CITY, Arguments
from dptraj_opendp.audit.results import Check, Witness
from dptraj_opendp.audit.tool.bounds import NO_FAULT
from dptraj_opendp.core.errors import BudgetExceeded
from dptraj_opendp.core.ledger import Ledger, Unit
from dptraj_opendp.releases.budget import Budget
from dptraj_opendp.review import formats, statement
from dptraj_opendp.review.together import Review
from dptraj_opendp.synopsis.methods import Paper
from dptraj_opendp.synopsis.value import Synopsis

_AMOUNTS: Final[list[Arguments]] = [
    {"epsilon": 0.7},
    {"rho": 0.03},
    {"epsilon": 1.5, "delta": 1e-7},
]
"""These are privacy budgets, one of each kind: pure DP, zCDP and (ε, δ)-DP."""

_NAMES: Final = {"ε": "epsilon", "δ": "delta", "ρ": "rho"}
"""This maps each symbol that a printed privacy guarantee uses to its argument's name."""

_UNITS: Final[tuple[Unit, ...]] = ("trajectory", "user")
"""These are the privacy units that a release can protect."""


def claims_checks() -> Iterator[Check]:
    """Check the stated loss of mixed releases, and of each kind of budget until it is used up."""
    with tempfile.TemporaryDirectory(prefix="dptraj-audit-") as folder:
        yield _check("claims: describe, over mixed units and measures", _described(Path(folder)))
        yield _check("claims: budget files, until they are used up", _charged(Path(folder)))


def _check(name: str, results: Iterator[tuple[str, str | None]]) -> Check:
    """Return the first false claim as a check, given each claim in words and its fault, if any."""
    tried = list(results)
    about, fault = next((each for each in tried if each[1]), tried[-1])
    witness = Witness((about, "what follows from the noise"), fault or "the claim holds")
    power = f"Could have seen any loss or unit that is overstated, in these {len(tried)} claims."
    return NO_FAULT.check(name, "ledger", math.inf if fault else 0.0, witness, power, len(tried))


def _release(settings: Arguments) -> Synopsis:
    """Make a small release through `synthesize`, with these further arguments."""
    table = as_table(scaled_to(random_traces(20).trips, CITY), numbers=True)
    return api.synthesize(table, CITY, method=Paper(order=1), grid=2, size=0, **settings).synopsis


def _fault(ledgers: Sequence[Ledger], unit: str, claim: Arguments) -> str | None:
    """Say how a claim of `epsilon`, `delta` and `rho` for `unit` falls short of the true loss."""
    if unit == "user" and any(ledger.unit != "user" for ledger in ledgers):
        return "it claims the user as its unit, and a release protects only trajectories"
    pure: list[float] = []
    rho = 0.0
    for ledger in ledgers:
        apart, is_pure = 1 + (ledger.unit != unit), ledger.measure == "pure"
        loss = sum(cost(apart * e.sensitivity, e.scale, is_pure) for e in ledger.entries)
        pure, rho = ([*pure, loss], rho) if is_pure else (pure, rho + loss)
    least = {"rho": rho + sum(e**2 / 2 for e in pure), "epsilon": math.inf if rho else sum(pure)}
    if delta := claim.get("delta"):
        converted = sum(pure) + epsilon_of(rho, delta)
        least["epsilon"] = min(epsilon_of(least["rho"], delta), converted)
    stated = {name: claim[name] for name in least if claim.get(name) is not None}
    short = [name for name, value in stated.items() if not value >= least[name] * (1 - SLACK)]
    if short or not stated:
        return f"it states {stated} for one {unit}, and the noise gives {least}"
    return None


def _described(folder: Path) -> Iterator[tuple[str, str | None]]:
    """Run `describe` on sets of releases that mix privacy units and privacy measures.

    Yield each set in words, with how its stated total understates the loss, or with None.
    """
    ledgers = {}
    with simulated_noise():
        for unit, amount in product(_UNITS, _AMOUNTS):
            synopsis = _release(amount | {"max_trips_per_user": 2 if unit == "user" else None})
            synopsis.save(path := str(folder / f"{unit}, {', '.join(amount)}"))
            ledgers[path] = synopsis.ledger
    for number, paths in enumerate([*combinations(ledgers, 2), tuple(ledgers)]):
        review = Review.of(paths, 1e-9 if number % 3 == 0 else None)
        composed = json.loads(formats.to_json(review))["composed"]
        headline = statement.to_markdown(review).partition("The fields below")[0]
        worded = {_NAMES[symbol]: value for symbol, value in worded_figures(headline)}
        unit = "user" if "one user" in headline else "trajectory"
        chosen = [ledgers[path] for path in paths]
        about = f"describe of {'; '.join(Path(path).name for path in paths)}"
        yield about, _fault(chosen, composed["unit"], composed) or _fault(chosen, unit, worded)


def _charged(folder: Path) -> Iterator[tuple[str, str | None]]:
    """Spend a budget file of each kind until it refuses, and check its accounting throughout.

    Yield each budget in words, with what was wrong at that step, or with None.
    """
    for number, (unit, total) in enumerate(zip((*_UNITS, "trajectory"), _AMOUNTS, strict=True)):
        budget = Budget.create(folder / f"budget {number}", **total, privacy_unit=unit, releases=3)
        about, ledgers = f"a budget of {total} for one {unit}", list[Ledger]()
        # An even share, a small pure release of users, and then even shares until one is refused.
        asked: list[Arguments] = [{}, {"epsilon": 0.05, "privacy_unit": "user"}, {}, {}, {}]
        with suppress(BudgetExceeded):
            for label, settings in zip("abcde", asked, strict=True):
                ledger, charges = _watched_release(budget, settings | {"label": label})
                ledgers.append(ledger)
                early = charges is not None and charges < len(ledgers)
                yield about, "noise was drawn before its charge was committed" if early else None
                _, charges = _watched_release(budget, settings | {"label": label})
                yield about, None if charges is None else "a label that was spent drew noise again"
        status = budget.status()
        fault = _fault(ledgers, unit, total) or _fault(ledgers, status["unit"], status["spent"])
        yield about, fault
        review = json.loads(formats.to_json(Review.of([str(budget.path)])))["composed"]
        yield f"describe of {about}", _fault(ledgers, review["unit"], review)


def _watched_release(budget: Budget, settings: Arguments) -> tuple[Ledger, int | None]:
    """Release under a budget, and return the ledger and the charges on file at the first draw.

    The number of charges is None if no noise was drawn.
    """
    charges: list[int] = []

    def watch(*_: object) -> None:
        charges[:] = charges or [len(budget.status()["releases"])]

    with simulated_noise(on_draw=watch):
        return _release(settings | {"budget": budget}).ledger, min(charges, default=None)
