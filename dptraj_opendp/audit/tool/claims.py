"""Find the claim under audit: the caller states it, or a measurement's privacy map gives it."""

from __future__ import annotations

from collections.abc import Callable

from opendp.core import measurement_map
from opendp.measures import approximate, max_divergence, zero_concentrated_divergence
from opendp.mod import Measurement

from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.core.errors import InvalidArgument, positive_number
from dptraj_opendp.core.plugins import invoke

Mechanism = Callable[..., object]
"""A mechanism is an OpenDP measurement, or a plain function of the data."""


def stated_claim(epsilon: float | None, delta: float, rho: float | None) -> Claim:
    """Return the claim of `epsilon` with an optional `delta`, or of `rho`, and refuse a mixture."""
    if epsilon is not None and rho is None:
        loss = 0.0 if epsilon == 0 else positive_number("epsilon", epsilon)
        return Claim("epsilon", loss, 0.0 if delta == 0 else positive_number("delta", delta, 1))
    if rho is not None and epsilon is None and delta == 0:
        return Claim("rho", positive_number("rho", rho))
    raise InvalidArgument("state the claim in one way: epsilon, epsilon with delta, or rho")


def claim_of(
    mechanism: object, d_in: object, epsilon: float | None, delta: float, rho: float | None
) -> Claim:
    """Return the stated claim, or else what a measurement's privacy map gives for `d_in`."""
    if not callable(mechanism):
        raise InvalidArgument(
            f"the mechanism must be a Measurement or a function, not {type(mechanism).__name__}"
        )
    if not isinstance(mechanism, Measurement) or (epsilon, delta, rho) != (None, 0, None):
        return stated_claim(epsilon, delta, rho)
    measure = mechanism.output_measure
    if measure == max_divergence():
        return Claim("epsilon", measurement_map(mechanism, d_in))
    if measure == approximate(max_divergence()):
        return Claim("epsilon", *measurement_map(mechanism, d_in))
    if measure == zero_concentrated_divergence():
        return Claim("rho", measurement_map(mechanism, d_in))
    raise InvalidArgument(f"no claim can be read from the measure {measure}: give epsilon or rho")


def call(mechanism: Mechanism, data: object) -> object:
    """Run a measurement or a plain function once."""
    return invoke(mechanism, data) if isinstance(mechanism, Measurement) else mechanism(data)
