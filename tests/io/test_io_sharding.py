import math
from collections import defaultdict

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from io_support import trips, trips_in

from dptraj_opendp import io
from dptraj_opendp.core.data.points import Runs, group_points, group_unordered_points
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import parquet, sharding

SCHEMA = {"trajectory": pl.Int64, "user": pl.String, "time": pl.Float64, "step": pl.Int64}
rows = st.lists(
    st.tuples(
        st.sampled_from([0, 1, 2, None]),
        st.sampled_from(["a", "b", None]),
        st.sampled_from([0.0, 1.0, 2.0, None, math.nan, math.inf, -math.inf]),
        st.sampled_from([0, 1, None]),
    ),
    max_size=25,
)


def numbered(rows):
    frame = pl.DataFrame(rows, SCHEMA, orient="row")
    return frame.with_columns(x=pl.int_range(pl.len()).cast(pl.Float64), y=1.0)


def by_the_rule(rows):
    """The rule of `points`, in plain Python: the row numbers of each trajectory."""
    groups = defaultdict(list)
    for number, (trajectory, user, time, step) in enumerate(rows):
        if trajectory is not None:
            time = None if time is None or math.isnan(time) else time
            groups[trajectory, user].append((math.inf if step is None else step, number, time))
    result = []
    for group in map(sorted, groups.values()):
        last = next((time for *_, time in group if time is not None), 0)
        timed = [(last := last if time is None else time, number) for _, number, time in group]
        timed = timed[::-1] if timed[0][0] > timed[-1][0] else timed
        result.append([number for _, number in sorted(timed, key=lambda pair: pair[0])])
    return sorted(result)


@given(rows)
def test_points_are_grouped_by_the_documented_rule(rows):
    found = trips_in(group_points(numbered(rows)))
    assert sorted([x for x, _ in trip] for trip in found) == by_the_rule(rows)


@given(rows, st.randoms(use_true_random=False))
def test_unordered_points_give_one_result_in_any_order(rows, random):
    frame = numbered(rows)
    shuffled = frame[random.sample(range(len(rows)), len(rows))] if rows else frame
    first, second = (sorted(trips_in(group_unordered_points(f))) for f in (frame, shuffled))
    assert first == second


@pytest.fixture
def points(monkeypatch):
    """Trips of five points. The longitude is the user's number and the latitude the trip's."""
    monkeypatch.setattr(sharding, "SHARD_POINTS", 100)
    monkeypatch.setattr(parquet, "BATCH_ROWS", 64)
    row = np.arange(1000)
    trip, user = row // 5, row // 35 + 1
    return pl.DataFrame(
        {"trip_id": trip, "user_id": user, "t": row, "lon": user + row % 5 / 8, "lat": trip / 4}
    )


@pytest.mark.parametrize("by_user", [False, True])
@pytest.mark.parametrize("memory", [0, 2**30])
@pytest.mark.parametrize("order", ["sorted", "shuffled", "one row astray", "past the hashes"])
def test_shards_hold_whole_units_in_any_order(
    tmp_path, monkeypatch, points, order, by_user, memory
):
    expected = sorted(trips(io.from_table(points.drop("user_id"))))
    assert [len(trip) for trip in expected] == [5] * 200
    if order == "shuffled":
        points = points.sample(fraction=1, shuffle=True, seed=1)
    elif order != "sorted":
        points = pl.concat([points[:702], points[703:], points[702]])
    if order == "past the hashes":
        monkeypatch.setattr(sharding, "_MAX_HASHES", 5)
    points[:500].write_parquet(tmp_path / "a.parquet")
    points[500:].write_csv(tmp_path / "b.csv")
    reading = io.read(tmp_path, io.ReadOptions(same_ids="merge"), by_user=by_user, memory=memory)
    shards = list(reading.data)
    assert sorted(trips(reading)) == expected
    assert len(shards) > 5
    assert max(len(shard.x) for shard in shards) < 400
    assert (reading.report.users, reading.data.whole_users) == (29, by_user)
    users = [shard.x[shard.offsets[:-1]].astype(int) for shard in shards]
    for shard, true in zip(shards, users, strict=True):
        assert ((shard.users[:, None] == shard.users) == (true[:, None] == true)).all()
    assert (sum(len(set(true)) for true in users) == 29) == by_user


def test_an_id_in_two_files_is_found_across_shards(tmp_path, points):
    points.write_csv(tmp_path / "a.csv")
    points[3].write_csv(tmp_path / "b.csv")
    with pytest.raises(InvalidInput, match="--same-ids"):
        io.read(tmp_path)


def test_every_shard_has_users_and_times_if_any_file_has(tmp_path, points):
    points.drop("user_id", "t").with_columns(-1 - pl.col("trip_id")).write_csv(tmp_path / "a.csv")
    points.write_csv(tmp_path / "b.csv")
    reading = io.read(tmp_path, by_user=True, keep_times=True)
    assert all(shard.times is not None for shard in reading.data)
    assert sum((shard.users < 0).sum() for shard in reading.data) == 200
    assert reading.report.trajectories == 400


def test_a_trajectory_larger_than_a_shard_stays_whole(points):
    assert list(map(len, trips(io.from_table(points.select("lon", "lat"))))) == [1000]


def test_ids_whose_hashes_collide_stay_apart(monkeypatch):
    rows = [(0, "a", 0.0, 0), (1, "b", 0.0, 0), (0, "a", 1.0, 0)]
    monkeypatch.setattr(pl.DataFrame, "hash_rows", lambda keys: pl.Series([0] * keys.height))
    grouped = group_points(numbered(rows))
    assert (grouped.lengths.tolist(), len(set(grouped.users))) == ([2, 1], 2)


@pytest.mark.parametrize("partitions", [2, 64])
def test_hash_partitioning_keeps_the_order_of_rows_without_times(monkeypatch, points, partitions):
    monkeypatch.setattr(sharding, "_EARLY_PARTITIONS", partitions)
    interleaved = points.sort(pl.col("t") % 5, "t").drop("t")
    reading = io.from_table(interleaved)
    assert len(list(reading.data)) > 5
    assert sorted(trips(reading)) == sorted(trips(io.from_table(points)))


@pytest.mark.parametrize("partitions", [2, 64])
def test_hash_partitioning_as_blocks_come_keeps_the_order_too(monkeypatch, points, partitions):
    monkeypatch.setattr(sharding, "_EARLY_PARTITIONS", partitions)
    rows = points.select(trip_id=pl.col("t") % 40, lon=pl.col("t") / 10, lat=1)
    expected = [[(t / 10, 1) for t in range(trip, 1000, 40)] for trip in range(40)]
    assert np.array(sorted(trips(io.from_table(rows)))) == pytest.approx(np.array(expected))


def test_hash_partitioning_keeps_long_runs_and_the_parts_of_many_files(monkeypatch):
    """Lengths and parts on both sides of what one byte holds."""
    monkeypatch.setattr(sharding, "_MAX_HASHES", 1)
    sizes = [1, 127, 128, 129, 255, 256, 40_000]
    runs = [
        Runs(
            pl.DataFrame({"part": [part], "trajectory": ["a"]}),
            np.array([size]),
            {"x": np.full(size, float(part)), "y": np.zeros(size)},
        )
        for size in sizes
        for part in (size, -size)
    ]
    shards = [load() for load in sharding.Sharder(runs, by_user=False, memory=0).shards()]
    assert {shard.keys.schema["part"] for shard in shards} == {pl.Int64}
    whole = sharding.concatenate(shards)
    assert sorted(whole.lengths) == sorted(sizes * 2)
    assert (np.repeat(whole.keys["part"].to_numpy(), whole.lengths) == whole.values["x"]).all()
