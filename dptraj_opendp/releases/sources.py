"""Open the data of a release: files, a table in memory, or files on Spark.

Each source has the `options` by which it is read. Its `open` reads the data as a plan needs it, for
use until the block ends.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import attrs

from dptraj_opendp import io
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.shards import LocalShards, Shards
from dptraj_opendp.ingest.layout import starts_at
from dptraj_opendp.io.guess.typed_points import check_typed_points, column_roles
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.releases.reporter import Reporter
from dptraj_opendp.spark.parquet import NeedsReaders, TableRoles, group_table, open_table
from dptraj_opendp.spark.session import session, stage
from dptraj_opendp.spark.shards import polars_schema

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


class Opened(NamedTuple):
    """This holds private data that has been read and is ready for a measurement.

    `user_column` says where the user ids came from, or is None if there are none. `starts_at` says
    whether the privacy guarantee covers the "files", or only their parsed "records".
    """

    data: Shards[Trajectories]
    user_column: str | None
    starts_at: str = "records"


@attrs.frozen
class Files:
    """This source reads files, globs and folders on this machine."""

    inputs: Sequence[str]
    options: io.ReadOptions

    @contextmanager
    def open(self, plan: Plan, reporter: Reporter) -> Iterator[Opened]:
        opened = _read(partial(io.read, self.inputs), self.options, plan, reporter)
        yield opened._replace(starts_at=self.starts_at(plan))

    def starts_at(self, plan: Plan) -> str:
        """Return whether the privacy guarantee covers the "files", or only their parsed "records".

        That depends on the schema and the privacy unit alone, and never on the data.
        """
        schema = self.options.schema
        return "records" if schema is None else starts_at(schema, by_user=plan.by_user)


@attrs.frozen(eq=False, repr=False)
class InMemory:
    """This source reads a polars, pandas or Arrow table, or a GeoDataFrame."""

    table: object
    options: io.ReadOptions

    @contextmanager
    def open(self, plan: Plan, reporter: Reporter) -> Iterator[Opened]:
        yield _read(partial(io.from_table, self.table), self.options, plan, reporter)


@attrs.frozen
class OnSpark:
    """This source puts files on Spark, whose `master` may be a Spark Connect server (`sc://...`).

    Spark reads a Parquet table of points by itself. Anything else is parsed here, as it is
    without Spark, and handed over through a private folder, which needs a local master.
    """

    files: Files
    master: str

    @property
    def options(self) -> io.ReadOptions:
        """These options say how the files are to be read."""
        return self.files.options

    @contextmanager
    def open(self, plan: Plan, reporter: Reporter) -> Iterator[Opened]:
        with (
            tempfile.TemporaryDirectory(prefix="dptraj-") as folder,
            session(self.master, folder) as spark,
        ):
            yield self.read(spark, plan, reporter, Path(folder))

    def read(self, spark: SparkSession, plan: Plan, reporter: Reporter, folder: Path) -> Opened:
        """Read the files into shards of trajectories on the running Spark session.

        Shards that are parsed on this machine are staged in `folder`, which must be private and
        must last as long as they are in use.
        """
        try:
            return self._read_parquet(spark, plan, reporter)
        except NeedsReaders as reason:
            if not self.master.startswith("local"):
                raise InvalidArgument(
                    f"a cluster reads one Parquet file or folder of typed points, and {reason}: "
                    "convert the input with `dptraj inspect INPUT --convert clean.parquet`"
                ) from None
        with self.files.open(plan, reporter) as opened:
            assert isinstance(opened.data, LocalShards)
            return opened._replace(data=stage(spark, opened.data, folder / "shards"))

    def _read_parquet(self, spark: SparkSession, plan: Plan, reporter: Reporter) -> Opened:
        """Let Spark itself read the input as a Parquet table of points.

        It raises `NeedsReaders` if Spark cannot. That depends on the options and on names and
        types, and never on a record's values.
        """
        options, path = self.options, self.files.inputs[0]
        check_typed_points(self.files.inputs, options)
        here = self.master.startswith("local") and "://" not in path
        frame = open_table(spark, path, partial(io.input_files, [path]) if here else None)
        names = column_roles(polars_schema(frame.schema), options)
        settings = options.schema or options
        roles = ", ".join(f"{role} = {name}" for role, name in names.items())
        if settings.swap_axes:
            names |= {"lon": names["lat"], "lat": names["lon"]}
        layout = TableRoles(
            names=names,
            planar=settings.planar or plan.box.planar,
            separate_files=settings.same_ids == "separate",
        )
        shards = group_table(spark, frame, layout, by_user=plan.by_user)
        reporter.say(f"Spark reads {path} as one table: {roles}.")
        # Where each user has one trajectory by their id, protecting it is protecting them.
        one_each = names.get("user") == names["trajectory"] and not layout.separate_files
        user = None if one_each and not plan.by_user else names.get("user")
        # Only files on this machine can be checked for the types on which one value fails Spark.
        return Opened(shards, user, self.files.starts_at(plan) if here else "records")


DataSource = Files | InMemory | OnSpark
"""A data source stands for private data that has not been read yet."""


def _read(
    reader: Callable[..., io.Reading], options: io.ReadOptions, plan: Plan, reporter: Reporter
) -> Opened:
    """Read private data on this machine with `reader`, and pass its warnings to `reporter`.

    The result names the user column, unless that is also the trajectory id and the privacy unit is
    the trajectory, in which case users are protected already.
    """
    with reporter.working():
        reading = reader(options, box=plan.box, by_user=plan.by_user, keep_times=plan.keep_times)
    report, settings = reading.report, options.schema or options
    reporter.read(report)
    one_each = report.user_column == report.columns.get("trajectory")
    one_each &= settings.same_ids != "separate" and "geometry" not in report.columns
    return Opened(reading.data, None if one_each and not plan.by_user else report.user_column)
