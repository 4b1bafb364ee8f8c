"""Write an input again as one Parquet table of points that keeps its ids, users and times."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import polars as pl

from dptraj_opendp._atomic import StrPath
from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.ingest.files import Inputs
from dptraj_opendp.io.options import ReadOptions
from dptraj_opendp.io.report import Report
from dptraj_opendp.io.walk import Walk
from dptraj_opendp.io.writers.files import check_output, write

_LAST_SECOND = 253_402_300_800  # The year 10,000.


def convert(inputs: Inputs, options: ReadOptions, box: Box | None, path: StrPath) -> Report:
    """Write the real trajectories so that they read back as the same records of the same users."""
    if Path(path).suffix.lower() != ".parquet":
        raise InvalidArgument(f"--convert writes Parquet: end the name {path} with .parquet")
    check_output(path, inputs)
    walk = Walk(options, box)
    shards, seen = walk.shards(walk.files(inputs), keep_times=True), walk.context.statistics
    repeats = seen.row_ids.full or seen.row_ids.count() > 0
    distinct = len(seen.scopes) < 2 and walk.context.schema.same_ids == "merge" and not repeats
    write((_points(*shard, distinct) for shard in shards), path)
    return walk.report()


def _points(trips: Trajectories, keys: pl.DataFrame, distinct: bool) -> pl.DataFrame:
    """Where the ids alone do not tell trajectories apart, each gets a number after a #."""
    name = pl.col("trajectory")
    numbered = pl.format("{}#{}", name.fill_null(""), pl.col("part").clip(lower_bound=0))
    ids = keys.select(
        pl.coalesce(name if distinct else None, numbered).alias("trajectory_id"),
        *([pl.col("user").alias("user_id")] if "user" in keys else []),
    )
    columns = {}
    if trips.times is not None:
        seconds = np.where(np.abs(trips.times) < _LAST_SECOND, trips.times, np.nan)
        ticks = pl.Series(np.round(seconds * 1e6), nan_to_null=True).cast(pl.Int64)
        columns["timestamp"] = ticks.cast(pl.Datetime("us", "UTC"))
    return ids[np.repeat(np.arange(len(trips)), trips.lengths)].with_columns(
        **columns,
        step=np.arange(len(trips.x)) - np.repeat(trips.offsets[:-1], trips.lengths),
        lon=trips.x,
        lat=trips.y,
    )
