"""Extract from a pilot sample the features of an output that the event search measures.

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
from typing import Final, TypeVar, cast

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from dptraj_opendp.audit.tool.search.outputs import MAX_COLUMNS, Block, is_symbol, is_value
from dptraj_opendp.core.data.grid import Floats, Ints

MAX_ATOMS: Final = 32
"""At most this many finite values of an output column are treated as categories ("atoms").

An atom is a value that recurs across a mechanism's runs, such as a boolean or a sentinel.
"""
MAX_STEPS: Final = 16
"""The differences of at most this many pairs of adjacent output columns are tried as features."""
SLOTS: Final = 1 << 16
"""This is the number of hash buckets in which a mechanism's outputs are counted."""

Bits = NDArray[np.uint64]
"""This is an array of the bit patterns of floats, which tell apart NaNs by their payloads."""

T = TypeVar("T")

_FEWEST_TEXTS: Final = 20
"""A text column is reported as unreadable only if more than this many values occur just once."""

_ODD: Final = np.uint64(0x9E37_79B9_7F4A_7C15)
"""This is the odd multiplier of Fibonacci hashing, which is 2^64 divided by the golden ratio."""


@attrs.frozen(eq=False)
class OutputFeature:
    """A feature is one column of a mechanism's outputs, or a summary of several columns.

    Its "atoms" are the values that recur across runs, such as booleans, None or a sentinel. It has
    a histogram bin for each atom, then one for any other non-finite value, and then bins for the
    remaining numbers in ascending order.

    Attributes:
        atoms: The bits of the values that it takes again and again.
        edges: Quantiles of its other numbers, ever finer toward the tails. There may be none.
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
        """Return the index of the first quantile bin, after the bins of categorical values."""
        return len(self.atoms) + 1

    @property
    def size(self) -> int:
        """Return how many histogram bins this feature of a mechanism's output has."""
        return self.first_number + len(self.edges) + 1


def _feature(name: str, values: Floats) -> OutputFeature:
    """Find an output feature's recurring values and histogram edges, from a sample of runs."""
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
    is_atom = np.isin(values.view(np.uint64), distinct[chosen])
    numbers = edges = np.sort(values[np.isfinite(values) & ~is_atom])
    if len(numbers):
        reach = -ndtri(np.clip(20 / len(numbers), 5e-4, 0.3))
        levels = ndtr(np.linspace(-reach, reach, min(round(len(numbers) ** (1 / 3)) | 1, 23)))
        edges = np.unique(numbers[(levels * len(numbers)).astype(int)])
    whole = bool((numbers == np.rint(numbers)).all())
    return OutputFeature(name, distinct[chosen], edges, whole, 2 * len(others) < others.sum())


@attrs.frozen(eq=False)
class FeatureSpec:
    """This lists the columns of a mechanism's output that are read, and their summaries.

    `unread` names a part of the outputs that no event can look at, if there is one.
    """

    names: list[str]
    summaries: list[Callable[[RunTable], Floats]]
    features: list[OutputFeature]
    labels: dict[int, str]
    unread: str

    def table(self, *blocks: Block) -> RunTable:
        """Join blocks of a mechanism's outputs into one table with these features as columns."""
        parts = [block.dense(self.names) for block in blocks]
        return RunTable(self, parts[0] if len(parts) == 1 else np.hstack(parts))

    def show(self, value: np.float64) -> str:
        """Format one output value, decoding a NaN that encodes a string, None or other label."""
        return self.labels.get(int(value.view(np.uint64)), f"{value:.6g}")


def extract_features(blocks: Sequence[Block]) -> tuple[FeatureSpec, RunTable]:
    """Choose the features of a mechanism's output, from a first (pilot) sample of its runs.

    The features are the columns that most runs have, and summaries of them. Return the features,
    and the sample as a table.
    """
    filled: Counter[str] = Counter()
    for block in blocks:
        filled.update(block.filled())
    runs, names, texts = sum(block.runs for block in blocks), list[str](), list[Bits]()
    unread = next((block.unread for block in blocks if block.unread), "")
    for name, count in filled.most_common():
        values = np.concatenate([v for block in blocks for _, v in block.columns.get(name, ())])
        bits, symbols = values.view(np.uint64), values[is_symbol(values)].view(np.uint64)
        # A type or a label that never varies says nothing, and would displace what does.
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
    spec = FeatureSpec(names or ["output"], [], [], labels, unread)
    table = spec.table(*blocks)
    spec.features.extend(map(_feature, spec.names, table.columns))
    for name, summary in _summaries(table).items():
        spec.summaries.append(summary)
        spec.features.append(_feature(name, summary(table)))
    return spec, table


def _summaries(pilot: RunTable) -> dict[str, Callable[[RunTable], Floats]]:
    """Return, by name, the functions of several output columns that may tell inputs apart.

    They are the counts of common categorical values, the minimum, maximum and sum of the numbers,
    and the differences between adjacent columns.
    """
    spec = pilot.spec
    entries = [i for i, name in enumerate(spec.names) if is_value(name) and name[:4] != "len("]
    numeric = [i for i in entries if len(spec.features[i].edges)]
    shared = Counter(atom for i in entries for atom in spec.features[i].atoms.tolist())

    def count(atom: int, table: RunTable) -> Floats:
        equal = (table.columns[i].view(np.uint64) == atom for i in entries)
        return sum(equal, np.zeros(len(table), np.int16)).astype(float)

    @np.errstate(all="ignore")
    def fold(combine: np.ufunc, table: RunTable) -> Floats:
        parts = (table.numbers(index) for index in numeric)
        if combine is np.add:
            parts = (np.fmax(part, 0) + np.fmin(part, 0) for part in parts)  # 0 for NaN
        return functools.reduce(combine, parts)

    @np.errstate(all="ignore")
    def step(before: int, after: int, table: RunTable) -> Floats:
        return table.numbers(after) - table.numbers(before)

    summaries: dict[str, Callable[[RunTable], Floats]] = {}
    for atom, columns in shared.most_common(3):
        if columns > 2:
            shown = spec.show(np.uint64(atom).view(np.float64))
            summaries[f"the count of entries that are {shown}"] = functools.partial(count, atom)
    if len(numeric) > 1:
        for word, combine in (("least", np.fmin), ("greatest", np.fmax), ("sum", np.add)):
            summaries[f"the {word} of the numbers"] = functools.partial(fold, combine)
    # Running totals, sorted values and shared noise are plainer in the steps between neighbours.
    for before, after in itertools.islice(itertools.pairwise(numeric), MAX_STEPS):
        if _spread(step(before, after, pilot)) < 0.9 * _spread(pilot.numbers(after)):
            name = f"{spec.names[after]} − {spec.names[before]}"
            summaries[name] = functools.partial(step, before, after)
    return summaries


def _spread(values: Floats) -> float:
    """Return the interquartile range of a sample of the numbers, or infinity if they are few."""
    sample = values[:: len(values) // 4000 + 1]
    sample = np.sort(sample[np.isfinite(sample)]).tolist()
    return sample[-len(sample) // 4] - sample[len(sample) // 4] if len(sample) > 20 else math.inf


def _cached(method: Callable[[RunTable, int], T]) -> Callable[[RunTable, int], T]:
    """Make a method compute once for each table and feature, since many scores share results."""
    return lambda table, index: table.remember((method, index), lambda: method(table, index))


@attrs.define(eq=False, slots=False)
class RunTable:
    """A table holds the outputs of many runs of a mechanism, as floats.

    `columns[i, j]` is output column i of run j. Most methods return one value for each run, for the
    feature (a column, or a summary of columns) at `index`.
    """

    spec: FeatureSpec
    columns: Floats
    known: dict[object, object] = attrs.Factory(dict)

    def __len__(self) -> int:
        return int(self.columns.shape[1])

    def remember(self, key: object, compute: Callable[[], T]) -> T:
        """Return the result of `compute()`, which is cached on this table under `key`."""
        if key not in self.known:
            self.known[key] = compute()
        return cast(T, self.known[key])

    @_cached
    def values(self, index: int) -> Floats:
        """Return each run's raw value of the output feature at `index`."""
        beyond = index - len(self.columns)
        return self.spec.summaries[beyond](self) if beyond >= 0 else self.columns[index]

    @_cached
    def kinds(self, index: int) -> NDArray[np.uint8]:
        """Return each run's category for the output feature at `index`.

        Each recurring value (atom) has its own category, other non-finite values share the next,
        and all remaining numbers share the last, which is the feature's `first_number`.
        """
        feature, values = self.spec.features[index], self.values(index)
        # Counted from the top down, so that the first bin that fits is the greatest.
        depth = (~np.isfinite(values)).view(np.uint8)
        for place, atom in enumerate(feature.atoms):
            equal = (values.view(np.uint64) == atom).view(np.uint8)
            np.maximum(depth, equal * np.uint8(feature.first_number - place), out=depth)
        return np.uint8(feature.first_number) - depth

    def numbers(self, index: int) -> Floats:
        """Return each run's value of an output feature, with NaN for any finite sentinel.

        A sentinel is a value that recurs across runs, such as -1 among noisy numbers.
        """
        feature = self.spec.features[index]
        if not np.isfinite(feature.atoms.view(np.float64)).any():
            return self.values(index)
        return np.where(self.kinds(index) == feature.first_number, self.values(index), np.nan)

    @_cached
    def bins(self, index: int) -> NDArray[np.uint8]:
        """Return each run's histogram bin for the output feature at `index`.

        A recurring value has a bin of its own, and other numbers are binned by quantile.
        """
        feature, kinds = self.spec.features[index], self.kinds(index)
        above = np.zeros(len(self), np.uint8)
        for edge in feature.edges:
            above += (self.values(index) >= edge).view(np.uint8)
        above *= kinds == feature.first_number
        return kinds + above

    @_cached
    def precision(self, index: int) -> Floats:
        """Return how many binary places each run's value of an output feature needs.

        That is 2 for 0.75, 0 for 3 and -1 for 6. Zero and non-finite values give NaN.
        """
        values = self.values(index)
        exponent = (values.view(np.int64) >> 52) & 0x7FF
        places = (1075 - np.maximum(exponent, 1) - _trailing_zeros(values)).astype(float)
        return np.where(np.isfinite(values) & (values != 0), places, np.nan)

    def low_bits(self, index: int) -> Ints:
        """Hash the sign, exponent and trailing zero bits of each run's value of a feature.

        These show how a float was rounded, which can leak the input of a textbook mechanism.
        """
        values = self.values(index)
        return slot((values.view(np.uint64) >> 52 << 6) + _trailing_zeros(values))

    def exact(self, index: int) -> Ints:
        """Hash each run's exact value of an output feature to a bucket, for counting."""
        return slot(self.values(index).view(np.uint64))

    def crossed(self, one: int, other: int) -> Ints:
        """Return each run's joint histogram bin for two features, as `64 * bin + other bin`."""
        return self.bins(one).astype(np.int64) << 6 | self.bins(other)

    @functools.cached_property
    def pattern(self) -> Ints:
        """Hash the discrete part (the "pattern") of each run's output to a bucket.

        Recurring values such as booleans are kept, and all other numbers count as equal. So
        `[False, 3.2]` and `[False, 7.9]` share a bucket, and `[True, 3.2]` has another.
        """
        return slot(*map(self.kinds, range(len(self.columns))))

    def show(self, run: int, blanks: bool = False) -> str:
        """Format one run's output on a short line. With `blanks`, its numbers are left out."""
        shown = {}
        for index, feature in enumerate(self.spec.features[: min(len(self.columns), 40)]):
            blank = blanks and self.kinds(index)[run] == feature.first_number
            text = "a number" if blank else self.spec.show(self.columns[index, run])
            if text != "absent" and not feature.name.startswith(("len(", "type(")):
                shown[feature.name] = text
        if list(shown) == [f"output[{index}]" for index in range(len(shown))]:
            line = f"[{', '.join(shown.values())}]"
        else:
            line = ", ".join(f"{name} = {text}" for name, text in shown.items())
        line = re.sub("^output = ", "", line)
        return line if len(line) <= 160 and len(self.columns) <= 40 else f"{line[:160]} …"


def _trailing_zeros(values: Floats) -> NDArray[np.uint8]:
    """Count the zero bits at the end of each float's significand."""
    significand = values.view(np.uint64) | np.uint64(1 << 52)
    zeros: NDArray[np.uint8] = np.bitwise_count(~significand & (significand - np.uint64(1)))
    return zeros


def slot(*keys: NDArray[np.unsignedinteger]) -> Ints:
    """Hash arrays of unsigned keys, position by position, to bucket numbers below `SLOTS`.

    A collision can weaken the audit's attack, but cannot invalidate a confidence bound.
    """
    mixed = np.zeros(len(keys[0]), np.uint64)
    for key in keys:
        mixed += key
        if key.itemsize > 1:
            mixed ^= mixed >> 32
        mixed *= _ODD
    mixed ^= mixed >> 32
    return ((mixed * _ODD) >> 48).view(np.int64)
