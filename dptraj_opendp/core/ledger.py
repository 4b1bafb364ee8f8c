"""Define the plain values of a run: a planner's requests, the noisy answers, and their cost.

None of them holds private data or anything of OpenDP, so any code may handle them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from decimal import ROUND_CEILING, Context
from typing import Final, Literal, NamedTuple

import attrs

from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.queries.base import SAME_ARRAY, Query, own_ints

Unit = Literal["trajectory", "user"]
MeasureName = Literal["pure", "zcdp"]

MARGIN: Final = 1e-9
"""A query costs this fraction less privacy loss than was requested for it.

So rounding never takes the sum of the losses past the limit of OpenDP's privacy filter.
"""


def rounded_up(loss: float) -> str:
    """Return a privacy loss as text of six digits, rounded up so that it is never understated."""
    return f"{float(Context(6, ROUND_CEILING).create_decimal(repr(float(loss)))):.6g}"


@attrs.frozen
class LedgerEntry:
    """A ledger entry records the noise of one query, and what it cost.

    Attributes:
        query: The query's name in words.
        values: The number of counts that got noise.
        sensitivity: How far one privacy unit can move the counts, in the query's integer units.
        scale: The scale of the noise, in the same units.
        loss: The ε or the ρ that OpenDP charged for it.
    """

    query: str
    values: int
    sensitivity: int
    scale: float
    loss: float


@attrs.frozen(kw_only=True)
class Ledger:
    """A ledger lists every query of a release, and the loss that OpenDP's filter held them to.

    Attributes:
        entries: The queries, in the order in which they were asked.
        total: The privacy loss: ε if `measure` is "pure", ρ if it is "zcdp".
        measure: "pure" goes with discrete Laplace noise, and "zcdp" with discrete Gaussian.
        unit: What is added or removed between neighbouring data sets.
        units: How many of those the total covers at once.
        max_trips_per_user: The cap, if there was one. Where the data named no users, it held for
            the trips into which one trajectory was split, and the unit is that trajectory.
        epsilon_delta: The (ε, δ) that OpenDP derived from ρ, if that was asked for.
    """

    entries: tuple[LedgerEntry, ...]
    total: float
    measure: MeasureName
    unit: Unit = "trajectory"
    units: int = 1
    max_trips_per_user: int | None = None
    epsilon_delta: tuple[float, float] | None = None

    @property
    def guarantee(self) -> str:
        """This states the release's privacy loss and its privacy unit in plain words."""
        if self.measure == "pure":
            loss = f"ε = {rounded_up(self.total)} (pure differential privacy)"
        else:
            loss = f"ρ = {rounded_up(self.total)} (zero-concentrated differential privacy)"
        if self.epsilon_delta is not None:
            loss += ", which implies ε = {} at δ = {}".format(*map(rounded_up, self.epsilon_delta))
        if self.unit == "user":
            who = "one user" if self.units == 1 else f"any {self.units} users together"
            used = f"at most {self.max_trips_per_user} of each user's were used"
            if self.max_trips_per_user is None:
                used = "all were used, and those of heavy users were weighted down"
            return (
                f"Total privacy loss: {loss}. The privacy unit is {who}, with all their "
                f"trajectories; {used}."
            )
        who = "one trajectory" if self.units == 1 else f"any {self.units} trajectories together"
        return (
            f"Total privacy loss: {loss}. The privacy unit is {who}. "
            "A person who has more trajectories in the data is protected less."
        )


def noise_scale(sensitivity: int, loss: float, measure: MeasureName) -> float:
    """Return the noise scale at which a query of this sensitivity costs just under `loss`.

    The loss that is charged comes from OpenDP's privacy map, and not from this formula.
    """
    loss *= 1 - MARGIN
    return sensitivity / (loss if measure == "pure" else math.sqrt(2 * loss))


def noise_deviation(scale: float, measure: MeasureName) -> float:
    """Return an upper bound on the standard deviation of discrete noise of this scale."""
    return scale * math.sqrt(2) if measure == "pure" else scale


@attrs.frozen
class Answer:
    """An answer holds a query and its noisy counts, exactly as OpenDP drew them.

    `deviation` is the standard deviation of the noise in each count, in trajectories.
    """

    query: Query
    counts: Ints = attrs.field(converter=own_ints, eq=SAME_ARRAY, repr=False)
    deviation: float

    def __attrs_post_init__(self) -> None:
        if len(self.counts) != self.query.size:
            raise InvalidArgument(
                f"'{self.query}' has {self.query.size} counts, but {len(self.counts)} were given"
            )

    @property
    def values(self) -> Floats:
        """These are the noisy counts, rescaled so that one trajectory counts as 1."""
        return self.counts / self.query.one_trip


class Transcript(NamedTuple):
    """A transcript holds all that one run released. `answers[i]` belongs to `ledger.entries[i]`."""

    answers: tuple[Answer, ...]
    ledger: Ledger


class RunBudget(NamedTuple):
    """This is the privacy budget of one release, as told to the planner that chooses its queries.

    The planner may spend `loss`, an ε or a ρ, on inputs that are up to `d_in` records apart.
    """

    loss: float
    measure: MeasureName
    d_in: int


class Request(NamedTuple):
    """A request asks for the noisy answer to one query. A `Planner` yields these one at a time.

    Attributes:
        query: What is to be counted.
        loss: The ε or the ρ to spend on it.
        label: The name of the query in the ledger, if it is not to have its own.
        first_cells: Cut each path off after its first cell, which saves drawing the rest.
    """

    query: Query
    loss: float
    label: str | None = None
    first_cells: bool = False


Planner = Callable[[RunBudget], Generator[Request, Answer, None]]
"""A planner chooses the queries of a release, and is shown no private data.

It is a generator that is given the budget, yields requests, and is sent each noisy answer.
"""
