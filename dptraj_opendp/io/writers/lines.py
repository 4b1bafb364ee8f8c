"""Trajectories as lines: a geometry and a row of attributes for each.

The table's rows hold each trajectory's points together, in order. A step goes the short way round:
it crosses if its longitudes are over 180 degrees apart, and no map should draw it around the world.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, Final

import numpy as np
import polars as pl

from dptraj_opendp.core.data.trajectories import run_starts
from dptraj_opendp.core.shards import Spill
from dptraj_opendp.io.writers.layers import Layer

_PIECE_POINTS: Final = 2**20
_MEMORY: Final = 128 * 2**20

ID: Final = pl.col("trajectory_id")
LON: Final = pl.col("lon")
LAT: Final = pl.col("lat")
TIME: Final = pl.col("timestamp")

FIRST: Final = ID.ne_missing(ID.shift())
LAST: Final = ID.ne_missing(ID.shift(-1))
RESUMES: Final = pl.col("resumes")
"""Marks the first point of each part of a line after the first."""

_ON_EARTH: Final = LON.abs() <= 180
_CROSSED: Final = ~FIRST & (LON.diff().abs() > 180) & _ON_EARTH & _ON_EARTH.shift()


def has_times(points: pl.DataFrame) -> bool:
    """Whether the table has a time for each point."""
    return isinstance(points.schema.get("timestamp"), pl.Datetime)


def cut(points: pl.DataFrame) -> pl.DataFrame:
    """The points, with two more at each crossing: one ends a part and the other `RESUMES`."""
    points = points.select(ID, LON, LAT, *[TIME] * has_times(points), resumes=False)
    if not points.select(_CROSSED.any()).item():
        return points
    points = points.with_columns(pl.col("lon", "lat").cast(pl.Float64))
    points = points.with_columns(_on_its_lines_side()).with_row_index("place")
    edge = 180.0 * LON.shift().sign()
    share = ((edge - LON.shift()) / (LON.diff() + 2 * edge)).fill_nan(0)
    between = [edge, LAT.shift() + share * LAT.diff()]
    if has_times(points):
        ticks = TIME.to_physical()
        instant = ticks.shift() + (share * ticks.diff()).round().cast(pl.Int64)
        between.append(instant.cast(points.schema["timestamp"]))
    named = dict(zip(("lon", "lat", "timestamp"), between, strict=False))
    ends = points.with_columns(crossed=_CROSSED, **named).filter("crossed").drop("crossed")
    starts = ends.with_columns(-LON, resumes=True)
    return pl.concat([ends, starts, points]).sort("place", maintain_order=True).drop("place")


def _on_its_lines_side() -> pl.Expr:
    """Longitude 180 is also -180, so a line that only touches it need not be cut."""
    beside = pl.when(LON.abs() != 180).then(LON)
    near = pl.coalesce(beside.forward_fill(), beside.backward_fill(), LON.first()).over(ID)
    return pl.when((LON.abs() == 180) & ((LON - near).abs() > 180)).then(-LON).otherwise(LON)


def shapes(points: pl.DataFrame, *, multi: bool = False) -> Any:
    """A LineString for each trajectory, or a MultiLineString if it has been `cut` or if `multi`."""
    import shapely

    first = run_starts(points["trajectory_id"].to_numpy())
    starts = first | points["resumes"].to_numpy()
    places = points.select("lon", "lat").to_numpy()
    parts = shapely.linestrings(places, indices=np.cumsum(starts) - 1)
    lines, trip = parts[first[starts]], np.cumsum(first[starts]) - 1
    if (several := (np.bincount(trip)[trip] > 1) | multi).any():
        shapely.multilinestrings(parts[several], indices=trip[several], out=lines)
    return lines


def as_layer(batches: Iterable[pl.DataFrame], *, planar: bool) -> Layer:
    """A GIS wants a layer's type and extent first, so the points wait, on disk if they are many."""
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
    return Layer("trajectories", tables, multi, planar, bounds)


def _pieces(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Whole trajectories, about `_PIECE_POINTS` points at a time."""
    for batch in batches:
        starts = np.flatnonzero(run_starts(batch["trajectory_id"].to_numpy()))
        cuts = starts[run_starts(starts // _PIECE_POINTS)][1:]
        yield from (batch[a:b] for a, b in pairwise([0, *cuts.tolist(), batch.height]))


def _features(points: pl.DataFrame, multi: bool) -> pl.DataFrame:
    """A line needs two positions, so a lone one is repeated."""
    import shapely

    about = [(pl.len().cast(pl.Int64) - 2 * RESUMES.sum().cast(pl.Int64)).alias("points")]
    if timed := has_times(points):
        about += [TIME.first().alias("start_time"), TIME.last().alias("end_time")]
    table = points.group_by(ID, maintain_order=True).agg(about)
    lone = points.select(FIRST & LAST).to_series().to_numpy()
    points = points[np.repeat(np.arange(points.height), 1 + lone)]
    if timed:
        # polars would multiply by 0.001, which leaves stray digits.
        seconds = pl.Series(points["timestamp"].dt.epoch("ms").to_numpy() / 1000, nan_to_null=True)
        lists = points.select(ID, times=seconds).group_by(ID, maintain_order=True).agg("times")
        table = table.with_columns(lists["times"])
    wkb = shapely.to_wkb(shapes(points, multi=multi), byte_order=1) if points.height else []
    return table.with_columns(pl.Series("geometry", list(wkb), pl.Binary))
