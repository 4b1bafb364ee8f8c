"""Give street volumes their intervals.

Their error comes from the choice among parallel streets far more than from noise, so no rerun of
the noise would show it. It was measured on real traces that were matched to the same roads.
"""

from __future__ import annotations

from collections import deque
from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.estimation.intervals import least_error, whole_interval
from dptraj_opendp.io.writers.volumes import write_volumes
from dptraj_opendp.sampling import Routing
from dptraj_opendp.synopsis.population import estimate_size
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis.generate import sample_batches

_SHARES: Final = 0.003, 0.2
"""A quiet street and a busy one are taken to carry these shares of all trips.

The error of any street's volume is interpolated between the errors of those two.
"""
_SPREADS: Final = 1.0, 0.4
"""The log of a street's volume has these standard errors, on a quiet street and on a busy one.

`_SHARES` gives the shares of all trips that those two streets carry.
"""


def street_intervals(synopsis: Synopsis, trips: Floats, level: float) -> pl.DataFrame:
    """Return each street's volume as `trips`, with the `low` and `high` ends of its interval.

    The volumes must come from a synthetic sample with as many trips as the data is estimated to
    have.
    """
    size, size_error = estimate_size(synopsis.answers)
    spread = np.interp(np.log((trips + 1) / (size + 1)), np.log(_SHARES), _SPREADS)
    errors = trips * np.hypot(np.sqrt(np.expm1(spread**2)), size_error / (size + 1))
    return whole_interval(trips, errors, least_error(synopsis), level)


def write(synopsis: Synopsis, routing: Routing, level: float, seed: int) -> None:
    """Route a synthetic sample on roads, and write each street's volume with its interval."""
    deque(sample_batches(synopsis, seed=seed, roads=routing.roads, use=routing.use), maxlen=0)
    volumes, path = routing.use.volumes, routing.street_volumes
    assert volumes is not None
    assert path is not None
    table, after = volumes.table, volumes.table.get_column_index("trips") + 1
    ends = street_intervals(synopsis, table["trips"].cast(float).to_numpy(), level).drop("trips")
    table = table[:, :after].hstack(ends).hstack(table[:, after:])
    write_volumes(volumes._replace(table=table), path, synopsis.grid.box.planar)
