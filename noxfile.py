"""The project's checks. Plain `nox` runs all but `outside_bounds`, with the current Python."""

from __future__ import annotations

import os
import shutil

import nox

nox.options.error_on_external_run = True

SPARK_TESTS = "tests/test_spark.py"


@nox.session
def lint(session: nox.Session) -> None:
    """Style, and the layers that keep post-processing away from private data."""
    session.install("ruff", "import-linter")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports", env={"PYTHONPATH": "."})


@nox.session
def types(session: nox.Session) -> None:
    """`mypy --strict` on everything but the tests."""
    session.install(".[plot]", "mypy", "nox", "pytest", "scipy-stubs", "z3-solver")
    session.run("mypy")


@nox.session
def proofs(session: nox.Session) -> None:
    """The machine-checked lemmas, the tiny worlds, and that no proof is stale or missing."""
    session.install(".", "pytest", "z3-solver")
    session.run("pytest", "proofs", *session.posargs)


@nox.session
def tests(session: nox.Session) -> None:
    """The tests, against the installed package and the newest polars."""
    session.install(".[test]")
    session.run("pytest", "-n", "auto", "--ignore", SPARK_TESTS, *session.posargs)


@nox.session
def pinned_polars(session: nox.Session) -> None:
    """The tests again, with the polars that OpenDP's own polars queries need."""
    session.install(".[test]", "opendp[polars]")
    session.run("pytest", "-n", "auto", "--ignore", SPARK_TESTS, *session.posargs)


@nox.session
def audit(session: nox.Session) -> None:
    """The real mechanism passes its audits, and every broken one is caught."""
    session.install(".", "pytest", "pytest-xdist", "hypothesis")
    session.run("pytest", "-n", "2", "stats_tests", *session.posargs)


@nox.session(default=False)
def outside_bounds(session: nox.Session) -> None:
    """The auditor's bounds agree with jax-privacy's. On request only: it installs JAX."""
    session.install(".", "pytest", "jax-privacy==2.0.0")
    session.run("pytest", "stats_tests/test_outside_agreement.py", *session.posargs)


@nox.session
def spark(session: nox.Session) -> None:
    """Counts on a real Spark session equal those in memory."""
    if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
        session.skip("the Spark tests need Java 17 or later, and none was found")
    session.install(".[spark]", "pytest", "hypothesis")
    session.run("pytest", SPARK_TESTS, *session.posargs)
