"""The kinds of file that people bring, each read right both by guessing and under its schema."""

import json

import pytest
from io_support import load, said, save, times, trips, units
from test_io_geometry import GPX, collection, feature, gpx

from dptraj_opendp import io
from dptraj_opendp.core.errors import InvalidInput

A, B, C = (-3.7, 40.4), (-3.6, 40.5), (-3.5, 40.6)
LINE = {"type": "LineString", "coordinates": [A, B]}


def cell(value):
    return '"' + json.dumps(value).replace('"', '""') + '"'


def fix(point, second):
    return {"lng": point[0], "lat": point[1], "ts": 1700000000 + second}


KINDS = {
    "hemispheres": ("lat,lat_dir,lon,lon_dir\n40.4,N,3.7,W\n40.5,S,3.6,e\n", [[A, (3.6, -40.5)]]),
    "hemispheres under any name": ("y,p,x,q\n40.4,North,3.7,West\n", [[A]]),
    "a lone column of letters": ("lat,lon,smoker\n40.4,-3.7,S\n", [[A]]),
    "a name with the axes": ('ride,lat_lon\n1,"[[40.4,-3.7],[40.5,-3.6]]"\n', [[A, B]]),
    "such a name over WKT": ('ride,latlng\n1,"LINESTRING (-3.7 40.4, -3.6 40.5)"\n', [[A, B]]),
    "a pair in a cell": ('time,where\n1,"40.4, -3.7"\n2,"40.5, -3.6"\n', [[A, B]]),
    "a pair in brackets": ('time,location\n1,"(40.4, -3.7)"\n', [[A]]),
    "a pair that must be longitude first": ('t,position\n1,"139.7,35.6"\n', [[(139.7, 35.6)]]),
    "an outlier": ("visible,lat,lon\ntrue,40.4,-3.7\nFALSE,1,1\n,40.5,-3.6\n", [[A, B]]),
    "GeoJSON in a cell": (
        f"shape\n{cell(LINE)}\n{cell(feature('LineString', [B, C]))}\n",
        [[A, B], [B, C]],
    ),
    "points in a cell": (f"trip,path\n1,{cell([fix(B, 9), fix(A, 1)])}\n", [[A, B]]),
    "names in a comment": ("# object_id t lon lat\nk,1,-3.7,40.4\nk,2,-3.6,40.5\n", [[A, B]]),
    "two ends": (
        "pickup_longitude,pickup_latitude,dropoff_longitude,dropoff_latitude,taxi\n"
        "-3.7,40.4,-3.6,40.5,7\n-3.6,40.5,,,7\n",
        [[A, B], [B]],
    ),
    "a wide title above such names": ('Trips,\nof,May\nt,latlng\n1,"40.4,-3.7"\n', [[A]]),
    "two ends, named last": ("lat_o,lon_o,lat_d,lon_d\n40.4,-3.7,40.5,-3.6\n", [[A, B]]),
    "R's row names": ('"trip","lon","lat"\n"12",1,-3.7,40.4\n"40",1,-3.6,40.5\n', [[A, B]]),
    "R's row numbers": ("lon lat\n1 -3.7 40.4\n2 -3.6 40.5\n", [[A, B]]),
    "unpadded times": (
        "seen,lon,lat\n2021-3-4 10:2:0,-3.6,40.5\n2021-3-4 9:7:5,-3.7,40.4\n",
        [[A, B]],
    ),
    "whole degrees": ("lat_e6,lon_e6\n40400000,-3700000\n", [[A]]),
    "rows under keys": (
        json.dumps({"tags": [{"a": 1}], "export": {"fixes": [fix(B, 9), fix(A, 1)]}}),
        [[A, B]],
    ),
    "features under a key": (json.dumps({"result": json.loads(collection(LINE))}), [[A, B]]),
    "trips that hold their points": (
        json.dumps({"rides": [{"ride_id": n, "gps": [fix(B, 9), fix(A, 1)]} for n in (1, 2)]}),
        [[A, B], [A, B]],
    ),
    "trips that hold a collection": (
        json.dumps(
            [
                {
                    "route": json.loads(
                        collection(feature("Point", B, time=2), feature("Point", A, time=1))
                    )
                }
            ]
        ),
        [[A, B]],
    ),
    "a moving point": (
        json.dumps(
            {
                "type": "Feature",
                "geometry": None,
                "temporalGeometry": {
                    "type": "MovingPoint",
                    "datetimes": ["2020-01-01T00:00:09Z", "2020-01-01T00:00:01Z"],
                    "coordinates": [B, A],
                },
            }
        ),
        [[A, B]],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_read_right_with_and_without_a_schema(tmp_path, kind):
    text, expected = KINDS[kind]
    path = save(tmp_path, text, "input.txt")
    guessed = io.read(path, keep_times=True)
    assert trips(guessed) == expected
    io.guess_schema(path).save(tmp_path / "schema")
    pinned = io.read(path, io.ReadOptions(schema=tmp_path / "schema"), keep_times=True)
    assert units(pinned) == units(guessed)


def test_the_order_in_a_pair_is_shown_as_a_guess_and_can_be_turned(tmp_path):
    text = KINDS["a pair in a cell"][0]
    assert "latitude first (--swap-axes)" in said(load(tmp_path, text))
    assert trips(load(tmp_path, text, swap_axes=True)) == [[A[::-1], B[::-1]]]
    assert trips(load(tmp_path, KINDS["a name with the axes"][0], swap_axes=True)) == [[A, B]]


def test_two_ends_have_their_times_and_are_never_turned_round(tmp_path):
    text = "started_at,ended_at,start_lng,start_lat,end_lng,end_lat\n10,70,1,1,2,2\n50,20,3,3,4,4\n"
    reading = load(tmp_path, text, keep_times=True)
    assert trips(reading) == [[(1, 1), (2, 2)], [(3, 3), (4, 4)]]
    assert times(reading) == [10, 70, 50, 50]


def test_a_last_column_without_a_name_is_not_taken_for_row_names(tmp_path):
    with pytest.raises(InvalidInput, match="name every column"):
        load(tmp_path, "id,lat,lon\n1,40.4,-3.7,650\n2,40.5,-3.6,660\n")


def stamped(*stamps):
    points = "".join(f'<trkpt lat="1" lon="1"><time>{stamp}</time></trkpt>' for stamp in stamps)
    return gpx(f"<trk>{points}</trk>")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("time,lat,lon\n235950,1,1\n000004,2,2\n", "may be a clock"),
        ("time,lat,lon\n86370,1,1\n86400,2,2\n", None),
        (
            stamped("2019-04-06T10:00:00Z", "1999-08-22T10:00:01Z", "2019-04-06T10:00:02Z"),
            "1999-08",
        ),
        (
            stamped("2038-11-21T10:00:00Z", "2019-04-06T10:00:01Z", "2019-04-06T10:00:02Z"),
            "2038-11",
        ),
        (stamped("2019-04-06T10:00:00Z", "2020-04-06T10:00:01Z"), None),
        ("lat,lon,is_outlier\n1,1,false\n2,2,true\n", "marks some rows as bad"),
    ],
)
def test_what_may_put_points_wrong_is_warned_of(tmp_path, text, warning):
    warnings = [w for w in load(tmp_path, text).report.warnings if "trajectory id" not in w]
    assert [warning in text for text in warnings] == [True] * (warning is not None)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("NMEA", "$GNRMC,081836,A,3751.65,S,14507.36,E,000.0,360.0,130998,011.3,E*62\n"),
        ("FIT", b"\x0e\x10\x00\x00\x00\x00\x00\x00.FIT\x00\x00"),
        ("TCX", '<?xml version="1.0"?>\n<TrainingCenterDatabase/>'),
    ],
)
def test_a_format_that_is_not_read_is_named_with_a_way_to_convert_it(tmp_path, name, content):
    with pytest.raises(InvalidInput, match=f"{name} is not read.*gpsbabel"):
        load(tmp_path, content, "log.txt")
    for number in (1, 2):
        save(tmp_path / "export", content, f"{number}.{name.lower()}")
    with pytest.raises(InvalidInput, match=f"{name} is not read"):
        io.read(tmp_path / "export")


def test_every_file_of_a_folder_is_read_or_counted(tmp_path):
    for number, name in enumerate(["_a.gpx", "_user/b.gpx", ".c.gpx", "_temporary/d.gpx"]):
        save(tmp_path, GPX.replace("é", str(number)), name)
    for name in ("ReadMe first.txt", "data_notes.txt", "_SUCCESS"):
        save(tmp_path, "Some words\nabout the data\n", name)
    for options in (io.ReadOptions(), io.ReadOptions(schema=io.guess_schema(tmp_path))):
        report = io.read(tmp_path, options).report
        assert (report.trajectories, report.dropped["files that were passed over"]) == (4, 5)


SMALL = {
    "csv": lambda x: f"time,lon,lat\n2,{x},2\n\n1,{x},1\n",
    "jsonl": lambda x: f'{{"t":2,"lon":{x},"lat":2}}\n\n{{"t":1,"lon":{x},"lat":1,"a":"\\n"}}\n',
    "geojson": lambda x: collection(feature("Point", [x, 1]), feature("Point", [x, 2])),
    "gpx": lambda x: gpx(f'<trk/><rte><rtept lon="{x}" lat="1"/><rtept lon="{x}" lat="2"/></rte>'),
    "plt": lambda x: "Geolife\n" * 6 + f"1,{x},0,0,39744.1\n\n2,{x},0,0,39744.2\n",
}


@pytest.mark.parametrize("suffix", SMALL)
def test_small_files_that_are_parsed_together_keep_their_own_trips_and_users(tmp_path, suffix):
    for x in range(1, 6):
        save(tmp_path, SMALL[suffix](x), f"user {x // 2}/{x}.{suffix}")
    reading = io.read(tmp_path, io.ReadOptions(user_from="folder"), by_user=True)
    assert trips(reading) == [[(x, 1), (x, 2)] for x in range(1, 6)]
    assert sorted(len(unit) - 1 for unit in units(reading)) == [1, 2, 2]


def test_a_fault_among_small_files_names_its_own(tmp_path):
    for x in range(1, 6):
        save(tmp_path, SMALL["csv"](x) + "3,1,1,extra\n" * (x == 4), f"{x}.csv")
    with pytest.raises(InvalidInput, match=r"4\.csv: a row has more"):
        io.read(tmp_path)
