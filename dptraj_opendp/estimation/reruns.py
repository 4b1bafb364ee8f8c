"""Simulate how far the real counts may lie from those of a synthetic sample.

Real data varies more from place to place than a smooth sample does. So each rerun makes up a truth
in which every trip's weight is off by a sum of random terms, which it shares with the trips that
start, end or set out near it, at several scales. The release's own queries are then asked of that
truth, with simulated noise of the same deviation, and each count corrects the error as far as it
stands out of the noise. What is left is the error of one release: the noise that was believed, and
the local variation that the noise hid.

Errors are relative and are taken to be small, so every step is linear. The constants were
calibrated on San Francisco, Porto and Amherst. No data is read here, and no budget is spent.
"""

from __future__ import annotations

import math
from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from dptraj_opendp.core import queries, runtime
from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.tracks import TICKS, flatten
from dptraj_opendp.core.data.trajectories import Records, Trajectories
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.synopsis.population import (
    counts_starts,
    estimate_population,
    estimate_size,
    weight_given_up,
)
from dptraj_opendp.synopsis.value import Synopsis

Errors = NDArray[np.float32]
"""These are relative errors, with a row for each sampled trip and a column for each simulation."""

RERUNS: Final = 32
"""The standard error of an estimated count is the root mean square over this many simulations."""
_SIDES: Final = TICKS / 2.0 ** np.arange(2, 9)
"""In a simulated release, trips in the same square share a random error, at each of these sizes.

The sides are in ticks, the integer unit of distance. The largest is a quarter of the box's
diagonal, and each of the others is half the one before.
"""

_SIGMAS: Final = {"o": 0.6, "d": 0.45, "od": 0.2, "ob": 0.14, "db": 0.13, "oh": 0.08, "odb": 0.1}
"""In a simulated release, similar trips share relative errors with these standard deviations.

The letters of a key say what those trips have in common: the square of the origin (o) or of the
destination (d), the band of three hours (b), or the hour (h). Each size of square has its own.
"""
_GENERATOR_ERROR: Final = 0.009
"""The generator misses this share of any local variation, however clearly the answers show it."""
_HEAVY_USERS: Final = 0.25
"""This scales the simulated local error of the trips that are lost by weighting heavy users down.

It is multiplied by their share of all trips. No count sees those trips, so no answer corrects that
error.
"""
_WITHOUT_MAPS: Final = 1.8
"""Without fine maps, simulated errors at scales below a grid cell are this many times as large.

The synthetic sample is then uniform within each cell, so it misses more of the real variation.
"""

_SWEEPS: Final = 2
"""A simulated release corrects its errors by each query's noisy answer in this many passes."""
_TERMS: Final = 65_521
"""A simulated release draws this many random errors, and hashes each square and hour to one.

The number is a prime.
"""
_END_QUERIES: Final = (
    queries.LastCells,
    queries.ZonePairs,
    queries.StartMap,
    queries.EndMap,
    queries.StartTimes,
    queries.DestinationTimes,
)
"""These queries, and the first level of the prefix tree, read nothing but a trip's two ends."""


def given_up(synopsis: Synopsis) -> float:
    """Return the share of all trips that the answers leave out by weighting heavy users down."""
    population = estimate_population(synopsis.answers)
    return 0.0 if population is None else weight_given_up(synopsis.answers, population)


def rerun(synopsis: Synopsis, ends: Trajectories, hours: Ints, rng: np.random.Generator) -> Errors:
    """Simulate `RERUNS` releases, and return the relative error of each synthetic trip's weight.

    The trips are a sample from the synopsis. `ends` has the first and last point of each, and
    `hours` the local hour at which each starts.
    """
    size, size_error = estimate_size(synopsis.answers)
    weight = max(size, 1.0) / len(ends)
    local = _local_errors(synopsis, ends, hours, rng)
    # The real trips are a random draw, and so is the sample.
    chance = math.sqrt(1 / weight + 1) * rng.standard_normal(local.shape, np.float32)
    errors: Errors = local + chance

    simulated, records = [], dict[bool, Records]()
    for answer in sorted(synopsis.estimates, key=lambda answer: -answer.query.size):
        query = answer.query
        of_ends = isinstance(query, _END_QUERIES) or counts_starts(query)
        if of_ends and query.grid == synopsis.grid:
            assert isinstance(query, queries.TripQuery)
            if (on_cells := isinstance(query, queries.PathQuery)) not in records:
                records[on_cells] = query.records(ends)
            added = query.contributions(records[on_cells])
            simulated.append(_simulated_answer(answer, added, weight, rng))
    for done, (members, counts, noise) in enumerate(_SWEEPS * simulated):
        runtime.report("rerun", done, _SWEEPS * len(simulated))
        off = members @ errors
        seen = off + noise
        gain = ((off * seen).sum(axis=1) / ((seen**2).sum(axis=1) + 1e-20)).clip(0, 1)
        errors -= members.T @ (seen * (gain / counts)[:, None])

    unseen = math.hypot(_GENERATOR_ERROR, _HEAVY_USERS * given_up(synopsis))
    errors += unseen * np.roll(local, 1, axis=1)  # Reruns are independent of each other.
    total = rng.standard_normal(RERUNS)
    errors += total / np.sqrt(np.mean(total**2)) * size_error / max(size, 1) - errors.mean(axis=0)
    return errors


def summed(errors: Errors, trip: Ints, row: Ints, size: int) -> tuple[Floats, Floats]:
    """Return the number of sampled trips in each of a table's `size` rows, and its standard error.

    Row `row[i]` counts the trip `trip[i]`. `errors` has each trip's relative error in each
    simulated release.
    """
    used, place = np.unique(row, return_inverse=True)
    members = csr_matrix((np.ones(len(trip), np.float32), (place, trip)), (len(used), len(errors)))
    spreads = np.zeros(size)
    spreads[used] = np.sqrt(((members @ errors) ** 2).mean(axis=1))
    return np.bincount(row, minlength=size).astype(np.float64), spreads


def _local_errors(
    synopsis: Synopsis, ends: Trajectories, hours: Ints, rng: np.random.Generator
) -> Errors:
    """Simulate how real trips vary from place to place and hour to hour about a smooth sample.

    Return a relative error for each trip in each simulation. It is a sum of random terms, which the
    trip shares with those that are near it in origin, destination or time.
    """
    terms = rng.standard_normal((_TERMS, RERUNS), np.float32)
    places, columns = np.array(flatten(synopsis.grid.box, ends.x, ends.y)), []
    for side in _SIDES:
        east, north = (places / side + rng.random((2, 1))).astype(np.int64)
        square = east * 512 + north
        keys = {"o": square[::2], "d": square[1::2], "b": hours // 3, "h": hours}
        for letters in _SIGMAS:
            key = sum(keys[letter] * rng.integers(2**40) for letter in letters)
            columns.append(((key + rng.integers(_TERMS)) % _TERMS).astype(np.int32))
    flat = (TICKS / math.sqrt(synopsis.grid.size) > _SIDES) & (not synopsis.find(queries.EndMap))
    by_term = np.outer(np.where(flat, _WITHOUT_MAPS, 1), [*_SIGMAS.values()]).astype(np.float32)
    deviations = np.tile(by_term.ravel(), len(ends))
    rows = len(columns) * np.arange(len(ends) + 1)
    shared = csr_matrix((deviations, np.column_stack(columns).ravel(), rows), (len(ends), _TERMS))
    return np.asarray(shared @ terms)


def _simulated_answer(
    answer: Answer, added: queries.Contributions, weight: float, rng: np.random.Generator
) -> tuple[csr_matrix[np.float32], Errors, Errors]:
    """Prepare one query for simulated releases, on the counts to which the sample contributes.

    Return the matrix of what each trip adds to each count, the counts, and their simulated noise.
    All three are in units of sampled trips, each of which stands for `weight` real ones. Where the
    sample lies further from the real answer than noise explains, the generator could not match it,
    and that counts as more noise.
    """
    used, row = np.unique(added.column, return_inverse=True)
    parts = (added.weight / answer.query.sensitivity).astype(np.float32)
    members = csr_matrix((parts, (row, added.trip)))
    counts = np.bincount(row, parts).astype(np.float64)
    noisy, variance = answer.values[used] / weight, (answer.deviation / weight) ** 2
    if answer.query.timed:  # Some real trips may have no times.
        noisy = noisy + counts * (1 - noisy.sum() / counts.sum())
    excess = max(np.average((noisy - counts) ** 2 - variance, weights=counts), 0)
    spread = np.sqrt(variance + excess * counts / np.average(counts, weights=counts))
    noise = spread[:, None] * rng.standard_normal((len(used), RERUNS))
    return members, counts.astype(np.float32), noise.astype(np.float32)
