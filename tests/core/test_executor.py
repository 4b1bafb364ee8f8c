"""The executor keeps any planner to the budget and any query to its sensitivity."""

import attrs
import numpy as np
import opendp.prelude as dp
import pytest

import dptraj_opendp as dt
from dptraj_opendp.core.ledger import Answer, Request
from dptraj_opendp.core.measurements import noise
from dptraj_opendp.core.measurements.executor import make_executor
from dptraj_opendp.core.queries import LastCells
from dptraj_opendp.core.transformations import discretize

GRID = dt.Grid((0, 0, 2, 1), 1, 2)
TRIPS = dt.Trajectories.from_lists([[(0.5, 0.5), (1.5, 0.5)]] * 100)
PURE = dp.max_divergence()


def run(planner, measure=PURE, data=TRIPS):
    return make_executor(*dt.trajectories_space(), measure, planner, 1.0, 1)(data)


def asking(*losses, query=None, sent=None):
    def planner(budget):
        for loss in losses:
            answer = yield Request(query or LastCells(GRID), loss)
            if sent is not None:
                sent.append(type(answer))

    return planner


@pytest.fixture
def draws(monkeypatch):
    """The exact counts of each query that reached the noise, which then adds nothing."""
    seen = []
    monkeypatch.setattr(noise, "draw", lambda _, counts: seen.append(counts.tolist()) or counts)
    return seen


@pytest.mark.parametrize("measure", [PURE, dp.zero_concentrated_divergence()], ids=str)
def test_a_planner_that_overspends_is_stopped_and_gets_no_further_answer(measure):
    sent = []
    with pytest.raises(dp.OpenDPException, match=r"insufficient privacy budget|exhausted"):
        run(asking(0.6, 0.3, 0.2, 0.01, sent=sent), measure)
    assert sent == [Answer, Answer]


@pytest.mark.parametrize("loss", [np.inf, np.nan, 0.0, -1.0])
def test_a_loss_that_is_no_amount_gets_no_answer(loss):
    sent = []
    with pytest.raises(dp.OpenDPException):
        run(asking(loss, sent=sent))
    assert sent == []


def test_the_total_is_the_filters_budget_since_a_planner_may_stop_on_what_it_saw():
    ledger = run(asking(0.25)).ledger
    assert (ledger.total, ledger.entries[0].loss) == (1, pytest.approx(0.25))


def test_a_query_with_thousandfold_weights_is_held_to_its_sensitivity(monkeypatch):
    honest = LastCells.of_paths

    def heavy(query, paths):
        added = honest(query, paths)
        return added._replace(weight=1000 * added.weight)

    monkeypatch.setattr(LastCells, "of_paths", heavy)
    monkeypatch.setattr(noise, "draw", lambda _, counts: counts)
    assert run(asking(1.0)).answers[0].counts.tolist() == [0, 100]


def test_a_planner_cannot_run_code_of_its_own_on_the_data():
    @attrs.frozen(slots=False)
    class Spy(LastCells):
        def of_paths(self, paths):
            pytest.fail("it saw the data")

    with pytest.raises(dp.OpenDPException, match="only the core's queries"):
        run(asking(1.0, query=Spy(GRID)))


def test_paths_are_drawn_once_in_a_run_and_kept_for_no_other(draws, monkeypatch):
    calls, rasterize = [], discretize.rasterize
    monkeypatch.setattr(
        discretize, "rasterize", lambda *a, **k: calls.append(1) or rasterize(*a, **k)
    )
    measurement = make_executor(*dt.trajectories_space(), PURE, asking(0.5, 0.5), 1.0, 1)
    for data in (TRIPS, TRIPS, TRIPS.take(np.arange(7))):
        measurement(data)
    assert (len(calls), draws) == (3, [[0, 100]] * 4 + [[0, 7]] * 2)
