"""Draw lines for cell paths, along the busy pixels of the fine map of traffic.

A trip gets its ends from the map of ends, and waypoints where its path turns. It takes the cheapest
way between them on one of several made-up networks, whose streets cost less where they are busy.
Each network is fitted to make up for what those before it missed.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Final

import attrs
import numpy as np

from dptraj_opendp._geometry import Points32, from_map
from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.queries import TrafficMap, TripLengths
from dptraj_opendp.core.runtime import threaded_map
from dptraj_opendp.synopsis.fine_maps import FineMaps
from dptraj_opendp.synopsis.histograms import SHORTEST_MOVE, Distribution, estimate_lengths
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis.lines import Polylines
from dptraj_opendp.synthesis.streets.ends import draw_ends
from dptraj_opendp.synthesis.streets.network import StreetNetwork, lay_out
from dptraj_opendp.synthesis.streets.raster import PointSampler, Raster
from dptraj_opendp.synthesis.streets.waypoints import Waypoints
from dptraj_opendp.synthesis.walks import Draw, pilot_size, ranked_shares

NETWORKS: Final = 8
"""Without a road file, trips are shared among this many street networks made up from the maps.

Together they cover more of the real streets than one would.
"""
MAX_CORNERS: Final = 4000
"""A street network that is made up from the map of traffic has at most this many junctions."""
HUBS: Final = 200
"""A made-up street network has shortest-path trees toward only this many of its junctions.

Every route follows those trees, which limits the time taken.
"""
PILOT: Final = 3000
"""Up to this many trial trips are routed on each made-up network, to show where it puts traffic."""
MAX_CELLS: Final = 400_000
"""Paths with about this many cells in all are routed at once, which bounds memory."""

_SIGNALS: Final = 150, 800
"""The map of traffic counts as weak below the first of these signals, and strong above the second.

The signal is the number of trips over the standard deviation of the noise in one of its counts.
"""
_SHARPNESS: Final = 0.5, 1.0
"""Before streets are fitted to it, the map of traffic is raised to a power between these two.

A weak, noisy map gets the first and a strong one the second. The peaks of a weak map are often not
streets, so lines keep to them less.
"""
_CORNER_POWER: Final = 0.6
"""The density of a made-up street network's junctions grows as this power of the traffic.

It is below 1, so that quiet areas get some junctions too.
"""
_COST_POWER: Final = 0.4
"""On a made-up street network, the cost of crossing a pixel falls as this power of its traffic.

A pixel that is ten times as busy costs two fifths as much.
"""
_TRAFFIC_FLOOR: Final = 0.01
"""This share of a typical street's traffic is added to each pixel, so its travel cost is finite."""
_FIT_RATE: Final = 0.15
"""This is the learning rate of the pixels' travel costs, from one made-up network to the next.

The log of a pixel's cost rises by about this when a network gives it twice its measured traffic.
"""
_CELL_WEIGHT: Final = 0.2
"""When trips are ranked by length, each cell of a path adds this share of a cell's side.

The rest is the length through its waypoints, which misses how far it wandered between them.
"""
_TOLERANCE: Final = 0.3
"""A point within this many pixels of its neighbours' chord is dropped from a routed line."""


@attrs.frozen(eq=False)
class StreetRouter:
    """A street router draws lines for paths, on made-up networks that are fitted to the maps.

    Attributes:
        raster: The pixels of the fine maps.
        maps: The estimated maps of trip ends and of traffic.
        sampler: Draws points in cells as the map of traffic spreads them.
        lengths: The estimated distribution of the trips' lengths, in ticks.
        networks: The fitted networks.
        stretch: How many times as long a routed line is as the straight way by its waypoints.
        pilot_extents: The rough lengths of some pilot trips, so that even a single trip can be
            ranked among others.
    """

    raster: Raster
    maps: FineMaps
    sampler: PointSampler
    lengths: Distribution
    networks: tuple[StreetNetwork, ...] = ()
    stretch: float = 1.0
    pilot_extents: Floats = attrs.Factory(lambda: np.zeros(0))

    def lines(self, paths: CellPaths, rng: np.random.Generator) -> Iterator[Trajectories]:
        """Return an iterator over pieces that together hold a line for each path, in order."""
        starts, ends = draw_ends(self.raster, self.maps, paths, rng)

        def piece(task: tuple[Ints, np.random.Generator]) -> Trajectories:
            trips, own = task
            own_ends = starts[trips], ends[trips]
            waypoints, _, wanted = self._waypoints(paths.take(trips), own_ends, own)

            def route(network: StreetNetwork, part: Ints) -> Polylines:
                lines = self._simplified(network.route(waypoints.take(part)))
                # A trip that stands still must not follow its path or a street away from its start.
                lines = lines.shrunk(np.where(wanted[part] < SHORTEST_MOVE, wanted[part], np.inf))
                long = lines.lengths() > wanted[part]
                return lines.straightened(np.where(long, self.raster.side, 0.0))

            parts = np.array_split(np.arange(len(trips)), len(self.networks))
            lines = Polylines.joined(list(map(route, self.networks, parts)))
            return Trajectories(*from_map(self.raster.grid.box, lines.points), lines.offsets)

        # Later pieces are routed while the caller writes an earlier one.
        pieces = np.array_split(np.arange(len(paths)), len(paths.cells) // MAX_CELLS + 1)
        return threaded_map(piece, zip(pieces, rng.spawn(len(pieces)), strict=True), 2)

    def _waypoints(
        self, paths: CellPaths, ends: tuple[Points32, Points32], rng: np.random.Generator
    ) -> tuple[Polylines, Floats, Floats]:
        """Return each trip's waypoints, its extent (a rough length), and the length it should have.

        A trip should have the length that holds the same rank in the measured distribution of
        lengths as its extent does among the trips. Its waypoints are adjusted toward that length.
        """
        waypoints = Waypoints(self.sampler, paths, ends, rng)
        # Cells that the waypoints skip still show that a trip wandered.
        cell = self.raster.side * 2**self.raster.depth
        extents = waypoints.lines.lengths() + _CELL_WEIGHT * cell * paths.lengths
        ranked = np.append(extents, self.pilot_extents)
        shares = ranked_shares(np.zeros(len(ranked), dtype=np.int64), ranked, rng)
        wanted = self.lengths.quantile(shares[: len(paths)])
        waypoints.shorten(wanted / self.stretch)
        waypoints.lengthen(wanted / self.stretch)
        return waypoints.lines, extents, wanted

    def _simplified(self, lines: Polylines) -> Polylines:
        """Smooth out the lines' zigzag between junctions, and drop the points that add nothing."""
        tolerances = np.full(len(lines.sizes), _TOLERANCE * self.raster.side)
        return lines.smoothed().straightened(tolerances).straightened(tolerances)


def fit_router(
    synopsis: Synopsis, maps: FineMaps, draw: Draw, rng: np.random.Generator
) -> StreetRouter:
    """Return a router on street networks that are made up to match the fine map of traffic.

    Each network is tried on paths from `draw`, and the next one makes up for what it missed.
    """
    from scipy.ndimage import gaussian_filter

    if not (lengths := synopsis.find(TripLengths)):
        raise InvalidArgument("the synopsis has fine maps but lacks the lengths: release it again")
    raster, (query, answer) = Raster(synopsis.grid, maps.depth), synopsis.find(TrafficMap)[-1]
    router = StreetRouter(
        raster, maps, PointSampler(raster, maps.traffic), estimate_lengths(lengths[0][1])
    )

    target = maps.traffic ** np.interp(maps.ends.sum() / answer.deviation, _SIGNALS, _SHARPNESS)
    target /= target.sum()
    typical = np.exp((target * np.log(target)).sum())
    blurred = gaussian_filter(target, 1.0)
    cost_surface = (target / typical + _TRAFFIC_FLOOR) ** -_COST_POWER
    density = target**_CORNER_POWER
    each = pilot_size(draw, NETWORKS * PILOT) // NETWORKS
    paths = draw(NETWORKS * each, rng)
    pilots, extents, _ = router._waypoints(paths, draw_ends(raster, maps, paths, rng), rng)
    networks, stretches = [], []
    # Only the costs depend on the network before, so the next one is laid out meanwhile.
    plans = threaded_map(partial(lay_out, raster, density, MAX_CORNERS), rng.spawn(NETWORKS), 1)
    for done, plan in enumerate(plans):
        runtime.report("streets", done, NETWORKS)
        networks.append(StreetNetwork.on(plan, cost_surface, HUBS, rng))
        waypoints = pilots.take(done * each + np.arange(each))
        lines = router._simplified(networks[-1].route(waypoints))
        stretches.append((lines.lengths() + 1) / (waypoints.lengths() + 1))
        excess = gaussian_filter(_traffic(raster, lines, query.floor), 1.0) - blurred
        cost_surface *= np.exp(_FIT_RATE * np.clip(excess / (blurred + 0.1 * typical), -1, 2))
    stretch = float(np.median(stretches))
    return attrs.evolve(
        router, networks=tuple(networks), stretch=stretch, pilot_extents=extents[:PILOT]
    )


def _traffic(raster: Raster, lines: Polylines, floor: int) -> Floats:
    """Return the share of the lines' weight in each pixel, as the query `TrafficMap` counts it.

    A line weighs 1 in all, or proportionally less if it is shorter than `floor` ticks.
    """
    weight = np.repeat(1 / np.maximum(lines.lengths(), floor), lines.sizes)
    moves = np.flatnonzero(lines.steps())
    segment, pixel, length = raster.along(lines.points[moves], lines.points[moves + 1])
    image = np.bincount(pixel, length * weight[moves][segment], len(raster.by_code))
    return image.reshape(raster.shape) / max(image.sum(), 1e-300)
