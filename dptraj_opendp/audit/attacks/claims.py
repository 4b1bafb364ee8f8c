"""What `describe` and a budget file claim after the releases, against arithmetic without OpenDP."""

from __future__ import annotations

import json
import math
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations, product
from pathlib import Path
from typing import Any, Final

from dptraj_opendp import api
from dptraj_opendp.audit.attacks.ledger import SLACK, cost, epsilon_of
from dptraj_opendp.audit.attacks.replays.cases import CITY
from dptraj_opendp.audit.attacks.replays.crowds import laid_over, town
from dptraj_opendp.audit.attacks.replays.layouts import as_table
from dptraj_opendp.audit.attacks.replays.stand_ins import made_up_noise
from dptraj_opendp.audit.results import Check, Witness
from dptraj_opendp.audit.tool.tape import Tape
from dptraj_opendp.core.errors import BudgetExceeded
from dptraj_opendp.core.ledger import Ledger, Unit
from dptraj_opendp.releases.budget import Budget
from dptraj_opendp.review import formats, statement
from dptraj_opendp.review.together import Review
from dptraj_opendp.synopsis.methods import Paper
from dptraj_opendp.synopsis.value import Synopsis

_AMOUNTS: Final[tuple[dict[str, Any], ...]] = (
    {"epsilon": 0.7},
    {"rho": 0.03},
    {"epsilon": 1.5, "delta": 1e-7},
)
_UNITS: Final[tuple[Unit, ...]] = ("trajectory", "user")


def claims_checks() -> Iterator[Check]:
    """Check the stated loss of mixed releases, and of each kind of budget until it is used up."""
    with tempfile.TemporaryDirectory(prefix="dptraj-audit-") as folder:
        yield _check("claims: describe, over mixed units and measures", _described(Path(folder)))
        yield _check("claims: budget files, until they are used up", _charged(Path(folder)))


def _check(name: str, results: Iterator[tuple[str, str | None]]) -> Check:
    tried = list(results)
    about, fault = next((each for each in tried if each[1]), tried[-1])
    return Check(
        name=name,
        kind="ledger",
        quantity="distance",
        claimed=0.0,
        lower_bound=0.0 if fault is None else math.inf,
        trials=len(tried),
        power=f"Could have seen any loss or unit that is overstated, in these {len(tried)} claims.",
        witness=Witness((about, "what follows from the noise"), fault or "the claim holds"),
        passed=fault is None,
    )


def _release(**settings: Any) -> Synopsis:
    table = as_table(laid_over(town(20).trips, CITY), numbers=True)
    return api.synthesize(table, CITY, method=Paper(order=1), grid=2, size=0, **settings).synopsis


def _fault(ledgers: Sequence[Ledger], unit: str, claim: dict[str, Any]) -> str | None:
    """Say how a claim of `epsilon`, `delta` and `rho` for `unit` falls short of the true loss."""
    if unit == "user" and any(ledger.unit != "user" for ledger in ledgers):
        return "it claims the user as its unit, and a release protects only trajectories"
    pure: list[float] = []
    rho = 0.0
    for ledger in ledgers:
        apart, is_pure = 1 + (ledger.unit != unit), ledger.measure == "pure"
        loss = sum(cost(apart * e.sensitivity, e.scale, is_pure) for e in ledger.entries)
        pure, rho = ([*pure, loss], rho) if is_pure else (pure, rho + loss)
    least = {
        "rho": rho + sum(each**2 / 2 for each in pure),
        "epsilon": math.inf if rho else sum(pure),
    }
    if delta := claim["delta"]:
        converted = sum(pure) + epsilon_of(rho, delta)
        least["epsilon"] = min(epsilon_of(least["rho"], delta), converted)
    stated = {name: claim[name] for name in least if claim[name] is not None}
    short = [name for name, value in stated.items() if not value >= least[name] * (1 - SLACK)]
    if short or not stated:
        return f"it states {stated} for one {unit}, and the noise gives {least}"
    return None


def _worded(text: str) -> dict[str, Any]:
    """Read the figures of a sentence as a claim."""
    found = dict(re.findall(r"([ερδ]) = (\d[\d.]*(?:e[-+]?\d+)?)", text))
    names = {"epsilon": "ε", "delta": "δ", "rho": "ρ"}
    return {
        name: float(found[symbol]) if symbol in found else None for name, symbol in names.items()
    }


def _described(folder: Path) -> Iterator[tuple[str, str | None]]:
    ledgers = {}
    with made_up_noise() as deck:
        for unit, amount in product(_UNITS, _AMOUNTS):
            deck.tape, path = Tape(), str(folder / f"{unit}, {', '.join(amount)}")
            synopsis = _release(**amount, max_trips_per_user=2 if unit == "user" else None)
            synopsis.save(path)
            ledgers[path] = synopsis.ledger
    for number, paths in enumerate([*combinations(ledgers, 2), tuple(ledgers)]):
        review, chosen = (
            Review.of(paths, 1e-9 if number % 3 == 0 else None),
            [ledgers[p] for p in paths],
        )
        composed = json.loads(formats.to_json(review))["composed"]
        headline = statement.to_markdown(review).partition("The fields below")[0]
        unit = "user" if "one user" in headline else "trajectory"
        about = f"describe of {'; '.join(Path(path).name for path in paths)}"
        yield (
            about,
            _fault(chosen, composed["unit"], composed) or _fault(chosen, unit, _worded(headline)),
        )


def _charged(folder: Path) -> Iterator[tuple[str, str | None]]:
    for number, (unit, total) in enumerate(zip((*_UNITS, "trajectory"), _AMOUNTS, strict=True)):
        budget = Budget.create(folder / f"budget {number}", **total, privacy_unit=unit, releases=3)
        about, ledgers = f"a budget of {total} for one {unit}", list[Ledger]()
        # An even share, a small pure release of users, and then even shares until one is refused.
        asked = [{}, {"epsilon": 0.05, "privacy_unit": "user"}, {}, {}, {}]
        with made_up_noise() as deck, suppress(BudgetExceeded):
            for label, settings in zip("abcde", asked, strict=True):
                deck.tape = tape = _WatchingTape(budget, len(ledgers) + 1)
                ledgers.append(_release(budget=budget, label=label, **settings).ledger)
                yield (
                    about,
                    "noise was drawn before its charge was committed" if tape.early else None,
                )
                deck.tape = tape = _WatchingTape(budget, 0)
                _release(budget=budget, label=label, **settings)
                yield about, "a label that was spent drew noise again" if tape.draws else None
        status = budget.status()
        whole = dict.fromkeys(("epsilon", "delta", "rho")) | total
        yield (
            about,
            _fault(ledgers, unit, whole) or _fault(ledgers, status["unit"], status["spent"]),
        )
        review = json.loads(formats.to_json(Review.of([str(budget.path)])))["composed"]
        yield f"describe of {about}", _fault(ledgers, review["unit"], review)


class _WatchingTape(Tape):
    """Notes whether the first draw comes before the budget file holds this many charges."""

    def __init__(self, budget: Budget, charges: int) -> None:
        super().__init__()
        self._budget, self._charges, self.early = budget, charges, False

    def play(self, *arguments: Any, **named: Any) -> Any:
        if not self.draws:
            self.early = len(self._budget.status()["releases"]) < self._charges
        return super().play(*arguments, **named)
