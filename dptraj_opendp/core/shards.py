"""Hold a data set as shards, each with whole privacy units, and keep shards on this machine.

Every transformation works on each unit by itself, and counts add over units. So a transformation
gives the same result, bit for bit, on one collection and on any sharding of it.
"""

from __future__ import annotations

import pickle
import shutil
import tempfile
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from io import BufferedRandom, BytesIO
from itertools import chain
from pathlib import Path
from typing import Final, Generic, TypeAlias, TypeVar

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.core.errors import DPTrajError, InvalidArgument
from dptraj_opendp.core.runtime import threaded_map

T = TypeVar("T")
U = TypeVar("U")


class Shards(ABC, Generic[T]):
    """Shards are collections of type `T`, such that no privacy unit has records in two of them."""

    whole_users: bool
    """This is true if each user's trajectories share a shard, as user-level privacy requires."""

    @abstractmethod
    def map(self, function: Callable[[T], U]) -> Shards[U]:
        """Apply `function` to each shard."""

    @abstractmethod
    def flat_map(self, function: Callable[[T], Iterable[U]]) -> Shards[U]:
        """Replace each shard by the one or more shards that `function` makes of it.

        The function must keep all the records of a privacy unit in one shard.
        """

    @abstractmethod
    def total(self, count: Callable[[T], Ints]) -> Ints:
        """Return the sum of the vectors `count(shard)`, taking each shard exactly once."""


Data: TypeAlias = T | Shards[T]


def transform(data: Data[T], function: Callable[[T], U]) -> Data[U]:
    """Apply `function` to a collection, or to each of its shards."""
    return data.map(function) if isinstance(data, Shards) else function(data)


def total(data: Data[T], count: Callable[[T], Ints]) -> Ints:
    """Return `count` of a collection, or its sum over all the shards."""
    return data.total(count) if isinstance(data, Shards) else count(data)


DEFAULT_MEMORY: Final = 256 * 2**20
"""By default, this many bytes of shards stay in memory before the rest spill to disk."""


def _as_arrow(table: pl.DataFrame) -> tuple[Callable[[bytes], pl.DataFrame], tuple[bytes]]:
    """Tell pickle to store a table as Arrow, whose text is smaller and loads in half the time."""
    stream = table.write_ipc_stream(None, compat_level=pl.CompatLevel.oldest())
    return pl.read_ipc_stream, (stream.getvalue(),)


class Spill:
    """A spill stores private data, up to `memory` bytes of it in memory and the rest on disk.

    The rest goes to one temporary file in a folder that only the user can read. The file has no
    name, so the system reclaims it however the process ends. `TMPDIR` chooses the place.
    """

    def __init__(self, memory: int = DEFAULT_MEMORY) -> None:
        self.memory = memory
        self._room = memory
        self._lock = threading.Lock()
        self._file: BufferedRandom | None = None
        self._resources = ExitStack()
        weakref.finalize(self, self._resources.close)

    def put(self, item: T, size: int) -> Callable[[], T]:
        """Store `item` of about `size` bytes, and return the function that gives it back."""
        with self._lock:
            if size <= self._room:
                self._room -= size
                return lambda: item
        # Threads take turns only at the file. Arrays go there as they are, outside the pickle.
        arrays: list[pickle.PickleBuffer] = []
        pickler = pickle.Pickler(head := BytesIO(), protocol=5, buffer_callback=arrays.append)
        pickler.dispatch_table = {pl.DataFrame: _as_arrow}
        pickler.dump(item)
        parts = [head.getbuffer(), *(array.raw() for array in arrays)]
        sizes = [part.nbytes for part in parts]
        with self._lock:
            try:
                file = self._file = self._file or self._open()
                position = file.seek(0, 2)
                file.writelines(parts)
                file.flush()
            except OSError as error:
                raise DPTrajError(
                    f"cannot spill to {tempfile.gettempdir()} ({error.strerror}): "
                    "free some space, or set TMPDIR to another disk"
                ) from None

        def load() -> T:
            buffers = [np.empty(size, np.uint8).data for size in sizes]
            with self._lock:
                file.seek(position)
                for buffer in buffers:
                    if file.readinto(buffer) != len(buffer):
                        raise DPTrajError("the spilled data is damaged: set TMPDIR to another disk")
            # The pickle never left this process: nobody else can open the file.
            loaded: T = pickle.loads(buffers[0], buffers=buffers[1:])
            return loaded

        return load

    def _open(self) -> BufferedRandom:
        """Open a temporary file that has no name, and that is closed when the spill is freed."""
        folder = tempfile.mkdtemp(prefix="dptraj-")
        self._resources.callback(shutil.rmtree, folder, ignore_errors=True)
        file = self._resources.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        with suppress(OSError):  # Windows keeps the folder until the file is closed.
            Path(folder).rmdir()
        return file


def _size(shard: object) -> int:
    """Return the bytes in a shard's numpy arrays, or 0 if it is not an attrs instance."""
    if not attrs.has(type(shard)):
        return 0
    fields = attrs.astuple(shard, recurse=False)  # type: ignore[arg-type]
    return sum(field.nbytes for field in fields if isinstance(field, np.ndarray))


class LocalShards(Shards[T]):
    """These shards are on this machine. `shards` is consumed once, and kept for many passes."""

    def __init__(
        self, shards: Iterable[T], *, whole_users: bool, memory: int = DEFAULT_MEMORY
    ) -> None:
        self.whole_users = whole_users
        self._spill = Spill(memory)
        self._loaders = [self._spill.put(shard, _size(shard)) for shard in shards]
        if not self._loaders:
            raise InvalidArgument("give at least one shard: an empty data set is one empty shard")

    def __iter__(self) -> Iterator[T]:
        return (load() for load in self._loaders)

    def map(self, function: Callable[[T], U]) -> LocalShards[U]:
        results = self._each("transform", function)
        return LocalShards(results, whole_users=self.whole_users, memory=self._spill.memory)

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> LocalShards[U]:
        def begun(shard: T) -> Iterator[U]:
            # A thread makes the first part. Each other one waits until there is a place for it.
            parts = iter(function(shard))
            return chain([next(parts)], parts)

        results = chain.from_iterable(self._each("transform", begun))
        return LocalShards(results, whole_users=self.whole_users, memory=self._spill.memory)

    def total(self, count: Callable[[T], Ints]) -> Ints:
        counts = self._each("count", count)
        return sum(counts, start=next(counts))

    def _each(self, stage: str, function: Callable[[T], U]) -> Iterator[U]:
        runtime.report(stage, 0, len(self._loaders))
        each = threaded_map if self._loaders[1:] else map
        for done, result in enumerate(each(lambda load: function(load()), self._loaders)):
            runtime.report(stage, done + 1, len(self._loaders))
            yield result
