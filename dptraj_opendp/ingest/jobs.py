"""Define what passes between a format's reader and the code that labels and shards its points.

A reader walks its file once and yields jobs. Each job parses one stretch of it, on any thread.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, Final, Literal, NamedTuple

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.data.points import Runs
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.layout import Layout

Step = Callable[[Any], Any]

FAILURES: Final = (Exception, pl.exceptions.PanicException)
"""These are all the errors that a library may raise. A panic in Rust is not an `Exception`."""

FILE: Final = " file"
"""The column of this name tells which of several chunks a row, or a run, is from."""


@attrs.frozen
class Context:
    """A context holds all that a reader knows beside its file. The readers in `io` extend it.

    Attributes:
        schema: How to read the file.
        reporter: Hears each finding, by its name and with its details, for the data's owner.
        guessed: Whether the schema was guessed from this very file, which may then be refused.
    """

    schema: Layout
    reporter: Callable[..., object] = attrs.field(default=lambda *_: None, kw_only=True)
    guessed: bool = attrs.field(default=False, kw_only=True)

    def tell(self, finding: str, *details: object) -> None:
        """Pass a finding on. Nothing comes back from the reporter, not even an error."""
        with suppress(*FAILURES):
            self.reporter(finding, *details)

    def placed(self, x: Floats, y: Floats) -> dict[str, Floats]:
        """Return the values `x` and `y`, exchanged and scaled as the schema says.

        Degrees times ten million are 32-bit integers, which some exports write without their sign.
        """
        x, y = (y, x) if self.schema.swap_axes else (x, y)
        if (scale := self.schema.scale) == 10**7:
            x, y = (np.where(v >= 2**31, v - 2**32, v) for v in (x, y))
        return {"x": x, "y": y} if scale == 1 else {"x": x / scale, "y": y / scale}

    def dated(self, seconds: Floats, ambiguous: Floats) -> dict[str, Floats]:
        """Return the value `time`. It is missing where day and month could be either way round."""
        return {"time": np.where(np.isnan(ambiguous), seconds, np.nan)}


class Piece(NamedTuple):
    """A piece holds the points of a stretch of one file, or of several small files.

    Attributes:
        runs: Their keys are the text `trajectory`, any `user`, and `FILE` for several files.
        scope: What makes a trajectory: its `id`, the whole `file`, or each `run` by itself.
    """

    runs: Runs
    scope: Literal["id", "file", "run"]


class Job(NamedTuple):
    """A job holds a chunk of one file, and the function that parses a list of such chunks.

    Chunks may be parsed together if their contexts are equal, and their `alike` too unless None.
    """

    parse: Callable[[list[Any], Any], Piece]
    chunk: object
    alike: Hashable = ()


def with_origins(rows: pl.DataFrame, counts: Sequence[int]) -> pl.DataFrame:
    """Return the rows with the column `FILE`, if they come from several chunks of these sizes."""
    if len(counts) == 1:
        return rows
    return rows.with_columns(pl.Series(FILE, np.repeat(np.arange(len(counts)), counts)))


def no_ids(count: int, rows: pl.DataFrame | None = None) -> pl.DataFrame:
    """Return the keys of runs without an id or a user, with `FILE` if their rows have it."""
    keys = pl.Series("trajectory", dtype=pl.String).clear(count).to_frame()
    return keys.with_columns(rows[FILE]) if rows is not None and FILE in rows else keys


def isolated(attempt: Step, records: Any, fail: Step, *, guessed: bool = False) -> list[Any]:
    """Return `attempt` of the records, in parts. A record on which it raises gets `fail` instead.

    A batch that fails is halved until the records at fault stand alone. An error that no record
    causes is raised, and so is the refusal of a schema that was `guessed`.
    """
    try:
        return [attempt(records)]
    except FAILURES as error:
        if isinstance(error, MemoryError) or (guessed and isinstance(error, InvalidInput)):
            raise
    attempt(records[:0])
    halves = (records[: len(records) // 2], records[len(records) // 2 :])
    parts = (part for half in halves for part in isolated(attempt, half, fail, guessed=guessed))
    return list(parts) if len(records) > 1 else [fail(records)]
