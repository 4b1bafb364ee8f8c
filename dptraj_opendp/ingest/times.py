"""Decode times as seconds since 1970. Each value's own form decides how it is read.

A time without a zone is taken as it stands, so no clock change can fail.
"""

from __future__ import annotations

from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.ingest.jobs import Context
from dptraj_opendp.ingest.values import as_text

DAY: Final = 86_400
"""A day has this many seconds."""

SERIAL_EPOCH: Final = 25_569
"""Spreadsheets store dates as numbers of days, in which this is 1 January 1970."""

PER_SECOND: Final = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
"""This gives how many of each unit of time make one second."""

UNIT_SIZES: Final = (1e11, 1e14, 1e17)
"""From these magnitudes on, a numeric time is taken as milli-, micro- and nanoseconds.

That applies if the schema gives no unit. At each threshold, the year 5138 in one unit is 1973 in
the next.
"""

_MONTHS: Final = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"

_OFFSET: Final = r"^(?:Z?|(?<sign>[+-])(?<zh>[01][0-9]):?(?<zm>[0-5][0-9])?)$"
"""This pattern matches what follows the seconds of an ISO time: Z, a UTC offset, or nothing."""

COMPACT: Final = r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[t _]?([0-2]\d)([0-5]\d)([0-5]\d)(z?)$"
"""This pattern matches a date and time without separators, such as 20240131140500."""

_STAMP: Final = (
    r"^(?:(?<a>\d{1,4}|[a-z]{3,9})(?<mark>[-/. ]) ?(?<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?<c>\d{1,4}))?"
    r"[t ,_]*(?:(?<h>\d{1,2}):(?<m>\d\d?)(?::(?<s>\d\d?(?:[.,]\d+)?))? ?(?<half>[ap]m)?)?"
    r" ?(?:z|utc|gmt)? ?(?:(?<sign>[+-])(?<zh>\d\d):?(?<zm>\d\d)?)?(?:\[.*\])?$"
)
"""This pattern splits a lower-case time into date parts `a`, `b` and `c`, clock and UTC offset.

The date, the clock and the offset are each optional.
"""


def read_times(
    times: pl.Series, context: Context, dates: pl.Series | None = None
) -> dict[str, Floats]:
    """Decode a column of times as seconds since 1970, and return them under the key `time`.

    A time that is missing or not understood is NaN. `dates` is the column that holds the dates, if
    the table keeps them apart from the times of day.
    """
    if dates is not None and times.dtype != pl.Datetime:
        times = _with_dates(times, dates, context)
    if times.dtype.is_temporal():
        return {"time": _from_temporal(times)}
    pattern, ambiguous = context.schema.time_format, None
    times = as_text(times, "--time-column") if pattern or not times.dtype.is_numeric() else times
    seconds = _strptime(times.str.strip_chars(), pattern) if pattern else _usual(times, context)
    # Only the values that the quick readers left over go to the slow, general pattern.
    if not pattern and len(
        rows := np.flatnonzero(np.isnan(seconds) & times.is_not_null().to_numpy())
    ):
        ambiguous = np.full(len(times), np.nan)
        seconds[rows], ambiguous[rows] = _spelled(times[rows].cast(pl.String), context)
    values = {"time": seconds} if ambiguous is None else context.dated(seconds, ambiguous)
    context.tell("times", times, values["time"])
    return values


def _with_dates(times: pl.Series, dates: pl.Series, context: Context) -> pl.Series:
    """Join a column of dates to a column of times of day, as text.

    A time that does not start like `14:05` is left alone, unless the schema has a `time_format`.
    """
    text = as_text(times, "--time-column").str.strip_chars()
    days = as_text(dates.dt.date() if dates.dtype == pl.Datetime else dates, "--date-column")
    days = days.str.strip_chars().str.replace(r"[T ]00:00(:00)?$", "")
    if context.schema.time_format is not None:
        return (days + " " + text).alias(times.name)
    context.tell("times_of_day", text, dates.name)
    days = days.str.replace(r"^(\d{4})(\d\d)(\d\d)$", "${1}-${2}-${3}")
    return (days + " " + text).zip_with(text.str.contains(r"^\d{1,2}:\d\d"), text).alias(times.name)


def _usual(times: pl.Series, context: Context) -> Floats:
    """Decode numeric and ISO 8601 times as seconds since 1970, and give NaN for all others.

    A number that looks like a compact date, such as 20240131140500, is among the others.
    """
    numbers = times.cast(pl.Float64, strict=False).to_numpy()
    seconds = _from_numbers(np.where(np.abs(numbers - 2e13) <= 1e12, np.nan, numbers), context)
    if times.dtype == pl.String and np.isnan(numbers).any():
        # An ISO time has a T or a space as its eleventh character.
        marks = times.str.slice(10, 1)
        for mark in "T ":
            if (fits := marks.eq_missing(mark)).any():
                seconds[fits.to_numpy()] = _iso(times.filter(fits), mark)
    return seconds


def _iso(text: pl.Series, mark: str) -> Floats:
    """Decode ISO 8601 times, with `mark` between date and clock, as seconds since 1970.

    Fractions of a second and UTC offsets are read apart, since they slow polars down.
    """
    seconds = _strptime(text.str.head(19), f"%Y-%m-%d{mark}%H:%M:%S")
    seconds = np.where(seconds < -3e10, np.nan, seconds)  # It takes 24-01-31 for the year 24.
    if len(rows := np.flatnonzero(((tails := text.str.slice(19)) != "").to_numpy())):
        zones = (tails := tails[rows]).str.strip_chars_start(".0123456789")
        fractions = tails.str.strip_suffix(zones)
        parts = np.where(fractions.str.starts_with("."), as_numbers(fractions), np.nan)
        # A column has few distinct zones, so each is parsed once and then looked up.
        known = (known := zones.unique()).filter(known.str.contains(_OFFSET))
        offsets = known.str.extract_groups(_OFFSET).struct.unnest().select(_offset()).to_series()
        ahead = zones.replace_strict(known, offsets, default=None, return_dtype=pl.Float64)
        seconds[rows] += np.where((fractions == "").to_numpy(), 0, parts) - ahead.to_numpy()
    return seconds


def _number(name: str) -> pl.Expr:
    return pl.col(name).str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def _offset() -> pl.Expr:
    """Return the seconds by which the zone in the columns `sign`, `zh` and `zm` is ahead of UTC."""
    zone = (_number("zh") * 3600 + _number("zm").fill_null(0) * 60).fill_null(0)
    return pl.when(pl.col("sign") == "-").then(-zone).otherwise(zone)


def _spelled(text: pl.Series, context: Context) -> tuple[Floats, Floats]:
    """Decode times in any usual spelling, such as `31 Jan 2024 2:05 pm`, as seconds since 1970.

    A date such as 01/02/2024 is ambiguous unless the schema gives its order. It then adds no
    seconds, and the second result holds it as 20240102: its year, first number and second number.
    For all other times the second result is NaN.
    """
    text = text.str.strip_chars().str.normalize("NFKC").str.to_lowercase()
    text = text.str.replace(COMPACT, "${1}-${2}-${3} ${4}:${5}:${6}")
    text = text.str.replace(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", "")
    months = {name: str(number) for number, name in enumerate(_MONTHS.split("|"), 1)}
    named = (
        pl.col(part).str.head(3).replace_strict(months, default=pl.col(part)) for part in "abc"
    )
    a, b, c = (part.cast(pl.Int64, strict=False) for part in named)
    order, year_first = context.schema.date_order, pl.col("a").str.contains(r"^\d{4}")
    name_first, name_second = (pl.col(part).str.contains("^[a-z]") for part in "ab")
    numeric, dots = ~(year_first | name_first | name_second), pl.col("mark") == "."
    # If the schema gives no order, dots mean day first, and other numeric dates are ambiguous.
    either = pl.min_horizontal(a, b).is_between(1, 12) & (pl.max_horizontal(a, b) <= 31)
    is_open = numeric & ~dots & either & (order is None)
    undated = pl.col("a").is_null() & pl.col("h").is_not_null()
    # Years of two digits run from 1969 to 2068, as in POSIX.
    year = c + pl.when(c < 69).then(2000).when(c < 100).then(1900).otherwise(0)
    month_first = pl.when(name_first | (numeric & (order == "month-first")))
    written = midnight(year, month_first.then(a).otherwise(b), month_first.then(b).otherwise(a))
    day = pl.when(undated | is_open).then(0.0).when(year_first).then(midnight(a, b, c))
    half = (pl.col("half") == "pm").cast(pl.Float64)
    # Without am or pm, `half` is null and the hour is taken as it stands.
    hour = pl.coalesce(_number("h") % 12 + 12 * half, _number("h"))
    clock = (hour * 3600 + _number("m") * 60).fill_null(0) + _number("s").fill_null(0)
    total = day.otherwise(written) + clock - _offset()
    code = pl.when(is_open).then(year * 10_000 + a * 100 + b).cast(pl.Float64)
    parts = text.str.extract_groups(_STAMP).struct.unnest().lazy()
    found = parts.select(seconds=total, code=code, undated=undated, dots=numeric & dots).collect()
    context.tell("spellings", found["undated"].any(), found["dots"].any())
    seconds, numbers = found["seconds"].to_numpy(), _from_numbers(as_numbers(text), context)
    return np.where(np.isnan(seconds), numbers, seconds), found["code"].to_numpy()


def midnight(year: pl.Expr, month: pl.Expr, day: pl.Expr) -> pl.Expr:
    """Return the seconds since 1970 at which a date starts, or null if there is no such date."""
    text = pl.format("{}-{}-{}", year, month, day)
    return text.str.to_date("%Y-%m-%d", strict=False).cast(pl.Float64) * DAY


def _from_numbers(numbers: Floats, context: Context) -> Floats:
    """Convert numeric times to seconds since 1970, by the schema's unit or else by their size."""
    unit, numbers = context.schema.time_unit, np.where(np.isfinite(numbers), numbers, np.nan)
    context.tell("numeric_times", numbers)
    if unit is None:
        sizes = np.searchsorted(UNIT_SIZES, np.abs(numbers), side="right")
        return numbers / np.fromiter(PER_SECOND.values(), np.float64)[sizes]
    return from_serial(numbers) if unit == "days" else numbers / PER_SECOND[unit]


def from_serial(days: Floats) -> Floats:
    """Convert a spreadsheet's serial days to seconds since 1970, rounded to the millisecond."""
    with np.errstate(over="ignore"):
        return np.round((days - SERIAL_EPOCH) * DAY, 3)


def as_numbers(text: pl.Series) -> Floats:
    """Parse text as numbers with a decimal point or comma, and give NaN for any other text."""
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).to_numpy()


def _from_temporal(times: pl.Series) -> Floats:
    """Convert a column of one of polars' temporal types to seconds, with NaN for null."""
    ticks: Floats = times.to_physical().cast(pl.Float64).to_numpy()
    per_second = PER_SECOND[getattr(times.dtype, "time_unit", "ns")]
    return ticks * DAY if times.dtype == pl.Date else ticks / per_second


def _strptime(text: pl.Series, pattern: str) -> Floats:
    return _from_temporal(text.str.to_datetime(pattern, time_unit="us", strict=False, cache=False))
