"""Score outputs in ways that need no fitting, and rank the thresholds on any score."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Final

import attrs
import numpy as np

from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.search.features import FeatureSpec, OutputFeature, RunTable
from dptraj_opendp.core.data.grid import Floats, Ints

SIDES: Final = ("≥", "<", "is not ≥", "is not <")
"""A score is compared with a threshold in these four ways. NaN satisfies only the last two."""

_PRIORS: Final = np.geomspace(1e-5, 4, 24)
"""These are the prior variances of log-odds among which the empirical Bayes fit chooses."""

_TAIL: Final = np.geomspace(2e-6, 0.05, 36)
"""These are the levels of the quantiles at which thresholds are tried in a score's lower tail."""

_QUANTILES: Final = np.concatenate([_TAIL, np.linspace(0, 1, 41), 1 - _TAIL])
"""Thresholds on a score are tried at the quantiles of these levels, finer in the tails."""


@attrs.frozen(eq=False)
class RunScore:
    """A score maps each output of a mechanism to a number, to compare with a threshold.

    A score of NaN is neither above nor below any threshold.

    Attributes:
        opaque: Whether its name alone says little about the outputs that score high.
        low_bits: Whether it reads how a float was rounded.
        test: Whether it is 1 where its name holds, and NaN elsewhere.
    """

    name: str
    of: Callable[[RunTable], Floats]
    opaque: bool = False
    low_bits: bool = False
    test: bool = False

    def __call__(self, table: RunTable) -> Floats:
        """Score each run, and keep the result with the table for other events on this score."""
        return table.remember(self, lambda: self.of(table))


def has_bits(feature: OutputFeature, low_bits: bool) -> bool:
    """Return whether the event search may read the low bits of an output feature's numbers.

    It always may for integers, and for floats only if `low_bits` is set.
    """
    return len(feature.edges) > 0 and (low_bits or feature.whole)


def plain_scores(spec: FeatureSpec, index: int, low_bits: bool) -> list[RunScore]:
    """Return the test statistics of one output feature that need no fitting.

    They are its value, its value without sentinels such as -1, its number of binary places, and an
    indicator for each of its commonest non-numbers, such as None or a string.
    """
    feature = spec.features[index]
    name, atoms = feature.name, feature.atoms.view(np.float64)
    scores = [RunScore(name, lambda table: table.values(index))]
    if len(feature.edges) and np.isfinite(atoms).any():
        sentinels = " or ".join(map(spec.show, atoms[np.isfinite(atoms)][:3]))
        scores.append(RunScore(f"{name}, if not {sentinels},", lambda table: table.numbers(index)))
    if has_bits(feature, low_bits):
        places = f"the number of binary places in {name}"
        scores.append(RunScore(places, lambda t: t.precision(index), low_bits=not feature.whole))

    def equals(place: int, table: RunTable) -> Floats:
        return np.where(table.kinds(index) == place, 1.0, np.nan)

    for place in np.flatnonzero(np.isnan(atoms))[:4].tolist():
        holds = f"{name} is {spec.show(atoms[place])}"
        scores.append(RunScore(holds, functools.partial(equals, place), test=True))
    return scores


def _ordered(scores: Floats) -> Floats:
    """Sort the scores that are not NaN."""
    return np.sort(scores.compress(~np.isnan(scores)))


def thresholds_of(*samples: Floats) -> Floats:
    """Return values that cut the pooled samples evenly, and more finely toward both tails."""
    pooled = _ordered(np.concatenate(samples))
    if not len(pooled):
        return np.zeros(1)
    places = np.ceil(_QUANTILES * (len(pooled) - 1)).astype(int)
    # A value that is often taken needs a cut just above it too.
    after = np.searchsorted(pooled, pooled[places], side="right")
    tied = after[(after > places + 1) & (after < len(pooled))]
    return np.unique(pooled[np.concatenate([places, tied])])


def sides(scores: Floats, thresholds: Floats) -> Ints:
    """Count the scores that are ≥, <, not ≥ and not < each threshold, in one row for each.

    The last two rows include the scores that are NaN.
    """
    ordered = _ordered(scores)
    below = np.searchsorted(ordered, thresholds)
    above = len(ordered) - below
    return np.stack([above, below, len(scores) - above, len(scores) - below])


def merit(hits: Ints, runs: int, claim: Claim, margin: float) -> Floats:
    """Estimate the privacy loss that each event shows, less `margin` standard errors.

    `hits[i]` counts each event in `runs` runs on input i, and row i of the result takes input i as
    the likelier one. The estimate only ranks events, so normal bounds on the arcsine scale will do.
    """
    variance = (runs - hits + 1) / (hits + 1)
    step = margin * np.sqrt(variance / variance.sum(axis=0) / (4 * runs))
    low, high = (
        np.arcsin(np.sqrt(np.clip((hits + sign / 2) / runs, 0, 1))) + sign * step
        for sign in (-1, 1)
    )
    low, high = (np.sin(np.clip(angle, 1e-7, np.pi / 2 - 1e-7)) ** 2 for angle in (low, high))
    # Among equals the clearer difference wins. Of an event and its complement, the rarer says more.
    pooled = hits.sum(axis=0)
    clarity = (hits - hits[::-1]) / np.sqrt(pooled * (1 - pooled / (2 * runs)) + 1)
    return np.where(pooled <= runs, claim.loss_of_rates(low, high[::-1]) + 1e-7 * clarity, -1)


def likeliest_prior(evidence: Floats, information: Floats) -> float:
    """Return the empirical Bayes variance of a Gaussian prior on independent log-odds.

    For each log-odds, `evidence` is the slope of the log-likelihood at zero, and `information` is
    the Fisher information.
    """
    spread = 1 + _PRIORS[:, None] * information
    fit = (_PRIORS[:, None] * evidence**2 / spread - np.log(spread)).sum(axis=1)
    return float(_PRIORS[fit.argmax()])
