"""The distinguishing game on a synopsis: many canaries a run, each included by a fair coin."""

from __future__ import annotations

import math
from collections import defaultdict
from statistics import mode
from typing import Final, NamedTuple

import numpy as np
from scipy.special import expit, logit

from dptraj_opendp.audit.attacks.canaries import Evidence, Strip
from dptraj_opendp.audit.attacks.subject import Subject
from dptraj_opendp.audit.results import COMPOSED, Check, Quantity, Witness, game_power
from dptraj_opendp.audit.tool import bounds
from dptraj_opendp.audit.tool.events import trade_off
from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.grid import Floats, Mask
from dptraj_opendp.core.runtime import cores, threaded_map

COMPOSED_SHARE: Final = 0.75
"""Of the game's alpha. Query j gets 1 / (j (j + 1)) of the rest, however many there are."""

RUN_SIZE: Final = 20_000
ZCDP_RUNS: Final = 600


class Round(NamedTuple):
    """One run as one query saw it, or all together: the coins, the evidence, the loss declared."""

    query: str
    present: Mask
    evidence: Evidence
    loss: float


def canary_game(subject: Subject, trials: int, alpha: float) -> list[Check]:
    """A check of the composed synopsis against the budget, then of each query against its entry."""
    # A run's work doubles with each order and grows with the cap: keep its memory level.
    most = max(RUN_SIZE // 2 ** max(subject.depth - 2, 0) // subject.trips, 10)
    runs = math.ceil(trials / most)
    if not subject.pure:
        # Choosing its bounds makes a run on weighted users several times as dear.
        many = max(ZCDP_RUNS, trials // 150) // (4 if subject.weigh else 1)
        runs = max(runs, min(trials // 20, many))
    strip = Strip(subject, math.ceil(trials / runs))

    def play(_: int) -> list[Round]:
        present = np.random.default_rng().random(strip.size) < 0.5
        synopsis = subject.release(strip.grid, strip.data(present))
        rounds = [
            Round(entry.query, present, strip.evidence(answer, entry.scale), entry.loss)
            for answer, entry in zip(synopsis.answers, synopsis.ledger.entries, strict=False)
        ]
        total = Evidence(*np.sum([each.evidence for each in rounds], axis=0))
        return [Round(COMPOSED, present, total, subject.claim.loss), *rounds]

    played: defaultdict[int, list[Round]] = defaultdict(list)
    for done, rounds in enumerate(threaded_map(play, range(runs), min(cores(), 8)), start=1):
        for place, each in enumerate(rounds):
            played[place].append(each)
        runtime.report("audit", done, runs)
    checks = [_judge(COMPOSED, strip, played.pop(0), runs, alpha * COMPOSED_SHARE)]
    for place, rounds in played.items():
        # A histogram in which the canaries share counts gives nothing to play on.
        if np.mean([each.evidence.ceiling > 0 for each in rounds]) > 0.05:
            name = f"query {place}, {mode(each.query for each in rounds)}"
            share = (1 - COMPOSED_SHARE) / (place * (place + 1))
            checks.append(_judge(name, strip, rounds, runs, alpha * share))
    return checks


def _judge(name: str, strip: Strip, rounds: list[Round], runs: int, alpha: float) -> Check:
    subject, claimed = strip.subject, max(each.loss for each in rounds)
    # Under (ε, δ) the whole has that claim, and each query has a ρ in the ledger.
    delta = subject.claim.delta if name == COMPOSED else 0.0
    quantity: Quantity = "epsilon" if subject.pure or delta else "rho"
    present = np.stack([each.present for each in rounds])
    score, ceiling = np.stack([each.evidence for each in rounds], axis=1)
    if delta:
        # Few runs bound only rates that are not rare, so guesses start one deviation out.
        threshold = math.sqrt(2 * float(ceiling.mean()))
    elif quantity == "rho":
        # At 0.6 deviations, three outcomes keep the most of a Gaussian's divergence.
        threshold = 0.6 * math.sqrt(2 * claimed)
    elif name == COMPOSED:
        threshold = _best_threshold(np.abs(score).ravel(), alpha)
    else:
        threshold = 0.99 * float(ceiling.max())
    guessed = (np.abs(score) >= threshold) & (score != 0)
    right = guessed & ((score > 0) == present)
    if not subject.pure:
        # A run that did not ask this query abstained on every canary.
        rates = np.zeros((2, runs))
        rates[:, : len(rounds)] = right.mean(axis=1), (guessed & ~right).mean(axis=1)
        if delta:
            bound, visible = _approximate_bound(subject.claim, rates[0], rates[1], alpha), claimed
        else:
            bound = bounds.many_runs_bound(claimed, rates[0], rates[1], alpha)
            visible = 0.8 * float(ceiling.mean())
    else:
        bound = bounds.one_run_bound(claimed, int(right.sum()), int(guessed.sum()), alpha)
        visible = _expected_epsilon(np.abs(score[guessed]))
    # An attack that sees part of the loss needs that much more of it to find a violation.
    detectable = bound.detectable * max(claimed / visible, 1) if visible else math.inf
    return Check(
        name=f"{strip.subject.method.name}: {name}",
        kind="game",
        quantity=quantity,
        claimed=claimed,
        lower_bound=bound.lower,
        delta=delta,
        alpha=alpha,
        trials=present.size,
        detectable=detectable,
        power=game_power(quantity, detectable, "from noise that is too small throughout"),
        witness=Witness(
            strip.neighbours(),
            f"log-odds beyond ±{threshold:.4g} in the canary's own counts: {right.sum():,} of "
            f"{guessed.sum():,} guesses were right, in {len(rounds):,} runs",
        ),
        passed=bound.lower <= claimed,
        trade_off=trade_off(score[present].round(12), score[~present].round(12)),
    )


def _approximate_bound(
    claim: bounds.Claim, right: Floats, wrong: Floats, alpha: float
) -> bounds.Bound:
    """Flipping a coin swaps right and wrong, so (ε, δ)-DP has right ≤ e^ε wrong + δ on average."""
    low = bounds.mean_at_least(right, alpha / 2) - claim.delta
    high = 1 - bounds.mean_at_least(1 - wrong, alpha / 2)
    # The share of the canaries that must move from wrong to right before the bound passes ε.
    needed = high - (low + high) * float(expit(-claim.loss))
    better, worse = float(right.mean()) + needed, float(wrong.mean()) - needed
    detectable = math.log(better / worse) if min(better, worse) > 0 else math.inf
    return bounds.Bound(math.log(low / high) if low > high else 0.0, detectable)


def _expected_epsilon(strength: Floats) -> float:
    """What guesses with these log-odds would show of ε, if there were enough of them."""
    return float(-logit(expit(-strength).mean())) if len(strength) else 0.0


def _best_threshold(strength: Floats, alpha: float) -> float:
    """The threshold with the best bound if the ledger is true. The coins have no say in it."""
    strength = np.sort(strength)[::-1]
    thresholds = np.unique(strength[np.geomspace(1, len(strength), 200).astype(int) - 1])
    thresholds *= 1 - 1e-9
    guesses = np.searchsorted(-strength, -thresholds, side="right")
    expected = np.cumsum(expit(strength))[guesses - 1]
    return float(thresholds[np.argmax(bounds.one_run_epsilon(expected, guesses, alpha))])
