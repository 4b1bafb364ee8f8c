"""What replay puts in place of chance and of sizes while it runs.

Replay is exact for any noisy answers, so it makes them up, which is a hundred times quicker than
drawing them. What it thereby skips, `passage_fault` tests on the very same counts.
"""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Final, TypeVar
from unittest import mock

import numpy as np
from opendp.core import measurement_invoke
from opendp.mod import Measurement

from dptraj_opendp.audit.tool.tape import Deck, Draw, intercepted, replaced
from dptraj_opendp.core.data import rasterize
from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.core.measurements import noise
from dptraj_opendp.core.shards import Spill
from dptraj_opendp.ingest import files, parquet, sharding
from dptraj_opendp.io.parse.nested import geojson
from dptraj_opendp.synthesis import generate

T = TypeVar("T")

SMALL_MEMORY: Final = 10_000
"""Bytes. About one small shard stays in memory, and the others are spilled."""

_ODD: Final = np.int64(0x5851F42D4C957F2D)


@contextmanager
def made_up_noise(lean: int = 0, faults: list[str] | None = None) -> Iterator[Deck]:
    """A deck whose recordings get seeded noise: all of one sign, if `lean` is 1 or -1.

    A generator that is given no seed gets a fixed one, so a run needs no `--seed` to be repeated.
    `faults` gathers what `passage_fault` finds at each draw, in the state that the run is then in.
    """
    rng, seeded, real, deck = np.random.default_rng(0), np.random.default_rng, noise.draw, Deck()

    def made_up(seen: Draw) -> Ints:
        loss, size = max(seen.loss(1), 1e-32), len(seen.exact)
        added = rng.laplace(0, 1 / loss, size) if seen.pure else rng.normal(0, 1, size)
        added /= 1 if seen.pure else math.sqrt(2 * loss)
        added = np.clip(lean * np.abs(added) if lean else added, -(2.0**61), 2.0**61)
        noisy: Ints = seen.exact + np.rint(added).astype(np.int64)
        return noisy

    def draw(sampler: Measurement, counts: Ints) -> Any:
        if faults is not None and (fault := passage_fault(real, sampler, counts)):
            faults.append(fault)
        return deck.play(sampler, counts, lambda: made_up(Draw(sampler, counts, None)))

    def default_rng(seed: Any = None) -> np.random.Generator:
        return seeded(0 if seed is None else seed)

    with (
        mock.patch.object(np.random, "default_rng", on_this_thread(default_rng, seeded)),
        intercepted(deck, on_this_thread(draw, real)),
    ):
        yield deck


def on_this_thread(stand_in: Callable[..., T], real: Callable[..., T]) -> Callable[..., T]:
    """Other threads keep the real thing, so that games and releases there have real noise."""
    this = threading.get_ident()
    return lambda *args, **kwargs: (stand_in if threading.get_ident() == this else real)(
        *args, **kwargs
    )


def passage_fault(
    draw: Callable[[Measurement, Ints], Ints], sampler: Measurement, exact: Ints
) -> str | None:
    """Whether `draw` fails to pass each count through the sampler once, and keep what it gives.

    The sampler's stand-in adds a mark of any size to each value. Sums of hashes then compare the
    marks with what `draw` added.
    """
    rng, calls = np.random.default_rng(0), list[tuple[int, int]]()

    def marking(measurement: Measurement, values: Any) -> Any:
        if measurement is not sampler:
            return measurement_invoke(measurement, values)
        marks = rng.integers(-(2**62), 2**62, len(values))
        marks >>= 14 + (marks & 63)
        calls.append((len(values), _digest(0 * marks, marks)))
        return values + marks

    # A copy keeps a `draw` that works in place from changing the recording.
    counts = exact.copy()
    with replaced(measurement_invoke, marking, sys.modules[__name__], ("dptraj_opendp", "opendp")):
        noisy = draw(sampler, counts)
    size, passed = len(exact), sum(values for values, _ in calls)
    if passed != size:
        return f"{passed:,} values reach OpenDP's sampler, for a query of {size:,}"
    marked = sum(digest for _, digest in calls)
    if np.shape(noisy) != (size,) or (marked - _digest(exact, noisy)) % 2**64:
        return f"a query of {size:,} values does not get what OpenDP's sampler gave for them"
    return None


def _digest(before: Ints, after: Ints) -> int:
    total = 0
    for start in range(0, len(before), 2**16):
        mixed = (after[start : start + 2**16] - before[start : start + 2**16] + 1) * _ODD
        total += int(((mixed ^ mixed >> 29) * _ODD >> 7).sum(dtype=np.int64))
    return total


@contextmanager
def small_pieces(shard_points: int) -> Iterator[None]:
    """Read, shard, spill and write a little data in as many pieces as a lot of data takes."""
    spill = Spill.__init__
    sizes = (
        (sharding, "SHARD_POINTS", shard_points),
        (sharding, "_MAX_HASHES", 4 * shard_points),
        (sharding, "_MAX_PARTITIONS", 8 * shard_points),
        (files, "HEAD_SIZE", 4096),
        (files, "BLOCK_SIZE", 40 * shard_points),
        (parquet, "BATCH_ROWS", max(shard_points, 100)),
        (geojson, "_BATCH_POINTS", shard_points),
        (rasterize, "PART_CELLS", shard_points),
        (generate, "BATCH", 150),
        (Spill, "__init__", lambda self, memory=0: spill(self, SMALL_MEMORY)),
    )
    with ExitStack() as patches:
        for owner, name, size in sizes:
            patches.enter_context(mock.patch.object(owner, name, size))
        yield
