"""Report a pytest session's audits in a table, as JUnit properties and in files.

pytest loads it at every start wherever this package is installed, so it imports nothing heavy.
Results travel as text on the test reports, which is how they get from xdist's workers to the table.
"""

from __future__ import annotations

import json
from collections.abc import Generator
from pathlib import Path
from typing import Any, Final

import attrs
import pytest

from dptraj_opendp.audit.results import Check, Report, Witness, collecting, figure, outcome

_FOUND: Final = pytest.StashKey[list[Check | Report]]()
"""Each test keeps the results of its audits under this key, until they are reported."""


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add `--dp-audit-report`."""
    explanation = "write the results of all privacy audits to DIR/audit.json and DIR/audit.html"
    parser.getgroup("dp-audit").addoption("--dp-audit-report", metavar="DIR", help=explanation)


def pytest_configure(config: pytest.Config) -> None:
    """Register the plugin that gathers audit results, in pytest's main process only.

    The report folder is made now, so that a bad one is refused before any test has run.
    """
    if hasattr(config, "workerinput"):
        return
    if (folder := config.getoption("dp_audit_report")) is not None:
        folder = config.invocation_params.dir / folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise pytest.UsageError(f"give --dp-audit-report another folder: {error}") from None
    config.pluginmanager.register(_Summary(folder))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item: pytest.Item) -> Generator[None, object, object]:
    """Collect the audits that a test and its fixtures run."""
    with collecting() as item.stash[_FOUND]:
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, object]:
    """Put the audits of one phase of a test on its report, and among the test's properties."""
    found = item.stash.get(_FOUND, [])
    for result in found:
        name, claim, bound, verdict = _row(result)
        item.user_properties.append(("dp_audit", f"{name}: {claim}, at least {bound}: {verdict}"))
    report = yield
    if found:
        fields = list(map(attrs.asdict, found))
        vars(report)["dp_audits"] = json.dumps(fields, default=lambda number: number.item())
        found.clear()
    return report


def _row(result: Check | Report) -> tuple[str, str, str, str]:
    """Return an audit's name, claim, lower bound and verdict, as text for the table."""
    claim = f"{result.quantity} {figure(result.claimed)}"
    claim += f", delta {result.delta:g}" if result.delta else ""
    name = result.name if isinstance(result, Check) else result.subject
    return name, claim, figure(result.lower_bound), outcome(result)


def _restored(fields: dict[str, Any], test: str) -> Check | Report:
    """Return the check or report that has these fields, with its test's id before each name."""
    if "checks" in fields:
        checks = tuple(_restored(check, test) for check in fields["checks"])
        fields |= {"subject": f"{test}: {fields['subject']}", "checks": checks}
        return Report(**fields)
    fields |= {"name": f"{test}: {fields['name']}", "witness": Witness(**fields["witness"])}
    return Check(**fields)


@attrs.define(eq=False)
class _Summary:
    """This pytest plugin gathers audit results in the main process, and reports them at the end.

    It prints a table, and writes JSON and HTML files if it has a `folder`.
    """

    folder: Path | None
    results: list[Check | Report] = attrs.Factory(list)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        """Keep the audit results that are attached to a test's report."""
        found = json.loads(getattr(report, "dp_audits", "[]"))
        self.results += [_restored(fields, report.nodeid) for fields in found]

    def pytest_sessionfinish(self) -> None:
        """Sort the results by name, and write the report files if a folder was given."""
        self.results.sort(key=lambda result: _row(result)[0])
        if self.folder is not None:
            from dptraj_opendp.audit.reports.files import write_reports

            files = {kind: self.folder / f"audit.{kind}" for kind in ("json", "html")}
            write_reports(*self.results, **files)

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        """Print the table of audits."""
        if self.results:
            terminalreporter.section("privacy audits")
            rows = [("audit", "claim", "at least", "verdict"), *map(_row, self.results)]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            for row in rows:
                line = "  ".join(map(str.ljust, row, widths)).rstrip()
                terminalreporter.line(line, red=row[-1] == "violation")
        if self.folder is not None:
            terminalreporter.line(f"Wrote audit.json and audit.html in {self.folder}.")
