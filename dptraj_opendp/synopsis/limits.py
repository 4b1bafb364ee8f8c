"""What no real synopsis passes. A file may come from a stranger, so opening it checks these.

Within them, the work of describing or sampling a synopsis is at most that of a real one.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Final

from dptraj_opendp.core.data.codes import MAX_ORDER, MAX_VALUES
from dptraj_opendp.core.data.tracks import TICKS
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.core.ledger import Answer
from dptraj_opendp.core.queries import Norms, Query, UnitQuery

MAX_HEADER_BYTES: Final = 2**20
MAX_ANSWERS: Final = 64
MAX_FILE_BYTES: Final = 8 * 4 * MAX_VALUES

DEVIATIONS: Final = 1e-20, 1e40
"""The least and the greatest budget, with any cap and distance, keep the noise between these."""

MAX_EDGES: Final = 64
MAX_ZONES: Final = 256
MAX_PER_GRID: Final = 50_000
"""A query may have this many more leaves, or contexts, than its grid has cells."""

_TIMES_ASKED: Final = {"prefix_counts": MAX_ORDER + 3, "context_frequencies": 2, "traffic_map": 2}
"""A release asks any other kind of query once."""

_LARGEST_EDGES: Final = {"edges": 256 * TICKS, "lengths": 256 * TICKS, "seconds": 2**25}


def beyond_limits(what: str) -> InvalidInput:
    """Return the error for a file that has `what`."""
    return InvalidInput(f"it has {what}, which no real synopsis does; get a fresh copy")


def check_kinds(kinds: Iterable[str]) -> None:
    """Refuse more answers of one kind than a release asks for. This needs no array to be read."""
    for kind, count in Counter(kinds).items():
        if kind != Norms.kind and count > _TIMES_ASKED.get(kind, 1):
            raise beyond_limits(f"{count} answers of the kind {kind!r:.40}")


def check_answer(answer: Answer) -> None:
    """Refuse a deviation, or a table of a query, that is out of range."""
    if not DEVIATIONS[0] <= answer.deviation <= DEVIATIONS[1]:
        raise beyond_limits(f"noise with a deviation of {answer.deviation:g}")
    _check_query(answer.query)
    if isinstance(answer.query, UnitQuery):
        _check_query(answer.query.weighting.query)


def _check_query(query: Query) -> None:
    """Fields are found by name, so a new kind of query with such a field is held to its limit."""
    for name, largest in _LARGEST_EDGES.items():
        edges = vars(query).get(name)
        if edges is not None and len(edges) > MAX_EDGES:
            raise beyond_limits(f"a histogram with {len(edges):,} edges")
        largest = 2**32 if isinstance(query, Norms) else largest
        if edges is not None and len(edges) and not 1 <= edges[0] <= edges[-1] <= largest:
            raise beyond_limits(f"a histogram with edges from {edges[0]:,} to {edges[-1]:,}")
    if "zones" in vars(query) and (zones := vars(query)["zones"].max() + 1) > MAX_ZONES:
        raise beyond_limits(f"{zones:,} zones")
    for name in vars(query).keys() & {"leaves", "contexts"}:
        if len(vars(query)[name]) > query.grid.size + MAX_PER_GRID:
            raise beyond_limits(f"{len(vars(query)[name]):,} {name} in one query")
