"""Treat several synopses as one publication: find which count, for what unit, at what loss."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Final

import attrs

from dptraj_opendp._atomic import is_budget
from dptraj_opendp.budget import file as budget_file
from dptraj_opendp.budget.composition import Loss, compose
from dptraj_opendp.core.errors import InvalidArgument, positive_number
from dptraj_opendp.core.ledger import Ledger
from dptraj_opendp.releases.budget import status_of, synopses_in
from dptraj_opendp.review.facts import ReleaseFacts
from dptraj_opendp.review.text import Status
from dptraj_opendp.synopsis.value import load_synopsis

_ENOUGH_COUNTS: Final = 64
"""Synopses that agree on this many noisy counts are copies of one run.

Two draws of noise of scale 1 or more agree with a chance below 1/2, so two separate runs all but
never agree on so many.
"""


@attrs.frozen(slots=False)
class Review:
    """A review covers some releases that are published together.

    Attributes:
        releases: The distinct releases.
        repeats: Each other file, with the one that it repeats.
        delta: The δ at which a total ρ is to be stated, if one was asked for.
        budget: The status of the budget that holds them, whose charges then make the total.
    """

    releases: tuple[ReleaseFacts, ...]
    repeats: tuple[tuple[ReleaseFacts, ReleaseFacts], ...] = ()
    delta: float | None = None
    budget: Status | None = None

    @classmethod
    def of(cls, paths: Sequence[str], delta: float | None = None) -> Review:
        """Load one budget, or else one or more synopses and folders of them."""
        delta = None if delta is None else positive_number("delta", delta, 1)
        if any(map(is_budget, paths)):
            if len(paths) > 1:
                raise InvalidArgument("a budget has its own total: describe it by itself")
            account = budget_file.read(path := Path(paths[0]))
            stored = synopses_in(path, account)
            facts = tuple(ReleaseFacts(charge.label, synopsis) for charge, synopsis in stored)
            return cls(facts, (), delta, status_of(account))
        releases: list[ReleaseFacts] = []
        repeats = []
        for file in (file for path in paths for file in _files(path)):
            release = ReleaseFacts(file, load_synopsis(file))
            if first := next((each for each in releases if _one_run(each, release)), None):
                repeats.append((release, first))
            else:
                releases.append(release)
        return cls(tuple(releases), tuple(repeats), delta)

    @cached_property
    def loss(self) -> Loss:
        """Give the composed guarantee of all the releases.

        It is for a user if every release surely protects users, and otherwise for a trajectory.
        """
        if (budget := self.budget) is not None:
            spent = budget["spent"]["epsilon" if budget["measure"] == "pure" else "rho"]
            whole = Ledger(entries=(), total=spent, measure=budget["measure"], unit=budget["unit"])
            return compose([whole], whole.unit, self.delta or budget["total"]["delta"])
        users = all(each.loss.unit == "user" and each.unit_confirmed for each in self.releases)
        return compose(self._ledgers, "user" if users else "trajectory", self.delta)

    @cached_property
    def unconfirmed_loss(self) -> Loss | None:
        """Give the composed guarantee for a user if the files claim one that is unconfirmed.

        A file of format 1 could name the user as its unit wrongly. In any other case this is None.
        """
        claimed = not self.budget and all(ledger.unit == "user" for ledger in self._ledgers)
        unconfirmed = claimed and self.loss.unit != "user"
        return compose(self._ledgers, "user", self.delta) if unconfirmed else None

    @property
    def _ledgers(self) -> list[Ledger]:
        """List the ledger of each distinct release."""
        return [release.synopsis.ledger for release in self.releases]

    @property
    def starts_at(self) -> str:
        """Say whether the composed guarantee covers the input "files", or only parsed "records".

        It covers the files only if that of every release does.
        """
        others = len(self.budget["releases"]) - len(self.releases) if self.budget else 0
        at_files = not others and all(release.starts_at == "files" for release in self.releases)
        return "files" if at_files and self.releases else "records"

    @property
    def notes(self) -> list[str]:
        """List what a reader must know about the releases' total privacy loss.

        The notes hold no text from a file, so they need no escaping.
        """
        ledgers, unit, notes = self._ledgers, self.loss.unit, []
        gaps = {each.parameters["split_gap"] for each in self.releases} - {"unknown"}
        if self.budget is not None and len(self.budget["releases"]) > len(ledgers):
            notes.append("The total includes the budget's other queries and unfinished releases.")
        if len({ledger.unit for ledger in ledgers}) > 1:
            notes.append(
                "The units differ: some releases protect users and others only trajectories, so "
                "together they give no guarantee for a user."
            )
        if (users := self.unconfirmed_loss) is not None:
            notes.append(
                f"For {users.who} the loss is {users.amount}, but only if the data of each file "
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
        if len({ledger.max_trips_per_user for ledger in ledgers}) > 1 or len(gaps) > 1:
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
    """Return a file's own path, or the paths of all `*.synopsis` files under a folder."""
    if not Path(path).is_dir():
        return [path]
    if not (found := sorted(map(str, Path(path).rglob("*.synopsis")))):
        raise InvalidArgument(f"the folder {path} holds no *.synopsis file: name the files")
    return found


def _one_run(first: ReleaseFacts, second: ReleaseFacts) -> bool:
    """Say whether two files hold the same run of the mechanism.

    They do if their ledgers and answers are equal, unless the noise is so slight that two runs
    could agree.
    """
    one, other = first.synopsis, second.synopsis
    if one.ledger != other.ledger or one.answers != other.answers:
        return False
    rows = zip(one.answers, one.ledger.entries, strict=True)
    noisy = sum(len(answer.counts) for answer, entry in rows if entry.scale >= 1)
    return noisy >= _ENOUGH_COUNTS or first.path.samefile(second.path)
