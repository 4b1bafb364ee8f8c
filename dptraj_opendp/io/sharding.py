"""Bring the rows of each privacy unit together, in bounded memory and one pass over the input.

Runs are stored in blocks as they come. If no unit turns out to be in two blocks, as in a sorted
file, the blocks are the shards. Otherwise they are dealt out once more, by a hash of the unit.
Hashes only route rows: which rows make a trajectory is decided by the ids themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Final, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dptraj_opendp import progress
from dptraj_opendp.engines.spill import Spill
from dptraj_opendp.io.pieces import no_ids
from dptraj_opendp.parallel import threaded_map
from dptraj_opendp.paths import offsets_of
from dptraj_opendp.points import Runs

Hashes: TypeAlias = NDArray[np.uint64]
Loader: TypeAlias = Callable[[], Runs]

SHARD_POINTS: Final = 750_000
_MAX_PARTITIONS: Final = 1024
_MAX_HASHES: Final = 2**23


class Repeats:
    """Counts repeats among the first few million hashes that it is given."""

    def __init__(self) -> None:
        self._hashes: list[Hashes] = [np.empty(0, np.uint64)]
        self._room = _MAX_HASHES

    @property
    def full(self) -> bool:
        """Whether it may have missed some."""
        return self._room <= 0

    def add(self, hashes: Hashes) -> None:
        """Take more hashes, if there is room."""
        if not self.full:
            self._hashes.append(hashes)
            self._room -= len(hashes)

    def count(self) -> int:
        """How many hashes equal an earlier one."""
        hashes = np.concatenate(self._hashes)
        hashes.sort()
        return int(np.count_nonzero(hashes[1:] == hashes[:-1]))


def concatenate(parts: Sequence[Runs]) -> Runs:
    """One after the other. What only some of them have is missing in the others."""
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
    keys = pl.concat([part.keys for part in parts], how="diagonal", rechunk=True)
    return Runs(keys, np.concatenate([part.lengths for part in parts]), values)


def _points(runs: Runs) -> int:
    return len(runs.values["x"])


def _size(runs: Runs) -> int:
    arrays = sum(values.nbytes for values in runs.values.values()) + runs.lengths.nbytes
    return arrays + int(runs.keys.estimated_size()) + 32 * runs.keys.height


def _cut(runs: Runs, bounds: Sequence[int]) -> list[Runs]:
    """The runs between each bound and the next."""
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
    """Takes runs in the input's order, and gives them back in shards of whole units.

    The keys of a run are `part`, `trajectory` and perhaps `user`. A negative `part` tells files
    apart without routing them apart, so that equal ids from different files meet in one shard.
    """

    def __init__(self, runs: Iterable[Runs], *, by_user: bool, memory: int) -> None:
        self._memory = memory
        self._by_user = by_user
        self._spill = Spill(memory)
        self._blocks: list[Loader] = []
        self._repeats = Repeats()
        self._routed_by_user: set[bool] = set()
        self._total = 0
        waiting: list[Runs] = []
        points, wanted = 0, SHARD_POINTS
        for more in runs:
            waiting.append(more)
            points += _points(more)
            if points >= wanted:
                waiting = [self._store_all_but_last_unit(concatenate(waiting))]
                points = _points(waiting[0])
                wanted = max(SHARD_POINTS, 2 * points)
        if points or not self._blocks:
            last = concatenate(waiting)
            self._store(last, self._units(last.keys))

    def _units(self, keys: pl.DataFrame) -> Hashes:
        """A hash of each run's privacy unit."""
        user = keys["user"] if "user" in keys else no_ids(keys.height).to_series()
        hashes: Hashes = user.hash(1).to_numpy()
        if self._by_user and ("user" in keys or True in self._routed_by_user):
            self._routed_by_user.add(True)
            return hashes
        self._routed_by_user.add(False)
        part = keys["part"].clip(lower_bound=0).hash(3).to_numpy()
        mixed: Hashes = (hashes * np.uint64(31) + keys["trajectory"].hash(2).to_numpy()) ^ part
        return mixed

    def _store_all_but_last_unit(self, runs: Runs) -> Runs:
        """Store blocks that end where the unit changes, and return the rest, which may go on."""
        units = self._units(runs.keys)
        changes = np.flatnonzero(units[1:] != units[:-1]) + 1
        if not len(changes):
            return runs
        rows = offsets_of(runs.lengths)[changes]
        count = max(1, round(rows[-1] / SHARD_POINTS))
        ends = changes[np.searchsorted(rows, np.arange(1, count + 1) * rows[-1] // count)]
        bounds = [0, *np.unique(ends).tolist(), len(units)]
        *blocks, rest = _cut(runs, bounds)
        for block, start in zip(blocks, bounds, strict=False):
            self._store(block, units[start : start + block.keys.height])
        return rest

    def _store(self, block: Runs, units: Hashes) -> None:
        if not self._repeats.full:
            self._repeats.add(pl.Series(units).unique().to_numpy())
        self._total += _points(block)
        self._blocks.append(self._spill.put(block, _size(block)))

    def shards(self) -> list[Loader]:
        """A function that loads each shard. There is at least one. Call this once."""
        blocks, self._blocks = self._blocks, []
        self._spill = Spill(self._memory)
        scattered = self._repeats.full or len(self._routed_by_user) > 1 or self._repeats.count()
        self._repeats = Repeats()
        if len(blocks) == 1 or not scattered:
            return blocks
        count = min(math.ceil(self._total / SHARD_POINTS), _MAX_PARTITIONS)
        partitions: list[list[Loader]] = [[] for _ in range(count)]
        total = len(blocks)
        dealt = threaded_map(partial(self._deal, count), drain(blocks))
        for done, hands in enumerate(dealt, 1):
            for number, loader in hands.items():
                partitions[number].append(loader)
            progress.report("sort", done, total)
        return [partial(_gather, partition) for partition in partitions if partition]

    def _deal(self, count: int, load: Loader) -> dict[int, Loader]:
        block = load()
        target = ((self._units(block.keys) >> np.uint64(32)) % np.uint64(count)).astype(np.uint16)
        block = block.take(np.argsort(target, kind="stable"))
        hands = _cut(block, offsets_of(np.bincount(target, minlength=count)).tolist())
        return {n: self._spill.put(h, _size(h)) for n, h in enumerate(hands) if len(h.lengths)}


def _gather(loaders: list[Loader]) -> Runs:
    return concatenate([load() for load in loaders])


def drain(loaders: list[Loader]) -> Iterator[Loader]:
    """Empty the list from its front, so that what has been used can be freed."""
    loaders.reverse()
    while loaders:
        yield loaders.pop()
