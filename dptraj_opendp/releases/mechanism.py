"""Build the public measurements. Each hands a planner to the core, and gives a synopsis.

Their privacy maps are the core's, which hold for any planner, so nothing here needs a proof.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Final

from opendp.mod import Domain, Measure, Measurement, Metric

from dptraj_opendp.core.data.clock import Period, check_period, check_timezone
from dptraj_opendp.core.data.codes import check_table_size
from dptraj_opendp.core.data.grid import Box, as_box, as_grid
from dptraj_opendp.core.domains import grid_of, unit_of
from dptraj_opendp.core.errors import InvalidArgument, whole_number
from dptraj_opendp.core.ledger import Transcript, Unit
from dptraj_opendp.core.measurements.executor import make_executor
from dptraj_opendp.core.measurements.release import make_release
from dptraj_opendp.core.plugins import postprocess, to_then
from dptraj_opendp.core.queries.clipped import MAX_TRIPS_PER_USER
from dptraj_opendp.planning.planner import Records, Settings
from dptraj_opendp.synopsis.methods import Method, Paper, as_method
from dptraj_opendp.synopsis.period import period_seconds
from dptraj_opendp.synopsis.provenance import Provenance
from dptraj_opendp.synopsis.value import Synopsis

PAPER_GRID: Final = 20
"""The paper's method uses a grid of this many cells a side, unless another is given."""


def make_dptraj(
    input_domain: Domain,
    input_metric: Metric,
    output_measure: Measure,
    box: Box | Sequence[float],
    budget: float,
    *,
    delta: float | None = None,
    grid: int | tuple[int, int] | None = None,
    method: Method | str = "fitted",
    max_trips_per_user: int | None = None,
    split_gap: float | None = None,
    detail: bool = False,
    times: Period | None = None,
    timezone: str = "UTC",
    d_in: int = 1,
    privacy_unit: Unit | None = None,
    period: str | None = None,
) -> Measurement:
    """Release a `Synopsis` of raw trajectories, from which synthetic ones can be sampled.

    The privacy map gives `budget`, or at most `(budget, delta)`, for inputs up to `d_in` privacy
    units apart, and refuses any greater distance. In a domain of users every trip is kept, heavy
    users are weighted down, and each user's vector is clipped in each query.

    Args:
        input_domain: The domain of `trajectories_space()` or of `trajectories_space("user")`.
        input_metric: The symmetric distance.
        output_measure: `max_divergence()`, `zero_concentrated_divergence()` or
            `approximate(max_divergence())`. Under the last, the mechanism runs at the largest ρ
            that OpenDP converts to ε and δ.
        box: The public area, as a `Box` or as (west, south, east, north) in degrees.
        budget: ρ under zCDP, and otherwise ε.
        delta: δ, which goes with `approximate(max_divergence())` alone.
        grid: The cells along each side, or (rows, columns). Without it, the paper's method takes
            20x20 and the fitted method chooses from noisy counts.
        method: "fitted" or "paper", or a `Fitted` or a `Paper` with its settings.
        max_trips_per_user: Alone, it keeps only that many trips of each user. Beside
            `privacy_unit="user"`, it is the number of trips above which a user is weighted down.
        split_gap: Cut each user's traces into trips at pauses of more than this many seconds.
        detail: Whether to spend part of the budget on maps that are finer than the grid.
        times: Spend part of the budget on durations, and on trips by the hour of the "day" or of
            the "week".
        timezone: The IANA zone on whose clocks `times` and `period` are read.
        d_in: The greatest distance between inputs that the budget is to cover.
        privacy_unit: "trajectory" or "user". If it is given, it must be the domain's.
        period: Keep only the trips that start in this period, written as "FROM/UNTIL".

    Returns:
        A measurement that releases a `Synopsis`.

    Raises:
        InvalidArgument: An argument is out of range, or does not go with the space or the measure.

    Example:
        >>> import opendp.prelude as dp
        >>> import dptraj_opendp as dt
        >>> space, box = dt.trajectories_space(), (0, 0, 2, 2)
        >>> mechanism = dt.make_dptraj(*space, dp.max_divergence(), box, budget=1.0, grid=2)
        >>> synopsis = mechanism(dt.Trajectories.from_lists([[(0.5, 0.5), (1.5, 0.5)]]))
        >>> synopsis.ledger.total, mechanism.map(1)
        (1.0, 1.0)
    """
    box, method = as_box(box), as_method(method)
    if not isinstance(detail, bool):
        raise InvalidArgument(f"detail must be True or False, not {detail!r:.40}")
    if times is not None:
        check_period(times)
        check_timezone(timezone)
    elif timezone != "UTC" and period is None:
        raise InvalidArgument(
            "a time zone names the clock of the times: also give --times (times=) or --period"
        )
    shape = PAPER_GRID if grid is None and isinstance(method, Paper) else grid
    cells = None if shape is None else as_grid(box, shape)
    if cells is not None:
        check_table_size(cells, method.order or 1)
    unit = unit_of("make_dptraj", input_domain, input_metric, "trajectory", "user")
    if privacy_unit not in (None, unit):
        raise InvalidArgument(
            f"privacy_unit is {privacy_unit!r:.40}, but the domain is {input_domain}: give "
            "'trajectory' or 'user', with trajectories_space of the same"
        )
    cap, full_trips = max_trips_per_user, None
    if privacy_unit == "user" and cap is not None:
        cap, full_trips = None, whole_number("max_trips_per_user", cap, 1, MAX_TRIPS_PER_USER)
    records: Records = "trips" if unit == "trajectory" else "users" if cap is None else "capped"
    settings = Settings(box, cells, method, detail, times, timezone, records, full_trips)
    release = make_release(
        input_domain,
        input_metric,
        output_measure,
        settings.plan,
        budget,
        box=box,
        delta=delta,
        max_trips_per_user=cap,
        split_gap=split_gap,
        period=None if period is None else period_seconds(period, timezone),
        d_in=d_in,
    )
    gap = None if split_gap is None else float(split_gap)
    made = Provenance(split_gap=gap, period=period, timezone=period and timezone)
    return postprocess(release, partial(_synopsis, method, made))


then_dptraj = to_then(make_dptraj)


def make_synopsis(
    input_domain: Domain,
    input_metric: Metric,
    output_measure: Measure,
    budget: float,
    *,
    method: Method | str = "fitted",
    d_in: int = 1,
) -> Measurement:
    """Release a `Synopsis` of paths of cells, from which synthetic trajectories can be sampled.

    The privacy map is that of OpenDP's filter. It gives `budget` for inputs up to `d_in` paths
    apart, and refuses any greater distance.

    Args:
        input_domain: The domain of `paths_space(grid)`.
        input_metric: The symmetric distance.
        output_measure: `max_divergence()` for discrete Laplace noise, or
            `zero_concentrated_divergence()` for discrete Gaussian noise.
        budget: ε under the first of those measures, and ρ under the second.
        method: "fitted" or "paper", or a `Fitted` or a `Paper` with its settings.
        d_in: The greatest distance between inputs that the budget is to cover.

    Returns:
        A measurement that releases a `Synopsis`.

    Raises:
        InvalidArgument: The space or the measure is another one, or an argument is out of range.

    Example:
        >>> import opendp.prelude as dp
        >>> import dptraj_opendp as dt
        >>> grid = dt.Grid((0, 0, 2, 2), rows=2, columns=2)
        >>> mechanism = dt.make_synopsis(*dt.paths_space(grid), dp.max_divergence(), budget=1.0)
        >>> synopsis = mechanism(dt.CellPaths.from_lists(grid, [[0, 1], [2, 3]]))
        >>> synopsis.ledger.total, mechanism.map(1)
        (1.0, 1.0)
    """
    grid, method = grid_of("make_synopsis", input_domain, input_metric), as_method(method)
    check_table_size(grid, method.order or 1)
    planner = Settings(grid.box, grid, method).plan
    release = make_executor(input_domain, input_metric, output_measure, planner, budget, d_in)
    return postprocess(release, partial(_synopsis, method, Provenance()))


then_synopsis = to_then(make_synopsis)


def _synopsis(method: Method, made: Provenance, transcript: Transcript) -> Synopsis:
    """Return the noisy answers and the ledger of a release as a `Synopsis`."""
    grid = transcript.answers[-1].query.grid  # Only the first queries are on other grids.
    return Synopsis(grid, method, *transcript, made)
