"""Play one distinguishing game: choose events on some runs, and test them on others."""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import attrs
import numpy as np

from dptraj_opendp.audit.results import SYMBOLS, Check, Witness, figure, game_power
from dptraj_opendp.audit.tool import bounds, events
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.runs import MechanismRunner
from dptraj_opendp.audit.tool.witnesses import Pair, brief
from dptraj_opendp.core.errors import InvalidArgument

CURVE_RUNS: Final = 100_000
"""A game's plot of error rates is drawn from about this many runs on each input."""
SUSPICION: Final = 0.02
"""A statistical audit that passed is called suspicious if it fails at this false-alarm rate."""


class _Test(NamedTuple):
    """An event happened `often` times on its likelier input and `seldom` times on the other.

    `alpha` is the false-alarm rate at which those counts are tested.
    """

    event: events.Event
    often: int
    seldom: int
    alpha: float


class Game:
    """A distinguishing game tries to tell a mechanism's outputs on two inputs apart.

    It chooses events from `runs` runs on each input, and `test` then counts them in fresh runs.
    `second` describes the second input in words, for the report.
    """

    def __init__(self, runner: MechanismRunner, pair: Pair, second: str, runs: int) -> None:
        self.runner, self.pair, self.neighbours = runner, pair, (brief(pair[0]), second)
        self.claim, self.draw = runner.claim, runner.tested_pairs(*pair)
        self.spec, self.chosen = runner.search(*pair, runs)
        self.curves = {e.score: events.HitCounts(e.score, e.thresholds) for e in self.chosen}
        self.counts = np.zeros((len(self.chosen), 2), np.int64)
        self.runs, self.unread = 0, self.spec.unread

    def test(self, runs: int, alpha: float) -> bool:
        """Count `runs` more runs, and return whether all so far refute the claim at `alpha`.

        The best event has half of `alpha`, and its rivals share the rest. If the draw is cut
        short, none of its runs is counted, since those that ended in time are no fair sample.
        """
        counts = self.counts.copy()
        for pair in self.draw(runs):
            self.unread = self.unread or pair[0].unread or pair[1].unread
            tables = [self.spec.table(block) for block in pair]
            counts += [[len(event.holds(table)) for table in tables] for event in self.chosen]
            for curve in self.curves.values():
                if curve.runs < CURVE_RUNS:
                    curve.add(tables)
        self.counts, self.runs = counts, self.runs + runs
        rivals = len(self.chosen) - 1
        alphas = [alpha / 2, *[alpha / 2 / rivals] * rivals] if rivals else [alpha]
        tests = [
            _Test(event, hits[event.likelier], hits[1 - event.likelier], share)
            for event, hits, share in zip(self.chosen, counts.tolist(), alphas, strict=True)
        ]
        self.best = max(tests, key=self._lower_bound)
        return self._lower_bound(self.best) > self.claim.loss

    def _lower_bound(self, test: _Test) -> float:
        """Return the lower confidence bound on the loss that one event's counts give."""
        return bounds.loss_at_least(self.claim, test.often, test.seldom, self.runs, test.alpha)

    def check(self, name: str, alpha: float, trials: int) -> Check:
        """Return the game's latest test as a `Check`.

        Raise `InvalidArgument` if it found no violation, but part of the output could not be read.
        """
        claim, runs, (event, often, seldom, share) = self.claim, self.runs, self.best
        bound = bounds.repeated_runs_bound(claim, often, seldom, runs, share)
        passed = bound.lower <= claim.loss
        if passed and self.unread:
            raise InvalidArgument(
                f"the game found nothing, but could not read {self.unread}: give a score function "
                "that turns each output into the numbers that matter"
            )
        power = _reach(claim, bound.detectable, runs, share)
        lenient = self.best._replace(alpha=SUSPICION / len(self.chosen))
        if suspicious := passed and self._lower_bound(lenient) > claim.loss:
            power += " The counts lean toward a violation: more trials would settle it."
        if not passed and event.score.low_bits:
            power += " The event reads how floats were rounded: low_bits=False looks past that."
        curve = self.curves[event.score]
        rates = curve.hits[:, event.side, :: -1 if event.upward else 1] / curve.runs
        hits = (seldom, often) if event.likelier else (often, seldom)
        seen = f"{event}, in {hits[0]:,} and {hits[1]:,} of {runs:,} held-apart runs"
        witness = Witness(self.neighbours, seen + self.runner.errors_on(*self.pair))
        check = claim.check(name, "game", bound.lower, witness, power, trials)
        check = attrs.evolve(check, alpha=alpha, detectable=bound.detectable, suspicious=suspicious)
        points = events.curve(rates[event.likelier], rates[1 - event.likelier])
        return attrs.evolve(check, trade_off=points)


def _reach(claim: Claim, detectable: float, runs: int, alpha: float) -> str:
    """Say in words what loss a game of this length could have seen, and what it could not."""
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
