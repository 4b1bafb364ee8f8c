"""A budget in words: its terms, a row for each release, and what is left."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Final

from dptraj_opendp.budget.composition import MEASURES
from dptraj_opendp.core.ledger import rounded_up
from dptraj_opendp.review.sheet import aligned, printable

UNFINISHED: Final = (
    "An unfinished release is still running, or its run died. Its charge stands, since noise may "
    "have been drawn. To publish that data, run it again under another label."
)


def amount(loss: Mapping[str, float | None], digits_up: bool = True) -> str:
    """Return an `epsilon`, a `delta` and a `rho` in words, leaving out those that are None."""
    spell = rounded_up if digits_up else "{:.6g}".format
    epsilon, delta, rho = loss["epsilon"], loss["delta"], loss["rho"]
    parts = [] if rho is None else [f"ρ = {spell(rho)}"]
    if epsilon is not None:
        parts.append(f"ε = {spell(epsilon)}" + ("" if delta is None else f" at δ = {delta:g}"))
    return ", and ".join(parts)


def account_lines(status: Mapping[str, Any]) -> Iterator[str]:
    """Yield the text of `dptraj budget show`, for the result of `Budget.status`."""
    releases, planned = status["releases"], status["planned_releases"]
    yield from aligned(
        [
            ("unit", f"one {status['unit']}"),
            ("measure", MEASURES[status["measure"]]),
            ("total", amount(status["total"])),
            ("spent", amount(status["spent"])),
            ("left", amount(status["left"], digits_up=False)),
            ("releases", f"{len(releases)}" + (f" of {planned} planned" if planned else "")),
        ]
    )
    if releases:
        rows = [(r["label"], r["period"] or "-", r["status"], amount(r)) for r in releases]
        yield ""
        yield from map(printable, aligned([("label", "period", "status", "loss"), *rows]))
    if status["total"]["delta"] is not None:
        yield "\n  ρ adds up over the releases. ε does not: that of the whole is less than the sum."
    if any(release["status"] == "unfinished" for release in releases):
        yield f"\n  {UNFINISHED}"
