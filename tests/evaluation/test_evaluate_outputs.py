"""`evaluate` and `dptraj evaluate` as a user meets them."""

import base64
import io
import json
import re
from datetime import UTC, datetime
from html.parser import HTMLParser

import attrs
import numpy as np
import polars as pl
import pytest
from command import dptraj
from strategies import BOX

from dptraj_opendp import SIMULATED_BOX, Box, Grid, Trajectories, simulate_city
from dptraj_opendp.evaluation import charts, evaluate, streets
from dptraj_opendp.evaluation.maps import MapCounter
from dptraj_opendp.evaluation.metrics import MAP_SCORES, SCORES
from dptraj_opendp.evaluation.report import yardstick
from dptraj_opendp.evaluation.tables import gather, score
from dptraj_opendp.io import ReadOptions, read

AREA = ["--bbox", str(SIMULATED_BOX), "--grid", "8x6"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def tables():
    return simulate_city(400), simulate_city(410, seed=1)


@pytest.fixture(autouse=True)
def folder(tables, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables[0].write_csv("real.csv")
    tables[1].write_parquet("synthetic.parquet")
    return tmp_path


def test_a_table_scores_perfectly_against_itself_in_another_library(tables):
    metrics = evaluate(tables[0], tables[0].to_pandas(), SIMULATED_BOX.edges, 8)
    assert [getattr(metrics, each.field) for each in SCORES] == [each.best for each in SCORES]
    assert (metrics.real_size, len(metrics.top_cells)) == (400, 20)


def test_reading_options_apply_to_the_real_side_alone(tables):
    renamed, options = tables[0].rename({"lon": "across"}), ReadOptions(lon_column="across")
    expected = evaluate(*tables, SIMULATED_BOX)
    assert evaluate(renamed, tables[1], SIMULATED_BOX, options=options) == expected
    renamed.write_csv("real.csv")
    assert (
        dptraj("evaluate", "real.csv", "synthetic.parquet", *AREA, "--lon-column", "across").status
        == 0
    )


def test_shards_score_as_the_whole_does():
    whole = Trajectories.from_lists(np.random.default_rng(0).uniform(-4, 8, (900, 2, 2)).tolist())
    shards = [whole.take(part) for part in np.split(np.arange(900), [0, 200])]
    sides = [
        gather(shards, Grid(BOX, 4, 4), MapCounter(BOX), as_lines=lines) for lines in (False, True)
    ]
    found, expected = score(*sides), evaluate(whole, whole, BOX, 4)
    assert found.map_traffic == pytest.approx(expected.map_traffic)
    assert attrs.evolve(found, map_traffic=expected.map_traffic) == expected
    assert len(sides[1].routes) == 300
    assert BOX.contains(sides[1].routes.x, sides[1].routes.y).all()


def test_the_terminal_the_json_and_the_page_agree_with_the_library(tables, folder):
    files = ["--json", "out.json", "--html", "out.html"]
    run = dptraj("evaluate", "real.csv", "synthetic.parquet", *AREA, *files)
    metrics = evaluate(*tables, SIMULATED_BOX, (8, 6))
    saved, page = json.loads((folder / "out.json").read_text()), Page(folder / "out.html")
    for field, label, *_ in (*SCORES, *MAP_SCORES):
        assert saved[field] == getattr(metrics, field)
        assert f"{saved[field]:.4f}" in run.out
        assert f"{label}{saved[field]:.4f}" in page.text
    assert [tuple(share.values()) for share in saved["top_cells"]] == list(metrics.top_cells)
    assert all("not for release" in text for text in (run.out, saved["notice"], page.text))
    assert "Warning" not in run.err


def test_the_page_loads_nothing_and_users_text_stays_text(folder):
    name, title = "a&amp;b 'x'.csv", '</title><script>alert("x")</script>'
    (folder / "real.csv").rename(name)
    dptraj("evaluate", name, "synthetic.parquet", *AREA, "--html", "out.html", "--title", title)
    page = Page(folder / "out.html")
    tags = [tag for tag, _ in page.tags]
    assert name in page.text
    assert page.text.count(title) == 2
    assert (tags.count("script"), tags.count("svg"), tags.count("polyline")) == (0, 16, 600)
    links = [
        value for _, found in page.tags for key, value in found.items() if key in ("src", "href")
    ]
    assert [link[:15] for link in links] == ["data:image/png;"] * 8


def test_the_heat_map_is_a_png_with_north_up():
    image = pytest.importorskip("matplotlib.image")
    svg = charts.heat_map(np.array([[1.0, 0, 0], [0, 0, 0]]), "")
    pixels = image.imread(io.BytesIO(base64.b64decode(svg.split("base64,")[1].split('"')[0])))
    assert (pixels.min(axis=2) < 1).tolist() == [[False] * 3, [True, False, False]]


def test_the_page_has_the_yardstick_and_the_days_profile_on_the_named_clock(tables, folder):
    at_noon = pl.lit(datetime(2024, 1, 1, 12, tzinfo=UTC))
    tables[0].with_columns(timestamp=at_noon).write_csv("real.csv")
    tables[1].drop("timestamp").write_parquet("synthetic.parquet")
    options = [*AREA, "--timezone", "Asia/Tokyo", "--html", "out.html"]
    assert "Warning" not in dptraj("evaluate", "real.csv", "synthetic.parquet", *options).err
    text = Page(folder / "out.html").text
    shares = re.findall(r"real: ([\d.]+)%", text.split("The day's profile")[1])[:24]
    assert shares == ["0.00"] * 21 + ["100.00", "0.00", "0.00"]
    assert "Hours are in Asia/Tokyo. The synthetic side has no times." in text
    halves = yardstick(read("real.csv").data, Grid(SIMULATED_BOX, 8, 6), MapCounter(SIMULATED_BOX))
    assert f"{halves.traffic:.4f} ({halves.metrics.map_traffic:.4f} as lines)" in text
    assert f"{halves.metrics.trip_error:.4f}" in text


def test_the_halves_share_no_trip_and_are_equal_in_size_over_any_shards():
    box = Box(0, 0, 9000, 1000, planar=True)
    shards = [Trajectories.from_lists([[(x, 5)], [(-1, -1)]]) for x in range(0, 9000, 900)]
    metrics = yardstick(shards, Grid(box, 1, 2), MapCounter(box)).metrics
    assert (metrics.real_size, metrics.synthetic_size) == (5, 5)
    assert metrics.map_ends == pytest.approx(np.log(2))
    assert yardstick(shards[:1], Grid(box, 1, 2), MapCounter(box)) is None


def test_the_close_up_is_of_the_busiest_square():
    shares = np.zeros((200, 300))
    shares[10, 10], shares[100, 200], shares[149, 249] = 3, 2, 2
    assert streets._busiest(shares) == (slice(100, 150), slice(200, 250))


def test_a_box_at_another_scale_says_so(folder):
    files = ["--json", "out.json", "--html", "out.html"]
    run = dptraj("evaluate", "real.csv", "synthetic.parquet", "--bbox=-32,29,-29,31", *files)
    assert json.loads((folder / "out.json").read_text())["map_scale"] == 2
    assert "multiplied by 2." in run.out
    assert "pixel of 200 m" in Page(folder / "out.html").text.split("Where trips")[0]


def test_undefined_metrics_are_null_and_the_page_still_draws(folder):
    pl.DataFrame({"trajectory_id": [0], "lon": [500.0], "lat": [500.0]}).write_csv("one.csv")
    area = ["--planar", "--bbox", "0,0,1000,1000", "--grid", "1"]
    run = dptraj(
        "evaluate", "one.csv", "one.csv", *area, "--json", "out.json", "--html", "out.html"
    )
    assert "n/a" in run.out
    assert json.loads((folder / "out.json").read_text())["fp_avre"] is None
    assert "nan" not in str(
        [found for tag, found in Page(folder / "out.html").tags if tag != "image"]
    )


def test_a_sample_of_another_size_points_to_rescaling(tables):
    tables[0].filter(pl.col("trajectory_id") < 100).write_csv("few.csv")
    assert "--rescale" in dptraj("evaluate", "real.csv", "few.csv", *AREA).err
    assert "--rescale" not in dptraj("evaluate", "real.csv", "few.csv", *AREA, "--rescale").err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "--bbox"),
        (["--bbox", "0,0,1,1"], "no real trajectory has a point in the box"),
        (["--bbox", "0,0,1,1", "--html", "out.html"], "no real trajectory"),
        ([*AREA, "--timezone", "<b>"], "is unknown"),
        ([*AREA, "--grid", "fine"], "--grid must be"),
        ([*AREA, "--html", "real.csv"], "also an input"),
        ([*AREA, "--json", "synthetic.parquet"], "also an input"),
        ([*AREA, "--json", "out", "--html", "out"], "another output"),
        ([*AREA, "--html", "nowhere/out.html"], "create its folder"),
    ],
)
def test_misuse_ends_in_one_line_and_writes_nothing(folder, options, cause):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    run = dptraj("evaluate", "real.csv", "synthetic.parquet", *options)
    assert run.status == 2
    assert cause in run.err.splitlines()[-1]
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
