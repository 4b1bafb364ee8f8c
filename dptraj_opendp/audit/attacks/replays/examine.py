"""Record one release, check it against its plan, and replay it on other data sets.

With every noisy answer frozen, a private release asks the same queries and publishes the same bytes
on ANY data set. Only the exact counts may differ. They must be the sum of what each unit adds,
whatever the entry point, so that they move between neighbours by no more than their sensitivity.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Final

import attrs
import numpy as np
from opendp.core import measurement_map
from opendp.mod import Measurement, OpenDPException

from dptraj_opendp.audit.attacks.answers import exact_answers
from dptraj_opendp.audit.attacks.ledger import (
    SLACK,
    epsilon_of,
    ledger_checks,
    rho_within,
    worded_figures,
)
from dptraj_opendp.audit.attacks.replays import substitutes
from dptraj_opendp.audit.attacks.replays.data_sets import AddUnits, DataSet, scaled_to
from dptraj_opendp.audit.attacks.replays.entry_points import (
    PublicOutput,
    ViaCall,
    ViaFiles,
    ViaMeasurement,
)
from dptraj_opendp.audit.attacks.replays.schemas import values_of
from dptraj_opendp.audit.attacks.replays.sequences import DataSequence, spread_out
from dptraj_opendp.audit.attacks.subject import Arguments
from dptraj_opendp.audit.results import Check, figure
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.interceptor import NoiseDraw
from dptraj_opendp.audit.tool.replay import ROUNDING, ReplayResult, record, replay, summarize
from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.core.queries import Query, UnitQuery
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.synopsis.period import period_seconds
from dptraj_opendp.synopsis.value import Synopsis

WEIGHTED_TRIPS: Final = 3
"""This cap on trips sizes a neighbour's added user, if a user-level release gives none."""

PART: Final = 20_000
"""The audit recounts a release's exact answers in parts of about this many traces.

It always makes at least three parts, to show whether one privacy unit affects another.
"""


@attrs.frozen(slots=False)
class ReplayCase:
    """A case is one release, to be recorded on one data set and replayed on others.

    Attributes:
        settings: The arguments of the release's plan.
        data: Lists the data sets, starting with the one that is recorded.
        entry: The entry point through which the release is made.
        sign: 1 or -1 to give all the noise that sign, which forces branches that are rare.
        shard_points: Forces shards of about this many points, which are spilled to disk.
    """

    name: str
    settings: Arguments
    data: DataSequence = spread_out
    entry: ViaMeasurement | ViaCall | ViaFiles = attrs.Factory(ViaMeasurement)
    sign: int = 0
    shard_points: int | None = None

    @cached_property
    def plan(self) -> Plan:
        """Build the release's `Plan` on first use, so that an error in it fails only this case."""
        return Plan(**self.settings)

    @property
    def units(self) -> int:
        """Return how many privacy units the claim covers at once."""
        return self.entry.units if isinstance(self.entry, ViaMeasurement) else 1

    @cached_property
    def claim(self) -> Claim:
        """Return the release's budget in a measure that adds up: ε if pure, and otherwise ρ."""
        epsilon, delta = self.plan.epsilon, self.plan.delta
        if epsilon is None:
            return Claim("rho", self.plan.rho or 0.0)
        return Claim("rho", rho_within(epsilon, delta)) if delta else Claim("epsilon", epsilon)


def examine(case: ReplayCase, covered: set[str]) -> Check:
    """Record and replay a case, and return its first fault or else its costliest replay.

    The kinds of query that moved between neighbours, and the values of any schema, are added to
    `covered`.
    """
    plan, bypassed = case.plan, list[str | None]()
    cap = case.settings.get("max_trips_per_user", WEIGHTED_TRIPS if plan.by_user else None)
    data_sets = case.data(AddUnits(cap, case.units))
    first, *others = (data._replace(trips=scaled_to(data.trips, plan.box)) for data in data_sets)
    about = f"{first.about}, under {_in_words(case)}"

    def watch(sampler: Measurement, counts: Ints) -> None:
        bypassed.append(bypass_fault(sampler, counts))

    def finished(result: ReplayResult, data: DataSet, other: str) -> ReplayResult:
        """Label a replay's inputs, and fail it if its counts are wrong or miss the sampler."""
        fault = next(filter(None, bypassed), None)
        if not result.fault and (fault := fault or count_fault(plan, synopsis, data, drawn.draws)):
            result = ReplayResult(math.inf, fault, True)
        return result._replace(inputs=(about, other))

    with (
        substitutes.small_pieces(case.shard_points) if case.shard_points else nullcontext(),
        substitutes.short_fits(),
        substitutes.bypass_test() as bypass_fault,
        substitutes.simulated_noise(case.sign, watch) as drawn,
        TemporaryDirectory(prefix="dptraj-audit-") as folder,
    ):
        run = case.entry.prepare(plan, first, Path(folder))
        recording = record(drawn, run, first)
        synopsis, schema = recording.output.synopsis, recording.output.schema
        covered.update(() if schema is None else values_of(schema))
        result = _ledger_result(case, first, recording.output, recording.draws)
        results = [finished(result, first, "any neighbour")]
        for data in takewhile(lambda _: not results[-1].fault, others):
            result = replay(drawn, run, data, recording, case.claim)
            if data.apart is not None:
                result = _neighbour_result(result, synopsis, data.apart / case.units, covered)
            elif not result.fault:
                result = ReplayResult(0.0, "the queries and the output are the same")
            results.append(finished(result, data, data.about))
    return summarize(case.name, case.claim, results)


def _kinds(query: Query) -> list[str]:
    """Return the kind of a query, and that of the query on trips which it wraps, if any."""
    return [query.kind, *(_kinds(query.weighting.query) if isinstance(query, UnitQuery) else ())]


def _cap(plan: Plan) -> int | None:
    """Return the most trips that a plan keeps of one user, or None if it keeps them all."""
    return None if plan.privacy_unit == "user" else plan.max_trips_per_user


def _neighbour_result(
    result: ReplayResult, synopsis: Synopsis, share: float, covered: set[str]
) -> ReplayResult:
    """Fail a replay on a neighbour if a query moved by more than `share` of its sensitivity.

    The kinds of query that moved are added to `covered`.
    """
    entries = synopsis.ledger.entries
    for move, answer, entry in zip(result.moves, synopsis.answers, entries, strict=False):
        covered.update(_kinds(answer.query) if move else ())
        if move > (allowed := entry.sensitivity * share) * (1 + ROUNDING):
            event = f"'{entry.query}' moves by {figure(move)}, but may by {figure(allowed)}"
            return ReplayResult(result.loss, event, True)
    return result


def _in_words(case: ReplayCase) -> str:
    """Describe a replayed release's settings on one line, for a report."""
    settings = attrs.asdict(case.plan, recurse=False) | {"d_in": case.units}
    settings["points in a shard"] = case.shard_points
    return ", ".join(f"{name} = {value}" for name, value in settings.items() if value)


def _ledger_result(
    case: ReplayCase, data: DataSet, public: PublicOutput, draws: list[NoiseDraw]
) -> ReplayResult:
    """Check that each entry of a ledger is one real draw, and that they add up within the plan."""
    synopsis, claim, plan = public.synopsis, case.claim, case.plan
    ledger, answers, entries = synopsis.ledger, synopsis.answers, synopsis.ledger.entries
    if not len(draws) == len(entries) == len(answers):
        event = f"the ledger lists {len(entries)} and the synopsis holds {len(answers)}"
        return ReplayResult(math.inf, f"noise is drawn for {len(draws)} queries, {event}", True)
    losses = [draw.loss(entry.sensitivity) for draw, entry in zip(draws, entries, strict=True)]
    total, pure = math.fsum(losses), claim.quantity == "epsilon"

    def faults() -> Iterator[str]:
        """Yield each way in which the ledger disagrees with the noise draws or with the plan."""
        for draw, loss, entry, answer in zip(draws, losses, entries, answers, strict=True):
            if draw.pure != pure or (ledger.measure == "pure") != pure:
                yield f"'{entry.query}' or its ledger has another kind of noise than was asked for"
            if not np.array_equal(draw.noisy, answer.counts):
                yield f"'{entry.query}' does not hold the values that were drawn for it"
            if not math.isclose(loss, entry.loss, rel_tol=SLACK):
                yield f"'{entry.query}' costs {loss:.10g}, but the ledger says {entry.loss:.10g}"
        for check in ledger_checks(synopsis):
            if not check.passed:
                yield f"{check.name}: {check.witness.event}"
        if (spent := max(total, ledger.total)) > claim.loss * (1 + SLACK):
            yield f"the ledger's queries cost {spent:.10g}, and the plan allows {claim.loss:.10g}"
        listed, asked = ledger.epsilon_delta, (plan.epsilon or 0.0, plan.delta or 0.0)
        if plan.delta is not None and (listed is None or np.greater(listed, asked).any()):
            yield f"the ledger's (ε, δ) is {listed}, and the plan's is {asked}"
        unit = "user" if plan.by_user and data.trips.users is not None else "trajectory"
        made = synopsis.provenance
        said = ledger.unit, ledger.units, ledger.max_trips_per_user, made.split_gap
        if said != (true := (unit, case.units, _cap(plan), plan.split_gap)):
            yield f"the ledger's unit, distance, cap and gap are {said}, and not {true}"
        if (read := (made.schema, made.starts_at)) != _reading(case):
            yield f"it records (schema, starts_at) = {read}, and not {_reading(case)}"
        yield from _wording_faults(synopsis, public.printed)
        if isinstance(case.entry, ViaMeasurement):
            yield from _map_faults(case, case.entry.measurement(plan), total)

    sound = ReplayResult(0.0, "the ledger and the counts hold")
    return next((ReplayResult(total, event, True) for event in faults()), sound)


def _reading(case: ReplayCase) -> tuple[object, str]:
    """Return what a replayed release must record as its (`schema`, `starts_at`) provenance.

    The first says whether it read under a schema, and the second whether its guarantee starts at
    the "files" or at the parsed "records". Both follow from the case, without asking the readers.
    """
    if not (isinstance(case.entry, ViaFiles) and case.entry.schema):
        return case.entry.schema, "records"
    allowed = ("always", "users") if case.plan.by_user else ("always",)
    return True, "files" if case.entry.layout.from_files in allowed else "records"


def _wording_faults(synopsis: Synopsis, printed: str) -> Iterator[str]:
    """Yield a fault if the printed guarantee claims more than the ledger's numbers do."""
    ledger = synopsis.ledger
    sentence = printed[printed.rfind("Total privacy loss") :].partition("\n")[0]
    figures = [("ε" if ledger.measure == "pure" else "ρ", ledger.total)]
    figures += zip("εδ", ledger.epsilon_delta or (), strict=False)
    said = worded_figures(sentence)
    unit = re.search(r"unit is (?:one|any (\d+)) (user|trajector)", sentence)
    figures_hold = len(said) == len(figures) and all(
        symbol == right and stated >= value
        for (symbol, stated), (right, value) in zip(said, figures, strict=True)
    )
    unit_holds = unit and ledger.unit.startswith(unit[2]) and int(unit[1] or 1) == ledger.units
    if not (figures_hold and unit_holds):
        yield f"the ledger holds {figures} for {ledger.units} {ledger.unit}, but says: {sentence}"


def _map_faults(case: ReplayCase, measurement: Measurement, total: float) -> Iterator[str]:
    """Yield a fault if the privacy map is below the true cost at a distance that it accepts."""
    plan = case.plan
    # A refusal is slow, so only the cases about distance ask beyond their own.
    for times in (1, 2, 100) if case.units > 1 else (1,):
        with suppress(*[OpenDPException] * (times > 1)):
            declared = measurement_map(measurement, times * case.units)
            true = total * times ** (1 if case.claim.quantity == "epsilon" else 2)
            if plan.delta is not None:
                declared, true = declared[0], epsilon_of(true, declared[1])
            asked = plan.epsilon or plan.rho or 0.0
            if declared < true * (1 - SLACK) or (times == 1 and declared > asked):
                gives = f"gives {declared:.10g} at the distance {times * case.units}"
                yield f"the privacy map {gives}, where the queries cost {true:.10g}"


def count_fault(plan: Plan, made: Synopsis, data: DataSet, draws: list[NoiseDraw]) -> str | None:
    """Say how the exact counts of a release's draws differ from a recount of the data, if they do.

    The recount adds up several parts of the data, so it also shows if one unit affects another.
    """
    queries = [answer.query for answer in made.answers]
    trips = data.trips if data.timed else attrs.evolve(data.trips, times=None)
    count = max(len(trips) // PART, 3)
    part = (trips.owners if plan.by_user else np.arange(len(trips))) % count
    parts = (trips.take(np.flatnonzero(part == each)) for each in range(count))
    period = period_seconds(plan.period, plan.timezone) if plan.period else None
    exact = exact_answers(queries, parts, plan.box, _cap(plan), plan.split_gap, period)
    for query, counts, draw in zip(queries, exact.counts, draws, strict=True):
        if exact.excess is None and not np.array_equal(counts, draw.exact):
            wrong = f"{np.count_nonzero(counts != draw.exact):,} counts of '{query}'"
            totals = f"in all {draw.exact.sum():,}, and not {counts.sum():,}"
            return f"{wrong} are not the sum of what each unit adds: {totals}"
    return exact.excess
