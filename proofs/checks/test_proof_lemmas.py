"""z3 proves each lemma and refutes its twin, and its terms compute as Python's integers do."""

import inspect
import itertools
import operator

import numpy as np
import pytest
import z3

from dptraj_opendp.core.data import arithmetic
from proofs.checks.lemmas import LEMMAS, counterexample
from proofs.checks.terms import Term, as_term, run

FUNCTIONS = dict(inspect.getmembers(arithmetic, inspect.isfunction))
OPERATORS = [operator.add, operator.sub, operator.mul, operator.floordiv, operator.lt, operator.gt]


@pytest.mark.parametrize("name", LEMMAS)
def test_the_lemma_holds(name):
    given, claim, _ = LEMMAS[name]()
    assert counterexample(given, claim) is None


@pytest.mark.parametrize("name", LEMMAS)
def test_the_twin_has_a_counterexample(name):
    given, _, twin = LEMMAS[name]()
    assert counterexample(given, twin) is not None


def test_an_undecided_lemma_is_a_failure():
    given, claim, _ = LEMMAS["interpolation_stays_inside"]()
    with pytest.raises(RuntimeError, match="could not decide"):
        counterexample(given, claim, effort=1)


def test_every_function_of_the_arithmetic_runs_in_a_lemma(monkeypatch):
    called = set()
    for name, function in FUNCTIONS.items():
        monkeypatch.setattr(arithmetic, name, lambda *a, n=name, f=function: called.add(n) or f(*a))
    for build in LEMMAS.values():
        build()
    assert called == set(FUNCTIONS)


def outcome(function, *arguments):
    try:
        result = function(*arguments)
    except ZeroDivisionError:
        return None
    if not isinstance(result, Term):
        return result
    return z3.simplify(result.value).as_long() if z3.is_true(z3.simplify(result.defined)) else None


@pytest.mark.parametrize("operation", OPERATORS, ids=lambda operation: operation.__name__)
def test_terms_compute_as_ints_do(operation):
    for a, b in itertools.product([-7, -2, 0, 1, 2, 7, 2**70], repeat=2):
        for operands in ((as_term(a), b), (a, as_term(b)), (-as_term(-a), as_term(b))):
            assert outcome(operation, *operands) == outcome(operation, a, b), (a, b)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_arithmetic_is_the_same_on_terms_on_ints_and_on_arrays(name):
    function = FUNCTIONS[name]
    cases = list(itertools.product([-3, 1, 5], repeat=function.__code__.co_argcount))
    expected = [function(*case) for case in cases]
    assert [outcome(run, function, *case) for case in cases] == expected
    assert function(*np.array(cases).T).tolist() == expected


def test_a_term_remembers_an_overflow_on_the_way_to_it():
    assert z3.is_true(z3.simplify(((as_term(2**62) - 1) * 2 // 4).fits))
    assert z3.is_false(z3.simplify((as_term(2**62) * 2 // 4).fits))


@pytest.mark.parametrize("code", [lambda a: max(a, 1), lambda a: a == 1, lambda a: a * 0.5])
def test_what_terms_do_not_model_is_refused(code):
    with pytest.raises(TypeError):
        run(code, z3.Int("a"))


def test_the_float_root_of_every_square_up_to_scale_squared_is_exact():
    """With the monotonicity of IEEE square roots, this brackets every integer in between."""
    roots = np.arange(arithmetic.SCALE + 1)
    assert (np.sqrt(roots**2) == roots).all()
    assert (np.sqrt(roots[1:] ** 2 - 1) < roots[1:]).all()
