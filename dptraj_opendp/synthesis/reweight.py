"""Reweight candidate paths so that they agree with every noisy answer at once.

With A the candidates' contributions, y the answers, v their variances and p the prior weights, the
weights `p * exp(A @ λ)` minimise `KL(w, p) + sum((A.T @ w - y)**2 / (2 * v))`, where λ minimises
the convex dual `sum(p * exp(A @ λ)) - λ @ y + sum(v * λ**2) / 2`. The code calls λ the *tilt*.

The constants that apply only beside fine maps were tuned on San Francisco and Porto. The others
were also tuned on the simulated city and on ship tracks in New York harbour.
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
"""This is a SciPy sparse matrix of floats, stored by rows."""

DISPERSION: Final = 5.0
"""A real count is assumed to vary about its prior mean by this many times the Poisson variance.

With a prior mean `m`, the whole variance is `m * (DISPERSION + DISPERSION_GROWTH * m)`. The fit's
Kullback-Leibler term alone would assume a variance of `m`, so each noisy answer is trusted more by
the factor in brackets.
"""
DISPERSION_GROWTH: Final = 1.0
"""Without fine maps, a real count's variance about its prior mean `m` has this times `m**2`."""
ZONE_TRUST: Final = 0.15
"""Without fine maps, the fit divides the noise variance of each zone-to-zone count by this.

It is below 1, and so trusts those counts less, because the prior predicts them better than it does
single steps between cells.
"""

POOL_ERROR: Final = 0.001
"""Without fine maps, the fit adds this much to a count's variance for each trajectory in it.

A finite pool of candidate paths cannot match exact answers, so without this the fit would diverge
when there is next to no noise.
"""
DRAW_ERROR: Final = 0.1
"""The fit adds variance to each count for the sampling error of its pool of candidate paths.

It adds this much for each real trajectory that one drawn candidate stands for.
"""

GROWTH_WITH_MAPS: Final = 0.05
"""With fine maps, a real count's variance about its prior mean `m` has this times `m**2`.

That is far less than without them. The maps fix where paths start and end, from which the prior
predicts single steps far better.
"""
POOL_ERROR_WITH_MAPS: Final = 0.01
"""With fine maps, the fit adds this much to a count's variance for each trajectory in it.

A finite pool of candidate paths cannot match exact answers, and the maps' nearly exact totals by
cell need more slack than other counts do.
"""

REGION_SIDES: Final = (3, 9, 2**20)
"""Counts of visits to quiet cells are also summed over squares of these sides, in cells.

One quiet cell's count is mostly noise, but the sum over a square shows whether it is empty. The
last square covers any grid.
"""
REGION_TRUST: Final = 3.0
"""The fit divides the noise variance of a sum of visits over a square of quiet cells by this.

It is above 1, so such a sum is trusted more than its noise alone would say.
"""

PAIR_SIDES: Final = (2, 3)
"""With fine maps, zone-to-zone counts are also summed over squares of these sides, in cells.

Where the prior is wrong about one pair of zones, it is also wrong about the pairs near it and about
the way back. The sums let the fit see that.
"""
PAIR_TRUST: Final = 0.5
"""With fine maps, the fit divides the noise variance of each zone-to-zone count by this.

It is below 1, so those counts are trusted less than their noise alone would say.
"""
PAIR_SUM_TRUST: Final = 0.3
"""The fit divides the noise variance of a sum of nearby zone-to-zone counts by this.

It is below 1 because each count is used in several such sums.
"""

PARTS: Final = 2
"""Reweighting splits the candidate paths into this many parts, each with its own thread.

The number is the same on any machine, so that sums round alike and a seed gives the same output.
"""

_THREADED_ABOVE: Final = 50_000
"""Candidate paths with at most this many cells in all are reweighted on one thread, for speed."""
_MAX_EXPONENT: Final = 20.0
"""Reweighting multiplies a path's prior weight by at most e to this power, so nothing overflows."""


class EstimatedSums(NamedTuple):
    """These are noisy sums over all trajectories, which the weighted candidate paths should match.

    Attributes:
        columns: Returns what each given path (a row) adds to each sum (a column), as one or more
            matrices that stand side by side.
        values: The estimate of each sum.
        variances: The variance of each estimate.
    """

    columns: Callable[[CellPaths], list[Sparse]]
    values: Floats
    variances: Floats


def reweight(
    paths: CellPaths,
    prior: Floats,
    answers: Sequence[Answer],
    draw_weight: float,
    steps: int,
    extra: EstimatedSums | None = None,
) -> Floats:
    """Return the paths' weights nearest to `prior` that explain the answers to within their noise.

    Nearness is Kullback-Leibler divergence. Weights are in trajectories, and one drawn path stands
    for `draw_weight` of them. L-BFGS takes at most `steps` steps. `extra` holds the fine maps'
    totals by cell, if there are any.
    """
    sums = [_answer_sums(answer, bool(extra)) for answer in answers] + ([extra] if extra else [])
    target = np.concatenate([each.values for each in sums])
    variance = np.concatenate([each.variances for each in sums])

    def build(rows: Ints) -> _Rows:
        some = paths.take(rows)
        blocks = [block for each in sums for block in each.columns(some)]
        return _Rows(hstack(blocks, format="csr"), prior[rows])

    with ThreadPoolExecutor(PARTS) as threads:
        parts = list(threads.map(build, np.array_split(np.arange(len(paths)), PARTS)))
        expected = np.sum([np.asarray(part.matrix.T @ part.prior) for part in parts], axis=0)
        live = np.flatnonzero(expected > 0)
        parts = list(threads.map(lambda part: _Rows(part.matrix[:, live], part.prior), parts))
        target, expected = target[live], expected[live]
        growth = GROWTH_WITH_MAPS if extra else DISPERSION_GROWTH
        error = POOL_ERROR_WITH_MAPS if extra else POOL_ERROR
        variance = variance[live] / (DISPERSION + growth * expected)
        variance += error * np.maximum(expected, target) + DRAW_ERROR * draw_weight
        curvature = sum(threads.map(_Rows.curvature, parts), variance + 0.3 * np.maximum(target, 0))
        scale = 1 / np.sqrt(curvature)
        each = threads.map if len(paths.cells) > _THREADED_ABOVE else map

        def dual(scaled: Floats) -> tuple[float, Floats]:
            tilt = scaled * scale
            value = (tilt * (variance * tilt / 2 - target)).sum()
            gradient = variance * tilt - target
            for mass, counts in each(partial(_Rows.tilted, tilt=tilt), parts):
                value += mass
                gradient += counts
            return value, gradient * scale

        tilt = minimize(dual, len(live), steps) * scale
    exponent = np.concatenate([part.matrix @ tilt for part in parts])
    weights: Floats = prior * np.exp(np.clip(exponent, -100, _MAX_EXPONENT))
    return weights


class _Rows(NamedTuple):
    """This holds what each of one thread's candidate paths adds to each count, and its weight.

    The weights are those of the prior.
    """

    matrix: Sparse
    prior: Floats

    def curvature(self) -> Floats:
        """Return roughly what these paths add to the diagonal of the dual objective's Hessian."""
        return np.asarray(2 * (self.matrix.power(2).T @ self.prior))

    def tilted(self, tilt: Floats) -> tuple[float, Floats]:
        """Return what these paths add to the reweighting's dual objective and to its gradient.

        `tilt` holds the dual variables, one for each noisy count.
        """
        exponent = np.asarray(self.matrix @ tilt)
        # Past the cap the exponential goes on as a straight line: convex still, and finite.
        capped = np.minimum(exponent, _MAX_EXPONENT)
        weights = self.prior * np.exp(capped)
        return (weights * (1 + exponent - capped)).sum(), np.asarray(self.matrix.T @ weights)


def _answer_sums(answer: Answer, with_maps: bool) -> EstimatedSums:
    """Return the targets that one noisy answer sets for the weighted candidate paths.

    They are the answer's own counts, followed by any sums of those counts over regions.
    """
    query, regions = answer.query, _regions(answer.query, with_maps)
    trust, region_trust = 1.0, REGION_TRUST
    if isinstance(query, ZonePairs):
        trust, region_trust = PAIR_TRUST if with_maps else ZONE_TRUST, PAIR_SUM_TRUST

    def columns(paths: CellPaths) -> list[Sparse]:
        assert isinstance(query, PathQuery)
        path, column, weight = query.contributions(paths)
        rows = offsets_of(np.bincount(path, minlength=len(paths)))
        own = csr_matrix((weight / query.sensitivity, column, rows), (len(paths), query.size))
        return [own, own @ regions]

    noise = np.full(query.size, answer.deviation**2)
    values = np.append(answer.values, np.asarray(regions.T @ answer.values))
    variances = np.append(noise / trust, regions.T @ noise / region_trust)
    return EstimatedSums(columns, values, variances)


def _regions(query: Query, with_maps: bool) -> Sparse:
    """Return a matrix that says which of a query's counts (rows) go into which sums (columns)."""
    if isinstance(query, ContextFrequencies):
        counts, keys = _quiet_squares(query)
    elif isinstance(query, ZonePairs) and with_maps:
        counts, keys = _pairs_of_squares(query)
    else:
        return csr_matrix((query.size, 0), dtype=np.float64)
    distinct, column = np.unique(keys, return_inverse=True)
    return csr_matrix((np.ones(len(counts)), (counts, column)), shape=(query.size, len(distinct)))


def _pairs_of_squares(query: ZonePairs) -> tuple[Ints, Ints]:
    """Group the zone-to-zone counts into sums between larger squares of the grid.

    Return the indices of counts, and for each the key of a sum that includes it. A key names the
    two squares that hold the zones' middles, in either direction of travel.
    """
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
    """Group the counts of visits to quiet cells into sums over larger squares of the grid.

    Return the indices of counts, and for each the key of a square that holds its cell. A cell is
    quiet if the query counts its visits without telling the moves apart.
    """
    grid = query.grid
    columns = query.columns[: grid.size]
    quiet = np.flatnonzero((columns == columns[:, -1:]).all(axis=1))
    row, column = np.divmod(quiet, grid.columns)
    squares = [
        level * grid.size + row // side * grid.columns + column // side
        for level, side in enumerate(REGION_SIDES)
    ]
    return np.tile(columns[quiet, -1], len(REGION_SIDES)), np.concatenate(squares)
