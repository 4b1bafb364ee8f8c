"""Compute the metrics on a grid: the seven of DPTraj-PM, and two of AdaTrace.

AdaTrace's are the range-query error and the diameter error.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Final, NamedTuple

import attrs
import numpy as np

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, end_cells
from dptraj_opendp.core.errors import InvalidArgument, InvalidInput
from dptraj_opendp.evaluation import geometry
from dptraj_opendp.evaluation.distances import (
    SparseHistogram,
    divergence,
    jensen_shannon,
    kendall_tau,
    relative_error,
)
from dptraj_opendp.evaluation.maps import Totals
from dptraj_opendp.evaluation.patterns import Patterns, in_parts, supports, top_patterns

TOP_CELLS: Final = 20
"""An evaluation lists the shares of this many of the most visited cells."""
TOP_PATTERNS: Final = 200
"""The pattern metrics compare this many of the real data's most frequent runs of 2 to 8 cells."""
BUCKETS: Final = 20
"""Lengths and diameters are compared as histograms with this many equal buckets."""
RANGE_QUERIES: Final = 200
"""The range-query metric compares the numbers of trips through each of this many circles."""
LOCATION_FLOOR: Final = 0.001
"""The relative error of a cell's visits has a denominator of at least this share of real trips."""
RANGE_FLOOR: Final = 0.01
"""The relative error of a range query has a denominator of at least this share of real trips."""


class CellShare(NamedTuple):
    """This gives one cell's share of all visits, in the real and in the synthetic data.

    Attributes:
        cell: The cell's number, counted row by row from the south-west.
        real: Its share of the real trajectories' visits.
        synthetic: Its share of the synthetic trajectories' visits.
    """

    cell: int
    real: float
    synthetic: float


@attrs.frozen(kw_only=True)
class Metrics:
    """These are the results of an evaluation. They have no noise, so they are not for release.

    Errors are best at 0, and rank correlations (`_kt`) at 1. Divergences are Jensen-Shannon's, in
    nats. A metric is NaN if the data gives it nothing to compare: no pattern, no two counts that
    differ, no movement for traffic, or no times for the metrics by the clock.

    Attributes:
        location_avre: The mean relative error of the visits to a cell.
        location_kt: Kendall's tau between the two rankings of cells by visits.
        fp_avre: The mean relative error of the counts of the 200 most frequent real patterns.
        fp_kt: Kendall's tau between the two rankings of those patterns.
        trip_error: The divergence of the pairs of first and last cell.
        length_error: The divergence of the distances travelled between cell centres.
        range_query_error: The mean relative error of the number of trips through a circle.
        diameter_error: The divergence of the greatest distances between two cells of a trip.
        real_size: The number of real trajectories that have a point in the box.
        synthetic_size: The number of synthetic trajectories that have one.
        top_cells: The 20 most visited cells of the real data, from the most visited.
        map_traffic: The divergence of the distance travelled in each pixel of 100 m.
        map_ends: The divergence of the trips' first and last points, in pixels of 200 m.
        map_pairs: The divergence of the origin-destination pairs, in pixels of 1 km.
        map_length: The divergence of the trips' lengths from point to point.
        map_hours: The divergence of the starts by pixel of 2 km and hour of the day.
        map_duration: The divergence of the trips by length and duration.
        map_flows: The divergence of the trips by origin, destination and band of three hours.
        map_direction: The error in how net flows change over the day. At 1, nothing is kept.
        real_totals: The real number of trips, distance, mean duration and 99th percentiles.
        synthetic_totals: The same totals of the synthetic data.
    """

    location_avre: float
    location_kt: float
    fp_avre: float
    fp_kt: float
    trip_error: float
    length_error: float
    range_query_error: float
    diameter_error: float
    real_size: int
    synthetic_size: int
    top_cells: tuple[CellShare, ...] = attrs.field(repr=False)
    # Compared as text, so that results without times, and so with NaN, can still be equal.
    map_traffic: float = attrs.field(default=math.nan, eq=repr)
    map_ends: float = attrs.field(default=math.nan, eq=repr)
    map_pairs: float = attrs.field(default=math.nan, eq=repr)
    map_length: float = attrs.field(default=math.nan, eq=repr)
    map_hours: float = attrs.field(default=math.nan, eq=repr)
    map_duration: float = attrs.field(default=math.nan, eq=repr)
    map_flows: float = attrs.field(default=math.nan, eq=repr)
    map_direction: float = attrs.field(default=math.nan, eq=repr)
    real_totals: Totals | None = attrs.field(default=None, eq=False, repr=False)
    synthetic_totals: Totals | None = attrs.field(default=None, eq=False, repr=False)


class Score(NamedTuple):
    """This says how a report shows one field of `Metrics`: its label, best value and meaning."""

    field: str
    label: str
    best: int
    meaning: str


SCORES: Final = (
    Score("location_avre", "location AvRE", 0, "relative error of the visits to a cell"),
    Score("location_kt", "location KT", 1, "agreement in the ranking of cells"),
    Score("fp_avre", "FP AvRE", 0, f"relative error of the top {TOP_PATTERNS} patterns' counts"),
    Score("fp_kt", "FP KT", 1, "agreement in the ranking of those patterns"),
    Score("trip_error", "trip error", 0, "divergence of the (start, end) pairs"),
    Score("length_error", "length error", 0, "divergence of the distances travelled"),
    Score("range_query_error", "range-query error", 0, "relative error of trips through a circle"),
    Score("diameter_error", "diameter error", 0, "divergence of the trips' greatest extents"),
)
"""Reports list the metrics on the grid in this order."""

MAP_SCORES: Final = (
    Score("map_traffic", "traffic", 0, "divergence of the distance travelled in each pixel"),
    Score("map_ends", "ends", 0, "divergence of the places where trips start and end"),
    Score("map_pairs", "pairs", 0, "divergence of the (start, end) pairs of areas"),
    Score("map_length", "length", 0, "divergence of the lengths, from point to point"),
    Score("map_hours", "hours", 0, "divergence of the starts by area and hour"),
    Score("map_duration", "duration", 0, "divergence of the durations, by length"),
    Score("map_flows", "flows", 0, "divergence of the trips by both ends and time of day"),
    Score("map_direction", "direction", 0, "part of the rush hours' net flows that is missed"),
)
"""Reports list the metrics at street scale and by the clock in this order."""


class Summary:
    """A summary holds what the grid metrics need of one data set, real or synthetic.

    The real data's summary can be kept, to score many runs against it. The paths may come in one or
    more parts, which are spilled to disk if they are many.
    """

    def __init__(self, paths: CellPaths | Iterable[CellPaths]) -> None:
        self.parts = in_parts([paths] if isinstance(paths, CellPaths) else paths)
        self.grid = grid = next(iter(self.parts)).grid
        circles = geometry.query_circles(grid.box, RANGE_QUERIES)
        self.popularity: Ints = np.zeros(grid.size, np.int64)
        self.ranges: Ints = np.zeros(len(circles), np.int64)
        trips, lengths, diameters = [], [], []
        for part in self.parts:
            path, cell = geometry.distinct_visits(part)
            self.popularity += np.bincount(cell, minlength=grid.size)
            self.ranges += geometry.range_counts(part, circles)
            start, end = end_cells(part)
            trips.append(start * grid.size + end)
            lengths.append(geometry.travelled(part))
            diameters.append(geometry.diameters(grid, path, cell))
        self.trips: Ints = np.concatenate(trips)
        self.lengths: Floats = np.concatenate(lengths)
        self.diameters: Floats = np.concatenate(diameters)
        self.size = len(self.trips)

    @cached_property
    def patterns(self) -> Patterns:
        """Return the most frequent runs of cells. The metrics need only those of the real data."""
        return top_patterns(self.parts, TOP_PATTERNS)


def compare(real: Summary, synthetic: Summary, rescale: bool = False) -> Metrics:
    """Return the grid metrics. With `rescale`, synthetic counts are scaled to the real size."""
    if real.grid != synthetic.grid:
        raise InvalidArgument(
            f"the real paths are on {real.grid} and the synthetic ones on "
            f"{synthetic.grid}: rasterize both on one grid"
        )
    size = real.size
    for side, summary in (("real", real), ("synthetic", synthetic)):
        if summary.size == 0:
            raise InvalidInput(
                f"no {side} trajectory has a point in the box {summary.grid.box}: "
                "give the box that the synthesis used, as W,S,E,N"
            )
    weight = size / synthetic.size if rescale else 1.0
    visits, synthetic_visits = real.popularity, synthetic.popularity
    support = supports(synthetic.parts, real.patterns)
    top = np.argsort(-visits, kind="stable")[:TOP_CELLS]
    shares = (side[top] / side.sum() for side in (visits, synthetic_visits))
    return Metrics(
        location_avre=relative_error(visits, synthetic_visits, weight, LOCATION_FLOOR * size),
        location_kt=kendall_tau(visits, synthetic_visits),
        fp_avre=relative_error(real.patterns.support, support, weight),
        fp_kt=kendall_tau(real.patterns.support, support),
        trip_error=divergence(SparseHistogram.of(real.trips), SparseHistogram.of(synthetic.trips)),
        length_error=jensen_shannon(*by_bucket(real.lengths, synthetic.lengths)),
        range_query_error=relative_error(real.ranges, synthetic.ranges, weight, RANGE_FLOOR * size),
        diameter_error=jensen_shannon(*by_bucket(real.diameters, synthetic.diameters)),
        real_size=size,
        synthetic_size=synthetic.size,
        top_cells=tuple(map(CellShare, top.tolist(), *(share.tolist() for share in shares))),
    )


def by_bucket(real: Floats, synthetic: Floats) -> tuple[Ints, Ints]:
    """Return histograms of both arrays, on equal buckets from 0 to the largest real value.

    The last bucket also holds all larger values.
    """
    top = real.max()

    def histogram(values: Floats) -> Ints:
        # Sums of the same steps differ in their last bits, and must not fall apart at an edge.
        place = np.round(values / top * BUCKETS, 9) if top else (values > 0) * float(BUCKETS)
        return np.bincount(np.minimum(place, BUCKETS - 1).astype(np.int64), minlength=BUCKETS)

    return histogram(real), histogram(synthetic)
