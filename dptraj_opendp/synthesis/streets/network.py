"""Make up a street network, with corners that are drawn from the fine map of traffic.

Shortest paths are found only toward a few hundred corners, the *hubs*. A leg between any two
corners runs along the shortest-path tree of a hub that lies on its way, so routing it costs one
look-up for each corner.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from dptraj_opendp._geometry import Points32
from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import offsets_of
from dptraj_opendp.synthesis.lines import Polylines
from dptraj_opendp.synthesis.streets.raster import Raster
from dptraj_opendp.synthesis.walks import apportion


class StreetPlan(NamedTuple):
    """A street plan is the geometry of a network made up from the map of traffic, without costs.

    Attributes:
        raster: The pixels of the fine maps.
        corners: The position of each corner, in ticks.
        corner_near: For each pixel, the nearest corner.
        streets: The two corners that each street joins.
        pieces: The streets as `Raster.along` cuts them.
    """

    raster: Raster
    corners: Points32
    corner_near: NDArray[np.int16]
    streets: tuple[Ints, Ints]
    pieces: tuple[Ints, Ints, Floats]


def lay_out(raster: Raster, density: Floats, corners: int, rng: np.random.Generator) -> StreetPlan:
    """Make up a street plan with at most `corners` junctions, spread as the image `density` says.

    Its streets are the edges of the junctions' Delaunay triangulation.
    """
    from scipy.ndimage import distance_transform_edt

    pixels = raster.by_code[apportion(density.ravel()[raster.by_code], corners, rng) > 0]
    points = raster.scatter(pixels, rng)
    start, end = _neighbours(points)
    corner = np.full(raster.shape, -1, dtype=np.int16)
    corner.flat[pixels] = np.arange(len(pixels))
    row, column = distance_transform_edt(
        corner < 0, raster.pixel, return_distances=False, return_indices=True
    )
    pieces = raster.along(points[start], points[end])
    return StreetPlan(raster, points, corner[row, column].ravel(), (start, end), pieces)


@attrs.frozen(eq=False)
class StreetNetwork:
    """This is a made-up street network, with shortest-path trees to a few junctions, its hubs.

    Attributes:
        plan: The corners and the streets between them.
        hub_near: For each corner, the hub that is cheapest to reach.
        cost: For each hub and corner, the cost of the way between them.
        toward: For each hub and corner, the next corner on the way to the hub.
    """

    plan: StreetPlan
    hub_near: Ints
    cost: NDArray[np.float32]
    toward: NDArray[np.int16]

    @classmethod
    def on(
        cls, plan: StreetPlan, cost_surface: Floats, hubs: int, rng: np.random.Generator
    ) -> StreetNetwork:
        """Choose `hubs` junctions of the plan, and find the shortest-path tree to each.

        `cost_surface` is an image of the cost of travelling a unit of distance in each pixel.
        """
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import dijkstra

        corners, (start, end), (street, pixel, length) = plan.corners, plan.streets, plan.pieces
        costs = np.bincount(street, (length + 1e-3) * cost_surface.ravel()[pixel], len(start))
        streets = csr_matrix((costs, (start, end)), shape=(len(corners), len(corners)))
        roots = np.flatnonzero(apportion(np.ones(len(corners)), hubs, rng))
        cost, toward = dijkstra(streets + streets.T, indices=roots, return_predecessors=True)
        narrow = cost.astype(np.float32)
        return cls(plan, narrow.argmin(axis=0), narrow, toward.astype(np.int16))

    def route(self, waypoints: Polylines) -> Polylines:
        """Return lines that keep their ends, and run along streets past each inner waypoint."""
        first, last = waypoints.ends
        here = self._corner(waypoints.points)
        onward = np.arange(1, len(here) + 1)
        onward[last] = last
        middle = self._corner((waypoints.points + waypoints.points[onward]) / np.float32(2))
        visits, offsets = self._legs(here, middle, here[onward])
        lines = Polylines(self.plan.corners.take(visits), offsets[waypoints.offsets])
        for place, end in zip(lines.ends, (first, last), strict=True):
            lines.points[place] = waypoints.points[end]
        return lines

    def _corner(self, points: Points32) -> Ints:
        """Return the junction of the made-up street network that is nearest to each point."""
        return self.plan.corner_near[self.plan.raster.locate(points)].astype(np.int64)

    def _legs(self, start: Ints, middle: Ints, end: Ints) -> tuple[NDArray[np.int16], Ints]:
        """Route from each junction in `start` to that in `end`, along a hub's shortest-path tree.

        Return the junctions visited, and each leg's offset among them. `middle` is a junction about
        halfway, which helps to choose the hub. A leg that moves leaves out its last junction, with
        which the next leg begins.
        """
        cost, toward = self.cost.ravel(), self.toward.ravel()
        trees = self.hub_near[np.stack([middle, start, end])] * len(self.plan.corners)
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


def _neighbours(points: Points32) -> tuple[Ints, Ints]:
    """Return the two ends of each edge of the points' Delaunay triangulation.

    A point that is in no triangle is joined to the next point, so the graph is connected.
    """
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
