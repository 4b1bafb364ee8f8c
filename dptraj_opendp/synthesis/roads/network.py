"""Roads as a graph.

*Nodes* are the ends of lines and the vertices that lines share, and an *edge* is the part of a line
between two of them. An *arc* is an edge in a direction that may be travelled. *Spots* are the
vertices of each edge and points close together between them: a route may start or end at any.
"""

from __future__ import annotations

from typing import Final, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.ndimage import distance_transform_edt
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import offsets_of, run_starts, spans
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.road_network import Roads
from dptraj_opendp.synthesis.roads.plane import (
    Places,
    Squares,
    densify,
    from_places,
    step_lengths,
    to_places,
)

_SAME_VERTEX: Final = 0.005
"""Metres, to which vertices are rounded when compared. OpenStreetMap stores centimetres."""
_SPACING: Final = 20.0
_MOST_SPOTS: Final = 2**21
"""Beyond the vertices. A larger network has them further apart."""
_SQUARE: Final = 60.0
_MOST_SQUARES: Final = 2**21
_STRIP: Final = 500.0
_CORE: Final = 5000.0
"""Metres of road that all lead to one another, and so are more than a car park."""
_STRAIGHT: Final = 0.85
"""The cosine of the sharpest bend at which a street runs on."""

Records = NDArray[np.void]

_ARC: Final = np.dtype(
    {
        "names": ["to", "way", "street", "length", "leaves", "arrives"],
        "formats": ["i4", "i4", "i4", "f4", "c8", "c8"],
    },
    align=True,
)
"""`way` is twice the edge, plus 1 if backward. Edges that run straight on are one `street`.

The last two are directions, of length 1.
"""
_SPOT: Final = np.dtype([("place", "c8"), ("spot", "i4"), ("edge", "i4")], align=True)


class Graph(NamedTuple):
    """What a search reads. The spots of edge `e` are `spots[e]` to `spots[e + 1] - 1`."""

    # By spot:
    places: Places
    along: Floats
    edge: Ints
    # By edge. `ends` has its two nodes, and edges that connect are of one `piece`:
    spots: Ints
    ends: Ints
    one_way: Mask
    piece: Ints
    # By node, and by arc:
    nodes: Places
    arcs_from: Ints
    arcs: Records
    # The spots in each square:
    squares: Squares
    squares_from: Ints
    by_square: Records


@attrs.frozen(eq=False, repr=False)
class Network:
    """A graph, with what else is known of its parts.

    Attributes:
        x, y: Each spot in the coordinates of the roads.
        vertex: Which spots are vertices of their line.
        steps: From each spot to the next of its edge.
        line: For each edge, its line among the roads.
        cut_off: By edge, whether the bulk of the roads cannot be reached from it, and the reverse.
        clearance: For each square, about how far the nearest road is.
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
        """Of the edges."""
        return self.graph.along[self.graph.spots[1:] - 1]

    def clearance_at(self, places: Places) -> Floats:
        """About how far each place is from the nearest road."""
        return self.clearance[self.graph.squares.locate(places)]


def build_network(roads: Roads) -> Network:
    """Lines connect where they share a vertex, and not where they only cross."""
    places = to_places(roads.box, roads.x, roads.y)
    vertices, offsets, line, ends = _edges(places, roads.offsets)
    total = step_lengths(places[vertices], offsets).sum()
    places, spots, vertex, steps = densify(
        places[vertices], offsets, max(_SPACING, total / _MOST_SPOTS)
    )
    first, last = spots[:-1], spots[1:] - 1
    edge = np.repeat(np.arange(len(line)), np.diff(spots))
    along = np.cumsum(steps) - steps
    along -= along[first][edge]
    x, y = from_places(roads.box, places)
    x[vertex], y[vertex] = roads.x[vertices], roads.y[vertices]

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
    order, found = np.argsort(square, kind="stable"), np.zeros(len(square), _SPOT)
    found["place"], found["spot"], found["edge"] = places[order], order, edge[order]
    clearance = distance_transform_edt((counts == 0).reshape(squares.rows, -1), squares.side)
    graph = Graph(
        places=places,
        along=along,
        edge=edge,
        spots=spots,
        ends=ends,
        one_way=one_way,
        piece=connected_components(links, directed=False)[1][ends[:, 0]].astype(np.int64),
        nodes=nodes,
        arcs_from=offsets_of(np.bincount(origin, minlength=len(nodes))),
        arcs=arcs,
        squares=squares,
        squares_from=offsets_of(counts),
        by_square=found,
    )
    cut_off = _cut_off(links, ends, along[last])
    return Network(roads, graph, x, y, vertex, steps, line, cut_off, np.ravel(clearance))


def _edges(places: Places, offsets: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """The vertices of all edges and their offsets, and each edge's line and two nodes."""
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


def _arcs(ends: Ints, one_way: Mask, inward: Places, lengths: Floats) -> tuple[Ints, Records]:
    """The arcs in the order of the nodes that they leave, and those nodes."""
    edge, side = np.nonzero(np.column_stack([np.ones_like(one_way), ~one_way]))
    order = np.argsort(ends[edge, side], kind="stable")
    edge, side = edge[order], side[order]
    arcs = np.zeros(len(order), _ARC)
    arcs["to"], arcs["way"], arcs["length"] = ends[edge, 1 - side], 2 * edge + side, lengths[edge]
    arcs["street"] = _streets(ends, inward)[edge]
    arcs["leaves"], arcs["arrives"] = inward[edge, side], -inward[edge, 1 - side]
    return ends[edge, side], arcs


def _links(start: Ints, end: Ints, size: int) -> sparse.csr_matrix[np.float64]:
    pairs = start.astype(np.int32), end.astype(np.int32)
    return sparse.csr_matrix((np.ones(len(start)), pairs), shape=(size, size))


def _streets(ends: Ints, inward: Places) -> Ints:
    """Join two edges at a node if each is the other's straightest way on."""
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
    """Islands, and one-way streets that only enter or only leave what the file holds."""
    group = connected_components(links, connection="strong")[1]
    inner = group[ends[:, 0]] == group[ends[:, 1]]
    size = np.bincount(group[ends[:, 0]], lengths * inner, minlength=group.max() + 1)
    core = np.flatnonzero(size[group] >= min(_CORE, size.max()))
    start, end = links.nonzero()
    hub = len(group)
    reached = np.zeros((2, hub + 1), np.bool_)
    for row, (one, other) in enumerate([(end, start), (start, end)]):
        joined = _links(np.append(one, np.full_like(core, hub)), np.append(other, core), hub + 1)
        reached[row, breadth_first_order(joined, hub, return_predecessors=False)] = True
    return ~np.stack([reached[0, ends[:, 1]], reached[1, ends[:, 0]]])
