"""The released value: noisy counts, public parameters and the ledger. It is safe to publish."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import TypeVar

import attrs

from dptraj_opendp._atomic import StrPath, replacing
from dptraj_opendp.core.data.grid import Grid
from dptraj_opendp.core.ledger import Answer, Ledger
from dptraj_opendp.core.queries.base import Query
from dptraj_opendp.synopsis import file
from dptraj_opendp.synopsis.methods import Method
from dptraj_opendp.synopsis.population import estimates
from dptraj_opendp.synopsis.provenance import Provenance

Q = TypeVar("Q", bound=Query)


@attrs.frozen
class Synopsis:
    """Everything that one run of the mechanism released. `answers[i]` is `ledger.entries[i]`."""

    grid: Grid
    method: Method
    answers: tuple[Answer, ...] = attrs.field(repr=False)
    ledger: Ledger
    provenance: Provenance = attrs.field(factory=Provenance, repr=False)

    def save(self, path: StrPath) -> None:
        """Write one file, atomically. `load_synopsis` reads it back."""
        with replacing(path) as temporary:
            temporary.write_bytes(to_bytes(self))

    @cached_property
    def estimates(self) -> tuple[Answer, ...]:
        """The answers about trips. Those that were clipped are scaled up to all the trips."""
        return estimates(self.answers)

    @cached_property
    def _content(self) -> bytes:
        return file.encode(file.Contents(*attrs.astuple(self, recurse=False)))

    def find(self, kind: type[Q]) -> list[tuple[Q, Answer]]:
        """The queries of one kind on the synopsis's grid, each with its answer in `estimates`."""
        return [
            (answer.query, answer)
            for answer in self.estimates
            if isinstance(answer.query, kind) and answer.query.grid == self.grid
        ]


def load_synopsis(path: StrPath) -> Synopsis:
    """Read a file that `Synopsis.save` wrote."""
    return from_bytes(file.read_bytes(path), path)


def from_bytes(content: bytes, name: StrPath) -> Synopsis:
    """Read the bytes of a synopsis file, and keep them, so that its digest stays what it was."""
    synopsis = Synopsis(*file.decode(content, name))
    object.__setattr__(synopsis, "_content", content)
    return synopsis


def to_bytes(synopsis: Synopsis) -> bytes:
    """Return the bytes of the synopsis's file."""
    return synopsis._content


def digest(synopsis: Synopsis) -> str:
    """Return the SHA-256 of the synopsis's file."""
    return hashlib.sha256(to_bytes(synopsis)).hexdigest()
