"""The command's source on Spark gives the trajectories that it gives without."""

import os
import socket
import subprocess
import sys
from datetime import datetime, timedelta

import attrs
import numpy as np
import polars as pl
import pytest

import dptraj_opendp as dt
from dptraj_opendp import io
from dptraj_opendp.io.converting import convert
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.releases.reporter import Reporter
from dptraj_opendp.releases.sources import Files, OnSpark

EXACT = 1e11  # At this ε every noise value is zero, except with a chance far below 1e-100.
BY_USER = Plan(box=(0, 0, 9, 9), epsilon=1, max_trips_per_user=1, split_gap=60)
NOON = datetime(2024, 1, 1, 12)


class Listener(Reporter):
    def __init__(self):
        self.said = ""

    def say(self, message):
        self.said += message

    def warn(self, message, category=None):
        pass


def write(folder, files):
    for name, columns in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pl.DataFrame(columns).with_columns(lat=1.0).write_parquet(folder / name)
    return str(folder)


def on_both_engines(spark, path, tmp_path, *, natively=True, **options):
    """Users, trajectories, points, and sums that change with the points' order and times."""

    def summary(trips):
        filled = trips.take(np.flatnonzero((trips.lengths > 0) & (trips.owners >= 0)))
        step = np.arange(len(filled.x)) - np.repeat(filled.offsets[:-1], filled.lengths)
        times = 0 if filled.times is None else np.nansum(filled.times)
        users = len(set(filled.owners))
        return np.array(
            [users, len(filled), len(step), (filled.x.astype(int) * 9**step).sum(), times], int
        )

    files, owner = Files([path], io.ReadOptions(**options)), Listener()
    with files.open(BY_USER, Listener()) as opened:
        expected = opened.data.total(summary).tolist()
    shards = OnSpark(files, "local").read(spark, BY_USER, owner, tmp_path).data
    assert shards.total(summary).tolist() == expected
    assert ("Spark reads" in owner.said) == natively
    return expected


@pytest.mark.parametrize("spark", ["classic", "connect"], indirect=True)
def test_partition_folders_are_text_and_files_keep_their_order(spark, tmp_path):
    # Spark reads the largest file first, and spells some of these names in its own way.
    files = {
        f"user_id={user}/{name}.parquet": {"trajectory_id": 1, "lon": [x + 1.0] * (1 + x // 2)}
        for user in ("7", "07")
        for x, name in enumerate(["a b", "a!", "a%41", "é"])
    }
    path = write(tmp_path / "my trips.parquet", files)
    in_order = sum(x * 9**step for step, x in enumerate([1, 2, 3, 3, 4, 4]))
    assert on_both_engines(spark, path, tmp_path, same_ids="merge") == [2, 2, 12, 2 * in_order, 0]


def test_no_file_decides_which_columns_the_others_have(spark, tmp_path):
    times = [NOON + timedelta(minutes=n) for n in (1, 0, 2)]
    files = {
        "a.parquet": {"trajectory_id": 1, "lon": [1.0]},
        "b.parquet": {"trajectory_id": 2, "lon": [1.0, 2, 3], "timestamp": times, "user_id": "u"},
    }
    path = write(tmp_path / "trips.parquet", files)
    assert on_both_engines(spark, path, tmp_path)[:4] == [1, 1, 3, 2 + 9 + 3 * 81]


def test_ties_gaps_and_impossible_points_go_by_the_readers_rule(spark, tmp_path):
    minutes = [3, None, 2, 2, 1, None, 0]
    table = {
        "trajectory_id": [1, 1, 1, 1, 1, 1, None],
        "step": [None, 2, 2, 2, 1, 1, 0],
        "lon": [1.0, 4, 3, 2, 999, 5, 6],
        "timestamp": [None if n is None else NOON + timedelta(minutes=n) for n in minutes],
    }
    path = write(tmp_path / "trips.parquet", {"a.parquet": table, "b.parquet": table})
    options = {"same_ids": "separate", "swap_axes": True}
    assert on_both_engines(spark, path, tmp_path, **options)[:3] == [2, 2, 10]


@pytest.mark.parametrize(
    "files",
    [
        {"a.parquet": {"trip": [1], "lon": 1.0}, "b.parquet": {"trip": ["x"], "lon": 2.0}},
        {"a.parquet": {"trip": [1], "lon": 1.0}, "more/b.parquet": {"trip": [2], "lon": 2.0}},
        {"trip=1/a.parquet": {"trip": [1, 2], "lon": [1.0, 2.0]}},
    ],
    ids=["types that disagree", "a folder that is no partition", "a folder against a column"],
)
def test_what_spark_would_misread_goes_to_the_readers(spark, tmp_path, files):
    path = write(tmp_path / "trips.parquet", files)
    found = on_both_engines(spark, path, tmp_path, natively=False, trajectory_column="trip")
    assert found[:4] == [2, 2, 2, 3]


def test_a_role_that_spark_does_not_apply_goes_to_the_readers(spark, tmp_path):
    ends = {"trip_id": [1], "start_lon": 1.0, "start_lat": 1.0, "end_lon": 2.0, "end_lat": 1.0}
    pl.DataFrame(ends).write_parquet(path := tmp_path / "ends.parquet")
    assert on_both_engines(spark, str(path), tmp_path, natively=False)[:4] == [1, 1, 2, 19]
    marked = {"a": 1, "b": "u", "c": [1.0, 2.0], "shown": [0, 1]}
    path = write(tmp_path / "marked.parquet", {"a.parquet": marked})
    schema = io.Schema(format="parquet", columns=attrs.evolve(ROLES, visible="shown"))
    (folder := tmp_path / "second").mkdir()
    assert on_both_engines(spark, path, folder, natively=False, schema=schema)[:4] == [1, 1, 1, 2]


def test_a_geometry_beside_the_coordinates_goes_to_the_readers(spark, tmp_path):
    table = {"trip_id": [1], "lon": 5.0, "timestamp": NOON, "wkt": "LINESTRING (1 1, 2 1)"}
    path = write(tmp_path / "trips.parquet", {"a.parquet": table})
    assert on_both_engines(spark, path, tmp_path, natively=False)[:4] == [1, 1, 2, 19]


@pytest.mark.parametrize("unit", ["us", "ms"])
def test_no_time_is_too_far_off_to_be_read(spark, tmp_path, unit):
    times = pl.Series([1 - 2**63, 2**63 - 1]).cast(pl.Datetime(unit, "UTC"))
    table = {"trajectory_id": 1, "lon": 1.0, "timestamp": times}
    path = write(tmp_path / "trips.parquet", {"a.parquet": table})
    assert on_both_engines(spark, path, tmp_path, natively=unit == "us")[:3] == [1, 1, 2]


ROLES = io.Columns(trajectory="a", user="b", lon="c", lat="lat")
DECOYS = {"a": [1, 1, 2], "b": ["u", "u", " "], "c": [1.0, 400, 3], "user_id": [1, 2, 3], "lon": 5}


def test_under_a_schema_spark_takes_its_roles_and_guesses_none(spark, tmp_path):
    table = DECOYS | {"timestamp": [NOON + timedelta(minutes=n) for n in (2, 1, 0)]}
    path = write(tmp_path / "not named so", {"a.parquet": table, "b.parquet": table})
    schema = io.Schema(format="parquet", columns=ROLES, same_ids="separate", planar=True)
    assert on_both_engines(spark, path, tmp_path, schema=schema) == [1, 2, 4, 2 * 3601, 0]


def test_a_schema_that_needs_more_goes_to_the_readers(spark, tmp_path):
    path = write(tmp_path / "trips.parquet", {"a.parquet": DECOYS})
    (tmp_path / "trips.parquet" / "broken.parquet").write_bytes(b"PAR1")
    schema = io.Schema(format="parquet", columns=ROLES, file_is_record=True)
    assert on_both_engines(spark, path, tmp_path, natively=False, schema=schema) == [1, 1, 1, 1, 0]


def test_spark_reads_what_the_recommended_conversion_writes(spark, points, tmp_path):
    source, clean = tmp_path / "points.csv", tmp_path / "clean.parquet"
    points.filter(pl.col("trajectory_id") < 40).group_by("trajectory_id").head(5).write_csv(source)
    convert([source], io.ReadOptions(), None, clean)
    schema = io.guess_schema(clean)
    assert on_both_engines(spark, str(clean), tmp_path, schema=schema)[1] == 37


def test_a_cluster_is_told_why_and_how_to_convert(spark, tmp_path):
    path = write(tmp_path / "t.parquet", {"a.parquet": {"trajectory_id": [1], "lon": ["1,5"]}})
    source = OnSpark(Files([path], io.ReadOptions()), "yarn")
    with pytest.raises(dt.InvalidArgument, match=r"'lon'.*inspect INPUT --convert clean\.parquet"):
        source.read(spark, BY_USER, Listener(), tmp_path)


@pytest.mark.parametrize("spark", ["connect"], indirect=True)
def test_a_service_that_forbids_settings_and_caching_counts_alike(spark, tmp_path, monkeypatch):
    def forbidden(*_):
        raise RuntimeError("not supported on this service")

    def read(name, files):
        path = write(tmp_path / name, files)
        source = OnSpark(Files([path], io.ReadOptions()), "sc://127.0.0.1")
        return source.read(spark, BY_USER, Listener(), tmp_path).data

    rows = {"trajectory_id": 1, "timestamp": NOON, "lon": [1.0, 2.0]}
    by_day = {"day=1/a.parquet": rows, "day=2/a.parquet": rows | {"user_id": "u"}}
    with monkeypatch.context() as patch:
        patch.setattr(type(spark.conf), "set", forbidden)
        patch.setattr(type(spark.range(1)), "persist", forbidden)
        shards = read("days.parquet", by_day)
        counts = shards.total(lambda trips: np.array([len(trips), len(trips.x)]))
        assert counts.tolist() == [1, 2]
        with pytest.raises(dt.InvalidArgument, match=r"forbids the setting.*'user_id'.*--convert"):
            read("users.parquet", {f"user_id={user}/a.parquet": rows for user in ("7", "07")})


@pytest.mark.slow
def test_a_connect_server_that_does_not_answer_is_given_up_on(server, parquet, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        command = [sys.executable, "-m", "dptraj_opendp", "synthesize", parquet]
        command += ["--output", tmp_path / "out.csv", "--bbox", "0,0,1,1"]
        command += ["--epsilon", "1", "--engine", "spark", "--master"]
        command.append(f"sc://127.0.0.1:{deaf.getsockname()[1]}")
        done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "check --master" in done.stderr


@pytest.mark.parametrize(
    ("master", "suffix", "extra"),
    [
        ("connect", "parquet", []),
        pytest.param(
            "local[2]",
            "csv",
            ["--max-trips-per-user", "2", "--split-gap", "10m"],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_command_counts_alike_on_both_engines(server, points, tmp_path, master, suffix, extra):
    source, scratch = tmp_path / f"points.{suffix}", tmp_path / "scratch"
    scratch.mkdir()
    # Minutes only, so that many times are equal and the order of the rows matters.
    coarse = points.sort("timestamp").with_columns(pl.col("timestamp").dt.truncate("1m"))
    getattr(coarse, f"write_{suffix}")(source)
    on_spark = ["--master", server[1] if master == "connect" else master]
    for engine in ("local", "spark"):
        command = [sys.executable, "-m", "dptraj_opendp", "synthesize", source, *extra]
        command += ["--bbox", str(dt.SIMULATED_BOX), "--epsilon", str(EXACT), "--grid", "7x9"]
        command += [
            "--method",
            "paper",
            "--order",
            "1",
            "--output",
            tmp_path / "out.csv",
            "--size",
            "5",
        ]
        command += ["--save-synopsis", tmp_path / engine, "--engine", engine]
        done = subprocess.run(
            command + on_spark * (engine == "spark"),
            capture_output=True,
            text=True,
            env={**os.environ, "TMPDIR": str(scratch)},
        )
        assert done.returncode == 0, done.stderr
    assert ("Spark reads" in done.stderr) == (suffix == "parquet")
    assert dt.load_synopsis(tmp_path / "spark") == dt.load_synopsis(tmp_path / "local")
    assert not list(scratch.glob("dptraj-*"))


def test_the_guarantee_starts_at_the_files_only_where_their_types_can_be_checked(spark, tmp_path):
    rows = {"trajectory_id": [1], "user_id": [1], "timestamp": [NOON], "lon": [1.0]}
    path = write(tmp_path / "in", {"a.parquet": rows})
    options = io.ReadOptions(schema=io.guess_schema(path))
    for name, start in ((path, "files"), (f"file://{path}", "records")):
        source, owner = OnSpark(Files([name], options), "local"), Listener()
        assert source.read(spark, BY_USER, owner, tmp_path).starts_at == start
        assert "Spark reads" in owner.said
