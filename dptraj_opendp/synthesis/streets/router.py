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

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.queries import TrafficMap, TripLengths
from dptraj_opendp.core.runtime import threaded_map
from dptraj_opendp.synopsis.fine_maps import FineMaps
from dptraj_opendp.synopsis.histograms import SHORTEST_MOVE, Spread, estimate_lengths
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis.lines import Lines, Points
from dptraj_opendp.synthesis.streets.canvas import Canvas, Sprinkler
from dptraj_opendp.synthesis.streets.ends import draw_ends
from dptraj_opendp.synthesis.streets.network import Network, lay_out
from dptraj_opendp.synthesis.streets.waypoints import Waypoints
from dptraj_opendp.synthesis.walks import Draw, pilot_size, ranked_shares

NETWORKS: Final = 8
"""Each has its own corners, so together they cover more streets than any one does."""
MAX_CORNERS: Final = 4000
HUBS: Final = 200
"""With the corners, it bounds the time of a network's shortest paths."""
PILOT: Final = 3000
"""Trips that are enough to show where a network puts traffic."""
MAX_CELLS: Final = 400_000
"""Of the paths that are routed at once, which bounds memory."""

_SIGNALS: Final = 150, 800
_SHARPNESS: Final = 0.5, 1.05
"""Powers of the map of traffic, at these trips for each deviation of its noise. The peaks of a weak
map are often no streets, so lines keep to them less. A strong one blurs streets a little."""
_CORNER_POWER: Final = 0.6
"""Corners are denser where there is more traffic, but quiet areas need some too."""
_TOLL_POWER: Final = 0.4
"""A street with ten times the traffic costs two fifths as much."""
_QUIET: Final = 0.01
"""Of a typical street's traffic. Any less costs the same."""
_FIT_RATE: Final = 0.15
"""In logs, the rise in a pixel's toll when a network gives it twice its traffic."""
_CELL_WEIGHT: Final = 0.2
"""What each cell of a path adds to its extent, as a part of the cell's side."""
_STRAIGHT: Final = 0.3
"""Pixels within which a point adds nothing to a line. For too long a line it is a whole one."""


@attrs.frozen(eq=False)
class Router:
    """Networks that are fitted to the maps.

    Attributes:
        sprinkler: Draws points as the map of traffic spreads them.
        stretch: How much longer a routed line is than the straight way by its waypoints.
        peers: The extents of some trips, among which even a single trip has a rank.
    """

    canvas: Canvas
    maps: FineMaps
    sprinkler: Sprinkler
    lengths: Spread
    networks: tuple[Network, ...] = ()
    stretch: float = 1.0
    peers: Floats = attrs.Factory(lambda: np.zeros(0))

    def lines(self, paths: CellPaths, rng: np.random.Generator) -> Iterator[Trajectories]:
        """A line for each path, in order, in pieces."""
        starts, ends = draw_ends(self.canvas, self.maps, paths, rng)

        def piece(task: tuple[Ints, np.random.Generator]) -> Trajectories:
            trips, own = task
            waypoints, _, wanted = self._waypoints(
                paths.take(trips), (starts[trips], ends[trips]), own
            )

            def route(network: Network, part: Ints) -> Lines:
                lines = self._tidied(network.route(waypoints.take(part)))
                # A trip that stands still must not follow its path or a street away from its start.
                lines = lines.shrunk(np.where(wanted[part] < SHORTEST_MOVE, wanted[part], np.inf))
                long = lines.lengths() > wanted[part]
                return lines.straightened(np.where(long, self.canvas.side, 0.0))

            parts = np.array_split(np.arange(len(trips)), len(self.networks))
            lines = Lines.joined(list(map(route, self.networks, parts)))
            return Trajectories(*lines.coordinates(self.canvas.grid.box), lines.offsets)

        # Later pieces are routed while the caller writes an earlier one.
        pieces = np.array_split(np.arange(len(paths)), len(paths.cells) // MAX_CELLS + 1)
        return threaded_map(piece, zip(pieces, rng.spawn(len(pieces)), strict=True), 2)

    def _waypoints(
        self, paths: CellPaths, ends: tuple[Points, Points], rng: np.random.Generator
    ) -> tuple[Lines, Floats, Floats]:
        """With each trip's extent, and the length that it should have: that of the same rank."""
        waypoints = Waypoints(self.sprinkler, paths, ends, rng)
        # Cells that the waypoints skip still show that a trip wandered.
        cell = self.canvas.side * 2**self.canvas.depth
        extents = waypoints.lines.lengths() + _CELL_WEIGHT * cell * paths.lengths
        field = np.append(extents, self.peers)
        shares = ranked_shares(np.zeros(len(field), dtype=np.int64), field, rng)
        wanted = self.lengths.quantile(shares[: len(paths)])
        waypoints.shorten(wanted / self.stretch)
        waypoints.lengthen(wanted / self.stretch)
        return waypoints.lines, extents, wanted

    def _tidied(self, lines: Lines) -> Lines:
        """Without the zigzag from corner to corner, and the points that add nothing."""
        tolerances = np.full(len(lines.sizes), _STRAIGHT * self.canvas.side)
        return lines.smoothed().straightened(tolerances).straightened(tolerances)


def fit_router(
    synopsis: Synopsis,
    maps: FineMaps,
    draw: Draw,
    rng: np.random.Generator,
) -> Router:
    """Fit networks to the map of traffic, on pilot trips from `draw`."""
    from scipy.ndimage import gaussian_filter

    if not (lengths := synopsis.find(TripLengths)):
        raise InvalidArgument("the synopsis has fine maps but lacks the lengths: release it again")
    canvas, (query, answer) = Canvas(synopsis.grid, maps.depth), synopsis.find(TrafficMap)[-1]
    router = Router(canvas, maps, Sprinkler(canvas, maps.traffic), estimate_lengths(lengths[0][1]))

    target = maps.traffic ** np.interp(maps.ends.sum() / answer.deviation, _SIGNALS, _SHARPNESS)
    target /= target.sum()
    typical = np.exp((target * np.log(target)).sum())
    blurred = gaussian_filter(target, 1.0)
    toll = (target / typical + _QUIET) ** -_TOLL_POWER
    density = target**_CORNER_POWER
    each = pilot_size(draw, NETWORKS * PILOT) // NETWORKS
    paths = draw(NETWORKS * each, rng)
    pilots, extents, _ = router._waypoints(paths, draw_ends(canvas, maps, paths, rng), rng)
    networks, stretches = [], []
    # Only the tolls depend on the network before, so the next one is laid out meanwhile.
    layouts = threaded_map(partial(lay_out, canvas, density, MAX_CORNERS), rng.spawn(NETWORKS), 1)
    for done, layout in enumerate(layouts):
        runtime.report("streets", done, NETWORKS)
        networks.append(Network.on(layout, toll, HUBS, rng))
        waypoints = pilots.take(done * each + np.arange(each))
        lines = router._tidied(networks[-1].route(waypoints))
        stretches.append((lines.lengths() + 1) / (waypoints.lengths() + 1))
        excess = gaussian_filter(_traffic(canvas, lines, query.floor), 1.0) - blurred
        toll *= np.exp(_FIT_RATE * np.clip(excess / (blurred + 0.1 * typical), -1, 2))
    stretch = float(np.median(stretches))
    return attrs.evolve(router, networks=tuple(networks), stretch=stretch, peers=extents[:PILOT])


def _traffic(canvas: Canvas, lines: Lines, floor: int) -> Floats:
    """The share of the lines' weight in each pixel, weighed as `TrafficMap` weighs trips."""
    weight = np.repeat(1 / np.maximum(lines.lengths(), floor), lines.sizes)
    moves = np.flatnonzero(lines.steps())
    segment, pixel, length = canvas.along(lines.points[moves], lines.points[moves + 1])
    image = np.bincount(pixel, length * weight[moves][segment], len(canvas.by_code))
    return image.reshape(canvas.shape) / max(image.sum(), 1e-300)
