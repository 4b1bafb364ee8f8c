"""Hold and check the public parameters of one release."""

from __future__ import annotations

import attrs
from attrs.converters import optional
from opendp.measures import approximate, max_divergence, zero_concentrated_divergence
from opendp.mod import Measurement

from dptraj_opendp.core.data.clock import Period
from dptraj_opendp.core.data.grid import Box, as_box
from dptraj_opendp.core.domains import trajectories_space
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.ledger import Unit
from dptraj_opendp.releases.mechanism import make_dptraj
from dptraj_opendp.synopsis.methods import Fitted, Method


def check_label(label: str) -> str:
    """Refuse a label that is not one short line of text."""
    is_one_line = isinstance(label, str) and label.isprintable()
    if not (is_one_line and 0 < len(label.strip()) == len(label) <= 200):
        raise InvalidArgument(
            f"a label must be 1 to 200 printable characters with no space at either end, "
            f"not {label!r:.60}"
        )
    return label


def check_unit(unit: Unit) -> Unit:
    """Refuse a privacy unit that is neither a trajectory nor a user."""
    if unit not in ("trajectory", "user"):
        raise InvalidArgument(f"privacy_unit must be 'trajectory' or 'user', not {unit!r:.40}")
    return unit


@attrs.frozen(kw_only=True)
class Plan:
    """A plan holds the public parameters of one release, under their names in `synthesize`.

    A plan that exists is valid, so bad parameters are refused before any data is read.
    """

    box: Box = attrs.field(converter=as_box)
    epsilon: float | None = None
    delta: float | None = None
    rho: float | None = None
    grid: int | tuple[int, int] | None = None
    method: Method = attrs.Factory(Fitted)
    max_trips_per_user: int | None = None
    split_gap: float | None = None
    detail: bool = False
    times: Period | None = None
    timezone: str = "UTC"
    privacy_unit: Unit | None = attrs.field(default=None, converter=optional(check_unit))
    period: str | None = None
    label: str | None = attrs.field(default=None, converter=optional(check_label))

    def __attrs_post_init__(self) -> None:
        if self.privacy_unit == "trajectory" and self.by_user:
            raise InvalidArgument(
                "a limit on each user's trips protects users, but the privacy unit is the "
                "trajectory: make it the user, or leave the limit out"
            )
        if self.epsilon is None and self.rho is None:
            raise InvalidArgument("the privacy budget is missing: give epsilon, such as 1")
        if self.rho is not None and (self.epsilon is not None or self.delta is not None):
            raise InvalidArgument("give the budget in one way: epsilon, epsilon with delta, or rho")
        self.measurement()

    @property
    def by_user(self) -> bool:
        """This is true if each user's trajectories must be read together."""
        return self.privacy_unit == "user" or self.max_trips_per_user is not None

    @property
    def keep_times(self) -> bool:
        """This is true if the mechanism looks at the times of points."""
        return (self.split_gap, self.times, self.period) != (None, None, None)

    def measurement(self) -> Measurement:
        """Build the OpenDP measurement that this plan describes.

        Each call builds a new one, since threads must not share a privacy filter.
        """
        # All the other fields are arguments of `make_dptraj`, under their own names.
        settings = attrs.asdict(self, recurse=False, filter=attrs.filters.exclude("label"))
        epsilon, rho = settings.pop("epsilon"), settings.pop("rho")
        space = trajectories_space("user" if self.by_user else "trajectory")
        if rho is not None:
            return make_dptraj(*space, zero_concentrated_divergence(), budget=rho, **settings)
        measure = max_divergence() if self.delta is None else approximate(max_divergence())
        return make_dptraj(*space, measure, budget=epsilon, **settings)
