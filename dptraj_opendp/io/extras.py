"""Name the extra to install when an optional library is missing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final

GEO_EXTRA: Final = "install dptraj-opendp[geo]"
EXCEL_EXTRA: Final = "install dptraj-opendp[excel]"


@contextmanager
def if_missing(error: Exception) -> Iterator[None]:
    """Raise `error` in place of an `ImportError` from the imports inside this block."""
    try:
        yield
    except ImportError:
        raise error from None
