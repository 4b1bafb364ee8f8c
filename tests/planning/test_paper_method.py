"""The published method: its budget split, its tree, consistency and its generator."""

import math
from collections import Counter

import numpy as np
import opendp.prelude as dp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import BOX, cell_paths, continuations, every_run, grids, run_code, seeds

from dptraj_opendp import (
    CellPaths,
    Grid,
    InvalidArgument,
    Ledger,
    Paper,
    Synopsis,
    make_synopsis,
    paths_space,
    release,
)
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import NgramFrequencies, PrefixCounts
from dptraj_opendp.synthesis.paper import paper_model

NOISELESS = 1e12  # The chance that any value in this module gets noise is below exp(-100,000).


def run(paths, epsilon, **options):
    space = paths_space(paths.grid)
    measurement = make_synopsis(*space, dp.max_divergence(), epsilon, method=Paper(**options))
    return release(measurement, paths)


def made_up(grid, order, seed):
    """A synopsis of arbitrary counts, with its tree and its table as dictionaries."""
    rng = np.random.default_rng(seed)
    answers, tree, parents = [], {}, []
    for level in range(1, order + 2):
        nodes = [child for parent in parents for child in continuations(grid, parent)]
        nodes = every_run(grid, 1) if level == 1 else nodes
        counts = rng.integers(-3, 4, len(nodes))
        counts[: level == 1] = 2
        query = PrefixCounts(grid, level, [run_code(grid, parent) for parent in parents])
        answers.append(Answer(query, counts, 1.0))
        tree |= dict(zip(nodes, counts.tolist(), strict=True))
        parents = [node for node in nodes if tree[node] >= 1 and node[-1] is not None]
    grams = [gram for run in every_run(grid, order) for gram in continuations(grid, run)]
    counts = rng.integers(-3, 4, len(grams))
    answers.append(Answer(NgramFrequencies(grid, order), counts, 1.0))
    ledger = Ledger(entries=(), total=1.0, measure="pure")
    table = dict(zip(grams, counts.tolist(), strict=True))
    return Synopsis(grid, Paper(order=order), tuple(answers), ledger), tree, table


@pytest.mark.parametrize(
    ("split", "weights"),
    [
        ("decremental", [math.log(3.8), math.log(2.8), math.log(1.8)]),
        ("uniform", [1, 1, 1]),
        ("geometric", [1, 2 ** (1 / 3), 2 ** (2 / 3)]),
    ],
)
def test_each_level_is_charged_its_own_share(split, weights):
    ledger = run(CellPaths.from_lists(Grid(BOX, 2, 2), [[0, 1]]), 1.0, level_split=split).ledger
    shares = [0.6 * weight / sum(weights) for weight in weights] + [0.4]
    assert [entry.loss for entry in ledger.entries] == pytest.approx(shares)
    assert [entry.sensitivity / entry.scale for entry in ledger.entries] == pytest.approx(shares)


@settings(max_examples=20)
@given(cell_paths(), st.integers(1, 2))
def test_the_tree_grows_exactly_under_nodes_whose_noisy_count_reaches_one(paths, order):
    grid, synopsis = paths.grid, run(paths, 1.0, order=order)
    nodes = every_run(grid, 1)
    for answer, below in zip(synopsis.answers, synopsis.answers[1:-1], strict=False):
        pairs = zip(nodes, answer.counts, strict=True)
        parents = [node for node, count in pairs if count >= 1 and node[-1] is not None]
        assert below.query.parents.tolist() == [run_code(grid, parent) for parent in parents]
        nodes = [child for parent in parents for child in continuations(grid, parent)]
    assert len(synopsis.answers) == order + 2


@given(grids, st.integers(1, 3), seeds)
def test_consistency_matches_the_slow_version(grid, order, seed):
    synopsis, tree, _ = made_up(grid, order, seed)

    def leaves(node, share):
        if node and (node[-1] is None or len(node) == order + 1):
            return {node: share}
        children = continuations(grid, node) if node else every_run(grid, 1)
        alive = {child: tree[child] for child in children if tree[child] > 0} or {(*node, None): 1}
        parts = (leaves(child, share * n / sum(alive.values())) for child, n in alive.items())
        return {leaf: value for part in parts for leaf, value in part.items()}

    model = paper_model(synopsis, max_length=16)
    found = {
        (*path, None) if state < 0 else tuple(path): share / model.shares.sum()
        for path, state, share in zip(
            model.leaves.to_lists(), model.states, model.shares, strict=True
        )
        if share > 0
    }
    assert found == pytest.approx(leaves((), 1.0))
    assert model.size == max(sum(tree[cell] for cell in every_run(grid, 1)), 0)


@given(grids, st.integers(1, 2), seeds)
def test_the_chain_matches_the_slow_version(grid, order, seed):
    synopsis, _, table = made_up(grid, order, seed)
    model, contexts = paper_model(synopsis, max_length=16), every_run(grid, order)
    walker = model.walker
    for state, context in enumerate(contexts):
        alive = {g: table[g] for g in continuations(grid, context) if table[g] > 0}
        alive = alive or {(*context, None): 1}
        found = {}
        for symbol in np.flatnonzero(walker.probabilities[state]):
            after = (
                (*context[1:], None) if symbol == 8 else contexts[walker.successor[state, symbol]]
            )
            found[context[0], *after] = walker.probabilities[state, symbol]
        assert found == pytest.approx({gram: n / sum(alive.values()) for gram, n in alive.items()})
        assert walker.cell[state] == context[-1]
    for path, state in zip(model.leaves.to_lists(), model.states, strict=True):
        assert state < 0 or contexts[state] == tuple(path[-order:])


def test_without_noise_routes_that_share_no_context_come_back_exactly():
    routes = [[0, 1, 2, 3, 7]] * 30 + [[12, 9, 6, 3]] * 20 + [[5, 4]] * 10 + [[15]] * 5
    synopsis = run(CellPaths.from_lists(Grid(BOX, 4, 4), routes), NOISELESS)
    model = paper_model(synopsis, max_length=16)
    paths = model.draw(round(model.size), np.random.default_rng(0))
    assert Counter(map(tuple, paths.to_lists())) == Counter(map(tuple, routes))


@pytest.mark.parametrize(
    "options",
    [
        {"order": 0},
        {"order": 9},
        {"tree_share": 0},
        {"tree_share": 1},
        {"tree_share": math.nan},
        {"level_offset": 0},
        {"level_offset": 1e-15},
        {"level_split": "random"},
    ],
)
def test_bad_settings_are_refused_by_name(options):
    with pytest.raises(InvalidArgument, match=next(iter(options))):
        Paper(**options)
