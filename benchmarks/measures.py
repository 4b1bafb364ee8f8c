"""Pure DP beside zCDP at the same ε, for each privacy unit: `python benchmarks/measures.py`."""

from __future__ import annotations

from itertools import product
from typing import Final

import click
import polars as pl
from opendp.mod import enable_features
from real_sets import SETS
from runs import draw, print_header, print_row, spreads

from dptraj_opendp import io, release
from dptraj_opendp.core.data.rasterize import rasterize
from dptraj_opendp.core.transformations.users import bound_per_user
from dptraj_opendp.evaluation.metrics import SCORES, Summary, compare, join
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.synopsis.methods import as_method

CITY: Final = SETS["san_francisco"]

UNITS: Final = {
    "trip": (pl.col("user_id"), None),
    "cab and day, 20 trips": (pl.format("{} {}", "user_id", pl.col("day")), 20),
    "cab, 20 trips": (pl.col("user_id"), 20),
}


@click.command()
@click.option("--epsilon", type=float, default=1.0, show_default=True)
@click.option("--delta", type=float, default=1e-6, show_default=True)
@click.option("--runs", type=click.IntRange(1), default=5, show_default=True)
def main(epsilon: float, delta: float, runs: int) -> None:
    """Score each release against the trips that the cap keeps, so that only the noise differs."""
    enable_features("contrib", "honest-but-curious")
    grid, scores = CITY.grid, SCORES[:5]
    day = pl.col("timestamp").first().over("trajectory_id").dt.date()
    points = pl.read_parquet(CITY.path).with_columns(day=day)
    title = f"{CITY.title}, ε = {epsilon:g}, {runs} runs"
    print_header(title, "unit", "units", "method", "δ", *(score.label for score in scores))
    for unit, (user, cap) in UNITS.items():
        reading = io.from_table(points.with_columns(user_id=user), by_user=cap is not None)
        kept = (bound_per_user(part, cap, grid.box) if cap else part for part in reading.data)
        real = Summary(join([rasterize(part, grid) for part in kept]))
        units = reading.report.users if cap else reading.report.trajectories
        for name, slack in product(("paper", "fitted"), (None, delta)):
            method = as_method(name, CITY.order if name == "paper" else None)
            mechanism = Plan(
                box=grid.box,
                epsilon=epsilon,
                delta=slack,
                grid=grid.rows,
                method=method,
                max_trips_per_user=cap,
            ).measurement()
            drawn = (draw(release(mechanism, reading.data)) for _ in range(runs))
            results = [compare(real, Summary(paths)) for paths in drawn]
            print_row(unit, f"{units:,}", name, f"{slack or 0:g}", *spreads(results, scores))


if __name__ == "__main__":
    main()
