"""From tables and readings to the two sides of a comparison."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Final, NamedTuple

import attrs
import numpy as np

from dptraj_opendp import io
from dptraj_opendp.core.data.grid import Box, Grid, Ints, as_grid
from dptraj_opendp.core.data.rasterize import rasterize_in_parts
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories, offsets_of, spans
from dptraj_opendp.evaluation.maps import Atlas, MapCounts, map_errors
from dptraj_opendp.evaluation.metrics import Metrics, Summary, compare
from dptraj_opendp.io.guess.calendar import OpenDates
from dptraj_opendp.io.statistics import NO_TIMES

SAMPLE_ROUTES: Final = 300
ROUTE_POINTS: Final = 150


def evaluate(
    real: object,
    synthetic: object,
    box: Box | Sequence[float],
    grid: int | tuple[int, int] = 20,
    *,
    rescale: bool = False,
    options: io.ReadOptions | None = None,
    timezone: str = "UTC",
) -> Metrics:
    """Measure how well `synthetic` stands in for `real`. The result is not private.

    Args:
        real, synthetic: Tables of any kind that `synthesize` takes, or `Trajectories`.
        box: The area: a `Box`, or (west, south, east, north) in degrees.
        grid: Cells a side, or (rows, columns). It need not be the grid of the synthesis.
        rescale: Weigh the synthetic counts to the real size, for a sample of another size.
        options: Column names and other reading options, for the real table only.
        timezone: The clock whose hours are compared: the one that the synthesis used.
    """
    cells = as_grid(box, grid)
    atlas = Atlas(cells.box, timezone)
    usual = io.ReadOptions(planar=cells.box.planar)
    sides = []
    for table, given, as_lines in ((real, options or usual, False), (synthetic, usual, True)):
        data: Iterable[Trajectories]
        if isinstance(table, Trajectories):
            data = [table]
        else:
            reading = with_any_times(partial(io.from_table, table, given, box=cells.box))
            for message in reading.report.warnings:
                warnings.warn(message, stacklevel=2)
            data = reading.data
        sides.append(gather(data, cells, atlas, as_lines=as_lines))
    return score(sides[0], sides[1], rescale)


def with_any_times(read: Callable[..., io.Reading]) -> io.Reading:
    """Read with the times if there are any and their dates are clear, and else without a word."""
    try:
        reading = read(keep_times=True)
    except OpenDates:
        return read()
    others = tuple(text for text in reading.report.warnings if text != NO_TIMES)
    return attrs.evolve(reading, report=attrs.evolve(reading.report, warnings=others))


class Side(NamedTuple):
    """One data set: what the metrics need, and a few routes as far as they are in the box."""

    summary: Summary
    maps: MapCounts
    routes: Trajectories


def score(real: Side, synthetic: Side, rescale: bool = False) -> Metrics:
    """Every metric, on the grid and on the map."""
    on_cells = compare(real.summary, synthetic.summary, rescale)
    on_cells = attrs.evolve(
        on_cells, real_totals=real.maps.totals(), synthetic_totals=synthetic.maps.totals()
    )
    return attrs.evolve(on_cells, **map_errors(real.maps, synthetic.maps))  # type: ignore[arg-type]


def gather(shards: Iterable[Trajectories], grid: Grid, atlas: Atlas, *, as_lines: bool) -> Side:
    """Go shard by shard, so that only histograms and a few numbers a trip need to fit in memory."""
    samples, maps = [], MapCounts()

    def paths() -> Iterator[CellPaths]:
        nonlocal maps
        for shard in shards:
            inside = shard.keep_points(grid.box.contains(shard.x, shard.y))
            maps = maps.plus(atlas.count(inside, as_lines=as_lines))
            samples.append(_thinned(inside.take(_spread(np.flatnonzero(inside.lengths)))))
            yield from rasterize_in_parts(inside, grid)

    summary = Summary(paths())
    routes = Trajectories(
        np.concatenate([part.x for part in samples]),
        np.concatenate([part.y for part in samples]),
        offsets_of(np.concatenate([part.lengths for part in samples])),
    )
    return Side(summary, maps, routes.take(_spread(np.arange(len(routes)))))


def _thinned(routes: Trajectories) -> Trajectories:
    """At most `ROUTE_POINTS` of each route, evenly spread from its first to its last."""
    kept = np.minimum(routes.lengths, ROUTE_POINTS)
    stride = np.repeat((routes.lengths - 1) / np.maximum(kept - 1, 1), kept)
    along = np.rint(spans(np.zeros_like(kept), kept) * stride).astype(np.int64)
    points = np.repeat(routes.offsets[:-1], kept) + along
    return Trajectories(routes.x[points], routes.y[points], offsets_of(kept))


def _spread(indices: Ints) -> Ints:
    count = min(SAMPLE_ROUTES, len(indices))
    return indices[np.arange(count) * len(indices) // max(count, 1)]
