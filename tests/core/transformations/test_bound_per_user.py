import itertools
import math
from collections import Counter
from unittest import mock

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import BOX, as_lists

from dptraj_opendp import (
    InvalidArgument,
    Trajectories,
    invoke,
    make_bound_per_user,
    stability,
    trajectories_space,
)
from dptraj_opendp.core.transformations import users as module

pytestmark = pytest.mark.filterwarnings("error")

# Few values, so that equal trips are common.
points = st.tuples(
    st.sampled_from([0.0, -0.0, 1.0, 2.0, 9.0, math.nan]), st.sampled_from([1.0, 2.0])
)
records = st.lists(st.tuples(st.integers(-1, 2), st.lists(points, max_size=2)), max_size=14)
caps = st.integers(1, 4)
boxes = st.sampled_from([None, BOX])


def kept(records, cap, box=None):
    data = Trajectories.from_lists([trip for _, trip in records], [user for user, _ in records])
    step = make_bound_per_user(*trajectories_space("user"), cap, box)
    return Counter(map(tuple, as_lists(invoke(step, data))))


def usable(records, box=None):
    east = 8 if box else math.inf
    trips = (tuple(p for p in trip if p[0] <= east) for user, trip in records if user >= 0)
    return Counter(trip for trip in trips if trip)


def by_user(records):
    return [[r for r in records if r[0] == user] for user in {user for user, _ in records}]


def weak_digests(trips, *columns):
    """A hash under which many different trips collide."""
    return (trips.y[trips.offsets[:-1]] > 1).astype(np.uint64)


@given(records, caps, boxes)
def test_each_user_keeps_the_cap_or_all_of_their_usable_trips(records, cap, box):
    for own in by_user(records):
        assert kept(own, cap, box) <= usable(own, box)
        assert kept(own, cap, box).total() == min(cap, usable(own, box).total())


@pytest.mark.parametrize("digests", [module._digests, weak_digests])
@given(records, caps, boxes, st.data())
def test_neither_row_order_nor_other_users_nor_user_codes_have_a_say(
    digests, records, cap, box, data
):
    shuffled = [(7 - u if u >= 0 else u, trip) for u, trip in data.draw(st.permutations(records))]
    with mock.patch.object(module, "_digests", digests):
        alone = [kept(own, cap, box) for own in by_user(records)]
        assert kept(shuffled, cap, box) == sum(alone, Counter())
    assert all(trips.total() <= cap for trips in alone)


def test_different_trips_that_collide_are_dropped_and_equal_ones_are_not():
    north, south = [(1.0, 2.0)], [(1.0, 1.0)]
    trips = [north, south, north, [(2.0, 1.0)]], [south, south + south]
    with mock.patch.object(module, "_digests", weak_digests):
        assert kept([(0, trip) for trip in trips[0]], 9) == {tuple(north): 2}
        assert kept([(0, trip) for trip in trips[1]], 9) == {}


@pytest.mark.parametrize("digests", [module._digests, weak_digests])
def test_row_order_does_not_choose_among_trips_that_differ_only_in_time(digests):
    trips = [[(1.0, 1.0, time)] for time in (0.0, 5.0, math.nan, -math.nan)]
    with mock.patch.object(module, "_digests", digests):
        chosen = {
            str(module.bound_per_user(Trajectories.from_lists(order, [0] * 4), 2, None).times)
            for order in itertools.permutations(trips)
        }
    assert len(chosen) == 1


def test_times_are_kept_and_do_not_change_which_routes_are():
    trips = [[(1.0, 1.0 + n % 5, 100.0 * n), (2.0, n % 7, 100.0 * n + 1)] for n in range(60)]
    timed = Trajectories.from_lists(trips, [n % 2 for n in range(60)])
    with_times = module.bound_per_user(timed, 4, None)
    without = module.bound_per_user(attrs.evolve(timed, times=None), 4, None)
    assert with_times.y.tolist() == without.y.tolist()
    assert with_times.y[::2].tolist() == (1 + with_times.times[::2] // 100 % 5).tolist()


def test_the_choice_does_not_favour_a_route_that_all_users_share():
    shared = [(1.0, 1.0), (2.0, 2.0)]
    records = [(u, trip) for u in range(1000) for trip in (shared, [(3 + u / 1000, 1.0)])]
    assert 400 < kept(records, 1)[tuple(shared)] < 600  # The hash is fixed: nothing is random.


def test_without_users_each_trajectory_is_a_user_of_its_own():
    step = make_bound_per_user(*trajectories_space("user"), 1)
    assert len(invoke(step, Trajectories.from_lists([[(1, 1)]] * 3))) == 3


def test_the_map_multiplies_by_the_cap_and_the_unit_becomes_the_trajectory():
    step = make_bound_per_user(*trajectories_space("user"), 5)
    assert stability(step, 3) == 15
    assert step.output_space == trajectories_space("trajectory")


@pytest.mark.parametrize("cap", [0, -1, 1.5, True, None, 10**7])
def test_a_bad_cap_is_refused(cap):
    with pytest.raises(InvalidArgument, match="max_trips_per_user must be"):
        make_bound_per_user(*trajectories_space("user"), cap)
