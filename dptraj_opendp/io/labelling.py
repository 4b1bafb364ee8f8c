"""Run the tasks of an input, and give each run of points the keys of its trajectory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from itertools import chain

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.points import Runs
from dptraj_opendp.core.data.trajectories import offsets_of
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.core.runtime import threaded_map
from dptraj_opendp.io.guess.calendar import DAY
from dptraj_opendp.io.pieces import FILE, Piece, Scope
from dptraj_opendp.io.report import Notes
from dptraj_opendp.io.schema.value import Schema
from dptraj_opendp.io.sharding import Repeats
from dptraj_opendp.io.tasks import Task, Walk, together


class Labeller:
    """Adds the key `part`, which keeps apart what ids alone would not.

    It is odd for a line, even for a file, and 0 where the ids say all. It is a file's number made
    negative where equal ids in two files are to be refused.
    """

    def __init__(self, walk: Walk) -> None:
        self._walk = walk
        self._same_ids = walk.options.same_ids if walk.schema is None else walk.schema.same_ids
        self._lines = 0
        self.row_ids = Repeats()
        self.scopes: set[Scope] = set()
        self.schemas: dict[Schema, str] = {}
        self.timed = False

    def label(self, tasks: Iterable[Task]) -> Iterator[Runs]:
        """The runs of each task, in order."""
        points = 0
        runtime.report("read", points)
        for group, piece in chain.from_iterable(threaded_map(self._run, together(tasks))):
            runs = piece.runs
            self.timed |= "time" in runs.values
            if len(runs.lengths):
                self.scopes.add(piece.scope)
                self.schemas.setdefault(group[0].context.schema, group[0].name)
                yield attrs.evolve(runs, keys=self._keys(group, piece))
            points += len(runs.values["x"])
            runtime.report("read", points)

    def _run(self, group: list[Task]) -> list[tuple[list[Task], Piece]]:
        """Parse the tasks together, or else one by one, to find the file that is at fault."""
        first = group[0]
        if group[1:]:
            try:
                return [(group, _parsed(group))]
            except InvalidInput:
                return [result for task in group for result in self._run([task])]
        with self._walk.guard(first.name):
            return [(group, _parsed(group))]
        return []

    def _keys(self, group: list[Task], piece: Piece) -> pl.DataFrame:
        keys = piece.runs.keys
        origins = keys[FILE].to_numpy() if FILE in keys else np.zeros(keys.height, np.int64)
        part = np.array([task.number for task in group])[origins]
        if piece.scope == "run":
            self.row_ids.add(keys["trajectory"].drop_nulls().hash().to_numpy())
            part = 2 * (self._lines + np.arange(keys.height)) + 1
            self._lines += keys.height
        elif piece.scope == "file" or self._same_ids == "separate":
            part *= 2
        else:
            part *= 0 if self._same_ids == "merge" else -1
        columns = {
            "part": pl.Series(part, dtype=pl.Int64),
            **keys.drop(FILE, strict=False).to_dict(),
        }
        if group[0].user is not None:
            columns["user"] = pl.Series([task.user for task in group]).gather(origins)
        return pl.DataFrame(columns)


def _parsed(group: list[Task]) -> Piece:
    context = group[0].context
    piece = group[0].job.parse([task.job.chunk for task in group], context)
    if "time" in piece.runs.values:
        _warn_of_wild_times(piece, context.notes)
    return piece


def _warn_of_wild_times(piece: Piece, notes: Notes) -> None:
    """A line is seldom a day out of order, and a table seldom a year unless it is shuffled."""
    times = piece.runs.values["time"]
    with np.errstate(all="ignore"):
        falls = times[1:] < times[:-1] - (DAY if piece.scope == "run" else 365 * DAY)
    falls[offsets_of(piece.runs.lengths)[1:-1] - 1] = False
    rows = np.flatnonzero(falls)
    if len(rows) and (piece.scope == "run" or len(rows) <= 1 + len(times) / 100):
        pair, near = times[rows[0] : rows[0] + 2], times[max(rows[0] - 2, 0) : rows[0] + 4]
        with np.errstate(all="ignore"):
            wild = pair[np.argmax(np.abs(pair - np.nanmedian(near)))]
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=np.clip(wild, -6e10, 2e11))
        notes.warn(
            "{count} times are far out of order, such as {example}, and their points were moved to "
            "fit them: mend them, or give --time-column none to keep the order of the file",
            len(rows),
            f"{moment:%Y-%m-%dT%H:%M:%S}",
        )
