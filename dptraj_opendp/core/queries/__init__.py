"""This folder holds the linear queries: what is counted, apart from the code that adds noise.

A query gives each record, a path of cells or a trajectory, a vector of integers that depends on
that record alone. Its answer is the bounded sum of those vectors, which holds each to the query's
sensitivity. The transformations count with these classes, and the generator reads a synopsis with
them, so both mean the same by every number.
"""

from dptraj_opendp.core.queries.base import PathQuery, Query, TrackQuery, TripQuery
from dptraj_opendp.core.queries.bounded_sum import Contributions
from dptraj_opendp.core.queries.clipped import Clipped, Norms, UnitQuery, Weighting
from dptraj_opendp.core.queries.contexts import ContextFrequencies
from dptraj_opendp.core.queries.journeys import (
    DestinationTimes,
    StartTimes,
    TripCount,
    TripDurations,
    TripLengths,
)
from dptraj_opendp.core.queries.maps import EndMap, StartMap, TrafficMap
from dptraj_opendp.core.queries.paper import NgramFrequencies, PrefixCounts
from dptraj_opendp.core.queries.trips import LastCells, TripShapes, ZonePairs

__all__ = [
    "KINDS",
    "Clipped",
    "ContextFrequencies",
    "Contributions",
    "DestinationTimes",
    "EndMap",
    "LastCells",
    "NgramFrequencies",
    "Norms",
    "PathQuery",
    "PrefixCounts",
    "Query",
    "StartMap",
    "StartTimes",
    "TrackQuery",
    "TrafficMap",
    "TripCount",
    "TripDurations",
    "TripLengths",
    "TripQuery",
    "TripShapes",
    "UnitQuery",
    "Weighting",
    "ZonePairs",
]

KINDS: dict[str, type[Query]] = {
    kind.kind: kind
    for kinds in (
        (PrefixCounts, NgramFrequencies, TripShapes, ZonePairs, ContextFrequencies),
        (LastCells, StartMap, EndMap, TrafficMap, TripLengths, TripDurations, StartTimes),
        (DestinationTimes, TripCount, Norms, Clipped),
    )
    for kind in kinds
}
"""This maps the name of each query class in a synopsis file to the class.

These are the only classes that a planner may ask.
"""
