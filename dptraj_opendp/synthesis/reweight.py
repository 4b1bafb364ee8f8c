"""Reweight candidate paths so that they agree with every noisy answer at once.

With A the candidates' contributions, y the answers, v their variances and p the prior weights, the
weights `p * exp(A @ λ)` minimise `KL(w, p) + sum((A.T @ w - y)**2 / (2 * v))`, where λ minimises
the convex dual `sum(p * exp(A @ λ)) - λ @ y + sum(v * λ**2) / 2`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from typing import Final, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_matrix, hstack

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, offsets_of
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import ContextFrequencies, PathQuery, Query, ZonePairs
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

# Evidence pins the paths' ends, from which the prior predicts single steps far better. It is also
# nearly exact, so the search needs more slack to converge.
GUIDED_GROWTH: Final = 0.05
GUIDED_POOL_ERROR: Final = 0.01

# One quiet cell's count is mostly noise, but the sum over a square of them shows if it is empty.
REGION_SIDES: Final = (3, 9, 2**20)
REGION_TRUST: Final = 3.0

# Beside evidence, what the prior misses of one pair of zones it also misses of the pairs near it
# and of the way back, which sums over those show. They share its counts, so each is trusted less.
PAIR_SIDES: Final = (2, 3)
PAIR_TRUST: Final = 0.5
PAIR_SUM_TRUST: Final = 0.3

PARTS: Final = 2
"""Threads that share the candidates. It is fixed, so that sums round alike on every machine."""

_THREADED_ABOVE: Final = 50_000
"""Cells. A smaller pool takes less time than handing it to a thread."""
_MAX_EXPONENT: Final = 20.0
"""It keeps a trial step of the search from overflowing."""


class Evidence(NamedTuple):
    """Estimated sums over the paths that are no query's answer. `rows` gives each path's part."""

    rows: Callable[[CellPaths], Sparse]
    values: Floats
    variances: Floats


def reweight(
    paths: CellPaths,
    prior: Floats,
    answers: Sequence[Answer],
    grain: float,
    steps: int,
    evidence: Sequence[Evidence] = (),
) -> Floats:
    """The weights nearest to `prior`, in trajectories, that explain the answers within noise.

    `grain` is how many trajectories one draw of the pool stands for, and `steps` limits the search.
    """
    regions = [_regions(answer.query, bool(evidence)) for answer in answers]
    target, variance = _targets(answers, regions, evidence)

    def build(rows: Ints) -> _Part:
        return _Part(_matrix(paths.take(rows), answers, regions, evidence), prior[rows])

    with ThreadPoolExecutor(PARTS) as threads:
        parts = list(threads.map(build, np.array_split(np.arange(len(paths)), PARTS)))
        expected = np.sum([np.asarray(part.matrix.T @ part.prior) for part in parts], axis=0)
        live = np.flatnonzero(expected > 0)
        parts = list(threads.map(lambda part: _Part(part.matrix[:, live], part.prior), parts))
        target, expected = target[live], expected[live]
        growth, error = (
            (GUIDED_GROWTH, GUIDED_POOL_ERROR) if evidence else (STRAY_GROWTH, POOL_ERROR)
        )
        variance = variance[live] / (STRAY + growth * expected)
        variance += error * np.maximum(expected, target) + POOL_GRAIN * grain
        curvature = sum(threads.map(_Part.curvature, parts), variance + 0.3 * np.maximum(target, 0))
        scale = 1 / np.sqrt(curvature)
        each = threads.map if len(paths.cells) > _THREADED_ABOVE else map

        def dual(scaled: Floats) -> tuple[float, Floats]:
            tilt = scaled * scale
            value, gradient = (
                (tilt * (variance * tilt / 2 - target)).sum(),
                variance * tilt - target,
            )
            for mass, counts in each(partial(_Part.tilted, tilt=tilt), parts):
                value += mass
                gradient += counts
            return value, gradient * scale

        tilt = minimize(dual, len(live), steps) * scale
    exponent = np.concatenate([part.matrix @ tilt for part in parts])
    weights: Floats = prior * np.exp(np.clip(exponent, -100, _MAX_EXPONENT))
    return weights


class _Part(NamedTuple):
    """Some candidates' rows of A, and their prior weights."""

    matrix: Sparse
    prior: Floats

    def curvature(self) -> Floats:
        """Roughly what these rows add to the diagonal of the dual's Hessian."""
        return np.asarray(2 * (self.matrix.power(2).T @ self.prior))

    def tilted(self, tilt: Floats) -> tuple[float, Floats]:
        """What these rows add to the dual and to its gradient."""
        exponent = np.asarray(self.matrix @ tilt)
        # Past the cap the exponential goes on as a straight line: convex still, and finite.
        capped = np.minimum(exponent, _MAX_EXPONENT)
        weights = self.prior * np.exp(capped)
        return (weights * (1 + exponent - capped)).sum(), np.asarray(self.matrix.T @ weights)


def _matrix(
    paths: CellPaths,
    answers: Sequence[Answer],
    regions: Sequence[Sparse],
    evidence: Sequence[Evidence],
) -> Sparse:
    """A: for each query its own columns, then those of its regions. Then the evidence."""
    blocks = []
    for answer, sums in zip(answers, regions, strict=True):
        assert isinstance(answer.query, PathQuery)
        path, column, weight = answer.query.contributions(paths)
        rows = offsets_of(np.bincount(path, minlength=len(paths)))
        shape = len(paths), answer.query.size
        own = csr_matrix((weight / answer.query.sensitivity, column, rows), shape=shape)
        blocks += [own, own @ sums]
    matrix: Sparse = hstack(blocks + [each.rows(paths) for each in evidence], format="csr")
    return matrix


def _targets(
    answers: Sequence[Answer], regions: Sequence[Sparse], evidence: Sequence[Evidence]
) -> tuple[Floats, Floats]:
    """y and v, in the order of `_matrix`."""
    values, variances = [], []
    for answer, sums in zip(answers, regions, strict=True):
        noise = np.full(answer.query.size, answer.deviation**2)
        trust, in_sums = 1.0, REGION_TRUST
        if isinstance(answer.query, ZonePairs):
            trust, in_sums = PAIR_TRUST if evidence else ZONE_TRUST, PAIR_SUM_TRUST
        values += [answer.values, np.asarray(sums.T @ answer.values)]
        variances += [noise / trust, sums.T @ noise / in_sums]
    values += [each.values for each in evidence]
    variances += [each.variances for each in evidence]
    return np.concatenate(values), np.concatenate(variances)


def _regions(query: Query, guided: bool) -> Sparse:
    """Which counts (rows) go into which sums (columns)."""
    if isinstance(query, ContextFrequencies):
        counts, keys = _quiet_squares(query)
    elif isinstance(query, ZonePairs) and guided:
        counts, keys = _pairs_of_squares(query)
    else:
        return csr_matrix((query.size, 0), dtype=np.float64)
    distinct, column = np.unique(keys, return_inverse=True)
    return csr_matrix((np.ones(len(counts)), (counts, column)), shape=(query.size, len(distinct)))


def _pairs_of_squares(query: ZonePairs) -> tuple[Ints, Ints]:
    """Pairs of zones, each with a key for the two squares that hold their middles, either way."""
    grid, sizes = query.grid, np.maximum(np.bincount(query.zones), 1)
    places = np.divmod(np.arange(grid.size), grid.columns)
    middles = np.array([np.bincount(query.zones, place) / sizes + 0.5 for place in places])
    keys = []
    for level, (side, shift) in enumerate(product(PAIR_SIDES, (0, 0.5))):
        row, column = (middles / side + shift).astype(np.int64)
        square = row * grid.columns + column
        low, high = np.minimum.outer(square, square), np.maximum.outer(square, square)
        keys.append(((level * grid.size + low) * grid.size + high).ravel())
    return np.tile(np.arange(query.size), len(keys)), np.concatenate(keys)


def _quiet_squares(query: ContextFrequencies) -> tuple[Ints, Ints]:
    """Counts of plain visits, each with a key for a square of the grid that it lies in."""
    grid = query.grid
    columns = query.columns[: grid.size]
    quiet = np.flatnonzero((columns == columns[:, -1:]).all(axis=1))
    row, column = np.divmod(quiet, grid.columns)
    squares = [
        level * grid.size + row // side * grid.columns + column // side
        for level, side in enumerate(REGION_SIDES)
    ]
    return np.tile(columns[quiet, -1], len(REGION_SIDES)), np.concatenate(squares)
