"""Transform trajectories into 8-connected paths on a public grid."""

from __future__ import annotations

from functools import partial

import numpy as np
from opendp.mod import Domain, Metric, Transformation

from dptraj_opendp.core.data.grid import Grid
from dptraj_opendp.core.data.rasterize import rasterize, rasterize_in_parts
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories
from dptraj_opendp.core.domains import on_trajectories, paths_space, trajectories_space, unit_of
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.plugins import to_then, transformation


def make_discretize(input_domain: Domain, input_metric: Metric, grid: Grid) -> Transformation:
    """Turn each trajectory into at most one path of neighbouring cells on `grid`.

    The stability map is `d_out = d_in`. Points outside the box are dropped, repeated cells are
    merged and gaps are filled along a straight line. A trajectory with no point in the box gives no
    path. A path is cut off after its first 1,048,576 cells.

    Args:
        input_domain: The domain of `trajectories_space()`.
        input_metric: The symmetric distance.
        grid: The public grid.

    Returns:
        A transformation to `CellPaths` in `paths_space(grid)`.

    Raises:
        InvalidArgument: The space is another one, or `grid` is no `Grid`.

    Example:
        >>> import dptraj_opendp as dt
        >>> grid = dt.Grid((0, 0, 3, 1), rows=1, columns=3)
        >>> paths = dt.make_discretize(*dt.trajectories_space(), grid)
        >>> paths(dt.Trajectories.from_lists([[(0.5, 0.5), (2.5, 0.5)]])).to_lists(), paths.map(1)
        ([[0, 1, 2]], 1)
    """
    unit = unit_of("make_discretize", input_domain, input_metric, "trajectory")
    if not isinstance(grid, Grid):
        raise InvalidArgument(f"grid must be a Grid(box, rows, columns), not {grid!r}")
    return transformation(
        (input_domain, input_metric),
        paths_space(grid),
        on_trajectories(
            unit, partial(rasterize, grid=grid), partial(rasterize_in_parts, grid=grid)
        ),
        lambda d_in: d_in,
    )


then_discretize = to_then(make_discretize)


def make_first_cells(grid: Grid) -> Transformation:
    """Turn each trajectory into a path of only its first cell on `grid`.

    The stability map is `d_out = d_in`.
    """
    return transformation(
        trajectories_space(),
        paths_space(grid),
        on_trajectories("trajectory", partial(_first_cells, grid=grid)),
        lambda d_in: d_in,
    )


def _first_cells(trips: Trajectories, grid: Grid) -> CellPaths:
    """Return a path of one cell for each trip's first point in the box, if it has one."""
    inside = np.append(np.flatnonzero(grid.box.contains(trips.x, trips.y)), len(trips.x))
    first = inside[np.searchsorted(inside, trips.offsets[:-1])]
    first = first[first < trips.offsets[1:]]
    return CellPaths(grid, grid.locate(trips.x[first], trips.y[first]), np.arange(len(first) + 1))
