"""Fit the default generator, a pool of candidate paths that are weighted to match the synopsis.

Each round draws a pool from the current route model, reweights it, and learns a better model from
the result. Trajectories are drawn from the last and largest pool.

The constants here, in `pool` and in `reweight` were tuned on San Francisco, Porto, the simulated
city and ship tracks in New York harbour, unless they say otherwise.
"""

from __future__ import annotations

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
    from dptraj_opendp.synthesis.reweight import EstimatedSums

ROUNDS: Final = 4
"""The generator is fitted in this many rounds, each of which draws and reweights a pool of paths.

Each pool covers the noisy answers better than the one before, with diminishing returns.
"""
EARLY_STEPS: Final = 50
"""Reweighting a pool of candidate paths takes at most this many L-BFGS steps in an early round.

Every round but the last is early, and only shapes the next pool.
"""
LAST_STEPS: Final = 100
"""Reweighting the last pool of candidate paths takes at most this many L-BFGS steps.

Fifty left some large data sets short of convergence.
"""
MIN_DRAWS: Final = 5_000
"""At least this many candidate paths are drawn for a pool, unless paths are very long.

That gives even a small data set a choice of routes.
"""
SMALL_POOL_CELLS: Final = 200_000
"""The smallest pool of candidate paths need have no more than about this many cells in all.

Where paths are long, that allows fewer draws than `MIN_DRAWS`, which limits the time taken.
"""
EARLY_DRAWS: Final = 60_000
"""At most this many candidate paths are drawn in each round of the fit but the last.

That is enough to learn the Markov model from which the next round draws.
"""
MAX_DRAWS: Final = 250_000
"""At most this many candidate paths are drawn in the fit's last round, to limit its time."""
MAX_POOL_CELLS: Final = 2_000_000
"""A pool of candidate paths has at most about this many cells in all, to limit time and memory."""


@attrs.frozen(eq=False)
class FittedModel:
    """A fitted model holds candidate paths, and the number of trajectories that each stands for."""

    candidates: CellPaths
    weights: Floats

    @property
    def size(self) -> float:
        """Return the estimated number of trajectories."""
        return float(self.weights.sum())

    def draw(self, size: int, rng: np.random.Generator) -> CellPaths:
        """Draw `size` paths in proportion to their weights, in random order."""
        return self.candidates.take(shuffled_copies(self.weights, size, rng))


def fitted_model(
    synopsis: Synopsis, max_length: int, rng: np.random.Generator, sums: EstimatedSums | None = None
) -> FittedModel:
    """Fit a pool of paths of at most `max_length` cells to the synopsis and any other `sums`."""
    from dptraj_opendp.synthesis.reweight import reweight

    shapes, starts = synopsis.find(TripShapes), synopsis.find(PrefixCounts)
    contexts = synopsis.find(ContextFrequencies)
    if not (shapes and starts and contexts) or starts[-1][0].level != 1:
        raise InvalidArgument("the synopsis lacks the fitted method's queries: release it again")
    flows = estimate_flows(shapes[0][1], starts[-1][1], contexts[0][1])
    answers = [answer for answer in synopsis.estimates if answer.query.grid == synopsis.grid]
    answers = [answer for answer in answers if isinstance(answer.query, PathQuery)]

    length = typical_length(shapes[0][1])
    # Draw ten candidates for each trajectory, and leave room for paths far longer than usual.
    least = min(MIN_DRAWS, SMALL_POOL_CELLS / length)
    most = int(np.clip(min(10 * flows.size, MAX_POOL_CELLS / length), least, MAX_DRAWS))
    max_length = min(max_length, round(100 + 30 * length))
    prior = model = RouteModel.from_flows(synopsis.grid, flows)
    size = max(estimate_size(synopsis.answers)[0], 1.0)
    for done in range(1, ROUNDS + 1):
        runtime.report("fit", done - 1, ROUNDS)
        draws = most if done == ROUNDS else min(most, EARLY_DRAWS)
        steps = LAST_STEPS if done == ROUNDS else EARLY_STEPS
        candidates, shares = model.pool(draws, max_length, rng)
        weights = reweight(candidates, shares * size, answers, size / draws, steps, sums)
        if done < ROUNDS:
            # The first model holds wherever the pool or the signal is too thin to overrule it.
            strength = (size / draws + min(answer.deviation for answer in answers)) / 2
            model = prior.updated(candidates, weights, strength)
    # Nearly exact sums slow the fit down, so it may stop short of the right total.
    return FittedModel(candidates, weights * (size / weights.sum()) if sums else weights)
