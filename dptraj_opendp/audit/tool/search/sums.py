"""Fit scores that add up a term for each feature, and so gather many small leaks into one."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from dptraj_opendp.audit.tool.search.features import OutputFeature, RunTable
from dptraj_opendp.audit.tool.search.scores import RunScore, likeliest_prior
from dptraj_opendp.core.data.grid import Floats

MAX_CORRELATED: Final = 256
"""Fisher's discriminant between two inputs uses at most this many columns of the output."""


class Additive:
    """This is an additive model of the log-odds that an output came from one of two inputs.

    It sums a smooth curve for each output feature, and fits them jointly, since features may share
    noise. The fit is the first Newton step of a logistic regression on the features' histogram
    bins, under a Gaussian prior.
    """

    def __init__(self, pilot: RunTable, chosen: Sequence[int]):
        self.pilot, self.features = pilot, {i: pilot.spec.features[i] for i in chosen}
        self.counts = {i: np.zeros((2, feature.size)) for i, feature in self.features.items()}

    def add(self, side: int, table: RunTable) -> None:
        """Add a table of runs on input `side`, which is 0 or 1, to each feature's histogram."""
        for index, counts in self.counts.items():
            counts[side] += np.bincount(table.bins(index), minlength=counts.shape[1])

    def _together(self, one: int, other: int) -> Floats:
        """Return the joint histogram of two output features, as shares of the pilot sample."""
        shares = np.bincount(self.pilot.crossed(one, other), minlength=1 << 12) / len(self.pilot)
        return shares.reshape(64, 64)[: self.features[one].size, : self.features[other].size]

    def scores(self) -> Iterator[RunScore]:
        """Fit the additive model of the log-odds between two inputs, and yield it as two scores.

        One has the empirical Bayes prior, and the other a prior with ten times that variance.
        """
        chosen, counts = list(self.features), np.hstack(list(self.counts.values()))
        joint = {(i, j): self._together(i, j) for i in chosen for j in chosen if i <= j}
        blocks = [[joint[i, j] if i <= j else joint[j, i].T for j in chosen] for i in chosen]
        # The pilot gives the correlations. The diagonal also covers bins that it hardly saw.
        total = counts.sum(axis=0)
        gram = np.block(blocks) * (2 * self.counts[chosen[0]][0].sum())
        gram += np.diag(np.abs(total - gram.diagonal()) + 0.002 * total)
        basis = block_diag(*map(_curves, self.features.values()))
        information, axes = np.linalg.eigh(basis.T @ gram @ basis / 4)
        information, basis = np.maximum(information, 0), basis @ axes
        evidence = basis.T @ (counts[0] - counts[1]) / 2
        ends = np.cumsum([feature.size for feature in self.features.values()])
        for prior in likeliest_prior(evidence, information) * np.array([1, 10]):
            weights = np.split(basis @ (evidence / (information + 1 / prior)), ends[:-1])
            of = functools.partial(_summed, dict(zip(chosen, weights, strict=True)))
            yield RunScore("a fitted additive score", of, opaque=True)


def _curves(feature: OutputFeature) -> Floats:
    """Return the basis functions of one feature's term in an additive model, as columns.

    The rows are the feature's histogram bins. Each categorical bin has a weight of its own, and the
    numeric bins share a constant, a slope and step functions.
    """
    count = len(feature.edges) + 1
    steps = (np.tri(count)[:, 1:] - 0.5) / np.sqrt(count)
    smooth = np.column_stack([np.ones(count), np.linspace(-1, 1, count), steps])
    basis: Floats = block_diag(np.eye(feature.first_number), smooth)
    return basis


def _summed(weights: dict[int, Floats], table: RunTable) -> Floats:
    """Evaluate an additive model on each run, given each feature's weight for each of its bins."""
    parts = (curve.take(table.bins(index)) for index, curve in weights.items())
    return functools.reduce(np.add, parts)


class Linear:
    """This model tells two inputs apart by a weighted sum of the columns of an output."""

    def __init__(self, pilot: RunTable):
        self.scaling = [_scaling(pilot, index) for index in range(len(pilot.columns))]
        self.sums = np.zeros((2, len(self.scaling)))
        sample = self._standard(RunTable(pilot.spec, pilot.columns[:, :: len(pilot) // 20_000 + 1]))
        self.variances = sample.var(axis=1)
        self.scatter = np.atleast_2d(np.cov(sample[:MAX_CORRELATED]))

    @np.errstate(all="ignore")
    def _standard(self, table: RunTable) -> NDArray[np.float32]:
        """Standardize each output column and clip it to ±30, with 0 for non-finite values."""
        standard = np.empty(table.columns.shape, np.float32)
        for index, (centre, spread) in enumerate(self.scaling):
            standard[index] = (_magnitudes(table, index) - centre) / spread
        standard.view(np.uint32)[:] *= np.isfinite(standard)
        return np.clip(standard, -30, 30, out=standard)

    def add(self, side: int, table: RunTable) -> None:
        """Add the standardized outputs of runs on input `side` (0 or 1) to that input's sums."""
        self.sums[side] += self._standard(table).sum(axis=1, dtype=float)

    def scores(self) -> Iterator[RunScore]:
        """Yield two linear scores that tell apart a mechanism's outputs on two inputs.

        Fisher's discriminant cancels noise that columns share. The other ignores correlations.
        """
        shift, width = self.sums[0] - self.sums[1], len(self.scatter)
        joint = np.zeros(len(shift))
        joint[:width] = np.linalg.solve(self.scatter + 1e-4 * np.eye(width), shift[:width])
        for weights in (joint, shift / (self.variances + 0.01)):
            of = functools.partial(self._weighed, weights / (np.linalg.norm(weights) or 1))
            yield RunScore("a fitted linear score", of, opaque=True)

    def _weighed(self, weights: Floats, table: RunTable) -> Floats:
        """Return the weighted sum of each run's standardized columns."""
        # Not a matrix product, whose rounding depends on a run's place in its block.
        standard = table.remember(self, lambda: self._standard(table))
        weighed: Floats = functools.reduce(np.add, map(np.multiply, weights, standard))
        return weighed


def _magnitudes(table: RunTable, index: int) -> Floats:
    """Return one output column as numbers that a linear model can use.

    A numeric column has NaN in place of its sentinels. A categorical column keeps its values if
    several are finite, and otherwise becomes an indicator of its commonest value.
    """
    feature = table.spec.features[index]
    if len(feature.edges):
        return table.numbers(index)
    several = np.isfinite(feature.atoms.view(np.float64)).sum() > 1
    return table.values(index) if several else 1.0 * (table.kinds(index) == 0)


@np.errstate(all="ignore")
def _scaling(pilot: RunTable, index: int) -> tuple[float, float]:
    """Return a column's median and its spread, in a way that outliers do not sway."""
    values = _magnitudes(pilot, index)[:: len(pilot) // 20_000 + 1]
    values = np.sort(values[np.isfinite(values)])
    if not len(values):
        return 0.0, 1.0
    low, centre, high = values[[len(values) // 10, len(values) // 2, -1 - len(values) // 10]]
    return float(centre), float((high - low) / 2 or values[-1] - values[0] or 1)
