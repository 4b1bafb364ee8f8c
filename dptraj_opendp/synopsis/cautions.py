"""These warnings about a release are judged from its synopsis alone, so they cost no budget."""

from __future__ import annotations

import math
from typing import Final

from dptraj_opendp.core.queries import PrefixCounts, StartTimes, TripDurations
from dptraj_opendp.synopsis.flows import noisy_size
from dptraj_opendp.synopsis.histograms import MAX_DURATION, spike_threshold
from dptraj_opendp.synopsis.population import estimate_population
from dptraj_opendp.synopsis.value import Synopsis

_MAX_EXPOSED: Final = 0.1
"""A warning is given if δ times the number of privacy units is above this.

That product is how many units an (ε, δ) guarantee would let a mechanism publish outright, on
average.
"""

_MIN_SIZE: Final = 100
"""The warning about a large δ assumes at least this many privacy units.

Noise can take their count to zero, at which any δ would pass.
"""

_MIN_SIGNAL: Final = 1000
"""A release is warned of as mostly noise if its number of trips times ε is below this.

Even the coarsest grid then has counts of the size of their noise.
"""

_MIN_SIGNAL_PER_CELL: Final = 10
"""A release is warned of as mostly noise if its trips per grid cell times ε is below this.

A query with a tenth of the budget then has counts of about the size of their noise.
"""


def large_delta(synopsis: Synopsis) -> str | None:
    """Return a warning if δ is not well below one over the noisy count of privacy units."""
    ledger = synopsis.ledger
    if ledger.epsilon_delta is None:
        return None
    population = estimate_population(synopsis.answers)
    # Under a cap there are at least trips / cap units, and the synopsis tells no more.
    at_least = noisy_size(synopsis.estimates) / (ledger.max_trips_per_user or 1)
    size = population.units if population else at_least
    delta, most = ledger.epsilon_delta[1], _MAX_EXPOSED / max(size, _MIN_SIZE)
    if delta <= most:
        return None
    units = "users" if ledger.unit == "user" else "trajectories"
    return (
        f"δ = {delta:g} is too large for a noisy count of {size:,.0f} {units}: such a δ "
        f"would allow whole records to be published. Keep it below {most:.1g}."
    )


def mostly_noise(synopsis: Synopsis) -> bool:
    """Return whether the noisy count of trips is small beside the noise, in all or per cell."""
    return _signal(synopsis) < max(_MIN_SIGNAL, _MIN_SIGNAL_PER_CELL * synopsis.grid.size)


def weak_signal(synopsis: Synopsis) -> str | None:
    """Return a warning if the release is mostly noise or its times rest on few trips, or None."""
    size = noisy_size(synopsis.estimates)
    if not mostly_noise(synopsis):
        return _few_times(synopsis, size)
    coarser = "a coarser grid, " if _signal(synopsis) >= _MIN_SIGNAL else ""
    return (
        f"weak signal: a noisy count of {size:,.0f} trajectories on {synopsis.grid.size:,} cells "
        f"is small beside the noise, so much of the output is noise. Use {coarser}a larger budget "
        "or more data."
    )


def _signal(synopsis: Synopsis) -> float:
    """Return the noisy count of trips times an effective ε, under either pure DP or zCDP.

    Laplace noise at that ε is as large as the noise that one count would get from the whole budget.
    It is scaled up from the noise of the counts of starts, and is 0 if the synopsis has none.
    """
    ledger, name = synopsis.ledger, str(PrefixCounts(synopsis.grid, 1))
    losses = [entry.loss for entry in ledger.entries if entry.query == name]
    starts = [answer for query, answer in synopsis.find(PrefixCounts) if query.level == 1]
    if not (losses and starts and losses[-1] > 0):
        return 0.0
    # Laplace noise shrinks in proportion to ε, and Gaussian noise to the square root of ρ.
    ratio, power = ledger.total / losses[-1], 1.0 if ledger.measure == "pure" else 0.5
    epsilon = math.sqrt(2) / starts[-1].deviation * math.pow(ratio, power)
    return noisy_size(synopsis.estimates) * epsilon


def _few_times(synopsis: Synopsis, size: float) -> str | None:
    """Return a warning if, by noisy counts, clearly fewer than half of the `size` trips have times.

    The shortfall must be three standard deviations of the noise.
    """
    for query, answer in synopsis.find(StartTimes):
        timed = float(answer.values.sum())
        if timed + 3 * answer.deviation * math.sqrt(query.size) < size / 2:
            return (
                f"weak signal: by noisy counts only {max(timed, 0):,.0f} of {size:,.0f} "
                "trajectories have times, and all the output's times rest on those. Check that "
                "the input's times are read."
            )
    return None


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
