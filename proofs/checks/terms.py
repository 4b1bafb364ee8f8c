"""Solver terms that behave as Python's integers do, so that the shipped arithmetic runs on them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import z3  # type: ignore[import-untyped, unused-ignore]

Formula: TypeAlias = Any
"""A z3 expression. z3 ships no types."""


class Term:
    """An unbounded integer.

    Attributes:
        value: The z3 expression.
        defined: That nothing on the way to it divided by zero.
        fits: That it and every value on the way to it lie in int64, where numpy agrees with it.
    """

    def __init__(self, value: Formula, *operands: Term, divisor: Formula = 1) -> None:
        self.value = value
        self.defined: Formula = z3.And(divisor != 0, *(term.defined for term in operands))
        self.fits: Formula = z3.And(
            value >= -(2**63), value < 2**63, *(term.fits for term in operands)
        )

    def __add__(self, other: Operand) -> Term:
        return _combine(lambda a, b: a + b, self, other)

    def __sub__(self, other: Operand) -> Term:
        return _combine(lambda a, b: a - b, self, other)

    def __rsub__(self, other: Operand) -> Term:
        return as_term(other) - self

    def __mul__(self, other: Operand) -> Term:
        return _combine(lambda a, b: a * b, self, other)

    def __floordiv__(self, other: Operand) -> Term:
        # z3 rounds so that the remainder is not negative, and Python rounds down.
        divisor = as_term(other)
        a, b = self.value, divisor.value
        return Term(z3.If(b > 0, a / b, -a / -b), self, divisor, divisor=b)

    def __rfloordiv__(self, other: Operand) -> Term:
        return as_term(other) // self

    def __neg__(self) -> Term:
        return 0 - self

    def __lt__(self, other: Operand) -> Term:
        """1 or 0, as a bool is when it is added."""
        return _combine(lambda a, b: z3.If(a < b, 1, 0), self, other)

    def __gt__(self, other: Operand) -> Term:
        return as_term(other) < self

    def __eq__(self, other: object) -> bool:
        raise TypeError("a term has no single value: compare `value` in a formula")

    def __bool__(self) -> bool:
        raise TypeError("a term has no single value, so code that branches on it cannot be checked")

    __radd__ = __add__
    __rmul__ = __mul__


Operand: TypeAlias = Term | int


def as_term(value: Operand) -> Term:
    """Accept a term or an int. A float is refused, since z3 would not round it as numpy does."""
    if isinstance(value, Term):
        return value
    if not isinstance(value, int):
        raise TypeError(f"only integers are modelled, not {value!r}")
    return Term(z3.IntVal(int(value)))


def _combine(operation: Callable[[Formula, Formula], Formula], a: Term, b: Operand) -> Term:
    b = as_term(b)
    return Term(operation(a.value, b.value), a, b)


def run(function: Callable[..., object], *arguments: Formula) -> Term:
    """Call shipped code on z3's integers, on terms or on ints."""
    result = function(*(Term(a) if z3.is_expr(a) else as_term(a) for a in arguments))
    assert isinstance(result, Term)
    return result
