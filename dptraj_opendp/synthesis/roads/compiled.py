"""Compile with Numba the loops that array operations cannot express."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Final, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., object])

_SOURCES: Final = zlib.crc32(
    b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
)
"""This checksum of the source files in `roads` keeps Numba from loading stale compiled code."""


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """This is Numba's cache of compiled code, except that it ignores failures to load or save.

    The function is then simply compiled again.
    """

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, result: object) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def compiled(function: F) -> F:
    """Compile a function on first use, cache it for later runs, and run it without the GIL."""
    # Numba would notice a change in the function's own file, but not in those that it calls.
    function.__qualname__ += f"_{_SOURCES:08x}"
    dispatcher = numba.njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError):  # No folder can be written to keep it in.
        dispatcher._cache = _ForgivingCache(function)  # As `cache=True` sets Numba's own.
    return cast(F, dispatcher)


def subroutine(function: F) -> F:
    """Decorate a function so that Numba-compiled functions can call it.

    It is compiled without reference counting, so it must not allocate arrays.
    """
    return cast(F, register_jitable(error_model="numpy", _nrt=False)(function))
