"""Leaks through all that an output holds beside its values. The noise is seeded: all are exact."""

import collections
import dataclasses
import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

from dptraj_opendp import InvalidArgument
from dptraj_opendp.audit import audit_game, audit_replay

pytestmark = pytest.mark.filterwarnings("ignore:too short")

Pair = collections.namedtuple("Pair", "count total")


@dataclasses.dataclass
class Answer:
    count: int
    note: object


class Annotated(list):
    def __init__(self, values, note):
        super().__init__(values)
        self.note = note


class Labelled:
    """Like an array of xarray: numpy converts it, and drops its labels."""

    def __array__(self, dtype=None, copy=None):
        return np.zeros(2)


def with_attrs(table, **attrs):
    table.attrs.update(attrs)
    return table


def play(mechanism, **options):
    rng = np.random.default_rng(0)
    options = {"epsilon": 1, "trials": 80} | options
    return audit_game(lambda bit: mechanism(bit, int(rng.integers(9))), 0, 1, **options)


LEAKS = {
    "an index": lambda bit, n: pd.Series(n, index=[f"user{bit}"]),
    "an index alone": lambda bit, n: pd.Index([n, 7], name=f"user{bit}"),
    "an index's name": lambda bit, n: pd.Series([n]).rename_axis(f"user{bit}"),
    "an unused level": lambda bit, n: pd.Series(n, pd.MultiIndex([["a", f"b{bit}"]], [[0]])),
    "a series' name": lambda bit, n: pd.Series([n], name=bit),
    "a polars series' name": lambda bit, n: pl.Series(f"user{bit}", [n]),
    "a column": lambda bit, n: pd.DataFrame({f"user{bit}": [n]}),
    "a polars column": lambda bit, n: pl.DataFrame({f"user{bit}": [n]}),
    "a column of no rows": lambda bit, n: pl.DataFrame(schema=[f"user{bit}"]),
    "a repeated column": lambda bit, n: pd.DataFrame([[bit, n]], columns=["a", "a"]),
    "the order of columns": lambda bit, n: pl.DataFrame(dict.fromkeys(["ab", "ba"][bit], n)),
    "the order of rows": lambda bit, n: pd.Series(n, index=list(["ab", "ba"][bit])),
    "the order of keys": lambda bit, n: dict.fromkeys(["ab", "ba"][bit], n),
    "a column's type": lambda bit, n: pl.DataFrame({"a": [n]}, {"a": [pl.Int8, pl.Int64][bit]}),
    "an unused category": lambda bit, n: pd.Series(pd.Categorical(["a"], ["a", f"b{bit}"])),
    "an unused polars category": lambda bit, n: pl.Series(["a"], dtype=pl.Enum(["a", f"b{bit}"])),
    "attrs": lambda bit, n: with_attrs(pd.DataFrame({"a": [n]}), rows=bit),
    "null for NaN": lambda bit, n: pl.DataFrame({"a": [n / 2, [None, np.nan][bit]]}),
    "NA": lambda bit, n: pd.Series([n, [None, 0][bit]], [pd.NaT, pd.NA], dtype="Int64"),
    "a date": lambda bit, n: pl.DataFrame({"a": [n], "day": [datetime.date(2020, 1, 1 + bit)]}),
    "a number's type": lambda bit, n: [int, float][bit](n),
    "a container's type": lambda bit, n: {"a": [list, tuple][bit]([n])},
    "an array's type": lambda bit, n: np.array([n], [np.int32, np.int64][bit]),
    "an empty array's shape": lambda bit, n: np.zeros((0, bit)),
    "a field's name": lambda bit, n: np.array([(n,)], [(f"user{bit}", int)]),
    "a masked value": lambda bit, n: np.ma.array([n, bit], mask=[False, True]),
    "a named tuple": lambda bit, n: Pair(n, bit),
    "a dataclass": lambda bit, n: Answer(n, {"rows": bit}),
    "an attribute": lambda bit, n: Annotated([n], bit),
}


@pytest.mark.parametrize("leak", LEAKS)
def test_a_game_finds_a_leak_through(leak):
    assert not play(LEAKS[leak]).passed
    assert play(lambda bit, n: LEAKS[leak](1, n)).lower_bound == 0


@pytest.mark.parametrize("leak", LEAKS)
def test_replay_finds_a_leak_through(leak):
    assert not audit_replay(lambda: lambda bit: LEAKS[leak](bit, 3), 0, 1, epsilon=1).passed
    assert audit_replay(lambda: lambda _: LEAKS[leak](1, 3), 0, 1, epsilon=1, trials=1).passed


@pytest.mark.parametrize(
    "leak",
    [
        lambda bit, n: pd.Series(n, index=[f"user{bit}"] * len(n)),
        lambda bit, n: pd.Series(n, name=f"user{bit}"),
        lambda bit, n: pd.DataFrame({f"user{bit}": n}),
        lambda bit, n: pl.DataFrame({f"user{bit}": n}),
        lambda bit, n: dict.fromkeys(["ab", "ba"][bit], n),
        lambda bit, n: n.astype([np.int32, np.int64][bit]),
        lambda bit, n: np.ma.array(np.full(len(n), bit), mask=True),
    ],
)
def test_a_batch_is_read_with_its_labels(leak):
    def passes(bits):
        rng, options = np.random.default_rng(0), {"epsilon": 1, "trials": 80, "batch": True}
        return audit_game(
            lambda bit, n: leak(bit, rng.integers(9, size=n)), *bits, **options
        ).passed

    assert (passes((0, 1)), passes((1, 1))) == (False, True)


def test_a_type_that_varies_between_batches_is_refused():
    types = iter([np.int32, np.int32, np.int64, np.int64] * 9)
    with pytest.raises(InvalidArgument, match=r"output\.dtype varies between batches"):
        audit_game(lambda bit, n: np.zeros(n, next(types)), 0, 1, epsilon=1, batch=True, trials=80)


def test_a_value_is_followed_by_its_label_when_the_rows_are_shuffled():
    rng, towns = np.random.default_rng(0), np.array(list("abcdefghijkl"))

    def mechanism(bit):
        order = rng.permutation(len(towns))
        counts = rng.integers(20, size=len(towns)) + 15 * bit * (towns == "e")
        return pl.DataFrame({"town": towns[order], "n": counts[order]})

    check = audit_game(mechanism, 0, 1, epsilon=1, trials=400)
    assert not check.passed
    assert "output['n']['e']" in check.witness.event


@pytest.mark.parametrize(
    ("unread", "named"),
    [
        (lambda rng: object(), r"output\['b'\], which is a object"),
        (lambda rng: [Labelled()], r"output\['b'\]\[0\], which is a Labelled"),
        (lambda rng: Answer(1, iter([])), r"output\['b'\]\.note, which is a list_iterator"),
        (lambda rng: f"{rng.random()}", r"output\['b'\], which is text"),
        (lambda rng: {f"{rng.random()}": 1}, r"labels\(output\['b'\]\)\[0\], which is text"),
        (lambda rng: 2**60 + int(rng.integers(2)), r"last digits of output\['b'\]"),
        (lambda rng: np.array([2**60]), r"last digits of output\['b'\]"),
    ],
)
def test_a_part_that_cannot_be_read_is_an_error_that_names_it(unread, named):
    rng = np.random.default_rng(0)
    with pytest.raises(InvalidArgument, match=f"{named}.*give a score"):
        play(lambda bit, n: {"a": n, "b": unread(rng)})


def test_replay_refuses_a_part_that_it_cannot_compare():
    with pytest.raises(InvalidArgument, match="cannot compare a list_iterator"):
        audit_replay(lambda: lambda bit: {"a": iter([bit])}, 0, 1, epsilon=1)


def test_many_labels_in_any_order_are_read():
    rng = np.random.default_rng(0)
    assert play(lambda bit, n: dict.fromkeys(map(str, rng.permutation(60).tolist()), n)).passed


def test_a_violation_is_reported_although_another_part_was_not_read():
    assert not play(lambda bit, n: [bit, 2**60]).passed
