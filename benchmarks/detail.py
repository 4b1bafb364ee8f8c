"""What `--detail` and `--times` gain and cost, as Markdown: `python benchmarks/detail.py`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Final

import click
import numpy as np
from opendp.mod import enable_features
from real_sets import SETS, DataSet, whole
from runs import print_header, print_row, released, spread, spreads, synthetic

from dptraj_opendp import Trajectories
from dptraj_opendp.core.data.rasterize import rasterize
from dptraj_opendp.core.data.trajectories import spans
from dptraj_opendp.evaluation.maps import MapCounter, map_errors
from dptraj_opendp.evaluation.metrics import MAP_SCORES, SCORES, Summary, compare

BOTH: Final[dict[str, Any]] = {"detail": True, "times": "day"}


def reshaped(trips: Trajectories, thin: int, join: int) -> Trajectories:
    """With every `thin`th fix and the last, and then with runs of `join` trips made one."""
    kept = spans(np.zeros_like(trips.lengths), trips.lengths) % thin == 0
    kept[trips.offsets[1:] - 1] = True
    trips = trips.keep_points(kept)
    offsets = np.append(trips.offsets[:-1:join], len(trips.x))
    return Trajectories(trips.x, trips.y, offsets, None, trips.times)


def on_maps(data: DataSet, trips: Trajectories, runs: int, **budget: Any) -> None:
    """Rows of map metrics, on the grid that the method chooses."""
    counter = MapCounter(data.grid.box)
    real = counter.count(trips, as_lines=False)
    for label, options in (("natural", {}), ("detail, times", BOTH)):
        synopses = (released(data, trips, **budget, **options) for _ in range(runs))
        lines = (synthetic(synopsis, placement="natural") for synopsis in synopses)
        errors = [map_errors(real, counter.count(each, as_lines=True)) for each in lines]
        cells = (spread([run[score.field] for run in errors], 4) for score in MAP_SCORES)
        print_row(data.title, f"{budget['epsilon']:g}", label, *cells)


def on_cells(data: DataSet, trips: Trajectories, runs: int, **budget: Any) -> None:
    """Rows of the paper's metrics, on the set's own grid."""
    real = Summary(rasterize(trips, data.grid))
    for options, samples in (
        ({}, {"plain": None}),
        ({"times": "day"}, {"times": None}),
        (BOTH, {"detail, times": None, "the same, sampled with --no-detail": False}),
    ):
        shape = data.grid.rows, data.grid.columns
        synopses = [released(data, trips, grid=shape, **budget, **options) for _ in range(runs)]
        for label, detail in samples.items():
            lines = (synthetic(synopsis, detail=detail, times=False) for synopsis in synopses)
            results = [compare(real, Summary(rasterize(each, data.grid))) for each in lines]
            print_row(data.title, f"{budget['epsilon']:g}", label, *spreads(results, SCORES[:5]))


@click.command()
@click.option("--study", type=click.Choice(["maps", "cells"]), default="maps", show_default=True)
@click.option("--set", "sets", multiple=True, type=click.Choice(list(SETS)))
@click.option("--epsilon", "epsilons", multiple=True, type=float)
@click.option("--delta", type=float, help="Use zCDP, with this δ.")
@click.option("--thin", type=click.IntRange(1), default=1, help="Keep every Nth fix.")
@click.option("--join", type=click.IntRange(1), default=1, help="Make N trips in a row one.")
@click.option("--runs", type=click.IntRange(1), default=3, show_default=True)
def main(
    study: str,
    sets: Sequence[str],
    epsilons: Sequence[float],
    delta: float | None,
    thin: int,
    join: int,
    runs: int,
) -> None:
    """Print the map metrics ("maps"), or the paper's ("cells"), with and without the options.

    --thin makes the data sparser, and --join makes its trips wander.
    """
    enable_features("contrib", "honest-but-curious")
    rows, scores = (on_maps, MAP_SCORES) if study == "maps" else (on_cells, SCORES[:5])
    print_header(f"{runs} runs", "set", "ε", "output", *(score.label for score in scores))
    for name in sets or ("san_francisco", "porto"):
        trips = reshaped(whole(SETS[name]), thin, join)
        for epsilon in epsilons or ((1.0, 0.1) if study == "maps" else (1.0,)):
            rows(SETS[name], trips, runs, epsilon=epsilon, delta=delta)


if __name__ == "__main__":
    main()
