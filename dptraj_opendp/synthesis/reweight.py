"""Reweight candidate paths so that they agree with every noisy answer at once.

With A the candidates' contributions, y the answers, v their variances and p the prior weights, the
weights `p * exp(A @ λ)` minimise `KL(w, p) + sum((A.T @ w - y)**2 / (2 * v))`, where λ minimises
the convex dual `sum(p * exp(A @ λ)) - λ @ y + sum(v * λ**2) / 2`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Final, TypeAlias

import numpy as np
from scipy.sparse import csr_matrix, hstack

from dptraj_opendp.grid import Floats
from dptraj_opendp.paths import CellPaths, offsets_of
from dptraj_opendp.queries import ContextFrequencies, ZonePairs
from dptraj_opendp.synopsis import Answer
from dptraj_opendp.synthesis.lbfgs import minimize

Sparse: TypeAlias = "csr_matrix[np.float64]"

# KL alone expects a true count within sqrt(m) of the prior's m. Real counts stray further, with a
# variance near `m * (STRAY + STRAY_GROWTH * m)`, so the answers are trusted that much more.
STRAY: Final = 5.0
STRAY_GROWTH: Final = 1.0
ZONE_TRUST: Final = 0.15
"""The prior predicts zone-to-zone trips better than it does single steps."""

# A finite pool cannot match exact answers. This much variance for each unit of count, and for each
# unit of the pool's grain, keeps λ tame when there is next to no noise.
POOL_ERROR: Final = 0.001
POOL_GRAIN: Final = 0.1

# One quiet cell's count is mostly noise, but the sum over a square of them shows if it is empty.
REGION_SIDES: Final = (3, 9, 2**20)
REGION_TRUST: Final = 3.0

_MAX_EXPONENT: Final = 20.0


def reweight(
    paths: CellPaths, prior: Floats, answers: Sequence[Answer], grain: float, steps: int
) -> Floats:
    """The weights nearest to `prior`, in trajectories, that explain the answers within noise.

    `grain` is how many trajectories one draw of the pool stands for, and `steps` limits the search.
    """
    matrices, targets, variances = zip(
        *(block for answer in answers for block in _blocks(paths, answer)), strict=True
    )
    matrix = hstack(matrices, format="csr")
    target, variance = np.concatenate(targets), np.concatenate(variances)
    expected = matrix.T @ prior
    live = np.flatnonzero(expected > 0)
    matrix, target, expected = matrix[:, live], target[live], expected[live]
    variance = variance[live] / (STRAY + STRAY_GROWTH * expected)
    variance += POOL_ERROR * np.maximum(expected, target) + POOL_GRAIN * grain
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

    best = minimize(dual, len(live), steps)
    weights: Floats = prior * np.exp(np.clip(matrix @ (best * scale), -100, _MAX_EXPONENT))
    return weights


def _blocks(paths: CellPaths, answer: Answer) -> Iterator[tuple[Sparse, Floats, Floats]]:
    """Columns of A with their answers and variances: the query's own, then sums of its visits."""
    query = answer.query
    path, column, weight = query.contributions(paths)
    rows = offsets_of(np.bincount(path, minlength=len(paths)))
    matrix = csr_matrix((weight / query.unit, column, rows), shape=(len(paths), query.size))
    variance = np.full(query.size, answer.deviation**2)
    yield matrix, answer.values, variance / (ZONE_TRUST if isinstance(query, ZonePairs) else 1)
    if isinstance(query, ContextFrequencies):
        regions = _regions(query)
        if regions.nnz:
            sums = np.asarray(regions.T @ answer.values)
            yield matrix @ regions, sums, regions.T @ variance / REGION_TRUST


def _regions(query: ContextFrequencies) -> Sparse:
    """Which counts of plain visits (rows) lie in which square of the grid (columns)."""
    grid = query.grid
    columns = query.columns[: grid.size]
    quiet = np.flatnonzero((columns == columns[:, -1:]).all(axis=1))
    row, column = np.divmod(quiet, grid.columns)
    squares = [
        level * grid.size + row // side * grid.columns + column // side
        for level, side in enumerate(REGION_SIDES)
    ]
    distinct, square = np.unique(np.concatenate(squares), return_inverse=True)
    counts = np.tile(columns[quiet, -1], len(REGION_SIDES))
    return csr_matrix((np.ones(len(counts)), (counts, square)), shape=(query.size, len(distinct)))
