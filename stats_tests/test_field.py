"""The field's benchmark: seven broken mechanisms are flagged, and their sound variants are not.

The noise is seeded, so no bound falls short by chance. False-alarm rates hold for any seed.
"""

import field
import numpy as np
import pytest
from field import BROKEN, SOUND, play

from dptraj_opendp.audit import assert_no_violation

ONLY_IN_FLOATS = "Laplace noise in floats"


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    monkeypatch.setattr(field, "rng", np.random.default_rng(0))


@pytest.mark.slow
@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_mechanism_is_flagged_with_nine_tenths_of_the_crude_bound(name):
    """Exact. Low bits give most floats away, so they are off where the algorithm is at fault."""
    check = play(BROKEN[name], low_bits=name == ONLY_IN_FLOATS)
    assert (check.verdict, check.alpha) == ("violation", 1e-6)
    assert check.lower_bound >= 0.9 * BROKEN[name].crude


@pytest.mark.slow
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_mechanism_passes(name):
    """False alarms: 1e-6 for the five together."""
    assert_no_violation(play(SOUND[name], trials=2_000_000, alpha=2e-7))


def test_laplace_noise_passes_as_an_algorithm_on_real_numbers():
    """False alarms: 1e-6."""
    check = play(BROKEN[ONLY_IN_FLOATS], trials=1_000_000, low_bits=False)
    assert_no_violation(check)
    assert check.lower_bound > 0.08


def test_a_bad_pair_is_found_without_a_neighbour():
    """Exact."""
    assert play(BROKEN["Sparse vector 5"], search=True, trials=200_000).lower_bound > 5


@pytest.mark.slow
def test_no_bad_pair_is_found_for_a_sound_mechanism():
    """False alarms: 1e-6."""
    assert_no_violation(play(SOUND["Sparse vector 1"], search=True, trials=200_000))
