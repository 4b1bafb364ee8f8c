import math

import numpy as np
import opendp.prelude as dp
import pytest

import dptraj_opendp as dt
from dptraj_opendp import InvalidArgument
from dptraj_opendp.audit import audit_sensitivity
from dptraj_opendp.audit.attacks import steps
from dptraj_opendp.core import queries

INTEGERS = dp.vector_domain(dp.atom_domain(bounds=(-3, 10))), dp.symmetric_distance()
NUMBER = dp.atom_domain(T=int), dp.absolute_distance(T=int)


def declared(function, bound):
    return dp.t.make_user_transformation(*INTEGERS, *NUMBER, function, lambda d_in: d_in * bound)


def test_every_kind_of_query_of_paths_is_searched():
    kinds = {name for name, kind in queries.KINDS.items() if issubclass(kind, queries.PathQuery)}
    assert {query.kind for query in steps.example_queries(2)} >= kinds


@pytest.mark.parametrize(
    ("step", "d_in", "reached"),
    [
        (INTEGERS >> dp.t.then_sum(), 1, 10),
        (INTEGERS >> dp.t.then_sum(), 3, 30),
        (INTEGERS >> dp.t.then_count(), 1, 1),
        (INTEGERS >> dp.t.then_count_by_categories([0, 1, 10]), 2, 2),
        (INTEGERS >> dp.t.then_cast_default(TOA=str), 1, 1),
    ],
)
def test_opendps_own_transformations_reach_their_maps(step, d_in, reached):
    check = audit_sensitivity(step, d_in=d_in)
    assert (check.passed, check.claimed, check.lower_bound) == (True, reached, reached)


def test_an_understated_map_is_refuted_with_a_smallest_witness():
    check = audit_sensitivity(declared(sum, 9))
    assert check.verdict == "violation"
    assert check.witness.neighbours == ("[]", "[10]")


def test_a_dependence_on_order_is_found_at_distance_zero():
    assert not audit_sensitivity(declared(lambda data: sum(data[:2]), 20), d_in=0).passed


def test_an_error_that_depends_on_the_data_is_a_violation():
    check = audit_sensitivity(declared(lambda data: len(data) // len(data), 1))
    assert (check.passed, check.lower_bound) == (False, math.inf)
    assert "ZeroDivisionError" in check.witness.event


def test_other_metrics_take_pairs():
    sized = dp.vector_domain(dp.atom_domain(bounds=(0, 10)), size=2), dp.symmetric_distance()
    step = sized >> dp.t.then_sum()
    with pytest.raises(InvalidArgument, match="give pairs"):
        audit_sensitivity(step, d_in=2)
    check = audit_sensitivity(step, pairs=[([0, 0], [0, 4]), ([0, 1], [10, 1])], d_in=2)
    assert (check.passed, check.lower_bound, check.trials) == (True, 10, 2)


def test_records_that_never_suit_are_misuse_and_not_a_verdict():
    with pytest.raises(InvalidArgument, match="no input suits"):
        audit_sensitivity(declared(sum, 10), pairs=[(["a"], ["a", "b"])])
    with pytest.raises(InvalidArgument, match="audit_game"):
        audit_sensitivity(NUMBER >> dp.m.then_laplace(1.0))


def by_length(trips):
    return np.arange(len(trips)), np.minimum(trips.lengths, 4), np.ones(len(trips), int)


def longer_than_usual(trips):
    """It moves the counts by far less than the bound, on the few trips of a search."""
    trip, _, weight = by_length(trips)
    return trip, trips.lengths > trips.lengths.mean(), weight


def in_porto(function):
    def counted(trips):
        first = trips.offsets[:-1]
        inside = dt.Box(-8.665, 41.104, -8.528, 41.25).contains(trips.x[first], trips.y[first])
        return [part[inside] for part in function(trips)]

    return counted


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Mean of empty slice")
@pytest.mark.parametrize("unit", ["trajectory", "user"])
@pytest.mark.parametrize("where", [lambda function: function, in_porto], ids=["anywhere", "Porto"])
def test_a_function_that_lets_one_trip_affect_another_is_caught_without_a_generator(unit, where):
    sound, broken = (
        audit_sensitivity(dt.make_bounded_sum(*dt.trajectories_space(unit), where(each), 5, 1000))
        for each in (by_length, longer_than_usual)
    )
    assert (sound.passed, sound.lower_bound > 0, broken.passed) == (True, True, False)
    assert "one trip affects another" in broken.witness.event


@pytest.mark.parametrize(
    ("step", "reached"),
    [
        (dt.trajectories_space("user") >> dt.then_bound_per_user(2), 2),
        (dt.trajectories_space() >> dt.then_discretize(dt.Grid(dt.SIMULATED_BOX, 3, 3)), 1),
        (dt.paths_space(dt.Grid((0, 0, 1, 1), 1, 1)) >> dt.then_prefix_counts(1), 1),
    ],
)
def test_this_packages_steps_need_no_generator(step, reached):
    check = audit_sensitivity(step, trials=60)
    assert (check.passed, check.lower_bound) == (True, reached)


def test_a_search_that_never_moves_the_output_is_no_pass(monkeypatch):
    monkeypatch.setattr("dptraj_opendp.audit.tool.records._LATTICE", 5)
    step = dt.make_bounded_sum(*dt.trajectories_space(), lambda trips: ([], [], []), 1, 1)
    with pytest.raises(InvalidArgument, match="would test nothing"):
        audit_sensitivity(step)
