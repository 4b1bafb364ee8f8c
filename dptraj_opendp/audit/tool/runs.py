"""Run a mechanism many times, in blocks of a bounded size and until a deadline."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from time import monotonic
from typing import Any, Final, TypeVar

import attrs
import numpy as np

from dptraj_opendp.audit.tool.claims import call
from dptraj_opendp.audit.tool.events import Draw
from dptraj_opendp.audit.tool.search.outputs import Block, is_value, read_batch, read_each, snapshot
from dptraj_opendp.audit.tool.witnesses import brief, last_line
from dptraj_opendp.core import runtime
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.runtime import threaded_map

BLOCK_RUNS: Final = 1 << 15
BLOCK_VALUES: Final = 1 << 19

T = TypeVar("T")
U = TypeVar("U")

_PROBE: Final = 16


class OutOfTime(Exception):
    """Ends a draw whose next run would not end before the deadline."""


class RaisedError(str):
    """The name of an error, as the output of the run that raised it."""


def _mapped(function: Callable[[T], U], items: Iterable[T], threads: int) -> Iterator[U]:
    return threaded_map(function, items, threads) if threads > 1 else map(function, items)


def in_turns(
    observe: Callable[[T], U], inputs: Sequence[T], runs: int, threads: int
) -> Iterator[list[list[U]]]:
    """`runs` observations of each input, a few at a time, in turns so that no drift shows."""
    size = min(max(runs // 200, 1), 100)

    def few(start: int) -> list[list[U]]:
        return [[observe(data) for data in inputs] for _ in range(min(size, runs - start))]

    return _mapped(few, range(0, runs, size), threads)


@attrs.define
class Runner:
    """Draws fresh runs of one mechanism, and reports how many of the `planned` ones are done.

    A run that raises an error has that as its output, since an error can leak as a value can.

    Attributes:
        seconds: How long it may go on drawing.
        done: The runs so far, on all inputs together.
        errors: The first error on each input that raised one, with that input, by the input's id.
    """

    mechanism: Any
    score: Callable[[Any], object] | None
    batch: bool
    threads: int
    planned: int
    seconds: float = math.inf
    done: int = attrs.field(default=0, init=False)
    errors: dict[int, tuple[Exception, object]] = attrs.field(factory=dict, init=False)
    _start: float = attrs.field(factory=lambda: monotonic(), init=False)
    _largest: tuple[int, float] = attrs.field(default=(1, 0.0), init=False)
    _answered: bool = attrs.field(default=False, init=False)
    _size: int = attrs.field(default=0, init=False)

    def spent(self) -> float:
        """Return the share of its time that has passed."""
        return (monotonic() - self._start) / self.seconds

    def errors_on(self, *pair: object) -> str:
        """Return what the mechanism raised on each of two inputs, as the end of a sentence."""
        return "".join(
            f"; the {which} input raises {type(found[0]).__name__}: {last_line(found[0])}"
            for which, data in zip(("first", "second"), pair, strict=True)
            if (found := self.errors.get(id(data)))
        )

    def raise_any_error(self) -> None:
        """Raise the first error of the mechanism, if there was one."""
        for error, data in self.errors.values():
            error.add_note(f"The audited mechanism raised this on the input {brief(data)}.")
            raise error

    def draw(self, inputs: Sequence[Any], runs: int) -> Iterator[tuple[Block, ...]]:
        """`runs` runs on each input."""
        if runs and not self._size:
            (probe,) = self._blocks(inputs, [min(runs, _PROBE)])
            if not self._answered:
                self.raise_any_error()
            self._size = _block_size(inputs, probe) if self.batch else _block_size([], probe) // 8
            self._size, runs = max(self._size, 1), runs - probe[0].runs
            yield probe
        # At least two batches of one size, so that `_independent` has something to compare.
        size = max(min(self._size, runs // 2 if self.batch else runs), 1)
        yield from self._blocks(inputs, (min(size, runs - at) for at in range(0, runs, size)))

    def pairs(self, first: object, second: object) -> Draw:
        """`draw` on two inputs."""
        return lambda runs: ((one, other) for one, other in self.draw([first, second], runs))

    def tested_pairs(self, first: object, second: object) -> Draw:
        """Return `pairs` for runs that a bound rests on, which must be independent."""
        draw, earliest = self.pairs(first, second), list[tuple[Block, Block]]()
        return (lambda runs: _independent(draw(runs), earliest)) if self.batch else draw

    def _blocks(self, inputs: Sequence[Any], sizes: Iterable[int]) -> Iterator[tuple[Block, ...]]:
        def scored(output: object) -> object:
            self._answered = True
            return output if self.score is None else self.score(output)

        def batches(size: int) -> tuple[Block, ...]:
            # The largest batch so far, with its seconds, foretells how long this one will take.
            began, (most, took) = monotonic(), self._largest
            if began + took * size / most > self._start + self.seconds:
                raise OutOfTime
            blocks = tuple(read_batch(scored(self.mechanism(data, size)), size) for data in inputs)
            self._largest = max(self._largest, (size, monotonic() - began))
            return blocks

        def observe(data: object) -> object:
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

        if self.batch:
            for blocks in _mapped(batches, sizes, self.threads):
                self._report(blocks[0].runs * len(inputs))
                yield blocks
            return
        for size in sizes:
            turns: list[list[object]] = []
            for few in in_turns(observe, inputs, size, self.threads):
                turns += few
                self._report(len(few) * len(inputs))
            yield tuple(map(read_each, zip(*turns, strict=True)))

    def _report(self, runs: int) -> None:
        self.done += runs
        runtime.report("audit", min(self.done // 2, self.planned), self.planned)


def _block_size(inputs: Sequence[Any], probe: Sequence[Block]) -> int:
    """Runs in a block. A batch may draw noise for each entry of its input, whatever it returns."""
    width = max(block.width() for block in probe)
    entries = max((len(data) for data in inputs if _is_sized(data)), default=1)
    for_input = max(4 * BLOCK_VALUES // max(entries, 1), 256)
    return min(BLOCK_RUNS, BLOCK_VALUES // max(width, 1), for_input)


def _is_sized(data: object) -> bool:
    return isinstance(data, Sized) and getattr(data, "ndim", 1) > 0


def _independent(
    pairs: Iterator[tuple[Block, Block]], earliest: list[tuple[Block, Block]]
) -> Iterator[tuple[Block, Block]]:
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
    names = list(filter(is_value, earlier.columns))[:64]
    one, other = (block.dense(names).view(np.uint64) for block in (earlier, later))
    # Independent runs that vary this much do not repeat by chance.
    return np.array_equal(one, other) and (one[:, 1:] != one[:, :-1]).any(axis=0).sum() > 100


def _padded_to_fit(*blocks: Block) -> bool:
    narrow, wide = sorted(blocks, key=lambda block: len(block.columns))
    if all(wide.shapes.get(part, shape) == shape for part, shape in narrow.shapes.items()):
        return False
    beyond = wide.dense([name for name in wide.columns if name not in narrow.columns])
    return not (wide.nan_padded and np.isnan(beyond).any())
