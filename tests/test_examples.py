"""Each example runs as a user would run it, and a user's program is fully typed."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from docstrings import check_constructor
from pinned_polars import needs_pinned_polars

import dptraj_opendp as dt

EXAMPLES = Path(__file__).parent.parent / "examples"

PRINTS = {
    "chain_by_hand": ["this many paths: 3", "L1: 3", "cost ε = 0.5", "synopsis costs ε = 1.0"],
    "compose": ["they cost ε = 1.0", "loss: ε = 0.75", "has spent ε = 1.0", "refused one more"],
    "context_query": ["4x4 synopsis cost ε = 0.250", "cost ε = 0.750", "has been exhausted"],
    "polars_context": ["100 a user: ", "unit is one user", "spent ε = 1.000", "refused a second"],
    "private_grid": ["at ε = 0.03125", "A 10x10 grid, at ε = 1.0 in all"],
    "typed_program": ["ε = 1.0", "Trip error: 0."],
}


def test_no_example_is_left_out():
    assert sorted(path.stem for path in EXAMPLES.glob("*.py")) == sorted(PRINTS)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[needs_pinned_polars] * (n == "polars_context")) for n in PRINTS]
)
@pytest.mark.usefixtures("short_fits")
def test_the_example_prints_its_costs_and_a_sample(name, capsys):
    # Noise would have to pass 60 scales to change a line: the false-alarm rate is below 1e-20.
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert [line for line in (*PRINTS[name], "trajectory_id") if line not in printed] == []


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[needs_pinned_polars] * (name == "make_from_polars"))
        for name in dt.__all__
        if name.startswith("make_") and name != "make_from_spark"  # The Spark tests run that one.
    ],
)
def test_a_constructor_documents_its_arguments_and_map_and_its_example_runs(name):
    check_constructor(getattr(dt, name))


@pytest.mark.slow
def test_mypy_strict_passes_a_users_program_and_catches_misuse(tmp_path):
    pytest.importorskip("mypy")
    misuse = [
        'dt.then_discretize("20x20")',
        "dt.then_bound_per_user()",
        'dt.sample(dt.load_synopsis("file"), placement="random")',
        "dt.make_everything",
    ]
    first = "dt.make_split_trips(*dt.trajectories_space(), 1)"
    chained = f"reveal_type(dt.chain({first}, dp.m.then_laplace(3.0)))"
    imports = "import dptraj_opendp as dt, opendp.prelude as dp"
    (tmp_path / "wrong.py").write_text("\n".join([imports, *misuse, chained]))
    files = [EXAMPLES / "typed_program.py", "wrong.py"]
    command = [sys.executable, "-m", "mypy", "--strict", "--config-file=", *files]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    errors = [line.split(": ")[0] for line in run.stdout.splitlines() if ": error:" in line]
    assert errors == [f"wrong.py:{line}" for line in range(2, 6)], run.stdout
    assert 'type is "opendp.mod.Transformation | opendp.mod.Measurement"' in run.stdout
