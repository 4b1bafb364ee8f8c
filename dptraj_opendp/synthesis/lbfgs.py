"""Minimize a smooth convex function by L-BFGS, without BLAS.

SciPy's version sums through BLAS, whose rounding depends on the number of threads, so the same seed
could give different trajectories from one process to the next.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Final

import numpy as np

from dptraj_opendp.core.data.grid import Floats

MEMORY: Final = 6
"""L-BFGS remembers this many past steps, a number chosen by judgement within the usual range.

Each remembered step costs two passes over the vector at every new step.
"""


def _dot(left: Floats, right: Floats) -> float:
    """Return the dot product of two vectors, summed in the same order on any number of threads."""
    return float(np.einsum("i,i", left, right))


def minimize(function: Callable[[Floats], tuple[float, Floats]], size: int, steps: int) -> Floats:
    """Minimize a function of `size` variables by at most `steps` steps of L-BFGS from zero.

    The result is the best point that was reached. `function` returns the value and the gradient at
    a point. Each step backtracks until the value falls enough (Armijo's rule), and the search ends
    early if it never does.
    """
    point = np.zeros(size)
    value, gradient = function(point)
    history: deque[tuple[Floats, Floats, float]] = deque(maxlen=MEMORY)
    for _ in range(steps):
        direction = _descent(gradient, history)
        slope = _dot(direction, gradient)
        for _ in range(40):
            new_value, new_gradient = function(point + direction)
            if new_value < value + 1e-4 * slope:
                break
            direction, slope = direction / 3, slope / 3
        else:
            break
        change = new_gradient - gradient
        if (curvature := _dot(direction, change)) > 0:
            history.append((direction, change, curvature))
        point, value, gradient = point + direction, new_value, new_gradient
    return point


def _descent(gradient: Floats, history: deque[tuple[Floats, Floats, float]]) -> Floats:
    """Return the direction of the next step, by the two-loop recursion of L-BFGS.

    `history` holds each past step, the change of the gradient over it, and their dot product.
    """
    direction = -gradient
    if not history:
        return direction / 4
    amounts = []
    for step, change, curvature in reversed(history):
        amounts.append(_dot(step, direction) / curvature)
        direction -= amounts[-1] * change
    _, change, curvature = history[-1]
    direction *= curvature / _dot(change, change)
    for (step, change, curvature), amount in zip(history, reversed(amounts), strict=True):
        direction += (amount - _dot(change, direction) / curvature) * step
    return direction
