"""The released value: immutable, saved and loaded, and a pure source of samples."""

import json
import pickle
import zipfile

import attrs
import numpy as np
import opendp.prelude as dp
import polars as pl
import pytest
from strategies import BOX, METHODS

import dptraj_opendp as dt
from dptraj_opendp.synopsis import file as synopsis_file
from dptraj_opendp.synopsis.methods import as_method
from dptraj_opendp.synthesis import generate

TRIPS = dt.Trajectories.from_lists(
    [[(1, 1), (7, 7)], [(1, 7), (7, 4), (1, 1)], [(7, 1)]] * 200, list(range(300)) * 2
)


@pytest.fixture(scope="module", params=METHODS)
def synopsis(request):
    space, measure = dt.trajectories_space(), dp.max_divergence()
    measurement = dt.make_dptraj(*space, measure, BOX, 1.0, grid=(3, 4), method=request.param)
    return dt.release(measurement, TRIPS)


@pytest.fixture
def file(synopsis, tmp_path):
    synopsis.save(tmp_path / "saved.synopsis")
    return tmp_path / "saved.synopsis"


def rewrite(file, change):
    """Let `change(header, members)` edit the saved archive."""
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members.pop("synopsis.json"))
    change(header, members)
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in {"synopsis.json": json.dumps(header), **members}.items():
            archive.writestr(name, content)


def refusal(file):
    with pytest.raises(dt.InvalidInput) as caught:
        dt.load_synopsis(file)
    assert str(file) in str(caught.value)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def test_no_part_can_be_changed(synopsis):
    parts = [synopsis, synopsis.grid, synopsis.grid.box, synopsis.method, synopsis.ledger]
    parts += [*synopsis.ledger.entries, *synopsis.answers, *(a.query for a in synopsis.answers)]
    for part in parts:
        for name, value in attrs.asdict(part, recurse=False).items():
            assert not isinstance(value, list | dict | set)
            assert not (isinstance(value, np.ndarray) and value.flags.writeable)
            with pytest.raises(AttributeError):
                setattr(part, name, value)
    with pytest.raises(ValueError, match="WRITEABLE"):
        synopsis.answers[0].counts.flags.writeable = True


def test_a_loaded_synopsis_is_equal_and_samples_alike(synopsis, file):
    loaded = dt.load_synopsis(file)
    assert loaded == synopsis
    assert dt.sample(loaded, 50, seed=3).equals(dt.sample(synopsis, 50, seed=3))


@pytest.mark.parametrize("method", METHODS)
def test_every_field_of_the_ledger_survives_saving(method, tmp_path):
    measurement = dt.make_dptraj(
        *dt.trajectories_space("user"),
        dp.approximate(dp.max_divergence()),
        dt.Box(0, 0, 800, 8, planar=True),
        np.float64(2),
        delta=1e-6,
        method=as_method(method, np.int64(1)),
        max_trips_per_user=np.int64(2),
        d_in=3,
    )
    synopsis = dt.release(measurement, TRIPS)
    synopsis.save(tmp_path / "saved")
    assert dt.load_synopsis(tmp_path / "saved") == synopsis
    assert "any 3 users" in synopsis.ledger.guarantee


@pytest.mark.parametrize("placement", ["centre", "natural"])
def test_the_seed_alone_decides_the_sample(synopsis, placement):
    first, again, other = (dt.sample(synopsis, 200, seed=s, placement=placement) for s in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_placement_moves_points_but_not_their_cells(synopsis):
    tables = [dt.sample(synopsis, 200, seed=1, placement=p) for p in ("centre", "natural")]
    cells = [synopsis.grid.locate(t["lon"].to_numpy(), t["lat"].to_numpy()) for t in tables]
    assert cells[0].tolist() == cells[1].tolist()
    assert tables[0]["lon"].n_unique() <= 4 < tables[1]["lon"].n_unique()


@pytest.mark.parametrize("size", [0, 1, 64, 150])
def test_any_size_is_drawn_exactly_across_batches(synopsis, size, monkeypatch):
    monkeypatch.setattr(generate, "BATCH", 64)
    table = dt.sample(synopsis, size, seed=0)
    assert table.columns == ["trajectory_id", "step", "lon", "lat"]
    assert table.filter(step=0)["trajectory_id"].to_list() == list(range(size))
    assert table.equals(table.with_columns(step=pl.int_range(pl.len()).over("trajectory_id")))
    assert table.equals(pl.concat(dt.sample_batches(synopsis, size, seed=0)))


@pytest.mark.parametrize("max_length", [1, 2, 4])
def test_no_path_passes_the_maximum_length(synopsis, max_length):
    assert dt.sample(synopsis, 300, seed=0, max_length=max_length)["step"].max() < max_length


@pytest.mark.parametrize(
    "bad", [{"size": -1}, {"size": 1.5}, {"seed": -1}, {"max_length": 0}, {"placement": "random"}]
)
def test_bad_sampling_arguments_are_refused_by_name(synopsis, bad):
    with pytest.raises(dt.InvalidArgument, match=next(iter(bad))):
        dt.sample(synopsis, **bad)


def test_a_truncated_file_is_refused(file):
    whole = file.read_bytes()
    for size in [*range(0, len(whole), len(whole) // 40), len(whole) - 1]:
        file.write_bytes(whole[:size])
        assert "truncated" in refusal(file)


def test_a_damaged_byte_is_refused_or_changes_nothing(synopsis, file):
    whole, refused = file.read_bytes(), 0
    for position in np.linspace(0, len(whole) - 1, 400).astype(int):
        damaged = bytearray(whole)
        damaged[position] ^= 0x55
        file.write_bytes(damaged)
        try:
            assert dt.load_synopsis(file) == synopsis
        except dt.InvalidInput:
            refused += 1
    assert refused > 200


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "table.csv").write_text("lat,lon\n1,2\n")
    (tmp_path / "pickled").write_bytes(pickle.dumps({"format": "dptraj-synopsis"}))
    np.savez(tmp_path / "arrays.npz", counts=np.arange(3))
    with zipfile.ZipFile(tmp_path / "nested", "w") as archive:
        archive.writestr("synopsis.json", "[" * 100_000)
    for foreign in tmp_path.iterdir():
        assert "not a synopsis" in refusal(foreign)
    assert "check the path" in refusal(tmp_path / "missing")
    assert "check the path" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda h, m: h.update(version=h["version"] + 1), "upgrade"),
        (lambda h, m: h["method"].update(name="neural"), "upgrade"),
        (lambda h, m: h["answers"][0].update(kind="speeds"), "upgrade"),
        (lambda h, m: h.update(format="other"), "not a synopsis"),
        (lambda h, m: h.update(padding="x" * 2**21), "limit"),
        (lambda h, m: h["grid"].update(rows=10**6, columns=10**6), "limit"),
        (lambda h, m: h["grid"].update(rows=5), "damaged"),
        (lambda h, m: h["answers"].pop(), "damaged"),
        (lambda h, m: h["answers"][0].update(deviation=0), "damaged"),
        (lambda h, m: h["ledger"].update(total=-1), "damaged"),
        (lambda h, m: h["ledger"].update(unit="user"), "damaged"),
        (lambda h, m: h["ledger"].update(max_trips_per_user=-2, unit="user"), "damaged"),
        (lambda h, m: h["ledger"].update(epsilon_delta=[]), "damaged"),
        (lambda h, m: h["ledger"]["entries"][0].update(query="\x1b[2J"), "damaged"),
        (lambda h, m: h["provenance"].update(version="\x1b[2J"), "damaged"),
        (lambda h, m: h["provenance"].update(schema="yes"), "damaged"),
        (lambda h, m: m.pop("0/counts.i64"), "damaged"),
        (lambda h, m: m.update({"0/counts.i64": m["0/counts.i64"] + bytes(8)}), "damaged"),
    ],
)
def test_an_edited_file_is_refused_with_its_cause(file, change, cause):
    rewrite(file, change)
    assert cause in refusal(file)


def test_a_file_that_unpacks_past_the_limit_is_refused(file, monkeypatch):
    monkeypatch.setattr(synopsis_file, "MAX_FILE_BYTES", 2**20)
    rewrite(file, lambda header, members: members.update({"0/counts.i64": bytes(2**21)}))
    assert "declares 2,097,152 bytes" in refusal(file)


def test_the_stated_loss_is_rounded_up():
    assert "ε = 1.09862 " in dt.Ledger(entries=(), total=1.0986122, measure="pure").guarantee
    assert "ε = 0.1 " in dt.Ledger(entries=(), total=0.0999999999, measure="pure").guarantee


def test_a_period_that_a_file_could_not_hold_is_refused_before_the_release():
    space, period = dt.trajectories_space(), "2026-01-12\t06:00/2026-01-19"
    with pytest.raises(dt.InvalidArgument, match="FROM/UNTIL"):
        dt.make_dptraj(*space, dp.max_divergence(), BOX, 1.0, period=period)
