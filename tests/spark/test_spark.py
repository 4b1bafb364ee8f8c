"""Counts on a real Spark session equal those in memory."""

import uuid

import numpy as np
import opendp.prelude as dp
import pytest
from docstrings import check_constructor

import dptraj_opendp as dt
from dptraj_opendp import io
from dptraj_opendp.core.measurements import noise
from dptraj_opendp.core.queries import KINDS, TrackQuery
from dptraj_opendp.core.transformations.counts import input_space, make_counts
from dptraj_opendp.spark.shards import grouped, spark_shards

GRID = dt.Grid(dt.SIMULATED_BOX, 7, 9)
EXACT = 1e11  # At this ε every noise value is zero, except with a chance far below 1e-100.
OF_USERS = {"norms", "clipped"}  # These kinds count the vectors of whole users.


def by_whole_users(**settings):
    space, measure = dt.trajectories_space("user"), dp.zero_concentrated_divergence()
    return dt.make_dptraj(*space, measure, GRID.box, 5.0, privacy_unit="user", **settings)


@pytest.fixture(scope="module")
def queries(points):
    """One query of every kind that counts trips, as real runs ask them."""
    trips, space = io.from_table(points, keep_times=True).data, dt.trajectories_space()
    settings = {"grid": (GRID.rows, GRID.columns), "detail": True, "times": "week"}
    runs = [
        dt.make_dptraj(*space, dp.max_divergence(), GRID.box, 20.0, method=name, **settings)(trips)
        for name in ("paper", "fitted")
    ]
    by_kind = {answer.query.kind: answer.query for run in runs[::-1] for answer in run.answers}
    by_kind["trip_count"] = KINDS["trip_count"](GRID)
    assert set(KINDS) - set(by_kind) == OF_USERS
    return list(by_kind.values())


def counts_of(data, by_user, queries):
    def by_points(trips):
        return np.arange(len(trips)), np.isfinite(trips.x[trips.offsets[:-1]]), trips.lengths

    space, unit = dt.trajectories_space(), "user" if by_user else "trajectory"
    own = dt.invoke(dt.make_bounded_sum(*dt.trajectories_space(unit), by_points, 2, 25, 2), data)
    if by_user:
        split = dt.make_split_trips(*dt.trajectories_space("user"), 600)
        data = dt.invoke(split >> dt.then_bound_per_user(3, GRID.box), data)
    paths = dt.invoke(dt.make_discretize(*space, GRID), data)
    return [own] + [
        dt.invoke(make_counts(*input_space(query), query), data if raw else paths)
        for query in queries
        for raw in [isinstance(query, TrackQuery)]
    ]


@pytest.mark.parametrize(
    ("spark", "by_user"),
    [pytest.param("classic", False, marks=pytest.mark.slow), ("connect", True)],
    indirect=["spark"],
)
def test_memory_stream_and_spark_count_alike(spark, points, parquet, queries, by_user):
    columns = dt.Columns(user="user_id" if by_user else None)
    in_memory = counts_of(
        columns.group(points.drop_nulls("lon").drop_nans("lat")), by_user, queries
    )
    streamed = io.read(parquet, by_user=by_user, keep_times=True, memory=0).data
    frame = spark.read.parquet(str(parquet)).dropna(subset=["lon", "lat"])
    assert all(sum(counts) > 0 for counts in in_memory)
    assert counts_of(streamed, by_user, queries) == in_memory
    assert counts_of(spark_shards(frame, columns, rows=8000), by_user, queries) == in_memory


def test_weighted_users_count_alike_from_one_shuffle(spark, points, parquet, tmp_path, monkeypatch):
    def frozen(sampler, counts):
        return counts

    def group(rows):
        (tmp_path / uuid.uuid4().hex).touch()
        return columns.group(rows)

    monkeypatch.setattr(noise, "draw", frozen)
    columns, measurement = dt.Columns(user="user_id"), by_whole_users(grid=(3, 3))
    shards = grouped(spark.read.parquet(str(parquet)), ["user_id"], group)
    synopsis = dt.release(measurement, shards)
    assert synopsis == dt.release(measurement, columns.group(points))
    assert {answer.query.kind for answer in synopsis.answers} >= OF_USERS
    # The empty shard on the driver, and the one real shard before it is kept and for keeping it.
    assert len(list(tmp_path.iterdir())) <= 3


def test_a_retried_task_counts_once(spark, points, parquet, tmp_path):
    from pyspark import TaskContext

    def fail_once_after_counting(trips):
        task = TaskContext.get()
        if task is not None and task.attemptNumber() == 0:
            marker = tmp_path / str(task.partitionId())
            if marker.exists():
                (tmp_path / "failed").touch()
                raise RuntimeError("a lost executor")
            marker.touch()
        return np.array([len(trips), len(trips.x)])

    shards = spark_shards(spark.read.parquet(str(parquet)), dt.Columns(), rows=points.height // 4)
    assert shards.total(fail_once_after_counting).tolist() == [1500, points.height]
    assert (tmp_path / "failed").exists()


@pytest.mark.parametrize(
    ("spark", "rows"), [("connect", 0), ("classic", 10**6)], indirect=["spark"]
)
def test_a_frame_is_the_input_of_the_whole_measurement(spark, points, parquet, rows):
    frame = spark.read.parquet(str(parquet)).limit(rows)
    rest = dt.then_dptraj(dp.max_divergence(), GRID.box, EXACT, grid=(7, 9), max_trips_per_user=2)
    measurement = dt.make_from_spark(*dt.spark_space(frame.schema, "user_id")) >> rest
    local = dt.trajectories_space("user") >> rest
    assert measurement.map(1) == EXACT
    expected = dt.release(local, dt.Columns(user="user_id").group(points[:rows]))
    assert dt.release(measurement, frame) == expected


def test_unusable_frames_are_refused_by_name(spark):
    frame = spark.createDataFrame(
        [], "trajectory_id double, lon double, lat string, timestamp long"
    )
    with pytest.raises(dt.InvalidArgument, match="'lat' holds String"):
        dt.make_from_spark(*dt.spark_space(frame.schema))
    with pytest.raises(dt.InvalidArgument, match="holds floats"):
        dt.make_from_spark(*dt.spark_space(frame.schema), dt.Columns(lat="lon"))
    with pytest.raises(dt.InvalidArgument, match=r"SparkPointsDomain.*TrajectoriesDomain"):
        dt.make_from_spark(*dt.trajectories_space())


def test_a_stream_and_a_frame_with_two_columns_of_one_name_are_refused(spark):
    names = ["value trajectory_id", "1d lon", "1d lat", "timestamp"]
    stream = spark.readStream.format("rate").load().selectExpr(*names)
    assert not dt.spark_space(stream.schema)[0].member(stream)
    with pytest.raises(dt.InvalidArgument, match="'lon'"):
        dt.make_from_spark(*dt.spark_space(stream.select("*", "lon").schema))


def test_shards_that_spark_has_kept_can_be_mapped_further(spark, points, parquet):
    shards = spark_shards(spark.read.parquet(str(parquet)), dt.Columns())
    assert dt.trajectories_space()[0].member(shards)
    assert shards.map(len).total(lambda trips: np.array([trips])) == 1500


def test_the_constructor_documents_its_arguments_and_map_and_its_example_runs(spark):
    check_constructor(dt.make_from_spark, spark=spark)
