import math
import random

import attrs
import opendp.prelude as dp
import pytest
from opendp.measurements import make_laplace
from opendp.mod import GLOBAL_FEATURES

from dptraj_opendp import InvalidArgument
from dptraj_opendp.audit import audit_replay
from dptraj_opendp.audit.attacks.replays.cases import cases
from dptraj_opendp.audit.attacks.replays.examine import examine
from dptraj_opendp.audit.attacks.subject import AuditedMechanism
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.core.measurements import executor, noise
from dptraj_opendp.synopsis.methods import Paper

INTEGERS = dp.vector_domain(dp.atom_domain(bounds=(0, 10))), dp.symmetric_distance()
NUMBER = dp.atom_domain(T=float, nan=False), dp.absolute_distance(T=float)


def noisy(value, scale=1.0):
    return make_laplace(*NUMBER, scale)(float(value))


def test_a_composition_of_opendps_own_measurements_spends_exactly_its_claim():
    def build():
        count = INTEGERS >> dp.t.then_count() >> dp.m.then_laplace(2.0)
        total = INTEGERS >> dp.t.then_sum() >> dp.m.then_laplace(20.0)
        return dp.c.make_composition([count, total])

    check = audit_replay(build, [1, 2], [1, 2, 10])
    assert (check.passed, check.claimed) == (True, 1)
    assert check.lower_bound == pytest.approx(1)


def test_gaussian_noise_is_charged_by_the_square_of_the_distance():
    def build():
        counts = dp.t.then_count_by_categories([1, 2], MO=dp.L2Distance[int])
        return INTEGERS >> counts >> dp.m.then_gaussian(2.0)

    check = audit_replay(build, [], [1, 2], d_in=2)
    assert (check.quantity, check.claimed) == ("rho", pytest.approx(0.5))
    assert check.lower_bound == pytest.approx(0.25)
    with pytest.raises(InvalidArgument, match="state rho"):
        audit_replay(build, [], [1], epsilon=1)


def test_a_context_is_replayed():
    def mean(data):
        context = dp.Context.compositor(
            data, dp.unit_of(contributions=1), dp.loss_of(epsilon=1.0), split_evenly_over=2
        )
        total = context.query().clamp((0, 10)).sum().laplace().release()
        return total / max(context.query().count().laplace().release(), 1)

    check = audit_replay(lambda: mean, [4], [4, 10], epsilon=1, trials=1)
    assert check.passed
    assert check.lower_bound == pytest.approx(1, rel=1e-6)


def test_a_query_may_depend_on_a_noisy_answer():
    def adaptive(data):
        return noisy(len(data), 2.0) if noisy(len(data), 2.0) > 1 else None

    assert audit_replay(lambda: adaptive, [1], [1, 1], epsilon=1).passed


@pytest.mark.parametrize(
    ("mechanism", "event"),
    [
        (lambda data: noisy(sum(data)) / len(data), "outputs differ"),
        (lambda data: noisy(0, max(data)), "query 1 is"),
        (lambda data: len([noisy(0) for _ in data]) > 0, "quer"),
        (lambda data: noisy(sum(data)), "cost ε = 5"),
        (lambda data: noisy(1 / (5 - max(data))), "raises: division by zero"),
    ],
    ids=["exact size", "scale from the data", "a query for each record", "sensitivity", "error"],
)
def test_a_leak_around_the_noise_is_a_violation(mechanism, event):
    check = audit_replay(lambda: mechanism, [1], [1, 5], epsilon=1)
    assert not check.passed
    assert event in check.witness.event


def test_a_plain_function_needs_no_flags_but_those_of_its_own_noise():
    before = set(GLOBAL_FEATURES)
    try:
        GLOBAL_FEATURES.clear()
        assert not audit_replay(lambda: len, [], [1], epsilon=1).passed
        dp.enable_features("contrib")
        assert audit_replay(lambda: lambda data: noisy(len(data)), [], [1], epsilon=1).passed
        assert {"contrib"} == GLOBAL_FEATURES
    finally:
        GLOBAL_FEATURES.update(before)


def test_randomness_that_cannot_be_frozen_is_refused():
    early = INTEGERS >> dp.t.then_count() >> dp.m.then_laplace(1e6)
    for build in (lambda: early, lambda: lambda data: random.random()):
        with pytest.raises(InvalidArgument, match="cannot freeze"):
            audit_replay(build, [], [1], epsilon=1)
    with pytest.raises(InvalidArgument, match="pass a function"):
        audit_replay(early, [], [1])


def test_noise_is_real_again_afterwards_even_after_an_error():
    before, kept = (noise.draw, dp.m.make_laplace, make_laplace), []

    def build():
        kept.append(make_laplace(*NUMBER, 1.0))
        return lambda data: kept[0](0.0) / data

    with pytest.raises(ZeroDivisionError):
        audit_replay(build, 0, 1, epsilon=1)
    assert (noise.draw, dp.m.make_laplace, make_laplace) == before
    assert kept[0](0.0) != kept[0](0.0)


@pytest.mark.parametrize(
    "forge",
    [
        lambda ledger: attrs.evolve(ledger, total=ledger.total / 2),
        lambda ledger: attrs.evolve(ledger, entries=ledger.entries[:-1]),
        lambda ledger: attrs.evolve(
            ledger, entries=tuple(attrs.evolve(e, scale=2 * e.scale) for e in ledger.entries)
        ),
    ],
    ids=["total", "missing entry", "scale"],
)
def test_a_ledger_that_differs_from_the_draws_is_a_violation(forge, monkeypatch):
    honest = executor.Ledger
    monkeypatch.setattr(executor, "Ledger", lambda **fields: forge(honest(**fields)))
    check = examine(next(cases([AuditedMechanism(Paper(), Claim("epsilon", 1.0))], None)), set())
    assert not check.passed
    assert "ledger" in check.witness.event
    assert not math.isnan(check.lower_bound)
