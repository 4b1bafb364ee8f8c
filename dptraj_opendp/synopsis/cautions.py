"""What a user or a reviewer should be told of a release, judged from the synopsis alone."""

from __future__ import annotations

import math
from typing import Final

from dptraj_opendp.core.queries import StartTimes
from dptraj_opendp.synopsis.flows import noisy_size
from dptraj_opendp.synopsis.value import Synopsis

MAX_EXPOSED: Final = 0.1
"""δ allows a mechanism to publish δ n of n records outright, which should be well below one."""

MIN_SIZE: Final = 100
"""A count that noise has taken to zero must not make any δ look small."""


def large_delta(synopsis: Synopsis) -> str | None:
    """A warning if δ is not well below one over the noisy count of trajectories."""
    if synopsis.ledger.epsilon_delta is None:
        return None
    delta, size = synopsis.ledger.epsilon_delta[1], noisy_size(synopsis.answers)
    most = MAX_EXPOSED / max(size, MIN_SIZE)
    if delta <= most:
        return None
    return (
        f"δ = {delta:g} is too large for a noisy count of {size:,.0f} trajectories: such a δ "
        f"would allow whole records to be published. Keep it below {most:.1g}."
    )


MIN_SIGNAL: Final = 1000
"""Below it, even the coarsest grid has counts of the size of their noise."""
MIN_SIGNAL_PER_CELL: Final = 10
"""Below it, an average cell is within the noise of a query with a tenth of the budget."""
_SURE: Final = 3.0
"""Deviations by which a count must fall short."""


def weak_signal(synopsis: Synopsis) -> str | None:
    """A warning if ε times the noisy size (per privacy unit) is small, alone or for each cell.

    Or else, if times were measured and most trips have none.
    """
    ledger = synopsis.ledger
    epsilon = ledger.total if ledger.measure == "pure" else 2 * math.sqrt(ledger.total)
    size = noisy_size(synopsis.answers)
    signal = size * epsilon / (ledger.units * (ledger.max_trips_per_user or 1))
    if signal >= max(MIN_SIGNAL, MIN_SIGNAL_PER_CELL * synopsis.grid.size):
        return _few_times(synopsis, size)
    mend = "a larger budget or more data"
    if signal >= MIN_SIGNAL:
        mend = f"a coarser grid, {mend}"
    return (
        f"weak signal: a noisy count of {size:,.0f} trajectories on {synopsis.grid.size:,} cells "
        f"is small beside the noise, so much of the output is noise. Use {mend}."
    )


def _few_times(synopsis: Synopsis, size: float) -> str | None:
    for query, answer in synopsis.find(StartTimes):
        timed = float(answer.values.sum())
        if timed + _SURE * answer.deviation * math.sqrt(query.size) < size / 2:
            return (
                f"weak signal: by noisy counts only {max(timed, 0):,.0f} of {size:,.0f} "
                "trajectories have times, and all the output's times rest on those. Check that "
                "the input's times are read."
            )
    return None
