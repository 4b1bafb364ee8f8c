"""One half of the real trips scored against the other: what sampling alone does to each metric."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Grid
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.evaluation.distances import Tally, divergence
from dptraj_opendp.evaluation.maps import Atlas
from dptraj_opendp.evaluation.metrics import Metrics
from dptraj_opendp.evaluation.tables import gather, score


class Yardstick(NamedTuple):
    """`metrics` takes the second half as synthetic, and so as lines. `traffic` takes its fixes."""

    metrics: Metrics
    traffic: float


def yardstick(shards: Iterable[Trajectories], grid: Grid, atlas: Atlas) -> Yardstick | None:
    """None if there are not two trips in the box. `shards` is read several times."""
    first = gather(_half(shards, grid, 0), grid, atlas, as_lines=False)
    second = gather(_half(shards, grid, 1), grid, atlas, as_lines=True)
    if not second.summary.size:
        return None
    fixes = Tally.of([])
    for shard in _half(shards, grid, 1):
        fixes = fixes.plus(atlas.count(shard, as_lines=False).traffic)
    return Yardstick(score(first, second, rescale=True), divergence(first.maps.traffic, fixes))


def _half(shards: Iterable[Trajectories], grid: Grid, which: int) -> Iterator[Trajectories]:
    """Halves are shuffled, since a vehicle's next trip starts where its last one ended."""
    rng, dealt = np.random.default_rng(0), 0
    for shard in shards:
        inside = shard.keep_points(grid.box.contains(shard.x, shard.y))
        trips = rng.permutation(np.flatnonzero(inside.lengths))
        yield inside.take(np.sort(trips[(dealt + which) % 2 :: 2]))
        dealt += len(trips)
