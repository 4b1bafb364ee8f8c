"""Estimate how many users and trips there are, and scale clipped answers up to all the trips.

A release that protects users weighs heavy users down and clips each user's vector of counts, so its
answers stand for fewer trips than the data has. This module undoes that, from the noisy answers.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import (
    Clipped,
    EndMap,
    LastCells,
    Norms,
    PrefixCounts,
    Query,
    StartMap,
    TripCount,
    TripLengths,
    TripShapes,
    UnitQuery,
    ZonePairs,
)
from dptraj_opendp.core.queries.clipped import ONE_TRIP
from dptraj_opendp.synopsis.histograms import Distribution, bucket_width, smooth, spike_threshold

_RANKS: Final = (np.arange(2000) + 0.5) / 2000
"""A distribution over privacy units is modelled by its quantiles at these evenly spaced ranks."""

_CONTINUES: Final = 2.5
"""In a noisy histogram of users' norms, the signal runs on through buckets that are this high.

The height is in standard deviations of the noise, and the run starts at the last clear bucket.
"""
_BEYOND: Final = 2
"""A noisy histogram of users' norms is cut off this many buckets after its last signal.

The extra buckets hold the tail of the smoothed distribution.
"""

_MODEL_ERROR: Final = 0.1
"""A total that follows from the histogram of trips per user has about this relative error."""
_TAIL_ERROR: Final = 0.5
"""The estimate of heavy users' trips beyond the clipped total has about this relative error.

Those trips are known only from the noisy histogram of trips per user.
"""

_COMPLETE: Final = (TripShapes, LastCells, ZonePairs, StartMap, EndMap, TripLengths)
"""Every trip adds exactly 1 to each of these queries, so their sums estimate the number of trips.

The same holds for the first level of the prefix tree.
"""


class Population(NamedTuple):
    """This holds noisy estimates of how many privacy units the data has, and of their trips.

    Attributes:
        units: The number of privacy units.
        trips: The number of all their trips.
        activity: The number of trips of one unit, at evenly spaced quantiles.
    """

    units: float
    trips: float
    activity: Floats

    def weighted(self, full_trips: float) -> float:
        """Estimate the weight of all trips if each unit counts for at most `full_trips`."""
        return self.trips * float(np.minimum(self.activity, full_trips).sum() / self.activity.sum())


def norms_by_rank(answer: Answer) -> tuple[float, Floats]:
    """Estimate the number of privacy units, and their norms, from a noisy histogram of norms.

    A unit's norm is that of its contribution to a query, in trips. The norms are returned at evenly
    spaced quantiles.
    """
    query = answer.query
    assert isinstance(query, Norms)
    return _ranked(tuple(answer.values), tuple(query.edges), answer.deviation, query.euclidean)


@functools.lru_cache(maxsize=64)
def _ranked(
    counts: tuple[float, ...], edges: tuple[int, ...], noise: float, gaussian: bool
) -> tuple[float, Floats]:
    """Smooth a noisy histogram of privacy units' norms, and return its total and its quantiles.

    The result is cached, since many estimates rest on it.
    """
    values, size = np.array(counts), len(counts)
    # A spike of noise far out would stand for a great many trips, so the histogram is cut off just
    # above the last bucket that is clear by itself, or that continues one which is.
    clear = values > spike_threshold(size, gaussian) * noise
    last = int(np.flatnonzero(clear)[-1]) if clear.any() else size // 4
    while last + 1 < size and values[last + 1] > _CONTINUES * noise:
        last += 1
    values = np.where(np.arange(size) > last + 1, 0.0, values)[: last + 1 + _BEYOND]
    smoothed = smooth(values, noise, [bucket_width(np.array(edges))], cut_off=True)
    spread = Distribution.of(np.array(edges[: len(values) - 1]), smoothed)
    return spread.size, spread.quantile(_RANKS) / ONE_TRIP


def estimate_population(answers: Sequence[Answer]) -> Population | None:
    """Estimate the users and their trips, from a release that weights heavy users down.

    The result is None for any other release, which has no histogram of trips per user.
    """
    found = {type(answer.query): answer for answer in answers if _counts_trips(answer)}
    if Norms not in found:
        return None
    users, activity = norms_by_rank(found[Norms])
    activity = np.maximum(np.floor(activity), 1)
    trips = modelled = users * float(activity.mean())
    if total := found.get(Clipped):
        # The count holds each user to a limit, and the histogram tells what lies beyond that.
        below = users * float(np.minimum(activity, total.query.sensitivity / ONE_TRIP).mean())
        noise = 2 * found[Norms].deviation * np.quantile(activity, 0.995)
        error = np.hypot(_MODEL_ERROR * below, noise)
        counted, _ = _combined((total.values[0], total.deviation), (below, error))
        trips = counted * modelled / below
    return Population(users, max(trips, users, 1.0), activity)


def _combined(*measurements: tuple[float, float]) -> tuple[float, float]:
    """Average independent measurements by their precision. Each is a value and its deviation."""
    values, deviations = np.transpose(measurements)
    precision = 1 / np.maximum(deviations, 1e-9) ** 2
    return float(values @ precision / precision.sum()), float(precision.sum() ** -0.5)


def estimate_size(answers: Sequence[Answer]) -> tuple[float, float]:
    """Return the number of all trips and its standard error, from every answer that counts them."""
    if population := estimate_population(answers):
        counts = [a for a in answers if isinstance(a.query, Clipped) and _counts_trips(a)]
        # What heavy users have beyond the count's limit is known only from their histogram.
        beyond = [population.trips - answer.values[0] for answer in counts] or [population.trips]
        # The count is also blended with that histogram, which about doubles its own error.
        noise = [2 * answer.deviation for answer in counts]
        return population.trips, math.hypot(_TAIL_ERROR * beyond[0], *noise)
    sums = [(a.values.sum(), a.deviation * a.query.size**0.5) for a in answers if _whole(a.query)]
    size, error = _combined(*sums) if sums else (0.0, 0.0)
    return max(size, 0.0), error


def counts_starts(query: Query) -> bool:
    """Say whether a query counts trips by their first cell, as a prefix tree's first level does."""
    return isinstance(query, PrefixCounts) and query.level == 1


def _whole(query: Query) -> bool:
    """Say whether every trip adds 1 in all to a query, so that its sum is the number of trips."""
    return isinstance(query, _COMPLETE) or counts_starts(query)


def _kept_trips(answer: Answer, population: Population) -> float:
    """Estimate how many whole trips are left in a clipped answer after weighing and clipping."""
    query = answer.query
    assert isinstance(query, Clipped)
    inner, values, noise = query.weighting.query, answer.values, answer.deviation
    if query.tally:
        measurements = [(values[-1] * ONE_TRIP / query.tally, noise * ONE_TRIP / query.tally)]
    else:
        modelled = population.weighted(query.weighting.full_trips)
        measurements = [(modelled, _MODEL_ERROR * modelled)]
    if _whole(inner):
        measurements.append((values[:-1].sum(), noise * inner.size**0.5))
    kept, error = _combined(*measurements)
    return max(kept, min(2 * error, population.trips), 1e-6 * population.trips)


def unclipped(answer: Answer, population: Population) -> Answer:
    """Return a clipped answer as an answer of its inner query, scaled up to all the trips."""
    assert isinstance(answer.query, Clipped)
    inner, factor = answer.query.weighting.query, population.trips / _kept_trips(answer, population)
    counts = np.clip(np.rint(answer.values[:-1] * factor * inner.one_trip), -(2.0**62), 2.0**62)
    return Answer(inner, counts.astype(np.int64), answer.deviation * factor)


def population_of_trips(size: float) -> Population:
    """Return the population in which each of `size` trips is a privacy unit."""
    return Population(max(size, 1.0), max(size, 1.0), np.ones(len(_RANKS)))


def estimates(answers: Sequence[Answer]) -> tuple[Answer, ...]:
    """Return the answers about trips, with every clipped one scaled up to all the trips."""
    population = estimate_population(answers) or population_of_trips(estimate_size(answers)[0])
    kept = (a for a in answers if _is_clipped(a) or not isinstance(a.query, UnitQuery))
    return tuple(unclipped(a, population) if _is_clipped(a) else a for a in kept)


def _is_clipped(answer: Answer) -> bool:
    """Say whether an answer is a clipped sum of anything other than each unit's number of trips."""
    return isinstance(answer.query, Clipped) and not _counts_trips(answer)


def _counts_trips(answer: Answer) -> bool:
    """Say whether an answer is about each unit's number of trips: its histogram, or its sum."""
    return isinstance(answer.query, UnitQuery) and type(answer.query.weighting.query) is TripCount


def weight_given_up(answers: Sequence[Answer], population: Population) -> float:
    """Estimate the share of all trips that weighing and clipping take from a typical query."""
    kept = np.median([_kept_trips(a, population) for a in answers if _is_clipped(a)] or [0.0])
    return float(np.clip(1 - kept / population.trips, 0, 1))
