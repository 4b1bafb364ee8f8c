"""The seven metrics of DPTraj-PM, and the range-query and diameter errors of AdaTrace."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Final, NamedTuple

import attrs
import numpy as np

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, offsets_of
from dptraj_opendp.core.errors import InvalidArgument, InvalidInput
from dptraj_opendp.evaluation import geometry
from dptraj_opendp.evaluation.distances import (
    Tally,
    divergence,
    jensen_shannon,
    kendall_tau,
    relative_error,
)
from dptraj_opendp.evaluation.maps import Totals
from dptraj_opendp.evaluation.patterns import Patterns, in_parts, supports, top_patterns

TOP_CELLS: Final = 20
TOP_PATTERNS: Final = 200
BUCKETS: Final = 20
RANGE_QUERIES: Final = 200
LOCATION_FLOOR: Final = 0.001
RANGE_FLOOR: Final = 0.01


class CellShare(NamedTuple):
    """One cell's share of all visits on each side. Cells count row by row from the south-west."""

    cell: int
    real: float
    synthetic: float


@attrs.frozen(kw_only=True)
class Metrics:
    """The result of an evaluation. It is computed without noise, so it is not for release.

    Errors are best at 0, and rank correlations (`_kt`) at 1. A metric is NaN if the real data
    gives it nothing to compare: no pattern, or no two counts that differ to rank.

    Attributes:
        real_size, synthetic_size: The trajectories that have a point in the box.
        top_cells: The 20 most visited cells of the real data, from the most visited.
        map_traffic, map_ends, map_pairs, map_length: Divergences at street scale, whatever the
            grid. Traffic is NaN if a side never moves.
        map_hours, map_duration, map_flows: Divergences by the clock, or NaN if a side has no times.
        map_direction: The error in how net flows change over the day. At 1, nothing is kept.
        real_totals, synthetic_totals: Each side's number of trips, distance, durations and tails.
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
    """How one of the numbers in `Metrics` is shown."""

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


class Summary:
    """What the metrics need of one side. Keep the real side's to score many runs against it.

    The paths may come in one or more parts, which are spilled to disk if they are many.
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
            start, end = part.cells[part.offsets[:-1]], part.cells[part.offsets[1:] - 1]
            trips.append(start * grid.size + end)
            lengths.append(geometry.travelled(part))
            diameters.append(geometry.diameters(grid, path, cell))
        self.trips: Ints = np.concatenate(trips)
        self.lengths: Floats = np.concatenate(lengths)
        self.diameters: Floats = np.concatenate(diameters)
        self.size = len(self.trips)

    @cached_property
    def paths(self) -> CellPaths:
        """All paths as one collection, which must fit in memory. No metric needs it."""
        return join(list(self.parts))

    @cached_property
    def patterns(self) -> Patterns:
        """The most frequent patterns. Only the real side's are needed."""
        return top_patterns(self.parts, TOP_PATTERNS)


def join(parts: Sequence[CellPaths]) -> CellPaths:
    """One or more collections on the same grid, as one."""
    if len(parts) == 1:
        return parts[0]
    lengths = np.concatenate([part.lengths for part in parts])
    return CellPaths(parts[0].grid, np.concatenate([p.cells for p in parts]), offsets_of(lengths))


def compare(real: Summary, synthetic: Summary, rescale: bool = False) -> Metrics:
    """Score one side against the other. `rescale` weighs the synthetic counts to the real size."""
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
        trip_error=divergence(Tally.of(real.trips), Tally.of(synthetic.trips)),
        length_error=jensen_shannon(*by_bucket(real.lengths, synthetic.lengths)),
        range_query_error=relative_error(real.ranges, synthetic.ranges, weight, RANGE_FLOOR * size),
        diameter_error=jensen_shannon(*by_bucket(real.diameters, synthetic.diameters)),
        real_size=size,
        synthetic_size=synthetic.size,
        top_cells=tuple(map(CellShare, top.tolist(), *(share.tolist() for share in shares))),
    )


def by_bucket(real: Floats, synthetic: Floats) -> tuple[Ints, Ints]:
    """Both histograms on equal buckets from 0 to the largest real value. The last has no end."""
    top = real.max()

    def histogram(values: Floats) -> Ints:
        # Sums of the same steps differ in their last bits, and must not fall apart at an edge.
        place = np.round(values / top * BUCKETS, 9) if top else (values > 0) * float(BUCKETS)
        return np.bincount(np.minimum(place, BUCKETS - 1).astype(np.int64), minlength=BUCKETS)

    return histogram(real), histogram(synthetic)
