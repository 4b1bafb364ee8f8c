"""Record one release, hold it against its plan, and replay it on other data sets.

With every noisy answer frozen, a private release asks the same queries and publishes the same bytes
on ANY data set. Only the exact counts may differ. They must be the sum of what each unit adds,
whatever the route, so that they move between neighbours by no more than their sensitivity.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from functools import cached_property
from typing import Final

import attrs
import numpy as np
from opendp.core import measurement_map
from opendp.mod import Measurement, OpenDPException

from dptraj_opendp.audit.attacks.answers import tally
from dptraj_opendp.audit.attacks.ledger import SLACK, epsilon_of, ledger_checks, rho_within
from dptraj_opendp.audit.attacks.replays import stand_ins
from dptraj_opendp.audit.attacks.replays.crowds import Crowd, laid_over
from dptraj_opendp.audit.attacks.replays.routes import FromFiles, InOpenDP, Public, Route
from dptraj_opendp.audit.attacks.replays.schemas import values_of
from dptraj_opendp.audit.results import Check, figure
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.replay import ROUNDING, Finding, record, replay, summarize
from dptraj_opendp.audit.tool.sensitivity import last_line
from dptraj_opendp.audit.tool.tape import Draw
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.queries import Query, UnitQuery
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.synopsis.period import period_seconds
from dptraj_opendp.synopsis.value import Synopsis

PART: Final = 20_000
"""The most traces, about, that the reference counts at once. Less data is cut in three."""


@attrs.frozen(slots=False)
class Case:
    """One release to record on the first of `crowds`, and to replay on the others.

    Attributes:
        lean: 1 or -1 to make all the noise of that sign, which forces branches that are rare.
        shard_points: Force sharding at about this size, and spilling.
    """

    name: str
    make_plan: Callable[[], Plan]
    route: Route
    crowds: Callable[[], Sequence[Crowd]]
    lean: int = 0
    shard_points: int | None = None

    @cached_property
    def plan(self) -> Plan:
        """Built when it is needed, since a fault may show even in that."""
        return self.make_plan()

    @property
    def units(self) -> int:
        """How many privacy units the claim covers at once."""
        return self.route.units if isinstance(self.route, InOpenDP) else 1

    @cached_property
    def claim(self) -> Claim:
        """What the plan allows its queries to cost, in a measure that adds up."""
        plan = self.plan
        if plan.epsilon is None:
            return Claim("rho", plan.rho or 0.0)
        if plan.delta is None:
            return Claim("epsilon", plan.epsilon)
        return Claim("rho", rho_within(plan.epsilon, plan.delta))


def examine(case: Case, moved: set[str]) -> Check:
    """The first fault, or else the costliest replay.

    It adds to `moved` the kinds of query that it saw move, and the values of any schema.
    """
    findings = []
    for finding, inputs in _findings(case, moved):
        findings.append((finding, inputs))
        if finding.fault:
            break
    return summarize(case.name, case.claim, findings)


def _findings(case: Case, moved: set[str]) -> Iterator[tuple[Finding, tuple[str, str]]]:
    plan, claim, skipped = case.plan, case.claim, list[str]()

    def placed(crowd: Crowd) -> Crowd:
        return crowd._replace(trips=laid_over(crowd.trips, plan.box))

    def beneath(crowd: Crowd, draws: list[Draw]) -> str | None:
        return skipped[0] if skipped else count_fault(plan, synopsis, crowd, draws)

    first, *others = map(placed, case.crowds())
    base = f"{first.about}, under {_in_words(case)}"
    pieces = stand_ins.small_pieces(case.shard_points) if case.shard_points else nullcontext()
    with (
        pieces,
        stand_ins.made_up_noise(case.lean, skipped) as deck,
        case.route.open(plan, first) as run,
    ):
        try:
            recording = record(deck, run, first)
        except Exception as error:
            yield Finding(math.inf, f"it raises: {last_line(error)}", True), (base, "any other")
            return
        synopsis, schema = recording.output.synopsis, recording.output.schema
        moved.update(() if schema is None else values_of(schema))
        fault = _ledger_fault(case, first, recording.output, recording.draws)
        if fault is None and (event := beneath(first, recording.draws)):
            fault = Finding(math.inf, event, True)
        yield fault or Finding(0.0, "the ledger and the counts hold"), (base, "any neighbour")
        for crowd in others:
            finding, moves = replay(deck, run, crowd, recording, claim, strict=True)
            if crowd.apart is not None:
                for answer, move in zip(synopsis.answers, moves, strict=False):
                    moved.update(_kinds(answer.query) if move else ())
                if event := _move_fault(synopsis, moves, crowd.apart / case.units):
                    finding = Finding(finding.loss, event, True)
            elif not finding.fault:
                finding = Finding(0.0, "the queries and the output are the same")
            if not finding.fault and deck.tape and (event := beneath(crowd, deck.tape.draws)):
                finding = Finding(math.inf, event, True)
            yield finding, (base, crowd.about)


def _kinds(query: Query) -> list[str]:
    return [query.kind, *(_kinds(query.weighting.query) if isinstance(query, UnitQuery) else ())]


def _cap(plan: Plan) -> int | None:
    return None if plan.privacy_unit == "user" else plan.max_trips_per_user


def _move_fault(synopsis: Synopsis, moves: list[float], share: float) -> str | None:
    for move, entry in zip(moves, synopsis.ledger.entries, strict=False):
        if move > (allowed := entry.sensitivity * share) * (1 + ROUNDING):
            return f"'{entry.query}' moves by {figure(move)}, but may by {figure(allowed)}"
    return None


def _in_words(case: Case) -> str:
    settings = attrs.asdict(case.plan, recurse=False) | {"d_in": case.units}
    settings["points in a shard"] = case.shard_points
    return ", ".join(f"{name} = {value}" for name, value in settings.items() if value)


def _ledger_fault(case: Case, crowd: Crowd, public: Public, draws: list[Draw]) -> Finding | None:
    """Each entry must be one real draw, and the ledger must add up, to no more than was asked."""
    synopsis, claim, plan = public.synopsis, case.claim, case.plan
    ledger = synopsis.ledger
    if not len(draws) == len(ledger.entries) == len(synopsis.answers):
        event = (
            f"noise is drawn for {len(draws)} queries, the ledger lists {len(ledger.entries)} "
            f"and the synopsis holds {len(synopsis.answers)}"
        )
        return Finding(math.inf, event, True)
    losses = [draw.loss(e.sensitivity) for draw, e in zip(draws, ledger.entries, strict=True)]
    total, pure = math.fsum(losses), claim.quantity == "epsilon"

    def faults() -> Iterator[str]:
        for draw, loss, entry, answer in zip(
            draws, losses, ledger.entries, synopsis.answers, strict=True
        ):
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
        unit = "user" if plan.by_user and crowd.trips.users is not None else "trajectory"
        said = ledger.unit, ledger.units, ledger.max_trips_per_user, synopsis.provenance.split_gap
        if said != (true := (unit, case.units, _cap(plan), plan.split_gap)):
            yield f"the ledger's unit, distance, cap and gap are {said}, and not {true}"
        if synopsis.provenance.schema != case.route.schema:
            yield f"it records schema = {synopsis.provenance.schema}, and not {case.route.schema}"
        if synopsis.provenance.starts_at != (start := _start(case)):
            yield f"it records starts_at = {synopsis.provenance.starts_at}, and not {start}"
        yield from _wording_faults(synopsis, public.printed)
        if isinstance(case.route, InOpenDP):
            yield from _map_faults(case, case.route.measurement(plan), total)

    return next((Finding(total, event, True) for event in faults()), None)


def _start(case: Case) -> str:
    """Return where the guarantee starts, by what the layout says and not by asking the readers."""
    if not (isinstance(case.route, FromFiles) and case.route.schema):
        return "records"
    needs = case.route.layout.from_files
    return "files" if needs == "always" or (needs == "users" and case.plan.by_user) else "records"


def _wording_faults(synopsis: Synopsis, printed: str) -> Iterator[str]:
    """What people read must claim no more than the ledger's numbers do."""
    ledger = synopsis.ledger
    sentence = printed[printed.rfind("Total privacy loss") :].partition("\n")[0]
    figures = [("ε" if ledger.measure == "pure" else "ρ", ledger.total)]
    figures += zip("εδ", ledger.epsilon_delta or (), strict=False)
    said = re.findall(r"([ερδ]) = (\d[\d.]*(?:e[-+]?\d+)?)", sentence)
    unit = re.search(r"unit is (?:one|any (\d+)) (user|trajector)", sentence)
    if (
        len(said) != len(figures)
        or any(
            symbol != right or float(text.rstrip(".")) < value
            for (symbol, text), (right, value) in zip(said, figures, strict=True)
        )
        or unit is None
        or not ledger.unit.startswith(unit[2])
        or int(unit[1] or 1) != ledger.units
    ):
        yield f"the ledger holds {figures} for {ledger.units} {ledger.unit}, but says: {sentence}"


def _map_faults(case: Case, measurement: Measurement, total: float) -> Iterator[str]:
    """The privacy map must cover the true cost at any distance that it does not refuse."""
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
                yield (
                    f"the privacy map gives {declared:.10g} at the distance {times * case.units}, "
                    f"where the queries cost {true:.10g}"
                )


def count_fault(plan: Plan, synopsis: Synopsis, crowd: Crowd, draws: list[Draw]) -> str | None:
    """Say how the exact counts of these draws differ from a recount of the data, if they do."""
    queries = [answer.query for answer in synopsis.answers]
    parts = _parts(
        crowd.trips if crowd.timed else attrs.evolve(crowd.trips, times=None), plan.by_user
    )
    period = period_seconds(plan.period, plan.timezone) if plan.period else None
    exact = tally(queries, parts, plan.box, _cap(plan), plan.split_gap, period)
    for query, counts, draw in zip(queries, exact.counts, draws, strict=True):
        if exact.excess is None and not np.array_equal(counts, draw.exact):
            return (
                f"{np.count_nonzero(counts != draw.exact):,} counts of '{query}' are not the sum "
                f"of what each unit adds: in all {draw.exact.sum():,}, and not {counts.sum():,}"
            )
    return exact.excess


def _parts(trips: Trajectories, by_user: bool) -> Iterator[Trajectories]:
    count = max(len(trips) // PART, 3)
    part = (trips.owners if by_user else np.arange(len(trips))) % count
    return (trips.take(np.flatnonzero(part == each)) for each in range(count))
