"""Test noise against its ledger: as a whole, in stretches, by true count, and for independence.

Every test is a binomial or Hoeffding bound under a union bound. Query j has 1 / (j (j + 1)) of a
test's alpha, so earlier noise may decide how many queries there are, and their sizes.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import Final, NamedTuple

import attrs
import numpy as np
from scipy.fft import irfft, rfft
from scipy.special import bdtr, bdtrc, ndtr, ndtri

from dptraj_opendp.audit.results import Check, Kind, Witness
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.core.data.grid import Floats, Ints, Mask
from dptraj_opendp.synopsis.value import Synopsis

_OUTER: Final = (1.0, 0.95, 0.8, 0.5, 0.2, 0.1, 0.05, 0.01, 1e-3, 1e-5, 1e-9)
"""Drawn noise is compared with its distribution at these two-sided tail probabilities."""
_SHORTEST: Final = 8
"""The shortest window of consecutive noise values that is tested by itself is this long."""

_TINY: Final = 1e-300
"""This is the floor on a p-value, which keeps its logarithm finite."""

_SCALES: Final = (1e-100, 2.0**56)
"""Noise scales in this range are tested. Beyond it, int64 overflows or floats underflow."""


class NoiseSample(NamedTuple):
    """A sample holds the noise in one answer, and the exact counts that it was added to.

    `scale` is what the ledger declares, for Laplace noise if `pure` and else for Gaussian noise.
    """

    name: str
    noise: Ints
    exact: Ints
    scale: float
    pure: bool


Samples = Sequence[NoiseSample]
"""This is the noise in each of several noisy answers, in the order in which it was drawn."""

PValue = tuple[float, str]
"""This pairs a p-value, corrected for the number of tests, with the finding in words."""


class _Event(NamedTuple):
    """An event marks the noisy values that meet a condition. Each should do so with `chance`."""

    words: str
    happened: Mask
    chance: float


def samples_of(synopsis: Synopsis, exact: Sequence[Ints]) -> list[NoiseSample]:
    """Return the noise that is left of each answer when its exact counts are taken away."""
    pure, entries = synopsis.ledger.measure == "pure", synopsis.ledger.entries
    return [
        NoiseSample(f"query {n} ({entry.query})", answer.counts - counts, counts, entry.scale, pure)
        for n, answer, entry, counts in zip(count(1), synopsis.answers, entries, exact)
        if len(counts) and _SCALES[0] < entry.scale < _SCALES[1]
    ]


def distribution_function(values: Ints, scale: float, pure: bool) -> Floats:
    """Return P(noise <= value) for the discrete Laplace if `pure`, or the discrete Gaussian."""
    if pure:
        beyond = np.exp(-np.where(values < 0, -1.0 * values, values + 1.0) / scale)
        beyond /= 1 + math.exp(-1 / scale)
        return np.where(values < 0, beyond, 1 - beyond)
    if scale > 1e4:  # The continuous one then differs by under 1e-9.
        return ndtr((values + 0.5) / scale)
    reach = math.ceil(12 * scale) + 1
    table = np.cumsum(np.exp(-0.5 * (np.arange(-reach, reach + 1) / scale) ** 2))
    return np.take(table / table[-1], values + reach, mode="clip")


def fit_checks(prefix: str, kind: Kind, samples: Samples, alpha: float) -> list[Check]:
    """Test drawn noise against its declared distribution, in four checks that share `alpha`.

    They test all values together, windows of consecutive values, windows in order of the true
    count, and independence.
    """
    alpha /= 4
    whole, stretches, by_count = [], [], []
    for share, sample in _shares(samples):
        events, where = [*_bands(sample), *_signs(sample)], f" in {sample.name}"
        order = np.argsort(sample.exact, kind="stable")
        ranked = [event._replace(happened=event.happened[order]) for event in events]
        whole += _scan(where, events, [len(order)], share)
        stretches += _scan(where, events, _lengths(sample), share)
        by_count += _scan(f", in order of true count,{where}", ranked, _lengths(sample), share)
    largest = max((len(sample.noise) for sample in samples), default=1)
    # In the outer 20%, a small change of scale moves the rate by this many times as much.
    slope = 0.2 * math.log(5) if all(sample.pure for sample in samples) else 0.45
    deviations = -ndtri(alpha / (4 * len(_OUTER) * (len(samples) + 1) ** 2))
    off = f"{deviations * 0.4 / math.sqrt(largest) / slope:.1%} off in the largest query"
    overall = f"Could have seen a scale about {off}, of {largest:,} values"
    repeats = (
        f"Could have seen about {math.ceil(math.log2(1e4 / alpha))} values that start two queries "
        f"alike, or about {math.sqrt(4 * largest * math.log(1e4 * largest / alpha)):,.0f} repeated "
        "at one distance in the largest."
    )
    tests = {
        "distribution": (whole, f"{overall}; four times fewer values double that."),
        "in stretches": (stretches, _bare_power(samples, alpha, "in a row")),
        "by true count": (by_count, _bare_power(samples, alpha, "among the largest")),
        "independence": (list(_dependence(samples)), repeats),
    }
    return [_check(kind, samples, alpha, f"{prefix} {n}", *test) for n, test in tests.items()]


def near_zero_check(synopsis: Synopsis, alpha: float) -> Check:
    """Test that noisy counts are near zero no more often than the noise alone would be.

    That holds whatever the data, so the test needs only the synopsis.
    """
    samples = samples_of(synopsis, [0 * answer.counts for answer in synopsis.answers])
    findings = []
    for share, sample in _shares(samples):
        lengths = [*_lengths(sample), len(sample.noise)]
        findings += _scan(f" in {sample.name}", [*_bands(sample)], lengths, share, too_many=False)
    power = _bare_power(samples, alpha, "in a row, if they are zeros")
    return _check("release", samples, alpha, "release: counts near zero", findings, power)


def _shares(samples: Samples) -> Iterator[tuple[float, NoiseSample]]:
    """Pair the j-th query's noise with its share, 1 / (j (j + 1)), of the false-alarm rate."""
    return ((1 / (place * (place + 1)), each) for place, each in enumerate(samples, start=1))


def _below(sample: NoiseSample, *widths: int) -> Floats:
    """Return P(noise < -width) for each width, which keeps its precision in the far tail."""
    return distribution_function(-np.array(widths) - 1, sample.scale, sample.pure)


def _bands(sample: NoiseSample) -> Iterator[_Event]:
    """Yield, for bands of several widths around zero, the event that a value lies outside."""
    depths = [-math.log(share) if sample.pure else -ndtri(share / 2) for share in _OUTER]
    widths = sorted({int(depth * sample.scale) for depth in depths})
    for width, chance in zip(widths, _below(sample, *widths), strict=True):
        outside = (sample.noise > width) | (sample.noise < -width)
        yield _Event(f"are beyond ±{width:,}" if width else "are not 0", outside, 2 * chance)


def _signs(sample: NoiseSample) -> Iterator[_Event]:
    """Yield the events that a noise value is negative, and that it is positive."""
    yield _Event("are below 0", sample.noise < 0, _below(sample, 0)[0])
    yield _Event("are above 0", sample.noise > 0, _below(sample, 0)[0])


def _lengths(sample: NoiseSample) -> list[int]:
    """Return the lengths of the windows of noise to test, doubling up to the sample's size."""
    size = len(sample.noise)
    return [_SHORTEST << step for step in range((size // _SHORTEST).bit_length())] or [size]


def _scan(
    where: str, events: list[_Event], lengths: list[int], share: float, too_many: bool = True
) -> list[PValue]:
    """Test whether any window of noise values has too few hits of an event, or too many.

    Windows have the given `lengths`, and an excess counts only with `too_many`. Return each
    binomial p-value with its finding in words, corrected for the number of tests and for this
    query's `share` of the false-alarm rate. `where` names the values in those words.
    """
    size, findings = len(events[0].happened), []
    for event in events:
        before = np.append(0, np.cumsum(event.happened))
        for length in lengths:
            starts = np.append(np.arange(0, size - length, max(length // 4, 1)), size - length)
            hits = before[starts + length] - before[starts]
            least, most = int(hits.argmin()), int(hits.argmax())
            tails = {least: float(bdtr(hits[least], length, event.chance))}
            if too_many:
                above = float(bdtrc(hits[most] - 1, length, event.chance))
                tails[most] = min(above, tails.get(most, 1.0))
            tests = 2 * len(events) * len(lengths) * len(starts) / share
            for place, chance in tails.items():
                start = f" from position {starts[place]:,}" if length < size else ""
                seen = f"{hits[place]:,} of {length:,} values{start}{where} {event.words}"
                expected = f"where the ledger expects {length * event.chance:,.4g}"
                findings.append((chance * tests, f"{seen}, {expected}"))
    return findings


def _dependence(samples: Samples) -> Iterator[PValue]:
    """Test noise for correlated signs at every lag, within queries and between them.

    A zero gets a random sign, so for independent noise the products of signs are fair coins.
    """
    rng = np.random.default_rng(0)
    signs = [np.sign(each.noise + (rng.random(len(each.noise)) - 0.5)) for each in samples]
    if signs:
        yield _at_any_lag(np.concatenate(signs), 1 / 3, "counting through every query")
    for place, (share, sample) in enumerate(_shares(samples)):
        yield _at_any_lag(signs[place], share / 3, f"in {sample.name}")
        for other, earlier in zip(samples[:place], signs, strict=False):
            size = min(len(earlier), len(signs[place]))
            alike = int((earlier[:size] == signs[place][:size]).sum())
            chance = 2 * float(bdtr(min(alike, size - alike), size, 0.5))
            words = f"{alike:,} of the first {size:,} values agree in sign"
            yield chance * 3 * place / share, f"{words} in {other.name} and {sample.name}"


def _at_any_lag(signs: Floats, share: float, where: str) -> PValue:
    """Test the signs of noise for autocorrelation, and return the worst lag's p-value and words.

    The p-value is corrected for all lags and for `share` of the false-alarm rate. Hoeffding's
    maximal inequality holds up to any power of two, so earlier noise may decide the length.
    """
    span = 2 ** max(len(signs) - 1, 1).bit_length()
    sums = np.rint(irfft(np.abs(rfft(signs, 2 * span)) ** 2)[1:span])
    lag = int(np.argmax(np.abs(sums))) + 1
    chance = 2 * span * 64 * math.exp(-(sums[lag - 1] ** 2) / (2 * span))
    agree = f"agree in sign {sums[lag - 1]:+,.0f} times more often than they differ"
    return chance / share, f"values {lag:,} apart {agree}, {where}"


def _bare_power(samples: Samples, alpha: float, where: str) -> str:
    """Say in a sentence how many counts must lack noise for the tests to notice, in any query."""
    needed = 0.0
    for share, sample in _shares(samples):
        tests = 4 * len(_OUTER) * len(_lengths(sample)) * len(sample.noise) / share
        rarity = -math.log1p(-min(2 * _below(sample, 0)[0], 1 - 1e-15))
        needed = max(needed, 2 * math.log(tests / alpha) / max(rarity, 1e-9), 2 * _SHORTEST)
    return f"Could have seen about {needed:,.0f} counts without noise {where}, in any query."


def _check(
    kind: Kind, samples: Samples, alpha: float, name: str, findings: Iterable[PValue], power: str
) -> Check:
    """Return the finding with the smallest corrected p-value as a check."""
    chance, event = min(findings, default=(1.0, "no entry has a scale that can be tested"))
    witness = Witness(("the noise that was drawn", "the noise that the ledger declares"), event)
    claim, values = Claim("surprise", -math.log10(alpha)), sum(len(s.noise) for s in samples)
    surprise = math.log10(1 / min(max(chance, _TINY), 1))
    check = claim.check(name, kind, surprise, witness, power, values)
    return attrs.evolve(check, alpha=alpha, passed=chance > alpha)
