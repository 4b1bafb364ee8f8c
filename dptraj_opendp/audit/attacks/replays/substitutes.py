"""Substitute seeded noise and small sizes for the real ones while a replay runs.

Replay is exact for any noisy answers, so it simulates them, which is a hundred times quicker than
drawing them. `bypass_test` tests the code that is thereby skipped, on the very same counts.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from threading import get_ident
from typing import Final, TypeVar
from unittest import mock

import numpy as np
from opendp.core import measurement_invoke
from opendp.mod import Measurement

from dptraj_opendp.audit.tool.interceptor import NoiseDraw, NoiseInterceptor, intercepted, replaced
from dptraj_opendp.core.data import rasterize
from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.core.measurements import noise
from dptraj_opendp.core.shards import Spill
from dptraj_opendp.ingest import files, parquet, sharding
from dptraj_opendp.io.parse.nested import geojson
from dptraj_opendp.synthesis import fitted, generate
from dptraj_opendp.synthesis.streets import router

T = TypeVar("T")

SMALL_MEMORY: Final = 10_000
"""During a replay, shards spill to disk beyond this many bytes, which is about one shard."""

_ODD: Final = np.int64(0x5851F42D4C957F2D)
"""This is an odd 64-bit multiplier that mixes the bits of a hash."""


@contextmanager
def simulated_noise(
    sign: int = 0, on_draw: Callable[[Measurement, Ints], object] = lambda sampler, counts: None
) -> Iterator[NoiseInterceptor]:
    """Replace this thread's noise by fast, seeded NumPy noise, and yield its interceptor.

    The noise all has one sign if `sign` is 1 or -1. An unseeded NumPy generator gets a fixed seed,
    so that runs can be repeated. `on_draw` is given the sampler and the exact counts before each
    draw.
    """
    rng, seeded = np.random.default_rng(0), np.random.default_rng

    def simulate(seen: NoiseDraw) -> object:
        loss, size = max(seen.unit_loss, 1e-32), len(seen.exact)
        added = rng.laplace(0, 1 / loss, size) if seen.pure else rng.normal(0, 1, size)
        added /= 1 if seen.pure else math.sqrt(2 * loss)
        added = np.clip(sign * np.abs(added) if sign else added, -(2.0**61), 2.0**61)
        return seen.exact + np.rint(added).astype(np.int64)

    def draw(sampler: Measurement, counts: Ints) -> object:
        on_draw(sampler, counts)
        return interceptor.answer(seen := NoiseDraw(sampler, counts), lambda: simulate(seen))

    default_rng = on_this_thread(lambda seed=None: seeded(0 if seed is None else seed), seeded)
    with (
        mock.patch.object(np.random, "default_rng", default_rng),
        intercepted(on_this_thread(draw, noise.draw)) as interceptor,
    ):
        yield interceptor


def on_this_thread(fake: Callable[..., T], real: Callable[..., T]) -> Callable[..., T]:
    """Return a function that calls `fake` on this thread, and `real` on all the others.

    So games and releases on other threads keep their real noise.
    """
    this = get_ident()
    return lambda *args, **kwargs: (fake if get_ident() == this else real)(*args, **kwargs)


@contextmanager
def bypass_test() -> Iterator[Callable[[Measurement, Ints], str | None]]:
    """Yield a function that tests this package's `draw` on a sampler and some exact counts.

    It says how `draw` fails to pass each count through the sampler once and keep the result, or
    returns None. During the test, the sampler adds a mark of any size to each value in place of
    noise. Sums of hashes then compare the marks with what `draw` added. Enter this before
    `simulated_noise`, which replaces `draw`.
    """
    draw, rng = noise.draw, np.random.default_rng(0)
    calls: dict[int, list[tuple[int, int]]] = {}  # By the id of the sampler under test.

    def marking(measurement: Measurement, values: Ints) -> object:
        """Add known random offsets in place of noise, if the sampler is the one under test."""
        if id(measurement) not in calls:
            return measurement_invoke(measurement, values)
        marks = rng.integers(-(2**62), 2**62, len(values))
        marks >>= 14 + (marks & 63)
        calls[id(measurement)].append((len(values), _digest(0 * marks, marks)))
        return values + marks

    def fault(sampler: Measurement, exact: Ints) -> str | None:
        """Say how `draw` fails to give each count the sampler's result, or return None."""
        calls[id(sampler)] = []
        # A copy keeps a `draw` that works in place from changing the recording.
        noisy, pieces = draw(sampler, exact.copy()), calls.pop(id(sampler))
        size, passed = len(exact), sum(values for values, _ in pieces)
        if passed != size:
            return f"{passed:,} values reach OpenDP's sampler, for a query of {size:,}"
        marked = sum(digest for _, digest in pieces)
        if np.shape(noisy) != (size,) or (marked - _digest(exact, noisy)) % 2**64:
            return f"a query of {size:,} values does not get what OpenDP's sampler gave for them"
        return None

    with replaced(measurement_invoke, marking, but=sys.modules[__name__]):
        yield fault


def _digest(before: Ints, after: Ints) -> int:
    """Hash the differences between two arrays, in a way that adds up over their pieces."""
    total = 0
    for start in range(0, len(before), 2**16):
        mixed = (after[start : start + 2**16] - before[start : start + 2**16] + 1) * _ODD
        total += int(((mixed ^ mixed >> 29) * _ODD >> 7).sum(dtype=np.int64))
    return total


@contextmanager
def small_pieces(shard_points: int) -> Iterator[None]:
    """Shrink the sizes of shards, blocks and batches, so that small data takes many of each.

    A replay then covers the code that otherwise runs only on large data. A shard holds about
    `shard_points` points.
    """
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


@contextmanager
def short_fits() -> Iterator[None]:
    """Run every stage of the generator, but repeat its slowest loops only a few times.

    Replay asks whether two outputs are the same, and not whether they are accurate.
    """
    with (
        mock.patch.multiple(fitted, ROUNDS=2, EARLY_STEPS=10, LAST_STEPS=20),
        mock.patch.multiple(router, NETWORKS=2, HUBS=40),
    ):
        yield
