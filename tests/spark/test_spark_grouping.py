"""However Spark plans a frame, a unit is whole in one shard, and its values arrive as they were."""

import gc
import threading
from queue import SimpleQueue

import numpy as np
import pytest

import dptraj_opendp as dt
from dptraj_opendp.spark.shards import spark_shards

USERS = 40


def rows(spark, count):
    """Trips of 50 points, of which one user has 60%."""
    return spark.range(count, numPartitions=8).selectExpr(
        "id div 50 as trajectory_id",
        f"if(id div 50 % 5 < 3, 0, 1 + id div 250 % {USERS - 1}) as user_id",
        "cast(id as double) as timestamp",
        "sin(id) as lon",
        "cos(id) as lat",
    )


def kept_by_a_cap_of_one(frame, shard_rows=None):
    cap = dt.make_bound_per_user(*dt.trajectories_space("user"), 1)
    if shard_rows is None:
        capped = dt.invoke(
            dt.make_from_spark(*dt.spark_space(frame.schema, "user_id")) >> cap, frame
        )
    else:
        capped = dt.invoke(cap, spark_shards(frame, dt.Columns(user="user_id"), shard_rows))
    return capped.total(lambda trips: np.array([len(trips), len(trips.x)])).tolist()


@pytest.mark.parametrize(
    ("spark", "shard_rows"),
    [("classic", None), pytest.param("connect", 60_000, marks=pytest.mark.slow)],
    indirect=["spark"],
)
def test_a_skewed_join_splits_no_user(spark, shard_rows):
    spark.conf.set("spark.sql.autoBroadcastJoinThreshold", "-1")
    spark.conf.set("spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes", "100k")
    spark.conf.set("spark.sql.adaptive.advisoryPartitionSizeInBytes", "100k")
    spark.conf.set("spark.sql.adaptive.skewJoin.skewedPartitionFactor", "2")
    spark.conf.set("spark.sql.execution.arrow.maxRecordsPerBatch", "10000")
    users = spark.range(USERS).withColumnRenamed("id", "user_id")
    joined = rows(spark, 200_000).join(users, "user_id")
    spread = joined.where("user_id = 0 or lon < 9").selectExpr("*", "spark_partition_id() as part")
    held = spread.toArrow().to_pandas().query("user_id == 0")["part"]
    assert held.nunique() > 1, "Spark did not split the heavy user, so this shows nothing"
    assert kept_by_a_cap_of_one(joined, shard_rows) == [USERS, USERS * 50]


def bucketed(frame):
    frame.write.bucketBy(4, "user_id").sortBy("user_id").mode("overwrite").saveAsTable("bucketed")
    return frame.sparkSession.table("bucketed")


def two_halves(frame):
    halves = (frame.where(f"trajectory_id % 2 = {n}").repartition(2, "user_id") for n in (0, 1))
    return next(halves).union(next(halves))


@pytest.mark.parametrize(
    "arrange",
    [
        pytest.param(bucketed, id="bucketed"),
        pytest.param(two_halves, id="a union of frames partitioned by user"),
        pytest.param(lambda f: f.repartitionByRange(4, "user_id", "lon"), id="by ranges"),
        pytest.param(lambda f: f.hint("rebalance", "user_id"), id="rebalanced"),
    ],
)
def test_a_frame_that_is_already_partitioned_splits_no_user(spark, arrange):
    spark.conf.set("spark.sql.adaptive.advisoryPartitionSizeInBytes", "10k")
    assert kept_by_a_cap_of_one(arrange(rows(spark, 10_000)), 6000) == [USERS, USERS * 50]


@pytest.mark.parametrize(
    ("spark", "zone", "kind"),
    [
        ("classic", "GMT+08:00", "timestamp"),
        ("connect", "PST", "timestamp"),
        ("classic", "PST", "timestamp_ntz"),
    ],
    indirect=["spark"],
)
def test_the_sessions_time_zone_changes_no_time(spark, zone, kind):
    spark.conf.set("spark.sql.session.timeZone", zone)
    noon = f"{kind}'1970-01-02 12:00:00.5{'Z' if kind == 'timestamp' else ''}'"
    frame = spark.sql(f"select 1 trajectory_id, 1d lon, 1d `lat.`, {noon} as timestamp")
    shards = spark_shards(frame, dt.Columns(lat="lat."))
    assert shards.total(lambda trips: np.array([int(2 * trips.times.sum())])) == 2 * 36 * 3600 + 1


def test_a_blank_id_is_missing_and_any_other_bytes_are_an_id(spark):
    blank = ["", "20", "090A", "C2A0E38080", "00"]
    ids = [*blank, "37", "2037", "3037", "FE", "FF", "FF", "20F0"]
    frame = spark.createDataFrame(list(enumerate(ids)), "trajectory_id int, hex string").selectExpr(
        "*", "cast(unhex(hex) as string) user_id", "1d lon", "1d lat", "1d timestamp"
    )
    assert kept_by_a_cap_of_one(frame) == [6, 6]


def test_a_shard_that_becomes_several_counts_each_of_them_once(spark):
    def halves(trips):
        return (trips.take(half) for half in np.array_split(np.arange(len(trips)), 2))

    def sizes(trips):
        return np.array([1, len(trips.x)])

    frame = spark.range(40).selectExpr("id trajectory_id", "1d lon", "1d lat", "1d timestamp")
    parts = spark_shards(frame, dt.Columns()).flat_map(halves)
    assert parts.total(sizes).tolist() == [2, 40]
    assert parts.flat_map(halves).total(sizes).tolist() == [4, 40]


def test_dropped_shards_leave_the_cache_without_interrupting_the_callers_thread(spark, monkeypatch):
    shards = spark_shards(rows(spark, 500), dt.Columns())
    shards.total(lambda trips: np.array([len(trips)]))
    kept, threads = shards._kept, SimpleQueue()
    unpersist = kept.unpersist

    def watched():
        unpersist()
        threads.put(threading.current_thread())

    monkeypatch.setattr(kept, "unpersist", watched)
    assert kept.storageLevel.useMemory
    del shards
    gc.collect()
    assert threads.get(timeout=120) is not threading.current_thread()
    assert not kept.storageLevel.useMemory
