import itertools
import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from dptraj_opendp.audit.attacks import noise_fit
from dptraj_opendp.audit.tool import bounds
from dptraj_opendp.audit.tool.bounds import Claim

PURE, ZCDP = Claim("epsilon", 1.0), Claim("rho", 0.5)


@pytest.mark.parametrize(("hits", "trials"), [(1, 10), (5, 10), (731, 1000), (99_000, 100_000)])
def test_a_rate_bound_leaves_exactly_alpha_in_the_tail(hits, trials):
    low, high = bounds.rate_at_least(hits, trials, 1e-9), bounds.rate_at_most(hits, trials, 1e-9)
    assert stats.binom.sf(hits - 1, trials, low) == pytest.approx(1e-9, rel=1e-6)
    assert stats.binom.cdf(hits, trials, high) == pytest.approx(1e-9, rel=1e-6)


def test_no_evidence_gives_no_bound():
    assert bounds.rate_at_least(0, 10, 0.05) == 0
    assert bounds.rate_at_most(10, 10, 0.05) == 1
    assert bounds.one_run_bound(1.0, 0, 0, 0.05) == bounds.Bound(0.0, math.inf)
    assert bounds.repeated_runs_bound(PURE, 0, 0, 1000, 0.05).lower == 0
    assert bounds.many_runs_bound(ZCDP, np.zeros(9), np.zeros(9), 0.05).lower == 0


@pytest.mark.parametrize("epsilon", [0.1, 1.0, 3.0])
@pytest.mark.parametrize("alpha", [0.05, 1e-6])
def test_the_one_run_bound_covers_randomized_response_and_wastes_little(epsilon, alpha):
    right = np.arange(5001)
    chance = stats.binom.pmf(right, 5000, expit(epsilon))
    too_high = chance[bounds.one_run_epsilon(right, 5000, alpha) > epsilon].sum()
    assert alpha / 2 < too_high <= alpha


@pytest.mark.parametrize("claim", [PURE, Claim("epsilon", 0.5, 0.05), ZCDP])
@pytest.mark.parametrize("rates", [(expit(1.0), expit(-1.0)), (0.2, 0.02), (0.9, 0.5)])
def test_the_repeated_runs_bound_covers_the_truth_and_wastes_little(claim, rates):
    """The exact probability of a bound above the truth, summed over every pair of counts."""
    runs, alpha, truth = 150, 0.05, claim.loss_of_rates(*rates)
    too_high, seldom = 0.0, 0
    for often in range(runs + 1):
        while bounds.loss_at_least(claim, often, seldom, runs, alpha) > truth:
            seldom += 1
        chances = (
            stats.binom.pmf(often, runs, rates[0]),
            stats.binom.cdf(seldom - 1, runs, rates[1]),
        )
        too_high += math.prod(chances)
    assert alpha / 100 < too_high <= alpha


def chance_of_ever_exceeding(claim, rates, looks):
    """The exact probability that the bound is above the truth at one look or more.

    No rule for stopping, by the clock or by the outputs, reports a wrong bound more often.
    """
    truth, mass, before = claim.loss_of_rates(*rates), np.ones((1, 1)), 0
    for runs, alpha in looks:
        gained = np.arange(runs + 1)[:, None] - np.arange(before + 1)
        one, other = (stats.binom.pmf(gained, runs - before, rate) for rate in rates)
        mass, before, seldom = one @ mass @ other.T, runs, 0
        for often in range(runs + 1):
            while bounds.loss_at_least(claim, often, seldom, runs, alpha) > truth:
                seldom += 1
            mass[often, :seldom] = 0
    return 1 - mass.sum()


@pytest.mark.parametrize("claim", [PURE, Claim("epsilon", 0.5, 0.05), ZCDP])
@pytest.mark.parametrize("rates", [(expit(1.0), expit(-1.0)), (0.2, 0.02), (0.9, 0.5)])
def test_the_sequential_bound_covers_the_truth_whenever_it_is_stopped(claim, rates):
    looks = [(runs, 0.5 * share) for runs, share in itertools.islice(bounds.looks(50), 6)]
    spent = sum(alpha for _, alpha in looks)
    assert 1e-6 < chance_of_ever_exceeding(claim, rates, looks) <= spent


def test_looking_again_and_again_at_the_fixed_bound_would_not_cover():
    looks = [(runs, 0.2) for runs, _ in itertools.islice(bounds.looks(8), 12)]
    assert chance_of_ever_exceeding(PURE, (expit(1.0), expit(-1.0)), looks) > 0.2


def test_the_shares_of_alpha_add_up_to_one():
    assert 0.999 < math.fsum(map(bounds.alpha_share, range(10_000))) < 1


@pytest.mark.parametrize("alpha", [0.3, 0.01, 1e-6, 1e-100])
def test_the_quarter_disc_leaves_out_exactly_alpha(alpha):
    square = bounds.radius(alpha) ** 2
    assert stats.chi2.sf(square, 1) / 2 + stats.chi2.sf(square, 2) / 4 == pytest.approx(
        alpha, 1e-6, 0
    )


def test_the_repeated_runs_bound_is_narrower_than_two_separate_intervals():
    often, seldom, runs = 120_000, 100_000, 10_000_000
    apart = bounds.rate_at_least(often, runs, 5e-7), bounds.rate_at_most(seldom, runs, 5e-7)
    margin = math.log(1.2) - bounds.loss_at_least(PURE, often, seldom, runs, 1e-6)
    assert 0.7 < margin / (math.log(1.2) - PURE.loss_of_rates(*apart)) < 0.75


def test_what_a_rare_event_could_show():
    runs, alpha = 100_000, 1e-6
    blind = bounds.blind_below(PURE, runs, alpha)
    assert bounds.loss_at_least(PURE, 0.99 * blind * runs, 0, runs, alpha) < 1
    assert bounds.loss_at_least(PURE, 1.01 * blind * runs, 0, runs, alpha) > 1
    common, rare, unseen = (
        bounds.detectable_at(PURE, blind * k, runs, alpha) for k in (99, 3, 0.9)
    )
    assert 1 < common < rare < unseen == math.inf


def test_randomized_response_has_its_known_losses():
    truthful = expit(1.0)
    assert PURE.loss_of_rates(truthful, 1 - truthful) == pytest.approx(1)
    assert ZCDP.loss_of_rates(truthful, 1 - truthful) == pytest.approx(math.tanh(0.5))
    assert ZCDP.loss_of_guesses(truthful, 1 - truthful) == pytest.approx(math.tanh(0.5))


def test_no_threshold_on_a_gaussian_shows_more_than_its_rho():
    cuts = np.linspace(-5, 6, 111)
    assert 0.3 < ZCDP.loss_of_rates(stats.norm.sf(cuts - 1), stats.norm.sf(cuts)).max() <= 0.5
    guesses = [ZCDP.loss_of_guesses(*stats.norm.sf([t - 0.5, t + 0.5])) for t in cuts[cuts >= 0]]
    assert 0.39 < max(guesses) <= 0.5


def test_the_zcdp_bound_holds_when_a_runs_canaries_rise_and_fall_together():
    """Every guess of a run is right, or every one is wrong. Summed exactly over the outcomes."""
    runs, alpha, truthful = 120, 0.05, 0.75
    truth = ZCDP.loss_of_guesses(truthful, 1 - truthful)
    too_high = 0.0
    for lucky in range(runs // 2, runs + 1):
        right = (np.arange(runs) < lucky).astype(float)
        if bounds.many_runs_bound(Claim("rho", truth), right, 1 - right, alpha).lower > truth:
            too_high += stats.binom.pmf(lucky, runs, truthful)
    assert 0 < too_high <= alpha


def test_a_mean_bound_is_tight_when_the_values_hardly_vary():
    assert 0.49 < bounds.mean_at_least(np.full(1000, 0.5), 1e-6) < 0.5


def test_detectable_is_where_the_verdict_turns():
    limit = bounds.one_run_bound(1.0, 700, 1000, 1e-6).detectable
    turning = expit(limit) * 1000
    assert bounds.one_run_epsilon(math.floor(turning), 1000, 1e-6) <= 1
    assert bounds.one_run_epsilon(math.ceil(turning), 1000, 1e-6) > 1
    longer, shorter, useless = (
        bounds.repeated_runs_bound(PURE, n // 2, n // 4, n, 1e-6).detectable
        for n in (10_000, 1000, 20)
    )
    assert 1 < longer < shorter < useless == math.inf


@pytest.mark.parametrize("false_alarms", [0.01, 0.2, 0.6])
def test_the_allowed_curve_is_that_of_pure_dp(false_alarms):
    expected = max(1 - math.e * false_alarms, (1 - false_alarms) / math.e)
    assert PURE.least_misses(false_alarms) == pytest.approx(expected)


@pytest.mark.parametrize("scale", [0.3, 4.0, 2e4])
def test_the_declared_distributions_match_their_definitions(scale):
    support = np.arange(-round(40 * scale) - 1, round(40 * scale) + 2)
    for pure, exponent in ((True, np.abs(support) / scale), (False, (support / scale) ** 2 / 2)):
        expected = np.cumsum(np.exp(-exponent)) / np.exp(-exponent).sum()
        found = noise_fit.distribution_function(support, scale, pure)
        np.testing.assert_allclose(found, expected, atol=1e-9, rtol=0)
