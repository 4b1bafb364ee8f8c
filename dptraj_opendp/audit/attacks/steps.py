"""Run the sensitivity search on each of this package's transformations."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Final

import attrs
import numpy as np
import polars as pl
from opendp.domains import user_domain
from opendp.metrics import symmetric_distance
from opendp.mod import Transformation

from dptraj_opendp.audit.attacks.replays.data_sets import random_traces, scaled_to
from dptraj_opendp.audit.attacks.replays.substitutes import simulated_noise
from dptraj_opendp.audit.attacks.subject import EVERYTHING, SPLIT_GAP
from dptraj_opendp.audit.results import Check, Witness
from dptraj_opendp.audit.tool import records
from dptraj_opendp.audit.tool.records import (
    BOX,
    GRID,
    UnitGenerator,
    of_trips,
    of_users,
    trip,
    user,
)
from dptraj_opendp.audit.tool.sensitivity import audit_sensitivity
from dptraj_opendp.core import queries
from dptraj_opendp.core.data import codes
from dptraj_opendp.core.data.columns import Columns
from dptraj_opendp.core.data.rasterize import rasterize
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories
from dptraj_opendp.core.domains import paths_space, trajectories_space
from dptraj_opendp.core.ledger import Unit
from dptraj_opendp.core.plugins import chain, transformation
from dptraj_opendp.core.queries.bounded_sum import Norm
from dptraj_opendp.core.queries.clipped import ONE_TRIP
from dptraj_opendp.core.queries.contexts import MAX_IMPORTANCE, context_keys
from dptraj_opendp.core.transformations.counts import (
    input_space,
    make_counts,
    make_ngram_frequencies,
    make_prefix_counts,
    make_unit_counts,
    make_unit_vectors,
    then_bounded_sum,
)
from dptraj_opendp.core.transformations.discretize import make_discretize, make_first_cells
from dptraj_opendp.core.transformations.period import make_period
from dptraj_opendp.core.transformations.users import make_bound_per_user, make_split_trips
from dptraj_opendp.releases.flow import release
from dptraj_opendp.releases.plan import Plan

_NORMS: Final[tuple[Norm, ...]] = (1, 2)
"""These are the norms, L1 and L2, in which the sensitivity of each query is searched."""

CAP: Final = 2
"""This is the cap on trips per user in the transformations whose sensitivity is searched."""

DEEPEST: Final = 4
"""This is the highest Markov order that the sensitivity search tries.

Each further order would make the table of n-grams about six times as large.
"""
FEW_CELLS: Final = 4
"""This limit on a path's cells is low enough for the sensitivity search's trips to reach."""
DISTANCES: Final = (2, 70)
"""Each transformation's stability is also checked on inputs this many privacy units apart."""


def example_queries(order: int) -> list[queries.TripQuery]:
    """Return a query of each kind on paths of grid cells, for the sensitivity search.

    Some omit prefixes or contexts that occur in the data, as the queries of a real release do.
    """
    levels = [
        queries.PrefixCounts(GRID, level, codes.all_runs(GRID, level - 1)[1:])
        for level in range(2, order + 2)
    ]
    contexts = context_keys([codes.all_runs(GRID, length)[::2] for length in range(1, DEEPEST + 1)])
    importance = np.resize([8, 1, 128, 8, 3, MAX_IMPORTANCE, 16, 77], GRID.size)
    return [
        queries.PrefixCounts(GRID, 1),
        *levels,
        queries.NgramFrequencies(GRID, order),
        queries.TripShapes(GRID),
        queries.LastCells(GRID),
        queries.ZonePairs(GRID, np.arange(GRID.size) % 5),
        queries.ContextFrequencies(GRID, contexts, importance, 16),
        queries.ContextFrequencies(GRID, contexts, importance, 4, euclidean=True),
    ]


def released_queries() -> list[queries.TripQuery]:
    """Make a release with fine maps and times, and return its last query of each name."""
    plan = Plan(box=BOX, epsilon=20, grid=(GRID.rows, GRID.columns), **EVERYTHING)
    with simulated_noise():
        synopsis = release(plan.measurement(), scaled_to(random_traces(200).trips, BOX))
    asked = {str(answer.query): answer.query for answer in synopsis.answers}
    return [query for query in asked.values() if isinstance(query, queries.TripQuery)]


def hostile_contributions(trips: Trajectories) -> queries.Contributions:
    """Return adversarial contributions of trips, which a bounded sum must still keep in bounds.

    Each point gets a weight of any size and sign, in a column that may repeat or be out of range.
    """
    bits = np.nan_to_num(trips.x + 3 * trips.y + 1).view(np.int64) * 0x5851F42D4C957F2D
    weight = bits >> (bits >> 40) % 64
    trip = np.repeat(np.arange(len(trips)), trips.lengths)
    return queries.Contributions(trip, (bits >> 50) % 7 - 1, weight)


def _as_frame(trips: Trajectories, rng: np.random.Generator) -> pl.DataFrame:
    """Return trips as a data frame with one row for each point, in a random order."""
    index = np.repeat(np.arange(len(trips)), trips.lengths)
    columns = {"trajectory_id": index, "user_id": trips.owners[index], "lon": trips.x}
    frame = pl.DataFrame(columns | {"lat": trips.y, "timestamp": trips.times})
    return frame[rng.permutation(len(index))]


def _steps(order: int) -> Iterator[tuple[str, Transformation, UnitGenerator]]:
    """Yield each transformation with its name, and with a generator of its inputs."""
    by_trip, by_user = trajectories_space(), trajectories_space("user")
    rng = np.random.default_rng(0)
    trips = UnitGenerator(trip, of_trips)
    users = UnitGenerator(user, partial(of_users, rng=rng, unowned=True))
    rows = UnitGenerator(trip, lambda drawn: _as_frame(of_trips(drawn), rng))
    yield "group rows by trajectory", _grouping("trajectory"), rows
    rows = UnitGenerator(user, lambda drawn: _as_frame(of_users(drawn, rng), rng))
    yield "group rows by user", _grouping("user"), rows
    yield "split trips", make_split_trips(*by_user, SPLIT_GAP), users
    yield "bound per user", make_bound_per_user(*by_user, CAP, BOX), users
    yield "period", make_period(*by_user, 3600.0 * 470_000, 3600.0 * 475_000), users
    yield "discretize", make_discretize(*by_trip, GRID), trips
    # This is the function behind `make_discretize`, with its map and a limit that trips can reach.
    cut_short = partial(rasterize, grid=GRID, most=FEW_CELLS)
    step = transformation(by_trip, paths_space(GRID), cut_short, lambda d_in: d_in)
    yield f"discretize, at most {FEW_CELLS} cells", step, trips
    yield "first cells", make_first_cells(GRID), trips
    for norm in _NORMS:
        hostile = then_bounded_sum(hostile_contributions, 5, 1000, norm)
        yield f"bounded sum in L{norm} of each trip", by_trip >> hostile, trips
        yield f"bounded sum in L{norm} of each user", by_user >> hostile, users
        weighting = queries.Weighting(queries.NgramFrequencies(GRID, 1), CAP)
        for whole in (
            queries.Norms(GRID, weighting, norm == 2, np.arange(8) * ONE_TRIP // 4),
            queries.Clipped(GRID, weighting, norm == 2, ONE_TRIP, ONE_TRIP // 4),
        ):
            step = chain(make_unit_vectors(*by_user, weighting), make_unit_counts(whole, norm))
            yield f"{whole.kind} in L{norm} of weighted users", step, users
    examples = example_queries(min(order, DEEPEST))
    paths = UnitGenerator(records.path, partial(CellPaths.from_lists, GRID))
    for query in examples:
        for norm in _NORMS[query.norm - 1 :]:
            yield f"{query}, {'scaled in ' * (query.norm == 2)}L{norm}", _counts(query, norm), paths
    for query in released_queries():
        if all(query.kind != example.kind for example in examples):
            viewed = UnitGenerator(trip, partial(_records_of, query))
            yield f"{query}, L{query.norm}", _counts(query, _NORMS[query.norm - 1]), viewed


def _records_of(query: queries.TripQuery, trips: list[records.Trip]) -> object:
    """Convert drawn trips to the form of records that a query counts."""
    return query.records(of_trips(trips))


def sensitivity_checks(order: int, trials: int) -> Iterator[Check]:
    """Search each of this package's transformations for a violation of its stability map.

    Each gets up to `trials` neighbouring pairs. A last check tries inputs that are further apart.
    """
    rng, far = np.random.default_rng(0), []
    for name, step, (record, collect) in _steps(order):
        name = f"sensitivity: {name}"
        # A bound in L1 holds in L2, so there the search only has to test the map.
        tries = trials // 6 if name.endswith(", L2") else trials
        yield audit_sensitivity(step, record, collect=collect, trials=tries, name=name)
        # Copies of one record move a linear step furthest.
        drawn = sorted((record(rng) for _ in range(9)), key=len)[-3:]
        for d_in in DISTANCES:
            pairs = [(collect([]), collect([each] * d_in)) for each in drawn]
            check = audit_sensitivity(step, pairs=pairs, d_in=d_in)
            event = f"{name}, at the distance {d_in}: {check.witness.event}"
            far.append(attrs.evolve(check, witness=Witness(check.witness.neighbours, event)))
    worst = max(far, key=lambda check: (not check.passed, check.lower_bound == check.claimed))
    tried = sum(check.trials for check in far)
    name = f"sensitivity: every step, up to {DISTANCES[-1]} units apart"
    power = f"Could have seen any excess at all, on the {tried:,} pairs that it tried."
    yield attrs.evolve(worst, name=name, trials=tried, power=power)


def _counts(query: queries.TripQuery, norm: Norm) -> Transformation:
    """Build the transformation that counts a query, through its own constructor if it has one."""
    space = input_space(query)
    if isinstance(query, queries.PrefixCounts):
        return make_prefix_counts(*space, query.level, query.parents, norm)
    if isinstance(query, queries.NgramFrequencies):
        return make_ngram_frequencies(*space, query.order, norm)
    return make_counts(*space, query, norm)


def _grouping(unit: Unit) -> Transformation:
    """Return the grouping of rows into privacy units as a transformation that can be audited.

    It has the function and the stability map of `make_from_polars` and `make_from_spark`.
    """
    space = user_domain("Frames", lambda data: isinstance(data, pl.DataFrame)), symmetric_distance()
    columns = Columns(user="user_id" if unit == "user" else None)
    return transformation(space, trajectories_space(unit), columns.group, lambda d_in: d_in)
