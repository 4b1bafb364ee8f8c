"""A synthetic table's columns, and the cut of its lines where they cross longitude 180.

The table's rows hold each trajectory's points together, in order. A step goes the short way round:
it crosses if its longitudes are over 180 degrees apart, and no map should draw it around the world.
"""

from __future__ import annotations

from typing import Final

import polars as pl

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
