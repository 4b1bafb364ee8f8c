"""Read files or a table into shards of trajectories, with a report for the data's owner."""

from __future__ import annotations

from collections.abc import Iterable

import attrs

from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.shards import DEFAULT_MEMORY, LocalShards
from dptraj_opendp.ingest import jobs
from dptraj_opendp.ingest.files import Inputs
from dptraj_opendp.ingest.labelling import Task
from dptraj_opendp.ingest.layout import starts_at
from dptraj_opendp.ingest.reading import read_files
from dptraj_opendp.io.options import DEFAULT_OPTIONS, ReadOptions
from dptraj_opendp.io.report import Report
from dptraj_opendp.io.walk import Walk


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
    walk = Walk(options, box)
    if walk.schema is None or starts_at(walk.schema, by_user=by_user) == "records":
        return _assembled(walk, walk.files(inputs), by_user, keep_times, memory)
    context = jobs.Context(walk.schema, reporter=walk.context.tell)
    data = read_files(
        inputs, context, walk.pieces, by_user=by_user, keep_times=keep_times, memory=memory
    )
    return Reading(data, walk.report(times_wanted=keep_times))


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
    walk = Walk(options, box)
    return _assembled(walk, walk.table(table), by_user, keep_times, DEFAULT_MEMORY)


def check_users(options: ReadOptions, by_user: bool) -> None:
    """Refuse to protect users under a schema that has none."""
    if by_user and options.schema is not None and options.schema.user_source is None:
        raise InvalidArgument(
            "the schema names no user, so users cannot be protected: give it a user column or "
            "user_from, or protect one trajectory and leave any cap out"
        )


def _assembled(
    walk: Walk, tasks: Iterable[Task], by_user: bool, keep_times: bool, memory: int
) -> Reading:
    shards = walk.shards(tasks, by_user=by_user, keep_times=keep_times, memory=memory)
    whole_users = by_user or "user" not in walk.context.notes.columns
    data = LocalShards((trips for trips, _ in shards), whole_users=whole_users, memory=memory)
    return Reading(data, walk.report(times_wanted=keep_times))
