"""Make up data sets for replay. They are drawn on the unit square, and then scaled to a box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Final, Literal, NamedTuple

import attrs
import numpy as np

from dptraj_opendp.audit.attacks.subject import PAST_THE_CAP, SPLIT_GAP, Arguments
from dptraj_opendp.core.data.grid import Box, Floats, Ints
from dptraj_opendp.core.data.trajectories import NO_USER, Trajectories, offsets_of, spans

Points = Sequence[tuple[float, float]]
"""A route is a sequence of (x, y) points, scaled so that the bounding box is the unit square."""

START: Final = 1.7e9
"""This is the time near which the audit's earliest made-up traces start, in seconds since 1970."""

ZIGZAG: Final = [(0.0, 0.0), (1.0, 1.0)]
"""These are opposite corners of the unit square. Repeated, they make a route across the box."""

_ROUND: Final = [(0.3, 0.3), (0.45, 0.3), (0.45, 0.45), (0.3, 0.45)]
"""This is a small square loop through the area where most made-up traces start."""

ROUTES: Final[dict[str, Points]] = {
    "a trip in the far corner": [(0.98, 0.97), (0.52, 0.97), (0.52, 0.03)],
    "a trip that leaves the box and returns": [(0.1, 0.1), (1.4, 0.5), (-0.2, 0.5), (0.9, 0.9)],
    **{f"a common trip of {n} points": (_ROUND * 3)[:n] for n in (1, 2, 3, 11)},
    "a trip outside the box": [(-5.0, 9.0), (1e300, 0.5)],
    "a trip with holes": [(math.nan, 0.5), (0.6, 0.2), (math.inf, math.nan), (0.9, 0.5)],
    "an empty trip": [],
}
"""A neighbour of a data set has one more privacy unit, which drives one of these routes."""

_ODD_PLACES: Final = (math.nan, math.inf, -math.inf, 0.0, 1.0, 0.5, -1.0, 1e300, 5e-324)
"""Made-up traces use these edge-case coordinates: non-finite, extreme or on the box's edge."""

_ODD_TIMES: Final = (
    *(math.nan, math.inf, -math.inf, 0.0, -1.0, 1e300, -1e18, 2.0**63),
    # Europe's clocks go back, and forward. Then a leap day starts, and a week.
    *(1_698_539_400.0, 1_698_543_000.0, 1_711_846_800.0, 1_709_164_800.0, 1_704_067_200.0),
)
"""These are the edge-case times in made-up traces, in seconds since 1970."""


class DataSet(NamedTuple):
    """A data set holds made-up traces for a replay, and describes them in words in `about`.

    Attributes:
        apart: How many privacy units it is from the recorded data set, if that is few.
        malformed: Whether its table or files also get records that do not fit their schema.
        timed: False if a release must count it as if it had no times.
    """

    about: str
    trips: Trajectories
    apart: int | None = None
    malformed: bool = False
    timed: bool = True


def random_traces(
    size: int, era: int = 0, *, centre: float = 0.35, spread: float = 0.15, points: float = 5
) -> DataSet:
    """Draw traces with pauses, in which some users have many, some have no user and some repeat.

    They start around (`centre`, `centre`) and have `points` points on average. Data sets of
    different eras also differ in their dates, their hours, their speeds and their sampling rates.
    """
    rng = np.random.default_rng(era)
    lengths = rng.geometric(1 / points, size)
    trace = np.repeat(np.arange(size), lengths)
    heading = rng.integers(8, size=size)[trace] * math.pi / 4
    moves = 0.04 / (1 + era) * np.stack([np.cos(heading), np.sin(heading)])
    moves += rng.normal(0, 0.015, moves.shape)
    starts = rng.normal(centre, spread, (2, size))[:, trace]
    x, y = starts + [_running(move, lengths) for move in moves]
    intervals = [30.0 + 25 * era, SPLIT_GAP, SPLIT_GAP + 1]
    pauses = rng.choice(intervals, len(trace), p=[0.85, 0.05, 0.1])
    departures = START + era * 35_000_000 + rng.integers(14 * 86_400 // 30**era, size=size)
    times = departures[trace] + _running(pauses, lengths)
    trips = Trajectories(x, y, offsets_of(lengths), None, times)
    trips = trips.take(np.where(rng.random(size) < 0.1, np.arange(size) // 20, np.arange(size)))
    users = (rng.random(size) ** 2 * size / 2).astype(np.int64)
    users[1:][rng.random(max(size - 1, 0)) < 0.05] = NO_USER
    return DataSet(f"{size:,} traces around ({centre}, {centre})", attrs.evolve(trips, users=users))


@cache
def edge_cases() -> DataSet:
    """Return traces of 0 to 5,000 points, with places and times that are extreme or no numbers."""
    rng = np.random.default_rng(1)
    lengths = np.array([*range(70), *range(8)] * 2 + [127, 128, 255, 256, 257, 1025, 5000])
    size = int(lengths.sum())
    reach = np.repeat(rng.choice([0.0, 0.02, 0.2, 1.0], len(lengths)), lengths)
    places = np.repeat(rng.random((2, len(lengths))), lengths, axis=1)
    places += reach * (rng.random((2, size)) - places)
    times = START + np.cumsum(rng.choice([0.0, 1.0, 30.0, 30.0, -20.0, 500.0], size))
    x, y = np.where(rng.random((2, size)) < 0.05, rng.choice(_ODD_PLACES, (2, size)), places)
    # Most traces have a few odd times, some have many, and some have one odd time throughout.
    odd = np.repeat(np.resize([0.0, 0.02, 0.02, 0.5, 1.0], len(lengths)), lengths)
    throughout = np.repeat(np.resize(_ODD_TIMES, len(lengths)), lengths)
    times = np.where(rng.random(size) < odd, rng.choice(_ODD_TIMES, size), times)
    times = np.where(odd == 1, throughout, times)
    users = rng.integers(NO_USER, len(lengths) // 2, len(lengths))
    trips = Trajectories(x, y, offsets_of(lengths), users, times)
    return DataSet("traces of up to 5,000 points, with odd places and times", trips)


def shuffled(data: DataSet) -> DataSet:
    """Return the same privacy units in another order, with their user ids permuted."""
    return DataSet("the same in another order", _joined([data.trips]), 0)


@attrs.frozen
class AddUnits:
    """This makes neighbours by adding `units` privacy units, which are users if there is a cap."""

    cap: int | None
    units: int

    def __call__(
        self, data: DataSet, about: str = "a long zigzag", route: Points = ZIGZAG * 20
    ) -> DataSet:
        """Return a neighbour of `data` with more privacy units, each of which drives `route`.

        An added user drives it more often than the cap allows, over two traces. Where the data
        names no users, one trace is a unit.
        """
        x, y = np.array(route, dtype=np.float64).reshape(-1, 2).T
        named, cap, units = data.trips.users is not None, self.cap, self.units
        traces, trips = (1, 1) if cap is None else (1 + named, PAST_THE_CAP * cap // 2 + 1)
        trip, step = np.divmod(np.arange(trips * len(x)), max(len(x), 1))
        times = START + trip * (2 * SPLIT_GAP + len(x)) + step
        one = Trajectories(np.tile(x, trips), np.tile(y, trips), [0, len(times)], None, times)
        users = np.repeat(np.arange(units), traces) + int(data.trips.owners.max(initial=0)) + 1
        added = attrs.evolve(one.take(np.zeros(units * traces, dtype=np.int64)), users=users)
        who = "user" if cap and named else "trajectory"
        more = f"a {who} more" if units == 1 else f"{units:,} times a {who} more"
        joined = DataSet(f"the same with {more}: {about}", _joined([data.trips, added]), units)
        return joined if named else without(joined, "users")


def without(data: DataSet, field: Literal["users", "times"]) -> DataSet:
    """Return the same traces without their users, or without their times."""
    dropped: Arguments = {field: None}
    about = f"{data.about}, without {field}"
    return data._replace(about=about, trips=attrs.evolve(data.trips, **dropped))


def scaled_to(trips: Trajectories, box: Box) -> Trajectories:
    """Map trips from the unit square to `box`, rounded so that any text format holds them."""
    with np.errstate(all="ignore"):
        x = box.wrap(box.west + trips.x * (box.east - box.west))
        y = box.south + trips.y * (box.north - box.south)
        return attrs.evolve(trips, x=x.round(6), y=y.round(6))


def _running(steps: Floats, lengths: Ints) -> Floats:
    """Return the running sum of the steps, starting anew in each trace."""
    sums = np.cumsum(steps)
    running: Floats = sums - sums[np.arange(len(sums)) - spans(0 * lengths, lengths)]
    return running


def _joined(parts: list[Trajectories]) -> Trajectories:
    """Concatenate collections, shuffle their traces, and give their users new codes."""
    rng = np.random.default_rng(2)
    users = np.concatenate([part.owners for part in parts])
    codes = np.append(rng.permutation(users.max(initial=0) + 1), NO_USER)
    x, y, times = np.hstack([np.array([part.x, part.y, part.times]) for part in parts])
    offsets = offsets_of(np.concatenate([part.lengths for part in parts]))
    return Trajectories(x, y, offsets, codes[users], times).take(rng.permutation(len(users)))
