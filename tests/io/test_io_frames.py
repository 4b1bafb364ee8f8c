import subprocess
import sys

import polars as pl
import pytest
from io_support import CSV, TRIPS, said, table_of, times, trips

from dptraj_opendp import io
from dptraj_opendp.core.errors import InvalidArgument, InvalidInput

pd = pytest.importorskip("pandas")
pa = pytest.importorskip("pyarrow")
gpd = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

POINTS = pl.read_csv(CSV.encode(), try_parse_dates=True)
RESULT = table_of([*TRIPS, [(-8.0, 41.0)]])


def geo_points():
    frame = POINTS.to_pandas()
    geometry = gpd.points_from_xy(frame.pop("lon"), frame.pop("lat"))
    return gpd.GeoDataFrame(frame, geometry=geometry, crs=4326)


def geo_lines():
    shapes = [shapely.LineString(trip) for trip in TRIPS]
    return gpd.GeoDataFrame({"user": ["u1", "u2"]}, geometry=shapes, crs=4326)


TABLES = {
    "polars": lambda: POINTS,
    "lazy": POINTS.lazy,
    "categorical": lambda: POINTS.cast(
        {"trip_id": pl.Categorical, "user_id": pl.Enum(["u1", "u2"])}
    ),
    "arrow": POINTS.to_arrow,
    "arrow batch": lambda: POINTS.rechunk().to_arrow().to_batches()[0],
    "pandas": POINTS.to_pandas,
    "pandas objects": lambda: POINTS.to_pandas().astype(object).assign(note=[1, "a", {}, None, []]),
    "pandas extensions": lambda: (
        POINTS.to_pandas().convert_dtypes().astype({"trip_id": "category"})
    ),
    "pandas index": lambda: POINTS.to_pandas().set_index(["trip_id", "timestamp"]),
    "pandas zone": lambda: POINTS.to_pandas().set_index("timestamp").tz_localize("Asia/Tokyo"),
    "pandas seconds": lambda: POINTS.to_pandas().astype({"timestamp": "datetime64[s]"}),
    "points": geo_points,
    "lines": geo_lines,
    "renamed geometry": lambda: geo_lines().rename_geometry("path"),
}


@pytest.mark.parametrize("kind", TABLES)
def test_every_kind_of_table_is_read_and_given_back(kind):
    table = TABLES[kind]()
    reading = io.from_table(table)
    assert (trips(reading), reading.report.users) == (TRIPS, 2)
    result = io.like(table_of(TRIPS), table)
    assert type(result) is type(table)
    assert trips(io.from_table(result)) == TRIPS


@pytest.mark.parametrize("kind", ["polars", "lazy", "pandas", "points", "lines"])
def test_an_empty_table_is_an_empty_data_set(kind):
    table = TABLES[kind]()
    assert trips(io.from_table(table.head(0))) == []
    assert trips(io.from_table(io.like(table_of([]), table))) == []


def test_typed_times_are_seconds():
    assert times(io.from_table(POINTS.to_pandas(), keep_times=True))[:2] == [1706745540, 1706745600]


def test_a_missing_user_in_pandas_is_no_user():
    frame = POINTS.to_pandas().assign(user_id=[1.0, None, 1.0, None, 1.0])
    (shard,) = io.from_table(frame).data
    assert (shard.users < 0).tolist() == [False, True]


@pytest.mark.parametrize("make", [geo_points, geo_lines])
def test_a_projected_geodataframe_goes_to_degrees_and_back(make):
    projected = make().to_crs(3857)
    reading = io.from_table(projected)
    assert trips(reading)[0] == [pytest.approx(point) for point in TRIPS[0]]
    assert "converted" in said(reading)
    back = io.like(table_of(TRIPS), projected)
    assert (back.crs, set(back.geom_type)) == (projected.crs, {"Point"})
    assert back.total_bounds == pytest.approx(projected.total_bounds)
    planar = trips(io.from_table(projected, io.ReadOptions(planar=True)))
    same = io.like(table_of(planar), projected, planar=True)
    assert same.total_bounds == pytest.approx(projected.total_bounds)


@pytest.mark.parametrize("make", [geo_points, geo_lines])
@pytest.mark.parametrize("encoding", ["WKB", "geoarrow"])
def test_geoparquet_is_read_in_degrees(tmp_path, make, encoding):
    path = tmp_path / "input.parquet"
    make().to_parquet(path, geometry_encoding=encoding)
    assert trips(io.read(path)) == TRIPS
    make().to_crs(3857).to_parquet(path, geometry_encoding=encoding)
    assert trips(io.read(path))[0] == [pytest.approx(point) for point in TRIPS[0]]


@pytest.mark.parametrize("suffix", ["geojson", "gpx"])
def test_gdal_opens_what_we_write(tmp_path, suffix):
    path = tmp_path / f"result.{suffix}"
    io.write([table_of(TRIPS)], path)
    opened = gpd.read_file(path, layer="tracks" if suffix == "gpx" else None)
    assert trips(io.from_table(opened[["geometry"]])) == TRIPS


def test_a_result_opens_in_geopandas():
    points = io.to_geopandas(RESULT)
    assert (points.crs, points.geometry.x.tolist()) == ("EPSG:4326", RESULT["lon"].to_list())
    lines = io.to_geopandas(RESULT.to_pandas(), lines=True)
    assert [list(line.coords) for line in lines.geometry] == [*TRIPS, [(-8, 41)] * 2]


@pytest.mark.filterwarnings("ignore:Missing optional dependencies")
def test_a_result_opens_in_movingpandas():
    pytest.importorskip("movingpandas")
    collection = io.to_movingpandas(RESULT)
    assert [list(t.to_linestring().coords) for t in collection] == [*TRIPS, [(-8, 41)] * 2]
    assert len(io.to_movingpandas(table_of([]))) == 0


def test_what_is_not_a_table_is_refused():
    with pytest.raises(InvalidArgument, match="not a list"):
        io.from_table([1])
    with pytest.raises(InvalidArgument, match="trajectory_id, step, lon, lat"):
        io.to_geopandas(POINTS)


def test_reading_needs_neither_optional_libraries_nor_opendp(tmp_path):
    program = (
        "import sys\n"
        "class Absent:\n"
        "    def find_spec(name, *_):\n"
        "        if name in ('pyarrow', 'geopandas', 'shapely', 'opendp'):\n"
        "            raise ModuleNotFoundError(name, name=name)\n"
        "sys.meta_path.insert(0, Absent)\n"
        "import pandas\n"
        "from dptraj_opendp import io\n"
        "table = pandas.read_csv(sys.stdin, parse_dates=['timestamp'])\n"
        "print(io.from_table(table.convert_dtypes()).report.trajectories)\n"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], input=CSV, capture_output=True, text=True
    )
    assert done.stdout == "2\n", done.stderr


@pytest.mark.parametrize("blank", ["", " "])
def test_a_blank_user_in_a_typed_table_is_no_user(blank):
    frame = POINTS.with_columns(pl.col("user_id").replace("u1", blank))
    for table in (frame, frame.cast({"user_id": pl.Categorical}), frame.to_pandas()):
        (shard,) = io.from_table(table).data
        assert (shard.users < 0).tolist() == [True, False]


def test_a_query_that_may_reorder_its_rows_needs_a_column_that_orders_them():
    users = pl.LazyFrame({"user_id": ["u1", "u2"]})
    for query in (POINTS.lazy().join(users, on="user_id"), POINTS.lazy().unique()):
        assert sorted(trips(io.from_table(query))) == sorted(TRIPS)
        with pytest.raises(InvalidInput, match="order of rows"):
            io.from_table(query.drop("timestamp"))
    assert trips(io.from_table(POINTS.lazy().sort("timestamp").drop("timestamp"))) == TRIPS


def test_equal_times_after_a_join_are_ordered_by_the_trips_own_rows():
    tied = POINTS.with_columns(timestamp=1)
    users = pl.LazyFrame({"user_id": ["u1", "u2"]})
    one, other = (io.from_table(t.lazy().join(users, on="user_id")) for t in (tied, tied.reverse()))
    assert trips(one) == trips(other)
