"""What must hold of every method: the budget, hostile records and a noisy size."""

import math

import opendp.prelude as dp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import BOX, METHODS, cell_paths, point_lists

from dptraj_opendp import (
    Grid,
    InvalidArgument,
    Paper,
    Trajectories,
    make_dptraj,
    make_synopsis,
    paths_space,
    privacy_loss,
    release,
    sample,
    trajectories_space,
)
from dptraj_opendp.synopsis.methods import as_method

PURE, ZCDP = dp.max_divergence(), dp.zero_concentrated_divergence()
APPROXIMATE = dp.approximate(PURE)
TRIPS = Trajectories.from_lists([[(1, 1), (7, 7)], [(1, 7)]] * 20, [0, 1, 2, 3] * 10)

every_method = pytest.mark.parametrize("method", METHODS)
measures = st.sampled_from([PURE, ZCDP])
budgets = st.floats(-6, 6).map(lambda power: 10**power)
small_grids = st.builds(Grid, st.just(BOX), st.integers(1, 3), st.integers(1, 3))


def check_ledger(synopsis, budget):
    ledger = synopsis.ledger
    assert 0.999 * budget <= ledger.total <= budget
    assert math.fsum(entry.loss for entry in ledger.entries) == pytest.approx(ledger.total)
    assert [entry.values for entry in ledger.entries] == [len(a.counts) for a in synopsis.answers]


@settings(max_examples=60)
@given(
    cell_paths(small_grids),
    measures,
    budgets,
    st.builds(
        Paper,
        order=st.integers(1, 3),
        tree_share=st.floats(0.001, 0.999),
        level_split=st.sampled_from(["decremental", "uniform", "geometric"]),
        level_offset=st.floats(0.01, 100),
    ),
    st.integers(1, 1000),
)
def test_no_split_of_the_paper_is_refused_or_overspends(paths, measure, budget, method, d_in):
    measurement = make_synopsis(*paths_space(paths.grid), measure, budget, method=method, d_in=d_in)
    assert privacy_loss(measurement, d_in) <= budget
    check_ledger(release(measurement, paths), budget)


@every_method
@settings(max_examples=30)
@given(measures, budgets, st.sampled_from([None, 1, 3]), st.sampled_from([None, 1, 7]))
def test_the_pipeline_spends_its_budget_and_no_more(method, measure, budget, grid, cap):
    unit = "trajectory" if cap is None else "user"
    options = {"grid": grid, "max_trips_per_user": cap}
    options["method"] = as_method(method, 1 if grid is None else None)
    measurement = make_dptraj(*trajectories_space(unit), measure, BOX, min(budget, 100), **options)
    synopsis = release(measurement, TRIPS)
    assert privacy_loss(measurement) <= min(budget, 100)
    check_ledger(synopsis, min(budget, 100))
    assert (synopsis.ledger.unit, synopsis.ledger.max_trips_per_user) == (unit, cap)
    assert synopsis.ledger.measure == ("pure" if measure == PURE else "zcdp")


@every_method
@settings(max_examples=5)
@given(st.floats(0.01, 20), st.floats(-12, -3).map(lambda power: 10**power))
def test_epsilon_and_delta_are_met_through_zcdp(method, epsilon, delta):
    measurement = make_dptraj(
        *trajectories_space(), APPROXIMATE, BOX, epsilon, delta=delta, grid=2, method=method
    )
    ledger = release(measurement, TRIPS).ledger
    assert ledger.epsilon_delta == tuple(measurement.map(1))
    assert 0.999 * epsilon <= ledger.epsilon_delta[0] <= epsilon
    assert ledger.epsilon_delta[1] <= delta
    # OpenDP's conversion is no looser than the textbook one.
    assert ledger.total + 2 * math.sqrt(ledger.total * math.log(1 / delta)) >= 0.999 * epsilon


@every_method
@pytest.mark.parametrize("measure", [PURE, ZCDP])
@pytest.mark.parametrize("budget", [1e-12, 1e12])
def test_the_extreme_budgets_run(method, measure, budget):
    measurement = make_dptraj(*trajectories_space(), measure, BOX, budget, grid=2, method=method)
    synopsis = release(measurement, TRIPS)
    check_ledger(synopsis, budget)
    assert sample(synopsis, 5, seed=0)["trajectory_id"].n_unique() == 5


@every_method
def test_a_cap_of_k_makes_the_noise_k_times_as_wide(method):
    def first_scale(cap):
        options = {"grid": 2, "method": method, "max_trips_per_user": cap}
        measurement = make_dptraj(*trajectories_space("user"), PURE, BOX, 1.0, **options)
        return release(measurement, TRIPS).ledger.entries[0].scale

    assert first_scale(5) == pytest.approx(5 * first_scale(1))


@every_method
def test_a_distance_above_the_declared_one_is_refused(method):
    measurement = make_dptraj(*trajectories_space(), PURE, BOX, 1.0, grid=2, method=method)
    with pytest.raises(dp.OpenDPException, match="d_in"):
        measurement.map(2)


def survives(trajectories, method, cap, grid=3):
    measurement = make_dptraj(
        *trajectories_space("trajectory" if cap is None else "user"),
        PURE,
        BOX,
        1.0,
        grid=grid,
        method=method,
        max_trips_per_user=cap,
        split_gap=cap and 1.0,
    )
    timed = [[(x, y, x) for x, y in trajectory] for trajectory in trajectories]
    users = [index % 3 - 1 for index in range(len(timed))]
    synopsis = release(measurement, Trajectories.from_lists(timed, users))
    check_ledger(synopsis, 1.0)
    table = sample(synopsis, 7, seed=0)
    assert table["trajectory_id"].n_unique() == 7
    assert BOX.contains(table["lon"].to_numpy(), table["lat"].to_numpy()).all()


@every_method
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cap", [None, 2])
@pytest.mark.parametrize(
    "trajectories",
    [
        pytest.param([], id="empty data set"),
        pytest.param([[], []], id="empty trajectories"),
        pytest.param([[(1, 1)]] * 2, id="one point"),
        pytest.param([[(math.nan, 1), (1, math.nan)]] * 2, id="NaN"),
        pytest.param([[(math.inf, -math.inf), (1, 1), (1e308, -1e308)]] * 2, id="infinity"),
        pytest.param([[(-1, -1), (9, 9)]] * 2, id="all outside"),
        pytest.param([[(0, 0), (8, 8)] * 2000] * 2, id="very long"),
    ],
)
def test_hostile_records_neither_raise_nor_warn(method, cap, trajectories):
    survives(trajectories, method, cap)


@every_method
@pytest.mark.filterwarnings("error")
@settings(max_examples=20)
@given(point_lists(), st.sampled_from([None, 2]), st.sampled_from([1, (1, 4), 3]))
def test_mixed_hostile_records_neither_raise_nor_warn(method, trajectories, cap, grid):
    survives(trajectories, method, cap, grid)


@every_method
def test_the_size_of_the_output_is_noisy(method):
    # At ε = 0.1 no size has a chance above 1/4, so twelve runs agree with a
    # chance below 4**-11 = 2.4e-7. That is this test's false-alarm rate.
    trips = Trajectories.from_lists([[(1, 1), (7, 7)]] * 3000)
    measurement = make_dptraj(*trajectories_space(), PURE, BOX, 0.1, grid=2, method=method)
    sizes = {sample(release(measurement, trips), seed=0)["trajectory_id"].max() for _ in range(12)}
    assert len(sizes) > 1


@pytest.mark.parametrize("budget", [0, -1, math.nan, math.inf, 1e-13, 1e13, True, "1"])
@pytest.mark.parametrize(("measure", "name"), [(PURE, "epsilon"), (ZCDP, "rho")])
def test_a_bad_budget_is_refused_at_construction(measure, name, budget):
    with pytest.raises(InvalidArgument, match=f"{name} must be"):
        make_dptraj(*trajectories_space(), measure, BOX, budget, method="paper")
