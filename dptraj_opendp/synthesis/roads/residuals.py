"""Compare the traffic of some routes with the noisy fine maps of traffic, road by road."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Final

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter

from dptraj_opendp._geometry import Points
from dptraj_opendp.core.data.grid import Floats, leaf_sizes, pixel_codes, pixel_grid
from dptraj_opendp.core.data.tracks import TICKS
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import TrafficMap
from dptraj_opendp.synthesis.roads.following import EdgeRuns
from dptraj_opendp.synthesis.roads.network import RoadNetwork
from dptraj_opendp.synthesis.roads.plane import extent
from dptraj_opendp.synthesis.roads.reference_lines import ReferenceLines

_SCATTER: Final = 18.0
"""The GPS fixes of trips on a road lie within about this many metres on either side of it."""
_MISPLACED: Final = 40.0
"""A road file may draw a road about this many metres from where the GPS fixes put it.

So the difference between routed and measured traffic is averaged with a copy of itself that is
blurred over this distance.
"""
_RELATIVE_NOISE: Final = 0.25
"""A noisy count of traffic is half trusted if its noise's deviation is this share of it.

The noisier a count is, the less it moves the fitted costs of roads.
"""


TrafficAnswers = Sequence[tuple[TrafficMap, Answer]]
"""These are a synopsis's queries for maps of traffic, each with its noisy answer."""


class TrafficResiduals:
    """This compares the traffic of synthetic routes with a synopsis's noisy maps of traffic.

    It counts the routes as the query `TrafficMap` counts real trips. All the maps must have the
    same grid and depth.
    """

    def __init__(self, network: RoadNetwork, maps: TrafficAnswers) -> None:
        query = maps[-1][0]
        pixels, codes = pixel_grid(query.grid, query.depth), pixel_codes(query.grid, query.depth)
        corner = extent(query.grid.box)
        self._network, self._answers = network, [answer for _, answer in maps]
        self._shape = pixels.rows, pixels.columns
        self._pixel = np.array([corner.imag / pixels.rows, corner.real / pixels.columns])
        self._floor = query.floor / TICKS * abs(corner)
        self._leaves = [
            np.arange(q.size).repeat(leaf_sizes(q.grid, q.depth, q.leaves))[codes.ravel()]
            for q, _ in maps
        ]
        places = network.graph.places
        self._steps = self._spread((places + np.roll(places, -1)) / 2, network.steps)

    def excess(self, routes: Iterable[tuple[ReferenceLines, EdgeRuns]]) -> Floats:
        """Return, for each edge, how far the routes' traffic near it exceeds the noisy maps'.

        The excess is relative to the mean of the two. It is from -2 to 2, and near 0 where the maps
        are mostly noise.
        """
        image = np.sum([self._draw(*each) for each in routes], axis=0)
        excess, trust = np.zeros_like(image), np.ones_like(image)
        for leaf, answer in zip(self._leaves, self._answers, strict=True):
            seen, noise = answer.values, max(answer.deviation, 1e-6)
            ours = np.bincount(leaf, image, len(seen))
            ours = ours * (max(seen.sum(), 1) / max(ours.sum(), 1e-9))
            level = (ours + seen.clip(0) + noise) / 2
            weight = (_RELATIVE_NOISE * level / noise) ** 2
            excess += (weight * ((ours - seen) / level).clip(-2, 2))[leaf]
            trust += weight[leaf]
        excess /= trust
        density, blur = (level / np.bincount(leaf))[leaf], (_MISPLACED / self._pixel).clip(0, 4)
        sums = (gaussian_filter(a.reshape(self._shape), blur) for a in (density * excess, density))
        at_steps = np.asarray(self._steps @ ((excess + np.divide(*sums).ravel()) / 2))
        by_edge: Floats = np.add.reduceat(at_steps, self._network.graph.snaps[:-1])
        return by_edge / self._network.lengths

    def _draw(self, references: ReferenceLines, runs: EdgeRuns) -> Floats:
        """Return the flat image of the routes' traffic, in which each trip weighs at most 1."""
        lengths = np.add.reduceat(runs.lengths, runs.offsets[:-1])
        weight = np.repeat(1 / np.maximum(lengths, self._floor), np.diff(runs.offsets))
        direct, size = runs.ends[:, 0] < 0, len(self._network.steps)
        low, high = np.minimum(*runs.ends.T).clip(0), np.maximum(*runs.ends.T).clip(0)
        flow = np.cumsum(np.bincount(low, weight, size) - np.bincount(high, weight, size))
        off_road = self._spread(references.places[~runs.ends[direct, 0]], runs.lengths[direct])
        image: Floats = self._steps.T @ flow.clip(0) + off_road.T @ weight[direct]
        return image

    def _spread(self, places: Points, lengths: Floats) -> sparse.csr_matrix[np.float64]:
        """Return a matrix whose rows share each place's length among the four pixels around it."""
        at = np.stack([places.imag, places.real], axis=1) / self._pixel
        half = np.minimum(_SCATTER / self._pixel, 0.5)
        low = np.floor(at - half)
        upper = ((at + half - low - 1) / (2 * half)).clip(0, 1)
        row, column = np.clip([low, low + 1], 0, np.subtract(self._shape, 1)).T
        by_row, by_column = np.array([1 - upper, upper]).T
        pixels = (row[:, :, None] * self._shape[1] + column[:, None]).astype(np.int32)
        shares = by_row[:, :, None] * by_column[:, None] * lengths[:, None, None]
        rows = 4 * np.arange(len(places) + 1, dtype=np.int32)
        size = len(places), self._shape[0] * self._shape[1]
        return sparse.csr_matrix((shares.ravel(), pixels.ravel(), rows), shape=size)
