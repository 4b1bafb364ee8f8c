"""The released value: noisy counts, public parameters and the ledger. It is safe to publish."""

from __future__ import annotations

import math
from typing import TypeVar

import attrs

from dptraj_opendp.atomic import StrPath
from dptraj_opendp.errors import InvalidArgument
from dptraj_opendp.grid import Floats, Grid, Ints
from dptraj_opendp.ledger import Ledger
from dptraj_opendp.methods import Method
from dptraj_opendp.queries.base import SAME_ARRAY, Query, own_ints

Q = TypeVar("Q", bound=Query)


def noise_deviation(scale: float, measure: str) -> float:
    """The standard deviation of the continuous noise with this scale: a bound on the discrete."""
    return scale * math.sqrt(2) if measure == "pure" else scale


@attrs.frozen
class Answer:
    """A query with its noisy counts, exactly as OpenDP drew them.

    `deviation` is the standard deviation of the noise in each count, in trajectories.
    """

    query: Query
    counts: Ints = attrs.field(converter=own_ints, eq=SAME_ARRAY, repr=False)
    deviation: float

    def __attrs_post_init__(self) -> None:
        if len(self.counts) != self.query.size:
            raise InvalidArgument(
                f"'{self.query}' has {self.query.size} counts, but {len(self.counts)} were given"
            )

    @property
    def values(self) -> Floats:
        """The noisy counts, in trajectories."""
        return self.counts / self.query.unit


@attrs.frozen
class Synopsis:
    """Everything that one run of the mechanism released. `answers[i]` is `ledger.entries[i]`."""

    grid: Grid
    method: Method
    answers: tuple[Answer, ...] = attrs.field(repr=False)
    ledger: Ledger

    def save(self, path: StrPath) -> None:
        """Write one file, atomically. `load_synopsis` reads it back."""
        from dptraj_opendp.synopsis_file import save_synopsis

        save_synopsis(self, path)

    def find(self, kind: type[Q]) -> list[tuple[Q, Answer]]:
        """The queries of one kind on the synopsis's grid, each with its answer."""
        return [
            (answer.query, answer)
            for answer in self.answers
            if isinstance(answer.query, kind) and answer.query.grid == self.grid
        ]
