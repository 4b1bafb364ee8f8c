"""The distinguishing game on the synthetic table alone: its size, its extent and a rare route."""

from __future__ import annotations

from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.audit.attacks.subject import PAST_THE_CAP, Subject
from dptraj_opendp.audit.results import Check
from dptraj_opendp.audit.tool.events import Row
from dptraj_opendp.audit.tool.repeated import judge, run_on_both
from dptraj_opendp.core.data.grid import Box, Grid
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories
from dptraj_opendp.synthesis import generate

GRID: Final = Grid(Box(0, 0, 4, 1, planar=True), 1, 4)
CROWD: Final = [[0, 1], [1, 0], [0, 1, 0]] * 10
RARE: Final = [3, 2]


def black_box_checks(subject: Subject, runs: int, alpha: float) -> list[Check]:
    """Synthesize `runs` times with and without one unit that goes where nobody else does."""
    trips = np.array([1] * len(CROWD) + [PAST_THE_CAP]) * subject.trips
    without, with_rare = (
        subject.units(CellPaths.from_lists(GRID, routes), trips[: len(routes)])
        for routes in (CROWD, [*CROWD, RARE])
    )

    def observe(data: Trajectories) -> dict[str, Row]:
        return _features(generate.sample(subject.release(GRID, data)))

    first, second = run_on_both(observe, without, with_rare, runs, 1)
    neighbours = (
        f"{len(CROWD)} units in cells 0 and 1 of a 1x4 grid",
        f"the same with a {subject.unit} that drives {RARE}",
    )
    return [
        judge(
            f"{subject.method.name}: synthetic data, {view}",
            subject.claim,
            [seen[view] for seen in first],
            [seen[view] for seen in second],
            neighbours,
            alpha / len(first[0]),
        )
        for view in first[0]
    ]


def _features(table: pl.DataFrame) -> dict[str, Row]:
    trip, x, y = (table[name].to_numpy() for name in ("trajectory_id", "lon", "lat"))
    cells = np.floor(x)
    driven = (cells[:-1] == RARE[0]) & (cells[1:] == RARE[1]) & (trip[:-1] == trip[1:])
    edges = (x.min(), y.min(), x.max(), y.max()) if len(x) else (0.0,) * 4
    return {
        "size": {"trajectories": len(np.unique(trip)), "points": len(trip)},
        "extent": dict(
            zip(("west edge", "south edge", "east edge", "north edge"), edges, strict=True)
        ),
        "rare route": {
            "trajectories on the rare route": len(np.unique(trip[:-1][driven])),
            "points at its start": int((cells == RARE[0]).sum()),
        },
    }
