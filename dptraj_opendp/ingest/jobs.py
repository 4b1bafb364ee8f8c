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
"""Catching these catches any error of a library, since a panic in polars is no `Exception`."""

FILE: Final = " file"
"""When several small files are parsed as one table, this column tells which file a row is from."""


@attrs.frozen
class Context:
    """A context holds the schema and the reporter with which a file is read.

    The readers in `io` extend it.

    Attributes:
        schema: How to read the file.
        reporter: Hears each finding, by its name and with its details, for the data's owner.
        guessed: Whether the schema was guessed from this very file, which may then be refused.
    """

    schema: Layout
    reporter: Callable[..., object] = attrs.field(default=lambda *_: None, kw_only=True)
    guessed: bool = attrs.field(default=False, kw_only=True)

    def tell(self, finding: str, *details: object) -> None:
        """Report a named `finding` about the input, such as a dropped row, to the data's owner.

        The reporter's result and errors are discarded, so that it cannot change what is read.
        """
        with suppress(*FAILURES):
            self.reporter(finding, *details)

    def placed(self, x: Floats, y: Floats) -> dict[str, Floats]:
        """Return coordinates under the keys `x` and `y`, swapped and scaled as the schema says.

        Degrees times ten million are 32-bit integers, which some exports write as unsigned. Those
        get their sign back.
        """
        x, y = (y, x) if self.schema.swap_axes else (x, y)
        if (scale := self.schema.scale) == 10**7:
            x, y = (np.where(v >= 2**31, v - 2**32, v) for v in (x, y))
        return {"x": x, "y": y} if scale == 1 else {"x": x / scale, "y": y / scale}

    def dated(self, seconds: Floats, ambiguous: Floats) -> dict[str, Floats]:
        """Return `seconds` under the key `time`, with NaN for each date that is ambiguous.

        `ambiguous` is a number where day and month could be either way round, and NaN elsewhere.
        """
        return {"time": np.where(np.isnan(ambiguous), seconds, np.nan)}


class Piece(NamedTuple):
    """A piece holds the points of a stretch of one file, or of several small files.

    Attributes:
        runs: The points. Their keys are `trajectory` as text, any `user`, and any `FILE` column.
        scope: What makes a trajectory: its `id`, the whole `file`, or each `run` by itself.
    """

    runs: Runs
    scope: Literal["id", "file", "run"]


class Job(NamedTuple):
    """A job holds an unparsed chunk of one file, and the function that parses a list of chunks.

    Jobs may be parsed in one call if they have equal contexts and equal values of `alike`, such as
    their column names. A job whose `alike` is None is always parsed alone.
    """

    parse: Callable[[list[Any], Any], Piece]
    chunk: object
    alike: Hashable = ()


def with_origins(rows: pl.DataFrame, counts: Sequence[int]) -> pl.DataFrame:
    """Add the column `FILE`, which numbers the chunk of input that each row came from.

    `counts` gives the number of rows of each chunk. Rows of a single chunk get no such column.
    """
    if len(counts) == 1:
        return rows
    return rows.with_columns(pl.Series(FILE, np.repeat(np.arange(len(counts)), counts)))


def no_ids(count: int, rows: pl.DataFrame | None = None) -> pl.DataFrame:
    """Return a table of `count` null trajectory ids, with the `FILE` column of `rows` if any."""
    keys = pl.Series("trajectory", dtype=pl.String).clear(count).to_frame()
    return keys.with_columns(rows[FILE]) if rows is not None and FILE in rows else keys


def isolated(attempt: Step, records: Any, fail: Step, *, guessed: bool = False) -> list[Any]:
    """Apply `attempt` to a batch of records, so that a record on which it raises spoils no other.

    A batch that fails is halved until the records at fault stand alone, and each of those is given
    to `fail` instead. The results of all the parts are returned in order. An error that no record
    causes is raised, as are `MemoryError` and, if the schema was `guessed`, `InvalidInput`.
    """
    try:
        return [attempt(records)]
    except FAILURES as error:
        if isinstance(error, MemoryError) or (guessed and isinstance(error, InvalidInput)):
            raise
    # If the empty batch fails too, names or types are at fault, and that error is raised.
    attempt(records[:0])
    halves = (records[: len(records) // 2], records[len(records) // 2 :])
    parts = (part for half in halves for part in isolated(attempt, half, fail, guessed=guessed))
    return list(parts) if len(records) > 1 else [fail(records)]
