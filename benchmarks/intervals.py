"""How often the intervals of `estimate` hold, as Markdown: `python benchmarks/intervals.py`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any, Final

import attrs
import click
import numpy as np
import polars as pl
import shapely
from opendp.mod import enable_features
from real_sets import SETS
from runs import print_header, print_row, released

from dptraj_opendp import Box, Columns, Grid, Synopsis, Trajectories, estimate
from dptraj_opendp.core.queries import TrafficMap
from dptraj_opendp.estimation.streets import street_intervals
from dptraj_opendp.evaluation.maps import MapCounter
from dptraj_opendp.evaluation.pixels import SHIFT, Pixels, map_size, project
from dptraj_opendp.road_files.reading import read_roads
from dptraj_opendp.road_network import Roads, RoadUse
from dptraj_opendp.synthesis.generate import sample_batches
from dptraj_opendp.synthesis.roads.reference_lines import Scales
from dptraj_opendp.synthesis.roads.router import RoadRouter
from dptraj_opendp.synthesis.roads.stage import RoadStage

CITIES: Final = {
    "porto": SETS["porto"],
    "amherst": SETS["porto"]._replace(
        title="Amherst",
        file="data/amherst.parquet",
        grid=Grid(Box(-72.55, 42.34, -72.49, 42.41), 1, 1),
        credit="ValleyBike, from Amherst-Statistics/valleybikeData, MIT",
    ),
    "san_francisco": SETS["san_francisco"],
}
TABLES: Final = {
    "starts": ["origin"],
    "flows": ["origin", "destination"],
    "starts by hour": ["origin", "hour"],
}
LEAST: Final = 30
"""Only real counts of this many trips or more are scored."""


def squares(pixels: Pixels) -> dict[str, Any]:
    """Return the pixels as GeoJSON zones that are named by their numbers."""
    box, (width, height) = pixels.box, map_size(pixels.box)
    row, column = np.divmod(np.arange(pixels.size), pixels.shape[1])
    across = pixels.side / width * (box.east - box.west)
    up = pixels.side / height * (box.north - box.south)
    west, south = box.west + (column - SHIFT[0]) * across, box.south + (row - SHIFT[1]) * up
    shapes = enumerate(shapely.box(west, south, west + across, south + up))
    return {"features": [{"properties": {"name": n}, "geometry": s} for n, s in shapes]}


def real_ends(trips: Trajectories, pixels: Pixels) -> pl.DataFrame:
    """Return each trip's two zones, and its hour in UTC if it has one."""
    assert trips.times is not None
    first, last = trips.offsets[:-1], trips.offsets[1:] - 1
    origin, destination = (
        pl.Series(pixels.locate(*project(pixels.box, trips.x[at], trips.y[at]))).cast(str)
        for at in (first, last)
    )
    hour = pl.Series(trips.times[first] // 3600 % 24).cast(pl.Int64, strict=False)
    return pl.DataFrame({"origin": origin, "destination": destination, "hour": hour})


def scores(tables: Sequence[pl.DataFrame]) -> str:
    """Return the coverage, and the median half-width over the median error."""
    real, trips, low, high = pl.concat(tables).select("real", "trips", "low", "high").to_numpy().T
    ratio = np.median(high - low) / 2 / np.median(np.abs(trips - real))
    return f"{np.mean((low <= real) & (real <= high)):.0%}, {ratio:.1f}"


def on_zones(synopses: Sequence[Synopsis], trips: Trajectories, pixels: Pixels) -> list[str]:
    """Return the scores of each kind of table, and then those of the two totals."""
    ends, zones, cells = real_ends(trips, pixels), squares(pixels), []
    for by in TABLES.values():
        real = ends.group_by(by).len("real").filter(pl.col("real") >= LEAST)
        cells.append(scores([estimate(each, zones, by).join(real, on=by) for each in synopses]))
    totals = pl.concat(estimate(each) for each in synopses)
    distance = MapCounter(pixels.box).count(trips, as_lines=False).totals().distance
    for real_total, prefix in ((len(trips), ""), (distance, "distance_")):
        held = (totals[f"{prefix}low"] <= real_total) & (totals[f"{prefix}high"] >= real_total)
        cells.append(f"{held.sum()} of {len(held)}")
    return cells


def on_streets(synopses: Sequence[Synopsis], trips: Trajectories, roads: Roads) -> str:
    """Return the scores of street volumes, against the real traces as the router follows them."""
    rng, real, tables = np.random.default_rng(0), RoadUse(wanted=True), []
    scales = Scales.of(synopses[0].grid, synopses[0].find(TrafficMap)[-1][0].depth)
    stage = RoadStage(RoadRouter.on(roads, scales, True, rng), rng)
    list(stage.trips([attrs.evolve(trips, times=None)], math.inf, lambda t, _: t, None, real))
    for synopsis in synopses:
        use = RoadUse(wanted=True)
        list(sample_batches(synopsis, times=False, roads=roads, use=use))
        assert use.volumes is not None
        assert real.volumes is not None
        table = street_intervals(synopsis, use.volumes.table["trips"].cast(float).to_numpy(), 0.9)
        tables.append(table.with_columns(real=real.volumes.table["trips"]))
    return scores([table.filter(pl.col("real") >= LEAST) for table in tables])


@click.command()
@click.option("--set", "sets", multiple=True, type=click.Choice(list(CITIES)))
@click.option("--side", type=float, default=1000, show_default=True, help="Of a zone, in metres.")
@click.option("--users", is_flag=True, help="Protect users, with δ = 1e-6.")
@click.option("--streets", type=click.Choice(["car", "bicycle"]), help="Score street volumes.")
@click.option("--runs", type=click.IntRange(1), default=5, show_default=True)
def main(sets: Sequence[str], side: float, users: bool, streets: Any, runs: int) -> None:
    """Print the coverage of 90% intervals, and their median half-width over the median error.

    Each release has ε = 1, detail, and the times of a day.
    """
    enable_features("contrib", "honest-but-curious")
    warnings.filterwarnings("ignore", "the synopsis cannot resolve")
    unit = {"privacy_unit": "user", "delta": 1e-6} if users else {}
    columns = ["streets"] if streets else [*TABLES, "total trips", "total distance"]
    print_header(f"{runs} runs", "set", *columns)
    for name in sets or CITIES:
        data = CITIES[name]
        box, trips = data.grid.box, Columns(user="user_id").group(pl.read_parquet(data.path))
        trips = trips.keep_points(box.contains(trips.x, trips.y))
        trips = trips.take(np.flatnonzero(trips.lengths))
        synopses = [
            released(data, trips, epsilon=1.0, detail=True, times="day", **unit)
            for _ in range(runs)
        ]
        if streets:
            roads = read_roads(data.path.with_name(f"{name}_roads.parquet"), box, streets)
            print_row(data.title, on_streets(synopses, trips, roads))
        else:
            print_row(data.title, *on_zones(synopses, trips, Pixels(box, side)))


if __name__ == "__main__":
    main()
