"""Make the large inputs of the speed benchmark by repeating and shifting real trips."""

import sys
from pathlib import Path

import numpy as np
import polars as pl

POLYLINE_TRIPS = 900_000


def copy(points: pl.LazyFrame, number: int) -> pl.LazyFrame:
    """The points under new ids, moved by up to about 200 metres."""
    east, north = np.random.default_rng(number).uniform(-0.002, 0.002, 2)
    return points.with_columns(
        pl.col("trajectory_id", "user_id") + f"-{number}",
        (pl.col("lon") + east).round(6),
        (pl.col("lat") + north).round(6),
    )


def write_ten_times(points: pl.LazyFrame, target: Path, shuffled: bool) -> None:
    """Ten copies in one Parquet file."""
    copies = pl.concat([copy(points, number) for number in range(10)])
    if shuffled:
        copies.collect().sample(fraction=1, shuffle=True, seed=0).write_parquet(target)
    else:
        copies.sink_parquet(target)


def write_polylines(points: pl.LazyFrame, target: Path) -> None:
    """Copies in the CSV layout of the Porto taxi challenge, one trip a row."""
    pair = pl.format("[{},{}]", "lon", "lat")
    left, number = POLYLINE_TRIPS, 0
    with target.open("wb") as file:
        while left:
            trips = copy(points, number).group_by(TRIP_ID="trajectory_id", maintain_order=True)
            rows = trips.agg(TAXI_ID=pl.col("user_id").first(), POLYLINE=pair.str.join(","))
            table = rows.with_columns(POLYLINE=pl.format("[{}]", "POLYLINE")).head(left).collect()
            table.write_csv(file, include_header=number == 0)
            left, number = left - table.height, number + 1


def write_one_user(points: pl.LazyFrame, target: Path) -> None:
    """Copies that hold a million trips, all of one user."""
    copies = pl.concat([copy(points, number) for number in range(3)])
    first = copies.filter(pl.col("trajectory_id").rle_id() < 1_000_000)
    first.with_columns(user_id=pl.lit("one")).collect().write_parquet(target)


if __name__ == "__main__":
    kind, source, target = sys.argv[1:]
    real = pl.read_parquet(source).lazy()
    if kind == "polyline":
        write_polylines(real, Path(target))
    elif kind == "days":  # A user is one cab on one UTC day.
        day = pl.col("timestamp").first().over("trajectory_id").dt.date()
        real.with_columns(user_id=pl.format("{} {}", "user_id", day)).sink_parquet(target)
    elif kind == "one user":
        write_one_user(real, Path(target))
    else:
        write_ten_times(real, Path(target), shuffled=kind == "shuffled")
