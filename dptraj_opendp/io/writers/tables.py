"""Hand a result over as the kind of table that its user works with."""

from __future__ import annotations

import importlib
from contextlib import suppress
from types import ModuleType
from typing import Any, TypeVar, cast

import polars as pl

from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.io.extras import if_missing
from dptraj_opendp.io.parse.typed.frames import is_a
from dptraj_opendp.io.writers.lines import ID, TIME, cut, has_times, shapes, time_span

Table = TypeVar("Table")
"""This is any type of table, such as a polars, pandas or Arrow one."""

_COLUMNS = ("trajectory_id", "step", "lon", "lat")
"""Every table of synthetic points has these columns."""


def like(result: pl.DataFrame, template: Table, *, planar: bool = False) -> Table:
    """Convert a synthetic result to the same kind of table as another.

    Args:
        result: This is the table of synthetic points.
        template: Give a polars, pandas or Arrow table, or a GeoDataFrame. For a GeoDataFrame the
            result is points in its CRS. Its geometries are private, so their type has no say.
        planar: If true, `result` is in the template's CRS already, and otherwise in degrees.

    Returns:
        The result is returned as the template's kind of table.

    Raises:
        InvalidArgument: The template is not one of those tables.
    """
    converted: object
    if isinstance(template, pl.DataFrame):
        converted = result
    elif isinstance(template, pl.LazyFrame):
        converted = result.lazy()
    elif is_a(template, "geopandas", "GeoDataFrame"):
        converted = _like_geopandas(result, template, planar)
    elif is_a(template, "pandas", "DataFrame"):
        converted = _to_pandas(result)
    elif is_a(template, "pyarrow", "RecordBatch"):
        converted = _library("pyarrow").record_batch({c.name: c.to_arrow() for c in result})
    elif is_a(template, "pyarrow", "RecordBatchReader"):
        converted = result.to_arrow().to_reader()
    elif hasattr(template, "__arrow_c_stream__"):
        converted = result.to_arrow() if is_a(template, "pyarrow", "Table") else result
    else:
        raise InvalidArgument(
            f"cannot make a table like a {type(template).__name__}: give a polars, pandas or "
            "Arrow table, or a GeoDataFrame"
        )
    return cast(Table, converted)


def _like_geopandas(result: pl.DataFrame, template: Any, planar: bool) -> Any:
    """Return a result as a GeoDataFrame of points, in the CRS of the GeoDataFrame `template`."""
    if template.active_geometry_name is None:
        return to_geopandas(result, crs=None if planar else "EPSG:4326")
    if planar or template.crs is None:
        return to_geopandas(result, crs=template.crs)
    return to_geopandas(result).to_crs(template.crs)


def to_geopandas(table: object, *, lines: bool = False, crs: object = "EPSG:4326") -> Any:
    """Convert a synthetic result to a GeoDataFrame of points, or of lines.

    Args:
        table: Give a polars, pandas or Arrow table with `trajectory_id`, `step`, `lon` and `lat`.
        lines: If true, each trajectory becomes a line. A lone point is a line to itself, and a line
            that crosses the antimeridian is cut there.
        crs: The coordinates are in this system. For a planar result give its own, or None.

    Returns:
        A GeoDataFrame is returned. Points keep any `timestamp`, and lines then get a `start_time`
        and an `end_time`.

    Raises:
        InvalidArgument: GeoPandas is not installed, or the table lacks one of those columns.
    """
    geopandas, result = _library("geopandas"), _to_polars(table)
    if not lines:
        points = geopandas.points_from_xy(result["lon"].to_numpy(), result["lat"].to_numpy())
        return geopandas.GeoDataFrame(_to_pandas(result), geometry=points, crs=crs)
    result = _at_least_two_points(result)
    trips = result.group_by(ID, maintain_order=True).agg(time_span(result))
    in_degrees = crs is not None and _library("pyproj").CRS(crs).is_geographic
    geometry = shapes(cut(result) if in_degrees else result.with_columns(resumes=False))
    return geopandas.GeoDataFrame(_to_pandas(trips), geometry=geometry, crs=crs)


def to_movingpandas(table: object, *, crs: object = "EPSG:4326") -> Any:
    """Convert a synthetic result to a MovingPandas `TrajectoryCollection`.

    Its time axis is the `timestamp` in UTC. Without that column the axis is nominal: one second a
    step from the start of 1970, so speeds mean nothing. MovingPandas needs two points, so a
    trajectory of one point stays there for a second step.

    Args:
        table: Give a polars, pandas or Arrow table with `trajectory_id`, `step`, `lon` and `lat`.
        crs: The coordinates are in this system. For a planar result give its own, or None.

    Returns:
        A collection with each of the table's trajectories is returned.

    Raises:
        InvalidArgument: MovingPandas is not installed, or the table lacks one of those columns.
    """
    movingpandas = _library("movingpandas")
    result = _at_least_two_points(_to_polars(table))
    axis = (pl.col("step") * 1000).cast(pl.Datetime("ms"))
    if has_times(result):
        # MovingPandas drops a point at the time of the one before, so that one is 1 µs later. It
        # also drops the zone, and a local clock that is set back would reorder the points.
        place = pl.int_range(pl.len())
        rising = (TIME.dt.epoch("us") - place).cum_max() + place
        axis = rising.over(ID).cast(pl.Datetime("us"))
    if result.is_empty():
        return movingpandas.TrajectoryCollection([])
    points = to_geopandas(result.with_columns(t=axis), crs=crs)
    return movingpandas.TrajectoryCollection(points, traj_id_col="trajectory_id", t="t")


def _library(name: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    with if_missing(InvalidArgument(f"this needs {name}: run pip install {name}")):
        return importlib.import_module(name)


def _to_pandas(result: pl.DataFrame) -> Any:
    """Return a result as a pandas table with its time zones. This does not need pyarrow."""
    frame = _library("pandas").DataFrame({c.name: c.to_numpy(writable=True) for c in result})
    for name, kind in result.schema.items():
        if zone := getattr(kind, "time_zone", None):
            frame[name] = frame[name].dt.tz_localize("UTC").dt.tz_convert(zone)
    return frame


def _from_pandas(table: Any) -> pl.DataFrame:
    """Return a synthetic result in pandas as a polars table, with the zone of its times."""
    result = pl.DataFrame({n: table[n].to_numpy() for n in _COLUMNS if n in table.columns})
    if "timestamp" not in table.columns or table["timestamp"].dtype.kind != "M":
        return result
    times = _library("pandas").DatetimeIndex(table["timestamp"])
    column = pl.Series(times.to_numpy("datetime64[ms]"))
    if times.tz is not None:
        column = column.dt.replace_time_zone("UTC")
        with suppress(pl.exceptions.PolarsError):  # A zone without a name, such as +05:30.
            column = column.dt.convert_time_zone(str(times.tz))
    return result.with_columns(timestamp=column)


def _to_polars(table: object) -> pl.DataFrame:
    """Return a synthetic result in any kind of table as a polars one, or refuse what is not one."""
    result = pl.DataFrame()
    if isinstance(table, pl.DataFrame | pl.LazyFrame):
        result = table.lazy().collect()
    elif is_a(table, "pandas", "DataFrame"):
        result = _from_pandas(table)
    elif hasattr(table, "__arrow_c_stream__"):
        result = pl.DataFrame(table)
    if not set(_COLUMNS) <= set(result.columns):
        raise InvalidArgument(f"expected a synthetic table with the columns {', '.join(_COLUMNS)}")
    return result


def _at_least_two_points(result: pl.DataFrame) -> pl.DataFrame:
    """Return the points in order, with the point of each one-point trajectory repeated."""
    lone = result.filter(pl.col("trajectory_id").is_unique()).with_columns(pl.col("step") + 1)
    return pl.concat([result, lone]).sort("trajectory_id", "step")
