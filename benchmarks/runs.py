"""One run of the mechanism, and Markdown tables of many."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click
import numpy as np
from opendp.measures import max_divergence
from real_sets import DataSet

from dptraj_opendp import (
    CellPaths,
    Synopsis,
    Trajectories,
    make_synopsis,
    paths_space,
    release,
    sample,
)
from dptraj_opendp.evaluation import Metrics
from dptraj_opendp.evaluation.metrics import SCORES, Score
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.synopsis.fine_maps import fine_maps
from dptraj_opendp.synopsis.methods import Method
from dptraj_opendp.synopsis.population import estimate_size
from dptraj_opendp.synthesis.generate import path_model


def noisy_synopsis(paths: CellPaths, epsilon: float, method: Method) -> Synopsis:
    """One release, with fresh noise from OpenDP."""
    space = paths_space(paths.grid)
    return release(make_synopsis(*space, max_divergence(), epsilon, method=method), paths)


def draw(synopsis: Synopsis) -> CellPaths:
    """As many synthetic paths as the synopsis estimates."""
    rng, (size, _) = np.random.default_rng(), estimate_size(synopsis.answers)
    return path_model(synopsis, fine_maps(synopsis), None, rng).draw(round(size), rng)


def released(data: DataSet, trips: Trajectories, **settings: Any) -> Synopsis:
    """One release of the whole mechanism, with the fields of a `Plan`."""
    return release(Plan(box=data.grid.box, **settings).measurement(), trips)


def synthetic(synopsis: Synopsis, **sampling: Any) -> Trajectories:
    """What `sample` gives, with any times."""
    table = sample(synopsis, **sampling)
    offsets = np.append(np.flatnonzero(table["step"].to_numpy() == 0), table.height)
    timed = "timestamp" in table.columns
    times = table["timestamp"].dt.epoch("ms").to_numpy() / 1000 if timed else None
    return Trajectories(table["lon"].to_numpy(), table["lat"].to_numpy(), offsets, None, times)


def print_header(title: str, *columns: str) -> None:
    """Start a table."""
    click.echo(f"\n### {title}\n")
    print_row(*columns)
    click.echo("|---" * len(columns) + "|")


def print_row(*cells: object) -> None:
    """One row, at once, so that a long benchmark shows how far it has come."""
    click.echo("| " + " | ".join(map(str, cells)) + " |")


def spread(values: Sequence[float], digits: int = 3) -> str:
    """The mean over the runs, and the standard deviation if there are several."""
    if np.isnan(values).all():
        return ""
    deviation = f" ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else ""
    return f"{np.mean(values):.{digits}f}{deviation}"


def spreads(results: Sequence[Metrics], scores: Sequence[Score] = SCORES) -> list[str]:
    """`spread` of each metric."""
    return [spread([getattr(result, score.field) for result in results]) for score in scores]
