"""What `--roads` gains and costs, as Markdown: `python benchmarks/roads.py --help`.

The networks are data/porto_roads.parquet and data/san_francisco_roads.parquet under DPTRAJ_DATA.
"""

from __future__ import annotations

import math
import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Final

import attrs
import click
import geopandas
import numpy as np
import shapely
from detail import BOTH, reshaped
from matplotlib.figure import Figure
from opendp.mod import enable_features
from picture import traffic
from real_sets import SETS, DataSet, whole, with_users
from runs import print_header, print_row, released, spread, synthetic
from speed import side_by_side

from dptraj_opendp import Box, Grid, Trajectories
from dptraj_opendp._atomic import replacing
from dptraj_opendp.core.data.tracks import tracks_in
from dptraj_opendp.core.data.trajectories import offsets_of
from dptraj_opendp.evaluation.maps import MapCounter, MapCounts, map_errors
from dptraj_opendp.evaluation.metrics import MAP_SCORES
from dptraj_opendp.road_files.reading import read_roads
from dptraj_opendp.synthesis.roads.reference_lines import Fidelity, Scales
from dptraj_opendp.synthesis.roads.router import RoadRouter

CITY: Final = Box(-8.665, 41.135, -8.565, 41.188)
"""The part of Porto's box that its network covers."""
AREAS: Final = {
    "san_francisco": SETS["san_francisco"],
    "porto_city": SETS["porto"]._replace(title="Porto city", grid=Grid(CITY, 10, 10)),
    "porto": SETS["porto"],
}
CREDIT: Final = "Roads: © OpenStreetMap contributors, ODbL"


def network(data: DataSet) -> Path:
    """The file of a set's roads."""
    return data.path.with_stem(f"{data.path.stem}_roads")


def fastest(data: DataSet, trips: Trajectories, counter: MapCounter) -> MapCounts:
    """Not private: the search's fastest route between each real trip's ends, by road class."""
    box, rng = data.grid.box, np.random.default_rng(0)
    tracks = tracks_in(trips, box)
    ends = np.column_stack([tracks.first, tracks.last]).ravel()
    direct = Trajectories(trips.x[ends], trips.y[ends], offsets_of(np.full(len(tracks.trip), 2)))
    router = RoadRouter.on(read_roads(network(data), box), Scales(250.0, 3000.0), True, rng)
    router = attrs.evolve(
        router,
        costs=router.costs._replace(perturbations=np.ones(1)),
        fidelities=[Fidelity(*[math.inf] * len(Fidelity._fields))],
    )
    counts = MapCounts()
    for routes in router.routes([direct], rng):
        counts = counts.plus(counter.count(routes.lines, as_lines=True))
    return counts


@click.group()
def main() -> None:
    """Each study releases with `--detail --times day`."""
    enable_features("contrib", "honest-but-curious")


@main.command()
@click.option("--set", "names", multiple=True, type=click.Choice(list(AREAS)))
@click.option("--epsilon", type=float, default=1.0, show_default=True)
@click.option("--join", type=click.IntRange(1), default=1, help="Make N trips in a row one.")
@click.option("--runs", type=click.IntRange(1), default=3, show_default=True)
@click.option("--bare", type=click.IntRange(0), default=1, help="Runs that also drop all tags.")
def accuracy(names: Sequence[str], epsilon: float, join: int, runs: int, bare: int) -> None:
    """The map metrics without roads, on them, and of fastest routes between the real ends."""
    print_header(f"ε = {epsilon:g}", "set", "output", *(score.label for score in MAP_SCORES))
    for data in (AREAS[name] for name in names or AREAS):
        trips, counter = reshaped(whole(data), 1, join), MapCounter(data.grid.box)
        real, roads = counter.count(trips, as_lines=False), geopandas.read_parquet(network(data))
        errors = defaultdict(list)
        for run in range(runs):
            synopsis = released(data, trips, epsilon=epsilon, **BOTH)
            sources = {"no roads": None, "roads": roads}
            if run < bare:
                sources["roads without classes or directions"] = roads[["geometry"]]
            for label, source in sources.items():
                counts = counter.count(synthetic(synopsis, roads=source), as_lines=True)
                errors[label].append(map_errors(real, counts))
        errors["not private: fastest routes"] = [map_errors(real, fastest(data, trips, counter))]
        for label, found in errors.items():
            cells = (spread([run[score.field] for run in found], 4) for score in MAP_SCORES)
            print_row(data.title, label, *cells)


@main.command()
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True)
def speed(repeats: int) -> None:
    """The whole command on San Francisco, from Parquet to Parquet, beside a plain run."""
    data = AREAS["san_francisco"]
    with tempfile.TemporaryDirectory() as folder:
        plain = ["-m", "dptraj_opendp", "synthesize", data.path, "--bbox", data.grid.box]
        plain += ["--epsilon", 1, "--output", Path(folder, "out.parquet")]
        detail = [*plain, "--detail", "--times", "day"]
        commands = {
            "plain": plain,
            "detail, times": detail,
            "roads too": [*detail, "--roads", network(data)],
        }
        results = side_by_side(dict(commands), repeats)
    print_header("The command", "run", "seconds", "x plain", "CPU seconds", "x plain", "peak MB")
    for name, run in results.items():
        wall, cpu = run.seconds / results["plain"].seconds, run.cpu / results["plain"].cpu
        cells = f"{run.seconds:.1f}", f"{wall:.1f}", f"{run.cpu:.1f}", f"{cpu:.1f}"
        print_row(name, *cells, f"{run.megabytes:,.0f}")


def lattice(box: Box, side: int) -> Any:
    """`side` streets each way, whose corners are a little out of line."""
    shifts = np.random.default_rng(0).uniform(0.3, 0.7, (2, side**2))
    corners = np.column_stack(Grid(box, side, side).place(np.arange(side**2), *shifts))
    rows = corners.reshape(side, side, 2)
    return geopandas.GeoDataFrame(geometry=shapely.linestrings([*rows, *rows.swapaxes(0, 1)]))


@main.command()
def growth() -> None:
    """The CPU time that roads add to `sample`, by trips and by roads, in San Francisco's box."""
    data = AREAS["san_francisco"]
    synopsis = released(data, whole(data), epsilon=1.0, **BOTH)
    real = geopandas.read_parquet(network(data))
    synthetic(synopsis, size=1, roads=real, detail=False)  # Compile.

    def seconds(size: int, roads: Any) -> float:
        start = time.process_time()
        synthetic(synopsis, size=size, roads=roads)
        return time.process_time() - start

    cases = [("real", len(real), real, size) for size in (1_000, 30_000, 300_000)]
    for side in (50, 150, 450):
        cases.append(("lattice", 2 * side * (side - 1), lattice(data.grid.box, side), 30_000))
    without = {size: seconds(size, None) for size in {case[-1] for case in cases}}
    print_header("Growth", "network", "roads", "trips", "CPU seconds added")
    for name, count, roads, size in cases:
        print_row(name, f"{count:,}", f"{size:,}", f"{seconds(size, roads) - without[size]:.1f}")


@main.command()
@click.argument("output")
@click.option("--size", type=click.IntRange(1), help="Trips to draw. [default: the noisy count]")
def picture(output: str, size: int | None) -> None:
    """San Francisco's real traffic beside synthetic traffic on its roads that protects users."""
    data = AREAS["san_francisco"]
    real = with_users(data)
    synopsis = released(data, real, epsilon=1.0, delta=1e-6, privacy_unit="user", **BOTH)
    made = synthetic(synopsis, size=size, roads=network(data))
    centre = Box(-122.465, 37.745, -122.38, 37.812)
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    widths = [data.grid.box.aspect] * 2 + [centre.aspect] * 2
    panels = iter(figure.subplots(1, 4, width_ratios=widths))
    for box, place in ((data.grid.box, data.title), (centre, "Its centre")):
        images = traffic(real, box, as_lines=False), traffic(made, box, as_lines=True)
        for image, title in zip(
            images, (f"{place}, real", "Synthetic, users at ε = 1"), strict=True
        ):
            axes, brightest = next(panels), np.quantile(images[0], 0.998) ** 0.5
            axes.imshow(image**0.5, origin="lower", cmap="inferno", vmin=0, vmax=brightest)
            axes.set(title=title, xticks=[], yticks=[])
    figure.supxlabel(f"Trips: {data.credit}. {CREDIT}.", fontsize=8, color="#556070")
    with replacing(output) as temporary:
        figure.savefig(temporary, format="png", dpi=120, bbox_inches="tight")


if __name__ == "__main__":
    main()
