"""The tutorial's commands run in an empty folder, and print what the tutorial shows."""

import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import polars as pl
import pytest

TUTORIAL = Path(__file__).parent.parent / "docs" / "tutorial.md"


def without_numbers(text):
    """Return the text with each whole number masked, since noise changes them from run to run."""
    return re.sub(r"\d+", "N", text)


@pytest.mark.skipif(not shutil.which("sh"), reason="the tutorial is written for a POSIX shell")
def test_the_tutorial_runs_as_written(tmp_path):
    """A `sh` block is run, and a `text` block must be part of what the last one printed.

    The audit in it raises a false alarm with probability at most 1e-6.
    """
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "PYTHONUTF8": "1"}
    printed = ""
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", TUTORIAL.read_text("utf-8"), re.DOTALL):
        if kind == "text":
            assert without_numbers(block.strip()) in without_numbers(printed)
            continue
        run = subprocess.run(
            ["sh", "-ec", block],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            encoding="utf-8",
        )
        printed = run.stdout + run.stderr
        assert run.returncode == 0, block + printed

    assert "timestamp" in pl.read_csv(tmp_path / "synthetic.csv", n_rows=1).columns
    statement = (tmp_path / "PRIVACY.md").read_text("utf-8")
    assert "one user" in statement
    assert "2023-Q4" in statement
