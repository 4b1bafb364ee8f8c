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
"""The best neighbour of a vector is improved by local search this many times."""
MAX_STRETCHES: Final = 12
"""Local search cuts a long vector into this many stretches, and moves each as a whole."""

_FEWEST_RUNS: Final = 8
_SHRINKS: Final = 12


class _Candidate(NamedTuple):
    """A candidate is a neighbour, with the event that best tells it from the first input."""

    neighbour: Neighbour
    spec: FeatureSpec
    event: events.Event


@attrs.frozen
class PairSearch:
    """This searches the neighbourhood `around` the input `first` for the worst neighbour."""

    runner: MechanismRunner
    first: object
    around: Neighbourhood

    def worst(self, runs: int) -> tuple[object, Neighbour]:
        """Return the pair that shows the most loss, for about the cost of `runs` runs on a pair."""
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
        """Drop rows that two frames share, if they refute the claim and do so as well without."""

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
        """Find the best neighbour in stages that cost the same, each keeping the best third."""
        stages = max(math.ceil(math.log(len(remaining), 3) - 1e-9), 1)
        for _ in range(stages):
            each = max(runs // (stages * len(remaining)), _FEWEST_RUNS)
            candidates = [self._try(neighbour, each) for neighbour in remaining]
            candidates.sort(key=lambda best: -best.event.merit)
            remaining = [best.neighbour for best in candidates[: math.ceil(len(candidates) / 3)]]
        return candidates[0]

    def _try(self, neighbour: Neighbour, runs: int) -> _Candidate:
        """Search `runs` runs on a neighbour and on the first input for their best event."""
        spec, found = self.runner.search(self.first, neighbour.data, runs)
        return _Candidate(neighbour, spec, found[0])

    def _improvements(self, best: _Candidate, round_: int, runs: int) -> list[Neighbour]:
        """Return neighbours that may beat the best one so far, by one move or by several.

        One makes the move that widens the gap in the best event most, and one makes all moves that
        widen it.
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
        """Count the runs on a neighbour that are in the best candidate's event."""
        blocks = self.runner.draw([neighbour.data], runs)
        return sum(len(best.event.holds(best.spec.table(block))) for (block,) in blocks)


def _moves(direction: Ints, round_: int) -> Iterator[Ints]:
    """Yield each direction that differs from this one in an entry, or in a stretch of entries.

    The stretches of a long vector are cut anew in each round.
    """
    places = np.roll(np.arange(len(direction)), round_ * len(direction) // (2 * MAX_STRETCHES))
    for stretch in np.array_split(places, min(len(direction), MAX_STRETCHES)):
        for sign in (-1, 0, 1):
            moved = direction.copy()
            moved[stretch] = sign
            yield moved
