"""True distances between two outputs, and exact sameness, computed apart from any declared map."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

import attrs
import numpy as np
import polars as pl
from opendp.mod import Domain, ExtrinsicDomain, Metric

from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.shards import LocalShards

Distance = Callable[[Any, Any], float]

_NORMS = {"AbsoluteDistance": 1, "L1Distance": 1, "L2Distance": 2}


def metric_name(metric: Metric) -> str:
    """The name of a metric without its type arguments."""
    return str(metric).partition("(")[0]


def norm_of(metric: Metric) -> int | None:
    """1 or 2 for a metric on numbers, or None."""
    return _NORMS.get(metric_name(metric))


def vector_distance(first: Any, second: Any, norm: int) -> float:
    """The L1 or L2 distance. Integers are subtracted exactly; unlike shapes are infinitely far."""
    if isinstance(first, Mapping):
        keys = [*{*first, *second}]
        first, second = [first.get(key, 0) for key in keys], [second.get(key, 0) for key in keys]
    x, y = np.atleast_1d(first), np.atleast_1d(second)
    if x.shape != y.shape:
        return math.inf
    moved = (x != y) & ((x == x) | (y == y))
    gaps = [abs(a - b) for a, b in zip(x[moved].tolist(), y[moved].tolist(), strict=True)]
    distance = float(sum(gaps)) if norm == 1 else math.hypot(*gaps)
    return math.inf if math.isnan(distance) else distance


def fingerprint(value: Any) -> Hashable:
    """A value that is equal for equal contents, with NaN equal to itself."""
    if isinstance(value, pl.DataFrame):
        return fingerprint([(column.name, column.to_numpy()) for column in value])
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        plain = np.where(value == value, value + 0.0, np.nan) if value.dtype.kind == "f" else value
        return value.shape, value.dtype.str, plain.tobytes()
    if isinstance(value, np.ndarray) and value.dtype.kind in "mM":
        return value.shape, value.dtype.str, value.tobytes()
    if isinstance(value, np.ndarray | np.generic):
        return fingerprint(value.tolist())
    if attrs.has(type(value)):
        return type(value).__name__, fingerprint(_attributes(value))
    if isinstance(value, Mapping):
        return frozenset((key, fingerprint(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(fingerprint, value))
    if isinstance(value, set):
        return frozenset(value)
    if isinstance(value, float) and math.isnan(value):
        return ("nan",)
    if hasattr(value, "to_dict"):
        return fingerprint(value.to_dict())
    if not isinstance(value, Hashable) or _compared_by_identity(value):
        return fingerprint(vars(value)) if hasattr(value, "__dict__") else repr(value)
    hashable: Hashable = value
    return hashable


def _attributes(value: Any) -> dict[str, Any]:
    """The fields of an attrs object and all else that was put on it, but for what it caches."""
    extra = {
        name: item
        for name, item in getattr(value, "__dict__", {}).items()
        if not isinstance(getattr(type(value), name, None), cached_property)
    }
    return extra | attrs.asdict(value, recurse=False)


def _compared_by_identity(value: object) -> bool:
    return not any("__eq__" in vars(kind) for kind in type(value).__mro__[:-1])


def _units(data: Any, by_user: bool) -> Counter[Hashable]:
    """The privacy units of a collection, as a multiset. A user's code is no part of the user."""
    if isinstance(data, LocalShards):
        return sum((_units(shard, by_user) for shard in data), Counter())
    if isinstance(data, CellPaths):
        return Counter(map(tuple, data.to_lists()))
    if not isinstance(data, Trajectories):
        return Counter(map(fingerprint, data))
    times = np.full(len(data.x), np.nan) if data.times is None else data.times
    points = np.stack([data.x, data.y, times], axis=1)
    trips = [fingerprint(points[start:end]) for start, end in pairwise(data.offsets)]
    if not by_user:
        return Counter(trips)
    users: defaultdict[int, Counter[Hashable]] = defaultdict(Counter)
    for user, trip in zip(data.owners.tolist(), trips, strict=True):
        if user >= 0:
            users[user][trip] += 1
    return Counter(frozenset(owned.items()) for owned in users.values())


def distance_in(domain: Domain, metric: Metric) -> Distance:
    """The function that measures `metric` on members of `domain`."""
    if (norm := norm_of(metric)) is not None:
        return lambda first, second: vector_distance(first, second, norm)
    if metric_name(metric) != "SymmetricDistance":
        raise InvalidArgument(f"no distance is built in for {metric}: give a distance function")
    by_user = isinstance(domain, ExtrinsicDomain) and domain.descriptor == "user"

    def symmetric(first: Any, second: Any) -> float:
        x, y = _units(first, by_user), _units(second, by_user)
        return (x - y).total() + (y - x).total()

    return symmetric
