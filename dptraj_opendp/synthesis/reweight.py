"""Reweight candidate paths so that they agree with every noisy answer at once.

With A the candidates' contributions, y the answers, v their variances and p the prior weights, the
weights `p * exp(A @ λ)` minimise `KL(w, p) + sum((A.T @ w - y)**2 / (2 * v))`, where λ minimises
the convex dual `sum(p * exp(A @ λ)) - λ @ y + sum(v * λ**2) / 2`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final

import numpy as np
from scipy.sparse import csr_matrix, hstack

from dptraj_opendp.grid import Floats
from dptraj_opendp.paths import CellPaths, offsets_of
from dptraj_opendp.queries import ZonePairs
from dptraj_opendp.synopsis import Answer
from dptraj_opendp.synthesis.lbfgs import minimize

ITERATIONS: Final = 50

# KL alone expects a true count within sqrt(m) of the prior's m. Real counts stray further, with a
# variance near `m * (STRAY + STRAY_GROWTH * m)`, so the answers are trusted that much more.
STRAY: Final = 5.0
STRAY_GROWTH: Final = 1.0
ZONE_TRUST: Final = 0.15
"""The prior predicts zone-to-zone trips better than it does single steps."""

# A finite pool cannot match exact answers. This much variance for each unit of count, and for each
# unit of a candidate's mean weight, keeps λ tame when there is next to no noise.
POOL_ERROR: Final = 0.001
POOL_GRAIN: Final = 0.1

_MAX_EXPONENT: Final = 20.0


def reweight(paths: CellPaths, prior: Floats, answers: Sequence[Answer]) -> Floats:
    """The weights nearest to `prior`, in trajectories, that explain the answers within noise."""
    matrix = hstack([_matrix(paths, answer) for answer in answers], format="csr")
    target = np.concatenate([answer.values for answer in answers])
    variance = np.concatenate([np.full(a.query.size, _variance(a)) for a in answers])
    expected = matrix.T @ prior
    live = np.flatnonzero(expected > 0)
    matrix, target, expected = matrix[:, live], target[live], expected[live]
    variance = variance[live] / (STRAY + STRAY_GROWTH * expected)
    variance += POOL_ERROR * np.maximum(expected, target) + POOL_GRAIN * prior.mean()
    curvature = 2 * (matrix.power(2).T @ prior) + variance + 0.3 * np.maximum(target, 0)
    scale, transposed = 1 / np.sqrt(curvature), matrix.T

    def dual(scaled: Floats) -> tuple[float, Floats]:
        tilt = scaled * scale
        exponent = matrix @ tilt
        # Past the cap the exponential goes on as a straight line: convex still, and finite.
        capped = np.minimum(exponent, _MAX_EXPONENT)
        weights = prior * np.exp(capped)
        value = (weights * (1 + exponent - capped)).sum()
        value += (tilt * (variance * tilt / 2 - target)).sum()
        return value, (transposed @ weights - target + variance * tilt) * scale

    best = minimize(dual, len(live), ITERATIONS)
    weights: Floats = prior * np.exp(np.clip(matrix @ (best * scale), -100, _MAX_EXPONENT))
    return weights


def _variance(answer: Answer) -> float:
    return answer.deviation**2 / (ZONE_TRUST if isinstance(answer.query, ZonePairs) else 1)


def _matrix(paths: CellPaths, answer: Answer) -> csr_matrix[np.float64]:
    path, column, weight = answer.query.contributions(paths)
    rows = offsets_of(np.bincount(path, minlength=len(paths)))
    return csr_matrix(
        (weight / answer.query.unit, column, rows), shape=(len(paths), answer.query.size)
    )
