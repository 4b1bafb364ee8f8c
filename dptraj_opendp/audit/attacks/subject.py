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
"""A user who is a canary has this many times the trips that the cap allows."""

EVERYTHING: Final[dict[str, Any]] = {"detail": True, "times": "week", "timezone": "Europe/Lisbon"}
"""The settings under which a release asks all that it can."""


@attrs.frozen
class Subject:
    """A method, its budget and its unit. With a `cap`, traces are also split at pauses."""

    method: Method
    claim: Claim
    cap: int | None = None

    @property
    def unit(self) -> str:
        """The privacy unit, as a word."""
        return "trajectory" if self.cap is None else "user"

    @property
    def gap(self) -> float | None:
        """The pause at which traces are split, if they are."""
        return None if self.cap is None else SPLIT_GAP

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
            **budget,
        )
        return release(plan.measurement(), data)

    def units(self, paths: CellPaths, trips: Ints) -> Trajectories:
        """A privacy unit for each path. A user drives it `trips` times, in one trace."""
        if self.cap is None:
            return Trajectories(*paths.grid.place(paths.cells), paths.offsets)
        driven = paths.take(np.repeat(np.arange(len(paths)), trips))
        offsets = driven.offsets[np.append(0, np.cumsum(trips))]
        times = 10 * SPLIT_GAP * driven.path_index + driven.steps
        return Trajectories(*paths.grid.place(driven.cells), offsets, np.arange(len(paths)), times)
