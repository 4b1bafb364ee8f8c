"""Formats and coordinate systems that need the extra `geo`."""

import json
import struct
import subprocess
import sys
import zipfile
from datetime import datetime

import attrs
import polars as pl
import pytest
from io_support import CSV, TRIPS, load, said, save, times, trips, units
from test_io_files import zipped
from test_io_frames import geo_lines, geo_points, shapely
from test_io_geometry import LINES, collection

from dptraj_opendp import io
from dptraj_opendp.core.errors import InvalidArgument, InvalidInput
from dptraj_opendp.io import crs

NEAR = [[pytest.approx(point, abs=1e-7) for point in trip] for trip in TRIPS]
DATUM_1973 = 4274  # Portugal's, in degrees: its points lie about 100 m from those of WGS 84.


def read_both_ways(path, **options):
    guessed = io.read(path, io.ReadOptions(**options), keep_times=True)
    schema = io.guess_schema(path, io.ReadOptions(**options))
    assert units(io.read(path, io.ReadOptions(schema=schema), keep_times=True)) == units(guessed)
    return guessed


@pytest.fixture
def without_the_extra(monkeypatch):
    def remove():
        crs.to_degrees.cache_clear()
        for name in ("pyproj", "pyogrio.errors", "fastexcel", "pyarrow.parquet"):
            monkeypatch.setitem(sys.modules, name, None)

    return remove


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "fgb"])
@pytest.mark.parametrize("make", [geo_points, geo_lines])
@pytest.mark.parametrize("system", [4326, 3763])
def test_a_layer_is_read_in_degrees(tmp_path, suffix, make, system):
    table = make().to_crs(system)
    table = table.astype({"timestamp": str}) if suffix == "shp" and "timestamp" in table else table
    table.to_file(tmp_path / f"trips.{suffix}")
    reading = read_both_ways(tmp_path)
    assert (sorted(trips(reading)), reading.report.users) == (NEAR, 2)
    assert "passed over" not in said(reading)


@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
def test_a_layer_is_read_from_an_archive(tmp_path, suffix):
    geo_lines().to_file(tmp_path / f"trips.{suffix}")
    members = {f"export/{path.name}": path.read_bytes() for path in tmp_path.iterdir()}
    assert trips(read_both_ways(save(tmp_path, zipped(members), "all.zip"))) == TRIPS


def test_one_of_several_layers_is_chosen_by_name(tmp_path):
    path = tmp_path / "city.gpkg"
    geo_lines().envelope.to_file(path, layer="zones")
    geo_lines().to_file(path, layer="rides")
    assert trips(read_both_ways(path)) == TRIPS
    geo_points().head(0).to_file(path, layer="fixes")
    with pytest.raises(InvalidInput, match="--layer one of 'rides', 'fixes'"):
        io.read(path)
    assert trips(read_both_ways(path, layer="fixes")) == []


def test_points_that_an_index_has_reordered_need_a_time(tmp_path):
    geo_points().drop(columns="timestamp").to_file(tmp_path / "a.fgb")
    with pytest.raises(InvalidInput, match="changed the order"):
        io.read(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.gpkg", b"SQLite format 3\0 and no more", "cannot be read as a GeoPackage"),
        ("a.xlsx", zipped({"[Content_Types].xml": "<a/>"}), "not a whole workbook"),
    ],
    ids=["gpkg", "xlsx"],
)
def test_a_broken_file_is_refused(tmp_path, name, content, message):
    with pytest.raises(InvalidInput, match=message):
        load(tmp_path, content, name)


def test_gdal_is_not_shown_another_format_under_a_known_name(tmp_path):
    with pytest.raises(InvalidInput, match="it is not a shapefile"):
        load(tmp_path, "<OGRVRTDataSource/>", "a.shp", format="shp")


KML = """<?xml version="1.0" encoding="UTF-8"?>
<kml xmlns="http://www.opengis.net/kml/2.2" xmlns:gx="http://www.google.com/kml/ext/2.2">
<Document><Folder><name>Rides</name>
<Placemark><name>Start</name><Point><coordinates>1,1,0</coordinates></Point></Placemark>
<Placemark><ExtendedData><Data name="rider"><value>ann</value></Data></ExtendedData><gx:Track>
  <when>1970-01-01T00:00:03Z</when><when>1970-01-01T00:00:01Z</when>
  <when>1970-01-01T00:00:02Z</when>
  <gx:coord>-8.63 41.16 5</gx:coord><gx:coord>-8.61 41.14 5</gx:coord>
  <gx:coord>-8.62 41.15 5</gx:coord></gx:Track></Placemark></Folder><Folder>
<Placemark><ExtendedData><SchemaData><SimpleData name="rider">bob</SimpleData></SchemaData>
  </ExtendedData><MultiGeometry><LineString><coordinates>
  -8.5,41.2,0 -8.51, 41.21</coordinates></LineString></MultiGeometry></Placemark>
</Folder></Document></kml>"""


@pytest.mark.parametrize("name", ["a.kml", "a.kmz"])
def test_kml_has_its_lines_and_tracks_with_their_times(tmp_path, name):
    path = save(tmp_path, KML if name == "a.kml" else zipped({"doc.kml": KML}), name)
    reading = read_both_ways(path)
    assert (trips(reading), times(reading)[:3], reading.report.users) == (TRIPS, [1, 2, 3], 2)
    pinned = io.read(path, io.ReadOptions(schema=io.guess_schema(path)))
    assert pinned.report.dropped == reading.report.dropped


def workbook(path, **sheets):
    with pytest.importorskip("xlsxwriter").Workbook(
        path, {"default_date_format": "d/m/yy"}
    ) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number + 1, 1, row)
    return path


def test_a_sheet_is_read_below_its_title(tmp_path):
    table = pl.read_csv(CSV.encode(), try_parse_dates=True).with_columns(note=pl.lit('a,"\nb'))
    rows = [["Rides of January"], [], table.columns, *table.rows()]
    reading = read_both_ways(workbook(tmp_path / "a.xlsx", rides=rows, unused=[]))
    assert trips(reading) == TRIPS
    assert (
        times(reading)[0] == (datetime(2024, 1, 31, 23, 59) - datetime(1970, 1, 1)).total_seconds()
    )
    path = workbook(tmp_path / "b.xlsx", others=rows[:4], rides=rows)
    with pytest.raises(InvalidInput, match="--layer one of 'others', 'rides'"):
        io.read(path)
    assert trips(read_both_ways(path, layer="rides")) == TRIPS


@pytest.mark.parametrize("order", [("about", "rides"), ("rides", "about")])
def test_the_only_sheet_with_coordinates_is_guessed_but_a_schema_must_name_it(tmp_path, order):
    table = pl.read_csv(CSV.encode(), try_parse_dates=True)
    sheets = {"about": [["Each row has a lat and a lon."]], "rides": [table.columns, *table.rows()]}
    path = workbook(tmp_path / "a.xlsx", **{name: sheets[name] for name in order})
    reading = read_both_ways(path)
    assert trips(reading) == TRIPS
    assert "of 2 sheets, 'rides' is read (--layer)" in said(reading)
    with pytest.raises(InvalidInput, match="2 sheets to read"):
        io.read(path, io.ReadOptions(schema=attrs.evolve(io.guess_schema(path), layer=None)))


def test_a_far_cell_is_passed_over_or_gets_the_sheet_refused(tmp_path):
    for name, column in (("beside.xlsx", 16_000), ("below.xlsx", 600)):
        with pytest.importorskip("xlsxwriter").Workbook(tmp_path / name) as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["lon", "lat"])
            sheet.write_row(1, 0, [1, 2])
            sheet.write(20_000, column, "stray")
            sheet.write_blank(20_000, 650, None, book.add_format({"bold": True}))
    assert trips(io.read(tmp_path / "beside.xlsx")) == [[(1, 2)]]
    with pytest.raises(InvalidInput, match="a cell far below or beside its table: delete it"):
        io.read(tmp_path / "below.xlsx")


def declared(tmp_path, how, system):
    table = geo_lines().to_crs(system)
    shapes = shapely.set_srid(table.geometry.to_numpy(), system)
    if how == "GeoJSON":
        name = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{system}"}}
        return save(tmp_path, collection(*json.loads(table.to_json())["features"], crs=name))
    if how == "EWKB":
        return save(
            tmp_path, "\n".join(["geom", *shapely.to_wkb(shapes, hex=True, include_srid=True)])
        )
    if how == "EWKT":
        return save(tmp_path, "wkt\n" + "".join(f'"SRID={system};{s.wkt}"\n' for s in shapes))
    table.to_parquet(tmp_path / "a.parquet", schema_version=how.split()[1])
    return tmp_path / "a.parquet"


@pytest.mark.parametrize("how", ["GeoJSON", "EWKB", "EWKT", "GeoParquet 1.0.0", "GeoParquet 2.0.0"])
@pytest.mark.parametrize("system", [3857, DATUM_1973])
def test_a_declared_crs_is_converted_or_refused_by_name(tmp_path, how, system, without_the_extra):
    path = declared(tmp_path, how, system)
    reading = read_both_ways(path)
    assert (trips(reading), "converted" in said(reading)) == (NEAR, True)
    assert trips(io.read(path, io.ReadOptions(planar=True))) != NEAR
    without_the_extra()
    with pytest.raises(InvalidInput, match=rf"({system}|GeoParquet 2).*dptraj-opendp\[geo\]"):
        io.read(path)


@pytest.mark.parametrize("how", ["GeoJSON", "EWKB", "EWKT", "GeoParquet 1.0.0"])
def test_wgs_84_needs_no_extra(tmp_path, how, without_the_extra):
    path = declared(tmp_path, how, 4326)
    without_the_extra()
    assert trips(io.read(path)) == TRIPS


def test_a_crs_that_comes_after_its_features_is_not_ignored(tmp_path):
    name = {"type": "name", "properties": {"name": "EPSG:4274"}}
    text = json.dumps({"features": LINES, "crs": name})
    with pytest.raises(InvalidInput, match="--crs 'EPSG:4274'"):
        load(tmp_path, text)
    assert trips(load(tmp_path, text, crs="EPSG:4274")) != NEAR


def test_a_plain_table_is_given_its_crs(tmp_path):
    points = geo_points().to_crs(3763)
    table = points.assign(y=points.geometry.x, x=points.geometry.y).drop(columns="geometry")
    path = save(tmp_path, table.to_csv(index=False))
    assert trips(read_both_ways(path, crs="EPSG:3763", swap_axes=True)) == NEAR
    for options in ({"crs": "EPSG:1"}, {"crs": "EPSG:3763", "planar": True}):
        with pytest.raises(InvalidArgument, match="CRS"):
            io.ReadOptions(**options)


def test_without_its_extra_a_format_names_it(tmp_path, without_the_extra):
    geo_lines().to_file(tmp_path / "a.gpkg")
    workbook(tmp_path / "a.xlsx", rides=[["lat", "lon"]])
    without_the_extra()
    for name, extra in (("a.gpkg", "geo"), ("a.xlsx", "excel")):
        with pytest.raises(InvalidInput, match=rf"dptraj-opendp\[{extra}\]"):
            io.read(tmp_path / name)


def test_a_workbook_needs_no_optional_library_but_fastexcel(tmp_path):
    table = pl.read_csv(CSV.encode(), try_parse_dates=True)
    path = workbook(tmp_path / "a.xlsx", rides=[table.columns, *table.rows()], unused=[])
    blocked = ["geopandas", "numba", "pandas", "pyarrow", "pyogrio", "pyproj"]
    script = f"""
import sys
import zipfile
sys.modules.update(dict.fromkeys({blocked}))
from dptraj_opendp import io
for schema in (None, io.guess_schema(sys.argv[1])):
    print(io.read(sys.argv[1], io.ReadOptions(schema=schema), keep_times=True).report.points)
"""
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (["5", "5"], "")


COLLECTION = (
    "GEOMETRYCOLLECTION (POINT (9 9), LINESTRING (1 1, 2 2), POLYGON ((5 5, 6 6, 5 6, 5 5)), "
    "GEOMETRYCOLLECTION (MULTILINESTRING ((3 3, 4 4))), LINESTRING (7 7, 8 8))"
)


@pytest.mark.parametrize("spell", [shapely.to_wkt, shapely.to_wkb, shapely.to_geojson])
def test_a_collection_is_its_lines_in_every_spelling(spell):
    table = pl.DataFrame({"geometry": [spell(shapely.from_wkt(COLLECTION))]})
    assert trips(io.from_table(table)) == [[(n, n) for n in (1, 2, 3, 4, 7, 8)]]


@pytest.mark.parametrize(
    "hostile",
    [
        (struct.pack("<BII", 1, 7, 1) * 300_000).hex(),
        (struct.pack(">BII", 0, 1005, 2) * 300_000).hex(),
        "GEOMETRYCOLLECTION (" * 300_000,
        "CIRCULARSTRING (0 0, 1 1, 2 0)",
        "GEOMETRYCOLLECTION (CIRCULARSTRING (0 0, 1 1, 2 0))",
    ],
    ids=["deep WKB", "deep big-endian WKB", "deep WKT", "a curve", "a curve in a collection"],
)
def test_what_shapely_cannot_take_costs_its_own_row_alone(hostile):
    first, second = (shapely.LineString(trip).wkt for trip in TRIPS)
    assert trips(io.from_table(pl.DataFrame({"wkt": [first, hostile, second]}))) == TRIPS


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_two_shapefiles_of_one_name_in_an_archive_are_refused(tmp_path):
    geo_lines().to_file(tmp_path / "a.shp")
    with zipfile.ZipFile(tmp_path / "twice.zip", "w") as archive:
        for part in sorted(tmp_path.glob("a.*")) * 2:
            archive.write(part, part.name)
    with pytest.raises(InvalidInput, match=r"holds its \.shp file twice"):
        io.read(tmp_path / "twice.zip")
