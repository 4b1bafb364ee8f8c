"""Paths to the counts of one level of the prefix tree."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from opendp.mod import Domain, Metric, Transformation

from dptraj_opendp._opendp import to_then
from dptraj_opendp.domains import grid_of
from dptraj_opendp.queries import PrefixCounts
from dptraj_opendp.transformations.counts import Norm, make_counts


def make_prefix_counts(
    input_domain: Domain, input_metric: Metric, level: int, parents: ArrayLike = (), norm: Norm = 1
) -> Transformation:
    """Count the paths under each child of the public `parents`. `d_out = d_in`.

    Level 1 has one count for each cell and no parents. At level 2 the parents are cells; deeper,
    they are coded as `first_cell * 8**(level - 2) + moves`. Each parent has one count for each
    move that stays on the grid, and then one for stopping.
    """
    grid = grid_of("make_prefix_counts", input_domain, input_metric)
    query = PrefixCounts(grid, level, np.asarray(parents, dtype=np.int64))
    return make_counts(input_domain, input_metric, query, norm)


then_prefix_counts = to_then(make_prefix_counts)
