"""Games with a time budget. The noise is seeded and the clock is made up, so each test is exact."""

import types

import numpy as np
import pytest

from dptraj_opendp import InvalidArgument
from dptraj_opendp.audit import AuditWarning, assert_no_violation, audit_game
from dptraj_opendp.audit.tool import game, runs


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0, runs=0)
    monkeypatch.setattr(runs, "monotonic", lambda: clock.now)
    return clock


def laplace(clock, loss=1.0, pace=0.001):
    rng = np.random.default_rng(0)

    def mechanism(data, size=None):
        clock.now += pace * (size or 1)
        clock.runs += size or 1
        return loss * np.sum(data) + rng.laplace(size=size)

    return mechanism


def play(mechanism, inputs=(0, 1), **options):
    return audit_game(mechanism, *inputs, **{"epsilon": 1, "low_bits": False} | options)


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize(("loss", "most"), [(100, 200), (5, 400), (2, 6000)])
def test_a_game_stops_once_the_claim_is_refuted(loss, most, batch, clock):
    assert not play(laplace(clock, loss), seconds=1000, batch=batch).passed
    assert clock.runs <= most


@pytest.mark.parametrize(("inputs", "batch"), [((0, 1), False), ((0, 1), True), ([[0]], True)])
def test_a_sound_mechanism_gets_the_whole_budget_and_no_more(inputs, batch, clock):
    check = play(laplace(clock), inputs, seconds=60, batch=batch)
    assert_no_violation(check, detectable=1.25)
    assert 50 < clock.now <= 60
    assert check.lower_bound > 0.8


def test_trials_are_a_limit_only_if_they_are_given(clock):
    limited, free = (
        play(laplace(clock), seconds=200, batch=True, **given) for given in ({"trials": 20_000}, {})
    )
    assert limited.trials == 20_000 < free.trials


def test_a_budget_too_short_for_any_test_is_no_pass(clock):
    with pytest.warns(AuditWarning, match="too short"):
        check = play(laplace(clock, 100, pace=1), seconds=10)
    assert (check.trials, clock.now) == (0, 10)
    with pytest.raises(AssertionError, match="too weak"):
        assert_no_violation(check)


def test_all_looks_of_all_rounds_share_alpha_and_none_is_cut_short(clock, monkeypatch):
    looks, test = [], game.Game.test

    def watched(self, more, alpha):
        refuted = test(self, more, alpha)
        looks.append((self.runs, alpha))
        return refuted

    monkeypatch.setattr(game.Game, "test", watched)
    check = play(laplace(clock), seconds=20, alpha=0.01)
    assert len(looks) > 20
    assert sum(alpha for _, alpha in looks) < 0.01
    assert f"of {looks[-1][0]:,} held-apart runs" in check.witness.event


def test_runs_that_the_clock_cut_off_are_not_counted(clock):
    """From a point on, each run leaks. Time is up before those runs reach the next look."""
    fair = laplace(clock)
    tested = play(fair, seconds=20).witness.event
    drawn, clock.now, clock.runs = clock.runs, 0.0, 0
    fair = laplace(clock)
    leaky = play(lambda bit: fair(bit) + 99 * bit * (clock.runs > drawn - 200), seconds=20)
    assert leaky.witness.event == tested


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), "1"])
def test_a_bad_budget_is_refused(seconds):
    with pytest.raises(InvalidArgument, match="seconds must be"):
        play(lambda bit: 0, seconds=seconds)
