"""Protecting whole users by weighing heavy ones down and clipping each user's vector."""

import json
from pathlib import Path

import numpy as np
import opendp.prelude as dp
import polars as pl
import pytest
from command import dptraj

import dptraj_opendp as dt
from dptraj_opendp import io
from dptraj_opendp.audit import audit_release
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.measurements import noise
from dptraj_opendp.core.queries import Clipped, Norms, TripCount, Weighting, clipped
from dptraj_opendp.core.queries.clipped import ONE_TRIP
from dptraj_opendp.core.queries.trips import LastCells
from dptraj_opendp.synopsis.cautions import large_delta, weak_signal
from dptraj_opendp.synopsis.population import estimate_population

BOX, USERS = dt.SIMULATED_BOX, dt.trajectories_space("user")
LINE = dt.Grid((0, 0, 2, 1), 1, 2)
PURE, ZCDP = dp.max_divergence(), dp.zero_concentrated_divergence()
WEST, EAST = [(0.5, 0.5)], [(1.5, 0.5)]


@pytest.fixture(autouse=True)
def seeded_noise(monkeypatch, request):
    """Noise of the right size from a seed, so that no test here is statistical."""
    rng = np.random.default_rng(0)

    def draw(sampler, counts):
        loss, pure = sampler.map(1), sampler.output_measure == PURE
        added = rng.laplace(0, 1 / loss, len(counts)) if pure else rng.normal(size=len(counts))
        return counts + np.rint(added / (1 if pure else (2 * loss) ** 0.5)).astype(np.int64)

    monkeypatch.setattr(noise, "draw", draw)


@pytest.fixture(scope="module")
def city():
    """Of 1,500 users, a hundred make half of the trips."""
    trip = pl.col("trajectory_id")
    user = pl.when(trip % 2 == 0).then(trip // 2 % 100).otherwise(100 + trip // 2 % 1400)
    return dt.simulate_city(6000).with_columns(user_id=user)


@pytest.mark.parametrize("piece", [1, 100])
def test_a_vector_is_weighed_then_clipped_with_its_tally(piece, monkeypatch):
    monkeypatch.setattr(clipped, "PIECE_POINTS", piece)
    trips = [WEST, EAST, WEST, [(9, 9)], WEST, EAST, EAST, EAST, EAST, WEST]
    data = dt.Trajectories.from_lists(trips, [7, 7, 7, 7, 7, 7, 7, 7, 3, -1])
    weighting = Weighting(LastCells(LINE), 7)
    vectors = weighting.vectors(data, by_user=True)

    def trips_in(query):
        return (query.count(vectors) / ONE_TRIP).tolist()

    assert trips_in(Clipped(LINE, weighting, True, 5 * ONE_TRIP, 0)) == [3, 5, 0]
    assert trips_in(Clipped(LINE, weighting, True, 5 * ONE_TRIP // 2, 0)) == [1.5, 3, 0]
    assert trips_in(Clipped(LINE, weighting, False, 7 * ONE_TRIP, ONE_TRIP)) == [1.5, 3, 4.5]
    assert Norms(LINE, weighting, True, [5 * ONE_TRIP, 6 * ONE_TRIP]).count(vectors).tolist() == [
        1,
        1,
        0,
    ]
    vectors = Weighting(LastCells(LINE), 1).vectors(data, by_user=True)
    assert trips_in(Clipped(LINE, weighting, False, ONE_TRIP, 0)) == pytest.approx(
        [3 / 7, 11 / 7, 0], abs=1e-4
    )


@pytest.mark.parametrize("method", ["paper", "fitted"])
@pytest.mark.parametrize("budget", [{"epsilon": 8.0}, {"rho": 1.0}], ids=["pure", "zcdp"])
def test_the_output_is_as_large_as_the_whole_data(city, method, budget, tmp_path):
    table, synopsis = dt.synthesize(city, BOX, **budget, privacy_unit="user", method=method, grid=4)
    population, ledger = estimate_population(synopsis.answers), synopsis.ledger
    assert table["trajectory_id"].n_unique() == pytest.approx(6000, rel=0.08)
    assert population.units == pytest.approx(1500, rel=0.05)
    assert (ledger.unit, ledger.max_trips_per_user) == ("user", None)
    assert sum(entry.loss for entry in ledger.entries) == pytest.approx(ledger.total, rel=1e-6)
    synopsis.save(tmp_path / "file")
    assert dt.load_synopsis(tmp_path / "file") == synopsis
    assert audit_release(tmp_path / "file", city).passed


def test_a_limit_beside_the_unit_is_k_and_alone_is_a_cap(city):
    data = io.from_table(city, by_user=True).data
    weighed, capped = (
        dt.make_dptraj(*USERS, ZCDP, BOX, 1.0, grid=2, max_trips_per_user=3, **unit)(data)
        for unit in ({"privacy_unit": "user"}, {})
    )
    assert {answer.query.weighting.full_trips for answer in weighed.answers[2:]} == {3}
    assert (weighed.ledger.max_trips_per_user, capped.ledger.max_trips_per_user) == (None, 3)
    assert not any(isinstance(answer.query, Clipped) for answer in capped.answers)
    assert capped.estimates[1].values.sum() < 3400 < 5400 < weighed.estimates[1].values.sum()


def test_heavy_users_are_kept_where_the_signal_allows():
    """Nine in ten users make one trip in the west, and the others nine each in the east."""
    data = dt.Trajectories.from_lists(
        [WEST, EAST] * 9000, np.ravel([np.arange(9000), 9000 + np.arange(9000) // 9], "F")
    )
    synopsis = dt.make_dptraj(*USERS, ZCDP, LINE.box, 1.0, grid=(1, 2))(data)
    assert synopsis.estimates[1].values == pytest.approx([9000, 9000], rel=0.05)


def test_shards_and_a_context_release_what_one_collection_does(city, monkeypatch, tmp_path):
    monkeypatch.setattr(noise, "draw", lambda _, counts: counts)
    monkeypatch.setattr("dptraj_opendp.ingest.sharding.SHARD_POINTS", 20_000)
    city.write_parquet(tmp_path / "city.parquet")
    shards = io.read(tmp_path / "city.parquet", by_user=True, keep_times=True, memory=0).data
    settings = {"grid": 3, "detail": True, "times": "day", "split_gap": 600}
    whole = dt.make_dptraj(*USERS, ZCDP, BOX, 0.5, **settings)(
        dt.Columns(user="user_id").group(city)
    )
    dt.register()
    context = dp.Context.compositor(
        shards,
        dp.unit_of(contributions=1),
        dp.loss_of(rho=0.5),
        split_evenly_over=1,
        domain=USERS[0],
    )
    assert len(list(shards)) > 1
    assert context.query().dptraj(BOX, 0.5, **settings).release() == whole


def test_one_trips_maps_are_clipped_in_l2_under_zcdp_alone(city):
    data = io.from_table(city).data

    def noise_in_traffic(measure, budget):
        synopsis = dt.make_dptraj(
            *dt.trajectories_space(), measure, BOX, budget, grid=4, detail=True
        )(data)
        kinds = [answer.query.kind for answer in synopsis.answers]
        return "clipped" in kinds, synopsis.estimates[-1].deviation / synopsis.ledger.entries[
            -1
        ].loss ** -0.5

    assert not noise_in_traffic(PURE, 1.0)[0]
    is_clipped, deviation = noise_in_traffic(ZCDP, 0.02)
    assert (is_clipped, deviation < 0.5 * 0.5**0.5) == (True, True)


def test_a_spike_of_noise_among_heavy_users_adds_no_trips():
    grid = dt.Grid(BOX, 1, 1)
    query = Norms(
        grid, Weighting(TripCount(grid), 10**6), True, ONE_TRIP * 2 ** np.arange(1, 16) - 1
    )
    counts = np.zeros(16, dtype=np.int64)
    counts[[0, 13]] = 5000, 120
    assert estimate_population([Answer(query, counts, 40.0)]).trips < 5500


@pytest.mark.parametrize("unit", [{"privacy_unit": "user"}, {"max_trips_per_user": 20}], ids=str)
def test_the_caution_about_delta_counts_users(unit):
    data = dt.Trajectories(
        np.full(200_000, 0.5), np.full(200_000, 0.5), np.arange(200_001), np.arange(200_000) // 20
    )

    def caution(delta):
        return large_delta(
            dt.make_dptraj(
                *USERS, dp.approximate(PURE), LINE.box, 1.0, delta=delta, grid=1, **unit
            )(data)
        )

    assert caution(1e-6) is None
    assert "users: such a δ" in caution(1e-4)


def test_a_weak_signal_is_judged_by_the_noise_of_users(city):
    def warning(users):
        data = io.from_table(
            city.with_columns(user_id=pl.col("trajectory_id") % users), by_user=True
        ).data
        return weak_signal(dt.make_dptraj(*USERS, PURE, BOX, 1.0, grid=3)(data))

    assert warning(3000) is None
    assert "weak signal" in warning(100)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"privacy_unit": "person"}, "'trajectory' or 'user'"),
        ({"privacy_unit": "trajectory", "max_trips_per_user": 3}, "protects users"),
        ({"privacy_unit": "user", "max_trips_per_user": 0}, "max_trips_per_user must be"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(city, settings, cause):
    with pytest.raises(dt.InvalidArgument, match=cause):
        dt.synthesize(city, BOX, 1.0, **settings)


@pytest.mark.filterwarnings("ignore::dptraj_opendp.WeakSignalWarning")
def test_data_without_users_is_treated_as_under_a_cap(city):
    nameless = city.drop("user_id").filter(pl.col("trajectory_id") < 200)
    with pytest.warns(dt.PrivacyUnitWarning, match="no user column"):
        _, synopsis = dt.synthesize(nameless, BOX, 1.0, privacy_unit="user", grid=2, size=5)
    assert synopsis.ledger.unit == "trajectory"
    options = io.ReadOptions(schema=io.guess_schema(nameless))
    with pytest.raises(dt.InvalidArgument, match="names no user"):
        dt.synthesize(nameless, BOX, 1.0, privacy_unit="user", options=options)


def test_the_command_suggests_a_delta_and_describe_shows_the_population(city, tmp_path, capsys):
    city.write_parquet(tmp_path / "in.parquet")
    saved, common = (
        tmp_path / "saved",
        ["--bbox", str(BOX), "--privacy-unit", "user", "--grid", "3"],
    )
    common += ["--output", tmp_path / "out.csv", "--save-synopsis", saved, "--size", "5"]
    assert (
        "--delta 1e-6"
        not in dptraj("synthesize", tmp_path / "in.parquet", *common, "--rho", "1").err
    )
    assert (
        "--delta 1e-6"
        in dptraj("synthesize", tmp_path / "in.parquet", *common, "--epsilon", "0.3").err
    )
    (facts,) = json.loads(dptraj("describe", saved, "--json").out)["synopses"]
    assert set(facts["population"]) == {"users", "trips", "full_trips", "weight_given_up"}
    assert 0 < facts["population"]["weight_given_up"] < 1
    assert any("weak signal" in caution for caution in facts["cautions"])
    assert "weight given up" in dptraj("describe", saved).out


def test_many_estimates_of_one_population_smooth_its_histogram_once(monkeypatch):
    synopsis = dt.load_synopsis(Path(__file__).parents[1] / "stored/v3_users_detail_times.synopsis")
    first = estimate_population(synopsis.answers)
    monkeypatch.setattr("dptraj_opendp.synopsis.population.smooth", None)
    assert estimate_population(synopsis.answers).trips == first.trips
