"""Build a graph of roads.

*Nodes* are the ends of lines and the vertices that lines share, and an *edge* is the part of a line
between two of them. An *arc* is an edge in a direction that may be travelled. *Snap points* are the
vertices of each edge and points close together between them: a route may start or end at any.
"""

from __future__ import annotations

from typing import Final, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.ndimage import distance_transform_edt
from scipy.sparse.csgraph import connected_components, dijkstra

from dptraj_opendp._geometry import Points, step_lengths
from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import offsets_of, run_starts, spans
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.road_network import Roads
from dptraj_opendp.synthesis.roads.plane import Squares, densify, from_places, to_places

_SAME_VERTEX: Final = 0.005
"""Road vertices are rounded to this many metres to find those that two lines share.

OpenStreetMap stores coordinates to about a centimetre.
"""
_SPACING: Final = 20.0
"""Snap points, at which a route may start or end, are at most this many metres apart on a road.

The value was chosen by judgement. A huge network has them further apart.
"""
_MOST_SNAPS: Final = 2**21
"""At most about this many points are added along the roads for trips to snap to.

A huge network therefore has them further apart.
"""
_SQUARE: Final = 60.0
"""The squares of the spatial index of snap points have a side of at least this many metres."""
_MOST_SQUARES: Final = 2**21
"""The roads' spatial index is a grid of at most about this many squares, to bound memory."""
_STRIP: Final = 500.0
"""Road nodes are numbered in east-west strips that are this many metres wide.

That keeps neighbours close in memory, and affects only the speed.
"""
_LARGE_COMPONENT: Final = 5000.0
"""A strongly connected component with this many metres of road is a main part of the network.

Routes avoid roads that are cut off from every main part. The value is a judgement of what is more
than a car park.
"""
_STRAIGHT: Final = 0.85
"""Two edges that meet can be one street if the cosine of the bend between them is above this."""

Records = NDArray[np.void]
"""This is a NumPy array of structured records, which code compiled by Numba can read."""

_ARC: Final = np.dtype(
    {
        "names": ["to", "way", "street", "length", "leaves", "arrives"],
        "formats": ["i4", "i4", "i4", "f4", "c8", "c8"],
    },
    align=True,
)
"""An arc is a road edge in one direction, and is stored as such a record.

It has the node that it leads `to`, and its `length` in metres. `way` is twice its edge, plus 1 if
it runs backward. Edges that run straight on are one `street`. `leaves` and `arrives` are its
directions at its two ends, as complex numbers of length 1.
"""
_SNAP: Final = np.dtype([("place", "c8"), ("snap", "i4"), ("edge", "i4")], align=True)
"""The spatial index holds each snap point's position, number and edge in such a record."""


class Graph(NamedTuple):
    """This holds the arrays of a road network that the compiled search reads.

    Attributes:
        places: The position of each snap point, in metres on the map.
        along: How far along its edge each snap point is, in metres.
        edge: The edge of each snap point.
        snaps: The snap points of edge `e` are `snaps[e]` to `snaps[e + 1] - 1`.
        ends: The two nodes of each edge.
        one_way: Which edges may be travelled only from their first node to their second.
        component: The connected component of each edge, whatever the directions.
        nodes: The position of each node.
        arcs_from: The arcs that leave node `n` are `arcs_from[n]` to `arcs_from[n + 1] - 1`.
        arcs: A record of the type `_ARC` for each arc.
        squares: The squares of the spatial index.
        squares_from: Where each square's entries start in `by_square`.
        by_square: A record of the type `_SNAP` for each snap point, sorted by square.
    """

    places: Points
    along: Floats
    edge: Ints
    snaps: Ints
    ends: Ints
    one_way: Mask
    component: Ints
    nodes: Points
    arcs_from: Ints
    arcs: Records
    squares: Squares
    squares_from: Ints
    by_square: Records


@attrs.frozen(eq=False, repr=False)
class RoadNetwork:
    """A road network is the graph for the search, with what else is known of its parts.

    Attributes:
        roads: The lines from which it was built.
        graph: The arrays that the search reads.
        x: The longitude (or easting) of each snap point.
        y: The latitude (or northing) of each snap point.
        vertex: Which snap points are vertices of their line.
        steps: The metres from each snap point to the next of its edge.
        line: For each edge, its line among the roads.
        cut_off: Row 0 marks the edges from which no main part of the network can be reached, and
            row 1 those that cannot be reached from one.
        clearance: For each square of the spatial index, about how far the nearest road is.
    """

    roads: Roads
    graph: Graph
    x: Floats
    y: Floats
    vertex: Mask
    steps: Floats
    line: Ints
    cut_off: Mask
    clearance: Floats

    @property
    def lengths(self) -> Floats:
        """Return the length of each edge, in metres."""
        return self.graph.along[self.graph.snaps[1:] - 1]

    def clearance_at(self, places: Points) -> Floats:
        """Return about how many metres each place is from the nearest road."""
        return self.clearance[self.graph.squares.locate(places)]


def build_network(roads: Roads) -> RoadNetwork:
    """Build the graph of roads, which connect at shared vertices and not where they only cross."""
    places = to_places(roads.box, roads.x, roads.y)
    vertices, offsets, line, ends = _edges(places, roads.offsets)
    spacing = max(_SPACING, step_lengths(places[vertices], offsets).sum() / _MOST_SNAPS)
    places, snaps, vertex, steps = densify(places[vertices], offsets, spacing)
    first, last = snaps[:-1], snaps[1:] - 1
    edge = np.repeat(np.arange(len(line)), np.diff(snaps))
    along = np.cumsum(steps) - steps
    along -= along[first][edge]
    x, y = from_places(roads.box, places)
    x[vertex], y[vertex] = roads.box.wrap(roads.x[vertices]), roads.y[vertices]

    nodes = np.zeros(ends.max() + 1, np.complex128)
    nodes[ends] = places[np.column_stack([first, last])]
    inward = places[np.column_stack([first + 1, last - 1])] - nodes[ends]
    inward = np.exp(1j * np.angle(inward))
    one_way = roads.one_way[line]
    origin, arcs = _arcs(ends, one_way, inward, along[last])
    links = _links(origin, arcs["to"], len(nodes))

    squares = Squares.over(roads.box, _SQUARE, _MOST_SQUARES)
    square = squares.locate(places)
    counts = np.bincount(square, minlength=squares.rows * squares.columns)
    order, found = np.argsort(square, kind="stable"), np.zeros(len(square), _SNAP)
    found["place"], found["snap"], found["edge"] = places[order], order, edge[order]
    clearance = distance_transform_edt((counts == 0).reshape(squares.rows, -1), squares.side)
    graph = Graph(
        places=places,
        along=along,
        edge=edge,
        snaps=snaps,
        ends=ends,
        one_way=one_way,
        component=connected_components(links, directed=False)[1][ends[:, 0]].astype(np.int64),
        nodes=nodes,
        arcs_from=offsets_of(np.bincount(origin, minlength=len(nodes))),
        arcs=arcs,
        squares=squares,
        squares_from=offsets_of(counts),
        by_square=found,
    )
    cut_off = _cut_off(links, ends, along[last])
    return RoadNetwork(roads, graph, x, y, vertex, steps, line, cut_off, np.ravel(clearance))


def _edges(places: Points, offsets: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Cut lines into edges, and return their vertices, offsets, lines and pairs of nodes."""
    line = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    distinct, point = np.unique(np.round(places / _SAME_VERTEX), return_inverse=True)
    kept = np.flatnonzero(run_starts(line, point))
    line, point = line[kept], point[kept]
    opens = run_starts(line)
    cuts = np.flatnonzero(opens | np.roll(opens, -1) | (np.bincount(point)[point] > 1))
    first, last = np.stack([cuts[:-1], cuts[1:]])[:, line[cuts[:-1]] == line[cuts[1:]]]
    if not len(first):
        raise InvalidArgument("the roads in the box have no length: export them with more decimals")
    # Numbered strip by strip, neighbours are close in memory, which a search reads faster.
    point += (distinct.imag * (_SAME_VERTEX / _STRIP)).astype(np.int64)[point] * len(distinct)
    order = np.argsort(point[first], kind="stable")
    first, last = first[order], last[order]
    _, ends = np.unique(np.column_stack([point[first], point[last]]), return_inverse=True)
    sizes = last - first + 1
    return kept[spans(first, sizes)], offsets_of(sizes), line[first], ends.reshape(-1, 2)


def _arcs(ends: Ints, one_way: Mask, inward: Points, lengths: Floats) -> tuple[Ints, Records]:
    """Return the node that each directed edge leaves, and its record, both sorted by that node."""
    edge, side = np.nonzero(np.column_stack([np.ones_like(one_way), ~one_way]))
    order = np.argsort(ends[edge, side], kind="stable")
    edge, side = edge[order], side[order]
    arcs = np.zeros(len(order), _ARC)
    arcs["to"], arcs["way"], arcs["length"] = ends[edge, 1 - side], 2 * edge + side, lengths[edge]
    arcs["street"] = _streets(ends, inward)[edge]
    arcs["leaves"], arcs["arrives"] = inward[edge, side], -inward[edge, 1 - side]
    return ends[edge, side], arcs


def _links(start: Ints, end: Ints, size: int) -> sparse.csr_matrix[np.float64]:
    """Return the adjacency matrix of `size` nodes, with a link from each `start` to its `end`."""
    pairs = start.astype(np.int32), end.astype(np.int32)
    return sparse.csr_matrix((np.ones(len(start)), pairs), shape=(size, size))


def _streets(ends: Ints, inward: Points) -> Ints:
    """Group the edges into streets, and return the number of each edge's street.

    Two edges that meet are one street if each is the other's straightest way on. `inward` has the
    direction in which each edge leaves each of its two nodes.
    """
    order = np.argsort(ends.ravel(), kind="stable")
    node, heading = ends.ravel()[order], inward.ravel()[order]
    here = np.arange(len(node))
    partner, best = here.copy(), np.full(len(node), _STRAIGHT)
    for shift in (-4, -3, -2, -1, 1, 2, 3, 4):
        other = np.roll(here, shift)
        straight = np.where(node[other] == node, -(heading * heading[other].conj()).real, 0)
        partner, best = np.where(straight > best, other, partner), np.maximum(straight, best)
    mutual = partner[partner] == here
    joins = _links(order[mutual] // 2, order[partner[mutual]] // 2, len(ends))
    return connected_components(joins, directed=False)[1].astype(np.int64)


def _cut_off(links: sparse.csr_matrix[np.float64], ends: Ints, lengths: Floats) -> Mask:
    """Mark the edges that lead to no main part of the network, and those to which none leads.

    A main part is a large strongly connected component. The marked edges are islands, and one-way
    streets that only enter or only leave the area of the road file.
    """
    group = connected_components(links, connection="strong")[1]
    inner = group[ends[:, 0]] == group[ends[:, 1]]
    size = np.bincount(group[ends[:, 0]], lengths * inner, minlength=group.max() + 1)
    core = np.flatnonzero(size[group] >= min(_LARGE_COMPONENT, size.max()))
    to_core, from_core = (dijkstra(way, indices=core, min_only=True) for way in (links.T, links))
    return np.isinf(np.stack([to_core[ends[:, 1]], from_core[ends[:, 0]]]))
