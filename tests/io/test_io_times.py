import math
from datetime import UTC, datetime, timedelta, timezone

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from io_support import load, said, times, trips

from dptraj_opendp import io
from dptraj_opendp.core.errors import InvalidInput

FORMS = {
    "ISO": datetime.isoformat,
    "ISO without a zone": lambda t: f"{t:%Y-%m-%d %H:%M:%S}",
    "ISO with Z": lambda t: f"{t:%Y-%m-%dT%H:%M:%S}.000Z",
    "mixed zones": lambda t: t.astimezone(timezone(timedelta(minutes=t.second * 15 - 420))),
    "zone by name": lambda t: f"{t:%Y-%m-%d %H:%M:%S} UTC",
    "slashes": lambda t: f"{t:%Y/%m/%d %H:%M:%S}",
    "dots": lambda t: f"{t:%d.%m.%Y %H:%M:%S}",
    "day first": lambda t: f"{t:%d/%m/%Y %H:%M:%S}",
    "short year": lambda t: f"{t:%d/%m/%y %H:%M:%S}",
    "American": lambda t: f"{t.month}/{t.day}/{t:%Y %I:%M:%S %p}",
    "month name": lambda t: f"{t:%a, %d %b %Y %H:%M:%S} GMT",
    "month name first": lambda t: f"{t:%B %d, %Y %H:%M:%S}",
    "compact": lambda t: f"{t:%Y%m%d%H%M%S}",
    "seconds": lambda t: int(t.timestamp()),
    "milliseconds": lambda t: int(t.timestamp()) * 10**3,
    "nanoseconds": lambda t: int(t.timestamp()) * 10**9,
    "spreadsheet days": lambda t: t.timestamp() / 86400 + 25569,
}
ANCHOR = datetime(2024, 3, 31, 0, 30, 7, tzinfo=UTC)
moments = st.integers(10**9, 2 * 10**9).map(lambda s: datetime.fromtimestamp(s, UTC))


def table(stamps):
    return "time,lat,lon\n" + "".join(f'"{s}",1,{n}\n' for n, s in enumerate(stamps, 1))


def order(reading):
    return [int(lon) for lon, _ in trips(reading)[0]]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_time_gives_the_same_seconds(tmp_path, form):
    stamps = [ANCHOR + timedelta(seconds=s) for s in (43_000, 0, 90_013, -5_000_021)]
    reading = load(tmp_path, table(map(FORMS[form], stamps)), keep_times=True)
    assert times(reading) == pytest.approx(sorted(t.timestamp() for t in stamps), abs=1e-3, rel=0)
    assert order(reading) == [4, 2, 1, 3]


@given(stamps=st.lists(moments, max_size=4), form=st.sampled_from(list(FORMS)))
def test_any_time_is_read_back(stamps, form):
    stamps = [ANCHOR, ANCHOR, *stamps]
    frame = pl.DataFrame({"time": [str(FORMS[form](t)) for t in stamps], "x": 1, "y": 1})
    expected = sorted(t.timestamp() for t in stamps)
    assert times(io.from_table(frame, keep_times=True)) == pytest.approx(expected, abs=1e-3, rel=0)


FRACTIONS = ["", ".5", ".025", ".123456", ".123456789", ",5"]
ZONES = ["", "Z", "+00:00", "-03:30", "+0545", "+14"]
iso_stamps = st.builds(
    "{0:%Y-%m-%d}{1}{0:%H:%M:%S}{2}{3}".format,
    moments,
    *map(st.sampled_from, ("T ", FRACTIONS, ZONES)),
)


def seconds_of(stamps):
    frame = pl.DataFrame({"trip": range(len(stamps)), "time": stamps, "x": 1, "y": 1})
    roles = io.Columns(trajectory="trip", time="time", lon="x", lat="y")
    options = io.ReadOptions(schema=io.Schema(format="table", columns=roles))
    [shard] = io.from_table(frame, options, keep_times=True).data
    return shard.times.tolist()


@given(st.lists(iso_stamps, min_size=1, max_size=5))
def test_iso_times_in_mixed_spellings_are_read_as_python_reads_them(stamps):
    parsed = map(datetime.fromisoformat, stamps)
    expected = [t.replace(tzinfo=t.tzinfo or UTC).timestamp() for t in parsed]
    assert seconds_of(stamps) == pytest.approx(expected, abs=2e-6, rel=0)


@pytest.mark.parametrize("tail", ["5", ".5.5", ".", "+1", "ZZ", " and so on"])
@pytest.mark.parametrize("first", ["2024-01-31T10:00:00", "2024-01-31 10:00:00.5Z", "7"])
def test_an_iso_time_that_goes_on_oddly_is_no_time_after_any_other(first, tail):
    assert math.isnan(seconds_of([first, "2024-01-31T10:00:00" + tail])[1])


def test_dates_that_can_be_read_in_two_ways_need_the_option(tmp_path):
    text = table(["01/02/2024 10:00", "02/01/2024 10:00"])
    with pytest.raises(InvalidInput, match=r"01/02/2024 can be read in two ways.*--date-order"):
        load(tmp_path, text)
    assert order(load(tmp_path, text, date_order="day-first")) == [2, 1]
    assert order(load(tmp_path, text, date_order="month-first")) == [1, 2]


def test_open_dates_are_read_if_the_choice_changes_nothing(tmp_path):
    text = table(["02/07/2013 00:01", "01/07/2013 23:59"])
    assert order(load(tmp_path, text)) == [2, 1]
    assert "day-first was taken" in said(load(tmp_path, text))
    assert io.guess_schema(tmp_path).date_order == "day-first"
    with pytest.raises(InvalidInput, match="--date-order"):
        load(tmp_path, text, keep_times=True)


def test_one_telling_date_in_any_file_settles_the_order(tmp_path):
    (tmp_path / "a.csv").write_text(table(["01/02/2024 10:00", "02/01/2024 10:00"]))
    (tmp_path / "b.csv").write_text(table(["02/13/2024 10:00"]))
    reading = io.read(tmp_path)
    assert order(reading) == [1, 2]
    assert "month-first" in said(reading)
    (tmp_path / "c.csv").write_text(table(["13/02/2024 10:00"]))
    with pytest.raises(InvalidInput, match="different orders"):
        io.read(tmp_path)


def test_a_clock_change_is_ordered_by_the_zone_and_never_fails(tmp_path):
    assert order(load(tmp_path, table(["2024-10-27T02:10+01:00", "2024-10-27T02:50+02:00"]))) == [
        2,
        1,
    ]
    assert order(load(tmp_path, table(["2024-03-31 03:00:00", "2024-03-31 02:30:00"]))) == [2, 1]


def test_a_time_of_day_is_joined_to_its_date(tmp_path):
    text = "date,time,lat,lon\n2024-02-01,00:01:00,1,1\n2024-01-31,23:59:00,1,2\n"
    assert order(load(tmp_path, text)) == [2, 1]
    assert "no date" in said(load(tmp_path, text, date_column="none"))
    digits = text.replace(":", "")
    with pytest.raises(InvalidInput, match="--time-format"):
        load(tmp_path, digits)
    assert order(load(tmp_path, digits, time_format="%Y-%m-%d %H%M%S")) == [2, 1]


def test_a_few_unreadable_times_stay_in_place_and_many_are_refused(tmp_path):
    reading = load(tmp_path, table([30, "soon", 10, "", 20]))
    assert order(reading) == [4, 3, 5, 2, 1]
    assert "'soon'" in said(reading)
    odd = table(["9h30 2024.032", "8h30 2024.032", "7h30 2024.033"])
    with pytest.raises(InvalidInput, match="--time-format"):
        load(tmp_path, odd)
    assert order(load(tmp_path, odd, time_format="%Hh%M %Y.%j")) == [2, 1, 3]
    assert order(load(tmp_path, odd, time_column="none")) == [1, 2, 3]
    with pytest.raises(InvalidInput, match="--time-format"):
        load(tmp_path, odd, time_format="%Q")


def test_the_unit_can_be_pinned(tmp_path):
    assert times(load(tmp_path, table([0, 1500]), keep_times=True, time_unit="ms")) == [0, 1.5]


def test_times_in_two_units_are_reported(tmp_path):
    assert "another unit" in said(load(tmp_path, table([1704103200, 1704103100000, 1704103300])))


def test_the_owner_is_told_if_there_are_no_times_to_keep(tmp_path):
    assert "no times" in said(load(tmp_path, "lat,lon\n1,1\n", keep_times=True))
