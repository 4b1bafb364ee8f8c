"""Make the neighbours of an input that a game may try, each within `d_in` of it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Final, Literal

import attrs
import numpy as np
from numpy.typing import NDArray
from opendp.mod import Measurement, OpenDPException

from dptraj_opendp.audit.tool.distances import metric_name
from dptraj_opendp.audit.tool.search.units import Groups, Rows, frame_neighbours
from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.core.errors import InvalidArgument, positive_number, whole_number

Norm = Literal["linf", "monotonic", "l1", "l2"]
"""These are the ways in which a neighbouring vector may differ from an input.

"monotonic" is the L∞ norm with every entry moving in the same direction.
"""

MAX_PLACES: Final = 32
"""The search for a vector's worst neighbour moves at most this many entries one at a time."""

_MEANINGS: Final = {
    "linf": "in which each entry moves by at most {:g}",
    "monotonic": "in which each entry moves by at most {:g}, all in one direction",
    "l1": "whose entries move by at most {:g} in total",
    "l2": "within a Euclidean distance of {:g}",
}
"""This maps each norm to words that describe a vector's neighbours, with a blank for `d_in`."""

_NORMS: Final = {
    "AbsoluteDistance": "linf",
    "DiscreteDistance": "linf",
    "LInfDistance": "linf",
    "L1Distance": "l1",
    "L2Distance": "l2",
}
"""This maps each OpenDP metric on numbers to the norm in which neighbours are generated."""


@attrs.frozen(eq=False)
class Neighbour:
    """A neighbour is an input within `d_in` of the input that the caller gave to an audit.

    For a vector, `direction` says which way (-1, 0 or 1) each entry moved. For a data frame,
    `change` says in words which rows were added or removed.
    """

    data: object
    direction: Ints | None = None
    change: str = ""


@attrs.frozen
class Neighbourhood:
    """A neighbourhood is the set of inputs that a claim covers, around one input.

    Attributes:
        meaning: What its members are, in words.
        usual: The neighbours to try first.
        toward: Makes the neighbours of a vector that lie in given directions.
    """

    meaning: str
    usual: list[Neighbour]
    toward: Callable[[Iterable[Ints]], list[Neighbour]] = lambda directions: []

    def __attrs_post_init__(self) -> None:
        if not self.usual:
            raise InvalidArgument(
                f"there are no neighbours {self.meaning}: give a second input, or floats if "
                "entries may move by less than 1"
            )


def neighbourhood(mechanism: object, first: object, d_in: float, stated: object) -> Neighbourhood:
    """Return the neighbours of the input `first` that an audit may try.

    `stated` is the caller's `neighbours` argument: a norm, `Rows`, `Groups` or a list of inputs. If
    it is None, a measurement's input metric decides, and for a plain function each entry may move
    by `d_in`.
    """
    if isinstance(stated, Rows | Groups):
        count = whole_number("d_in", d_in, 1, 10**4)
        found = [Neighbour(data, None, how) for data, how in frame_neighbours(first, stated, count)]
        units = f"values of {stated.column!r}" if isinstance(stated, Groups) else "rows"
        return Neighbourhood(f"with {count} more or fewer {units}", found)
    d_in = positive_number("d_in", d_in)
    if stated is None and isinstance(mechanism, Measurement):
        metric, kind = str(mechanism.input_metric), metric_name(mechanism.input_metric)
        stated = "monotonic" if "monotonic" in metric else _NORMS.get(kind)
        if kind in ("SymmetricDistance", "InsertDeleteDistance") and isinstance(first, list):
            return _records(mechanism, first, int(d_in))
        if stated is None:
            raise InvalidArgument(f"no neighbours can be made under {metric}: give a second input")
    if stated is None or (isinstance(stated, str) and stated in _MEANINGS):
        return _vectors(mechanism, first, d_in, stated or "linf")
    if isinstance(stated, str) or not isinstance(stated, Iterable):
        raise InvalidArgument(
            "neighbours must be Rows(), Groups(column), a list of inputs or one of "
            f"{', '.join(_MEANINGS)}, not {stated!r}"
        )
    return Neighbourhood("that were given", [Neighbour(data) for data in stated])


def admits(mechanism: object, data: object) -> bool:
    """Return whether an input is in a measurement's domain. A function admits any."""
    try:
        return not isinstance(mechanism, Measurement) or mechanism.input_domain.member(data)
    except (OpenDPException, TypeError, ValueError):
        return False


def _records(mechanism: Measurement, first: list[object], count: int) -> Neighbourhood:
    """Make the neighbours of a list under the symmetric distance.

    They lack the records at either end, or have copies of a record or of the domain's bounds.
    """
    element = getattr(mechanism.input_domain, "element_domain", None)
    extra = [*(getattr(element, "bounds", None) or ()), *first[: MAX_PLACES // 2]]
    options = [first[count:], first[: max(len(first) - count, 0)]]
    options += [first + [record] * count for record in extra]
    distinct = {repr(data): data for data in options}.values()
    usual = [Neighbour(data) for data in distinct if data != first and admits(mechanism, data)]
    return Neighbourhood(f"with {count} more or fewer records", usual)


def _vectors(mechanism: object, first: object, d_in: float, norm: str) -> Neighbourhood:
    """Make the neighbours of a number or an array that are within `d_in` of it in `norm`."""
    plain = isinstance(first, int | float | list | tuple | np.ndarray | np.generic)
    try:
        origin = np.asarray(first if plain else None)
    except ValueError:
        origin = np.asarray(None)
    if origin.dtype.kind not in "biuf" or not origin.size or not np.isfinite(origin).all():
        raise InvalidArgument(
            "neighbours can be made only of a finite number or an array of them: give a second "
            "input, or as neighbours a list of inputs, or Rows() or Groups(column) for a frame"
        )

    def toward(directions: Iterable[Ints]) -> list[Neighbour]:
        found: dict[bytes, Neighbour] = {}
        for direction in directions:
            moving = np.count_nonzero(direction)
            if not moving or (norm == "monotonic" and direction.min() < 0 < direction.max()):
                continue
            length = d_in / {"l1": moving, "l2": moving**0.5}.get(norm, 1)
            moved = _moved(origin, direction.reshape(origin.shape) * length)
            data = _like(first, moved)
            if (moved != origin).any() and admits(mechanism, data):
                found.setdefault(moved.tobytes(), Neighbour(data, direction))
        return list(found.values())

    usual = toward(_patterns(origin.size, every_place=norm in ("l1", "l2")))
    return Neighbourhood(_MEANINGS[norm].format(d_in), usual, toward)


def _moved(origin: Any, step: Any) -> Any:
    """Add a step to an array in the array's own type, never rounding to further than the step."""
    if origin.dtype.kind == "f":
        moved = (origin + step).astype(origin.dtype)
        beyond = np.abs(moved.astype(float) - origin) > np.abs(step)
        return np.where(beyond, np.nextafter(moved, origin), moved)
    low, high = 0, 1
    if origin.dtype.kind != "b":
        low, high = np.iinfo(origin.dtype).min, np.iinfo(origin.dtype).max
    pairs = zip(origin.ravel().tolist(), np.ravel(step).tolist(), strict=True)
    sums = [min(max(entry + int(by), low), high) for entry, by in pairs]
    return np.array(sums, origin.dtype).reshape(origin.shape)


def _like(first: object, moved: NDArray[np.generic]) -> object:
    """Convert the array `moved` to the type of `first`: an array, a list, a tuple or a number."""
    if isinstance(first, np.ndarray | np.generic):
        return moved if isinstance(first, np.ndarray) else moved[()]
    return tuple(moved.tolist()) if isinstance(first, tuple) else moved.tolist()


def _patterns(size: int, every_place: bool) -> Iterator[Ints]:
    """Yield directions in which to move a vector, each with both signs.

    They are Ding et al.'s patterns (CCS 2018), their mirror images and a zigzag.
    """
    place = np.arange(size)
    ends = [place == 0, place == size - 1]
    spread = np.linspace(0, size - 1, MAX_PLACES).round() if every_place else [0, size - 1]
    alone = [(place == at).astype(np.int64) for at in spread]
    split = [np.where(up, 1, -1) for up in (place >= 0, *ends, 2 * place < size, place % 2 == 0)]
    halves = [(2 * place < size).astype(np.int64), (2 * place >= size).astype(np.int64)]
    for direction, sign in itertools.product(split + alone + halves, (1, -1)):
        yield sign * direction
