"""The estimates of maps, histograms and rhythms, on seeded noise of the tests' own."""

import numpy as np
import pytest

import dptraj_opendp as dt
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import (
    EndMap,
    LastCells,
    PrefixCounts,
    StartTimes,
    TrafficMap,
    TripLengths,
)
from dptraj_opendp.synopsis.denoise import Reading, denoise, pyramid
from dptraj_opendp.synopsis.fine_maps import fine_maps
from dptraj_opendp.synopsis.histograms import estimate_lengths, estimate_rhythm, smooth

GRID = dt.Grid((0, 0, 2, 1), 1, 2)


def noisy(truth, deviation):
    return truth + np.random.default_rng(0).laplace(0, deviation / 2**0.5, truth.shape)


def error(estimate, truth):
    return np.abs(estimate - truth).sum() / truth.sum()


@pytest.mark.parametrize(("deviation", "most"), [(0.01, 1), (5, 0.6)])
def test_a_street_is_found_in_the_noise_better_than_by_clamping(deviation, most):
    truth = np.zeros((32, 32))
    truth[13] = truth[np.arange(32), np.arange(32)] = 20
    counts = noisy(truth, deviation)
    variances = pyramid(np.full(truth.shape, deviation**2.0), 5)
    readings = list(map(Reading, pyramid(counts, 5), variances))
    estimate = denoise(readings, np.full(4, truth.sum() / 4), None)
    assert estimate.min() > 0
    assert error(estimate, truth) < most * error(counts.clip(0), truth)


def test_smoothing_keeps_clear_counts_and_invents_less_than_clamping():
    truth = 3000 * np.exp(-((np.arange(30) - 12) ** 2) / 10)
    truth[19] += 900
    counts, empty = noisy(np.tile(truth, (10, 1)), 50), truth < 1
    estimates = np.array([smooth(each, 50, [0.35]) for each in counts])
    assert estimates[:, [12, 19]].mean(axis=0) == pytest.approx(truth[[12, 19]], rel=0.15)
    assert estimates[:, empty].sum() < counts[:, empty].clip(0).sum() / 2


def test_trips_that_never_move_are_not_smoothed_away():
    query = TripLengths(GRID, 2 ** np.arange(10, 20))
    spread = estimate_lengths(Answer(query, [300, 0, 0, 0, 0, 900, 6000, 2800, 0, 0, 0], 40))
    assert spread.share_below(np.array([2.0**10]))[0] == pytest.approx(0.03, rel=0.2)
    assert 2**15 < spread.quantile(np.array([0.5]))[0] < 2**16


@pytest.mark.parametrize(("deviation", "apart"), [(2, True), (300, False)])
def test_zones_get_their_own_rhythm_only_where_it_shows(deviation, apart):
    wave = np.cos(np.arange(24) * np.pi / 12)
    truth = 100 + 50 * np.stack([wave, -wave])
    counts = np.round(noisy(truth, deviation)).ravel()
    rhythm = estimate_rhythm(Answer(StartTimes(GRID, [0, 1], "day", "UTC"), counts, deviation))
    assert rhythm.min() > 0
    assert rhythm.sum(axis=1) == pytest.approx(1)
    assert (error(2400 * rhythm, truth) < 0.05) == apart
    assert error(2400 * rhythm, truth) < error(counts.reshape(2, 24).clip(0), truth)


def test_counts_that_are_all_noise_give_a_nearly_even_day():
    query, even = StartTimes(GRID, [0, 0], "day", "UTC"), np.full((20, 24), 100.0)
    days = [estimate_rhythm(Answer(query, row.round(), 500))[0] for row in noisy(even, 500)]
    assert error(2400 * np.array(days), even) < 0.2


def test_counts_by_cell_tell_starts_from_ends_where_the_fine_maps_are_noise():
    leaves = np.arange(8)
    answers = (
        Answer(PrefixCounts(GRID, 1), [800, 200], 1.0),
        Answer(LastCells(GRID), [400, 600], 1.0),
        Answer(EndMap(GRID, 1, leaves), np.zeros(8), 1e4),
        Answer(TrafficMap(GRID, 1, leaves, 1, 1), np.zeros(8), 1e4),
    )
    maps = fine_maps(dt.Synopsis(GRID, dt.Fitted(), answers, None))
    starts, both = (2 * pyramid(image, 2)[0][0] for image in (maps.ends * maps.starting, maps.ends))
    assert starts == pytest.approx([800, 200], abs=2)
    assert both - starts == pytest.approx([400, 600], abs=2)
