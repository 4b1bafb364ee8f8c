"""Make trajectories of each shard, drop impossible points, and count for the report."""

from __future__ import annotations

import threading
from collections import Counter
from typing import Final

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Box, Floats, Mask
from dptraj_opendp.core.data.points import Runs, group_runs, no_fix, on_earth
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.pieces import EMPTY
from dptraj_opendp.io.report import Report, quoted
from dptraj_opendp.io.sharding import Hashes, Repeats
from dptraj_opendp.io.tasks import Walk

NO_TIMES: Final = "the points have no times to split trips by or to count (--time-column)"


class Census:
    """Finishes shards, on any thread, and then reports on all of them."""

    def __init__(self, walk: Walk, box: Box | None, *, keep_times: bool, timed: bool) -> None:
        self._walk, self._notes, self._box = walk, walk.notes, box
        formats = walk.notes.formats if walk.schema is None else [walk.schema.format]
        self._planar = walk.common.planar or "dat" in formats
        self._keep_times, self._timed = keep_times, timed
        self._has_users = "user" in walk.notes.columns
        self._counts: Counter[str] = Counter()
        self._users: list[Hashes] = []
        self._ids = Repeats()
        self._lock = threading.Lock()

    def finish(self, runs: Runs) -> tuple[Trajectories, pl.DataFrame]:
        """The shard's trajectories and their keys. Every shard has users, or times, if any has."""
        keys, values = runs.keys, self._walk.calendar.resolve(runs.values)
        if self._has_users and "user" not in keys:
            keys = keys.with_columns(pl.lit(None, pl.String).alias("user"))
        if self._keep_times and self._timed and "time" not in values:
            values = {**values, "time": np.full(len(values["x"]), np.nan)}
        trips, keys = group_runs(Runs(keys, runs.lengths, values), keep_times=self._keep_times)
        self._check_ids(keys)
        counts: Counter[str] = Counter()
        trips = trips.keep_points(self._usable(trips.x, trips.y, counts))
        filled = trips.lengths > 0
        if not filled.all():
            self._notes.drop(EMPTY, len(trips) - int(filled.sum()))
            trips, keys = _without_empty(trips, filled), keys.filter(filled)
        counts.update(trajectories=len(trips), points=len(trips.x))
        if self._box is not None and len(trips):
            inside = self._box.contains(trips.x, trips.y)
            counts["points in box"] = int(np.count_nonzero(inside))
            counts["in box"] = int(np.logical_or.reduceat(inside, trips.offsets[:-1]).sum())
        users = np.empty(0, np.uint64)
        if self._has_users:
            counts["no user"] = keys["user"].null_count()
            users = keys["user"].drop_nulls().hash().unique().to_numpy()
        with self._lock:
            self._counts.update(counts)
            self._users.append(users)
        return trips, keys

    def _check_ids(self, keys: pl.DataFrame) -> None:
        by_id = keys.filter(pl.col("part") < 0)
        if by_id["part"].n_unique() > 1:
            repeated = by_id.filter(by_id.drop("part").is_duplicated())
            if repeated.height:
                raise InvalidInput(
                    f"the trajectory id {quoted(repeated['trajectory'][0])} is in more than one "
                    "file: give --same-ids merge if it is one trajectory, or --same-ids separate "
                    "if each file numbers its own"
                )
        if self._has_users:
            named = keys.filter(pl.col("trajectory").is_not_null())
            hashes = named["trajectory"].hash(1) ^ named["part"].clip(lower_bound=0).hash(2)
            with self._lock:
                self._ids.add(hashes.to_numpy())

    def _usable(self, x: Floats, y: Floats, counts: Counter[str]) -> Mask:
        notes = self._notes
        counts["read"] = len(x)
        if self._box is not None:
            counts["swapped in box"] = int(np.count_nonzero(self._box.contains(y, x)))
        usable = np.isfinite(x) & np.isfinite(y)
        known = int(np.count_nonzero(usable))
        notes.drop("points with a missing or unreadable coordinate", len(x) - known)
        if self._planar:
            return usable
        usable = on_earth(x, y)
        counts["off earth"] = known - int(np.count_nonzero(usable))
        notes.drop("points outside the range of degrees", counts["off earth"])
        if counts["off earth"]:
            counts["swapped on earth"] = int(np.count_nonzero(on_earth(y, x) & ~usable))
        unfixed = no_fix(x, y)
        notes.drop("points at (0, 0)", int(np.count_nonzero(unfixed)))
        keep: Mask = usable & ~unfixed
        return keep

    def report(self, *, times_wanted: bool) -> Report:
        """The report, once every shard is finished."""
        self._warn(times_wanted)
        notes, counts, boxed = self._notes, self._counts, self._box is not None
        return Report(
            trajectories=counts["trajectories"],
            points=counts["points"],
            users=pl.Series(np.concatenate(self._users)).n_unique() if self._has_users else None,
            user_column=notes.columns.get("user"),
            trajectories_in_box=counts["in box"] if boxed else None,
            points_in_box=counts["points in box"] if boxed else None,
            planar=self._planar,
            formats=dict(notes.formats),
            columns=notes.columns,
            guesses=tuple(notes.guesses if self._walk.schema is None else ()),
            dropped=dict(sorted(notes.dropped.items())),
            warnings=notes.warnings,
        )

    def _warn(self, times_wanted: bool) -> None:
        notes, counts = self._notes, self._counts
        half = counts["read"] / 2
        if counts["swapped on earth"] > half or (
            counts["swapped in box"] > 2 * counts["points in box"]
        ):
            notes.warn(
                "latitude and longitude look swapped, in the data or in the box: the box is "
                "W,S,E,N with longitude first, and --swap-axes exchanges them in the data"
            )
        elif counts["off earth"] > half:
            notes.warn("most coordinates are not degrees: give --crs or --planar if projected")
        if not counts["points"]:
            notes.warn("the input has no usable point, so any result is noise alone")
        elif self._box is not None and not counts["points in box"]:
            notes.warn(f"no point is in the box {self._box}, so any result is noise alone")
        if times_wanted and not self._timed and counts["points"]:
            notes.warn(NO_TIMES)
        notes.warn(
            "{count} trajectories have no user id, so user-level privacy drops them",
            counts["no user"],
        )
        notes.warn(
            "{count} trajectories share their id with one of another user, and each counts as a "
            "record of its own: give --user-column none if the id alone names a trajectory",
            self._ids.count(),
        )


def _without_empty(trips: Trajectories, filled: Mask) -> Trajectories:
    users = None if trips.users is None else trips.users[filled]
    return attrs.evolve(trips, offsets=trips.offsets[np.append(True, filled)], users=users)
