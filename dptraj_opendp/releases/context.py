"""Make this package's constructors available as queries of `dp.Context`.

`opendp.context.register` hands a constructor its input space and nothing else. The two measurements
also need the query's measure and distance, so they become methods of `Query`, as OpenDP's own
`canonical_noise` is. Nothing here bears on privacy: the Context charges whatever is built.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from opendp import context
from opendp.measures import approximate, max_divergence, zero_concentrated_divergence
from opendp.mod import Measure, Transformation

from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.plugins import stability
from dptraj_opendp.core.transformations.counts import (
    make_bounded_sum,
    make_ngram_frequencies,
    make_prefix_counts,
)
from dptraj_opendp.core.transformations.discretize import make_discretize
from dptraj_opendp.core.transformations.users import make_bound_per_user, make_split_trips
from dptraj_opendp.releases.mechanism import make_dptraj, make_synopsis, then_dptraj, then_synopsis


def register() -> None:
    """Add this package's constructors to the queries of `dp.Context`.

    After it, `context.query().dptraj(box)` works, as does the short name of each other `make_`
    function on trajectories or paths. Calling it again does no harm.
    """
    for constructor in (
        make_bound_per_user,
        make_bounded_sum,
        make_discretize,
        make_dptraj,
        make_ngram_frequencies,
        make_prefix_counts,
        make_split_trips,
        make_synopsis,
    ):
        if constructor.__name__.removeprefix("make_") not in context.constructors:
            context.register(constructor)
    for then in (then_dptraj, then_synopsis):
        setattr(context.Query, then.__name__.removeprefix("then_"), _as_method(then))


def _as_method(then: Callable[..., Any]) -> Callable[..., Any]:
    """Turn a `then_` measurement constructor into a method of the queries of `dp.Context`.

    The method fills in the privacy measure, `d_in` and the budget from the query.
    """

    def method(query: Any, *args: Any, **kwargs: Any) -> Any:
        if not (args and isinstance(args[0], Measure)):
            args = (kwargs.pop("output_measure", None), *args)
        given = inspect.signature(then).bind_partial(*args, **kwargs).arguments
        if given["output_measure"] is None:
            given["output_measure"] = _measure(query, given)
        given["d_in"] = _distance(query, given.get("d_in"))
        if "budget" not in given and query._d_out is None:
            raise InvalidArgument(
                "the query has no budget: give it one, as in query(epsilon=1.0), or split the "
                "Context's with split_evenly_over"
            )
        if "budget" not in given and given.get("delta") is not None:
            # The budget is then ε itself. A search for it would search for ρ at every step.
            given["budget"] = query._d_out[0] if isinstance(query._d_out, tuple) else query._d_out
        if "budget" in given:
            return query.new_with(chain=query._chain >> then(**given))
        solved = context.PartialChain(lambda budget: then(budget=budget, **given))  # type: ignore[no-untyped-call]
        return query.new_with(chain=query._chain >> solved)

    method.__doc__ = then.__doc__
    return method


def _measure(query: Any, given: dict[str, Any]) -> Measure:
    """Return the privacy measure under which to build a measurement for a `dp.Context` query.

    It is the Context's own, or if that has a δ, it may be pure DP or zCDP, which the Context then
    converts. `given` holds the caller's arguments.
    """
    measure: Measure = query._output_measure
    zcdp = zero_concentrated_divergence()
    if measure == approximate(zcdp):
        return zcdp
    if measure != approximate(max_divergence()) or given.get("delta") is not None:
        return measure
    if query._d_out is not None and query._d_out[1] == 0:
        return max_divergence()
    if "budget" in given:
        raise InvalidArgument(
            "in a Context with δ a budget could be ε or ρ: leave it out, or pass "
            "output_measure=dp.max_divergence() or dp.zero_concentrated_divergence()"
        )
    return zcdp


def _distance(query: Any, given: int | None) -> int:
    """Return how far apart neighbouring inputs are after the query's steps so far."""
    if isinstance(query._chain, context.PartialChain) or query._d_in is None:
        if given is None:
            raise InvalidArgument(
                "the query does not know how far apart its inputs are: pass d_in, or give the "
                "steps before this one all their arguments"
            )
        return given
    chained = isinstance(query._chain, Transformation)
    needed: int = stability(query._chain, query._d_in) if chained else query._d_in
    if given is not None and given < needed:
        raise InvalidArgument(
            f"d_in is {given}, but the Context's inputs are {needed} apart here: leave d_in out"
        )
    return needed if given is None else given
