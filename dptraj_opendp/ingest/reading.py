"""Read files into shards of trajectories, where the guarantee starts at the files."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Final, TypeAlias

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.points import Runs, group_runs, usable_points
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import InvalidArgument, InvalidInput
from dptraj_opendp.core.shards import LocalShards
from dptraj_opendp.ingest import delimited, json_lines, layout, parquet
from dptraj_opendp.ingest.files import Inputs, Opener, Source
from dptraj_opendp.ingest.jobs import Context, Job, Piece, no_ids
from dptraj_opendp.ingest.labelling import Labeller, Task, tasks_of
from dptraj_opendp.ingest.sharding import Loader, Sharder, concatenate, drain

Parser: TypeAlias = Callable[[Source], Iterable[Piece]]
"""A parser is untrusted code that turns one file into points."""

_READERS: Final = {"csv": delimited.read, "jsonl": json_lines.read, "parquet": parquet.read}
"""This maps each format that has a trusted parser to that parser."""


def read_files(
    inputs: Inputs,
    context: Context,
    parser: Parser,
    *,
    by_user: bool,
    keep_times: bool,
    memory: int,
) -> LocalShards[Trajectories]:
    """Read files so that no privacy unit changes how another is read, or whether reading fails.

    Args:
        inputs: The public paths of files, globs and folders.
        context: The public schema, and the reporter.
        parser: Reads what no trusted parser does. It is only shown files that belong to one unit.
        by_user: Whether the privacy unit is the user, and not the trajectory.
        keep_times: Whether to keep the time of each point.
        memory: The bytes of points that each stage holds before it spills to disk.

    Raises:
        InvalidArgument: Under this schema and unit the guarantee cannot start at the files.
        InvalidInput: A path or a container cannot be read.
    """
    # A new `Context` keeps any subclass from outside the trusted code out of the reading.
    schema, context = context.schema, Context(context.schema, reporter=context.reporter)
    if layout.starts_at(schema, by_user=by_user) != "files":
        raise InvalidArgument("under this schema the guarantee starts at the records: use io.read")
    one_unit, foreign = layout.file_has_one_unit(schema, by_user=by_user), layout.obstacles(schema)
    opener = Opener(context, drop_broken=one_unit or schema.file_is_record)
    reader = partial(_whole_file, parser) if foreign else _READERS[schema.format]

    def tasks() -> Iterator[Task]:
        sources = (source for path in opener.find(inputs) for source in opener.sources(path))
        for number, source in enumerate(sources, 1):
            with opener.guard(source.name):
                jobs = reader(source, context) if source.head else ()
                yield from tasks_of(source, number, jobs, context)

    runs = Labeller(opener, schema.same_ids).label(tasks())
    users = schema.user_from is not None or schema.columns.user is not None
    times = keep_times and (bool(foreign) or schema.columns.time is not None)
    finish = Finisher(context, users, times, schema.planar or schema.format == "dat")
    shards = finish.all(Sharder(runs, by_user=by_user, memory=memory).shards())
    return LocalShards((s for s, _ in shards), whole_users=by_user or not users, memory=memory)


def _whole_file(parser: Parser, source: Source, context: Context) -> Iterator[Job]:
    """Run an untrusted parser on a whole file, and yield one job that returns its points.

    The points are copied and their shapes are checked, so that no later step can fail on them. Any
    users that the parser gave are discarded.
    """
    pieces = list(parser(source))
    runs = concatenate([piece.runs for piece in pieces])
    names = {"x", "y"} | ({"time", "step"} & runs.values.keys())
    values = {name: np.array(runs.values[name], np.float64) for name in sorted(names)}
    lengths = np.array(runs.lengths, np.int64).reshape(runs.keys.height)
    total = sum(lengths.tolist())
    if (lengths < 1).any() or any(column.shape != (total,) for column in values.values()):
        raise InvalidInput("its parser gave points that do not fit their keys: report this")
    piece = Piece(Runs(no_ids(len(lengths)), lengths, values), "file")
    if pieces and not layout.file_is_trajectory(context.schema):
        keys = pl.DataFrame({"trajectory": runs.keys["trajectory"].cast(pl.String)})
        piece = Piece(Runs(keys, lengths, values), pieces[0].scope)
    yield Job(lambda chunks, _: chunks[0], piece, None)


@attrs.frozen
class Finisher:
    """A finisher groups each shard into trajectories, and drops points with impossible coordinates.

    Attributes:
        context: Its reporter is told what each shard held.
        users: Whether to give every shard users, which are missing if it has none.
        times: Whether to keep times. A shard that has none gets NaN.
        planar: Whether coordinates are not degrees.
    """

    context: Context
    users: bool
    times: bool
    planar: bool

    def all(self, loaders: list[Loader]) -> Iterator[tuple[Trajectories, pl.DataFrame]]:
        """Load each shard, and yield its trajectories with a table of their ids."""
        count = len(loaders)
        for done, shard in enumerate(runtime.threaded_map(self._finish, drain(loaders)), 1):
            runtime.report("group", done, count)
            yield shard

    def _finish(self, load: Loader) -> tuple[Trajectories, pl.DataFrame]:
        """Group one shard's points, and drop the impossible ones and any trajectory left empty."""
        keys, lengths, values = attrs.astuple(load(), recurse=False)
        if self.users and "user" not in keys:
            keys = keys.with_columns(user=pl.lit(None, pl.String))
        if self.times and "time" not in values:
            values = {**values, "time": np.full(len(values["x"]), np.nan)}
        read, keys = group_runs(Runs(keys, lengths, values), keep_times=self.times)
        trips = read.keep_points(usable_points(read.x, read.y, planar=self.planar))
        self.context.tell("shard", read, trips, keys)
        if (filled := trips.lengths > 0).all():
            return trips, keys
        users = None if trips.users is None else trips.users[filled]
        offsets = trips.offsets[np.append(True, filled)]
        return attrs.evolve(trips, offsets=offsets, users=users), keys.filter(filled)
