"""What a witness points at, and how small it is. Each test is exact."""

import numpy as np
import opendp.prelude as dp
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dptraj_opendp as dt
from dptraj_opendp.audit import audit_game, audit_replay, audit_sensitivity
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.interceptor import intercepted
from dptraj_opendp.audit.tool.replay import record, replay
from dptraj_opendp.audit.tool.witnesses import difference, shrink, shrink_pair

NUMBER = dp.atom_domain(T=int), dp.absolute_distance(T=int)
INTEGERS = dp.vector_domain(dp.atom_domain(T=int)), dp.symmetric_distance()


def line(function, offset):
    return f"test_audit_witnesses.py:{function.__code__.co_firstlineno + offset}"


def inverse(data):
    return 0 // min(data, default=1)


def test_an_error_is_traced_to_its_line():
    step = dp.t.make_user_transformation(*INTEGERS, *NUMBER, inverse, lambda d_in: d_in)
    for check in (
        audit_game(inverse, [1], [1, 0], epsilon=1, trials=200),
        audit_replay(lambda: inverse, [1], [1, 0], epsilon=1),
        audit_sensitivity(inverse, pairs=[([1], [1, 0])], d_out=1),
        audit_sensitivity(step, pairs=[([1], [1, 0])]),
    ):
        assert not check.passed
        assert f"by zero (at {line(inverse, 1)})" in check.witness.event


@pytest.mark.parametrize("working_runs", [0, 100])
def test_an_error_that_shows_no_violation_is_raised_and_never_passes(working_runs):
    budget = [0] * working_runs
    with pytest.raises(IndexError, match="on the input 0"):
        audit_game(lambda bit: budget.pop(), 0, 1, epsilon=1, trials=200)


def test_long_inputs_that_begin_alike_are_told_apart():
    check = audit_game(sum, [0] * 50, [0] * 49 + [1], epsilon=1, trials=200)
    assert check.witness.neighbours[1].endswith("which differs in input[49]")


def test_replay_names_the_costliest_query_and_shrinks_the_inputs():
    def build():
        count = dp.m.make_laplace(*NUMBER, 2.0)
        total = dp.m.make_laplace(*NUMBER, 2.0)
        return lambda data: (count(len(data)), total(sum(data)))

    check = audit_replay(build, [1, 2, 3, 4], [1, 2, 50, 3, 4], epsilon=1)
    assert (check.lower_bound, check.witness.neighbours) == (25.5, ("[]", "[50]"))
    assert "query 2 moves by 50" in check.witness.event
    assert check.witness.event.endswith(line(build, 2))


def test_replay_names_a_query_of_this_package_as_its_ledger_does():
    trip = [(0.1, 0.1), (1.9, 0.9)]
    first, second = (dt.Trajectories.from_lists([trip] * count) for count in (1, 2))
    with intercepted() as interceptor:
        space = dt.trajectories_space()
        release = dt.make_dptraj(*space, dp.max_divergence(), (0, 0, 2, 1), 1.0)
        recording = record(interceptor, release, first)
        finding = replay(interceptor, release, second, recording, Claim("epsilon", 1))
    names = [f"'{entry.query}'" for entry in recording.output.ledger.entries]
    assert finding.event.rpartition(": ")[2] in names


def test_the_file_that_differs_is_named_and_the_records_that_matter_are_kept():
    def files(data):
        return {"files": {"a.csv": b"same", "b.csv": bytes(7 in data and 9 in data)}}

    check = audit_replay(lambda: files, [5, 6, 7, 8], [5, 6, 7, 8, 9], epsilon=1)
    assert "output['files']['b.csv']" in check.witness.event
    assert check.witness.neighbours == ("[7]", "[7, 9]")


def test_a_sensitivity_witness_names_a_field_and_is_shrunk():
    def statistics(data):
        return {"rows": len(data) > 99, "total": int(np.sum(data))}

    check = audit_sensitivity(statistics, pairs=[([1, 2, 3], [1, 9, 3])], d_out=1)
    assert check.witness.neighbours == ("[2]", "[9]")
    assert check.witness.event.endswith("output['total']")


@given(st.sets(st.integers(0, 29), max_size=4))
def test_shrinking_keeps_only_what_is_needed(needed):
    assert shrink(list(range(30)), lambda kept: needed <= set(kept)) == sorted(needed)


@given(st.lists(st.integers(0, 2), max_size=8), st.integers(0, 8), st.booleans())
def test_each_pair_that_shrinking_tries_differs_by_the_same_record(records, place, flip):
    def fails(first, second):
        fewer, more = (second, first) if flip else (first, second)
        assert sorted(more) == sorted([*fewer, 1])
        return True

    pair = records, [*records[:place], 1, *records[place:]]
    assert sorted(shrink_pair(pair[::-1] if flip else pair, fails)) == [[], [1]]


@pytest.mark.parametrize(
    ("other", "where"),
    [
        (pl.DataFrame({"a": [1.0, None]}), None),
        (pl.DataFrame({"a": [1.0, np.nan]}), "type(output['a'][1])"),
        (pl.DataFrame({"a": [2.0, None]}), "output['a'][0]"),
        (pl.DataFrame({"a": [1, None]}), "output.dtypes[0]"),
        (pl.DataFrame({"b": [1.0, None]}), "output.columns[0]"),
    ],
)
def test_frames_are_equal_only_in_every_value_type_and_name(other, where):
    assert difference(pl.DataFrame({"a": [1.0, None]}), other) == where
