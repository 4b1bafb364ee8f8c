"""Audit a release that was really made: from its synopsis, and against its input if given."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from typing import Any, Final

from dptraj_opendp import io
from dptraj_opendp._atomic import StrPath
from dptraj_opendp.audit.attacks.answers import tally, weighs_users
from dptraj_opendp.audit.attacks.ledger import ledger_checks, stated
from dptraj_opendp.audit.attacks.noise_fit import crowding_check, fit_checks, samples_of
from dptraj_opendp.audit.results import DEFAULT_ALPHA, Check, Report, Witness, check_alpha, recorded
from dptraj_opendp.core.errors import InvalidArgument, positive_number
from dptraj_opendp.synopsis.period import period_seconds
from dptraj_opendp.synopsis.value import Synopsis, load_synopsis

CROWDING_SHARE: Final = 0.2
"""Of alpha. The tests that need the data have the rest."""


@recorded
def audit_release(
    synopsis: Synopsis | StrPath,
    data: Any = None,
    *,
    options: io.ReadOptions | None = None,
    split_gap: float | None = None,
    alpha: float = DEFAULT_ALPHA,
    on_check: Callable[[Check], object] | None = None,
) -> Report:
    """Audit a release, as `dptraj audit --release` does. It spends no budget and draws no noise.

    The synopsis alone shows whether its ledger adds up. With the data, the exact answers are taken
    away and the noise that is left is tested. That report is NOT private, and other data, or the
    same data read in another way, looks like a violation.

    Args:
        synopsis: What was released, or its file.
        data: What it was made from: a table, or one or more files, globs and folders.
        options: The reading options or the schema of the release.
        split_gap: The release's gap in seconds, for a file of format 1, which does not record it.
        alpha: The most probability that any check finds a violation in an honest release.
        on_check: Is given each check as soon as it is done.
    """
    alpha = check_alpha(alpha)
    if isinstance(synopsis, str | os.PathLike):
        synopsis = load_synopsis(synopsis)
    if not isinstance(synopsis, Synopsis):
        raise InvalidArgument(f"expected a Synopsis or its file, not {type(synopsis).__name__}")
    if data is None and (split_gap is not None or options not in (None, io.ReadOptions())):
        raise InvalidArgument("a split gap and reading options say how to read the input: give it")
    gap = _split_gap(synopsis, split_gap)
    reading = None if data is None else _read(synopsis, data, options or io.ReadOptions(), gap)

    def every_check() -> Iterator[Check]:
        yield from ledger_checks(synopsis)
        yield crowding_check("release: counts near zero", synopsis, alpha * CROWDING_SHARE)
        if reading is not None:
            yield from _data_checks(synopsis, reading, gap, alpha * (1 - CROWDING_SHARE))

    checks = []
    for check in every_check():
        checks.append(check)
        if on_check is not None:
            on_check(check)
    ledger, grid = synopsis.ledger, synopsis.grid
    claimed, delta = ledger.epsilon_delta or (ledger.total, 0.0)
    return Report(
        subject=(
            f"a release by method {synopsis.method.name} on a {grid.rows}x{grid.columns} grid, "
            f"{'from its synopsis alone' if reading is None else 'against its input'}; "
            f"the unit is one {ledger.unit}"
        ),
        quantity="epsilon" if ledger.measure == "pure" or ledger.epsilon_delta else "rho",
        claimed=stated(claimed),
        delta=delta if 0 < delta < 1 else 0.0,
        lower_bound=0.0,
        alpha=alpha,
        private=reading is None,
        checks=tuple(checks),
    )


def _split_gap(synopsis: Synopsis, given: float | None) -> float | None:
    recorded = synopsis.provenance.split_gap
    if given is None:
        return recorded
    given = positive_number("split_gap", given)
    if not _by_user(synopsis):
        raise InvalidArgument("this release had no cap, so it split no traces: give no split gap")
    if synopsis.provenance.version is not None and given != recorded:
        has = "none" if recorded is None else f"{recorded:g} seconds"
        raise InvalidArgument(f"the synopsis records its split gap ({has}): give no other")
    return given


def _by_user(synopsis: Synopsis) -> bool:
    capped = synopsis.ledger.max_trips_per_user is not None
    return capped or weighs_users([answer.query for answer in synopsis.answers])


def _read(synopsis: Synopsis, data: Any, options: io.ReadOptions, gap: float | None) -> io.Reading:
    read = io.read if isinstance(data, str | os.PathLike | list | tuple) else io.from_table
    return read(
        data,
        options,
        box=synopsis.grid.box,
        by_user=_by_user(synopsis),
        keep_times=bool(gap or synopsis.provenance.period)
        or any(answer.query.timed for answer in synopsis.answers),
    )


def _data_checks(
    synopsis: Synopsis, reading: io.Reading, gap: float | None, alpha: float
) -> Iterator[Check]:
    ledger = synopsis.ledger
    queries = [answer.query for answer in synopsis.answers]
    made, box = synopsis.provenance, synopsis.grid.box
    period = period_seconds(made.period, made.timezone or "UTC") if made.period else None
    exact = tally(queries, reading.data, box, ledger.max_trips_per_user, gap, period)
    fault = exact.excess
    # Format 1 wrote "user" for any cap, and its command said that each trace stood for one.
    if ledger.unit == "user" and reading.report.user_column is None and synopsis.provenance.version:
        fault = "the ledger's unit is one user, but the input names no users"
    yield Check(
        name="release: each trip keeps to its bound",
        kind="release",
        quantity="distance",
        claimed=1.0,
        lower_bound=exact.heaviest,
        trials=exact.trips,
        power=f"Could have seen any excess at all, in these {exact.trips:,} trips.",
        witness=Witness(
            ("the input", "the same without any one trip"),
            fault or f"the heaviest trip adds {exact.heaviest:.6g} of a sensitivity",
        ),
        passed=fault is None,
    )
    yield from fit_checks("release: noise", "release", samples_of(synopsis, exact.counts), alpha)
