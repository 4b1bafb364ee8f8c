"""These mistakes let exact counts steer a choice, the generator or the output."""

import threading

import attrs
import numpy as np
import polars as pl

from dptraj_opendp import io
from dptraj_opendp.core import queries
from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.core.plugins import invoke
from dptraj_opendp.core.queries import NgramFrequencies, PrefixCounts
from dptraj_opendp.planning import clipping, grid, methods
from dptraj_opendp.sampling import Routing
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis import generate
from gallery.planting import (
    around,
    broken,
    peek_at_counts,
    peek_at_data,
    pieces,
    tamper_with_noise,
    tamper_with_plan,
)


@attrs.frozen
class Rooted(Synopsis):
    root: int = 0


@broken("exact root count", "paper: replay, the call", "paper: black box")
def exact_root_count(patch):
    def run(plan, box, data):
        fields = attrs.astuple(invoke(plan(box), data), recurse=False)
        return Rooted(*fields, sum(map(len, pieces(data))))

    tamper_with_plan(patch, run)

    @around(patch, generate, "sample_batches")
    def _(batches, rooted, size, **kwargs):
        return batches(rooted, rooted.root, **kwargs)


@broken("pruning on true counts", "paper: replay, ε, trips")
def pruning_on_true_counts(patch):
    peeked = threading.local()

    def add_noise(query, counts, noisy):
        peeked.counts = counts
        return noisy(counts)

    def ask_paper(allocation, grid, method):
        parents = ()
        for level, share in enumerate(method.level_shares, start=1):
            query = PrefixCounts(grid, level, parents)
            yield from allocation.ask(query, share)
            parents = query.as_parents(query.nodes[peeked.counts >= 1])
        yield from allocation.ask(NgramFrequencies(grid, method.order), 1 - method.tree_share)

    tamper_with_noise(patch, add_noise)
    patch.setattr(methods, "ask_paper", ask_paper)


@broken("box taken from the data", "paper: replay, ε, trips")
def box_from_the_data(patch):
    def run(plan, box, data):
        x, y = np.hstack([[part.x, part.y] for part in pieces(data)])
        x, y = (values[box.contains(x, y)] for values in (x, y))
        if len(x):
            box = Box(x.min() - 0.5, y.min() - 0.5, x.max() + 0.5, y.max() + 0.5, planar=True)
        return invoke(plan(box), data)

    tamper_with_plan(patch, run)


@broken("contexts chosen from the true step counts", "fitted: replay, ε, trips")
def contexts_from_true_counts(patch):
    exact = peek_at_counts(patch)

    @around(patch, methods, "estimate_flows")
    def _(estimate, shapes, starts, steps):
        return estimate(shapes, starts, attrs.evolve(steps, counts=exact[-1]))


@broken("a bound is chosen from the true norms", "fitted: replay, weighted users")
def bound_from_true_norms(patch):
    exact = peek_at_counts(patch)

    @around(patch, clipping, "norms_by_rank")
    def _(estimate, answer):
        return estimate(attrs.evolve(answer, counts=exact[-1]))


@broken("the grid is chosen for the true size", "fitted: replay, ε, trips, its own grid")
def grid_for_the_true_size(patch):
    exact = peek_at_counts(patch)

    @around(patch, grid, "_affordable_cells")
    def _(cells, signal, spread):
        return cells(float(exact[-1].sum()), spread)


@broken(
    "the true size stands in for a negative one",
    "fitted: replay, no data, low noise",
)
def true_size_when_negative(patch):
    exact = peek_at_counts(patch)

    @around(patch, grid, "_affordable_cells")
    def _(cells, signal, spread):
        return cells(signal or 10.0 * exact[-1].sum(), spread)


@broken("the generator's default seed comes from the data", "fitted: replay, the call")
def seeded_by_the_data(patch):
    data = peek_at_data(patch)

    @around(patch, Routing, "batches")
    def _(sample, *args, seed, **kwargs):
        return sample(*args, seed=sum(map(len, data)) if seed is None else seed, **kwargs)


@broken("exact counts ride along on the query", "fitted: replay, one cell")
def counts_left_on_the_query(patch):
    @around(patch, queries.TripShapes, "count")
    def _(count, query, paths):
        vars(query)["last"] = count(query, paths)
        return query.last


@broken("the output names the data's first month", "paper: replay, the call")
def first_month_in_the_output(patch):
    @around(patch, io, "like")
    def _(like, synthetic, table, **kwargs):
        month = table.lazy().select(pl.col("timestamp").min().dt.truncate("1mo")).collect().item()
        return like(synthetic.with_columns(month=month), table, **kwargs)


@broken("the output gets the data's other columns", "fitted: replay, the call")
def other_columns_kept(patch):
    @around(patch, io, "like")
    def _(like, synthetic, table, **kwargs):
        others = table.drop("trajectory_id", "user_id", "timestamp", "lon", "lat")
        return like(synthetic.with_columns(**{c.name: c.max() for c in others}), table, **kwargs)
