"""The real data sets of the benchmarks. None of them is in this repository."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path
from typing import Final, NamedTuple

import click
import numpy as np
import polars as pl

from dptraj_opendp import Box, CellPaths, Columns, Grid, Trajectories, io
from dptraj_opendp._geometry import concatenate
from dptraj_opendp.core.data.points import group_points
from dptraj_opendp.core.data.rasterize import rasterize
from dptraj_opendp.core.data.trajectories import offsets_of


class DataSet(NamedTuple):
    """Where a set is, its public box and grid, and the order at which the paper's method runs."""

    title: str
    variable: str
    file: str
    grid: Grid
    order: int
    credit: str

    @property
    def path(self) -> Path:
        """The file or folder, under the folder that the environment names."""
        if not os.environ.get(self.variable):
            raise click.ClickException(f"set {self.variable} to read {self.title}, or leave it out")
        return Path(os.environ[self.variable]) / self.file


@cache
def read(data_set: DataSet) -> list[Trajectories]:
    """The set's trajectories, in shards."""
    return list(io.read([data_set.path], box=data_set.grid.box).data)


def whole(data_set: DataSet) -> Trajectories:
    """The set's trajectories in one collection, with their times."""
    shards = list(io.read([data_set.path], box=data_set.grid.box, keep_times=True).data)
    x, y, lengths, times = (
        np.concatenate([getattr(shard, name) for shard in shards])
        for name in ("x", "y", "lengths", "times")
    )
    return Trajectories(x, y, offsets_of(lengths), None, times)


def with_users(data_set: DataSet) -> Trajectories:
    """The set's trajectories with their users. In San Francisco that is one cab on one UTC day."""
    points = pl.read_parquet(data_set.path)
    if data_set.title == "San Francisco":
        day = pl.col("timestamp").first().over("trajectory_id").dt.date()
        points = points.with_columns(user_id=pl.format("{} {}", "user_id", day))
    return group_points(Columns(user="user_id").table(points), keep_times=True)


def paths_on(data_set: DataSet, grid: Grid) -> CellPaths:
    """The set's paths on a grid."""
    return rasterize(concatenate(list(read(data_set))), grid)


SETS: Final = {
    "san_francisco": DataSet(
        "San Francisco",
        "DPTRAJ_DATA",
        "data/san_francisco.parquet",
        Grid(Box(-122.52, 37.60, -122.35, 37.82), 20, 20),
        3,
        "Cabspotting, Exploratorium (Piorkowski, Sarafijanovic-Djukic and Grossglauser, 2009)",
    ),
    "porto": DataSet(
        "Porto",
        "DPTRAJ_DATA",
        "data/porto.parquet",
        Grid(Box(-8.665, 41.104, -8.528, 41.250), 10, 10),
        2,
        "ECML PKDD 2015 taxi challenge, Moreira-Matias et al., doi:10.24432/C55W25, CC BY 4.0",
    ),
    "amherst": DataSet(
        "Amherst",
        "DPTRAJ_DATA",
        "data/amherst.parquet",
        Grid(Box(-72.55, 42.34, -72.49, 42.41), 10, 6),
        2,
        "ValleyBike, from Amherst-Statistics/valleybikeData, MIT",
    ),
    "geolife": DataSet(
        "Geolife",
        "DPTRAJ_GEOLIFE",
        "",
        Grid(Box(116.148, 39.788, 116.612, 40.093), 6, 6),
        2,
        "Geolife 1.3, Zheng et al., Microsoft Research Asia; not for redistribution",
    ),
}
