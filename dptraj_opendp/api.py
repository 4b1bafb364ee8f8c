"""The common case in one call, and the two ways to run or embed a measurement."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from opendp.measures import approximate, max_divergence, zero_concentrated_divergence
from opendp.mod import Measurement, OpenDPException

from dptraj_opendp import errors, io
from dptraj_opendp._opendp import invoke
from dptraj_opendp.domains import trajectories_space
from dptraj_opendp.errors import InvalidArgument, PrivacyUnitWarning, WeakSignalWarning
from dptraj_opendp.grid import Box, as_box
from dptraj_opendp.measurements.pipeline import make_dptraj
from dptraj_opendp.measurements.synopsis import make_synopsis
from dptraj_opendp.methods import Method, as_method
from dptraj_opendp.synopsis import Synopsis
from dptraj_opendp.synthesis.generate import Placement, check_sampling, sample
from dptraj_opendp.synthesis.signal import weak_signal
from dptraj_opendp.transformations.bound_per_user import make_bound_per_user
from dptraj_opendp.transformations.discretize import make_discretize
from dptraj_opendp.transformations.split_trips import make_split_trips

Table = TypeVar("Table")


class Synthesis(NamedTuple, Generic[Table]):
    """Synthetic trajectories, and the synopsis from which more can be drawn."""

    table: Table
    synopsis: Synopsis


def synthesize(
    table: Table,
    box: Box | Sequence[float],
    epsilon: float | None = None,
    *,
    delta: float | None = None,
    rho: float | None = None,
    grid: int | tuple[int, int] | None = None,
    order: int | None = None,
    method: Method | str = "fitted",
    max_trips_per_user: int | None = None,
    split_gap: float | None = None,
    size: int | None = None,
    seed: int | None = None,
    max_length: int | None = None,
    placement: Placement = "centre",
    options: io.ReadOptions | None = None,
) -> Synthesis[Table]:
    """Turn a table of real trajectories into a synthetic table of the same kind.

    Args:
        table: Points in polars, pandas or Arrow, or a GeoDataFrame of points or lines.
        box: The public area: a `Box`, or (west, south, east, north) in degrees.
        epsilon: The budget, for pure DP, or with `delta` for (ε, δ)-DP through zCDP.
        rho: The budget for zCDP, instead of `epsilon`.
        grid: Cells a side, or (rows, columns). By default the method chooses.
        order: How many cells the model looks back. By default the method chooses.
        method: "fitted" or "paper", or a `Fitted` or `Paper` with its settings.
        max_trips_per_user: Makes the user the privacy unit, and keeps this many trips of each.
        split_gap: Cut traces into trips at pauses longer than this many seconds. Needs the cap.
        size, seed, max_length, placement: As for `sample`. The seed never touches the noise.
        options: Column names and other reading options, where the usual names do not serve.
    """
    box = as_box(box)
    check_sampling(size, seed, max_length, placement)
    measurement = plan(
        box, epsilon, delta, rho, grid, as_method(method, order), max_trips_per_user, split_gap
    )
    options = io.ReadOptions(planar=box.planar) if options is None else options
    by_user = max_trips_per_user is not None
    reading = io.from_table(table, options, box=box, by_user=by_user, keep_times=bool(split_gap))
    for message in reading.report.warnings:
        warnings.warn(message, stacklevel=2)
    if notice := unit_notice(reading.report.user_column, by_user, "max_trips_per_user"):
        warnings.warn(notice, PrivacyUnitWarning, stacklevel=2)
    synopsis = release(measurement, reading.data)
    if weakness := weak_signal(synopsis):
        warnings.warn(weakness, WeakSignalWarning, stacklevel=2)
    synthetic = sample(synopsis, size, seed=seed, max_length=max_length, placement=placement)
    return Synthesis(io.like(synthetic, table, planar=box.planar), synopsis)


def plan(
    box: Box,
    epsilon: float | None,
    delta: float | None,
    rho: float | None,
    grid: int | tuple[int, int] | None,
    method: Method,
    max_trips_per_user: int | None,
    split_gap: float | None,
) -> Measurement:
    """The measurement for these public parameters. It refuses bad ones before any data is read."""
    if epsilon is None and rho is None:
        raise InvalidArgument("the privacy budget is missing: give epsilon, such as 1")
    if epsilon is not None and rho is None:
        budget, measure = epsilon, max_divergence()
        measure = measure if delta is None else approximate(measure)
    elif rho is not None and epsilon is None and delta is None:
        budget, measure = rho, zero_concentrated_divergence()
    else:
        raise InvalidArgument("give the budget in one way: epsilon, epsilon with delta, or rho")
    return make_dptraj(
        *trajectories_space("trajectory" if max_trips_per_user is None else "user"),
        measure,
        box,
        budget,
        delta=delta,
        grid=grid,
        method=method,
        max_trips_per_user=max_trips_per_user,
        split_gap=split_gap,
    )


def unit_notice(user_column: str | None, by_user: bool, option: str) -> str | None:
    """What to tell the data's owner when the table and the privacy unit disagree about users."""
    if user_column is not None and not by_user:
        return (
            f"the data names users (in {user_column!r}) but the privacy unit is one trajectory: "
            f"a person with n trajectories is protected only at n times ε. Set {option} to "
            "protect whole users."
        )
    if user_column is None and by_user:
        return (
            "the data has no user column, so each trace counts as a user of its own: "
            "a person with several traces is protected less. Name the user column if there is one."
        )
    return None


def release(measurement: Measurement, data: object) -> Synopsis:
    """Run a measurement that releases a `Synopsis`. Each call spends its whole budget."""
    try:
        synopsis = invoke(measurement, data)
    except OpenDPException as error:
        # OpenDP turns an error in a callback, such as a full disk, into the text of its traceback.
        if ours := re.search(r"^dptraj_opendp\.errors\.(\w+): (.*)", str(error), re.MULTILINE):
            raise getattr(errors, ours[1])(ours[2]) from error
        if re.search(r"^[\w.]*MemoryError\b", str(error), re.MULTILINE):
            raise MemoryError from error
        raise
    if not isinstance(synopsis, Synopsis):
        raise InvalidArgument(
            f"the measurement released {type(synopsis).__name__}, not a Synopsis: use invoke"
        )
    return synopsis


def register() -> None:
    """Add this package's constructors to the queries of `dp.Context`. Safe to call twice."""
    from opendp import context

    for constructor in (
        make_bound_per_user,
        make_discretize,
        make_dptraj,
        make_split_trips,
        make_synopsis,
    ):
        if constructor.__name__.removeprefix("make_") not in context.constructors:
            context.register(constructor)
