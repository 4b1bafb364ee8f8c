"""Hold a step to its stability map on every pair of data sets in a tiny world."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.spatial.distance import pdist

from dptraj_opendp.core.data.grid import Floats, Grid

T = TypeVar("T")


class Step(NamedTuple):
    """A transformation as a tiny world sees it.

    Attributes:
        run: From a tuple of privacy units to a vector, or to a multiset of records.
        stability: The declared map.
        norm: In which the outputs' distance is measured. On multisets, L1 is the symmetric one.
    """

    run: Callable[[tuple[Any, ...]], Any]
    stability: Callable[[int], int]
    norm: int = 1


def multisets(items: Sequence[T], most: int, least: int = 0) -> list[tuple[T, ...]]:
    """Every multiset of `least` to `most` items."""
    sizes = range(least, most + 1)
    return [each for n in sizes for each in itertools.combinations_with_replacement(items, n)]


def sequences(items: Sequence[T], most: int) -> list[tuple[T, ...]]:
    """Every multiset of up to `most` items, in every order."""
    return [each for n in range(most + 1) for each in itertools.product(items, repeat=n)]


def walks(grid: Grid, longest: int) -> list[tuple[int, ...]]:
    """Every path of up to `longest` cells."""
    found: list[tuple[int, ...]] = [(cell,) for cell in range(grid.size)]
    for path in found:
        if len(path) < longest:
            found += [(*path, cell) for cell in grid.neighbours[path[-1]].tolist() if cell >= 0]
    return found


def _multiplicities(collections: Iterable[Iterable[Hashable]]) -> Floats:
    tallies = [Counter(collection) for collection in collections]
    records = list(dict.fromkeys(record for tally in tallies for record in tally))
    return np.array([[tally[record] for record in records] for tally in tallies], dtype=np.float64)


def faults(step: Step, world: Sequence[tuple[Any, ...]]) -> list[str]:
    """Pairs that are further apart than the map allows, and a map that no neighbours reach.

    Data sets that differ only in order are at distance 0, so they must give equal outputs.
    """
    outputs = [step.run(units) for units in world]
    counted = isinstance(outputs[0], np.ndarray)
    vectors = np.array(outputs, dtype=np.float64) if counted else _multiplicities(outputs)
    # Distances stay squared in L2. They are then integers below 2**53, so floats are exact.
    d_out = pdist(vectors, "cityblock" if step.norm == 1 else "sqeuclidean")
    d_in = pdist(_multiplicities(world), "cityblock").astype(np.int64)
    allowed = np.array([step.stability(d) ** step.norm for d in range(d_in.max() + 1)])
    found = []
    if (d_out > allowed[d_in]).any():
        pair = int(np.argmax(d_out > allowed[d_in]))
        first, second = next(itertools.islice(itertools.combinations(world, 2), pair, None))
        found.append(
            f"{first} and {second} are {d_in[pair]} apart, and their outputs "
            f"{d_out[pair] ** (1 / step.norm):.10g}, but the map gives "
            f"{step.stability(int(d_in[pair]))}"
        )
    if d_out[d_in == 1].max() < allowed[1]:
        found.append(f"no neighbours reach the declared distance {step.stability(1)}")
    return found
