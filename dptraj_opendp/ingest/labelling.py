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
    """A task is a parsing job with what is known of its file.

    `name` is for messages, `number` counts the input's files from 1, and `user` is the user that
    the path names, if any. `size` is a small file's bytes, and `_GROUP_SIZE` for any other file.
    """

    job: Job
    context: Context
    name: str
    number: int = 1
    user: str | None = None
    size: int = _GROUP_SIZE


def tasks_of(source: Source, number: int, jobs: Iterable[Job], context: Context) -> Iterator[Task]:
    """Yield each parsing job of a file as a `Task`, with the file's name, number and user.

    The schema may take the user from the name of the file or of its folder. A folder called
    `Trajectory`, as in Geolife, is passed over for the one above it.
    """
    folder, size = source.place.parent, len(source.head) if source.is_small else _GROUP_SIZE
    folder = folder.parent if folder.name.lower() == "trajectory" else folder
    user = {"file": source.place.stem, "folder": folder.name}.get(context.schema.user_from or "")
    # A file's name may hold bytes that are not UTF-8, which polars would refuse.
    user = user and user.encode(errors="backslashreplace").decode()
    context.tell("file", source.name, source.place, source.head, folder)
    return (Task(job, context, source.name, number, user, size) for job in jobs)


def _together(tasks: Iterable[Task]) -> Iterator[list[Task]]:
    """Yield parsing tasks in order, grouping small files that one call to polars can parse."""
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
    """A labeller parses files, and adds the key `part` to keep apart trajectories with equal ids.

    `part` is a new odd number for each row that is a whole trajectory. It is twice the file's
    number if each file is one trajectory or `same_ids` is "separate", and 0 if that is "merge".
    Otherwise it is the file's number made negative, so that equal ids in two files can be found and
    refused.
    """

    opener: Opener
    same_ids: str | None
    _lines: int = 0

    def label(self, tasks: Iterable[Task]) -> Iterator[Runs]:
        """Run the parsing tasks on threads, and yield their points in order, with their keys."""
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
        # This is reached only if the guard has dropped a broken file.
        return []

    def _keys(self, group: list[Task], piece: Piece) -> pl.DataFrame:
        """Return the ids of a piece's points, with `part` and any user that a path names."""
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
