"""Routes on small networks, drawn in metres."""

from itertools import pairwise

import numpy as np
import polars as pl
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from dptraj_opendp import Box, Grid, Trajectories
from dptraj_opendp.core.data.grid import pixel_grid
from dptraj_opendp.core.data.tracks import TICKS
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import TrafficMap
from dptraj_opendp.road_network import Roads
from dptraj_opendp.synthesis.roads import router as routing
from dptraj_opendp.synthesis.roads.reference_lines import Scales
from dptraj_opendp.synthesis.roads.router import RoadRouter
from dptraj_opendp.synthesis.roads.stage import VolumeCounter

BOX = Box(0, 0, 10_000, 10_000, planar=True)


def router_on(lines, one_way=False, speeds=10.0, mapped=True):
    drawn, each = Trajectories.from_lists(lines), np.ones(len(lines), bool)
    labels = pl.DataFrame({"id": range(len(lines))})
    roads = Roads(
        BOX, drawn.x, drawn.y, drawn.offsets, each * speeds, each & one_way, ~each, labels
    )
    return RoadRouter.on(roads, Scales(250.0, 700.0), mapped, np.random.default_rng(0))


def route(router, *references):
    [routes] = router.routes([Trajectories.from_lists(references)], np.random.default_rng(0))
    return routes


def points(routes):
    return list(
        zip(routes.lines.x.round(6).tolist(), routes.lines.y.round(6).tolist(), strict=True)
    )


def lattice(east=10_000, block=200):
    across, up = range(0, east + 1, block), range(0, 10_001, block)
    return [[(x, y) for y in up] for x in across] + [[(x, y) for x in across] for y in up]


def share_on_roads(routes):
    return routes.lengths[routes.edges >= 0].sum() / routes.lengths.sum()


def test_a_route_has_the_shape_of_its_roads_and_may_end_within_one():
    bend = [(1000, 1000), (1400, 1300), (1800, 1000)]
    routes = route(router_on([bend, [(1800, 1000), (3000, 1000)]]), [(1000, 990), (2400, 1030)])
    assert points(routes)[:3] == bend
    assert points(routes)[3:] == [pytest.approx((2400, 1000), abs=25)]
    assert share_on_roads(routes) == 1


@pytest.mark.parametrize("shared", [True, False])
def test_lines_connect_at_a_shared_vertex_and_not_where_they_cross(shared):
    middle = [(2000, 2000)] * shared
    across, up = [(1000, 2000), *middle, (3000, 2000)], [(2000, 1000), *middle, (2000, 3000)]
    router = router_on([across, up, [(3000, 2000), (2000, 3000)]])
    way = [(2000, 2000)] if shared else [(3000, 2000), (2000, 3000)]
    assert points(route(router, [(1000, 2000), (2000, 2400)]))[1:-1] == way


def test_a_one_way_street_is_not_travelled_backward():
    ring = [(1000, 1000), (1600, 1000), (1600, 1600), (1000, 1600), (1000, 1000)]
    there, back = [(1200, 1000), (1400, 1000)], [(1400, 1000), (1200, 1000)]
    assert len(points(route(router_on([ring], one_way=True), there))) == 2
    assert points(route(router_on([ring], one_way=True), back))[1:-1] == ring[1:]
    assert len(points(route(router_on([ring]), back))) == 2


def test_a_faster_road_is_preferred_and_takes_less_of_the_time():
    start, end = (1000, 1000), (4000, 1000)
    lines = [[start, end], [start, (2500, 1400), end], [end, (5000, 1000)]]
    router = router_on(lines, speeds=np.array([5.0, 25.0, 5.0]))
    routes = route(router, [start, (5000, 1000)])
    assert points(routes)[1] == (2500, 1400)
    assert (routes.lengths / router.effort(routes).clip(1e-9))[:-1] == pytest.approx([25, 25, 5])


WANDERS = {
    "loop": [(2000, 2000), (5000, 2000), (5000, 5000), (2000, 5000), (2000, 2000)],
    "there and back": [(2000, 2000), (7000, 2000), (2000, 2000)],
    "twice round": [(2000, 2000), (4000, 2000), (4000, 4000), (2000, 4000)] * 2,
    "cruise": [(1000 + 600 * (i // 2), 3000 + 1600 * ((i + 1) // 2 % 2)) for i in range(20)],
    "corner": [(1000, 1000), (6000, 1000), (6000, 6000)],
}


@pytest.mark.parametrize("mapped", [True, False])
@pytest.mark.parametrize("name", WANDERS)
def test_a_trip_that_wanders_keeps_its_length_and_shape(name, mapped):
    reference = shapely.LineString(WANDERS[name])
    routes = route(router_on(lattice(), mapped=mapped), WANDERS[name])
    assert routes.lengths.sum() == pytest.approx(reference.length, rel=0.16)
    allowed = max(reference.length / 4 * mapped * (name == "corner"), 1000)
    assert shapely.hausdorff_distance(reference, shapely.LineString(points(routes))) < allowed
    assert share_on_roads(routes) == 1


def test_without_fine_maps_a_motorway_does_not_lure_a_route_from_its_cells():
    motorway = [(0, 1000), (0, 3000), (10_000, 3000), (10_000, 1000)]
    lines = [*lattice(), motorway]
    router = router_on(lines, speeds=np.where(np.arange(len(lines)) == 102, 40, 5), mapped=False)
    assert route(router, [(0, 1000), (10_000, 1000)]).lines.y.max() <= 1000 + 800


def test_a_stretch_with_no_road_near_it_stays_as_it_is():
    beyond = [(6000.5, 1234.25), (8000.25, 4321.5), (6100.125, 7000.75)]
    router = router_on(lattice(east=4000))
    assert points(route(router, beyond)) == beyond
    routes = route(router, [(1010, 1010), *beyond, (1010, 7010)])
    found = points(routes)
    assert found[found.index(beyond[0]) :][:3] == beyond
    assert (
        (found[0][0] % 200) * (found[0][1] % 200)
        == (found[-1][0] % 200) * (found[-1][1] % 200)
        == 0
    )
    assert 0.3 < share_on_roads(routes) < 0.45


def test_a_trip_crosses_from_one_piece_of_a_network_to_the_next():
    pieces = [[(1000, 1000), (4000, 1000)], [(4100, 1000), (8000, 1000)]]
    routes = route(router_on(pieces), [(1000, 1020), (8000, 1020)])
    assert routes.lengths.sum() == pytest.approx(7000, rel=0.03)
    assert 0.9 < share_on_roads(routes) < 1


def test_routes_with_far_more_edges_than_their_lines_have_points_are_whole():
    blocks = [[(x, 1000), (x + 10, 1000)] for x in range(1000, 1600, 10)]
    routes = route(router_on(blocks), *[[(1000, 1000), (1600, 1000)]] * 200)
    assert np.add.reduceat(routes.lengths, routes.lines.offsets[:-1]) == pytest.approx(600)


places = st.tuples(*[st.integers(0, 6).map(lambda n: 400.0 * n)] * 2)
roads = st.lists(places, min_size=2, max_size=4, unique=True)
anywhere = st.tuples(*[st.floats(0, 4000)] * 2)


@given(
    st.lists(st.tuples(roads, st.booleans()), min_size=1, max_size=12),
    st.lists(st.lists(anywhere, min_size=1, max_size=6), min_size=1, max_size=6),
    st.booleans(),
)
def test_on_any_network_no_trip_is_lost_and_each_step_is_lawful(ways, references, mapped):
    lines, one_way = zip(*ways, strict=True)
    router = router_on(lines, one_way=np.array(one_way), mapped=mapped)
    routes = route(router, *references)
    trips, found = routes.lines, np.column_stack([routes.lines.x, routes.lines.y])
    assert len(trips) == len(references)
    assert (trips.lengths > 0).all()
    assert (routes.edges[trips.offsets[1:] - 1] == -1).all()
    for reference, first, last in zip(
        references, trips.offsets[:-1], trips.offsets[1:] - 1, strict=True
    ):
        assert np.hypot(*(found[[first, last]] - [reference[0], reference[-1]]).T).max() < 1500
    for step in np.flatnonzero(routes.edges >= 0):
        line, only_forward = ways[router.network.line[routes.edges[step]]]
        move = shapely.LineString(found[step : step + 2])
        heading = found[step + 1] - found[step]
        assert any(
            shapely.LineString(ends).buffer(1e-3).contains(move)
            and (not only_forward or heading @ np.subtract(ends[1], ends[0]) > 0)
            for ends in pairwise(line)
        )


def test_trips_come_in_order_in_pieces_and_none_is_a_piece_too(monkeypatch):
    monkeypatch.setattr(routing, "MAX_POINTS", 50)
    router, rng = router_on(lattice()), np.random.default_rng(0)
    references = Trajectories.from_lists([[(200.0 * i, 0), (200.0 * i, 3000)] for i in range(20)])
    pieces = list(router.routes([references, Trajectories.from_lists([])], rng))
    starts = np.concatenate([piece.lines.x[piece.lines.offsets[:-1]] for piece in pieces])
    assert starts == pytest.approx(200 * np.arange(20), abs=25)
    assert (len(pieces) > 5, len(pieces[-1].lines)) == (True, 0)


@pytest.mark.parametrize(("deviation", "low", "high"), [(0.02, 0.7, 0.9), (1e6, 0.15, 0.4)])
def test_costs_move_traffic_to_where_a_clear_map_shows_it(deviation, low, high):
    start, end = (1000, 5000), (5000, 5000)
    north = [start, (1000, 5400), (5000, 5400), end]
    router = router_on([[start, end], north, [(800, 5000), start], [end, (5200, 5000)]])
    real = [shapely.LineString(north if i % 5 else [start, end]).segmentize(50) for i in range(500)]
    grid = Grid(BOX, 4, 4)
    query = TrafficMap(grid, 5, np.arange(pixel_grid(grid, 5).size), 1, TICKS)
    counts = query.count(Trajectories.from_lists([line.coords for line in real]))
    references = [[(800, 5000), (3000, 5200), (5200, 5000)]] * 500
    maps = [(query, Answer(query, counts, deviation))]
    fitted = router.fitted(maps, Trajectories.from_lists(references), np.random.default_rng(0))
    assert low <= (route(fitted, *references).lines.lengths == 6).mean() <= high


def test_a_trip_counts_once_on_a_road_at_the_local_hour_when_it_first_enters():
    stem, branch = [(1000, 1000), (3000, 1000), (6000, 1000)], [(3000, 1000), (3000, 3000)]
    router = router_on([stem, branch])
    routes = route(router, [stem[0], stem[2], stem[0]], [stem[0], (2000, 1000)])
    counter = VolumeCounter(router.network, "Asia/Tokyo")
    counter.add(routes, np.where(routes.lines.x < 2500, 0.0, 3600.0))
    lines, table = counter.volumes()
    assert table.select("id", "trips", "h09", "h10").rows() == [
        (0, 2, 2, 0),
        (0, 1, 0, 1),
        (1, 0, 0, 0),
    ]
    assert lines.x.tolist() == [1000, 3000, 3000, 6000, 3000, 3000]
