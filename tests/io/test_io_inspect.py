import json
import re
import typing

import attrs
import polars as pl
import pytest
from io_support import CSV, TRIPS, save, trips, units
from test_io_geometry import GPX

from dptraj_opendp import io
from dptraj_opendp._reading_options import CHOICES, SETTINGS
from dptraj_opendp.cli import main
from dptraj_opendp.cli.inspect import inspect


@pytest.fixture
def run(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(["inspect", *map(str, arguments)])
        return stopped.value.code, *capsys.readouterr()

    return run


def test_json_alone_goes_to_standard_output(tmp_path, run):
    status, out, err = run(save(tmp_path, CSV), "--json", "--bbox=-9,41,-8.55,42")
    report = json.loads(out)
    counts = [report[key] for key in ("trajectories", "points", "users", "trajectories_in_box")]
    assert (status, counts) == (0, [2, 5, 2, 1])
    assert "not private" in err


def test_the_report_shows_its_reasons_but_not_the_extent(tmp_path, run):
    _, out, _ = run(save(tmp_path, CSV.replace(",", ";") + "a;u1;;0;0;\n"))
    for expected in ("not private", "trajectory = 'trip_id'", "semicolons", "1 points at (0, 0)"):
        assert expected in out
    assert "41." not in out


def test_the_clean_copy_reads_back_and_never_replaces_the_input(tmp_path, run):
    source = save(tmp_path, CSV)
    assert run(source, "--output", tmp_path / "clean.csv")[0] == 0
    assert trips(io.read(tmp_path / "clean.csv")) == TRIPS
    status, _, err = run(source, "--output", source)
    assert (status, err.count("\n"), source.read_text()) == (2, 1, CSV)


def test_options_reach_the_reader(tmp_path, run):
    path = save(tmp_path, "7:1:2\n7:3:4\n8:5:6\n")
    pins = "--no-header --delimiter : --trajectory-column 1 --lon-column 2 --lat-column 3"
    assert json.loads(run(path, "--json", *pins.split())[1])["trajectories"] == 2


def test_the_command_has_every_option_and_choice_of_the_library():
    parameters = {parameter.name: parameter for parameter in inspect.params}
    assert set(attrs.fields_dict(io.ReadOptions)) <= set(parameters)
    assert set(attrs.fields_dict(io.Schema)) == {*SETTINGS, "columns"}
    for kind in (io.ReadOptions, io.Schema):
        for name, hint in typing.get_type_hints(kind).items():
            typed = set(re.findall(r"'([\w-]+)'", str(hint))) - {"table", "bool", "str", "int"}
            assert typed == set(CHOICES.get(name, ()))


@pytest.mark.parametrize(
    ("files", "options"),
    [
        ({"a.csv": CSV}, {}),
        ({"a.csv": CSV, "b.csv": CSV.replace("41.", "42.")}, {"same_ids": "separate"}),
        ({"a.csv": 'trip_id,taxi,wkt\n1,7,"[[1,1]]"\n1,7,"[[2,2]]"\n,,"[[3,3]]"\n'}, {}),
        ({"ann.gpx": GPX, "bob.gpx": GPX.replace("41.", "42.")}, {"user_from": "file"}),
    ],
)
def test_a_conversion_reads_back_as_the_same_trips_users_and_times(tmp_path, run, files, options):
    for name, text in files.items():
        save(tmp_path / "in", text, name)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    assert run(tmp_path / "in", "--convert", tmp_path / "clean.parquet", *flags)[0] == 0
    before = io.read(tmp_path / "in", io.ReadOptions(**options), keep_times=True)
    assert units(io.read(tmp_path / "clean.parquet", keep_times=True)) == units(before)


def test_a_conversion_keeps_the_ids_and_is_parquet(tmp_path, run):
    source = save(tmp_path, CSV)
    run(source, "--convert", tmp_path / "clean.parquet")
    ids = pl.read_parquet(tmp_path / "clean.parquet").select("trajectory_id", "user_id").unique()
    assert sorted(ids.rows()) == [("a", "u1"), ("b", "u2")]
    status, _, err = run(source, "--convert", tmp_path / "clean.csv")
    assert (status, ".parquet" in err) == (2, True)


def test_a_written_schema_is_used_and_never_replaces_the_input(tmp_path, run):
    source, schema = save(tmp_path, CSV.replace(",", ";")), tmp_path / "schema.toml"
    status, out, _ = run(source, "--write-schema", schema)
    assert (status, "semicolons" in out) == (0, True)
    report = json.loads(run(source, "--schema", schema, "--json")[1])
    assert (report["trajectories"], report["users"], report["guesses"]) == (2, 2, [])
    assert run(source, "--write-schema", source)[0] == 2
