"""Read any table, of points or of one trip a row, once a format has cut it into columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final, SupportsInt

import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.data.points import Runs, find_runs
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.cells import values
from dptraj_opendp.io.cells.geometries import parse_shapes
from dptraj_opendp.io.cells.places import placed
from dptraj_opendp.io.cells.shapes import Kind, Shapes, two_points
from dptraj_opendp.io.cells.times import read_times
from dptraj_opendp.io.pieces import FILE, MALFORMED, Context, Piece, no_ids, whole_trips
from dptraj_opendp.io.report import first_line, listed, quoted
from dptraj_opendp.io.sharding import concatenate

SAMPLE_ROWS: Final = 50_000
_PROBE: Final = 4096

NO_ID: Final = "points without a trajectory id"
NOT_LINES: Final = "waypoints and other shapes that are not part of a trajectory"


def column_named(name: str) -> pl.Expr:
    """The column of exactly this name, even if polars would take the name for a pattern."""
    is_pattern = name == "*" or (name.startswith("^") and name.endswith("$"))
    return pl.col(f"^{pl.escape_regex(name)}$" if is_pattern else name)


def drop_strays(count: SupportsInt, context: Context) -> None:
    """Tell of points among lines, or of lines among points, that are dropped."""
    lines = context.schema.record == "line"
    stray, usual = ("points", "lines") if lines else ("lines", "points")
    context.notes.drop(NOT_LINES if lines else "lines among points", count)
    context.notes.warn(
        f"the input mixes points and lines: its {usual} were read, and {{count}} {stray} were "
        f'dropped. To read those instead, set record = "{stray[:-1]}" in a schema (--schema)',
        count,
    )


def _runs(keys: pl.DataFrame) -> tuple[pl.DataFrame, Ints]:
    """Runs only save room. Rows that start without any are shuffled, and each is left as one."""
    if keys.height > _PROBE and len(find_runs(keys[:_PROBE])[1]) > 0.9 * _PROBE:
        return keys, np.ones(keys.height, np.int64)
    return find_runs(keys)


def _listed_times(cells: pl.Series, lengths: Ints, context: Context) -> Floats:
    """The time of each position, where its row lists one number for each, also as JSON text."""
    if cells.dtype == pl.String:
        cells = cells.str.extract(r"^\s*\[([^\[\]]*)\]\s*$").str.split(",")
    times = np.full(lengths.sum(), np.nan)
    if isinstance(cells.dtype, pl.List):
        fits = (cells.list.len().fill_null(0).to_numpy() == lengths) & (lengths > 0)
        items = values.as_text(cells.filter(fits).explode(), "time").str.strip_chars()
        if fits.any():
            numbers = items.cast(pl.Float64, strict=False)
            times[np.repeat(fits, lengths)] = read_times(numbers, context)["time"]
    return times


class TableReader:
    """Parses any rows of a table, each by itself.

    Args:
        context: Its schema gives each column's role.
        names: The table's columns, if it declares them.
        typed: Whether the columns have types of their own, and were not read from text.
    """

    def __init__(self, context: Context, names: Sequence[str] | None, *, typed: bool) -> None:
        self._context, self._typed = context, typed
        self.columns, self.lines = context.schema.columns, context.schema.record == "line"
        for name in self.columns.used:
            if names is not None and name not in names:
                raise InvalidInput(
                    f"the schema's column {quoted(name)} is not among {listed(names)}: "
                    "mend the header, or write the schema again"
                )

    def parse(self, rows: pl.DataFrame) -> Piece:
        """Parse rows that have the columns `self.columns.used`, and perhaps `FILE`."""
        try:
            return self._parse(rows)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            # polars fails on a few values, such as a date in the year a million. Find their rows.
            problem = f"it cannot be read ({first_line(error)}): check the types of its columns"
            if not rows.height:
                raise InvalidInput(problem) from None
            self._context.misfit(MALFORMED, problem, rows.height == 1)
        half = rows.height // 2
        pieces = [self.parse(part) for part in ([rows[:half], rows[half:]] if half else [rows[:0]])]
        return Piece(concatenate([piece.runs for piece in pieces]), pieces[0].scope)

    def _parse(self, rows: pl.DataFrame) -> Piece:
        columns = self.columns
        if not self._typed and all(rows[name].has_nulls() for name in columns.used):
            rows = rows.filter(~pl.all_horizontal(pl.exclude(FILE).is_null()))
        if columns.geometry is not None:
            return self.parse_with(rows, self._shapes(rows[columns.geometry]))
        start = self._position(rows, columns.lon, columns.lat)
        if not self.lines:
            return self._points(rows, start)
        end = self._position(rows, columns.end_lon, columns.end_lat)
        if columns.time is not None and self._context.schema.point_times:
            start |= read_times(rows[columns.time], self._context)
        if columns.end_time is not None and "time" in start:
            end |= read_times(rows[columns.end_time], self._context)
        return self.parse_with(rows, two_points(start, end))

    def _position(self, rows: pl.DataFrame, lon: str | None, lat: str | None) -> dict[str, Floats]:
        axes, columns = [], self.columns
        for role, name, side in (
            ("lon", lon, columns.east_west),
            ("lat", lat, columns.north_south),
        ):
            numbers = values.coordinates(rows[str(name)], role, self._context)
            if side is not None:
                numbers = np.where(
                    values.says(rows[side], "s|w|south|west"), -abs(numbers), numbers
                )
            axes.append(numbers)
        return placed(axes[0], axes[1], self._context)

    def parse_with(self, rows: pl.DataFrame, shapes: Shapes) -> Piece:
        """Parse rows whose geometry is at hand."""
        usable = self._usable(shapes.kinds)
        if self.lines:
            usable &= self._visible(rows)
        if not usable.all():
            rows, shapes = rows.filter(usable), shapes.filter(usable)
        if not self.lines:
            return self._points(rows, shapes.first_points())
        points = dict(shapes.values)
        keys = self._clean(self._keys(rows, len(shapes.lengths)))
        if not self._context.schema.join_rows:
            time, geometry = self.columns.time, self.columns.geometry
            if time is not None and geometry is not None and self._context.schema.point_times:
                listed_times = _listed_times(rows[time], shapes.lengths, self._context)
                own = points.get("time", listed_times)
                points["time"] = np.where(np.isnan(listed_times), own, listed_times)
            return whole_trips(self._context, shapes.lengths, points, keys)
        order = self._order(rows)
        # A row's time serves as its step, since equal times may be reversed and a line's must not.
        for name in ["step"] if "step" in order else order:
            points[name.replace("time", "step")] = np.repeat(order[name], shapes.lengths)
        return self._by_id(whole_trips(self._context, shapes.lengths, points, keys).runs)

    def _usable(self, kinds: Ints) -> Mask:
        """The rows to keep. Those of the other kind than the schema's never go without a word."""
        notes, unfit = self._context.notes, [Kind.OTHER, Kind.UNREADABLE]
        if not self.lines:
            unfit = [Kind.LINE]
            drop_strays(np.count_nonzero(kinds == Kind.LINE), self._context)
        elif self._context.pinned:
            unfit.append(Kind.POINT)
            drop_strays(np.count_nonzero(kinds == Kind.POINT), self._context)
        else:
            notes.warn(
                "{count} rows among the lines are single points, and each is a trajectory: "
                "remove them if they are waypoints",
                np.count_nonzero(kinds == Kind.POINT),
            )
        notes.drop(NOT_LINES, self.lines and np.count_nonzero(kinds == Kind.OTHER))
        return ~np.isin(kinds, unfit)

    def _shapes(self, column: pl.Series) -> Shapes:
        shapes, context = parse_shapes(column, self._context), self._context
        bad = column.filter(shapes.kinds == Kind.UNREADABLE)
        if len(bad):
            mend = "write [[lon, lat], ...] or WKT, or choose another with --geometry-column"
            values.doubt_if_mostly(bad, len(column), "a point or a line", mend, context)
            notes = context.notes
            notes.warn("{count} geometries are malformed, such as {example}", len(bad), bad[0])
            notes.drop("rows with a malformed geometry", len(bad) if self.lines else 0)
        return shapes

    def _visible(self, rows: pl.DataFrame) -> Mask:
        if self.columns.visible is None:
            return np.ones(rows.height, np.bool_)
        hidden = values.says(rows[self.columns.visible], "false|f|no|0")
        self._context.notes.drop("rows that are marked as not visible", np.count_nonzero(hidden))
        return ~hidden

    def _points(self, rows: pl.DataFrame, points: dict[str, Floats]) -> Piece:
        if not (visible := self._visible(rows)).all():
            rows, points = rows.filter(visible), {k: v[visible] for k, v in points.items()}
        keys, lengths = _runs(self._keys(rows, len(points["x"])))
        runs = Runs(self._clean(keys), lengths, points | self._order(rows))
        return Piece(runs, "file") if self.columns.trajectory is None else self._by_id(runs)

    def _keys(self, rows: pl.DataFrame, count: int) -> pl.DataFrame:
        keys = no_ids(count, rows)
        for role, name in (("trajectory", self.columns.trajectory), ("user", self.columns.user)):
            if name is not None:
                column = rows[name]
                comparable = column.dtype.is_numeric() or column.dtype == pl.Categorical
                column = column if comparable else values.as_text(column, role)
                keys = keys.with_columns(column.alias(role))
        return keys

    def _clean(self, keys: pl.DataFrame) -> pl.DataFrame:
        keys = keys.with_columns(
            values.identifiers(ids, ids.name, typed=self._typed) for ids in keys if ids.name != FILE
        )
        if (
            not self._typed
            and "user" in keys
            and (rounded := values.is_rounded(keys["user"])).any()
        ):
            pinned = self._context.pinned
            self._context.notes.warn(
                "a spreadsheet has rounded user ids, such as {example}, so that "
                + ("they count as missing" if pinned else "different users count as one")
                + ": export them again as text",
                example=keys["user"].filter(rounded)[0],
            )
            keys = keys.with_columns(values.without(keys["user"], rounded)) if pinned else keys
        return keys

    def _by_id(self, runs: Runs) -> Piece:
        ids = runs.keys["trajectory"]
        if not self._typed and (rounded := values.is_rounded(ids)).any():
            self._context.doubt(
                f"a spreadsheet has rounded the id {quoted(ids.filter(rounded)[0])}, so that "
                "trajectories cannot be told apart: export the ids as text, or choose others with "
                "--trajectory-column"
            )
            ids = values.without(ids, rounded)
        if ids.has_nulls():
            named = ids.is_not_null().to_numpy()
            self._context.notes.drop(NO_ID, runs.lengths[~named].sum())
            runs = runs.take(np.flatnonzero(named))
        return Piece(runs, "id")

    def _order(self, rows: pl.DataFrame) -> dict[str, Floats]:
        columns, context = self.columns, self._context
        order: dict[str, Floats] = {}
        if columns.time is not None:
            dates = None if columns.date is None else rows[columns.date]
            order = read_times(rows[columns.time], context, dates)
        if columns.step is not None:
            order["step"] = values.coordinates(rows[columns.step], "step", context)
        return order
