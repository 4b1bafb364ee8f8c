"""The sensitivity search on each of this package's transformations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Final, NamedTuple

import attrs
import numpy as np
import polars as pl
from opendp.domains import user_domain
from opendp.metrics import symmetric_distance
from opendp.mod import Transformation

from dptraj_opendp.audit.attacks.replays.crowds import laid_over, town
from dptraj_opendp.audit.attacks.replays.stand_ins import made_up_noise
from dptraj_opendp.audit.attacks.subject import EVERYTHING, SPLIT_GAP
from dptraj_opendp.audit.results import Check, Witness
from dptraj_opendp.audit.tool import records
from dptraj_opendp.audit.tool.records import BOX, GRID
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

CAP: Final = 2
DEEPEST: Final = 4
"""The highest order that is searched: a full table on the search's grid grows sixfold with each."""
FEW_CELLS: Final = 4
"""A limit on a path's cells that the search's small trips can reach."""
DISTANCES: Final = (2, 70)


class _Step(NamedTuple):
    """A transformation, how to draw a unit for it, and how to make its input from units."""

    name: str
    transformation: Transformation
    record: Callable[[np.random.Generator], Any]
    collect: Callable[[list[Any]], Any]


def example_queries(order: int) -> list[queries.TripQuery]:
    """Awkward queries on paths. Some leave out part of what the data holds."""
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
    """The last query of each name in a release that asks for everything."""
    plan = Plan(box=BOX, epsilon=20, grid=(GRID.rows, GRID.columns), **EVERYTHING)
    with made_up_noise():
        synopsis = release(plan.measurement(), laid_over(town(200).trips, BOX))
    asked = {str(answer.query): answer.query for answer in synopsis.answers}
    return [query for query in asked.values() if isinstance(query, queries.TripQuery)]


def hostile_contributions(trips: Trajectories) -> queries.Contributions:
    """Give each point a weight of any size and sign, in a column that may repeat or not exist."""
    bits = np.nan_to_num(trips.x + 3 * trips.y + 1).view(np.int64) * 0x5851F42D4C957F2D
    weight = bits >> (bits >> 40) % 64
    return queries.Contributions(
        np.repeat(np.arange(len(trips)), trips.lengths), (bits >> 50) % 7 - 1, weight
    )


def _as_frame(trips: Trajectories, rng: np.random.Generator) -> pl.DataFrame:
    """Return one row for each point, in a random order."""
    index = np.repeat(np.arange(len(trips)), trips.lengths)
    columns = {"trajectory_id": index, "user_id": trips.owners[index], "lon": trips.x}
    frame = pl.DataFrame(columns | {"lat": trips.y, "timestamp": trips.times})
    return frame[rng.permutation(len(index))]


def _steps(order: int) -> Iterator[_Step]:
    rng = np.random.default_rng(0)

    def trips_frame(trips: list[records.Trip]) -> pl.DataFrame:
        return _as_frame(records.of_trips(trips), rng)

    def users_frame(users: list[records.User]) -> pl.DataFrame:
        return _as_frame(records.of_users(users, rng), rng)

    def viewed(query: queries.TripQuery, trips: list[records.Trip]) -> Any:
        return query.records(records.of_trips(trips))

    by_user, users = trajectories_space("user"), partial(records.of_users, rng=rng, strays=True)
    yield _Step("group rows by trajectory", _grouping("trajectory"), records.trip, trips_frame)
    yield _Step("group rows by user", _grouping("user"), records.user, users_frame)
    yield _Step("split trips", make_split_trips(*by_user, SPLIT_GAP), records.user, users)
    yield _Step("bound per user", make_bound_per_user(*by_user, CAP, BOX), records.user, users)
    half_a_year = make_period(*by_user, 3600.0 * 470_000, 3600.0 * 475_000)
    yield _Step("period", half_a_year, records.user, users)
    discretize = make_discretize(*trajectories_space(), GRID)
    yield _Step("discretize", discretize, records.trip, records.of_trips)
    yield _Step(
        f"discretize, at most {FEW_CELLS} cells", _cut_short(), records.trip, records.of_trips
    )
    yield _Step("first cells", make_first_cells(GRID), records.trip, records.of_trips)
    for norm in _NORMS:
        hostile = partial(then_bounded_sum, hostile_contributions, 5, 1000, norm)
        name = f"bounded sum in L{norm} of each"
        yield _Step(
            f"{name} trip", trajectories_space() >> hostile(), records.trip, records.of_trips
        )
        yield _Step(f"{name} user", by_user >> hostile(), records.user, users)
        weighting = queries.Weighting(queries.NgramFrequencies(GRID, 1), CAP)
        vectors = make_unit_vectors(*by_user, weighting)
        for whole in (
            queries.Norms(GRID, weighting, norm == 2, np.arange(8) * ONE_TRIP // 4),
            queries.Clipped(GRID, weighting, norm == 2, ONE_TRIP, ONE_TRIP // 4),
        ):
            step = chain(vectors, make_unit_counts(whole, norm))
            yield _Step(f"{whole.kind} in L{norm} of weighted users", step, records.user, users)
    examples, paths = example_queries(min(order, DEEPEST)), partial(CellPaths.from_lists, GRID)
    for query in examples:
        for norm in _NORMS[query.norm - 1 :]:
            name = f"{query}, {'scaled in ' * (query.norm == 2)}L{norm}"
            yield _Step(name, _counts(query, norm), records.path, paths)
    for query in released_queries():
        if all(query.kind != example.kind for example in examples):
            norm = _NORMS[query.norm - 1]
            name = f"{query}, L{norm}"
            yield _Step(name, _counts(query, norm), records.trip, partial(viewed, query))


def sensitivity_checks(order: int, trials: int) -> Iterator[Check]:
    """Search every step, for both units and every kind of query. Then try greater distances."""
    rng, far = np.random.default_rng(0), []
    for name, step, record, collect in _steps(order):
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
    yield attrs.evolve(
        worst,
        name=f"sensitivity: every step, up to {DISTANCES[-1]} units apart",
        trials=tried,
        power=f"Could have seen any excess at all, on the {tried:,} pairs that it tried.",
    )


def _counts(query: queries.TripQuery, norm: Norm) -> Transformation:
    """Through the public constructor, where a kind has its own."""
    space = input_space(query)
    if isinstance(query, queries.PrefixCounts):
        return make_prefix_counts(*space, query.level, query.parents, norm)
    if isinstance(query, queries.NgramFrequencies):
        return make_ngram_frequencies(*space, query.order, norm)
    return make_counts(*space, query, norm)


def _cut_short() -> Transformation:
    """The function behind `make_discretize`, with its map and a lower limit."""
    function = partial(rasterize, grid=GRID, most=FEW_CELLS)
    return transformation(trajectories_space(), paths_space(GRID), function, lambda d_in: d_in)


def _grouping(unit: Unit) -> Transformation:
    """The function behind `make_from_polars` and `make_from_spark`, with their map."""
    frames = user_domain("Frames", lambda data: isinstance(data, pl.DataFrame))
    columns = Columns(user="user_id" if unit == "user" else None)
    return transformation(
        (frames, symmetric_distance()), trajectories_space(unit), columns.group, lambda d_in: d_in
    )
