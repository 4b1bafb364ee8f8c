"""Count the files, ids and points of an input for the report. None of it is private."""

from __future__ import annotations

import hashlib
import threading
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import PurePath
from typing import TYPE_CHECKING, Final

import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Box, Ints
from dptraj_opendp.core.data.points import no_fix, on_earth
from dptraj_opendp.core.data.trajectories import Trajectories, offsets_of
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.jobs import Piece
from dptraj_opendp.ingest.sharding import Hashes, Repeats
from dptraj_opendp.ingest.times import DAY
from dptraj_opendp.io.report import EMPTY, Notes, Report, quoted
from dptraj_opendp.io.schema.value import Schema

if TYPE_CHECKING:
    from dptraj_opendp.io.context import ReadContext

NO_TIMES: Final = "the points have no times to split trips by or to count (--time-column)"
"""This is the warning for an input without times, when a release needs them."""


class Statistics:
    """This counts the files, ids and points of one input as it is read, and builds its report.

    Readers call `file` for each file, `piece` for each parsed stretch of one, and `shard` for each
    finished batch of trajectories. They do so through `ReadContext.tell`.

    Attributes:
        schemas: This maps each schema under which points were read to the name of its first file.
        row_ids: This counts repeats among the ids of rows that are trajectories of their own.
        scopes: Rows made trajectories in these ways, which `Piece.scope` names.
        timed: This says whether any points came with times.
    """

    def __init__(self, box: Box | None = None) -> None:
        self.box, self.timed = box, False
        self.schemas: dict[Schema, str] = {}
        self.scopes: set[str] = set()
        self.row_ids, self._ids = Repeats(), Repeats()
        self._ids_anywhere, self._ids_in_files = Repeats(), Repeats()
        self._counts: Counter[str] = Counter()
        self._users: list[Hashes] = [np.empty(0, np.uint64)]
        self._names: dict[tuple[str, ...], str] = {}
        self._heads: set[bytes] = set()
        self._users_folder: PurePath | None = None
        self._lock = threading.Lock()

    def file(
        self, context: ReadContext, name: str, place: PurePath, head: bytes, folder: PurePath
    ) -> None:
        """Count an input file, and warn if it is empty or seems to be a copy of another.

        A trajectory that is read twice is protected less than the stated guarantee. Copies are
        recognised by their path `place`, or by their first bytes, `head`.
        """
        notes, schema = context.notes, context.schema
        if not head and schema.format != "dat":
            notes.warn("{count} files are empty, such as {example}", 1, PurePath(name).name)
            return
        notes.formats[schema.format] += 1
        if (other := self._names.get(place.parts)) is not None:
            if other != name:
                problem = f"it is {other} again, but for its packing: keep one of the two"
                context.refuse_if_guessed(problem)
            said = "{count} files, such as {example}, have the name of another, and both were read"
            notes.warn(f"{said}: remove one if they hold the same trips", example=place.name)
        if (digest := hashlib.sha256(head).digest()) in self._heads and len(head) > 100:
            said = "{count} files, such as {example}, start like copies of others"
            why = "a trajectory that is there twice is protected less, so remove the copies"
            notes.warn(f"{said}: {why}", example=place.name)
        self._names.setdefault(place.parts, name)
        self._heads.add(digest)
        self._users_folder = self._users_folder or folder.parent
        if schema.user_from == "folder" and folder.parent != self._users_folder:
            notes.warn(
                "the folders that name users, such as {example}, lie in different places. Only the "
                "name of the folder or archive just above a file counts, so folders of one name "
                "are one user, and one person's several folders are several users",
                example=folder.name,
            )

    def piece(
        self, context: ReadContext, piece: Piece, keys: pl.DataFrame, files: Ints, name: str
    ) -> None:
        """Note the schema, times and ids of a parsed stretch of the input, for later warnings.

        For each run of consecutive points, `keys` has its trajectory's ids and `files` the number
        of its file. `name` is that of the first file.
        """
        schema, columns = context.schema, context.schema.columns
        self.scopes.add(piece.scope)
        self.schemas.setdefault(schema, name)
        if "time" in piece.runs.values:
            self.timed = True
            _warn_of_outlying_times(piece, context.notes)
        if piece.scope == "run":
            self.row_ids.add(keys["trajectory"].drop_nulls().hash().to_numpy())
        merged = piece.scope == "id" and not context.guessed and schema.same_ids == "merge"
        if merged and columns.trajectory != columns.user and not self._ids_anywhere.full:
            ids = keys.hash_rows()
            pairs = pl.DataFrame({"id": ids, "pair": ids ^ pl.Series(files).hash()}).unique("pair")
            self._ids_anywhere.add(pairs["id"].to_numpy())
            self._ids_in_files.add(pairs["pair"].to_numpy())

    def shard(
        self, context: ReadContext, read: Trajectories, kept: Trajectories, keys: pl.DataFrame
    ) -> None:
        """Count a batch of trajectories as it was `read`, and as `kept` without invalid points."""
        notes, x, y, box = context.notes, read.x, read.y, self.box
        _refuse_ids_in_two_files(keys)
        filled = kept.lengths > 0
        counts = Counter(read=len(x), points=len(kept.x), trajectories=int(filled.sum()))
        notes.drop(EMPTY, len(kept) - counts["trajectories"])
        if len(kept.x) < len(x):
            known = np.isfinite(x) & np.isfinite(y)
            notes.drop("points with a missing or unreadable coordinate", np.count_nonzero(~known))
            if not is_planar(context):
                off = known & ~on_earth(x, y)
                counts["off earth"] = int(off.sum())
                counts["swapped on earth"] = int(np.count_nonzero(on_earth(y, x) & off))
                notes.drop("points outside the range of degrees", counts["off earth"])
                notes.drop("points at (0, 0)", np.count_nonzero(no_fix(x, y)))
        if box is not None:
            inside = box.contains(kept.x, kept.y)
            counts["points in box"] = int(np.count_nonzero(inside))
            if 2 * counts["points in box"] < len(x):  # Otherwise a swap cannot fit much better.
                counts["swapped in box"] = int(np.count_nonzero(box.contains(y, x)))
            counts["in box"] = int(np.logical_or.reduceat(inside, kept.offsets[:-1][filled]).sum())
        with self._lock:
            if "user" in keys:
                users, named = keys["user"].filter(filled), keys.drop_nulls("trajectory")
                counts["no user"] = users.null_count()
                self._users.append(users.drop_nulls().hash().unique().to_numpy())
                hashes = named["trajectory"].hash(1) ^ named["part"].clip(lower_bound=0).hash(2)
                self._ids.add(hashes.to_numpy())
            self._counts.update(counts)

    def report(self, context: ReadContext, columns: dict[str, str], times_wanted: bool) -> Report:
        """Return the report on the whole input, once all its trajectories have been counted.

        `columns` maps each role to the column that was read. With `times_wanted`, an input without
        times gets a warning.
        """
        notes, counts, boxed = context.notes, self._counts, self.box is not None
        self._warn(notes, times_wanted)
        users = pl.Series(np.concatenate(self._users)).n_unique()
        return Report(
            trajectories=counts["trajectories"],
            points=counts["points"],
            users=users if "user" in columns else None,
            user_column=columns.get("user"),
            trajectories_in_box=counts["in box"] if boxed else None,
            points_in_box=counts["points in box"] if boxed else None,
            planar=is_planar(context),
            formats=dict(notes.formats),
            columns=columns,
            guesses=tuple(notes.guesses if context.guessed else ()),
            dropped=dict(sorted(notes.dropped.items())),
            warnings=notes.warnings,
        )

    def _warn(self, notes: Notes, times_wanted: bool) -> None:
        """Add the warnings that need the counts of the whole input."""
        counts = self._counts
        half, inside = counts["read"] / 2, counts["points in box"]
        if counts["swapped on earth"] > half or counts["swapped in box"] > 2 * inside:
            notes.warn(
                "latitude and longitude look swapped, in the data or in the box: the box is "
                "W,S,E,N with longitude first, and --swap-axes exchanges them in the data"
            )
        elif counts["off earth"] > half:
            notes.warn(
                "most coordinates are not degrees: give --crs or --planar if projected, or set a "
                "schema's scale if they are multiples of degrees (11930465 for semicircles)"
            )
        if not counts["points"]:
            notes.warn("the input has no usable point, so any result is noise alone")
        elif self.box is not None and not inside:
            notes.warn(f"no point is in the box {self.box}, so any result is noise alone")
        if times_wanted and not self.timed and counts["points"]:
            notes.warn(NO_TIMES)
        said = "{count} trajectories have no user id, so user-level privacy drops them"
        notes.warn(said, counts["no user"])
        notes.warn(
            "{count} trajectories share their id with one of another user, and each counts as a "
            "record of its own: give --user-column none if the id alone names a trajectory",
            self._ids.count(),
        )
        notes.warn(
            "{count} rows repeat the id of another, and each is still a trajectory of its own: "
            "give --join-rows if they are parts of one",
            self.row_ids.count(),
        )
        notes.warn(
            "{count} trajectory ids come again in another file, and their points were merged into "
            'one trajectory: if each file numbers its own trips, set same_ids = "separate"',
            notes.formats.total() > 1 and self._ids_anywhere.count() - self._ids_in_files.count(),
        )


def is_planar(context: ReadContext) -> bool:
    """Return whether the coordinates that were read are not degrees."""
    schema = context.schema
    return schema.planar or schema.format == "dat" or "dat" in context.notes.formats


def _refuse_ids_in_two_files(keys: pl.DataFrame) -> None:
    """Raise `InvalidInput` if a trajectory id is in two files and `--same-ids` was not given.

    Without that option, the column `part` of `keys` holds minus the number of each one's file.
    """
    by_id = keys.filter(pl.col("part") < 0)
    if by_id["part"].n_unique() > 1 and (twice := by_id.drop("part").is_duplicated()).any():
        raise InvalidInput(
            f"the trajectory id {quoted(by_id['trajectory'].filter(twice)[0])} is in more than one "
            "file: give --same-ids merge if it is one trajectory, or --same-ids separate if each "
            "file numbers its own"
        )


@np.errstate(all="ignore")
def _warn_of_outlying_times(piece: Piece, notes: Notes) -> None:
    """Warn of times that are far earlier than the time of the point before them.

    Far means over a day within a line, and over a year in a table of points. A table in which more
    than about 1% of the times are like that is merely shuffled, and gets no warning.
    """
    times = piece.runs.values["time"]
    falls = times[1:] < times[:-1] - (DAY if piece.scope == "run" else 365 * DAY)
    falls[offsets_of(piece.runs.lengths)[1:-1] - 1] = False
    rows = np.flatnonzero(falls)
    if len(rows) and (piece.scope == "run" or len(rows) <= 1 + len(times) / 100):
        pair, near = times[rows[0] : rows[0] + 2], times[max(rows[0] - 2, 0) : rows[0] + 4]
        outlier = np.clip(pair[np.argmax(np.abs(pair - np.nanmedian(near)))], -6e10, 2e11)
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=outlier)
        notes.warn(
            "{count} times are far out of order, such as {example}, and their points were moved to "
            "fit them: mend them, or give --time-column none to keep the order of the file",
            len(rows),
            f"{moment:%Y-%m-%dT%H:%M:%S}",
        )
