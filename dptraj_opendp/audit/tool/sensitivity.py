"""Search for neighbouring inputs that a function moves further apart than it declares."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Final, Literal, NamedTuple, TypeVar

import attrs
import numpy as np
from opendp.core import transformation_map
from opendp.mod import AtomDomain, Domain, Measurement, Transformation, VectorDomain

from dptraj_opendp.audit.results import Check, Witness, figure, recorded
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.distances import Distance, distance_in, metric_name, vector_distance
from dptraj_opendp.audit.tool.records import UnitGenerator, generator_for
from dptraj_opendp.audit.tool.search.neighbours import Norm, neighbourhood
from dptraj_opendp.audit.tool.search.outputs import snapshot
from dptraj_opendp.audit.tool.search.units import Groups, Rows
from dptraj_opendp.audit.tool.witnesses import (
    Pair,
    brief,
    difference,
    last_line,
    shrink,
    shrink_pair,
)
from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.trajectories import Records
from dptraj_opendp.core.errors import InvalidArgument, positive_number, whole_number
from dptraj_opendp.core.plugins import invoke
from dptraj_opendp.core.shards import LocalShards

R = TypeVar("R")

MOST_RECORDS: Final = 6
"""Two neighbouring data sets in the sensitivity search share at most this many records."""
ROUNDING: Final = 1e-9
"""A plain function may exceed `d_out` by this share of it, since its floats are rounded."""

_CHOICES: Final[dict[str, list[object]]] = {"bool": [False, True], "String": ["", "a", "0", "1.5"]}
"""These are the values that the sensitivity search draws for vectors of booleans or of strings."""


class _Outcome(NamedTuple):
    """An outcome says how far apart the outputs of two inputs are, as a number and in words.

    `outputs` counts the inputs that gave an output, and did not raise an error.
    """

    moved: float
    neighbours: Pair
    event: str
    outputs: int


@recorded
def audit_sensitivity(
    transformation: Transformation | Callable[[Any], object],
    record: Callable[[np.random.Generator], R] | None = None,
    *,
    collect: Callable[[list[R]], object] = list,
    pairs: Iterable[tuple[object, object]] | None = None,
    d_in: float = 1,
    distance: Literal["l1", "l2"] | Callable[[Any, Any], float] | None = None,
    trials: int = 300,
    seed: int = 0,
    name: str = "sensitivity search",
    d_out: float | None = None,
    first: object = None,
    neighbours: Norm | Rows | Groups | Iterable[object] | None = None,
) -> Check:
    """Compare the true distance between outputs with what is claimed. It has no false alarms.

    The search adds `d_in` records to small data sets and shuffles them, climbs from the pair that
    moved furthest, and drops the records that its witness does not need. An error that only some
    inputs raise is a violation too.

    On this package's domains it draws its own records. It then also gives each privacy unit a shard
    of its own, which must not change the output. That finds a step in which one trip affects
    another, however slightly.

    Args:
        transformation: Any OpenDP transformation, or a function of the data that draws no noise.
        record: Draws one privacy unit. It is not needed for a transformation on this package's
            domains, or on vectors of numbers, booleans or strings.
        collect: Makes the transformation's input from a list of records.
        pairs: Inputs that are `d_in` apart, to try instead of searching. They are needed unless the
            input metric is the symmetric or the insert-delete distance.
        d_in: The distance between the inputs.
        distance: Measures two outputs. The default is a transformation's absolute, L1, L2 or
            symmetric distance, and "l1" for a function. Dicts are matched by key, and the rows of
            frames by their index or their columns of text, or else by position.
        trials: How many pairs the search tries.
        seed: Seeds the search.
        name: What the result is called.
        d_out: The sensitivity that is claimed. By default it is what the stability map says.
        first: An input, which is paired with each of its `neighbours` in place of `pairs`.
        neighbours: The neighbours of `first`, as in `audit_game`.

    Returns:
        The greatest distance that was found, with the pair that gives it.

    Raises:
        InvalidArgument: If an argument is wrong or missing, or no input gives an output.
    """
    measure, allowed = _claim(transformation, d_in, d_out, distance)
    step = transformation if isinstance(transformation, Transformation) else None
    domain = None if step is None else step.input_domain
    sized = getattr(domain, "size", None) is not None
    limit = allowed if step is not None else allowed * (1 + ROUNDING)
    compare = partial(_compare, transformation, measure, allowed)
    if first is not None or neighbours is not None:
        if first is None or neighbours is None or pairs is not None:
            raise InvalidArgument("give first together with neighbours, and then no pairs")
        pairs = [(first, each.data) for each in neighbourhood(None, first, d_in, neighbours).usual]

    def counts(trips: Records) -> bool:
        return compare(trips.take(np.arange(0)), trips).moved > 0

    if pairs is not None:
        outcomes = [compare(*pair) for pair in pairs]
        if not outcomes:
            raise InvalidArgument("pairs is empty: give at least one pair of inputs")
    else:
        metric = "SymmetricDistance" if step is None else metric_name(step.input_metric)
        if sized or metric not in ("SymmetricDistance", "InsertDeleteDistance"):
            raise InvalidArgument(
                f"the search adds records, which {domain} under {metric} does not allow: give pairs"
            )
        added = whole_number("d_in", d_in, 0, 10**4)
        trials = whole_number("trials", trials, 1, 10**8)
        rng = np.random.default_rng(whole_number("seed", seed, 0, 2**128))
        outcomes = []
        if record is None and step is not None and (units := generator_for(domain, counts)):
            record, collect = units
            outcomes += _interference(step, measure, units, trials // 3 + 1, rng)
        draw, shuffle = record or _atoms(domain), metric == "SymmetricDistance"
        outcomes += _search(compare, UnitGenerator(draw, collect), added, trials, shuffle, rng)

    worst = max(reversed(outcomes), key=lambda outcome: outcome.moved)
    if not any(outcome.outputs for outcome in outcomes):
        raise InvalidArgument(f"no input suits the transformation, so mend them: {worst.event}")

    def as_far(*pair: object) -> object:
        found = compare(*pair)
        return found.outputs == worst.outputs and found.moved >= worst.moved

    moved = worst.moved
    if pairs is not None and moved > limit and not sized:
        worst = compare(*shrink_pair(worst.neighbours, as_far))
    power = f"Could have seen any excess at all, on the {len(outcomes):,} pairs that it tried."
    witness = Witness((brief(worst.neighbours[0]), brief(worst.neighbours[1])), worst.event)
    check = Claim("distance", allowed).check(name, "sensitivity", moved, witness, power)
    return attrs.evolve(check, trials=len(outcomes), passed=moved <= limit)


def _claim(
    step: object, d_in: float, d_out: float | None, distance: str | Distance | None
) -> tuple[Distance, float]:
    """Return the distance function on a transformation's outputs, and the claimed `d_out`."""
    if isinstance(step, Measurement) or not callable(step):
        raise InvalidArgument(
            f"expected an OpenDP Transformation or a function, not {type(step).__name__}: "
            "audit a measurement with audit_game or audit_replay"
        )
    if isinstance(step, Transformation):
        distance = distance or distance_in(*step.output_space)
        d_out = float(transformation_map(step, d_in)) if d_out is None else d_out
    elif d_out is None:
        raise InvalidArgument("a function has no stability map: give its sensitivity as d_out")
    if not callable(distance):
        if distance not in (None, "l1", "l2"):
            raise InvalidArgument(f'distance must be "l1", "l2" or a function, not {distance!r}')
        distance = partial(vector_distance, norm=2 if distance == "l2" else 1)
    return distance, d_out if d_out in (0, math.inf) else positive_number("d_out", d_out)


def _compare(step: Any, measure: Distance, allowed: float, one: object, other: object) -> _Outcome:
    """Apply a transformation to two inputs, and measure how far apart its outputs are.

    If either input raises an error, the distance is infinite.
    """
    pair, outputs, errors, own = (one, other), [], [], isinstance(step, Transformation)
    for data in pair:
        try:
            outputs.append(invoke(step, data) if own else snapshot(step(snapshot(data))))
        except (MemoryError, runtime.Interrupted):
            raise
        except Exception as error:
            errors.append(last_line(error))
    if errors:
        event = f"{'one raises' if outputs else 'both raise'}: {errors[0]}"
        return _Outcome(math.inf, pair, event, len(outputs))
    try:
        moved = float(measure(*outputs))
    except TypeError as error:
        raise InvalidArgument(f"give a distance that can measure {brief(outputs[0])}") from error
    # Without its last digits, a function's rounding cannot make a larger pair look further apart.
    moved = math.inf if math.isnan(moved) else moved if own else float(f"{moved:.11g}")
    event = f"the outputs are {figure(moved)} apart, and the claim allows {figure(allowed)}"
    if moved > allowed * (1 + ROUNDING) and (where := difference(*outputs)) not in (None, "output"):
        event += f"; they first differ in {where}"
    return _Outcome(moved, pair, event, 2)


def _interference(
    step: Transformation,
    measure: Distance,
    units: UnitGenerator,
    trials: int,
    rng: np.random.Generator,
) -> Iterator[_Outcome]:
    """Yield a violation if splitting some data set into one shard a unit changes the output.

    The shards hold the same data, so the output must be equal. Any difference counts as infinite,
    since in a real release the data decides where shards are cut.
    """

    def apart(drawn: list[object]) -> _Outcome:
        shards: list[Any] = [units.collect([]), *(units.collect([each]) for each in drawn)]
        sharded = LocalShards(shards, whole_users=True)
        return _compare(step, measure, 0, units.collect(drawn), sharded)

    if apart([]).outputs < 2:  # Someone else's step on these domains need not take shards.
        return
    for _ in range(trials):
        drawn = [units.draw(rng) for _ in range(rng.integers(2, 3 * MOST_RECORDS))]
        if apart(drawn).moved:
            found = apart(shrink(drawn, lambda fewer: apart(fewer).moved))
            event = f"one trip affects another: for the same data, {found.event}"
            inputs = found.neighbours[0], "the same, with a shard for each privacy unit"
            yield _Outcome(math.inf, inputs, event, found.outputs)
            return


def _search(
    compare: Callable[[object, object], _Outcome],
    units: UnitGenerator,
    added: int,
    trials: int,
    shuffle: bool,
    rng: np.random.Generator,
) -> Iterator[_Outcome]:
    """Climb toward the pair of data sets, `added` records apart, whose outputs differ most.

    Yield the outcome of each trial, and then of each smaller pair that is as far apart.
    """

    def attempt(records: list[object]) -> _Outcome:
        """Compare the data sets with and without the first `added` of these records."""
        smaller, larger = records[added:], records[added:]
        for extra in records[:added]:
            larger.insert(int(rng.integers(len(larger) + 1)), extra)
        if shuffle:
            larger = [larger[index] for index in rng.permutation(len(larger))]
        return compare(units.collect(smaller), units.collect(larger))

    best, furthest, record = list[object](), -1.0, units.draw
    for trial in range(trials):
        if trial % 2 and best:
            records, index = list(best), int(rng.integers(len(best)))
            records[index] = records[rng.integers(len(best))] if trial % 4 == 1 else record(rng)
        else:
            records = [record(rng) for _ in range(added + int(rng.integers(MOST_RECORDS + 1)))]
        outcome = attempt(records)
        if outcome.moved >= furthest:
            best, furthest = records, outcome.moved
        yield outcome
        # Nothing is further, and OpenDP's errors are slow.
        if furthest == math.inf and trial >= 20:
            break
    for index in reversed(range(added, len(best))):
        records = best[:index] + best[index + 1 :]
        if (outcome := attempt(records)).moved >= furthest:
            best = records
            yield outcome


def _atoms(domain: Domain | None) -> Callable[[np.random.Generator], object]:
    """Return a function that draws elements of a vector domain, favouring its bounds."""
    element = domain.element_domain if isinstance(domain, VectorDomain) else None
    if not isinstance(element, AtomDomain):
        raise InvalidArgument(
            f"no records are built in for {'a function' if domain is None else domain}: give a "
            "record function, or pairs, or first and neighbours"
        )
    kind = str(element.carrier_type)
    choices = _CHOICES.get(kind, [])
    if not choices:
        low, high = element.bounds or (0 if kind.startswith("u") else -100, 100)
        inner = np.linspace(low, high, 17)[1:-1].tolist() + [v for v in (0, 1) if low <= v <= high]
        number = float if kind.startswith("f") else int
        choices = [number(value) for value in [low, high] * 8 + inner]
        choices += [math.nan] if number is float and element.nan else []
    return lambda rng: choices[rng.integers(len(choices))]
