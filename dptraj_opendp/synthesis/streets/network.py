"""A made-up street network: corners drawn from the map of traffic, joined to their neighbours.

Shortest paths are found only toward a few hundred hubs. A leg between any two corners runs along
the tree of a hub that lies on its way, so that routing it costs one look-up for each corner.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import offsets_of
from dptraj_opendp.synthesis.lines import Lines, Points
from dptraj_opendp.synthesis.streets.canvas import Canvas
from dptraj_opendp.synthesis.walks import apportion


class Layout(NamedTuple):
    """A network before it has costs. `streets` join its corners, and `Canvas.along` cuts them."""

    canvas: Canvas
    corners: Points
    corner_near: NDArray[np.int16]
    streets: tuple[Ints, Ints]
    pieces: tuple[Ints, Ints, Floats]


def lay_out(canvas: Canvas, density: Floats, corners: int, rng: np.random.Generator) -> Layout:
    """Spread corners as the image `density` says, and join each to its neighbours."""
    from scipy.ndimage import distance_transform_edt

    pixels = canvas.by_code[apportion(density.ravel()[canvas.by_code], corners, rng) > 0]
    points = canvas.scatter(pixels, rng)
    start, end = _neighbours(points)
    corner = np.full(canvas.shape, -1, dtype=np.int16)
    corner.flat[pixels] = np.arange(len(pixels))
    row, column = distance_transform_edt(
        corner < 0, canvas.pixel, return_distances=False, return_indices=True
    )
    pieces = canvas.along(points[start], points[end])
    return Layout(canvas, points, corner[row, column].ravel(), (start, end), pieces)


@attrs.frozen(eq=False)
class Network:
    """Corners, and trees of the cheapest ways between them.

    Attributes:
        corners: Where each corner is.
        corner_near: For each pixel, the nearest corner.
        hub_near: For each corner, the hub that is cheapest to reach.
        cost: For each hub and corner, the cost of the way between them.
        toward: For each hub and corner, the next corner on the way to the hub.
    """

    canvas: Canvas
    corners: Points
    corner_near: NDArray[np.int16]
    hub_near: Ints
    cost: NDArray[np.float32]
    toward: NDArray[np.int16]

    @classmethod
    def on(cls, layout: Layout, toll: Floats, hubs: int, rng: np.random.Generator) -> Network:
        """`toll` is a tick's cost in each pixel."""
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import dijkstra

        canvas, corners, near, (start, end), (street, pixel, length) = layout
        costs = np.bincount(street, (length + 1e-3) * toll.ravel()[pixel], len(start))
        streets = csr_matrix((costs, (start, end)), shape=(len(corners), len(corners)))
        roots = np.flatnonzero(apportion(np.ones(len(corners)), hubs, rng))
        cost, toward = dijkstra(streets + streets.T, indices=roots, return_predecessors=True)
        narrow = cost.astype(np.float32)
        return cls(canvas, corners, near, narrow.argmin(axis=0), narrow, toward.astype(np.int16))

    def route(self, waypoints: Lines) -> Lines:
        """Lines with the same ends, that pass the corner nearest to each point between."""
        first, last = waypoints.ends
        here = self._corner(waypoints.points)
        onward = np.arange(1, len(here) + 1)
        onward[last] = last
        middle = self._corner((waypoints.points + waypoints.points[onward]) / np.float32(2))
        visits, offsets = self._legs(here, middle, here[onward])
        lines = Lines(self.corners.take(visits), offsets[waypoints.offsets])
        for place, end in zip(lines.ends, (first, last), strict=True):
            lines.points[place] = waypoints.points[end]
        return lines

    def _corner(self, points: Points) -> Ints:
        return self.corner_near[self.canvas.locate(points)].astype(np.int64)

    def _legs(self, start: Ints, middle: Ints, end: Ints) -> tuple[NDArray[np.int16], Ints]:
        """The corners of each leg, with their offsets. A leg that moves leaves out its last."""
        cost, toward = self.cost.ravel(), self.toward.ravel()
        trees = self.hub_near[np.stack([middle, start, end])] * len(self.corners)
        best = (cost[trees + start] + cost[trees + end]).argmin(axis=0)
        tree = trees[best, np.arange(len(start))]

        # Both ends climb the tree, the lower one first, until they meet.
        leg = np.flatnonzero(start != end)
        tree, ahead, behind = (
            each[leg].astype(np.int32) for each in (tree, tree + start, tree + end)
        )
        sizes, forward = np.ones(len(start), dtype=np.int64), np.zeros_like(tree)
        trail: list[tuple[Ints, NDArray[np.int32], NDArray[np.int16]]] = []
        while len(leg):
            # Products choose here, since `np.where` is slow on a mask without a pattern.
            back = cost.take(ahead) < cost.take(behind)
            climber = ahead + back * (behind - ahead)
            corner = toward.take(climber)
            step = tree + corner - climber
            ahead, behind, forward = ahead + step * ~back, behind + step * back, forward + ~back
            # The front fills its leg from the start, and the back fills it from the end.
            trail.append((leg + back, forward - back * np.int32(len(trail) + 1), corner))
            if (met := ahead == behind).any():
                sizes[leg[met]] = len(trail)
                apart = np.flatnonzero(~met)
                leg, tree, forward, ahead, behind = (
                    each.take(apart) for each in (leg, tree, forward, ahead, behind)
                )
        offsets = offsets_of(sizes)
        visits = np.empty(offsets[-1] + 1, dtype=np.int16)
        for edge, place, corner in trail:
            visits[offsets.take(edge) + place] = corner
        visits[offsets[:-1]] = start
        return visits[:-1], offsets


def _neighbours(points: Points) -> tuple[Ints, Ints]:
    """The edges of the Delaunay triangulation, each once. A point that it skips joins the next."""
    from scipy.spatial import Delaunay, QhullError

    try:
        triangles = Delaunay(np.column_stack([points.real, points.imag])).simplices
    except QhullError:  # The points are too few, or in one line.
        triangles = np.zeros((0, 3), dtype=np.int32)
    triangles = triangles[(triangles < len(points)).all(axis=1)]
    skipped = np.setdiff1d(np.arange(len(points)), triangles)
    links = [np.column_stack([skipped, (skipped + 1) % len(points)])]
    pairs = np.sort(np.concatenate([triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), *links]), 1)
    start, end = np.divmod(np.unique(pairs[:, 0] * len(points) + pairs[:, 1]), len(points))
    return start, end
