import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import BOX, as_lists, coordinates

from dptraj_opendp import (
    Grid,
    InvalidArgument,
    Trajectories,
    invoke,
    make_split_trips,
    stability,
    then_discretize,
    trajectories_space,
)

pytestmark = pytest.mark.filterwarnings("error")

times = st.one_of(st.integers(0, 9), st.sampled_from([math.nan, math.inf, -1e308, 1e308]))
traces = st.lists(st.lists(st.tuples(coordinates, coordinates, times), max_size=7), max_size=5)


@given(traces, st.integers(1, 4), st.booleans())
def test_splitting_matches_the_slow_version(traces, gap, named):
    users = [index // 2 if named else index for index in range(len(traces))]
    trips, owners = [], []
    for user, trace in zip(users, traces, strict=True):
        for index, (x, y, time) in enumerate(trace):
            if index == 0 or time - trace[index - 1][2] > gap:
                trips.append([])
                owners.append(user)
            trips[-1].append((x, y))
    step = make_split_trips(*trajectories_space("user"), gap)
    result = invoke(step, Trajectories.from_lists(traces, users if named else None))
    assert (as_lists(result), result.users.tolist()) == (trips, owners)


def test_a_trace_without_times_stays_whole():
    step = make_split_trips(*trajectories_space("user"), 1)
    assert as_lists(invoke(step, Trajectories.from_lists([[(1, 1), (5, 5)]]))) == [[(1, 1), (5, 5)]]


def test_split_trips_cannot_be_counted_without_a_cap():
    step = make_split_trips(*trajectories_space("user"), 60)
    assert stability(step, 2) == 2
    with pytest.raises(InvalidArgument, match="cap each user first"):
        step >> then_discretize(Grid(BOX, 2, 2))
    with pytest.raises(InvalidArgument, match=r"unit=user.*unit=trajectory"):
        make_split_trips(*trajectories_space("trajectory"), 60)


@pytest.mark.parametrize("gap", [0, -1, math.nan, math.inf, "10m"])
def test_a_bad_gap_is_refused(gap):
    with pytest.raises(InvalidArgument, match="split_gap must be"):
        make_split_trips(*trajectories_space("user"), gap)
