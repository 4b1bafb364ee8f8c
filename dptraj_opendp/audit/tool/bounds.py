"""Compute lower confidence bounds on a privacy loss, for any mechanism.

Each bound exceeds the true loss with probability at most `alpha`, and none assumes that the noise
has a particular shape.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Final, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainccinv, betaincinv, logit, logsumexp, ndtr, rel_entr

from dptraj_opendp.audit.results import Check, Kind, Quantity, Witness
from dptraj_opendp.core.data.grid import Floats

_ORDERS: Final = 1 + np.geomspace(0.05, 200, 40)
"""A bound on ρ tries the Rényi divergences of these orders."""
_STAKES: Final = 1 / (1 + np.geomspace(0.01, 300, 16))
"""These are the shares of wealth that are staked in the betting confidence bound on a mean.

`mean_at_least` averages the wealth of one bettor for each share.
"""
_ARC: Final = np.sin(np.linspace(0, np.pi / 2, 65))
"""These are the sines of 65 equally spaced angles from 0 to π/2.

They place the corners of the staircase that covers the confidence region of two binomial rates.
"""


def rate_at_least(hits: ArrayLike, trials: ArrayLike, alpha: float | Floats) -> Floats:
    """Return Clopper and Pearson's one-sided lower bound on a binomial rate."""
    k, n = np.asarray(hits, dtype=float), np.asarray(trials, dtype=float)
    return np.where(k > 0, betaincinv(np.where(k > 0, k, 1), n - k + 1, alpha), 0.0)


def rate_at_most(hits: ArrayLike, trials: ArrayLike, alpha: float | Floats) -> Floats:
    """Return Clopper and Pearson's one-sided upper bound on a binomial rate."""
    k, n = np.asarray(hits, dtype=float), np.asarray(trials, dtype=float)
    return np.where(k < n, betainccinv(k + 1, np.where(k < n, n - k, 1), alpha), 1.0)


def mean_at_least(values: Floats, alpha: float) -> float:
    """Return a lower confidence bound on the mean of independent draws that are never negative.

    If the mean is at most m, then staking a fixed part of one's wealth on `value / m` in each
    round is at best a fair game, so by Markov's inequality it ends above 1 / alpha with
    probability at most alpha. So does the average of several such bettors.
    """

    def refuted(mean: float) -> bool:
        wealth = np.log1p(_STAKES[:, None] * (values / mean - 1)).sum(axis=1)
        return bool(logsumexp(wealth) - math.log(len(_STAKES)) >= -math.log(alpha))

    return last_true(refuted, 0.0, float(values.mean())) if values.any() else 0.0


def last_true(holds: Callable[[float], bool], low: float, high: float, steps: int = 50) -> float:
    """Find by bisection where a condition that holds near `low` stops holding, up to `high`."""
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _least_rho(p: Floats, q: Floats) -> Floats:
    """Return the least ρ under which neighbouring inputs can have the distributions `p` and `q`.

    Their outcomes run along the first axis.
    """
    orders = _ORDERS.reshape(-1, *[1] * p.ndim)
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = np.where(p > 0, orders * np.log(p) + (1 - orders) * np.log(q), -np.inf)
        renyi = np.logaddexp.reduce(terms, axis=1) / (orders * (orders - 1))[:, 0]
    rho: Floats = np.maximum(renyi.max(axis=0), rel_entr(p, q).sum(axis=0))
    return rho


@attrs.frozen
class Claim:
    """A claim states that a privacy loss, or another audited quantity, is at most `loss`.

    For an ε that means (`loss`, `delta`)-DP, and for a ρ it means `loss`-zCDP. The methods on the
    rates of events apply only to those two quantities.
    """

    quantity: Quantity
    loss: float
    delta: float = 0.0

    @property
    def pure(self) -> bool:
        """Return whether the claim is of pure DP."""
        return self.quantity == "epsilon" and not self.delta

    def check(
        self, name: str, kind: Kind, found: float, witness: Witness, power: str, trials: int = 1
    ) -> Check:
        """Return a check of this claim, which fails if the lower bound `found` exceeds it."""
        return Check(
            name=name,
            kind=kind,
            quantity=self.quantity,
            claimed=self.loss,
            lower_bound=found,
            delta=self.delta,
            trials=trials,
            power=power,
            witness=witness,
            passed=bool(found <= self.loss),
        )

    def loss_of_rates(self, often: ArrayLike, seldom: ArrayLike) -> Floats:
        """Return the least loss that lets one event have these rates on two neighbours.

        It rises with `often` and falls with `seldom`, so bounds on the rates give a bound on it.
        """
        p, q = np.broadcast_arrays(np.asarray(often, dtype=float), np.asarray(seldom, dtype=float))
        if self.quantity == "rho":
            first, second = np.stack([p, 1 - p]), np.stack([q, 1 - q])
            loss = np.maximum(_least_rho(first, second), _least_rho(second, first))
        else:
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = np.fmax((p - self.delta) / q, (1 - q - self.delta) / (1 - p))
                loss = np.log(ratio)
        return np.where(p - self.delta > q, loss, 0.0)

    def loss_of_guesses(self, right: float, wrong: float) -> float:
        """Return the least loss that lets guesses at a fair coin be right and wrong at these rates.

        Flipping the coin gives a neighbouring input, and swaps right and wrong. So (ε, δ)-DP
        implies right ≤ e^ε wrong + δ, and zCDP bounds each Rényi divergence between
        (right, wrong, abstained) and (wrong, right, abstained).
        """
        if right - self.delta <= wrong:
            return 0.0
        if self.quantity == "epsilon":
            return math.log((right - self.delta) / wrong) if wrong > 0 else math.inf
        outcomes = np.array([right, wrong, max(1 - right - wrong, 0.0)])
        return float(_least_rho(outcomes, outcomes[[1, 0, 2]]))

    def least_misses(self, false_alarms: float) -> float:
        """Return the lowest miss rate that the claim allows a test with this false-alarm rate."""
        return 1 - last_true(
            lambda hits: bool(self.loss_of_rates(hits, false_alarms) <= self.loss), false_alarms, 1
        )


NO_FAULT: Final = Claim("distance", 0.0)
"""A pass-or-fail check makes this claim, and reports 0 if it passes and infinity if it fails."""


class Bound(NamedTuple):
    """A distinguishing game's lower confidence bound on the privacy loss, and the game's power.

    `detectable` is the true loss above which the game would probably have refuted the claim.
    """

    lower: float
    detectable: float


@functools.lru_cache(16)
def radius(alpha: float) -> float:
    """Return the r for which P(hypot(max(X, 0), max(Y, 0)) > r) = `alpha`.

    X and Y are independent standard normal variables.
    """
    return last_true(lambda r: bool(ndtr(-r) + math.exp(-r * r / 2) / 4 > alpha), 0, 40) + 1e-12


def loss_at_least(claim: Claim, often: float, seldom: float, runs: int, alpha: float) -> float:
    """Bound the loss from below, given an event's counts in `runs` runs on each neighbour.

    The event must have been fixed before those runs.

    At the true rates, the two exact binomial tests have independent p-values, whose normal scores
    are stochastically at most standard normal. So but for probability `alpha`, the scores' positive
    parts lie within `radius` of the origin. A staircase covers that quarter disc, each of its
    corners is a pair of Clopper-Pearson bounds, and the least loss at any corner is a bound. One
    corner at `alpha` / 2 each would pay for both counts being extreme at once, and be up to 40%
    wider.
    """
    levels = ndtr(-radius(alpha) * _ARC)
    low, high = rate_at_least(often, runs, levels[1:]), rate_at_most(seldom, runs, levels[:0:-1])
    return float(claim.loss_of_rates(low, high).min())


def repeated_runs_bound(claim: Claim, often: int, seldom: int, runs: int, alpha: float) -> Bound:
    """Bound the privacy loss from an event's counts in `runs` runs on each of two neighbours.

    `often` is the count on the likelier input, and `seldom` that on the other. The result also says
    what loss an event of about this frequency would need to refute the claim.
    """

    def apart(step: float) -> tuple[float, float]:
        """Move the two counts from equal (at 0) to wholly separate (at 1), around their mean."""
        middle = (often + seldom) / 2 if 0 < often + seldom < 2 * runs else runs / 2
        return middle + step * (runs - middle), middle * (1 - step)

    lower = loss_at_least(claim, often, seldom, runs, alpha)
    return Bound(lower, _turning_loss(claim, apart, runs, alpha))


def alpha_share(step: int) -> float:
    """Return the share of the false-alarm rate for test number `step` of an endless sequence.

    Steps count from 0, and the shares of all steps add up to 1.
    """
    return 6 / ((step + 6) * (step + 7))


def looks(first: int) -> Iterator[tuple[int, float]]:
    """Yield the numbers of runs after which a sequential test looks, each with its share of α.

    Both are fixed before any run is tested. By the union bound, `loss_at_least` then holds at all
    looks at once, and so at the latest one whenever the test is stopped, and for whatever reason.
    """
    runs = first
    for step in itertools.count():
        yield runs, alpha_share(step)
        runs += runs // 4 + 1


def detectable_at(claim: Claim, rate: float, runs: int, alpha: float) -> float:
    """Return the least privacy loss at which an event would refute the claim in `runs` runs.

    The event has the probability `rate` on its likelier input. The result is infinite if no loss
    would do.
    """
    return _turning_loss(claim, lambda step: (rate * runs, rate * runs * (1 - step)), runs, alpha)


def blind_below(claim: Claim, runs: int, alpha: float) -> float:
    """Return the rate below which an event refutes nothing, even if one input never gives it."""

    def within(exponent: float) -> bool:
        return loss_at_least(claim, runs**exponent, 0, runs, alpha) <= claim.loss

    return float(runs ** (last_true(within, 0, 1, 14) - 1))


def _turning_loss(
    claim: Claim, counts: Callable[[float], tuple[float, float]], runs: int, alpha: float
) -> float:
    """Return the loss at which the claim is first refuted, as an event's counts draw apart.

    `counts` gives the two counts for each step from 0, where they are equal, to 1.
    """

    def within(step: float) -> bool:
        return loss_at_least(claim, *counts(step), runs, alpha) <= claim.loss

    if within(1):
        return math.inf
    more, fewer = counts(last_true(within, 0, 1, 30))
    return float(claim.loss_of_rates(more / runs, fewer / runs))


def one_run_epsilon(right: ArrayLike, guesses: ArrayLike, alpha: float) -> Floats:
    """Return Steinke, Nasr and Jagielski's lower bound on ε, from membership guesses in one run.

    A fair coin decides whether each canary record is in the data, and `right` of the `guesses` at
    those coins were correct. Given the guesses, the number that are right is stochastically at most
    binomial with the rate of randomized response, however the canaries interact. So which canaries
    get a guess may depend on the output in any way.
    """
    return np.maximum(logit(rate_at_least(right, guesses, alpha)), 0.0)


def one_run_bound(epsilon: float, right: int, guesses: int, alpha: float) -> Bound:
    """Bound ε from one run, in which `right` of `guesses` membership guesses were correct.

    Each guess says whether a canary record was in the data. The result also says what ε so many
    guesses would need to refute the claimed `epsilon`.
    """

    def within(rate: float) -> bool:
        return bool(one_run_epsilon(rate * guesses, guesses, alpha) <= epsilon)

    detectable = math.inf if within(1) else float(logit(last_true(within, 0.5, 1)))
    return Bound(float(one_run_epsilon(right, guesses, alpha)), detectable)


def many_runs_bound(claim: Claim, right: Floats, wrong: Floats, alpha: float) -> Bound:
    """Bound the loss from below, given the shares of canaries guessed right and wrong in each run.

    One run is not enough: zCDP and (ε, δ)-DP let a mechanism leak much about every canary at once,
    if it does so rarely. So only the runs count as independent, and not the canaries within one.
    """
    low, high = mean_at_least(right, alpha / 2), 1 - mean_at_least(1 - wrong, alpha / 2)
    seen_right, seen_wrong = float(right.mean()), float(wrong.mean())

    def within(corrected: float) -> bool:
        return claim.loss_of_guesses(low + corrected, high - corrected) <= claim.loss

    detectable = math.inf
    if not within(seen_wrong):
        corrected = last_true(within, -low, seen_wrong)
        detectable = claim.loss_of_guesses(seen_right + corrected, seen_wrong - corrected)
    return Bound(claim.loss_of_guesses(low, high), detectable)
