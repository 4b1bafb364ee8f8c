"""Find the hour of the day or the week on the clocks of a time zone."""

from __future__ import annotations

from typing import Final, Literal

import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.errors import InvalidArgument

Period = Literal["day", "week"]

HOURS: Final[dict[str, int]] = {"day": 24, "week": 168}
"""This gives the number of hours in each period over which start times can be counted."""

MAX_SECONDS: Final = 2.0**33
"""A time more than this many seconds from 1970 counts as missing.

That leaves the years 1697 to 2242.
"""

_MONDAY: Final = 96
"""The first Monday of 1970 began this many hours into that year."""


def check_period(period: object) -> None:
    """Refuse any period but "day" and "week"."""
    if not isinstance(period, str) or period not in HOURS:
        raise InvalidArgument(f"times must be 'day' or 'week', not {period!r:.40}")


def check_timezone(name: object) -> None:
    """Refuse a name that the IANA time zone database lacks."""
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
    """Return which values are usable as seconds since 1970. NaN and infinity are not."""
    return np.abs(seconds) <= MAX_SECONDS


def hour_of_week(seconds: Floats, timezone: str) -> Ints:
    """Return the local hour of the week, from 0 to 167, of each time in seconds since 1970.

    Hour 0 starts at midnight on Monday morning, on the clocks of the IANA `timezone`.
    """
    instants = pl.Series(np.floor(seconds).astype(np.int64) * 1000).cast(pl.Datetime("ms", "UTC"))
    shown = instants.dt.convert_time_zone(timezone).dt.replace_time_zone(None)
    hours: Ints = (shown.to_physical().to_numpy() // 3_600_000 - _MONDAY) % HOURS["week"]
    return hours
