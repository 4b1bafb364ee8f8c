"""Linear queries over cell paths: what is counted, apart from the machinery that adds noise.

A query gives each path a vector of non-negative integers that depends on that path alone and whose
norm is at most `unit`. Its answer is the sum of those vectors. The transformations count with these
classes, and the generator reads a synopsis with them, so both mean the same by every number.
"""

from dptraj_opendp.queries.base import Contributions, Query
from dptraj_opendp.queries.contexts import ContextFrequencies
from dptraj_opendp.queries.paper import NgramFrequencies, PrefixCounts
from dptraj_opendp.queries.trips import TripShapes, ZonePairs

__all__ = [
    "KINDS",
    "ContextFrequencies",
    "Contributions",
    "NgramFrequencies",
    "PrefixCounts",
    "Query",
    "TripShapes",
    "ZonePairs",
]

KINDS: dict[str, type[Query]] = {
    kind.kind: kind
    for kind in (PrefixCounts, NgramFrequencies, TripShapes, ZonePairs, ContextFrequencies)
}
