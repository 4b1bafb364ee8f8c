"""Write the results of audits to files."""

from __future__ import annotations

import math
from collections.abc import Sequence

from dptraj_opendp._atomic import StrPath, check_writable, replacing
from dptraj_opendp.audit.reports.formats import to_json, to_junit
from dptraj_opendp.audit.reports.page import to_html
from dptraj_opendp.audit.results import Check, Report
from dptraj_opendp.core.errors import InvalidArgument


def write_reports(
    *results: Check | Report,
    json: StrPath | None = None,
    junit: StrPath | None = None,
    html: StrPath | None = None,
) -> None:
    """Write what audits found, in the formats of `dptraj audit`. Each file is whole or absent.

    Args:
        results: What the audit functions returned. Several are reported together: their α adds up,
            and only the checks have a claim and a bound.
        json: Where to write every check as JSON.
        junit: Where to write JUnit XML, with a test case for each check.
        html: Where to write a page that loads nothing else.

    Raises:
        InvalidArgument: If a result is not an audit's, no file is named, or a file cannot be
            written.
    """
    wanted = ((json, to_json), (junit, to_junit), (html, to_html))
    outputs = [(path, render) for path, render in wanted if path is not None]
    if not outputs or not all(isinstance(result, Check | Report) for result in results):
        raise InvalidArgument(
            "give write_reports what the audit functions return, and a file as json, junit or html"
        )
    for path, _ in outputs:
        check_writable(path)
    report = _together(results)
    for path, render in outputs:
        with replacing(path) as temporary:
            temporary.write_text(render(report), encoding="utf-8", errors="backslashreplace")


def _together(results: Sequence[Check | Report]) -> Report:
    """Return one report that holds the checks of all the results."""
    if len(results) == 1 and isinstance(results[0], Report):
        return results[0]
    checks = [(each,) if isinstance(each, Check) else each.checks for each in results]
    return Report(
        subject="audits that each have their own claim",
        quantity="epsilon",
        claimed=math.nan,
        lower_bound=0.0,
        alpha=min(math.fsum(each.alpha for each in results), 1.0),
        private=all(isinstance(each, Check) or each.private for each in results),
        checks=tuple(check for part in checks for check in part),
    )
