"""No real synopsis passes these limits. A file may come from a stranger, so opening checks them.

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
"""The JSON header of a synopsis file unpacks to at most this many bytes."""
MAX_ANSWERS: Final = 64
"""A synopsis holds at most this many answers."""
MAX_FILE_BYTES: Final = 8 * 4 * MAX_VALUES
"""A synopsis file has at most this many bytes, packed or unpacked."""

DEVIATIONS: Final = 1e-20, 1e40
"""The deviation of a count's noise lies between these, whatever the budget, cap and distance."""

MAX_EDGES: Final = 64
"""A histogram in a synopsis file may have at most this many bucket edges on each axis."""
MAX_ZONES: Final = 256
"""A query groups the grid's cells into at most this many zones."""
MAX_PER_GRID: Final = 50_000
"""A query in a synopsis file may have this many more quadtree leaves than its grid has cells.

The same limit holds for its contexts, which are runs of cells whose next move it counts.
"""

_TIMES_ASKED: Final = {"prefix_counts": MAX_ORDER + 3, "context_frequencies": 2, "traffic_map": 2}
"""A synopsis file may hold at most this many answers to each of these kinds of query.

It may hold one of any other kind, except that histograms of norms have no limit of their own.
"""

_LARGEST_EDGES: Final = {"edges": 256 * TICKS, "lengths": 256 * TICKS, "seconds": 2**25}
"""A histogram's bucket edges in a synopsis file are at most these values, by the field's name.

`seconds` is in seconds. The others are in ticks, or about millionths of the box's diagonal.
"""


def beyond_limits(what: str) -> InvalidInput:
    """Return the error for a synopsis file that has `what`, which no real release would write."""
    return InvalidInput(f"it has {what}, which no real synopsis does; get a fresh copy")


def check_kinds(kinds: Iterable[str]) -> None:
    """Refuse a synopsis file with more answers of one kind of query than any release asks for.

    This can be checked before any array is unpacked.
    """
    for kind, count in Counter(kinds).items():
        if kind != Norms.kind and count > _TIMES_ASKED.get(kind, 1):
            raise beyond_limits(f"{count} answers of the kind {kind!r:.40}")


def check_answer(answer: Answer) -> None:
    """Refuse an answer from a file if its noise, or the size of its query, is beyond the limits."""
    if not DEVIATIONS[0] <= answer.deviation <= DEVIATIONS[1]:
        raise beyond_limits(f"noise with a deviation of {answer.deviation:g}")
    _check_query(answer.query)
    if isinstance(answer.query, UnitQuery):
        _check_query(answer.query.weighting.query)


def _check_query(query: Query) -> None:
    """Refuse a query whose edges, zones, leaves or contexts are beyond their limits.

    Fields are found by name, so a new kind of query with such a field is held to its limit too.
    """
    for name, field in vars(query).items():
        if name in _LARGEST_EDGES and len(field):
            if len(field) > MAX_EDGES:
                raise beyond_limits(f"a histogram with {len(field):,} edges")
            largest = 2**32 if isinstance(query, Norms) else _LARGEST_EDGES[name]
            if not 1 <= field[0] <= field[-1] <= largest:
                raise beyond_limits(f"a histogram with edges from {field[0]:,} to {field[-1]:,}")
        if name == "zones" and field.max() >= MAX_ZONES:
            raise beyond_limits(f"{int(field.max()) + 1:,} zones")
        if name in ("leaves", "contexts") and len(field) > query.grid.size + MAX_PER_GRID:
            raise beyond_limits(f"{len(field):,} {name} in one query")
