"""`dptraj synthesize`, `sample` and `demo` as a user meets them."""

import contextlib
import os
import signal
import subprocess
import sys
from importlib import metadata

import polars as pl
import pytest
from command import dptraj
from strategies import METHODS

import dptraj_opendp as dt
from dptraj_opendp import io
from dptraj_opendp.synthesis import generate

COMMAND = [sys.executable, "-m", "dptraj_opendp"]
USUAL = {
    "--bbox": dt.SIMULATED_BOX,
    "--epsilon": 5,
    "--grid": 4,
    "--method": "paper",
    "-o": "out.csv",
}

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")


def synthesize(changes=(), source="city.csv"):
    """The usual command line, with options changed, added or (by None) left out."""
    options = {**USUAL, **dict(changes)}
    words = [str(word) for pair in options.items() if pair[1] is not None for word in pair]
    return ["synthesize", source, *words]


@pytest.fixture(scope="module")
def city():
    return dt.simulate_city(1000)


@pytest.fixture(autouse=True)
def folder(city, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    city.write_csv("city.csv")
    return tmp_path


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("output", "read"), [("o.csv", pl.read_csv), ("o.parquet", pl.read_parquet)]
)
def test_a_run_with_a_negative_box_writes_its_table_and_shows_its_ledger(
    folder, method, output, read
):
    changes = {"--method": method, "-o": output, "--grid": "3x5", "--save-synopsis": "saved"}
    run = dptraj(*synthesize(changes))
    table, synopsis = read(output), dt.load_synopsis("saved")
    assert (run.status, names(folder)) == (0, ["city.csv", output, "saved"])
    assert table.columns == ["trajectory_id", "step", "lon", "lat"]
    assert synopsis.grid == dt.Grid(dt.SIMULATED_BOX, 3, 5)
    assert all(entry.query in run.out for entry in synopsis.ledger.entries)
    assert "ε = 5 (pure differential privacy). The privacy unit is one trajectory" in run.out
    assert f"Wrote {table['trajectory_id'].n_unique():,} synthetic trajectories" in run.out
    assert "--max-trips-per-user" in run.err


def test_user_level_zcdp_with_the_papers_settings():
    changes = {"--epsilon": None, "--rho": 2, "--max-trips-per-user": 3, "--split-gap": "10m"}
    changes |= {"--order": 1, "--tree-share": 0.5, "--level-split": "uniform"}
    run = dptraj(*synthesize({**changes, "--save-synopsis": "saved"}))
    assert all(words in run.out for words in ("Gaussian", "ρ = 2 ", "one user", "at most 3"))
    assert "--max-trips-per-user" not in run.err
    losses = [entry.loss for entry in dt.load_synopsis("saved").ledger.entries]
    assert losses == pytest.approx([0.5, 0.5, 1])


@pytest.mark.parametrize("method", METHODS)
def test_sample_repeats_a_run_from_its_synopsis_and_seed(folder, method):
    drawing = {"--size": 40, "--seed": 5, "--placement": "natural"}
    dptraj(*synthesize({"--method": method, "--save-synopsis": "saved", **drawing}))
    (folder / "city.csv").unlink()
    run = dptraj(
        "sample", "saved", "-o", "again.csv", *(w for pair in drawing.items() for w in pair)
    )
    assert (folder / "again.csv").read_bytes() == (folder / "out.csv").read_bytes()
    assert "Wrote 40 synthetic" in run.out
    assert "ε = 5 " in run.out


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        *(({"--epsilon": bad}, "epsilon must be") for bad in ("0", "-1", "nan", "inf")),
        ({"--epsilon": "much"}, "--epsilon"),
        ({"--epsilon": None}, "budget is missing"),
        ({"--rho": 1}, "give the budget"),
        ({"--delta": 2}, "delta must be"),
        ({"--bbox": None}, "never from the data"),
        ({"--bbox": "-30,30,-31,31"}, "inverted"),
        ({"--bbox": "1,2,3"}, "four numbers"),
        ({"--bbox": "0,0,nan,1"}, "finite"),
        ({"--grid": "0"}, "from 1"),
        ({"--grid": "fine"}, "ROWSxCOLUMNS"),
        ({"--grid": 500, "--order": 5}, "past the limit of 20,000,000"),
        ({"--order": 0}, "order must be"),
        ({"--size": -1}, "size must be"),
        ({"--split-gap": "10m"}, "--max-trips-per-user"),
        ({"--split-gap": "soon", "--max-trips-per-user": 2}, "such as 90s"),
        ({"--max-trips-per-user": 0}, "from 1"),
        ({"--method": "fitted", "--tree-share": 0.5}, "needs --method paper"),
        ({"-o": None}, "--output"),
        ({"-o": "out.xyz"}, ".csv"),
        ({"-o": "nowhere/out.csv"}, "folder"),
        ({"-o": "city.csv"}, "input"),
        ({"--save-synopsis": "out.csv"}, "another output"),
        ({"--save-synopsis": "city.csv"}, "also an input"),
    ],
)
def test_bad_parameters_are_refused_in_one_line_before_data_is_read(
    folder, monkeypatch, changes, cause
):
    monkeypatch.setattr(io, "read", lambda *_, **__: pytest.fail("the data was read"))
    run = dptraj(*synthesize(changes))
    (line,) = run.err.splitlines()
    assert (run.status, run.out, names(folder)) == (2, "", ["city.csv"])
    assert line.startswith("Error: ")
    assert cause in line


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (synthesize(source="missing.csv"), "missing.csv"),
        (["sample", "city.csv", "-o", "out.csv"], "not a synopsis"),
        (["sample", "missing", "-o", "out.csv"], "check the path"),
        (["demo", "--epsilon", "0"], "epsilon must be"),
        (["demo", "--trips", "0"], "trips must be"),
        (["demo", "--trips", "9", "-o", "city.csv"], "cannot create the folder"),
    ],
)
def test_bad_input_ends_in_one_line(folder, arguments, cause):
    run = dptraj(*arguments)
    (line,) = run.err.splitlines()
    assert (run.status, names(folder)) == (2, ["city.csv"])
    assert cause in line


@pytest.mark.parametrize("output", ["out.csv", "out.parquet"])
def test_a_failure_while_writing_keeps_the_old_file(folder, monkeypatch, output):
    real_batches = generate.sample_batches

    def one_batch_then_a_full_disk(*arguments, **options):
        yield next(real_batches(*arguments, **options))
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(generate, "sample_batches", one_batch_then_a_full_disk)
    (folder / output).write_text("old")
    run = dptraj(*synthesize({"-o": output}))
    (kept,) = folder.glob("dptraj-*.synopsis")
    assert (run.status, names(folder)) == (2, ["city.csv", kept.name, output])
    assert "No space left" in run.err
    assert (folder / output).read_text() == "old"


@pytest.mark.usefixtures("short_fits")
def test_the_demo_runs_the_whole_job_and_says_that_it_is_simulated(folder):
    run = dptraj("demo", "--trips", 2000)
    demo = folder / "dptraj-demo"
    assert run.status == 0
    assert names(demo) == ["city.synopsis", "report.html", "simulated_city.csv", "synthetic.csv"]
    assert all(words in run.out for words in ("made-up city", "Privacy ledger", "trip error"))
    assert all(words in run.out for words in ("fine map of traffic", "hour of the day"))
    assert "<h1>Simulated city" in (demo / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("command", [[], ["synthesize"], ["sample"], ["evaluate"], ["demo"]])
def test_help_imports_nothing_heavy(command):
    words = [sys.executable, "-X", "importtime", *COMMAND[1:], *command, "--help"]
    run = subprocess.run(words, capture_output=True, encoding="utf-8", errors="replace", check=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in run.stderr.splitlines()}
    assert run.stdout.startswith("Usage: dptraj")
    assert "click" in imported
    assert not imported & {"attrs", "numpy", "opendp", "polars", "rich", "scipy"}


def test_the_help_does_not_wait_for_the_version_or_for_tempfile():
    words = [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"]
    run = subprocess.run(words, capture_output=True, encoding="utf-8", errors="replace", check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert not imported & {"importlib.metadata", "tempfile"}


def test_the_version_is_that_of_the_installed_package():
    run = dptraj("--version")
    assert run == (0, f"dptraj, version {metadata.version('dptraj-opendp')}\n", "")


@posix_only
@pytest.mark.parametrize(
    ("stop", "stage", "changes"),
    [
        ("SIGINT", b"Drawing noise", {"--grid": 60, "--order": 3}),
        ("SIGTERM", b"Drawing noise", {"--grid": 60, "--order": 3}),
        ("SIGINT", b"Generating", {"--size": 10**9, "-o": "out.parquet"}),
        ("SIGTERM", b"Generating", {"--size": 10**9}),
    ],
)
def test_a_signal_during_the_progress_bar_ends_the_run_cleanly(
    folder, tmp_path_factory, stop, stage, changes
):
    temporary = tmp_path_factory.mktemp("temporary")
    terminal, its_end = os.openpty()
    process = subprocess.Popen(
        [*COMMAND, *synthesize(changes)],
        stdout=its_end,
        stderr=its_end,
        env={**os.environ, "TERM": "xterm", "TMPDIR": str(temporary)},
        # A shell's background jobs inherit an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(its_end)
    shown, sent = b"", False
    try:
        with contextlib.suppress(OSError):  # Linux reports the terminal's end as an error.
            while len(shown) < 100_000 and (more := os.read(terminal, 4096)):
                shown += more
                if stage in shown and not sent:
                    process.send_signal(getattr(signal, stop))
                    sent = True
        assert process.wait(60) == 130
    finally:
        process.kill()
        os.close(terminal)
    assert b"Interrupted. No file was left half written." in shown
    assert b"Traceback" not in shown
    assert names(folder) == ["city.csv"]
    assert [path.suffix for path in temporary.iterdir()] == [".synopsis"] * (stage == b"Generating")


def test_the_help_starts_with_an_example_and_groups_the_options():
    lines = [line.strip() for line in dptraj("synthesize", "--help").out.splitlines()]
    headings = ["Example", "Privacy", "Area and method", "Output", "Reading", "Engine", "Options"]
    assert [line[:-1] for line in lines if line[:-1] in headings] == headings
    assert lines[lines.index("Options:") + 1].startswith("-h, --help")
