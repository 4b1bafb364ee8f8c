"""Several synopses as one publication: which count, for what unit, and at what loss."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Final

import attrs

from dptraj_opendp._atomic import is_budget
from dptraj_opendp.budget import file as budget_file
from dptraj_opendp.budget.composition import Loss, compose
from dptraj_opendp.core.errors import InvalidArgument, positive_number
from dptraj_opendp.core.ledger import Ledger
from dptraj_opendp.releases.budget import status_of, synopses_in
from dptraj_opendp.review.sheet import Sheet
from dptraj_opendp.synopsis.value import load_synopsis

_TELLING_COUNTS: Final = 64
"""Two draws of noise of scale 1 or more agree with a chance below 1/2, so this many never do."""


@attrs.frozen(slots=False)
class Review:
    """Some releases that are published together.

    Attributes:
        sheets: The distinct releases.
        repeats: Each other file, with the one that it repeats.
        delta: The δ at which a total ρ is to be stated, if one was asked for.
        budget: The status of the budget that holds them, whose charges then make the total.
    """

    sheets: tuple[Sheet, ...]
    repeats: tuple[tuple[Sheet, Sheet], ...] = ()
    delta: float | None = None
    budget: dict[str, Any] | None = None

    @classmethod
    def of(cls, paths: Sequence[str], delta: float | None = None) -> Review:
        """Load one budget, or else one or more synopses and folders of them."""
        delta = None if delta is None else positive_number("delta", delta, 1)
        if any(map(is_budget, paths)):
            if len(paths) > 1:
                raise InvalidArgument("a budget has its own total: describe it by itself")
            account = budget_file.read(path := Path(paths[0]))
            stored = (Sheet.of(charge.label, each) for charge, each in synopses_in(path, account))
            return cls(tuple(stored), (), delta, status_of(account))
        sheets: list[Sheet] = []
        repeats = []
        for sheet in (
            Sheet.of(file, load_synopsis(file)) for path in paths for file in _files(path)
        ):
            if (first := next((s for s in sheets if _one_run(s, sheet)), None)) is None:
                sheets.append(sheet)
            else:
                repeats.append((sheet, first))
        return cls(tuple(sheets), tuple(repeats), delta)

    @cached_property
    def loss(self) -> Loss:
        """The guarantee of all the releases together, for the largest unit that surely has one."""
        if (budget := self.budget) is not None:
            spent = budget["spent"]["epsilon" if budget["measure"] == "pure" else "rho"]
            whole = Ledger(entries=(), total=spent, measure=budget["measure"], unit=budget["unit"])
            return compose([whole], whole.unit, self.delta or budget["total"]["delta"])
        users = self._claim_users and all(sheet.unit_confirmed for sheet in self.sheets)
        ledgers = [sheet.synopsis.ledger for sheet in self.sheets]
        return compose(ledgers, "user" if users else "trajectory", self.delta)

    @cached_property
    def unconfirmed_loss(self) -> Loss | None:
        """The guarantee for users, if it rests on a claim that the files cannot confirm."""
        if self.budget or not self._claim_users or self.loss.unit == "user":
            return None
        return compose([sheet.synopsis.ledger for sheet in self.sheets], "user", self.delta)

    @property
    def _claim_users(self) -> bool:
        return all(sheet.loss.unit == "user" for sheet in self.sheets)

    @property
    def starts_at(self) -> str:
        """Where the guarantee of all of them starts: at the files only if each one's does."""
        others = len(self.budget["releases"]) - len(self.sheets) if self.budget else 0
        at_files = not others and all(sheet.starts_at == "files" for sheet in self.sheets)
        return "files" if at_files and self.sheets else "records"

    @property
    def notes(self) -> list[str]:
        """How `loss` is to be read. No text from a file goes into them."""
        ledgers = [sheet.synopsis.ledger for sheet in self.sheets]
        gaps = {s.parameters["split_gap"] for s in self.sheets} - {"unknown"}
        caps = {ledger.max_trips_per_user for ledger in ledgers}
        unit, notes = self.loss.unit, []
        if self.budget is not None and len(self.budget["releases"]) > len(ledgers):
            notes.append("The total includes the budget's other queries and unfinished releases.")
        if len({ledger.unit for ledger in ledgers}) > 1:
            notes.append(
                "The units differ: some releases protect users and others only trajectories, so "
                "together they give no guarantee for a user."
            )
        if (hoped := self.unconfirmed_loss) is not None:
            notes.append(
                f"For {hoped.who} the loss is {hoped.amount}, but only if the data of each file "
                "of format 1 named its users."
            )
        if any(ledger.unit != unit for ledger in ledgers):
            notes.append(
                "For one trajectory, a ledger of users counts at twice its ε or four times its ρ: "
                "to change a user's trajectories is to remove that user and add another."
            )
        if len({ledger.units for ledger in ledgers}) > 1:
            notes.append(
                "The ledgers cover different numbers of units at once. The total is for the "
                "smallest of those numbers, with each loss in full."
            )
        if len({ledger.measure for ledger in ledgers}) > 1:
            notes.append("The measures differ, so each pure ε is converted to ρ = ε²/2.")
        if len({ledger.epsilon_delta[1] for ledger in ledgers if ledger.epsilon_delta}) > 1:
            notes.append("The ledgers name different δ, and the total is given at the smallest.")
        if len(caps) > 1 or len(gaps) > 1:
            notes.append(
                "The caps or the split gaps differ, so no one cap describes the whole. Each loss "
                f"allows for its own, and covers a whole {unit} as it stood before any splitting."
            )
        if len(ledgers) > 1:
            notes.append(
                f"The total allows for a {unit} that is in every input, and assumes that the "
                f"inputs mean the same by one {unit}."
            )
        return notes


def _files(path: str) -> list[str]:
    if not Path(path).is_dir():
        return [path]
    if not (found := sorted(map(str, Path(path).rglob("*.synopsis")))):
        raise InvalidArgument(f"the folder {path} holds no *.synopsis file: name the files")
    return found


def _one_run(first: Sheet, second: Sheet) -> bool:
    """Equal synopses are one run, unless their noise is so slight that two runs could agree."""
    one, other = first.synopsis, second.synopsis
    if one.ledger != other.ledger or one.answers != other.answers:
        return False
    noisy = (
        len(a.counts) for a, e in zip(one.answers, one.ledger.entries, strict=True) if e.scale >= 1
    )
    return sum(noisy) >= _TELLING_COUNTS or first.path.samefile(second.path)
