import csv
import io as stdlib_io
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from io_support import CSV, TRIPS, load, said, trips

from dptraj_opendp import io
from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.core.errors import InvalidArgument, InvalidInput
from dptraj_opendp.ingest import files as sources


def decimal_commas(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text)


def each_cell(change, text=CSV):
    return "".join(",".join(map(change, line.split(","))) + "\n" for line in text.splitlines())


SAVED_AS = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16 without a mark": CSV.encode("utf-16-be"),
    "UTF-32": CSV.encode("utf-32"),
    "code page in the ids": CSV.replace("\na,", "\né,").replace("\nb,", "\nè,").encode("cp1252"),
    "Windows line ends": CSV.replace("\n", "\r\n"),
    "Mac line ends": CSV.replace("\n", "\r"),
    "no last line end": CSV.strip(),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "aligned spaces": CSV.replace(" ", "T").replace(",", "   "),
    "numpy's comment header": "# " + CSV.replace(" ", "T").replace(",", " "),
    "semicolons and decimal commas": decimal_commas(CSV.replace(",", ";")),
    "quoted decimal commas": decimal_commas(each_cell('"{}"'.format)),
    "separator line": "sep=;\n" + CSV.replace(",", ";"),
    "title": "Trips, with lat and lon\nExported: 2024-02-02\n\n" + CSV,
    "blank rows": "\n" + CSV.replace("\n", "\n\n  \n,,,,,\n"),
    "stray spaces": each_cell(" {} ".format),
    "spaces around quotes": each_cell(' "{}" '.format),
    "one id with a space": CSV.replace("\na,", "\na ,", 1),
    "one id as a float": CSV.replace("\na,", "\n7.0,", 1).replace("\na,", "\n7,"),
    "one id decomposed": CSV.replace("\na,", "\ne\u0301,", 1).replace("\na,", "\né,"),
    "line break in a cell": CSV.replace(",x\n", ',"x\nb,u2,,1,1,""y"""\n'),
    "inch marks": CSV.replace(",x\n", ',5" wheel\n'),
    "wrapped heading": CSV.replace("lat,", '"Latitude\n(deg)",'),
    "worded header": CSV.replace("trip_id", "Trip ID").replace("lon,", "GPS Longitude [°],"),
    "trailing separator": CSV.replace("x\n", "x,\n"),
    "typographic minus": CSV.replace(",-8", ",\u22128"),
    "hemispheres": re.sub(r",(41\.\d+),-(8\.\d+)", r",\1 N,\2°W", CSV),
    "total row": CSV + "Total,,,50,-40,\n",
    "header repeated": CSV + CSV.splitlines()[0],
    "unusual time name": CSV.replace("timestamp", "seen"),
    "code fence": f"```csv\n{CSV}```\n",
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_resaved_table_reads_as_the_clean_one(tmp_path, way):
    reading = load(tmp_path, SAVED_AS[way])
    assert trips(reading) == TRIPS
    assert reading.report.users == 2


@pytest.mark.parametrize("way", ["UTF-16", "code page in the ids", "line break in a cell"])
@pytest.mark.parametrize("size", [1, 7])
def test_the_edges_of_blocks_change_nothing(tmp_path, monkeypatch, way, size):
    monkeypatch.setattr(sources, "HEAD_SIZE", 180)
    monkeypatch.setattr(sources, "BLOCK_SIZE", size)
    assert trips(load(tmp_path, SAVED_AS[way])) == TRIPS


@given(
    notes=st.lists(st.text(' ",;\t\nxé1', max_size=8), min_size=5, max_size=5),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_no_text_in_another_column_changes_the_trips(tmp_path_factory, notes, delimiter, quoting):
    rows = [line.split(",")[:-1] for line in CSV.splitlines()]
    text = stdlib_io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(
        [note, *row] for note, row in zip(["note", *notes], rows, strict=True)
    )
    assert trips(load(tmp_path_factory.getbasetemp(), text.getvalue())) == TRIPS


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("id,vehicle_id,trip_id,timestamp,latitude,longitude", ("trip_id", "vehicle_id")),
        ("BaseDateTime,LON,LAT,MMSI", ("MMSI", "MMSI")),
        ("tid,uid,datetime,lat,lng", ("tid", "uid")),
        ("id,t,x,y", ("id", None)),
        ("id,taxi_id,t,x,y", ("taxi_id", "taxi_id")),
        ("icao24,track,time,lat,lon", ("icao24", "icao24")),
        ("driver_id,vehicle_id,time,lat,lon", ("driver_id", "driver_id")),
    ],
)
def test_ids_are_recognised_by_name(names, expected):
    columns = io.recognise_columns(names.split(","))
    assert (columns.trajectory, columns.user) == expected


@pytest.mark.parametrize("role", ["user_column", "trajectory_column"])
def test_an_only_id_is_both_whichever_it_is_named_as(role):
    columns = io.recognise_columns(["MMSI", "LAT", "LON"], io.ReadOptions(**{role: "mmsi"}))
    assert (columns.trajectory, columns.user) == ("MMSI", "MMSI")


def test_degrees_beat_x_and_y():
    columns = io.recognise_columns(["x", "y", "gps_lat", "gps_lon"])
    assert (columns.lon, columns.lat) == ("gps_lon", "gps_lat")


@pytest.mark.parametrize(("ids", "count"), [("1234", 1), ("1122", 2)])
def test_a_column_called_id_is_the_trajectory_unless_it_numbers_rows(tmp_path, ids, count):
    reading = load(tmp_path, "id,lat,lon\n" + "".join(f"{i},41,-8\n" for i in ids))
    assert reading.report.trajectories == count
    assert ("--trajectory-column" in said(reading)) == (count == 1)


def test_known_layouts_need_no_header(tmp_path):
    cab = load(tmp_path, "37.7 -122.4 1 1212507397\n37.8 -122.3 0 1212507337\n")
    assert trips(cab) == [[(-122.3, 37.8), (-122.4, 37.7)]]
    assert "Cabspotting" in said(cab)
    taxi = load(tmp_path, "1,2008-02-02 15:36:08,116.5,39.9\n2,2008-02-02 15:46:08,116.6,39.8\n")
    assert trips(taxi) == [[(116.5, 39.9)], [(116.6, 39.8)]]


def test_other_tables_without_a_header_are_read_by_position(tmp_path):
    rows = CSV.split("\n", 1)[1]
    with pytest.raises(InvalidInput, match=r"no header.*--lon-column"):
        load(tmp_path, rows)
    positions = {"trajectory_column": 1, "time_column": "3", "lat_column": 4, "lon_column": 5}
    assert trips(load(tmp_path, rows, **positions)) == TRIPS


def test_pinned_options_leave_nothing_to_guess(tmp_path):
    text = ("Title\n" + decimal_commas(CSV.replace(",", ";"))).replace("x", "ж").encode("cp1251")
    assert len(load(tmp_path, text).report.guesses) == 4
    pins = {"encoding": "cp1251", "delimiter": ";", "decimal": "comma", "skip_rows": 1}
    reading = load(tmp_path, text, **pins)
    assert (trips(reading), reading.report.guesses) == (TRIPS, ())


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,b\n1,2\n", {}, "no longitude and latitude among the columns 'a', 'b'"),
        (CSV, {"user_column": "owner"}, "no column 'owner'"),
        (CSV, {"lon_column": "lat", "lat_column": "lat"}, "one column"),
        (CSV.replace("note", "LAT"), {}, "could each be the lat.*--lat-column"),
        (decimal_commas(CSV), {}, "more than the table's 6 fields"),
        (CSV + 'c,u,,1,1,"open\n', {}, "never closed"),
        (CSV.replace("\na,", "\n1.37E+18,"), {}, "rounded the id"),
        (CSV.replace("41.", "41.000."), {}, "not a number"),
        ('x,y\n"1,234","5,678"\n', {"planar": True}, "decimals or thousands.*--decimal"),
        (CSV.replace("x", "é").encode("cp1252"), {"encoding": "utf-8"}, "--encoding"),
        (bytes(range(256)) * 4, {}, "not text"),
    ],
)
def test_a_refusal_is_one_line_with_the_file_and_the_cause(tmp_path, text, options, message):
    with pytest.raises(InvalidInput, match=f"input.csv: .*{message}") as error:
        load(tmp_path, text, **options)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(("decimal", "x"), [("point", 1234), ("comma", 1.234)])
def test_the_decimal_option_settles_a_planar_comma(tmp_path, decimal, x):
    assert trips(load(tmp_path, 'x,y\n"1,234",0\n', planar=True, decimal=decimal)) == [[(x, 0)]]


@pytest.mark.parametrize(
    "options",
    [
        {"delimiter": ";;"},
        {"encoding": "hex"},
        {"same_ids": "both"},
        {"skip_rows": -1},
        {"user_column": "u", "user_from": "file"},
    ],
)
def test_a_bad_option_is_refused_when_it_is_made(options):
    with pytest.raises(InvalidArgument):
        io.ReadOptions(**options)


def test_impossible_points_are_dropped_and_counted(tmp_path):
    bad = "a,u1,,0,0,\na,u1,,400,-8,\na,u1,,,-8,\nc,u3,,#REF!,-8,\n,u1,,41,-8,\n"
    reading = load(tmp_path, CSV + bad)
    assert trips(reading) == TRIPS
    assert reading.report.users == 2
    assert reading.report.dropped == {
        "points at (0, 0)": 1,
        "points outside the range of degrees": 1,
        "points with a missing or unreadable coordinate": 2,
        "points without a trajectory id": 1,
        "trajectories without a usable point": 1,
    }
    assert "#REF!" in said(reading)


def test_planar_points_are_not_held_to_degrees(tmp_path):
    text = "x,y\n0,0\n500000,4000000\n700000,4000000\n"
    assert "--planar" in said(load(tmp_path, text))
    assert load(tmp_path, text, box=Box(0, 0, 1, 1, planar=True)).report.points == 3


def test_a_header_alone_is_an_empty_data_set(tmp_path):
    reading = load(tmp_path, CSV.splitlines()[0])
    assert (trips(reading), reading.report.users) == ([], 0)
    assert [len(shard.users) for shard in reading.data] == [0]


def test_the_owner_is_told_of_swapped_axes_and_of_an_empty_box(tmp_path):
    box = Box(-9, 41, -8.55, 42)
    right = load(tmp_path, CSV, box=box).report
    assert (right.trajectories_in_box, right.points_in_box, right.warnings) == (1, 3, ())
    swapped = CSV.replace("lat,lon", "lon,lat")
    assert re.search("swapped.*no point is in the box", said(load(tmp_path, swapped, box=box)))
    assert trips(load(tmp_path, swapped, swap_axes=True)) == TRIPS
    assert "swapped" in said(load(tmp_path, "lat,lon\n-122.4,37.7\n"))
    assert "swapped" not in said(load(tmp_path, CSV, box=Box(0, 0, 1, 1)))


def test_a_box_may_cross_the_antimeridian(tmp_path):
    text = "lat,lon\n-17,179\n-17,-179\n-17,181\n-17,0\n"
    assert load(tmp_path, text, box=Box(170, -20, 190, -10)).report.points_in_box == 3


def test_an_id_under_two_users_is_never_split_silently(tmp_path):
    text = CSV.replace("a,u1", "a,", 1)
    reading = load(tmp_path, text)
    assert reading.report.trajectories == 3
    assert "--user-column none" in said(reading)
    assert trips(load(tmp_path, text, user_column="none")) == TRIPS


@pytest.mark.parametrize(
    "row", ["a,2024-02-02,41.1,-8.1,x", "a,u1,2024-02-02,41,1,-8,", "a,u1,,41,-8"]
)
def test_a_row_of_another_width_is_reported(tmp_path, row):
    assert "1 rows have another number of fields" in said(load(tmp_path, CSV + row))


@pytest.mark.parametrize("way", ["blank rows", "trailing separator", "line break in a cell"])
def test_harmless_rows_raise_no_warning(tmp_path, way):
    assert load(tmp_path, SAVED_AS[way]).report.warnings == ()


def test_a_file_of_bare_wkt_has_a_trip_on_each_line(tmp_path):
    text = "LINESTRING (1 2, 3 4)\nLINESTRING (5 6, 7 8)\n"
    assert trips(load(tmp_path, text, "a.txt")) == [[(1, 2), (3, 4)], [(5, 6), (7, 8)]]
