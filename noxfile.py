"""Define the project's checks. Plain `nox` runs all but those that are only on request.

Those are `quick`, `slow`, `lowest`, `fuzz`, `outside_bounds` and `published_faults`.

Each session has an environment of its own, which uv installs in seconds. Two sessions run at a
time, the longest first, so that no core waits while a tool works on one thread.
"""

from __future__ import annotations

import os
import shutil

import nox

nox.needs_version = ">=2026.10.20"
nox.options.default_venv_backend = "uv|virtualenv"
nox.options.error_on_external_run = True
nox.options.allow_parallel = True
nox.options.parallel = 2

ON_ALL_CORES = ("-n", "auto", "--dist", "worksteal")
HALF_THE_CORES = (os.cpu_count() or 1) // 2
SPARK_TESTS = "tests/spark"
POLARS_TESTS = ["tests/core", "tests/ingest", "tests/releases/test_context.py"]
"""These need the polars that OpenDP pins, or test the trusted code that leans on polars.

The session `lowest` runs all the others with that version too.
"""


def install(session: nox.Session, *requirements: str) -> None:
    """Install this package as it is now, with its extras and other `requirements`."""
    # The same libraries are imported hundreds of times, so they should be compiled only once.
    session.env["PYTHONDONTWRITEBYTECODE"] = None
    rebuild = ["--reinstall-package", "dptraj-opendp"] if session.venv_backend == "uv" else []
    session.install(*rebuild, *requirements)


def run_tests(session: nox.Session, *arguments: str) -> None:
    """Run the tests that are not marked `slow`, on the half of the cores that a session gets."""
    workers = str(HALF_THE_CORES) if HALF_THE_CORES > 1 else "0"
    session.run("pytest", "-n", workers, "--dist", "worksteal", "-m", "not slow", *arguments)


@nox.session(default=False)
def quick(session: nox.Session) -> None:
    """Run a first check: the proofs, and the tests from the command down to the mechanism."""
    install(session, ".[test,dev]")
    folders = ("proofs", "tests/cli", "tests/planning", "tests/test_interface.py")
    session.run("pytest", "-q", *ON_ALL_CORES, *folders)


@nox.session
def tests(session: nox.Session) -> None:
    """Run the tests against the installed package and the newest polars."""
    install(session, ".[test]")
    run_tests(session, "--ignore", SPARK_TESTS, *session.posargs)


@nox.session
def audit(session: nox.Session) -> None:
    """Check that the real mechanism passes its audits, and that every broken one is caught."""
    install(session, ".[test]")
    run_tests(session, "stats_tests", *session.posargs)


@nox.session
def spark(session: nox.Session) -> None:
    """Check that counts on a real Spark session equal those in memory."""
    if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
        session.skip("the Spark tests need Java 17 or later, and none was found")
    install(session, ".[spark]", "pytest", "hypothesis")
    session.run("pytest", "-m", "not slow", SPARK_TESTS, *session.posargs)


@nox.session
def proofs(session: nox.Session) -> None:
    """Check the lemmas and the exhaustive small cases, and that no proof is stale or missing."""
    install(session, ".[test,dev]")
    run_tests(session, "proofs", *session.posargs)


@nox.session
def types(session: nox.Session) -> None:
    """Run `mypy --strict` on everything but the tests."""
    install(session, ".[test,dev]")
    session.run("mypy")


@nox.session
def pinned_polars(session: nox.Session) -> None:
    """Run the tests that lean on polars again, with the version that OpenDP's queries need."""
    install(session, ".[test]", "opendp[polars]")
    run_tests(session, *(session.posargs or POLARS_TESTS))
    session.run("pytest", "tests/test_examples.py", "-k", "polars")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual and the API reference in `build/docs`. A broken link fails it."""
    install(session, ".[dev]")
    strict = ("--nitpicky", "--fail-on-warning", "--fresh-env", "--quiet")
    session.run("sphinx-build", *strict, "--conf-dir", "docs", ".", "build/docs")


@nox.session
def lint(session: nox.Session) -> None:
    """Check style, and the layers that keep post-processing away from private data."""
    install(session, ".[dev]")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports", env={"PYTHONPATH": "."})


@nox.session(default=False)
def slow(session: nox.Session) -> None:
    """Run the long tests that the other sessions leave out: most measure an audit's power."""
    install(session, ".[test,spark]")
    session.run("pytest", *ON_ALL_CORES, "-m", "slow", "tests", "stats_tests", *session.posargs)


@nox.session(default=False, venv_backend="uv")
def lowest(session: nox.Session) -> None:
    """Run the tests with the lowest version of each library that `pyproject.toml` allows."""
    install(session, "--resolution", "lowest-direct", ".[test,geo,plot]")
    session.run("pytest", *ON_ALL_CORES, "--ignore", SPARK_TESTS, *session.posargs)


@nox.session(default=False)
def outside_bounds(session: nox.Session) -> None:
    """Check that the auditor's bounds agree with jax-privacy's. It installs JAX."""
    install(session, ".", "pytest", "jax-privacy==2.0.0")
    session.run("pytest", "stats_tests/test_outside_agreement.py", *session.posargs)


@nox.session(default=False)
def fuzz(session: nox.Session) -> None:
    """Search for ten minutes for bytes of one unit that change how another unit is read."""
    install(session, ".", "atheris", "hypothesis", "pyarrow")
    session.run("python", "tests/ingest/fuzz.py", *(session.posargs or ["-max_total_time=600"]))


@nox.session(default=False)
def published_faults(session: nox.Session) -> None:
    """Check that the auditor finds other libraries' published faults. It installs them."""
    install(session, ".", "pytest")
    session.run("pytest", "stats_tests/published/audit_faults.py", *session.posargs)
