"""Audit released libraries whose faults are published. `nox -s published_faults` runs this file.

It installs each library in an environment of its own, so pytest collects it only when it is named.
The auditor is told the claim and two inputs, and nothing of the fault.
"""

import functools
import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from dptraj_opendp.audit import assert_no_violation, audit_game

ENVIRONMENTS = {
    "OpenDP 0.14.1": [["opendp==0.14.1"]],
    "OpenDP 0.16.0": [["opendp==0.16.0"]],
    "diffprivlib 0.6.6": [["diffprivlib==0.6.6", "scikit-learn==1.5.2"]],
    "smartnoise-sql 1.0.1": [["smartnoise-sql==1.0.1", "numpy<2"]],
    "smartnoise-synth 1.0.5": [["pandas==2.3.3"], ["--no-deps", "smartnoise-synth==1.0.5"]],
}


class Case(NamedTuple):
    """A function of `mechanisms.py`, two neighbours, and the options of the game."""

    library: str
    mechanism: str
    first: Any
    second: Any
    options: dict


INTEGERS = "integer_laplace", 0, 1, {"epsilon": 0.25, "batch": True, "trials": 4_000_000}
REALS = {"low_bits": False, "trials": 5000}
"""Textbook noise on floats would give these away whatever else is wrong, so it is looked past."""
POINTS = [[0.0, 0.0], [0.1, 0.1]], [[1.0, 0.0], [0.1, 0.1]]
CORNERS = [[0.5, 0.5]] * 99 + [[-1.0, -1.0]], [[0.5, 0.5]] * 99 + [[1.0, 1.0]]
"""Their mean is above zero, so the fault in the lower bound plays no part once they are centred."""
LABELS = [[0.1, 0], [0.5, 1], [0.9, 1]], [[0.1, 0], [0.5, 1], [0.9, 2]]
SQUARE = [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0]]

FOUND = [
    Case("OpenDP 0.14.1", *INTEGERS),  # opendp/opendp#2638
    Case("diffprivlib 0.6.6", "regression_from_zero", *POINTS, REALS),  # IBM's #105
    Case("diffprivlib 0.6.6", "logistic_regression", *LABELS, REALS),  # IBM's #106
    Case("diffprivlib 0.6.6", "float_laplace", 0.0, 1.0, {"trials": 20_000}),  # IBM's #94
    # opendp/smartnoise-sdk#572 and #622
    Case("smartnoise-sql 1.0.1", "median", [0] * 1491 + [1], [0] * 1492 + [1], REALS),
    Case("smartnoise-synth 1.0.5", "covariance", [*SQUARE, [1, 1]], [*SQUARE, [100, 1]], REALS),
]
MISSED = [Case("diffprivlib 0.6.6", "regression_with_intercept", *CORNERS, REALS)]  # IBM's #104
SOUND = [
    Case("OpenDP 0.16.0", *INTEGERS),
    Case("diffprivlib 0.6.6", "regression_around_zero", *POINTS, REALS),
    Case("diffprivlib 0.6.6", "snapping", 0.0, 1.0, {"trials": 20_000}),
]


def title(case):
    return f"{case.library} {case.mechanism}".replace(" ", "-")


@pytest.fixture(scope="module")
def play(tmp_path_factory):
    """A function that audits a case, whose library runs in a process of its own."""

    @functools.cache
    def server(library):
        folder = tmp_path_factory.mktemp("library")
        python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        for arguments in ENVIRONMENTS[library]:
            subprocess.run([python, "-I", "-m", "pip", "install", "-q", *arguments], check=True)
        command = [python, "-I", Path(__file__).with_name("mechanisms.py")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        return servers.enter_context(subprocess.Popen(command, text=True, **pipes))

    def audit(case):
        process = server(case.library)

        def run(data, runs=None):
            print(json.dumps([case.mechanism, data, runs or 1]), file=process.stdin, flush=True)
            answer = json.loads(process.stdout.readline())
            if "error" in answer:
                raise RuntimeError(answer["error"])
            return answer["outputs"] if runs else answer["outputs"][0]

        # The trials are the limit. A time budget that never binds lets the game stop early.
        options = {"epsilon": 1, "seconds": 86_400, "name": case.mechanism} | case.options
        check = audit_game(run, case.first, case.second, **options)
        print(check)
        return check

    with ExitStack() as servers:
        yield audit


@pytest.mark.parametrize("case", FOUND, ids=title)
def test_a_published_fault_is_found(case, play):
    assert play(case).verdict == "violation"


@pytest.mark.xfail(reason="the game is not known to find this fault", raises=AssertionError)
@pytest.mark.parametrize("case", MISSED, ids=title)
def test_a_published_fault_that_is_missed(case, play):
    assert play(case).verdict == "violation"


@pytest.mark.parametrize("case", SOUND, ids=title)
def test_its_sound_counterpart_passes(case, play):
    """False alarms: 1e-6 each."""
    assert_no_violation(play(case))
