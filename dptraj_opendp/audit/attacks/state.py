"""Look for state that survives one release and changes the next on the same data object."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Final

import attrs
import polars as pl

from dptraj_opendp import api, io
from dptraj_opendp.audit.attacks.replays.data_sets import DataSet, random_traces, scaled_to
from dptraj_opendp.audit.attacks.replays.examine import count_fault
from dptraj_opendp.audit.attacks.replays.layouts import as_table
from dptraj_opendp.audit.attacks.replays.substitutes import simulated_noise
from dptraj_opendp.audit.attacks.running import coverage
from dptraj_opendp.audit.attacks.subject import CITY, SPLIT_GAP, Arguments
from dptraj_opendp.audit.results import Check
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.interceptor import NoiseInterceptor
from dptraj_opendp.audit.tool.replay import ReplayResult, record, replay, summarize
from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.releases import flow
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.synopsis.methods import Fitted, Paper
from dptraj_opendp.synopsis.value import Synopsis

_NO_LOSS: Final = Claim("epsilon", 0.0)
"""This is the claim ε = 0, since an earlier release must have no effect at all on a later one."""

_USUAL: Final[Arguments] = {
    "box": CITY,
    "epsilon": 9.0,
    "grid": 3,
    "method": Paper(order=1),
    "max_trips_per_user": 3,
    "split_gap": SPLIT_GAP,
    "period": "2023-11-16/2023-11-27",
}
"""These are the settings of the release that must come out the same after any earlier release."""
_CHANGES: Final[tuple[Arguments, ...]] = (
    {"box": Box(11.0, 47.0, 11.04, 47.06)},
    {"epsilon": 1.0},
    {"delta": 1e-9},
    {"epsilon": None, "rho": 0.1},
    {"grid": (3, 4)},
    {"method": Fitted(order=1)},
    {"max_trips_per_user": 1},
    {"split_gap": 2 * SPLIT_GAP},
    {"detail": True},
    {"times": "day"},
    {"timezone": "Asia/Tokyo"},
    {"privacy_unit": "user"},
    {"period": "2023-11-15/2023-11-20"},
    {"label": "another"},
)
"""These are the ways in which an earlier release's settings differ, one for each field of a `Plan`.

Each is tried before the same later release, to look for state that survives between the two.
"""


def state_checks() -> Iterator[Check]:
    """Check that a release is unaffected by an earlier release from the same data object.

    The earlier release differs in each field of the plan in turn.
    """
    varied = {name for change in _CHANGES for name in change}
    yield coverage("field of a plan", attrs.fields_dict(Plan).keys(), varied)
    # `synthesize` also runs the generator, which is slow for these three fields.
    quick = [change for change in _CHANGES if not change.keys() & {"method", "detail", "times"}]
    for kind, changes in (("table", quick), ("shards", _CHANGES)):
        with simulated_noise() as drawn:
            results = list(_after_another(drawn, kind == "shards", changes))
        yield summarize(f"state: a second release from the same {kind}", _NO_LOSS, results)


def _release(plan: Plan, data: object) -> Synopsis:
    """Make a release: through `synthesize` from a table, or through the measurement from shards."""
    if isinstance(data, pl.DataFrame):
        return api.synthesize(data, size=0, **attrs.asdict(plan, recurse=False)).synopsis
    return flow.release(plan.measurement(), data)


def _after_another(
    drawn: NoiseInterceptor, sharded: bool, changes: Sequence[Arguments]
) -> Iterator[ReplayResult]:
    """Yield, for each of `changes`, whether an earlier release with it alters a later release.

    The later release is recorded on a fresh table, or on fresh shards if `sharded`. It is then
    replayed with the same noise on an object that the earlier release has used.
    """
    data, usual = DataSet("", scaled_to(random_traces(120).trips, CITY)), Plan(**_USUAL)

    def new() -> object:
        table = as_table(data.trips, numbers=True)
        return io.from_table(table, by_user=True, keep_times=True).data if sharded else table

    alone = record(drawn, partial(_release, usual), new())
    miscount = count_fault(usual, alone.output, data, alone.draws)
    for change in changes:
        changed, used = attrs.evolve(usual, **change), new()
        earlier = record(drawn, partial(_release, changed), used)
        result = replay(drawn, partial(_release, usual), used, alone, _NO_LOSS)
        moved = "the exact counts differ" if any(result.moves) else miscount
        fault = result.event if result.fault else moved
        # What is cached by the data's content reaches a new object too. Only a recount shows that.
        fault = fault or count_fault(changed, earlier.output, data, earlier.draws)
        event = fault or "the queries, the counts and the synopsis are the same"
        inputs = "a release from a new object", f"the same after a release with {change}"
        yield ReplayResult(math.inf if fault else 0.0, event, bool(fault), inputs)
