"""Keep the trips that start in a public period of time."""

from __future__ import annotations

from functools import partial

import numpy as np
from opendp.mod import Domain, Metric, Transformation

from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.domains import on_trajectories, unit_of
from dptraj_opendp.core.plugins import transformation


def make_period(
    input_domain: Domain, input_metric: Metric, start: float, end: float
) -> Transformation:
    """Keep each trip whose first point has a time from `start` up to `end`.

    The stability map is `d_out = d_in`. Times are seconds since 1970. A trip that starts at `end`,
    or has no time, is dropped.
    """
    unit = unit_of("make_period", input_domain, input_metric, "trajectory", "user")
    space = input_domain, input_metric
    function = on_trajectories(unit, partial(starting_in, start=float(start), end=float(end)))
    return transformation(space, space, function, lambda d_in: d_in)


def starting_in(trips: Trajectories, start: float, end: float) -> Trajectories:
    """Return the trips whose first point has a time from `start` up to, but not at, `end`."""
    filled = np.flatnonzero(trips.lengths)
    first = (
        np.full(len(filled), np.nan) if trips.times is None else trips.times[trips.offsets[filled]]
    )
    return trips.take(filled[(first >= start) & (first < end)])
