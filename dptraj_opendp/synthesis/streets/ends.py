"""Decide from the fine map of trip ends in which cells, and where in them, trips start and end."""

from __future__ import annotations

from typing import TYPE_CHECKING, Final

import numpy as np

from dptraj_opendp._geometry import Points32
from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, end_cells
from dptraj_opendp.core.queries import EndMap
from dptraj_opendp.synopsis.fine_maps import FineMaps
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis.streets.raster import PointSampler, Raster
from dptraj_opendp.synthesis.walks import ranked_shares

if TYPE_CHECKING:
    from dptraj_opendp.synthesis.reweight import EstimatedSums, Sparse

_STRIDES: Final = 0.7548776662466927, 0.5698402909980532
"""Consecutive multiples of this pair, modulo 1, are spread evenly over the unit square."""
_RELATIVE_DEVIATIONS: Final = 0.1, 1.0
"""These give the errors of a cell's total of trip ends, and of starts, in the fit of the paths.

They are multiples of the noise's standard deviation in the fine map of ends. The starts are trusted
less, because another query counts them too.
"""


def ends_by_cell(synopsis: Synopsis, maps: FineMaps) -> EstimatedSums:
    """Return the fine maps' totals of trip ends and of starts in each grid cell.

    They are extra sums that the weights of the candidate paths should match.
    """
    from scipy.sparse import csr_matrix

    from dptraj_opendp.synthesis.reweight import EstimatedSums

    raster = Raster(synopsis.grid, maps.depth)
    deviation = min(answer.deviation for _, answer in synopsis.find(EndMap))

    def columns(paths: CellPaths) -> list[Sparse]:
        cells, each = np.column_stack(end_cells(paths)).ravel(), np.arange(len(paths) + 1)
        shape = len(paths), raster.grid.size
        both = csr_matrix((np.full(len(cells), 0.5), cells, 2 * each), shape=shape)
        return [both, csr_matrix((np.ones(len(paths)), cells[::2].copy(), each), shape=shape)]

    starts = maps.ends * maps.starting
    images = maps.ends, starts * (maps.ends.sum() / starts.sum())
    totals = np.concatenate([raster.by_cell(image).sum(axis=1) for image in images])
    deviations = np.repeat(deviation * np.array(_RELATIVE_DEVIATIONS), raster.grid.size)
    return EstimatedSums(columns, totals, deviations**2)


def draw_ends(
    raster: Raster, maps: FineMaps, paths: CellPaths, rng: np.random.Generator
) -> tuple[Points32, Points32]:
    """Draw each path's start and end point inside its first and last cell, as the maps spread them.

    The draws are stratified in each cell, and for each pair of cells, which spares them most of the
    error of a random sample.
    """
    first, last = end_cells(paths)
    place = np.empty(len(paths))
    place[np.argsort(first * raster.grid.size + last, kind="stable")] = np.arange(len(paths))

    def draw(cells: Ints, image: Floats, stride: float) -> Points32:
        shares = ranked_shares(cells, (rng.random() + stride * place) % 1, rng)
        return PointSampler(raster, image)(cells, shares, rng)

    starts = maps.ends * maps.starting
    return draw(first, starts, _STRIDES[0]), draw(last, maps.ends - starts, _STRIDES[1])
