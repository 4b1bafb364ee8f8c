"""Where in their cells trips start and end."""

from __future__ import annotations

from typing import TYPE_CHECKING, Final

import numpy as np

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import CellPaths
from dptraj_opendp.synopsis.fine_maps import FineMaps
from dptraj_opendp.synthesis.lines import Points
from dptraj_opendp.synthesis.streets.canvas import Canvas, Sprinkler
from dptraj_opendp.synthesis.walks import ranked_shares

if TYPE_CHECKING:
    from dptraj_opendp.synthesis.reweight import Evidence, Sparse

_STRIDES: Final = 0.7548776662466927, 0.5698402909980532
"""Any run of their multiples is spread evenly over the unit square."""
_SLACK: Final = 0.1, 1.0
"""Deviations left to a cell's ends and its starts. The method has its own count of the starts."""


def _end_cells(paths: CellPaths) -> Ints:
    return paths.cells.take(np.column_stack([paths.offsets[:-1], paths.offsets[1:] - 1]).ravel())


def ends_by_cell(canvas: Canvas, maps: FineMaps, deviation: float) -> Evidence:
    """What the maps say of the paths themselves: each cell's ends, and its share of starts."""
    from scipy.sparse import csr_matrix, hstack

    from dptraj_opendp.synthesis.reweight import Evidence

    def rows(paths: CellPaths) -> Sparse:
        cells, each = _end_cells(paths), np.arange(len(paths) + 1)
        shape = len(paths), canvas.grid.size
        both = csr_matrix((np.full(len(cells), 0.5), cells, 2 * each), shape=shape)
        starts = csr_matrix((np.ones(len(paths)), cells[::2].copy(), each), shape=shape)
        matrix: Sparse = hstack([both, starts], format="csr")
        return matrix

    starts = maps.ends * maps.starting
    images = maps.ends, starts * (maps.ends.sum() / starts.sum())
    totals = np.concatenate([canvas.by_cell(image).sum(axis=1) for image in images])
    return Evidence(rows, totals, np.repeat(deviation * np.array(_SLACK), canvas.grid.size) ** 2)


def draw_ends(
    canvas: Canvas, maps: FineMaps, paths: CellPaths, rng: np.random.Generator
) -> tuple[Points, Points]:
    """Each path's start and end, spread over their cells as the maps say.

    The draws are stratified in each cell, and for each pair of cells, which spares them most of
    the error of a random sample.
    """
    first, last = _end_cells(paths).reshape(-1, 2).T
    place = np.empty(len(paths))
    place[np.argsort(first * canvas.grid.size + last, kind="stable")] = np.arange(len(paths))

    def draw(cells: Ints, image: Floats, stride: float) -> Points:
        shares = ranked_shares(cells, (rng.random() + stride * place) % 1, rng)
        return Sprinkler(canvas, image)(cells, shares, rng)

    starts = maps.ends * maps.starting
    return draw(first, starts, _STRIDES[0]), draw(last, maps.ends - starts, _STRIDES[1])
