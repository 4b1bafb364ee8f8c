"""What passes between the format readers and the code that groups and shards their points.

A reader walks its file once and yields jobs. Each job parses one stretch of it, on any thread.
Those of small files are run together, since a call to polars costs more than such a file does.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Final, Literal, NamedTuple, SupportsInt

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.points import Runs
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.guess.calendar import Calendar
from dptraj_opendp.io.report import Notes
from dptraj_opendp.io.schema.value import Schema

Scope = Literal["id", "file", "run"]

EMPTY: Final = "trajectories without a usable point"
FILE: Final = " file"
"""The column that tells which of several chunks a row, or a run, is from."""

MALFORMED: Final = "malformed records"
TOO_LARGE: Final = "records past a limit of size or depth"


@attrs.frozen
class Context:
    """All that a parser knows beside its file.

    Attributes:
        schema: How to read the file.
        pinned: Whether the schema was given. If not, it was guessed from this very file, and a
            record that does not fit it may show that the guess was wrong.
        notes: For the data's owner. Parsers write to it, and never read it.
        calendar: Takes the dates that a guessed schema leaves open.
    """

    schema: Schema
    pinned: bool = False
    notes: Notes = attrs.Factory(Notes)
    calendar: Calendar = attrs.Factory(Calendar)

    def doubt(self, problem: object) -> None:
        """Refuse the file, unless the schema was given. No record is refused in any other way."""
        if not self.pinned:
            raise InvalidInput(str(problem)) from None

    def misfit(self, reason: str, problem: object, count: SupportsInt = 1) -> None:
        """Like `doubt`, and count the records that the caller goes on to drop."""
        self.doubt(problem)
        self.notes.drop(reason, count)


class Preview(NamedTuple):
    """What there is to guess a table's columns from.

    Attributes:
        sample: The first rows, with every column.
        geometry: The column that the format itself marks as the geometry.
        lines: Whether that holds lines, if the format knows.
        layer: The layer that they are from, if the file may have several.
    """

    sample: pl.DataFrame
    geometry: str | None = None
    lines: bool | None = None
    layer: str | None = None


@attrs.frozen(eq=False)
class Piece:
    """A stretch of one file.

    Attributes:
        runs: Its points. The keys are text: `trajectory`, and `user` if there is one.
            Beside them is `FILE`, if the piece is of several files.
        scope: What makes a trajectory: its `id`, the whole `file`, or each `run` by itself.
    """

    runs: Runs
    scope: Scope


class Job(NamedTuple):
    """A chunk of one file, and the function that parses a list of such chunks.

    Chunks may be parsed together if their schemas are equal, and their `alike` too unless None.
    """

    parse: Callable[[list[Any], Context], Piece]
    chunk: object
    alike: Hashable = ()


def with_origins(rows: pl.DataFrame, counts: Sequence[int]) -> pl.DataFrame:
    """The rows with the column `FILE`, if they come from several chunks of these sizes."""
    if len(counts) == 1:
        return rows
    return rows.with_columns(pl.Series(FILE, np.repeat(np.arange(len(counts)), counts)))


def no_ids(count: int, rows: pl.DataFrame | None = None) -> pl.DataFrame:
    """The keys of runs that have neither an id nor a user, with `FILE` if their rows have it."""
    keys = pl.Series("trajectory", dtype=pl.String).clear(count).to_frame()
    return keys.with_columns(rows[FILE]) if rows is not None and FILE in rows else keys


def whole_trips(
    context: Context, lengths: Ints, values: dict[str, Floats], keys: pl.DataFrame | None = None
) -> Piece:
    """A piece in which each run is a trajectory. Those without points are dropped and counted."""
    keys = no_ids(len(lengths)) if keys is None else keys
    filled = lengths > 0
    context.notes.drop(EMPTY, len(lengths) - int(filled.sum()))
    return Piece(Runs(keys.filter(filled), lengths[filled], values), "run")
