"""The loss of several ledgers, on cases worked out on paper."""

import math

import attrs
import opendp.prelude as dp
import pytest

from dptraj_opendp.budget.composition import adds_up, compose
from dptraj_opendp.core.ledger import Ledger, LedgerEntry


def pure(total, **more):
    return Ledger(entries=(), total=total, measure="pure", **more)


def zcdp(total, delta=None, **more):
    pair = None if delta is None else (epsilon_of(total, delta), delta)
    return Ledger(entries=(), total=total, measure="zcdp", epsilon_delta=pair, **more)


def epsilon_of(rho, delta):
    space = dp.atom_domain(T=int), dp.absolute_distance(T=int)
    gaussian = dp.m.make_gaussian(*space, 1 / math.sqrt(2 * rho))
    return dp.c.make_zCDP_to_approxDP(gaussian).map(1).epsilon(delta)


USER = {"unit": "user", "max_trips_per_user": 5}


@pytest.mark.parametrize(
    ("ledgers", "unit", "expected"),
    [
        ([pure(1), pure(0.5)], "trajectory", (1, "pure", 1.5)),
        ([zcdp(0.25), zcdp(0.5)], "trajectory", (1, "zcdp", 0.75)),
        ([pure(1), pure(2), zcdp(0.25)], "trajectory", (1, "zcdp", 0.5 + 2 + 0.25)),
        ([pure(1, **USER), pure(2, unit="user", max_trips_per_user=1)], "user", (1, "pure", 3)),
        ([pure(1, **USER), pure(0.5)], "trajectory", (1, "pure", 2 + 0.5)),
        ([zcdp(1, **USER), zcdp(0.5)], "trajectory", (1, "zcdp", 4 + 0.5)),
        ([pure(1, **USER), zcdp(0.5)], "trajectory", (1, "zcdp", 2**2 / 2 + 0.5)),
        ([pure(1, max_trips_per_user=5), pure(1)], "trajectory", (1, "pure", 2)),
        ([pure(1, units=3), pure(1, units=7)], "trajectory", (3, "pure", 2)),
        ([pure(1, units=2, **USER), pure(1)], "trajectory", (1, "pure", 2)),
        ([pure(1, units=3, **USER), pure(1, units=2)], "trajectory", (2, "pure", 2 + 1)),
        ([pure(1, units=2**31, **USER)], "trajectory", (2**31, "pure", 2)),
    ],
)
def test_losses_add_in_one_measure_and_one_unit(ledgers, unit, expected):
    assert compose(ledgers, unit) == (unit, *expected, None)


def test_a_sum_is_rounded_up():
    assert compose([pure(1), pure(1e-20)], "trajectory").total > 1


def test_epsilon_is_given_at_the_smallest_delta():
    loss = compose([zcdp(0.1, 1e-6), zcdp(0.2, 1e-9), zcdp(0.2)], "trajectory")
    assert loss.epsilon_delta == (pytest.approx(epsilon_of(0.5, 1e-9)), 1e-9)


def test_pure_losses_join_before_or_after_the_conversion_whichever_is_less():
    one_large = compose([zcdp(0.01, 1e-6), pure(1)], "trajectory")
    assert one_large.epsilon_delta[0] == pytest.approx(1 + epsilon_of(0.01, 1e-6))
    many_small = compose([zcdp(0.01, 1e-6), *[pure(0.1)] * 20], "trajectory")
    assert many_small.epsilon_delta[0] == pytest.approx(epsilon_of(0.11, 1e-6))


# Gaussian noise of scale 4 on a sensitivity of 2 costs 1/8, and there are two such queries.
ENTRY = LedgerEntry("a query", 10, 2, 4.0, 0.125)
SOUND = attrs.evolve(zcdp(0.25, 1e-6), entries=(ENTRY, ENTRY))


@pytest.mark.parametrize(
    "change",
    [
        {"total": 0.2},
        {"measure": "pure", "epsilon_delta": None},
        *({"epsilon_delta": pair} for pair in [(1.0, 1e-6), (math.nan, 1e-6), (9.0, 0.0)]),
        *({"entries": (attrs.evolve(ENTRY, scale=bad),)} for bad in (3.9, 0.0, -1.0, math.nan)),
        *({"entries": (attrs.evolve(ENTRY, sensitivity=bad),)} for bad in (3, -1, 2**70)),
        {"entries": (attrs.evolve(ENTRY, loss=math.nan),)},
        {"entries": (attrs.evolve(ENTRY, scale=math.inf),)},
    ],
)
def test_a_ledger_that_states_too_little_does_not_add_up(change):
    assert adds_up(SOUND)
    assert not adds_up(attrs.evolve(SOUND, **change))
