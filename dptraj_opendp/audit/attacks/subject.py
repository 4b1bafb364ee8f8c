"""This package's mechanism at the settings under audit, reached the way its users reach it."""

from __future__ import annotations

from typing import Any, Final

import attrs
import numpy as np

from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.records import PAUSE
from dptraj_opendp.core.data.grid import Grid, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories
from dptraj_opendp.releases.flow import release
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.synopsis.methods import Method, Paper
from dptraj_opendp.synopsis.value import Synopsis

SPLIT_GAP: Final = PAUSE

PAST_THE_CAP: Final = 3
"""A user who is a canary has this many times the trips of an ordinary one."""

EVERYTHING: Final[dict[str, Any]] = {"detail": True, "times": "week", "timezone": "Europe/Lisbon"}
"""The settings under which a release asks all that it can."""


@attrs.frozen
class Subject:
    """A method, its budget and its unit. Users' traces are also split at pauses.

    With `weigh`, users are weighed down and clipped, and a `cap` is their K.
    """

    method: Method
    claim: Claim
    cap: int | None = None
    weigh: bool = False

    @property
    def trips(self) -> int:
        """The trips of an ordinary privacy unit in the games."""
        return self.cap or (2 if self.weigh else 1)

    @property
    def unit(self) -> str:
        """The privacy unit, as a word."""
        return "user" if self.weigh or self.cap else "trajectory"

    @property
    def gap(self) -> float | None:
        """The pause at which traces are split, if they are."""
        return SPLIT_GAP if self.unit == "user" else None

    @property
    def pure(self) -> bool:
        """Whether the noise is Laplace, and not Gaussian."""
        return self.claim.quantity == "epsilon" and not self.claim.delta

    @property
    def depth(self) -> int:
        """The cells of a canary. Each beyond the first doubles the noisy values that it costs."""
        return self.method.order if isinstance(self.method, Paper) else 1

    def release(self, grid: Grid, data: Trajectories) -> Synopsis:
        """One run, on a measurement of its own: OpenDP's filter is not safe to share by threads."""
        budget: dict[str, Any] = {self.claim.quantity: self.claim.loss}
        plan = Plan(
            box=grid.box,
            delta=self.claim.delta or None,
            grid=(grid.rows, grid.columns),
            method=self.method,
            max_trips_per_user=self.cap,
            split_gap=self.gap,
            privacy_unit="user" if self.weigh else None,
            **budget,
        )
        return release(plan.measurement(), data)

    def units(self, paths: CellPaths, trips: Ints) -> Trajectories:
        """A privacy unit for each path. A user drives it `trips` times, in one trace."""
        if self.unit != "user":
            return Trajectories(*paths.grid.place(paths.cells), paths.offsets)
        driven = paths.take(np.repeat(np.arange(len(paths)), trips))
        offsets = driven.offsets[np.append(0, np.cumsum(trips))]
        times = 10 * SPLIT_GAP * driven.path_index + driven.steps
        return Trajectories(*paths.grid.place(driven.cells), offsets, np.arange(len(paths)), times)
