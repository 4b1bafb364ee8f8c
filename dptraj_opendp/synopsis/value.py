"""A synopsis holds noisy counts, public parameters and a ledger. It is safe to publish."""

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
    """A synopsis is everything that one run of the mechanism released.

    Whatever is computed from it alone, such as synthetic trajectories, has its guarantee.

    Attributes:
        grid: The public box, and the cells into which it was divided.
        method: The method that chose the queries, with its settings.
        answers: Each query with its noisy counts. `answers[i]` goes with `ledger.entries[i]`.
        ledger: The privacy loss of each query and of the whole, and the privacy unit.
        provenance: How the synopsis was made, such as by which version and under what label.
    """

    grid: Grid
    method: Method
    answers: tuple[Answer, ...] = attrs.field(repr=False)
    ledger: Ledger
    provenance: Provenance = attrs.field(factory=Provenance, repr=False)

    def save(self, path: StrPath) -> None:
        """Write the synopsis to one file, whole or not at all. `load_synopsis` reads it back.

        Args:
            path: The file to write. One that exists is replaced, unless it is a budget.

        Raises:
            InvalidArgument: The path is no place for a file, or it holds a budget.
            DPTrajError: The write failed, as on a full disk.
        """
        with replacing(path) as temporary:
            temporary.write_bytes(to_bytes(self))

    @cached_property
    def estimates(self) -> tuple[Answer, ...]:
        """Give the answers about trips, with those that were clipped scaled up to all the trips."""
        return estimates(self.answers)

    @cached_property
    def _content(self) -> bytes:
        """Give the bytes of the synopsis's file. A loaded synopsis keeps those that were read."""
        return file.encode(self)

    def find(self, kind: type[Q]) -> list[tuple[Q, Answer]]:
        """Find the queries of one kind that were asked on the synopsis's own grid.

        Args:
            kind: The class of the queries to find.

        Returns:
            Each such query with its answer from `estimates`, in the order of the ledger.
        """
        on_grid = (answer for answer in self.estimates if answer.query.grid == self.grid)
        return [(answer.query, answer) for answer in on_grid if isinstance(answer.query, kind)]


def load_synopsis(path: StrPath) -> Synopsis:
    """Read a file that `Synopsis.save` wrote, in this version or in an earlier one.

    The file may come from a stranger: nothing in it is executed, and its sizes are checked.

    Args:
        path: The file to read.

    Returns:
        The synopsis that it holds.

    Raises:
        InvalidInput: The file is missing, damaged, too large, too new, or not a synopsis.
    """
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
