"""Estimate roughly where trips start and how they move between cells, from noisy answers alone.

The fitted method uses the estimates to choose later queries, and as its generator's first model.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Final

import attrs
import numpy as np

from dptraj_opendp.core.data.arithmetic import STOP
from dptraj_opendp.core.data.grid import MOVES, Floats, Grid
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import ContextFrequencies, TripShapes
from dptraj_opendp.synopsis.population import counts_starts, estimate_size

_HEADINGS = MOVES / np.hypot(MOVES[:, 0], MOVES[:, 1])[:, None]
"""These unit vectors point along the eight moves from a cell to its neighbours."""

PERSISTENCE: Final[Floats] = np.exp(_HEADINGS @ _HEADINGS.T)
"""These are prior odds for each move (column) after each move (row). Straight on is likeliest."""

_POWER: Final = 0.3
"""A cell's denoised traffic is the power mean, of this order, of its posterior distribution.

The plain posterior mean would invent traffic in empty areas.
"""

_CORNER_ODDS: Final = np.where(np.abs(MOVES).sum(axis=1) == 2, 0.35, 1.0)
"""These are prior odds of the eight moves: a route leaves less often by a corner than by a side."""

_MASS_NOISE: Final = 2.1
"""The noise in a cell's traffic is this many times that in one count of steps between cells.

The traffic is half a sum of 17 noisy counts, 9 out of the cell and 8 into it, so this is √17 / 2.
"""

_MAX_STOP: Final = 0.8
"""The prior chance of stopping in a cell is at most this, so that long trips stay possible."""

_POISSON_SHARE: Final = 0.3
"""A true count is assumed to vary about its prediction `m` with this share of Poisson variance.

With this share `s`, the whole variance is `s * m + (1 - s) * m**2`.
"""

_LEAST_SHARE: Final = 0.1
"""A denoised count of starts or steps is at least this share of what its surroundings predict.

Noise therefore never rules a route out.
"""

_CLEAR_COUNT: Final = 4
"""A noisy count of starts or steps is kept as it is if it exceeds this many deviations of noise."""
_CLEAR_MASS: Final = 5
"""When a map of cells is denoised, a value above this many deviations of its noise is kept."""

_WIDEST_LEVEL: Final = 6
"""A map of cells is denoised with up to this many sizes of window, from wide to single cells.

The widest is 63 cells a side, which spans about any grid that the planner chooses.
"""

_AREA_SIGMA: Final = 1.6
"""The prior lets a window of cells differ in log traffic from a wider one with this deviation."""
_CELL_SIGMA: Final = 2.0
"""A cell's traffic differs from that around it with this standard deviation, in natural logs."""


def noisy_size(answers: Iterable[Answer]) -> float:
    """Estimate the number of trips from the noisy counts of first cells and of trip shapes alone.

    Those are asked first, so the planner can use this estimate to choose later queries.
    """
    first = [a for a in answers if isinstance(a.query, TripShapes) or counts_starts(a.query)]
    return estimate_size(first)[0]


def typical_length(shapes: Answer) -> float:
    """Estimate the median number of cells in a path, from counts that stand out of the noise."""
    query = shapes.query
    assert isinstance(query, TripShapes)
    order = np.argsort(query.lengths)
    # Most counts of long paths are empty, so one of those needs more evidence to be believed.
    noise = (2 + np.log(query.lengths)) * shapes.deviation
    reached = np.cumsum(np.where(shapes.values > noise, shapes.values, 0.0)[order])
    if reached[-1] == 0:
        return 1 + math.sqrt(query.grid.size) / 3  # Without evidence, a third of the way across.
    return float(query.lengths[order][np.searchsorted(reached, reached[-1] / 2)])


@attrs.frozen(eq=False)
class Flows:
    """This holds positive, denoised estimates of where trips start and move on a grid.

    Attributes:
        size: The number of trips.
        starts: For each cell, the trips that start in it.
        mass: For each cell, the traffic through it.
        steps: For each cell, the traffic that takes each of the eight moves, and that stops.
    """

    size: float
    starts: Floats
    mass: Floats
    steps: Floats


def estimate_flows(shapes: Answer, starts: Answer, steps: Answer) -> Flows:
    """Estimate each cell's starts, traffic and moves from the fitted method's first three answers.

    Each noisy count is shrunk toward what its surroundings predict.
    """
    query = steps.query
    assert isinstance(query, ContextFrequencies)
    grid, columns = query.grid, query.columns[: query.grid.size]
    table = np.where(columns >= 0, steps.values[columns], 0.0)
    onward = grid.neighbours >= 0

    # What leaves a cell and what enters it are two nearly independent counts of its traffic.
    entering = np.bincount(grid.neighbours[onward], table[:, :STOP][onward], grid.size)
    mass = _denoise_map(grid, (table.sum(axis=1) + entering) / 2, _MASS_NOISE * steps.deviation)

    stop = min(1 / typical_length(shapes), _MAX_STOP)
    moves = np.where(onward, np.sqrt(mass)[grid.neighbours] * _CORNER_ODDS, 0.0)
    moves *= (1 - stop) / np.maximum(moves.sum(axis=1, keepdims=True), 1e-300)
    expected = np.column_stack([moves, np.full(grid.size, stop)]) * mass[:, None]
    size = max(noisy_size([shapes, starts]), 1.0)
    first_cells = _shrink(starts.values, starts.deviation, mass * size / mass.sum())
    return Flows(size, first_cells, mass, _shrink(table, steps.deviation, expected))


def cell_estimates(grid: Grid, answers: Sequence[Answer]) -> tuple[Floats, Floats]:
    """Return positive estimates of each cell's starts and traffic, from either method's answers."""
    own = [answer for answer in answers if answer.query.grid == grid]
    starts = next((answer for answer in reversed(own) if counts_starts(answer.query)), None)
    if starts is None:
        raise InvalidArgument("the synopsis lacks the starts of its trips: release it again")
    shapes = [answer for answer in own if isinstance(answer.query, TripShapes)]
    steps = [answer for answer in own if isinstance(answer.query, ContextFrequencies)]
    if shapes and steps:
        flows = estimate_flows(shapes[0], starts, steps[0])
        return flows.starts, flows.mass
    estimate = _denoise_map(grid, starts.values, starts.deviation)
    return estimate, estimate


def _shrink(noisy: Floats, deviation: float, expected: Floats) -> Floats:
    """Shrink noisy counts toward `expected`, the more so the larger their noise's `deviation`.

    This is the best linear estimate if true counts lie within about 100% of `expected`. A count
    that is clear of the noise is kept.
    """
    variance = _POISSON_SHARE * expected + (1 - _POISSON_SHARE) * expected**2
    gain = np.where(noisy > _CLEAR_COUNT * deviation, 1.0, variance / (variance + deviation**2))
    return np.maximum(expected + gain * (noisy - expected), _LEAST_SHARE * expected)


def _denoise_map(grid: Grid, noisy: Floats, deviation: float) -> Floats:
    """Estimate a positive value for each cell, working from wide windows down to single cells.

    A wide empty area is thus seen as empty, although the noise in each cell of it hides that.
    """
    from scipy.ndimage import uniform_filter

    estimate = np.full(grid.size, max(float(noisy.mean()), deviation / grid.size**0.5))
    for level in reversed(range(min(max(grid.rows, grid.columns).bit_length() - 1, _WIDEST_LEVEL))):
        window = [min(2 ** (level + 1) - 1, side) for side in (grid.rows, grid.columns)]
        mean = uniform_filter(noisy.reshape(grid.rows, grid.columns), window).ravel()
        sigma = _AREA_SIGMA if level else _CELL_SIGMA
        estimate = _posterior_mean(mean, deviation / np.sqrt(np.prod(window)), estimate, sigma)
    return estimate


def _posterior_mean(noisy: Floats, deviation: float, prior: Floats, sigma: float) -> Floats:
    """Return the posterior power mean of each value, under a log-normal prior with mean `prior`.

    The integral is a sum over 30 points. A value that is clear of its noise is kept as it is.
    """
    total, weights = np.zeros((2, len(noisy)))
    for z in np.linspace(-3, 5.5, 30):  # Further up than down, where the mean has its weight.
        value = prior * np.exp(sigma * z - sigma**2 / 2)
        weight = np.exp(-(z**2 + ((value - noisy) / deviation) ** 2) / 2)
        total += weight * value**_POWER
        weights += weight
    settled = (noisy > _CLEAR_MASS * deviation) | (weights < 1e-100)
    mean = np.where(settled, noisy, (total / np.maximum(weights, 1e-100)) ** (1 / _POWER))
    return np.maximum(mean, 1e-4 * deviation)
