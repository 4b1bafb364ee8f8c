"""Make the neighbours of a pandas or polars frame, which have a privacy unit more or less."""

from __future__ import annotations

import datetime
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any, Final

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.audit.tool import frames
from dptraj_opendp.audit.tool.frames import Frame
from dptraj_opendp.audit.tool.witnesses import brief
from dptraj_opendp.core.errors import InvalidArgument, whole_number

FAR: Final = 1000
"""An outlier that is added to a frame is about this many times its column's largest magnitude.

For dates and durations, it lies this many days beyond the column's range.
"""

_UNFIT: Final = (TypeError, ValueError, ArithmeticError, pl.exceptions.PolarsError)
"""These are the errors that pandas and polars raise when a column's type cannot hold a value."""


@attrs.frozen
class Rows:
    """Ask an audit to search the frames that have one row more or less than a given frame.

    The frame is from pandas or polars. The search removes rows that stand out. It adds rows whose
    values are far beyond the others, missing, NaN, infinite or never seen before, as far as each
    column's type allows.

    Attributes:
        values: For some columns, the only extreme values to try. Give them where the claim covers
            only a public range or list, as in `{"age": [0, 120]}`.
    """

    values: Mapping[Any, Sequence[object]] | None = attrs.field(default=None, kw_only=True)


@attrs.frozen
class Groups:
    """Ask an audit to search the frames that differ from a given frame by one user's rows.

    The search tries what `Rows` does, and also users with very many rows, alike or varied.

    Attributes:
        column: The column that names the user.
        values: For some columns, the only extreme values to try, as for `Rows`.
        max_rows: How many rows the heaviest user that is added has.
    """

    column: Hashable
    values: Mapping[Any, Sequence[object]] | None = attrs.field(default=None, kw_only=True)
    max_rows: int = attrs.field(default=1000, kw_only=True)


def frame_neighbours(frame: Frame, unit: Rows | Groups, count: int) -> Iterator[tuple[Frame, str]]:
    """Yield frames that are `count` units from `frame`, each with its difference in words."""
    if not frames.is_frame(frame) or not len(frame):
        raise InvalidArgument(f"{unit} needs a pandas or polars DataFrame with at least one row")
    if frames.index_of(frame) is not None or len(set(frame.columns)) < len(frame.columns):
        raise InvalidArgument(f"{unit} needs distinct columns and no index: call reset_index()")
    keys, given = [unit.column] if isinstance(unit, Groups) else [], dict(unit.values or {})
    for name in [*keys, *given]:
        if name not in list(frame.columns):
            raise InvalidArgument(f"the frame has no column {name!r}, only {list(frame.columns)}")
    columns = {name: frame[name].to_list() for name in frame.columns if name not in keys}
    extremes = {name: _extremes(frame[name], given.get(name)) for name in columns}
    # The ends of every column at once move a sum furthest, and each value alone finds the rest.
    ends = [{name: each[end] for name, each in extremes.items() if each[1:]} for end in (0, 1)]
    alone = [{name: value} for name, each in extremes.items() for value in each]
    added = [([0], change) for change in [*ends, *alone]]
    if isinstance(unit, Groups):
        most = whole_number("max_rows", unit.max_rows, 1, 10**7)
        varied = [place % len(frame) for place in range(most)]
        numbers = [{k: v for k, v in end.items() if isinstance(v, int | float)} for end in ends]
        heavy = [([0] * most, change) for change in [*numbers, *ends, {}]]
        added = heavy + [(varied, change) for change in [*numbers, {}]] + added
    new_ids = {key: _new_ids(frame[key], count) for key in keys}
    for places, change in {repr(each): each for each in added}.values():
        cells = {k: [change.get(k, v[i]) for i in places] * count for k, v in columns.items()}
        cells |= {key: [each for each in ids for _ in places] for key, ids in new_ids.items()}
        rows = type(frame)({name: _like(frame[name], cells[name]) for name in frame.columns})
        yield frames.joined(frame, rows), f"the same plus {brief(rows)}"
    owners = list(map(repr, frame[keys[0]].to_list() if keys else range(len(frame))))
    orders = _outstanding(owners, columns.values())
    for gone in dict.fromkeys(frozenset(order[:count]) for order in orders):
        kept, lost = ({i for i, o in enumerate(owners) if (o in gone) == out} for out in (0, 1))
        yield frames.without(frame, lost), f"the same without {brief(frames.without(frame, kept))}"


def _outstanding(owners: list[str], columns: Iterable[list[Any]]) -> Iterator[list[str]]:
    """Yield orderings of a frame's privacy units that put outliers first, to try removing them.

    `owners` names each row's unit. The units are sorted both ways by position, by number of rows,
    and by each column's value, or by its rarity if it is not numeric.
    """
    columns = [list(range(len(owners))), owners, *columns]
    for values in columns:
        counts = Counter(map(repr, values))
        numeric = all(isinstance(value, int | float) for value in values)
        order = np.argsort(values if numeric else [counts[repr(value)] for value in values])
        yield from ([*dict.fromkeys(owners[i] for i in each)] for each in (order, order[::-1]))


def _extremes(column: Frame, given: Sequence[object] | None) -> list[Any]:
    """Return extreme values that a column's type can hold, to put in the rows that are added.

    The greatest and the least come first. If the caller has `given` values, those are returned.
    """
    if given is not None:
        if isinstance(given, list | tuple) and all(_fits(column, value) for value in given):
            return list(given)
        raise InvalidArgument(f"values[{column.name!r}] must list values of type {column.dtype}")
    present = column.drop_nulls() if isinstance(column, pl.Series) else column.dropna()
    seen, dtype = present.to_list(), present.to_numpy().dtype
    tried: list[Any] = []
    if _is_enumerated(column):
        tried = column.dtype.categories.to_list()
        tried = tried[-1:] + tried[:1] + [each for each in tried if each not in seen][:1]
    elif dtype.kind == "b":
        tried = [True, False]
    elif dtype.kind in "iuf" or (seen and isinstance(seen[0], Decimal)):
        far = FAR * (1 + max((abs(each) for each in seen if math.isfinite(each)), default=0))
        tried = [far, -far, 0 * far, *[math.nan, math.inf] * (dtype.kind == "f")]
        if dtype.kind in "iu":
            tried[:2] = min(far, np.iinfo(dtype).max), max(-far, np.iinfo(dtype).min)
    elif seen and isinstance(seen[0], datetime.date | datetime.timedelta):
        tried = [max(seen) + datetime.timedelta(FAR), min(seen) - datetime.timedelta(FAR)]
    elif seen and isinstance(seen[0], str):
        tried = [seen[0] + " (new)", ""]
    return [value for value in [*tried, None] if _fits(column, value)]


def _new_ids(column: Frame, count: int) -> Sequence[object]:
    """Return `count` ids that suit a column's type and do not occur in it."""
    seen = {each for each in column.to_list() if isinstance(each, int | float | str)}
    names, textual = range(1, len(seen) + count + 1), str in map(type, seen)
    ids = [f"new user {n}" if textual else n for n in names]
    ids = [each for each in ids if each not in seen][:count]
    if not seen or _is_enumerated(column) or not _fits(column, ids[-1]):
        raise InvalidArgument(f"{column.name!r} cannot hold a new id: cast it to text or integers")
    return ids


def _is_enumerated(column: Frame) -> bool:
    """Return whether a column's type allows only a fixed list of categories."""
    dtype = column.dtype
    return isinstance(dtype, pl.Enum) or frames.from_pandas(type(dtype), "CategoricalDtype")


def _fits(column: Frame, value: object) -> bool:
    """Return whether a column can hold a value without changing its type."""
    with suppress(*_UNFIT):
        return bool(_like(column, [value]).dtype == column.dtype)
    return False


def _like(column: Frame, values: list[object]) -> Frame:
    """Return a series of these values with the name and the type of `column`."""
    if isinstance(column, pl.Series):
        return pl.Series(column.name, values, column.dtype)
    return type(column)(values, dtype=column.dtype, name=column.name)
