import math
from collections import Counter, defaultdict
from datetime import UTC, datetime

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import as_lists

from dptraj_opendp import Columns, InvalidArgument

SCHEMA = {
    "user": pl.String,
    "trajectory_id": pl.Int64,
    "step": pl.Int32,
    "timestamp": pl.Float64,
    "lon": pl.Float64,
    "lat": pl.Float64,
}
small = st.integers(0, 2)


def rows(values):
    ids = st.sampled_from(["a", "b", None]), st.sampled_from([0, 1, None])
    return st.lists(st.tuples(*ids, small, values, values, values), max_size=20)


def users_of(rows, columns):
    """Each user's multiset of trips, with the users' codes taken away."""
    result = columns.group(pl.DataFrame(rows, schema=SCHEMA, orient="row"))
    users = defaultdict(list)
    for user, trip in zip(result.owners.tolist(), as_lists(result), strict=True):
        users[user].append(str([(x + 0.0, y + 0.0) for x, y in trip]))
    return Counter((user < 0, *sorted(trips)) for user, trips in users.items())


@given(rows(small.map(float)), st.sampled_from(["time", "step"]))
def test_grouping_matches_the_slow_version(rows, by):
    trips = defaultdict(list)
    for user, trajectory, step, time, x, y in rows:
        if trajectory is not None:
            trips[user, trajectory].append((time if by == "time" else step, x, y))
    users = defaultdict(list)
    for (user, _), points in trips.items():
        users[user].append(str([(x, y) for _, x, y in sorted(points)]))
    columns = Columns(user="user") if by == "time" else Columns(user="user", time=None, step="step")
    expected = Counter((user is None, *sorted(own)) for user, own in users.items())
    assert users_of(rows, columns) == expected


@given(
    rows(st.sampled_from([0.0, -0.0, 1.0, 2.0, None, math.nan, math.inf, -math.inf])),
    st.sampled_from([None, "step"]),
    st.data(),
)
def test_neither_row_order_nor_other_users_have_a_say(rows, step, data):
    columns = Columns(user="user", step=step)
    alone = (users_of([r for r in rows if r[0] == user], columns) for user in ("a", "b", None))
    assert users_of(data.draw(st.permutations(rows)), columns) == sum(alone, Counter())


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_datetimes_become_seconds(unit):
    moments = [datetime(1970, 1, 1, 0, minute, tzinfo=UTC) for minute in (2, 1)]
    times = pl.Series(moments, dtype=pl.Datetime(unit, "UTC"))
    frame = pl.DataFrame({"trajectory_id": 0, "timestamp": times, "lon": [2, 1], "lat": 0})
    result = Columns().group(frame)
    assert (result.times.tolist(), result.x.tolist()) == ([60, 120], [1, 2])


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (Columns(time=None), "name a time or a step"),
        (Columns(lon="x"), r"'x' is not among .*Columns\(lon="),
        (Columns(lat="user"), "holds String: cast it to numbers"),
        (Columns(time="user"), "datetimes or seconds"),
        (Columns(step="lon"), "integers"),
    ],
)
def test_a_schema_on_which_grouping_could_fail_is_refused(columns, cause):
    with pytest.raises(InvalidArgument, match=cause):
        columns.check(pl.Schema(SCHEMA))
