"""Run this package's mechanism at the settings under audit, in the way that its users do."""

from __future__ import annotations

from typing import Any, Final

import attrs
import numpy as np

from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.records import PAUSE
from dptraj_opendp.core.data.grid import Box, Grid, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.synopsis.methods import Method, Paper

Arguments = dict[str, Any]
"""These are keyword arguments for a plan, a reader or the generator."""

CITY: Final = Box(11.0, 47.0, 11.08, 47.06)
"""This is the bounding box, in degrees, of most releases that the audit makes on made-up data."""

SPLIT_GAP: Final = PAUSE
"""The audit's releases split users' traces into trips at pauses of over this many seconds."""

PAST_THE_CAP: Final = 3
"""A user whom the audit plants makes about this many times the trips that the cap allows."""

EVERYTHING: Final[Arguments] = {"detail": True, "times": "week", "timezone": "Europe/Lisbon"}
"""These are the settings that turn on all of a release's optional queries: fine maps and times."""


def budget_of(claim: Claim) -> Arguments:
    """Return the arguments that give a plan this claim as its budget."""
    return {claim.quantity: claim.loss, "delta": claim.delta or None}


@attrs.frozen
class AuditedMechanism:
    """This is the mechanism that a game attacks: a method with its budget and its privacy unit.

    With `weighted`, heavy users are weighted down and clipped, and `cap` is the number of trips
    that keep their full weight. Otherwise `cap` is the most trips that a user keeps.
    """

    method: Method
    claim: Claim
    cap: int | None = None
    weighted: bool = False

    @property
    def paper(self) -> bool:
        """Return whether the audited method is `Paper`, the published DPTraj-PM algorithm."""
        return isinstance(self.method, Paper)

    @property
    def trips(self) -> int:
        """Return how many trips an ordinary privacy unit makes in the games."""
        return self.cap or (2 if self.weighted else 1)

    @property
    def unit(self) -> str:
        """Return the privacy unit, as a word."""
        return "user" if self.weighted or self.cap else "trajectory"

    @property
    def gap(self) -> float | None:
        """Return the pause in seconds at which traces are split, or None if they are not."""
        return SPLIT_GAP if self.unit == "user" else None

    @property
    def depth(self) -> int:
        """Return how many cells a planted trip has: the order for `Paper`, and otherwise 1."""
        return self.method.order if isinstance(self.method, Paper) else 1

    def plan(self, grid: Grid) -> Plan:
        """Return the plan of a release on this grid."""
        return Plan(
            box=grid.box,
            grid=(grid.rows, grid.columns),
            method=self.method,
            max_trips_per_user=self.cap,
            split_gap=self.gap,
            privacy_unit="user" if self.weighted else None,
            **budget_of(self.claim),
        )

    def units(self, paths: CellPaths, trips: Ints) -> Trajectories:
        """Turn each path of grid cells into the trace of one privacy unit.

        If the unit is the user, user i drives path i `trips[i]` times, with long pauses between.
        """
        if self.unit != "user":
            return Trajectories(*paths.grid.place(paths.cells), paths.offsets)
        driven = paths.take(np.repeat(np.arange(len(paths)), trips))
        offsets = driven.offsets[np.append(0, np.cumsum(trips))]
        times = 10 * SPLIT_GAP * driven.path_index + driven.steps
        return Trajectories(*paths.grid.place(driven.cells), offsets, np.arange(len(paths)), times)
