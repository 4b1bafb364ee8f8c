"""The game and its event search, on seeded stand-ins for noise. stats_tests/ uses real noise."""

import math
import re

import numpy as np
import opendp.prelude as dp
import pytest

from dptraj_opendp import InvalidArgument
from dptraj_opendp.audit import AuditWarning, assert_no_violation, audit_game


def play(mechanism, **options):
    rng = np.random.default_rng(0)
    options = {"epsilon": 1, "trials": 4000, "low_bits": False} | options
    return audit_game(lambda bit: mechanism(bit, rng), 0, 1, **options)


LEAKS = {
    "a shift": lambda bit, rng: 3 * bit + rng.laplace(),
    "a spread": lambda bit, rng: rng.laplace(0, 1 + 2 * bit),
    "a sum of small shifts": lambda bit, rng: rng.normal(0.35 * bit, 1, 30),
    "a parity": lambda bit, rng: [flip := bool(rng.integers(2)), flip ^ bool(bit)],
    "a rare key": lambda bit, rng: (
        {"a": rng.random()} | ({"b": 1} if rng.random() < bit / 9 else {})
    ),
    "a length": lambda bit, rng: [None] * (bit + int(rng.integers(4))),
    "a word": lambda bit, rng: "yes" if rng.random() < 0.05 + 0.9 * bit else "no",
    "a NaN": lambda bit, rng: math.nan if rng.random() < bit / 5 else rng.choice([math.inf, 0.5]),
}


@pytest.mark.parametrize("leak", LEAKS)
def test_the_event_search_finds(leak):
    assert play(LEAKS[leak]).verdict == "violation"


def test_a_true_claim_stands_and_says_what_could_have_been_seen():
    check = play(lambda bit, rng: bit + rng.laplace())
    assert 0.6 < check.lower_bound < check.claimed < check.detectable < 1.6
    assert check.verdict == "no violation found"
    assert "Could have seen ε above" in str(check)
    assert check.witness.neighbours == ("0", "1")


def test_an_event_that_only_fits_the_search_sample_shows_nothing():
    assert play(lambda bit, rng: rng.random(200), epsilon=0, trials=400, alpha=0.01).passed


def test_delta_excuses_a_rare_failure():
    def mechanism(bit, rng):
        return bit if rng.random() < 0.1 else None

    assert not play(mechanism).passed
    assert play(mechanism, delta=0.1).passed


def test_a_score_reads_what_the_search_cannot():
    with pytest.raises(InvalidArgument, match="give a score"):
        play(lambda bit, rng: range(bit))
    assert not play(lambda bit, rng: range(bit), score=len, trials=200).passed


@pytest.mark.filterwarnings("ignore:too short")
def test_the_claim_is_read_from_a_measurement():
    space = dp.atom_domain(T=int), dp.absolute_distance(T=int)
    laplace, gaussian = space >> dp.m.then_laplace(4.0), space >> dp.m.then_gaussian(2.0)
    approximate = dp.c.make_fix_delta(dp.c.make_zCDP_to_approxDP(gaussian), 1e-6)
    checks = [audit_game(m, 0, 2, d_in=2, trials=8) for m in (laplace, gaussian, approximate)]
    assert [(check.quantity, check.claimed, check.delta) for check in checks] == [
        ("epsilon", 0.5, 0),
        ("rho", 0.5, 0),
        ("epsilon", *approximate.map(2)),
    ]


@pytest.mark.parametrize(
    "options",
    [{"epsilon": None}, {"rho": 1}, {"epsilon": -1}, {"alpha": 1}, {"trials": 0}, {"delta": 2}],
)
def test_bad_arguments_are_refused(options):
    with pytest.raises(InvalidArgument):
        play(lambda bit, rng: 0, **options)


@pytest.mark.filterwarnings("ignore:too short")
def test_the_pytest_helper_fails_on_a_violation_and_on_a_weak_audit():
    def fair(bit, rng):
        return bit + rng.laplace()

    assert_no_violation(play(fair), detectable=2)
    with pytest.raises(AssertionError, match=r"(?s)violation.*event: .*output"):
        assert_no_violation(play(fair), play(LEAKS["a shift"]))
    with pytest.raises(AssertionError, match="too weak"):
        assert_no_violation(play(fair), detectable=1.01)
    with pytest.raises(AssertionError, match="too weak"):
        assert_no_violation(play(LEAKS["a shift"], trials=20))
    with pytest.raises(InvalidArgument):
        assert_no_violation()


def test_a_pass_owns_up_to_the_rare_events_that_it_could_not_see():
    """The true loss is infinite, in an event of 1 run in 2,000."""
    check = play(lambda bit, rng: 99 if rng.random() < bit / 2000 else bit + rng.laplace())
    assert check.passed
    assert "in this one event, on these inputs. That is no upper bound" in check.power
    assert 10 < int(re.search(r"rarer than 1 run in (\d+),", check.power)[1]) < 2000


@pytest.mark.filterwarnings("error")
def test_a_near_miss_warns_and_asks_for_more_trials():
    with pytest.warns(AuditWarning, match="leans toward a violation") as caught:
        near = play(lambda bit, rng: 1.22 * bit + rng.laplace())
    fair = play(lambda bit, rng: bit + rng.laplace())
    assert (near.passed, near.suspicious, fair.passed, fair.suspicious) == (True, True, True, False)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("seed", range(5))
def test_a_short_game_never_passes_twice_the_claim_in_silence(seed):
    rng = np.random.default_rng(seed)
    with pytest.warns(AuditWarning, match="more trials"):
        assert play(lambda bit, _: 2 * bit + rng.laplace(), trials=100).passed


@pytest.mark.parametrize("sign", [1, -1])
def test_the_trade_off_runs_from_no_alarms_to_no_misses_below_blind_guessing(sign):
    alarms, misses = np.array(play(lambda bit, rng: sign * bit + rng.laplace()).trade_off).T
    assert (alarms[0], misses[0], alarms[-1], misses[-1]) == (0, 1, 1, 0)
    assert (np.diff(alarms) >= 0).all()
    assert (np.diff(misses) <= 0).all()
    assert (alarms + misses).min() == pytest.approx(math.exp(-0.5), abs=0.04)
