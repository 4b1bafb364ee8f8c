"""These mistakes let a record weigh more than is declared, or change what others weigh."""

import math

import attrs
import numpy as np

from dptraj_opendp.core import queries
from dptraj_opendp.core.data import arithmetic, rasterize
from dptraj_opendp.core.data.arithmetic import SCALE
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.queries import bounded_sum, clipped, contexts, paper
from dptraj_opendp.core.transformations import counts, period, users
from gallery.planting import (
    around,
    broken,
)


@broken("n-grams not normalized", "paper: replay, ε, trips")
def not_normalized(patch):
    patch.setattr(paper, "fixed_point_weight", lambda parts: SCALE + 0 * parts)


@broken("weights rounded up", "paper: replay, ε, trips")
def rounded_up(patch):
    patch.setattr(paper, "fixed_point_weight", lambda parts: -(-SCALE // parts))


@broken("the bounded sum rounds away from zero", "sensitivity")
def shrunk_upwards(patch):
    patch.setattr(arithmetic, "shrink", lambda entry, bound, length: -(-entry * bound // length))


@broken("the bounded sum takes repeated columns for different ones", "sensitivity")
def columns_not_merged(patch):
    def sorted_only(added, size):
        return queries.Contributions(*(part[np.argsort(added.trip)] for part in added))

    patch.setattr(bounded_sum, "merged", sorted_only)


@broken("the bounded sum lets huge weights overflow", "sensitivity")
def weights_not_saturated(patch):
    patch.setattr(bounded_sum, "_saturate", lambda weights: weights)


@broken("the bounded sum holds each trip of a user to the bound", "sensitivity")
def trips_for_users(patch):
    @around(patch, counts, "bounded_sum")
    def _(add, added, units, *rest):
        return add(added, np.where(units < 0, -1, np.arange(len(units))), *rest)


@broken(
    "heavy users are weighed against the heaviest in their shard", "fitted: replay, weighted users"
)
def weighed_against_others(patch):
    @around(patch, queries.Weighting, "vectors")
    def _(vectors, weighting, trips, by_user):
        most = np.unique(trips.owners, return_counts=True)[1].max(initial=1)
        return vectors(attrs.evolve(weighting, full_trips=max(most // 2, 1)), trips, by_user)


@broken("a user's trips are clipped one by one", "sensitivity", "paper: replay, weighted users")
def clipped_by_trip(patch):
    @around(patch, queries.Weighting, "vectors")
    def _(vectors, weighting, trips, by_user):
        return vectors(weighting, trips, False)


@broken("the tally is added after the clipping", "sensitivity", "fitted: replay, weighted users")
def tally_not_clipped(patch):
    @around(patch, queries.Clipped, "count")
    def _(count, query, vectors):
        return np.append(count(query, vectors)[:-1], vectors.trips.sum() * query.tally)


@broken("vectors are clipped in L2 under Laplace noise", "sensitivity")
def clipped_in_the_wrong_norm(patch):
    around(patch, clipped, "bounded_sum")(lambda add, *arguments: add(*arguments[:-1], 2))


@broken("a trip's start is read from the point before it", "sensitivity", "paper: replay, a period")
def period_by_the_point_before(patch):
    @around(patch, period, "starting_in")
    def _(select, trips, start, end):
        times = None if trips.times is None else np.roll(trips.times, 1)
        return select(attrs.evolve(trips, times=times), start, end)


@broken("a cap that keeps a user's first rows", "sensitivity", "paper: replay, ε, users")
def first_rows_kept(patch):
    def first_rows(trips, cap, box):
        order = np.argsort(trips.owners, kind="stable")
        user = trips.owners[order]
        rank = np.arange(len(user)) - np.searchsorted(user, user)
        kept = trips.take(order[(rank < cap) & (user >= 0)])
        return Trajectories(kept.x, kept.y, kept.offsets)

    patch.setattr(users, "bound_per_user", first_rows)


@broken("trip splitting without a cap", "paper: replay, ε, users")
def splitting_without_a_cap(patch):
    """Splitting forgets whose trips they are, so no cap ever binds."""
    split = users.split_trips
    patch.setattr(
        users, "split_trips", lambda traces, gap: attrs.evolve(split(traces, gap), users=None)
    )


@broken("a step table's L2 length is rounded down", "fitted: replay, ρ, trips")
def length_rounded_down(patch):
    patch.setattr(contexts, "round_root_up", lambda square, root: root)


@broken("no step weighs less than 1", "fitted: replay, ε, a path of over 2^20 cells")
def weight_at_least_one(patch):
    patch.setattr(contexts, "fixed_point_weight", lambda parts: np.maximum(SCALE // parts, 1))


@broken(
    "above 127 zones a trip counts in both directions", "fitted: replay, most zones and contexts"
)
def zone_pairs_made_symmetric(patch):
    @around(patch, queries.ZonePairs, "count")
    def _(count, query, paths):
        zones = math.isqrt(query.size)
        table = count(query, paths).reshape(zones, zones)
        return (table + table.T * (zones > 127)).ravel()


@broken("the traffic map is scaled by the longest trip", "fitted: replay, detail and times")
def traffic_scaled_by_the_data(patch):
    @around(patch, queries.TrafficMap, "contributions")
    def _(contributions, query, trips):
        added = contributions(query, trips)
        return added._replace(weight=added.weight // (1 + trips.lengths.max(initial=0) // 30))


@broken("a trip without a start time counts in every hour", "fitted: replay, detail and times")
def missing_time_counted_everywhere(patch):
    @around(patch, queries.StartTimes, "count")
    def _(count, query, trips):
        starts = [] if trips.times is None else trips.times[trips.offsets[:-1][trips.lengths > 0]]
        return count(query, trips) + np.isnan(starts).sum()


@broken("a user's rank wraps at 256", "fitted: replay, a cap of 300")
def rank_in_one_byte(patch):
    around(patch, users, "_rank")(lambda rank, starts: rank(starts) % 256)


@broken("over a million trips are thinned by their position", "fitted: replay, 1,100,000 traces")
def thinned_when_large(patch):
    @around(patch, rasterize, "_visits")
    def _(visits, trips, *rest):
        return visits(trips.take(np.arange(0, len(trips), 1 + len(trips) // 10**6)), *rest)


@broken("the limit on a path's cells is shared among all paths", "sensitivity")
def one_limit_for_all(patch):
    @around(patch, rasterize, "_visits")
    def _(visits, trips, grid, most):
        return visits(trips, grid, max(most // max(len(trips), 1), 1))


@broken("the cap's map forgets the distance", "sensitivity", "fitted: replay, 5 units apart")
def map_of_one_user(patch):
    @around(patch, users, "transformation")
    def _(make, before, after, function, stability):
        return make(before, after, function, lambda d_in: stability(min(d_in, 1)))


@broken("destinations by hour also count the origins", "fitted: replay, detail and times")
def both_ends_counted(patch):
    @around(patch, queries.DestinationTimes, "count")
    def _(count, query, trips):
        starts = queries.StartTimes(query.grid, query.zones, query.period, query.timezone)
        return count(query, trips) + starts.count(trips)


@broken("a start in the hour that repeats counts twice", "fitted: replay, detail and times")
def repeated_hour_counted_twice(patch):
    @around(patch, queries.StartTimes, "count")
    def _(count, query, trips):
        filled = np.flatnonzero(trips.lengths)
        starts = (
            np.zeros(len(filled)) if trips.times is None else trips.times[trips.offsets[filled]]
        )
        autumn = np.abs(starts - 1_698_541_200) < 3600
        return count(query, trips) + count(query, trips.take(filled[autumn]))
