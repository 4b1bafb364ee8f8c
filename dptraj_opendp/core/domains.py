"""Define this package's OpenDP domains. On each, `symmetric_distance` counts privacy units.

OpenDP compares user domains by their identifiers, so an identifier spells out every parameter.
It checks neither metrics nor membership for them, so constructors and functions do that here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from typing import Final, TypeVar, cast

import attrs
import numpy as np
from opendp.domains import user_domain
from opendp.metrics import symmetric_distance
from opendp.mod import Domain, ExtrinsicDomain, Metric

from dptraj_opendp.core.data.arithmetic import MAX_TRAJECTORIES
from dptraj_opendp.core.data.grid import Grid, Ints
from dptraj_opendp.core.data.trajectories import CellPaths, Records, Trajectories
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.ledger import Unit
from dptraj_opendp.core.plugins import Space, require_features
from dptraj_opendp.core.shards import Data, Shards, total, transform

U = TypeVar("U")


MAX_ROWS: Final = 2**31 - 1
"""The proofs allow at most this many points, cells or records in one collection."""


def _sound(grid: Grid | None, shard: object) -> bool:
    """Say whether `shard` is well-formed paths on `grid`, or trajectories if there is no grid."""
    # A collection views its maker's arrays, which may have changed since it was checked.
    with suppress(InvalidArgument):
        if grid is None and type(shard) is Trajectories:
            return max(len(shard), len(attrs.evolve(shard).x)) <= MAX_ROWS
        if type(shard) is CellPaths and shard.grid == grid and len(shard.cells) <= MAX_ROWS:
            again = attrs.evolve(shard)
            same_moves = np.array_equal(again.symbols, shard.symbols)
            return same_moves and np.array_equal(again.lengths, shard.lengths)
    return False


def _tally(grid: Grid | None, shard: object) -> Ints:
    """Return `[0, number of records]` for a well-formed shard, and `[1, 0]` for any other."""
    return np.array([0, len(cast(Records, shard))] if _sound(grid, shard) else [1, 0])


def _member(grid: Grid | None, data: object) -> bool:
    """Return whether `data` is well-formed paths on `grid`, or trajectories if `grid` is None.

    The answer depends on the data, so it is not differentially private.
    """
    unsound, records = total(data, partial(_tally, grid))
    return bool(unsound == 0 and records <= MAX_TRAJECTORIES)


def _splits_users(data: object, unit: Unit) -> bool:
    """Return whether the unit is the user, but `data` may have one user in several shards."""
    return unit == "user" and isinstance(data, Shards) and not data.whole_users


def trajectories_domain(unit: Unit = "trajectory") -> Domain:
    """Return the domain of multisets of trajectories, or of users who each own such a multiset."""
    require_features()
    if unit not in ("trajectory", "user"):
        raise InvalidArgument(f"unit must be 'trajectory' or 'user', not {unit!r}")
    return _trajectories_domain(unit)


@cache  # Every step compares its domain with this one, and OpenDP is slow to build one.
def _trajectories_domain(unit: Unit) -> Domain:
    def member(data: object) -> bool:
        return not _splits_users(data, unit) and _member(None, data)

    return user_domain(f"TrajectoriesDomain(unit={unit})", member, unit)


def paths_domain(grid: Grid) -> Domain:
    """Return the domain of multisets of cell paths on `grid`."""
    require_features()
    return user_domain(f"CellPathsDomain({grid!r})", partial(_member, grid), grid)


def trajectories_space(unit: Unit = "trajectory") -> Space:
    """Return the OpenDP input space of `Trajectories`, in one collection or in shards.

    Args:
        unit: What neighbouring data sets differ by: one "trajectory", or one "user" with all of
            their trajectories.

    Returns:
        The domain, and the symmetric distance, which counts the units that are added or removed.

    Raises:
        InvalidArgument: `unit` is neither of those, or OpenDP's plugins are not enabled.
    """
    return trajectories_domain(unit), symmetric_distance()


def paths_space(grid: Grid) -> Space:
    """Return the OpenDP input space of `CellPaths`, in one collection or in shards.

    Args:
        grid: The public grid on which the paths lie.

    Returns:
        The domain, and the symmetric distance, which counts the paths that are added or removed.

    Raises:
        InvalidArgument: OpenDP's plugins are not enabled.
    """
    return paths_domain(grid), symmetric_distance()


def check_metric(step: str, metric: Metric) -> None:
    """Refuse any metric but the symmetric distance. The error names the constructor `step`."""
    if metric != symmetric_distance():
        raise InvalidArgument(
            f"{step} needs the metric SymmetricDistance(), but was given {metric}"
        )


def unit_of(step: str, domain: Domain, metric: Metric, *allowed: Unit) -> Unit:
    """Return the privacy unit of a space of trajectories, and refuse one that is not `allowed`."""
    check_metric(step, metric)
    for unit in allowed:
        if domain == trajectories_domain(unit):
            return unit
    wanted = " or ".join(str(trajectories_domain(unit)) for unit in allowed)
    mend = ": cap each user first, with then_bound_per_user"
    raise InvalidArgument(
        f"{step} needs the domain {wanted}, but was given {domain}"
        + (mend if domain == trajectories_domain("user") else "")
    )


def grid_of(step: str, domain: Domain, metric: Metric, expected: Grid | None = None) -> Grid:
    """Return the grid of a space of paths, and refuse any but the `expected` one, if given."""
    check_metric(step, metric)
    grid = domain.descriptor if isinstance(domain, ExtrinsicDomain) else None
    if not isinstance(grid, Grid) or domain != paths_domain(expected or grid):
        wanted = "CellPathsDomain(grid)" if expected is None else paths_domain(expected)
        raise InvalidArgument(
            f"{step} needs the domain {wanted}, but was given {domain}: "
            "chain it after then_discretize with the same grid"
        )
    return grid


def on_trajectories(
    unit: Unit,
    function: Callable[[Trajectories], U],
    in_parts: Callable[[Trajectories], Iterable[U]] | None = None,
) -> Callable[[Data[Trajectories]], Data[U]]:
    """Extend a function of one `Trajectories` collection to data that may come in shards.

    The result takes any member of `trajectories_domain(unit)`. For a function whose output can be
    far larger than its input, `in_parts` yields the same records as several shards.
    """

    def lifted(data: Data[Trajectories]) -> Data[U]:
        check_whole_units(data, unit)
        if in_parts is not None and isinstance(data, Shards):
            return data.flat_map(partial(_on_one, in_parts))
        return transform(data, partial(_on_one, function))

    return lifted


def _on_one(function: Callable[[Trajectories], U], trips: object) -> U:
    return function(as_trajectories(trips))


def check_whole_units(data: object, unit: Unit) -> None:
    """Refuse shards that do not promise to hold whole privacy units."""
    if _splits_users(data, unit):
        raise InvalidArgument(
            "expected Trajectories, or shards that each hold whole user records, "
            f"but was given {type(data).__name__}: read it with by_user=True"
        )


def as_trajectories(shard: object) -> Trajectories:
    """Return `shard` if it is `Trajectories`, and refuse it otherwise.

    OpenDP does not check that an input is a member of its domain.
    """
    if not isinstance(shard, Trajectories):
        raise InvalidArgument(
            f"expected Trajectories, or shards of them, but was given {type(shard).__name__}: "
            "pass the .data of what io.read or io.from_table returns"
        )
    return shard
