"""Start and stop a Spark session, and hand it shards that were read on this machine."""

from __future__ import annotations

import importlib.util
import os
import pickle
import re
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import DPTrajError, InvalidArgument
from dptraj_opendp.core.shards import LocalShards
from dptraj_opendp.spark.shards import SparkShards, pickled

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def _check_installed(connect: bool) -> None:
    """Refuse to start without PySpark, and without gRPC for Spark Connect or else Java."""
    if not all(map(importlib.util.find_spec, ["pyspark", *["grpc"] * connect])):
        raise InvalidArgument("--engine spark needs PySpark: install dptraj-opendp[spark]")
    if not (connect or os.environ.get("JAVA_HOME") or shutil.which("java")):
        raise InvalidArgument("--engine spark needs Java 17 or later: install it, or set JAVA_HOME")


def _builder(master: str, folder: str) -> SparkSession.Builder:
    """Configure a quiet Spark session for `master`. A local one keeps scratch files in `folder`."""
    from pyspark.sql import SparkSession

    if master.startswith("sc://"):
        return SparkSession.builder.remote(master)
    builder = SparkSession.builder.master(master).appName("dptraj")
    builder = builder.config("spark.ui.enabled", "false").config("spark.log.level", "OFF")
    builder = builder.config("spark.ui.showConsoleProgress", str(sys.stderr.isatty()).lower())
    if master.startswith("local"):
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        builder = builder.config("spark.local.dir", folder).config("spark.driver.memory", "2g")
        builder = builder.config("spark.sql.shuffle.partitions", str(4 * (os.cpu_count() or 1)))
    return builder


def _greet(spark: SparkSession) -> None:
    """Fail in seconds if no server answers. Spark Connect would keep trying for ten minutes."""
    from pyspark.sql.connect.client.retries import DefaultPolicy

    patient = spark.client.get_retry_policies()
    spark.client.set_retry_policies([DefaultPolicy(max_retries=4)])
    try:
        with warnings.catch_warnings(action="ignore"):
            _ = spark.version
    except Exception as error:
        status = re.search(r"StatusCode\.(\w+)", str(error))
        raise DPTrajError(
            f"Spark Connect did not answer ({status[1] if status else type(error).__name__}): "
            "check --master, and that the server is running and lets you in"
        ) from None
    spark.client.set_retry_policies(patient)


@contextmanager
def session(master: str, folder: str) -> Iterator[SparkSession]:
    """Yield a Spark session on `master`, stop it afterwards, and shorten its errors to one line.

    A local session keeps its scratch files in `folder`.
    """
    connect = master.startswith("sc://")
    _check_installed(connect)
    spark = None
    try:
        spark = _builder(master, folder).getOrCreate()
        if connect:
            _greet(spark)
        yield spark
    except DPTrajError:
        raise
    except Exception as error:
        lines = str(error).strip().splitlines() or [repr(error)]
        named = (line for line in lines if re.search(r"\w(Error|Exception): \S", line))
        cause = next(named, lines[0])
        raise DPTrajError(
            f"Spark failed ({cause[:300]}): check --master, Java, and that every executor has "
            "dptraj-opendp installed and can read the input"
        ) from None
    finally:
        if spark is not None:
            # A lost server must not hide the result, or the first error.
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                spark.stop()


def stage(
    spark: SparkSession, shards: LocalShards[Trajectories], folder: Path
) -> SparkShards[Trajectories]:
    """Hand shards that were read on this machine to Spark, as one pickle each in a new `folder`."""
    folder.mkdir()
    for number, shard in enumerate(shards):
        with (folder / str(number)).open("wb") as file:
            pickle.dump(shard, file, protocol=5)
    frame = spark.read.format("binaryFile").load(f"file:{folder.absolute()}").select("content")
    nothing = shard.take(np.empty(0, dtype=np.int64))
    return pickled(frame, nothing, whole_users=shards.whole_users)
