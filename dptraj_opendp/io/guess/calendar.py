"""Guess whether 01/02/2024 is in January, which is not known until every date has been seen.

Until then such a date is kept apart from its time of day, as a code: the digits of its year, its
first number and its second number, as in 20240102. A given schema needs none of this.
"""

from __future__ import annotations

import threading

import numpy as np
import polars as pl

from dptraj_opendp._reading_options import DateOrder
from dptraj_opendp.core.data.grid import Floats, Mask
from dptraj_opendp.core.data.points import Runs
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.sharding import Loader
from dptraj_opendp.ingest.times import midnight
from dptraj_opendp.io.report import Notes


def _midnights(codes: Floats, order: DateOrder) -> Floats:
    """Return the Unix time of midnight on each date, or NaN if it is invalid in this `order`.

    A date such as 01/02/2024 is given as the code 20240102.
    """
    code = pl.lit(pl.Series(codes)).cast(pl.Int64)
    first, second = code // 100 % 100, code % 100
    month, day = (second, first) if order == "day-first" else (first, second)
    return pl.select(midnight(code // 10_000, month, day)).to_series().to_numpy()


class AmbiguousDates(InvalidInput):
    """This is raised when day and month can be read in two ways, and the choice matters."""


class DateOrderGuesser:
    """This collects dates such as 01/02/2024, and decides for all whether the day comes first.

    Attributes:
        order: `settle` chose this order. It is None before that, and if no date was ambiguous.
    """

    def __init__(self) -> None:
        self._codes: Floats = np.empty(0)
        self._seconds: Floats = np.empty(0)
        self._lock = threading.Lock()
        self.order: DateOrder | None = None

    def add(self, codes: Floats) -> None:
        """Remember ambiguous dates, in which 01/02/2024 has the code 20240102. NaN is ignored."""
        distinct = np.unique(codes[~np.isnan(codes)])
        with self._lock:
            self._codes = np.union1d(self._codes, distinct)

    def settle(self, notes: Notes, *, gaps_matter: bool) -> None:
        """Choose the order of day and month that makes every date valid.

        If both orders do, the choice must not change the dates' order, nor, if `gaps_matter`, the
        time between them. Otherwise `AmbiguousDates` is raised.
        """
        if not len(self._codes):
            return
        by_day, by_month = (_midnights(self._codes, o) for o in ("day-first", "month-first"))
        only_day = np.isnan(by_month) & ~np.isnan(by_day)
        only_month = np.isnan(by_day) & ~np.isnan(by_month)
        mend = "give --date-order day-first or --date-order month-first"
        if only_day.any() and only_month.any():
            raise InvalidInput(
                f"the dates {self._example(only_day)} and {self._example(only_month)} have day "
                f"and month in different orders: write them alike, or {mend}"
            )
        if not only_day.any() and not only_month.any():
            same_order = np.array_equal(np.argsort(by_day), np.argsort(by_month))
            if not same_order or (gaps_matter and np.ptp(by_day - by_month) > 0):
                example = self._example(by_day != by_month)
                raise AmbiguousDates(f"the date {example} can be read in two ways: {mend}")
            if (by_day != by_month).any():
                said = "no date shows whether day or month comes first, and day-first was taken"
                notes.warn(f"{said}: give --date-order if the times themselves will be used")
        self._seconds = by_month if only_month.any() else by_day
        self.order = "month-first" if only_month.any() else "day-first"
        notes.guess(f"dates are {self.order}", "--date-order")

    def _example(self, among: Mask) -> str:
        """Return the first ambiguous date that the mask `among` selects, as in 01/02/2024."""
        code = int(self._codes[among][0])
        return f"{code // 100 % 100:02}/{code % 100:02}/{code // 10_000}"

    def resolve(self, load: Loader) -> Runs:
        """Load a shard of points, and complete the times whose dates were ambiguous when parsed.

        Those hold only a time of day so far. `settle` must have chosen the order of day and month.
        """
        values = dict((runs := load()).values)
        for name in ("time", "step"):
            if (codes := values.pop(f"{name} date", None)) is not None:
                days = np.append(self._seconds, 0.0)[np.searchsorted(self._codes, codes)]
                values[name] = values[name] + days
        return Runs(runs.keys, runs.lengths, values)
