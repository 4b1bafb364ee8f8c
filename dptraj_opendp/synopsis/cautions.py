"""What a user or a reviewer should be told of a release, judged from the synopsis alone."""

from __future__ import annotations

import math
from typing import Final

from dptraj_opendp.core.queries import PrefixCounts, StartTimes, TripDurations
from dptraj_opendp.synopsis.flows import noisy_size
from dptraj_opendp.synopsis.histograms import MAX_DURATION, spike_threshold
from dptraj_opendp.synopsis.population import estimate_population
from dptraj_opendp.synopsis.value import Synopsis

MAX_EXPOSED: Final = 0.1
"""δ allows a mechanism to publish δ n of n records outright, which should be well below one."""

MIN_SIZE: Final = 100
"""A count that noise has taken to zero must not make any δ look small."""


def large_delta(synopsis: Synopsis) -> str | None:
    """A warning if δ is not well below one over the noisy count of privacy units."""
    if synopsis.ledger.epsilon_delta is None:
        return None
    delta, size, units = (
        synopsis.ledger.epsilon_delta[1],
        noisy_size(synopsis.estimates),
        "trajectories",
    )
    if population := estimate_population(synopsis.answers):
        size = population.units
    elif cap := synopsis.ledger.max_trips_per_user:
        size /= cap  # There are at least this many units, and the synopsis tells no more.
    if synopsis.ledger.unit == "user":
        units = "users"
    most = MAX_EXPOSED / max(size, MIN_SIZE)
    if delta <= most:
        return None
    return (
        f"δ = {delta:g} is too large for a noisy count of {size:,.0f} {units}: such a δ "
        f"would allow whole records to be published. Keep it below {most:.1g}."
    )


MIN_SIGNAL: Final = 1000
"""Below it, even the coarsest grid has counts of the size of their noise."""
MIN_SIGNAL_PER_CELL: Final = 10
"""Below it, an average cell is within the noise of a query with a tenth of the budget."""
_SURE: Final = 3.0
"""Deviations by which a count must fall short."""


def weak_signal(synopsis: Synopsis) -> str | None:
    """A warning if the noisy size is small beside the noise, alone or for each cell.

    Or else, if times were measured and most trips have none.
    """
    size = noisy_size(synopsis.estimates)
    signal = size * _effective_epsilon(synopsis)
    if signal >= max(MIN_SIGNAL, MIN_SIGNAL_PER_CELL * synopsis.grid.size):
        return _few_times(synopsis, size)
    mend = "a larger budget or more data"
    if signal >= MIN_SIGNAL:
        mend = f"a coarser grid, {mend}"
    return (
        f"weak signal: a noisy count of {size:,.0f} trajectories on {synopsis.grid.size:,} cells "
        f"is small beside the noise, so much of the output is noise. Use {mend}."
    )


def _effective_epsilon(synopsis: Synopsis) -> float:
    """Return the ε whose Laplace noise is that of one count with this release's whole budget."""
    ledger = synopsis.ledger
    losses = [
        entry.loss for entry in ledger.entries if entry.query == str(PrefixCounts(synopsis.grid, 1))
    ]
    starts = [answer for query, answer in synopsis.find(PrefixCounts) if query.level == 1]
    if not (losses and starts and losses[-1] > 0):
        return 0.0
    share = losses[-1] / ledger.total
    return (
        math.sqrt(2)
        / starts[-1].deviation
        / (share if ledger.measure == "pure" else math.sqrt(share))
    )


def cut_durations(synopsis: Synopsis) -> str | None:
    """Return a warning if clearly some trips last longer than the buckets of durations reach."""
    for query, answer in synopsis.find(TripDurations):
        last = answer.values.reshape(len(query.lengths) + 1, -1)[:, -1]
        if last.sum() > spike_threshold(1) * answer.deviation * math.sqrt(len(last)):
            return (
                f"by noisy counts {last.sum():,.0f} trajectories last about 3 days or more, and no "
                f"synthetic one lasts over {MAX_DURATION // 86_400}. If they are traces of several "
                "trips, release them with --split-gap (split_gap=)."
            )
    return None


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
