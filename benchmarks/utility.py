"""Utility on real data, as Markdown tables: `python benchmarks/utility.py --help`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Final, NamedTuple, get_args

import click
from opendp.mod import enable_features
from real_sets import SETS, DataSet, paths_on
from runs import draw, noisy_synopsis, print_header, print_row, spreads

from dptraj_opendp import CellPaths, DPTrajError, Fitted, Grid, Paper, Trajectories
from dptraj_opendp.core.data.rasterize import rasterize
from dptraj_opendp.evaluation import Metrics
from dptraj_opendp.evaluation.metrics import SCORES, Summary, compare
from dptraj_opendp.synopsis.methods import LevelSplit, Method


class Study(NamedTuple):
    """What a table varies, and what it runs on unless the options say otherwise."""

    column: str
    sets: Sequence[str]
    epsilons: Sequence[float] = (1.0,)


STUDIES: Final = {
    "methods": Study("method", ["san_francisco", "porto", "geolife"], (0.1, 0.5, 1.0)),
    "order": Study("order", ["geolife"]),
    "grid": Study("grid", ["san_francisco"]),
    "split": Study("level split", ["geolife"]),
    "share": Study("tree share", ["geolife"]),
}


def settings(
    study: str, data: DataSet, methods: Sequence[str]
) -> Iterator[tuple[str, Method, Grid]]:
    """The label, the method and the grid of each of a study's rows."""
    paper = Paper(order=data.order)
    if study == "methods":
        for name in methods:
            yield name, paper if name == Paper.name else Fitted(), data.grid
    elif study == "order":
        for order in range(1, 5):
            yield str(order), Paper(order=order), data.grid
    elif study == "grid":
        for side in sorted({round(data.grid.rows * tenths / 10) for tenths in range(6, 13)}):
            yield f"{side}x{side}", paper, Grid(data.grid.box, side, side)
    elif study == "split":
        for split in get_args(LevelSplit):
            yield split, Paper(order=4, level_split=split), data.grid
    else:
        for share in (0.2, 0.4, 0.6, 0.8):
            yield str(share), Paper(order=data.order, tree_share=share), data.grid


def score(real: Summary, paths: CellPaths) -> Metrics:
    """Paths on another grid are brought to the real side's through their cells' centres."""
    if paths.grid != real.grid:
        centres = Trajectories(*paths.grid.place(paths.cells), paths.offsets)
        paths = rasterize(centres, real.grid)
    return compare(real, Summary(paths))


@click.command()
@click.option(
    "--study",
    "studies",
    multiple=True,
    type=click.Choice(list(STUDIES)),
    default=["methods"],
    show_default=True,
)
@click.option("--set", "sets", multiple=True, type=click.Choice(list(SETS)))
@click.option("--method", "methods", multiple=True, type=click.Choice(["paper", "fitted"]))
@click.option("--epsilon", "epsilons", multiple=True, type=float)
@click.option("--runs", type=click.IntRange(1), default=5, show_default=True)
def main(
    studies: Sequence[str],
    sets: Sequence[str],
    methods: Sequence[str],
    epsilons: Sequence[float],
    runs: int,
) -> None:
    """Print each metric's mean ± standard deviation. Every option but --runs may be repeated.

    The study "methods" is the utility table: by default three sets, three ε and both methods.
    The others vary one setting of the paper's method at ε = 1. DPTRAJ_DATA names the folder that
    holds data/porto.parquet and data/san_francisco.parquet, and DPTRAJ_GEOLIFE Geolife's Data.
    """
    enable_features("contrib", "honest-but-curious")
    chosen = {name: [SETS[key] for key in sets or STUDIES[name].sets] for name in studies}
    for data in (data for group in chosen.values() for data in group):
        if not data.path.exists():
            raise click.ClickException(f"{data.path} does not exist: check {data.variable}")
    for name, group in chosen.items():
        study = STUDIES[name]
        labels = (score.label for score in SCORES)
        print_header(f"Utility by {study.column}, {runs} runs", "set", "ε", study.column, *labels)
        for data in group:
            usual = paths_on(data, data.grid)
            real = Summary(usual)
            rows = settings(name, data, methods or ["paper", "fitted"])
            for epsilon, (label, method, grid) in product(epsilons or study.epsilons, rows):
                paths = usual if grid == data.grid else paths_on(data, grid)
                synopses = (noisy_synopsis(paths, epsilon, method) for _ in range(runs))
                results = [score(real, draw(synopsis)) for synopsis in synopses]
                print_row(data.title, f"{epsilon:g}", label, *spreads(results))
                if grid != data.grid:
                    print_row(data.title, "real paths", label, *spreads([score(real, paths)]))


if __name__ == "__main__":
    try:
        main()
    except DPTrajError as error:
        raise SystemExit(f"Error: {error}") from None
