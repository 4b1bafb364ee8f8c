"""Neighbours of frames, and the sensitivity of plain functions. Seeded, so each test is exact."""

import datetime
from collections import Counter
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from dptraj_opendp import InvalidArgument
from dptraj_opendp.audit import Groups, Rows, audit_game, audit_sensitivity
from dptraj_opendp.audit.tool.frames import header_of, rows_of
from dptraj_opendp.audit.tool.search.neighbours import neighbourhood

SALES = {"user": [1, 1, 2, 3, 3, 4], "town": list("ababac"), "amount": [1, 2, 3, 4, 5, 6]}
MORE = {
    "price": [0.5, 1.5, float("nan"), 2.0, 2.0, 9.0],
    "paid": [True, False] * 3,
    "at": [datetime.datetime(2020, 1, day) for day in range(1, 7)],
    "tax": [Decimal("0.10")] * 6,
    "nothing": [None] * 6,
}
TYPED = [
    pd.DataFrame(SALES | MORE).astype({"town": "category", "amount": "uint8"}),
    pd.DataFrame(SALES).astype({"user": str, "amount": "Int64"}),
    pl.DataFrame(SALES | MORE).cast({"town": pl.Enum(list("abcd")), "amount": pl.UInt8}),
    pl.DataFrame(SALES).cast({"user": pl.String, "town": pl.Categorical}),
]
LIBRARIES = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("first", TYPED)
@pytest.mark.parametrize("unit", [Rows(), Groups("user", max_rows=20)])
@pytest.mark.parametrize("d_in", [1, 2])
def test_every_neighbour_has_the_same_types_and_differs_by_whole_units(first, unit, d_in):
    before, signs = Counter(map(repr, rows_of(first))), set()
    for each in neighbourhood(None, first, d_in, unit).usual:
        assert header_of(each.data) == header_of(first)
        after = Counter(map(repr, rows_of(each.data)))
        fewer, more = sorted((before, after), key=Counter.total)
        assert fewer < more
        signs.add(more is after)
        users = [{row.partition(",")[0] for row in rows} for rows in (more - fewer, fewer)]
        if isinstance(unit, Groups):
            assert (len(users[0]), users[0] & users[1]) == (d_in, set())
        else:
            assert (more - fewer).total() == d_in
    assert signs == {True, False}


def total(sales, cap=2, low=0, high=10):
    """Its sensitivity is 20 at the defaults."""
    kept = Counter()
    rows = [row for row in rows_of(sales) if kept.update([row[0]]) or kept[row[0]] <= cap]
    return sum(min(max(amount or 0, low), high) for _, _, amount in rows)


FAULTS = {
    "no cap": lambda sales: total(sales, cap=500),
    "no upper bound": lambda sales: total(sales, high=10**9),
    "no lower bound": lambda sales: total(sales, low=-(10**9)),
    "towns from the data": lambda sales: dict.fromkeys(sales["town"].to_list(), 30),
    "a cap for each town": lambda sales: 10 * len({row[:2] for row in rows_of(sales)}),
    "the first row": lambda sales: 30 * sales["amount"].to_list()[0],
    "the least amount": lambda sales: 30 * min(max(a or 9, 1) for a in sales["amount"].to_list()),
}


@LIBRARIES
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_user_is_found(fault, frame):
    options = {"d_out": 20, "first": frame(SALES), "neighbours": Groups("user")}
    assert not audit_sensitivity(FAULTS[fault], **options).passed


@LIBRARIES
def test_a_sound_bound_is_reached(frame):
    check = audit_sensitivity(total, d_out=20, first=frame(SALES), neighbours=Groups("user"))
    assert (check.passed, check.lower_bound) == (True, 20)


@LIBRARIES
def test_given_values_keep_the_search_within_a_public_range(frame):
    def bound(unit):
        options = {"d_out": 10, "first": frame(SALES), "neighbours": unit}
        return audit_sensitivity(lambda sales: sales["amount"].sum(), **options).lower_bound

    assert (bound(Rows(values={"amount": [0, 10]})), bound(Rows())) == (10, 7000)


@LIBRARIES
def test_a_game_finds_a_heavy_user_and_shrinks_the_rest(frame):
    def play(cap):
        rng, exact = np.random.default_rng(0), {}

        def mechanism(sales, runs):
            _, value = exact.get(id(sales)) or exact.setdefault(
                id(sales), (sales, total(sales, cap))
            )
            return rng.laplace(value, 20, runs)

        options = {"epsilon": 1, "trials": 3000, "batch": True, "low_bits": False}
        return audit_game(mechanism, frame(SALES), neighbours=Groups("user"), **options)

    sound, broken = play(2), play(50)
    assert (sound.passed, sound.lower_bound > 0.6, broken.passed) == (True, True, False)
    assert broken.witness.neighbours[0].startswith("1 row of ['user', 'town', 'amount']")
    assert broken.witness.neighbours[1].startswith("the same plus 1,000 rows")


@pytest.mark.parametrize(
    ("first", "unit", "cause"),
    [
        ([1, 2], Rows(), "pandas or polars"),
        (pl.DataFrame(SALES).clear(), Rows(), "at least one row"),
        (pd.DataFrame(SALES).set_index("town"), Rows(), "reset_index"),
        (pl.DataFrame(SALES), Groups("id"), "no column 'id'"),
        (pl.DataFrame(SALES), Rows(values={"age": [1]}), "no column 'age'"),
        (pl.DataFrame(SALES), Rows(values={"amount": ["a"]}), "values of type Int64"),
        (pl.DataFrame(SALES), Groups("user", max_rows=0), "max_rows"),
        (pd.DataFrame(SALES).astype({"user": "category"}), Groups("user"), "cast it"),
    ],
)
def test_a_frame_that_cannot_be_searched_is_refused(first, unit, cause):
    with pytest.raises(InvalidArgument, match=cause):
        audit_game(len, first, neighbours=unit, epsilon=1)


def test_a_function_of_records_is_searched_and_may_round():
    def search(high):
        def clipped(values):
            return sum(min(value, high) for value in values)

        return audit_sensitivity(clipped, lambda rng: rng.uniform(0, 1), d_out=0.3)

    assert search(0.3).passed
    assert (search(0.31).passed, search(0.31).witness.neighbours[0]) == (False, "[]")


@LIBRARIES
@pytest.mark.parametrize(("distance", "moved"), [(None, 7), ("l2", 5)])
def test_outputs_are_matched_by_their_labels(frame, distance, moved):
    tables = frame({"town": ["a", "b"], "n": [9, 1]}), frame({"town": list("bca"), "n": [4, 4, 9]})
    check = audit_sensitivity(tables.__getitem__, pairs=[(0, 1)], d_out=7, distance=distance)
    assert check.lower_bound == moved


@pytest.mark.parametrize(
    ("function", "options", "cause"),
    [
        (sum, {"d_out": None}, "give its sensitivity as d_out"),
        (sum, {"d_out": -1}, "d_out must be"),
        (sum, {"pairs": None}, "give a record function"),
        (sum, {"distance": "l3"}, "distance must be"),
        (sum, {"neighbours": Rows()}, "first together with neighbours"),
        (str, {}, "give a distance"),
    ],
)
def test_a_function_that_cannot_be_measured_is_refused(function, options, cause):
    with pytest.raises(InvalidArgument, match=cause):
        audit_sensitivity(function, **{"d_out": 1, "pairs": [([], [1])]} | options)
