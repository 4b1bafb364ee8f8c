import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import BOX, cell_paths, grids, neighbour, seeds

from dptraj_opendp import Box, CellPaths, Grid, Trajectories
from dptraj_opendp.core.data.rasterize import rasterize
from dptraj_opendp.synthesis.placement import natural_points
from dptraj_opendp.synthesis.walks import Walker, apportion, normalize_rows

weights = st.lists(st.integers(0, 50), min_size=1, max_size=12).filter(any)


class Offset:
    """A generator whose one draw is chosen."""

    def __init__(self, value):
        self.value = value

    def random(self):
        return self.value


@given(weights, st.integers(0, 10**6), seeds)
def test_apportion_keeps_the_total_and_rounds_each_share_up_or_down(weights, size, seed):
    copies = apportion(np.array(weights, dtype=float), size, np.random.default_rng(seed))
    assert copies.sum() == size
    for count, weight in zip(copies.tolist(), weights, strict=True):
        assert abs(count * sum(weights) - weight * size) < sum(weights)


@given(weights, st.integers(0, 30))
def test_apportion_has_no_bias(weights, size):
    offsets = (np.arange(sum(weights)) + 0.5) / sum(weights)
    copies = [apportion(np.array(weights, dtype=float), size, Offset(at)) for at in offsets]
    assert np.sum(copies, axis=0).tolist() == [weight * size for weight in weights]


def test_rows_become_probabilities_and_a_dead_row_stops():
    table = np.array([[3.0, -5, 0, 0, 0, 0, 0, 0, 1], [-1] * 9])
    assert normalize_rows(table).tolist() == [[0.75] + [0] * 7 + [0.25], [0] * 8 + [1]]


@given(cell_paths(), st.integers(1, 12), seeds)
def test_the_walker_matches_the_slow_version(heads, max_length, seed):
    grid, setup = heads.grid, np.random.default_rng(seed)
    table = setup.integers(-1, 4, size=(grid.size, 9)).astype(float)
    table[:, :8][grid.neighbours < 0] = 0
    probabilities = normalize_rows(table)
    states = np.where(setup.random(len(heads)) < 0.8, heads.cells[heads.offsets[1:] - 1], -1)

    rng = np.random.default_rng(seed)
    slow = [head[:max_length] for head in heads.to_lists()]
    walking = [path for path, state in zip(slow, states, strict=True) if state >= 0]
    while walking := [path for path in walking if len(path) < max_length]:
        moved = []
        for path in walking:
            symbol = np.searchsorted(np.cumsum(probabilities[path[-1]]), rng.random(), "right")
            if symbol < 8:
                path.append(neighbour(grid, path[-1], symbol))
                moved.append(path)
        walking = moved

    walker = Walker(grid, np.arange(grid.size), probabilities, grid.neighbours)
    assert walker.extend(heads, states, max_length, np.random.default_rng(seed)).to_lists() == slow


@pytest.mark.parametrize(
    "box",
    [BOX, Box(170, -20, 190, -10), Box(-8.665, 41.1, -8.664, 41.2), Box(0, 0, 9e8, 1, planar=True)],
)
@given(st.data(), seeds)
def test_natural_placement_keeps_every_cell_path(box, data, seed):
    paths = data.draw(cell_paths(grids.map(lambda grid: Grid(box, grid.rows, grid.columns))))
    placed = Trajectories(*natural_points(paths, np.random.default_rng(seed)), paths.offsets)
    assert rasterize(placed, paths.grid).to_lists() == paths.to_lists()


def test_natural_placement_spreads_equal_routes_apart():
    paths = CellPaths.from_lists(Grid(BOX, 1, 3), [[0, 1, 2]] * 50)
    _, y = natural_points(paths, np.random.default_rng(0))
    assert len(set(y[1::3])) == 50
