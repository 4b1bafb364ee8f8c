"""Accuracy when whole users are protected, as Markdown: `python benchmarks/users.py`.

Every release is scored against all the real trips.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Final

import click
import numpy as np
from opendp.mod import enable_features
from real_sets import SETS, with_users
from runs import print_header, print_row, released, spread, synthetic

from dptraj_opendp import Trajectories
from dptraj_opendp.evaluation.maps import MapCounter, map_errors

METRICS: Final = ("traffic", "ends", "pairs", "length", "duration")

WAYS: Final[dict[str, dict[str, Any]]] = {
    "user": {"privacy_unit": "user", "delta": 1e-6},
    "user, pure": {"privacy_unit": "user"},
    "cap of 5": {"max_trips_per_user": 5, "delta": 1e-6},
    "cap of 20": {"max_trips_per_user": 20, "delta": 1e-6},
    "trip": {"delta": 1e-6},
}


def some_users(trips: Trajectories, count: int) -> Trajectories:
    """Return all the trips of this many users, chosen at random."""
    chosen = np.random.default_rng(0).permutation(np.unique(trips.owners))[:count]
    return trips.take(np.flatnonzero(np.isin(trips.owners, chosen)))


@click.command()
@click.option("--set", "sets", multiple=True, type=click.Choice(list(SETS)))
@click.option("--way", "ways", multiple=True, type=click.Choice(list(WAYS)))
@click.option("--epsilon", "epsilons", multiple=True, type=float)
@click.option("--users", "counts", multiple=True, type=int, help="Keep only this many users.")
@click.option("--runs", type=click.IntRange(1), default=5, show_default=True)
def main(
    sets: Sequence[str],
    ways: Sequence[str],
    epsilons: Sequence[float],
    counts: Sequence[int],
    runs: int,
) -> None:
    """Print the map metrics of --detail --times day, and the error in the number of trips."""
    enable_features("contrib", "honest-but-curious")
    print_header(f"{runs} runs", "set", "users", "ε", "unit", *METRICS, "number of trips")
    for data in (SETS[name] for name in sets or ("amherst", "san_francisco")):
        counter, everyone = MapCounter(data.grid.box), with_users(data)
        for trips in [some_users(everyone, count) for count in counts] or [everyone]:
            real, users = counter.count(trips, as_lines=False), len(np.unique(trips.owners))
            for epsilon, way in ((e, w) for e in epsilons or [1.0] for w in ways or ["user"]):
                settings = WAYS[way] | {"epsilon": epsilon, "detail": True, "times": "day"}
                rows = []
                for _ in range(runs):
                    lines = synthetic(released(data, trips, **settings))
                    errors = map_errors(real, counter.count(lines, as_lines=True))
                    size = abs(len(lines) / len(trips) - 1)
                    rows.append([*(errors[f"map_{name}"] for name in METRICS), size])
                cells = (spread(column, 4) for column in zip(*rows, strict=True))
                print_row(data.title, f"{users:,}", f"{epsilon:g}", way, *cells)


if __name__ == "__main__":
    main()
