import threading
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import opendp.prelude as dp
import pytest

from dptraj_opendp import invoke
from dptraj_opendp.audit.attacks.replays.substitutes import simulated_noise
from dptraj_opendp.audit.attacks.running import Attack, coverage, run_all
from dptraj_opendp.core import runtime
from dptraj_opendp.core.measurements.noise import make_noise
from dptraj_opendp.core.runtime import cores


def named(name):
    return [attrs.evolve(coverage("thing", set(), set()), name=name)]


def test_checks_keep_their_order_and_an_error_fails_its_attack():
    def broken():
        yield from named("before")
        raise KeyError("lost")

    seen, before = [], cores()
    attacks = [
        Attack("a", lambda: named("a"), True),
        Attack("b", broken),
        Attack("c", broken, True),
    ]
    run_all(attacks, seen.append)
    assert [(check.name, check.passed) for check in seen] == [
        ("a", True),
        ("before", True),
        ("b", False),
        ("before", True),
        ("c", False),
    ]
    assert cores() == before


def test_an_interrupt_also_ends_what_runs_in_the_background():
    started = threading.Event()

    def endless():
        started.set()
        while True:
            runtime.report("audit")

    def interrupted():
        started.wait()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_all([Attack("here", interrupted), Attack("background", endless, True)], print)


def test_noise_and_coins_are_simulated_only_on_the_thread_that_asked():
    """Real values repeat with probability under 1e-18."""

    def drawn():
        noise = make_noise(dp.vector_domain(dp.atom_domain(T="i64")), dp.l1_distance(T="i64"), 1e9)
        return invoke(noise, np.zeros(3, np.int64)).tolist(), np.random.default_rng().bytes(8)

    here, there = [], []
    for _ in range(2):
        with simulated_noise() as interceptor, ThreadPoolExecutor(1) as pool:
            there.append(pool.submit(drawn).result())
            here.append(drawn())
        assert len(interceptor.draws) == 1
    assert here[0] == here[1]
    assert all(first != second for first, second in zip(*there, strict=True))
