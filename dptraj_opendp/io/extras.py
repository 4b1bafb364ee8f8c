"""Name the extra to install when an optional library is missing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final

GEO_EXTRA: Final = "install dptraj-opendp[geo]"
"""A message gives this advice when a library for GIS formats or coordinate systems is missing."""
EXCEL_EXTRA: Final = "install dptraj-opendp[excel]"
"""A message gives this advice when the library that reads workbooks is missing."""


@contextmanager
def if_missing(error: Exception) -> Iterator[None]:
    """Raise `error` in place of an `ImportError` from the imports inside this block."""
    try:
        yield
    except ImportError:
        raise error from None
