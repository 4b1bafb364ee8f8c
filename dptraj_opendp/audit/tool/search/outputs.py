"""Read the outputs of many runs, of any shape, into named columns of floats.

What is not a number (None, a string, a missing entry) becomes a NaN with a payload of its own. So
it fails every threshold, and is still told from the others by its bits. What a run reads as never
depends on the other runs of its block: the bounds need independent runs.
"""

from __future__ import annotations

import functools
import itertools
import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from enum import Enum
from numbers import Real
from types import NoneType
from typing import Any, Final

import attrs
import numpy as np
from numpy.typing import NDArray

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.errors import InvalidArgument

MAX_COLUMNS: Final = 2048

_SYMBOL: Final = 0x7FF8_0001 << 32
_ABSENT: Final = _SYMBOL - 1
_FLAT: Final = frozenset({bool, int, float, str, NoneType, np.bool_, np.int64, np.float64})


@attrs.define
class Block:
    """The outputs of `runs` runs on one input.

    Attributes:
        columns: For each name, pieces of (the runs that have it, their values).
        labels: How to print the NaNs that stand for something else, by their bits.
        shapes: The shape of one run, for each part that came as a table with a row for each run.
        nan_padded: Whether such a table held numbers, so that NaN stands for what is missing.
        cut: Whether an output had more than `MAX_COLUMNS` values in a row.
    """

    runs: int
    columns: dict[str, list[tuple[Ints, Floats]]] = attrs.Factory(lambda: defaultdict(list))
    labels: dict[int, str] = attrs.Factory(lambda: {_ABSENT: "absent"})
    shapes: dict[str, tuple[int, ...]] = attrs.Factory(dict)
    nan_padded: bool = False
    cut: bool = False

    def filled(self) -> dict[str, int]:
        """How many runs have each column."""
        return {name: sum(len(rows) for rows, _ in parts) for name, parts in self.columns.items()}

    def dense(self, names: Sequence[str]) -> Floats:
        """A row for each name, and in it a value for each run."""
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


def snapshot(output: Any) -> Any:
    """A copy that the next run cannot change, for a mechanism that reuses its containers."""
    if type(output) in _FLAT:
        return output
    if isinstance(output, list | tuple):
        return list(output if _FLAT.issuperset(map(type, output)) else map(snapshot, output))
    if isinstance(output, Mapping):
        return {key: snapshot(value) for key, value in output.items()}
    return output.copy() if isinstance(output, np.ndarray | set) else output


def read_each(outputs: Sequence[Any], name: str = "output") -> Block:
    """One output for each run."""
    block = Block(len(outputs))
    _read(block, name, np.arange(block.runs), outputs)
    return block


def read_batch(batch: Any, runs: int) -> Block:
    """An array or list with the runs along its first axis, or a tuple or dict of such parts."""
    block = Block(runs)
    _read_part(block, "output", batch)
    return block


def _read_part(block: Block, name: str, part: Any) -> None:
    if isinstance(part, tuple) and all(_length(each) == block.runs for each in part):
        part = dict(enumerate(part))
    if isinstance(part, Mapping):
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
        return
    array = np.asanyarray(part)
    if array.dtype.names:
        _read_part(block, name, {field: array[field] for field in array.dtype.names})
        return
    if array.ndim > 1:
        block.shapes[name] = array.shape[1:]
    flat = array.reshape(block.runs, -1)
    block.cut |= flat.shape[1] > MAX_COLUMNS
    columns = flat[:, :MAX_COLUMNS].T
    names = _names(name, array.shape[1:])
    if array.dtype.kind in "biuf" and not np.ma.isMaskedArray(array):
        block.nan_padded |= array.ndim > 1
        for entry, values in zip(names, np.array(columns, float, order="C"), strict=True):
            block.columns[entry].append((rows, values))
    elif array.ndim == 2:
        # The same as from a list of lists, which numpy makes a table when their lengths agree.
        block.columns[f"len({name})"].append((rows, np.full(block.runs, float(flat.shape[1]))))
        for entry, items in zip(names, columns, strict=True):
            _read(block, entry, rows, items.tolist())
    else:
        _read(block, name, rows, array.tolist())


def _length(value: Any) -> int | None:
    sized = isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0
    return len(value) if sized else None


@functools.lru_cache(64)
def _names(name: str, shape: tuple[int, ...]) -> list[str]:
    places = itertools.islice(np.ndindex(shape), MAX_COLUMNS)
    return [name + "".join(f"[{index}]" for index in place) for place in places]


def _read(block: Block, name: str, rows: Ints, items: Sequence[Any]) -> None:
    """Hand the items of each kind, all at once, to that kind's reader."""
    readers = {kind: _reader(kind) for kind in set(map(type, items))}
    distinct = list(set(readers.values()))
    if len(distinct) == 1:
        distinct[0](block, name, rows, items)
        return
    places = {kind: distinct.index(reader) for kind, reader in readers.items()}
    chosen = np.fromiter(map(places.__getitem__, map(type, items)), np.int8, len(items))
    objects = np.fromiter(items, object, len(items))
    for place, reader in enumerate(distinct):
        reader(block, name, rows[chosen == place], objects[chosen == place].tolist())


def _reader(kind: type) -> Callable[[Block, str, Ints, Sequence[Any]], None]:
    if issubclass(kind, Real | Decimal | np.bool_):
        return _numbers
    if issubclass(kind, str | bytes | Enum | NoneType):
        return _symbols
    if issubclass(kind, list | tuple):
        return _lists
    if issubclass(kind, Mapping | set | frozenset):
        return _keyed
    if hasattr(kind, "__array__") and not issubclass(kind, np.generic):
        return _arrays
    raise InvalidArgument(
        f"the event search cannot read a {kind.__name__}: give a score function "
        "that turns each output into numbers"
    )


def _numbers(block: Block, name: str, rows: Ints, items: Sequence[Any]) -> None:
    block.columns[name].append((rows, np.fromiter(items, float, len(items))))


def _symbols(block: Block, name: str, rows: Ints, items: Sequence[Any]) -> None:
    codes = {}
    for item in set(items):
        # Equal items get one label, whichever of them stands for the rest.
        plain = item[:] if isinstance(item, str | bytes) else item
        label = repr(plain.item() if isinstance(plain, np.generic) else plain)
        codes[item] = _SYMBOL | zlib.crc32(label.encode())
        block.labels[codes[item]] = label
    bits = np.fromiter(map(codes.__getitem__, items), np.uint64, len(items))
    block.columns[name].append((rows, bits.view(np.float64)))


def _arrays(block: Block, name: str, rows: Ints, items: Sequence[Any]) -> None:
    if all(type(a) is np.ndarray and a.ndim == 1 and a.dtype.kind in "biuf" for a in items):
        _entries(block, name, rows, items, np.concatenate(items, dtype=float))
    else:
        _read(block, name, rows, [np.asanyarray(item).tolist() for item in items])


def _lists(block: Block, name: str, rows: Ints, items: Sequence[Any]) -> None:
    _entries(block, name, rows, items, np.fromiter(itertools.chain.from_iterable(items), object))


def _entries(block: Block, name: str, rows: Ints, items: Sequence[Any], flat: NDArray[Any]) -> None:
    lengths = np.fromiter(map(len, items), np.int64, len(items))
    block.columns[f"len({name})"].append((rows, lengths.astype(float)))
    block.cut |= bool(lengths.max() > MAX_COLUMNS)
    starts = np.cumsum(lengths) - lengths
    for index in range(min(lengths.max(), MAX_COLUMNS)):
        longer = lengths > index
        entries = flat[starts[longer] + index]
        if flat.dtype == object:
            _read(block, f"{name}[{index}]", rows[longer], entries.tolist())
        else:
            block.columns[f"{name}[{index}]"].append((rows[longer], entries))


def _keyed(block: Block, name: str, rows: Ints, items: Sequence[Any]) -> None:
    if name:
        _numbers(block, f"len({name})", rows, list(map(len, items)))
    found: dict[str, tuple[list[int], list[Any]]] = defaultdict(lambda: ([], []))
    for row, item in zip(rows.tolist(), items, strict=True):
        for key, value in (item if isinstance(item, Mapping) else dict.fromkeys(item, 1)).items():
            having, values = found[f"{name}[{key!r}]" if name else str(key)]
            having.append(row)
            values.append(value)
    for entry, (having, values) in found.items():
        _read(block, entry, np.array(having), values)
