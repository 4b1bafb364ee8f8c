"""Spark reads a Parquet table of typed points, and gets the trajectories that the readers would."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Final
from urllib.parse import unquote

import attrs
import polars as pl

from dptraj_opendp.core.data.columns import Columns
from dptraj_opendp.core.data.points import group_points, usable_points
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.spark.shards import SparkShards, column, grouped

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

ROLES: Final = ("trajectory", "user", "time", "step", "lon", "lat")
"""These are the roles that a column may play in a Parquet table that Spark reads by itself."""

_INFERENCE: Final = "spark.sql.sources.partitionColumnTypeInference.enabled"
"""This Spark setting infers the types of partition folders, and must be turned off.

With it on, the folders user_id=7 and user_id=07 are one user, unless a third is user_id=x.
"""

_OPTIONS: Final = {
    # Otherwise one file, of Spark's choice, says which columns all the others have.
    "mergeSchema": "true",
    # Otherwise a cluster's settings could refuse the table for one very old time.
    "datetimeRebaseMode": "CORRECTED",
    "int96RebaseMode": "CORRECTED",
}
"""Spark is given these options whenever it reads a Parquet table of points."""


class NeedsReaders(Exception):
    """Spark cannot read this input by itself, so this package's local readers must parse it.

    The message is a clause that says why.
    """


@attrs.frozen(kw_only=True)
class TableRoles:
    """This says how Spark is to group a table of points into trajectories.

    `names` maps each role, such as "lon", to its column. With `separate_files`, equal ids in two
    files are two trajectories.
    """

    names: dict[str, str]
    planar: bool
    separate_files: bool

    def group(self, rows: pl.DataFrame) -> Trajectories:
        """Return the rows' trajectories as the local readers would, in the files' order."""
        columns = Columns(**{role: role if role in self.names else None for role in ROLES})  # type: ignore[arg-type]
        rows = rows.drop_nulls("trajectory").sort("file", "row")
        if self.separate_files:
            rows = rows.with_columns(trajectory=pl.struct("file", "trajectory").rank("dense"))
        trips = group_points(columns.table(rows), keep_times=True)
        return trips.keep_points(usable_points(trips.x, trips.y, planar=self.planar))


def group_table(
    spark: SparkSession, frame: DataFrame, layout: TableRoles, *, by_user: bool
) -> SparkShards[Trajectories]:
    """Return the table's trajectories as shards, which hold whole users if `by_user` is set.

    Raises:
        NeedsReaders: A column comes from the names of folders, which Spark may not take as text.
    """
    if not _try_setting(spark, _INFERENCE, "false"):
        folders = {unquote(name).lower() for path in frame.inputFiles() for name in _place(path)[0]}
        keys = {name.partition("=")[0] for name in folders if "=" in name}
        if named := [name for name in layout.names.values() if name.lower() in keys]:
            raise NeedsReaders(
                f"this service forbids the setting {_INFERENCE}, without which it may merge the "
                f"folders of {named[0]!r}"
            )
    # A trip's number may start again for each user, so the two together name a trajectory.
    unit = [role for role in ("user", "trajectory") if role in layout.names]
    whole_users = by_user or "user" not in layout.names
    points = _in_order(spark, frame, layout.names)
    return grouped(points, unit[:1] if whole_users else unit, layout.group, whole_users=whole_users)


def open_table(
    spark: SparkSession, path: str, local_files: Callable[[], list[Path]] | None
) -> DataFrame:
    """Open a Parquet file or folder as a Spark frame.

    It raises `NeedsReaders` if Spark would not read the table as this package's local readers do.
    If the table is on this machine, `local_files` lists the files that those readers would take.
    """
    _try_setting(spark, _INFERENCE, "false")
    if not _try_setting(spark, "spark.sql.caseSensitive", "true") and local_files:
        raise NeedsReaders("Spark would take names that differ in case for one")
    try:
        frame = spark.read.options(**_OPTIONS).parquet(path)
        _ = frame.schema  # Spark Connect opens nothing until it is asked.
    except Exception as error:
        # The readers take more, such as times in nanoseconds, and explain what they refuse.
        if local_files or re.search("PARQUET_TYPE_|CANNOT_MERGE_", str(error)):
            raise NeedsReaders("Spark cannot read these types as one table") from None
        raise
    if local_files:
        _check_files(frame, local_files())
    return frame


def _try_setting(spark: SparkSession, name: str, value: str) -> bool:
    """Try to set a Spark setting, and return whether it now has this value.

    A managed service may forbid or ignore the change.
    """
    with suppress(Exception):
        spark.conf.set(name, value)
    with suppress(Exception):
        return bool(spark.conf.get(name) == value)
    return False


def _check_files(frame: DataFrame, files: list[Path]) -> None:
    """Raise `NeedsReaders` if Spark would not read `files` as this package's local readers do."""
    if len(frame.inputFiles()) != len(files):
        raise NeedsReaders("Spark passes over some of these files")
    for file in files:
        with file.open("rb") as opened:
            types = pl.read_parquet_schema(opened)
        if any(part.partition("=")[0] in types for part in file.parent.parts if "=" in part):
            raise NeedsReaders("Spark prefers a folder's name to the column in the file")
        if any(getattr(kind, "time_unit", None) == "ms" for kind in types.values()):
            raise NeedsReaders("one time in milliseconds can overflow Spark's microseconds")


def _in_order(spark: SparkSession, frame: DataFrame, names: dict[str, str]) -> DataFrame:
    """Select the columns in `names` under their roles' names, and add each row's input position.

    The column `file` ranks the files as this package's local readers do, and `row` is the row's
    index in its file.
    """
    from pyspark.sql import functions as sql

    points = frame.select(
        *(column(name).alias(role) for role, name in names.items()),
        sql.col("_metadata.file_path").alias("path"),
        sql.col("_metadata.row_index").alias("row"),
    )
    if len(frame.inputFiles()) < 2:
        return points.drop("path").withColumn("file", sql.lit(0))
    # Spark spells a path in more than one way, so these come from the column that they must match.
    paths = sorted((row[0] for row in points.select("path").distinct().collect()), key=_place)
    ranks = spark.createDataFrame(list(enumerate(paths)), "file int, path string")
    return points.join(sql.broadcast(ranks), "path").drop("path")


def _place(path: str) -> tuple[list[str], str]:
    """Return a sort key for file paths that puts a folder's own files before its subfolders."""
    *folders, name = map(unquote, path.split("/"))
    return folders, name
