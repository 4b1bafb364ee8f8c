"""These classes hold what an audit found, and what size of violation it could have seen.

pytest loads this module through the plugin, so it imports nothing heavy.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Final, Literal, ParamSpec, TypeVar

import attrs

from dptraj_opendp.core.errors import InvalidArgument, positive_number

P = ParamSpec("P")
R = TypeVar("R", bound="Check | Report")

Kind = Literal["sensitivity", "replay", "game", "noise", "ledger", "release", "coverage"]
"""These are the ways in which a check can test a privacy claim."""

Quantity = Literal["epsilon", "rho", "distance", "surprise"]
"""A check bounds one of these: an ε, a ρ, a distance between outputs, or -log10 of a p-value."""

DEFAULT_ALPHA: Final = 1e-6
"""By default, an audit reports a violation of a true claim with at most this probability."""
COMPOSED: Final = "composed synopsis"
"""This is the suffix of the name of a check that attacks all of a synopsis's queries together.

The largest lower bound among such checks is a report's headline figure.
"""

NOT_PRIVATE: Final = (
    "This report was made with the real data and is NOT private: do not publish it."
)
"""This is the warning on every report of an audit that read real data."""

SYMBOLS: Final = {"epsilon": "ε", "rho": "ρ", "distance": "distance", "surprise": "surprise"}
"""This maps each quantity that a check can bound to the way in which reports print it."""

_collections: list[list[Check | Report]] = []
"""These lists are collecting audit results, and only the last of them gets each result."""

_within_audit = ContextVar("within_audit", default=False)
"""This says whether an audit is under way, so that audits nested in it are not reported again."""


class AuditWarning(UserWarning):
    """This warns that a distinguishing game passed, but its result is doubtful.

    Either its counts lean toward a violation, or it was too short to see twice the claimed loss.
    """


def check_alpha(alpha: float) -> float:
    """Refuse a false-alarm rate that is no probability, or too small to divide among checks."""
    alpha = positive_number("alpha", alpha, 1)
    if alpha < 1e-100:
        raise InvalidArgument(f"alpha must be at least 1e-100, not {alpha:g}")
    return alpha


@attrs.frozen
class Witness:
    """A witness is the strongest evidence that a check found.

    Attributes:
        neighbours: The two inputs that were compared, in words.
        event: What told them apart best, in words.
    """

    neighbours: tuple[str, str]
    event: str


@attrs.frozen(kw_only=True)
class Check:
    """A check is the result of one test of one privacy claim.

    Attributes:
        name: What was tested.
        kind: How it was tested: by sensitivity search, replay, a distinguishing game, a test of the
            noise, a ledger's arithmetic, a release against its data, or a count of what the audit
            covers.
        quantity: What `claimed`, `lower_bound` and `detectable` measure. The surprise of a test of
            the noise is -log10 of its p-value, and is claimed to be at most that of `alpha`.
        claimed: The most that the mechanism declares.
        lower_bound: The least that the evidence shows.
        delta: The δ that goes with a claimed ε.
        alpha: The most probability of a violation if the claim is true. It is 0 for exact checks.
        trials: How many canaries, runs on each neighbour, pairs or noisy values were used.
        detectable: For a game, the loss in the tested event that it would flag about half of the
            time. Other events and inputs may hold more, so it is no upper bound. It is infinite if
            the game was too short to flag any loss.
        power: What size of violation the check could have seen, in words.
        witness: The strongest evidence, whether or not it is a violation.
        passed: Whether no violation was found.
        suspicious: Whether a game that passed has counts that lean toward a violation, which means
            that they are significant at 2% but not at `alpha`.
        trade_off: For a game, the measured rates of (false alarms, misses) at each threshold.
    """

    name: str
    kind: Kind
    quantity: Quantity
    claimed: float
    lower_bound: float
    delta: float = 0.0
    alpha: float = 0.0
    trials: int
    detectable: float | None = None
    power: str
    witness: Witness
    passed: bool
    suspicious: bool = False
    trade_off: tuple[tuple[float, float], ...] = attrs.field(default=(), repr=False)

    @property
    def verdict(self) -> Literal["violation", "no violation found"]:
        """Say in words whether the check passed."""
        return "no violation found" if self.passed else "violation"

    def __str__(self) -> str:
        first, second = self.witness.neighbours
        return (
            f"{self.name}: {self.verdict}\n"
            f"  {SYMBOLS[self.quantity]}: claimed {figure(self.claimed)}, "
            f"at least {figure(self.lower_bound)} (α = {self.alpha:.2g}, {self.trials:,} trials)\n"
            f"  inputs: {first}\n"
            f"     and: {second}\n"
            f"  event: {self.witness.event}\n"
            f"  {self.power}"
        )


def too_short(check: Check) -> bool:
    """Return whether a game passed only because no outcome could have refuted its claim."""
    return check.passed and check.detectable == math.inf


def outcome(result: Check | Report) -> str:
    """Return the verdict for a table, which tells a doubtful pass from a plain one."""
    if not result.passed:
        return "violation"
    if isinstance(result, Check) and result.suspicious:
        return "leans toward a violation"
    short = isinstance(result, Check) and too_short(result)
    return "too short to tell" if short else "no violation found"


def figure(value: float) -> str:
    """Format a number to four significant digits, or from 1,000 to 1e15 as a whole number."""
    return f"{value:,.0f}" if 1000 <= value < 1e15 else f"{value:.4g}"


def game_power(quantity: Quantity, detectable: float, where: str) -> str:
    """Say in a sentence how large a privacy loss a distinguishing game could have detected.

    `where` is the phrase that ends the sentence, such as "in this one event".
    """
    if math.isinf(detectable):
        return "Too few trials to see a violation of any size."
    return f"Could have seen {SYMBOLS[quantity]} above about {detectable:.3g} {where}."


@attrs.frozen(kw_only=True)
class Report:
    """A report holds every check of one audit of this package's mechanism, or of one release.

    Attributes:
        subject: The settings that were audited, in words.
        quantity: Whether the claim is an ε or a ρ.
        claimed: The budget. It is NaN where audits of several claims are reported together.
        delta: The δ that goes with a claimed ε.
        lower_bound: The largest bound from a game on a composed synopsis, or 0 without one.
        alpha: The most probability that any check finds a violation if the claim is true.
        private: False if the audit read real data, which its figures and witnesses then reveal.
        checks: The checks, in the order in which they were made.
    """

    subject: str
    quantity: Quantity
    claimed: float
    delta: float = 0.0
    lower_bound: float
    alpha: float
    private: bool = True
    checks: tuple[Check, ...] = attrs.field(repr=False)

    @property
    def passed(self) -> bool:
        """Return whether no check found a violation."""
        return all(check.passed for check in self.checks)

    def __str__(self) -> str:
        failed, symbol = sum(not check.passed for check in self.checks), SYMBOLS[self.quantity]
        blind = sum(map(too_short, self.checks))
        leaning = sum(check.suspicious for check in self.checks)
        found = f"VIOLATION in {failed} of" if failed else "No violation found in"
        played = any(check.name.endswith(COMPOSED) for check in self.checks)
        bound = f", and the composed synopsis has {symbol} of at least {self.lower_bound:.3g}"
        claim = (
            f" The claim is {symbol} = {self.claimed:g}"
            + (f" with δ = {self.delta:g}" if self.delta else "")
            + (f"{bound}." if played else ".")
        )
        return (
            f"{found} {len(self.checks)} checks, at α = {self.alpha:g} for them all."
            + ("" if math.isnan(self.claimed) else claim)
            + (f" Games that were too short to see any violation: {blind}." if blind else "")
            + (f" Games that lean toward a violation: {leaning}." if leaning else "")
            + ("" if self.private else f" {NOT_PRIVATE}")
        )


def recorded(audit: Callable[P, R]) -> Callable[P, R]:
    """Decorate an audit function so that an open `collecting` block receives its result.

    An audit that runs inside another audit is not collected.
    """

    @functools.wraps(audit)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        __tracebackhide__ = True
        token = _within_audit.set(True)
        try:
            result = audit(*args, **kwargs)
        finally:
            _within_audit.reset(token)
        if _collections and not _within_audit.get():
            _collections[-1].append(result)
        return result

    return run


@contextmanager
def collecting() -> Iterator[list[Check | Report]]:
    """Yield a list that gets the result of each audit that ends meanwhile, on any thread."""
    _collections.append([])
    try:
        yield _collections[-1]
    finally:
        _collections.pop()


def assert_no_violation(*results: Check | Report, detectable: float | None = None) -> None:
    """Fail a test, with each witness, if any check found a violation.

    A game given by itself also fails if it was too short to see any violation, or to see a loss as
    small as `detectable` in the event that it tested. So a test cannot pass merely by being short.

    Args:
        results: What the audit functions returned.
        detectable: The loss that each game must have been able to see.

    Raises:
        AssertionError: If there is a violation, or a game was too weak.
        InvalidArgument: If no result is given, or something else is.
    """
    __tracebackhide__ = True
    if not results or not all(isinstance(result, Check | Report) for result in results):
        raise InvalidArgument("give assert_no_violation what the audit functions return")
    limit = math.inf if detectable is None else positive_number("detectable", detectable)
    problems = []
    for result in results:
        if isinstance(result, Report):
            problems += [str(check) for check in result.checks if not check.passed]
        elif not result.passed:
            problems.append(str(result))
        elif result.detectable is not None and result.detectable >= limit:
            problems.append(f"the audit is too weak, so give it more trials\n{result}")
    if problems:
        raise AssertionError("\n".join(problems))
