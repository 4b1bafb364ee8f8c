"""Parse the period that a release covers, which its publisher writes as `FROM/UNTIL`."""

from __future__ import annotations

import zoneinfo
from datetime import datetime

from dptraj_opendp.core.errors import InvalidArgument


def period_seconds(period: str, timezone: str) -> tuple[float, float]:
    """Return the two ends of `FROM/UNTIL` in seconds since 1970, on the clocks of `timezone`.

    Each end is a date, or a date and time, in ISO 8601. A time that the clocks show twice is the
    first of the two.
    """
    try:
        clock = zoneinfo.ZoneInfo(timezone)
    except (LookupError, OSError, TypeError, ValueError):
        raise InvalidArgument(
            f"the time zone {timezone!r:.60} is unknown: give an IANA name, such as Europe/Lisbon"
        ) from None
    try:
        if not period.isprintable():  # Python takes a tab before a time, and a synopsis may not.
            raise ValueError
        ends = [datetime.fromisoformat(end) for end in period.split("/")]
        start, end = (each.replace(tzinfo=each.tzinfo or clock).timestamp() for each in ends)
    except (AttributeError, OverflowError, ValueError):
        raise InvalidArgument(
            f"the period must be FROM/UNTIL, such as 2026-01-12/2026-01-19, not {period!r:.60}"
        ) from None
    if start >= end:
        raise InvalidArgument(f"the period {period} is empty: UNTIL is the first moment after it")
    return start, end
