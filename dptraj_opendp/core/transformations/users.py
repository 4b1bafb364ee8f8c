"""Transform the data of users: cut their traces into trips, and keep at most k trips of each."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray
from opendp.mod import Domain, Metric, Transformation

from dptraj_opendp.core.data.grid import Box, Floats, Ints, Mask, as_box
from dptraj_opendp.core.data.trajectories import Trajectories, run_starts, spans
from dptraj_opendp.core.domains import on_trajectories, trajectories_space, unit_of
from dptraj_opendp.core.errors import positive_number, whole_number
from dptraj_opendp.core.plugins import to_then, transformation
from dptraj_opendp.core.queries.clipped import MAX_TRIPS_PER_USER


def make_split_trips(
    input_domain: Domain, input_metric: Metric, split_gap: float
) -> Transformation:
    """Cut each trace into trips wherever more than `split_gap` seconds pass between two points.

    The stability map is `d_out = d_in`, in users. One trace can become any number of trips, so the
    privacy unit must be the user. A trace is not cut beside a missing time.

    Args:
        input_domain: The domain of `trajectories_space("user")`.
        input_metric: The symmetric distance.
        split_gap: The longest pause within one trip, in seconds.

    Returns:
        A transformation to `Trajectories` in the same space.

    Raises:
        InvalidArgument: The space is another one, or `split_gap` is not above 0.

    Example:
        >>> import dptraj_opendp as dt
        >>> split = dt.make_split_trips(*dt.trajectories_space("user"), split_gap=600)
        >>> trace = dt.Trajectories.from_lists([[(1, 1, 0), (2, 1, 60), (3, 1, 7200)]], users=[0])
        >>> split(trace).lengths.tolist(), split.map(1)
        ([2, 1], 1)
    """
    unit = unit_of("make_split_trips", input_domain, input_metric, "user")
    gap = positive_number("split_gap", split_gap)
    space = input_domain, input_metric
    return transformation(
        space, space, on_trajectories(unit, partial(split_trips, gap=gap)), lambda d_in: d_in
    )


then_split_trips = to_then(make_split_trips)


def split_trips(traces: Trajectories, gap: float) -> Trajectories:
    """Return the traces cut at each pause of over `gap` seconds. Empty traces are left out."""
    first = np.zeros(len(traces.x), dtype=np.bool_)
    if traces.times is not None:
        with np.errstate(all="ignore"):
            first[1:] = np.diff(traces.times) > gap
    first[traces.offsets[:-1][traces.lengths > 0]] = True
    starts = np.flatnonzero(first)
    trace = np.searchsorted(traces.offsets, starts, side="right") - 1
    offsets = np.append(starts, len(first))
    return Trajectories(traces.x, traces.y, offsets, traces.owners[trace], traces.times)


_Hashes = NDArray[np.uint64]


def make_bound_per_user(
    input_domain: Domain, input_metric: Metric, max_trips_per_user: int, box: Box | None = None
) -> Transformation:
    """Keep at most `max_trips_per_user` trajectories of each user.

    The stability map is `d_out = d_in * max_trips_per_user`, from users to trajectories. A hash of
    the user's own coordinates picks them, so neither the order of the records nor any other user
    has a say. Times are kept, and only settle ties between trips with equal points. Trajectories
    without a user are dropped, since nothing limits how many of them one person owns.

    Args:
        input_domain: The domain of `trajectories_space("user")`.
        input_metric: The symmetric distance.
        max_trips_per_user: The cap, from 1 to 1,000,000.
        box: If it is given, points outside it are dropped first, so that trips elsewhere do not use
            up the cap.

    Returns:
        A transformation to `Trajectories` in `trajectories_space("trajectory")`.

    Raises:
        InvalidArgument: The space is another one, or the cap is out of range.

    Example:
        >>> import dptraj_opendp as dt
        >>> cap = dt.make_bound_per_user(*dt.trajectories_space("user"), max_trips_per_user=2)
        >>> trips = dt.Trajectories.from_lists([[(1, 1)], [(2, 1)], [(3, 1)]], users=[0, 0, 0])
        >>> len(cap(trips)), cap.map(1)
        (2, 2)
    """
    unit = unit_of("make_bound_per_user", input_domain, input_metric, "user")
    cap = whole_number("max_trips_per_user", max_trips_per_user, 1, MAX_TRIPS_PER_USER)
    area = None if box is None else as_box(box)
    return transformation(
        (input_domain, input_metric),
        trajectories_space("trajectory"),
        on_trajectories(unit, partial(bound_per_user, cap=cap, box=area)),
        lambda d_in: d_in * cap,
    )


then_bound_per_user = to_then(make_bound_per_user)


def bound_per_user(trips: Trajectories, cap: int, box: Box | None) -> Trajectories:
    """Return at most `cap` trips of each user, chosen by a hash. The result names no users."""
    trips = Trajectories(trips.x, trips.y, trips.offsets, trips.owners, trips.times)
    finite = np.isfinite(trips.x) & np.isfinite(trips.y)
    trips = trips.keep_points(finite if box is None else box.contains(trips.x, trips.y))
    trips = trips.take(np.flatnonzero((trips.owners >= 0) & (trips.lengths > 0)))

    x, y = _bits(trips.x), _bits(trips.y)
    times = _bits(np.full(len(x), np.nan) if trips.times is None else trips.times)
    digest, time_digest = _digests(trips, x, y), _digests(trips, times)
    order = np.lexsort((time_digest, digest, trips.owners))
    user, digest = trips.owners[order], digest[order]
    new_user, new_digest = run_starts(user), run_starts(user, digest)
    usable = ~_in_collision(trips, order, new_digest, x, y)
    usable &= ~_in_collision(trips, order, run_starts(user, digest, time_digest[order]), times)

    # The user's salt keeps users who share a route from all keeping it, or all dropping it.
    salt = np.add.reduceat(digest, np.flatnonzero(new_user))[np.cumsum(new_user) - 1]
    lot = _mix(_mix(digest + salt) + _rank(new_digest).astype(np.uint64))
    drawn = np.lexsort((lot, user))
    drawn = drawn[usable[drawn]]
    kept = trips.take(order[drawn[_rank(run_starts(user[drawn])) < cap]])
    return Trajectories(kept.x + 0.0, kept.y + 0.0, kept.offsets, None, kept.times)


def _rank(starts: Mask) -> Ints:
    """Return each position's index within its group, where `starts` marks each group's first."""
    index = np.arange(len(starts))
    return index - np.maximum.accumulate(np.where(starts, index, 0))


def _mix(bits: _Hashes) -> _Hashes:
    """Scramble 64-bit values, as the step of a fast hash that is not cryptographic."""
    for shift in (31, 29):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(0x9E3779B97F4A7C15)
    return bits ^ bits >> np.uint64(32)


def _bits(values: Floats) -> _Hashes:
    """Return the bits of each float, with one pattern for both zeros and one for every NaN."""
    return np.where(np.isnan(values), np.nan, np.where(values == 0, 0.0, values)).view(np.uint64)


def _digests(trips: Trajectories, *columns: _Hashes) -> _Hashes:
    """Return a hash of each trajectory's values in these columns."""
    state = _mix(spans(np.ones(len(trips), dtype=np.int64), trips.lengths).astype(np.uint64))
    for column in columns:
        state = _mix(state + column)
    return np.add.reduceat(state, trips.offsets[:-1])


def _in_collision(trips: Trajectories, order: Ints, new_digest: Mask, *columns: _Hashes) -> Mask:
    """Mark the trips of one user that share a hash although their values in `columns` differ.

    Only the order of the rows could rank such trips, so the cap drops them. `order` sorts the trips
    by user and hash, and `new_digest` marks where either changes. The result is in that order.
    """
    repeats = np.flatnonzero(~new_digest)
    this, last = order[repeats], order[repeats - 1]
    shared = np.minimum(trips.lengths[this], trips.lengths[last])
    here, there = spans(trips.offsets[this], shared), spans(trips.offsets[last], shared)
    unequal = np.logical_or.reduce([column[here] != column[there] for column in columns])
    group = np.cumsum(new_digest)
    mixed = np.zeros(len(order) + 1, dtype=np.bool_)
    mixed[np.repeat(group[repeats], shared)[unequal]] = True
    mixed[group[repeats][trips.lengths[this] != trips.lengths[last]]] = True
    return mixed[group]
