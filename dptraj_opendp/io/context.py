"""What the readers outside the trusted folder know beside their file."""

from __future__ import annotations

from typing import Final, NamedTuple, SupportsInt

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.points import Runs
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import jobs
from dptraj_opendp.io import findings
from dptraj_opendp.io.crs import spelled, title, to_degrees
from dptraj_opendp.io.guess.calendar import Calendar
from dptraj_opendp.io.report import EMPTY, Notes
from dptraj_opendp.io.schema.value import Schema
from dptraj_opendp.io.statistics import Statistics

SAMPLE_ROWS: Final = 50_000
"""The most rows that a table's columns are guessed from."""


@attrs.frozen
class Context(jobs.Context):
    """The trusted readers' context, with coordinate systems, open dates and a report.

    A guessed schema is read as a given one is, except that a record which does not fit it may show
    that the guess was wrong, and then gets the file refused.

    Attributes:
        notes: For the data's owner. Parsers write to it, and never read it.
        calendar: Takes the dates that a guessed schema leaves open.
        statistics: Counts the files, ids and points of the whole input.
    """

    schema: Schema
    notes: Notes = attrs.Factory(Notes)
    calendar: Calendar = attrs.Factory(Calendar)
    statistics: Statistics = attrs.Factory(Statistics)
    guessed: bool = attrs.field(default=True, kw_only=True)

    def tell(self, finding: str, *details: object) -> None:
        """Put a trusted reader's finding into words. That may refuse a guess."""
        handler = getattr(findings, finding, None) or getattr(self.statistics, finding)
        handler(self, *details)

    def refuse_if_guessed(self, problem: object) -> None:
        """Refuse the file, unless the schema was given."""
        if self.guessed:
            raise InvalidInput(str(problem)) from None

    def reject(self, reason: str, problem: object, count: SupportsInt = 1) -> None:
        """Like `refuse_if_guessed`, and count the records that the caller goes on to drop."""
        self.refuse_if_guessed(problem)
        self.notes.drop(reason, count)

    def placed(self, x: Floats, y: Floats) -> dict[str, Floats]:
        """Return the values `x` and `y`: exchanged, scaled and converted as the schema says."""
        values, crs = super().placed(x, y), self.schema.crs
        if crs is None or self.schema.planar or not (way := to_degrees(spelled(crs))):
            return values
        # pyproj takes an array of one number for a number.
        x, y = way.transform(*(np.append(values[axis], [0, 0]) for axis in "xy"))
        return {"x": x[:-2], "y": y[:-2]}

    def in_crs(self, declared: object) -> Context:
        """Return the context of coordinates whose system is declared, unless that is None.

        Raises `InvalidInput` if they cannot be converted.
        """
        if declared is None or self.schema.planar:
            return self
        if to_degrees(crs := spelled(declared)) is not None:
            self.notes.guess(f"coordinates were converted from {title(crs)} to degrees", "--planar")
        elif self.schema.crs is None:
            return self
        return attrs.evolve(self, schema=attrs.evolve(self.schema, crs=crs))

    def dated(self, seconds: Floats, open_dates: Floats) -> dict[str, Floats]:
        """Under a guess, keep the open dates in `time date` until all of them have been seen."""
        if not self.guessed or np.isnan(open_dates).all():
            return super().dated(seconds, open_dates)
        self.calendar.add(open_dates)
        return {"time": seconds, "time date": open_dates}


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


def whole_trips(
    context: Context, lengths: Ints, values: dict[str, Floats], keys: pl.DataFrame | None = None
) -> jobs.Piece:
    """Return a piece in which each run is a trajectory. Those without points are dropped."""
    keys = jobs.no_ids(len(lengths)) if keys is None else keys
    filled = lengths > 0
    context.notes.drop(EMPTY, len(lengths) - int(filled.sum()))
    return jobs.Piece(Runs(keys.filter(filled), lengths[filled], values), "run")
