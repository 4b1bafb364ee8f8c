"""Evaluate two tables: read each one, reduce it to what the metrics need, and score them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Final, NamedTuple

import attrs
import numpy as np

from dptraj_opendp import io
from dptraj_opendp._geometry import concatenate
from dptraj_opendp.core.data.grid import Box, Grid, Ints, as_grid
from dptraj_opendp.core.data.rasterize import rasterize_in_parts
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories, offsets_of, spans
from dptraj_opendp.evaluation.maps import MapCounter, MapCounts, map_errors
from dptraj_opendp.evaluation.metrics import Metrics, Summary, compare
from dptraj_opendp.io.guess.calendar import AmbiguousDates
from dptraj_opendp.io.statistics import NO_TIMES

SAMPLE_ROUTES: Final = 300
"""The HTML page draws at most this many routes of each data set."""
ROUTE_POINTS: Final = 150
"""The HTML page draws at most this many points of each route."""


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
        real: The real trajectories: a table of any kind that `synthesize` takes, or `Trajectories`.
        synthetic: The synthetic trajectories, in any of the same forms.
        box: The area: a `Box`, or (west, south, east, north) in degrees.
        grid: Cells a side, or (rows, columns). It need not be the grid of the synthesis.
        rescale: Whether to scale the synthetic counts to the real size, for a sample of another
            size.
        options: Column names and other reading options, for the real table only.
        timezone: The clock whose hours are compared: the one that the synthesis used.

    Returns:
        The metrics on the grid and on the map, and each side's totals.

    Raises:
        InvalidArgument: The box, the grid or the time zone is wrong.
        InvalidInput: A table cannot be read, or has no point in the box.
    """
    cells = as_grid(box, grid)
    counter = MapCounter(cells.box, timezone)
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
        sides.append(gather(data, cells, counter, as_lines=as_lines))
    return score(sides[0], sides[1], rescale)


def with_any_times(read: Callable[..., io.Reading]) -> io.Reading:
    """Call `read` with times if the input has any with unambiguous dates, and else without.

    Missing times are no fault in an evaluation, so the reader's warning about them is removed.
    """
    try:
        reading = read(keep_times=True)
    except AmbiguousDates:
        return read()
    others = tuple(text for text in reading.report.warnings if text != NO_TIMES)
    return attrs.evolve(reading, report=attrs.evolve(reading.report, warnings=others))


class Side(NamedTuple):
    """A side is the real or the synthetic data set, reduced to what an evaluation needs.

    `summary` serves the grid metrics, `maps` the map metrics, and `routes` is a sample to draw.
    """

    summary: Summary
    maps: MapCounts
    routes: Trajectories


def score(real: Side, synthetic: Side, rescale: bool = False) -> Metrics:
    """Return every metric, on the grid and on the map, with the totals of both data sets."""
    totals = {"real_totals": real.maps.totals(), "synthetic_totals": synthetic.maps.totals()}
    on_cells = compare(real.summary, synthetic.summary, rescale)
    return attrs.evolve(on_cells, **totals, **map_errors(real.maps, synthetic.maps))  # type: ignore[arg-type]


def gather(
    shards: Iterable[Trajectories], grid: Grid, counter: MapCounter, *, as_lines: bool
) -> Side:
    """Reduce a real or a synthetic data set to the histograms and sample that an evaluation needs.

    `as_lines` is true for synthetic trips, whose traffic is spread along their steps. It goes shard
    by shard, so only histograms and a few numbers a trip need to fit in memory.
    """
    samples, maps = [], MapCounts()

    def paths() -> Iterator[CellPaths]:
        nonlocal maps
        for shard in shards:
            inside = shard.keep_points(grid.box.contains(shard.x, shard.y))
            maps = maps.plus(counter.count(inside, as_lines=as_lines))
            samples.append(_thinned(inside.take(_evenly_chosen(np.flatnonzero(inside.lengths)))))
            yield from rasterize_in_parts(inside, grid)

    summary = Summary(paths())
    routes = concatenate(samples)
    return Side(summary, maps, routes.take(_evenly_chosen(np.arange(len(routes)))))


def _thinned(routes: Trajectories) -> Trajectories:
    """Keep at most `ROUTE_POINTS` points of each route, spread evenly from end to end."""
    kept = np.minimum(routes.lengths, ROUTE_POINTS)
    stride = np.repeat((routes.lengths - 1) / np.maximum(kept - 1, 1), kept)
    along = np.rint(spans(np.zeros_like(kept), kept) * stride).astype(np.int64)
    points = np.repeat(routes.offsets[:-1], kept) + along
    return Trajectories(routes.x[points], routes.y[points], offsets_of(kept))


def _evenly_chosen(indices: Ints) -> Ints:
    """Return at most `SAMPLE_ROUTES` of the indices, at even intervals."""
    count = min(SAMPLE_ROUTES, len(indices))
    return indices[np.arange(count) * len(indices) // max(count, 1)]
