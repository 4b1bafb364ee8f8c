"""Look for state that survives one release and changes the next on the same data object."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, Final

import attrs

from dptraj_opendp import api, io
from dptraj_opendp.audit.attacks.replays.cases import CITY
from dptraj_opendp.audit.attacks.replays.crowds import Crowd, laid_over, town
from dptraj_opendp.audit.attacks.replays.examine import count_fault
from dptraj_opendp.audit.attacks.replays.layouts import as_table
from dptraj_opendp.audit.attacks.replays.stand_ins import made_up_noise
from dptraj_opendp.audit.attacks.running import coverage
from dptraj_opendp.audit.attacks.subject import SPLIT_GAP
from dptraj_opendp.audit.results import Check
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.replay import Finding, record, replay, summarize
from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.releases import flow
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.synopsis.methods import Fitted, Paper
from dptraj_opendp.synopsis.value import Synopsis

_FIRST: Final[dict[str, Any]] = {
    "box": CITY,
    "epsilon": 9.0,
    "grid": 3,
    "method": Paper(order=1),
    "max_trips_per_user": 3,
    "split_gap": SPLIT_GAP,
    "period": "2023-11-16/2023-11-27",
}
_CHANGES: Final[tuple[dict[str, Any], ...]] = (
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
"""Each makes the plan of a second release from that of the first."""


def state_checks() -> Iterator[Check]:
    """Release twice from one object, varying each field of the plan, and compare with a new one."""
    missing = sorted(attrs.fields_dict(Plan).keys() - {name for each in _CHANGES for name in each})
    event = f"never varied: {', '.join(missing)}" if missing else "every field of a plan was varied"
    power = "Could have seen any field of a plan that no second release changes."
    yield coverage("coverage: every field of a plan", not missing, event, power)

    made = town(120)
    crowd = made._replace(trips=laid_over(made.trips, CITY))

    def table() -> object:
        return as_table(crowd.trips, numbers=True)

    def shards() -> object:
        return io.from_table(table(), by_user=True, keep_times=True).data

    def call(settings: dict[str, Any], data: object) -> Synopsis:
        return api.synthesize(data, size=0, **settings).synopsis

    def measure(settings: dict[str, Any], data: object) -> Synopsis:
        return flow.release(Plan(**settings).measurement(), data)

    # The call also runs the generator, which is slow for these three.
    quick = [change for change in _CHANGES if not change.keys() & {"method", "detail", "times"}]
    for name, run, fresh, changes in (
        ("table", call, table, quick),
        ("shards", measure, shards, _CHANGES),
    ):
        findings = [_after_another(run, fresh, crowd, change) for change in changes]
        inputs = [(f"{each} on a new object", "the same after another release") for each in changes]
        pairs = list(zip(findings, inputs, strict=True))
        yield summarize(
            f"state: a second release from the same {name}", Claim("epsilon", 0.0), pairs
        )


def _after_another(
    run: Callable[[dict[str, Any], object], Synopsis],
    fresh: Callable[[], object],
    crowd: Crowd,
    change: dict[str, Any],
) -> Finding:
    second, shared = _FIRST | change, fresh()
    with made_up_noise() as deck:
        alone = record(deck, lambda data: run(second, data), fresh())
        first = record(deck, lambda data: run(_FIRST, data), shared)
        claim = Claim("epsilon", 0.0)
        finding, moves = replay(deck, lambda data: run(second, data), shared, alone, claim)
    # What is kept by the data's content also reaches a new object, and only a recount shows that.
    faults = (
        count_fault(Plan(**settings), each.output, crowd, each.draws)
        for settings, each in ((second, alone), (_FIRST, first))
    )
    event = finding.event if finding.fault else "the exact counts differ" if any(moves) else None
    if event := event or next(filter(None, faults), None):
        return Finding(math.inf, event, True)
    return Finding(0.0, "the queries, the counts and the synopsis are the same")
