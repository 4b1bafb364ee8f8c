"""The distinguishing game on any mechanism: many runs on each of two neighbouring inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import EllipsisType
from typing import Any, Final, TypeVar

import attrs
import numpy as np
from opendp.mod import Measurement

from dptraj_opendp.audit.results import (
    DEFAULT_ALPHA,
    SYMBOLS,
    Check,
    Witness,
    brief,
    check_alpha,
    figure,
    game_power,
)
from dptraj_opendp.audit.tool import bounds, events
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.claims import claim_of
from dptraj_opendp.audit.tool.runs import Runner, in_turns, independent
from dptraj_opendp.audit.tool.search.neighbours import Norm, neighbourhood
from dptraj_opendp.audit.tool.search.outputs import MAX_COLUMNS, Block, read_each
from dptraj_opendp.audit.tool.search.pairs import PairSearch
from dptraj_opendp.core import runtime
from dptraj_opendp.core.errors import InvalidArgument, whole_number

D = TypeVar("D")
T = TypeVar("T")

SEARCH_SHARE: Final = 0.25
CURVE_RUNS: Final = 100_000

_HINT: Final = 0.02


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
    trials: int = 20_000,
    alpha: float = DEFAULT_ALPHA,
    threads: int = 1,
    name: str = "distinguishing game",
    batch: bool = False,
    neighbours: Norm | Iterable[D] | None = None,
    low_bits: bool = True,
) -> Check:
    """Bound a mechanism's privacy loss from below, by running it with its real noise.

    A quarter of the runs choose an event and a few rivals, which share `alpha`. The rest test
    them, with exact binomial bounds. Memory does not grow with `trials`.

    Args:
        mechanism: An OpenDP measurement, or a function of the data. Runs must be independent.
        first, second: Neighbouring inputs. That they are `d_in` apart is taken on trust. Without
            `second`, up to as many runs again first search for the worst of the `neighbours`.
        d_in: Their distance, for a measurement's privacy map and for that search.
        epsilon, delta, rho: The claim. By default, what a measurement's privacy map says.
        score: Turns an output into a number, or several. Without it the search reads the output
            itself: numbers, strings and None, in any nesting of lists, arrays, sets and dicts.
        trials: Runs on each input.
        alpha: The most probability of finding a violation of a true claim, searches included.
        threads: How many runs go on at once. The mechanism must be safe for that, which a
            measurement that holds a privacy filter is not: build it anew inside a function.
        name: What the result is called.
        batch: Call `mechanism(data, n)`, which returns an array or list of n runs along its first
            axis, or a tuple or dict of those. A `score` then takes and returns whole batches.
        neighbours: What the claim covers, if there is no `second`. Each entry of `first` may move
            by `d_in` ("linf"), or so but all one way ("monotonic"), or the vector may move that
            far in "l1" or "l2". Or give a list of inputs. By default a measurement's input metric,
            and "linf" for a function, which is too wide for a histogram.
        low_bits: Look at how floats were rounded, which breaks textbook noise on floats. Turn it
            off to judge an algorithm as if it ran on real numbers.
    """
    claim = claim_of(mechanism, d_in, epsilon, delta, rho)
    trials, alpha = whole_number("trials", trials, 8, 10**9), check_alpha(alpha)
    threads = whole_number("threads", threads, 1, 1024)
    if batch and isinstance(mechanism, Measurement):
        raise InvalidArgument("batch=True needs a function of (data, n), not a Measurement")
    if second is not ... and neighbours is not None:
        raise InvalidArgument("give either a second input or neighbours to search, not both")
    searching = min(trials, 3_000_000 + trials // 10) if second is ... else 0
    runner = Runner(mechanism, score, batch, threads, trials + searching)
    found = ""
    if second is ...:
        around = neighbourhood(mechanism, first, d_in, neighbours)
        second = PairSearch(runner, first, around, claim, low_bits).worst(searching)
        found = f", found among the neighbours {around.meaning}"
    game = _Game(name, claim, (brief(first), brief(second) + found), alpha, low_bits)
    draw = runner.pairs(first, second)
    return game.play(draw, (lambda runs: independent(draw(runs))) if batch else draw, trials)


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

    return _Game(name, claim, neighbours, alpha, low_bits=True).play(draw, draw, len(first))


@attrs.frozen
class _Game:
    name: str
    claim: Claim
    neighbours: tuple[str, str]
    alpha: float
    low_bits: bool

    def play(self, early: events.Draw, late: events.Draw, trials: int) -> Check:
        """Choose events on the early runs. They share α, and are tested on the late ones alone."""
        claim, runs = self.claim, trials - round(trials * SEARCH_SHARE)
        layout, chosen = events.search(early, trials - runs, claim, self.low_bits)
        curves = {event.score: events.Tally(event.score, event.thresholds) for event in chosen}
        counts = np.zeros((len(chosen), 2), np.int64)
        for pair in late(runs):
            tables = [layout.table(block) for block in pair]
            counts += [[len(event.holds(table)) for table in tables] for event in chosen]
            for tally in curves.values():
                if tally.runs < CURVE_RUNS:
                    tally.add(tables)
        rivals = len(chosen) - 1
        alphas = [self.alpha / 2, *[self.alpha / 2 / rivals] * rivals] if rivals else [self.alpha]
        tests = [
            (event, hits, hits[event.likelier], hits[1 - event.likelier], alpha)
            for event, hits, alpha in zip(chosen, counts.tolist(), alphas, strict=True)
        ]
        event, hits, often, seldom, alpha = max(
            tests, key=lambda test: bounds.loss_at_least(claim, test[2], test[3], runs, test[4])
        )
        bound = bounds.repeated_runs_bound(claim, often, seldom, runs, alpha)
        passed = bound.lower <= claim.loss
        power = _reach(claim, bound.detectable, runs, alpha)
        if (
            passed
            and bounds.loss_at_least(claim, often, seldom, runs, _HINT / len(chosen)) > claim.loss
        ):
            power += " The counts lean toward a violation: more trials would settle it."
        if not passed and event.score.low_bits:
            power += " The event reads how floats were rounded: low_bits=False looks past that."
        if layout.cut:
            power += f" Only {MAX_COLUMNS:,} values of each output were read: give a score."
        tally = curves[event.score]
        rates = tally.hits[:, event.side, :: -1 if event.upward else 1] / tally.runs
        return Check(
            name=self.name,
            kind="game",
            quantity=claim.quantity,
            claimed=claim.loss,
            lower_bound=bound.lower,
            delta=claim.delta,
            alpha=self.alpha,
            trials=trials,
            detectable=bound.detectable,
            power=power,
            witness=Witness(
                self.neighbours,
                f"{event}, in {hits[0]:,} and {hits[1]:,} of {runs:,} held-apart runs",
            ),
            passed=passed,
            trade_off=events.curve(rates[event.likelier], rates[1 - event.likelier]),
        )


def _reach(claim: Claim, detectable: float, runs: int, alpha: float) -> str:
    """What the game could have seen, and what it could not."""
    seen = game_power(claim.quantity, detectable, "in this one event, on these inputs")
    if math.isinf(detectable):
        return seen
    blind = bounds.blind_below(claim, runs, alpha)
    rate = 10.0 ** min(math.ceil(math.log10(2 * blind)), -1)
    rare = bounds.detectable_at(claim, rate, runs, alpha)
    example = f"An event of 1 run in {1 / rate:,.0f} would need {SYMBOLS[claim.quantity]} above "
    return (
        f"{seen} That is no upper bound on the loss. "
        + (f"{example}{rare:.3g}. " if detectable < rare < math.inf else "")
        + f"Any loss can hide in events rarer than 1 run in {figure(float(f'{1 / blind:.2g}'))}, "
        "in events that were not tried, and on other inputs."
    )
