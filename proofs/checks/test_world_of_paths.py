"""Every kind of query of paths, on every small multiset of short paths."""

import numpy as np
import pytest

from dptraj_opendp import CellPaths, Grid, invoke, paths_space
from dptraj_opendp.core.data import codes
from dptraj_opendp.core.data.arithmetic import SCALE
from dptraj_opendp.core.queries import (
    KINDS,
    ContextFrequencies,
    LastCells,
    PathQuery,
    TripShapes,
    ZonePairs,
)
from dptraj_opendp.core.queries.contexts import MAX_IMPORTANCE, context_keys
from dptraj_opendp.core.shards import LocalShards
from dptraj_opendp.core.transformations.counts import (
    make_counts,
    make_ngram_frequencies,
    make_prefix_counts,
)
from proofs.checks.worlds import Step, faults, multisets, sequences, walks

SQUARE, LINE = Grid((0, 0, 2, 2), 2, 2), Grid((0, 0, 2, 1), 1, 2)


def built(grid, world):
    return grid, {paths: CellPaths.from_lists(grid, paths) for paths in world}


WORLDS = {
    "2x2": built(SQUARE, multisets(walks(SQUARE, 3), 2)),
    "1x2": built(LINE, sorted({*multisets(walks(LINE, 4), 3), *sequences(walks(LINE, 6), 2)})),
}


def contexts(grid, euclidean):
    runs = [codes.all_runs(grid, length)[::2] for length in (1, 2, 3)]
    importance = np.resize([4, 3, 1, MAX_IMPORTANCE], grid.size)
    return ContextFrequencies(grid, context_keys(runs), importance, 2, euclidean)


def prefixes(level):
    def make(grid, norm):
        parents = codes.all_runs(grid, level - 1)[1:] if level > 1 else ()
        return make_prefix_counts(*paths_space(grid), level, parents, norm)

    return make


def ngrams(order):
    return lambda grid, norm: make_ngram_frequencies(*paths_space(grid), order, norm)


def counts(query):
    return lambda grid, norm: make_counts(*paths_space(grid), query(grid), norm)


STEPS = {
    "prefix_counts 1": prefixes(1),
    "prefix_counts 2": prefixes(2),
    "prefix_counts 3": prefixes(3),
    "ngram_frequencies 1": ngrams(1),
    "ngram_frequencies 2": ngrams(2),
    "trip_shapes": counts(TripShapes),
    "last_cells": counts(LastCells),
    "zone_pairs": counts(lambda grid: ZonePairs(grid, np.arange(grid.size) % 3)),
    "context_frequencies": counts(lambda grid: contexts(grid, False)),
    "context_frequencies euclidean": counts(lambda grid: contexts(grid, True)),
}
NORMS = {name: (2,) if "euclidean" in name else (1, 2) for name in STEPS}
# The larger world takes each query's first norm only, since a bound in L1 holds in L2.
CASES = [(name, "2x2", NORMS[name][0]) for name in STEPS]
CASES += [(name, "1x2", norm) for name in STEPS for norm in NORMS[name]]


def test_every_kind_of_query_has_a_world():
    of_paths = {name for name, kind in KINDS.items() if issubclass(kind, PathQuery)}
    assert {name.split()[0] for name in STEPS} == of_paths


@pytest.mark.parametrize(("name", "world", "norm"), CASES)
def test_counts_keep_to_their_map_and_reach_it(name, world, norm):
    grid, data = WORLDS[world]
    step = STEPS[name](grid, norm)
    seen = Step(lambda paths: np.array(invoke(step, data[paths])), step.map, norm)
    assert faults(seen, list(data)) == []


@pytest.mark.parametrize("name", STEPS)
def test_a_shard_for_each_path_counts_the_same(name):
    step = STEPS[name](LINE, 2)
    for paths in multisets(walks(LINE, 3), 2):
        pieces = [CellPaths.from_lists(LINE, part) for part in ([], *([path] for path in paths))]
        sharded = invoke(step, LocalShards(pieces, whole_users=True))
        assert sharded == invoke(step, CellPaths.from_lists(LINE, paths))


@pytest.mark.parametrize("euclidean", [False, True])
def test_a_path_whose_importance_passes_scale_adds_nothing(euclidean):
    query = ContextFrequencies(LINE, [], [MAX_IMPORTANCE] * 2, 1, euclidean)
    full = [0, 1] * (SCALE // MAX_IMPORTANCE // 2)
    assert 0 < np.linalg.norm(query.count(CellPaths.from_lists(LINE, [full])), query.norm) <= SCALE
    assert not query.count(CellPaths.from_lists(LINE, [[*full, 0]])).any()


@pytest.mark.parametrize(
    ("run", "stability", "fault"),
    [
        (lambda units: units * 2, lambda d: d, "(1,) are 1 apart, and their outputs 2"),
        (lambda units: units, lambda d: min(d, 1), "are 2 apart"),
        (lambda units: units[:1], lambda d: 2 * d, "(1, 2) and (2, 1) are 0 apart"),
        (lambda units: units, lambda d: 2 * d, "no neighbours reach"),
    ],
)
def test_a_wrong_map_is_a_fault(run, stability, fault):
    assert fault in faults(Step(run, stability), sequences([1, 2], 2))[0]
