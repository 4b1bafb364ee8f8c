"""Read files or a table into shards of trajectories, with a report for the data's owner."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import attrs
import polars as pl

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.runtime import threaded_map
from dptraj_opendp.core.shards import DEFAULT_MEMORY, LocalShards
from dptraj_opendp.io.census import Census
from dptraj_opendp.io.files.finding import Inputs
from dptraj_opendp.io.labelling import Labeller
from dptraj_opendp.io.options import DEFAULT_OPTIONS, ReadOptions
from dptraj_opendp.io.report import Report
from dptraj_opendp.io.sharding import Sharder, drain
from dptraj_opendp.io.tasks import Task, Walk


@attrs.frozen(eq=False)
class Reading:
    """Private trajectories, and a report on them that is for their owner alone."""

    data: LocalShards[Trajectories] = attrs.field(repr=False)
    report: Report


def read(
    inputs: Inputs,
    options: ReadOptions = DEFAULT_OPTIONS,
    *,
    box: Box | None = None,
    by_user: bool = False,
    keep_times: bool = False,
    memory: int = DEFAULT_MEMORY,
) -> Reading:
    """Parse files, globs and folders to their end, whether or not their rows are sorted.

    Args:
        inputs: One path or several.
        options: A schema, or else column names and whatever should not be guessed.
        box: The public box. It only adds to the report: no point is dropped for lying outside.
        by_user: Keep each user's trajectories in one shard.
        keep_times: Keep the time of each point, if the input has times.
        memory: The bytes of points that each stage holds before it spills to disk.
    """
    check_users(options, by_user)
    walk = Walk(options, planar=box is not None and box.planar)
    return Assembly(walk, walk.files(inputs), box, by_user, keep_times, memory).reading()


def from_table(
    table: object,
    options: ReadOptions = DEFAULT_OPTIONS,
    *,
    box: Box | None = None,
    by_user: bool = False,
    keep_times: bool = False,
) -> Reading:
    """Like `read`, for a polars, pandas or Arrow table, or a GeoDataFrame of points or lines."""
    check_users(options, by_user)
    walk = Walk(options, planar=box is not None and box.planar)
    return Assembly(walk, walk.table(table), box, by_user, keep_times, DEFAULT_MEMORY).reading()


def check_users(options: ReadOptions, by_user: bool) -> None:
    """Refuse to protect users under a schema that has none."""
    if by_user and options.schema is not None and options.schema.user_source is None:
        raise InvalidArgument(
            "the schema names no user, so trips cannot be capped for each: give it a user column "
            "or user_from, or protect one trajectory and leave the cap out"
        )


class Assembly:
    """Runs all tasks when it is made, and then gives their trajectories in shards, once."""

    def __init__(
        self,
        walk: Walk,
        tasks: Iterable[Task],
        box: Box | None,
        by_user: bool,
        keep_times: bool,
        memory: int,
    ) -> None:
        notes, self.labeller = walk.notes, Labeller(walk)
        self._sharder = Sharder(self.labeller.label(tasks), by_user=by_user, memory=memory)
        walk.calendar.settle(notes, gaps_matter=keep_times)
        notes.warn(
            "{count} rows repeat the id of another, and each is still a trajectory of its own: "
            "give --join-rows if they are parts of one",
            self.labeller.row_ids.count(),
        )
        self.census = Census(walk, box, keep_times=keep_times, timed=self.labeller.timed)
        self._whole_users = by_user or "user" not in notes.columns
        self._keep_times, self._memory = keep_times, memory

    def shards(self) -> Iterator[tuple[Trajectories, pl.DataFrame]]:
        """Each shard, with the keys of its trajectories."""
        loaders = self._sharder.shards()
        count = len(loaders)
        finished = threaded_map(lambda load: self.census.finish(load()), drain(loaders))
        for done, shard in enumerate(finished, 1):
            runtime.report("group", done, count)
            yield shard

    def reading(self) -> Reading:
        """The shards without their keys, and the report."""
        shards = (trips for trips, _ in self.shards())
        data = LocalShards(shards, whole_users=self._whole_users, memory=self._memory)
        return Reading(data, self.census.report(times_wanted=self._keep_times))
