"""Provide what the printed, JSON and HTML forms of an evaluation share, and their baseline.

The baseline scores one half of the real trips against the other, which shows what sampling alone
does to each metric.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator
from typing import Final, NamedTuple

import attrs
import numpy as np

from dptraj_opendp.core.data.grid import Box, Grid
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.evaluation.distances import SparseHistogram, divergence
from dptraj_opendp.evaluation.maps import MapCounter, Totals
from dptraj_opendp.evaluation.metrics import Metrics
from dptraj_opendp.evaluation.pixels import reduction
from dptraj_opendp.evaluation.tables import gather, score

NOT_PRIVATE: Final = "Computed from the private data without noise: not for release."
"""The printed, JSON and HTML forms of an evaluation all carry this notice."""


def scale_note(box: Box) -> str | None:
    """Return a note if the box is so large or small that the map metrics rescale it, or None."""
    if (factor := reduction(box)) == 1:
        return None
    return f"For a box of this size, the map metrics' distances are multiplied by {factor:g}."


def shown(value: float, places: int = 4) -> str:
    """Format a metric to so many decimal places, or as "n/a" if the data does not define it."""
    return "n/a" if math.isnan(value) else f"{value:,.{places}f}"


def totals_rows(metrics: Metrics, box: Box) -> list[tuple[str, str, str]]:
    """Return a report's table of totals, as rows of a label, a real and a synthetic value."""
    unit, metres = ("units", 1) if box.planar else ("km", 1000)
    rows = [
        ("trips", 1, 0),
        (f"total distance, {unit}", metres, 1),
        ("mean duration, s", 1, 0),
        (f"99th percentile of length, {unit}", metres, 2),
        ("99th percentile of duration, s", 1, 0),
    ]
    sides = zip(rows, metrics.real_totals or (), metrics.synthetic_totals or (), strict=False)
    return [
        (label, shown(real / scale, places), shown(synthetic / scale, places))
        for (label, scale, places), real, synthetic in sides
    ]


def _for_json(value: object) -> object:
    """Return a field of `Metrics` as JSON can hold it: `Totals` as a dict, and NaN as None."""
    if isinstance(value, Totals):
        return {name: _for_json(each) for name, each in value._asdict().items()}
    return None if isinstance(value, float) and math.isnan(value) else value


def to_json(metrics: Metrics, grid: Grid, rescale: bool, timezone: str) -> str:
    """Return the metrics, with the settings that gave them, as JSON. NaN is written as null."""
    fields = {name: _for_json(getattr(metrics, name)) for name in attrs.fields_dict(Metrics)}
    document = {
        "notice": NOT_PRIVATE,
        "box": grid.box.edges,
        "grid": [grid.rows, grid.columns],
        "rescale": rescale,
        "timezone": timezone,
        "map_scale": reduction(grid.box),
        **fields,
        "top_cells": [share._asdict() for share in metrics.top_cells],
    }
    return json.dumps(document, indent=2) + "\n"


class Yardstick(NamedTuple):
    """This baseline holds the scores of one half of the real trips against the other half.

    `metrics` treats the second half as synthetic, so its traffic is drawn as lines. `traffic` is
    the divergence of the traffic when both halves are counted at their GPS fixes.
    """

    metrics: Metrics
    traffic: float


def yardstick(shards: Iterable[Trajectories], grid: Grid, counter: MapCounter) -> Yardstick | None:
    """Score one random half of the real trips against the other, reading `shards` several times.

    The result is None if fewer than two trips are in the box.
    """
    first = gather(_half(shards, grid, 0), grid, counter, as_lines=False)
    second = gather(_half(shards, grid, 1), grid, counter, as_lines=True)
    if not second.summary.size:
        return None
    fixes = SparseHistogram.of([])
    for shard in _half(shards, grid, 1):
        fixes = fixes.plus(counter.count(shard, as_lines=False).traffic)
    return Yardstick(score(first, second, rescale=True), divergence(first.maps.traffic, fixes))


def _half(shards: Iterable[Trajectories], grid: Grid, which: int) -> Iterator[Trajectories]:
    """Yield half 0 or half 1 of the trips in the box, shard by shard.

    The halves are random and not alternate, since a vehicle's next trip starts where its last one
    ended.
    """
    rng, seen = np.random.default_rng(0), 0
    for shard in shards:
        inside = shard.keep_points(grid.box.contains(shard.x, shard.y))
        trips = rng.permutation(np.flatnonzero(inside.lengths))
        yield inside.take(np.sort(trips[(seen + which) % 2 :: 2]))
        seen += len(trips)
