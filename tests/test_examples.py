"""Each example runs as a user would run it, and a user's program is fully typed."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from pinned_polars import needs_pinned_polars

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
def test_the_example_prints_its_costs_and_a_sample(name, capsys):
    # Noise would have to pass 60 scales to change a line: the false-alarm rate is below 1e-20.
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert [line for line in (*PRINTS[name], "trajectory_id") if line not in printed] == []


def test_mypy_strict_passes_a_users_program_and_catches_misuse(tmp_path):
    pytest.importorskip("mypy")
    misuse = [
        'dt.then_discretize("20x20")',
        "dt.then_bound_per_user()",
        'dt.sample(dt.load_synopsis("file"), placement="random")',
        "dt.make_everything",
    ]
    (tmp_path / "wrong.py").write_text("\n".join(["import dptraj_opendp as dt", *misuse]))
    files = [EXAMPLES / "typed_program.py", "wrong.py"]
    command = [sys.executable, "-m", "mypy", "--strict", "--config-file=", *files]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    errors = [line.split(": ")[0] for line in run.stdout.splitlines() if ": error:" in line]
    assert errors == [f"wrong.py:{line}" for line in range(2, 6)], run.stdout
