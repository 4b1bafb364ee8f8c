"""Every kind of query of raw trajectories, on every small data set of awkward ones."""

import itertools
import math

import numpy as np
import pytest

from dptraj_opendp import Grid, Trajectories, invoke, make_bounded_sum, trajectories_space
from dptraj_opendp.core import queries
from dptraj_opendp.core.data.tracks import TICKS
from dptraj_opendp.core.queries import clipped
from dptraj_opendp.core.queries.clipped import ONE_TRIP
from dptraj_opendp.core.shards import LocalShards
from dptraj_opendp.core.transformations.counts import (
    make_counts,
    make_unit_counts,
    make_unit_vectors,
)
from proofs.checks.worlds import Step, faults, multisets, sequences

pytestmark = pytest.mark.filterwarnings("error")

GRID = Grid((0, 0, 2, 1), 1, 2)
LEAVES = [0, 1, 2, 3, 4]
POINTS = [(0.0, 0.0, 0.0), (1.2, 0.2, math.nan), (2.0, 1.0, 90_000.0), (math.inf, 0.5, -1e300)]
TRIPS = [*sequences(POINTS, 2), (POINTS[0], POINTS[3], POINTS[2]), (*POINTS[:3], POINTS[0])]
WORLD = {trips: Trajectories.from_lists(trips) for trips in sequences(TRIPS, 2)}
QUERIES = {
    str(query): query
    for query in (
        queries.StartMap(GRID, 1, LEAVES),
        queries.EndMap(GRID, 1, LEAVES),
        queries.TrafficMap(GRID, 1, LEAVES, TICKS // 4, TICKS // 2),
        queries.TripCount(GRID),
        queries.TripLengths(GRID, [1, TICKS * 3 // 4]),
        queries.TripDurations(GRID, [1, TICKS], [0, 60]),
        queries.StartTimes(GRID, [0, 1], "day", "Asia/Kathmandu"),
        queries.DestinationTimes(GRID, [0, 1], "day", "Asia/Kathmandu"),
    )
}


def test_every_kind_of_raw_query_has_a_world():
    raw = {name for name, kind in queries.KINDS.items() if issubclass(kind, queries.TrackQuery)}
    assert {query.kind for query in QUERIES.values()} == raw


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("kind", QUERIES)
def test_raw_counts_keep_to_their_map_and_reach_it(kind, norm):
    step = make_counts(*trajectories_space(), QUERIES[kind], norm)
    seen = Step(lambda trips: np.array(invoke(step, WORLD[trips])), step.map, norm)
    assert faults(seen, list(WORLD)) == []


@pytest.mark.parametrize("kind", QUERIES)
def test_a_shard_for_each_trajectory_counts_the_same(kind):
    step = make_counts(*trajectories_space(), QUERIES[kind])
    shards = LocalShards([Trajectories.from_lists([trip]) for trip in TRIPS], whole_users=True)
    assert invoke(step, shards) == invoke(step, Trajectories.from_lists(TRIPS))


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("unit", ["trajectory", "user"])
def test_any_entries_keep_to_the_map(unit, norm):
    """A point adds the weight that its y picks to the column x. A user has a trip for each."""
    weights = np.array([-(2**63), -4, 3, 5, 2**31, 2**63 - 1])
    entries = list(itertools.product([0, 1], range(len(weights))))
    units = multisets([*entries, (-1, 3), (2, 3)], 2, least=1)

    def function(trips):
        trip = np.repeat(np.arange(len(trips)), trips.lengths)
        return trip, trips.x.astype(int), weights[trips.y.astype(int)]

    step = make_bounded_sum(*trajectories_space(unit), function, 2, 5, norm)

    def run(data):
        owned = [(code, [point]) for code, points in enumerate(data) for point in points]
        users = Trajectories.from_lists([trip for _, trip in owned], [code for code, _ in owned])
        return np.array(invoke(step, users if unit == "user" else Trajectories.from_lists(data)))

    world = [(), *((each,) for each in units), *itertools.product(units, units[::17])]
    assert faults(Step(run, step.map, norm), world) == []


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("kind", ["norms", "clipped"])
@pytest.mark.parametrize(
    "inner", [queries.LastCells(GRID), queries.EndMap(GRID, 1, LEAVES)], ids=str
)
def test_whole_users_keep_to_their_map_and_reach_it(inner, kind, norm, monkeypatch):
    monkeypatch.setattr(clipped, "PIECE_POINTS", 2)
    weighting = queries.Weighting(inner, 2)
    query = queries.Norms(GRID, weighting, norm == 2, [ONE_TRIP + 1, 2 * ONE_TRIP])
    if kind == "clipped":
        query = queries.Clipped(GRID, weighting, norm == 2, ONE_TRIP, 0)
    step = make_unit_vectors(*trajectories_space("user"), weighting) >> make_unit_counts(
        query, norm
    )
    users = multisets([(POINTS[0],), (POINTS[0], POINTS[2]), (POINTS[3],)], 3, least=1)

    def run(data):
        owned = [(code, trip) for code, trips in enumerate(data) for trip in trips]
        owned = [(-1, TRIPS[-1]), *owned[::2], *owned[1::2]]
        trips = Trajectories.from_lists([trip for _, trip in owned], [code for code, _ in owned])
        return np.array(invoke(step, trips))

    assert faults(Step(run, step.map, norm), sequences(users, 2)) == []
