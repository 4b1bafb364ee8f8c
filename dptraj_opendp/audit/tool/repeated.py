"""Play the distinguishing game on any mechanism, with many runs on each of two neighbours."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from types import EllipsisType
from typing import Final, TypeVar

import attrs
from opendp.mod import Measurement

from dptraj_opendp.audit.results import (
    DEFAULT_ALPHA,
    AuditWarning,
    Check,
    Witness,
    check_alpha,
    game_power,
    outcome,
    recorded,
    too_short,
)
from dptraj_opendp.audit.tool import bounds
from dptraj_opendp.audit.tool.claims import claim_of
from dptraj_opendp.audit.tool.game import Game
from dptraj_opendp.audit.tool.runs import MechanismRunner, OutOfTime
from dptraj_opendp.audit.tool.search.neighbours import Norm, neighbourhood
from dptraj_opendp.audit.tool.search.pairs import PairSearch
from dptraj_opendp.audit.tool.search.units import Groups, Rows
from dptraj_opendp.audit.tool.witnesses import Pair, brief, difference
from dptraj_opendp.core.errors import InvalidArgument, positive_number, whole_number

D = TypeVar("D")

SEARCH_SHARE: Final = 0.25
"""This is the share of a distinguishing game's runs that choose its events. The rest test them."""

MAX_TRIALS: Final = 10**9
"""`audit_game` accepts at most this many runs on each input."""

FIRST_ROUND: Final = 128
"""The first round of a game with a time budget is planned for this many trials."""
LAST_START: Final = 0.25
"""A game with a time budget begins no new round after this share of the budget is used."""
RUNNING_SHARE: Final = 0.95
"""Runs are drawn for this share of a time budget. The rest is for working out the result."""


class _Default(int):
    """This marks a default argument, to tell it from the same number given by a caller."""


_TRIALS: Final = _Default(20_000)
"""This is the default number of runs on each input in `audit_game`, unless it has a time budget."""


@recorded
def audit_game(
    mechanism: Measurement | Callable[[D], object] | Callable[[D, int], object],
    first: D,
    second: D | EllipsisType = ...,
    *,
    d_in: float = 1,
    epsilon: float | None = None,
    delta: float = 0.0,
    rho: float | None = None,
    score: Callable[[object], object] | None = None,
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
        first: An input.
        second: A neighbour of `first`. That they are `d_in` apart is taken on trust. Without it,
            about as many runs again first search for the worst of the `neighbours`.
        d_in: The inputs' distance, for a measurement's privacy map and for that search.
        epsilon: The claimed ε. By default, the claim is what a measurement's privacy map says.
        delta: The δ that goes with `epsilon`.
        rho: The claimed ρ under zCDP, in place of `epsilon`.
        score: Turns an output into a number, or several. Without it the search reads the output
            itself: numbers, strings and None, in any nesting of lists, arrays, sets, dicts,
            dataclasses and pandas or polars frames, with their types, labels and order.
        trials: The runs on each input. With `seconds` it is a limit, and only if it is given.
        alpha: The most probability of finding a violation of a true claim, searches included.
        threads: How many runs go on at once. The mechanism must be safe for that, which a
            measurement that holds a privacy filter is not: build it anew inside a function.
        name: What the result is called.
        batch: Call `mechanism(data, n)`, which returns an array or list of n runs along its first
            axis, or a tuple or dict of those. A `score` then takes and returns whole batches.
        neighbours: What the claim covers, if there is no `second`. Each entry of `first` may move
            by `d_in` ("linf"), or so but all one way ("monotonic"), or the vector may move that far
            in "l1" or "l2". Or give a list of inputs, or `Rows()` or `Groups(column)` for a frame.
            The default is a measurement's input metric, and "linf" for a function, which is too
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
    runner = MechanismRunner(mechanism, score, claim, low_bits, batch, threads, planned, limit)
    around = neighbourhood(mechanism, first, d_in, neighbours) if second is ... else None

    def begin(size: int) -> Game:
        """Choose the pair of inputs and the events for a game of this many trials."""
        pair: Pair = first, second
        words = brief(second)
        if around is not None:
            one, found = PairSearch(runner, first, around).worst(_searching(size))
            pair, words = (one, found.data), found.change or brief(found.data)
            words += f", found among the neighbours {around.meaning}"
        if words == brief(pair[0]) and (where := difference(*pair, "input")):
            words += f", which differs in {where}"
        return Game(runner, pair, words, round(size * SEARCH_SHARE))

    game: Game | None
    if seconds is None:
        game = begin(trials)
        game.test(trials - round(trials * SEARCH_SHARE), alpha)
    else:
        game, trials = _in_rounds(begin, runner, trials, alpha)
    if game is None:
        witness = Witness((brief(first), "a neighbour"), "time was up before any event was tested")
        check = claim.check(name, "game", 0.0, witness, game_power(claim.quantity, math.inf, ""), 0)
        check = attrs.evolve(check, alpha=alpha, detectable=math.inf)
    else:
        check = game.check(name, alpha, trials)
    if check.passed:
        runner.raise_any_error()
        visible = bounds.detectable_at(claim, 0.5, game.runs, alpha) if game else math.inf
        if check.suspicious or too_short(check) or 0 < 2 * claim.loss < visible:
            doubt = outcome(check) if check.suspicious else "too short to see twice the claim"
            message = f"{doubt}, so give it more trials or seconds\n{check}"
            warnings.warn(message, AuditWarning, stacklevel=3)
    return check


def _searching(trials: int) -> int:
    """Return how many runs a game of `trials` trials may spend on finding the worst neighbour."""
    return min(trials, 3_000_000 + trials // 10)


def _in_rounds(
    begin: Callable[[int], Game], runner: MechanismRunner, trials: int, alpha: float
) -> tuple[Game | None, int]:
    """Play ever larger games until one refutes the claim, or the time or the trials run out.

    A small round finds a gross fault at once, and a large one chooses better events. Each round,
    and each look within it, has a share of α that is fixed before its runs are drawn. So the clock
    decides only which of many bounds is reported, and they all hold together.

    Returns:
        The round that refuted the claim or else tested the most runs, and the trials of all rounds
        together.
    """
    longest, used, size = None, 0, min(FIRST_ROUND, trials)
    with suppress(OutOfTime):
        for number in itertools.count():
            game, early = begin(size), round(size * SEARCH_SHARE)
            used += early
            for runs, share in bounds.looks(early):
                more = min(runs - game.runs, trials - used)
                refuted = game.test(more, alpha * bounds.alpha_share(number) * share)
                used += more
                if refuted or longest is None or game.runs > longest.runs:
                    longest = game
                if refuted or used == trials:
                    return longest, used
                if early + runs >= size and max(runner.spent(), used / trials) < LAST_START:
                    break
            # The next round is three times the work so far, the search for a neighbour included.
            size = min(3 * max(runner.done // 4, used), trials - used)
    return longest, used
