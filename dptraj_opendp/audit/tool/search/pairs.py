"""Search for the neighbour that an input is easiest to tell from.

The usual neighbours race, and the winner is then improved an entry at a time. Nothing here bears
on α: the game on the pair that is found has runs of its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, Final

import attrs
import numpy as np

from dptraj_opendp.audit.tool import events
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.runs import Runner
from dptraj_opendp.audit.tool.search.features import Layout
from dptraj_opendp.audit.tool.search.neighbours import Neighbour, Neighbourhood
from dptraj_opendp.audit.tool.witnesses import shrink_pair
from dptraj_opendp.core.data.grid import Ints

LOCAL_ROUNDS: Final = 2
MAX_STRETCHES: Final = 12

_FEWEST_RUNS: Final = 8
_SHRINKS: Final = 12


@attrs.frozen
class _Lead:
    neighbour: Neighbour
    layout: Layout
    event: events.Event


@attrs.frozen
class PairSearch:
    """The search around `first`."""

    runner: Runner
    first: Any
    around: Neighbourhood
    claim: Claim
    low_bits: bool

    def worst(self, runs: int) -> tuple[Any, Neighbour]:
        """Return the pair that shows the most loss, for about the cost of `runs` runs on a pair."""
        start = self.around.usual[0]
        if len(self.around.usual) == 1:
            return self.first, start
        if start.change:
            return self._shrunk(self._race(self.around.usual, runs).neighbour, runs // _SHRINKS)
        if start.direction is None or len(start.direction) == 1:
            return self.first, self._race(self.around.usual, runs).neighbour
        lead, share = self._race(self.around.usual, runs // 2), runs // (4 * LOCAL_ROUNDS)
        for round_ in range(LOCAL_ROUNDS):
            if rivals := self._improvements(lead, round_, 2 * share):
                lead = self._race([lead.neighbour, *rivals], share)
        return self.first, lead.neighbour

    def _shrunk(self, neighbour: Neighbour, runs: int) -> tuple[Any, Neighbour]:
        """Drop rows that two frames share, if they refute the claim and do so as well without."""

        def merit(first: Any, second: Any) -> float:
            if not (len(first) and len(second)):  # Many mechanisms take no empty frame.
                return 0.0
            draw = self.runner.pairs(first, second)
            _, found = events.search(draw, max(runs, 6 * _FEWEST_RUNS), self.claim, self.low_bits)
            return found[0].merit

        pair = self.first, neighbour.data
        if (whole := merit(*pair)) > self.claim.loss:
            least = max(0.8 * whole, self.claim.loss)
            pair = shrink_pair(pair, lambda *smaller: merit(*smaller) > least, _SHRINKS)
        return pair[0], attrs.evolve(neighbour, data=pair[1])

    def _race(self, field: list[Neighbour], runs: int) -> _Lead:
        """Each heat keeps the best third, and spends as many runs as the heat before."""
        heats = max(math.ceil(math.log(len(field), 3) - 1e-9), 1)
        for _ in range(heats):
            each = max(runs // (heats * len(field)), _FEWEST_RUNS)
            leads = [self._try(neighbour, each) for neighbour in field]
            leads.sort(key=lambda lead: -lead.event.merit)
            field = [lead.neighbour for lead in leads[: math.ceil(len(leads) / 3)]]
        return leads[0]

    def _try(self, neighbour: Neighbour, runs: int) -> _Lead:
        draw = self.runner.pairs(self.first, neighbour.data)
        layout, found = events.search(draw, runs, self.claim, self.low_bits)
        return _Lead(neighbour, layout, found[0])

    def _improvements(self, lead: _Lead, round_: int, runs: int) -> list[Neighbour]:
        """The move that widens the lead's event most, and all moves that widen it, made at once."""
        direction = lead.neighbour.direction
        assert direction is not None
        moves = self.around.toward([direction, *_moves(direction, round_)])
        each = max(runs // len(moves), _FEWEST_RUNS)
        # Twice the root of a count has a standard error of about 1.
        roots = np.array([2 * math.sqrt(self._hits(lead, move, each)) for move in moves])
        gains = (roots - roots[0]) * (1 if lead.event.likelier else -1)
        better = [moves[place].direction for place in np.argsort(gains) if gains[place] > 1]
        combined = direction
        for moved in better:
            combined = np.where(moved != direction, moved, combined)
        return self.around.toward([combined, better[-1]]) if better else []

    def _hits(self, lead: _Lead, neighbour: Neighbour, runs: int) -> int:
        blocks = self.runner.draw([neighbour.data], runs)
        return sum(len(lead.event.holds(lead.layout.table(block))) for (block,) in blocks)


def _moves(direction: Ints, round_: int) -> Iterator[Ints]:
    """Each other direction for an entry, or for a stretch of a long vector, cut anew each round."""
    places = np.roll(np.arange(len(direction)), round_ * len(direction) // (2 * MAX_STRETCHES))
    for stretch in np.array_split(places, min(len(direction), MAX_STRETCHES)):
        for sign in (-1, 0, 1):
            moved = direction.copy()
            moved[stretch] = sign
            yield moved
