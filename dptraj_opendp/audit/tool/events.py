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
from dptraj_opendp.audit.tool.search.features import FeatureSpec, RunTable, extract_features
from dptraj_opendp.audit.tool.search.outputs import MAX_COLUMNS, Block, is_value
from dptraj_opendp.audit.tool.search.partitions import Partitions
from dptraj_opendp.audit.tool.search.scores import (
    SIDES,
    RunScore,
    merit,
    plain_scores,
    sides,
    thresholds_of,
)
from dptraj_opendp.audit.tool.search.sums import Additive, Linear
from dptraj_opendp.core.data.grid import Floats, Ints

PILOT_RUNS: Final = 1 << 17
"""Output features are chosen from a pilot sample of at most this many runs on each input."""
PILOT_VALUES: Final = 1 << 21
"""The event search holds at most this many output values on each input in memory, as a sample."""
STUDIED_COLUMNS: Final = 24
"""The event search studies this many output columns: those that differ most between inputs."""

PairSampler = Callable[[int], Iterator[Sequence[Block]]]
"""A pair sampler yields a given number of fresh runs on each of two inputs, block by block."""

_FEWEST_TO_FIT: Final = 20
"""The event search fits models only if it can give them this many runs on each input."""

_FINALISTS: Final = 10
"""After each stage of counting, the event search keeps this many of its best scores."""

_RIVAL_SCORES: Final = 5
"""This many of the best scores supply runner-up events, which are tested beside the best."""

_NO_LOSS: Final = 1e-4
"""A runner-up event is tested only if its estimated privacy loss is above this."""


@attrs.frozen(eq=False)
class Event:
    """An event is the set of outputs whose score is on one side of `thresholds[cut]`.

    `side` is an index into `SIDES`, and `likelier` is the input (0 or 1) on which the event is
    commoner. `merit` estimates the privacy loss that it shows, and `example` is an output in it.
    """

    score: RunScore
    thresholds: Floats
    cut: int
    side: int
    likelier: int
    merit: float
    example: str = ""

    def holds(self, table: RunTable) -> Ints:
        """Return the positions of the runs that are in the event."""
        scores, threshold = self.score(table), self.thresholds[self.cut]
        compared = scores < threshold if self.side % 2 else scores >= threshold
        return np.flatnonzero(compared == (self.side < 2))

    @property
    def upward(self) -> bool:
        """Return whether the event holds for high scores, and not for low ones."""
        return self.side in (0, 3)

    def __str__(self) -> str:
        if self.score.test and self.side % 2 == 0:
            return f"not that {self.score.name}" if self.side else self.score.name
        comparison = f"{SIDES[self.side]} {self.thresholds[self.cut]:.6g}"
        return f"{self.score.name} {comparison}" + (self.example and f" (as for {self.example})")


@attrs.define(eq=False)
class HitCounts:
    """This counts the runs whose score is on each side of each of some thresholds.

    `hits` is indexed by input, by side and by threshold.
    """

    score: RunScore
    thresholds: Floats
    runs: int = 0
    hits: Ints = attrs.Factory(lambda: np.zeros((2, len(SIDES), 1), np.int64))

    def add(self, tables: Sequence[RunTable]) -> None:
        """Count a table of runs on each of the two inputs. The tables must be equally long."""
        self.runs += len(tables[0])
        hits = np.stack([sides(self.score.of(table), self.thresholds) for table in tables])
        self.hits = self.hits + hits

    def best(self, claim: Claim, margin: float) -> Event:
        """Return the event that shows the greatest loss, less `margin` standard errors."""
        merits = merit(self.hits, self.runs, claim, margin)
        likelier, side, cut = map(int, np.unravel_index(merits.argmax(), merits.shape))
        return Event(self.score, self.thresholds, cut, side, likelier, float(merits.max()))


def search(
    draw: PairSampler, runs: int, claim: Claim, low_bits: bool
) -> tuple[FeatureSpec, list[Event]]:
    """Find the output events that best tell two inputs apart, in `runs` runs on each.

    Return the outputs' features and the events. The first event has the best confidence bound on
    the privacy loss, allowing for the number of candidates. The others are runners-up.
    """
    fitting = runs // 2 if runs >= 2 * _FEWEST_TO_FIT else runs
    spec, pilot = _pilot(draw, fitting)
    count = len(pilot) // 2
    halves = [RunTable(spec, part) for part in np.hsplit(pilot.columns, 2)]
    chosen, counted = _screen(halves, claim, low_bits)

    def tables(count: int) -> Iterator[list[RunTable]]:
        return ([spec.table(block) for block in pair] for pair in draw(count))

    if fitting < runs:
        scores = _fit(pilot, chosen, low_bits, itertools.chain([halves], tables(fitting - count)))
        counted += [HitCounts(score, thresholds_of(score.of(pilot))) for score in scores]

    # Among this many candidates, luck alone gives the best about this many standard errors.
    margin = float(-ndtri(1 / (2 + 2 * sum(len(counts.thresholds) for counts in counted))))
    first_stage = min(runs - fitting, max((runs - fitting) // 4, PILOT_RUNS))
    for stage in (first_stage, runs - fitting - first_stage):
        for pair in tables(stage):
            for counts in counted:
                counts.add(pair)
        counted = sorted(counted, key=lambda counts: -counts.best(claim, 0.7 * margin).merit)
        del counted[_FINALISTS:]

    return spec, [_with_example(event, pilot) for event in _shortlist(counted, claim, margin)]


def _fit(
    pilot: RunTable, chosen: Sequence[int], low_bits: bool, pairs: Iterable[Sequence[RunTable]]
) -> list[RunScore]:
    """Fit models to pairs of runs, and return their estimates of the likelihood ratio as scores."""
    models: list[Partitions | Additive | Linear] = [Partitions(pilot, chosen, low_bits)]
    if len(pilot.columns) > 1:
        models += [Additive(pilot, chosen), Linear(pilot)]
    for pair in pairs:
        for model, side in itertools.product(models, (0, 1)):
            model.add(side, pair[side])
    return [score for model in models for score in model.scores()]


def _shortlist(counted: Sequence[HitCounts], claim: Claim, margin: float) -> list[Event]:
    """Return the event that shows most privacy loss, and runners-up that may test better."""
    best, bold = (
        max((counts.best(claim, errors) for counts in counted), key=lambda event: event.merit)
        for errors in (margin, margin / 2)
    )
    events = [best, bold]
    for counts in counted[:_RIVAL_SCORES]:
        rival = counts.best(claim, 0.7 * margin)
        hits = counts.hits[rival.likelier, rival.side]
        hopes = merit(counts.hits, counts.runs, claim, 0)[rival.likelier, rival.side]
        for times in (1, 1 / 3, 3, 1 / 9):
            cut = int(np.abs(np.log((hits + 0.1) / (times * hits[rival.cut] + 0.1))).argmin())
            if hopes[cut] > max(0.8 * best.merit, _NO_LOSS):
                events.append(attrs.evolve(rival, cut=cut))
    distinct: dict[object, Event] = {}
    for event in events:
        hits = next(counts.hits for counts in counted if counts.score is event.score)
        # Events with the very same counts are all but surely one event under two names.
        distinct.setdefault(tuple(hits[:, event.side, event.cut]), event)
    return list(distinct.values())


def _pilot(draw: PairSampler, most: int) -> tuple[FeatureSpec, RunTable]:
    """Draw up to `most` runs on each input, as memory allows, and extract their features.

    The table holds all the runs on the first input, and then those on the second.
    """
    pairs: list[Sequence[Block]] = []
    runs, wanted = 0, min(most, 256)
    while runs < wanted:
        pairs += draw(min(wanted - runs, 8 * runs or wanted))
        runs = sum(block.runs for block, _ in pairs)
        names = {name for pair in pairs for block in pair for name in block.columns}
        width = sum(map(is_value, names))
        wanted = min(most, PILOT_RUNS, PILOT_VALUES // min(width or 1, MAX_COLUMNS))
    return extract_features([pair[side] for side in (0, 1) for pair in pairs])


def _screen(
    halves: Sequence[RunTable], claim: Claim, low_bits: bool
) -> tuple[list[int], list[HitCounts]]:
    """Choose the output columns that differ most between two inputs, and every summary feature.

    `halves` holds a sample of runs on each input. Return the indices of the chosen features, and
    the sample's counts at each threshold of their unfitted scores.
    """
    spec, width = halves[0].spec, len(halves[0].columns)
    counted: dict[int, list[HitCounts]] = {}
    for index in range(len(spec.features)):
        for score in plain_scores(spec, index, low_bits):
            counts = HitCounts(score, thresholds_of(*map(score.of, halves)))
            counts.add(halves)
            counted.setdefault(index, []).append(counts)
        for half in halves:
            half.known.clear()
    pure, margin = Claim("epsilon", 0, claim.delta), math.sqrt(2 * math.log(50 * width))
    merits = [max(c.best(pure, margin).merit for c in counted[index]) for index in range(width)]
    ranked = sorted(range(width), key=lambda index: -merits[index])
    chosen = [*ranked[:STUDIED_COLUMNS], *range(width, len(spec.features))]
    return chosen, [counts for index in chosen for counts in counted[index]]


def _with_example(event: Event, pilot: RunTable) -> Event:
    """Attach an example output to an event on a fitted score, whose name alone says little.

    The example is the run of the sample `pilot` that lies furthest inside the event.
    """
    if not event.score.opaque or not len(inside := event.holds(pilot)):
        return event
    scores = event.score(pilot)[inside]
    run = inside[scores.argmax() if event.upward else scores.argmin()]
    return attrs.evolve(event, example=pilot.show(int(run)))


def curve(present: Floats, absent: Floats) -> tuple[tuple[float, float], ...]:
    """Return the (false-alarm rate, miss rate) points of a trade-off curve, with both its ends.

    `present` and `absent` are the rising rates of nested events, with and without the target unit.
    """
    points = zip(absent.round(5).tolist(), (1 - present).round(5).tolist(), strict=True)
    return tuple(dict.fromkeys([(0.0, 1.0), *points, (1.0, 0.0)]))


def trade_off(present: Floats, absent: Floats) -> tuple[tuple[float, float], ...]:
    """Return the (false-alarm rate, miss rate) curve of a membership test that thresholds a score.

    `present` holds the scores of units that were in the data, and `absent` those of the others.
    """
    if not len(present) or not len(absent):
        return ()
    thresholds = thresholds_of(present, absent)[::-1]
    return curve(*(sides(each, thresholds)[0] / len(each) for each in (present, absent)))
