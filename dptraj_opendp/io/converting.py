"""Write the real trajectories of an input again, as tables with a row for each point."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from dptraj_opendp._atomic import StrPath
from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.core.data.trajectories import Trajectories, spans
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.ingest.files import Inputs
from dptraj_opendp.io.input_reader import InputReader
from dptraj_opendp.io.options import ReadOptions
from dptraj_opendp.io.report import Report
from dptraj_opendp.io.writers.files import check_output, write

_LAST_SECOND = 253_402_300_800
"""The year 10,000 starts this many seconds after 1970. Later times are written as missing."""


def convert(inputs: Inputs, options: ReadOptions, box: Box | None, path: StrPath) -> Report:
    """Write an input as Parquet that reads back as the same trips, users and times."""
    if Path(path).suffix.lower() != ".parquet":
        raise InvalidArgument(f"--convert writes Parquet: end the name {path} with .parquet")
    check_output(path, inputs)
    reader = InputReader(options, box, keep_times=True)
    shards, seen = reader.shards(reader.files(inputs)), reader.context.statistics
    repeats = seen.row_ids.full or seen.row_ids.count() > 0
    distinct = len(seen.scopes) < 2 and reader.context.schema.same_ids == "merge" and not repeats
    write((_point_table(trips, _ids(keys, distinct)) for trips, keys in shards), path)
    return reader.report()


def numbered_tables(shards: Iterable[Trajectories]) -> Iterator[pl.DataFrame]:
    """Yield the points of each shard without users or times, with trajectories numbered from 0."""
    first = 0
    for shard in shards:
        yield _point_table(shard, pl.DataFrame({"trajectory_id": first + np.arange(len(shard))}))
        first += len(shard)


def _ids(keys: pl.DataFrame, distinct: bool) -> pl.DataFrame:
    """Return the `trajectory_id` and any `user_id` under which to write each trajectory.

    An id that is missing, or every id unless they are known to be `distinct`, gets the suffix
    `#<number>`, so that different trajectories do not merge when the file is read again.
    """
    name = pl.col("trajectory")
    numbered = pl.format("{}#{}", name.fill_null(""), pl.col("part").clip(lower_bound=0))
    users = {"user_id": "user"} if "user" in keys else {}
    return keys.select(trajectory_id=pl.coalesce(name if distinct else None, numbered), **users)


def _point_table(trips: Trajectories, ids: pl.DataFrame) -> pl.DataFrame:
    """Return trajectories as a table with a row for each point.

    `ids` has a row for each trajectory, which is repeated for its points. The other columns are any
    `timestamp` in UTC, `step`, `lon` and `lat`.
    """
    table = ids[np.repeat(np.arange(len(trips)), trips.lengths)]
    if trips.times is not None:
        seconds = np.where(np.abs(trips.times) < _LAST_SECOND, trips.times, np.nan)
        ticks = pl.Series(np.round(seconds * 1e6), nan_to_null=True).cast(pl.Int64)
        table = table.with_columns(timestamp=ticks.cast(pl.Datetime("us", "UTC")))
    steps = spans(np.zeros_like(trips.lengths), trips.lengths)
    return table.with_columns(step=steps, lon=trips.x, lat=trips.y)
