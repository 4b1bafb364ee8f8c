"""Transform records into a vector of integer counts. Each such step is one bounded sum."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Final

import attrs
import numpy as np
from numpy.typing import ArrayLike
from opendp.domains import atom_domain, user_domain, vector_domain
from opendp.metrics import l1_distance, l2_distance, symmetric_distance
from opendp.mod import Domain, Metric, Transformation

from dptraj_opendp.core.data.arithmetic import MAX_WEIGHT
from dptraj_opendp.core.data.codes import MAX_VALUES
from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.domains import (
    as_trajectories,
    check_whole_units,
    grid_of,
    on_trajectories,
    paths_space,
    trajectories_space,
    unit_of,
)
from dptraj_opendp.core.errors import InvalidArgument, whole_number
from dptraj_opendp.core.ledger import Unit
from dptraj_opendp.core.plugins import Space, to_then, transformation
from dptraj_opendp.core.queries import (
    NgramFrequencies,
    PrefixCounts,
    Query,
    TrackQuery,
    TripQuery,
    UnitQuery,
    Weighting,
)
from dptraj_opendp.core.queries.bounded_sum import Contributions, Norm, bounded_sum, joined
from dptraj_opendp.core.shards import Data, T, total

TripFunction = Callable[[Trajectories], Sequence[ArrayLike]]

_SAMPLE: Final = Trajectories([0.0, 0.001], [0.0, 0.001], [0, 2], times=[1.7e9, 1.7e9 + 60])
"""`make_bounded_sum` tries the caller's function on this made-up trip before any data is read."""


def make_bounded_sum(
    input_domain: Domain,
    input_metric: Metric,
    function: TripFunction,
    size: int,
    bound: int,
    norm: Norm = 1,
) -> Transformation:
    """Count what `function` says of each trip, with each privacy unit held to `bound`.

    The stability map is `d_out = d_in * bound`. The entries of one privacy unit, a trajectory or a
    user, are added up into one vector. If that is longer than `bound`, it is scaled down to it and
    rounded toward zero. Entries for a trip or a column that does not exist are dropped, and so are
    trips on which `function` raises and, in a domain of users, trips without a user.

    The function must still promise that what it gives for a trip depends on that trip alone, and
    that it keeps and shows nothing of what it sees. `audit.audit_sensitivity` tests the first.

    Args:
        input_domain: The domain of `trajectories_space()` or of `trajectories_space("user")`.
        input_metric: The symmetric distance.
        function: It is given some of the trips, in any order, and returns three integer arrays of
            one length: the position of a trip among those, a column, and the weight that the trip
            adds there. Each trip has at least one point, `times` is NaN where it is missing, and
            `users` is None.
        size: The number of columns, at most 20 million.
        bound: The greatest norm of one unit's vector, below 2**31. Weights are cut off there.
        norm: 1 for Laplace noise, or 2 for Gaussian noise.

    Returns:
        A transformation to `size` int64 counts, under the L1 or the L2 distance.

    Raises:
        InvalidArgument: An argument is out of range, or `function` fails on a made-up trip.

    Example:
        >>> import numpy as np
        >>> import dptraj_opendp as dt
        >>> def points(trips):
        ...     return np.arange(len(trips)), np.zeros(len(trips), int), trips.lengths
        >>> count = dt.make_bounded_sum(*dt.trajectories_space(), points, size=1, bound=2)
        >>> count(dt.Trajectories.from_lists([[(0, 0)], [(0, 0), (1, 1), (2, 2)]])), count.map(1)
        ([3], 2)
    """
    unit = unit_of("make_bounded_sum", input_domain, input_metric, "trajectory", "user")
    size = whole_number("size", size, 1, MAX_VALUES)
    bound = whole_number("bound", bound, 1, MAX_WEIGHT)
    try:
        _integer_arrays(function, _SAMPLE)
    except Exception as error:
        raise InvalidArgument(
            f"the function fails on a made-up trip near (0, 0) ({error!r:.200}): it must take any "
            "Trajectories, and return three arrays of integers (trip, column, weight)"
        ) from error
    count = partial(_count_trips, function=function, unit=unit, size=size, bound=bound, norm=norm)
    return _make_sum((input_domain, input_metric), unit, count, bound, norm)


then_bounded_sum = to_then(make_bounded_sum)


def _count_trips(
    records: object, function: TripFunction, unit: Unit, size: int, bound: int, norm: Norm
) -> Ints:
    """Return the bounded sum of what the caller's `function` gives for the trips of one shard.

    The function is shown neither empty trips nor user codes, and sees absent times as NaN.
    """
    given = as_trajectories(records)
    filled = np.flatnonzero(given.lengths)
    times = np.full(len(given.x), np.nan) if given.times is None else given.times
    trips = Trajectories(given.x, given.y, np.unique(given.offsets), None, times)
    units = attrs.evolve(trips, users=given.owners[filled]).units(unit == "user")
    errors: list[str] = []
    added = _without_failures(function, trips, errors)
    if errors:  # Unlike a warning, a log record cannot be turned into an exception.
        message = "%d trips count for nothing, since the function failed on them: %s"
        logging.getLogger("dptraj_opendp").warning(message, len(errors), errors[-1])
    return bounded_sum(added, units, size, bound, norm)


def _without_failures(
    function: TripFunction, trips: Trajectories, errors: list[str]
) -> Contributions:
    """Return what `function` gives for the trips, leaving out each trip on which it fails.

    A batch that fails is halved until the trips at fault stand alone. Their errors are appended to
    `errors`.
    """
    try:
        added = Contributions(*_integer_arrays(function, trips))
        if not len(added.trip) == len(added.column) == len(added.weight):
            raise ValueError("the three arrays differ in length")
        return added.where((added.trip >= 0) & (added.trip < len(trips)))
    except (MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:  # A panic in a Rust library is no `Exception`.
        if len(trips) <= 1:
            errors += [repr(error)] * len(trips)
            return Contributions(*np.zeros((3, 0), dtype=np.int64))
    halves = np.array_split(np.arange(len(trips)), 2)
    first, second = (_without_failures(function, trips.take(half), errors) for half in halves)
    second = second._replace(trip=second.trip + len(halves[0]))
    return joined([first, second])


def _integer_arrays(function: TripFunction, trips: Trajectories) -> list[Ints]:
    """Call `function`, and return its three arrays as int64, or raise if it gave anything else."""
    with np.errstate(all="ignore"):
        arrays = [np.asarray(part) for part in function(trips)]
    if len(arrays) != 3 or any(
        a.ndim != 1 or (a.size and a.dtype.kind not in "biu") for a in arrays
    ):
        raise TypeError(f"it returned {[f'{a.ndim}-dimensional {a.dtype}' for a in arrays]}")
    # An unsigned value that int64 cannot hold stays huge, and does not turn negative.
    return [(np.minimum(a, 2**62) if a.dtype == np.uint64 else a).astype(np.int64) for a in arrays]


def input_space(query: TripQuery) -> Space:
    """Return the space whose records `query` counts."""
    return trajectories_space() if isinstance(query, TrackQuery) else paths_space(query.grid)


def make_counts(
    input_domain: Domain, input_metric: Metric, query: TripQuery, norm: Norm = 1
) -> Transformation:
    """Return the transformation that answers `query` exactly.

    The stability map is `d_out = d_in * query.sensitivity`, in the L1 or the L2 `norm`.
    """
    if isinstance(query, TrackQuery):
        unit_of(f"the query '{query}'", input_domain, input_metric, "trajectory")
    else:
        grid_of(f"the query '{query}'", input_domain, input_metric, query.grid)
    _check_norm(query, norm)
    space = input_domain, input_metric
    return _make_sum(space, "trajectory", query.count, query.sensitivity, norm)


def make_prefix_counts(
    input_domain: Domain, input_metric: Metric, level: int, parents: ArrayLike = (), norm: Norm = 1
) -> Transformation:
    """Count the paths under each child of the public `parents`: one level of a prefix tree.

    The stability map is `d_out = d_in`, since a path adds 1 to at most one count.

    Args:
        input_domain: The domain of `paths_space(grid)`.
        input_metric: The symmetric distance.
        level: The length of the prefixes, from 1 to 9. Level 1 has a count for each cell.
        parents: The prefixes to extend, sorted. Level 1 has none, and at level 2 they are cells.
            Deeper, they are coded as `first_cell * 8**(level - 2) + moves`. Each has a count for
            each move that stays on the grid, and then one for stopping.
        norm: 1 for Laplace noise, or 2 for Gaussian noise.

    Returns:
        A transformation to int64 counts, under the L1 or the L2 distance.

    Raises:
        InvalidArgument: The space is not one of paths, or a parent is no prefix on its grid.

    Example:
        >>> import dptraj_opendp as dt
        >>> grid = dt.Grid((0, 0, 2, 2), rows=2, columns=2)
        >>> starts = dt.make_prefix_counts(*dt.paths_space(grid), level=1)
        >>> starts(dt.CellPaths.from_lists(grid, [[0, 1], [0, 2], [3]])), starts.map(1)
        ([2, 0, 0, 1], 1)
    """
    grid = grid_of("make_prefix_counts", input_domain, input_metric)
    query = PrefixCounts(grid, level, np.asarray(parents, dtype=np.int64))
    return make_counts(input_domain, input_metric, query, norm)


then_prefix_counts = to_then(make_prefix_counts)


def make_ngram_frequencies(
    input_domain: Domain, input_metric: Metric, order: int, norm: Norm = 1
) -> Transformation:
    """Count every run of `order` cells with the move or the stop after it, in fixed point.

    The stability map is `d_out = d_in * 2**20`, since each of a path's k grams weighs `2**20 // k`.
    There is one count for every gram that stays on the grid, whether or not the data holds it.

    Args:
        input_domain: The domain of `paths_space(grid)`.
        input_metric: The symmetric distance.
        order: The order of the Markov model, from 1 to 8.
        norm: 1 for Laplace noise, or 2 for Gaussian noise.

    Returns:
        A transformation to int64 counts, under the L1 or the L2 distance.

    Raises:
        InvalidArgument: The space is not one of paths, or there would be over 20 million counts.

    Example:
        >>> import dptraj_opendp as dt
        >>> grid = dt.Grid((0, 0, 2, 1), rows=1, columns=2)
        >>> grams = dt.make_ngram_frequencies(*dt.paths_space(grid), order=1)
        >>> grams(dt.CellPaths.from_lists(grid, [[0, 1]])), grams.map(1)
        ([524288, 0, 0, 524288], 1048576)
    """
    grid = grid_of("make_ngram_frequencies", input_domain, input_metric)
    return make_counts(input_domain, input_metric, NgramFrequencies(grid, order), norm)


then_ngram_frequencies = to_then(make_ngram_frequencies)


def make_unit_vectors(
    input_domain: Domain, input_metric: Metric, weighting: Weighting
) -> Transformation:
    """Return the transformation from each privacy unit to its weighted vector.

    The stability map is `d_out = d_in`: a trajectory or a user gives one vector.
    """
    unit = unit_of("make_unit_vectors", input_domain, input_metric, "trajectory", "user")
    function = on_trajectories(unit, partial(weighting.vectors, by_user=unit == "user"))
    return transformation((input_domain, input_metric), _vectors_space(), function, lambda d: d)


def make_unit_counts(query: UnitQuery, norm: Norm) -> Transformation:
    """Return the transformation that answers `query` from the weighted vectors of privacy units.

    The stability map is `d_out = d_in * query.sensitivity`, in the L1 or the L2 `norm`.
    """
    _check_norm(query, norm)
    return _make_sum(_vectors_space(), "trajectory", query.count, query.sensitivity, norm)


def _vectors_space() -> Space:
    return user_domain("UnitVectorsDomain()", lambda _: True), symmetric_distance()


def _check_norm(query: Query, norm: Norm) -> None:
    if norm == 1 and query.norm == 2:
        raise InvalidArgument(f"the query '{query}' is bounded only in L2: use norm 2")


def _make_sum(
    space: Space, unit: Unit, count: Callable[[T], Ints], bound: int, norm: Norm
) -> Transformation:
    """Return the transformation that sums `count` over shards, with `d_out = d_in * bound`.

    That map holds only if `count` is a bounded sum with this privacy unit, bound and norm.
    """
    if norm not in (1, 2):
        raise InvalidArgument(f"norm must be 1 (Laplace noise) or 2 (Gaussian), not {norm!r}")

    def function(data: Data[T]) -> Ints:
        check_whole_units(data, unit)
        return total(data, count)

    distance = l1_distance if norm == 1 else l2_distance
    vectors = vector_domain(atom_domain(T="i64")), distance(T="i64")
    return transformation(space, vectors, function, lambda d_in: d_in * bound)
