"""The fitted generator: a pool of candidate paths, weighted to match the whole synopsis.

Each round draws a pool from the current route model, reweights it, and learns a better model from
the result. The last and largest pool is what trajectories are drawn from.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Final

import attrs
import numpy as np

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.data.trajectories import CellPaths
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.queries import (
    ContextFrequencies,
    PathQuery,
    PrefixCounts,
    TripShapes,
)
from dptraj_opendp.synopsis.flows import estimate_flows, typical_length
from dptraj_opendp.synopsis.population import estimate_size
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis.pool import RouteModel
from dptraj_opendp.synthesis.walks import shuffled_copies

if TYPE_CHECKING:
    from dptraj_opendp.synthesis.reweight import Evidence

ROUNDS: Final = 4
"""Each pool covers the answers better than the one before, with less gain each time."""
EARLY_STEPS: Final = 50
"""An early fit only has to aim the next pool."""
LAST_STEPS: Final = 100
"""The last fit is the output, so it runs longer."""
MIN_DRAWS: Final = 5_000
"""Even a small data set needs a choice of routes."""
EARLY_DRAWS: Final = 60_000
"""Enough to learn a model of one move's memory."""
MAX_DRAWS: Final = 250_000
"""It bounds the time of the last fit."""
MAX_POOL_CELLS: Final = 2_000_000
"""Draws times the typical length, which bounds time and memory when paths are long."""


@attrs.frozen(eq=False)
class FittedModel:
    """Candidate paths, and how many trajectories each stands for."""

    candidates: CellPaths
    weights: Floats

    @property
    def size(self) -> float:
        """The estimated number of trajectories."""
        return float(self.weights.sum())

    def draw(self, size: int, rng: np.random.Generator) -> CellPaths:
        """`size` paths in random order."""
        return self.candidates.take(shuffled_copies(self.weights, size, rng))


def fitted_model(
    synopsis: Synopsis, max_length: int, rng: np.random.Generator, evidence: Sequence[Evidence] = ()
) -> FittedModel:
    """Fit a pool of paths of at most `max_length` cells to the synopsis."""
    from dptraj_opendp.synthesis.reweight import reweight

    found = (
        synopsis.find(TripShapes),
        synopsis.find(PrefixCounts),
        synopsis.find(ContextFrequencies),
    )
    if not all(found) or found[1][-1][0].level != 1:
        raise InvalidArgument("the synopsis lacks the fitted method's queries: release it again")
    shapes = found[0][0][1]
    flows = estimate_flows(shapes, found[1][-1][1], found[2][0][1])
    answers = [answer for answer in synopsis.estimates if answer.query.grid == synopsis.grid]
    answers = [answer for answer in answers if isinstance(answer.query, PathQuery)]

    length = typical_length(shapes)
    # Ten candidates for each trajectory, and room for paths far longer than usual.
    most = int(np.clip(min(10 * flows.size, MAX_POOL_CELLS / length), MIN_DRAWS, MAX_DRAWS))
    max_length = min(max_length, round(100 + 30 * length))
    prior = model = RouteModel.from_flows(synopsis.grid, flows)
    size = max(estimate_size(synopsis.answers)[0], 1.0)
    for done in range(1, ROUNDS + 1):
        runtime.report("fit", done - 1, ROUNDS)
        draws, steps = (
            (most, LAST_STEPS) if done == ROUNDS else (min(most, EARLY_DRAWS), EARLY_STEPS)
        )
        candidates, shares = model.pool(draws, max_length, rng)
        weights = reweight(candidates, shares * size, answers, size / draws, steps, evidence)
        if done < ROUNDS:
            # The first model holds wherever the pool or the signal is too thin to overrule it.
            doubt = (size / draws + min(answer.deviation for answer in answers)) / 2
            model = prior.updated(candidates, weights, strength=doubt)
    # Evidence stiffens the fit, which may then stop short of the right total.
    return FittedModel(candidates, weights * (size / weights.sum()) if evidence else weights)
