from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import BOX, cell_paths, grids, point_lists, slow_rasterize, through_centres

from dptraj_opendp import Grid, Trajectories, invoke, make_discretize, trajectories_space
from dptraj_opendp.core.data.rasterize import (
    MAX_PATH_CELLS,
    PART_CELLS,
    rasterize,
    rasterize_in_parts,
)
from dptraj_opendp.core.shards import LocalShards
from dptraj_opendp.core.transformations.discretize import make_first_cells

pytestmark = pytest.mark.filterwarnings("error")


@given(point_lists(), grids)
def test_discretize_matches_the_slow_version(trajectories, grid):
    discretize = make_discretize(*trajectories_space(), grid)
    slow = [slow_rasterize(trajectory, grid) for trajectory in trajectories]
    paths = invoke(discretize, Trajectories.from_lists(trajectories))
    assert paths.to_lists() == [path for path in slow if path]


def test_repeats_merge_outliers_drop_and_the_gap_is_filled():
    trip = [(0.5, 0.5), (0.6, 0.5), (99, 99), (4.5, 2.5), (4.5, 2.5)]
    paths = rasterize(Trajectories.from_lists([trip]), Grid(BOX, 8, 8))
    assert paths.to_lists() == [[0, 9, 10, 19, 20]]


def test_consecutive_trajectories_in_one_cell_stay_apart():
    paths = rasterize(Trajectories.from_lists([[(1, 1)], [], [(1, 1)]]), Grid(BOX, 1, 1))
    assert paths.to_lists() == [[0], [0]]


@given(cell_paths())
def test_cell_centres_give_their_paths_back(paths):
    assert rasterize(through_centres(paths), paths.grid).to_lists() == paths.to_lists()


@given(point_lists(), grids, st.integers(1, 12), st.integers(1, 9))
def test_each_path_is_cut_by_itself_whatever_the_parts(trajectories, grid, most, part):
    slow = [path for each in trajectories if (path := slow_rasterize(each, grid))]
    trips = Trajectories.from_lists(trajectories)
    with mock.patch("dptraj_opendp.core.data.rasterize.PART_CELLS", part):
        parts = list(rasterize_in_parts(trips, grid, most))
    cut = [path[:most] for path in slow]
    assert [path for each in parts for path in each.to_lists()] == cut
    assert rasterize(trips, grid, most).to_lists() == cut
    assert 0 <= max(len(each.cells) for each in parts) < part + most
    assert invoke(make_first_cells(grid), trips).to_lists() == [path[:1] for path in slow]


def test_a_shard_of_zigzags_gives_shards_of_bounded_size():
    """2,001 points make two million cells, and 301 points make 299,701."""
    offsets = np.cumsum([0, 2001, 301, 301, 301, 301, 2])
    x = 8.0 * (np.arange(offsets[-1]) % 2)
    shards = LocalShards([Trajectories(x, x, offsets)], whole_users=True)
    parts = list(invoke(make_discretize(*trajectories_space(), Grid(BOX, 1000, 1000)), shards))
    lengths = [length for part in parts for length in part.lengths.tolist()]
    assert lengths == [MAX_PATH_CELLS, *[299_701] * 4, 1000]
    assert all(len(part.cells) < PART_CELLS + MAX_PATH_CELLS for part in parts)
