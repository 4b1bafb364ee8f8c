"""One distinguishing game: choose events on some runs, test them on others, and word the result."""

from __future__ import annotations

import math
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.audit.results import SYMBOLS, Check, Witness, figure, game_power
from dptraj_opendp.audit.tool import bounds, events
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.core.errors import InvalidArgument

CURVE_RUNS: Final = 100_000
SUSPICION: Final = 0.02
"""The false-alarm rate at which the counts of a game that passed are called suspicious."""


class _Test(NamedTuple):
    """An event, its counts on its likelier input and on the other, and its share of α."""

    event: events.Event
    often: int
    seldom: int
    alpha: float


class Game:
    """The events that were chosen on `runs` early runs, and their counts in the later ones."""

    def __init__(self, early: events.Draw, runs: int, claim: Claim, low_bits: bool) -> None:
        self.claim = claim
        self.layout, self.chosen = events.search(early, runs, claim, low_bits)
        self.curves = {e.score: events.Tally(e.score, e.thresholds) for e in self.chosen}
        self.counts = np.zeros((len(self.chosen), 2), np.int64)
        self.runs, self.unread = 0, self.layout.unread

    def test(self, late: events.Draw, runs: int, alpha: float) -> bool:
        """Count `runs` more runs, and return whether all so far refute the claim at `alpha`.

        The best event has half of `alpha`, and its rivals share the rest. If the draw is cut
        short, none of its runs is counted, since those that ended in time are no fair sample.
        """
        counts = self.counts.copy()
        for pair in late(runs):
            self.unread = self.unread or pair[0].unread or pair[1].unread
            tables = [self.layout.table(block) for block in pair]
            counts += [[len(event.holds(table)) for table in tables] for event in self.chosen]
            for tally in self.curves.values():
                if tally.runs < CURVE_RUNS:
                    tally.add(tables)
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
        return bounds.loss_at_least(self.claim, test.often, test.seldom, self.runs, test.alpha)

    def check(self, name: str, neighbours: tuple[str, str], alpha: float, trials: int) -> Check:
        """Return the result of the latest test, or refuse to pass what could not be read."""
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
        tally = self.curves[event.score]
        rates = tally.hits[:, event.side, :: -1 if event.upward else 1] / tally.runs
        hits = (seldom, often) if event.likelier else (often, seldom)
        seen = f"{event}, in {hits[0]:,} and {hits[1]:,} of {runs:,} held-apart runs"
        return Check(
            name=name,
            kind="game",
            quantity=claim.quantity,
            claimed=claim.loss,
            lower_bound=bound.lower,
            delta=claim.delta,
            alpha=alpha,
            trials=trials,
            detectable=bound.detectable,
            power=power,
            witness=Witness(neighbours, seen),
            passed=passed,
            suspicious=suspicious,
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
