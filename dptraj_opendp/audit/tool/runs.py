"""Run a mechanism many times, in blocks of a bounded size and until a deadline."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from functools import partial
from time import monotonic
from typing import Final, TypeVar

import attrs
import numpy as np

from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.claims import Mechanism, call
from dptraj_opendp.audit.tool.events import Event, PairSampler, search
from dptraj_opendp.audit.tool.search.features import FeatureSpec
from dptraj_opendp.audit.tool.search.outputs import Block, is_value, read_batch, read_each, snapshot
from dptraj_opendp.audit.tool.witnesses import brief, last_line
from dptraj_opendp.core import runtime
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.runtime import threaded_map

BLOCK_RUNS: Final = 1 << 15
"""The outputs of at most this many runs of a mechanism are read together, as one block."""
BLOCK_VALUES: Final = 1 << 19
"""At most about this many output values are read together as one block, to bound memory."""

T = TypeVar("T")
U = TypeVar("U")

_PROBE: Final = 16
"""A mechanism is first run this many times, to learn how large its output is."""


class OutOfTime(Exception):
    """This ends the drawing of runs when the next one would not finish before the deadline."""


class RaisedError(str):
    """This string is the name of an error, and stands for the output of the run that raised it."""


def _mapped(function: Callable[[T], U], items: Iterable[T], threads: int) -> Iterator[U]:
    """Apply a function to each item in order, on several threads if more than one is allowed."""
    return threaded_map(function, items, threads) if threads > 1 else map(function, items)


@attrs.define
class MechanismRunner:
    """A runner draws fresh runs of one mechanism, and reports its progress toward `planned`.

    A run that raises an error has that as its output, since an error can leak as a value can.

    Attributes:
        low_bits: Whether the search for events may look at how floats were rounded.
        seconds: How long it may go on drawing.
        done: The runs so far, on all inputs together.
        errors: The first error on each input that raised one, with that input, by the input's id.
    """

    mechanism: Mechanism
    score: Callable[[object], object] | None
    claim: Claim
    low_bits: bool
    batch: bool
    threads: int
    planned: int
    seconds: float = math.inf
    done: int = 0
    errors: dict[int, tuple[Exception, object]] = attrs.Factory(dict)
    _start: float = attrs.Factory(lambda: monotonic())
    _largest: tuple[int, float] = (1, 0.0)
    _answered: bool = False
    _size: int = 0

    def spent(self) -> float:
        """Return the share of the time budget that has passed."""
        return (monotonic() - self._start) / self.seconds

    def errors_on(self, *pair: object) -> str:
        """Return what the mechanism raised on each of two inputs, as the end of a sentence."""
        return "".join(
            f"; the {which} input raises {type(found[0]).__name__}: {last_line(found[0])}"
            for which, data in zip(("first", "second"), pair, strict=True)
            if (found := self.errors.get(id(data)))
        )

    def raise_any_error(self) -> None:
        """Raise again the first error that the audited mechanism raised, if there was one."""
        for error, data in self.errors.values():
            error.add_note(f"The audited mechanism raised this on the input {brief(data)}.")
            raise error

    def draw(self, inputs: Sequence[object], runs: int) -> Iterator[tuple[Block, ...]]:
        """Yield `runs` runs on each input, as one block for each input at a time."""
        if runs and not self._size:
            (probe,) = self._blocks(inputs, [min(runs, _PROBE)])
            if not self._answered:
                self.raise_any_error()
            self._size = _block_size(inputs, probe, self.batch)
            runs -= probe[0].runs
            yield probe
        # At least two batches of one size, so that `_independent` has something to compare.
        size = min(self._size, runs // 2 if self.batch else runs)
        yield from self._blocks(inputs, _parts(runs, size))

    def search(self, first: object, second: object, runs: int) -> tuple[FeatureSpec, list[Event]]:
        """Search `runs` fresh runs on two inputs for the events that tell them apart best."""
        return search(partial(self.draw, [first, second]), runs, self.claim, self.low_bits)

    def tested_pairs(self, first: object, second: object) -> PairSampler:
        """Return a function that draws fresh runs on two inputs, for a confidence bound.

        For a batched mechanism, that function refuses runs that are plainly not independent.
        """
        draw, earliest = partial(self.draw, [first, second]), list[Sequence[Block]]()
        return (lambda runs: _independent(draw(runs), earliest)) if self.batch else draw

    def _blocks(
        self, inputs: Sequence[object], sizes: Iterable[int]
    ) -> Iterator[tuple[Block, ...]]:
        """Yield a block of runs on each input, for each of the given sizes."""

        def scored(output: object) -> object:
            self._answered = True
            return output if self.score is None else self.score(output)

        def batches(size: int) -> tuple[Block, ...]:
            """Call a batched mechanism for `size` runs on each input, if time allows."""
            # The largest batch so far, with its seconds, foretells how long this one will take.
            began, (most, took) = monotonic(), self._largest
            if began + took * size / most > self._start + self.seconds:
                raise OutOfTime
            blocks = tuple(read_batch(scored(self.mechanism(data, size)), size) for data in inputs)
            self._largest = max(self._largest, (size, monotonic() - began))
            return blocks

        def observe(data: object) -> object:
            """Run the mechanism once, and return its scored output or the name of its error."""
            if self.spent() > 1:
                raise OutOfTime
            try:
                output = call(self.mechanism, data)
            except (MemoryError, runtime.Interrupted):
                raise
            except Exception as error:
                self.errors.setdefault(id(data), (error, data))
                return RaisedError(type(error).__name__)
            return snapshot(scored(output))

        def in_turns(runs: int) -> list[list[object]]:
            """Run on each input in turn, so that no drift over time tells them apart."""
            return [[observe(data) for data in inputs] for _ in range(runs)]

        if self.batch:
            for blocks in _mapped(batches, sizes, self.threads):
                self._report(blocks[0].runs * len(inputs))
                yield blocks
            return
        for size in sizes:
            turns: list[list[object]] = []
            for few in _mapped(in_turns, _parts(size, min(size // 200, 100)), self.threads):
                turns += few
                self._report(len(few) * len(inputs))
            yield tuple(map(read_each, zip(*turns, strict=True)))

    def _report(self, runs: int) -> None:
        """Add finished runs to the count, and tell the progress display."""
        self.done += runs
        runtime.report("audit", min(self.done // 2, self.planned), self.planned)


def _parts(total: int, size: int) -> Iterator[int]:
    """Split a number of runs into parts of at most `size`, or of one run if `size` is 0."""
    return (min(size or 1, total - start) for start in range(0, total, size or 1))


def _block_size(inputs: Sequence[object], probe: Sequence[Block], batch: bool) -> int:
    """Return how many runs fit in a block, given a small block of each input's outputs."""
    size = min(BLOCK_RUNS, BLOCK_VALUES // max(1, *(block.width() for block in probe)))
    # A batch may draw noise for each entry of its input, whatever it returns.
    sized = (data for data in inputs if isinstance(data, Sized) and getattr(data, "ndim", 1) > 0)
    for_input = max(4 * BLOCK_VALUES // max([1, *map(len, sized)]), 256)
    return max(min(size, for_input) if batch else size // 8, 1)


def _independent(
    pairs: Iterator[Sequence[Block]], earliest: list[Sequence[Block]]
) -> Iterator[Sequence[Block]]:
    """Pass batches on, but refuse common ways in which their runs depend on each other.

    `earliest` keeps the first pair of batches from one draw to the next.
    """
    first = next(pairs)
    earliest[:] = earliest or [first]
    for number, pair in enumerate(itertools.chain([first], pairs)):
        for earlier, opening, later in zip(earliest[0], first, pair, strict=True):
            if number == 1 and _replayed(opening, later):
                raise InvalidArgument(
                    "two batches held the very same runs: seed the mechanism's generator once, "
                    "outside the function, and not in each call"
                )
            if _padded_to_fit(earlier, later):
                raise InvalidArgument(
                    "the width of the batches varies, so a run's padding depends on the other "
                    "runs: pad with NaN or to a fixed width, or return a list of outputs"
                )
            for name, _ in earlier.shared.items() ^ later.shared.items():
                raise InvalidArgument(
                    f"{name} varies between batches on one input, so a run's type or labels "
                    "depend on the other runs: fix it, or return a list of outputs"
                )
        yield pair


def _replayed(earlier: Block, later: Block) -> bool:
    """Return whether two batches hold the very same runs, as they do under a fixed seed."""
    names = list(filter(is_value, earlier.columns))[:64]
    one, other = (block.dense(names).view(np.uint64) for block in (earlier, later))
    # Independent runs that vary this much do not repeat by chance.
    return np.array_equal(one, other) and (one[:, 1:] != one[:, :-1]).any(axis=0).sum() > 100


def _padded_to_fit(*blocks: Block) -> bool:
    """Return whether batches differ in width, and pad their runs with anything but NaN."""
    narrow, wide = sorted(blocks, key=lambda block: len(block.columns))
    if all(wide.shapes.get(part, shape) == shape for part, shape in narrow.shapes.items()):
        return False
    beyond = wide.dense([name for name in wide.columns if name not in narrow.columns])
    return not (wide.nan_padded and np.isnan(beyond).any())
