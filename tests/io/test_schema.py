import gzip
import tomllib
import zipfile

import attrs
import polars as pl
import pytest
from io_support import CSV, TRIPS, said, save, table_of, trips, units
from test_io_files import PACKERS, parquet
from test_io_geometry import DAT, DOCUMENTS, GPX, PLT, porto
from test_io_text_tables import SAVED_AS
from test_io_times import ANCHOR, FORMS, table

from dptraj_opendp import io
from dptraj_opendp.core.errors import InvalidArgument, InvalidInput

FILES = {
    **{f"{way}.csv": text for way, text in SAVED_AS.items()},
    **{f"{layout}.json": text for layout, text in DOCUMENTS.items()},
    **{f"{form}.csv": table([spell(ANCHOR)] * 2) for form, spell in FORMS.items()},
    **{f"packed.csv.{suffix}": PACKERS[suffix](CSV.encode()) for suffix in ("gz", "gz.zip")},
    "header with a last separator.csv": CSV.replace("note", "note,"),
    "no header.txt": "37.7 -122.4 1 1212507397\n37.8 -122.3 0 1212507337\n",
    "trips.csv": porto(TRIPS),
    "a.parquet": parquet(table_of(TRIPS)),
    "a.gpx": GPX.encode("utf-16"),
    "a.dat": DAT,
    "a.plt": PLT,
}
POINTS = io.Columns(trajectory="trip_id", user="user_id", time="timestamp", lon="lon", lat="lat")
SCHEMA = io.Schema(format="csv", columns=POINTS)


def under(schema, path, **keywords):
    return io.read(path, io.ReadOptions(schema=schema), keep_times=True, **keywords)


@pytest.mark.parametrize("name", FILES)
def test_a_saved_schema_reads_what_the_guesses_read_and_guesses_nothing(tmp_path, name):
    path, saved = save(tmp_path, FILES[name], name), tmp_path / "schema.toml"
    schema = io.guess_schema(path)
    schema.save(saved)
    assert io.Schema.load(saved) == schema
    guessed, pinned = io.read(path, keep_times=True), under(saved, path)
    assert units(pinned) == units(guessed)
    assert units(pinned)
    assert (pinned.report.guesses, pinned.report.columns) == ((), guessed.report.columns)


def test_a_schema_holds_nothing_of_the_records(tmp_path):
    other = CSV.replace("u1", "zoe").replace("41.", "12.") + "c,u9,2020-05-05 10:00:00,1,2,y\n"
    for name, text in (("one", CSV), ("other", other)):
        io.guess_schema(save(tmp_path, text, f"{name}.csv")).save(tmp_path / name)
    assert (tmp_path / "one").read_text() == (tmp_path / "other").read_text()


def test_odd_names_stay_text_in_the_file(tmp_path):
    name = 'a"\n[x]\\\x7f\u202e é'
    schema = attrs.evolve(SCHEMA, columns=attrs.evolve(POINTS, user=name), delimiter="tab")
    schema.save(tmp_path / "s")
    text = (tmp_path / "s").read_text(encoding="utf-8")
    assert all(line.isprintable() for line in text.split("\n"))
    assert tomllib.loads(text)["columns"]["user"] == name
    for encoding in ("utf-8-sig", "utf-16"):
        resaved = save(tmp_path, text.replace("\n", "\r\n").encode(encoding), "resaved")
        assert io.Schema.load(resaved) == schema


XY = '\n[columns]\nlon = "x"\nlat = "y"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV, "not a schema in TOML"),
        ("", "has a format"),
        ('version = 2\nformat = "csv"', "upgrade"),
        ('format = "xls"' + XY, "format must be one of"),
        ('format = "csv"\ndelimeter = ";"' + XY, "'delimeter' is unknown"),
        ('format = "csv"' + XY + "planar = true", "'planar' is unknown there"),
        ('format = "csv"\nplanar = "no"' + XY, "true or false"),
        ('format = "csv"\nencoding = 8' + XY, "not a text encoding"),
        ('format = "csv"\nencoding = "iso2022_jp"' + XY, "one record can change"),
        ('format = "csv"\nheader = false' + XY, "names must list"),
        ('format = "csv"\nrecord = "line"' + XY, "needs a geometry"),
        ('format = "csv"\ntime_format = "%H:%Q"' + XY, "no strftime pattern"),
        ('format = "csv"\n[columns]\nlon = 1\nlat = 2', "must be text"),
        ('format = "csv"', "lon and lat"),
        ('format = "gpx"' + XY, "has no columns"),
    ],
)
def test_a_bad_schema_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(InvalidArgument, match=f"s.toml: .*{message}"):
        io.ReadOptions(schema=save(tmp_path, text, "s.toml"))


def test_options_beside_a_schema_must_agree_with_it():
    io.ReadOptions(schema=SCHEMA, encoding="UTF8", user_column="USER_ID", step_column="none")
    assert io.ReadOptions(schema=attrs.evolve(SCHEMA, planar=True)).planar
    for option in ({"user_column": "none"}, {"delimiter": ";"}, {"planar": True}):
        with pytest.raises(InvalidArgument, match="disagrees with the schema"):
            io.ReadOptions(schema=SCHEMA, **option)


def test_what_no_record_can_cause_is_refused(tmp_path):
    with pytest.raises(InvalidInput, match="no such file"):
        under(SCHEMA, tmp_path / "absent.csv")
    with pytest.raises(InvalidInput, match="column 'lon' is not among"):
        under(SCHEMA, save(tmp_path, CSV.replace("lon", "x")))
    with pytest.raises(InvalidInput, match="cut short"):
        under(SCHEMA, save(tmp_path, gzip.compress(CSV.encode())[:-9], "a.csv.gz"))


def test_a_cap_without_a_user_is_refused_before_anything_is_read(tmp_path):
    schema = attrs.evolve(SCHEMA, columns=attrs.evolve(POINTS, user=None))
    with pytest.raises(InvalidArgument, match="names no user"):
        under(schema, tmp_path / "absent.csv", by_user=True)


def test_no_records_at_all_still_have_the_schemas_users(tmp_path):
    (tmp_path / "folder").mkdir()
    for path in (save(tmp_path, ""), tmp_path / "folder"):
        report = under(SCHEMA, path, by_user=True).report
        assert (report.trajectories, report.user_column) == (0, "user_id")


def test_what_does_not_fit_is_dropped_and_counted(tmp_path):
    rows = 'c,u3,,1,1,x,y\nd,u3,1,1\ne,u3,,1,1,"open\n1.37E+18,u3,,1,1,x\n'
    reading = under(SCHEMA, save(tmp_path, CSV + rows))
    assert trips(reading) == TRIPS
    assert reading.report.dropped == {
        "malformed records": 1,
        "points without a trajectory id": 1,
        "rows with another number of fields than the table": 2,
    }


def test_rounded_users_are_not_pooled_into_one(tmp_path):
    text = CSV.replace("u1", "1.37E+18").replace("u2", "1.37E+18")
    assert under(SCHEMA, save(tmp_path, text), by_user=True).report.users == 0


def test_the_order_of_day_and_month_is_the_schemas_alone(tmp_path):
    path = save(tmp_path, table(["01/02/2024 10:00", "02/01/2024 10:00", "02/13/2024 10:00"]))
    schema = io.guess_schema(path)
    assert schema.date_order == "month-first"
    assert "3 times are not understood" in said(under(attrs.evolve(schema, date_order=None), path))


def test_files_that_differ_have_no_one_schema(tmp_path):
    save(tmp_path, CSV, "a.csv")
    save(tmp_path, CSV.splitlines()[0].replace("trip_id", "id"), "empty day.csv")
    assert io.guess_schema(tmp_path).columns == POINTS
    save(tmp_path, CSV.replace(",", ";").replace(";u1", ";v1").replace(";u2", ";v2"), "b.csv")
    with pytest.raises(InvalidInput, match=r"differ in their delimiter.*--convert"):
        io.guess_schema(tmp_path)


def test_a_table_has_a_schema_too_and_may_use_that_of_its_file(tmp_path):
    frame = pl.read_csv(CSV.encode(), try_parse_dates=True)
    schema = io.guess_schema(frame)
    assert schema == attrs.evolve(SCHEMA, format="table")
    for given in (schema, SCHEMA):
        assert trips(io.from_table(frame, io.ReadOptions(schema=given))) == TRIPS
    with pytest.raises(InvalidArgument, match="for a table in memory"):
        under(schema, save(tmp_path, CSV))


def test_a_draft_asks_about_keys_that_may_be_a_persons(tmp_path):
    row = '[{"trip_id": 1, "at": {"lon": 1, "lat": 2}, "lon": 1, "lat": 2}]'
    path = save(tmp_path, f'{{"by": {{"carol@example.com": {row}, "dan": {row}}}}}', "a.json")
    (schema := io.guess_schema(path)).save(tmp_path / "draft")
    (line,) = (line for line in (tmp_path / "draft").read_text().splitlines() if "carol" in line)
    assert "# check: these keys come from the data" in line
    assert "arrays beside it hold others" in said(under(schema, path))


@pytest.mark.parametrize("empty", ['{"a": {"b": null}}', '{"a": null}', '{"a": {}}', "{}"])
def test_a_document_whose_last_record_is_gone_is_an_empty_data_set(tmp_path, empty):
    path = save(tmp_path, '{"a": {"b": [{"trip_id": 1, "lon": 1, "lat": 2}]}}', "a.json")
    schema = io.guess_schema(path)
    assert trips(under(schema, save(tmp_path, empty, "a.json"))) == []


@pytest.mark.parametrize(
    "cell", [r'"16\""', r'"a \"b, c\" d"', r'"C:\"', r'"say \""hi\"", twice"', '16"', '"a\nb"']
)
def test_quotes_that_spark_escapes_or_that_stand_alone_cost_no_row(tmp_path, cell):
    path = save(tmp_path, CSV.replace(",x\n", f",{cell}\n", 1))
    assert trips(io.read(path)) == trips(under(io.guess_schema(path), path)) == TRIPS


@pytest.mark.parametrize(
    "cell",
    [
        '<c r="D3" t="e"><f>A1</f><v>#CALC!</v></c>',
        '<c r="D3" s="1"><v>-7e13</v></c>',
        '<c r="D3" s="1"><v>-90000000000000</v></c>',
        '<c r="WXY3"><v>1</v></c>',
    ],
)
def test_no_cell_of_a_workbook_costs_the_other_rows(tmp_path, cell):
    pytest.importorskip("fastexcel")
    with pytest.importorskip("xlsxwriter").Workbook(plain := tmp_path / "plain.xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([("trip_id", "lon", "lat", "paid"), (1, 2, 3), (1, 4, 5)]):
            sheet.write_row(number, 0, row)
        sheet.write(1, 3, 45_000, book.add_format({"num_format": "yyyy-mm-dd"}))
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(tmp_path / "odd.xlsx", "w") as new:
        for name in old.namelist():
            end = b"</row></sheetData>"
            new.writestr(name, old.read(name).replace(end, cell.encode() + end))
    assert trips(
        under(io.guess_schema(plain, io.ReadOptions(time_column="none")), tmp_path / "odd.xlsx")
    ) == [[(2, 3), (4, 5)]]
