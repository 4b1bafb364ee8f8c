"""Render an audit's report as JSON and as JUnit XML."""

from __future__ import annotations

import json
import math
import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import attrs

from dptraj_opendp.audit.results import NOT_PRIVATE, Check, Report, too_short


def to_json(report: Report) -> str:
    """Return a report as strict JSON, in which an infinite number is null.

    The claim and the bound have keys for both ε and ρ, and those that do not apply are null.
    """
    document: dict[str, object] = {"subject": report.subject}
    for quantity in ("epsilon", "rho"):
        audited = quantity == report.quantity and not math.isnan(report.claimed)
        document[f"claimed_{quantity}"] = report.claimed if audited else None
        document[f"{quantity}_lower_bound"] = report.lower_bound if audited else None
    document |= {"delta": report.delta, "alpha": report.alpha}
    document |= {"private": report.private, "passed": report.passed}
    document["checks"] = [_fields(check) for check in report.checks]
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def _fields(check: Check) -> dict[str, object]:
    """Return a check's fields and its verdict, with None in place of infinity."""
    fields = attrs.asdict(check) | {"verdict": check.verdict}
    return {key: None if value == math.inf else value for key, value in fields.items()}


def to_junit(report: Report) -> str:
    """Return a report as JUnit XML, with a test case for each check.

    A violation is a failure, and a game that was too short to see one is skipped.
    """
    failures = sum(not check.passed for check in report.checks)
    totals = {"tests": str(len(report.checks)), "failures": str(failures), "errors": "0"}
    totals["skipped"] = str(sum(map(too_short, report.checks)))
    root = Element("testsuites", totals)
    suite = SubElement(root, "testsuite", totals, name="dptraj audit")
    properties = SubElement(suite, "properties")
    claim = {report.quantity: report.claimed, "delta": report.delta}
    stated = ({} if math.isnan(report.claimed) else claim) | {"private": report.private}
    for name, value in stated.items():
        SubElement(properties, "property", name=name, value=str(value).lower())
    for check in report.checks:
        case = SubElement(
            suite, "testcase", classname=f"dptraj.audit.{check.kind}", name=check.name
        )
        if too_short(check):
            SubElement(case, "skipped", message=check.power).text = str(check)
        elif check.passed:
            SubElement(case, "system-out").text = str(check)
        else:
            SubElement(case, "failure", message=check.witness.event).text = str(check)
    if not report.private:
        SubElement(suite, "system-err").text = NOT_PRIVATE
    indent(root)
    body = tostring(root, encoding="unicode")
    # XML has no way to write these characters, which a name or an error's message may hold.
    body = re.sub(r"[\0-\10\13\14\16-\37\ufffe\uffff]", lambda found: ascii(found[0])[1:-1], body)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{body}\n'
