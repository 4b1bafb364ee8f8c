"""Define the project's checks. Plain `nox` runs all but those that are only on request.

Those are `quick`, `lowest`, `fuzz`, `outside_bounds` and `published_faults`.

Most share one environment, which is kept between runs. Those that need other versions of a
library have their own.
"""

from __future__ import annotations

import functools
import os
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

import nox

nox.options.error_on_external_run = True

SHARED = Path(".nox", "shared").absolute()
SPARK_TESTS = "tests/spark"
POLARS_TESTS = [
    *("tests/core", "tests/ingest", "tests/releases", "tests/test_examples.py"),
    *("tests/io/test_io_frames.py", "tests/io/test_io_times.py", "tests/io/writers"),
]
"""These lean most on what polars does. The session `lowest` runs all the others with it too."""

Run = Callable[..., object]


def shared(session: nox.Session) -> Run:
    """Return a function that runs a tool in the shared environment, which has this package."""
    tools = SHARED / ("Scripts" if os.name == "nt" else "bin")
    run = functools.partial(session.run, external=True)
    if not _installed:
        run(sys.executable, "-m", "venv", str(SHARED))
        run(str(tools / "python"), "-m", "pip", "install", "-q", ".[test,dev]")
        _installed.append(True)
    return lambda tool, *arguments, **options: run(str(tools / tool), *arguments, **options)


_installed: list[bool] = []


@nox.session(python=False, default=False)
def quick(session: nox.Session) -> None:
    """Run a first check: the proofs, and the tests from the command down to the mechanism."""
    folders = ("proofs", "tests/cli", "tests/planning", "tests/test_interface.py")
    shared(session)("pytest", "-q", "-n", "auto", *folders)


@nox.session(python=False)
def lint(session: nox.Session) -> None:
    """Check style, and the layers that keep post-processing away from private data."""
    run = shared(session)
    run("ruff", "check", ".")
    run("ruff", "format", "--check", ".")
    run("lint-imports", env={"PYTHONPATH": "."})


@nox.session(python=False)
def types(session: nox.Session) -> None:
    """Run `mypy --strict` on everything but the tests."""
    shared(session)("mypy")


@nox.session(python=False)
def docs(session: nox.Session) -> None:
    """Build the manual and the API reference in `build/docs`. A broken link fails it."""
    strict = ("--nitpicky", "--fail-on-warning", "--fresh-env", "--quiet")
    shared(session)("sphinx-build", *strict, "--conf-dir", "docs", ".", "build/docs")


@nox.session(python=False)
def proofs(session: nox.Session) -> None:
    """Check the lemmas and the exhaustive small cases, and that no proof is stale or missing."""
    shared(session)("pytest", "-n", "auto", "proofs", *session.posargs)


@nox.session(python=False)
def tests(session: nox.Session) -> None:
    """Run the tests against the installed package and the newest polars."""
    shared(session)("pytest", "-n", "auto", "--ignore", SPARK_TESTS, *session.posargs)


@nox.session
def pinned_polars(session: nox.Session) -> None:
    """Run the tests that lean on polars again, with the version that OpenDP's queries need."""
    session.install(".[test]", "opendp[polars]")
    session.run("pytest", "-n", "auto", *(session.posargs or POLARS_TESTS))


@nox.session(default=False)
def lowest(session: nox.Session) -> None:
    """Run the tests with the lowest version of each library that `pyproject.toml` allows."""
    session.install("uv")
    lowest_allowed = ("--resolution", "lowest-direct", "--python", session.bin + "/python")
    session.run("uv", "pip", "install", "-q", *lowest_allowed, ".[test,geo,plot]")
    session.run("pytest", "-n", "auto", "--ignore", SPARK_TESTS, *session.posargs)


@nox.session(python=False)
def audit(session: nox.Session) -> None:
    """The real mechanism passes its audits, and every broken one is caught."""
    shared(session)("pytest", "-n", "2", "stats_tests", *session.posargs)


@nox.session(default=False)
def outside_bounds(session: nox.Session) -> None:
    """The auditor's bounds agree with jax-privacy's. On request only: it installs JAX."""
    session.install(".", "pytest", "jax-privacy==2.0.0")
    session.run("pytest", "stats_tests/test_outside_agreement.py", *session.posargs)


@nox.session(default=False)
def fuzz(session: nox.Session) -> None:
    """No unit's bytes change how another is read. On request only: it runs for ten minutes."""
    session.install(".", "atheris", "hypothesis", "pyarrow")
    session.run("python", "tests/ingest/fuzz.py", *(session.posargs or ["-max_total_time=600"]))


@nox.session(default=False)
def published_faults(session: nox.Session) -> None:
    """The auditor finds other libraries' published faults. On request only: it installs them."""
    session.install(".", "pytest")
    session.run("pytest", "stats_tests/published/audit_faults.py", *session.posargs)


@nox.session
def spark(session: nox.Session) -> None:
    """Counts on a real Spark session equal those in memory."""
    if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
        session.skip("the Spark tests need Java 17 or later, and none was found")
    session.install(".[spark]", "pytest", "hypothesis")
    session.run("pytest", SPARK_TESTS, *session.posargs)
