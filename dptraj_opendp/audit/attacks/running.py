"""Run attacks to their end whatever goes wrong, some of them on a background thread."""

from __future__ import annotations

import math
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from dptraj_opendp.audit.results import Check, Witness
from dptraj_opendp.audit.tool.bounds import NO_FAULT
from dptraj_opendp.audit.tool.witnesses import last_line
from dptraj_opendp.core import runtime

Listener = Callable[[Check], object] | None
"""A listener, if there is one, is given each check as soon as it is done."""


class Attack(NamedTuple):
    """An attack is a part of the audit that can run by itself.

    A `background` attack patches nothing and spends its time in OpenDP's sampler, without the GIL.
    So it can run beside the others.
    """

    name: str
    checks: Callable[[], Iterable[Check]]
    background: bool = False

    def run(self) -> list[Check]:
        """Return the attack's checks. An error becomes a failed check, since it leaves a gap."""
        checks: list[Check] = []
        try:
            checks += self.checks()
        except (MemoryError, runtime.Interrupted):
            raise
        except Exception as error:
            event = f"it could not finish: {type(error).__name__}: {last_line(error)}"
            checks.append(_coverage(self.name, False, event, "Any error on made-up data fails."))
        return checks


def gathered(checks: Iterable[Check], on_check: Listener) -> tuple[Check, ...]:
    """Collect checks, and give each to `on_check` as soon as it is made."""
    done = []
    for check in checks:
        done.append(check)
        if on_check is not None:
            on_check(check)
    return tuple(done)


def run_all(attacks: Sequence[Attack], on_check: Listener) -> tuple[Check, ...]:
    """Run the attacks, and return their checks in order. `on_check` is given each one at once."""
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
            results = [pool.submit(a.run).result if a.background else a.run for a in attacks]
            return gathered((check for result in results for check in result()), on_check)
        finally:
            over.set()
            pool.shutdown(cancel_futures=True)


def _leave_one_core() -> None:
    """Keep this thread and its children off one CPU core, leaving it to the main thread."""
    if hasattr(os, "sched_setaffinity") and len(cores := sorted(os.sched_getaffinity(0))) > 1:
        with suppress(OSError):
            os.sched_setaffinity(0, cores[1:])


def coverage(what: str, required: Set[str], seen: Set[str]) -> Check:
    """Check that the audit has `seen` each `required` thing, which `what` names in the singular."""
    event = f"replay reached all {len(required)}"
    if missing := sorted(required - seen):
        event = f"uncovered, since no replayed release reaches them: {'; '.join(missing)}"
    power = f"Could have seen any {what} that replay does not reach."
    return _coverage(f"coverage: every {what}", not missing, event, power)


def _coverage(name: str, covered: bool, event: str, power: str) -> Check:
    """Return a pass-or-fail check of whether the audit exercised all that it is meant to."""
    witness = Witness(("what the audit must cover", "what it covered"), event)
    return NO_FAULT.check(name, "coverage", 0.0 if covered else math.inf, witness, power)
