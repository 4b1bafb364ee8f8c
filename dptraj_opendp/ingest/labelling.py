"""Run the jobs of an input, and give each run of points the keys of its trajectory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Final, NamedTuple

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.points import Runs
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Opener, Source
from dptraj_opendp.ingest.jobs import FILE, Context, Job, Piece

_GROUP_SIZE: Final = 2**21
"""Small files are parsed together up to this many bytes, since each call to polars has a cost."""


class Task(NamedTuple):
    """A task holds a job with its context, and its file's name, number, user and size, if small."""

    job: Job
    context: Context
    name: str
    number: int = 1
    user: str | None = None
    size: int = _GROUP_SIZE


def tasks_of(source: Source, number: int, jobs: Iterable[Job], context: Context) -> Iterator[Task]:
    """Yield a file's jobs as tasks. The user of a Geolife file is the folder above `Trajectory`."""
    folder, size = source.place.parent, len(source.head) if source.is_small else _GROUP_SIZE
    folder = folder.parent if folder.name.lower() == "trajectory" else folder
    user = {"file": source.place.stem, "folder": folder.name}.get(context.schema.user_from or "")
    user = user and user.encode(errors="backslashreplace").decode()
    context.tell("file", source.name, source.place, source.head, folder)
    return (Task(job, context, source.name, number, user, size) for job in jobs)


def _together(tasks: Iterable[Task]) -> Iterator[list[Task]]:
    """Yield the tasks in their order, in groups that can be parsed as one."""
    group: list[Task] = []
    size = 0
    for task in tasks:
        alike = group and (task.job.alike, task.context) == (group[0].job.alike, group[0].context)
        if group and (not alike or task.job.alike is None or size >= _GROUP_SIZE):
            yield group
            group, size = [], 0
        group.append(task)
        size += task.size
    yield from filter(None, [group])


@attrs.define
class Labeller:
    """A labeller adds the key `part`, which keeps apart trajectories with equal ids.

    It is odd for a line, even for a file, and 0 where the ids say all. If `same_ids` is None, it is
    a file's number made negative, so that equal ids in two files can be found and refused.
    """

    opener: Opener
    same_ids: str | None
    _lines: int = 0

    def label(self, tasks: Iterable[Task]) -> Iterator[Runs]:
        """Parse the tasks on threads, and yield the runs of points of each, in order."""
        runtime.report("read", points := 0)
        for group, piece in chain.from_iterable(runtime.threaded_map(self._run, _together(tasks))):
            if len(piece.runs.lengths):
                yield attrs.evolve(piece.runs, keys=self._keys(group, piece))
            runtime.report("read", points := points + len(piece.runs.values["x"]))

    def _run(self, group: list[Task]) -> list[tuple[list[Task], Piece]]:
        """Parse the tasks together, or else one by one, to find the file that is at fault."""
        first, chunks = group[0], [task.job.chunk for task in group]
        if group[1:]:
            try:
                return [(group, first.job.parse(chunks, first.context))]
            except InvalidInput:
                return [result for task in group for result in self._run([task])]
        with self.opener.guard(first.name):
            return [(group, first.job.parse(chunks, first.context))]
        return []

    def _keys(self, group: list[Task], piece: Piece) -> pl.DataFrame:
        keys = piece.runs.keys
        origins = keys[FILE].to_numpy() if FILE in keys else np.zeros(keys.height, np.int64)
        numbers = np.array([task.number for task in group], np.int64)[origins]
        if piece.scope == "run":
            part = 2 * (self._lines + np.arange(keys.height)) + 1
            self._lines += keys.height
        else:
            apart = piece.scope == "file" or self.same_ids == "separate"
            part = numbers * (2 if apart else 0 if self.same_ids == "merge" else -1)
        keys = pl.DataFrame({"part": part, **keys.drop(FILE, strict=False).to_dict()})
        if group[0].user is not None:
            keys = keys.with_columns(user=pl.Series([task.user for task in group]).gather(origins))
        group[0].context.tell("piece", piece, keys, numbers, group[0].name)
        return keys
