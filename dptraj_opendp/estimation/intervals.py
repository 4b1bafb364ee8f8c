"""Turn standard errors into intervals, for counts that cannot be negative."""

from __future__ import annotations

import math
from typing import Final

import numpy as np
import polars as pl
from scipy.special import stdtrit

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.queries import EndMap, PrefixCounts
from dptraj_opendp.synopsis.value import Synopsis

_DEGREES: Final = 5
"""Intervals use Student's t with these degrees of freedom, as real errors have such tails."""


def least_error(synopsis: Synopsis) -> float:
    """Return the standard error, in trips, of a count that a sample leaves empty.

    It is above zero because the noise may have hidden real trips there.
    """
    noise = [
        answer.deviation for kind in (PrefixCounts, EndMap) for _, answer in synopsis.find(kind)
    ]
    return max(2 * math.sqrt(min(noise)), 3.0)


def interval(values: Floats, errors: Floats, least: float, level: float) -> tuple[Floats, Floats]:
    """Return the low and the high end of the intervals for values with these standard errors.

    An interval is symmetric about its value in logs, so it reaches further up than down. `least` is
    the standard error of a value of zero, and `level` the share of intervals that should hold the
    truth.
    """
    shifted = values + least
    spread = np.sqrt(np.log1p((errors**2 + least**2) / shifted**2))
    ratio = np.exp(stdtrit(_DEGREES, (1 + level) / 2) * spread)
    return np.maximum(shifted / ratio - least, 0), shifted * ratio - least


def whole_interval(trips: Floats, errors: Floats, least: float, level: float) -> pl.DataFrame:
    """Return a table of estimated `trips`, with the `low` and `high` ends of their intervals.

    All three are whole numbers, and the intervals are rounded outward.
    """
    low, high = interval(trips, errors, least, level)
    table = {"trips": np.rint(trips), "low": np.floor(low), "high": np.ceil(high)}
    return pl.DataFrame({name: each.clip(0, 2**62) for name, each in table.items()}).cast(pl.Int64)
