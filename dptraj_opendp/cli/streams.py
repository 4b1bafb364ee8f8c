"""Keep a closed or full standard output from stopping a run, or passing for a whole answer."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class _Tolerant(io.RawIOBase):
    """This stream writes to a file descriptor, and never raises if that fails.

    It keeps the first error's message in `failure`, and discards all later output.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.failure: str | None = None

    def writable(self) -> bool:
        """Return True, which `io.BufferedWriter` requires of the stream that it wraps."""
        return True

    def write(self, data: ReadableBuffer, /) -> int:
        """Write some bytes and return how many. After a failure, all are dropped as if written."""
        try:
            if self.failure is None:
                return os.write(self._descriptor, data)
        except OSError as error:
            self.failure = error.strerror
        return memoryview(data).nbytes


@contextmanager
def tolerant(name: str) -> Iterator[_Tolerant]:
    """Keep a failed write to `sys.stdout` or `sys.stderr` from raising inside this block.

    `name` is `"stdout"` or `"stderr"`. Afterwards, the yielded stream's `failure` says why a write
    failed, or is None. A terminal, or a stream that a caller has replaced, is not guarded.
    """
    stream = getattr(sys, name)
    if stream is not getattr(sys, f"__{name}__") or (stream is not None and stream.isatty()):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")
        yield _Tolerant(-1)
        return
    # Python has no stream if the descriptor was closed, and a later file may get its number.
    raw = _Tolerant(-1 if stream is None else stream.fileno())
    encoding = None if stream is None else stream.encoding
    buffer = io.BufferedWriter(raw)
    text = io.TextIOWrapper(buffer, encoding, "backslashreplace", line_buffering=True)
    setattr(sys, name, text)
    try:
        yield raw
    finally:
        text.flush()
        setattr(sys, name, stream)
