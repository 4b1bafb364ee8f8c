"""Measure the true distance between two outputs, without relying on any declared map."""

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
"""A function of this type returns how far apart two outputs of a transformation are."""

_NORMS = {"AbsoluteDistance": 1, "L1Distance": 1, "L2Distance": 2}
"""This maps each OpenDP metric on numbers to the p of its Lp norm."""


def metric_name(metric: Metric) -> str:
    """Return the name of an OpenDP metric without its type arguments."""
    return str(metric).partition("(")[0]


def norm_of(metric: Metric) -> int | None:
    """Return 1 or 2 for an L1 or L2 metric on numbers, and None for any other metric."""
    return _NORMS.get(metric_name(metric))


def vector_distance(first: Any, second: Any, norm: int) -> float:
    """Return the L1 or L2 distance between two numbers, arrays, dicts or frames.

    Integers are subtracted exactly, and arrays of different shapes are infinitely far apart.
    """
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


def fingerprint(value: object) -> Hashable:
    """Return a hashable value that is equal for equal contents, with NaN equal to itself."""
    if isinstance(value, str | bytes | int):
        return value
    if isinstance(value, pl.DataFrame):
        return fingerprint([(each.name, str(each.dtype), each.to_numpy()) for each in value])
    if has_fields(type(value)):
        return type(value).__name__, fingerprint(fields_of(value, ""))
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufmM":
        plain = np.where(value == value, value + 0.0, np.nan) if value.dtype.kind == "f" else value
        return value.shape, value.dtype.str, plain.tobytes()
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
    if isinstance(value, Hashable) and any("__eq__" in vars(k) for k in type(value).__mro__[:-1]):
        return value
    if hasattr(value, "__dict__"):
        return fingerprint(vars(value))
    if re.search(r"\.\.\.|…| at 0x", text := repr(value)):  # It does not show all of itself.
        raise InvalidArgument(f"cannot compare a {type(value).__name__}: convert it to lists")
    return text


def has_fields(kind: type) -> bool:
    """Return whether a type is a record, frame, series, pandas index or masked array.

    Those are the types whose values `fields_of` splits into named parts.
    """
    record = attrs.has(kind) or dataclasses.is_dataclass(kind) or hasattr(kind, "_asdict")
    labelled = frames.is_labelled(kind) or frames.from_pandas(kind, "Index")
    return record or labelled or issubclass(kind, np.ma.MaskedArray)


def fields_of(value: Any, name: str) -> dict[str, object]:
    """Return the parts of a frame, series, masked array or record, keyed as in `name.field`."""
    if frames.from_pandas(type(value), "Index"):
        value = value.to_frame(index=False)
    if frames.is_labelled(type(value)):
        return frames.parts_of(value, name)
    fields: dict[str, object] = {}
    if np.ma.isMaskedArray(value):
        fields = {"data": value.data, "mask": np.ma.getmaskarray(value)}
    elif attrs.has(type(value)):
        # Whatever else was put on the object counts too, but not what it caches.
        for key, item in getattr(value, "__dict__", {}).items():
            if not isinstance(getattr(type(value), key, None), cached_property):
                fields[key] = item
        fields |= attrs.asdict(value, recurse=False)
    elif dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        fields |= getattr(value, "__dict__", {})
    elif hasattr(value, "_asdict"):
        fields = value._asdict()
    return {f"{name}.{field}": item for field, item in fields.items()}


def public_attributes(value: object, name: str) -> dict[str, object]:
    """Return an object's public instance attributes, keyed as in `name.attribute`.

    A subclass of a number or of a container could leak data through them.
    """
    extra = getattr(value, "__dict__", {})
    return {f"{name}.{key}": item for key, item in extra.items() if not key.startswith("_")}


def _units(data: Any, by_user: bool) -> Counter[Hashable]:
    """Return the privacy units of a collection as a multiset, ignoring the codes of users."""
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
    """Return the function that measures `metric` between two members of `domain`."""
    if (norm := norm_of(metric)) is not None:
        return lambda first, second: vector_distance(first, second, norm)
    if metric_name(metric) != "SymmetricDistance":
        raise InvalidArgument(f"no distance is built in for {metric}: give a distance function")
    by_user = isinstance(domain, ExtrinsicDomain) and domain.descriptor == "user"

    def symmetric(first: object, second: object) -> float:
        x, y = _units(first, by_user), _units(second, by_user)
        return (x - y).total() + (y - x).total()

    return symmetric
