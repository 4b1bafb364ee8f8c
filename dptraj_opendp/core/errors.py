"""Define the errors and warnings that this package raises on purpose, and check numbers.

Each message is one line that names the cause and the mend.
"""

from __future__ import annotations

import math
from numbers import Integral, Real


class DPTrajError(Exception):
    """Every error that this package raises on purpose derives from this class."""


class InvalidArgument(DPTrajError, ValueError):
    """A public parameter is wrong. Whether it is raised never depends on private records."""


class InvalidInput(DPTrajError, ValueError):
    """A file or table cannot be read. The message may quote it, so it is for the data's owner."""


class BudgetExceeded(DPTrajError):
    """A budget has too little left for a release. Nothing was spent, and no noise was drawn."""


class WeakSignalWarning(UserWarning):
    """The noisy counts are too small beside their noise for the synthetic data to be useful."""


class PrivacyUnitWarning(UserWarning):
    """The table names users, but the guarantee covers one trajectory and not one user."""


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int in `[low, high]`, or raise `InvalidArgument` about `name`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InvalidArgument(
            f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}"
        )
    return int(value)


def positive_number(name: str, value: object, below: float = math.inf) -> float:
    """Return `value` as a float in `(0, below)`, or raise `InvalidArgument` about `name`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        wanted = "a finite number above 0" if below == math.inf else f"above 0 and below {below:g}"
        raise InvalidArgument(f"{name} must be {wanted}, not {value!r}")
    return float(value)
