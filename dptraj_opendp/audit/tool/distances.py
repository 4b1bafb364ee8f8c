"""True distances between two outputs, and exact sameness, computed apart from any declared map."""

from __future__ import annotations

import dataclasses
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

import attrs
import numpy as np
import polars as pl
from opendp.mod import Domain, ExtrinsicDomain, Metric

from dptraj_opendp.audit.tool import frames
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
    if frames.is_labelled(type(first)):
        first, second = frames.cells_of(first)[1], frames.cells_of(second)[1]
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
    if isinstance(value, str | bytes | int):
        return value
    if isinstance(value, pl.DataFrame):
        return fingerprint([(each.name, str(each.dtype), each.to_numpy()) for each in value])
    if has_fields(type(value)):
        return type(value).__name__, fingerprint(fields_of(value, ""))
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        plain = np.where(value == value, value + 0.0, np.nan) if value.dtype.kind == "f" else value
        return value.shape, value.dtype.str, plain.tobytes()
    if isinstance(value, np.ndarray) and value.dtype.kind in "mM":
        return value.shape, value.dtype.str, value.tobytes()
    if isinstance(value, np.ndarray) and value.dtype.names:
        return str(value.dtype), fingerprint(value.tolist())
    if isinstance(value, np.ndarray | np.generic):
        return fingerprint(value.tolist())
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
        if hasattr(value, "__dict__"):
            return fingerprint(vars(value))
        if re.search(r"\.\.\.|…| at 0x", text := repr(value)):  # It does not show all of itself.
            raise InvalidArgument(f"cannot compare a {type(value).__name__}: convert it to lists")
        return text
    hashable: Hashable = value
    return hashable


def has_fields(kind: type) -> bool:
    """Return whether `fields_of` takes the values of a type apart."""
    record = attrs.has(kind) or dataclasses.is_dataclass(kind) or hasattr(kind, "_asdict")
    labelled = frames.is_labelled(kind) or frames.from_pandas(kind, "Index")
    return record or labelled or issubclass(kind, np.ma.MaskedArray)


def fields_of(value: Any, name: str) -> dict[str, Any]:
    """Return the parts of a frame, series, masked array or record, by expressions in `name`."""
    if frames.from_pandas(type(value), "Index"):
        value = value.to_frame(index=False)
    if frames.is_labelled(type(value)):
        return frames.parts_of(value, name)
    fields: dict[str, Any] = {}
    if np.ma.isMaskedArray(value):
        fields = {"data": value.data, "mask": np.ma.getmaskarray(value)}
    elif attrs.has(type(value)):
        fields = _attributes(value)
    elif dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        fields |= getattr(value, "__dict__", {})
    elif hasattr(value, "_asdict"):
        fields = value._asdict()
    return {f"{name}.{field}": item for field, item in fields.items()}


def public_attributes(value: object, name: str) -> dict[str, Any]:
    """Return what a subclass of a number or of a container carries beside its content."""
    extra = getattr(value, "__dict__", {})
    return {f"{name}.{key}": item for key, item in extra.items() if not key.startswith("_")}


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
