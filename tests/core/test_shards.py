"""Any sharding of the privacy units gives the same counts, in memory or spilled."""

import tempfile

import numpy as np
import opendp.prelude as dp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import BOX, METHODS, grids, point_lists, seeds

import dptraj_opendp as dt
from dptraj_opendp.core.shards import LocalShards

memories = st.sampled_from([0, 200, 2**20])


def sharded(data, pieces, memory, whole_users=True):
    parts = (data.take(np.flatnonzero(data.owners % pieces == piece)) for piece in range(pieces))
    return LocalShards(parts, whole_users=whole_users, memory=memory)


@settings(max_examples=30)
@given(point_lists(max_size=12), grids, st.integers(1, 4), memories, st.booleans(), seeds)
def test_sharded_counts_equal_those_in_memory(trajectories, grid, pieces, memory, by_user, seed):
    rng = np.random.default_rng(seed)
    timed = [[(x, y, rng.integers(9)) for x, y in trip] for trip in trajectories]
    data = dt.Trajectories.from_lists(timed, rng.integers(-1, 4, len(timed)))
    paths = dt.make_discretize(*dt.trajectories_space(), grid)
    if by_user:
        trips = dt.trajectories_space("user") >> dt.then_split_trips(3)
        paths = trips >> dt.then_bound_per_user(2) >> paths
    for query in (dt.then_prefix_counts(2, np.arange(grid.size)), dt.then_ngram_frequencies(2)):
        step = paths >> query
        assert list(dt.invoke(step, sharded(data, pieces, memory))) == list(dt.invoke(step, data))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("memory", [0, 2**20])
def test_without_noise_the_whole_synopsis_is_equal(method, memory):
    # At this ε the chance that any count gets noise, the false-alarm rate, is below exp(-100).
    rng = np.random.default_rng(0)
    data = dt.Trajectories.from_lists(rng.uniform(0, 8, size=(60, 3, 2)).tolist())
    space = dt.trajectories_space()
    measurement = dt.make_dptraj(*space, dp.max_divergence(), BOX, 1e12, grid=3, method=method)
    assert dt.release(measurement, sharded(data, 3, memory)) == dt.release(measurement, data)


def test_shards_that_may_split_a_user_are_refused_at_user_level():
    shards = sharded(dt.Trajectories.from_lists([[(1, 1)]]), 2, 2**20, whole_users=False)
    with pytest.raises(dp.OpenDPException, match="whole user records"):
        dt.invoke(dt.make_bound_per_user(*dt.trajectories_space("user"), 1), shards)


def test_spilled_shards_are_copies_and_leave_no_file_to_find(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    shard = dt.Trajectories.from_lists([[(1, 2)]])
    (loaded,) = shards = LocalShards([shard], whole_users=True, memory=0)
    assert loaded is not shard
    assert (loaded.x.tolist(), loaded.y.tolist()) == ([1], [2])
    del shards
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("error", [dt.DPTrajError("cannot spill: free some space"), MemoryError()])
def test_running_out_of_room_inside_the_mechanism_is_a_plain_error(error, monkeypatch):
    shards = sharded(dt.Trajectories.from_lists([[(1, 1)]]), 1, 2**20)

    def fail(*_):
        raise error

    monkeypatch.setattr("dptraj_opendp.core.shards.Spill.put", fail)
    mechanism = dt.make_dptraj(*dt.trajectories_space(), dp.max_divergence(), (0, 0, 2, 2), 1.0)
    with pytest.raises(type(error)) as raised:
        dt.release(mechanism, shards)
    assert raised.value is error
