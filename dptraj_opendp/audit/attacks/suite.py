"""Every audit of this package's mechanism, under one false-alarm rate."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Final

from dptraj_opendp.audit.attacks.black_box import black_box_checks
from dptraj_opendp.audit.attacks.canary_game import canary_game
from dptraj_opendp.audit.attacks.claims import claims_checks
from dptraj_opendp.audit.attacks.real_noise import noise_checks, passage_check, scale_checks
from dptraj_opendp.audit.attacks.replays.cases import cases
from dptraj_opendp.audit.attacks.replays.examine import Case, examine
from dptraj_opendp.audit.attacks.replays.routes import Command
from dptraj_opendp.audit.attacks.replays.schemas import legal_values
from dptraj_opendp.audit.attacks.running import Attack, coverage, run_all
from dptraj_opendp.audit.attacks.state import state_checks
from dptraj_opendp.audit.attacks.steps import sensitivity_checks
from dptraj_opendp.audit.attacks.subject import Subject
from dptraj_opendp.audit.results import (
    COMPOSED,
    DEFAULT_ALPHA,
    Check,
    Report,
    check_alpha,
    recorded,
)
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.claims import stated_claim
from dptraj_opendp.core import queries
from dptraj_opendp.core.errors import InvalidArgument, whole_number
from dptraj_opendp.core.ledger import Unit
from dptraj_opendp.core.plugins import require_features
from dptraj_opendp.synopsis.methods import METHODS, Method, Paper, as_method

DEFAULT_TRIALS: Final = 200_000
MAX_CAP: Final = 50
BUDGETS: Final = (1e-3, 1e3)

# The audit's alpha, divided among its statistical checks. The exact ones need none.
CANARY_SHARE: Final = 0.7
BLACK_BOX_SHARE: Final = 0.1
NOISE_SHARE: Final = 0.2

BLACK_BOX_RUNS: Final = 70
"""Enough for a leak that always shows to refute ε = 1, at the usual alpha."""


@recorded
def audit_dptraj(
    epsilon: float | None = None,
    *,
    delta: float | None = None,
    rho: float | None = None,
    method: Method | str | None = None,
    order: int | None = None,
    privacy_unit: Unit | None = None,
    max_trips_per_user: int | None = None,
    alpha: float = DEFAULT_ALPHA,
    trials: int | None = None,
    command: Callable[[Sequence[str]], str] | None = None,
    on_check: Callable[[Check], object] | None = None,
) -> Report:
    """Audit the installed mechanism on made-up data, as `dptraj audit` does.

    The budget and the cap are those of the games. Replay always covers both units and all three
    kinds of claim. It patches OpenDP while it runs: make no real release meanwhile.

    Args:
        epsilon: The budget, under pure DP. It is 1 if neither it nor `rho` is given.
        delta: With `epsilon`, the claim is (ε, δ)-DP.
        rho: The budget under zCDP, instead.
        method: One method, by name or with its settings. By default, each in turn.
        order: How many cells the model looks back. By default, as each method chooses.
        privacy_unit: With "user", the games are played on users who are weighed down and clipped.
        max_trips_per_user: Play on users with this cap, or with this K. Their traces are split.
        alpha: The most probability that any check finds a violation if the claim is true.
        trials: Canaries in the game on each synopsis. The search and the black box grow with it.
            By default 200,000, or fewer where a canary costs more.
        command: Runs `dptraj` in this process with the arguments that it is given, and returns
            the standard output. Without it, replay from files stops at the synopsis.
        on_check: Is given each check as soon as it is done.
    """
    require_features()
    claim = stated_claim(1.0 if epsilon is None and rho is None else epsilon, delta or 0.0, rho)
    if not BUDGETS[0] <= claim.loss <= BUDGETS[1]:
        raise InvalidArgument(
            f"an audit needs {claim.quantity} from {BUDGETS[0]:g} to {BUDGETS[1]:g}, "
            f"not {claim.loss:g}: no feasible game tells much beyond that"
        )
    alpha = check_alpha(alpha)
    trials = None if trials is None else whole_number("trials", trials, 100, 10**7)
    cap = max_trips_per_user
    cap = None if cap is None else whole_number("max_trips_per_user in an audit", cap, 1, MAX_CAP)
    if privacy_unit not in (None, "user") and (privacy_unit != "trajectory" or cap is not None):
        raise InvalidArgument(
            f"privacy_unit must be 'user', or 'trajectory' without a cap, not {privacy_unit!r:.40}"
        )
    weigh = privacy_unit == "user"
    methods = [as_method(each, order) for each in (METHODS if method is None else [method])]

    checks: list[Check] = []

    def keep(check: Check) -> None:
        checks.append(check)
        if on_check is not None:
            on_check(check)

    run_all(list(attacks(methods, claim, cap, alpha, trials, command, weigh)), keep)
    names = [each.name + (f" (order {each.order})" if each.order else "") for each in methods]
    unit = "one trajectory" if cap is None else f"one user, with trips capped at {cap}"
    if weigh:
        unit = "one user, weighed down and clipped"
    bounds = [check.lower_bound for check in checks if check.name.endswith(COMPOSED)]
    return Report(
        subject=f"method {' and method '.join(names)}; the unit of the games is {unit}"
        + ("" if command else "; the command was not run"),
        quantity=claim.quantity,
        claimed=claim.loss,
        delta=claim.delta,
        lower_bound=max(bounds, default=0.0),
        alpha=alpha,
        checks=tuple(checks),
    )


def attacks(
    methods: list[Method],
    claim: Claim,
    cap: int | None,
    alpha: float,
    trials: int | None,
    command: Command | None,
    weigh: bool = False,
) -> Iterator[Attack]:
    """The whole audit: first what is exact, then what is statistical."""
    pairs = min(max((trials or DEFAULT_TRIALS) // 5000, 40), 5000)
    deepest = max(each.order or 2 for each in methods)
    yield Attack("sensitivity", partial(sensitivity_checks, deepest, pairs))
    yield Attack("every size", passage_check)
    moved: set[str] = set()

    def replayed(case: Case) -> list[Check]:
        return [examine(case, moved)]

    for case in cases(methods, claim, cap, command, weigh):
        yield Attack(case.name, partial(replayed, case))
    if len(methods) == len(METHODS):
        yield Attack("coverage", lambda: [kinds_check(moved)])
        yield Attack("coverage of schemas", lambda: [schemas_check(moved)])
    yield Attack("state", state_checks)
    yield Attack("claims", claims_checks)

    subjects = [Subject(each, claim, cap, weigh) for each in methods]
    other = Claim("rho", 0.5) if subjects[0].pure else Claim("epsilon", 1.0)
    noisy = [*subjects, Subject(methods[-1], other, None if cap else 2)]
    share = alpha * NOISE_SHARE / (len(noisy) + 1)
    yield Attack("every scale", partial(scale_checks, share))
    for subject in noisy:
        name = f"{subject.method.name}: {'Laplace' if subject.pure else 'Gaussian'} noise"
        yield Attack(name, partial(noise_checks, subject, share), aside=True)
    for subject in subjects:
        yield from _games(subject, trials, alpha / len(subjects))


def _games(subject: Subject, trials: int | None, alpha: float) -> Iterator[Attack]:
    name, asked = subject.method.name, trials or 0
    if trials is None:
        cost = 2 ** max(subject.depth - 2, 0) * (1 + (subject.cap or 0) / 4 + 2 * subject.weigh)
        trials = round(DEFAULT_TRIALS / cost / (1 if subject.pure else 2))
    # A longer game, or one of many small runs, is quicker with every core to itself.
    aside = subject.pure and trials <= DEFAULT_TRIALS
    game = partial(canary_game, subject, trials, alpha * CANARY_SHARE)
    yield Attack(f"{name}: canaries", game, aside)
    # Replay has compared whole outputs, so the slow generator plays only in a long audit.
    runs = max(asked // 2500, BLACK_BOX_RUNS)
    if isinstance(subject.method, Paper) or asked > DEFAULT_TRIALS:
        play = partial(black_box_checks, subject, runs, alpha * BLACK_BOX_SHARE)
        yield Attack(f"{name}: black box", play)


def kinds_check(moved: set[str]) -> Check:
    """Replay must have seen every kind of query move between neighbours."""
    missing = sorted(set(queries.KINDS) - moved)
    event = f"replay saw all {len(queries.KINDS)} kinds move between neighbours"
    if missing:
        event = f"uncovered, since no replayed release asks it of any trip: {', '.join(missing)}"
    power = "Could have seen any kind of query that a synopsis may hold and replay does not reach."
    return coverage("coverage: every kind of query", not missing, event, power)


def schemas_check(seen: set[str]) -> Check:
    """Replay must have read under every value that a field of a schema may take."""
    legal = legal_values()
    event = f"replay read under all {len(legal)} values"
    if missing := sorted(legal - seen):
        event = f"uncovered, since no replayed schema has them: {'; '.join(missing)}"
    power = "Could have seen any choice in a schema that replay does not reach."
    return coverage("coverage: every value of a schema", not missing, event, power)
