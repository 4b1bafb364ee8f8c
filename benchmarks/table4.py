"""The paper's Table 4 on Geolife, and what each difference from its program does to the numbers.

The variants exist only to measure those differences. Some of them are not ε-private.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import Final

import click
import numpy as np
from opendp.measures import max_divergence
from opendp.mod import enable_features
from real_sets import SETS, paths_on, read
from runs import draw, noisy_synopsis, print_header, print_row, spread, spreads

from dptraj_opendp import CellPaths, Paper, Synopsis, Trajectories, invoke, paths_space
from dptraj_opendp.core.data import codes
from dptraj_opendp.core.data.arithmetic import STOP
from dptraj_opendp.core.data.grid import Box, Floats, Ints
from dptraj_opendp.core.ledger import Ledger, Planner, RunBudget, Transcript
from dptraj_opendp.core.measurements.executor import make_executor
from dptraj_opendp.core.queries import NgramFrequencies, PrefixCounts
from dptraj_opendp.evaluation import geometry
from dptraj_opendp.evaluation.distances import jensen_shannon
from dptraj_opendp.evaluation.metrics import SCORES, Summary, by_bucket, compare
from dptraj_opendp.planning.allocation import Allocation, Asking
from dptraj_opendp.synthesis.paper import symbol_table

PUBLISHED: Final = {
    0.1: (0.967, 0.763, 0.687, 0.485, 0.086, 0.006),
    0.5: (0.257, 0.881, 0.528, 0.558, 0.045, 0.005),
    1.0: (0.199, 0.904, 0.470, 0.584, 0.040, 0.007),
}
"""Wang and Kankanhalli (2024), Table 4, Geolife, DPTraj-PM, in the order of `SCORES`."""

GEOLIFE: Final = SETS["geolife"]
METHOD: Final = Paper(order=GEOLIFE.order)


def variant_synopsis(paths: CellPaths, epsilon: float, overspend: bool) -> Synopsis:
    """The n-gram table leaves out the paths of exactly `order` cells, which the tree already ends.

    `overspend` gives each level the budget of the one above.
    """
    grid, levels = paths.grid, METHOD.level_shares
    shares = [levels[0], *levels[:-1]] if overspend else levels

    def tree(budget: RunBudget) -> Asking[None]:
        parents = np.zeros(0, dtype=np.int64)
        for level, share in enumerate(shares, start=1):
            query = PrefixCounts(grid, level, parents)
            answer = yield from Allocation(budget).ask(query, share / sum(shares))
            parents = query.as_parents(query.nodes[answer.counts >= 1])

    def table(budget: RunBudget) -> Asking[None]:
        yield from Allocation(budget).ask(NgramFrequencies(grid, METHOD.order), 1.0)

    def run(planner: Planner, share: float, data: CellPaths) -> Transcript:
        step = make_executor(*paths_space(grid), max_divergence(), planner, epsilon * share, 1)
        transcript: Transcript = invoke(step, data)
        return transcript

    long_paths = paths.take(np.flatnonzero(paths.lengths > METHOD.order))
    first, second = run(tree, sum(shares), paths), run(table, 1 - METHOD.tree_share, long_paths)
    entries = first.ledger.entries + second.ledger.entries
    ledger = Ledger(entries=entries, total=first.ledger.total + second.ledger.total, measure="pure")
    return Synopsis(grid, METHOD, first.answers + second.answers, ledger)


def rounded_down(weights: Floats, size: int) -> Ints:
    """Shares of the largest whole number whose parts, rounded down, add up to at most `size`."""
    weights = np.maximum(weights, 0)
    parts = np.zeros(len(weights), dtype=np.int64)
    for whole in count(size) if weights.any() else ():
        larger = (weights / weights.sum() * whole).astype(np.int64)
        if larger.sum() > size:
            break
        parts = larger
    return parts


def draw_by_splitting(synopsis: Synopsis, size: int | None = None) -> CellPaths:
    """Split each group of equal paths among the next cells, rounding down. The remainder stops."""
    grid, order = synopsis.grid, METHOD.order
    (_, starts), *levels = synopsis.find(PrefixCounts)
    ((table, frequencies),) = synopsis.find(NgramFrequencies)
    sources = [(query.parents, query.nodes, answer) for query, answer in levels]
    sources.append((codes.all_runs(grid, order), table.grams, frequencies))
    rows = [
        dict(zip(runs.tolist(), symbol_table(runs, grams, answer.values), strict=True))
        for runs, grams, answer in sources
    ]
    first = rounded_down(starts.values, round(starts.values.sum()) if size is None else size)
    groups = [([cell], copies) for cell, copies in enumerate(first.tolist()) if copies]
    paths: list[list[int]] = []
    while groups:
        path, copies = groups.pop()
        run, *rest = path[-order:]
        for here, there in zip(path[-order:], rest, strict=False):
            run = 8 * run + grid.neighbours[here].tolist().index(there)
        weights = rows[min(len(path) - 1, order)].get(run)
        if weights is not None and len(path) < grid.size:
            for move, part in enumerate(rounded_down(weights, copies)[:STOP].tolist()):
                if part:
                    groups.append(([*path, int(grid.neighbours[path[-1], move])], part))
                    copies -= part
        paths += [path] * copies
    return CellPaths.from_lists(grid, paths)


def raw_lengths(trips: Trajectories, box: Box) -> Floats:
    """The distance along the GPS points in the box, for each trajectory that has some."""
    trips = trips.keep_points(box.contains(trips.x, trips.y))
    width, height = geometry.box_size(box)
    x, y = trips.x * width / (box.east - box.west), trips.y * height / (box.north - box.south)
    so_far = np.cumsum(np.hypot(np.diff(x, prepend=0), np.diff(y, prepend=0)))
    some = trips.lengths > 0
    lengths: Floats = so_far[trips.offsets[1:][some] - 1] - so_far[trips.offsets[:-1][some]]
    return lengths


@click.command()
@click.option("--runs", type=click.IntRange(1), default=20, show_default=True)
def main(runs: int) -> None:
    """Print the published numbers, ours, and ours with the program's ways added one by one."""
    enable_features("contrib", "honest-but-curious")
    paths, scores = paths_on(GEOLIFE, GEOLIFE.grid), SCORES[:6]
    real = Summary(paths)
    lengths = np.concatenate([raw_lengths(shard, paths.grid.box) for shard in read(GEOLIFE)])
    variants: dict[str, Callable[[float], CellPaths]] = {
        "this package": lambda e: draw(noisy_synopsis(paths, e, METHOD)),
        "+ long paths only": lambda e: draw(variant_synopsis(paths, e, False)),
        "+ splitting": lambda e: draw_by_splitting(variant_synopsis(paths, e, False)),
        "+ leaks": lambda e: draw_by_splitting(variant_synopsis(paths, e, True), len(paths)),
    }
    labels = [score.label for score in scores]
    print_header(f"Geolife, {runs} runs", "ε", "variant", *labels, "length error, raw")
    for epsilon, (*published, length_error) in PUBLISHED.items():
        print_row(f"{epsilon:g}", "Table 4", *(f"{v:.3f}" for v in published), "", length_error)
        for name, variant in variants.items():
            sides = [Summary(variant(epsilon)) for _ in range(runs)]
            results = [compare(real, side) for side in sides]
            raw = [jensen_shannon(*by_bucket(lengths, side.lengths)) for side in sides]
            print_row(f"{epsilon:g}", name, *spreads(results, scores), spread(raw))


if __name__ == "__main__":
    main()
