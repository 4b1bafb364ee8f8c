"""The pytest plugin, in sessions of their own. They load it by name, with or without an install."""

import json
import os
import subprocess
import sys
from xml.etree import ElementTree

import pytest

PLUGIN = "dptraj_opendp.audit.pytest_plugin"
SUITE = """
import numpy as np, pytest
from dptraj_opendp.audit import Report, assert_no_violation, audit_game, audit_sensitivity
from dptraj_opendp.audit.results import recorded

@pytest.fixture
def prepared():
    return audit_sensitivity(len, pairs=[([], [1])], d_out=1, name="<b>count</b>")

def test_sound(prepared):
    assert_no_violation(audit_game(lambda bit: 0, 0, 1, epsilon=2, delta=1e-9, trials=4000))

def test_broken():
    assert_no_violation(audit_game(lambda bit: bit, 0, 1, epsilon=1, trials=400))

def test_doubtful():
    assert audit_game(lambda bit: bit, 0, 1, epsilon=2.4, trials=100).passed

def test_whole():
    @recorded
    def audit():
        checks = (audit_sensitivity(len, pairs=[([], [1])], d_out=1, name="part"),)
        return Report(
            subject="whole", quantity="rho", claimed=3, lower_bound=0, alpha=0.5, checks=checks
        )
    audit()
"""


def session(folder, source, *options):
    (folder / "test_it.py").write_text(source, encoding="utf-8")
    settings = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": "", "PYTHONUTF8": "1"}
    return subprocess.run(
        [sys.executable, "-m", "pytest", "-p", PLUGIN, *options],
        cwd=folder,
        env=os.environ | settings,
        capture_output=True,
        encoding="utf-8",
    )


@pytest.mark.parametrize("workers", [[], ["-p", "xdist.plugin", "-n", "2"]], ids=["alone", "xdist"])
def test_every_audit_reaches_the_table_the_junit_file_and_the_reports(workers, tmp_path):
    done = session(tmp_path, SUITE, "--junitxml=junit.xml", "--dp-audit-report=a/b", *workers)
    assert "1 failed, 3 passed, 1 warning" in done.stdout
    assert "test_it.py:17: AuditWarning: leans toward a violation" in done.stdout
    table = done.stdout.partition(" privacy audits ")[2].partition("Wrote")[0].splitlines()[2:]
    document = json.loads((tmp_path / "a/b/audit.json").read_text("utf-8"))
    broken, doubtful = (f"{check['lower_bound']:.4g}" for check in document["checks"][:2])
    assert [" ".join(line.split()).removeprefix("test_it.py::") for line in table] == [
        f"test_broken: distinguishing game epsilon 1 {broken} violation",
        f"test_doubtful: distinguishing game epsilon 2.4 {doubtful} leans toward a violation",
        "test_sound: <b>count</b> distance 1 1 no violation found",
        "test_sound: distinguishing game epsilon 2, delta 1e-09 0 no violation found",
        "test_whole: whole rho 3 0 no violation found",
    ]
    cases = ElementTree.parse(tmp_path / "junit.xml").iter("testcase")
    found = {case.get("name"): [p.get("value") for p in case.iter("property")] for case in cases}
    assert found["test_sound"] == [
        "<b>count</b>: distance 1, at least 1: no violation found",
        "distinguishing game: epsilon 2, delta 1e-09, at least 0: no violation found",
    ]
    assert len(found["test_broken"]) == 1
    assert [check["claimed"] for check in document["checks"]] == [1, 2.4, 1, 2, 1]
    assert (document["passed"], document["alpha"]) == (False, pytest.approx(0.500003))
    assert "&lt;b&gt;count" in (tmp_path / "a/b/audit.html").read_text("utf-8")


def test_a_session_without_audits_loads_nothing_heavy_and_prints_nothing(tmp_path):
    heavy = {"numpy", "scipy", "polars", "opendp"}
    done = session(tmp_path, f"import sys\ndef test_it(): assert not {heavy} & set(sys.modules)")
    assert (done.returncode, "privacy audits" in done.stdout) == (0, False)


def test_a_folder_that_cannot_be_made_is_refused_before_any_test(tmp_path):
    done = session(tmp_path, "", "--dp-audit-report=test_it.py/reports")
    assert (done.returncode, "another folder" in done.stderr) == (pytest.ExitCode.USAGE_ERROR, True)
