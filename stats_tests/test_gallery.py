"""Run on each broken mechanism those attacks of the default audit that should catch it."""

import math
import re
from pathlib import Path

import attrs
import pytest
from gallery import GALLERY

from dptraj_opendp.audit.attacks import suite
from dptraj_opendp.audit.attacks.canary_game import canary_game
from dptraj_opendp.audit.attacks.subject import AuditedMechanism
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.cli import main
from dptraj_opendp.cli.audit import run_quietly
from dptraj_opendp.core import queries
from dptraj_opendp.planning import methods
from dptraj_opendp.synopsis.methods import Fitted, Paper

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def default_attacks():
    subjects = [AuditedMechanism(each, Claim("epsilon", 1.0)) for each in (Paper(), Fitted())]
    attacks = suite.attacks(subjects, 1e-6, None, run_quietly)
    return {attack.name: attack for attack in attacks}


@pytest.mark.parametrize(
    ("name", "attack"), [(name, each) for name in GALLERY for each in GALLERY[name].caught_by]
)
def test_the_default_audit_catches(name, attack, monkeypatch):
    """Misses with probability under 1e-6. With `-s` it prints each witness.

    The search and replay are seeded, and the black box separates exact sizes perfectly. The noise
    tests that are required here stand more than six standard deviations beyond their thresholds.
    """
    GALLERY[name].install(monkeypatch)
    failed = next((check for check in default_attacks()[attack].checks() if not check.passed), None)
    assert failed
    print(f"\n{name}: {failed.witness.event}")
    # A patch that no longer fits the code raises, which any audit would report.
    assert failed.kind != "coverage"
    assert "raises" not in failed.witness.event or name.endswith(("outside the box", "guessed at"))


def test_the_manual_lists_every_mistake():
    """Exact."""
    page = (Path(__file__).parents[1] / "docs" / "audit.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| [^|]* \| (.*) \|$", page.partition("## The gallery")[2], re.MULTILINE)
    assert set(GALLERY) <= {name for row in listed for name in row.split("; ")}


@pytest.mark.slow
def test_the_game_alone_catches_the_budget_of_the_level_above(monkeypatch):
    """Level 3 spends 0.209 for 0.119, or 11.0 deviations at a threshold of 5.6: misses at 1e-7."""
    GALLERY["each level noised with the budget of the level above"].install(monkeypatch)
    checks = canary_game(AuditedMechanism(Paper(), Claim("epsilon", 1.0)), 60_000, 1e-6)
    (level,) = (check for check in checks if check.name.endswith("level 3"))
    assert level.verdict == "violation"


@pytest.mark.slow
def test_the_zcdp_game_catches_trips_past_the_cap(monkeypatch):
    """Canaries weigh three times their due. The bound is over 6 deviations above the claim."""
    GALLERY["trip splitting without a cap"].install(monkeypatch)
    composed, *_ = canary_game(AuditedMechanism(Paper(), Claim("rho", 0.05), cap=2), 10_000, 1e-6)
    assert composed.claimed < composed.lower_bound < math.inf


@attrs.frozen(slots=False)
class LastCells(queries.PathQuery):
    """This is a kind of query that the audit has never heard of."""

    kind = "last_cells"
    sensitivity = 1

    weight: int = 1

    @property
    def size(self):
        return self.grid.size

    def of_paths(self, paths):
        last = paths.offsets[1:] - 1
        # Only a trip of seven cells is too heavy, and no neighbour that is replayed has seven.
        weight = 1 + (self.weight - 1) * (paths.lengths == 7)
        return queries.Contributions(paths.path_index[last], paths.cells[last], weight)


@pytest.mark.parametrize(
    ("weight", "failed"),
    [(1, []), (2, ["one trip adds 2 to"]), (None, ["uncovered, since no replayed"])],
    ids=["sound", "too heavy", "never asked"],
)
def test_a_new_kind_of_query_is_covered_or_fails_as_uncovered(weight, failed, monkeypatch):
    """Exact."""
    monkeypatch.setitem(queries.KINDS, LastCells.kind, LastCells)
    ask = methods.ask_fitted

    def ask_more(allocation, grid, *args):
        yield from ask(allocation.part(0.5), grid, *args)
        yield from allocation.ask(LastCells(grid, weight), 0.5)

    if weight is not None:
        monkeypatch.setattr(methods, "ask_fitted", ask_more)
    attacks = default_attacks()
    names = "paper: replay, detail and times", "fitted: replay, ε, trips"
    names += "paper: replay, weighted users", "coverage"
    checks = [check for name in names for check in attacks[name].run() if not check.passed]
    assert [c.witness.event[: len(text)] for c, text in zip(checks, failed, strict=False)] == failed
    assert bool(checks) == bool(failed)


def test_the_command_exits_1_on_a_violation(monkeypatch, capsys, tmp_path):
    """Exact. It also shows that the command hands itself to the audit."""
    GALLERY["the command samples the true number of trips"].install(monkeypatch)
    every, name = suite.attacks, "fitted: replay, the command"
    monkeypatch.setattr(suite, "attacks", lambda *args: (a for a in every(*args) if a.name == name))
    junit = tmp_path / "audit.xml"
    with pytest.raises(SystemExit) as stop:
        main(["audit", "--junit", str(junit)])
    assert stop.value.code == 1
    assert f"{name}: violation" in capsys.readouterr().out
    assert "<failure" in junit.read_text(encoding="utf-8")
