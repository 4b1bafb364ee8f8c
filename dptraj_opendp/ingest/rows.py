"""Decode the rows of a table, of points or of one trip each, once a format has cut them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.data.points import Runs, find_runs
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import values
from dptraj_opendp.ingest.jobs import FILE, Context, Piece, isolated, no_ids
from dptraj_opendp.ingest.sharding import concatenate
from dptraj_opendp.ingest.times import read_times

_PROBE: Final = 4096
"""This many rows at the start of a batch are sampled to see whether equal ids come together."""


def check_columns(used: Sequence[str], names: Sequence[str]) -> None:
    """Refuse a header that lacks one of the schema's columns."""
    if missing := [name for name in used if name not in names]:
        shown = ", ".join(repr(name[:24]) for name in names[:12]) + ", ..." * (len(names) > 12)
        problem = f"the schema's column {missing[0]!r} is not among {shown}"
        raise InvalidInput(f"{problem}: mend the header, or write the schema again")


class RowDecoder:
    """A row decoder turns any rows of a table into points, each row by itself.

    Args:
        context: Its schema gives each column's role.
        typed: Whether the columns have types of their own, and were not read from text.
    """

    def __init__(self, context: Context, *, typed: bool = False) -> None:
        self.context, self.columns, self._typed = context, context.schema.columns, typed

    def parse(self, rows: pl.DataFrame) -> Piece:
        """Decode a table's rows into points, dropping each row on which decoding raises.

        The rows must have the schema's columns, and may have the `FILE` column.
        """

        def drop(row: pl.DataFrame) -> Piece:
            self.context.tell("undecodable_row")
            return self.decode(row[:0])

        if not self._typed:
            rows = rows.filter(~pl.all_horizontal(pl.exclude(FILE).is_null()))
        pieces = isolated(self.decode, rows, drop, guessed=self.context.guessed)
        return Piece(concatenate([piece.runs for piece in pieces]), pieces[0].scope)

    def decode(self, rows: pl.DataFrame) -> Piece:
        """Decode a table's rows into points. Unlike in `parse`, one bad row may make it raise."""
        columns, schema = self.columns, self.context.schema
        rows, lines = rows.filter(self.visible(rows)), schema.record == "line"
        if columns.geometry is None:
            start = self._position(rows, columns.lon, columns.lat)
            return self._two_ends(rows, start) if lines else self.points(rows, start)
        cells = rows[columns.geometry]
        if schema.geometry_format == "wkb":
            fits, lengths, x, y = values.from_wkb(cells, lines=lines)
        else:
            fits, lengths, x, y = values.from_pairs(cells)
        self.context.tell("other_geometries", cells.filter(~fits))
        rows, places = rows.filter(fits), self.context.placed(x, y)
        return self.lines(rows, lengths, places) if lines else self.points(rows, places)

    def visible(self, rows: pl.DataFrame) -> Mask:
        """Return which rows to keep: all but those whose `visible` column says false, no or 0."""
        if self.columns.visible is None:
            return np.ones(rows.height, np.bool_)
        hidden = values.says(rows[self.columns.visible], "false|f|no|0")
        self.context.tell("invisible", hidden.sum())
        return ~hidden

    def _position(self, rows: pl.DataFrame, lon: str | None, lat: str | None) -> dict[str, Floats]:
        """Decode two columns as `x` and `y`, with the signs that any hemisphere columns give."""
        x = values.coordinates(rows[str(lon)], "lon", self.context)
        y = values.coordinates(rows[str(lat)], "lat", self.context)
        x, y = (
            v if side is None else np.where(values.says(rows[side], "s|w|south|west"), -abs(v), v)
            for v, side in ((x, self.columns.east_west), (y, self.columns.north_south))
        )
        return self.context.placed(x, y)

    def _two_ends(self, rows: pl.DataFrame, start: dict[str, Floats]) -> Piece:
        """Return each row as a trip of two points, its origin `start` and its destination.

        A destination whose time is before the origin's loses its time, so that the two keep their
        order.
        """
        columns, missing = self.columns, np.full(rows.height, np.nan)
        end = self._position(rows, columns.end_lon, columns.end_lat)
        if columns.time is not None and self.context.schema.point_times:
            start |= read_times(rows[columns.time], self.context)
            end |= read_times(rows[columns.end_time], self.context) if columns.end_time else {}
            # Under a guessed schema an ambiguous date is kept apart in "time date", and the time
            # holds only the clock. Two such times can be compared only if their dates are equal.
            one_day = np.equal(*(np.nan_to_num(p.get("time date", missing)) for p in (start, end)))
            later = end.get("time", missing)
            end["time"] = np.where((later < start["time"]) & one_day, np.nan, later)
        # Column-major order interleaves the two arrays: start, end, start, end and so on.
        both = {k: np.ravel([start.get(k, missing), end.get(k, missing)], "F") for k in start | end}
        return self.lines(rows, np.full(rows.height, 2), both)

    def lines(self, rows: pl.DataFrame, lengths: Ints, points: dict[str, Floats]) -> Piece:
        """Return each row as a whole trajectory, which takes the next `lengths[i]` of `points`."""
        return Piece(Runs(self.keys(rows, join=False)[0], lengths, points), "run")

    def points(self, rows: pl.DataFrame, places: dict[str, Floats]) -> Piece:
        """Return each row as one point at the coordinates in `places`, with its ids and time."""
        runs = Runs(*self.keys(rows, join=True), places | self.order(rows))
        return Piece(runs, "file") if self.columns.trajectory is None else self.by_id(runs)

    def keys(self, rows: pl.DataFrame, *, join: bool) -> tuple[pl.DataFrame, Ints]:
        """Return the trajectory and user ids of the rows, and how many rows each entry stands for.

        With `join`, consecutive rows with equal ids may share an entry. Otherwise each has its own.
        """
        roles = {"trajectory": self.columns.trajectory, "user": self.columns.user}
        named = {role: rows[name].alias(role) for role, name in roles.items() if name is not None}
        for role, ids in named.items():
            named[role] = ids if ids.dtype.is_numeric() else values.as_text(ids, f"--{role}-column")
        keys = no_ids(rows.height, rows).with_columns(named.values())
        lengths = np.ones(rows.height, np.int64)
        # Runs only save room. Rows that start without any are shuffled, and each is left as one.
        if join and len(find_runs(keys[:_PROBE])[1]) <= 0.9 * _PROBE:
            keys, lengths = find_runs(keys)
        keys = keys.with_columns(values.identifiers(keys[k], typed=self._typed) for k in named)
        if "user" in keys and not self._typed:
            keys = keys.with_columns(self._unrounded(keys["user"]))
        return keys, lengths

    def by_id(self, runs: Runs) -> Piece:
        """Return the points that have a trajectory id, as a piece to be grouped by that id."""
        ids = runs.keys["trajectory"] if self._typed else self._unrounded(runs.keys["trajectory"])
        if ids.has_nulls():
            self.context.tell("no_id", runs.lengths[ids.is_null().to_numpy()].sum())
            runs = runs.take(np.flatnonzero(ids.is_not_null().to_numpy()))
        return Piece(runs, "id")

    def _unrounded(self, ids: pl.Series) -> pl.Series:
        """Set to null each id that a spreadsheet has rounded, such as 1.37E+18.

        Such an id would pool many people into one privacy unit.
        """
        self.context.tell("rounded_ids", ids.filter(rounded := ids.str.contains(values.ROUNDED)))
        return values.without(ids, rounded)

    def order(self, rows: pl.DataFrame) -> dict[str, Floats]:
        """Return each row's `time` in seconds and its `step`, if the schema names those columns."""
        time, step, date = self.columns.time, self.columns.step, self.columns.date
        dates = None if date is None else rows[date]
        order = {} if time is None else read_times(rows[time], self.context, dates)
        if step is not None:
            order["step"] = values.coordinates(rows[step], "step", self.context)
        return order
