"""A budget file: its shares, its labels and its refusals."""

import json
import math
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import opendp.prelude as dp
import polars as pl
import pytest
from command import dptraj

import dptraj_opendp as dt
from dptraj_opendp.audit.attacks.ledger import epsilon_of
from dptraj_opendp.core.measurements import noise

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUICK = ["--bbox", str(dt.SIMULATED_BOX), "--method", "paper", "--grid", "2", "--size", "3"]
NUMBER = dp.atom_domain(T=int), dp.absolute_distance(T=int)


@pytest.fixture(scope="module")
def city():
    return dt.simulate_city(60)


@pytest.fixture
def publish(city, tmp_path, monkeypatch):
    """Make `year.budget`, and return a function that runs the command under it."""
    monkeypatch.chdir(tmp_path)
    city.write_parquet("trips.parquet")
    terms = "--epsilon", 8, "--delta", 1e-6, "--privacy-unit", "user", "--releases", 2
    assert dptraj("budget", "create", "year.budget", *terms).status == 0
    fixed = [*QUICK, "--budget", "year.budget", "--output", "out.parquet"]
    return lambda *more, source="trips.parquet": dptraj("synthesize", source, *fixed, *more)


def shown():
    return json.loads(dptraj("budget", "show", "year.budget", "--json").out)


def release(city, budget, **settings):
    quick = {"method": dt.Paper(order=1), "grid": 1, "size": 1}
    return dt.synthesize(city, dt.SIMULATED_BOX, budget=budget, **quick | settings).synopsis


@pytest.mark.slow
def test_52_even_releases_use_the_budget_and_a_53rd_is_refused(city, tmp_path):
    budget = dt.Budget.create(tmp_path / "b", 8, delta=1e-6, privacy_unit="trajectory", releases=52)
    ledgers = [release(city.head(9), budget, label=f"week {n}").ledger for n in range(52)]
    rho = math.fsum(e.sensitivity**2 / e.scale**2 / 2 for each in ledgers for e in each.entries)
    assert 7.9 < epsilon_of(rho, 1e-6) <= budget.status()["spent"]["epsilon"] <= 8
    with pytest.raises(dt.BudgetExceeded, match="left of"):
        release(None, budget, label="week 52")


def test_a_label_is_spent_once_and_gives_the_same_bytes_without_the_data(publish):
    assert publish("--label", "W1", "--save-synopsis", "first").status == 0
    before = shown()
    again = publish("--label", "W1", "--save-synopsis", "second", source="gone.parquet")
    assert (again.status, "at no cost" in again.err, shown()) == (0, True, before)
    assert Path("first").read_bytes() == Path("second").read_bytes()
    synopsis = dt.load_synopsis("first")
    assert (synopsis.ledger.unit, synopsis.provenance.label) == ("user", "W1")
    assert synopsis.ledger.total == pytest.approx(before["total"]["rho"] / 2)
    metadata = pl.read_parquet_metadata("out.parquet")
    assert metadata["dptraj_synopsis_sha256"] == before["releases"][0]["sha256"]
    assert metadata["dptraj_guarantee"] == synopsis.ledger.guarantee
    other = publish("--label", "W1", "--grid", "3")
    assert (other.status, "grid was [2, 2], and is [3, 3]" in other.err) == (2, True)


def test_a_run_that_would_overspend_reads_nothing_and_exits_3(publish):
    assert publish("--label", "small", "--epsilon", 1).status == 0
    refused = publish("--label", "large", "--epsilon", 8, source="gone.parquet")
    assert (refused.status, "has ρ = 1.028 left" in refused.err) == (3, True)
    assert [each["epsilon"] for each in shown()["releases"]] == [pytest.approx(1)]


@pytest.mark.parametrize(
    ("more", "source", "cause"),
    [
        ((), "gone.parquet", "no such file"),
        (("--grid", "0"), "trips.parquet", "grid"),
        (("--privacy-unit", "trajectory"), "trips.parquet", "weaker unit"),
        (("--output", "nowhere/out.csv"), "trips.parquet", "create its folder"),
        (("--save-synopsis", "year.budget"), "trips.parquet", "it is a privacy budget"),
        (("--period", "2026-01-19/2026-01-12"), "trips.parquet", "is empty"),
        (("--label", "two\nlines"), "trips.parquet", "printable"),
        ((), "nameless.parquet", "the data names none"),
    ],
)
def test_a_slip_costs_nothing(publish, city, more, source, cause):
    city.drop("user_id").write_parquet("nameless.parquet")
    run = publish(*more, source=source)
    assert (run.status, cause in run.err, shown()["releases"]) == (2, True, [])


def test_a_dry_run_shows_the_charge_and_what_is_left(publish):
    Path("unreadable.parquet").write_text("not read")
    run = publish("--dry-run", source="unreadable.parquet")
    assert (run.status, shown()["releases"], Path("out.parquet").exists()) == (0, [], False)
    assert "charge ρ = 0.52618, " in " ".join(run.out.split())
    assert "left after it ρ = 0.526179, " in " ".join(run.out.split())


@pytest.mark.parametrize(
    ("flags", "shown_as"),
    [([], "method fitted "), (["--method", "paper", "--order", 3], "order 3 tree share 0.6 ")],
)
def test_a_dry_run_names_the_method_as_the_flags_do(publish, flags, shown_as):
    run = publish("--dry-run", "--method", "fitted", *flags)
    assert shown_as in " ".join(run.out.split())
    assert "order=" not in run.out


def test_a_run_that_dies_stays_charged_and_says_how_to_go_on(publish, monkeypatch):
    def dying(sampler, counts):
        assert [each["status"] for each in dt.Budget("year.budget").status()["releases"]] == [
            "unfinished"
        ]
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(noise, "draw", dying)
        assert "out of memory" in publish("--label", "W1").err
    again = publish("--label", "W1")
    assert (again.status, "another label" in again.err) == (2, True)
    assert "unfinished" in dptraj("budget", "show", "year.budget").out
    assert publish("--label", "W1 again").status == 0
    statement = dptraj("budget", "show", "year.budget", "--markdown").out
    assert "ε = 8 at δ = 1e-06** for **one user**" in statement
    assert "charged, but unfinished" in statement


def test_the_statement_of_a_series_grows_by_one_row_a_release(publish, city):
    budget, sizes = dt.Budget.create("many", 1, privacy_unit="user", releases=9), []
    Path("folder").mkdir()
    for number in range(5):
        release(city, budget, label=f"<b>|{number}").save(f"folder/{number}.synopsis")
        statement = dptraj("describe", "many", "--markdown").out
        sizes.append(statement.count("\n"))
    assert sizes == list(range(sizes[0], sizes[0] + 5))
    assert ("<b>" in statement, statement.count("Data curators")) == (False, 1)
    totals = [json.loads(dptraj("describe", path, "--json").out) for path in ("many", "folder")]
    assert [each["composed"]["epsilon"] for each in totals] == pytest.approx([5 / 9] * 2)


def test_describe_states_a_rho_as_epsilon(publish):
    publish("--save-synopsis", "saved")
    composed = json.loads(dptraj("describe", "saved", "--json", "--delta", 1e-9).out)["composed"]
    assert composed["epsilon"] == pytest.approx(epsilon_of(composed["rho"], 1e-9))


def test_replacing_a_synopsis_without_a_budget_works_and_warns(publish):
    command = (
        "synthesize",
        "trips.parquet",
        *QUICK,
        "--epsilon",
        1,
        "-o",
        "o.csv",
        "--save-synopsis",
        "s",
    )
    first, second = dptraj(*command), dptraj(*command)
    assert ("loses its record" in first.err, "loses its record" in second.err, second.status) == (
        False,
        True,
        0,
    )


def test_a_geopackage_carries_the_guarantee(publish):
    pyogrio = pytest.importorskip("pyogrio")
    publish("--output", "out.gpkg")
    metadata = pyogrio.read_info("out.gpkg")["layer_metadata"]
    assert metadata["dptraj_synopsis_sha256"] == shown()["releases"][0]["sha256"]


def test_any_measurement_shares_the_budget(city, tmp_path):
    budget = dt.Budget.create(tmp_path / "b", rho=1.0, privacy_unit="user")
    laplace, gaussian = NUMBER >> dp.m.then_laplace(2.0), NUMBER >> dp.m.then_gaussian(1e3)
    first = budget.invoke(laplace, 5, label="count", d_in=2)
    assert budget.invoke(laplace, None, label="count", d_in=2) == first
    budget.invoke(gaussian, 5, label="other", d_in=100)
    assert budget.status()["spent"]["rho"] == pytest.approx(0.505)
    with pytest.raises(dt.InvalidArgument, match="loss was"):
        budget.invoke(laplace, 5, label="count")
    with pytest.raises(dt.BudgetExceeded):
        budget.invoke(laplace, 5, label="again", d_in=2)
    with pytest.raises(dt.InvalidArgument, match="no even share"):
        release(city, budget)
    of_trips = dt.make_dptraj(*dt.trajectories_space(), dp.max_divergence(), (0, 0, 1, 1), 0.1)
    with pytest.raises(dt.InvalidArgument, match="only trajectories"):
        budget.invoke(of_trips, None, label="weaker")


def test_a_pure_budget_takes_no_gaussian_noise_and_charges_users_twice_for_a_trajectory(
    city, tmp_path
):
    budget = dt.Budget.create(tmp_path / "b", 4.0, privacy_unit="trajectory", releases=4)
    with pytest.raises(dt.InvalidArgument, match="pure DP"):
        budget.invoke(NUMBER >> dp.m.then_gaussian(1.0), 5, label="gaussian")
    with pytest.raises(dt.InvalidArgument, match="pure DP"):
        release(city, budget, rho=0.1)
    assert release(city, budget, privacy_unit="user").ledger.total == pytest.approx(0.5)
    assert budget.status()["left"] == {"epsilon": pytest.approx(3), "delta": None, "rho": None}


def edited(statement):
    def edit(path):
        with closing(sqlite3.connect(path)) as database:
            database.executescript(statement)

    return edit


def zeroed(path):
    content = path.read_bytes()
    path.write_bytes(content[:8192] + bytes(4096) + content[12288:])


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_text("epsilon = 8"),
        lambda path: path.write_bytes(path.read_bytes()[:-4096]),
        lambda path: path.unlink(),
        zeroed,
        edited("DELETE FROM charges"),
        edited("UPDATE charges SET loss = 0"),
        edited("UPDATE terms SET total = 99"),
        edited("UPDATE results SET content = x'504b'"),
        edited("DROP TABLE terms"),
        edited("PRAGMA application_id = 7"),
        edited("PRAGMA user_version = 2"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_left_alone(publish, damage):
    publish("--label", "W1")
    damage(path := Path("year.budget"))
    before = path.exists() and path.read_bytes()
    run = publish("--label", "W1")
    assert (run.status, run.err.count("\n"), "year.budget" in run.err) == (2, 1, True)
    assert (path.exists() and path.read_bytes()) == before


def test_create_never_replaces_a_file(publish):
    before = Path("year.budget").read_bytes()
    run = dptraj("budget", "create", "year.budget", "--epsilon", 99)
    assert (run.status, "never replaces" in run.err) == (2, True)
    assert (Path("year.budget").read_bytes(), list(Path().glob(".*"))) == (before, [])


@pytest.mark.parametrize(("zone", "kept"), [("UTC", [1, 2, 3]), ("Asia/Tokyo", [0, 1])])
def test_a_period_keeps_the_trips_that_start_in_it_on_its_clocks(zone, kept, monkeypatch):
    monkeypatch.setattr(noise, "draw", lambda _, counts: counts)
    day = 86_400
    starts = [day - 1, day, 2 * day - 9 * 3600, 2 * day - 1, 2 * day, math.nan]
    trips = [[(n + 0.5, 0.5, start), (n + 0.5, 0.5, start + day)] for n, start in enumerate(starts)]
    settings = {"grid": (1, 6), "period": "1970-01-02/1970-01-03", "timezone": zone}
    step = dt.make_dptraj(
        *dt.trajectories_space(), dp.max_divergence(), (0, 0, 6, 1), 1, **settings
    )
    synopsis = dt.release(step, dt.Trajectories.from_lists(trips))
    assert synopsis.answers[1].counts.nonzero()[0].tolist() == kept
    assert (synopsis.provenance.period, synopsis.provenance.timezone) == (settings["period"], zone)


def test_a_stored_budget_opens_whole_and_goes_on(city, tmp_path):
    """Never write this file again: every later release must open it."""
    copy = shutil.copy(Path(__file__).parents[1] / "stored" / "v1.budget", tmp_path)
    budget = dt.Budget(copy)
    status = budget.status()
    assert (status["unit"], status["planned_releases"], status["total"]["epsilon"]) == (
        "user",
        4,
        8,
    )
    assert status["spent"]["rho"] == pytest.approx(0.2680895)
    assert budget.invoke(NUMBER >> dp.m.then_laplace(10.0), None, label="count") == 48
    synopsis = release(city, budget, label="first", period="2000-01-01/2030-01-01", grid=2)
    assert (synopsis.provenance.label, budget.status()) == ("first", status)
    release(city, budget, label="second")
    assert budget.status()["spent"]["rho"] == pytest.approx(0.531179)
