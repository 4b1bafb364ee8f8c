"""Play the distinguishing game on the synthetic table: on its size, its extent and a rare route."""

from __future__ import annotations

from typing import Final

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.audit.attacks.subject import PAST_THE_CAP, Arguments, AuditedMechanism
from dptraj_opendp.audit.results import Check, Witness
from dptraj_opendp.audit.tool.repeated import audit_game
from dptraj_opendp.core.data.grid import Box, Grid
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories
from dptraj_opendp.releases.flow import release
from dptraj_opendp.sampling import sample

GRID: Final = Grid(Box(0, 0, 4, 1, planar=True), 1, 4)
"""This is the row of four cells on which the distinguishing game on synthetic tables is played."""

BACKGROUND: Final = [[0, 1], [1, 0], [0, 1, 0]] * 10
"""These are the paths of grid cells that both inputs of the game on synthetic tables share."""

RARE: Final = [3, 2]
"""Only the target privacy unit drives this path of grid cells, away from all the others."""


def black_box_checks(subject: AuditedMechanism, runs: int, alpha: float) -> list[Check]:
    """Test whether synthetic tables reveal one privacy unit that goes where nobody else does.

    The whole pipeline runs `runs` times with that unit, and as often without it.
    """
    trips = np.array([1] * len(BACKGROUND) + [PAST_THE_CAP]) * subject.trips
    without, with_rare = (
        subject.units(CellPaths.from_lists(GRID, routes), trips[: len(routes)])
        for routes in (BACKGROUND, [*BACKGROUND, RARE])
    )

    measurement = subject.plan(GRID).measurement()

    def observe(data: Trajectories) -> dict[str, float]:
        return _features(sample(release(measurement, data)))

    name, claim = f"{subject.method.name}: synthetic data", subject.claim
    stated: Arguments = {claim.quantity: claim.loss, "delta": claim.delta}
    check = audit_game(observe, without, with_rare, trials=runs, alpha=alpha, name=name, **stated)
    first = f"{len(BACKGROUND)} units in cells 0 and 1 of a 1x4 grid"
    inputs = first, f"the same with a {subject.unit} that drives {RARE}"
    return [attrs.evolve(check, witness=Witness(inputs, check.witness.event))]


def _features(table: pl.DataFrame) -> dict[str, float]:
    """Measure a synthetic table's size, its extent, and its traffic on the target unit's route."""
    trip, x, y = (table[name].to_numpy() for name in ("trajectory_id", "lon", "lat"))
    cells = np.floor(x)
    driven = (cells[:-1] == RARE[0]) & (cells[1:] == RARE[1]) & (trip[:-1] == trip[1:])
    edges = (x.min(), y.min(), x.max(), y.max()) if len(x) else (0.0,) * 4
    return {
        "trajectories": len(np.unique(trip)),
        "points": len(trip),
        **dict(zip(("west edge", "south edge", "east edge", "north edge"), edges, strict=True)),
        "trajectories on the rare route": len(np.unique(trip[:-1][driven])),
        "points at the rare route's start": int((cells == RARE[0]).sum()),
    }
