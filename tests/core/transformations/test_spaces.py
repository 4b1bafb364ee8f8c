"""A mismatch is refused when a step is built, in words that name both sides."""

import numpy as np
import opendp.prelude as dp
import pytest
from strategies import BOX

import dptraj_opendp as dt
from dptraj_opendp.core import domains
from dptraj_opendp.core.plugins import FEATURES
from dptraj_opendp.core.shards import LocalShards

GRID, OTHER_GRID = dt.Grid(BOX, 2, 2), dt.Grid(BOX, 3, 2)
PURE = dp.max_divergence()
TRIPS, USERS = dt.trajectories_space("trajectory"), dt.trajectories_space("user")
PATHS = dt.paths_space(GRID)

STEPS = {
    "discretize": (TRIPS, dt.then_discretize(GRID)),
    "bound_per_user": (USERS, dt.then_bound_per_user(2)),
    "split_trips": (USERS, dt.then_split_trips(60)),
    "prefix_counts": (PATHS, dt.then_prefix_counts(1)),
    "ngram_frequencies": (PATHS, dt.then_ngram_frequencies(1)),
    "synopsis": (PATHS, dt.then_synopsis(PURE, 1.0, method="paper")),
    "dptraj": (TRIPS, dt.then_dptraj(PURE, BOX, 1.0, method="paper")),
}


def refusal(space, step):
    with pytest.raises(dt.InvalidArgument) as caught:
        space >> step
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("name", STEPS)
def test_the_right_space_is_accepted(name):
    space, step = STEPS[name]
    assert (space >> step).input_space == space


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("metric", [dp.insert_delete_distance(), dp.change_one_distance()])
def test_a_wrong_metric(name, metric):
    (domain, wanted), step = STEPS[name]
    message = refusal((domain, metric), step)
    assert all(part in message for part in (f"make_{name}", str(wanted), str(metric)))


@pytest.mark.parametrize("name", STEPS)
def test_a_wrong_domain(name):
    space, step = STEPS[name]
    wanted = "CellPathsDomain" if space is PATHS else str(space[0])
    vectors = dp.vector_domain(dp.atom_domain(T=int))
    for given in (vectors, TRIPS[0] if space is PATHS else PATHS[0]):
        message = refusal((given, space[1]), step)
        assert wanted in message
        assert str(given) in message


def test_users_and_trajectories_are_not_interchangeable():
    for space, name in ((USERS, "discretize"), (TRIPS, "bound_per_user")):
        message = refusal(space, STEPS[name][1])
        assert "unit=user" in message
        assert "unit=trajectory" in message


@pytest.mark.parametrize("other", [OTHER_GRID, dt.Grid((0, 0, 8, 8 + 1e-14), 2, 2)])
def test_steps_on_different_grids_do_not_chain(other):
    counts = dt.make_prefix_counts(*dt.paths_space(other), 1)
    with pytest.raises(dp.OpenDPException) as caught:
        dt.make_discretize(*TRIPS, GRID) >> counts
    assert repr(GRID) in str(caught.value)
    assert repr(other) in str(caught.value)


def test_paths_on_another_grid_are_not_counted():
    with pytest.raises(dp.OpenDPException, match=r"on .*rows=2.* but was given .*rows=3"):
        dt.invoke(dt.make_prefix_counts(*PATHS, 1), dt.CellPaths.from_lists(OTHER_GRID, [[0]]))


@pytest.mark.parametrize(
    ("measure", "delta"),
    [(PURE, 1e-6), (dp.approximate(PURE), None), (dp.renyi_divergence(), None)],
)
def test_a_wrong_measure(measure, delta):
    step = dt.then_dptraj(measure, BOX, 1.0, delta=delta, method="paper")
    assert str(measure) in refusal(TRIPS, step)


@pytest.mark.parametrize("feature", FEATURES)
def test_the_library_leaves_opendps_features_to_its_user(feature):
    dp.disable_features(feature)
    try:
        assert "enable_features" in refusal(TRIPS, STEPS["discretize"][1])
    finally:
        dp.enable_features(feature)


def shards(*collections, whole_users=True):
    return LocalShards(collections, whole_users=whole_users)


def test_a_domain_admits_shards_only_if_it_admits_each():
    path, trip = dt.CellPaths.from_lists(GRID, [[0, 1]]), dt.Trajectories.from_lists([[(1, 1)]])
    elsewhere = dt.CellPaths.from_lists(OTHER_GRID, [[0]])
    for (domain, _), own, others in (
        (PATHS, path, [elsewhere, trip, [[0, 1]]]),
        (TRIPS, trip, [path, None]),
        (USERS, trip, [path, "trips.csv"]),
    ):
        assert domain.member(own)
        assert domain.member(shards(own, own))
        assert not any(domain.member(other) for other in others)
        assert not any(domain.member(shards(own, other)) for other in others)
    assert TRIPS[0].member(shards(trip, whole_users=False))
    assert not USERS[0].member(shards(trip, whole_users=False))


@pytest.mark.parametrize(("array", "place", "value"), [(0, 1, 99), (0, 1, 2), (1, 1, 1), (1, 2, 9)])
def test_paths_whose_arrays_were_changed_afterwards_are_not_members(array, place, value):
    arrays = np.array([0, 1, 3]), np.array([0, 2, 3])
    paths = dt.CellPaths(GRID, *arrays)
    arrays[array][place] = value
    assert not PATHS[0].member(paths)


def test_a_subclass_that_may_behave_otherwise_is_not_a_member():
    class Twice(dt.CellPaths):
        pass

    assert not PATHS[0].member(Twice.from_lists(GRID, [[0]]))


def test_data_beyond_the_sizes_that_the_proofs_assume_is_not_a_member(monkeypatch):
    huge = np.broadcast_to(1.0, 2**31)
    assert TRIPS[0].member(dt.Trajectories(huge[1:], huge[1:], [0, len(huge) - 1]))
    assert not TRIPS[0].member(dt.Trajectories(huge, huge, [0, len(huge)]))
    monkeypatch.setattr(domains, "MAX_TRAJECTORIES", 2)
    path = dt.CellPaths.from_lists(GRID, [[0]])
    assert PATHS[0].member(shards(path, path))
    assert not PATHS[0].member(shards(path, path, path))


def test_shards_of_something_else_are_refused_by_name():
    with pytest.raises(dp.OpenDPException, match=r"expected Trajectories.* given CellPaths"):
        dt.invoke(TRIPS >> STEPS["discretize"][1], shards(dt.CellPaths.from_lists(GRID, [[0]])))


def test_one_refusal_ends_a_filter_for_good():
    def counts(scale):
        return dt.make_prefix_counts(*PATHS, 1) >> dp.m.then_laplace(scale)

    odometer = dp.c.make_fully_adaptive_composition(*PATHS, PURE)
    queryable = dp.c.make_privacy_filter(odometer, 1, 1.0)(dt.CellPaths.from_lists(GRID, [[0]]))
    queryable(counts(10.0))
    for scale in (0.5, 10.0):
        with pytest.raises(dp.OpenDPException):
            queryable(counts(scale))
