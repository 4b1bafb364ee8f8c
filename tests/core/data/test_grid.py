import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from strategies import BOX, cell_paths, grids, neighbour

from dptraj_opendp import Box, CellPaths, Grid, InvalidArgument, Trajectories


@pytest.mark.parametrize(
    ("edges", "cause"),
    [
        ((1, 0, 0, 1), "W < E"),
        ((0, 1, 1, 1), "S < N"),
        ((0, 0, math.nan, 1), "finite"),
        ((0, 0, 1, math.inf), "finite"),
        ((39.8, 116.1, 40.1, 116.6), "longitude first"),
        ((0, 0, "east", 1), "four numbers"),
    ],
)
def test_a_bad_box_is_refused_with_its_cause(edges, cause):
    with pytest.raises(InvalidArgument, match=cause):
        Box(*edges)


@pytest.mark.parametrize("shape", [(0, 3), (3, -1), (2.5, 2), (True, 2), (2000, 2000)])
def test_a_bad_grid_is_refused(shape):
    with pytest.raises(InvalidArgument, match="grid"):
        Grid(BOX, *shape)


def test_the_box_is_closed_and_cells_count_from_the_south_west():
    x, y = np.array([[0.0, 8, 0, 8], [0, 0, 8, 8]])
    assert BOX.contains(x, y).all()
    assert Grid(BOX, 2, 3).locate(x, y).tolist() == [0, 2, 3, 5]


def test_a_box_may_cross_the_antimeridian():
    grid = Grid((170, 0, 190, 1), 1, 2)
    x, y = np.array([175.0, -175, -160, -535]), np.zeros(4)
    assert grid.box.contains(x, y).tolist() == [True, True, False, False]
    assert grid.locate(x[:2], y[:2]).tolist() == [0, 1]
    assert grid.place(np.array([0, 1]))[0].tolist() == [175, -175]


@given(grids)
def test_neighbours_match_the_slow_version(grid):
    slow = [[neighbour(grid, cell, move) for move in range(8)] for cell in range(grid.size)]
    assert grid.neighbours.tolist() == [[-1 if c is None else c for c in row] for row in slow]


@given(cell_paths())
def test_symbols_name_each_move_and_then_stop(paths):
    expected = []
    for path in paths.to_lists():
        for here, there in pairwise(path):
            expected.append([neighbour(paths.grid, here, move) for move in range(8)].index(there))
        expected.append(8)
    assert paths.symbols.tolist() == expected


@pytest.mark.parametrize("path", [[], [0, 0], [0, 2], [2, 3], [6], [-1]])
def test_a_malformed_path_cannot_be_built(path):
    with pytest.raises(InvalidArgument):
        CellPaths.from_lists(Grid(BOX, 2, 3), [[0, 1], path])


@pytest.mark.parametrize(
    "fields",
    [
        ([1, 2], [1], [0, 2]),
        ([1], [1], [0, 2]),
        ([1, 2], [1, 2], [0, 2, 1, 2]),
        ([1], [1], [0, 1], [7, 7]),
        ([1], [1], [0, 1], None, [0, 1]),
    ],
)
def test_malformed_trajectories_cannot_be_built(fields):
    with pytest.raises(InvalidArgument):
        Trajectories(*fields)
