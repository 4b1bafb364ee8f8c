"""Name the columns of a polars or Spark frame that is itself the input of a measurement.

Nothing is guessed here and no text is parsed: names and types are public, and no value can raise.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Final

import attrs
import polars as pl

from dptraj_opendp.core.data.points import group_unordered_points
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import InvalidArgument

BLANK: Final = (
    r"\A[\x00\t-\r \x85\xA0\x{1680}\x{2000}-\x{200A}\x{2028}\x{2029}\x{202F}\x{205F}\x{3000}]*\z"
)
"""This pattern matches an id of only white space and NULs. polars and Spark read it alike."""

_PER_SECOND = {"ms": 10**3, "us": 10**6, "ns": 10**9}


@attrs.frozen(kw_only=True)
class Columns:
    """These are the names of the columns of a polars or Spark frame of points.

    The points of a trajectory are ordered by `time`, then by `step`, then by their coordinates.

    Attributes:
        trajectory: The column of trajectory ids, as numbers or strings.
        lon: The column of longitudes, or of eastings.
        lat: The column of latitudes, or of northings.
        time: The column of datetimes or of seconds, or None.
        step: The column of integers that order the points, or None.
        user: The column of user ids. Leave it out: the privacy unit's identifier sets it.
    """

    trajectory: str = "trajectory_id"
    lon: str = "lon"
    lat: str = "lat"
    time: str | None = "timestamp"
    step: str | None = None
    user: str | None = None

    @property
    def names(self) -> list[str]:
        """These are the distinct names of the columns that are read."""
        return list(dict.fromkeys(name for name in attrs.astuple(self) if name is not None))

    def with_identifier(self, identifier: str) -> Columns:
        """Return these columns for a privacy unit whose ids are in the column `identifier`."""
        if self.user not in (None, identifier):
            raise InvalidArgument(
                f"the privacy unit is the column {identifier!r} but columns.user is {self.user!r}: "
                "leave columns.user out"
            )
        return self if identifier == self.trajectory else attrs.evolve(self, user=identifier)

    def check(self, schema: Mapping[str, pl.DataType]) -> None:
        """Raise `InvalidArgument` if a frame's `schema` lacks a column or has a wrong type."""
        if self.time is None and self.step is None:
            raise InvalidArgument("a frame's rows have no order: name a time or a step column")
        for role, name in attrs.asdict(self).items():
            if name is None:
                continue
            if name not in schema:
                raise InvalidArgument(
                    f"the {role} column {name!r} is not among {list(schema)}: "
                    f"name it with Columns({role}=...)"
                )
            kind = schema[name]
            if role in ("trajectory", "user"):
                usable, wanted = kind.is_numeric() or kind == pl.String, "numbers or strings"
            elif role == "step":
                usable, wanted = kind.is_integer(), "integers"
            elif role == "time":
                usable, wanted = kind.is_numeric() or kind == pl.Datetime, "datetimes or seconds"
            else:
                usable, wanted = kind.is_numeric(), "numbers"
            if not usable:
                raise InvalidArgument(f"the column {name!r} holds {kind}: cast it to {wanted}")

    def group(self, frame: pl.DataFrame) -> Trajectories:
        """Return the trajectories of `frame`, whatever the order of its rows."""
        return group_unordered_points(self.table(frame), keep_times=True)

    def table(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Return `frame` with the columns that `group_points` takes, and with times in seconds.

        Blank and NaN ids become null. No value affects how another is converted.
        """
        keys = {"trajectory": self.trajectory, "user": self.user, "step": self.step}
        chosen = {role: pl.col(name) for role, name in keys.items() if name is not None}
        for role, name in keys.items():
            # These ids are missing. As values, they would pool many people into one unit.
            if name is not None and frame.schema[name].is_float():
                chosen[role] = pl.col(name).fill_nan(None)
            elif name is not None and frame.schema[name] == pl.String:
                chosen[role] = pl.when(~pl.col(name).str.contains(BLANK)).then(pl.col(name))
        chosen["x"] = pl.col(self.lon).cast(pl.Float64, strict=False)
        chosen["y"] = pl.col(self.lat).cast(pl.Float64, strict=False)
        if self.time is not None:
            kind = frame.schema[self.time]
            if isinstance(kind, pl.Datetime):
                # Whole seconds stay exact, so a pause of exactly the split gap is never cut.
                ticks, per_second = pl.col(self.time).to_physical(), _PER_SECOND[kind.time_unit]
                chosen["time"] = ticks // per_second + ticks % per_second * (1 / per_second)
            else:
                chosen["time"] = pl.col(self.time).cast(pl.Float64, strict=False)
        return frame.select(**chosen)
