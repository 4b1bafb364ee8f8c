"""Run work on threads, report progress, and make interrupts safe around OpenDP.

A `KeyboardInterrupt` that unwinds through an OpenDP callback aborts the process. So signals are
held while OpenDP runs, long loops end early at `report`, and the signal is delivered afterwards.
Threads help because numpy, polars and OpenDP's samplers all release the GIL.
"""

from __future__ import annotations

import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from dptraj_opendp.core.errors import DPTrajError

Listener = Callable[[str, float, float | None], None]
"""A listener is told of progress: the stage's name, the work done, and the total if known."""

STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
"""These signals ask the process to stop, and are put off while OpenDP runs."""

_listeners: list[Listener] = []
_held: list[int] = []


class Interrupted(DPTrajError):
    """This error takes the place of a stop signal while control is inside OpenDP."""


def report(stage: str, done: float = 0, total: float | None = None) -> None:
    """Tell the progress listeners that `done` of the `total` work of `stage` is finished.

    It raises `Interrupted` instead if a signal such as Ctrl-C has been put off while OpenDP runs.
    """
    if _held:
        raise Interrupted("interrupted")
    for listener in _listeners:
        listener(stage, done, total)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send progress reports to `listener` until the block ends.

    They reveal the size of the private data, so they are for its owner only.
    """
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def _hold(number: int, frame: object) -> None:
    _held.append(number)


@contextmanager
def signals_held() -> Iterator[None]:
    """Put off Python's handlers of the stop signals until the outermost such block ends."""
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in STOP_SIGNALS:
            handler = signal.getsignal(number)
            if callable(handler) and handler is not _hold:
                previous[number] = signal.signal(number, _hold)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if previous and _held:
            first = _held[0]
            _held.clear()
            signal.raise_signal(first)


T = TypeVar("T")
U = TypeVar("U")


def cores() -> int:
    """Return how many processor cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threaded_map(function: Callable[[T], U], items: Iterable[T], limit: int = 4) -> Iterator[U]:
    """Yield `function(item)` for each item, in order, computed on up to `limit` threads.

    It works at most `limit` items ahead of the caller, which bounds the memory in use.
    """
    threads = min(cores(), limit)
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[U]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
