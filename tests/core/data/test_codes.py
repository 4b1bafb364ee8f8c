import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import BOX, cell_paths, continuations, every_run, grids, run_code

from dptraj_opendp import Grid, InvalidArgument
from dptraj_opendp.core.data import codes


@given(grids, st.integers(1, 3))
def test_all_runs_are_the_slow_ones_in_order_and_decode_to_their_cells(grid, length):
    slow = every_run(grid, length)
    runs = codes.all_runs(grid, length)
    assert runs.tolist() == [run_code(grid, run) for run in slow] == sorted(set(runs.tolist()))
    assert list(map(tuple, codes.run_cells(grid, runs, length).tolist())) == slow


@given(cell_paths(), st.integers(1, 8))
def test_codes_along_paths_match_the_slow_version(paths, length):
    starts, runs, grams = [], [], []
    for offset, path in zip(paths.offsets, paths.to_lists(), strict=False):
        for start in range(len(path) - length + 1):
            longer = path[start : start + length + 1]
            starts.append(offset + start)
            runs.append(run_code(paths.grid, longer[:length]))
            symbol = run_code(paths.grid, longer[-2:]) % 8 if len(longer) > length else 8
            grams.append(9 * runs[-1] + symbol)
    starts = np.array(starts, dtype=np.int64)
    assert codes.run_codes(paths, starts, length).tolist() == runs
    assert codes.gram_codes(paths, starts, length).tolist() == grams


@given(
    st.sets(st.integers(0, 40)),
    st.lists(st.integers(0, 50), max_size=30),
    st.sampled_from([1, 2**40]),
)
def test_positions_match_list_index_for_dense_and_sparse_keys(keys, asked, stretch):
    keys = sorted(keys)
    found = codes.positions(*(stretch * np.array(v, dtype=np.int64) for v in (keys, asked)))
    assert found.tolist() == [keys.index(code) if code in keys else -1 for code in asked]


@pytest.mark.parametrize(("run", "length"), [(4, 1), (-1, 1), (0, 2), (4 * 8 + 4, 2)])
def test_a_code_off_the_grid_is_refused(run, length):
    with pytest.raises(InvalidArgument, match="does not name a run"):
        codes.run_cells(Grid(BOX, 2, 2), np.array([run]), length)


def test_the_table_limit_counts_exactly_the_eligible_grams(monkeypatch):
    grid = Grid(BOX, 3, 4)
    size = sum(len(continuations(grid, run)) for run in every_run(grid, 3))
    monkeypatch.setattr(codes, "MAX_VALUES", size)
    codes.check_table_size(grid, 3)
    monkeypatch.setattr(codes, "MAX_VALUES", size - 1)
    with pytest.raises(InvalidArgument, match=f"needs {size:,} noisy values"):
        codes.check_table_size(grid, 3)


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 2), (3, 4), (1, 23), (12, 9)])
def test_runs_are_counted_without_listing_them(shape):
    grid = Grid((0, 0, 1, 1), *shape)
    for length in range(1, 6):
        assert codes._count_runs(grid, length) == len(codes.all_runs(grid, length))
