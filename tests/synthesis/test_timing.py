"""Start times, durations and resampling."""

import datetime

import attrs
import numpy as np
import opendp.prelude as dp
import polars as pl
import pytest

import dptraj_opendp as dt
from dptraj_opendp.core.measurements import noise
from dptraj_opendp.synopsis.cautions import cut_durations
from dptraj_opendp.synthesis import timing, walks
from dptraj_opendp.synthesis.settings import START_DATE

BOX = dt.Box(0, 0, 0.1, 0.1)
ZONE = "America/New_York"
EXACT = 1e4  # So that no outcome here turns on the noise.


def commuters(trips=800):
    """Over a year, the west leaves on Tuesdays at 8 and slowly, and the east on Saturdays at 2."""
    trip = np.arange(trips)
    west = trip % 2 == 0
    day = 7 * (trip // 2 % 52) + np.where(west, 1, 5)
    shown = np.datetime64("2023-01-02T00:30", "ms") + np.timedelta64(1, "h") * (
        24 * day + np.where(west, 8, 2)
    )
    starts = pl.DataFrame({"trajectory_id": trip, "timestamp": shown, "west": west})
    starts = starts.with_columns(pl.col("timestamp").dt.replace_time_zone(ZONE))
    last = pl.col("timestamp") + pl.duration(
        seconds=300 + 2700 * pl.col("west").cast(pl.Int64), time_unit="ms"
    )
    lon = 0.0875 - 0.075 * pl.col("west")
    first = starts.with_columns(lon=lon, lat=0.0125)
    second = starts.with_columns(timestamp=last, lon=lon, lat=0.0375 + 0.05 * pl.col("west"))
    return pl.concat([first, second]).drop("west").sort("trajectory_id", "timestamp")


@pytest.fixture(scope="module")
def synopsis():
    settings = {"grid": 4, "times": "week", "timezone": ZONE, "size": 0}
    return dt.synthesize(commuters(), BOX, EXACT, **settings).synopsis


def trips_of(table):
    time = pl.col("timestamp")
    return table.group_by("trajectory_id").agg(
        start=time.first(),
        west=pl.col("lon").first() < 0.05,
        seconds=(time.last() - time.first()).dt.total_seconds(),
        ordered=(time.diff().dt.total_milliseconds() >= 0).all(),
    )


def usual(values):
    assert (values == values.mode()[0]).mean() > 0.9
    return values.mode()[0]


@pytest.mark.parametrize("start_date", [None, "2024-03-07", datetime.date(2024, 11, 2)])
def test_each_area_keeps_its_weekday_and_local_hour_across_clock_changes(synopsis, start_date):
    table = dt.sample(synopsis, seed=0, start_date=start_date)
    assert table.schema["timestamp"] == pl.Datetime("ms", ZONE)
    trips = trips_of(table)
    assert trips["ordered"].all()
    first = datetime.date.fromisoformat(str(start_date or START_DATE))
    assert trips["start"].dt.date().is_between(first, first + datetime.timedelta(6)).all()
    for west, weekday, hour, seconds in [(True, 2, 8, 3000), (False, 6, 2, 300)]:
        own = trips.filter(west=west)
        assert (usual(own["start"].dt.weekday()), usual(own["start"].dt.hour())) == (weekday, hour)
        assert own["seconds"].median() == pytest.approx(seconds, rel=0.3)


def test_a_week_folds_into_a_day_on_which_the_clocks_skip_an_hour(synopsis):
    trips = trips_of(dt.sample(synopsis, seed=0, times="day", start_date="2024-03-10"))
    assert trips["start"].dt.date().unique().to_list() == [datetime.date(2024, 3, 10)]
    assert usual(trips.filter(west=False)["start"].dt.hour()) == 3


def two_point_trips(*groups):
    """Each group is a number of trips, their first and last longitude, hour and seconds."""
    return dt.Trajectories.from_lists(
        [(first, 0.06, 3600 * hour + 9), (last, 0.06, 3600 * hour + 9 + seconds)]
        for trips, first, last, hour, seconds in groups
        for _ in range(trips)
    )


def released(trips, epsilon=EXACT, **settings):
    space = dt.trajectories_space()
    step = dt.make_dptraj(*space, dp.max_divergence(), BOX, epsilon, times="day", **settings)
    return dt.release(step, trips)


def test_trips_from_one_place_take_their_hour_from_their_destination():
    trips = two_point_trips((400, 0.05, 0.01, 8, 600), (400, 0.05, 0.09, 17, 600))
    ends = dt.sample(released(trips, grid=3), seed=0).group_by("trajectory_id").last()
    hours = ends["timestamp"].dt.offset_by("-5m").dt.hour()
    assert hours.filter(ends["lon"] < 0.03).is_between(7, 9).mean() > 0.9
    assert hours.filter(ends["lon"] > 0.07).is_between(16, 18).mean() > 0.9


def test_parked_trips_stay_parked(monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(
        noise, "draw", lambda s, n: n + rng.laplace(0, 1 / s.map(1), len(n)).astype(np.int64)
    )
    trips = two_point_trips((4000, 0.033, 0.033, 8, 600), (1000, 0.01, 0.09, 8, 600))
    table = dt.sample(released(trips, 2.0, detail=True), seed=0)
    step = (pl.col("lon").diff() ** 2 + pl.col("lat").diff() ** 2).sqrt()
    degrees = table.group_by("trajectory_id").agg(step.sum())["lon"]
    assert (degrees < 0.0005).mean() == pytest.approx(0.8, abs=0.03)
    assert degrees.sum() == pytest.approx(80, rel=0.2)


def test_durations_are_cut_at_four_days_with_a_warning(synopsis):
    voyages = released(two_point_trips((200, 0.01, 0.09, 0, 30 * 86_400)), grid=2)
    assert "200 trajectories last about 3 days or more" in cut_durations(voyages)
    assert cut_durations(synopsis) is None
    assert 2 * 86_400 < trips_of(dt.sample(voyages, seed=0))["seconds"].max() <= 4 * 86_400


def test_durations_that_no_release_counts_are_refused(synopsis):
    *others, answer = synopsis.answers
    edited = attrs.evolve(answer.query, seconds=answer.query.seconds * 10**12)
    answers = (*others, attrs.evolve(answer, query=edited))
    with pytest.raises(dt.InvalidArgument, match="durations of over 4 days"):
        dt.sample(attrs.evolve(synopsis, answers=answers), point_interval=15)


@pytest.mark.parametrize(("cells", "size"), [(2, 24_000), (3000, 200)])
def test_a_pilot_of_long_paths_has_fewer_of_them(cells, size):
    def draw(count, _):
        return dt.CellPaths.from_lists(dt.Grid(BOX, 1, 2), [[0, 1] * (cells // 2)] * count)

    assert walks.pilot_size(draw, 24_000) == size


def test_times_leave_the_points_as_they_are(synopsis):
    settings = {"seed": 1, "placement": "natural"}
    untimed = dt.sample(synopsis, 50, times=False, **settings)
    assert dt.sample(synopsis, 50, **settings).drop("timestamp").equals(untimed)


def test_a_logger_takes_a_fix_at_each_interval_and_one_at_the_end(monkeypatch):
    monkeypatch.setattr(timing, "MAX_FIXES", 4)
    box = dt.Box(170, 0, 190, 10)
    trips = [
        [(179, 0, 100), (-179, 0, 120), (-179, 3, 135)],
        [(175, 5, 7)],
        [(171, 1, 0), (172, 1, 10)],
    ]
    pieces = list(timing.resampled(dt.Trajectories.from_lists(trips), box, 10))
    assert [piece.lengths.tolist() for piece in pieces] == [[5], [1, 2]]
    assert pieces[0].times.tolist() == [100, 110, 120, 130, 135]
    assert pieces[0].x.tolist() == [179, 180, -179, -179, -179]
    assert pieces[0].y.tolist() == pytest.approx([0, 0, 0, 2, 3])
    assert pieces[1].x.tolist() == [175, 171, 172]


def test_a_duration_is_spread_by_distance_or_by_effort(synopsis):
    pilot = dt.CellPaths.from_lists(synopsis.grid, [[0, 4]])
    timetable = timing.Timetable.of(synopsis, "day", START_DATE, pilot)
    line = dt.Trajectories.from_lists([[(0, 0), (0, 0.01), (0, 0.04)]])
    for effort, share in [(None, 0.25), (np.array([3.0, 1.0, 0.0]), 0.75)]:
        start, middle, end = timetable.stamp(line, np.random.default_rng(0), effort).times
        assert (middle - start) / (end - start) == pytest.approx(share, abs=1e-3)


@pytest.mark.filterwarnings("ignore:the points have no times")
def test_trips_without_times_count_for_the_rest_and_are_warned_of():
    untimed = commuters().drop("timestamp")
    with pytest.warns(dt.WeakSignalWarning, match="trajectories have times"):
        table = dt.synthesize(untimed, BOX, EXACT, grid=4, times="day").table
    assert trips_of(table).height == pytest.approx(800, rel=0.02)


@pytest.mark.filterwarnings("ignore:the points have no times", "ignore:weak signal")
def test_few_times_do_not_make_the_count_of_trips_pass_for_noise(monkeypatch):
    monkeypatch.setattr("dptraj_opendp.synthesis.generate.MAX_WEAK_SIZE", 10)
    table = dt.synthesize(commuters().drop("timestamp"), BOX, EXACT, grid=4, times="day").table
    assert trips_of(table).height == pytest.approx(800, rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": "month"}, "'day' or 'week'"),
        ({"times": "day", "timezone": "Lisbon"}, "IANA name"),
        ({"timezone": ZONE}, "also give --times"),
        ({"point_interval": 15}, "needs times"),
        ({"start_date": "2024-01-01"}, "needs times"),
        ({"times": "day", "point_interval": 0.001}, "from 0.1 seconds"),
        ({"times": "day", "start_date": "1/2/2024"}, "such as 2024-01-31"),
        ({"times": "day", "start_date": 2024}, "such as 2024-01-31"),
        ({"detail": "yes"}, "True or False"),
    ],
)
def test_bad_arguments_are_refused_before_the_data_is_read(arguments, message):
    with pytest.raises(dt.InvalidArgument, match=message):
        dt.synthesize(None, BOX, 1.0, **arguments)


def test_times_that_were_not_measured_are_refused(synopsis):
    with pytest.raises(dt.InvalidArgument, match="holds no times"):
        dt.sample(attrs.evolve(synopsis, answers=synopsis.answers[:6]), times="day")
    daily = dt.synthesize(commuters(), BOX, EXACT, grid=2, times="day", size=0).synopsis
    with pytest.raises(dt.InvalidArgument, match="no weekdays"):
        dt.sample(daily, times="week")
