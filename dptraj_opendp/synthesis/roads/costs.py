"""What roads cost to travel and to stop on, and the landmarks that steer a search."""

from __future__ import annotations

from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.data.trajectories import run_starts
from dptraj_opendp.synthesis.roads.network import Network
from dptraj_opendp.synthesis.roads.plane import extent

START, END, PASS, ENTER, LEAVE = range(5)
"""What a route does at a point. It enters and leaves the roads where the guide goes beyond them."""

_CORNERS: Final = (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j)
BEARINGS: Final = 2 * len(_CORNERS)
_WRONG_WAY: Final = 20
"""Landmarks see one-way streets as dear in reverse, so that all their distances are finite."""
_NO_STOPPING: Final = 60.0
_RIM: Final = 100.0
"""So near to the box's edge, trips do start and end on motorways."""


class Costs(NamedTuple):
    """What a search minimises.

    Attributes:
        rates: Of a metre of each edge. The roads that trips prefer cost about 1.
        bearings: Each node's `landmarks`, under these rates or much the same.
        handicaps: By what a route does at a point and by edge, metres added to their distance.
        tastes: A trip with the whim `w` finds street `s` dearer by `tastes[s + w]`, wrapped round.
            Their number is a power of two.
        radius: How far from a point to look for a road.
    """

    rates: Floats
    bearings: NDArray[np.int32]
    handicaps: Floats
    tastes: Floats
    radius: float


def normalised(network: Network, rates: Floats) -> Floats:
    """Scale rates as `Costs` has them."""
    scaled: Floats = rates / np.average(rates, weights=network.lengths / rates**2)
    return scaled


def handicaps(network: Network, reach: float) -> Floats:
    """Keep routes from starting where they cannot leave, and from ending where they cannot go."""
    places, corner = network.graph.places, extent(network.roads.box)
    east, north = places.real, places.imag
    inset = np.minimum(np.minimum(east, corner.real - east), np.minimum(north, corner.imag - north))
    inland = np.minimum.reduceat(inset, network.graph.spots[:-1]) > _RIM
    fast = _NO_STOPPING * (network.roads.no_stopping[network.line] & inland)
    trap, source = reach * network.cut_off
    return np.stack([trap + fast, source + fast, trap + source, trap, source])


def landmarks(network: Network, rates: Floats) -> NDArray[np.int32]:
    """For each node, its costs to the outermost nodes of its piece, and from them negated.

    By the triangle inequality, going from one node to another costs at least the largest amount by
    which an entry of the first exceeds that of the second (Goldberg and Harrelson's ALT).
    """
    graph, cost = network.graph, rates * network.lengths
    start, end = np.concatenate([graph.ends, graph.ends[:, ::-1]]).T.astype(np.int32)
    cost = np.append(cost, cost * np.where(graph.one_way, _WRONG_WAY, 1))
    size = len(graph.nodes)
    piece = np.zeros(size, np.int64)
    piece[graph.ends] = graph.piece[:, None]
    orders = (np.lexsort(((graph.nodes * corner).real, piece)) for corner in _CORNERS)
    outermost = [order[run_starts(piece[order])] for order in orders]
    columns = []
    for sign, tail, head in ((1, end, start), (-1, start, end)):
        # Built by rows, the matrix does not add up two edges between the same nodes.
        order = np.argsort(tail, kind="stable")
        rows = np.searchsorted(tail[order], np.arange(size + 1)).astype(np.int32)
        links = sparse.csr_matrix((cost[order], head[order], rows), shape=(size, size))
        columns += [sign * dijkstra(links, indices=each, min_only=True) for each in outermost]
    return np.column_stack(columns).clip(-(2**29), 2**29).astype(np.int32)
