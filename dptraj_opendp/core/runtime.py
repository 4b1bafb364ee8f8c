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

STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]

_listeners: list[Listener] = []
_held: list[int] = []


class Interrupted(DPTrajError):
    """This error takes the place of a stop signal while control is inside OpenDP."""


def report(stage: str, done: float = 0, total: float | None = None) -> None:
    """Tell listeners how far `stage` has come, or raise `Interrupted` if a signal is being held."""
    if _held:
        raise Interrupted("interrupted")
    for listener in _listeners:
        listener(stage, done, total)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send reports to `listener`. They show the data's size, so they are for its owner."""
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
    """Yield `function` of each item, in order, on up to `limit` threads and as far ahead."""
    threads = min(cores(), limit)
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[U]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
