"""Each map metric on a case worked out in its comment, and drawn lines against dense points."""

import math
from datetime import datetime

import numpy as np
import polars as pl
import pytest

from dptraj_opendp import Box, InvalidArgument, Trajectories
from dptraj_opendp.evaluation import evaluate, maps, pixels
from dptraj_opendp.evaluation.maps import MapCounter

# A pixel of side s has its edges at x = (k - 0.414) s and y = (k - 0.618) s. So those of 100 m
# are at x = 58.6, 158.6, ..., of 200 m at 117.2, 317.2, ..., of 1 km at 586, 1586, ..., and of
# 2 km at 1172, 3172, ... Unless a test says otherwise, its trips run along y = 10.
TOWN = Box(0, 0, 50_000, 1000, planar=True)
EDGE = 100 * (2 - math.sqrt(2))
HOUR, LN2 = 3600, math.log(2)


def trips(*lines):
    """Each point is an x, or an (x, seconds)."""
    return Trajectories.from_lists(
        [[(p[0], 10, p[1]) if isinstance(p, tuple) else (p, 10) for p in line] for line in lines]
    )


def score(real, synthetic, **options):
    return evaluate(trips(*real), trips(*synthetic), TOWN, 2, **options)


def jsd(p, q):
    def entropy(weights):
        return -sum(w / sum(weights) * math.log(w / sum(weights)) for w in weights if w)

    middle = [a / sum(p) + b / sum(q) for a, b in zip(p, q, strict=True)]
    return pytest.approx(entropy(middle) - (entropy(p) + entropy(q)) / 2, abs=1e-12)


def test_traffic_weighs_real_fixes_and_draws_synthetic_lines():
    # Fixes at 0, 100 and 300 weigh 50, 150 and 100, in pixels 0, 1 and 3. The same line, drawn,
    # has 58.6 m in pixel 0, 100 m in each of the next two, and the rest in pixel 3.
    line = [0, 100, 300]
    assert score([line], [line]).map_traffic == jsd([50, 150, 0, 100], [EDGE, 100, 100, 100 - EDGE])


def test_each_trip_is_drawn_until_it_has_gone_the_limit(monkeypatch):
    monkeypatch.setattr(maps, "LONGEST_LINE", 2500)
    zigzag = [0, 1000] * 5
    traffic = MapCounter(TOWN).count(trips(zigzag, [], [0, 700], zigzag), as_lines=True).traffic
    assert traffic.weights.sum() == pytest.approx(3000 + 700 + 3000)


def test_a_fix_weighs_at_most_two_kilometres_and_nothing_is_counted_between_trips():
    real = trips([0, 3000, 9000], [20_000], [30_000, 30_200])
    traffic = MapCounter(TOWN).count(real, as_lines=False).traffic
    assert traffic.keys.tolist() == [0, 30, 90, 300, 302]
    assert traffic.weights == pytest.approx([1500, 2000, 2000, 100, 100])
    assert MapCounter(TOWN).count(real, as_lines=True).traffic.weights.sum() == pytest.approx(9200)


def test_ends_pool_first_and_last_points():
    # In pixels 0, 1 and 2 of 200 m, the real ends number 2, 1, 1 and the synthetic ones 1, 3, 0.
    metrics = score([[0, 900, 120], [110, 320]], [[300, 100], [200, 210]])
    assert metrics.map_ends == jsd([2, 1, 1], [1, 3, 0])


def test_pairs_have_a_direction():
    # Real: 0 to 1, twice. Synthetic: 0 to 1, and 1 to 0. The middle is (3/4, 1/4).
    metrics = score([[0, 600], [580, 1500]], [[100, 1000], [1000, 100]])
    assert metrics.map_pairs == pytest.approx((math.log(4 / 3) + (math.log(2 / 3) + LN2) / 2) / 2)


def test_lengths_follow_the_line_into_half_octaves():
    # Buckets start at 0, 250, 353.6, 500, ..., 32,000. Real: 249, 250, 400 (out and back) and
    # 32,000 m. Synthetic: 0, 353, 353 and 49,000 m.
    real = [[0, 249], [0, 250], [0, 200, 0], [0, 32_000]]
    synthetic = [[5], [0, 353], [353, 0], [0, 49_000]]
    assert score(real, synthetic).map_length == jsd([1, 1, 1, 1], [1, 2, 0, 1])


def test_hours_count_the_area_and_hour_of_each_start_on_any_day():
    # Over (area 0, 8 h), (area 0, 9 h) and (area 1, 8 h): real 2, 0, 1 and synthetic 1, 1, 0.
    real = [[(0, 8 * HOUR), (5000, 12 * HOUR)], [(1100, 33 * HOUR - 1)], [(1200, 8 * HOUR)]]
    synthetic = [[(500, -16 * HOUR)], [(500, 9 * HOUR)]]
    assert score(real, synthetic).map_hours == jsd([2, 0, 1], [1, 1, 0])


def test_hours_are_those_of_the_named_clock_in_summer_and_in_winter():
    summer, winter = (
        [[(0, datetime.fromisoformat(text).timestamp())]]
        for text in ("2024-07-01T08:30+01:00", "2024-01-01T08:30+00:00")
    )
    assert score(summer, winter).map_hours == pytest.approx(LN2)
    assert score(summer, winter, timezone="Europe/Lisbon").map_hours == 0
    with pytest.raises(InvalidArgument, match="is unknown"):
        score(summer, winter, timezone="Europe/Porto")


def test_durations_are_counted_within_pairs_of_length_buckets():
    # Lengths part at 353.6 m, and durations at 60 and 84.9 s. Over (short, under 60 s),
    # (short, 60 s) and (long, 60 s): real 1, 2, 0 and synthetic 0, 1, 1.
    real = [[(0, 0), (100, 59)], [(0, 0), (100, 60)], [(0, 100), (350, 184)]]
    synthetic = [[(0, 0), (300, 70)], [(0, 0), (360, 70)]]
    assert score(real, synthetic).map_duration == jsd([1, 2, 0], [0, 1, 1])


def test_a_trip_without_times_counts_for_everything_else():
    timed = [(0, 0), (100, 70)]
    metrics = score([timed, [(0, math.nan), (900, math.inf)]], [timed])
    assert (metrics.map_hours, metrics.map_duration) == (0, 0)
    assert metrics.map_length == jsd([1, 1], [1, 0])
    untimed = score([timed], [[0, 100]])
    assert np.isnan([untimed.map_hours, untimed.map_duration]).all()


def test_points_outside_the_box_are_dropped_first():
    metrics = score([[-5, 0, math.nan, 300, 60_000], [-9]], [[0, 300]])
    assert (metrics.map_ends, metrics.map_pairs, metrics.map_length) == (0, 0, 0)


def test_degrees_become_metres_across_the_antimeridian():
    # At 60 degrees north, 0.02 degrees of longitude are 1,112 m.
    line = Trajectories.from_lists([[(179.99, 60), (-179.99, 60)]])
    counts = MapCounter(Box(179.9, 59.9, 180.1, 60.1)).count(line, as_lines=True)
    assert counts.traffic.weights.sum() == pytest.approx(1112, abs=0.1)


@pytest.mark.parametrize("box", [Box(-180, -90, 180, 90), Box(0, 0, 1, 1, planar=True)])
def test_an_extreme_box_is_brought_to_the_size_of_a_region(box):
    assert 100 < max(pixels.Pixels(box, 100).shape) <= 2050


def test_dates_that_could_be_read_two_ways_leave_the_other_metrics():
    days = ["01/02/2024 10:00", "01/02/2024 10:05"]
    table = pl.DataFrame({"trajectory_id": 1, "time": days, "lon": [1.0, 1.1], "lat": [2.0, 2.1]})
    assert evaluate(table, table.drop("time"), (0, 0, 3, 3), 2).map_ends == 0


def test_drawing_agrees_with_dense_points_along_each_line(monkeypatch):
    monkeypatch.setattr(pixels, "_PIECES", 16)
    east, north = np.random.default_rng(0).uniform(0, 1000, (2, 40))
    east[1], north[3], east[5], north[5] = east[0], north[2], east[4], north[4]
    streets = pixels.Pixels(Box(0, 0, 1000, 1000, planar=True), 100)
    along = (np.arange(39 * 10_000) + 0.5) / 10_000
    dense = streets.locate(*(np.interp(along, np.arange(40), axis) for axis in (east, north)))
    expected = np.bincount(dense, minlength=streets.size) / 10_000
    assert streets.draw(east, north, np.ones(39)) == pytest.approx(expected, abs=1e-3)


def commute(*groups):
    """Each group is a number of trips, their first and last x, and their hour."""
    return [[(a, h * HOUR), (b, h * HOUR + 60)] for n, a, b, h in groups for _ in range(n)]


def test_flows_count_both_ends_in_bands_of_three_hours():
    # Hours 6 and 8 share a band, and 9 is in the next. x = 3000 is in the same pixel as 2000.
    real = commute((3, 0, 2000, 6), (1, 2000, 0, 6))
    synthetic = commute((1, 0, 3000, 8), (1, 0, 2000, 9), (2, 2000, 0, 7))
    assert score(real, synthetic).map_flows == jsd([3, 1, 0], [1, 2, 1])


@pytest.mark.parametrize(
    ("counts", "error"), [((4, 0, 1, 3), 0), ((5, 3, 5, 3), 1), ((3, 1, 2, 2), 2 / 3)]
)
def test_direction_is_the_part_of_the_rush_hour_imbalances_that_is_missed(counts, error):
    # Of 8 real trips, the net flow east is 4 in the morning and -2 in the evening. Each band has
    # half of the trips, and so 1 of the day's 2, which leaves tides of 3 and -3. The last synthetic
    # set has net flows of 2 and 0, and tides of 1 and -1. The one before it has none.
    def day(east, west, late_east, late_west):
        early = (east, 0, 5000, 8), (west, 5000, 0, 8)
        return commute(*early, (late_east, 0, 5000, 17), (late_west, 5000, 0, 17))

    assert score(day(4, 0, 1, 3), day(*counts)).map_direction == pytest.approx(error)


def test_direction_is_undefined_without_real_imbalances():
    one_way = commute((2, 0, 5000, 8), (1, 0, 5000, 17))
    assert math.isnan(score(one_way, one_way).map_direction)


def test_totals_show_a_tail_that_a_divergence_hides():
    # Of 100 trips, the 99th in order is the shorter of the two long ones.
    usual = [[(0, 0), (100, 60)]] * 98
    metrics = score([*usual, [(0, 0), (5000, 600)], [(0, 0), (9000, 93_520)]], [[0, 10], [5]])
    assert metrics.real_totals == pytest.approx((100, 23_800, 1000, 5000, 600), rel=1e-3)
    assert metrics.synthetic_totals == pytest.approx(
        (2, 10, math.nan, 10, math.nan), rel=1e-3, nan_ok=True
    )
