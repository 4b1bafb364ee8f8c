"""The estimates of maps, histograms and rhythms, on seeded noise of the tests' own."""

import numpy as np
import pytest

import dptraj_opendp as dt
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import (
    DestinationTimes,
    EndMap,
    LastCells,
    PrefixCounts,
    StartTimes,
    TrafficMap,
    TripDurations,
    TripLengths,
)
from dptraj_opendp.synopsis.denoise import NoisyImage, denoise, pyramid
from dptraj_opendp.synopsis.fine_maps import fine_maps
from dptraj_opendp.synopsis.histograms import estimate_durations, estimate_lengths, smooth
from dptraj_opendp.synopsis.population import estimate_size
from dptraj_opendp.synopsis.rhythms import estimate_rhythm, fit_destinations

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
    levels = list(map(NoisyImage, pyramid(counts, 5), variances))
    estimate = denoise(levels, np.full(4, truth.sum() / 4), None)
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


def test_a_clear_count_of_parked_trips_is_not_shrunk():
    query = TripLengths(GRID, 2 ** np.arange(11, 21))
    spread = estimate_lengths(Answer(query, [8000, 0, 0, 0, 0, 200, 1200, 600, 0, 0, 0], 60))
    assert spread.share_below(np.array([2.0**11]))[0] == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(("height", "believed"), [(4, False), (7, False), (12, True)])
@pytest.mark.parametrize("place", [(3, 29), (0, 29), (2, 24)])
def test_a_lone_count_of_long_trips_must_clear_laplaces_tails(place, height, believed):
    query = TripDurations(GRID, [1000, 2000, 4000], np.ceil(15 * 2 ** (np.arange(29) / 2)))
    table = 900 * np.exp(-((np.arange(30) - 8 - 2 * np.arange(4)[:, None]) ** 2) / 4)
    table[place] = 40 * height
    row = estimate_durations(Answer(query, table.ravel().round(), 40))[place[0]]
    over_4_hours = row.size * (1 - row.share_below(np.array([4 * 3600.0]))[0])
    assert over_4_hours > 400 if believed else over_4_hours < 1


def test_the_size_weighs_every_complete_answer_by_its_precision():
    answers = [
        Answer(PrefixCounts(dt.Grid(GRID.box, 1, 1), 1), [1000], 10.0),
        Answer(LastCells(GRID), [700, 600], 10.0),  # Their sum has twice the variance.
        Answer(StartTimes(GRID, [0, 0], "day", "UTC"), np.zeros(24), 0.1),  # Trips may lack times.
    ]
    assert estimate_size(answers) == pytest.approx((1100, (200 / 3) ** 0.5))


def test_destinations_that_are_all_noise_leave_the_origins_rhythm():
    wave = np.cos(np.arange(24) * np.pi / 12)
    rhythm, zones = (1 + 0.5 * np.stack([wave, -wave])) / 24, np.array([0, 1, 0, 1])
    counts = noisy(2400 * rhythm, 5000).ravel().round()
    answer = Answer(DestinationTimes(GRID, [0, 1], "day", "UTC"), counts, 5000)
    leaving, arriving = fit_destinations(rhythm, answer, zones, np.array([0, 1, 0, 0]))
    odds = leaving * arriving
    assert error(odds / odds.sum(axis=1, keepdims=True), rhythm) < 0.1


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
