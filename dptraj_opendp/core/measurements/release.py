"""Build the whole mechanism as one measurement, with its privacy unit, measure and ledger."""

from __future__ import annotations

import functools
from typing import Final

import attrs
from opendp.combinators import (
    make_fix_delta,
    make_fully_adaptive_composition,
    make_privacy_filter,
    make_zCDP_to_approxDP,
)
from opendp.core import measurement_map
from opendp.measures import approximate, max_divergence, zero_concentrated_divergence
from opendp.mod import Domain, Measure, Measurement, Metric, binary_search

from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.core.domains import trajectories_space, unit_of
from dptraj_opendp.core.errors import InvalidArgument, positive_number, whole_number
from dptraj_opendp.core.ledger import Planner, Transcript
from dptraj_opendp.core.measurements.executor import (
    MAX_D_IN,
    MIN_BUDGET,
    check_budget,
    make_executor,
)
from dptraj_opendp.core.plugins import chain, postprocess, stability
from dptraj_opendp.core.transformations.period import make_period
from dptraj_opendp.core.transformations.users import make_bound_per_user, make_split_trips

MAX_CONVERTED_RHO: Final = 5e4
"""OpenDP's conversion to (ε, δ) overflows a little above this ρ, which protects nothing anyway."""


def make_release(
    input_domain: Domain,
    input_metric: Metric,
    output_measure: Measure,
    planner: Planner,
    budget: float,
    *,
    box: Box,
    delta: float | None,
    max_trips_per_user: int | None,
    split_gap: float | None,
    period: tuple[float, float] | None,
    d_in: int,
) -> Measurement:
    """Release the `Transcript` of `planner`, with a ledger that names the domain's privacy unit.

    For inputs up to `d_in` units apart, `d_out` is `budget`, or at most `(budget, delta)`. The
    arguments are those of `make_dptraj`, but `max_trips_per_user` is always a cap. Without one, the
    planner of a domain of users must ask queries of whole units.
    """
    unit = unit_of("make_dptraj", input_domain, input_metric, "trajectory", "user")
    d_in = whole_number("d_in", d_in, 1, MAX_D_IN)
    if (delta is not None) != (output_measure == approximate(max_divergence())):
        raise InvalidArgument(
            "delta goes with the measure Approximate(MaxDivergence) and no other, "
            f"but the measure is {output_measure} and delta is {delta}"
        )
    if delta is not None:
        delta = positive_number("delta", delta, 1)
        budget = largest_rho(check_budget("epsilon", budget), delta)
        output_measure = zero_concentrated_divergence()
    if unit != "user" and split_gap is not None:
        raise InvalidArgument(
            "splitting at gaps turns one record into many: also give max_trips_per_user, or "
            "privacy_unit='user', in the domain of users"
        )
    if unit != "user" and max_trips_per_user is not None:
        raise InvalidArgument(
            f"max_trips_per_user goes with TrajectoriesDomain(unit=user), not with {input_domain}"
        )

    space = input_domain, input_metric
    steps = [] if split_gap is None else [make_split_trips(*space, split_gap)]
    if period is not None:
        steps.append(make_period(*space, *period))
    if max_trips_per_user is not None:
        steps.append(make_bound_per_user(*space, max_trips_per_user, box))
    if steps:
        first = functools.reduce(chain, steps)
        distance = stability(first, d_in)
        inner = make_executor(*first.output_space, output_measure, planner, budget, distance)
        release = chain(first, inner)
    else:
        release = make_executor(*space, output_measure, planner, budget, d_in)

    epsilon_delta = None
    if delta is not None:
        release = at_delta(release, delta)
        epsilon_delta = measurement_map(release, d_in)
    cap = None if max_trips_per_user is None else int(max_trips_per_user)

    def label(transcript: Transcript) -> Transcript:
        ledger = attrs.evolve(
            transcript.ledger,
            unit=unit,
            units=d_in,
            max_trips_per_user=cap,
            epsilon_delta=epsilon_delta,
        )
        return transcript._replace(ledger=ledger)

    return postprocess(release, label)


def at_delta(concentrated: Measurement, delta: float) -> Measurement:
    """Return a measurement under zCDP as one under (ε, δ)-DP, by OpenDP's conversion."""
    return make_fix_delta(make_zCDP_to_approxDP(concentrated), delta)


@functools.lru_cache(maxsize=64)
def largest_rho(epsilon: float, delta: float) -> float:
    """Return the largest ρ, up to a limit, that OpenDP converts to at most (`epsilon`, `delta`)."""
    space = trajectories_space()  # Any would do: the conversion looks only at ρ.

    def fits(rho: float) -> bool:
        odometer = make_fully_adaptive_composition(*space, zero_concentrated_divergence())
        probe = at_delta(make_privacy_filter(odometer, 1, rho), delta)
        return bool(measurement_map(probe, 1)[0] <= epsilon)

    most = min(epsilon, MAX_CONVERTED_RHO)
    if not fits(MIN_BUDGET):
        raise InvalidArgument(f"epsilon {epsilon:g} is too small for delta {delta:g}: raise either")
    return most if fits(most) else binary_search(fits, bounds=(MIN_BUDGET, most), T=float)
