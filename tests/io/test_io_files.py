import bz2
import gzip
import io as stdlib_io
import lzma
import os
import zipfile

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from io_support import CSV, TRIPS, load, said, save, table_of, trips
from test_io_geometry import DAT, DOCUMENTS, GPX, PLT, gpx, porto

from dptraj_opendp import io
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import files as sources
from dptraj_opendp.ingest import text as limits
from dptraj_opendp.io.guess import opening


def zipped(members):
    buffer = stdlib_io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def parquet(table):
    buffer = stdlib_io.BytesIO()
    table.write_parquet(buffer)
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda data: zipped({"in/trips": data, "__MACOSX/in/._trips": b"\0"}),
    "gz.zip": lambda data: zipped({"trips.csv.gz": gzip.compress(data), "README.txt": "About"}),
}


@pytest.mark.parametrize("suffix", PACKERS)
@pytest.mark.parametrize("data", [CSV.encode(), parquet(table_of(TRIPS))], ids=["csv", "parquet"])
def test_a_packed_file_reads_as_the_plain_one_unless_it_is_cut(tmp_path, suffix, data):
    packed = PACKERS[suffix](data)
    assert trips(load(tmp_path, packed, f"input.{suffix}")) == TRIPS
    with pytest.raises(InvalidInput, match="cut short"):
        load(tmp_path, packed[:-12], f"input.{suffix}")


def test_globs_folders_and_links_name_each_file_once(tmp_path):
    first, second = save(tmp_path, CSV, "d [1]/a.csv"), save(tmp_path, CSV, "d [1]/sub/b.CSV")
    for other in ("_SUCCESS", ".hidden/c.csv", "README.txt", "photo.png"):
        save(tmp_path, "no data", f"d [1]/{other}")
    os.link(first, tmp_path / "link.csv")
    assert io.input_files(tmp_path / "d [1]") == [first, second]
    assert io.input_files([first, f"{tmp_path}/**/*.csv"]) == [first]
    with pytest.raises(InvalidInput, match=r"\*\.gpx: there is no such file"):
        io.input_files(tmp_path / "*.gpx")


def test_equal_ids_in_two_files_need_a_decision(tmp_path):
    save(tmp_path, "trip_id,t,lat,lon\n1,2,2,2\n2,1,5,5\n", "a.csv")
    save(tmp_path, parquet(pl.DataFrame({"trip_id": 1.0, "t": 1, "lat": 1, "lon": 1})), "b.parquet")
    with pytest.raises(InvalidInput, match=r"'1' is in more than one file.*--same-ids"):
        io.read(tmp_path)
    merged = io.read(tmp_path, io.ReadOptions(same_ids="merge"))
    assert trips(merged) == [[(1, 1), (2, 2)], [(5, 5)]]
    assert io.read(tmp_path, io.ReadOptions(same_ids="separate")).report.trajectories == 3


def test_files_without_ids_are_never_merged(tmp_path):
    for name in ("ann/1.csv", "ann/2.csv", "bob/3.csv"):
        save(tmp_path, "lat,lon\n1,1\n2,2\n", name)
    save(tmp_path, GPX, "bob/4.gpx")
    save(tmp_path, "", "bob/5.csv")
    reading = io.read(tmp_path, io.ReadOptions(same_ids="merge", user_from="folder"))
    assert (reading.report.trajectories, reading.report.users) == (5, 2)
    assert "1 files are empty" in said(reading)
    assert io.read(tmp_path, io.ReadOptions(user_from="file")).report.users == 4


def test_a_user_column_that_the_format_lacks_is_refused(tmp_path):
    with pytest.raises(InvalidInput, match="--user-from"):
        load(tmp_path, GPX, "a.gpx", user_column="user")


def test_a_partitioned_folder_gives_back_its_column(tmp_path):
    for user in ("ann", "bob"):
        save(tmp_path, parquet(table_of(TRIPS)), f"user_id={user}/part-0.parquet")
    report = io.read(tmp_path).report
    assert (report.trajectories, report.users) == (4, 2)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")  # noqa: PTH112
def test_a_pipe_can_be_read():
    source, sink = os.pipe()
    os.write(sink, CSV.encode())
    os.close(sink)
    try:
        assert trips(io.read(f"/dev/fd/{source}")) == TRIPS
    finally:
        os.close(source)


DEEP = "[" * 5000 + "]" * 5000
LONG = "x" * 300_000


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", CSV + LONG, "a row is longer than the limit"),
        ("a.csv", CSV + '"' + "x\n" * 150_000, "a row is longer than the limit"),
        ("a.csv", "lat,lon" + ",c" * 10_000, "limit of 10,000 columns"),
        ("a.dat", "#0:\n" + ">0:1,1;\n" * 50_000, "a trajectory is longer than the limit"),
        ("a.geojson", f'{{"type":"Feature","a":"{LONG}"}}', "record is longer than the limit"),
        ("a.geojson", f'{{"type":"Feature","a":{DEEP}}}', "nested deeper than the limit"),
        ("a.jsonl", f'{{"lat":1,"lon":1}}\n{{"a":"\\"]]","b":{DEEP}}}', "nested deeper"),
        ("a.gpx", gpx("<a>" * 200), "nested deeper than the limit"),
        ("a.gpx", gpx(f'<a b="{LONG}"/>'), "tag is longer than the limit"),
        ("a.gpx", gpx("&a;", '<!DOCTYPE gpx [<!ENTITY a "b">]>'), "XML entities"),
        ("a.gz", gzip.compress(CSV.encode() + b"\n" * 10**6), "unpacked size"),
        ("a.zip", zipped({"a.csv": CSV + "\n" * 10**6}), "unpacked size"),
        ("a.zip", zipped({"b.zip": zipped({"a.csv": CSV})}), "archive inside another"),
        (
            "a.zip",
            zipped({"a.csv.gz": gzip.compress(b"\n" * 10**7)}),
            "unpacked size",
        ),
        ("a.xlsx", zipped({"[Content_Types].xml": "<a/>" * 10**6}), "unpacked size"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_a_file_past_a_limit_is_refused(tmp_path, monkeypatch, name, content, message):
    monkeypatch.setattr(limits, "MAX_RECORD", 100_000)
    monkeypatch.setattr(opening, "FREE_EXPANSION", 100_000)
    monkeypatch.setattr(sources, "BLOCK_SIZE", 20_000)
    with pytest.raises(InvalidInput, match=message):
        load(tmp_path, content, name)


def test_the_limit_on_unpacked_size_holds_for_the_whole_input(tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "FREE_EXPANSION", 10**6)
    for number in range(3):
        save(tmp_path, gzip.compress(b"lat,lon\n1,1" + b"\n" * 600_000), f"{number}.csv.gz")
    assert io.read(tmp_path / "0.csv.gz").report.points == 1
    with pytest.raises(InvalidInput, match="unpacked size"):
        io.read(tmp_path)


def test_a_file_of_many_small_records_is_within_the_record_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RECORD", 5000)
    monkeypatch.setattr(sources, "HEAD_SIZE", 1000)
    monkeypatch.setattr(sources, "BLOCK_SIZE", 1000)
    for suffix in ("csv", "geojson", "gpx", "dat"):
        io.write([table_of(TRIPS * 150)], tmp_path / f"a.{suffix}")
        assert io.read(tmp_path / f"a.{suffix}").report.points == 750


WHOLE = {
    "a.csv": CSV,
    "b.csv": porto(["[[1,2],[3,4]]", "LINESTRING (1 2, 3 4)"]),
    "a.geojson": DOCUMENTS["lines with waypoints"].replace(" ", ""),
    "b.geojson": DOCUMENTS["points"].replace(" ", ""),
    "a.jsonl": DOCUMENTS["lines of points"],
    "a.gpx": GPX,
    "a.dat": DAT,
    "a.plt": PLT,
}
damage = st.tuples(
    st.floats(0, 1), st.integers(0, 30), st.text('",;:[]{}<>#\n\0\\é1-e ', max_size=3)
)


@pytest.mark.parametrize("name", WHOLE)
@settings(max_examples=40)
@given(edits=st.lists(damage, min_size=1, max_size=3))
def test_a_damaged_file_is_read_or_refused_in_one_line(tmp_path_factory, name, edits):
    text = WHOLE[name]
    for where, removed, added in edits:
        at = int(where * len(text))
        text = text[:at] + added + text[at + removed :]
    try:
        reading = load(tmp_path_factory.getbasetemp(), text, name)
    except InvalidInput as error:
        message = str(error)
    else:
        message = said(reading)
        assert sum(map(len, trips(reading))) == reading.report.points
    assert message.isprintable()


def test_daily_files_with_only_a_users_id_make_one_person_one_user(tmp_path):
    for day in (1, 2, 3):
        save(tmp_path, f"user_id,t,lat,lon\nann,{day},1,1\nbob,{day},2,2\n", f"{day}.csv")
    reading = io.read(tmp_path, io.ReadOptions(same_ids="separate"), by_user=True)
    (shard,) = reading.data
    assert (len(shard), len(set(shard.users)), reading.report.users) == (6, 2, 2)


def test_a_file_beside_its_packed_self_is_refused_and_a_copy_is_warned_of(tmp_path):
    save(tmp_path, GPX, "a.gpx")
    save(tmp_path, zipped({"b.gpx": GPX}), "old.zip")
    assert "'b.gpx', start like copies" in said(io.read(tmp_path))
    schema = io.guess_schema(tmp_path / "a.gpx")
    save(tmp_path, gzip.compress(GPX.encode()), "a.gpx.gz")
    with pytest.raises(InvalidInput, match=r"a\.gpx\.gz: it is .*a\.gpx again"):
        io.read(tmp_path)
    both = io.read(f"{tmp_path}/a.*", io.ReadOptions(schema=schema))
    assert trips(both) == 2 * TRIPS
    assert "have the name of another, and both were read" in said(both)


@pytest.mark.parametrize(
    ("names", "warned"),
    [(["ann/1", "bob/1"], False), (["ann/2023/1", "ann/2024/1", "bob/2022/1"], True)],
)
def test_folders_of_users_that_do_not_lie_side_by_side_get_a_warning(tmp_path, names, warned):
    for number, name in enumerate(names):
        save(tmp_path, f"lat,lon\n1,1\n2,{number}\n", f"{name}.csv")
    reading = io.read(tmp_path, io.ReadOptions(user_from="folder"))
    assert ("lie in different places" in said(reading)) == warned
