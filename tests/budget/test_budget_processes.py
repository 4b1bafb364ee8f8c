"""Real processes that race, are killed or run out of disk never spend more than is recorded."""

import os
import subprocess
import sys

import pytest

import dptraj_opendp as dt

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals and limits")

PROGRAM = """
import os, pathlib, resource, signal, sqlite3, sys, time
from dptraj_opendp import io
from dptraj_opendp.budget import file
from dptraj_opendp.cli import main
from dptraj_opendp.core.measurements import noise

label, fault = sys.argv[1:]

def before(owner, name, action):
    real = getattr(owner, name)
    setattr(owner, name, lambda *a, **k: (action(), real(*a, **k))[1])

def die():
    os.kill(os.getpid(), signal.SIGKILL)

def fill():
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))

def die_at_commit():
    class Dying(sqlite3.Connection):
        def execute(self, statement, *values):
            super().execute("PRAGMA cache_size = 1")  # Changed pages then reach the file early.
            return die() if statement == "COMMIT" else super().execute(statement, *values)
    connect = sqlite3.connect
    sqlite3.connect = lambda *a, **k: connect(*a, **k, factory=Dying)

def wait_for_all():
    pathlib.Path(f"{label}.ready").touch()
    deadline = time.monotonic() + 300
    while len(list(pathlib.Path().glob("*.ready"))) < 8 and time.monotonic() < deadline:
        time.sleep(0.01)

before(noise, "draw", pathlib.Path(f"{label}.noise").touch)
before(*{
    "race": (file, "charge", wait_for_all),
    "killed reading": (io, "read", die),
    "killed charging": (file, "charge", die_at_commit),
    "killed drawing": (noise, "draw", die),
    "killed storing": (file, "store", die_at_commit),
    "killed writing": (io, "write", die),
    "full charging": (file, "charge", fill),
    "full storing": (file, "store", fill),
    "full writing": (io, "write", fill),
}[fault])
main(["synthesize", "trips.parquet", "--bbox=-30.12,30,-30,30.1", "--method=paper", "--size=500",
      "--budget=budget", f"--label={label}", f"--output={label}.csv"])
"""


@pytest.fixture
def budget(tmp_path):
    dt.simulate_city(40).write_parquet(tmp_path / "trips.parquet")
    return dt.Budget.create(tmp_path / "budget", 3, privacy_unit="trajectory", releases=3)


def start(folder, label, fault):
    command = [sys.executable, "-c", PROGRAM, label, fault]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)


def stems(folder, suffix):
    return sorted(file.stem for file in folder.glob(f"*.{suffix}"))


def test_eight_processes_that_race_for_room_for_three_give_three_releases(budget, tmp_path):
    """All eight have found room and read the data before any of them charges."""
    runs = [start(tmp_path, f"run{number}", "race") for number in range(8)]
    said = [run.communicate()[0] for run in runs]
    assert sorted(run.returncode for run in runs) == [0] * 3 + [3] * 5, said
    labels = sorted(each["label"] for each in budget.status()["releases"])
    assert stems(tmp_path, "noise") == stems(tmp_path, "csv") == labels


@pytest.mark.parametrize(
    ("fault", "status", "recorded"),
    [
        ("killed reading", -9, []),
        ("killed charging", -9, []),
        ("killed drawing", -9, ["unfinished"]),
        ("killed storing", -9, ["unfinished"]),
        ("killed writing", -9, ["released"]),
        ("full charging", 2, []),
        ("full storing", 2, ["unfinished"]),
        ("full writing", 2, ["released"]),
    ],
)
def test_a_fault_at_any_stage_leaves_a_true_record(budget, tmp_path, fault, status, recorded):
    run = start(tmp_path, "week", fault)
    said = run.communicate()[0]
    assert (run.returncode, b"Traceback" in said) == (status, False), said
    assert [each["status"] for each in budget.status()["releases"]] == recorded
    assert len(stems(tmp_path, "noise")) <= len(recorded)
    assert stems(tmp_path, "csv") == []
    table = dt.simulate_city(40).drop("user_id")
    with pytest.warns(dt.WeakSignalWarning):
        dt.synthesize(table, dt.SIMULATED_BOX, budget=budget, label="next", method="paper", grid=1)
    assert budget.status()["spent"]["epsilon"] == pytest.approx(len(recorded) + 1)
