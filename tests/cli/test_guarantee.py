"""What the command claims, from its input files to its ledger."""

import json

import attrs
import pytest
from command import dptraj

import dptraj_opendp as dt
from dptraj_opendp import io

RUN = ["--bbox=0,0,4,4", "--epsilon=1e7", "--grid=2", "--method=paper", "--order=1", "-o", "o.csv"]
ROWS = [f"{trip},{step},1.{trip},1.{step},ok\n" for trip in range(1, 7) for step in range(3)]
TABLE = "trip_id,time,lon,lat,note\n{}" + "".join(ROWS) + "{}"
WKT = "trip_id,wkt\n{}" + "".join(f"{n // 3},POINT (1 1.{n})\n" for n in range(18)) + "{}"


def feature(trip, kind, coordinates):
    geometry = {"type": kind, "coordinates": coordinates}
    return json.dumps({"type": "Feature", "properties": {"trip_id": trip}, "geometry": geometry})


POINTS = "[{}" + ",".join(feature(n // 3, "Point", [1, 1]) for n in range(18)) + "{}]"
ONE_MORE = {
    "a line among points": (POINTS, feature(9, "LineString", [[1, 1], [3, 3]]) + ",", ""),
    "a line among WKT points": (WKT, '9,"LINESTRING (1 1, 3 3)"\n', ""),
    "quotes far apart": (TABLE, '9,1,1,1,"from\n', '9,2,1,1,to"\n'),
    "a field too many": (TABLE, "", "9,1,1,1,a,b\n"),
    "a byte that is not UTF-8": (TABLE, "", "9,1,1,1,\xe9\n"),
    "a rounded id": (TABLE, "2.5E+17,1,1,1,ok\n", ""),
    "more unreadable rows than others": (TABLE, "9,soon,lost,lost,ok\n" * 50, ""),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def save(folder, text, before="", after=""):
    (folder / "in").write_text(text.replace("{}", before, 1).replace("{}", after), "latin-1")


def release(*options):
    run = dptraj("synthesize", "in", *RUN, "--save-synopsis", "saved", *options)
    assert run.status == 0, run.err
    return dt.load_synopsis("saved"), run.err


@pytest.mark.parametrize("kind", ONE_MORE)
def test_under_a_schema_one_more_trip_is_at_most_one_more_trip(folder, kind):
    text, before, after = ONE_MORE[kind]
    save(folder, text)
    assert dptraj("inspect", "in", "--write-schema", "schema", "--encoding", "utf-8").status == 0
    without, _ = release("--schema", "schema")
    save(folder, text, before, after)
    with_it, _ = release("--schema", "schema")
    assert with_it.ledger.unit == without.ledger.unit
    # At this budget, the chance of any noise in these counts is far below 1e-6.
    assert without.answers[0].values.sum() == 6
    assert with_it.answers[0].values.sum() in (6, 7)


def test_the_command_says_when_it_guessed_and_the_synopsis_records_it(folder):
    save(folder, TABLE)
    synopsis, err = release()
    assert (synopsis.provenance.schema, err.count("--write-schema")) == (False, 1)
    io.guess_schema("in").save("schema")
    synopsis, err = release("--schema", "schema")
    assert (synopsis.provenance.schema, "guess" in err.lower()) == (True, False)
    assert (synopsis.provenance.starts_at, "parsed records" in err) == ("files", False)
    attrs.evolve(io.Schema.load("schema"), line_breaks=True).save("schema")
    synopsis, err = release("--schema", "schema")
    assert (synopsis.provenance.starts_at, "parsed records" in err) == ("records", True)


def test_a_cap_without_users_protects_a_trajectory_or_is_refused(folder):
    save(folder, TABLE)
    synopsis, err = release("--max-trips-per-user", 1)
    assert (synopsis.ledger.unit, "no user column" in err) == ("trajectory", True)
    io.guess_schema("in").save("schema")
    run = dptraj("synthesize", "in", *RUN, "--schema", "schema", "--max-trips-per-user", 1)
    assert (run.status, "names no user" in run.err, "Read" in run.err) == (2, True, False)


def test_a_person_in_daily_files_is_capped_as_one_user(folder):
    (folder / "in").mkdir()
    for day in range(4):
        (folder / "in" / f"{day}.csv").write_text(f"user_id,lon,lat\nann,1,1.{day}\nbob,3,3\n")
    synopsis, _ = release("--same-ids", "separate", "--max-trips-per-user", 1)
    assert (synopsis.ledger.unit, synopsis.answers[0].values.sum()) == ("user", 2)
    assert "names users" in release("--same-ids", "separate")[1]
    assert "names users" not in release("--same-ids", "merge")[1]
