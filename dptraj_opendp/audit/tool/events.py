"""Search runs on two inputs for the events that tell them apart best.

An event is a threshold on a score. The first half of the runs lay out the outputs and fit scores,
and the second half choose among the thresholds. Only a pilot sample is ever held in memory. Nothing
here bears on α: the events are then tested on fresh runs.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Final

import attrs
import numpy as np
from scipy.special import ndtri

from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.search.cells import Partitions
from dptraj_opendp.audit.tool.search.features import Layout, Table, lay_out
from dptraj_opendp.audit.tool.search.outputs import MAX_COLUMNS, Block, is_value
from dptraj_opendp.audit.tool.search.scores import (
    SIDES,
    Score,
    merit,
    plain_scores,
    sides,
    thresholds_of,
)
from dptraj_opendp.audit.tool.search.sums import Additive, Linear
from dptraj_opendp.core.data.grid import Floats, Ints

PILOT_RUNS: Final = 1 << 17
PILOT_VALUES: Final = 1 << 21
STUDIED_COLUMNS: Final = 24

Row = dict[str, float]
Draw = Callable[[int], Iterator[tuple[Block, Block]]]
"""Gives that many fresh runs on each of two inputs, a block at a time."""

_FEWEST_TO_FIT: Final = 20
_FINALISTS: Final = 10
_RIVAL_SCORES: Final = 5
_NO_LOSS: Final = 1e-4


@attrs.frozen(eq=False)
class Event:
    """A score on one of the `SIDES` of `thresholds[cut]`, which is likelier on input `likelier`."""

    score: Score
    thresholds: Floats
    cut: int
    side: int
    likelier: int
    merit: float
    example: str = ""

    def holds(self, table: Table) -> Ints:
        """The runs that are in the event."""
        scores, threshold = self.score(table), self.thresholds[self.cut]
        compared = scores < threshold if self.side % 2 else scores >= threshold
        return np.flatnonzero(compared == (self.side < 2))

    @property
    def upward(self) -> bool:
        """Whether a higher score is deeper in the event."""
        return self.side in (0, 3)

    def __str__(self) -> str:
        if self.score.test and self.side % 2 == 0:
            return f"not that {self.score.name}" if self.side else self.score.name
        comparison = f"{SIDES[self.side]} {self.thresholds[self.cut]:.6g}"
        return f"{self.score.name} {comparison}" + (self.example and f" (as for {self.example})")


@attrs.define(eq=False)
class Tally:
    """For one score, the hits by input, by side of a threshold, and by threshold."""

    score: Score
    thresholds: Floats
    runs: int = 0
    hits: Ints = attrs.Factory(lambda: np.zeros((2, len(SIDES), 1), np.int64))

    def add(self, tables: Sequence[Table]) -> None:
        """Count as many runs on each input."""
        self.runs += len(tables[0])
        hits = np.stack([sides(self.score.of(table), self.thresholds) for table in tables])
        self.hits = self.hits + hits

    def best(self, claim: Claim, margin: float) -> Event:
        """The threshold with the greatest loss after `margin` standard errors are taken off."""
        merits = merit(self.hits, self.runs, claim, margin)
        likelier, side, cut = map(int, np.unravel_index(merits.argmax(), merits.shape))
        return Event(self.score, self.thresholds, cut, side, likelier, float(merits.max()))


def search(draw: Draw, runs: int, claim: Claim, low_bits: bool) -> tuple[Layout, list[Event]]:
    """The best event by a confidence bound that allows for their number, and then its rivals."""
    fitting = runs // 2 if runs >= 2 * _FEWEST_TO_FIT else runs
    layout, pilot = _pilot(draw, fitting)
    count = len(pilot) // 2
    halves = [Table(layout, part) for part in (pilot.columns[:, :count], pilot.columns[:, count:])]
    chosen, tallies = _screen(halves, claim, low_bits)

    def tables(count: int) -> Iterator[list[Table]]:
        return ([layout.table(block) for block in pair] for pair in draw(count))

    if fitting < runs:
        scores = _fit(pilot, chosen, low_bits, itertools.chain([halves], tables(fitting - count)))
        tallies += [Tally(score, thresholds_of(score.of(pilot))) for score in scores]

    # Among this many candidates, luck alone gives the best about this many standard errors.
    margin = float(-ndtri(1 / (2 + 2 * sum(len(tally.thresholds) for tally in tallies))))
    heat = min(runs - fitting, max((runs - fitting) // 4, PILOT_RUNS))
    for stage in (heat, runs - fitting - heat):
        for pair in tables(stage):
            for tally in tallies:
                tally.add(pair)
        tallies = sorted(tallies, key=lambda tally: -tally.best(claim, 0.7 * margin).merit)
        del tallies[_FINALISTS:]

    return layout, [_with_example(event, pilot) for event in _shortlist(tallies, claim, margin)]


def _fit(
    pilot: Table, chosen: Sequence[int], low_bits: bool, pairs: Iterable[Sequence[Table]]
) -> list[Score]:
    """Estimates of the likelihood ratio. Each model keeps only sums over the runs."""
    models: list[Partitions | Additive | Linear] = [Partitions(pilot, chosen, low_bits)]
    if len(pilot.columns) > 1:
        models += [Additive(pilot, chosen), Linear(pilot)]
    for pair in pairs:
        for model, side in itertools.product(models, (0, 1)):
            model.add(side, pair[side])
    return [score for model in models for score in model.scores()]


def _shortlist(tallies: Sequence[Tally], claim: Claim, margin: float) -> list[Event]:
    """The best event, and its rivals. The test has more runs, so it may tell that one is better."""
    best, bold = (
        max((tally.best(claim, errors) for tally in tallies), key=lambda event: event.merit)
        for errors in (margin, margin / 2)
    )
    events = [best, bold]
    for tally in tallies[:_RIVAL_SCORES]:
        rival = tally.best(claim, 0.7 * margin)
        hits = tally.hits[rival.likelier, rival.side]
        hopes = merit(tally.hits, tally.runs, claim, 0)[rival.likelier, rival.side]
        for times in (1, 1 / 3, 3, 1 / 9):
            cut = int(np.abs(np.log((hits + 0.1) / (times * hits[rival.cut] + 0.1))).argmin())
            if hopes[cut] > max(0.8 * best.merit, _NO_LOSS):
                events.append(attrs.evolve(rival, cut=cut))
    distinct: dict[object, Event] = {}
    for event in events:
        hits = next(tally.hits for tally in tallies if tally.score is event.score)
        # Events with the very same counts are all but surely one event under two names.
        distinct.setdefault(tuple(hits[:, event.side, event.cut]), event)
    return list(distinct.values())


def _pilot(draw: Draw, most: int) -> tuple[Layout, Table]:
    """Runs on the first input and then as many on the second, as far as memory allows."""
    pairs: list[tuple[Block, Block]] = []
    runs, wanted = 0, min(most, 256)
    while runs < wanted:
        pairs += draw(min(wanted - runs, 8 * runs or wanted))
        runs = sum(block.runs for block, _ in pairs)
        names = {name for pair in pairs for block in pair for name in block.columns}
        width = sum(map(is_value, names))
        wanted = min(most, PILOT_RUNS, PILOT_VALUES // min(width or 1, MAX_COLUMNS))
    blocks = [pair[side] for side in (0, 1) for pair in pairs]
    return lay_out(blocks)


def _screen(halves: Sequence[Table], claim: Claim, low_bits: bool) -> tuple[list[int], list[Tally]]:
    """The summaries and the columns that differ most, with the pilot's tally of their scores."""
    layout, width = halves[0].layout, len(halves[0].columns)
    tallies: dict[int, list[Tally]] = {}
    for index in range(len(layout.features)):
        for score in plain_scores(layout, index, low_bits):
            tally = Tally(score, thresholds_of(*map(score.of, halves)))
            tally.add(halves)
            tallies.setdefault(index, []).append(tally)
        for half in halves:
            half.known.clear()
    pure, margin = Claim("epsilon", 0, claim.delta), math.sqrt(2 * math.log(50 * width))
    ranked = sorted(
        range(width), key=lambda i: -max(t.best(pure, margin).merit for t in tallies[i])
    )
    chosen = [*ranked[:STUDIED_COLUMNS], *range(width, len(layout.features))]
    return chosen, [tally for index in chosen for tally in tallies[index]]


def _with_example(event: Event, pilot: Table) -> Event:
    """A fitted score means little by its name, so add the output that is deepest in its event."""
    if not event.score.opaque or not len(inside := event.holds(pilot)):
        return event
    scores = event.score(pilot)[inside]
    run = inside[scores.argmax() if event.upward else scores.argmin()]
    return attrs.evolve(event, example=pilot.show(int(run)))


def curve(present: Floats, absent: Floats) -> tuple[tuple[float, float], ...]:
    """(false alarms, misses), from the rising rates of nested events on the two inputs."""
    points = zip(absent.round(5).tolist(), (1 - present).round(5).tolist(), strict=True)
    return tuple(dict.fromkeys([(0.0, 1.0), *points, (1.0, 0.0)]))


def trade_off(present: Floats, absent: Floats) -> tuple[tuple[float, float], ...]:
    """(false alarms, misses) of guessing "present" at or above each threshold."""
    if not len(present) or not len(absent):
        return ()
    thresholds = thresholds_of(present, absent)[::-1]
    return curve(*(sides(each, thresholds)[0] / len(each) for each in (present, absent)))
