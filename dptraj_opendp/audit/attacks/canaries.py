"""Plant canaries on a row of grid cells, and weigh a synopsis's evidence about each.

The attack reads a synopsis only through `Query.contributions`, so it covers any kind of query.
It knows the background and every candidate canary, but never which canaries are in the data.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from dptraj_opendp.audit.attacks.answers import by_unit
from dptraj_opendp.audit.attacks.subject import PAST_THE_CAP, SPLIT_GAP, AuditedMechanism
from dptraj_opendp.core.data.grid import Box, Floats, Grid, Mask
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories, offsets_of, spans
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import Contributions, Query, TripQuery, UnitQuery
from dptraj_opendp.core.transformations.users import split_trips


class CanaryEvidence(NamedTuple):
    """This holds the evidence that a synopsis gives about each canary, a planted privacy unit.

    `score` is the log-odds that the canary is in the data. `ceiling` is the greatest possible score
    under Laplace noise, and a present canary's mean score under Gaussian noise.
    """

    score: Floats
    ceiling: Floats


@attrs.frozen(slots=False)
class CanaryGrid:
    """This lays out `size` canaries (planted privacy units) along one row of grid cells.

    Each starts in a cell of its own, and puts all its weight on one count of each query, where the
    noise hides it least. For the `Paper` method its path has `order` cells. Background units share
    that path, which keeps the prefix tree growing there, and then turn back, so that above order 1
    the canary's n-gram is otherwise empty. For the `Fitted` method every trip has one cell, since
    shorter trips than usual weigh less.
    """

    subject: AuditedMechanism
    size: int
    background: int
    """This many ordinary privacy units share the route of each canary."""

    @cached_property
    def grid(self) -> Grid:
        """Return a grid of one row, which has the fewest n-grams to add noise to."""
        cells = self.size + self.subject.depth
        return Grid(Box(0, 0, cells, 1, planar=True), 1, cells)

    @cached_property
    def routes(self) -> CellPaths:
        """Return the cell path of every canary, then that of the ordinary units beside each."""
        depth = self.subject.depth
        lengths = np.repeat([depth, depth + self.subject.paper], self.size)
        cells, offsets = spans(np.tile(np.arange(self.size), 2), lengths), offsets_of(lengths)
        cells[offsets[self.size + 1 :] - 1] -= 2 * (depth > 1)
        return CellPaths(self.grid, cells, offsets)

    @cached_property
    def _every_unit(self) -> Trajectories:
        """Return the traces of every canary, followed by those of all the ordinary units."""
        copies = np.repeat([1, self.background], self.size)
        route = np.repeat(np.arange(2 * self.size), copies)
        trips = np.where(route < self.size, PAST_THE_CAP, 1) * self.subject.trips
        return self.subject.units(self.routes.take(route), trips)

    def data(self, present: Mask) -> Trajectories:
        """Return a data set of the canaries marked in `present`, and all the ordinary units."""
        background = np.arange(self.size, len(self._every_unit))
        return self._every_unit.take(np.append(np.flatnonzero(present), background))

    def added(self, query: Query, canaries: bool) -> Contributions:
        """Return what each canary adds to a query's counts, if `canaries` is set.

        Otherwise return what one ordinary unit on each canary's route adds.
        """
        routes = self.routes.take(np.arange(self.size) + (0 if canaries else self.size))
        if isinstance(query, UnitQuery):
            trips = np.full(self.size, self.subject.trips * (PAST_THE_CAP if canaries else 1))
            users = split_trips(self.subject.units(routes, trips), SPLIT_GAP)
            return by_unit(query, users, by_user=True)
        assert isinstance(query, TripQuery)
        added = query.contributions(routes)
        return added._replace(weight=added.weight * self.subject.trips)

    def evidence(self, answer: Answer, scale: float) -> CanaryEvidence:
        """Return each canary's log-odds of being in the data, given one noisy answer.

        `scale` is the scale of the answer's noise. Only counts that one canary alone touches are
        used, since the others say little about any.
        """
        query, background = answer.query, np.zeros(answer.query.size, dtype=np.int64)
        np.add.at(background, *self.added(query, canaries=False)[1:])
        canary, column, weight = self.added(query, canaries=True)
        touched, place = np.unique(column * self.size + canary, return_inverse=True)
        column, canary = np.divmod(touched, self.size)
        own = np.bincount(column, minlength=query.size)[column] == 1
        shift = np.bincount(place, weights=weight)[own]
        seen = (answer.counts - background * self.background)[column[own]].astype(np.float64)
        if self.subject.claim.pure:
            odds, most = np.clip(2 * seen - shift, -shift, shift) / scale, shift / scale
        else:
            odds, most = shift * (seen - shift / 2) / scale**2, (shift / scale) ** 2 / 2
        sums = (np.bincount(canary[own], part, self.size) for part in (odds, most))
        return CanaryEvidence(*(part.astype(np.float64) for part in sums))

    def neighbours(self) -> tuple[str, str]:
        """Describe in words the data set without one canary, and the data set with it."""
        canary = f"a {self.subject.depth}-cell trip"
        if self.subject.unit == "user":
            canary = f"a user who makes {canary} {PAST_THE_CAP * self.subject.trips} times"
        first = f"a 1x{self.grid.columns} grid with background trips and other canaries"
        return first, f"the same with {canary}, at one of {self.size:,} places"
