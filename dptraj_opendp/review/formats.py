"""Print a review of releases as text for a terminal, or as JSON."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Iterator, Sequence

from dptraj_opendp.budget.composition import MEASURES, Loss
from dptraj_opendp.review.facts import ReleaseFacts
from dptraj_opendp.review.statement import registry_record
from dptraj_opendp.review.text import aligned, budget_lines, printable
from dptraj_opendp.review.together import Review
from dptraj_opendp.synopsis.provenance import installed_digest
from dptraj_opendp.synopsis.value import digest


def to_text(review: Review) -> str:
    """Describe each release for a terminal, and then their total loss if that adds anything."""
    blocks = [_release_lines(release) for release in review.releases]
    if review.repeats:
        blocks.append([f"{a.path} repeats {b.path}, and counts once." for a, b in review.repeats])
    if review.budget is not None:
        blocks.append(["The budget", *"\n".join(budget_lines(review.budget)).splitlines()])
    if review.notes or review.delta is not None:
        loss, count = review.loss, len(review.releases)
        facts = [("unit", loss.who), ("measure", MEASURES[loss.measure]), ("loss", loss.amount)]
        heading = "What holds without users" if review.unconfirmed_loss else "In all"
        heading = f"The {count} releases together" if count > 1 else heading
        blocks.append([heading, *aligned(facts), *_paragraphs("Note", review.notes)])
    return "\n\n".join("\n".join(map(printable, block)) for block in blocks)


def _release_lines(release: ReleaseFacts) -> list[str]:
    """Return the lines for one release: its name, its facts, its queries and its cautions."""
    facts = release.summary() | release.population_summary
    if code := release.synopsis.provenance.trusted_code:
        same = "as" if code == installed_digest() else "not as"
        facts["trusted code"] += f" ({same} installed here)"
    tables = *aligned([*facts.items()]), "", *aligned(release.table)
    return [str(release.path), *tables, *_paragraphs("Caution", release.cautions)]


def _paragraphs(label: str, texts: Sequence[str]) -> Iterator[str]:
    """Yield each text after a blank line, indented, wrapped, and led by the `label`."""
    for text in texts:
        yield ""
        yield from textwrap.wrap(f"  {label}: {text}", 100, subsequent_indent="  ")


def to_json(review: Review) -> str:
    """Return a review as JSON, with every fact unrounded and the fields of OpenDP's registry."""
    unconfirmed = review.unconfirmed_loss
    document = {
        "synopses": [_release_fields(release) for release in review.releases],
        "repeats": [{"file": str(a.path), "same_as": str(b.path)} for a, b in review.repeats],
        "composed": {
            **_loss_fields(review.loss),
            "starts_at": review.starts_at,
            "if_users_were_named": unconfirmed and _loss_fields(unconfirmed),
            "notes": review.notes,
        },
        "budget": review.budget,
        "deployment": {
            part: {name: value for name, value in fields.items() if value is not None}
            for part, fields in registry_record(review).items()
        },
    }
    return json.dumps(document, indent=2, allow_nan=False)


def _release_fields(release: ReleaseFacts) -> dict[str, object]:
    """Return the JSON object of one release."""
    recorded = "version", "trusted_code", "schema", "label", "period"
    derived = "unit_confirmed", "starts_at", "population", "parameters", "queries", "cautions"
    return {
        "file": str(release.path),
        "sha256": digest(release.synopsis),
        **_loss_fields(release.loss),
        **{name: getattr(release.synopsis.provenance, name) for name in recorded},
        **{name: getattr(release, name) for name in derived},
    }


def _loss_fields(loss: Loss) -> dict[str, object]:
    """Return the JSON fields of a guarantee. An ε, a δ or a ρ that it does not state is None."""
    stated = {name: loss.parameters.get(name) for name in ("epsilon", "delta", "rho")}
    return {"unit": loss.unit, "units": loss.units, "measure": loss.measure, **stated}
