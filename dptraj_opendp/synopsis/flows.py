"""A first picture of the traffic, estimated from noisy answers alone.

The fitted method reads it twice: to choose its later queries, and as the generator's first model.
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
from dptraj_opendp.core.queries import ContextFrequencies, PrefixCounts, TripShapes

_HEADINGS = MOVES / np.hypot(MOVES[:, 0], MOVES[:, 1])[:, None]

PERSISTENCE: Final[Floats] = np.exp(_HEADINGS @ _HEADINGS.T)
"""A mild prior for each move (column) after each move (row): straight on is likeliest."""

_POWER: Final = 0.3
"""Estimates are power means, below the plain mean: that would invent traffic in empty areas."""

_CORNER_ODDS: Final = np.where(np.abs(MOVES).sum(axis=1) == 2, 0.35, 1.0)
"""A route leaves a cell less often by a corner than by a side."""

_MASS_NOISE: Final = 2.1
"""A cell's traffic is half a sum of 17 noisy counts, which has about √17 / 2 deviations."""

_MAX_STOP: Final = 0.8
"""Even where most trips have one cell, the model must be able to draw longer ones."""

_CHANCE_SHARE: Final = 0.3
"""Of a count's spread about its prediction, the part that grows as chance does, not as a ratio."""

_LEAST_SHARE: Final = 0.1
"""Of its prediction, the least that an estimate keeps: no noise rules a route out."""

_CLEAR_COUNT: Final = 4
_CLEAR_MASS: Final = 5
"""Deviations above which a count, or one of a map's many cells, is too large to be noise."""

_WIDEST_LEVEL: Final = 6
"""Windows of up to 63 cells a side span any grid that the method chooses."""

_AREA_SPREAD: Final = 1.6
_CELL_SPREAD: Final = 2.0
"""In logs, how far traffic strays from that around it. One cell strays further than an area."""


def noisy_size(answers: Iterable[Answer]) -> float:
    """The number of paths, from the histograms that count each once, weighted by precision."""
    total = precision = 0.0
    for answer in answers:
        query = answer.query
        if isinstance(query, TripShapes) or (isinstance(query, PrefixCounts) and query.level == 1):
            weight = 1 / (query.size * answer.deviation**2)
            total += weight * float(answer.values.sum())
            precision += weight
    return max(total / precision, 0.0) if precision else 0.0


def typical_length(shapes: Answer) -> float:
    """The median number of cells in a path, from the counts that stand out of the noise."""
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
    """Positive estimates of the size, and for each cell of its starts and of its nine symbols."""

    size: float
    starts: Floats
    mass: Floats
    steps: Floats


def estimate_flows(shapes: Answer, starts: Answer, steps: Answer) -> Flows:
    """Shrink each noisy value toward what its surroundings predict."""
    query = steps.query
    assert isinstance(query, ContextFrequencies)
    grid, columns = query.grid, query.columns[: query.grid.size]
    table = np.where(columns >= 0, steps.values[columns], 0.0)
    onward = grid.neighbours >= 0

    # What leaves a cell and what enters it are two nearly independent readings of its traffic.
    entering = np.bincount(grid.neighbours[onward], table[:, :STOP][onward], grid.size)
    mass = _denoise_map(grid, (table.sum(axis=1) + entering) / 2, _MASS_NOISE * steps.deviation)

    stop = min(1 / typical_length(shapes), _MAX_STOP)
    moves = np.where(onward, np.sqrt(mass)[grid.neighbours] * _CORNER_ODDS, 0.0)
    moves *= (1 - stop) / np.maximum(moves.sum(axis=1, keepdims=True), 1e-300)
    expected = np.column_stack([moves, np.full(grid.size, stop)]) * mass[:, None]
    size = max(noisy_size([shapes, starts]), 1.0)
    return Flows(
        size,
        _shrink(starts.values, starts.deviation, mass * size / mass.sum()),
        mass,
        _shrink(table, steps.deviation, expected),
    )


def cell_estimates(grid: Grid, answers: Sequence[Answer]) -> tuple[Floats, Floats]:
    """Positive estimates of each cell's starts and traffic, from either method's answers."""
    own = [answer for answer in answers if answer.query.grid == grid]
    levels = [a for a in own if isinstance(a.query, PrefixCounts) and a.query.level == 1]
    if not levels:
        raise InvalidArgument("the synopsis lacks the starts of its trips: release it again")
    starts = levels[-1]
    shapes = [answer for answer in own if isinstance(answer.query, TripShapes)]
    steps = [answer for answer in own if isinstance(answer.query, ContextFrequencies)]
    if shapes and steps:
        flows = estimate_flows(shapes[0], starts, steps[0])
        return flows.starts, flows.mass
    estimate = _denoise_map(grid, starts.values, starts.deviation)
    return estimate, estimate


def _shrink(noisy: Floats, deviation: float, expected: Floats) -> Floats:
    """The best linear estimate if the truth is within about its own size of `expected`."""
    variance = _CHANCE_SHARE * expected + (1 - _CHANCE_SHARE) * expected**2
    trust = np.where(noisy > _CLEAR_COUNT * deviation, 1.0, variance / (variance + deviation**2))
    estimate: Floats = np.maximum(expected + trust * (noisy - expected), _LEAST_SHARE * expected)
    return estimate


def _denoise_map(grid: Grid, noisy: Floats, deviation: float) -> Floats:
    """From coarse to fine, so that a wide empty area is seen as empty although no cell of it is."""
    from scipy.ndimage import uniform_filter

    estimate = np.full(grid.size, max(float(noisy.mean()), deviation / grid.size**0.5))
    for level in reversed(range(min(max(grid.rows, grid.columns).bit_length() - 1, _WIDEST_LEVEL))):
        window = [min(2 ** (level + 1) - 1, side) for side in (grid.rows, grid.columns)]
        mean = uniform_filter(noisy.reshape(grid.rows, grid.columns), window).ravel()
        spread = _AREA_SPREAD if level else _CELL_SPREAD
        estimate = _posterior_mean(mean, deviation / np.sqrt(np.prod(window)), estimate, spread)
    return estimate


def _posterior_mean(noisy: Floats, deviation: float, prior: Floats, spread: float) -> Floats:
    """Under a log-normal prior with mean `prior`, by quadrature. Clear signals are kept."""
    total, weights = np.zeros((2, len(noisy)))
    for z in np.linspace(-3, 5.5, 30):  # Further up than down, where the mean has its weight.
        value = prior * np.exp(spread * z - spread**2 / 2)
        weight = np.exp(-(z**2 + ((value - noisy) / deviation) ** 2) / 2)
        total += weight * value**_POWER
        weights += weight
    settled = (noisy > _CLEAR_MASS * deviation) | (weights < 1e-100)
    mean = np.where(settled, noisy, (total / np.maximum(weights, 1e-100)) ** (1 / _POWER))
    estimate: Floats = np.maximum(mean, 1e-4 * deviation)
    return estimate
