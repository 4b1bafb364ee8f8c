"""Simulate how far the real counts may lie from a synthetic sample's.

Each rerun makes up a truth that is lumpier than the sample: every trip's weight is off by a sum of
random terms, which it shares with the trips that start, end or set out near it, at several scales.
The release's own queries are then asked of that truth, with made-up noise of the same deviation,
and each count corrects the error as far as it stands out of the noise. What is left is the error
of one release: the noise that was believed, and the lumps that the noise hid.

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
from dptraj_opendp.synopsis.population import estimate_population, estimate_size, weight_given_up
from dptraj_opendp.synopsis.value import Synopsis

Errors = NDArray[np.float32]
"""Relative errors, with a row for each trip and a column for each rerun."""

RERUNS: Final = 32
_SIDES: Final = TICKS / 2.0 ** np.arange(2, 9)
"""Terms are shared within squares of these sides, from a quarter of the box's diagonal."""

_LUMPS: Final = {"o": 0.6, "d": 0.45, "od": 0.2, "ob": 0.14, "db": 0.13, "oh": 0.08, "odb": 0.1}
"""At each scale, a term has this deviation. Its letters say what its trips have in common: the
origin, the destination, the band of three hours, or the hour."""
_GENERATOR: Final = 0.009
"""The generator misses this part of any lump, however clearly the answers show it."""
_HEAVY_USERS: Final = 0.25
"""The trips that weighing users takes away are lumpy in this proportion, and no count sees them."""
_WITHOUT_MAPS: Final = 1.8
"""Without fine maps a sample is flat within its cells, so smaller lumps are this much larger."""

_SWEEPS: Final = 2
_TERMS: Final = 65_521
"""Keys are hashed to this many random terms. It is a prime."""
_OF_ENDS: Final = (
    queries.LastCells,
    queries.ZonePairs,
    queries.StartMap,
    queries.EndMap,
    queries.StartTimes,
    queries.DestinationTimes,
)
"""These queries, and the first level of the prefix tree, read nothing but a trip's two ends."""


def given_up(synopsis: Synopsis) -> float:
    """Return the share of all trips that the answers leave out to protect heavy users."""
    population = estimate_population(synopsis.answers)
    return 0.0 if population is None else weight_given_up(synopsis.answers, population)


def rerun(synopsis: Synopsis, ends: Trajectories, hours: Ints, rng: np.random.Generator) -> Errors:
    """Return errors for a sample of the synopsis, given as the two `ends` and hour of each trip."""
    size, size_error = estimate_size(synopsis.answers)
    weight = max(size, 1.0) / len(ends)
    lumps = _lumps(synopsis, ends, hours, rng)
    # The real trips are a random draw, and so is the sample.
    errors: Errors = lumps + math.sqrt(1 / weight + 1) * rng.standard_normal(
        lumps.shape, np.float32
    )

    readings, records = [], dict[bool, Records]()
    for answer in sorted(synopsis.estimates, key=lambda answer: -answer.query.size):
        query = answer.query
        if query.grid == synopsis.grid and (
            isinstance(query, _OF_ENDS) or getattr(query, "level", None) == 1
        ):
            assert isinstance(query, queries.TripQuery)
            if (on_cells := isinstance(query, queries.PathQuery)) not in records:
                records[on_cells] = query.records(ends)
            readings.append(_reading(answer, query.contributions(records[on_cells]), weight, rng))
    for done, (members, counts, noise) in enumerate(_SWEEPS * readings):
        runtime.report("Rerunning", done, _SWEEPS * len(readings))
        off = members @ errors
        seen = off + noise
        gain = ((off * seen).sum(axis=1) / ((seen**2).sum(axis=1) + 1e-20)).clip(0, 1)
        errors -= members.T @ (seen * (gain / counts)[:, None])

    unseen = math.hypot(_GENERATOR, _HEAVY_USERS * given_up(synopsis))
    errors += unseen * np.roll(lumps, 1, axis=1)  # Another rerun's lumps are independent of these.
    total = rng.standard_normal(RERUNS)
    errors += total / np.sqrt(np.mean(total**2)) * size_error / max(size, 1) - errors.mean(axis=0)
    return errors


def summed(errors: Errors, trip: Ints, row: Ints, size: int) -> tuple[Floats, Floats]:
    """Return the sample's trips in each of `size` rows, and the standard errors of those counts."""
    used, place = np.unique(row, return_inverse=True)
    members = csr_matrix((np.ones(len(trip), np.float32), (place, trip)), (len(used), len(errors)))
    spreads = np.zeros(size)
    spreads[used] = np.sqrt(((members @ errors) ** 2).mean(axis=1))
    return np.bincount(row, minlength=size).astype(np.float64), spreads


def _lumps(synopsis: Synopsis, ends: Trajectories, hours: Ints, rng: np.random.Generator) -> Errors:
    terms = rng.standard_normal((_TERMS, RERUNS), np.float32)
    places, columns = np.array(flatten(synopsis.grid.box, ends.x, ends.y)), []
    for side in _SIDES:
        east, north = (places / side + rng.random((2, 1))).astype(np.int64)
        square = east * 512 + north
        keys = {"o": square[::2], "d": square[1::2], "b": hours // 3, "h": hours}
        for letters in _LUMPS:
            key = sum(keys[letter] * rng.integers(2**40) for letter in letters)
            columns.append(((key + rng.integers(_TERMS)) % _TERMS).astype(np.int32))
    flat = (TICKS / math.sqrt(synopsis.grid.size) > _SIDES) & (not synopsis.find(queries.EndMap))
    by_term = np.outer(np.where(flat, _WITHOUT_MAPS, 1), [*_LUMPS.values()]).astype(np.float32)
    deviations = np.tile(by_term.ravel(), len(ends))
    rows = len(columns) * np.arange(len(ends) + 1)
    shared = csr_matrix((deviations, np.column_stack(columns).ravel(), rows), (len(ends), _TERMS))
    return np.asarray(shared @ terms)


def _reading(
    answer: Answer, added: queries.Contributions, weight: float, rng: np.random.Generator
) -> tuple[csr_matrix[np.float32], Errors, Errors]:
    """Return the trips in each count that has any, their number, and the noise of each rerun.

    All are in the sample's trips. Where the sample lies further from the real answer than noise
    explains, the generator could not match it, and that counts as more noise.
    """
    used, row = np.unique(added.column, return_inverse=True)
    parts = (added.weight / answer.query.sensitivity).astype(np.float32)
    members = csr_matrix((parts, (row, added.trip)))
    counts = np.bincount(row, parts).astype(np.float64)
    noisy, variance = answer.values[used] / weight, (answer.deviation / weight) ** 2
    if answer.query.timed:  # Some real trips may have no times.
        noisy = noisy + counts * (1 - noisy.sum() / counts.sum())
    misfit = max(np.average((noisy - counts) ** 2 - variance, weights=counts), 0)
    spread = np.sqrt(variance + misfit * counts / np.average(counts, weights=counts))
    noise = spread[:, None] * rng.standard_normal((len(used), RERUNS))
    return members, counts.astype(np.float32), noise.astype(np.float32)
