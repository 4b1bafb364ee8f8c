"""Search for the neighbour that an input is easiest to tell from.

Successive elimination picks the best of the usual neighbours, which is then improved an entry at a
time. Nothing here bears on α: the game on the pair that is found has runs of its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Final, NamedTuple

import attrs
import numpy as np

from dptraj_opendp.audit.tool import events
from dptraj_opendp.audit.tool.frames import Frame
from dptraj_opendp.audit.tool.runs import MechanismRunner
from dptraj_opendp.audit.tool.search.features import FeatureSpec
from dptraj_opendp.audit.tool.search.neighbours import Neighbour, Neighbourhood
from dptraj_opendp.audit.tool.witnesses import shrink_pair
from dptraj_opendp.core.data.grid import Ints

LOCAL_ROUNDS: Final = 2
"""This many rounds of local search refine the most distinguishable neighbour of a vector."""
MAX_STRETCHES: Final = 12
"""The search for a vector's worst neighbour moves at most this many slices, each as a whole."""

_FEWEST_RUNS: Final = 8
"""The search for the worst neighbour runs the mechanism at least this often on each one."""

_SHRINKS: Final = 12
"""Two frames that refute a privacy claim get at most this many tries at dropping shared rows."""


class _Candidate(NamedTuple):
    """A candidate is a neighbour, with the event that best tells it from the first input."""

    neighbour: Neighbour
    spec: FeatureSpec
    event: events.Event


@attrs.frozen
class PairSearch:
    """This searches the neighbours of the input `first` for the one easiest to tell from it.

    `around` holds the neighbours, and `runner` runs the mechanism.
    """

    runner: MechanismRunner
    first: object
    around: Neighbourhood

    def worst(self, runs: int) -> tuple[object, Neighbour]:
        """Return the input and the neighbour that show the greatest privacy loss.

        The search runs the mechanism about `2 * runs` times in all. The input is `first`, perhaps
        without some rows that the two share.
        """
        start = self.around.usual[0]
        if len(self.around.usual) == 1:
            return self.first, start
        if start.change:
            return self._shrunk(self._best_of(self.around.usual, runs).neighbour, runs // _SHRINKS)
        if start.direction is None or len(start.direction) == 1:
            return self.first, self._best_of(self.around.usual, runs).neighbour
        best, share = self._best_of(self.around.usual, runs // 2), runs // (4 * LOCAL_ROUNDS)
        for round_ in range(LOCAL_ROUNDS):
            if rivals := self._improvements(best, round_, 2 * share):
                best = self._best_of([best.neighbour, *rivals], share)
        return self.first, best.neighbour

    def _shrunk(self, neighbour: Neighbour, runs: int) -> tuple[object, Neighbour]:
        """Shrink a pair of frames that seems to refute the claim, by dropping shared rows.

        A smaller pair must keep 80% of the estimated privacy loss, and still exceed the claim.
        """

        def merit(first: Frame, second: Frame) -> float:
            if not (len(first) and len(second)):  # Many mechanisms take no empty frame.
                return 0.0
            return self.runner.search(first, second, max(runs, 6 * _FEWEST_RUNS))[1][0].merit

        pair = self.first, neighbour.data
        if (whole := merit(*pair)) > self.runner.claim.loss:
            least = max(0.8 * whole, self.runner.claim.loss)
            pair = shrink_pair(pair, lambda *smaller: merit(*smaller) > least, _SHRINKS)
        return pair[0], attrs.evolve(neighbour, data=pair[1])

    def _best_of(self, remaining: list[Neighbour], runs: int) -> _Candidate:
        """Find the neighbour that shows the most privacy loss, by successive elimination.

        Each stage spends an equal share of `runs`, and keeps the best third of `remaining`.
        """
        stages = max(math.ceil(math.log(len(remaining), 3) - 1e-9), 1)
        for _ in range(stages):
            each = max(runs // (stages * len(remaining)), _FEWEST_RUNS)
            candidates = [self._try(neighbour, each) for neighbour in remaining]
            candidates.sort(key=lambda best: -best.event.merit)
            remaining = [best.neighbour for best in candidates[: math.ceil(len(candidates) / 3)]]
        return candidates[0]

    def _try(self, neighbour: Neighbour, runs: int) -> _Candidate:
        """Find the event that best tells a neighbour from the first input, in `runs` runs each."""
        spec, found = self.runner.search(self.first, neighbour.data, runs)
        return _Candidate(neighbour, spec, found[0])

    def _improvements(self, best: _Candidate, round_: int, runs: int) -> list[Neighbour]:
        """Return up to two neighbouring vectors that may show more privacy loss than `best`.

        Each change of one entry or slice is tried on the event of `best`. One result makes the
        change that most widens the gap between the event's rates on the two inputs, and the other
        makes every change that widens it.
        """
        direction = best.neighbour.direction
        assert direction is not None
        moves = self.around.toward([direction, *_moves(direction, round_)])
        each = max(runs // len(moves), _FEWEST_RUNS)
        # Twice the root of a count has a standard error of about 1.
        roots = np.array([2 * math.sqrt(self._hits(best, move, each)) for move in moves])
        gains = (roots - roots[0]) * (1 if best.event.likelier else -1)
        better = [moves[place].direction for place in np.argsort(gains) if gains[place] > 1]
        combined = direction
        for moved in better:
            combined = np.where(moved != direction, moved, combined)
        return self.around.toward([combined, better[-1]]) if better else []

    def _hits(self, best: _Candidate, neighbour: Neighbour, runs: int) -> int:
        """Run the mechanism `runs` times on a neighbour, and count the outputs in `best.event`."""
        blocks = self.runner.draw([neighbour.data], runs)
        return sum(len(best.event.holds(best.spec.table(block))) for (block,) in blocks)


def _moves(direction: Ints, round_: int) -> Iterator[Ints]:
    """Yield copies of a vector of signs, each with one entry or slice set to -1, 0 or 1.

    The signs say which way a neighbour moves each entry of an input. The slices of a long vector
    are shifted in each round of the search.
    """
    places = np.roll(np.arange(len(direction)), round_ * len(direction) // (2 * MAX_STRETCHES))
    for stretch in np.array_split(places, min(len(direction), MAX_STRETCHES)):
        for sign in (-1, 0, 1):
            moved = direction.copy()
            moved[stretch] = sign
            yield moved
