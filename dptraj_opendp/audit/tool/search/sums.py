"""Fitted scores that add up a term for each feature. They gather many small leaks into one."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from dptraj_opendp.audit.tool.search.features import Feature, Table
from dptraj_opendp.audit.tool.search.scores import Score, likeliest_prior
from dptraj_opendp.core.data.grid import Floats

MAX_CORRELATED: Final = 256


class Additive:
    """A sum of a smooth curve for each feature, fitted jointly so that shared noise counts once.

    It is the first Newton step of a logistic regression on the bins, under a Gaussian prior.
    """

    def __init__(self, pilot: Table, chosen: Sequence[int]):
        self.pilot, self.features = pilot, {i: pilot.layout.features[i] for i in chosen}
        self.counts = {i: np.zeros((2, feature.size)) for i, feature in self.features.items()}

    def add(self, side: int, table: Table) -> None:
        """Count some runs on input `side`."""
        for index, counts in self.counts.items():
            counts[side] += np.bincount(table.bins(index), minlength=counts.shape[1])

    def _together(self, one: int, other: int) -> Floats:
        shares = np.bincount(self.pilot.crossed(one, other), minlength=1 << 12) / len(self.pilot)
        return shares.reshape(64, 64)[: self.features[one].size, : self.features[other].size]

    def scores(self) -> Iterator[Score]:
        """What it has learnt."""
        chosen, counts = list(self.features), np.hstack(list(self.counts.values()))
        joint = {(i, j): self._together(i, j) for i in chosen for j in chosen if i <= j}
        gram = np.block(
            [[joint[i, j] if i <= j else joint[j, i].T for j in chosen] for i in chosen]
        )
        # The pilot gives the correlations. The diagonal also covers bins that it hardly saw.
        total = counts.sum(axis=0)
        gram *= 2 * self.counts[chosen[0]][0].sum()
        gram += np.diag(np.abs(total - gram.diagonal()) + 0.002 * total)
        basis = block_diag(*map(_curves, self.features.values()))
        information, axes = np.linalg.eigh(basis.T @ gram @ basis / 4)
        information, basis = np.maximum(information, 0), basis @ axes
        evidence = basis.T @ (counts[0] - counts[1]) / 2
        ends = np.cumsum([feature.size for feature in self.features.values()])
        for prior in likeliest_prior(evidence, information) * np.array([1, 10]):
            weights = np.split(basis @ (evidence / (information + 1 / prior)), ends[:-1])
            of = functools.partial(_summed, dict(zip(chosen, weights, strict=True)))
            yield Score("a fitted additive score", of, opaque=True)


def _curves(feature: Feature) -> Floats:
    """The prior's basis: a weight for each atom, and for the numbers a level, a slope and steps."""
    count = len(feature.edges) + 1
    steps = (np.tri(count)[:, 1:] - 0.5) / np.sqrt(count)
    smooth = np.column_stack([np.ones(count), np.linspace(-1, 1, count), steps])
    basis: Floats = block_diag(np.eye(feature.first_number), smooth)
    return basis


def _summed(weights: dict[int, Floats], table: Table) -> Floats:
    parts = (curve.take(table.bins(index)) for index, curve in weights.items())
    return functools.reduce(np.add, parts)


class Linear:
    """Fisher's discriminant, which cancels noise that columns share, and a plain weighted sum."""

    def __init__(self, pilot: Table):
        self.scaling = [_scaling(pilot, index) for index in range(len(pilot.columns))]
        self.sums = np.zeros((2, len(self.scaling)))
        sample = self._standard(Table(pilot.layout, pilot.columns[:, :: len(pilot) // 20_000 + 1]))
        self.variances = sample.var(axis=1)
        self.scatter = np.atleast_2d(np.cov(sample[:MAX_CORRELATED]))

    @np.errstate(all="ignore")
    def _standard(self, table: Table) -> NDArray[np.float32]:
        """Centred, scaled and clipped, with 0 for what is no number."""
        if self not in table.known:
            table.known[self] = np.empty(table.columns.shape, np.float32)
            for index, (centre, spread) in enumerate(self.scaling):
                scaled = table.known[self][index]
                scaled[:] = (_magnitudes(table, index) - centre) / spread
                scaled.view(np.uint32)[:] *= np.isfinite(scaled)
                np.clip(scaled, -30, 30, out=scaled)
        standard: NDArray[np.float32] = table.known[self]
        return standard

    def add(self, side: int, table: Table) -> None:
        """Count some runs on input `side`."""
        self.sums[side] += self._standard(table).sum(axis=1, dtype=float)

    def scores(self) -> Iterator[Score]:
        """What it has learnt."""
        shift, width = self.sums[0] - self.sums[1], len(self.scatter)
        joint = np.zeros(len(shift))
        joint[:width] = np.linalg.solve(self.scatter + 1e-4 * np.eye(width), shift[:width])
        for weights in (joint, shift / (self.variances + 0.01)):
            of = functools.partial(self._weighed, weights / (np.linalg.norm(weights) or 1))
            yield Score("a fitted linear score", of, opaque=True)

    def _weighed(self, weights: Floats, table: Table) -> Floats:
        # Not a matrix product, whose rounding depends on a run's place in its block.
        weighed: Floats = functools.reduce(np.add, map(np.multiply, weights, self._standard(table)))
        return weighed


def _magnitudes(table: Table, index: int) -> NDArray[Any]:
    """A column's numbers, else its values, or if one value is all it has, where it has that."""
    feature = table.layout.features[index]
    if len(feature.edges):
        return table.numbers(index)
    several = np.isfinite(feature.atoms.view(np.float64)).sum() > 1
    return table.values(index) if several else table.kinds(index) == 0


@np.errstate(all="ignore")
def _scaling(pilot: Table, index: int) -> tuple[float, float]:
    values = _magnitudes(pilot, index)[:: len(pilot) // 20_000 + 1].astype(float)
    values = np.sort(values[np.isfinite(values)])
    if not len(values):
        return 0.0, 1.0
    low, centre, high = values[[len(values) // 10, len(values) // 2, -1 - len(values) // 10]]
    return float(centre), float((high - low) / 2 or values[-1] - values[0] or 1)
