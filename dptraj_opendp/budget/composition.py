"""Compose the losses of several releases. OpenDP does the arithmetic, which rounds upwards.

A saved synopsis or a charge holds no measurement, so each stands in as one that has only a map.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final, NamedTuple, NoReturn

from opendp.combinators import (
    make_approximate,
    make_composition,
    make_pureDP_to_zCDP,
)
from opendp.core import measurement_map
from opendp.domains import atom_domain
from opendp.measurements import make_gaussian, make_laplace
from opendp.measures import max_divergence, zero_concentrated_divergence
from opendp.metrics import absolute_distance
from opendp.mod import Measurement, OpenDPException

from dptraj_opendp.core.domains import trajectories_domain
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.ledger import Ledger, MeasureName, Unit, rounded_up
from dptraj_opendp.core.measurements.executor import measure_name
from dptraj_opendp.core.measurements.release import MAX_CONVERTED_RHO, at_delta
from dptraj_opendp.core.plugins import Space, measurement, privacy_loss

MEASURES: Final = {
    "pure": "pure differential privacy",
    "zcdp": "zero-concentrated differential privacy",
}
"""This maps a ledger's name for each privacy measure to its name in words."""

SYMBOLS: Final = {"pure": "ε", "zcdp": "ρ"}
"""This maps a ledger's name for each privacy measure to the letter of its parameter."""

NOISES: Final = {"pure": "discrete Laplace", "zcdp": "discrete Gaussian"}
"""This maps a ledger's name for each privacy measure to the noise that is drawn under it."""

_SLACK: Final = 1 + 1e-12  # Sums of the same losses, rounded up in another order.


class Loss(NamedTuple):
    """A loss states a guarantee without its queries. Its fields mean what those of `Ledger` do."""

    unit: Unit
    units: int
    measure: MeasureName
    total: float
    epsilon_delta: tuple[float, float] | None

    @classmethod
    def of(cls, ledger: Ledger) -> Loss:
        """Return the guarantee that one ledger states."""
        return cls(ledger.unit, ledger.units, ledger.measure, ledger.total, ledger.epsilon_delta)

    @property
    def who(self) -> str:
        """This names the privacy unit in words, such as "one user"."""
        if self.units == 1:
            return f"one {self.unit}"
        return f"any {self.units} {'users' if self.unit == 'user' else 'trajectories'} together"

    @property
    def amount(self) -> str:
        """This states the privacy loss as text, such as "ε = 1", rounded up."""
        text = f"{SYMBOLS[self.measure]} = {rounded_up(self.total)}"
        if self.epsilon_delta is None:
            return text
        return text + ", and ε = {} at δ = {}".format(*map(rounded_up, self.epsilon_delta))

    @property
    def parameters(self) -> dict[str, float]:
        """This gives the loss by name: `epsilon`, or else `rho` with any `epsilon` and `delta`."""
        pair = dict(zip(("epsilon", "delta"), self.epsilon_delta or (), strict=False))
        return {**pair, "epsilon" if self.measure == "pure" else "rho": self.total}


def compose(ledgers: Sequence[Ledger], unit: Unit, delta: float | None = None) -> Loss:
    """Return the loss of all the releases, for as many of `unit` at once as each ledger covers.

    A ledger of users bounds the loss of a trajectory, but not the other way round. A loss
    under zCDP also has an ε at `delta`, or else at the smallest δ among the ledgers.
    """
    assert unit == "trajectory" or all(ledger.unit == "user" for ledger in ledgers)
    units = min(ledger.units for ledger in ledgers)
    # One more trajectory changes its user, which is to remove one user and add another.
    parts = [_stand_in(each, 1 if each.unit == unit else 2) for each in ledgers]
    pure = [part for part in parts if part.output_measure == max_divergence()]
    concentrated = [part for part in parts if part.output_measure != max_divergence()]
    if not concentrated:
        return Loss(unit, units, "pure", privacy_loss(make_composition(pure), units), None)
    whole = make_composition([*concentrated, *map(make_pureDP_to_zCDP, pure)])
    deltas = [each.epsilon_delta[1] for each in ledgers if each.epsilon_delta is not None]
    pair, delta = None, delta or min(deltas, default=None)
    if delta is not None:
        # Pure releases can join before the conversion or after it. Both bounds hold.
        ways = [(whole, []), (make_composition(concentrated), [*map(make_approximate, pure)])]
        pairs = [
            measurement_map(make_composition([at_delta(converted, delta), *rest]), units)
            for converted, rest in ways
            if privacy_loss(converted, units) <= MAX_CONVERTED_RHO
        ]
        pair = min(pairs, default=None)
    return Loss(unit, units, "zcdp", privacy_loss(whole, units), pair)


def total_loss(losses: Sequence[float], measure: MeasureName) -> float:
    """Return the composition of losses that are each an ε, or each a ρ."""
    parts = [_costing(loss, measure) for loss in losses]
    return privacy_loss(make_composition(parts)) if parts else 0.0


def epsilon_at(rho: float, delta: float) -> float:
    """Return the ε that OpenDP converts `rho` to at `delta`."""
    return float(measurement_map(at_delta(_costing(rho, "zcdp"), delta), 1)[0])


def loss_of(step: Measurement, d_in: object, unit: Unit, measure: MeasureName) -> float:
    """Return the loss of `step` for one `unit`, in `measure`, or refuse a step that has none.

    One unit of the step's own domain moves its input by at most `d_in`.
    """
    own, domain = measure_name(step.output_measure), str(step.input_domain)
    if own == "zcdp" and measure == "pure":
        raise InvalidArgument("the budget is under pure DP, and this is not: use Laplace noise")
    of_trips = domain == str(trajectories_domain()) or domain.startswith("CellPathsDomain(")
    if unit == "user" and of_trips:
        raise InvalidArgument(
            "the budget protects users, and this protects only trajectories: start the chain at "
            "trajectories_space('user')"
        )
    if isinstance(d_in, int | float) and not d_in > 0:
        raise InvalidArgument(f"d_in must be above 0, not {d_in}")
    # One more trajectory changes its user, which is to remove one user and add another.
    stretch = 2 if unit == "trajectory" and domain == str(trajectories_domain("user")) else 1
    part = _costing(privacy_loss(step, d_in), own, stretch)
    loss = privacy_loss(part if own == measure else make_pureDP_to_zCDP(part))
    if not loss >= 0:
        raise InvalidArgument(f"the measurement's privacy map gives {loss}, which is no loss")
    return loss


def _costing(loss: float, measure: MeasureName, stretch: int = 1) -> Measurement:
    """Return a measurement that cannot be run, and whose privacy map gives `loss` at distance 1.

    With a `stretch` of 2 it gives the loss of a group of two: twice an ε, or four times a ρ.
    """
    return _stand_in(Ledger(entries=(), total=loss, measure=measure), stretch)


def adds_up(ledger: Ledger) -> bool:
    """Return whether OpenDP finds no more loss in the recorded noise than the ledger states."""
    noise = make_laplace if ledger.measure == "pure" else make_gaussian
    if not all(0 < entry.scale < 1e100 and entry.sensitivity > 0 for entry in ledger.entries):
        return False
    try:
        found = [
            privacy_loss(noise(*_space(), entry.scale), entry.sensitivity)
            for entry in ledger.entries
        ]
        stated = [entry.loss for entry in ledger.entries]
        pairs = [*zip(found, stated, strict=True), (sum(stated), ledger.total)]
        if ledger.epsilon_delta is not None:
            epsilon, delta = ledger.epsilon_delta
            if not 0 < delta < 1:
                return False
            pairs.append((measurement_map(at_delta(_stand_in(ledger, 1), delta), 1)[0], epsilon))
    except (OpenDPException, ValueError):
        return False
    return all(least <= loss * _SLACK < 1e100 for least, loss in pairs)


def _space() -> Space:
    return atom_domain(T="i64"), absolute_distance(T="i64")


def _stand_in(ledger: Ledger, stretch: int) -> Measurement:
    """Return a measurement that cannot be run, and whose privacy map gives the ledger's loss.

    One step of its input counts as `stretch` of the ledger's privacy units. Over k times the
    ledger's distance, ε grows k-fold and ρ grows k²-fold.
    """
    pure = ledger.measure == "pure"

    def privacy_map(distance: int) -> float:
        groups = -(-distance * stretch // ledger.units)  # 1 or 2, so the product is exact.
        return ledger.total * (groups if pure else groups * groups)

    def never(_: object) -> NoReturn:
        raise NotImplementedError("a saved release cannot be run again")

    measure = max_divergence() if pure else zero_concentrated_divergence()
    return measurement(_space(), measure, never, privacy_map)
