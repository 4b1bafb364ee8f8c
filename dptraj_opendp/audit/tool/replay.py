"""Record a whole adaptive run on one input, and replay it on a neighbour with the noise frozen.

A mechanism that is private by composition sees its data only through noisy answers. With those
frozen it must ask the same queries and give the same output, and what the samplers' own maps
charge for the moves of the exact values must add up to no more than the claim.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, Final, NamedTuple, TypeVar

import attrs
from opendp.mod import Measurement

from dptraj_opendp.audit.results import SYMBOLS, Check, Witness, recorded
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.claims import call, claim_of
from dptraj_opendp.audit.tool.distances import fingerprint
from dptraj_opendp.audit.tool.search.neighbours import admits
from dptraj_opendp.audit.tool.tape import Deck, Draw, Tape, intercepted
from dptraj_opendp.audit.tool.witnesses import brief, difference, last_line, shrink_pair
from dptraj_opendp.core.errors import InvalidArgument, whole_number
from dptraj_opendp.core.ledger import Ledger

D = TypeVar("D")

ROUNDING: Final = 1e-12
"""The relative error that adding up losses in floats may bring."""


class Recording(NamedTuple):
    """A run with real noise."""

    draws: list[Draw]
    output: Any
    fingerprint: Hashable


class Finding(NamedTuple):
    """The loss along one replay. `fault` marks a breach that the loss alone does not show."""

    loss: float
    event: str
    fault: bool = False


@recorded
def audit_replay(
    build: Callable[[], Measurement | Callable[[D], Any]],
    first: D,
    second: D,
    *,
    d_in: float = 1,
    epsilon: float | None = None,
    rho: float | None = None,
    trials: int = 5,
    name: str = "replay",
) -> Check:
    """Check a mechanism that is a composition of Laplace or Gaussian queries, exactly.

    All of its randomness must come from this package's measurements or from OpenDP's
    `make_laplace`, `make_gaussian`, `make_geometric` or `make_noise`. Mechanisms that are private
    for a subtler reason, such as the sparse vector technique, fail here: use `audit_game`.
    Nothing else in the process may make a real release meanwhile.

    Args:
        build: Constructs the measurement or function, noise and all, when called.
        first, second: Neighbouring inputs. That they are `d_in` apart is taken on trust.
        d_in: Their distance, for a measurement's privacy map.
        epsilon, rho: The claim. By default, what a measurement's privacy map says.
        trials: Recordings of each input, each of which may take another adaptive path.
        name: What the result is called.

    Returns:
        The costliest replay. The witness of a violation leaves out the shared records that it does
        not need, and names the query or the part of the output that is at fault.

    Raises:
        InvalidArgument: If an argument is wrong, the mechanism has other randomness, or a part of
            its output cannot be compared.
    """
    if isinstance(build, Measurement) or not callable(build):
        raise InvalidArgument(
            "replay must watch the mechanism being built: pass a function that constructs it"
        )
    trials = whole_number("trials", trials, 1, 10**6)
    findings = []
    with intercepted() as deck:
        mechanism = build()
        claim = claim_of(mechanism, d_in, epsilon, 0.0, rho)
        for data, neighbour in [(first, second), (second, first)] * trials:
            recording = record(deck, mechanism, data)
            if claim.quantity == "epsilon" and not all(draw.pure for draw in recording.draws):
                raise InvalidArgument("Gaussian noise has no pure ε to add up: state rho instead")
            if replay(deck, mechanism, data, recording, claim, strict=True)[0].fault:
                raise InvalidArgument(
                    "the mechanism has randomness that replay cannot freeze: construct its noise "
                    "inside build, seed any other randomness, or use audit_game"
                )
            finding, _ = replay(deck, mechanism, neighbour, recording, claim, strict=True)
            findings.append((finding, (brief(data), brief(neighbour))))
            if not _holds(finding, claim):
                findings[-1] = _shrunk(deck, mechanism, (data, neighbour), claim, finding)
                break
    return summarize(name, claim, findings)


def _holds(finding: Finding, claim: Claim) -> bool:
    return not finding.fault and finding.loss <= claim.loss * (1 + ROUNDING)


def _shrunk(
    deck: Deck, mechanism: Any, pair: tuple[Any, Any], claim: Claim, finding: Finding
) -> tuple[Finding, tuple[str, str]]:
    """Return a smaller pair that costs as much, for the same reason but for its numbers."""
    events, reason = [finding.event], re.sub(r"[\d.,]", "", finding.event)

    def fails(first: object, second: object) -> bool:
        with suppress(Exception):  # A smaller input need not suit the mechanism.
            recording = record(deck, mechanism, first)
            found, _ = replay(deck, mechanism, second, recording, claim, strict=True)
            alike = found.loss >= finding.loss and re.sub(r"[\d.,]", "", found.event) == reason
            if alike and admits(mechanism, first) and admits(mechanism, second):
                events.append(found.event)
                return True
        return False

    first, second = shrink_pair(pair, fails, attempts=40)
    return finding._replace(event=events[-1]), (brief(first), brief(second))


def record(deck: Deck, mechanism: Any, data: object) -> Recording:
    """Run once with real noise. A release of this package names its queries in its ledger."""
    deck.tape = tape = Tape()
    output = call(mechanism, data)
    ledger = getattr(getattr(output, "synopsis", output), "ledger", None)
    if isinstance(ledger, Ledger) and len(ledger.entries) == len(tape.draws):
        named = zip(tape.draws, ledger.entries, strict=True)
        tape.draws = [attrs.evolve(draw, name=f"'{entry.query}'") for draw, entry in named]
    return Recording(tape.draws, output, fingerprint(output))


def replay(
    deck: Deck, mechanism: Any, data: Any, recording: Recording, claim: Claim, strict: bool = False
) -> tuple[Finding, list[float]]:
    """Run again on `data` with the recorded answers. Also gives each query's distance.

    With `strict`, outputs that are equal must also have the same types and order of keys.
    """
    deck.tape = tape = Tape(recording.draws)
    try:
        output = call(mechanism, data)
    except Exception as error:
        breach = tape.divergence or f"only the second input raises: {last_line(error)}"
    else:
        breach = tape.divergence or ""
        if not breach and len(tape.draws) < len(recording.draws):
            breach = f"{len(recording.draws)} queries are asked, and then {len(tape.draws)}"
        if not breach and ((changed := fingerprint(output) != recording.fingerprint) or strict):
            where = difference(recording.output, output) or ("output" if changed else "")
            breach = where and f"the outputs differ in {where}, with every noisy answer the same"
    if breach:
        stopped = recording.draws[len(tape.draws) : len(tape.draws) + 1]
        where = "".join(f"; the replay stops before {draw.name}" for draw in stopped if draw.name)
        return Finding(math.inf, breach + where, True), []
    moves = [old.distance(new) for old, new in zip(recording.draws, tape.draws, strict=True)]
    costs = [
        draw.loss(move) ** 2 / 2 if draw.pure and claim.quantity == "rho" else draw.loss(move)
        for draw, move in zip(tape.draws, moves, strict=True)
    ]
    loss = math.fsum(costs)
    event = f"the moves of {len(moves)} queries cost {SYMBOLS[claim.quantity]} = {loss:.10g}"
    if loss:
        at = costs.index(max(costs))
        event += f"; query {at + 1} moves by {moves[at]:.6g} and costs most, {costs[at]:.6g}"
        event += recording.draws[at].name and f": {recording.draws[at].name}"
    return Finding(loss, event), moves


def summarize(name: str, claim: Claim, findings: list[tuple[Finding, tuple[str, str]]]) -> Check:
    """The worst of several replays, each with its neighbours, as a check."""
    worst, neighbours = max(findings, key=lambda pair: (pair[0].fault, pair[0].loss))
    return Check(
        name=name,
        kind="replay",
        quantity=claim.quantity,
        claimed=claim.loss,
        lower_bound=worst.loss,
        trials=len(findings),
        power=(
            f"Could have seen any excess, or any leak around the noise, in these {len(findings)} "
            "replays. It takes the samplers on trust."
        ),
        witness=Witness(neighbours, worst.event),
        passed=_holds(worst, claim),
    )
