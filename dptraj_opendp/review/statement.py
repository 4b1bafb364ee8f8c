"""Write a privacy statement in Markdown, with the fields of OpenDP's deployments registry.

Whatever text comes from a file is set as code, where it can be no link, tag, formula or table cell.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Final

from dptraj_opendp.budget.composition import MEASURES, NOISES
from dptraj_opendp.review.facts import STARTS, ReleaseFacts
from dptraj_opendp.review.text import amount, printable
from dptraj_opendp.review.together import Review

_BLANK: Final = "*To be filled in by the publisher.*"
"""A privacy statement shows this text for a field that only the publisher can know."""

_LABELS: Final = {
    "basic": "The data product",
    "dp_variant": "Variant of differential privacy",
    "version": "Made by",
    "starts at": "The guarantee starts at",
}
"""A privacy statement shows these labels for the keys that would not explain themselves."""

_ADJACENT: Final = {
    "user": "A user is all the trajectories under one user id, and one person under two ids is "
    "two users.",
    "trajectory": "A trajectory is one record of the input. A person who has more trajectories in "
    "the data is protected less.",
}
"""A privacy statement uses these sentences to say what one user, or one trajectory, is."""

_MOST_IN_FULL: Final = 3
"""A privacy statement lists the queries of each synopsis if it covers at most this many.

With more synopses, it gives only one row of a table to each.
"""

_OTHER: Final = {"released": "another query", "unfinished": "charged, but unfinished"}
"""A privacy statement shows these words, by status, for a budget's charge that has no synopsis."""


def registry_record(review: Review) -> dict[str, dict[str, object]]:
    """Return the `deployment` part of an entry for OpenDP's deployments registry.

    A field that only the publisher can know is None.
    """
    loss, releases = review.loss, review.releases
    many = len(releases) > 1 or bool(review.budget)
    variant = "Pure DP" if loss.measure == "pure" else "Zero-concentrated DP"
    boxes = dict.fromkeys(each.synopsis.grid.box for each in releases)
    areas = (f"{box} (W,S,E,N in {'planar units' if box.planar else 'degrees'})" for box in boxes)
    noises = " and ".join(dict.fromkeys(NOISES[each.loss.measure] for each in releases))
    made_by = dict.fromkeys(each.synopsis.provenance.version for each in releases)
    versions = (f"version {'unknown' if each is None else _code(each)}" for each in made_by)
    # A caution that differs only in its figures is given once.
    cautions = {re.sub(r"[\d,.]+", "", c): c for each in releases for c in each.cautions}.values()
    return {
        "basic": {
            "name": None,
            "data_curators": None,
            "description": "Synthetic trajectories, drawn from noisy counts of real ones.",
            "intended_use": None,
            "data_product_type": "Synthetic data",
            "data_product_region": f"Within {' and '.join(areas)}." if releases else None,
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
            f"{loss.who} added or removed. {_ADJACENT[loss.unit]} The guarantee starts at "
            f"{STARTS[review.starts_at]}.",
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


def to_markdown(review: Review) -> str:
    """Return the privacy statement of some releases, in Markdown.

    It names files without their folders, which are not for publication.
    """
    loss = review.loss
    lines = [
        "# Privacy statement\n",
        f"This data is synthetic. Its privacy loss is **{loss.amount}** for **{loss.who}**. The "
        "fields below are those of [OpenDP's deployments registry]"
        "(https://github.com/opendp/deployments-registry-data).",
    ]
    record = registry_record(review)
    record["privacy_loss"]["privacy_parameters"] = loss.amount
    for part, fields in record.items():
        lines += _section(_label(part), fields.items())
    if review.budget is not None or len(review.releases) > _MOST_IN_FULL:
        return "\n".join([*lines, *_series_lines(review)])
    return "\n".join([*lines, *(line for each in review.releases for line in _release_lines(each))])


def _release_lines(release: ReleaseFacts) -> Iterator[str]:
    """Yield the section for one release: its facts, its cautions, and a table of its queries."""
    facts = release.summary(_code) | release.population_summary
    cautions = (("caution", caution) for caution in release.cautions)
    yield from _section(f"Synopsis {_code(release.path.name)}", [*facts.items(), *cautions])
    header, *rows = release.table
    quoted = ((_code(query), *numbers, _code(settings)) for query, *numbers, settings in rows)
    yield ""
    yield from _table([header, ["---", *["--:"] * (len(header) - 2), "---"], *quoted])
    yield (
        "\nSensitivity and scale are in each query's integer units. Noise is the standard "
        "deviation of one count, in trajectories."
    )


def _series_lines(review: Review) -> Iterator[str]:
    """Yield a table with a row for each release, and then each distinct set of settings once."""
    numbers: dict[tuple[tuple[str, str], ...], int] = {}
    rows = {}
    for release in review.releases:
        made, grid = release.synopsis.provenance, release.synopsis.grid
        facts, own = release.summary(_code), ("label", "period", "loss", "grid", "SHA-256")
        settings = tuple(fact for fact in facts.items() if fact[0] not in own)
        number = numbers.setdefault(settings, len(numbers) + 1)
        first = _code(made.label or release.path.name), _code(made.period or ""), facts["loss"]
        rows[release.path] = *first, f"{grid.rows}x{grid.columns}", str(number), facts["SHA-256"]
    table = [*rows.values()]
    if review.budget is not None:
        total, table = amount(review.budget["total"]), []
        yield f"\n## Budget\n\nAll releases, past and future, stay within {total}."
        for charge in review.budget["releases"]:
            first = _code(charge["label"]), _code(charge["period"] or ""), amount(charge)
            last = rows.get(Path(charge["label"]), ("", "", _OTHER[charge["status"]]))[-3:]
            table.append((*first, *last))
    yield "\n## Releases\n"
    header = "release", "period", "loss", "grid", "settings", "SHA-256"
    yield from _table([header, ["---"] * len(header), *table])
    for settings, number in numbers.items():
        yield from _section(f"Settings {number}", settings)


def _section(heading: str, facts: Iterable[tuple[str, object]]) -> list[str]:
    """Return the Markdown lines of a heading and a list of named facts.

    A fact that is None is shown as a blank for the publisher to fill in.
    """
    return [f"\n## {heading}\n", *(f"- **{_label(n)}:** {value or _BLANK}" for n, value in facts)]


def _table(rows: Iterable[Sequence[str]]) -> list[str]:
    """Return rows of cells as the lines of a Markdown table."""
    return [f"| {' | '.join(row)} |" for row in rows]


def _label(name: str) -> str:
    """Turn a key such as `data_curators` into a label such as "Data curators"."""
    return _LABELS.get(name, name[0].upper() + name[1:].replace("_", " "))


def _code(text: str) -> str:
    """Set untrusted text from a file as inline code in Markdown.

    The escapes leave nothing that ends a span or a table's cell, or that a lax renderer acts upon.
    """
    return f"`{printable(text, also='`|<$')}`" if text.strip() else ""
