import os

import pytest
from io_support import trips

from dptraj_opendp import io
from dptraj_opendp.core.data.grid import Box


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("inputs/porto_train.csv", (998, 47_304)),
        ("inputs/porto_saved_by_excel.csv", (1_993, 97_097)),
        ("inputs/ais_new_york.csv", (295, 8_689)),
        ("inputs/liverpool_bus.csv", (16, 1_533, 8)),
        ("inputs/cabspotting.txt", (1, 5_454)),
        ("inputs/run.gpx", (1, 206)),
        ("inputs/run.geojson", (1, 206)),
        ("inputs/multitrackgpx.gpx", (3, 117)),
        ("inputs/cerknicko-jezero.gpx", (7, 296)),
        ("inputs/opencpn.gpx", (1, 16)),
        ("data/porto.parquet", (13_801, 677_444, 438)),
        ("data/san_francisco.parquet", (464_045, 5_017_840, 536)),
    ],
)
def test_a_real_file_gives_its_counts_with_no_options(real_data, name, counts):
    report = io.read(real_data / name).report
    assert (report.trajectories, report.points, report.users)[: len(counts)] == counts


def test_one_run_is_the_same_in_gpx_and_in_geojson(real_data):
    first, second = (trips(io.read(real_data / f"inputs/run.{s}")) for s in ("gpx", "geojson"))
    assert first == second


def test_geolife_has_the_papers_count_in_the_papers_box():
    folder = os.environ.get("DPTRAJ_GEOLIFE")
    if not folder:
        pytest.skip("set DPTRAJ_GEOLIFE to Geolife's Data folder")
    report = io.read(folder, box=Box(116.148, 39.788, 116.612, 40.093)).report
    assert (report.trajectories_in_box, report.users) == (17_073, 182)
