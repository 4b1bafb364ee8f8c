"""The limits that keep reading within bounded memory."""

from __future__ import annotations

from typing import Final

from dptraj_opendp.core.errors import InvalidInput

MAX_RECORD: Final = 32 * 2**20
"""Bytes in one line, table row, JSON feature or XML tag."""

MAX_COLUMNS: Final = 10_000

MAX_QUOTES: Final = 5_000_000
"""Quotation marks in one line or table row."""

MAX_NESTING: Final = 100
"""Levels of JSON, XML or WKB."""

MAX_EXPANSION: Final = 200
FREE_EXPANSION: Final = 64 * 2**20
"""An input may unpack to this many bytes, plus `MAX_EXPANSION` times its size."""


def check_record(size: int, what: str, quotes: int = 0) -> None:
    """Refuse a record that has grown past a limit."""
    mend = "split it, or look for a quote or a bracket that is never closed"
    if size > MAX_RECORD:
        raise InvalidInput(f"{what} is longer than the limit of {MAX_RECORD >> 20} MiB: {mend}")
    if quotes > MAX_QUOTES:
        raise InvalidInput(f"{what} has more than the limit of {MAX_QUOTES:,} quotes: {mend}")


def too_deep() -> InvalidInput:
    """The error for nesting past the limit."""
    return InvalidInput(
        f"it is nested deeper than the limit of {MAX_NESTING} levels: export it more plainly"
    )


class Allowance:
    """Refuses an input whose packed files, taken together, unpack to more than any real ones do."""

    def __init__(self) -> None:
        self._left = FREE_EXPANSION

    def take(self, unpacked: int, packed: int) -> None:
        """So many more bytes came out of so many more."""
        self._left += MAX_EXPANSION * packed - unpacked
        if self._left < 0:
            raise InvalidInput(
                f"the input's unpacked size is past the limit of {MAX_EXPANSION} times its own: "
                "if you trust it, unpack it first"
            )
