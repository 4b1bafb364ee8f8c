"""Test the goodness of fit of noise that is drawn in many pieces on several threads."""

import numpy as np
import opendp.prelude as dp
import pytest

from dptraj_opendp import invoke
from dptraj_opendp.audit.attacks.noise_fit import NoiseSample, fit_checks
from dptraj_opendp.core.measurements.noise import PIECE, make_noise


@pytest.mark.parametrize("pure", [True, False], ids=["laplace", "gaussian"])
@pytest.mark.parametrize("scale", [0.8, 2.5 * 2**20])
def test_the_noise_fits_its_scale_and_not_one_10_percent_off(pure, scale):
    """False alarms: 1e-6. A wrong scale is 14 deviations off or more, at a threshold of 5.8."""
    metric = (dp.l1_distance if pure else dp.l2_distance)(T="i64")
    sampler = make_noise(dp.vector_domain(dp.atom_domain(T="i64")), metric, scale)
    counts = np.arange(12 * PIECE + 7) * 1000
    noise = invoke(sampler, counts) - counts

    def failed(noise, declared):
        checks = fit_checks("", "noise", [NoiseSample("", noise, counts, declared, pure)], 1e-6)
        return [check.name.strip() for check in checks if not check.passed]

    assert failed(noise, scale) == []
    assert all("distribution" in failed(noise, scale * factor) for factor in (0.9, 1.1))
    assert "independence" in failed(np.resize(noise[: 9 * PIECE], len(noise)), scale)
