"""The facts of one saved synopsis. Fields are found by reflection, so a new one shows by itself."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Final

import attrs
import numpy as np

from dptraj_opendp._atomic import StrPath
from dptraj_opendp.budget.composition import Loss, adds_up
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.core.queries import Clipped, UnitQuery
from dptraj_opendp.synopsis.cautions import cut_durations, large_delta, weak_signal
from dptraj_opendp.synopsis.population import estimate_population, weight_given_up
from dptraj_opendp.synopsis.provenance import installed_digest
from dptraj_opendp.synopsis.value import Synopsis, digest

_UNCONFIRMED: Final = (
    "The user unit is not confirmed. A ledger of format 1 says so whenever a cap was given, even "
    "if the data named no users and only each trajectory was protected. On Spark, the version "
    "that wrote this format could also exceed the cap, and then no stated loss holds."
)
_SCHEMAS: Final = {
    True: "yes",
    False: "no, its layout was guessed",
    None: "not recorded: the caller read the input",
}
_STARTS: Final = {
    "files": "the files: the privacy unit is added to or removed from the input files themselves",
    "records": "the parsed records: the reading of the input is outside the guarantee",
}
_READING: Final = {
    True: "The input was read under a schema, but not by the trusted readers. One record could "
    "have changed how the others were read, so the guarantee starts at the parsed records.",
    False: "The input's layout was guessed from its content, outside the ledger. One record could "
    "have changed how the others were read, so the guarantee starts at the parsed records.",
    None: "How the input was read and prepared is not recorded. The guarantee and its unit refer "
    "to the trajectories that the mechanism was given.",
}
_OVERSTATED: Final = (
    "The version that made this synopsis promised a guarantee from the files under any schema, "
    "which was false: one record could change how others were read, or get the input refused. "
    "Its guarantee starts at the parsed records."
)


@attrs.frozen
class Sheet:
    """One file, with the digest of its bytes."""

    path: Path
    sha256: str
    synopsis: Synopsis

    @classmethod
    def of(cls, path: StrPath, synopsis: Synopsis) -> Sheet:
        """Refuse a file whose ledger states less than its own noise allows."""
        if not adds_up(synopsis.ledger):
            raise InvalidInput(
                f"the ledger of {path} does not add up: its noise gives a larger loss than it "
                "states, so the file was edited or damaged; get a fresh copy"
            )
        return cls(Path(path), digest(synopsis), synopsis)

    @property
    def loss(self) -> Loss:
        """What the ledger states."""
        return Loss.of(self.synopsis.ledger)

    @property
    def unit_confirmed(self) -> bool:
        """False for a claim of users in format 1, which was made without a look at the data."""
        return self.synopsis.provenance.version is not None or self.loss.unit != "user"

    @property
    def unit(self) -> str:
        """The ledger's unit, with what limits it."""
        cap = self.synopsis.ledger.max_trips_per_user
        if not self.unit_confirmed:
            return f"{self.loss.who} by the ledger, which is not confirmed; the cap was {cap}"
        if self.population is not None and self.loss.unit == "user":
            return f"{self.loss.who}; every trajectory was used, and heavy users weighed down"
        if self.loss.unit == "user":
            return f"{self.loss.who}; at most {cap} of each user's trajectories were used"
        if cap is None:
            return self.loss.who
        return f"{self.loss.who}, before any splitting; there was a cap, but no user was named"

    @property
    def schema(self) -> str:
        """Whether the input was read under a schema, in words."""
        provenance = self.synopsis.provenance
        return "unknown (format 1)" if provenance.version is None else _SCHEMAS[provenance.schema]

    @property
    def starts_at(self) -> str:
        """Where the guarantee starts: `files`, or else `records`, also if the file does not say."""
        return self.synopsis.provenance.starts_at or "records"

    @property
    def start(self) -> str:
        """Where the guarantee starts, in words."""
        return _STARTS[self.starts_at]

    @property
    def trusted_code(self) -> str:
        """The digest of the trusted code that made the file, and whether it is this copy's."""
        digest = self.synopsis.provenance.trusted_code
        if digest is None:
            return "not recorded"
        return f"{digest} ({'as' if digest == installed_digest() else 'not as'} installed here)"

    @property
    def parameters(self) -> dict[str, Any]:
        """Every field of the synopsis and its provenance that is not shown by itself."""
        synopsis = self.synopsis
        made = _fields(synopsis.provenance, "version", "trusted_code", "schema", "starts_at")
        made = {name: value for name, value in made.items() if value or name == "split_gap"}
        if synopsis.provenance.version is None:
            made = dict.fromkeys(made, "unknown")
        grid = _fields(synopsis.grid)
        return {
            "box": grid.pop("box"),
            "grid": grid,
            **_fields(synopsis, "grid", "answers", "ledger", "provenance"),
            "max_trips_per_user": synopsis.ledger.max_trips_per_user,
            **made,
        }

    @property
    def population(self) -> dict[str, float] | None:
        """Noisy facts of a release that weighs users. `full_trips` is its largest K."""
        answers = self.synopsis.answers
        if (population := estimate_population(answers)) is None:
            return None
        limits = [a.query.weighting.full_trips for a in answers[2:] if isinstance(a.query, Clipped)]
        return {
            "users": round(population.units),
            "trips": round(population.trips),
            "full_trips": max(limits, default=0),
            "weight_given_up": weight_given_up(answers, population),
        }

    @property
    def population_facts(self) -> dict[str, str]:
        """`population` in words."""
        if (facts := self.population) is None:
            return {}
        return {
            "users": f"about {facts['users']:,}, by a noisy count",
            "trips": f"about {facts['trips']:,}, by a noisy count",
            "weight K": f"a user counts for at most {facts['full_trips']:,} trips",
            "weight given up": f"about {facts['weight_given_up']:.0%} in a typical query",
        }

    @property
    def queries(self) -> list[dict[str, Any]]:
        """Each row of the ledger, with the noise in trajectories and the query's own fields."""
        rows = []
        for entry, answer in zip(self.synopsis.ledger.entries, self.synopsis.answers, strict=True):
            fields = _fields(answer.query)
            if isinstance(answer.query, UnitQuery):  # The inner query's fields show beside its own.
                inner, own = answer.query.weighting, _fields(answer.query, "weighting")
                fields = {"of": inner.query.kind, **_fields(inner.query), **own}
                fields["full_trips"] = inner.full_trips
            if fields.get("grid") == _fields(self.synopsis.grid):
                del fields["grid"]
            elif fields.get("grid", {}).get("box") == _fields(self.synopsis.grid.box):
                del fields["grid"]["box"]
            more = {"deviation": answer.deviation, "kind": answer.query.kind, "parameters": fields}
            rows.append(attrs.asdict(entry) | more)
        return rows

    @property
    def cautions(self) -> list[str]:
        """What weakens the guarantee or the data. No text from the file goes into them."""
        made = self.synopsis.provenance
        reading = _OVERSTATED if made.schema and not made.starts_at else _READING[made.schema]
        found = (
            None if self.unit_confirmed else _UNCONFIRMED,
            large_delta(self.synopsis),
            weak_signal(self.synopsis),
            cut_durations(self.synopsis),
            None if self.starts_at == "files" else reading,
        )
        return [caution for caution in found if caution]


def _fields(value: Any, *but: str) -> dict[str, Any]:
    fields = attrs.asdict(value, recurse=False)
    return {name: _plain(field) for name, field in fields.items() if name not in but}


def _plain(value: Any) -> Any:
    """Any value as JSON's. An array is summed up by its size."""
    if attrs.has(type(value)):
        name = getattr(type(value), "name", None)
        return ({"name": name} if isinstance(name, str) else {}) | _fields(value)
    if isinstance(value, np.ndarray):
        return {"values": value.size}
    if isinstance(value, np.generic):
        return _plain(value.item())
    if hasattr(value, "_asdict"):
        return _plain(value._asdict())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    finite = isinstance(value, float) and np.isfinite(value)
    return value if finite or isinstance(value, int | None) else str(value)


def spelled(value: Any) -> str:
    """A value of `Sheet.parameters` on one line."""
    if isinstance(value, dict):
        return ", ".join(f"{name} {inner}" for name, inner in _inner(value))
    if isinstance(value, list):
        return "[" + ", ".join(map(spelled, value)) + "]"
    if isinstance(value, bool | None):
        return {True: "yes", False: "no", None: "not set"}[value]
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _inner(fields: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in fields.items():
        yield name, f"({spelled(value)})" if isinstance(value, dict) else spelled(value)


def aligned(rows: Sequence[Sequence[str]], numbers_last: bool = False) -> Iterator[str]:
    """Yield an indented table. Its first column holds words, and by default so does its last."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    widths[-1] *= numbers_last
    for first, *rest in rows:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        yield "  ".join(["", first.ljust(widths[0]), *cells]).rstrip()


def printable(text: str, also: str = "") -> str:
    """Text from a file, with control characters and those of `also` as visible escapes."""
    return "".join(c if c.isprintable() and c not in also else f"\\u{ord(c):04x}" for c in text)
