"""Read the outputs of many runs, of any shape, into named columns of floats.

What is not a number (None, a string, a missing entry) becomes a NaN with a payload of its own. So
it fails every threshold, and is still told from the others by its bits. What a run reads as never
depends on the other runs of its block: the bounds need independent runs.

Types, labels and their order are columns like the values. Nothing is passed over in silence: a part
that has no reader is an error, and one that is too long or too precise is noted in its block.
"""

from __future__ import annotations

import copy
import datetime
import functools
import itertools
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from decimal import Decimal
from enum import Enum
from numbers import Real
from types import NoneType
from typing import Any, Final, TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray

from dptraj_opendp.audit.tool import frames
from dptraj_opendp.audit.tool.distances import fields_of, has_fields, public_attributes
from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.errors import InvalidArgument

MAX_COLUMNS: Final = 2048
"""An audit reads at most this many values of any array or list in a mechanism's output."""

K = TypeVar("K")
V = TypeVar("V")
Reader = Callable[["Block", str, Ints, Sequence[Any]], None]
"""A reader is a function that stores output values of one type as columns of floats.

It takes the block to fill, the values' name, the runs that have them, and the values.
"""

_SYMBOL: Final = 0x7FF8_0001 << 32
"""A NaN with these high bits encodes a string, None or other label in a column of floats.

The low 32 bits of that NaN are the CRC-32 of the label.
"""
_ABSENT: Final = _SYMBOL - 1
"""The NaN with these bits stands for a part that a run's output does not have."""
_SPELLED: Final = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
"""Dates, times and durations in a mechanism's output are compared as text, not as numbers."""

_FLAT: Final = frozenset({bool, int, float, str, NoneType, np.bool_, np.int64, np.float64})
"""Outputs of these types are immutable scalars, so keeping one needs no copy."""


@attrs.define
class Block:
    """A block holds the outputs of `runs` runs of a mechanism on one input, as float columns.

    Attributes:
        columns: For each name, pieces of (the runs that have it, their values).
        labels: How to print the NaNs that stand for something else, by their bits.
        shapes: The shape of one run, for each part that came as a table with a row for each run.
        nan_padded: Whether such a table held numbers, so that NaN stands for what is missing.
        shared: The types and labels that a batch has once for all of its runs.
        unread: A part of the output that was not read in full, if there is one.
    """

    runs: int
    columns: dict[str, list[tuple[Ints, Floats]]] = attrs.Factory(lambda: defaultdict(list))
    labels: dict[int, str] = attrs.Factory(lambda: {_ABSENT: "absent"})
    shapes: dict[str, tuple[int, ...]] = attrs.Factory(dict)
    nan_padded: bool = False
    shared: dict[str, str] = attrs.Factory(dict)
    unread: str = ""

    def filled(self) -> dict[str, int]:
        """Return, for each output column by name, how many runs have a value in it."""
        return {name: sum(len(rows) for rows, _ in parts) for name, parts in self.columns.items()}

    def width(self) -> int:
        """Return the mean number of values in one run's output, not counting types and labels."""
        values = (count for name, count in self.filled().items() if is_value(name))
        return sum(values) // self.runs

    def dense(self, names: Sequence[str]) -> Floats:
        """Return the named output columns as an array of shape (names, runs), with NaN for gaps."""
        table = np.empty((len(names), self.runs))
        missing = np.nan if self.nan_padded else np.uint64(_ABSENT).view(np.float64)
        for column, name in zip(table, names, strict=True):
            parts = self.columns.get(name, [])
            if parts and len(parts[0][0]) == self.runs:
                column[:] = parts[0][1]
                continue
            column[:] = missing
            for rows, values in parts:
                column[rows] = values
        return table


def is_value(name: str) -> bool:
    """Return whether the output column of this name holds values, and not types or labels."""
    return not name.startswith(("type(", "labels(")) and not name.endswith(".dtype")


def is_symbol(values: Floats) -> NDArray[np.bool_]:
    """Return a mask of the floats that are NaNs encoding a string, a type or another label."""
    symbols: NDArray[np.bool_] = values.view(np.uint64) >> 32 == _SYMBOL >> 32
    return symbols


def snapshot(output: Any) -> Any:
    """Copy an output, so that a mechanism that reuses its containers cannot change it later."""
    kind = type(output)
    if kind in (list, tuple):
        return kind(output if _FLAT.issuperset(map(type, output)) else map(snapshot, output))
    if kind is dict:
        return {key: snapshot(value) for key, value in output.items()}
    if kind is np.ndarray:
        return output.copy()
    if kind not in _FLAT and _reader(kind):
        with suppress(TypeError):
            return copy.deepcopy(output)
    return output


def read_each(outputs: Sequence[object]) -> Block:
    """Convert a sequence of a mechanism's outputs, one for each run, to columns of floats."""
    block = Block(len(outputs))
    _read(block, "output", np.arange(block.runs), outputs)
    return block


def read_batch(batch: object, runs: int) -> Block:
    """Convert the output of a batched mechanism, which holds `runs` runs, to columns of floats.

    The batch is an array or list with the runs along its first axis, or a tuple or dict of those.
    """
    block = Block(runs)
    _read_part(block, "output", batch)
    return block


def _read_part(block: Block, name: str, part: Any) -> None:
    """Store one array, list, frame or dict of a batched output in `block`, under `name`."""
    if isinstance(part, tuple) and all(_length(each) == block.runs for each in part):
        part = dict(enumerate(part))
    if isinstance(part, Mapping):
        _share(block, f"labels({name})", list(part))
        for key, each in part.items():
            _read_part(block, f"{name}[{key!r}]", each)
        return
    if _length(part) != block.runs:
        found = f"one {type(part).__name__}" if _length(part) is None else f"{len(part):,} rows"
        raise InvalidArgument(
            f"with batch=True, mechanism(data, n) and any score must return n runs along the "
            f"first axis, but for n = {block.runs:,} {name} was {found}"
        )
    rows = np.arange(block.runs)
    if isinstance(part, list | tuple):
        _read(block, name, rows, part)
    elif frames.is_labelled(type(part)):
        for key, value in frames.header_of(part).items():
            _share(block, name + key, value)
        _read(block, f"labels({name})", rows, frames.index_of(part) or [None] * block.runs)
        for key, values in frames.columns_of(part).items():
            _read(block, name + key, rows, values)
    elif np.ma.isMaskedArray(part):
        _read_part(block, name, {"data": part.data, "mask": np.ma.getmaskarray(part)})
    elif _reader(type(part)) is _arrays:
        _read_table(block, name, np.asarray(part))
    else:
        raise _unreadable(name, type(part))


def _read_table(block: Block, name: str, array: NDArray[Any]) -> None:
    """Add an array that has a row for each run to a block, with a column for each entry."""
    if array.dtype.names:
        _read_part(block, name, {field: array[field] for field in array.dtype.names})
        return
    if array.ndim > 1:
        block.shapes[name] = array.shape[1:]
    rows, flat = np.arange(block.runs), array.reshape(block.runs, -1)
    if array.dtype.kind not in "biuf":
        _read(block, name, rows, array.tolist())
        return
    _share(block, f"{name}.dtype", array.dtype)
    _limit(block, name, flat.shape[1])
    block.nan_padded |= array.ndim > 1
    floats = np.array(flat[:, :MAX_COLUMNS].T, float, order="C")
    for entry, values in zip(_names(name, array.shape[1:]), floats, strict=True):
        block.columns[entry].append((rows, values))
    if array.dtype.kind in "iu":
        _note_rounding(block, name, floats)


def _share(block: Block, name: str, value: object) -> None:
    """Store metadata of a whole batch of runs, such as its dtype, as a constant column."""
    block.shared[name] = repr(value)
    block.columns[name].append((np.arange(block.runs), _same(block, repr(value), block.runs)))


def _limit(block: Block, name: str, length: int) -> None:
    """Note in `block.unread` if the output part `name` has more values than an audit reads."""
    if length > MAX_COLUMNS:
        block.unread = f"{name} beyond its first {MAX_COLUMNS:,} of {length:,} values"


def _length(value: object) -> int | None:
    """Return the length of a list, tuple or array, and None for anything else."""
    shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
    return next(iter(shape), None)


@functools.lru_cache(64)
def _names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return names such as `output[0][1]` for an array's entries, up to `MAX_COLUMNS` of them."""
    places = itertools.islice(np.ndindex(shape), MAX_COLUMNS)
    return [name + "".join(f"[{index}]" for index in place) for place in places]


def _read(block: Block, name: str, rows: Ints, items: Sequence[object]) -> None:
    """Store output values of any types in `block` under `name`, with a column for their type.

    `items[i]` comes from the run `rows[i]`.
    """
    for kind, having, alike in _split(list(map(type, items)), rows, items):
        if (reader := _reader(kind)) is None:
            raise _unreadable(name, kind)
        block.columns[f"type({name})"].append((having, _same(block, kind.__name__, len(having))))
        reader(block, name, having, alike)
        if reader in (_numbers, _lists, _keyed, _arrays) and hasattr(alike[0], "__dict__"):
            _gather(block, having, (public_attributes(each, name) for each in alike))


def _split(keys: list[K], rows: Ints, items: Sequence[V]) -> Iterator[tuple[K, Ints, Sequence[V]]]:
    """Group the parallel `rows` and `items` by `keys`, and yield (key, its rows, its items)."""
    places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    if len(places) == 1:
        yield keys[0], rows, items
        return
    chosen = np.fromiter(map(places.__getitem__, keys), np.int64, len(items))
    objects = np.fromiter(items, object, len(items))
    for key, place in places.items():
        yield key, rows[chosen == place], objects[chosen == place].tolist()


def _reader(kind: type) -> Reader | None:
    """Return the function that stores outputs of a type as floats, or None if there is none."""
    if issubclass(kind, _SPELLED) or frames.from_pandas(kind, "Interval", "Period"):
        return lambda block, name, rows, items: _symbols(block, name, rows, list(map(str, items)))
    if issubclass(kind, Real | Decimal | np.bool_):
        return _numbers
    if issubclass(kind, str | bytes | Enum | NoneType) or kind.__name__ == "NAType":
        return _symbols
    if has_fields(kind):
        return _records
    if issubclass(kind, list | tuple):
        return _lists
    if issubclass(kind, Mapping | set | frozenset):
        return _keyed
    # DLPack marks a bare tensor. Other things that numpy converts may lose labels on the way.
    return _arrays if hasattr(kind, "__array__") and hasattr(kind, "__dlpack__") else None


def _unreadable(name: str, kind: type) -> InvalidArgument:
    """Return the error for a part of a mechanism's output whose type an audit cannot read."""
    return InvalidArgument(
        f"the event search cannot read {name}, which is a {kind.__name__}: give a score function "
        "that turns each output into numbers"
    )


def _numbers(block: Block, name: str, rows: Ints, items: Sequence[object]) -> None:
    """Store the numbers that the runs `rows` gave as the float column `name` of `block`."""
    values = np.fromiter(items, float, len(items))
    block.columns[name].append((rows, values))
    if isinstance(items[0], int | np.integer):
        _note_rounding(block, name, values)


def _note_rounding(block: Block, name: str, integers: Floats) -> None:
    """Note in the block if some integers are too large for floats to hold exactly."""
    if (np.abs(integers) >= 2**53).any():
        block.unread = f"the last digits of {name}, an integer beyond 2**53"


def _same(block: Block, label: str, count: int) -> Floats:
    """Encode a label as a NaN with its own payload, and return `count` copies of that NaN.

    The label is noted in `block`, so that it can be printed again.
    """
    code = _SYMBOL | zlib.crc32(label.encode(errors="backslashreplace"))
    block.labels[code] = label
    return np.full(count, code, np.uint64).view(np.float64)


def _symbols(block: Block, name: str, rows: Ints, items: Sequence[object]) -> None:
    """Store strings, None and other labels as one column, encoding each as a distinct NaN."""
    codes = {}
    for item in set(items):
        # Equal items get one label, whichever of them stands for the rest.
        plain = item[:] if isinstance(item, str | bytes) else item
        label = repr(plain.item() if isinstance(plain, np.generic) else plain)
        codes[item] = int(_same(block, label, 1).view(np.uint64)[0])
    bits = np.fromiter(map(codes.__getitem__, items), np.uint64, len(items))
    block.columns[name].append((rows, bits.view(np.float64)))


def _arrays(block: Block, name: str, rows: Ints, items: Sequence[object]) -> None:
    """Store the arrays that some runs gave as columns for their dtype, shape and entries."""
    arrays = list(map(np.asarray, items))
    _symbols(block, f"{name}.dtype", rows, [(each.dtype, *each.shape[1:]) for each in arrays])
    plain = [each.ndim == 1 and each.dtype.kind in "biuf" for each in arrays]
    for fast, having, alike in _split(plain, rows, arrays):
        if fast:
            _entries(block, name, having, alike, flat := np.concatenate(alike, dtype=float))
            if any(each.dtype.kind in "iu" for each in alike):
                _note_rounding(block, name, flat)
        else:
            _read(block, f"{name}.tolist()", having, [each.tolist() for each in alike])


def _lists(block: Block, name: str, rows: Ints, items: Sequence[Collection[object]]) -> None:
    """Store the lists or tuples that some runs gave as columns for their length and entries."""
    _entries(block, name, rows, items, np.fromiter(itertools.chain.from_iterable(items), object))


def _entries(
    block: Block, name: str, rows: Ints, items: Sequence[Sized], flat: NDArray[Any]
) -> None:
    """Store one sequence from each run as a column of lengths and a column for each position.

    `flat` holds the entries of all the sequences `items`, end to end.
    """
    lengths = np.fromiter(map(len, items), np.int64, len(items))
    block.columns[f"len({name})"].append((rows, lengths.astype(float)))
    _limit(block, name, int(lengths.max()))
    starts = np.cumsum(lengths) - lengths
    for index in range(min(lengths.max(), MAX_COLUMNS)):
        longer = lengths > index
        entries = flat[starts[longer] + index]
        if flat.dtype == object:
            _read(block, f"{name}[{index}]", rows[longer], entries.tolist())
        else:
            block.columns[f"{name}[{index}]"].append((rows[longer], entries))


def _keyed(block: Block, name: str, rows: Ints, items: Sequence[Collection[object]]) -> None:
    """Store the dicts or sets that some runs gave as columns for their keys and their values."""
    _lists(block, f"labels({name})", rows, list(map(list, items)))
    mappings = (item if isinstance(item, Mapping) else dict.fromkeys(item, 1) for item in items)
    _gather(block, rows, ({f"{name}[{k!r}]": v for k, v in each.items()} for each in mappings))


def _records(block: Block, name: str, rows: Ints, items: Sequence[object]) -> None:
    """Store the frames, dataclasses or other records that some runs gave, field by field."""
    _gather(block, rows, (fields_of(item, name) for item in items))


def _gather(block: Block, rows: Ints, runs: Iterable[dict[str, object]]) -> None:
    """Read the named parts of each run's output, where runs need not have the same parts."""
    found: dict[str, dict[int, object]] = defaultdict(dict)
    for row, parts in zip(rows.tolist(), runs, strict=True):
        for entry, value in parts.items():
            found[entry][row] = value
    for entry, values in found.items():
        _read(block, entry, np.array(list(values)), list(values.values()))
