"""The measurement with fine maps and times: its split, its chains and its engines."""

import attrs
import numpy as np
import opendp.prelude as dp
import pytest

import dptraj_opendp as dt
from dptraj_opendp import io
from dptraj_opendp.core.measurements import noise
from dptraj_opendp.planning.allocation import split_budget

BOX = dt.SIMULATED_BOX
BOTH = {"detail": True, "times": "day", "grid": 3}


@pytest.fixture(scope="module")
def city():
    return dt.simulate_city(150)


@pytest.mark.parametrize("signal", [-5, 0, 300, 1e4, 1e30])
@pytest.mark.parametrize(("detail", "times"), [(True, None), (False, "day"), (True, "week")])
@pytest.mark.parametrize("clipped", [False, True])
def test_the_shares_are_positive_and_make_up_the_budget(signal, detail, times, clipped):
    shares = split_budget(signal, detail, times, clipped)
    for parts in ([shares.method, *shares.extras.values()], shares.fitted.values()):
        assert min(parts) > 0
        assert sum(parts) == pytest.approx(1, abs=1e-12)
    assert ("traffic map" in shares.extras, "durations" in shares.extras) == (detail, bool(times))


def test_the_split_follows_the_noisy_count_and_the_total_does_not(city, monkeypatch):
    data, ledgers = io.from_table(city, keep_times=True).data, []
    for claimed in (0, 20_000):
        monkeypatch.setattr(noise, "draw", lambda _, n, c=claimed: n + c * (len(n) == 1))
        measurement = dt.make_dptraj(*dt.trajectories_space(), dp.max_divergence(), BOX, 1, **BOTH)
        ledgers.append(dt.release(measurement, data).ledger)
    weak, strong = ([e.loss for e in ledger.entries if "traffic" in e.query] for ledger in ledgers)
    assert sum(strong) > 5 * sum(weak)
    assert ledgers[0].total == ledgers[1].total <= 1
    for ledger in ledgers:
        assert sum(entry.loss for entry in ledger.entries) == pytest.approx(1, abs=1e-6)


def test_a_chain_counts_the_same_in_memory_and_spilled(city, monkeypatch, tmp_path):
    monkeypatch.setattr(noise, "draw", lambda _, counts: counts)
    zcdp = dp.zero_concentrated_divergence()
    cap = dt.make_bound_per_user(*dt.trajectories_space("user"), 2)
    chain = cap >> dt.then_dptraj(zcdp, BOX, 50.0, d_in=2, **BOTH)
    city.write_parquet(tmp_path / "city.parquet")
    spilled = io.read(tmp_path / "city.parquet", by_user=True, keep_times=True, memory=0).data
    synopsis = dt.release(chain, dt.Columns(user="user_id").group(city))
    assert chain.map(1) == 50
    assert all(answer.counts.any() for answer in synopsis.answers)
    assert dt.release(chain, spilled) == synopsis


def test_a_context_pays_for_detail_and_times(city):
    dt.register()
    domain, metric = dt.trajectories_space()
    context = dp.Context.compositor(
        data=dt.Columns().group(city),
        privacy_unit=(metric, 1),
        privacy_loss=dp.loss_of(epsilon=2.0),
        split_evenly_over=2,
        domain=domain,
    )
    synopsis = context.query().dptraj(box=BOX, **BOTH).release()
    assert synopsis.ledger.total == pytest.approx(1, rel=1e-3)
    assert {"traffic_map", "start_times"} <= {answer.query.kind for answer in synopsis.answers}


@pytest.mark.parametrize("cap", [None, 2])
def test_absent_times_release_the_same_as_missing_ones(city, cap, monkeypatch):
    monkeypatch.setattr(noise, "draw", lambda _, counts: counts)
    space = dt.trajectories_space("user" if cap else "trajectory")
    step = dt.make_dptraj(*space, dp.max_divergence(), BOX, 9, max_trips_per_user=cap, **BOTH)
    trips = dt.Columns(user="user_id").group(city)
    absent, missing = (attrs.evolve(trips, times=t) for t in (None, np.full(len(trips.x), np.nan)))
    assert dt.release(step, absent) == dt.release(step, missing)
