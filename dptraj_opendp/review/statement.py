"""A privacy statement in Markdown, with the fields of OpenDP's deployments registry.

Whatever text comes from a file is set as code, where it can be no link, tag, formula or table cell.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final

from dptraj_opendp.budget.composition import MEASURES, NOISES, SYMBOLS
from dptraj_opendp.core.ledger import rounded_up
from dptraj_opendp.review.series import amount
from dptraj_opendp.review.sheet import Sheet, printable, spelled
from dptraj_opendp.review.together import Review

OPEN: Final = "*To be filled in by the publisher.*"

_TITLES: Final = {"basic": "The data product", "dp_variant": "Variant of differential privacy"}
_ADJACENT: Final = {
    "user": "A user is all the trajectories under one user id, and one person under two ids is "
    "two users.",
    "trajectory": "A trajectory is one record of the input. A person who has more trajectories in "
    "the data is protected less.",
}
_STARTS: Final = {
    "files": "The guarantee starts at the input files.",
    "records": "The guarantee starts at the parsed records, and does not cover their reading.",
}


_MOST_IN_FULL: Final = 3
"""A statement of more synopses than this has one row for each, and does not list their queries."""
_OTHER: Final = {"released": "another query", "unfinished": "charged, but unfinished"}


def registry_record(review: Review) -> dict[str, dict[str, Any]]:
    """The `deployment` of a registry entry. What only the publisher can know is None."""
    loss, sheets, many = review.loss, review.sheets, len(review.sheets) > 1 or bool(review.budget)
    variant = "Pure DP" if loss.measure == "pure" else "Zero-concentrated DP"
    boxes = dict.fromkeys(sheet.synopsis.grid.box for sheet in sheets)
    areas = (f"{box} (W,S,E,N in {'planar units' if box.planar else 'degrees'})" for box in boxes)
    noises = " and ".join(dict.fromkeys(NOISES[sheet.loss.measure] for sheet in sheets))
    versions = dict.fromkeys(map(_version, sheets))
    # A caution that differs only in its figures is given once.
    cautions = {re.sub(r"[\d,.]+", "", c): c for s in sheets for c in s.cautions}.values()
    return {
        "basic": {
            "name": None,
            "data_curators": None,
            "description": "Synthetic trajectories, drawn from noisy counts of real ones.",
            "intended_use": None,
            "data_product_type": "Synthetic data",
            "data_product_region": f"Within {' and '.join(areas)}." if sheets else None,
            "data_product_sector": None,
            "publication_date": None,
        },
        "dp_variant": {
            "variant_name": variant if loss.epsilon_delta is None else "Approximate DP",
            "data_domain": "Collections of trajectories of any number and length. Points outside "
            "the box are dropped.",
            "unprotected_quantities": "The public parameters: the box, the budget, the method and "
            "its settings, and any cap, split gap or output size that the publisher chose. The "
            "mechanism releases no exact count, not even the number of trajectories.",
        },
        "privacy_loss": {
            "privacy_unit": f"{loss.who.capitalize()}.",
            "privacy_unit_details": "Two data sets are adjacent if one is the other with "
            f"{loss.who} added or removed. {_ADJACENT[loss.unit]} " + _STARTS[review.starts_at],
            "privacy_parameters": loss.parameters,
            "privacy_parameters_details": " ".join(
                [f"The loss is counted under {MEASURES[loss.measure]}.", *review.notes, *cautions]
            ),
        },
        "deployment_model": {
            "model_name": "Central",
            "actors": "The curator holds the real data and is trusted with it, as are the machines "
            "that ran the mechanism. Whoever receives the synopsis or the synthetic data need not "
            "be trusted.",
            "release_type": "Many releases" if many else "One release",
            "release_type_details": "The loss is that of the synopses that this statement names. "
            "Any other use of the same data adds to it.",
            "data_source_type": None,
            "access_type": "Non-interactive",
        },
        "accounting": {
            "post_processing": "Trajectories are drawn from a synopsis alone, so any number of "
            "them has its guarantee.",
            "composition": "The queries of a synopsis are composed adaptively, under OpenDP's "
            "privacy filter." + " The synopses are composed sequentially, by OpenDP." * many,
        },
        "implementation": {
            "preprocessing_and_hyperparameter_tuning": "Whatever the mechanism chooses itself, "
            "such as a grid that was not given, comes from noisy counts that are in the loss. Any "
            "cleaning before it, and any choice of parameters or of runs that looked at the real "
            "data, is not.",
            "mechanisms": f"Integer counts with {noises} noise from OpenDP's exact samplers, which "
            f"have no seed. Made by dptraj-opendp, {' and '.join(versions)}, whose steps are "
            "plugins that OpenDP has not vetted. Running time and memory are not protected.",
            "justification": None,
        },
        "administrative": {"sources": None, "registry_authors": None},
    }


def query_table(sheet: Sheet) -> list[tuple[str, ...]]:
    """A header, and a row for each query. The first and last cells hold text from the file."""
    symbol = SYMBOLS[sheet.loss.measure]
    return [("query", "values", "sensitivity", "scale", "noise", symbol, "parameters")] + [
        (
            row["query"],
            f"{row['values']:,}",
            f"{row['sensitivity']:,}",
            f"{row['scale']:,.2f}",
            f"±{float(format(row['deviation'], '.3g')):,g}",
            rounded_up(row["loss"]),
            spelled(row["parameters"]),
        )
        for row in sheet.queries
    ]


def to_markdown(review: Review) -> str:
    """The statement. It names files without their folders, which are not for publication."""
    loss = review.loss
    lines = [
        "# Privacy statement",
        "",
        f"This data is synthetic. Its privacy loss is **{loss.amount}** for **{loss.who}**. The "
        "fields below are those of [OpenDP's deployments registry]"
        "(https://github.com/opendp/deployments-registry-data).",
    ]
    for part, fields in registry_record(review).items():
        lines += ["", f"## {_TITLES.get(part, _label(part))}", ""]
        for name, value in fields.items():
            text = loss.amount if name == "privacy_parameters" else value or OPEN
            lines.append(f"- **{_label(name)}:** {text}")
    if review.budget is not None or len(review.sheets) > _MOST_IN_FULL:
        return "\n".join([*lines, *_series_lines(review)])
    return "\n".join([*lines, *(line for sheet in review.sheets for line in _sheet_lines(sheet))])


def _series_lines(review: Review) -> Iterator[str]:
    """Yield a row for each release, and each distinct set of parameters once."""
    kinds: dict[tuple[str, ...], int] = {}
    rows = {}
    for sheet in review.sheets:
        made = sheet.synopsis.provenance
        facts = _facts(sheet, "label", "period", "grid")
        kind = kinds.setdefault(tuple(f"- **{n}:** {v}" for n, v in facts.items()), len(kinds) + 1)
        name = _code(made.label or sheet.path.name), _code(made.period or ""), sheet.loss.amount
        grid = f"{sheet.synopsis.grid.rows}x{sheet.synopsis.grid.columns}"
        rows[str(sheet.path)] = *name, grid, str(kind), _code(sheet.sha256)
    if review.budget is not None:
        total, planned = amount(review.budget["total"]), review.budget["releases"]
        yield from ("", "## Budget", "", f"All releases, past and future, stay within {total}.")
        rows = {
            each["label"]: (
                *(_code(each["label"]), _code(each["period"] or ""), amount(each)),
                *rows.get(str(Path(each["label"])), ("", "", _OTHER[each["status"]]))[-3:],
            )
            for each in planned
        }
    yield from ("", "## Releases", "", "| release | period | loss | grid | settings | SHA-256 |")
    yield from ("|---" * 6 + "|", *(f"| {' | '.join(row)} |" for row in rows.values()))
    for lines, kind in kinds.items():
        yield from ("", f"## Settings {kind}", "", *lines)


def _facts(sheet: Sheet, *but: str) -> dict[str, str]:
    parameters = {name: value for name, value in sheet.parameters.items() if name not in but}
    return {
        "Unit": sheet.unit,
        "Made by": f"dptraj-opendp, {_version(sheet)}",
        "Trusted code": _code(sheet.synopsis.provenance.trusted_code or "") or "not recorded",
        "Schema": sheet.schema,
        "The guarantee starts at": sheet.start,
        **{_label(name): _code(spelled(value)) for name, value in parameters.items()},
    }


def _sheet_lines(sheet: Sheet) -> Iterator[str]:
    facts = {
        "SHA-256": _code(sheet.sha256),
        "Loss": f"{sheet.loss.amount} ({MEASURES[sheet.loss.measure]})",
        **_facts(sheet),
        **{name[0].upper() + name[1:]: fact for name, fact in sheet.population_facts.items()},
    }
    yield from ("", f"## Synopsis {_code(sheet.path.name)}", "")
    yield from (f"- **{name}:** {value}" for name, value in facts.items())
    yield from (f"- **Caution:** {caution}" for caution in sheet.cautions)
    header, *rows = query_table(sheet)
    yield from ("", f"| {' | '.join(header)} |", "|---|" + "--:|" * (len(header) - 2) + "---|")
    for query, *numbers, parameters in rows:
        yield f"| {' | '.join([_code(query), *numbers, _code(parameters)])} |"
    yield ""
    yield (
        "Sensitivity and scale are in each query's integer units. Noise is the standard deviation "
        "of one count, in trajectories."
    )


def _version(sheet: Sheet) -> str:
    version = sheet.synopsis.provenance.version
    return "version unknown" if version is None else f"version {_code(version)}"


def _label(name: str) -> str:
    return name.replace("_", " ").capitalize()


def _code(text: str) -> str:
    """The escapes leave nothing that ends a span or a cell, or that a lax renderer acts upon."""
    return f"`{printable(text, also='`|<$')}`" if text.strip() else ""
