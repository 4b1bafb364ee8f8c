"""Make a finding easy to act on: small inputs, the field that differs, the line that raised."""

from __future__ import annotations

import re
import reprlib
import traceback
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import FrameType
from typing import Any, Final, TypeVar

import numpy as np
import opendp
import polars as pl

from dptraj_opendp.audit.tool import frames
from dptraj_opendp.audit.tool.distances import fields_of, fingerprint, has_fields, public_attributes
from dptraj_opendp.core import plugins
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories

T = TypeVar("T")

Pair = tuple[object, object]
"""This is a pair of inputs of a mechanism or a transformation, which are usually neighbours."""

_REPR: Final = reprlib.Repr()
"""This abbreviates the inputs and outputs that a report shows."""

_REPR.maxlist = _REPR.maxtuple = _REPR.maxdict = 12
_REPR.maxother = 160
_CALLERS: Final = (str(Path(__file__).parent), str(Path(opendp.__file__).parent), plugins.__file__)
"""These are the source paths of the audit tool, of OpenDP and of this package's plugin wrappers.

A report skips their stack frames, so that it points at the audited code.
"""


def brief(value: object) -> str:
    """Format an input or an output on one short line, for a report."""
    if frames.is_frame(value):
        rows = ", ".join(map(brief, frames.rows_of(value.head(3)))) + ", ..." * (len(value) > 3)
        count = f"{len(value):,} row{'s' * (len(value) != 1)}"
        return f"{count} of {brief(list(value.columns))}: {rows}"
    if isinstance(value, CellPaths):
        value = value.to_lists()
    elif isinstance(value, Trajectories):
        head = value.take(np.arange(min(len(value), 13)))
        columns = [head.x, head.y] + ([] if head.times is None else [head.times])
        trips = [part.tolist() for part in np.split(np.stack(columns, 1), head.offsets[1:])[:-1]]
        value = trips if head.users is None else list(zip(head.users.tolist(), trips, strict=True))
    return " ".join(_REPR.repr(value).split())


def places(stack: Iterable[tuple[FrameType, int]], text: str = "") -> list[str]:
    """Return "file:line" for each frame of audited code in a stack, then in a traceback's text."""
    calls = [(frame.f_code.co_filename, line) for frame, line in stack]
    calls += re.findall(r'File \\?"(.+?)\\?", line (\d+)', text)
    return [f"{Path(file).name}:{line}" for file, line in calls if not file.startswith(_CALLERS)]


def last_line(error: Exception) -> str:
    """Return an error's cause and origin, without the traceback that OpenDP puts in its message."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip(' ")')]
    cause = lines[-1] if lines else type(error).__name__
    calls = places(traceback.walk_tb(error.__traceback__), str(error))
    ends = " from ".join(dict.fromkeys(calls[-1:] + calls[:1]))
    return f"{cause} (at {ends})" if ends else cause


def difference(first: object, second: object, name: str = "output") -> str | None:
    """Name the first part in which two values differ in content, type or order, if one does."""
    if type(first) is not type(second):
        return f"type({name})"
    if _equal_frames(first, second):
        return None
    one, other = _children(first, name), _children(second, name)
    if not one or not other:
        return None if first is second or fingerprint(first) == fingerprint(second) else name
    for key in one | other:
        if key not in one or key not in other:
            return key
        if found := difference(one[key], other[key], key):
            return found
    return None if list(one) == list(other) else f"the order of {name}"


def _equal_frames(first: object, second: object) -> bool:
    """Return whether two values are equal polars frames, without a slow walk over their cells."""
    if not (isinstance(first, pl.DataFrame) and isinstance(second, pl.DataFrame)):
        return False
    return first.schema == second.schema and pl.Object not in first.dtypes and first.equals(second)


def _children(value: object, name: str) -> dict[str, object]:
    """Return the parts of a container or record, each under the expression that reaches it."""
    if has_fields(type(value)) or not isinstance(value, Mapping | list | tuple):
        return fields_of(value, name)
    items = value.items() if isinstance(value, Mapping) else enumerate(value)
    return {f"{name}[{key!r}]": item for key, item in items} | public_attributes(value, name)


def shrink(items: list[T], fails: Callable[[list[T]], object], attempts: int = 200) -> list[T]:
    """Minimize a failing list: drop halves, then quarters and so on, while the rest `fails`."""
    size = len(items)
    while items and size:
        size, start = (size + 1) // 2, 0
        while start < len(items) and (attempts := attempts - 1) >= 0:
            if fails(fewer := items[:start] + items[start + size :]):
                items = fewer
            else:
                start += size
        size -= size == 1
    return items


def shrink_pair(
    inputs: Pair, fails: Callable[[object, object], object], attempts: int = 200
) -> Pair:
    """Drop records that two inputs share, as long as the pair `fails`. Their distance is kept."""
    shared = _shared(*inputs)

    def pair(kept: list[tuple[int, int]]) -> Pair:
        dropped = set(shared) - set(kept)
        first, second = ({each[side] for each in dropped} for side in (0, 1))
        return frames.without(inputs[0], first), frames.without(inputs[1], second)

    kept = shrink(shared, lambda kept: fails(*pair(kept)), attempts)
    return pair(kept) if len(kept) < len(shared) else inputs


def _shared(*inputs: Any) -> list[tuple[int, int]]:
    """Return the positions in each of two inputs of the records that they share.

    Inputs of one length are matched by position. Otherwise the longer must hold all of the shorter.
    """
    if all(map(frames.is_frame, inputs)):
        inputs = tuple(map(frames.rows_of, inputs))
    arrays = all(type(data) is np.ndarray and data.ndim for data in inputs)
    if not arrays and not all(type(data) in (list, tuple) for data in inputs):
        return []
    one, other = ([fingerprint(record) for record in data] for data in inputs)
    if len(one) == len(other):
        return [(place, place) for place in range(len(one)) if one[place] == other[place]]
    shorter, longer = sorted((one, other), key=len)
    onward = enumerate(longer)
    found = [next((at for at, each in onward if each == record), -1) for record in shorter]
    matches = [] if -1 in found else list(enumerate(found))
    return matches if shorter is one else [(there, here) for here, there in matches]
