"""Audit mechanisms that are not this package's, and run the manual's examples."""

import re
from pathlib import Path

import opendp.prelude as dp
import pytest

from dptraj_opendp.audit import assert_no_violation, audit_game

REALS = dp.vector_domain(dp.atom_domain(T=float, nan=False)), dp.l1_distance(T=float)


def test_randomized_response_is_bounded_closely_from_below():
    """False alarms: 5e-7. Its ε is ln 3, and the bound is about 1."""
    check = audit_game(dp.m.make_randomized_response_bool(0.75), True, False, alpha=5e-7)
    assert_no_violation(check, detectable=1.4)
    assert check.lower_bound > 0.8


@pytest.mark.slow
def test_opendps_gaussian_passes_and_an_understated_rho_does_not():
    """False alarms: 5e-7. The bound is about 0.25, against a false claim of 0.05."""
    gaussian = dp.m.make_gaussian(dp.atom_domain(T=int), dp.absolute_distance(T=int), 1.0)
    assert_no_violation(audit_game(gaussian, 0, 1, trials=8000, alpha=5e-7))
    assert not audit_game(gaussian, 0, 1, rho=0.05, trials=8000).passed


def above_threshold(query_scale):
    """The sparse vector technique at ε = 1, which needs a `query_scale` of 4."""
    threshold_noise = dp.m.make_laplace(*REALS, 2.0)
    query_noise = dp.m.make_laplace(*REALS, query_scale)

    def run(answers):
        (threshold,) = threshold_noise([0.0])
        above = [answer >= threshold for answer in query_noise(answers)]
        return above[: above.index(True) + 1] if any(above) else above

    return run


NEIGHBOURS = [0.0] * 3 + [1.0], [1.0] * 3 + [0.0]


def test_the_sparse_vector_technique_passes():
    """False alarms: 1e-6."""
    assert_no_violation(audit_game(above_threshold(4.0), *NEIGHBOURS, epsilon=1, trials=4000))


def test_a_sparse_vector_without_noise_on_its_queries_is_caught():
    """One output has rates 0.197 and 0, and 0.03 would do: misses under 1e-6."""
    check = audit_game(above_threshold(0.0), *NEIGHBOURS, epsilon=1, trials=4000)
    assert check.verdict == "violation"


PAGE = (Path(__file__).parents[1] / "docs" / "audit-in-ci.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_examples_in_the_manual_run():
    """False alarms: 1e-6 for each of the page's three games on a sound mechanism."""
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(block, names)
    tests = [test for name, test in names.items() if name.startswith("test_")]
    assert len(tests) == 7
    for test in tests:
        test()
