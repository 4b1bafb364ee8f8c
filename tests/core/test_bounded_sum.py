"""The bounded sum holds any function to its bound, on every engine but Spark."""

import math
from collections import Counter, defaultdict

import numpy as np
import opendp.prelude as dp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dptraj_opendp as dt
from dptraj_opendp import io
from dptraj_opendp.core.queries import Contributions
from dptraj_opendp.core.queries.bounded_sum import bounded_sum

pytestmark = pytest.mark.filterwarnings("error")

TRIPS, USERS = dt.trajectories_space(), dt.trajectories_space("user")
MOST = 2**31 - 1
integers = st.one_of(
    st.integers(-9, 9),
    st.integers(-(2**32), 2**32),
    st.sampled_from([-(2**63), 2**63 - 1, MOST, -MOST, 2**31]),
)


def constant(column, weight):
    return lambda trips: (np.arange(len(trips)), [column] * len(trips), [weight] * len(trips))


def by_weekday(trips):
    start = trips.times[trips.offsets[:-1]]
    known = np.flatnonzero(np.isfinite(start))
    return known, (start[known] // 86_400 + 3).astype(int) % 7, np.ones(len(known), int)


def at(*places, users=None):
    return dt.Trajectories.from_lists([[(x, 0)] for x in places], users)


@settings(max_examples=400)
@given(
    st.lists(st.tuples(st.integers(-1, 4), st.integers(-1, 3), integers), max_size=14),
    st.sampled_from([1, 7, 1000, MOST]),
    st.sampled_from([1, 2]),
)
def test_it_equals_the_same_rule_in_unbounded_integers(entries, bound, norm):
    units, vectors, expected = [2, 0, 2, -1], defaultdict(Counter), [0, 0, 0]
    for trip, column, weight in entries:
        if trip in (0, 1, 2) and 0 <= column < 3:
            vectors[units[trip]][column] += max(min(weight, MOST), -MOST)
    for vector in vectors.values():
        values = {column: max(min(value, MOST), -MOST) for column, value in vector.items()}
        power = sum(abs(value) ** norm for value in values.values())
        length = power if norm == 1 else math.isqrt(max(power, 1) - 1) + 1
        if norm == 2 and power >= 2**62:
            length = (math.isqrt(2 * (power // 2**31) + 1) + 1) * 2**15
        kept = {c: abs(v) * bound // max(length, bound) * np.sign(v) for c, v in values.items()}
        assert sum(abs(int(value)) ** norm for value in kept.values()) <= bound**norm
        expected = [total + kept.get(column, 0) for column, total in enumerate(expected)]
    added = Contributions(*np.array(entries, dtype=np.int64).reshape(-1, 3).T)
    assert bounded_sum(added, np.array(units), 3, bound, norm).tolist() == expected


@pytest.mark.parametrize(
    ("weights", "norm", "kept"),
    [
        ([3, -4], 2, [3, -4]),
        ([3, -4], 1, [2, -2]),
        ([3000, -4000], 2, [3, -4]),
        ([4, 4], 2, [3, 3]),
        (np.array([2**64 - 1, 0], dtype=np.uint64), 1, [5, 0]),
        ([True, False], 1, [1, 0]),
    ],
)
def test_a_vector_is_scaled_toward_zero_only_if_it_is_too_long(weights, norm, kept):
    step = dt.make_bounded_sum(*TRIPS, lambda trips: ([0, 0], [0, 1], weights), 2, 5, norm)
    assert (step(at(1)), step.map(3)) == (kept, 15)


def test_thousandfold_weights_are_held_to_the_bound():
    assert dt.make_bounded_sum(*TRIPS, constant(1, 1000), 2, 1)(at(*range(100))) == [0, 100]


def test_the_unit_is_the_domains():
    data = at(1, 2, 3, 4, 5, users=[70, 70, 70, 9, -1])
    assert dt.make_bounded_sum(*TRIPS, constant(0, 1), 1, 2)(data) == [5]
    assert dt.make_bounded_sum(*USERS, constant(0, 1), 1, 2)(data) == [3]


def test_the_function_sees_no_user_codes_no_empty_trips_and_no_absent_times():
    seen = []
    step = dt.make_bounded_sum(*USERS, lambda trips: seen.append(trips) or ([], [], []), 1, 1)
    assert step(dt.Trajectories.from_lists([[], [(1, 1), (2, 2)], []], [4, 5, 6])) == [0]
    assert (seen[-1].users, seen[-1].lengths.tolist()) == (None, [2])
    assert np.isnan(seen[-1].times).all()


@pytest.mark.parametrize("fault", [ZeroDivisionError, SystemExit, "floats", "lengths", "nothing"])
def test_a_trip_on_which_the_function_fails_is_dropped_alone(fault, caplog):
    def function(trips):
        trip, column, weight = np.arange(len(trips)), trips.x.astype(int), trips.lengths
        if not (trips.x == 3).any():
            return trip, column, weight
        if not isinstance(fault, str):
            raise fault
        return {"floats": (trip, trips.x, weight), "lengths": (trip, column, [])}.get(fault)

    assert dt.make_bounded_sum(*TRIPS, function, 5, 1)(at(0, 3, 1, 1, 3, 4, 2)) == [1, 2, 1, 0, 1]
    assert "2 trips count for nothing" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((lambda trips: trips.weekday, 7, 1), "weekday"),
        ((constant(0, 0.5), 7, 1), "float64"),
        ((constant(0, 1), 0, 1), "size must be"),
        ((constant(0, 1), 7, 2**31), "bound must be"),
        ((constant(0, 1), 7, 1, 3), "norm must be"),
    ],
)
def test_a_slip_is_refused_before_any_data_is_seen(arguments, cause):
    with pytest.raises(dt.InvalidArgument, match=cause):
        dt.make_bounded_sum(*TRIPS, *arguments)


def test_shards_count_as_one_collection_does(tmp_path, monkeypatch):
    monkeypatch.setattr("dptraj_opendp.ingest.sharding.SHARD_POINTS", 500)
    city = dt.simulate_city(300)
    city.write_parquet(tmp_path / "city.parquet")
    step = USERS >> dt.then_bounded_sum(by_weekday, 7, 3)
    shards = io.read(tmp_path / "city.parquet", by_user=True, keep_times=True, memory=0).data
    assert len(list(shards)) > 1
    assert step(shards) == step(dt.Columns(user="user_id").group(city))
    assert 0 < sum(step(shards)) < 300
    with pytest.raises(dp.OpenDPException, match="by_user=True"):
        step(io.from_table(city).data)


@pytest.mark.parametrize(
    ("norm", "noise", "loss"), [(1, dp.m.then_laplace, 0.5), (2, dp.m.then_gaussian, 0.125)]
)
def test_it_chains_to_opendps_own_noise(norm, noise, loss):
    measurement = USERS >> dt.then_bounded_sum(by_weekday, 7, 3, norm) >> noise(6.0)
    assert (measurement.map(1), len(measurement(at(1, 2)))) == (pytest.approx(loss), 7)


def test_a_context_solves_for_its_noise():
    """Noise of scale 1e-6 is zero, except with a chance far below 1e-100."""
    dt.register()
    context = dp.Context.compositor(
        at(1, 2, 3),
        dp.unit_of(contributions=1),
        dp.loss_of(epsilon=1e6),
        split_evenly_over=1,
        domain=TRIPS[0],
    )
    assert context.query().bounded_sum(constant(1, 9), 2, 1).laplace().release() == [0, 3]
