"""The steps from a table to paths, on every small data set of awkward records."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import opendp.prelude as dp
import polars as pl
import pytest

from dptraj_opendp import (
    Box,
    Columns,
    Grid,
    Trajectories,
    invoke,
    make_bound_per_user,
    make_discretize,
    make_from_spark,
    make_split_trips,
    spark_space,
    trajectories_space,
)
from dptraj_opendp.core.data import rasterize
from dptraj_opendp.core.transformations import from_polars
from dptraj_opendp.core.transformations.discretize import make_first_cells
from dptraj_opendp.core.transformations.period import make_period
from dptraj_opendp.spark.shards import _arrived
from proofs.checks.worlds import Step, faults, multisets, sequences

pytestmark = pytest.mark.filterwarnings("error")

BOX = Box(0, 0, 3, 3)
NAN, INF = math.nan, math.inf
SCHEMA = {"unit": pl.Int64, "trip": pl.Int64, "t": pl.Float64, "lon": pl.Float64, "lat": pl.Float64}
ROWS = [(0, 1.0, 1.0, 1.0), (0, 1.0, 2.0, None), (0, None, 0.0, 3.0), (1, 0.0, 1.0, 1.0)]
TABLES = sequences(multisets(ROWS, 2, least=1), 2)


def dealt(units):
    """Each unit's items with its code. Units are interleaved, and the second is reversed."""
    hands = [[(code, item) for item in unit[:: (-1) ** code]] for code, unit in enumerate(units)]
    return [card for turn in itertools.zip_longest(*hands) for card in turn if card]


def of_users(users):
    """The first trajectory comes once more without a user, which must count for nothing."""
    owned = dealt(users)
    owned += [(-1, trip) for _, trip in owned[:1]]
    return Trajectories.from_lists([trip for _, trip in owned], [code for code, _ in owned])


def trips_in(data):
    columns = [data.x, data.y] + ([] if data.times is None else [data.times])
    points = np.column_stack(columns).tolist()
    return [str(points[start:end]) for start, end in itertools.pairwise(data.offsets)]


def users_in(data):
    trips = list(zip(data.owners.tolist(), trips_in(data), strict=True))
    users = {user for user, _ in trips if user >= 0}
    return [tuple(sorted(trip for owner, trip in trips if owner == user)) for user in users]


def test_discretize():
    points = [(0.0, 0.0), (3.0, 3.0), (2.5, 1.0), (3.5, 1.0), (NAN, INF)]
    step = make_discretize(*trajectories_space(), Grid(BOX, 3, 3))

    def run(trips):
        return map(tuple, invoke(step, Trajectories.from_lists(trips)).to_lists())

    assert faults(Step(run, step.map), sequences(sequences(points, 2), 2)) == []


@pytest.mark.parametrize("most", [1, 2, 4])
def test_discretize_at_its_limits(most, monkeypatch):
    """Paths of up to five cells, cut at a visit or inside a gap, in parts of about two cells."""
    monkeypatch.setattr(rasterize, "PART_CELLS", 2)
    trips = [*sequences([(0.0, 0.0), (3.0, 3.0), (9.0, 9.0)], 2), ((0, 0), (3, 3), (3, 0))]
    grid = Grid(BOX, 3, 3)
    step = make_first_cells(grid) if most == 1 else make_discretize(*trajectories_space(), grid)

    def run(trips):
        data = Trajectories.from_lists(trips)
        parts = (
            [invoke(step, data)] if most == 1 else rasterize.rasterize_in_parts(data, grid, most)
        )
        return [tuple(path) for part in parts for path in part.to_lists()]

    assert faults(Step(run, step.map), sequences(trips, 2)) == []


def test_split_trips():
    traces = [[], [0], [0, 11], [11, 21, NAN, 99], [-INF, -INF, 0]]
    traces = [tuple((1.0, 1.0, time) for time in trace) for trace in traces]
    step = make_split_trips(*trajectories_space("user"), 10)
    world = sequences(multisets(traces, 2, least=1), 2)
    assert (
        faults(Step(lambda users: users_in(invoke(step, of_users(users))), step.map), world) == []
    )


@pytest.mark.parametrize(("cap", "box"), [(1, None), (2, BOX)])
def test_bound_per_user(cap, box):
    trips = [((0.0, 1.0),), ((-0.0, 1.0), (NAN, 1.0)), ((1.0, 1.0), (2.0, 2.0)), ((9.0, 9.0),)]
    step = make_bound_per_user(*trajectories_space("user"), cap, box)
    world = sequences(multisets(trips, 3, least=1), 2)
    assert (
        faults(Step(lambda users: trips_in(invoke(step, of_users(users))), step.map), world) == []
    )


def test_bound_per_user_among_trips_that_differ_only_in_time():
    trips = [((1.0, 1.0, 0.0), (2.0, 2.0, time)) for time in (NAN, -INF, 5.0)]
    step = make_bound_per_user(*trajectories_space("user"), 1, BOX)
    world = sequences(multisets(trips, 3, least=1), 2)
    assert (
        faults(Step(lambda users: trips_in(invoke(step, of_users(users))), step.map), world) == []
    )


def table(units):
    return pl.DataFrame([(code, *row) for code, row in dealt(units)], SCHEMA, orient="row")


UNITS = pytest.mark.parametrize(("trajectory", "read"), [("unit", trips_in), ("trip", users_in)])


@UNITS
def test_from_polars(trajectory, read, monkeypatch):
    """OpenDP exchanges frames only with the polars that it pins, so none crosses into it here."""
    monkeypatch.setattr(from_polars, "_lazyframe_from_domain", lambda _: table(()).lazy())
    monkeypatch.setattr(from_polars, "transformation", lambda *parts: parts[2:])
    monkeypatch.setattr(dp.SymmetricIdDistance, "identifier", pl.col("unit"))
    domain = dp.lazyframe_domain([dp.series_domain("unit", dp.atom_domain(T="i64"))])
    columns = Columns(trajectory=trajectory, time="t")
    group, stability = from_polars.make_from_polars(
        domain, dp.symmetric_id_distance("unit"), columns
    )
    assert faults(Step(lambda units: read(group(table(units).lazy())), stability), TABLES) == []


@UNITS
@pytest.mark.parametrize("buckets", [1, 2])
def test_from_spark(trajectory, read, buckets):
    """The constructor's map, against what executors do with their groups."""
    kinds = {pl.Int64: lambda: "bigint", pl.Float64: lambda: "double"}
    fields = [
        SimpleNamespace(name=name, dataType=SimpleNamespace(simpleString=kinds[kind]))
        for name, kind in SCHEMA.items()
    ]
    columns = Columns(trajectory=trajectory, time="t")
    schema = SimpleNamespace(fields=fields, simpleString=lambda: "points")
    step = make_from_spark(*spark_space(schema, "unit"), columns)
    group = columns.with_identifier("unit").group

    def run(units):
        groups = table(units).with_columns(bucket=pl.col("unit") % buckets).partition_by("bucket")
        return [record for rows in groups for record in read(group(_arrived(rows, SCHEMA)))]

    assert faults(Step(run, step.map), TABLES) == []


def test_period():
    trips = [(), *(((1.0, 1.0, time), (2.0, 2.0, 5.0)) for time in (NAN, -INF, 0.0, 10.0))]
    step = make_period(*trajectories_space("user"), 0, 10)
    world = sequences(multisets(trips, 2, least=1), 2)
    assert (
        faults(Step(lambda users: users_in(invoke(step, of_users(users))), step.map), world) == []
    )
