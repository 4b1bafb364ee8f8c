"""Keep shards on Spark. Executors run the same functions as on one machine, and send back counts.

A shard is one group of a `groupBy`, which Spark must hand over whole under any plan. It promises no
such thing for a partition: after a skewed join it may drop a `repartition` and split a unit. Counts
are added by a Spark aggregate, in which a retried task counts once. Only the DataFrame interface is
used, so Spark Connect works too.
"""

from __future__ import annotations

import pickle
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import chain
from queue import SimpleQueue
from threading import Thread
from typing import TYPE_CHECKING, Any, Final, TypeVar, cast

import numpy as np
import polars as pl

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.columns import BLANK, Columns
from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.shards import Shards

if TYPE_CHECKING:
    from pyarrow import RecordBatch, Table
    from pyspark.sql import Column, DataFrame
    from pyspark.sql.types import StructType

T = TypeVar("T")
U = TypeVar("U")
Steps = tuple[Callable[[Any], Iterable[object]], ...]
"""These are functions to apply in turn to shards on Spark. Each gives one or more shards."""

SHARD_ROWS: Final = 500_000
"""A shard on Spark is built from about this many rows of points."""

_SHARD: Final = "shard binary"
"""This is the Spark schema of a frame that holds one pickled shard in each row."""

_TYPES: Final[dict[str, pl.DataType]] = {
    "tinyint": pl.Int8(),
    "smallint": pl.Int16(),
    "int": pl.Int32(),
    "bigint": pl.Int64(),
    "float": pl.Float32(),
    "double": pl.Float64(),
    "string": pl.String(),
    "timestamp": pl.Datetime("us", "UTC"),
    "timestamp_ntz": pl.Datetime("us"),
}
"""This maps the name of each Spark type that a column of points may have to its polars type."""


def polars_schema(schema: StructType) -> dict[str, pl.DataType]:
    """Return the polars type of each column of a Spark schema. Unusable ones show as `Object`."""
    types: dict[str, pl.DataType] = {}
    for field in schema.fields:
        usual = _TYPES.get(field.dataType.simpleString(), pl.Object())
        types[field.name] = pl.Object() if field.name in types else usual
    return types


def column(name: str) -> Column:
    """Return the Spark column with exactly this name, even if it holds dots."""
    from pyspark.sql.functions import col

    return col("`" + name.replace("`", "``") + "`")


def spark_shards(
    frame: DataFrame, columns: Columns, rows: int = SHARD_ROWS
) -> SparkShards[Trajectories]:
    """Shard a frame by its user column if `columns` names one, and otherwise by trajectory."""
    points = frame.select(*map(column, columns.names))
    return grouped(points, [columns.user or columns.trajectory], columns.group, rows=rows)


def grouped(
    points: DataFrame,
    unit: Collection[str],
    group: Callable[[pl.DataFrame], T],
    *,
    whole_users: bool = True,
    rows: int = SHARD_ROWS,
) -> SparkShards[T]:
    """Cut a Spark frame into buckets of about `rows` rows, and make each a shard with `group`.

    Rows that agree in the columns `unit` share a bucket, and rows in which the last of those is
    missing are dropped. `group` is given strings as bytes, and as null if they are blank.
    """
    from pyspark.sql import functions as sql

    types = polars_schema(points.schema)
    sent = {name: f"c{position}" for position, name in enumerate(types)}
    buckets = points.count() // rows + 1
    points = points.select(*(_portable(name, types[name]).alias(sent[name]) for name in types))
    key = [sql.col(sent[name]) for name in unit]
    points = points.where(key[-1].isNotNull())
    points = points.withColumn("bucket", sql.pmod(sql.xxhash64(*key), sql.lit(buckets)))
    # The repartition only sets the number of tasks. No shard depends on Spark keeping it.
    groups = points.repartition(buckets, "bucket").groupBy("bucket")
    types = {name: pl.Binary() if kind == pl.String else kind for name, kind in types.items()}

    def build(steps: Steps) -> DataFrame:
        def shard(table):  # type: ignore[no-untyped-def]  # Spark reads hints as a protocol.
            return _packed(_apply(steps, [group(_arrived(table, types))]))

        return groups.applyInArrow(shard, _SHARD)

    return SparkShards(build, group(pl.DataFrame(schema=types)), whole_users)


def pickled(frame: DataFrame, nothing: T, *, whole_users: bool) -> SparkShards[T]:
    """Return the shards that are pickled in a frame's one column. `nothing` is an empty shard."""
    return SparkShards(partial(_continued, frame), nothing, whole_users)


class SparkShards(Shards[T]):
    """These shards are on Spark. `map` only records its function, which runs at the next `total`.

    If the cluster allows caching, Spark keeps the shards that are counted or mapped a second time.

    Args:
        build: Gives the frame that holds each shard, pickled, after some more steps.
        nothing: A shard without records.
    """

    def __init__(self, build: Callable[[Steps], DataFrame], nothing: T, whole_users: bool) -> None:
        self._build, self._nothing, self.whole_users = build, nothing, whole_users
        self._kept: DataFrame | None = None
        self._mapped = False

    def map(self, function: Callable[[T], U]) -> SparkShards[U]:
        return self.flat_map(lambda shard: [function(shard)])

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> SparkShards[U]:
        if self._mapped:
            self._keep()
        self._mapped = True

        def build(steps: Steps) -> DataFrame:
            if self._kept is None:
                return self._build((function, *steps))
            return _continued(self._kept, (function, *steps))

        return SparkShards(build, next(iter(function(self._nothing))), self.whole_users)

    def total(self, count: Callable[[T], Ints]) -> Ints:
        runtime.report("count")
        counts = np.zeros_like(count(self._nothing))
        parts = self._keep().mapInArrow(partial(_count, count, len(counts)), "at bigint, n bigint")
        places, sums = parts.groupBy("at").sum("n").toArrow().columns
        counts[places.to_numpy()] = sums.to_numpy()
        return counts

    def _keep(self) -> DataFrame:
        """Return the Spark frame of these shards, pickled, and ask Spark once to cache it."""
        if self._kept is None:
            self._kept = self._build(())
            # A managed service may forbid caching. Each count then builds the same shards again.
            with suppress(Exception):
                self._kept.persist()
                dropped: SimpleQueue[None] = SimpleQueue()
                Thread(target=_unpersist, args=(self._kept, dropped), daemon=True).start()
                # At exit a lost server would be waited for, and the session forgets it anyway.
                weakref.finalize(self, dropped.put, None).atexit = False
        return self._kept


def _unpersist(kept: DataFrame, dropped: SimpleQueue[None]) -> None:
    """Wait until the shards that own `kept` are dropped, and then free their place in the cache.

    This needs a thread of its own. The garbage collector can run a finalizer in the middle of any
    other call to Spark, and a second call on that thread's connection would break the first.
    """
    dropped.get()
    with suppress(Exception):  # The session may have stopped, which forgets it too.
        kept.unpersist()


def _portable(name: str, kind: pl.DataType) -> Column:
    """Return a column in a form that polars takes, whatever its values and the session's zone."""
    from pyspark.sql import functions as sql

    if kind == pl.String:  # Spark's strings need not be valid UTF-8, and those of polars must.
        return sql.when(~column(name).rlike(BLANK), column(name).cast("binary"))
    return sql.unix_micros(column(name)) if kind == _TYPES["timestamp"] else column(name)


def _arrived(table: Table, types: Mapping[str, pl.DataType]) -> pl.DataFrame:
    """Convert the Arrow table that Spark hands an executor to a polars frame of these `types`."""
    columns = zip(pl.DataFrame(table), types.items(), strict=False)  # The bucket comes last.
    return pl.DataFrame({name: values.cast(kind) for values, (name, kind) in columns})


def _apply(steps: Steps, shards: Iterable[object]) -> Iterable[object]:
    for step in steps:
        shards = chain.from_iterable(map(step, shards))
    return shards


def _packed(shards: Iterable[object]) -> Table:
    """Return an Arrow table with one pickled shard in each row."""
    import pyarrow as pa

    cells = [pa.array([pickle.dumps(shard, protocol=5)], pa.binary()) for shard in shards]
    return pa.table({"shard": pa.chunked_array(cells)})


def _unpacked(batches: Iterable[RecordBatch]) -> Iterator[object]:
    return (pickle.loads(cell.as_buffer()) for batch in batches for cell in batch.column(0))


def _continued(frame: DataFrame, steps: Steps) -> DataFrame:
    """Apply `steps` to each pickled shard in a Spark frame, and return a frame of the results."""

    def shards(batches: Iterable[RecordBatch]) -> Iterator[RecordBatch]:
        for shard in _apply(steps, _unpacked(batches)):
            yield from _packed([shard]).to_batches()

    return frame.mapInArrow(shards, _SHARD)


def _count(
    count: Callable[[T], Ints], size: int, batches: Iterable[RecordBatch]
) -> Iterator[RecordBatch]:
    """Sum `count` over the pickled shards of one Spark partition, and yield the nonzero entries.

    The result has the columns `at`, a position among the `size` counts, and `n`, the sum there.
    """
    import pyarrow as pa

    counts = np.zeros(size, dtype=np.int64)
    for shard in _unpacked(batches):
        counts += count(cast(T, shard))
    places = np.flatnonzero(counts)
    yield pa.record_batch({"at": places, "n": counts[places]})
