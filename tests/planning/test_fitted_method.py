"""The fitted method's own queries, choices and generator."""

import math
from collections import Counter

import numpy as np
import opendp.prelude as dp
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dptraj_opendp as dt
from dptraj_opendp import io
from dptraj_opendp.core.data import codes
from dptraj_opendp.core.data.arithmetic import SCALE, STOP
from dptraj_opendp.core.data.rasterize import rasterize
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import (
    ContextFrequencies,
    LastCells,
    PrefixCounts,
    TripShapes,
    ZonePairs,
)
from dptraj_opendp.core.queries.contexts import context_keys
from dptraj_opendp.evaluation.metrics import Summary, compare
from dptraj_opendp.synopsis.cautions import weak_signal
from dptraj_opendp.synopsis.flows import typical_length
from dptraj_opendp.synthesis.generate import path_model
from dptraj_opendp.synthesis.lbfgs import minimize
from dptraj_opendp.synthesis.pool import RouteModel
from dptraj_opendp.synthesis.reweight import reweight

GRID = dt.Grid((0, 0, 3, 2), 2, 3)
EXACT = 1e11  # Every noise value is zero, except with a chance far below 1e-100.


@st.composite
def walks(draw):
    path = [draw(st.integers(0, GRID.size - 1))]
    for _ in range(draw(st.integers(0, 9))):
        path.append(
            draw(st.sampled_from([c for c in GRID.neighbours[path[-1]].tolist() if c >= 0]))
        )
    return path


@pytest.fixture(scope="module")
def city():
    (trips,) = io.from_table(dt.simulate_city(6000)).data
    return trips


def released(paths, epsilon, method):
    return dt.make_synopsis(
        *dt.paths_space(paths.grid), dp.max_divergence(), epsilon, method=method
    )(paths)


@given(st.lists(walks(), max_size=5), st.integers(0, 10**6), st.integers(1, 40), st.booleans())
def test_context_frequencies_match_a_slow_count(paths, seed, floor, euclidean):
    rng = np.random.default_rng(seed)
    runs = [run[rng.random(len(run)) < 0.6] for run in (codes.all_runs(GRID, n) for n in (1, 2, 3))]
    importance = rng.integers(1, 20, GRID.size).tolist()
    asked = [
        tuple(c) for n, run in enumerate(runs, 1) for c in codes.run_cells(GRID, run, n).tolist()
    ]
    names = []
    for context in [(cell,) for cell in range(GRID.size)] + [c for c in asked if len(c) > 1]:
        onward = [cell for cell in GRID.neighbours[context[-1]].tolist() if cell >= 0]
        names += [(context, n) for n in [*onward, "stop"]] if context in asked else [context[0]]

    expected = Counter()
    for path in paths:
        own = Counter()
        for end, (cell, following) in enumerate(zip(path, [*path[1:], "stop"], strict=True), 1):
            matches = [
                tuple(path[start:end]) for start in range(end) if tuple(path[start:end]) in asked
            ]
            own[(matches[0], following) if matches else cell] += importance[cell]
        norm = math.isqrt(sum(v * v for v in own.values()) - 1) + 1 if euclidean else own.total()
        expected.update({name: v * (SCALE // max(norm, floor)) for name, v in own.items()})

    query = ContextFrequencies(GRID, context_keys(runs), importance, floor, euclidean)
    counts = query.count(dt.CellPaths.from_lists(GRID, paths))
    assert counts.tolist() == [expected[name] for name in names]


def test_trip_histograms_on_a_worked_case():
    paths = dt.CellPaths.from_lists(GRID, [[0], [0, 1, 0], [0, 1, 2], [0, 3, 4, 5], [5, 4]])
    shapes = TripShapes(GRID).count(paths).reshape(3, -1)
    assert shapes[:, :3].tolist() == [[1, 0, 1], [1, 0, 0], [1, 1, 0]]
    assert LastCells(GRID).count(paths).tolist() == [2, 0, 1, 0, 1, 1]
    assert ZonePairs(GRID, [0, 0, 1, 0, 0, 1]).count(paths).tolist() == [2, 2, 1, 0]


@pytest.mark.parametrize("order", [1, 2, 3])
def test_order_caps_the_contexts(city, order):
    synopsis = released(
        rasterize(city, dt.Grid(dt.SIMULATED_BOX, 5, 5)), EXACT, dt.Fitted(order=order)
    )
    query, _ = synopsis.find(ContextFrequencies)[-1]
    assert query.contexts.max() >> 48 == order


def test_without_noise_the_fit_has_none_of_the_papers_bias(city):
    paths = rasterize(city, dt.Grid(dt.SIMULATED_BOX, 8, 8))
    rng = np.random.default_rng(0)
    models = (path_model(released(paths, EXACT, m), None, None, rng) for m in ("fitted", "paper"))
    fitted, paper = (compare(Summary(paths), Summary(m.draw(len(paths), rng))) for m in models)
    assert fitted.fp_avre < min(0.06, paper.fp_avre / 3)
    assert fitted.trip_error < paper.trip_error / 2
    assert fitted.length_error < 0.002


def test_more_signal_buys_a_finer_grid_and_the_choice_is_in_the_ledger(city):
    """At ε = 20 the counts' noise has scale 5 at most: it matters with a chance under 1e-100."""
    coarse, fine = (
        dt.make_dptraj(*dt.trajectories_space(), dp.max_divergence(), dt.SIMULATED_BOX, epsilon)(
            city
        )
        for epsilon in (20.0, 320.0)
    )
    assert fine.grid.size > 2 * coarse.grid.size
    assert [round(entry.loss / 20, 4) for entry in coarse.ledger.entries[:2]] == [0.01, 0.02]
    assert sum(entry.loss for entry in coarse.ledger.entries) == pytest.approx(coarse.ledger.total)
    assert weak_signal(coarse) is None


def test_a_small_data_set_is_called_weak(city):
    """The noisy size would have to be 10,000 too high, with a chance under 1e-50."""
    paths = rasterize(city.take(np.arange(20)), dt.Grid(dt.SIMULATED_BOX, 32, 32))
    assert "weak signal" in weak_signal(released(paths, 1.0, "fitted"))


def test_a_spike_of_noise_is_not_taken_for_long_trips():
    shapes = TripShapes(dt.Grid(GRID.box, 20, 20))
    counts = np.where(shapes.lengths == 3, 400, 0)
    counts[-1] = 500
    assert typical_length(Answer(shapes, np.where(counts == 400, 0, counts), 100.0)) < 10
    assert typical_length(Answer(shapes, counts, 100.0)) == 3


def test_pool_weights_stand_for_the_model():
    """Seeded. On two cells with a stop chance of a half, a path of n cells has chance 2**-n."""
    grid = dt.Grid((0, 0, 2, 1), 1, 2)
    row = np.column_stack([grid.neighbours >= 0, [1, 1]]) / 2
    model = RouteModel(grid, np.array([0.9, 0.1]), np.repeat(row[:, None], STOP + 1, axis=1))
    paths, weights = model.pool(20_000, 50, np.random.default_rng(0))
    found = dict(zip(map(tuple, paths.to_lists()), weights, strict=True))
    assert len(found) == len(paths)
    assert [found[0,], found[1,], found[0, 1, 0]] == pytest.approx([0.45, 0.05, 0.1125], rel=1e-3)


@pytest.mark.parametrize(("deviation", "expected"), [(0.01, [300, 700]), (1e6, [500, 500])])
def test_reweighting_follows_sharp_answers_and_ignores_vague_ones(deviation, expected):
    answer = Answer(PrefixCounts(GRID, 1), [300, 700, 0, 0, 0, 0], deviation)
    paths = dt.CellPaths.from_lists(GRID, [[0], [1, 2]])
    assert reweight(paths, np.array([500.0, 500.0]), [answer], 1.0, 50) == pytest.approx(
        expected, abs=2
    )


def test_the_minimizer_solves_an_ill_conditioned_quadratic():
    curvature, best = np.geomspace(1, 1000, 8), np.arange(8.0)
    found = minimize(
        lambda x: ((curvature * (x - best) ** 2).sum() / 2, curvature * (x - best)), 8, 300
    )
    assert found == pytest.approx(best, abs=1e-4)
