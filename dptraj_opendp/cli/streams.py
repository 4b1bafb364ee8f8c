"""Standard output that is closed or full must not stop a run, nor pass for a whole answer."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import TYPE_CHECKING

from dptraj_opendp.core.errors import DPTrajError

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class _Tolerant(io.RawIOBase):
    """Writes to a file descriptor until that fails, and then keeps the cause and writes nothing."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.failure: str | None = None

    def writable(self) -> bool:
        return True

    def write(self, data: ReadableBuffer, /) -> int:
        try:
            if self.failure is None:
                return os.write(self._descriptor, data)
        except OSError as error:
            self.failure = error.strerror
        return memoryview(data).nbytes


@contextmanager
def _replaced(name: str) -> Iterator[_Tolerant]:
    """Put a tolerant stream in the place of `sys.stdout` or `sys.stderr`, if that is a file."""
    stream = getattr(sys, name)
    if stream is not getattr(sys, f"__{name}__") or (stream is not None and stream.isatty()):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")
        yield _Tolerant(-1)
        return
    # Python has no stream if the descriptor was closed, and a later file may get its number.
    raw = _Tolerant(-1 if stream is None else stream.fileno())
    encoding = None if stream is None else stream.encoding
    text = io.TextIOWrapper(
        io.BufferedWriter(raw), encoding, "backslashreplace", line_buffering=True
    )
    setattr(sys, name, text)
    try:
        yield raw
    finally:
        text.flush()
        setattr(sys, name, stream)


def standard_error() -> AbstractContextManager[object]:
    """Ignore a failure of standard error. Its text depends on the data, and a status may not."""
    return _replaced("stderr")


@contextmanager
def standard_output() -> Iterator[None]:
    """Let the block run to its end, and then raise if any of its standard output was lost."""
    with _replaced("stdout") as raw:
        yield
    if raw.failure is not None:
        raise DPTrajError(
            f"cannot write to standard output ({raw.failure}): any files that were asked for are "
            "written; send the output elsewhere, or free some space"
        )
