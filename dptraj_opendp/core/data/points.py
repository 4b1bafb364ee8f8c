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

from typing import Final

import attrs
import numpy as np
import polars as pl
from numpy.typing import NDArray

from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import (
    NO_USER,
    Trajectories,
    offsets_of,
    run_starts,
    spans,
)

LONGITUDES: Final = (-180, 360)
"""A usable longitude lies between these degrees. Data about the Pacific may run from 0 to 360."""

LATITUDES: Final = (-90, 90)
"""A usable latitude lies between these degrees."""


def on_earth(x: Floats, y: Floats) -> Mask:
    """Return which points have a possible longitude `x` and latitude `y`. NaN is not possible."""
    return (x >= LONGITUDES[0]) & (x <= LONGITUDES[1]) & (y >= LATITUDES[0]) & (y <= LATITUDES[1])


def no_fix(x: Floats, y: Floats) -> Mask:
    """Return which points are at (0, 0), where receivers put what they could not locate."""
    at_zero: Mask = (x == 0) & (y == 0)
    return at_zero


def usable_points(x: Floats, y: Floats, *, planar: bool) -> Mask:
    """Return which points have usable coordinates, judging each point by itself.

    Planar coordinates must be finite. Degrees must be in range, and not (0, 0).
    """
    return np.isfinite(x) & np.isfinite(y) if planar else on_earth(x, y) & ~no_fix(x, y)


@attrs.frozen(eq=False, repr=False)
class Runs:
    """This table of points stores ids once for each run, which is consecutive rows with equal ids.

    Attributes:
        keys: One row for each run. Runs with equal rows belong to one trajectory.
        lengths: The number of points in each run, at least one.
        values: `x`, `y` and optionally `time` and `step` for every point, NaN if missing.
    """

    keys: pl.DataFrame
    lengths: Ints
    values: dict[str, Floats]

    def take(self, indices: Ints) -> Runs:
        """Return the runs at these positions, with their keys and points."""
        keys = self.keys.rechunk()[indices]
        return Runs(keys, self.lengths[indices], self.values_of(indices))

    def values_of(self, indices: Ints) -> dict[str, Floats]:
        """Return the coordinates, times and steps of the points of the runs at these positions."""
        rows = indices
        if (self.lengths != 1).any():
            rows = spans(offsets_of(self.lengths)[indices], self.lengths[indices])
        return {name: column.take(rows) for name, column in self.values.items()}


def group_points(table: pl.DataFrame, *, keep_times: bool = False) -> Trajectories:
    """Group rows into trajectories, in order of step and time. Rows without an id are dropped."""
    if table["trajectory"].has_nulls():
        table = table.filter(pl.col("trajectory").is_not_null())
    keys, lengths = find_runs(table.select(k for k in ("trajectory", "user") if k in table.columns))
    values: dict[str, Floats] = {
        name: table[name].cast(pl.Float64, strict=False).to_numpy()
        for name in ("x", "y", "time", "step")
        if name in table.columns
    }
    return group_runs(Runs(keys, lengths, values), keep_times=keep_times)[0]


def group_unordered_points(table: pl.DataFrame, *, keep_times: bool = False) -> Trajectories:
    """Group rows whose order means nothing into trajectories. Their values settle all ties."""
    by = [name for name in ("step", "time", "x", "y") if name in table.columns]
    table = table.sort(by, nulls_last=True).drop("step", strict=False)
    return group_points(table, keep_times=keep_times)


def find_runs(keys: pl.DataFrame) -> tuple[pl.DataFrame, Ints]:
    """Return the first row and the length of each run of consecutive, equal rows in `keys`."""
    changed = np.zeros(keys.height, dtype=np.bool_)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:].ne_missing(key[:-1]).to_numpy()
    return keys.filter(changed), np.diff(np.flatnonzero(changed), append=keys.height)


def group_runs(runs: Runs, *, keep_times: bool = False) -> tuple[Trajectories, pl.DataFrame]:
    """Join runs of points that have equal ids into trajectories, in order of step and time.

    It returns the trajectories, and a table with the ids of each.
    """
    runs = _join_runs(runs)
    values, offsets = runs.values, offsets_of(runs.lengths)
    if "step" in values:
        steps = np.where(np.isnan(values["step"]), np.inf, values["step"])
        values = _sort_within(values, steps, offsets, may_reverse=False)
    if "time" in values:
        values = {**values, "time": _fill_times(values["time"], offsets)}
        values = _sort_within(values, values["time"], offsets, may_reverse=True)
    users = None
    if "user" in runs.keys.columns:
        missing = runs.keys["user"].is_null().to_numpy()
        users = np.where(missing, NO_USER, _first_equal_row(runs.keys.select("user")))
    times = values.get("time") if keep_times else None
    return Trajectories(values["x"], values["y"], offsets, users, times), runs.keys


def _first_equal_row(keys: pl.DataFrame) -> Ints:
    """Return, for each row of `keys`, the position of the first row that equals it.

    Rows are matched by their hashes, and by their values instead if two hashes collide.
    """
    bits = keys.height.bit_length()
    order, hashes = _ranked((keys.hash_rows().to_numpy().astype(np.uint64) >> bits + 1), bits)
    starts = np.flatnonzero(run_starts(hashes))
    first = np.empty_like(order)
    first[order] = np.repeat(order[starts], np.diff(starts, append=len(order)))
    if keys[first].equals(keys):
        return first
    exact = keys.with_row_index().select(pl.col("index").first().over(keys.columns))
    return exact.to_series().to_numpy().astype(np.int64)


def _ranked(codes: NDArray[np.integer], bits: int) -> tuple[Ints, Ints]:
    """Return the stable order of the codes, and the codes in that order.

    There must be fewer than `2**bits` of them, each below `2**(63 - bits)`.
    """
    packed = codes.astype(np.int64)
    packed <<= bits
    packed |= np.arange(len(codes))
    packed.sort()
    return packed & 2**bits - 1, packed >> bits


def _join_runs(runs: Runs) -> Runs:
    """Merge all the runs of points that have equal ids into one, keeping their rows in order."""
    if 2 * len(runs.lengths) <= len(runs.values["x"]):  # Shorter runs are seldom in order.
        keys, counts = find_runs(runs.keys)
        runs = Runs(keys, np.diff(offsets_of(runs.lengths)[offsets_of(counts)]), runs.values)
        if keys.hash_rows().n_unique() == keys.height:
            return runs
    first = _first_equal_row(runs.keys)
    order, leader = _ranked(first, len(first).bit_length())
    starts = np.flatnonzero(run_starts(leader))
    lengths = np.add.reduceat(runs.lengths[order], starts)
    return Runs(runs.keys[leader[starts]], lengths, runs.values_of(order))


def _fill_times(times: Floats, offsets: Ints) -> Floats:
    """Give each point without a time the last known time before it in its own trajectory.

    If there is none, it takes the first known time after it, or else stays NaN.
    """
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


def _sort_within(
    values: dict[str, Floats], by: Floats, offsets: Ints, *, may_reverse: bool
) -> dict[str, Floats]:
    """Sort the points of each trajectory by `by`, stably, in every column of `values`.

    With `may_reverse`, a trajectory whose first `by` is above its last is reversed first, so that
    ties come out right in a file that lists the newest point first.
    """
    falls = by[1:] < by[:-1]
    falls[offsets[1:-1] - 1] = False
    if not falls.any():
        return values
    unsorted = np.flatnonzero(np.logical_or.reduceat(np.append(falls, False), offsets[:-1]))
    start, end = offsets[unsorted], offsets[unsorted + 1]
    rows = spans(start, end - start)
    reverse = np.repeat(may_reverse & (by[start] > by[end - 1]), end - start)
    source = np.where(reverse, np.repeat(start + end - 1, end - start) - rows, rows)
    # Complex numbers sort by their real part first, and a stable sort keeps ties in order.
    keys = np.empty(len(rows), dtype=np.complex128)
    keys.real, keys.imag = np.repeat(unsorted, end - start), by[source]
    order = np.arange(len(by))
    order[rows] = source[np.argsort(keys, kind="stable")]
    return {name: column[order] for name, column in values.items()}
