"""Turn a table of points into lines, with a geometry and a row of attributes for each trajectory.

The table's rows hold each trajectory's points together, in order. A step goes the short way round,
so it crosses the antimeridian if its longitudes are over 180 degrees apart. Lines are cut there, so
that no map draws them around the world.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any, Final

import numpy as np
import polars as pl

from dptraj_opendp.core.data.trajectories import run_starts
from dptraj_opendp.core.shards import Spill
from dptraj_opendp.io.writers.layers import Layer

_PIECE_POINTS: Final = 2**20
"""Lines are built from about this many points at a time, which bounds the memory needed."""
_MEMORY: Final = 128 * 2**20
"""The points of a GIS layer are held in memory up to this many bytes, and the rest on disk."""

ID: Final = pl.col("trajectory_id")
"""This selects the trajectory id in a table of points."""
LON: Final = pl.col("lon")
"""This selects the longitude, or x, in a table of points."""
LAT: Final = pl.col("lat")
"""This selects the latitude, or y, in a table of points."""
TIME: Final = pl.col("timestamp")
"""This selects the time in a table of points."""

FIRST: Final = ID.ne_missing(ID.shift())
"""This expression is true at the first point of each trajectory in a table of points."""
LAST: Final = ID.ne_missing(ID.shift(-1))
"""This expression is true at the last point of each trajectory in a table of points."""
RESUMES: Final = pl.col("resumes")
"""This column marks each point at which a line resumes after a cut at the antimeridian."""

_ON_EARTH: Final = LON.abs() <= 180
"""This expression is true where a point's longitude is between -180 and 180 degrees."""
_CROSSED: Final = ~FIRST & (LON.diff().abs() > 180) & _ON_EARTH & _ON_EARTH.shift()
"""This expression is true at each point that its trajectory reaches across the antimeridian."""


def has_times(points: pl.DataFrame) -> bool:
    """Return whether a table of points has a `timestamp` column of times."""
    return isinstance(points.schema.get("timestamp"), pl.Datetime)


def time_span(points: pl.DataFrame) -> list[pl.Expr]:
    """Return polars aggregations for each trajectory's `start_time` and `end_time`.

    The list is empty if the table of points has no times.
    """
    span = [TIME.first().alias("start_time"), TIME.last().alias("end_time")]
    return span if has_times(points) else []


def epoch_seconds(points: pl.DataFrame) -> pl.Series:
    """Return each point's time in seconds since 1970, with at most three decimals."""
    # polars would multiply by 0.001, whose stray digits kepler.gl does not take for a time.
    return pl.Series(points["timestamp"].dt.epoch("ms").to_numpy() / 1000, nan_to_null=True)


def cut(points: pl.DataFrame) -> pl.DataFrame:
    """Split trajectories at the antimeridian, by adding a point on each side of every crossing.

    The first of the two ends a part of the line. The second starts the next part, and is true in
    the new column `resumes`.
    """
    points = points.select(ID, LON, LAT, *[TIME] * has_times(points), resumes=False)
    if not points.select(_CROSSED.any()).item():
        return points
    points = points.with_columns(pl.col("lon", "lat").cast(pl.Float64))
    points = points.with_columns(_on_its_lines_side()).with_row_index("place")
    edge = 180.0 * LON.shift().sign()
    share = ((edge - LON.shift()) / (LON.diff() + 2 * edge)).fill_nan(0)
    named = {"lon": edge, "lat": LAT.shift() + share * LAT.diff()}
    if has_times(points):
        ticks = TIME.to_physical()
        instant = ticks.shift() + (share * ticks.diff()).round().cast(pl.Int64)
        named["timestamp"] = instant.cast(points.schema["timestamp"])
    ends = points.with_columns(crossed=_CROSSED, **named).filter("crossed").drop("crossed")
    starts = ends.with_columns(-LON, resumes=True)
    return pl.concat([ends, starts, points]).sort("place", maintain_order=True).drop("place")


def _on_its_lines_side() -> pl.Expr:
    """Return an expression that gives a longitude of ±180 the sign of its neighbouring points.

    A line that only touches the antimeridian is then not cut there.
    """
    beside = pl.when(LON.abs() != 180).then(LON)
    near = pl.coalesce(beside.forward_fill(), beside.backward_fill(), LON.first()).over(ID)
    return pl.when((LON.abs() == 180) & ((LON - near).abs() > 180)).then(-LON).otherwise(LON)


def shapes(points: pl.DataFrame, *, multi: bool = False) -> Any:
    """Return a shapely geometry for each trajectory in a table of points.

    It is a MultiLineString if `multi` is set, or if the column `resumes` marks a cut at the
    antimeridian. Otherwise it is a LineString.
    """
    import shapely

    first = run_starts(points["trajectory_id"].to_numpy())
    starts = first | points["resumes"].to_numpy()
    places = points.select("lon", "lat").to_numpy()
    parts = shapely.linestrings(places, indices=np.cumsum(starts) - 1)
    lines, trip = parts[first[starts]], np.cumsum(first[starts]) - 1
    if (several := (np.bincount(trip)[trip] > 1) | multi).any():
        shapely.multilinestrings(parts[several], indices=trip[several], out=lines)
    return lines


def as_layer(
    batches: Iterable[pl.DataFrame], planar: bool, metadata: Mapping[str, str] | None
) -> Layer:
    """Return tables of points as a layer with a line for each trajectory.

    A GIS needs the layer's type and extent first, so all points are held, on disk if they are many.
    """
    spill, held, multi, corners = Spill(_MEMORY), [], False, []
    for piece in _pieces(batches):
        points = piece.with_columns(resumes=False) if planar else cut(piece)
        held.append(spill.put(points, int(points.estimated_size())))
        multi |= points["resumes"].any()
        if points.height:
            places = points.select("lon", "lat")
            corners += [places.min().row(0), places.max().row(0)]
    bounds = (*np.min(corners, 0).tolist(), *np.max(corners, 0).tolist()) if corners else None
    tables = (_features(load(), multi) for load in held)
    return Layer("trajectories", tables, multi, planar, bounds, metadata)


def _pieces(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Split tables of points between trajectories, into tables of about a million rows at most."""
    for batch in batches:
        starts = np.flatnonzero(run_starts(batch["trajectory_id"].to_numpy()))
        cuts = starts[run_starts(starts // _PIECE_POINTS)][1:]
        yield from (batch[a:b] for a, b in pairwise([0, *cuts.tolist(), batch.height]))


def _features(points: pl.DataFrame, multi: bool) -> pl.DataFrame:
    """Return a row for each trajectory, with its line as WKB. A lone point is repeated."""
    count = pl.len().cast(pl.Int64) - 2 * RESUMES.sum().cast(pl.Int64)
    table = points.group_by(ID, maintain_order=True).agg(count.alias("points"), *time_span(points))
    lone = points.select(FIRST & LAST).to_series().to_numpy()
    points = points[np.repeat(np.arange(points.height), 1 + lone)]
    if has_times(points):
        times = points.select(ID, times=epoch_seconds(points))
        lists = times.group_by(ID, maintain_order=True).agg("times")
        table = table.with_columns(lists["times"])
    return with_geometry(table, points, multi)


def with_geometry(table: pl.DataFrame, points: pl.DataFrame, multi: bool) -> pl.DataFrame:
    """Add the column `geometry` to a table, with the WKB of each line in a table of points."""
    import shapely

    wkb = shapely.to_wkb(shapes(points, multi=multi), byte_order=1) if points.height else []
    return table.with_columns(pl.Series("geometry", list(wkb), pl.Binary))
