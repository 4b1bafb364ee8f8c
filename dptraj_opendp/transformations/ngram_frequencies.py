"""Paths to normalized n-gram frequencies, in fixed point."""

from __future__ import annotations

from opendp.mod import Domain, Metric, Transformation

from dptraj_opendp._opendp import to_then
from dptraj_opendp.domains import grid_of
from dptraj_opendp.queries import NgramFrequencies
from dptraj_opendp.transformations.counts import Norm, make_counts


def make_ngram_frequencies(
    input_domain: Domain, input_metric: Metric, order: int, norm: Norm = 1
) -> Transformation:
    """Weigh every run of `order` cells and the symbol after it. `d_out = d_in * 2**20`.

    Each of a path's k grams weighs `2**20 // k`. There is one count for every gram that stays on
    the grid, whether or not the data holds it.
    """
    grid = grid_of("make_ngram_frequencies", input_domain, input_metric)
    return make_counts(input_domain, input_metric, NgramFrequencies(grid, order), norm)


then_ngram_frequencies = to_then(make_ngram_frequencies)
