"""The whole measurement on every data set of a tiny world, along one transcript of noisy answers.

Given the answers, every data set must lead to the same synopsis, and the true losses of the draws
must add up to no more than the ledger's total.
"""

import itertools

import numpy as np
import opendp.prelude as dp
import pytest

from dptraj_opendp import Paper, Trajectories, make_dptraj, release, trajectories_space
from dptraj_opendp.core.measurements import noise
from proofs.checks.worlds import multisets

BUDGET = 400.0
STAY, CROSS = ((0.5, 0.5, 0),), ((0.5, 0.5, 0), (1.5, 1.5, 1), (0.5, 1.5, 2))
RETURNS = tuple((0.5, 0.5, time) for time in (0, 100, 200))
UNITS = {"trajectory": [(STAY,), (CROSS,)], "user": [(RETURNS,), (CROSS, CROSS, STAY)]}
MEASURES = {
    "pure": (dp.max_divergence(), None),
    "zcdp": (dp.zero_concentrated_divergence(), None),
    "approximate": (dp.approximate(dp.max_divergence()), 1e-6),
}
# The last number is the part of the budget that some pair must use up. The fitted method's
# histograms have 24% of it, and one-cell paths fall short of its tables' floor.
METHODS = {
    "paper": ({"method": Paper(order=1), "grid": 2}, 0.999),
    "fitted": ({"grid": 2}, 0.23),
    "fitted on a chosen grid": ({}, 0.23),
    "paper with times": ({"method": Paper(order=1), "grid": 2, "times": "week"}, 0.999),
    "fitted with detail and times": ({"detail": True, "times": "day"}, 0.3),
}


CASES = list(itertools.product(list(METHODS)[:3], UNITS, MEASURES))
CASES += [("paper with times", "user", "pure"), ("paper with times", "trajectory", "approximate")]
CASES += [("fitted with detail and times", *case) for case in zip(UNITS, MEASURES, strict=False)]
CASES += [("paper", "weighted", "pure"), ("fitted with detail and times", "weighted", "zcdp")]
UNITS["weighted"] = UNITS["user"]
LIMITS = {"user": {"max_trips_per_user": 2, "split_gap": 10}, "weighted": {"split_gap": 10}}


@pytest.mark.parametrize(("method", "unit", "measure"), CASES)
def test_neighbours_lose_no_more_than_the_ledger_says(method, unit, measure, monkeypatch):
    (settings, reached), (output_measure, delta) = METHODS[method], MEASURES[measure]
    measurement = make_dptraj(
        *trajectories_space("user" if unit in LIMITS else unit),
        output_measure,
        (0, 0, 2, 2),
        BUDGET,
        delta=delta,
        **settings,
        **LIMITS.get(unit, {}),
    )
    real_draw, answers, asked = noise.draw, [], []

    def draw(sampler, counts):
        if len(asked) == len(answers):
            answers.append(real_draw(sampler, counts))
        asked.append((sampler.map(1), counts))
        return answers[len(asked) - 1]

    def run(units):
        asked.clear()
        owners = [code for code, trips in enumerate(units) for _ in trips]
        return release(measurement, Trajectories.from_lists(sum(units, ()), owners)), asked.copy()

    monkeypatch.setattr(noise, "draw", draw)
    world = multisets(UNITS[unit], 2)
    synopsis, _ = run(tuple(UNITS[unit]))
    runs = {units: run(units) for units in world}
    assert all(again == synopsis for again, _ in runs.values())

    if unit == "weighted":  # With so little noise, a bound may lie above every user's norm.
        reached = 0.1
    power = 1 if measure == "pure" else 2
    losses = [
        sum(
            cost * int((np.abs(first - second) ** power).sum())
            for (cost, first), (_, second) in zip(runs[fewer][1], runs[units][1], strict=True)
        )
        for units in world[1:]
        for fewer in itertools.combinations(units, len(units) - 1)
    ]
    ledger = synopsis.ledger
    assert reached * ledger.total <= max(losses) <= ledger.total * (1 + 1e-12)
    if delta is None:
        assert ledger.total <= measurement.map(1) == BUDGET
    else:
        assert ledger.epsilon_delta == measurement.map(1)
        assert ledger.epsilon_delta[0] <= BUDGET
        assert ledger.epsilon_delta[1] == delta
