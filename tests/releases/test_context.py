"""The constructors inside OpenDP's own combinators and Contexts."""

import math
from collections import Counter

import opendp.prelude as dp
import polars as pl
import pytest
from pinned_polars import needs_pinned_polars
from strategies import BOX, METHODS, as_lists

import dptraj_opendp as dt
from dptraj_opendp.releases import mechanism

PURE, ZCDP = dp.max_divergence(), dp.zero_concentrated_divergence()
GRID = dt.Grid(BOX, 2, 2)
TRIPS = dt.Trajectories.from_lists([[(1, 1, 0), (7, 7, 9)]] * 8, [0, 1] * 4)
FRAME = pl.DataFrame(
    {
        "user_id": ["a", "a", "a", "b", None],
        "trajectory_id": [1, 1, 2, 1, 3],
        "timestamp": [5.0, 1.0, None, math.nan, 0.0],
        "lon": [2.0, 1.0, 3.0, 4.0, 5.0],
        "lat": [1, 1, 1, 1, 1],
    }
)


def context(unit="trajectory", contributions=1, parts=2, **loss):
    dt.register()
    return dp.Context.compositor(
        TRIPS,
        dp.unit_of(contributions=contributions),
        dp.loss_of(**loss),
        split_evenly_over=parts,
        domain=dt.trajectories_space(unit)[0],
    )


def frame_context(frame=FRAME, parts=None, **unit):
    unit = dp.unit_of(**{"contributions": 1, **unit})
    return dp.Context.compositor(frame.lazy(), unit, dp.loss_of(epsilon=1.0), parts)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("epsilon", [0.002, 1.0, 50.0])
def test_a_context_solves_the_budget_and_refuses_once_it_is_spent(method, epsilon):
    queries = context(epsilon=epsilon)
    for _ in range(2):
        ledger = queries.query().dptraj(PURE, BOX, grid=2, method=method).release().ledger
        assert 0.999 * epsilon / 2 <= ledger.total <= epsilon / 2
    with pytest.raises(ValueError, match="exhausted"):
        queries.query()


def test_the_steps_chain_in_a_query_for_users_under_zcdp():
    paths = context("user", rho=1.0).query().split_trips(5).bound_per_user(3)
    query = paths.discretize(dt.Grid(BOX, 2, 2)).synopsis(ZCDP, method="paper", d_in=3)
    ledger = query.release().ledger
    assert (ledger.measure, ledger.units) == ("zcdp", 3)
    assert 0.4995 <= ledger.total <= 0.5


def test_a_context_with_delta_solves_rho():
    query = context(epsilon=1.0, delta=1e-6).query().dptraj(ZCDP, BOX, grid=2, method="paper")
    epsilon, delta = query.resolve().map(1)
    assert 0.4995 <= epsilon <= 0.5
    assert delta <= 5e-7
    assert query.release().ledger.measure == "zcdp"


@pytest.mark.parametrize(
    ("loss", "measure"),
    [
        ({"epsilon": 1.0}, "pure"),
        ({"rho": 1.0}, "zcdp"),
        ({"epsilon": 1.0, "delta": 1e-6}, "zcdp"),
        ({"epsilon": 1.0, "delta": 0.0}, "pure"),
        ({"rho": 1.0, "delta": 1e-6}, "zcdp"),
    ],
)
def test_the_measure_and_the_distance_come_from_the_context(loss, measure):
    query = context(contributions=4, **loss).query().dptraj(BOX, grid=2, method="paper")
    ledger = query.release().ledger
    assert (ledger.measure, ledger.units) == (measure, 4)


def test_the_distance_is_that_after_the_steps_before():
    paths = context("user", 2, epsilon=1.0).query().bound_per_user(3).discretize(GRID)
    ledger = paths.synopsis(method="paper").release().ledger
    assert ledger.units == 6
    assert 0.4995 <= ledger.total <= 0.5


def test_the_measure_may_be_given_by_keyword():
    query = context(rho=1.0).query().dptraj(box=BOX, output_measure=PURE, budget=0.5, grid=2)
    assert query.release().ledger.measure == "pure"


def test_what_the_context_cannot_supply_is_asked_for():
    with pytest.raises(dt.InvalidArgument, match=r"4 apart.*leave d_in out"):
        context(contributions=4, epsilon=1.0).query().dptraj(BOX, d_in=1)
    with pytest.raises(dt.InvalidArgument, match="pass output_measure"):
        context(epsilon=1.0, delta=1e-6).query().dptraj(BOX, 0.5)
    with pytest.raises(dt.InvalidArgument, match="pass d_in"):
        context("user", epsilon=1.0).query().bound_per_user().dptraj(BOX, 0.5)


@pytest.mark.parametrize(("counts", "scale"), [("prefix_counts", 2), ("ngram_frequencies", 2**21)])
def test_the_counts_chain_to_noise_whose_scale_is_solved(counts, scale):
    query = getattr(context(epsilon=1.0).query().discretize(GRID), counts)(1).laplace()
    assert query.param() == pytest.approx(scale)
    assert len(query.release()) == (4 if counts == "prefix_counts" else 16)


def test_a_pure_synopsis_converts_to_zcdp():
    pure = dt.make_dptraj(*dt.trajectories_space(), PURE, BOX, 1.0, grid=2, method="paper")
    converted = dp.c.make_pureDP_to_zCDP(pure)
    assert dt.privacy_loss(converted) == pytest.approx(0.5)
    assert dt.release(converted, TRIPS).ledger.measure == "pure"


@needs_pinned_polars
@pytest.mark.parametrize(
    ("identifier", "unit", "trips"),
    [
        ("user_id", "user", [[1, 2], [3], [4], [5]]),
        ("trajectory_id", "trajectory", [[4, 1, 2], [3], [5]]),
    ],
)
def test_the_identifier_of_a_frame_decides_the_unit(identifier, unit, trips):
    queries = frame_context(identifier=identifier, contributions=2)
    step = dt.make_from_polars(*queries.accountant.input_space)
    assert step.output_space == dt.trajectories_space(unit)
    assert dt.stability(step, queries.d_in) == 2
    for frame in (FRAME, FRAME.reverse()):
        found = as_lists(dt.invoke(step, frame.lazy()))
        assert Counter(frozenset(x for x, _ in trip) for trip in found) == Counter(
            map(frozenset, trips)
        )


@needs_pinned_polars
@pytest.mark.parametrize(("parts", "unit"), [(None, None), (2, None), (2, "user")])
@pytest.mark.parametrize(
    "frame", [FRAME, FRAME.clear(), FRAME.clear(3)], ids=["rows", "empty", "nulls"]
)
def test_a_frames_context_is_charged_for_a_synopsis(frame, parts, unit):
    queries = frame_context(frame, parts, identifier="user_id")
    synopsis = dt.then_dptraj(
        PURE, BOX, 0.5, grid=2, method="paper", max_trips_per_user=2, privacy_unit=unit
    )
    mechanism = queries.accountant.input_space >> dt.then_from_polars() >> synopsis
    assert [queries(mechanism).ledger.unit for _ in range(2)] == ["user"] * 2
    with pytest.raises(dp.OpenDPException):
        queries(mechanism)


@needs_pinned_polars
@pytest.mark.parametrize(
    ("unit", "columns", "cause"),
    [
        ({}, None, "under SymmetricIdDistance, but was given .*SymmetricDistance"),
        ({"identifier": "user_id"}, dt.Columns(user="lon"), "'user_id' but columns.user is 'lon'"),
        ({"identifier": "user_id"}, dt.Columns(lat="y"), "'y' is not among"),
        ({"identifier": pl.col("lat") + 1}, None, "plain column"),
    ],
)
def test_a_frame_that_does_not_fit_is_refused_at_construction(unit, columns, cause):
    with pytest.raises(dt.InvalidArgument, match=cause):
        dt.make_from_polars(*frame_context(**unit).accountant.input_space, columns)


@needs_pinned_polars
def test_a_frame_distance_must_bound_the_identifiers_of_the_whole_frame():
    domain, metric = frame_context(identifier="user_id").accountant.input_space
    step = dt.make_from_polars(domain, dp.frame_distance(metric))
    in_groups = dp.polars.Bound(by=["lat"], per_group=1)
    assert dt.stability(step, [in_groups, dp.polars.Bound(per_group=3)]) == 3
    with pytest.raises(dp.OpenDPException, match="whole frame"):
        dt.stability(step, [in_groups])


def test_with_a_delta_the_budget_is_the_querys_epsilon_and_is_not_searched_for(monkeypatch):
    built, make = [], mechanism.make_release
    monkeypatch.setattr(mechanism, "make_release", lambda *a, **k: built.append(1) or make(*a, **k))
    query = context(epsilon=2.0, delta=2e-6).query().dptraj(BOX, grid=2, delta=1e-6)
    assert (query.release().ledger.epsilon_delta, len(built)) == ((pytest.approx(1), 1e-6), 1)


def test_a_query_without_any_budget_says_so():
    with pytest.raises(dt.InvalidArgument, match="has no budget"):
        context(parts=None, epsilon=1.0).query().dptraj(BOX)
