from collections import Counter

import numpy as np
import opendp.prelude as dp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import BOX, cell_paths, continuations, every_run, run_code

from dptraj_opendp import (
    CellPaths,
    Grid,
    InvalidArgument,
    invoke,
    make_ngram_frequencies,
    make_prefix_counts,
    paths_space,
    stability,
)
from dptraj_opendp.core.data.arithmetic import SCALE


def frequencies(paths, order):
    """The transformation's counts, by the cells of each gram."""
    grid = paths.grid
    grams = [gram for run in every_run(grid, order) for gram in continuations(grid, run)]
    counts = invoke(make_ngram_frequencies(*paths_space(grid), order), paths)
    return dict(zip(grams, map(int, counts), strict=True))


def test_the_papers_figure_8():
    # Cells 0 1 2 lie beside 3 4 5. With its stop, a path of n cells has n - 1 grams of order 2.
    paths = [[0, 1, 5], [0, 4, 5], [0, 4, 5, 2], [5, 1, 0]]
    table = frequencies(CellPaths.from_lists(Grid(BOX, 2, 3), paths), 2)
    rows = [(0, 1), (0, 3), (0, 4), (5, 1), (5, 2), (5, 4)]
    shown = {gram: round(n / SCALE, 2) for gram, n in table.items() if n and gram[:2] in rows}
    assert shown == {(0, 1, 5): 0.50, (0, 4, 5): 0.83, (5, 1, 0): 0.50, (5, 2, None): 0.33}


@given(cell_paths(), st.integers(1, 3))
def test_ngram_frequencies_match_the_slow_version(paths, order):
    slow = Counter()
    for path in paths.to_lists():
        grams = [(*path, None)[i : i + order + 1] for i in range(len(path) - order + 1)]
        for gram in grams:
            slow[gram] += SCALE // len(grams)
    assert {gram: n for gram, n in frequencies(paths, order).items() if n} == slow


@pytest.mark.parametrize(("grams", "total"), [(3, SCALE - 1), (SCALE, SCALE), (SCALE + 1, 0)])
def test_a_path_weighs_at_most_one_however_long(grams, total):
    shuttle = CellPaths(Grid(BOX, 1, 2), np.arange(grams) % 2, [0, grams])
    assert sum(frequencies(shuttle, 1).values()) == total


def test_counts_pass_32_bits_without_saturating():
    paths = CellPaths.from_lists(Grid(BOX, 1, 1), [[0]] * 5000)
    assert frequencies(paths, 1) == {(0, None): 5000 * SCALE}


@given(cell_paths(), st.integers(1, 4), st.randoms(use_true_random=True))
def test_prefix_counts_match_the_slow_version(paths, level, random):
    grid = paths.grid
    parents, nodes = [], every_run(grid, 1)
    if level > 1:
        parents = [run for run in every_run(grid, level - 1) if random.random() < 0.7]
        nodes = [child for run in parents for child in continuations(grid, run)]
    step = make_prefix_counts(*paths_space(grid), level, [run_code(grid, run) for run in parents])
    starts = Counter((*path, None)[:level] for path in paths.to_lists())
    assert list(invoke(step, paths)) == [starts[node] for node in nodes]


@pytest.mark.parametrize(("norm", "metric"), [(1, dp.l1_distance), (2, dp.l2_distance)])
def test_stability_maps(norm, metric):
    space = paths_space(Grid(BOX, 2, 2))
    prefixes = make_prefix_counts(*space, 1, norm=norm)
    table = make_ngram_frequencies(*space, 2, norm=norm)
    assert (stability(prefixes, 3), stability(table, 5000)) == (3, 5000 * SCALE)
    assert prefixes.output_metric == table.output_metric == metric(T="i64")


@pytest.mark.parametrize(
    ("level", "parents", "cause"),
    [
        (0, [], "level must be"),
        (1, [0], "no parents"),
        (2, [1, 1], "sorted and distinct"),
        (2, [1, 0], "sorted and distinct"),
        (2, [4], "does not name a run"),
    ],
)
def test_bad_parents_are_refused_at_construction(level, parents, cause):
    with pytest.raises(InvalidArgument, match=cause):
        make_prefix_counts(*paths_space(Grid(BOX, 2, 2)), level, parents)
