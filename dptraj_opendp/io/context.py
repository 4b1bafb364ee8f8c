"""Define what the readers outside the trusted folder share while they read one input."""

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
from dptraj_opendp.io.crs import crs_name, crs_text, to_degrees
from dptraj_opendp.io.guess.calendar import DateOrderGuesser
from dptraj_opendp.io.report import EMPTY, Notes
from dptraj_opendp.io.schema.value import Schema
from dptraj_opendp.io.statistics import Statistics

SAMPLE_ROWS: Final = 50_000
"""The columns of a table are guessed from at most this many of its first rows."""


@attrs.frozen
class ReadContext(jobs.Context):
    """This holds what a parser needs beside its file: the schema, and where to leave remarks.

    It extends the context of the trusted readers in `ingest` with CRS conversion and a report. If
    the schema was `guessed`, a record that does not fit it may show that the guess was wrong, and
    then the file is refused. Under a given schema such a record is only dropped.

    Attributes:
        notes: Parsers leave their remarks for the data's owner here, and never read them.
        dates: It collects dates such as 01/02/2024, whose order a guessed schema leaves open.
        statistics: It counts the files, ids and points of the whole input.
    """

    schema: Schema
    notes: Notes = attrs.Factory(Notes)
    dates: DateOrderGuesser = attrs.Factory(DateOrderGuesser)
    statistics: Statistics = attrs.Factory(Statistics)
    guessed: bool = attrs.field(default=True, kw_only=True)

    def tell(self, finding: str, *details: object) -> None:
        """Handle something that a reader in `ingest` has noticed, such as a malformed row.

        `finding` names a function in `findings`, or else a method of `statistics`, which is called
        with the `details`. It may raise `InvalidInput` if the schema was guessed.
        """
        handler = getattr(findings, finding, None) or getattr(self.statistics, finding)
        handler(self, *details)

    def refuse_if_guessed(self, problem: object) -> None:
        """Raise `InvalidInput` with this problem if the schema was guessed, and else do nothing."""
        if self.guessed:
            raise InvalidInput(str(problem)) from None

    def reject(self, reason: str, problem: object, count: SupportsInt = 1) -> None:
        """Count `count` bad records as dropped for `reason`, or raise if the schema was guessed.

        The error is an `InvalidInput` whose message is `problem`.
        """
        self.refuse_if_guessed(problem)
        self.notes.drop(reason, count)

    def placed(self, x: Floats, y: Floats) -> dict[str, Floats]:
        """Return coordinates under the keys `x` and `y`, converted as the schema says.

        The axes may be swapped, divided by the schema's scale, and converted from its coordinate
        system to degrees.
        """
        values, crs = super().placed(x, y), self.schema.crs
        if crs is None or self.schema.planar or not (transformer := to_degrees(crs_text(crs))):
            return values
        # pyproj takes an array of one number for a number.
        x, y = transformer.transform(*(np.append(values[axis], [0, 0]) for axis in "xy"))
        return {"x": x[:-2], "y": y[:-2]}

    def in_crs(self, declared: object) -> ReadContext:
        """Return a context for coordinates in the CRS that the input declares, if it declares one.

        Raises:
            InvalidInput: That CRS cannot be converted to degrees.
        """
        if declared is None or self.schema.planar:
            return self
        if to_degrees(crs := crs_text(declared)) is not None:
            self.notes.guess(
                f"coordinates were converted from {crs_name(crs)} to degrees", "--planar"
            )
        elif self.schema.crs is None:
            return self
        return attrs.evolve(self, schema=attrs.evolve(self.schema, crs=crs))

    def dated(self, seconds: Floats, ambiguous: Floats) -> dict[str, Floats]:
        """Return times in seconds under the key `time`, and set aside dates such as 01/02/2024.

        `ambiguous` has a code such as 20240102 for each of those, and NaN elsewhere. Under a
        guessed schema the codes go under the key `time date`, to be added to the times once the
        order of day and month is known. Under a given schema those times are missing.
        """
        if not self.guessed or np.isnan(ambiguous).all():
            return super().dated(seconds, ambiguous)
        self.dates.add(ambiguous)
        return {"time": seconds, "time date": ambiguous}


class Preview(NamedTuple):
    """A preview holds what the columns of a table are guessed from.

    Attributes:
        sample: These are the table's first rows, with every column.
        geometry: The format itself marks this column as the geometry.
        lines: This says whether the geometries are lines, if the format knows.
        layer: The rows are from this layer, if the file may have several.
    """

    sample: pl.DataFrame
    geometry: str | None = None
    lines: bool | None = None
    layer: str | None = None


def whole_trips(
    context: ReadContext, lengths: Ints, values: dict[str, Floats], keys: pl.DataFrame | None = None
) -> jobs.Piece:
    """Return parsed points as a `Piece` in which each line is a trajectory of its own.

    `lengths` gives each line's number of points, `values` the points' coordinates and times, and
    `keys` any id and user of each line. Lines without points are dropped and counted.
    """
    keys = jobs.no_ids(len(lengths)) if keys is None else keys
    filled = lengths > 0
    context.notes.drop(EMPTY, len(lengths) - int(filled.sum()))
    return jobs.Piece(Runs(keys.filter(filled), lengths[filled], values), "run")
