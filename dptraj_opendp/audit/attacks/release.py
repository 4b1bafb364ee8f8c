"""Audit a release that was really made: from its synopsis, and against its input if given."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Final

import attrs

from dptraj_opendp import io
from dptraj_opendp._atomic import StrPath
from dptraj_opendp.audit.attacks.answers import exact_answers, weighs_users
from dptraj_opendp.audit.attacks.ledger import ledger_checks, reportable
from dptraj_opendp.audit.attacks.noise_fit import fit_checks, near_zero_check, samples_of
from dptraj_opendp.audit.attacks.running import gathered
from dptraj_opendp.audit.results import DEFAULT_ALPHA, Check, Report, Witness, check_alpha, recorded
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.frames import Frame
from dptraj_opendp.core.errors import InvalidArgument, positive_number
from dptraj_opendp.synopsis.period import period_seconds
from dptraj_opendp.synopsis.value import Synopsis, load_synopsis

NEAR_ZERO_SHARE: Final = 0.2
"""The test that needs only the synopsis gets this share of a release audit's false-alarm rate.

That test looks for too many noisy counts near zero. The tests against the data have the rest.
"""


@recorded
def audit_release(
    synopsis: Synopsis | StrPath,
    data: object = None,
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
        split_gap: The release's gap in seconds, for a file of format 1, which lacks it.
        alpha: The most probability that any check finds a violation in an honest release.
        on_check: Is given each check as soon as it is done.

    Returns:
        The checks of the ledger and of the noise.

    Raises:
        InvalidArgument: If an argument is wrong, or does not fit the synopsis.
        InvalidInput: If the synopsis or the data cannot be read.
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

    checks = [*ledger_checks(synopsis), near_zero_check(synopsis, alpha * NEAR_ZERO_SHARE)]
    rest = alpha * (1 - NEAR_ZERO_SHARE)
    more = () if reading is None else _data_checks(synopsis, reading, gap, rest)
    ledger, grid = synopsis.ledger, synopsis.grid
    total = Claim("epsilon" if ledger.measure == "pure" else "rho", ledger.total)
    claim = reportable(Claim("epsilon", *ledger.epsilon_delta) if ledger.epsilon_delta else total)
    release = f"a release by method {synopsis.method.name} on {grid.rows}x{grid.columns} grid cells"
    source = "from its synopsis alone" if reading is None else "against its input"
    return Report(
        subject=f"{release}, {source}; the unit is one {ledger.unit}",
        quantity=claim.quantity,
        claimed=claim.loss,
        delta=claim.delta,
        lower_bound=0.0,
        alpha=alpha,
        private=reading is None,
        checks=gathered(chain(checks, more), on_check),
    )


def _split_gap(synopsis: Synopsis, given: float | None) -> float | None:
    """Return the release's split gap in seconds, and refuse a given one that contradicts it."""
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
    """Return whether a release grouped its trips by user, to cap or to weight them."""
    capped = synopsis.ledger.max_trips_per_user is not None
    return capped or weighs_users([answer.query for answer in synopsis.answers])


def _read(
    synopsis: Synopsis, data: Frame, options: io.ReadOptions, gap: float | None
) -> io.Reading:
    """Read a release's input again, keeping the users and times that the release needed."""
    read = io.read if isinstance(data, str | os.PathLike | list | tuple) else io.from_table
    timed = bool(gap or synopsis.provenance.period) or any(a.query.timed for a in synopsis.answers)
    return read(data, options, box=synopsis.grid.box, by_user=_by_user(synopsis), keep_times=timed)


def _data_checks(
    synopsis: Synopsis, reading: io.Reading, gap: float | None, alpha: float
) -> Iterator[Check]:
    """Recount a release's input, and check each trip's contribution and the noise that is left."""
    queries = [answer.query for answer in synopsis.answers]
    ledger, made, box = synopsis.ledger, synopsis.provenance, synopsis.grid.box
    period = period_seconds(made.period, made.timezone or "UTC") if made.period else None
    exact = exact_answers(queries, reading.data, box, ledger.max_trips_per_user, gap, period)
    fault = exact.excess
    # Format 1 wrote "user" for any cap, and its command said that each trace stood for one.
    if ledger.unit == "user" and reading.report.user_column is None and synopsis.provenance.version:
        fault = "the ledger's unit is one user, but the input names no users"
    event = fault or f"the heaviest trip adds {exact.heaviest:.6g} of a sensitivity"
    witness = Witness(("the input", "the same without any one trip"), event)
    power = f"Could have seen any excess at all, in these {exact.trips:,} trips."
    name = "release: each trip keeps to its bound"
    check = Claim("distance", 1.0).check(name, "release", exact.heaviest, witness, power)
    yield attrs.evolve(check, trials=exact.trips, passed=fault is None)
    yield from fit_checks("release: noise", "release", samples_of(synopsis, exact.counts), alpha)
