"""What the search measures of an output, laid out once from a pilot sample.

A column's *atoms* are the values that it takes again and again: booleans, indices, None, NaN, or a
sentinel among noisy numbers. Its other values are its *numbers*. An output's *pattern* is its
atoms, with a blank for each number. So no encoding of "below" or "stopped" is special.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Final, TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from dptraj_opendp.audit.tool.search.outputs import MAX_COLUMNS, Block, is_symbol, is_value
from dptraj_opendp.core.data.grid import Floats, Ints

MAX_ATOMS: Final = 32
MAX_STEPS: Final = 16
SLOTS: Final = 1 << 16

Bits = NDArray[np.uint64]
T = TypeVar("T")

_FEWEST_TEXTS: Final = 20
_ODD: Final = np.uint64(0x9E37_79B9_7F4A_7C15)


@attrs.frozen(eq=False)
class Feature:
    """A column, or a summary of all columns.

    Its bins are: one for each atom, one for unforeseen non-numbers, and then the numbers' in order.

    Attributes:
        edges: Quantiles of its numbers, ever finer toward the tails. Empty if it has no numbers.
        whole: Whether its numbers are all integers.
        repeats: Whether values other than its atoms recur, so that each may be worth counting.
    """

    name: str
    atoms: Bits
    edges: Floats
    whole: bool
    repeats: bool

    @property
    def first_number(self) -> int:
        """The lowest bin of numbers."""
        return len(self.atoms) + 1

    @property
    def size(self) -> int:
        """How many bins it has."""
        return self.first_number + len(self.edges) + 1


def _feature(name: str, values: Floats) -> Feature:
    distinct, counts = np.unique(values.view(np.uint64), return_counts=True)
    finite = np.isfinite(distinct.view(np.float64))
    ranked = np.sort(counts[finite])[::-1]
    # A few values are all atoms. Among many, those above a cliff in the frequencies are.
    least = 0
    if len(ranked) > min(MAX_ATOMS, ranked.sum() // 4):
        cliffs = np.flatnonzero(ranked[:-1] > 6 * ranked[1:])
        cliffs = cliffs[cliffs < MAX_ATOMS]
        least = ranked[cliffs[-1]] if len(cliffs) else len(values) + 1
    eligible = np.flatnonzero(~finite | (counts >= least))
    chosen = eligible[np.argsort(-counts[eligible], kind="stable")[: MAX_ATOMS + 4]]
    others = np.delete(counts, chosen)
    numbers = np.sort(
        values[np.isfinite(values) & ~np.isin(values.view(np.uint64), distinct[chosen])]
    )
    edges = numbers
    if len(numbers):
        reach = -ndtri(np.clip(20 / len(numbers), 5e-4, 0.3))
        levels = ndtr(np.linspace(-reach, reach, min(round(len(numbers) ** (1 / 3)) | 1, 23)))
        edges = np.unique(numbers[(levels * len(numbers)).astype(int)])
    whole = bool((numbers == np.rint(numbers)).all())
    return Feature(name, distinct[chosen], edges, whole, 2 * len(others) < others.sum())


@attrs.frozen(eq=False)
class Layout:
    """The columns that are read, then the summaries, each with its `Feature`.

    `unread` names a part of the outputs that no event can look at, if there is one.
    """

    names: list[str]
    summaries: list[Callable[[Table], Floats]]
    features: list[Feature]
    labels: dict[int, str]
    unread: str

    def table(self, *blocks: Block) -> Table:
        """The runs of these blocks."""
        parts = [block.dense(self.names) for block in blocks]
        return Table(self, parts[0] if len(parts) == 1 else np.hstack(parts))

    def show(self, value: np.float64) -> str:
        """One value as it was in the output."""
        return self.labels.get(int(value.view(np.uint64)), f"{value:.6g}")


def lay_out(blocks: Sequence[Block]) -> tuple[Layout, Table]:
    """The commonest columns of a pilot sample and their summaries, and the pilot under them."""
    filled: Counter[str] = Counter()
    for block in blocks:
        filled.update(block.filled())
    runs, names, texts = sum(block.runs for block in blocks), list[str](), list[Bits]()
    unread = next((block.unread for block in blocks if block.unread), "")
    for name, count in filled.most_common():
        values = np.concatenate([v for block in blocks for _, v in block.columns.get(name, ())])
        bits, symbols = values.view(np.uint64), values[is_symbol(values)].view(np.uint64)
        # A type or a label that never varies says nothing, and would crowd out what does.
        described = not is_value(name) or len(symbols) == runs
        if described and (count == runs or name.startswith("type(")) and (bits == bits[0]).all():
            continue
        if len(names) > MAX_COLUMNS:
            unread = unread or f"{name}, as the outputs have over {MAX_COLUMNS:,} parts"
            break
        names.append(name)
        texts.append(symbols)
    # Text is only ever compared whole, so no event can tell apart texts that do not recur.
    codes, times = np.unique(np.concatenate([np.zeros(0, np.uint64), *texts]), return_counts=True)
    for name, symbols in zip(names, texts, strict=True):
        if (times[codes.searchsorted(symbols)] == 1).sum() > max(filled[name] / 2, _FEWEST_TEXTS):
            unread = unread or f"{name}, which is text or a time that hardly ever recurs"
    labels = {code: label for block in blocks for code, label in block.labels.items()}
    layout = Layout(names or ["output"], [], [], labels, unread)
    table = layout.table(*blocks)
    layout.features.extend(map(_feature, layout.names, table.columns))
    for name, summary in _summaries(table).items():
        layout.summaries.append(summary)
        layout.features.append(_feature(name, summary(table)))
    return layout, table


def _summaries(pilot: Table) -> dict[str, Callable[[Table], Floats]]:
    layout = pilot.layout
    entries = [i for i, name in enumerate(layout.names) if is_value(name) and name[:4] != "len("]
    numeric = [i for i in entries if len(layout.features[i].edges)]
    shared = Counter(atom for i in entries for atom in layout.features[i].atoms.tolist())

    def count(atom: int, table: Table) -> Floats:
        equal = (table.columns[i].view(np.uint64) == atom for i in entries)
        return sum(equal, np.zeros(len(table), np.int16)).astype(float)

    @np.errstate(all="ignore")
    def fold(combine: np.ufunc, table: Table) -> Floats:
        parts = (table.numbers(index) for index in numeric)
        if combine is np.add:
            parts = (np.fmax(part, 0) + np.fmin(part, 0) for part in parts)  # 0 for NaN
        return functools.reduce(combine, parts)

    @np.errstate(all="ignore")
    def step(before: int, after: int, table: Table) -> Floats:
        return table.numbers(after) - table.numbers(before)

    summaries: dict[str, Callable[[Table], Floats]] = {}
    for atom, columns in shared.most_common(3):
        if columns > 2:
            shown = layout.show(np.uint64(atom).view(np.float64))
            summaries[f"the count of entries that are {shown}"] = functools.partial(count, atom)
    if len(numeric) > 1:
        for word, combine in (("least", np.fmin), ("greatest", np.fmax), ("sum", np.add)):
            summaries[f"the {word} of the numbers"] = functools.partial(fold, combine)
    # Running totals, sorted values and shared noise are plainer in the steps between neighbours.
    for before, after in itertools.islice(itertools.pairwise(numeric), MAX_STEPS):
        if _spread(step(before, after, pilot)) < 0.9 * _spread(pilot.numbers(after)):
            name = f"{layout.names[after]} − {layout.names[before]}"
            summaries[name] = functools.partial(step, before, after)
    return summaries


def _spread(values: Floats) -> float:
    """The interquartile range of a sample of the numbers, or infinity if they are too few."""
    sample = values[:: len(values) // 4000 + 1]
    sample = np.sort(sample[np.isfinite(sample)]).tolist()
    return sample[-len(sample) // 4] - sample[len(sample) // 4] if len(sample) > 20 else math.inf


def _kept(method: Callable[[Table, int], T]) -> Callable[[Table, int], T]:
    """Compute once for each table and feature, since many scores share these."""

    @functools.wraps(method)
    def cached(table: Table, index: int, /) -> T:
        if (method, index) not in table.known:
            table.known[method, index] = method(table, index)
        found: T = table.known[method, index]
        return found

    return cached


@attrs.define(eq=False, slots=False)
class Table:
    """Some runs under a layout. Each method gives one value a run, for the feature at `index`."""

    layout: Layout
    columns: Floats
    known: dict[object, Any] = attrs.Factory(dict)

    def __len__(self) -> int:
        return int(self.columns.shape[1])

    @_kept
    def values(self, index: int) -> Floats:
        """As they are."""
        beyond = index - len(self.columns)
        values: Floats = self.layout.summaries[beyond](self) if beyond >= 0 else self.columns[index]
        return values

    @_kept
    def kinds(self, index: int) -> NDArray[np.uint8]:
        """The bin of an atom or of another non-number, and `first_number` for any number."""
        feature, values = self.layout.features[index], self.values(index)
        # Counted from the top down, so that the first bin that fits is the greatest.
        depth = (~np.isfinite(values)).view(np.uint8)
        for place, atom in enumerate(feature.atoms):
            equal = (values.view(np.uint64) == atom).view(np.uint8)
            np.maximum(depth, equal * np.uint8(feature.first_number - place), out=depth)
        return np.uint8(feature.first_number) - depth

    def numbers(self, index: int) -> Floats:
        """NaN in place of each atom."""
        feature = self.layout.features[index]
        if not np.isfinite(feature.atoms.view(np.float64)).any():
            return self.values(index)
        return np.where(self.kinds(index) == feature.first_number, self.values(index), np.nan)

    @_kept
    def bins(self, index: int) -> NDArray[np.uint8]:
        """See `Feature`."""
        feature, kinds = self.layout.features[index], self.kinds(index)
        above = np.zeros(len(self), np.uint8)
        for edge in feature.edges:
            above += (self.values(index) >= edge).view(np.uint8)
        above *= kinds == feature.first_number
        return kinds + above

    @_kept
    def precision(self, index: int) -> Floats:
        """The binary places that a number needs: 2 for 0.75, 0 for 3 and -1 for 6."""
        values = self.values(index)
        exponent = (values.view(np.int64) >> 52) & 0x7FF
        places = (1075 - np.maximum(exponent, 1) - _trailing_zeros(values)).astype(float)
        return np.where(np.isfinite(values) & (values != 0), places, np.nan)

    def low_bits(self, index: int) -> Ints:
        """A slot for each sign, exponent and number of zeros at the end of the significand."""
        values = self.values(index)
        return slot((values.view(np.uint64) >> 52 << 6) + _trailing_zeros(values))

    def exact(self, index: int) -> Ints:
        """A slot for each value."""
        return slot(self.values(index).view(np.uint64))

    def crossed(self, one: int, other: int) -> Ints:
        """The bins of two features, at six bits each."""
        return self.bins(one).astype(np.int64) << 6 | self.bins(other)

    @functools.cached_property
    def pattern(self) -> Ints:
        """A slot for each pattern."""
        return slot(*map(self.kinds, range(len(self.columns))))

    def show(self, run: int, blanks: bool = False) -> str:
        """One run's output on a short line, or its pattern."""
        shown = {}
        for index, feature in enumerate(self.layout.features[: min(len(self.columns), 40)]):
            blank = blanks and self.kinds(index)[run] == feature.first_number
            text = "a number" if blank else self.layout.show(self.columns[index, run])
            if text != "absent" and not feature.name.startswith(("len(", "type(")):
                shown[feature.name] = text
        if list(shown) == [f"output[{index}]" for index in range(len(shown))]:
            line = f"[{', '.join(shown.values())}]"
        else:
            line = ", ".join(f"{name} = {text}" for name, text in shown.items())
        line = re.sub("^output = ", "", line)
        return line if len(line) <= 160 and len(self.columns) <= 40 else f"{line[:160]} …"


def _trailing_zeros(values: Floats) -> NDArray[np.uint8]:
    significand = values.view(np.uint64) | np.uint64(1 << 52)
    zeros: NDArray[np.uint8] = np.bitwise_count(~significand & (significand - np.uint64(1)))
    return zeros


def slot(*keys: NDArray[Any]) -> Ints:
    """A hash of unsigned keys, below `SLOTS`. A collision blunts a score, and harms no bound."""
    mixed = np.zeros(len(keys[0]), np.uint64)
    for key in keys:
        mixed += key
        if key.itemsize > 1:
            mixed ^= mixed >> 32
        mixed *= _ODD
    mixed ^= mixed >> 32
    return ((mixed * _ODD) >> 48).view(np.int64)
