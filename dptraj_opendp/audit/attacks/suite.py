"""Run every audit of this package's mechanism, under one false-alarm rate."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Final

from dptraj_opendp.audit.attacks.black_box import black_box_checks
from dptraj_opendp.audit.attacks.canary_game import canary_game
from dptraj_opendp.audit.attacks.claims import claims_checks
from dptraj_opendp.audit.attacks.real_noise import bypass_check, noise_checks, scale_checks
from dptraj_opendp.audit.attacks.replays.cases import cases
from dptraj_opendp.audit.attacks.replays.entry_points import Command
from dptraj_opendp.audit.attacks.replays.examine import ReplayCase, examine
from dptraj_opendp.audit.attacks.replays.schemas import legal_values
from dptraj_opendp.audit.attacks.running import Attack, coverage, run_all
from dptraj_opendp.audit.attacks.state import state_checks
from dptraj_opendp.audit.attacks.steps import sensitivity_checks
from dptraj_opendp.audit.attacks.subject import AuditedMechanism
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
from dptraj_opendp.synopsis.methods import METHODS, Method, as_method

DEFAULT_TRIALS: Final = 200_000
"""This is the default number of canaries (planted privacy units) in the game on each synopsis."""

MAX_CAP: Final = 50
"""This is the largest `max_trips_per_user` that an audit accepts."""

BUDGETS: Final = (1e-3, 1e3)
"""An audit accepts an ε or a ρ in this range."""

# These shares divide the false-alarm rate among the statistical checks. The exact ones need none.
CANARY_SHARE: Final = 0.7
"""This is the share of the audit's false-alarm rate that goes to the canary games on synopses."""

BLACK_BOX_SHARE: Final = 0.1
"""This is the share of the audit's false-alarm rate that goes to the games on synthetic tables."""

NOISE_SHARE: Final = 0.2
"""This is the share of the audit's false-alarm rate that goes to the tests of the noise."""

BLACK_BOX_RUNS: Final = 70
"""The distinguishing game on synthetic tables has at least this many runs on each input.

So many let a leak that shows in every run refute ε = 1, at the default false-alarm rate.
"""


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
        rho: The budget under zCDP, in place of `epsilon`.
        method: One method, by name or with its settings. By default each is audited in turn.
        order: How many cells the model looks back. By default each method chooses.
        privacy_unit: With "user", the games are played on users who are weighted and clipped.
        max_trips_per_user: Play on users with this cap, or with this K. Their traces are split.
        alpha: The most probability that any check finds a violation if the claim is true.
        trials: The canaries in the game on each synopsis: by default 200,000, or fewer where a
            canary costs more. The sensitivity search and the game on the output grow with it.
        command: Runs `dptraj` in this process with the arguments that it is given, and returns the
            standard output. Without it, replay from files stops at the synopsis.
        on_check: Is given each check as soon as it is done.

    Returns:
        Every check, and the largest lower bound on the loss of a composed synopsis.

    Raises:
        InvalidArgument: If an argument is wrong, or OpenDP's plugins are not enabled.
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
    weighted = privacy_unit == "user"
    methods = [as_method(each, order) for each in (METHODS if method is None else [method])]
    subjects = [AuditedMechanism(each, claim, cap, weighted) for each in methods]
    checks = run_all(list(attacks(subjects, alpha, trials, command)), on_check)
    names = [each.name + (f" (order {each.order})" if each.order else "") for each in methods]
    unit = "one trajectory" if cap is None else f"one user, with trips capped at {cap}"
    unit = "one user, weighted down and clipped" if weighted else unit
    subject = f"method {' and method '.join(names)}; the unit of the games is {unit}"
    bounds = [check.lower_bound for check in checks if check.name.endswith(COMPOSED)]
    return Report(
        subject=subject if command else f"{subject}; the command was not run",
        quantity=claim.quantity,
        claimed=claim.loss,
        delta=claim.delta,
        lower_bound=max(bounds, default=0.0),
        alpha=alpha,
        checks=checks,
    )


def attacks(
    subjects: list[AuditedMechanism], alpha: float, trials: int | None, command: Command | None
) -> Iterator[Attack]:
    """Yield the attacks of the whole audit: first the exact ones, and then the statistical ones."""
    pairs = min(max((trials or DEFAULT_TRIALS) // 5000, 40), 5000)
    deepest = max(subject.method.order or 2 for subject in subjects)
    yield Attack("sensitivity", partial(sensitivity_checks, deepest, pairs))
    yield Attack("every size", bypass_check)
    covered: set[str] = set()
    for case in cases(subjects, command):
        yield Attack(case.name, partial(_replayed, case, covered))
    if len(subjects) == len(METHODS):
        yield Attack("coverage", lambda: [coverage("kind of query", queries.KINDS.keys(), covered)])
        yield Attack("schemas", lambda: [coverage("value of a schema", legal_values(), covered)])
    yield Attack("state", state_checks)
    yield Attack("claims", claims_checks)

    # One more mechanism has the other kind of noise, and the other privacy unit.
    last = subjects[-1]
    other = Claim("rho", 0.5) if last.claim.pure else Claim("epsilon", 1.0)
    noisy = [*subjects, AuditedMechanism(last.method, other, None if last.unit == "user" else 2)]
    share = alpha * NOISE_SHARE / (len(noisy) + 1)
    yield Attack("every scale", partial(scale_checks, share))
    for subject in noisy:
        name = f"{subject.method.name}: {'Laplace' if subject.claim.pure else 'Gaussian'} noise"
        yield Attack(name, partial(noise_checks, name, subject, share), background=True)
    for subject in subjects:
        yield from _games(subject, trials, alpha / len(subjects))


def _replayed(case: ReplayCase, covered: set[str]) -> list[Check]:
    """Return the one check of a replayed case, and add what it covers to `covered`."""
    return [examine(case, covered)]


def _games(subject: AuditedMechanism, trials: int | None, alpha: float) -> Iterator[Attack]:
    """Yield the canary game on a mechanism, and the game on its output where that is affordable."""
    name, asked = subject.method.name, trials or 0
    if trials is None:
        cost = 2 ** max(subject.depth - 2, 0) * (1 + (subject.cap or 0) / 4 + 2 * subject.weighted)
        trials = round(DEFAULT_TRIALS / cost / (1 if subject.claim.pure else 2))
    # A longer game, or one of many small runs, is quicker with every core to itself.
    background = subject.claim.pure and trials <= DEFAULT_TRIALS
    game = partial(canary_game, subject, trials, alpha * CANARY_SHARE)
    yield Attack(f"{name}: canaries", game, background)
    # Replay has compared whole outputs, so the slow generator plays only in a long audit.
    runs = max(asked // 2500, BLACK_BOX_RUNS)
    if subject.paper or asked > DEFAULT_TRIALS:
        play = partial(black_box_checks, subject, runs, alpha * BLACK_BOX_SHARE)
        yield Attack(f"{name}: black box", play)
