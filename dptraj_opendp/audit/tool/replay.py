"""Record a whole adaptive run on one input, and replay it on a neighbour with the noise frozen.

A mechanism that is private by composition sees its data only through noisy answers. With those
frozen it must ask the same queries and give the same output, and what the samplers' own maps
charge for the moves of the exact values must add up to no more than the claim.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, Final, NamedTuple, TypeVar

import attrs
from opendp.mod import Measurement

from dptraj_opendp.audit.results import SYMBOLS, Check, Witness, recorded
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.audit.tool.claims import Mechanism, call, claim_of
from dptraj_opendp.audit.tool.distances import fingerprint
from dptraj_opendp.audit.tool.interceptor import NoiseDraw, NoiseInterceptor, intercepted
from dptraj_opendp.audit.tool.search.neighbours import admits
from dptraj_opendp.audit.tool.witnesses import Pair, brief, difference, last_line, shrink_pair
from dptraj_opendp.core.errors import InvalidArgument, whole_number
from dptraj_opendp.core.ledger import Ledger

D = TypeVar("D")

ROUNDING: Final = 1e-12
"""This is the relative error that is tolerated when privacy losses are added up in floats."""


class Recording(NamedTuple):
    """A recording holds the noise draws of one run of a mechanism, and its output.

    `fingerprint` is a hashable copy of the output's content, to compare replays with.
    """

    draws: list[NoiseDraw]
    output: Any
    fingerprint: Hashable


class ReplayResult(NamedTuple):
    """A result gives the privacy loss along one replay, and says in `event` where it came from.

    Attributes:
        fault: Whether the replay is a violation whatever its loss.
        inputs: The recorded input and the replayed one, in words.
        moves: For each query, the distance between its exact values on the two inputs.
    """

    loss: float
    event: str
    fault: bool = False
    inputs: tuple[str, str] = ("", "")
    moves: Sequence[float] = ()

    def holds(self, claim: Claim) -> bool:
        """Return whether the replay is consistent with the claim."""
        return not self.fault and self.loss <= claim.loss * (1 + ROUNDING)


@recorded
def audit_replay(
    build: Callable[[], Measurement | Callable[[D], object]],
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
        build: Constructs the measurement or function, noise and all, when it is called.
        first: An input.
        second: A neighbour of `first`. That they are `d_in` apart is taken on trust.
        d_in: The inputs' distance, for a measurement's privacy map.
        epsilon: The claimed ε. By default, the claim is what a measurement's privacy map says.
        rho: The claimed ρ under zCDP, in place of `epsilon`.
        trials: The recordings of each input, each of which may take another adaptive path.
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
    results = []
    with intercepted() as interceptor:
        mechanism = build()
        claim = claim_of(mechanism, d_in, epsilon, 0.0, rho)
        for data, neighbour in [(first, second), (second, first)] * trials:
            recording = record(interceptor, mechanism, data)
            if claim.quantity == "epsilon" and not all(draw.pure for draw in recording.draws):
                raise InvalidArgument("Gaussian noise has no pure ε to add up: state rho instead")
            if replay(interceptor, mechanism, data, recording, claim).fault:
                raise InvalidArgument(
                    "the mechanism has randomness that replay cannot freeze: construct its noise "
                    "inside build, seed any other randomness, or use audit_game"
                )
            result = replay(interceptor, mechanism, neighbour, recording, claim)
            if not result.holds(claim):
                results.append(_shrunk(interceptor, mechanism, (data, neighbour), claim, result))
                break
            results.append(result._replace(inputs=(brief(data), brief(neighbour))))
    return summarize(name, claim, results)


def _shrunk(
    noise: NoiseInterceptor, mechanism: Mechanism, pair: Pair, claim: Claim, result: ReplayResult
) -> ReplayResult:
    """Restate a replay's violation on smaller inputs that fail as badly, for the same reason."""
    events, reason = [result.event], re.sub(r"[\d.,]", "", result.event)

    def fails(first: object, second: object) -> bool:
        with suppress(Exception):  # A smaller input need not suit the mechanism.
            found = replay(noise, mechanism, second, record(noise, mechanism, first), claim)
            alike = found.loss >= result.loss and re.sub(r"[\d.,]", "", found.event) == reason
            if alike and admits(mechanism, first) and admits(mechanism, second):
                events.append(found.event)
                return True
        return False

    first, second = shrink_pair(pair, fails, attempts=40)
    return result._replace(event=events[-1], inputs=(brief(first), brief(second)))


def record(noise: NoiseInterceptor, mechanism: Mechanism, data: object) -> Recording:
    """Run a mechanism once with fresh noise, and record its noise draws and its output.

    If the output has one of this package's ledgers, each draw is named after its query.
    """
    noise.start()
    output, draws = call(mechanism, data), noise.draws
    ledger = getattr(getattr(output, "synopsis", output), "ledger", None)
    if isinstance(ledger, Ledger) and len(ledger.entries) == len(draws):
        for draw, entry in zip(draws, ledger.entries, strict=True):
            draw.name = f"'{entry.query}'"
    return Recording(draws, output, fingerprint(output))


def replay(
    noise: NoiseInterceptor, mechanism: Mechanism, data: object, recording: Recording, claim: Claim
) -> ReplayResult:
    """Run a mechanism on `data` with the recorded noisy answers, and add up what that costs.

    The queries must be the recorded ones. So must the output, in content, types and order of keys.
    """
    noise.start(recorded := recording.draws)
    try:
        output = call(mechanism, data)
    except Exception as error:
        breach = noise.divergence or f"only the second input raises: {last_line(error)}"
    else:
        breach = noise.divergence
        if not breach and len(noise.draws) < len(recorded):
            breach = f"{len(recorded)} queries are asked, and then {len(noise.draws)}"
        if not breach:
            changed = "" if fingerprint(output) == recording.fingerprint else "output"
            where = difference(recording.output, output) or changed
            breach = where and f"the outputs differ in {where}, with every noisy answer the same"
    if breach:
        stopped = recorded[len(noise.draws) :][:1]
        where = "".join(f"; the replay stops before {draw.name}" for draw in stopped if draw.name)
        return ReplayResult(math.inf, breach + where, fault=True)
    moves = [old.distance(new) for old, new in zip(recorded, noise.draws, strict=True)]
    costs = [
        draw.loss(move) ** 2 / 2 if draw.pure and claim.quantity == "rho" else draw.loss(move)
        for draw, move in zip(noise.draws, moves, strict=True)
    ]
    loss = math.fsum(costs)
    event = f"the moves of {len(moves)} queries cost {SYMBOLS[claim.quantity]} = {loss:.10g}"
    if loss:
        at = costs.index(max(costs))
        event += f"; query {at + 1} moves by {moves[at]:.6g} and costs most, {costs[at]:.6g}"
        event += recorded[at].name and f": {recorded[at].name}"
    return ReplayResult(loss, event, moves=moves)


def summarize(name: str, claim: Claim, results: Sequence[ReplayResult]) -> Check:
    """Return the worst of several replays as a check."""
    worst = max(results, key=lambda result: (result.fault, result.loss))
    seen = f"any excess, or any leak around the noise, in these {len(results)} replays"
    power = f"Could have seen {seen}. It takes the samplers on trust."
    witness = Witness(worst.inputs, worst.event)
    check = claim.check(name, "replay", worst.loss, witness, power, len(results))
    return attrs.evolve(check, passed=worst.holds(claim))
