"""A program that passes `mypy --strict` with no casts and no ignored errors."""

from typing import assert_type

import opendp.prelude as dp
import polars as pl

import dptraj_opendp as dt
from dptraj_opendp import io
from dptraj_opendp.evaluation import evaluate


def per_user(box: dt.Box, epsilon: float, cap: int) -> dp.Measurement:
    """`dt.chain` is `>>` with the type of its result known."""
    trips = dt.make_bound_per_user(*dt.trajectories_space("user"), cap)
    paths = dt.chain(trips, dt.then_discretize(dt.Grid(box, 6, 6)))
    distance = assert_type(dt.stability(paths), int)
    return dt.chain(paths, dt.then_synopsis(dp.max_divergence(), epsilon, d_in=distance))


dp.enable_features("contrib", "honest-but-curious")
city = dt.simulate_city()

mechanism = per_user(dt.SIMULATED_BOX, epsilon=1.0, cap=3)
synopsis = assert_type(dt.release(mechanism, io.from_table(city, by_user=True).data), dt.Synopsis)
print("ε =", assert_type(dt.privacy_loss(mechanism), float))
print(assert_type(dt.sample(synopsis, size=5), pl.DataFrame))

# The table that comes out has the type of the one that went in.
table = assert_type(
    dt.synthesize(city, dt.SIMULATED_BOX, 1.0, grid=6, max_trips_per_user=3).table, pl.DataFrame
)
print("Trip error:", assert_type(evaluate(city, table, dt.SIMULATED_BOX, 6).trip_error, float))
