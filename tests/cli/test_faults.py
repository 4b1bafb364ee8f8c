"""Faults of the machine, and extreme budgets, end in one line and the right status."""

import json
import os
import subprocess
import sys
from pathlib import Path

import opendp.prelude as dp
import pytest
from command import dptraj

import dptraj_opendp as dt

STORED = Path(__file__).parents[1] / "stored" / "v2_plain.synopsis"
NOTHING = dt.Trajectories.from_lists([])


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs a POSIX shell and /dev/full")
@pytest.mark.parametrize(
    "command",
    [
        "{} audit --release {} --json report.json >&-",
        "{} audit --release {} --json report.json >/dev/full",
        "trap '' XFSZ; ulimit -f 1; {} describe {} --markdown >half.md",
    ],
)
def test_standard_output_that_is_lost_is_status_2_and_files_are_still_written(command, tmp_path):
    line = command.format(f"'{sys.executable}' -u -m dptraj_opendp", f"'{STORED}'")
    run = subprocess.run(
        line, shell=True, cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert (run.returncode, run.stderr.count("\n"), "standard output" in run.stderr) == (2, 1, True)
    if "--json" in command:
        assert json.loads((tmp_path / "report.json").read_text("utf-8"))["passed"]


def test_huge_budgets_run_and_are_described(tmp_path):
    approximate = dp.approximate(dp.max_divergence())
    for name, measure, budget, delta in (
        ("huge", approximate, 1e5, 1e-6),
        ("pure", dp.max_divergence(), 400.0, None),
        ("usual", approximate, 1.0, 1e-6),
    ):
        step = dt.make_dptraj(
            *dt.trajectories_space(), measure, (0, 0, 1, 1), budget, delta=delta, grid=1
        )
        dt.release(step, NOTHING).save(tmp_path / name)

    def epsilon(*names):
        described = dptraj("describe", "--json", *(tmp_path / name for name in names))
        return json.loads(described.out)["composed"]["epsilon"]

    assert 5e4 < epsilon("huge") <= 1e5
    assert epsilon("pure", "usual") == pytest.approx(401)
    assert epsilon("huge", "usual") is None  # OpenDP converts no such ρ, so only that is stated.


def test_a_damaged_or_unwritable_cache_only_costs_a_compilation(tmp_path):
    pytest.importorskip("numba")
    (tmp_path / "loops.py").write_text(
        "from dptraj_opendp.synthesis.roads.compiled import compiled\n"
        "@compiled\ndef twice(x): return 2 * x\nprint(twice(21))"
    )
    cache = tmp_path / "cache"

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
        return subprocess.check_output([sys.executable, tmp_path / "loops.py"], env=environment)

    assert run().strip() == b"42"
    index, code = (next(cache.rglob(pattern)) for pattern in ("*.nbi", "*.nbc"))
    index.write_bytes(b"")
    code.unlink()
    code.mkdir()  # Not even root can write a file of this name now.
    assert run().strip() == b"42"
