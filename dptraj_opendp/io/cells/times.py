"""Read times as seconds, each by itself.

A time without a zone is taken as it stands, so no clock change can fail.
"""

from __future__ import annotations

from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.cells.values import MISSING, as_text, doubt_if_mostly
from dptraj_opendp.io.guess.calendar import DAY, midnight
from dptraj_opendp.io.pieces import Context
from dptraj_opendp.io.report import first_line, quoted
from dptraj_opendp.io.schema.value import DateOrder

SERIAL_EPOCH: Final = 25_569
"""1 January 1970 as a spreadsheet counts days."""

PER_SECOND: Final = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
UNIT_SIZES: Final = (1e11, 1e14, 1e17)
"""Where each of those units gives way to the next: the year 5138 in one is 1973 in the next."""

_MONTHS: Final = "jan feb mar apr may jun jul aug sep oct nov dec"
_ISO_LENGTH: Final = len("2024-01-31T10:00:00")
_YEAR_1000: Final = -3e10
_OFFSET: Final = r"^(?:Z?|(?<sign>[+-])(?<zh>[01][0-9]):?(?<zm>[0-5][0-9])?)$"
_CLOCK_ONLY: Final = r"^\d{1,2}:\d\d"
COMPACT: Final = r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[t _]?([0-2]\d)([0-5]\d)([0-5]\d)(z?)$"
_STAMP: Final = (
    r"^(?:(?<a>\d{1,4}|[a-z]{3,9})(?<mark>[-/. ]) ?(?<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?<c>\d{1,4}))?"
    r"[t ,_]*(?:(?<h>\d{1,2}):(?<m>\d\d?)(?::(?<s>\d\d?(?:[.,]\d+)?))? ?(?<half>[ap]m)?)?"
    r" ?(?:z|utc|gmt)? ?(?:(?<sign>[+-])(?<zh>\d\d):?(?<zm>\d\d)?)?(?:\[.*\])?$"
)
_MEND: Final = "give --time-format, or --time-column none to keep the rows' order"


def read_times(
    times: pl.Series, context: Context, dates: pl.Series | None = None
) -> dict[str, Floats]:
    """The column `time`, and `time date` if some dates are still open. Missing times are NaN."""
    if dates is not None:
        times = _with_dates(times, dates, context)
    if times.dtype.is_temporal():
        return {"time": _from_temporal(times)}
    pattern = context.schema.time_format
    if pattern is not None or not times.dtype.is_numeric():
        times = as_text(times, "time")
    seconds = _quickly(times, context) if pattern is None else _by_pattern(times, pattern)
    rows = np.flatnonzero(np.isnan(seconds) & times.is_not_null().to_numpy())
    if not len(rows):
        return {"time": seconds}
    odd = times[rows].cast(pl.String).str.strip_chars()
    values = {"time": seconds.copy()}
    if pattern is None:
        values["time"][rows], codes = _carefully(odd, context)
        if context.pinned:
            values["time"][rows[~np.isnan(codes)]] = np.nan
        elif not np.isnan(codes).all():
            context.calendar.add(codes)
            values["time date"] = np.full(len(times), np.nan)
            values["time date"][rows] = codes
    bad = odd.filter(pl.Series(np.isnan(values["time"][rows])) & ~odd.str.contains(MISSING))
    doubt_if_mostly(bad, times.count(), "a time that is understood", _MEND, context)
    if len(bad):
        context.notes.warn(
            "{count} times are not understood, such as {example}: each of those points "
            "stays after the row before it (--time-format, --date-order)",
            len(bad),
            bad[0],
        )
    return values


def _with_dates(times: pl.Series, dates: pl.Series, context: Context) -> pl.Series:
    if times.dtype == pl.Datetime:
        return times
    text = as_text(times, "time").str.strip_chars()
    days = dates.dt.date() if dates.dtype == pl.Datetime else dates
    day = as_text(days, "date").str.strip_chars().str.replace(r"[T ]00:00(:00)?$", "")
    if context.schema.time_format is not None:
        return (day + " " + text).alias(times.name)
    if len(short := text.filter(text.str.contains(r"^\d{1,6}(?:\.\d+)?$"))) > len(text) / 2:
        context.doubt(
            f"the time {quoted(short[0])} may count from the date in {quoted(dates.name)}: "
            "give --time-format for the two joined by a space, or --date-column none"
        )
    day = day.str.replace(r"^(\d{4})(\d\d)(\d\d)$", "${1}-${2}-${3}")
    return (day + " " + text).zip_with(text.str.contains(_CLOCK_ONLY), text).alias(times.name)


def _by_pattern(text: pl.Series, pattern: str) -> Floats:
    try:
        _strptime(pl.Series(["?"]), pattern)
    except pl.exceptions.PolarsError as error:
        raise InvalidInput(
            f"cannot read times as {pattern!r} ({first_line(error)}): mend --time-format"
        ) from None
    return _strptime(text.str.strip_chars(), pattern)


def _quickly(times: pl.Series, context: Context) -> Floats:
    """The times that are numbers or in ISO form. The first only decides what is tried first."""
    seconds, left = np.full(len(times), np.nan), times.is_not_null().to_numpy(writable=True)
    first = str(times[int(left.argmax())]) if left.any() else ""
    # A mark stands between the date and the clock, and None for numbers. No text is read by two.
    marks = [None, "T", " "] if times.dtype == pl.String else [None]
    for mark in sorted(marks, key=lambda mark: mark != first[10:11]):
        if not left.any():
            break
        rest = times if left.all() else times.filter(left)
        if mark is None:
            numbers = rest.cast(pl.Float64, strict=False).to_numpy()
            plain = np.where((numbers >= 1.9e13) & (numbers <= 2.1e13), np.nan, numbers)
            seconds[left] = _from_numbers(plain, context)
        else:
            seconds[left] = _iso(rest, mark)
        left &= np.isnan(seconds)
    return seconds


def _iso(text: pl.Series, mark: str) -> Floats:
    """polars is quick only without fractions and zones, so those are read apart."""
    seconds = _strptime(text.str.head(_ISO_LENGTH), f"%Y-%m-%d{mark}%H:%M:%S")
    seconds = np.where(seconds < _YEAR_1000, np.nan, seconds)  # It takes 24-01-31 for the year 24.
    tails = text.str.slice(_ISO_LENGTH)
    if np.isnan(seconds).all() or (tails == "").all():
        return seconds
    zones = tails.str.strip_chars_start(".0123456789")
    fractions = tails.str.strip_suffix(zones)
    parts = fractions.cast(pl.Float64, strict=False).to_numpy()
    parts = np.where(fractions.str.starts_with(".").to_numpy(), parts, np.nan)
    known = zones.unique()
    known = known.filter(known.str.contains(_OFFSET))
    offsets = known.str.extract_groups(_OFFSET).struct.unnest().select(_offset()).to_series()
    ahead = zones.replace_strict(known, offsets, default=None, return_dtype=pl.Float64).to_numpy()
    seconds += np.where((fractions == "").to_numpy(), 0, parts) - ahead
    return seconds


def _number(name: str) -> pl.Expr:
    return pl.col(name).str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def _offset() -> pl.Expr:
    """The seconds by which the zone in the columns `sign`, `zh` and `zm` is ahead of UTC."""
    zone = (_number("zh") * 3600 + _number("zm").fill_null(0) * 60).fill_null(0)
    return pl.when(pl.col("sign") == "-").then(-zone).otherwise(zone)


def _carefully(text: pl.Series, context: Context) -> tuple[Floats, Floats]:
    """Seconds, and the codes of open dates, of times in any known form."""
    text = text.str.normalize("NFKC").str.to_lowercase()
    text = text.str.replace(COMPACT, "${1}-${2}-${3} ${4}:${5}:${6}")
    text = text.str.replace(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", "")
    stamps = _stamps(text, context.schema.date_order)
    if stamps["undated"].any():
        context.notes.warn(
            "times have no date, so a trip across midnight is out of order: "
            "give --date-column, or --time-column none to keep the rows' order"
        )
    if stamps["dotted"].any() and context.schema.date_order is None:
        context.notes.guess("dates with dots are day-first", "--date-order")
    seconds = stamps["seconds"].to_numpy()
    numbers = _from_numbers(as_numbers(text), context)
    return np.where(np.isnan(seconds), numbers, seconds), stamps["code"].to_numpy()


def _from_numbers(numbers: Floats, context: Context) -> Floats:
    unit, numbers = context.schema.time_unit, np.where(np.isfinite(numbers), numbers, np.nan)
    if unit is None:
        if np.isnan(numbers).all():
            return numbers
        sizes = np.searchsorted(UNIT_SIZES, np.abs(numbers), side="right")
        per_second: Floats = np.array([*PER_SECOND.values()])[sizes]
        return numbers / per_second
    if unit in ("s", "ms"):
        astray = numbers > 1e11 if unit == "s" else (numbers > 1e9) & (numbers < 1e10)
        context.notes.warn(
            "{count} numeric times look to be in another unit than the rest, and may be out "
            "of order: write them all in one unit",
            np.count_nonzero(astray),
        )
    return from_serial(numbers) if unit == "days" else numbers / PER_SECOND[unit]


def from_serial(days: Floats) -> Floats:
    """A spreadsheet's days as seconds, without the noise of their last digits."""
    with np.errstate(over="ignore"):
        return np.round((days - SERIAL_EPOCH) * DAY, 3)


def as_numbers(text: pl.Series) -> Floats:
    """Times that are numbers with either decimal mark. Others are NaN."""
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).to_numpy()


def _from_temporal(times: pl.Series) -> Floats:
    ticks: Floats = times.to_physical().cast(pl.Float64).to_numpy()
    if times.dtype == pl.Date:
        return ticks * DAY
    return ticks / PER_SECOND[getattr(times.dtype, "time_unit", "ns")]


def _strptime(text: pl.Series, pattern: str) -> Floats:
    return _from_temporal(text.str.to_datetime(pattern, time_unit="us", strict=False, cache=False))


def _stamps(text: pl.Series, order: DateOrder | None) -> pl.DataFrame:
    """Take dates and times apart with one pattern, and put them together as seconds."""
    parts = text.str.extract_groups(_STAMP).struct.unnest()
    months = {name: str(number) for number, name in enumerate(_MONTHS.split(), 1)}

    def field(name: str) -> pl.Expr:
        named = pl.col(name).str.head(3).replace_strict(months, default=None)
        return pl.coalesce(named, name).cast(pl.Int64, strict=False).alias(name)

    parts = parts.with_columns(
        *map(field, "abc"),
        undated=pl.col("a").is_null() & pl.col("h").is_not_null(),
        year_first=pl.col("a").str.contains(r"^\d{4}"),
        month_name_first=pl.col("a").str.contains("^[a-z]"),
        month_name_second=pl.col("b").str.contains("^[a-z]"),
    )
    a, b, c = pl.col("a"), pl.col("b"), pl.col("c")
    year = c + pl.when(c < 69).then(2000).when(c < 100).then(1900).otherwise(0)
    numeric = ~pl.any_horizontal("year_first", "month_name_first", "month_name_second")
    dotted = numeric & (pl.col("mark") == ".")
    is_open = (
        numeric
        & ~dotted
        & pl.lit(order is None)
        & (pl.min_horizontal(a, b).is_between(1, 12) & (pl.max_horizontal(a, b) <= 31))
    )
    month_first = pl.col("month_name_first") | (numeric & pl.lit(order == "month-first"))
    day = (
        pl.when(pl.col("undated") | is_open)
        .then(0.0)
        .when("year_first")
        .then(midnight(a, b, c))
        .otherwise(
            midnight(
                year,
                pl.when(month_first).then(a).otherwise(b),
                pl.when(month_first).then(b).otherwise(a),
            )
        )
    )
    hour = (
        pl.when(pl.col("half").is_null())
        .then(_number("h"))
        .otherwise(_number("h") % 12 + (pl.col("half") == "pm").cast(pl.Float64) * 12)
    )
    clock = (hour * 3600 + _number("m") * 60).fill_null(0) + _number("s").fill_null(0)
    return parts.select(
        "undated",
        dotted=dotted,
        seconds=day + clock - _offset(),
        code=pl.when(is_open).then(year * 10_000 + a * 100 + b).cast(pl.Float64),
    )
