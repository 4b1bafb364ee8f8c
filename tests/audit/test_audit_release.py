"""`audit --release`. Its noise is made up from a seed here, so every verdict is exact."""

import json
import math
from pathlib import Path

import attrs
import numpy as np
import opendp.prelude as dp
import pytest
from command import dptraj

import dptraj_opendp as dt
from dptraj_opendp.audit import assert_no_violation, audit_release
from dptraj_opendp.audit.attacks.answers import exact_answers
from dptraj_opendp.audit.attacks.ledger import epsilon_of, rho_within
from dptraj_opendp.audit.attacks.replays.substitutes import simulated_noise
from dptraj_opendp.releases.flow import run
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.releases.reporter import Reporter
from dptraj_opendp.releases.sources import InMemory
from dptraj_opendp.synopsis.provenance import Provenance

pytestmark = pytest.mark.filterwarnings("ignore::dptraj_opendp.core.errors.PrivacyUnitWarning")

CITY = dt.simulate_city(4000)
STORED = sorted((Path(__file__).parents[1] / "stored").glob("*.synopsis"))
USERS = {"max_trips_per_user": 2, "split_gap": 20.0}


def released(**settings):
    with simulated_noise():
        plan = Plan(box=dt.SIMULATED_BOX, **settings)
        return run(plan, InMemory(CITY, dt.io.ReadOptions()), Reporter())


@pytest.fixture(scope="module")
def honest():
    return released(epsilon=3.0, grid=16)


@pytest.fixture(scope="module")
def exact(honest):
    queries = [answer.query for answer in honest.answers]
    return exact_answers(queries, dt.io.from_table(CITY).data, dt.SIMULATED_BOX).counts


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    path = tmp_path_factory.mktemp("release") / "city.parquet"
    CITY.write_parquet(path)
    return path


def failed(report):
    return [check.name for check in report.checks if not check.passed]


def with_last_counts(synopsis, counts):
    last = attrs.evolve(synopsis.answers[-1], counts=counts)
    return attrs.evolve(synopsis, answers=(*synopsis.answers[:-1], last))


def with_ledger(synopsis, **fields):
    return attrs.evolve(synopsis, ledger=attrs.evolve(synopsis.ledger, **fields))


def with_entry(synopsis, **fields):
    first, *others = synopsis.ledger.entries
    return with_ledger(synopsis, entries=(attrs.evolve(first, **fields), *others))


@pytest.mark.parametrize(
    "settings",
    [
        {"epsilon": 1.0, "method": dt.Paper(), "grid": 6},
        {"epsilon": 2.0, "delta": 1e-7, **USERS},
        {"rho": 0.5, "detail": True, "times": "day", "timezone": "Asia/Tokyo"},
    ],
    ids=["paper", "users", "detail"],
)
def test_an_honest_release_passes(settings):
    synopsis = released(**settings)
    alone, whole = audit_release(synopsis), audit_release(synopsis, CITY)
    assert_no_violation(alone, whole)
    assert (alone.private, whole.private, whole.delta) == (True, False, settings.get("delta", 0))
    assert sum(check.alpha for check in whole.checks) == pytest.approx(1e-6)


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_the_ledger_of_a_stored_synopsis_adds_up(path):
    assert dptraj("audit", "--release", path).status == 0


@pytest.mark.parametrize("where", ["first", "middle", "last", "largest", "scattered"])
def test_500_exact_counts_are_found(where, honest, exact):
    size = len(exact[-1])
    assert size > 1500
    places = {
        "first": np.arange(500),
        "middle": np.arange(500) + size // 3,
        "last": np.arange(size - 500, size),
        "largest": np.argsort(-exact[-1])[:500],
        "scattered": np.random.default_rng(0).permutation(size)[:500],
    }[where]
    counts = honest.answers[-1].counts.copy()
    counts[places] = exact[-1][places]
    assert failed(audit_release(with_last_counts(honest, counts), CITY))


@pytest.mark.parametrize(
    ("forge", "check"),
    [
        (lambda noise, exact: np.rint(0.8 * noise), "distribution"),
        (lambda noise, exact: np.where(np.arange(len(noise)) // 40 == 9, 0, noise), "in stretches"),
        (lambda noise, exact: np.where(exact > np.sort(exact)[-41], 0, noise), "by true count"),
        (lambda noise, exact: np.resize(noise[:1000], len(noise)), "independence"),
    ],
    ids=["scale", "40 in a row", "40 largest", "repeated"],
)
def test_each_test_of_the_noise_sees_its_own_fault(forge, check, honest, exact):
    noise = forge(honest.answers[-1].counts - exact[-1], exact[-1])
    report = audit_release(with_last_counts(honest, exact[-1] + noise), CITY)
    assert f"release: noise {check}" in failed(report)


def test_a_table_without_noise_is_found_without_the_data(honest, exact):
    report = audit_release(with_last_counts(honest, exact[-1]))
    assert failed(report) == ["release: counts near zero"]


@pytest.mark.parametrize(
    "forge",
    [
        lambda s: with_ledger(s, max_trips_per_user=2, unit="user"),
        lambda s: with_ledger(s, units=2),
        lambda s: with_ledger(s, measure="zcdp"),
        lambda s: with_ledger(s, epsilon_delta=(1.0, 1e-6)),
        lambda s: with_ledger(s, epsilon_delta=(math.nan, math.nan)),
        lambda s: with_entry(s, values=1),
        lambda s: with_entry(s, sensitivity=0),
        *(lambda s, x=x: with_entry(s, loss=x) for x in (0.01, -math.inf, math.nan)),
        *(lambda s, x=x: with_entry(s, scale=x) for x in (1.0, 0.0, -1.0, 1e-320, math.nan)),
    ],
)
def test_a_forged_ledger_exits_1_without_the_data(forge, honest, tmp_path):
    forge(honest).save(path := tmp_path / "forged.synopsis")
    reports = (f"--{kind}={tmp_path / kind}" for kind in ("json", "junit", "html"))
    assert dptraj("audit", "--release", path, *reports).status == 1
    checks = json.loads((tmp_path / "json").read_text("utf-8"))["checks"]
    assert any(check["kind"] == "ledger" and not check["passed"] for check in checks)


def test_the_command_says_what_is_private_and_exits_by_the_verdict(honest, exact, city, tmp_path):
    counts = np.append(exact[-1][:500], honest.answers[-1].counts[500:])
    halved = with_ledger(honest, total=honest.ledger.total / 2)
    path = tmp_path / "city.synopsis"
    for synopsis, inputs, status in (
        (honest, [], 0),
        (honest, [city], 0),
        (with_last_counts(honest, counts), [city], 1),
        (halved, [], 1),
    ):
        synopsis.save(path)
        result = dptraj("audit", "--release", path, *inputs)
        assert (result.status, "NOT private" in result.out) == (status, bool(inputs))


def test_a_synopsis_of_format_1_takes_its_split_gap_as_an_option(city, tmp_path):
    synopsis = released(epsilon=20.0, grid=6, **USERS)
    attrs.evolve(synopsis, provenance=Provenance(version=None)).save(old := tmp_path / "old")
    assert dptraj("audit", "--release", old, city, "--split-gap", "20s").status == 0
    result = dptraj("audit", "--release", old, city)
    assert (result.status, "--split-gap" in result.out) == (1, True)
    with pytest.raises(dt.InvalidArgument, match="records its split gap"):
        audit_release(synopsis, city, split_gap=30)


def test_a_ledger_that_names_users_needs_an_input_that_does():
    synopsis = released(epsilon=0.01, grid=3, max_trips_per_user=2)
    assert "release: each trip keeps to its bound" in failed(
        audit_release(synopsis, CITY.drop("user_id"))
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["{city}"], "go with --release"),
        (["--user-column", "none"], "go with --release"),
        (["--release", "{city}"], "not a synopsis"),
        (["--release", "{stored}", "--epsilon", "1"], "give no --epsilon"),
        (["--release", "{stored}", "--split-gap", "1m"], "give it"),
        (["--release", "{stored}", "{city}", "--split-gap", "1m"], "had no cap"),
        (["--release", "{stored}", "{city}", "--json", "{city}"], "also an input"),
        (["--rho", "1", "--delta", "1e-6"], "in one way"),
    ],
)
def test_misuse_exits_2(arguments, message, city):
    (stored,) = (path for path in STORED if path.stem == "v1_paper")
    result = dptraj("audit", *(each.format(city=city, stored=stored) for each in arguments))
    assert (result.status, message in result.err) == (2, True)


@pytest.mark.parametrize("delta", [1e-30, 1e-6, 0.1])
@pytest.mark.parametrize("rho", [1e-9, 0.02, 1.0, 300.0])
def test_the_independent_conversion_agrees_with_opendps(rho, delta):
    space = dp.atom_domain(T=float, nan=False), dp.absolute_distance(T=float)
    gaussian = dp.m.make_gaussian(*space, (2 * rho) ** -0.5)
    theirs, _ = dp.c.make_fix_delta(dp.c.make_zCDP_to_approxDP(gaussian), delta).map(1.0)
    assert epsilon_of(rho, delta) == pytest.approx(theirs, rel=1e-10)
    assert theirs == 0 or rho_within(theirs, delta) == pytest.approx(rho, rel=1e-9)
