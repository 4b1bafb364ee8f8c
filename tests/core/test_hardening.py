"""Inputs on which the code once departed from its proofs."""

import math

import numpy as np
import polars as pl
import pytest
from opendp.measures import max_divergence

from dptraj_opendp import (
    Columns,
    InvalidArgument,
    Trajectories,
    invoke,
    make_bound_per_user,
    make_dptraj,
    release,
    trajectories_space,
)

BOX = (0, 0, 4, 4)


def one_point_each(trajectories, users, dtype):
    place = [1.0, 2.0, 3.0]
    frame = pl.DataFrame({"lon": place, "lat": place, "timestamp": place})
    return frame.with_columns(
        trajectory_id=pl.Series(trajectories, dtype=dtype), user=pl.Series(users, dtype=dtype)
    )


@pytest.mark.parametrize("dtype", [pl.Float32, pl.Float64])
def test_people_whose_id_is_nan_are_not_pooled_into_one_user(dtype):
    frame = one_point_each([1.0, 2.0, 3.0], [math.nan, 7.0, math.nan], dtype)
    bound = make_bound_per_user(*trajectories_space("user"), 5)
    assert invoke(bound, Columns(user="user").group(frame)).x.tolist() == [2.0]


@pytest.mark.parametrize("dtype", [pl.Float32, pl.Float64])
def test_points_whose_id_is_nan_are_not_pooled_into_one_trajectory(dtype):
    frame = one_point_each([math.nan, 2.0, math.nan], [1.0, 2.0, 3.0], dtype)
    assert Columns().group(frame).x.tolist() == [2.0]


@pytest.mark.parametrize("blank", ["", " ", "\t\r\n", "\u00a0\u3000", "\x00 "])
def test_a_blank_id_is_missing_and_pools_nobody(blank):
    frame = one_point_each(["a", "b", "c"], [blank, f"{blank}7", blank], pl.String)
    bound = make_bound_per_user(*trajectories_space("user"), 5)
    assert invoke(bound, Columns(user="user").group(frame)).x.tolist() == [2.0]
    assert Columns(trajectory="user").group(frame).x.tolist() == [2.0]


def test_a_single_precision_budget_is_split_in_double_precision():
    measurement = make_dptraj(*trajectories_space(), max_divergence(), BOX, np.float32(1))
    assert 0.999 < release(measurement, Trajectories.from_lists([])).ledger.total <= 1


def test_the_caps_box_is_checked_before_any_data_is_seen():
    space = trajectories_space("user")
    with pytest.raises(InvalidArgument, match="west, south, east, north"):
        make_bound_per_user(*space, 1, ())
    trips = Trajectories.from_lists([[(1, 1), (9, 9)]])
    assert invoke(make_bound_per_user(*space, 1, np.array(BOX)), trips).x.tolist() == [1.0]
