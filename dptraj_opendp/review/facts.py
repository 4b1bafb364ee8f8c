"""Gather the facts of one saved synopsis, as values for JSON and in words.

The fields of a synopsis and of its queries are found by reflection, so a new one shows by itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Final, cast

import attrs
import numpy as np

from dptraj_opendp.budget.composition import MEASURES, NOISES, Loss, adds_up
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.core.queries import Clipped, Query, UnitQuery
from dptraj_opendp.review.text import ledger_table, spelled
from dptraj_opendp.synopsis.cautions import cut_durations, large_delta, weak_signal
from dptraj_opendp.synopsis.population import estimate_population, weight_given_up
from dptraj_opendp.synopsis.value import Synopsis, digest

_UNCONFIRMED: Final = (
    "The user unit is not confirmed. A ledger of format 1 says so whenever a cap was given, even "
    "if the data named no users and only each trajectory was protected. On Spark, the version "
    "that wrote this format could also exceed the cap, and then no stated loss holds."
)
"""This caution is shown for a synopsis file of format 1 that names the user as its privacy unit."""

_SCHEMAS: Final = {
    True: "yes",
    False: "no, its layout was guessed",
    None: "not recorded: the caller read the input",
}
"""A review uses these words to say whether the input was read under a declared schema.

The keys are the values of `Provenance.schema`.
"""

STARTS: Final = {
    "files": "the input files: the privacy unit is added to or removed from the files themselves",
    "records": "the parsed records: the reading of the input is outside the guarantee",
}
"""A review uses these words to say whether a guarantee covers the input files or parsed records.

The keys are the values of `Provenance.starts_at`.
"""

_READING: Final = {
    True: "The input was read under a schema, but not by the trusted readers. One record could "
    "have changed how the others were read, so the guarantee starts at the parsed records.",
    False: "The input's layout was guessed from its content, outside the ledger. One record could "
    "have changed how the others were read, so the guarantee starts at the parsed records.",
    None: "How the input was read and prepared is not recorded. The guarantee and its unit refer "
    "to the trajectories that the mechanism was given.",
}
"""These cautions say why a guarantee covers only the parsed records, and not the input files.

The keys are the values of `Provenance.schema`.
"""

_OVERSTATED: Final = (
    "The version that made this synopsis promised a guarantee from the files under any schema, "
    "which was false: one record could change how others were read, or get the input refused. "
    "Its guarantee starts at the parsed records."
)
"""This caution is shown for an older synopsis whose guarantee was wrongly said to cover the files.

Such a synopsis records that its input had a schema, but not where its guarantee starts.
"""


@attrs.frozen
class ReleaseFacts:
    """These are the facts that a reviewer needs of one saved synopsis.

    Attributes:
        path: The synopsis's file, or its label if it is stored in a budget.
        synopsis: What was released.

    Raises:
        InvalidInput: The ledger states a smaller loss than its own noise allows.
    """

    path: Path = attrs.field(converter=Path)
    synopsis: Synopsis

    def __attrs_post_init__(self) -> None:
        if not adds_up(self.synopsis.ledger):
            raise InvalidInput(
                f"the ledger of {self.path} does not add up: its noise gives a larger loss than it "
                "states, so the file was edited or damaged; get a fresh copy"
            )

    @property
    def loss(self) -> Loss:
        """Give the guarantee that the ledger states."""
        return Loss.of(self.synopsis.ledger)

    @property
    def unit_confirmed(self) -> bool:
        """Say whether the privacy unit that the ledger states can be relied on.

        A file of format 1 named the user as its unit without checking that the data had user ids.
        """
        return self.synopsis.provenance.version is not None or self.loss.unit != "user"

    @property
    def starts_at(self) -> str:
        """Say whether the guarantee covers the input "files", or only the parsed "records".

        It covers the files only if the synopsis records that it does.
        """
        return self.synopsis.provenance.starts_at or "records"

    def summary(self, quote: Callable[[str], str] = str) -> dict[str, str]:
        """Return the guarantee and the settings in words, by their names.

        All text that comes from the file passes through `quote`.
        """
        loss, made, unknown = self.loss, self.synopsis.provenance, "unknown (format 1)"
        return {
            "unit": self._unit(),
            "measure": f"{MEASURES[loss.measure]}, with {NOISES[loss.measure]} noise",
            "loss": loss.amount,
            "version": unknown if made.version is None else f"dptraj-opendp {quote(made.version)}",
            "trusted code": quote(made.trusted_code) if made.trusted_code else "not recorded",
            "schema": unknown if made.version is None else _SCHEMAS[made.schema],
            "starts at": STARTS[self.starts_at],
            **{name.replace("_", " "): quote(spelled(v)) for name, v in self.parameters.items()},
            "SHA-256": quote(digest(self.synopsis)),
        }

    def _unit(self) -> str:
        """Return the privacy unit in words, with how each unit's trajectories were limited."""
        who, cap = self.loss.who, self.synopsis.ledger.max_trips_per_user
        if not self.unit_confirmed:
            return f"{who} by the ledger, which is not confirmed; the cap was {cap}"
        if self.population is not None and self.loss.unit == "user":
            return f"{who}; every trajectory was used, and heavy users weighted down"
        if self.loss.unit == "user":
            return f"{who}; at most {cap} of each user's trajectories were used"
        if cap is None:
            return who
        return f"{who}, before any splitting; there was a cap, but no user was named"

    @property
    def parameters(self) -> dict[str, object]:
        """Give the release's public settings: the box, the grid, the method and any others."""
        synopsis = self.synopsis
        made = _fields(synopsis.provenance, "version", "trusted_code", "schema", "starts_at")
        made = {name: value for name, value in made.items() if value or name == "split_gap"}
        return {
            "box": _fields(synopsis.grid.box),
            "grid": _fields(synopsis.grid, "box"),
            **_fields(synopsis, "grid", "answers", "ledger", "provenance"),
            "max_trips_per_user": synopsis.ledger.max_trips_per_user,
            **(dict.fromkeys(made, "unknown") if synopsis.provenance.version is None else made),
        }

    @property
    def population(self) -> dict[str, float] | None:
        """Give noisy estimates of the users and their trips, if heavy users were weighted down.

        It is None for any other release. `full_trips` is the most trips for which one user counts
        in any query, which is called K.
        """
        answers = self.synopsis.answers
        if (population := estimate_population(answers)) is None:
            return None
        # The first two answers count the users and their trips, before K is chosen.
        limits = [a.query.weighting.full_trips for a in answers[2:] if isinstance(a.query, Clipped)]
        return {
            "users": round(population.units),
            "trips": round(population.trips),
            "full_trips": max(limits, default=0),
            "weight_given_up": weight_given_up(answers, population),
        }

    @property
    def population_summary(self) -> dict[str, str]:
        """Give the noisy numbers of users and trips, and how they were weighted, in words.

        It is empty unless the release weighted heavy users down.
        """
        if (facts := self.population) is None:
            return {}
        return {
            **{name: f"about {facts[name]:,}, by a noisy count" for name in ("users", "trips")},
            "weight K": f"a user counts for at most {facts['full_trips']:,} trips",
            "weight given up": f"about {facts['weight_given_up']:.0%} in a typical query",
        }

    @property
    def queries(self) -> list[dict[str, object]]:
        """Give each row of the ledger, with its noise in trajectories and its query's settings."""
        rows = []
        for entry, answer in zip(self.synopsis.ledger.entries, self.synopsis.answers, strict=True):
            row = attrs.asdict(entry) | {"deviation": answer.deviation, "kind": answer.query.kind}
            rows.append(row | {"parameters": self._settings(answer.query)})
        return rows

    @property
    def table(self) -> list[tuple[str, ...]]:
        """Give the privacy ledger as a table of text, with each query's settings in a last column.

        The settings come from the file, so the caller must escape them.
        """
        settings = ["parameters", *(spelled(query["parameters"]) for query in self.queries)]
        return [(*row, s) for row, s in zip(ledger_table(self.synopsis), settings, strict=True)]

    def _settings(self, query: Query) -> dict[str, object]:
        """Return a query's settings, without a grid or a box that is the synopsis's own."""
        fields, grid = _fields(query), self.synopsis.grid
        if isinstance(query, UnitQuery):  # The inner query's fields show beside its own.
            inner = query.weighting.query
            fields = {"of": inner.kind, **_fields(inner), **_fields(query, "weighting")}
            fields["full_trips"] = query.weighting.full_trips
        if query.grid == grid:
            del fields["grid"]
        elif query.grid.box == grid.box:
            fields["grid"] = _fields(query.grid, "box")
        return fields

    @property
    def cautions(self) -> list[str]:
        """List what weakens the release's guarantee or its data.

        The cautions hold no text from the file, so they need no escaping.
        """
        made = self.synopsis.provenance
        reading = _OVERSTATED if made.schema and not made.starts_at else _READING[made.schema]
        found = (
            None if self.unit_confirmed else _UNCONFIRMED,
            *(check(self.synopsis) for check in (large_delta, weak_signal, cut_durations)),
            None if self.starts_at == "files" else reading,
        )
        return [caution for caution in found if caution]


def _fields(value: attrs.AttrsInstance, *but: str) -> dict[str, object]:
    """Return the fields of an attrs instance as values for JSON, `but` for the named ones."""
    fields = attrs.asdict(value, recurse=False)
    return {name: _plain(field) for name, field in fields.items() if name not in but}


def _plain(value: object) -> object:
    """Return any value in a form that JSON can hold. An array is summed up by its size."""
    if attrs.has(type(value)):
        name, fields = getattr(type(value), "name", None), _fields(cast(attrs.AttrsInstance, value))
        return {"name": name, **fields} if isinstance(name, str) else fields
    if isinstance(value, np.ndarray):
        return {"values": value.size}
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    finite = isinstance(value, float) and math.isfinite(value)
    return value if finite or isinstance(value, int | None) else str(value)
