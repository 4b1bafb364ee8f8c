"""Group a table of points into trajectories. Every engine and every reader uses this one rule.

The table has the columns `trajectory`, `x` and `y`, and optionally `user`, `time` (seconds) and
`step`. A trajectory is the set of rows that share `user` and `trajectory`, and the order of its
points depends on those rows alone:

1. Rows are taken in the order of `step`, or else in the order in which they stand.
2. A row without a time takes the time of the row before it, or else of the first that has one.
3. Points are sorted by time. Equal times keep their order, which is reversed if the
   trajectory's first row is later than its last (a file that lists the newest first).
"""

from __future__ import annotations

import numpy as np
import polars as pl

from dptraj_opendp.grid import Floats, Ints
from dptraj_opendp.paths import NO_USER, Trajectories, offsets_of, spans


def group_points(table: pl.DataFrame, *, keep_times: bool = False) -> Trajectories:
    """Apply the module's rule. Rows without a trajectory id are dropped."""
    if table["trajectory"].has_nulls():
        table = table.filter(pl.col("trajectory").is_not_null())
    if "step" in table.columns and not table["step"].is_sorted():
        table = table.sort("step", nulls_last=True, maintain_order=True)
    order, offsets, users = _gather_rows(table)

    def column(name: str) -> Floats:
        values = table[name].cast(pl.Float64).to_numpy()
        return values if order is None else values[order]

    x, y = column("x"), column("y")
    if "time" not in table.columns:
        return Trajectories(x, y, offsets, users)
    times = _fill_times(column("time"), offsets)
    by_time = _time_order(times, offsets)
    if by_time is not None:
        x, y, times = x[by_time], y[by_time], times[by_time]
    return Trajectories(x, y, offsets, users, times if keep_times else None)


def group_unordered_points(table: pl.DataFrame, *, keep_times: bool = False) -> Trajectories:
    """Like `group_points`, for a table whose row order means nothing: values settle all ties."""
    by = [name for name in ("step", "time", "x", "y") if name in table.columns]
    table = table.sort(by, nulls_last=True).drop("step", strict=False)
    return group_points(table, keep_times=keep_times)


def _gather_rows(table: pl.DataFrame) -> tuple[Ints | None, Ints, Ints | None]:
    """The row order that brings each trajectory together (None if it is), offsets and users."""
    keys = [name for name in ("trajectory", "user") if name in table.columns]
    changed = pl.any_horizontal(pl.col(key).ne_missing(pl.col(key).shift()) for key in keys)
    starts = np.flatnonzero(table.select(changed).to_series().to_numpy())
    lengths = np.diff(starts, append=table.height)
    runs = table.select(keys)[starts]
    order = None
    if runs.n_unique() < runs.height:
        first_run = runs.with_row_index().select(pl.col("index").min().over(keys))
        group = first_run.to_series().to_numpy()
        by_group = first_run.select(pl.arg_sort_by("index", maintain_order=True))
        ranked = by_group.to_series().to_numpy()
        order = spans(starts[ranked], lengths[ranked])
        firsts = np.flatnonzero(group == np.arange(len(group)))
        lengths = np.bincount(group, weights=lengths)[firsts].astype(np.int64)
        runs = runs[firsts]
    users = None
    if "user" in keys:
        first_trip = pl.when(pl.col("user").is_not_null()).then(pl.col("index").min().over("user"))
        codes = runs.with_row_index().select(first_trip.cast(pl.Int64).fill_null(NO_USER))
        users = codes.to_series().to_numpy()
    return order, offsets_of(lengths), users


def _fill_times(times: Floats, offsets: Ints) -> Floats:
    missing = np.flatnonzero(np.isnan(times))
    if len(missing) in (0, len(times)):
        return times
    known = np.flatnonzero(~np.isnan(times))
    trajectory = np.searchsorted(offsets, missing, side="right") - 1
    start, end = offsets[trajectory], offsets[trajectory + 1]
    following = np.searchsorted(known, missing)
    source = missing
    for neighbour in (following, following - 1):  # The earlier row comes last, so it wins.
        row = known[np.clip(neighbour, 0, len(known) - 1)]
        source = np.where((row >= start) & (row < end), row, source)
    times = times.copy()
    times[missing] = times[source]
    return times


def _time_order(times: Floats, offsets: Ints) -> Ints | None:
    """The permutation that sorts each trajectory by time, or None if all are sorted."""
    falls = times[1:] < times[:-1]
    falls[offsets[1:-1] - 1] = False
    if not falls.any():
        return None
    unsorted = np.unique(np.searchsorted(offsets, np.flatnonzero(falls), side="right") - 1)
    start, end = offsets[unsorted], offsets[unsorted + 1]
    rows = spans(start, end - start)
    direction = np.repeat(np.where(times[start] > times[end - 1], -1, 1), end - start)
    keys = pl.DataFrame(
        {"trip": np.repeat(unsorted, end - start), "time": times[rows], "tie": rows * direction}
    )
    order = np.arange(len(times))
    order[rows] = rows[keys.select(pl.arg_sort_by(keys.columns)).to_series().to_numpy()]
    return order
