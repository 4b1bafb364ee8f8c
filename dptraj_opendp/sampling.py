"""Draw trajectories from a synopsis.

The generator in `synthesis` opens no file, so roads are read and street volumes are written here.
"""

from __future__ import annotations

import datetime
import inspect
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, ParamSpec, TypeVar, Unpack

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
from dptraj_opendp.synthesis.settings import Placement, SamplingOptions

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@attrs.frozen
class Routing:
    """This holds the road network for synthetic trips to follow, if there is one.

    `street_volumes` is the file for each road's number of trips, and `use` collects those numbers.
    """

    roads: Roads | None
    street_volumes: StrPath | None
    use: RoadUse

    @classmethod
    def prepare(
        cls, box: Box, roads: object, travel_mode: TravelMode, street_volumes: StrPath | None
    ) -> Routing:
        """Read the roads and check the other arguments, before any budget is spent."""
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
        self, synopsis: Synopsis, size: int | None, **options: Unpack[SamplingOptions]
    ) -> Iterator[pl.DataFrame]:
        """Yield tables of synthetic trips, and write any street volumes after the last one."""
        yield from generate.sample_batches(
            synopsis, size, **options, roads=self.roads, use=self.use
        )
        if self.street_volumes is not None and self.use.volumes is not None:
            write_volumes(self.use.volumes, self.street_volumes, synopsis.grid.box.planar)
        if self.summary:
            logging.getLogger("dptraj_opendp").info(self.summary)

    @property
    def summary(self) -> str | None:
        """This sentence says what share of the distance drawn so far is on roads.

        It is None until a trip has been routed.
        """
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
    roads: object = None,
    travel_mode: TravelMode = "car",
    street_volumes: StrPath | None = None,
) -> Iterator[pl.DataFrame]:
    """Draw what `sample` draws, in pieces, for outputs that are larger than memory.

    Args:
        synopsis: What the mechanism released.
        size: How many trajectories to draw. By default, the noisy estimate of the data's size.
        seed: With the same synopsis and arguments, the same seed gives the same tables.
        max_length: The most cells in a trajectory's path, with the same default as in `sample`.
        placement: Without fine maps, "centre" or "natural" says where in its cell a point lies.
        detail: Whether lines follow the fine maps. By default they do if there are any.
        times: "day", "week", or False for no times. By default, what the synopsis holds.
        start_date: The first, nominal, day. By default Monday, 2024-01-01.
        point_interval: Seconds between points, as a GPS logger takes them.
        roads: A public road network for the trips to follow, in any form that `sample` takes.
        travel_mode: Whose roads those are: "car", "bicycle" or "foot".
        street_volumes: A file in which to write each road's trips, after the last table.

    Returns:
        An iterator of tables with the columns of `sample`. Each holds whole trajectories.

    Raises:
        InvalidArgument: An argument is wrong, or asks for what the synopsis does not hold. Only
            those about roads are checked before the first table is asked for.
        InvalidInput: The roads cannot be read.
    """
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


def _with_arguments_of(
    source: Callable[_Arguments, object],
) -> Callable[[Callable[..., _Result]], Callable[_Arguments, _Result]]:
    """Declare, to type checkers and to `help`, that a function takes the arguments of `source`."""

    def decorate(function: Callable[..., _Result]) -> Callable[_Arguments, _Result]:
        parameters = list(inspect.signature(source).parameters.values())
        vars(function)["__signature__"] = inspect.signature(function).replace(parameters=parameters)
        return function

    return decorate


@_with_arguments_of(sample_batches)
def sample(*arguments: Any, **options: Any) -> pl.DataFrame:
    """Draw synthetic trajectories from a synopsis, at no privacy cost.

    By default it uses all that the synopsis holds. Asking for more is an error.

    Args:
        synopsis: What the mechanism released.
        size: How many trajectories to draw. By default, the noisy estimate of the data's size.
        seed: With the same synopsis and arguments, the same seed gives the same table.
        max_length: The most cells in a trajectory's path. By default 4,096, or for the paper's
            method the number of cells in the grid (at least 16) if that is less.
        placement: Without fine maps, points lie at the "centre" of their cells, or are spread in a
            "natural" way inside the same cells.
        detail: Whether lines follow the fine maps. With False, `placement` decides.
        times: Whether trips start over a "day" or a "week". With False they have no times.
        start_date: The first of those days, which is nominal. By default Monday, 2024-01-01.
        point_interval: Seconds between points, as a GPS logger takes them. Each trip keeps its last
            point, so its last gap may be shorter.
        roads: A public road network for the trips to follow: a GeoDataFrame of lines, or the path
            of an `.osm.pbf`, GeoParquet, GeoJSON or GeoPackage file. It needs the `geo` extra. The
            share of the distance that is on roads goes to the logger "dptraj_opendp", as INFO.
        travel_mode: Whose roads those are: "car", "bicycle" or "foot".
        street_volumes: A `.gpkg`, `.geojson` or `.parquet` file in which to write each road with
            its number of trips, and by hour if there are times.

    Returns:
        A table of `trajectory_id, step, lon, lat`, with `timestamp` if trips have times.

    Raises:
        InvalidArgument: An argument is wrong, or asks for what the synopsis does not hold.
        InvalidInput: The roads cannot be read.
    """
    return pl.concat(sample_batches(*arguments, **options))
