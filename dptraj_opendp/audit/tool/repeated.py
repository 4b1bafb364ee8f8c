"""The distinguishing game on any mechanism: many runs on each of two neighbouring inputs."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from types import EllipsisType
from typing import Any, Final, NamedTuple, TypeVar

import attrs
from opendp.mod import Measurement

from dptraj_opendp.audit.results import (
    DEFAULT_ALPHA,
    AuditWarning,
    Check,
    Witness,
    check_alpha,
    outcome,
    recorded,
    too_short,
)
from dptraj_opendp.audit.tool import bounds, events
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.claims import claim_of
from dptraj_opendp.audit.tool.game import Game
from dptraj_opendp.audit.tool.runs import OutOfTime, Runner, in_turns
from dptraj_opendp.audit.tool.search.neighbours import Norm, neighbourhood
from dptraj_opendp.audit.tool.search.outputs import Block, read_each
from dptraj_opendp.audit.tool.search.pairs import PairSearch
from dptraj_opendp.audit.tool.search.units import Groups, Rows
from dptraj_opendp.audit.tool.witnesses import brief, difference
from dptraj_opendp.core import runtime
from dptraj_opendp.core.errors import InvalidArgument, positive_number, whole_number

D = TypeVar("D")
T = TypeVar("T")

SEARCH_SHARE: Final = 0.25
MAX_TRIALS: Final = 10**9
FIRST_ROUND: Final = 128
"""The trials that the first round of a timed game is planned for."""
LAST_START: Final = 0.25
"""The share of a timed game's budget after which no new round begins."""
RUNNING_SHARE: Final = 0.95
"""The share of a time budget in which runs are drawn. The rest is for working out the result."""


class _Default(int):
    """A default that can be told from the same number when a caller gives it."""


_TRIALS: Final = _Default(20_000)


class _Round(NamedTuple):
    """A game whose events are chosen, with its two inputs as they are and in words."""

    game: Game
    inputs: tuple[Any, Any]
    neighbours: tuple[str, str]


@recorded
def audit_game(
    mechanism: Measurement | Callable[[D], Any] | Callable[[D, int], Any],
    first: D,
    second: D | EllipsisType = ...,
    *,
    d_in: float = 1,
    epsilon: float | None = None,
    delta: float = 0.0,
    rho: float | None = None,
    score: Callable[[Any], object] | None = None,
    trials: int = _TRIALS,
    alpha: float = DEFAULT_ALPHA,
    threads: int = 1,
    name: str = "distinguishing game",
    batch: bool = False,
    neighbours: Norm | Rows | Groups | Iterable[D] | None = None,
    low_bits: bool = True,
    seconds: float | None = None,
) -> Check:
    """Bound a mechanism's privacy loss from below, by running it with its real noise.

    A quarter of the runs choose an event and a few rivals, which share `alpha`. The rest test
    them, with exact binomial bounds. Memory does not grow with `trials`.

    Args:
        mechanism: An OpenDP measurement, or a function of the data. Runs must be independent.
        first, second: Neighbouring inputs. That they are `d_in` apart is taken on trust. Without
            `second`, about as many runs again first search for the worst of the `neighbours`.
        d_in: Their distance, for a measurement's privacy map and for that search.
        epsilon, delta, rho: The claim. By default, what a measurement's privacy map says.
        score: Turns an output into a number, or several. Without it the search reads the output
            itself: numbers, strings and None, in any nesting of lists, arrays, sets, dicts,
            dataclasses and pandas or polars frames, with their types, labels and order.
        trials: Runs on each input. With `seconds` it is a limit, and only if it is given.
        alpha: The most probability of finding a violation of a true claim, searches included.
        threads: How many runs go on at once. The mechanism must be safe for that, which a
            measurement that holds a privacy filter is not: build it anew inside a function.
        name: What the result is called.
        batch: Call `mechanism(data, n)`, which returns an array or list of n runs along its first
            axis, or a tuple or dict of those. A `score` then takes and returns whole batches.
        neighbours: What the claim covers, if there is no `second`. Each entry of `first` may move
            by `d_in` ("linf"), or so but all one way ("monotonic"), or the vector may move that
            far in "l1" or "l2". Or give a list of inputs, or `Rows()` or `Groups(column)` for a
            frame. By default a measurement's input metric, and "linf" for a function, which is too
            wide for a histogram.
        low_bits: Look at how floats were rounded, which breaks textbook noise on floats. Turn it
            off to judge an algorithm as if it ran on real numbers.
        seconds: A time budget. The game stops as soon as it has refuted the claim, and else when
            time is up. `alpha` holds even if a run's speed depends on its output. A run that has
            begun is not interrupted.

    Returns:
        The bound and its witness. If the game passed, but its counts lean toward a violation or it
        was too short to see twice the claimed loss, an `AuditWarning` says so.

    Raises:
        InvalidArgument: If an argument is wrong, if batches are plainly not independent, or if a
            part of the output cannot be read and the rest shows no violation.
        Exception: Whatever the mechanism raised, in a batch or without showing a violation.
    """
    claim = claim_of(mechanism, d_in, epsilon, delta, rho)
    trials = MAX_TRIALS if seconds is not None and trials is _TRIALS else trials
    trials, alpha = whole_number("trials", trials, 8, MAX_TRIALS), check_alpha(alpha)
    threads = whole_number("threads", threads, 1, 1024)
    if batch and isinstance(mechanism, Measurement):
        raise InvalidArgument("batch=True needs a function of (data, n), not a Measurement")
    if second is not ... and neighbours is not None:
        raise InvalidArgument("give either a second input or neighbours to search, not both")
    limit = math.inf if seconds is None else RUNNING_SHARE * positive_number("seconds", seconds)
    planned = trials + (_searching(trials) if second is ... else 0)
    runner = Runner(mechanism, score, batch, threads, planned, limit)
    around = neighbourhood(mechanism, first, d_in, neighbours) if second is ... else None

    def begin(size: int) -> _Round:
        one, other, words = first, second, brief(second)
        if around is not None:
            search = PairSearch(runner, first, around, claim, low_bits)
            one, found = search.worst(_searching(size))
            other, words = found.data, found.change or brief(found.data)
            words += f", found among the neighbours {around.meaning}"
        if words == brief(one) and (where := difference(one, other, "input")):
            words += f", which differs in {where}"
        game = Game(runner.pairs(one, other), round(size * SEARCH_SHARE), claim, low_bits)
        return _Round(game, (one, other), (brief(one), words))

    played: _Round | None
    if seconds is None:
        played = begin(trials)
        late = runner.tested_pairs(*played.inputs)
        played.game.test(late, trials - round(trials * SEARCH_SHARE), alpha)
    else:
        played, trials = _in_rounds(begin, runner, trials, alpha)
    if played is None:
        # A game on a handful of empty runs is the result that says that nothing could be seen.
        check = judge(name, claim, [{}] * 4, [{}] * 4, ("", ""), DEFAULT_ALPHA)
        witness = Witness((brief(first), "a neighbour"), "time was up before any event was tested")
        check = attrs.evolve(check, alpha=alpha, trials=0, witness=witness, trade_off=())
    else:
        check = played.game.check(name, played.neighbours, alpha, trials)
        event = check.witness.event + runner.errors_on(*played.inputs)
        check = attrs.evolve(check, witness=Witness(played.neighbours, event))
    if check.passed:
        runner.raise_any_error()
        runs = played.game.runs if played else 0
        if check.suspicious or too_short(check) or not bounds.sees_double(claim, runs, alpha):
            doubt = outcome(check) if check.suspicious else "too short to see twice the claim"
            message = f"{doubt}, so give it more trials or seconds\n{check}"
            warnings.warn(message, AuditWarning, stacklevel=3)
    return check


def _searching(trials: int) -> int:
    """Return the runs that the search for a neighbour gets in a game of this size."""
    return min(trials, 3_000_000 + trials // 10)


def _in_rounds(
    begin: Callable[[int], _Round], runner: Runner, trials: int, alpha: float
) -> tuple[_Round | None, int]:
    """Play ever larger games until one refutes the claim, or the time or the trials run out.

    A small round finds a gross fault at once, and a large one chooses better events. Each round,
    and each look within it, has a share of α that is fixed before its runs are drawn. So the clock
    decides only which of many bounds is reported, and they all hold together.

    Returns:
        The round that refuted the claim or else tested the most runs, and the trials of all rounds.
    """
    longest, used, size = None, 0, min(FIRST_ROUND, trials)
    with suppress(OutOfTime):
        for number in itertools.count():
            played, early = begin(size), round(size * SEARCH_SHARE)
            game, late = played.game, runner.tested_pairs(*played.inputs)
            used += early
            for runs, share in bounds.looks(early):
                more = min(runs - game.runs, trials - used)
                refuted = game.test(late, more, alpha * bounds.alpha_share(number) * share)
                used += more
                if refuted or longest is None or game.runs > longest.game.runs:
                    longest = played
                if refuted or used == trials:
                    return longest, used
                if early + runs >= size and max(runner.spent(), used / trials) < LAST_START:
                    break
            # The next round is three times the work so far, the search for a neighbour included.
            size = min(3 * max(runner.done // 4, used), trials - used)
    return longest, used


def run_on_both(
    observe: Callable[[D], T], first: D, second: D, trials: int, threads: int
) -> tuple[list[T], list[T]]:
    """`trials` observations of each input, taken in turns so that no drift tells them apart."""
    pairs: list[list[T]] = []
    for few in in_turns(observe, [first, second], trials, threads):
        pairs += few
        runtime.report("audit", len(pairs), trials)
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def judge(
    name: str,
    claim: Claim,
    first: Sequence[events.Row],
    second: Sequence[events.Row],
    neighbours: tuple[str, str],
    alpha: float,
) -> Check:
    """The game on runs that were already made, each described by some named numbers."""
    used = 0

    def draw(runs: int) -> Iterator[tuple[Block, Block]]:
        nonlocal used
        taken, used = slice(used, used + runs), used + runs
        if runs:
            yield read_each(first[taken], ""), read_each(second[taken], "")

    early = round(len(first) * SEARCH_SHARE)
    game = Game(draw, early, claim, low_bits=True)
    game.test(draw, len(first) - early, alpha)
    return game.check(name, neighbours, alpha, len(first))
