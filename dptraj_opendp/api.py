"""Turn a table of real trajectories into a synthetic one in a single call."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import polars as pl

from dptraj_opendp import io
from dptraj_opendp._atomic import StrPath
from dptraj_opendp.core.data.clock import Period
from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.core.errors import WeakSignalWarning
from dptraj_opendp.core.ledger import Unit
from dptraj_opendp.releases.budget import Budget, Spend
from dptraj_opendp.releases.flow import run
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.releases.reporter import Reporter
from dptraj_opendp.releases.sources import InMemory
from dptraj_opendp.road_network import TravelMode
from dptraj_opendp.sampling import Routing
from dptraj_opendp.synopsis.cautions import cut_durations, large_delta, weak_signal
from dptraj_opendp.synopsis.methods import Method, as_method
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis.settings import Placement, SamplingOptions, check_sampling

Table = TypeVar("Table")


class Synthesis(NamedTuple, Generic[Table]):
    """This is the result of `synthesize`.

    Attributes:
        table: The synthetic trajectories, in the same kind of table as the real ones.
        synopsis: The private release, from which `sample` draws more at no privacy cost.
    """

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
    privacy_unit: Unit | None = None,
    max_trips_per_user: int | None = None,
    split_gap: float | None = None,
    detail: bool = False,
    times: Period | None = None,
    timezone: str = "UTC",
    size: int | None = None,
    seed: int | None = None,
    max_length: int | None = None,
    placement: Placement = "centre",
    start_date: datetime.date | str | None = None,
    point_interval: float | None = None,
    roads: object = None,
    travel_mode: TravelMode = "car",
    street_volumes: StrPath | None = None,
    options: io.ReadOptions | None = None,
    budget: Budget | StrPath | None = None,
    label: str | None = None,
    period: str | None = None,
) -> Synthesis[Table]:
    """Turn a table of real trajectories into a synthetic table of the same kind.

    Args:
        table: Points in polars, pandas or Arrow, or a GeoDataFrame of points or lines.
        box: The public area: a `Box`, or (west, south, east, north) in degrees.
        epsilon: The budget, for pure DP, or with `delta` for (ε, δ)-DP through zCDP.
        delta: The δ of (ε, δ)-DP. Without it, `epsilon` gives pure DP.
        rho: The budget for zCDP, instead of `epsilon`.
        grid: Cells a side, or (rows, columns). By default the method chooses.
        order: How many cells the model looks back. By default the method chooses.
        method: "fitted" or "paper", or a `Fitted` or `Paper` with its settings.
        privacy_unit: "user" protects whole users: every trip is kept, and heavy users are weighted
            down. It gains much from a `delta`. By default one "trajectory" is protected.
        max_trips_per_user: Alone, it protects users by keeping this many trips of each. Beside
            `privacy_unit="user"`, it is the number of trips above which a user is weighted down.
        split_gap: Cut traces into trips at pauses longer than this many seconds. It needs users.
        detail: Spend part of the budget on fine maps, and draw lines that follow them.
        times: Spend part on when trips start in a "day" or a "week", and on how long they take.
        timezone: The IANA name of the clock whose hours are counted.
        size: How many trajectories to draw. By default, the noisy estimate of the data's size.
        seed: The seed of the generator. It never touches the noise.
        max_length: The most cells in a trajectory's path, with the same default as in `sample`.
        placement: Without `detail`, "centre" or "natural" says where in its cell a point lies.
        start_date: With `times`, the first, nominal, day. By default Monday, 2024-01-01.
        point_interval: With `times`, the seconds between points, as a GPS logger takes them.
        roads: A road network for the trips to follow, in any form that `sample` takes. It must be
            public, and never derived from the trajectories.
        travel_mode: Whose roads those are: "car", "bicycle" or "foot".
        street_volumes: A `.gpkg`, `.geojson` or `.parquet` file for each road's number of trips.
        options: Column names and other reading options, where the usual names do not serve.
        budget: A `Budget`, or its file, to which the release is charged. It gives the privacy unit
            and the measure, and an even share unless `epsilon` or `rho` asks for another amount.
        label: The release's name. Under a budget it is spent once, and then gives the stored
            synopsis at no cost. By default it is the period.
        period: "FROM/UNTIL", on the clocks of `timezone`. Only trips that start in it are used.

    Returns:
        The synthetic table, and the synopsis.

    Raises:
        InvalidArgument: A public parameter is wrong. Nothing was spent.
        InvalidInput: The table or the budget cannot be read.
        BudgetExceeded: The budget has too little left. The table was not read.
    """
    settings: dict[str, Any] = {
        "box": box,
        "epsilon": epsilon,
        "delta": delta,
        "rho": rho,
        "grid": grid,
        "method": as_method(method, order),
        "max_trips_per_user": max_trips_per_user,
        "privacy_unit": privacy_unit,
        "split_gap": split_gap,
        "detail": detail,
        "times": times,
        "timezone": timezone,
        "label": label,
        "period": period,
    }
    sampling = SamplingOptions(
        seed=seed,
        max_length=max_length,
        placement=placement,
        start_date=start_date,
        point_interval=point_interval,
    )
    check_sampling(size, sampling, times)
    spend = None if budget is None else Spend.of(budget, **settings)
    plan = Plan(**settings) if spend is None else spend.plan
    routing = Routing.prepare(plan.box, roads, travel_mode, street_volumes)
    source, reporter = InMemory(table, options or io.ReadOptions()), Reporter()
    synopsis = run(plan, source, reporter) if spend is None else spend.run(source, reporter)
    if spend is not None:
        spend.store(synopsis)
    for caution in filter(None, (large_delta(synopsis), cut_durations(synopsis))):
        reporter.warn(caution)
    if weakness := weak_signal(synopsis):
        reporter.warn(weakness, WeakSignalWarning)
    synthetic = pl.concat(routing.batches(synopsis, size, **sampling))
    return Synthesis(io.like(synthetic, table, planar=plan.box.planar), synopsis)
