"""Where the guarantee starts at the files, no unit's bytes change another unit or raise."""

import random
import struct
import zipfile

import attrs
import numpy as np
import polars as pl
import pytest
from io_support import said, save, trips, units
from neighbours import HEADER, KINDS, POINTS, TOKENS, TRACK, check

from dptraj_opendp import io
from dptraj_opendp.core.data.points import Runs
from dptraj_opendp.core.errors import InvalidArgument, InvalidInput
from dptraj_opendp.ingest import delimited, rows
from dptraj_opendp.ingest.jobs import Context, Piece
from dptraj_opendp.ingest.layout import starts_at
from dptraj_opendp.ingest.reading import read_files

CSV = io.Schema(format="csv", columns=POINTS)
GOOD = b"1,ann,5,10.1,50.1\n2,bob,5,10.2,50.2\n"
TWO = [[(10.1, 50.1)], [(10.2, 50.2)]]
PANIC = pl.exceptions.PanicException("in Rust")


def read(path, schema=CSV, **settings):
    return io.read(path, io.ReadOptions(schema=schema), **settings)


@pytest.mark.parametrize("name", KINDS)
def test_no_unit_changes_how_another_is_read(tmp_path, name):
    chance = random.Random(name)
    for _ in range(5):
        lines = [bytearray(KINDS[name].record) for _ in range(6)]
        for line in lines * 2:
            at = chance.randrange(len(line) + 1)
            line[at : at + chance.randrange(3)] = chance.choice([b"", *TOKENS])
        further = lines[0] if KINDS[name].schema.user_from else b"\n".join(lines)
        check(name, bytes(further), chance.randrange(3), tmp_path / "input")


HARD = [
    ("csv", b"\x03,eve,5,10.1,50.1\nshort"),
    ("pairs", b'1,eve,"[[1,],[,]]"\n1,eve,"[[1 5,2]]"\n1,eve,"[[1,2]5,[3,4]]"\n1,eve,[]'),
    ("parquet", b"1| |5|1|2\n1|\xe3\x80\x80|5|1|2\n1|eve|5|1|2"),
    ("parquet", b"1|Zo\xeb|5|1|2\n1|Zo\xc3\xab|5|1|2"),
    ("csv", b'1,eve,5,10.1,"50.1\n1,eve,5,10.1,50.1"\n1,e"ve,5,10.1,50.1'),
]
"""Inputs on the edges between a quick path and a careful one. The fuzzer's finds go here too."""


@pytest.mark.parametrize(("name", "further"), HARD)
def test_known_hard_inputs_keep_the_property(tmp_path, name, further):
    check(name, further, 1, tmp_path / "input")


GEOMETRY = io.Columns(geometry="way")
WITHOUT_IDS = io.Columns(lon="x", lat="y")


@pytest.mark.parametrize(
    ("fields", "trajectories", "users"),
    [
        ({}, "files", "files"),
        ({"format": "jsonl", "encoding": "latin-1"}, "files", "files"),
        ({"format": "parquet"}, "files", "files"),
        ({"line_breaks": True}, "records", "records"),
        ({"encoding": "utf-16"}, "records", "records"),
        ({"encoding": "cp932"}, "records", "records"),
        ({"crs": "EPSG:3857"}, "records", "records"),
        ({"format": "xlsx", "file_is_record": True}, "records", "records"),
        ({"format": "table", "columns": WITHOUT_IDS}, "records", "records"),
        ({"format": "xlsx", "columns": WITHOUT_IDS}, "files", "files"),
        ({"columns": GEOMETRY, "record": "line"}, "records", "records"),
        ({"columns": GEOMETRY, "record": "line", "geometry_format": "pairs"}, "files", "files"),
        ({"columns": GEOMETRY, "record": "line", "geometry_format": "wkb"}, "records", "records"),
        ({"format": "gpx", "columns": io.Columns(), "file_is_record": True}, "records", "records"),
        ({"format": "gpx", "columns": io.Columns(), "user_from": "file"}, "records", "files"),
        ({"format": "shp", "columns": WITHOUT_IDS}, "records", "records"),
        ({"format": "shp", "columns": WITHOUT_IDS, "user_from": "file"}, "records", "files"),
        ({"format": "plt", "columns": io.Columns()}, "files", "files"),
    ],
)
def test_the_schema_and_the_unit_say_where_the_guarantee_starts(fields, trajectories, users):
    schema = attrs.evolve(CSV, **fields)
    assert [starts_at(schema, by_user=by) for by in (False, True)] == [trajectories, users]


def test_the_halves_of_a_row_are_dropped_and_the_owner_is_told(tmp_path):
    halves = b'9,eve,"one\nsecond,half, of it",10.9,50.9\n'
    reading = read(save(tmp_path, HEADER + halves + GOOD + b'3,c" d,5,10.3,50.3'))
    assert trips(reading) == [*TWO, [(10.3, 50.3)]]
    assert "the schema looks wrong: 2 lines" in said(reading)
    pretty = save(tmp_path, '{"trip": 1,\n"lon": 1, "lat": 2}\n', "a.jsonl")
    assert "2 lines, such as" in said(read(pretty, attrs.evolve(CSV, format="jsonl")))


@pytest.mark.parametrize("error", [PANIC, OverflowError(), InvalidInput("of a value")])
@pytest.mark.parametrize(("module", "name"), [(delimited, "_split"), (rows, "read_times")])
def test_whatever_a_parser_raises_spoils_one_record(tmp_path, monkeypatch, module, name, error):
    real = getattr(module, name)

    def failing(*arguments):
        # Only the records count: the repr of a context holds addresses, which may contain 666.
        records = [a for a in arguments if isinstance(a, bytes | pl.Series)]
        if any("666" in str(list(a) if isinstance(a, pl.Series) else a) for a in records):
            raise error
        return real(*arguments)

    monkeypatch.setattr(module, name, failing)
    path = save(tmp_path, HEADER + b"9,eve,666,10.9,50.9\n" + GOOD + b"9,eve,666,10.9,50.9")
    assert trips(read(path)) == TWO


def trusted(folder, schema, parser=None, reporter=print):
    context = Context(schema, reporter=reporter)
    return read_files(folder, context, parser, by_user=True, keep_times=False, memory=10**6)


def test_a_reporter_that_fails_changes_nothing(tmp_path):
    def reporter(*finding):
        raise PANIC

    (shard,) = trusted(save(tmp_path, HEADER + b'"\n' + GOOD), CSV, reporter=reporter)
    assert shard.x.tolist() == [10.1, 10.2]
    with pytest.raises(InvalidArgument, match="starts at the records"):
        trusted(tmp_path, attrs.evolve(CSV, line_breaks=True))


def piece(lengths=(1,), x=(1.0,), **keys):
    keys = pl.DataFrame({"trajectory": ["a"] * len(lengths), **keys})
    return Piece(Runs(keys, np.array(lengths), {"x": np.array(x), "y": np.array(x)}), "id")


@pytest.mark.parametrize(
    ("made", "kept"),
    [
        (PANIC, 0),
        (SystemError(), 0),
        (FileNotFoundError(2, "gone"), 0),
        (piece(lengths=(2,)), 0),
        (piece(lengths=(2, -1)), 0),
        (piece(x=("east",)), 0),
        (None, 0),
        (piece(user=["ann"], part=[0]), 1),
    ],
)
def test_an_untrusted_parser_reaches_no_unit_but_that_of_its_file(tmp_path, made, kept):
    def parser(source):
        yield piece(x=(7.0,))
        if source.place.stem == "eve" and isinstance(made, BaseException):
            raise made
        yield made if source.place.stem == "eve" else piece()

    for user in ("ann", "eve", "zoe"):
        save(tmp_path, TRACK, f"{user}.gpx")
    (shard,) = trusted(tmp_path, io.Schema(format="gpx", user_from="file"), parser)
    assert shard.x.tolist() == [7.0, 1.0] * (2 + kept)
    assert len(set(shard.users)) == len(shard) == 2 + kept


def test_a_file_that_is_a_trajectory_is_one_whatever_its_parser_says(tmp_path):
    save(tmp_path, "any", "a.plt")
    two = piece((1, 1), (1.0, 2.0))._replace(scope="run")
    (shard,) = trusted(tmp_path, io.Schema(format="plt"), lambda _: [two])
    assert shard.lengths.tolist() == [2]


@pytest.mark.parametrize("dictionary", [False, True])
@pytest.mark.parametrize("arrow_schema", [False, True])
def test_parquet_strings_are_bytes(tmp_path, dictionary, arrow_schema):
    import pyarrow.parquet

    users = pyarrow.array([b"Zo\xeb", "Zoë".encode(), b"Zo\xea", None]).view(pyarrow.string())
    far = pyarrow.array([2**62, -(2**62), 0, 0], pyarrow.timestamp("ms"))
    table = {"trip": [1] * 4, "user": users.dictionary_encode() if dictionary else users}
    table |= {"time": far, "lon": [1.0, 2.0, 3.0, 4.0], "lat": [5.0] * 4}
    pyarrow.parquet.write_table(
        pyarrow.table(table), tmp_path / "a.parquet", store_schema=arrow_schema
    )
    for reading in (
        read(tmp_path, attrs.evolve(CSV, format="parquet")),
        io.read(tmp_path, io.ReadOptions(trajectory_column="trip")),
    ):
        assert (reading.report.users, trips(reading)) == (3, [[(x, 5.0)] for x in table["lon"]])


def test_two_members_of_one_name_are_both_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("day.csv", HEADER + GOOD)
        with pytest.warns(UserWarning, match="Duplicate"):
            archive.writestr("day.csv", HEADER + b"3,eve,5,10.3,50.3")
    reading = read(tmp_path)
    assert trips(reading) == [*TWO, [(10.3, 50.3)]]
    assert "both were read" in said(reading)


def test_ids_that_are_merged_across_files_are_told_of_and_a_draft_asks(tmp_path):
    save(tmp_path / "in", HEADER + GOOD, "north.csv")
    save(tmp_path / "in", HEADER + b"3,ann,5,10.3,50.3", "west.csv")
    assert "merged" not in said(read(tmp_path / "in"))
    io.guess_schema(tmp_path / "in").save(tmp_path / "draft")
    assert "# check: does each file number its own" in (tmp_path / "draft").read_text()
    save(tmp_path / "in", HEADER + b"1,ann,5,10.4,50.4", "south.csv")
    assert "1 trajectory ids come again in another file" in said(read(tmp_path / "in"))
    assert "merged" not in said(read(tmp_path / "in", attrs.evolve(CSV, same_ids="separate")))


def test_folders_of_one_name_are_told_of(tmp_path):
    for user in ("ann", "bob"):
        save(tmp_path / user / "2023", TRACK, "a.gpx")
    reading = read(tmp_path, io.Schema(format="gpx", user_from="folder"), by_user=True)
    assert (reading.report.users, "are one user" in said(reading)) == (1, True)


LINE = struct.pack("<BII4d", 1, 2, 2, 1, 2, 3, 4)


@pytest.mark.parametrize(
    ("name", "cells", "form"),
    [
        ("a.csv", ["[[1,2],[3,4]]", "[]", "[[1,2],[3", "[[1, 2], [3, 4]]"], "pairs"),
        ("a.csv", ["[[1,2],[3,4]]", "LINESTRING (1 2, 3 4)"], None),
        ("a.csv", ["[[1,2],[3,4]]", "[[1,2,0],[3,4,0]]"], None),
        ("a.parquet", [LINE, None, LINE], "wkb"),
        ("a.parquet", [LINE, struct.pack(">BII4d", 0, 2, 2, 1, 2, 3, 4)], None),
    ],
)
def test_a_draft_pins_the_form_of_geometries_only_if_it_loses_none(tmp_path, name, cells, form):
    table, path = pl.DataFrame({"trip": range(len(cells)), "geometry": cells}), tmp_path / name
    (table.write_csv if name == "a.csv" else table.write_parquet)(path)
    (schema := io.guess_schema(path)).save(tmp_path / "draft")
    assert (schema.geometry_format, trips(read(path, schema))) == (form, [[(1, 2), (3, 4)]] * 2)
    assert units(read(path, schema)) == units(io.read(path))
    where = "the files." if form else "the parsed records. To raise it"
    assert f"guarantee starts at {where}" in (tmp_path / "draft").read_text()


@pytest.mark.parametrize("role", ["user", "time", "lon"])
@pytest.mark.parametrize("kind", ["timestamp[ms]", "time64[us]", "duration[s]", "uint64", "json"])
def test_no_stored_value_gets_a_parquet_file_refused(tmp_path, role, kind):
    import pyarrow.parquet

    if kind == "json":
        text = pyarrow.array([b"1", b"\xff"]).view(pyarrow.string())
        column = pyarrow.ExtensionArray.from_storage(pyarrow.json_(), text)
    else:
        column = pyarrow.array([1, 2**63 - 1]).view(pyarrow.type_for_alias(kind))
    table = {"unused": [{"a": [1]}] * 2, "trip": [1, 2], "user": ["ann", "eve"], "time": [5, 5]}
    table = pyarrow.table(table | {"lon": [1.0, 2.0], "lat": [3.0, 4.0], role: column})
    found = []
    for part in (table[:1], table[1:], table):
        pyarrow.parquet.write_table(part, tmp_path / "a.parquet")
        found.append(units(read(tmp_path, attrs.evolve(CSV, format="parquet"), keep_times=True)))
    assert found[2] == found[0] + found[1]
