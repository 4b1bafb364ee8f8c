"""Draw from a synopsis. The generator opens no file, so the roads are read and written here."""

from __future__ import annotations

import datetime
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import attrs
import polars as pl

from dptraj_opendp._atomic import StrPath
from dptraj_opendp.core.data.clock import Period
from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.io.writers.volumes import check_volumes, write_volumes
from dptraj_opendp.road_files.reading import read_roads
from dptraj_opendp.road_network import Roads, RoadUse, TravelMode
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis import generate
from dptraj_opendp.synthesis.settings import Placement


@attrs.frozen
class Routing:
    """The roads of one draw, if it has any, and where its street volumes go."""

    roads: Roads | None
    street_volumes: StrPath | None
    use: RoadUse

    @classmethod
    def prepare(
        cls, box: Box, roads: Any, travel_mode: TravelMode, street_volumes: StrPath | None
    ) -> Routing:
        """Read and check all of it, so that a caller can do so before spending any budget."""
        if roads is None:
            if street_volumes is not None or travel_mode != "car":
                raise InvalidArgument(
                    "a travel mode and street volumes need roads: also give --roads FILE (roads=)"
                )
            return cls(None, None, RoadUse())
        if street_volumes is not None:
            check_volumes(street_volumes, box.planar)
            files = [Path(p) for p in (roads, street_volumes) if isinstance(p, str | os.PathLike)]
            if len(files) == 2 and all(map(Path.exists, files)) and Path.samefile(*files):
                raise InvalidArgument(
                    f"the street volumes would replace the roads in {roads}: choose another name"
                )
        use = RoadUse(wanted=street_volumes is not None)
        return cls(read_roads(roads, box, travel_mode), street_volumes, use)

    def batches(
        self, synopsis: Synopsis, size: int | None, **sampling: Any
    ) -> Iterator[pl.DataFrame]:
        """The generator's batches. After the last, any street volumes are written."""
        yield from generate.sample_batches(
            synopsis, size, **sampling, roads=self.roads, use=self.use
        )
        if self.street_volumes is not None and self.use.volumes is not None:
            write_volumes(self.use.volumes, self.street_volumes, synopsis.grid.box.planar)
        if self.summary:
            logging.getLogger("dptraj_opendp").info(self.summary)

    @property
    def summary(self) -> str | None:
        """What share of the distance drawn so far is on roads, if there is any."""
        if not self.use.distance:
            return None
        return f"{self.use.on_roads / self.use.distance:.1%} of the distance is on roads."


def sample_batches(
    synopsis: Synopsis,
    size: int | None = None,
    *,
    seed: int | None = None,
    max_length: int | None = None,
    placement: Placement = "centre",
    detail: bool | None = None,
    times: Period | Literal[False] | None = None,
    start_date: datetime.date | str | None = None,
    point_interval: float | None = None,
    roads: Any = None,
    travel_mode: TravelMode = "car",
    street_volumes: StrPath | None = None,
) -> Iterator[pl.DataFrame]:
    """`sample` in pieces that each hold whole trajectories, for outputs larger than memory."""
    return Routing.prepare(synopsis.grid.box, roads, travel_mode, street_volumes).batches(
        synopsis,
        size,
        seed=seed,
        max_length=max_length,
        placement=placement,
        detail=detail,
        times=times,
        start_date=start_date,
        point_interval=point_interval,
    )


def sample(
    synopsis: Synopsis,
    size: int | None = None,
    *,
    seed: int | None = None,
    max_length: int | None = None,
    placement: Placement = "centre",
    detail: bool | None = None,
    times: Period | Literal[False] | None = None,
    start_date: datetime.date | str | None = None,
    point_interval: float | None = None,
    roads: Any = None,
    travel_mode: TravelMode = "car",
    street_volumes: StrPath | None = None,
) -> pl.DataFrame:
    """Synthetic trajectories as a table of `trajectory_id, step, lon, lat`, and any `timestamp`.

    By default it uses all that the synopsis holds. Asking for more is an error.

    Args:
        synopsis: What the mechanism released.
        size: How many trajectories. By default, the noisy estimate of the data's size.
        seed: With the same synopsis and arguments, the same seed gives the same table.
        max_length: The most cells in a trajectory's path. By default 4,096, or for the paper's
            method the number of cells in the grid (at least 16) if that is less.
        placement: Without fine maps: points at their cells' centres, or spread "natural"ly inside
            the same cells.
        detail: Whether lines follow the fine maps. With False, `placement` decides.
        times: Whether trips start over a "day" or a "week". With False they have no times.
        start_date: The first of those days, which is nominal. By default Monday, 2024-01-01.
        point_interval: Seconds between points, as a GPS logger takes them. Each trip keeps its
            last point, so its last gap may be shorter.
        roads: A public road network for the trips to follow: a GeoDataFrame of lines, or the path
            of an `.osm.pbf`, GeoParquet, GeoJSON or GeoPackage file. It needs the `geo` extra. The
            share of the distance that is on roads goes to the logger "dptraj_opendp", as INFO.
        travel_mode: Whose roads those are: "car", "bicycle" or "foot".
        street_volumes: A `.gpkg`, `.geojson` or `.parquet` file in which to write each road with
            its number of trips, and by hour if there are times.
    """
    batches = sample_batches(
        synopsis,
        size,
        seed=seed,
        max_length=max_length,
        placement=placement,
        detail=detail,
        times=times,
        start_date=start_date,
        point_interval=point_interval,
        roads=roads,
        travel_mode=travel_mode,
        street_volumes=street_volumes,
    )
    return pl.concat(batches)
