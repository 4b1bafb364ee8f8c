"""Draw OpenDP's discrete Laplace and Gaussian noise, on several threads."""

from __future__ import annotations

from functools import cache, partial
from typing import Final

import numpy as np
from opendp.core import as_array, measurement_invoke, measurement_map
from opendp.measurements import make_gaussian, make_laplace
from opendp.metrics import l1_distance
from opendp.mod import Domain, Measurement, Metric

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.core.plugins import measurement, to_then
from dptraj_opendp.core.runtime import threaded_map

PIECE: Final = 4096
"""One call to OpenDP's noise sampler gets at most this many counts.

It takes about 40 ms, which is how long Ctrl-C may have to wait.
"""


def make_noise(input_domain: Domain, input_metric: Metric, scale: float) -> Measurement:
    """Add noise to int64 counts: Laplace under the L1 metric, Gaussian under L2.

    Noise is independent across counts, so drawing it in pieces changes nothing in its
    distribution. The privacy map is that of OpenDP's own measurement.
    """
    make = make_laplace if input_metric == l1_distance(T="i64") else make_gaussian
    sampler = make(input_domain, input_metric, scale) >> as_array()
    return measurement(
        (input_domain, input_metric),
        sampler.output_measure,
        lambda counts: draw(sampler, np.array(counts, dtype=np.int64)),
        cache(partial(measurement_map, sampler)),  # A filter asks again with each later query.
    )


then_noise = to_then(make_noise)


def draw(sampler: Measurement, counts: Ints) -> Ints:
    """Return the counts with noise, passing each through the measurement `sampler` exactly once."""

    def noisy(piece: Ints) -> Ints:
        values: Ints = measurement_invoke(sampler, piece)
        return values

    pieces = [counts[start : start + PIECE] for start in range(0, len(counts), PIECE)]
    drawn = [counts[:0]]
    for values in threaded_map(noisy, pieces, 64) if len(pieces) > 1 else map(noisy, pieces):
        drawn.append(values)
        runtime.report("noise", len(drawn) - 1, len(pieces))
    return np.concatenate(drawn)
