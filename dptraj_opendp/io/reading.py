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
from dptraj_opendp.io.input_reader import InputReader
from dptraj_opendp.io.options import DEFAULT_OPTIONS, ReadOptions
from dptraj_opendp.io.report import Report


@attrs.frozen(eq=False)
class Reading:
    """A reading holds private trajectories, and a report on them that is for their owner alone.

    Attributes:
        data: These are the trajectories, in shards that may lie on disk.
        report: This says how the input was understood. It is not private.
    """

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
    """Read files, globs and folders to their end, whether or not their rows are sorted.

    Args:
        inputs: Give one path or glob, or several.
        options: These hold a schema, or else column names and whatever should not be guessed.
        box: The report also counts what lies in this public box. No point is dropped for lying
            outside it.
        by_user: If true, all of a user's trajectories are kept in one shard.
        keep_times: If true, each point keeps its time, if the input has times.
        memory: Each stage holds this many bytes of points before it spills to disk.

    Returns:
        The trajectories are returned with a report for the data's owner.

    Raises:
        InvalidArgument: No input is given, or the schema does not suit files or `by_user`.
        InvalidInput: A file cannot be read, or something about it cannot be guessed.
    """
    check_users(options, by_user)
    reader = InputReader(options, box, by_user, keep_times)
    if reader.schema is None or starts_at(reader.schema, by_user=by_user) == "records":
        return _assembled(reader, reader.files(inputs), memory)
    context = jobs.Context(reader.schema, reporter=reader.context.tell)
    data = read_files(
        inputs, context, reader.pieces, by_user=by_user, keep_times=keep_times, memory=memory
    )
    return Reading(data, reader.report(times_wanted=keep_times))


def from_table(
    table: object,
    options: ReadOptions = DEFAULT_OPTIONS,
    *,
    box: Box | None = None,
    by_user: bool = False,
    keep_times: bool = False,
) -> Reading:
    """Read trajectories from a table in memory, as `read` does from files.

    Args:
        table: Give a polars, pandas or Arrow table, or a GeoDataFrame of points or lines.
        options: These hold a schema, or else column names and whatever should not be guessed.
        box: The report also counts what lies in this public box. No point is dropped for lying
            outside it.
        by_user: If true, all of a user's trajectories are kept in one shard.
        keep_times: If true, each point keeps its time, if the table has times.

    Returns:
        The trajectories are returned with a report for the data's owner.

    Raises:
        InvalidArgument: `table` is not a table, or the options do not suit one or `by_user`.
        InvalidInput: The table's columns cannot be recognised or read.
    """
    check_users(options, by_user)
    reader = InputReader(options, box, by_user, keep_times)
    return _assembled(reader, reader.table(table), DEFAULT_MEMORY)


def check_users(options: ReadOptions, by_user: bool) -> None:
    """Refuse to protect whole users under a schema that does not say whose a trajectory is."""
    if by_user and options.schema is not None and options.schema.user_source is None:
        raise InvalidArgument(
            "the schema names no user, so users cannot be protected: give it a user column or "
            "user_from, or protect one trajectory and leave any cap out"
        )


def _assembled(reader: InputReader, tasks: Iterable[Task], memory: int) -> Reading:
    """Run the parsing tasks, and gather their shards and their report into a `Reading`."""
    shards = reader.shards(tasks, memory)
    whole_users = reader.by_user or "user" not in reader.columns()
    data = LocalShards((trips for trips, _ in shards), whole_users=whole_users, memory=memory)
    return Reading(data, reader.report(times_wanted=reader.keep_times))
