"""The shipped mechanism passes every audit, and the audits come close to its claim."""

import json

import pytest

from dptraj_opendp.audit import assert_no_violation, audit_dptraj
from dptraj_opendp.audit.attacks import suite
from dptraj_opendp.audit.attacks.canary_game import canary_game
from dptraj_opendp.audit.attacks.replays.cases import cases
from dptraj_opendp.audit.attacks.replays.examine import examine
from dptraj_opendp.audit.attacks.steps import sensitivity_checks
from dptraj_opendp.audit.attacks.subject import AuditedMechanism
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.cli import main
from dptraj_opendp.synopsis.methods import Fitted, Paper

PURE, ZCDP = Claim("epsilon", 1.0), Claim("rho", 0.5)


def test_the_default_audit_passes_and_is_tight(tmp_path):
    """False alarms: under 1e-6, since the shares of alpha that are used add up to 0.96 at most.

    The bounds are 0.92 ± 0.015 (paper) and 0.78 ± 0.011 (fitted), and each floor is over six
    deviations lower.
    """
    files = {kind: tmp_path / f"audit.{kind}" for kind in ("json", "junit", "html")}
    with pytest.raises(SystemExit) as stop:
        main(["audit", *(f"--{kind}={path}" for kind, path in files.items())])
    report = json.loads(files["json"].read_text(encoding="utf-8"))
    checks = {check["name"]: check for check in report["checks"]}
    assert [check for check in checks.values() if not check["passed"]] == []
    assert (stop.value.code, report["passed"], report["claimed_epsilon"]) == (0, True, 1)
    assert sum(check["alpha"] for check in checks.values()) <= 0.96 * report["alpha"]
    assert report["epsilon_lower_bound"] == checks["paper: composed synopsis"]["lower_bound"]
    assert report["epsilon_lower_bound"] >= 0.82
    assert checks["fitted: composed synopsis"]["lower_bound"] >= 0.7
    assert sum(name.startswith("paper: query") for name in checks) == 4
    assert files["html"].read_text(encoding="utf-8").count("<svg") == sum(
        check["kind"] == "game" for check in checks.values()
    )


def test_no_step_passes_its_map_and_some_pair_reaches_it():
    """Exact: the search is seeded."""
    checks = list(sensitivity_checks(4, 100))
    assert_no_violation(*checks)
    searched = [check for check in checks if not check.name.endswith(", L2")]
    assert [check.name for check in searched if check.lower_bound < 0.999 * check.claimed] == []


def test_replay_passes_at_a_high_order_and_an_odd_budget():
    """Exact. The default audit has replayed the usual settings."""
    every = cases([AuditedMechanism(Paper(order=5), Claim("rho", 0.02), cap=7)], None)
    chosen = [case for case in every if "ρ, " in case.name]
    checks = [examine(case, set()) for case in chosen]
    assert_no_violation(*checks)
    assert max(check.lower_bound for check in checks) > 0.005


def test_replay_passes_on_weighted_users():
    """Exact."""
    every = cases([AuditedMechanism(Fitted(), ZCDP, weighted=True)], None)
    checks = [examine(case, set()) for case in every if "weighted" in case.name]
    assert_no_violation(*checks)
    assert max(check.lower_bound / check.claimed for check in checks) > 0.5


@pytest.mark.parametrize(
    ("claim", "settings", "floor"),
    [
        ({"rho": 0.5}, {"max_trips_per_user": 2}, 0.12),
        pytest.param({"epsilon": 6.0, "delta": 1e-6}, {}, 0.5, marks=pytest.mark.slow),
    ],
    ids=["zcdp, users", "approximate"],
)
def test_the_games_pass_under_gaussian_noise(claim, settings, floor, monkeypatch):
    """False alarms: 5e-7. Each floor is over six deviations below its bound."""
    every = suite.attacks
    monkeypatch.setattr(suite, "attacks", lambda *a: (x for x in every(*a) if "canaries" in x.name))
    report = audit_dptraj(**claim, **settings, method="paper", trials=8000, alpha=5e-7)
    assert_no_violation(report)
    assert (report.claimed, report.delta) == (next(iter(claim.values())), claim.get("delta", 0))
    assert report.lower_bound > floor


@pytest.mark.parametrize(
    ("subject", "trials", "floor"),
    [
        (AuditedMechanism(Paper(), PURE, cap=3), 20_000, 0.45),
        (AuditedMechanism(Paper(order=1), PURE), 20_000, 0.55),
        (AuditedMechanism(Fitted(), PURE, cap=3), 20_000, 0.4),
        pytest.param(AuditedMechanism(Fitted(), ZCDP), 6000, 0.04, marks=pytest.mark.slow),
        (AuditedMechanism(Paper(order=1), PURE, weighted=True), 10_000, 0.3),
    ],
    ids=["paper, users", "paper, order 1", "fitted, users", "fitted, zcdp", "paper, weighted"],
)
def test_the_canary_game_passes_and_has_power(subject, trials, floor):
    """False alarms: 5e-7. Each floor is over six deviations below its bound."""
    checks = canary_game(subject, trials, 5e-7)
    assert_no_violation(*checks)
    assert checks[0].lower_bound > floor
