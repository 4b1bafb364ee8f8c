"""Lines that follow the fine maps."""

import itertools

import attrs
import numpy as np
import polars as pl
import pytest
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

import dptraj_opendp as dt
from dptraj_opendp.evaluation import evaluate
from dptraj_opendp.synopsis.fine_maps import fine_maps
from dptraj_opendp.synthesis.fitted import fitted_model
from dptraj_opendp.synthesis.lines import Polylines
from dptraj_opendp.synthesis.streets import router
from dptraj_opendp.synthesis.streets.ends import draw_ends
from dptraj_opendp.synthesis.streets.network import StreetNetwork, _neighbours, lay_out
from dptraj_opendp.synthesis.streets.raster import Raster
from dptraj_opendp.synthesis.streets.waypoints import turning_cells

BOX = dt.SIMULATED_BOX
EXACT = 30.0  # So that no outcome here turns on the noise.


@pytest.fixture(autouse=True)
def _few_networks(monkeypatch):
    monkeypatch.setattr(router, "NETWORKS", 2)


@pytest.fixture(scope="module")
def city():
    return dt.simulate_city(1500).drop("user_id")


@pytest.fixture(scope="module")
def synopsis(city):
    return dt.synthesize(city, BOX, EXACT, grid=6, detail=True, size=0).synopsis


def test_detail_is_closer_to_the_real_streets_than_natural_placement(city, synopsis):
    fine, coarse = (
        evaluate(city, dt.sample(synopsis, seed=0, detail=detail, placement="natural"), BOX, 6)
        for detail in (None, False)
    )
    assert fine.map_ends < coarse.map_ends * 0.75
    assert fine.map_traffic < coarse.map_traffic * 0.9
    assert fine.map_length < 0.03


@pytest.mark.parametrize("size", [0, 1, 300])
@pytest.mark.usefixtures("short_fits")
def test_the_table_has_whole_trips_in_the_box_and_the_seed_decides_it(synopsis, size, monkeypatch):
    monkeypatch.setattr(router, "MAX_CELLS", 400)
    table = dt.sample(synopsis, size, seed=3)
    assert table.columns == ["trajectory_id", "step", "lon", "lat"]
    assert table["trajectory_id"].unique(maintain_order=True).to_list() == list(range(size))
    assert table.select(
        pl.int_range(pl.len()).over("trajectory_id").eq(pl.col("step")).all()
    ).item()
    assert BOX.contains(table["lon"].to_numpy(), table["lat"].to_numpy()).all()
    assert table.equals(dt.sample(synopsis, size, seed=3))


@pytest.mark.parametrize(
    ("box", "settings"),
    [
        (dt.Box(179.9, -1, 180.1, -0.9), {"epsilon": 1.0, "method": "paper", "grid": 3}),
        (dt.Box(0, 0, 1e6, 1, planar=True), {"rho": 1e-9}),
        (dt.Box(0, 0, 1e-3, 1e-3, planar=True), {"epsilon": 1e9, "grid": (1, 1)}),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.usefixtures("short_fits")
def test_odd_boxes_and_budgets_on_no_data_still_give_trips(city, box, settings):
    options = dt.io.ReadOptions(planar=box.planar)
    extras = {"detail": True, "times": "week", "point_interval": 3600, "options": options}
    outside = city.head(5).with_columns(lon=pl.lit(-5.0))
    table = dt.synthesize(outside, box, size=20, **settings, **extras).table
    assert table["trajectory_id"].n_unique() == 20
    assert box.contains(table["lon"].to_numpy(), table["lat"].to_numpy()).all()
    assert table["timestamp"].null_count() == 0


def test_one_trip_drawn_alone_is_no_longer_than_its_path_suggests(synopsis):
    maps, rng = fine_maps(synopsis), np.random.default_rng(0)
    fitted = router.fit_router(synopsis, maps, fitted_model(synopsis, 50, rng).draw, rng)
    within_a_cell = dt.CellPaths.from_lists(synopsis.grid, [[21]])
    draws = (draw_ends(fitted.raster, maps, within_a_cell, rng) for _ in range(20))
    wanted = [fitted._waypoints(within_a_cell, ends, rng)[2][0] for ends in draws]
    assert max(wanted) < fitted.lengths.quantile(np.array([0.6]))[0]


@pytest.mark.parametrize("points", [[1j], [0, 1, 2, 3], [0, 0, 1, 1j, 1j, 2 + 2j]])
def test_corners_that_make_no_proper_triangles_are_still_connected(points):
    start, end = _neighbours(np.array(points, np.complex64))
    streets = coo_matrix((np.ones(len(start)), (start, end)), shape=(len(points), len(points)))
    assert connected_components(streets, directed=False)[0] == 1


def test_maps_that_were_not_measured_are_refused(synopsis):
    plain = attrs.evolve(synopsis, answers=synopsis.answers[:6])
    with pytest.raises(dt.InvalidArgument, match="holds no fine maps"):
        dt.sample(plain, detail=True)


def test_a_path_keeps_its_turns_and_the_far_end_of_a_return_trip():
    straight, corner, back = [0, 1, 7, 8, 14], [0, 1, 2, 3, 8, 13, 18], [0, 1, 2, 3, 2, 1, 0]
    paths = dt.CellPaths.from_lists(dt.Grid(BOX, 5, 5), [straight, corner, back, [4]])
    assert paths.cells[turning_cells(paths, 1.0)].tolist() == [0, 14, 0, 3, 18, 0, 3, 0, 4]


def test_where_every_corner_is_a_hub_a_leg_is_a_cheapest_way():
    rng, raster = np.random.default_rng(0), Raster(dt.Grid(BOX, 1, 1), 5)
    costs = rng.lognormal(size=raster.shape)
    network = StreetNetwork.on(lay_out(raster, np.ones(raster.shape), 40, rng), costs, 40, rng)
    pairs = np.array(list(itertools.permutations(range(40), 2)))
    middles = pairs[:, 0]
    visits, offsets = network._legs(pairs[:, 0], middles, pairs[:, 1])
    for (start, end), leg in zip(pairs, np.split(visits, offsets[1:-1]), strict=True):
        assert leg[0] == start
        cost = network.cost[leg, [*leg[1:], end]].sum()
        assert cost == pytest.approx(network.cost[start, end], rel=1e-5)


def test_straightening_keeps_ends_and_bends_and_each_lines_own_tolerance():
    bump, kink = [0, 1 + 0.1j, 2], [0, 1 + 5j, 2]
    lines = Polylines(
        np.array([*bump, 9, *bump, 9, *kink], np.complex64), np.array([0, 3, 4, 7, 8, 11])
    )
    assert lines.straightened(np.array([1.0, 0, 0, 9, 1])).sizes.tolist() == [2, 1, 3, 1, 3]
