"""Play the distinguishing game on a synopsis, with many canaries that each a fair coin includes."""

from __future__ import annotations

import math
from collections import defaultdict
from statistics import mode
from typing import Final, NamedTuple

import attrs
import numpy as np
from scipy.special import expit, logit

from dptraj_opendp.audit.attacks.canaries import CanaryEvidence, CanaryGrid
from dptraj_opendp.audit.attacks.subject import AuditedMechanism
from dptraj_opendp.audit.results import COMPOSED, Check, Witness, game_power
from dptraj_opendp.audit.tool import bounds
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.events import trade_off
from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.grid import Floats, Mask
from dptraj_opendp.core.runtime import cores, threaded_map
from dptraj_opendp.releases.flow import release

COMPOSED_SHARE: Final = 0.75
"""This is the share of the canary game's false-alarm rate that goes to all queries taken together.

Query j gets 1 / (j (j + 1)) of the rest, however many queries there are.
"""

RUN_SIZE: Final = 20_000
"""One audited release holds at most this many canaries (planted privacy units)."""
ZCDP_RUNS: Final = 600
"""The canary game makes about this many releases if the noise is Gaussian.

Its bound for zCDP and (ε, δ)-DP treats only whole releases as independent, and not canaries.
"""


class QueryRun(NamedTuple):
    """This holds the evidence on the canaries from one query of one release, or from all queries.

    `present` marks the canaries that were in the data, and `loss` is the declared ε or ρ.
    """

    query: str
    present: Mask
    evidence: CanaryEvidence
    loss: float


def canary_game(subject: AuditedMechanism, trials: int, alpha: float) -> list[Check]:
    """Bound a synopsis's privacy loss by guessing which planted units (canaries) it counted.

    All queries together are checked against the budget, and each query against its ledger entry.
    `trials` is the number of canaries over all releases.
    """
    # A run's work doubles with each order and grows with the cap: keep its memory level.
    most = max(RUN_SIZE // 2 ** max(subject.depth - 2, 0) // subject.trips, 10)
    runs = math.ceil(trials / most)
    if not subject.claim.pure:
        # Choosing its bounds makes a run on weighted users several times as dear.
        many = max(ZCDP_RUNS, trials // 150) // (4 if subject.weighted else 1)
        runs = max(runs, min(trials // 20, many))
    # The paper's tree grows only along routes that many units share.
    canaries = CanaryGrid(subject, math.ceil(trials / runs), background=24 if subject.paper else 4)
    plan = subject.plan(canaries.grid)

    def play(_: int) -> list[QueryRun]:
        """Release a random half of the canaries, and return the evidence in all and by query."""
        present = np.random.default_rng().random(canaries.size) < 0.5
        # Each run builds its own measurement, since threads cannot share OpenDP's filter.
        synopsis = release(plan.measurement(), canaries.data(present))
        rounds = [
            QueryRun(entry.query, present, canaries.evidence(answer, entry.scale), entry.loss)
            for answer, entry in zip(synopsis.answers, synopsis.ledger.entries, strict=False)
        ]
        total = CanaryEvidence(*np.sum([each.evidence for each in rounds], axis=0))
        return [QueryRun(COMPOSED, present, total, subject.claim.loss), *rounds]

    played: defaultdict[int, list[QueryRun]] = defaultdict(list)
    for done, rounds in enumerate(threaded_map(play, range(runs), min(cores(), 8)), start=1):
        for place, each in enumerate(rounds):
            played[place].append(each)
        runtime.report("audit", done, runs)
    checks = [_judge(COMPOSED, canaries, played.pop(0), runs, alpha * COMPOSED_SHARE)]
    for place, rounds in played.items():
        # A histogram in which the canaries share counts gives nothing to play on.
        if np.mean([each.evidence.ceiling > 0 for each in rounds]) > 0.05:
            name = f"query {place}, {mode(each.query for each in rounds)}"
            share = (1 - COMPOSED_SHARE) / (place * (place + 1))
            checks.append(_judge(name, canaries, rounds, runs, alpha * share))
    return checks


def _judge(
    name: str, canaries: CanaryGrid, rounds: list[QueryRun], runs: int, alpha: float
) -> Check:
    """Guess which canaries were in the data, and bound the privacy loss by the right guesses."""
    subject, claimed = canaries.subject, max(each.loss for each in rounds)
    # Under (ε, δ) the whole has that claim, and each query has a ρ in the ledger.
    delta = subject.claim.delta if name == COMPOSED else 0.0
    claim = Claim("epsilon" if subject.claim.pure or delta else "rho", claimed, delta)
    present = np.stack([each.present for each in rounds])
    score, ceiling = np.stack([each.evidence for each in rounds], axis=1)
    if delta:
        # Few runs bound only rates that are not rare, so guesses start one deviation out.
        threshold = math.sqrt(2 * float(ceiling.mean()))
    elif claim.quantity == "rho":
        # At 0.6 deviations, three outcomes keep the most of a Gaussian's divergence.
        threshold = 0.6 * math.sqrt(2 * claimed)
    elif name == COMPOSED:
        threshold = _best_threshold(np.abs(score).ravel(), alpha)
    else:
        threshold = 0.99 * float(ceiling.max())
    guessed = (np.abs(score) >= threshold) & (score != 0)
    right = guessed & ((score > 0) == present)
    if claim.pure:
        bound = bounds.one_run_bound(claimed, int(right.sum()), int(guessed.sum()), alpha)
        visible = _expected_epsilon(np.abs(score[guessed]))
    else:
        # A run that did not ask this query abstained on every canary.
        rates = np.zeros((2, runs))
        rates[:, : len(rounds)] = right.mean(axis=1), (guessed & ~right).mean(axis=1)
        bound = bounds.many_runs_bound(claim, rates[0], rates[1], alpha)
        visible = claimed if delta else 0.8 * float(ceiling.mean())
    # An attack that sees part of the loss needs that much more of it to find a violation.
    detectable = bound.detectable * max(claimed / visible, 1) if visible else math.inf
    guesses = f"{right.sum():,} of {guessed.sum():,} guesses were right, in {len(rounds):,} runs"
    event = f"log-odds beyond ±{threshold:.4g} in the canary's own counts: {guesses}"
    power = game_power(claim.quantity, detectable, "from noise that is too small throughout")
    name, witness = f"{subject.method.name}: {name}", Witness(canaries.neighbours(), event)
    check = claim.check(name, "game", bound.lower, witness, power, present.size)
    points = trade_off(score[present].round(12), score[~present].round(12))
    return attrs.evolve(check, alpha=alpha, detectable=detectable, trade_off=points)


def _expected_epsilon(strength: Floats) -> float:
    """Return the ε that guesses with these log-odds would show, if there were enough of them."""
    return float(-logit(expit(-strength).mean())) if len(strength) else 0.0


def _best_threshold(strength: Floats, alpha: float) -> float:
    """Return the log-odds above which guessing at canaries should give the best bound on ε.

    `strength` holds each canary's absolute log-odds, assuming that the ledger is true. The choice
    does not look at which canaries were in the data, so it costs none of `alpha`.
    """
    strength = np.sort(strength)[::-1]
    thresholds = np.unique(strength[np.geomspace(1, len(strength), 200).astype(int) - 1])
    thresholds *= 1 - 1e-9
    guesses = np.searchsorted(-strength, -thresholds, side="right")
    expected = np.cumsum(expit(strength))[guesses - 1]
    return float(thresholds[np.argmax(bounds.one_run_epsilon(expected, guesses, alpha))])
