"""The hours of a named clock."""

from __future__ import annotations

from typing import Final, Literal

import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.errors import InvalidArgument

Period = Literal["day", "week"]

HOURS: Final[dict[str, int]] = {"day": 24, "week": 168}

MAX_SECONDS: Final = 2.0**33
"""From 1970, either way: the years 1697 to 2242. Any other time counts as missing."""

_MONDAY: Final = 96
"""The hour since 1970 at which a week first began."""


def check_period(period: object) -> None:
    """Refuse anything but a `Period`."""
    if not isinstance(period, str) or period not in HOURS:
        raise InvalidArgument(f"times must be 'day' or 'week', not {period!r:.40}")


def check_timezone(name: object) -> None:
    """Refuse a name that the time zone database lacks."""
    try:
        if isinstance(name, str) and name not in ("", "*"):
            hour_of_week(np.zeros(1), name)
            return
    except (pl.exceptions.PolarsError, ValueError):
        pass
    raise InvalidArgument(
        f"the time zone {name!r:.60} is unknown: give an IANA name, such as Europe/Lisbon or UTC"
    )


def is_time(seconds: Floats) -> Mask:
    """Which values are times. NaN and infinity are not."""
    return np.abs(seconds) <= MAX_SECONDS


def hour_of_week(seconds: Floats, timezone: str) -> Ints:
    """The hour that the zone's clocks showed at each time, from 0 at the start of Monday."""
    instants = pl.Series(np.floor(seconds).astype(np.int64) * 1000).cast(pl.Datetime("ms", "UTC"))
    shown = instants.dt.convert_time_zone(timezone).dt.replace_time_zone(None)
    hours: Ints = (shown.to_physical().to_numpy() // 3_600_000 - _MONDAY) % HOURS["week"]
    return hours
