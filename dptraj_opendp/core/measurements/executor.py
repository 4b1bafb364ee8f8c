"""Run any planner under OpenDP's privacy filter, and keep the ledger of what it asked."""

from __future__ import annotations

from contextlib import closing
from functools import cache, partial
from typing import Final

from opendp.combinators import make_fully_adaptive_composition, make_privacy_filter
from opendp.measures import max_divergence, zero_concentrated_divergence
from opendp.mod import Domain, Measure, Measurement, Metric, OdometerQueryable, Transformation

from dptraj_opendp.core.domains import check_metric, trajectories_space
from dptraj_opendp.core.errors import InvalidArgument, positive_number, whole_number
from dptraj_opendp.core.ledger import (
    Answer,
    Ledger,
    LedgerEntry,
    MeasureName,
    Planner,
    Request,
    RunBudget,
    Transcript,
    noise_deviation,
    noise_scale,
)
from dptraj_opendp.core.measurements.noise import then_noise
from dptraj_opendp.core.plugins import (
    Space,
    ask,
    chain,
    invoke,
    postprocess,
    privacy_loss,
    require_features,
    stability,
    transformation,
)
from dptraj_opendp.core.queries import KINDS, PathQuery, TripQuery, UnitQuery
from dptraj_opendp.core.queries.bounded_sum import Norm
from dptraj_opendp.core.transformations.counts import (
    input_space,
    make_counts,
    make_unit_counts,
    make_unit_vectors,
)
from dptraj_opendp.core.transformations.discretize import make_discretize, make_first_cells

MIN_BUDGET: Final = 1e-12
"""This is the smallest ε or ρ that a release may have as its budget."""

MAX_BUDGET: Final = 1e12
"""This is the largest ε or ρ that a release may have as its budget."""

MAX_D_IN: Final = 2**31
"""A release may cover inputs that are at most this many records apart."""


def make_executor(
    input_domain: Domain,
    input_metric: Metric,
    output_measure: Measure,
    planner: Planner,
    budget: float,
    d_in: int,
) -> Measurement:
    """Release the `Transcript` of the queries that `planner` asks of trajectories or of paths.

    The privacy map is that of OpenDP's filter: `d_out = budget` for inputs up to `d_in` apart. The
    planner is sent noisy answers and nothing else. If it asks for more than the budget, the filter
    refuses and the run ends in an error.
    """
    require_features()
    check_metric("make_executor", input_metric)
    space, measure = (input_domain, input_metric), measure_name(output_measure)
    budget = check_budget("epsilon" if measure == "pure" else "rho", budget)
    limit = RunBudget(budget, measure, whole_number("d_in", d_in, 1, MAX_D_IN))
    odometer = make_fully_adaptive_composition(*space, output_measure)
    filtered = make_privacy_filter(odometer, limit.d_in, limit.loss)

    def run(queryable: OdometerQueryable) -> Transcript:
        with closing(Execution(queryable, space, limit)) as execution:
            return execution.run(planner)

    return postprocess(filtered, run)


class Execution:
    """An execution answers the queries of one release, as its planner chooses them one by one.

    The private data is inside an OpenDP queryable, which charges each query before it answers.
    """

    def __init__(self, queryable: OdometerQueryable, space: Space, budget: RunBudget) -> None:
        self._queryable, self._space, self._budget = queryable, space, budget
        self._kept: dict[str, tuple[object, object, object]] = {}

    def run(self, planner: Planner) -> Transcript:
        """Answer the planner's requests until it has no more."""
        requests, answers, entries = planner(self._budget), [], []
        request = next(requests, None)
        while request is not None:
            answer, entry = self.answer(request)
            answers.append(answer)
            entries.append(entry)
            try:
                request = requests.send(answer)
            except StopIteration:
                request = None
        # The planner chose its losses from noisy answers, so their sum would be no guarantee.
        total, measure, d_in = self._budget
        ledger = Ledger(entries=tuple(entries), total=total, measure=measure, units=d_in)
        return Transcript(tuple(answers), ledger)

    def answer(self, request: Request) -> tuple[Answer, LedgerEntry]:
        """Ask the privacy filter for one noisy answer, and return it with its ledger entry."""
        query, (_, measure, d_in) = request.query, self._budget
        counts = self._counts(request, 1 if measure == "pure" else 2)
        sensitivity = stability(counts, d_in)
        scale = noise_scale(sensitivity, request.loss, measure)
        noisy = chain(counts, then_noise(scale))
        deviation = noise_deviation(scale, measure) / query.one_trip
        answer = Answer(query, ask(self._queryable, noisy), deviation)
        label, loss = request.label or str(query), privacy_loss(noisy, d_in)
        return answer, LedgerEntry(label, query.size, sensitivity, scale, loss)

    def _counts(self, request: Request, norm: Norm) -> Transformation:
        """Return the transformation from the filter's input to the request's exact answer."""
        query = request.query
        counted = query.weighting.query if isinstance(query, UnitQuery) else query
        # Any other class could keep the records that it is shown, and hand them to the planner.
        if not {type(query), type(counted)} <= set(KINDS.values()):
            raise InvalidArgument(f"a planner may ask only the core's queries, not '{query}'")
        if isinstance(query, UnitQuery):
            vectors = make_unit_vectors(*self._space, query.weighting)
            return chain(
                self._once("vectors", query.weighting, vectors), make_unit_counts(query, norm)
            )
        assert isinstance(query, TripQuery)
        counts = make_counts(*input_space(query), query, norm)
        if isinstance(query, PathQuery) and self._space == trajectories_space():
            if request.first_cells:
                return chain(make_first_cells(query.grid), counts)
            paths = make_discretize(*self._space, query.grid)
            return chain(self._once("paths", query.grid, paths), counts)
        return counts

    def _once(self, name: str, argument: object, step: Transformation) -> Transformation:
        """Wrap the transformation `step` so that consecutive queries reuse its output.

        One output is cached under `name`, until the data or `argument` differs.
        """

        def function(data: object) -> object:
            kept = self._kept.pop(name, None)
            if kept is None or kept[0] != argument or kept[1] is not data:
                del kept  # The old result goes before the new one is made.
                kept = argument, data, invoke(step, data)
            self._kept[name] = kept
            return kept[2]

        # The filter evaluates the map of every earlier query again with each new one.
        stability_map = cache(partial(stability, step))
        return transformation(step.input_space, step.output_space, function, stability_map)

    def close(self) -> None:
        """Free the paths and vectors that were cached from the private data."""
        self._kept.clear()


def measure_name(measure: Measure) -> MeasureName:
    """Return the ledger's name for an OpenDP privacy measure."""
    if measure == max_divergence():
        return "pure"
    if measure == zero_concentrated_divergence():
        return "zcdp"
    raise InvalidArgument(
        f"the output measure must be MaxDivergence or ZeroConcentratedDivergence, not {measure}"
    )


def check_budget(name: str, budget: object) -> float:
    """Return an ε or a ρ as a float, and refuse one so extreme that noise scales could overflow."""
    value = positive_number(name, budget)
    if not MIN_BUDGET <= value <= MAX_BUDGET:
        raise InvalidArgument(
            f"{name} must be from {MIN_BUDGET:g} to {MAX_BUDGET:g}, not {value:g}"
        )
    return value
