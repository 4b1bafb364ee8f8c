"""Decode the rows of any table, with the geometries and joins that the trusted decoder lacks."""

from __future__ import annotations

from typing import Final, SupportsInt

import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.ingest.jobs import Piece
from dptraj_opendp.ingest.rows import RowDecoder
from dptraj_opendp.ingest.times import read_times
from dptraj_opendp.ingest.values import as_text
from dptraj_opendp.io.context import ReadContext, whole_trips
from dptraj_opendp.io.decode.geometries import parse_shapes
from dptraj_opendp.io.decode.shapes import Kind, Shapes
from dptraj_opendp.io.findings import refuse_if_mostly

NOT_LINES: Final = "waypoints and other shapes that are not part of a trajectory"
"""The report gives this reason for dropping waypoints, polygons and the like."""


def report_mixed_shapes(count: SupportsInt, context: ReadContext) -> None:
    """Report `count` points dropped from an input of lines, or lines from an input of points."""
    lines = context.schema.record == "line"
    stray, usual = ("points", "lines") if lines else ("lines", "points")
    context.notes.drop(NOT_LINES if lines else "lines among points", count)
    context.notes.warn(
        f"the input mixes points and lines: its {usual} were read, and {{count}} {stray} were "
        f'dropped. To read those instead, set record = "{stray[:-1]}" in a schema (--schema)',
        count,
    )


def _listed_times(cells: pl.Series, lengths: Ints, context: ReadContext) -> Floats:
    """Return the time of each point, where its row lists one number a point, and else NaN.

    A row's list may be a typed list or JSON text. `lengths` gives each row's number of points.
    """
    if cells.dtype == pl.String:
        cells = cells.str.extract(r"^\s*\[([^\[\]]*)\]\s*$").str.split(",")
    times = np.full(lengths.sum(), np.nan)
    if isinstance(cells.dtype, pl.List):
        fits = (cells.list.len().fill_null(0).to_numpy() == lengths) & (lengths > 0)
        items = as_text(cells.filter(fits).explode(), "--time-column").str.strip_chars()
        if fits.any():
            numbers = items.cast(pl.Float64, strict=False)
            times[np.repeat(fits, lengths)] = read_times(numbers, context)["time"]
    return times


class TableDecoder(RowDecoder):
    """This turns the rows of a table into the points of trajectories.

    It extends the trusted `RowDecoder` with geometries in any form, lists of times, and the joining
    of lines that share a trajectory id.
    """

    context: ReadContext

    @property
    def of_lines(self) -> bool:
        """Return whether each row is a whole line, and not one point."""
        return self.context.schema.record == "line"

    def decode(self, rows: pl.DataFrame) -> Piece:
        """Return the points of these rows, with the ids of their trajectories.

        It may raise on a bad row. Its caller, `parse`, then finds that row and drops it.
        """
        if self.columns.geometry is None:
            return super().decode(rows)
        return self.with_shapes(rows, self._shapes(rows[self.columns.geometry]))

    def with_shapes(self, rows: pl.DataFrame, shapes: Shapes) -> Piece:
        """Return the points of rows whose geometries are already decoded as `shapes`."""
        usable = self._usable(shapes.kinds) & self.visible(rows)
        rows, shapes = rows.filter(usable), shapes.filter(usable)
        if self.of_lines:
            return self.lines(rows, shapes.lengths, dict(shapes.values))
        return self.points(rows, shapes.first_points())

    def lines(self, rows: pl.DataFrame, lengths: Ints, points: dict[str, Floats]) -> Piece:
        """Return the trajectories of rows that each hold a line, joined by id if the schema asks.

        `lengths` gives each row's number of points, and `points` their coordinates and any times.
        """
        context, time, keys = self.context, self.columns.time, self.keys(rows, join=False)[0]
        if not context.schema.join_rows:
            if time is not None and self.columns.geometry and context.schema.point_times:
                listed = _listed_times(rows[time], lengths, context)
                points["time"] = np.where(np.isnan(listed), points.get("time", listed), listed)
            return whole_trips(context, lengths, points, keys)
        order = self.order(rows)
        # A row's time serves as its step, since equal times may be reversed and a line's must not.
        for name in ["step"] if "step" in order else order:
            points[name.replace("time", "step")] = np.repeat(order[name], lengths)
        return self.by_id(whole_trips(context, lengths, points, keys).runs)

    def _usable(self, kinds: Ints) -> Mask:
        """Return a mask of the rows whose kind of geometry suits the schema. Report the rest."""
        notes, unfit = self.context.notes, [Kind.OTHER, Kind.UNREADABLE]
        if not self.of_lines:
            unfit = [Kind.LINE]
            report_mixed_shapes(np.count_nonzero(kinds == Kind.LINE), self.context)
        elif not self.context.schema.lenient:
            unfit.append(Kind.POINT)
            report_mixed_shapes(np.count_nonzero(kinds == Kind.POINT), self.context)
        else:
            notes.warn(
                "{count} rows among the lines are single points, and each is a trajectory: "
                "remove them if they are waypoints",
                np.count_nonzero(kinds == Kind.POINT),
            )
        notes.drop(NOT_LINES, self.of_lines and np.count_nonzero(kinds == Kind.OTHER))
        return ~np.isin(kinds, unfit)

    def _shapes(self, column: pl.Series) -> Shapes:
        """Decode a column of geometries, and report those that are malformed."""
        shapes, notes = parse_shapes(column, self.context), self.context.notes
        if len(bad := column.filter(shapes.kinds == Kind.UNREADABLE)):
            mend = "write [[lon, lat], ...] or WKT, or choose another with --geometry-column"
            refuse_if_mostly(bad, len(column), "a point or a line", mend, self.context)
            notes.warn("{count} geometries are malformed, such as {example}", len(bad), bad[0])
            notes.drop("rows with a malformed geometry", len(bad) if self.of_lines else 0)
        return shapes
