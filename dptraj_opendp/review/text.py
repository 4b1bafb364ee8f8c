"""Lay out losses, ledgers and budgets as plain text, for every command that prints them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dptraj_opendp.budget.composition import MEASURES, SYMBOLS
from dptraj_opendp.core.ledger import rounded_up
from dptraj_opendp.synopsis.value import Synopsis

Status = Mapping[str, Any]
"""This is a budget's terms and releases, as `Budget.status` returns them for JSON."""


def amount(loss: Mapping[str, float | None], round_up: bool = True) -> str:
    """Format a privacy loss's `epsilon`, `delta` and `rho` as text, leaving out any that is None.

    A loss is rounded up to six digits. Without `round_up`, it is rounded to the nearest.
    """
    spell = rounded_up if round_up else "{:.6g}".format
    epsilon, delta, rho = loss["epsilon"], loss["delta"], loss["rho"]
    parts = [] if rho is None else [f"ρ = {spell(rho)}"]
    if epsilon is not None:
        parts.append(f"ε = {spell(epsilon)}" + ("" if delta is None else f" at δ = {delta:g}"))
    return ", and ".join(parts)


def ledger_table(synopsis: Synopsis) -> list[list[str]]:
    """Return a synopsis's privacy ledger as a table of text: a header, and a row for each query.

    Each row's first cell comes from the file, so the caller must escape it. Sensitivity and scale
    are in the query's integer units. Noise is a count's standard deviation, in trajectories.
    """
    ledger = synopsis.ledger
    rows = [["query", "values", "sensitivity", "scale", "noise", SYMBOLS[ledger.measure]]]
    for entry, answer in zip(ledger.entries, synopsis.answers, strict=True):
        sizes = f"{entry.values:,}", f"{entry.sensitivity:,}", f"{entry.scale:,.2f}"
        noise = f"±{float(format(answer.deviation, '.3g')):,g}"
        rows.append([entry.query, *sizes, noise, rounded_up(entry.loss)])
    return rows


def budget_lines(status: Status) -> Iterator[str]:
    """Yield the lines of `dptraj budget show`: the terms, what is left, and each release."""
    releases, planned = status["releases"], status["planned_releases"]
    terms = {
        "unit": f"one {status['unit']}",
        "measure": MEASURES[status["measure"]],
        **{name: amount(status[name], name != "left") for name in ("total", "spent", "left")},
        "releases": f"{len(releases)}" + (f" of {planned} planned" if planned else ""),
    }
    yield from aligned([*terms.items()])
    if rows := [(r["label"], r["period"] or "-", r["status"], amount(r)) for r in releases]:
        yield ""
        yield from map(printable, aligned([("label", "period", "status", "loss"), *rows]))
    if status["total"]["delta"] is not None:
        yield "\n  ρ adds up over the releases. ε does not: that of the whole is less than the sum."
    if any(release["status"] == "unfinished" for release in releases):
        yield (
            "\n  An unfinished release is still running, or its run died. Its charge stands, since "
            "noise may have been drawn. To publish that data, run it again under another label."
        )


def spelled(value: object, nested: bool = False) -> str:
    """Spell a value of JSON on one line. A mapping that is `nested` in another gets parentheses."""
    if isinstance(value, dict):
        fields = ", ".join(f"{name} {spelled(each, nested=True)}" for name, each in value.items())
        return f"({fields})" if nested else fields
    if isinstance(value, list):
        return "[" + ", ".join(map(spelled, value)) + "]"
    if isinstance(value, bool | None):
        return {True: "yes", False: "no", None: "not set"}[value]
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def aligned(rows: Sequence[Sequence[str]], numbers_last: bool = False) -> Iterator[str]:
    """Yield the lines of an indented table, whose inner columns are aligned to the right.

    The first column is aligned to the left, and so is the last unless `numbers_last`.
    """
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    widths[-1] *= numbers_last
    for first, *rest in rows:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        yield "  ".join(["", first.ljust(widths[0]), *cells]).rstrip()


def printable(text: str, also: str = "") -> str:
    """Replace control characters, and those of `also`, by visible escapes in text from a file."""
    return "".join(c if c.isprintable() and c not in also else f"\\u{ord(c):04x}" for c in text)
