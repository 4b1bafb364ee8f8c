"""Check the generator's arguments, by themselves and against what a synopsis holds."""

from __future__ import annotations

import datetime
from typing import Final, Literal, TypedDict, get_args

from dptraj_opendp.core.data.clock import Period, check_period
from dptraj_opendp.core.errors import InvalidArgument, positive_number, whole_number
from dptraj_opendp.core.queries import EndMap, StartTimes, TrafficMap
from dptraj_opendp.synopsis.value import Synopsis

Placement = Literal["centre", "natural"]
"""Without fine maps, points lie at their cells' centres or are spread inside the cells."""

MAX_SIZE: Final = 10**12
"""A sample may have at most this many trajectories."""
MAX_LENGTH: Final = 4096
"""A synthetic path may have at most this many cells."""

START_DATE: Final = datetime.date(2024, 1, 1)
"""Synthetic times begin on this Monday unless the caller gives another date."""
_YEARS: Final = range(1900, 2100)
"""A start date must lie in these years, for which time zones have rules."""


class SamplingOptions(TypedDict, total=False):
    """These are the keyword arguments that `dptraj_opendp.sample` passes on to the generator.

    The docstring of that function describes each one.
    """

    seed: int | None
    max_length: int | None
    placement: Placement
    detail: bool | None
    times: Period | Literal[False] | None
    start_date: datetime.date | str | None
    point_interval: float | None


def check_sampling(size: int | None, options: SamplingOptions, period: str | None) -> None:
    """Refuse bad arguments for `sample`, so that a caller can do so before spending any budget.

    `period` is the day or the week over which trips will be spread, or None if they get no times.
    """
    for name, value, low, high in (
        ("size", size, 0, MAX_SIZE),
        ("seed", options.get("seed"), 0, 2**128),
        ("max_length", options.get("max_length"), 1, MAX_LENGTH),
    ):
        if value is not None:
            whole_number(name, value, low, high)
    if (placement := options.get("placement", "centre")) not in get_args(Placement):
        raise InvalidArgument(f"placement must be one of {get_args(Placement)}, not {placement!r}")
    start_date, interval = options.get("start_date"), options.get("point_interval")
    as_date(start_date)
    seconds = 1 if interval is None else positive_number("point_interval", interval)
    if not 0.1 <= seconds <= 86_400:
        raise InvalidArgument(f"the point interval must be from 0.1 seconds to a day: {seconds:g}s")
    for what, given in (("a start date", start_date), ("a point interval", interval)):
        if given is not None and period is None:
            raise InvalidArgument(
                f"{what} needs times, which were not measured or are turned off: release the data "
                "with --times day (times='day'), or leave it out"
            )


def as_date(day: datetime.date | str | None) -> datetime.date:
    """Return a date that is given as such or as text like 2024-01-31, or `START_DATE` for None."""
    if day is None:
        return START_DATE
    try:
        found = datetime.date.fromisoformat(day) if isinstance(day, str) else day
    except ValueError:
        found = datetime.date.min

    if not isinstance(found, datetime.date) or found.year not in _YEARS:
        raise InvalidArgument(
            f"the start date must be a day from 1900 to 2099, such as 2024-01-31, not {day!r:.40}"
        )
    return datetime.date(found.year, found.month, found.day)


def uses_maps(synopsis: Synopsis, detail: bool | None) -> bool:
    """Return whether synthetic lines will follow the synopsis's fine maps of ends and traffic.

    With `detail=None` they do if the maps were measured. `detail=True` is refused if they were not.
    """
    measured = bool(synopsis.find(EndMap) and synopsis.find(TrafficMap))
    if detail and not measured:
        raise InvalidArgument(
            "the synopsis holds no fine maps: they were not measured. Release the data again with "
            "--detail (detail=True), which spends more budget"
        )
    return measured if detail is None else bool(detail)


def period_of(synopsis: Synopsis, times: Period | Literal[False] | None) -> Period | None:
    """Return "day" or "week", over which trips will be spread, or None if they get no times.

    `times=None` asks for whichever period the synopsis measured, and `times=False` for no times.
    """
    measured = next((query.period for query, _ in synopsis.find(StartTimes)), None)
    if times is None or times is False:
        return measured if times is None else None
    check_period(times)
    if measured not in (times, "week"):
        held = "no times" if measured is None else "the hours of a day, and no weekdays"
        raise InvalidArgument(
            f"the synopsis holds {held}: they were not measured. Release the data again with "
            f"--times {times} (times={times!r}), which spends more budget"
        )
    return times
