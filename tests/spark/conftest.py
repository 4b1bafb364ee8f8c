"""One real Spark for all of these tests. Without PySpark or Java they are skipped, and say so."""

import os
import shutil
import socket
import sys

import polars as pl
import pytest

import dptraj_opendp as dt


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """A session whose tasks may be retried, and the loopback address of its Connect server."""
    sql = pytest.importorskip("pyspark.sql", reason="Spark tests need PySpark: run `nox -s spark`")
    if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
        pytest.skip("Spark tests need Java 17 or later")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    folder = tmp_path_factory.mktemp("spark")
    settings = {
        "spark.ui.enabled": "false",
        "spark.local.dir": str(folder / "scratch"),
        "spark.sql.warehouse.dir": str(folder / "tables"),
        "spark.sql.shuffle.partitions": "4",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "500",
        "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": str(port),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")  # Short jobs: compile less.
        session = sql.SparkSession.builder.master("local[2,3]").config(map=settings).getOrCreate()
        yield session, f"sc://127.0.0.1:{port}"
        session.stop()


@pytest.fixture(scope="session")
def client(server):
    from pyspark.sql.connect.session import SparkSession

    session = SparkSession(server[1])
    yield session
    session.stop()


@pytest.fixture
def spark(request, server, monkeypatch):
    """The classic session or, with the parameter "connect", a client. Settings last one test."""
    session = server[0]
    if getattr(request, "param", None) == "connect":
        session = request.getfixturevalue("client")
        monkeypatch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")
    before = session.conf.getAll
    yield session
    for name, value in session.conf.getAll.items():
        if name not in before:
            session.conf.unset(name)
        elif value != before[name]:
            session.conf.set(name, before[name])


@pytest.fixture(scope="session")
def points():
    city = dt.simulate_city(1500)
    trip, row = pl.col("trajectory_id"), pl.int_range(pl.len())
    return city.with_columns(
        user_id=pl.when(trip % 17 != 0).then(pl.col("user_id").cast(pl.String)),
        lat=pl.when(row % 97 == 0).then(float("nan")).otherwise("lat"),
        lon=pl.when(row % 89 != 0).then("lon"),
        timestamp=pl.col("timestamp").dt.replace_time_zone("UTC")
        + pl.duration(seconds=570 * (row.over(trip) // 6) + row.over(trip) // 12),
    ).sample(fraction=1, shuffle=True, seed=1)


@pytest.fixture(scope="session")
def parquet(points, tmp_path_factory):
    path = tmp_path_factory.mktemp("points") / "points.parquet"
    points.write_parquet(path, row_group_size=3000)
    return path
