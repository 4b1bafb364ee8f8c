"""`dptraj describe` on files: as text, as JSON and as a statement."""

import hashlib
import json
import shutil
import subprocess
from datetime import date
from pathlib import Path
from typing import ClassVar

import attrs
import numpy as np
import opendp.prelude as dp
import pytest
from command import dptraj
from markdown_it import MarkdownIt

import dptraj_opendp as dt
from dptraj_opendp.core.queries import KINDS, TripShapes
from dptraj_opendp.review.facts import ReleaseFacts
from dptraj_opendp.synopsis.provenance import Provenance

STORED = Path(__file__).parents[1] / "stored"
OLD_USERS, OLD_TRIPS = STORED / "v1_fitted.synopsis", STORED / "v1_paper.synopsis"
RUNS = {
    "trips": {"epsilon": 1},
    "again": {"epsilon": 1},
    "users": {"epsilon": 0.5, "max_trips_per_user": 2},
    "split": {"epsilon": 0.25, "max_trips_per_user": 3, "split_gap": 600},
    "loose": {"epsilon": 1, "delta": 0.5},
    "exact": {"epsilon": 1e9},
}

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder, city = tmp_path_factory.mktemp("synopses"), dt.simulate_city(200, seed=0)
    for name, options in RUNS.items():
        result = dt.synthesize(city, dt.SIMULATED_BOX, grid=4, method="paper", size=1, **options)
        result.synopsis.save(folder / name)
    return folder


@pytest.fixture(autouse=True)
def folder(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made, tmp_path / "private"))


def facts(*files):
    return json.loads(dptraj("describe", "--json", *files).out)


def words(*arguments):
    return " ".join(dptraj("describe", *arguments).out.split())


def edit(name, **changes):
    attrs.evolve(dt.load_synopsis(name), **changes).save(name)


def test_every_form_gives_the_unit_the_loss_the_queries_and_the_parameters():
    synopsis, (found,) = dt.load_synopsis("split"), facts("split")["synopses"]
    assert (found["unit"], found["measure"], found["rho"]) == ("user", "pure", None)
    assert found["epsilon"] == synopsis.ledger.total
    assert (found["parameters"]["max_trips_per_user"], found["parameters"]["split_gap"]) == (3, 600)
    assert found["sha256"] == hashlib.sha256(Path("split").read_bytes()).hexdigest()
    assert [row["loss"] for row in found["queries"]] == [e.loss for e in synopsis.ledger.entries]
    wanted = ["one user; at most 3", "ε = 0.25", "600", "rows 4, columns 4", "tree_share 0.6"]
    wanted += [synopsis.provenance.version, *(entry.query for entry in synopsis.ledger.entries)]
    for text in (words("split"), words("split", "--markdown")):
        assert [part for part in wanted if part not in text] == []


@pytest.mark.parametrize(
    ("schema", "start", "said", "caution"),
    [
        (True, "files", "yes", None),
        (True, "records", "yes", "not by the trusted readers"),
        (True, None, "yes", "under any schema, which was false"),
        (False, "records", "no,", "was guessed"),
        (None, "records", "not recorded", "is not recorded"),
    ],
)
def test_whether_a_schema_was_used_and_where_the_guarantee_starts(schema, start, said, caution):
    edit("trips", provenance=Provenance(schema=schema, starts_at=start))
    document, start = facts("trips"), start or "records"
    (found,) = document["synopses"]
    assert (found["schema"], found["starts_at"]) == (schema, start)
    assert document["composed"]["starts_at"] == start
    about_reading = [text for text in found["cautions"] if "weak signal" not in text]
    assert [caution in text for text in about_reading] == [True] * bool(caution)
    assert f"schema {said}" in words("trips")
    where = "the input files:" if start == "files" else "the parsed records:"
    assert f"starts at {where}" in document["deployment"]["privacy_loss"]["privacy_unit_details"]


def test_format_one_has_unknowns_and_its_user_unit_is_not_repeated_as_a_fact():
    found = facts(OLD_USERS)
    (old,), composed = found["synopses"], found["composed"]
    assert (old["version"], old["schema"], old["unit_confirmed"]) == (None, None, False)
    assert (composed["unit"], composed["rho"]) == ("trajectory", 4 * old["rho"])
    assert composed["if_users_were_named"]["rho"] == old["rho"]
    assert "version unknown (format 1) trusted code not recorded schema unknown" in words(OLD_USERS)
    assert "**Privacy unit:** One trajectory." in words(OLD_USERS, "--markdown")
    assert facts(OLD_USERS, "users")["composed"]["unit"] == "trajectory"
    assert "not confirmed" not in words(OLD_TRIPS)


@pytest.mark.parametrize(
    ("files", "unit", "epsilon", "note"),
    [
        (["trips", "again"], "trajectory", 2, "in every input"),
        (["users", "split"], "user", 0.75, "The caps or the split gaps differ"),
        (["trips", "users"], "trajectory", 1 + 2 * 0.5, "The units differ"),
    ],
)
def test_several_give_their_loss_together(files, unit, epsilon, note):
    composed = facts(*files)["composed"]
    assert (composed["unit"], composed["epsilon"]) == (unit, pytest.approx(epsilon))
    assert f"unit one {unit} measure pure differential privacy loss ε = {epsilon:g} Note" in words(
        *files
    )
    assert f"**ε = {epsilon:g}** for **one {unit}**" in words(*files, "--markdown")
    assert note in words(*files)
    assert note in words(*files, "--markdown")


def test_the_same_release_counts_once_under_any_name():
    dt.load_synopsis("trips").save("copy")
    found = facts("trips", "copy", "./trips")
    assert found["composed"]["epsilon"] == pytest.approx(1)
    assert [repeat["same_as"] for repeat in found["repeats"]] == ["trips"] * 2
    assert "copy repeats trips, and counts once" in words("trips", "copy")


def test_equal_files_without_noise_may_be_two_runs():
    shutil.copy("exact", "twin")
    assert facts("exact", "twin", "exact")["composed"]["epsilon"] == pytest.approx(2e9)


def test_a_large_delta_is_cautioned_in_every_form():
    assert all(
        "0.5 is too large" in words("loose", *form) for form in ([], ["--json"], ["--markdown"])
    )
    assert "too large" not in words(OLD_USERS)


def test_the_registry_record_has_the_registrys_own_words():
    record = facts("loose", "trips")["deployment"]
    assert record["dp_variant"]["variant_name"] == "Approximate DP"
    assert record["deployment_model"]["release_type"] == "Many releases"
    assert set(record["privacy_loss"]["privacy_parameters"]) == {"epsilon", "delta", "rho"}
    assert facts("trips")["deployment"]["dp_variant"]["variant_name"] == "Pure DP"
    assert "data_curators" not in record["basic"]
    statement = words(Path("trips").resolve(), "--markdown")
    assert "**Data curators:** *To be filled in" in statement
    assert "private/" not in statement


def test_text_from_a_file_stays_text():
    hostile = "`` ` | <b>x</b> [a](b) ![c](d) *e* $f$ \\| www.example.com \\"
    ledger = dt.load_synopsis("trips").ledger
    entries = tuple(attrs.evolve(entry, query=hostile) for entry in ledger.entries)

    def tokens(name):
        parser = MarkdownIt("commonmark").enable("table")
        blocks = parser.parse(dptraj("describe", name, "--markdown").out)
        return [token.type for block in blocks for token in (block, *(block.children or ()))]

    before, name = tokens("trips"), "`[a](b)\n# \x1b[2J\u202e"
    edit(
        "trips",
        ledger=attrs.evolve(ledger, entries=entries),
        provenance=Provenance(version=hostile),
    )
    try:
        Path("trips").rename(name)
    except OSError:  # Windows allows no such name.
        name = "trips"
    assert tokens(name) == before
    assert all(line.isprintable() for line in dptraj("describe", name).out.split("\n"))
    assert "\n# " not in dptraj("describe", name).out


def test_a_new_kind_of_query_and_a_new_field_need_no_new_code(monkeypatch):
    @attrs.frozen(slots=False)
    class Novel(TripShapes):
        kind: ClassVar[str] = "novel"
        zone: str = "Europe/Lisbon"

    @attrs.frozen
    class Richer(dt.Synopsis):
        calendar: object = (date(2024, 1, 1), np.arange(7), np.int64(3))

    monkeypatch.setitem(KINDS, "novel", Novel)
    synopsis = dt.load_synopsis("trips")
    query = Novel(synopsis.grid)
    last = attrs.evolve(synopsis.answers[-1], query=query, counts=np.zeros(query.size))
    edit("trips", answers=(*synopsis.answers[:-1], last))
    assert facts("trips")["synopses"][0]["queries"][-1]["kind"] == "novel"
    assert "zone Europe/Lisbon" in words("trips")
    richer = ReleaseFacts("x", Richer(**attrs.asdict(synopsis, recurse=False)))
    assert richer.parameters["calendar"] == ["2024-01-01", {"values": 7}, 3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["trips", "--json", "--markdown"], "give one of them"),
        (["trips", "missing"], "check the path"),
        (["trips", __file__], "not a synopsis"),
        (["trips", "again"], "does not add up"),
    ],
)
def test_bad_input_prints_one_line_and_no_description(arguments, message):
    edit("again", ledger=attrs.evolve(dt.load_synopsis("again").ledger, total=0.1))
    run = dptraj("describe", *arguments)
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)
    assert message in run.err


def test_the_digest_of_the_trusted_code_is_that_of_sha256sum_and_is_shown(tmp_path):
    package = Path(dt.__file__).parent
    page = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text("utf-8")
    (command,) = (line for line in page.splitlines() if "sha256sum" in line)
    if not shutil.which("sha256sum"):
        pytest.skip("it needs sha256sum")
    digest = subprocess.check_output(command, shell=True, cwd=package, text=True).split()[0]
    made = dt.make_dptraj(*dt.trajectories_space(), dp.max_divergence(), (0, 0, 1, 1), 1, grid=1)
    synopsis = dt.release(made, dt.Trajectories.from_lists([]))
    synopsis.save(tmp_path / "new")
    other = attrs.evolve(synopsis.provenance, trusted_code="0" * 64)
    attrs.evolve(synopsis, provenance=other).save(tmp_path / "other")
    assert f"trusted code {digest} (as installed here)" in words(tmp_path / "new")
    assert "0 (not as installed here)" in words(tmp_path / "other")
