"""Bring the rows of each privacy unit together, in bounded memory and one pass over the input.

Runs are stored in blocks as they come. If no unit turns out to be in two blocks, as in a sorted
file, the blocks are the shards. Otherwise each is split into hash partitions by its units, and a
shard gathers the same partitions of every block. Plainly shuffled input is split as it comes.
Hashes only route rows: which rows make a trajectory is decided by the ids themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Final, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.points import Runs
from dptraj_opendp.core.data.trajectories import offsets_of
from dptraj_opendp.core.runtime import threaded_map
from dptraj_opendp.core.shards import Spill
from dptraj_opendp.ingest.jobs import no_ids

Hashes: TypeAlias = NDArray[np.uint64]

Loader: TypeAlias = Callable[[], Runs]
"""A loader returns a table of points that was stored earlier, in memory or on disk."""

Partitions: TypeAlias = dict[int, Loader]

SHARD_POINTS: Final = 750_000
"""A shard of trajectories that is read from files holds about this many points."""

_EARLY_PARTITIONS: Final = 64
"""Input that is plainly shuffled is split into this many hash partitions as it is read."""

_MAX_PARTITIONS: Final = 1024
"""Input is split into at most this many hash partitions, however large it is."""

_MAX_HASHES: Final = 2**23
"""About this many hashes of privacy units are kept, to see whether one is in two blocks."""

_ODD: Final = np.uint64(0x9E3779B97F4A7C15)
"""Multiplying by this odd constant, 2**64 over the golden ratio, scatters small integers."""


class Repeats:
    """This counts repeats among hashes, such as those of privacy units that are in two blocks.

    It keeps only the first few million hashes that it is given.
    """

    def __init__(self) -> None:
        self._hashes: list[Hashes] = [np.empty(0, np.uint64)]
        self._room = _MAX_HASHES

    @property
    def full(self) -> bool:
        """This is true once no more hashes can be stored, so that repeats may be missed."""
        return self._room <= 0

    def add(self, hashes: Hashes) -> None:
        """Store more hashes in which to count repeats, unless the limit has been reached."""
        if not self.full:
            self._hashes.append(hashes)
            self._room -= len(hashes)

    def count(self) -> int:
        """Return how many of the stored hashes equal an earlier one."""
        hashes = np.sort(np.concatenate(self._hashes))
        return int(np.count_nonzero(hashes[1:] == hashes[:-1]))


def concatenate(parts: Sequence[Runs]) -> Runs:
    """Join tables of points end to end. A column that one of them lacks is null or NaN there."""
    if len(parts) == 1:
        return parts[0]
    if not parts:
        keys = no_ids(0).with_columns(pl.Series("part", [], pl.Int64))
        return Runs(keys, np.empty(0, np.int64), {"x": np.empty(0), "y": np.empty(0)})
    values = {
        name: np.concatenate(
            [p.values[name] if name in p.values else np.full(_points(p), np.nan) for p in parts]
        )
        for name in dict.fromkeys(name for part in parts for name in part.values)
    }
    keys = pl.concat([part.keys for part in parts], how="diagonal_relaxed", rechunk=True)
    return Runs(keys, np.concatenate([part.lengths for part in parts]), values)


def _points(runs: Runs) -> int:
    return len(runs.values["x"])


def _size(runs: Runs) -> int:
    """Return an estimate of the bytes of memory that a table of points takes."""
    arrays = sum(values.nbytes for values in runs.values.values()) + runs.lengths.nbytes
    return arrays + int(runs.keys.estimated_size()) + 32 * runs.keys.height


def _cut(runs: Runs, bounds: Sequence[int]) -> list[Runs]:
    """Split a table of points at `bounds`, which are positions among its runs of equal ids."""
    offsets = offsets_of(runs.lengths)
    return [
        Runs(
            runs.keys[start:end],
            runs.lengths[start:end],
            {name: v[offsets[start] : offsets[end]] for name, v in runs.values.items()},
        )
        for start, end in zip(bounds[:-1], bounds[1:], strict=True)  # noqa: RUF007
    ]


class Sharder:
    """A sharder takes points in the input's order, and regroups them in shards of whole units.

    A unit is a user if `by_user` is set, and otherwise a trajectory. The points' keys are `part`,
    `trajectory` and perhaps `user`. A negative `part` tells files apart but has no say in the
    choice of shard, so that equal ids from different files meet in one shard.
    """

    def __init__(self, runs: Iterable[Runs], *, by_user: bool, memory: int) -> None:
        self._memory = memory
        self._by_user = by_user
        self._spill = Spill(memory)
        self._blocks: list[Loader] = []
        self._split: list[Partitions] = []
        self._repeats = Repeats()
        self._total = 0
        self._scattered = False
        # Decided here and not on a thread, so that the blocks stored whole are the earliest.
        orders = ((block, self._scattered) for block in self._in_blocks(runs))
        for stored, units in threaded_map(self._store, orders, limit=2):
            if isinstance(stored, dict):
                self._split.append(stored)
                continue
            self._blocks.append(stored)
            self._repeats.add(units)
            # A unit in both of the first two blocks is the sign of shuffled input.
            if len(self._blocks) == 2:
                self._scattered = self._repeats.count() > 0

    def _in_blocks(self, runs: Iterable[Runs]) -> Iterator[Runs]:
        """Regroup a stream of points into blocks of about `SHARD_POINTS` points each.

        Until the input is known to be shuffled, a block ends only where the privacy unit changes,
        so that it can serve as a shard.
        """
        waiting: list[Runs] = []
        points, wanted = 0, SHARD_POINTS
        for more in runs:
            if self._scattered and SHARD_POINTS <= 2 * points <= 3 * SHARD_POINTS:
                yield concatenate(waiting)
                waiting, points, wanted = [], 0, SHARD_POINTS
            elif points >= wanted:
                *blocks, rest = self._cut_between_units(concatenate(waiting))
                yield from blocks
                waiting, points = [rest], _points(rest)
                # Doubling keeps one huge unit from being joined and hashed again at every step.
                wanted = max(SHARD_POINTS, 2 * points)
            waiting.append(more)
            points += _points(more)
            self._total += _points(more)
        last = concatenate(waiting)
        yield from self._cut_between_units(last) if points > 1.5 * SHARD_POINTS else [last]

    def _units(self, keys: pl.DataFrame) -> Hashes:
        """Return a hash of the privacy unit that each row of `keys` belongs to.

        A trajectory without a user is a unit by itself.
        """
        # Negative parts all become 0, so equal ids from different files hash alike.
        part = keys["part"].to_numpy().clip(0).astype(np.uint64) * _ODD
        trips: Hashes = keys["trajectory"].hash(2).to_numpy() ^ part
        if "user" not in keys:
            return trips
        users = keys["user"].hash(3).to_numpy()
        known = users if self._by_user else users ^ trips
        return np.where(keys["user"].is_null().to_numpy(), trips, known)

    def _cut_between_units(self, runs: Runs) -> list[Runs]:
        """Cut points into blocks of about `SHARD_POINTS`, only where the privacy unit changes.

        The last block holds the final unit alone, since more of its points may follow.
        """
        units = self._units(runs.keys)
        changes = np.flatnonzero(units[1:] != units[:-1]) + 1
        if not len(changes):
            return [runs]
        rows = offsets_of(runs.lengths)[changes]
        count = max(1, round(rows[-1] / SHARD_POINTS))
        ends = changes[np.searchsorted(rows, np.arange(1, count + 1) * rows[-1] // count)]
        return _cut(runs, [0, *np.unique(ends).tolist(), len(units)])

    def _store(self, order: tuple[Runs, bool]) -> tuple[Loader | Partitions, Hashes]:
        """Store a block of points, whole or in hash partitions, and return how to load it.

        `order` holds the block and whether to partition it. The distinct hashes of a whole block's
        privacy units are returned too, while there is room to look for repeats among them.
        """
        (block, scattered), units = order, np.empty(0, np.uint64)
        if scattered:
            return self._partition(_EARLY_PARTITIONS, lambda: block), units
        if not self._repeats.full:
            units = pl.Series(self._units(block.keys)).unique().to_numpy()
        return self._spill.put(block, _size(block)), units

    def shards(self) -> list[Loader]:
        """Return a function that loads each shard. There is at least one. Call this only once."""
        blocks, later, self._blocks, self._split = self._blocks, self._split, [], []
        scattered = self._scattered or self._repeats.full or self._repeats.count() > 0
        self._repeats = Repeats()
        if not scattered:
            return blocks
        count, partitions = math.ceil(self._total / SHARD_POINTS), _EARLY_PARTITIONS
        # The early partitions would make shards too large, so all blocks are split anew.
        if count > 1.5 * _EARLY_PARTITIONS:
            blocks += [partial(_gather, list(block.values())) for block in later]
            later, partitions = [], min(count, _MAX_PARTITIONS)
        split = []
        self._spill, total = Spill(self._memory), len(blocks)
        for done, more in enumerate(
            threaded_map(partial(self._partition, partitions), drain(blocks)), 1
        ):
            split.append(more)
            runtime.report("sort", done, total)
        shards: dict[int, list[Loader]] = {}
        for block in (*split, *later):
            for number, loader in block.items():
                shards.setdefault(number % count, []).append(loader)
        return [partial(_gather, shards[number]) for number in sorted(shards)]

    def _partition(self, count: int, load: Loader) -> Partitions:
        """Split a block of points into `count` partitions by the hash of their privacy units."""
        block = load()
        target = ((self._units(block.keys) >> np.uint64(32)) % np.uint64(count)).astype(np.uint16)
        block = _narrow(block).take(np.argsort(target, kind="stable"))
        partitions = _cut(block, offsets_of(np.bincount(target, minlength=count)).tolist())
        return {n: self._spill.put(h, _size(h)) for n, h in enumerate(partitions) if len(h.lengths)}


def _narrow(runs: Runs) -> Runs:
    """Return a table of points with `lengths` and `part` in the smallest integer types that fit.

    That saves much room for shuffled input, which has one of each for every point.
    """
    # Asking for the type of a negative number gives a signed type.
    lengths: Any = runs.lengths.astype(np.min_scalar_type(-1 - runs.lengths.max(initial=0)))
    return Runs(runs.keys.with_columns(runs.keys["part"].shrink_dtype()), lengths, runs.values)


def _gather(loaders: list[Loader]) -> Runs:
    """Load hash partitions of points and join them, widening their integers to int64 again."""
    runs = concatenate([load() for load in loaders])
    return Runs(runs.keys.cast({"part": pl.Int64}), runs.lengths.astype(np.int64), runs.values)


def drain(loaders: list[Loader]) -> Iterator[Loader]:
    """Yield the loaders in order while removing them from the list, so their data can be freed."""
    loaders.reverse()
    while loaders:
        yield loaders.pop()
