"""Run attacks to their end, whatever goes wrong, and those that wait for OpenDP beside the rest."""

from __future__ import annotations

import math
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from dptraj_opendp.audit.results import Check, Witness
from dptraj_opendp.audit.tool.sensitivity import last_line
from dptraj_opendp.core import runtime


class Attack(NamedTuple):
    """A part of the audit that can run by itself.

    One that is `aside` replaces nothing, and spends its time in OpenDP's sampler, without the GIL.
    """

    name: str
    checks: Callable[[], Iterable[Check]]
    aside: bool = False

    def run(self) -> list[Check]:
        """Its checks. An error leaves what it was to test uncovered, which fails the audit."""
        checks: list[Check] = []
        try:
            checks += self.checks()
        except (MemoryError, runtime.Interrupted):
            raise
        except Exception as error:
            event = f"it could not finish: {type(error).__name__}: {last_line(error)}"
            checks.append(coverage(self.name, False, event, "Any error on made-up data fails."))
        return checks


def run_all(attacks: Sequence[Attack], on_check: Callable[[Check], object]) -> None:
    """Hand over every check, in the order of the attacks."""
    over = threading.Event()

    def stop_if_over(*_: object) -> None:
        if over.is_set():
            raise runtime.Interrupted("interrupted")

    with (
        warnings.catch_warnings(action="ignore"),
        runtime.listening(stop_if_over),
        ThreadPoolExecutor(1, initializer=_leave_one_core) as pool,
    ):
        try:
            results = [pool.submit(each.run).result if each.aside else each.run for each in attacks]
            for result in results:
                for check in result():
                    on_check(check)
        finally:
            over.set()
            pool.shutdown(cancel_futures=True)


def _leave_one_core() -> None:
    """Keep this thread, and those that it starts, from crowding out the one that replays."""
    if hasattr(os, "sched_setaffinity") and len(cores := sorted(os.sched_getaffinity(0))) > 1:
        with suppress(OSError):
            os.sched_setaffinity(0, cores[1:])


def coverage(name: str, covered: bool, event: str, power: str) -> Check:
    """Whether the audit reached what it must."""
    return Check(
        name=name,
        kind="coverage",
        quantity="distance",
        claimed=0.0,
        lower_bound=0.0 if covered else math.inf,
        trials=1,
        power=power,
        witness=Witness(("what the audit must cover", "what it covered"), event),
        passed=covered,
    )
