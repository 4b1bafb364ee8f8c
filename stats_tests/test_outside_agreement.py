"""Compare the bounds with those of DeepMind's jax-privacy. Every test here is exact."""

import numpy as np
import pytest

from dptraj_opendp.audit.tool import bounds

auditing = pytest.importorskip(
    "jax_privacy.auditing", reason="the outside comparison needs: pip install jax-privacy==2.0.0"
)

COUNTS = [(731, 269, 1000), (90, 0, 90), (8500, 3100, 100_000), (52, 48, 100)]


def their_auditor(often, seldom, runs):
    return auditing.CanaryScoreAuditor(*(1.0 * (np.arange(runs) < n) for n in (often, seldom)))


@pytest.mark.parametrize("alpha", [0.05, 1e-6])
@pytest.mark.parametrize("delta", [0, 0.01])
@pytest.mark.parametrize("counts", COUNTS)
def test_the_rate_bounds_and_their_loss_agree(counts, delta, alpha):
    """Theirs is one corner at half of α a side. A game takes the least of many such corners."""
    theirs = their_auditor(*counts).epsilon_clopper_pearson(
        alpha, delta, one_sided=False, threshold_strategy=auditing.Explicit(0.5)
    )
    often, seldom, runs = counts
    rates = (
        bounds.rate_at_least(often, runs, alpha / 2),
        bounds.rate_at_most(seldom, runs, alpha / 2),
    )
    ours = bounds.Claim("epsilon", 1, delta).loss_of_rates(*rates)
    assert ours == pytest.approx(theirs, abs=1e-8)


@pytest.mark.parametrize("alpha", [0.05, 1e-6])
@pytest.mark.parametrize("counts", COUNTS)
def test_the_one_run_bound_agrees(counts, alpha):
    """Theirs needs a positive δ, and solves to 1e-6."""
    theirs = their_auditor(*counts).epsilon_one_run(
        alpha, 1e-30, threshold_strategy=auditing.Explicit(0.5)
    )
    right, wrong, _ = counts
    assert bounds.one_run_epsilon(right, right + wrong, alpha) == pytest.approx(theirs, abs=2e-6)
