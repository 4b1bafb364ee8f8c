"""A review as text for a terminal, and as JSON."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from dptraj_opendp.budget.composition import MEASURES, NOISES, Loss
from dptraj_opendp.review.series import account_lines
from dptraj_opendp.review.sheet import Sheet, aligned, printable, spelled
from dptraj_opendp.review.statement import query_table, registry_record
from dptraj_opendp.review.together import Review


def to_text(review: Review) -> str:
    """Each release, and then all of them together if that is another matter."""
    blocks = [list(_sheet_lines(sheet)) for sheet in review.sheets]
    if review.repeats:
        blocks.append([f"{a.path} repeats {b.path}, and counts once." for a, b in review.repeats])
    if review.budget is not None:
        blocks.append(["The budget", *"\n".join(account_lines(review.budget)).splitlines()])
    if review.notes or review.delta is not None:
        loss, count = review.loss, len(review.sheets)
        facts = [("unit", loss.who), ("measure", MEASURES[loss.measure]), ("loss", loss.amount)]
        heading = "What holds without users" if review.unconfirmed_loss else "In all"
        heading = f"The {count} releases together" if count > 1 else heading
        blocks.append([heading, *aligned(facts), *_paragraphs("Note", review.notes)])
    return "\n\n".join("\n".join(map(printable, block)) for block in blocks)


def _sheet_lines(sheet: Sheet) -> Iterator[str]:
    loss, version = sheet.loss, sheet.synopsis.provenance.version
    yield str(sheet.path)
    yield from aligned(
        [
            ("unit", sheet.unit),
            ("measure", f"{MEASURES[loss.measure]}, with {NOISES[loss.measure]} noise"),
            ("loss", loss.amount),
            ("version", "unknown (format 1)" if version is None else f"dptraj-opendp {version}"),
            ("trusted code", sheet.trusted_code),
            ("schema", sheet.schema),
            ("starts at", sheet.start),
            *((name.replace("_", " "), spelled(value)) for name, value in sheet.parameters.items()),
            *sheet.population_facts.items(),
            ("SHA-256", sheet.sha256),
        ]
    )
    yield ""
    yield from aligned(query_table(sheet))
    yield from _paragraphs("Caution", sheet.cautions)


def _paragraphs(label: str, texts: Sequence[str]) -> Iterator[str]:
    for text in texts:
        yield ""
        yield from textwrap.wrap(f"  {label}: {text}", 100, subsequent_indent="  ")


def to_json(review: Review) -> str:
    """Every fact, unrounded, and the statement's fields in the shape of the registry's schema."""
    hoped = review.unconfirmed_loss
    document = {
        "synopses": [
            {
                "file": str(sheet.path),
                "sha256": sheet.sha256,
                **_loss_fields(sheet.loss),
                "unit_confirmed": sheet.unit_confirmed,
                "version": sheet.synopsis.provenance.version,
                "trusted_code": sheet.synopsis.provenance.trusted_code,
                "schema": sheet.synopsis.provenance.schema,
                "starts_at": sheet.starts_at,
                "label": sheet.synopsis.provenance.label,
                "period": sheet.synopsis.provenance.period,
                "population": sheet.population,
                "parameters": sheet.parameters,
                "queries": sheet.queries,
                "cautions": sheet.cautions,
            }
            for sheet in review.sheets
        ],
        "repeats": [{"file": str(a.path), "same_as": str(b.path)} for a, b in review.repeats],
        "composed": {
            **_loss_fields(review.loss),
            "starts_at": review.starts_at,
            "if_users_were_named": hoped and _loss_fields(hoped),
            "notes": review.notes,
        },
        "budget": review.budget,
        "deployment": {
            part: {name: value for name, value in fields.items() if value is not None}
            for part, fields in registry_record(review).items()
        },
    }
    return json.dumps(document, indent=2, allow_nan=False)


def _loss_fields(loss: Loss) -> dict[str, Any]:
    unstated = dict.fromkeys(("epsilon", "delta", "rho"))
    return (
        {"unit": loss.unit, "units": loss.units, "measure": loss.measure}
        | unstated
        | loss.parameters
    )
