"""Test the noise that OpenDP really draws, and that every count gets it at any size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import product, starmap
from typing import Final

import numpy as np
from opendp import measurements
from opendp.domains import atom_domain, vector_domain
from opendp.metrics import l1_distance, l2_distance
from opendp.mod import Measurement

from dptraj_opendp.audit.attacks.answers import exact_answers
from dptraj_opendp.audit.attacks.canaries import CanaryGrid
from dptraj_opendp.audit.attacks.noise_fit import NoiseSample, fit_checks, samples_of
from dptraj_opendp.audit.attacks.replays.substitutes import (
    bypass_test,
    on_this_thread,
    simulated_noise,
)
from dptraj_opendp.audit.attacks.subject import AuditedMechanism
from dptraj_opendp.audit.results import Check, Witness
from dptraj_opendp.audit.tool.bounds import NO_FAULT
from dptraj_opendp.audit.tool.distances import fingerprint
from dptraj_opendp.audit.tool.interceptor import replaced
from dptraj_opendp.core.data.codes import MAX_VALUES
from dptraj_opendp.core.measurements import noise
from dptraj_opendp.core.plugins import invoke
from dptraj_opendp.releases.flow import release

RUNS: Final = 2
"""The test of real noise releases the same data this many times, to catch reused noise."""

CELLS: Final = noise.PIECE + 100
"""This is the number of grid cells in the release whose real noise is tested.

Even the first query is then drawn in several pieces, the last of them short.
"""
SIZES: Final = (0, 1, noise.PIECE - 1, noise.PIECE, noise.PIECE + 1, 2**16, 2**18 + 1)
"""These are the query sizes at which the audit checks that every count gets noise.

Several lie around `noise.PIECE`, the number of values that go to OpenDP's sampler in one call.
"""
RECORDED: Final = 2**22 + 1
"""The check that every count gets noise records a query of at most this size."""

SCALES: Final = (0.4, 3.0, 3e6, 1e13)
"""The Laplace and Gaussian samplers are tested at these scales, from tiny to huge."""

SWEEP_VALUES: Final = 3000
"""This is the number of noise values that are drawn to test one sampler at one scale."""


def noise_checks(name: str, subject: AuditedMechanism, alpha: float) -> list[Check]:
    """Release the same data twice, and test the noise in every answer."""
    canaries = CanaryGrid(subject, CELLS // 2 ** max(subject.depth - 3, 0), background=1)
    data = canaries.data(np.arange(canaries.size) % 3 == 0)
    samples: list[NoiseSample] = []
    cap = None if subject.weighted else subject.cap
    for run in range(1, RUNS + 1):
        synopsis = release(subject.plan(canaries.grid).measurement(), data)
        queries = [answer.query for answer in synopsis.answers]
        exact = exact_answers(queries, [data], canaries.grid.box, cap, subject.gap).counts
        found = samples_of(synopsis, exact)
        samples += [each._replace(name=f"{each.name} of run {run}") for each in found]
    return fit_checks(name, "noise", samples, alpha)


def scale_checks(alpha: float) -> list[Check]:
    """Test both samplers at very small and very large scales, on counts of any size."""
    rng = np.random.default_rng(0)
    counts = rng.integers(2**60, size=SWEEP_VALUES) >> rng.integers(70, size=SWEEP_VALUES)
    samples = [
        NoiseSample(f"{family} noise of scale {scale:g}", noisy - counts, counts, scale, pure)
        for family, pure in (("Laplace", True), ("Gaussian", False))
        for scale in SCALES
        for noisy in [invoke(_noise(pure, scale), counts)]
    ]
    return fit_checks("every scale: noise", "noise", samples, alpha)


def bypass_check() -> Iterator[Check]:
    """Check that every count passes through OpenDP's sampler, in queries of any allowed size."""
    trials = [*product((True, False), SIZES), (False, RECORDED)]
    fault = _foreign_noise() or next(filter(None, starmap(_size_fault, trials)), None)
    inputs = "what the sampler gave", "what was released"
    witness = Witness(inputs, fault or "they are the same values")
    power = f"Could have seen one count without its own noise, among up to {MAX_VALUES:,}."
    name = "every size: each count gets noise"
    found = math.inf if fault else 0.0
    yield NO_FAULT.check(name, "replay", found, witness, power, len(trials) + 1)


def _size_fault(pure: bool, size: int) -> str | None:
    """Say how a query of this size fails to get exactly the sampler's noise, if it does."""
    counts = np.arange(size) << 36
    counts[1::2] = 0
    with simulated_noise() as drawn:
        noisy = invoke(_noise(pure, 10.0), counts)
    if fingerprint([(d.exact, d.noisy) for d in drawn.draws]) != fingerprint([(counts, noisy)]):
        return f"a query of {size:,} values is not one draw of noise"
    if size == RECORDED:  # The largest query allowed is too large to record, so it is tested here.
        counts = np.broadcast_to(np.int64(1), MAX_VALUES)
    with bypass_test() as bypass_fault:
        return bypass_fault(drawn.draws[0].sampler, counts)


def _foreign_noise() -> str | None:
    """Describe any noise that does not come from OpenDP's samplers, or return None.

    OpenDP's constructors are forced to the scale 0, so any noise that remains has another source.
    """

    def silent(make: Callable[..., Measurement]) -> Callable[..., Measurement]:
        return lambda domain, metric, *_, **__: make(domain, metric, 0.0)

    counts, makers = np.arange(100), (measurements.make_laplace, measurements.make_gaussian)
    for (pure, make), scale in product(zip((True, False), makers, strict=True), SCALES):
        with replaced(make, on_this_thread(silent(make), make)):
            if not np.array_equal(invoke(_noise(pure, scale), counts), counts):
                return f"noise of scale {scale:g} does not come from OpenDP's {make.__name__}"
    return None


def _noise(pure: bool, scale: float) -> Measurement:
    """Build this package's measurement of Laplace noise if `pure`, or else of Gaussian noise."""
    metric = (l1_distance if pure else l2_distance)(T="i64")
    return noise.make_noise(vector_domain(atom_domain(T="i64")), metric, scale)
