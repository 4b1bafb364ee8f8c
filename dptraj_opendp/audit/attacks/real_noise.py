"""Test the noise that OpenDP really draws, and that every count gets it at any size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import Final

import numpy as np
from opendp import measurements
from opendp.domains import atom_domain, vector_domain
from opendp.metrics import l1_distance, l2_distance
from opendp.mod import Measurement

from dptraj_opendp.audit.attacks.answers import tally
from dptraj_opendp.audit.attacks.canaries import Strip
from dptraj_opendp.audit.attacks.noise_fit import Sample, fit_checks, samples_of
from dptraj_opendp.audit.attacks.replays.stand_ins import (
    made_up_noise,
    on_this_thread,
    passage_fault,
)
from dptraj_opendp.audit.attacks.subject import Subject
from dptraj_opendp.audit.results import Check, Witness
from dptraj_opendp.audit.tool.distances import fingerprint
from dptraj_opendp.audit.tool.tape import Tape, replaced
from dptraj_opendp.core.data.codes import MAX_VALUES
from dptraj_opendp.core.measurements import noise
from dptraj_opendp.core.plugins import invoke

RUNS: Final = 2
CELLS: Final = noise.PIECE + 100
"""So that even the first level is drawn in several pieces, the last of them short."""
SIZES: Final = (0, 1, noise.PIECE - 1, noise.PIECE, noise.PIECE + 1, 2**16, 2**18 + 1)
RECORDED: Final = 2**22 + 1
SCALES: Final = (0.4, 3.0, 3e6, 1e13)
SWEEP_VALUES: Final = 3000


def noise_checks(subject: Subject, alpha: float) -> list[Check]:
    """Release the same data twice, and test the noise in every answer."""
    strip = Strip(subject, CELLS // 2 ** max(subject.depth - 3, 0), crowd=1)
    data = strip.data(np.arange(strip.size) % 3 == 0)
    samples: list[Sample] = []
    cap = None if subject.weigh else subject.cap
    for run in range(1, RUNS + 1):
        synopsis = subject.release(strip.grid, data)
        queries = [answer.query for answer in synopsis.answers]
        exact = tally(queries, [data], strip.grid.box, cap, subject.gap).counts
        found = samples_of(synopsis, exact)
        samples += [each._replace(name=f"{each.name} of run {run}") for each in found]
    family = "Laplace" if subject.pure else "Gaussian"
    return fit_checks(f"{subject.method.name}: {family} noise", "noise", samples, alpha)


def scale_checks(alpha: float) -> list[Check]:
    """Both samplers at scales that a large budget or a large cap brings, on counts of any size."""
    rng = np.random.default_rng(0)
    counts = rng.integers(2**60, size=SWEEP_VALUES) >> rng.integers(70, size=SWEEP_VALUES)
    samples = [
        Sample(f"{family} noise of scale {scale:g}", noisy - counts, counts, scale, pure)
        for family, pure in (("Laplace", True), ("Gaussian", False))
        for scale in SCALES
        for noisy in [invoke(_noise(pure, scale), counts)]
    ]
    return fit_checks("every scale: noise", "noise", samples, alpha)


def passage_check() -> Iterator[Check]:
    """Every count passes through OpenDP's sampler, up to the most that a query may have."""
    draw, fault = noise.draw, _foreign_noise()
    trials = [(pure, size) for size in SIZES for pure in (True, False)]
    for pure, size in [*trials, (False, RECORDED)]:
        if fault:
            break
        counts = np.arange(size) << 36
        counts[1::2] = 0
        with made_up_noise() as deck:
            deck.tape = tape = Tape()
            noisy = invoke(_noise(pure, 10.0), counts)
        seen = [(each.exact, each.noisy) for each in tape.draws]
        if fingerprint(seen) != fingerprint([(counts, noisy)]):
            fault = f"a query of {size:,} values is not one draw of noise"
        elif size < RECORDED:
            fault = passage_fault(draw, tape.draws[0].sampler, counts)
        else:  # The limit is too large to record, so it borrows this sampler.
            ones = np.broadcast_to(np.int64(1), MAX_VALUES)
            fault = passage_fault(draw, tape.draws[0].sampler, ones)
    yield Check(
        name="every size: each count gets noise",
        kind="replay",
        quantity="distance",
        claimed=0.0,
        lower_bound=0.0 if fault is None else math.inf,
        trials=len(trials) + 1,
        power=f"Could have seen one count without its own noise, among up to {MAX_VALUES:,}.",
        witness=Witness(
            ("what the sampler gave", "what was released"), fault or "they are the same values"
        ),
        passed=fault is None,
    )


def _foreign_noise() -> str | None:
    """With OpenDP's samplers built at the scale 0, no noise may be left."""

    def silent(make: Callable[..., Measurement]) -> Callable[..., Measurement]:
        return lambda domain, metric, *_, **__: make(domain, metric, 0.0)

    counts, makers = np.arange(100), (measurements.make_laplace, measurements.make_gaussian)
    for (pure, make), scale in product(zip((True, False), makers, strict=True), SCALES):
        with replaced(make, on_this_thread(silent(make), make)):
            if not np.array_equal(invoke(_noise(pure, scale), counts), counts):
                return f"noise of scale {scale:g} does not come from OpenDP's {make.__name__}"
    return None


def _noise(pure: bool, scale: float) -> Measurement:
    metric = (l1_distance if pure else l2_distance)(T="i64")
    return noise.make_noise(vector_domain(atom_domain(T="i64")), metric, scale)
