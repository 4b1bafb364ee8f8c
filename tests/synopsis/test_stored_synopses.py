"""Files that a release wrote open in every later one. Never write these files again."""

from pathlib import Path

import polars as pl
import pytest

import dptraj_opendp as dt
from dptraj_opendp.core.queries import KINDS, UnitQuery

STORED = Path(__file__).parents[1] / "stored"

SUMS = {
    "v1_paper": [410, 403, 260, 364170483],
    "v1_fitted": [221, 265, 272, 247, 285901302, 361546847, 302],
    "v2_plain": [1507, 1543, 1259279185, 1243995714, 1549],
    "v2_detail": [
        384,
        399,
        375,
        363511134,
        449065114,
        429,
        376,
        450,
        504,
        375500377,
        819,
        377479810,
    ],
    "v2_detail_times": [
        1352,
        1318,
        1331,
        1991194884,
        1909306262,
        1407,
        1325,
        1231,
        1081834587,
        2679,
        1104055641,
        1466,
        1194,
    ],
    "v3_detail_times": [
        1542,
        1701,
        1540,
        1293137172,
        1548378443,
        1514,
        1469,
        1583,
        1431,
        1168975016,
        3081,
        1266249583,
        1505,
        2151,
        1288,
    ],
    "v3_users_detail_times": [
        468,
        101417122,
        542,
        116241228,
        540,
        106558610,
        471,
        133657647,
        441,
        86865911,
        387,
        97201121,
        426,
        106778070,
        469,
        108239085,
        466,
        92167340,
        454,
        29334898,
        512,
        80291307,
        430,
        29092664,
        501,
        110936190,
        495,
        105328059,
        488,
        110665756,
    ],
}
GUARANTEES = {
    "v1_paper": "ε = 2 (pure differential privacy). The privacy unit is one trajectory.",
    "v1_fitted": "implies ε = 3 at δ = 1e-06. The privacy unit is one user",
    "v2_plain": "ε = 2 (pure differential privacy). The privacy unit is one trajectory.",
    "v2_detail": "ε = 2 (pure differential privacy). The privacy unit is one trajectory.",
    "v2_detail_times": "ρ = 2 (zero-concentrated differential privacy). The privacy unit is one us",
    "v3_detail_times": "ε = 2 (pure differential privacy). The privacy unit is one trajectory.",
    "v3_users_detail_times": "all were used, and those of heavy users were weighted down.",
}


@pytest.mark.parametrize("path", sorted(STORED.glob("*.synopsis")), ids=lambda path: path.stem)
@pytest.mark.usefixtures("short_fits")
def test_a_stored_synopsis_opens_whole_and_samples(path):
    synopsis = dt.load_synopsis(path)
    assert synopsis.grid.box == dt.Box(-30.12, 30.0, -30.0, 30.1)
    assert [answer.counts.sum() for answer in synopsis.answers] == SUMS[path.stem]
    assert GUARANTEES[path.stem] in synopsis.ledger.guarantee
    table = dt.sample(synopsis, 50, seed=0)
    assert table["trajectory_id"].n_unique() == 50
    assert table.schema.get("timestamp") == (
        pl.Datetime("ms", "Europe/Lisbon") if "times" in path.stem else None
    )
    assert (table["lon"].n_unique() > synopsis.grid.columns) == ("detail" in path.stem)


def test_every_kind_of_query_is_in_a_stored_file():
    synopses = map(dt.load_synopsis, STORED.glob("*.synopsis"))
    asked = [answer.query for each in synopses for answer in each.answers]
    inner = [query.weighting.query for query in asked if isinstance(query, UnitQuery)]
    assert {query.kind for query in asked + inner} == set(KINDS)


def test_a_stored_label_and_period_open():
    provenance = dt.load_synopsis(STORED / "v3_users_detail_times.synopsis").provenance
    assert (provenance.label, provenance.period) == ("autumn", "2023-11-01/2024-01-01")
    assert (provenance.timezone, provenance.starts_at) == ("Europe/Lisbon", "records")
