"""Sensitivity search: look for neighbours that a transformation moves further than it declares."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Final, NamedTuple, TypeVar

import numpy as np
from opendp.core import transformation_map
from opendp.mod import AtomDomain, Domain, OpenDPException, Transformation, VectorDomain

from dptraj_opendp.audit.results import Check, Witness, brief, figure
from dptraj_opendp.audit.tool.distances import Distance, distance_in, metric_name
from dptraj_opendp.audit.tool.records import Units, units_of
from dptraj_opendp.core.data.trajectories import Records
from dptraj_opendp.core.errors import InvalidArgument, whole_number
from dptraj_opendp.core.plugins import invoke
from dptraj_opendp.core.shards import LocalShards

R = TypeVar("R")

MOST_RECORDS: Final = 6

_CHOICES: Final[dict[str, list[Any]]] = {"bool": [False, True], "String": ["", "a", "0", "1.5"]}


class _Outcome(NamedTuple):
    """How far apart one pair's outputs are, and how many of its two inputs gave an output."""

    moved: float
    neighbours: tuple[Any, Any]
    event: str
    outputs: int


def audit_sensitivity(
    transformation: Transformation,
    record: Callable[[np.random.Generator], R] | None = None,
    *,
    collect: Callable[[list[R]], object] = list,
    pairs: Iterable[tuple[object, object]] | None = None,
    d_in: float = 1,
    distance: Callable[[Any, Any], float] | None = None,
    trials: int = 300,
    seed: int = 0,
    name: str = "sensitivity search",
) -> Check:
    """Compare the true distance between outputs with the stability map. It has no false alarms.

    The search adds `d_in` records to small data sets and shuffles them, climbs from the pair that
    moved furthest, and drops the records that its witness does not need. An error that only some
    inputs raise is a violation too.

    On this package's domains it draws its own records. It then also gives each privacy unit a shard
    of its own, which must not change the output. That finds a step in which one trip affects
    another, however slightly.

    Args:
        transformation: Any OpenDP transformation.
        record: Draws one privacy unit. Not needed for this package's domains, or for vectors of
            numbers, booleans or strings.
        collect: Makes the transformation's input from a list of records.
        pairs: Inputs that are `d_in` apart, to try instead of searching. Needed unless the input
            metric is the symmetric or the insert-delete distance.
        d_in: The distance between the inputs.
        distance: Measures two outputs. Built in for the absolute, L1, L2 and symmetric distances.
        trials: How many pairs the search tries.
        seed: Seeds the search.
        name: What the result is called.
    """
    if not isinstance(transformation, Transformation):
        raise InvalidArgument(
            f"expected an OpenDP Transformation, not {type(transformation).__name__}: "
            "audit a measurement with audit_game or audit_replay"
        )
    measure = distance or distance_in(*transformation.output_space)
    allowed = float(transformation_map(transformation, d_in))

    def compare(first: object, second: object) -> _Outcome:
        return _compare(transformation, measure, allowed, first, second)

    def counts(trips: Records) -> bool:
        return compare(trips.take(np.arange(0)), trips).moved > 0

    if pairs is not None:
        outcomes = [compare(first, second) for first, second in pairs]
        if not outcomes:
            raise InvalidArgument("pairs is empty: give at least one pair of inputs")
    else:
        metric = metric_name(transformation.input_metric)
        sized = getattr(transformation.input_domain, "size", None) is not None
        if sized or metric not in ("SymmetricDistance", "InsertDeleteDistance"):
            raise InvalidArgument(
                f"the search adds records, which {transformation.input_domain} under {metric} "
                "does not allow: give pairs"
            )
        added, trials = (
            whole_number("d_in", d_in, 0, 10**4),
            whole_number("trials", trials, 1, 10**8),
        )
        rng = np.random.default_rng(whole_number("seed", seed, 0, 2**128))
        outcomes = []
        if record is None and (units := units_of(transformation.input_domain, counts)):
            record, collect = units
            outcomes += _interference(transformation, measure, units, trials // 3 + 1, rng)
        outcomes += _search(
            lambda first, second: compare(collect(first), collect(second)),
            record or _atoms(transformation.input_domain),
            added,
            trials,
            metric == "SymmetricDistance",
            rng,
        )
    trials = len(outcomes)
    worst = max(reversed(outcomes), key=lambda outcome: outcome.moved)
    if not any(outcome.outputs for outcome in outcomes):
        raise InvalidArgument(f"no input suits the transformation, so mend them: {worst.event}")
    return Check(
        name=name,
        kind="sensitivity",
        quantity="distance",
        claimed=allowed,
        lower_bound=worst.moved,
        trials=trials,
        power=f"Could have seen any excess at all, on the {trials:,} pairs that it tried.",
        witness=Witness((brief(worst.neighbours[0]), brief(worst.neighbours[1])), worst.event),
        passed=worst.moved <= allowed,
    )


def _compare(
    transformation: Transformation, measure: Distance, allowed: float, first: object, second: object
) -> _Outcome:
    outputs, errors = [], []
    for data in (first, second):
        try:
            outputs.append(invoke(transformation, data))
        except (OpenDPException, TypeError, ValueError) as error:
            errors.append(last_line(error))
    if errors:
        moved, event = math.inf, f"{'one raises' if outputs else 'both raise'}: {errors[0]}"
    else:
        moved = float(measure(*outputs))
        event = f"the outputs are {figure(moved)} apart, and the map allows {figure(allowed)}"
    return _Outcome(moved, (first, second), event, len(outputs))


def _interference(
    step: Transformation, measure: Distance, units: Units, trials: int, rng: np.random.Generator
) -> Iterator[_Outcome]:
    """Yield a data set whose output changes when each unit gets a shard, if one is found.

    Shards are the same data set, and the data decides where they are cut, so no distance is safe.
    """

    def apart(drawn: list[Any]) -> _Outcome:
        shards = [units.collect([]), *(units.collect([each]) for each in drawn)]
        sharded = LocalShards(shards, whole_users=True)
        return _compare(step, measure, 0, units.collect(drawn), sharded)

    if apart([]).outputs < 2:  # Someone else's step on these domains need not take shards.
        return
    for _ in range(trials):
        drawn = [units.draw(rng) for _ in range(rng.integers(2, 3 * MOST_RECORDS))]
        if apart(drawn).moved:
            for index in reversed(range(len(drawn))):
                fewer = drawn[:index] + drawn[index + 1 :]
                drawn = fewer if apart(fewer).moved else drawn
            found = apart(drawn)
            event = f"one trip affects another: for the same data, {found.event}"
            inputs = found.neighbours[0], "the same, with a shard for each privacy unit"
            yield _Outcome(math.inf, inputs, event, found.outputs)
            return


def last_line(error: Exception) -> str:
    """The cause of an error, without the traceback that OpenDP puts in its message."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip(' ")')]
    return lines[-1] if lines else type(error).__name__


def _search(
    compare: Callable[[list[R], list[R]], _Outcome],
    record: Callable[[np.random.Generator], R],
    added: int,
    trials: int,
    shuffle: bool,
    rng: np.random.Generator,
) -> Iterator[_Outcome]:
    """Yield the outcome of each trial, and then of each smaller pair that is as far apart."""

    def attempt(records: list[R]) -> _Outcome:
        """The first `added` records are those by which the two inputs differ."""
        smaller, larger = records[added:], records[added:]
        for extra in records[:added]:
            larger.insert(int(rng.integers(len(larger) + 1)), extra)
        if shuffle:
            larger = [larger[index] for index in rng.permutation(len(larger))]
        return compare(smaller, larger)

    best: list[R] = []
    furthest = -1.0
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
        if (
            furthest == math.inf and trial >= 20
        ):  # Nothing is further, and OpenDP's errors are slow.
            break
    for index in reversed(range(added, len(best))):
        records = best[:index] + best[index + 1 :]
        if (outcome := attempt(records)).moved >= furthest:
            best = records
            yield outcome


def _atoms(domain: Domain) -> Callable[[np.random.Generator], Any]:
    """Draws elements of a vector domain, favouring its edges."""
    element = domain.element_domain if isinstance(domain, VectorDomain) else None
    if not isinstance(element, AtomDomain):
        raise InvalidArgument(f"no records are built in for {domain}: give a record function")
    kind = str(element.carrier_type)
    choices = _CHOICES.get(kind, [])
    if not choices:
        low, high = element.bounds or (0 if kind.startswith("u") else -100, 100)
        inner = np.linspace(low, high, 17)[1:-1].tolist() + [v for v in (0, 1) if low <= v <= high]
        number = float if kind.startswith("f") else int
        choices = [number(value) for value in [low, high] * 8 + inner]
        choices += [math.nan] if number is float and element.nan else []
    return lambda rng: choices[rng.integers(len(choices))]
