"""Batches, and outputs in every encoding. The noise is seeded, so each test is exact."""

import collections
import enum
import itertools
import tracemalloc

import numpy as np
import opendp.prelude as dp
import polars as pl
import pytest

from dptraj_opendp import InvalidArgument
from dptraj_opendp.audit import audit_game
from dptraj_opendp.audit.tool import events
from dptraj_opendp.audit.tool.search.outputs import MAX_COLUMNS, read_batch, read_each


def play(mechanism, **options):
    rng = np.random.default_rng(0)
    options = {"epsilon": 1, "trials": 12_000, "batch": True, "low_bits": False} | options
    return audit_game(lambda bit, runs: mechanism(bit, runs, rng), 0, 1, **options)


def steps_and_number(bit, runs, rng, leak):
    """Each is alike on both inputs. Only the number after a certain count of steps leaks."""
    steps = rng.integers(4, size=runs)
    return steps, rng.laplace(leak * np.array([0, 1, -1, 0])[steps] * (bit - 0.5), 1)


def padded(below, after):
    def encode(steps, number):
        place = np.arange(4) - steps[:, None]
        return np.where(place < 0, below, np.where(place > 0, after, number[:, None]))

    return encode


def each(encode):
    return lambda steps, number: list(map(encode, steps.tolist(), number.tolist()))


Word = enum.Enum("Word", "A B C D")
ENCODINGS = {
    "NaN": padded(np.nan, np.nan),
    "zero and NaN": padded(0, np.nan),
    "sentinels": padded(-1000, -2000),
    "infinities": padded(-np.inf, np.inf),
    "objects": padded(np.array("⊥", object), None),
    "masked": lambda *parts: np.ma.masked_invalid(padded(np.nan, np.nan)(*parts)),
    "three axes": lambda *parts: padded(0, 0)(*parts).reshape(-1, 2, 2).astype(np.float32),
    "two columns": lambda *parts: np.column_stack(parts),
    "a tuple of arrays": lambda *parts: parts,
    "a dict of arrays": lambda steps, number: {"word": np.array(list("abcd"))[steps], 7: number},
    "records": lambda *parts: np.rec.fromarrays(parts),
    "a frame": lambda steps, number: pl.DataFrame({"steps": steps, "number": number}),
    "ragged lists": each(lambda steps, number: [False] * steps + [number]),
    "ragged arrays": each(lambda steps, number: np.append(np.zeros(steps), number)),
    "an array of ragged tuples": lambda *parts: np.fromiter(
        each(lambda steps, number: (None,) * steps + (number,))(*parts), object
    ),
    "dicts": each(lambda steps, number: {f"key {steps}": number}),
    "enums": each(lambda steps, number: (Word(steps + 1), [number])),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_number_that_leaks_only_within_a_pattern_is_found(encoding):
    def mechanism(bit, runs, rng):
        return ENCODINGS[encoding](*steps_and_number(bit, runs, rng, leak=2))

    assert 1.3 < play(mechanism).lower_bound < 2


def test_the_same_is_found_a_run_at_a_time():
    rng = np.random.default_rng(0)

    def mechanism(bit):
        return ENCODINGS["ragged lists"](*steps_and_number(bit, 1, rng, leak=2))[0]

    assert 1.2 < audit_game(mechanism, 0, 1, epsilon=1, trials=6000, low_bits=False).lower_bound < 2


def same_noise_twice(bit, runs, rng):
    return rng.laplace(0, 50, (runs, 1)) + np.array([0, bit])


def one_of_many(bit, runs, rng):
    return rng.laplace(3.0 * bit * (np.arange(300) == 277), 1, (runs, 300))


LEAKS = {
    "NaN": lambda bit, runs, rng: np.where(rng.random(runs) < bit / 50, np.nan, rng.random(runs)),
    "None for NaN": lambda bit, runs, rng: [[np.nan, None][bit]] * runs,
    "a width": lambda bit, runs, rng: rng.random((runs, 2 + bit)),
    "even noise": lambda bit, runs, rng: bit + 2 * rng.integers(10**9, size=runs),
    "noise in threes": lambda bit, runs, rng: bit + 3 * rng.integers(100, size=runs),
    "a gap": lambda bit, runs, rng: (u := rng.random(runs)) + bit * 0.1 * (abs(u - 0.5) < 0.05),
    "running totals": lambda bit, runs, rng: rng.laplace(bit, 4, (runs, 12)).cumsum(axis=1),
    "a correlation": lambda bit, runs, rng: np.column_stack(
        [x := rng.normal(size=runs), rng.normal(size=runs) * (1 - 0.5 * bit) ** 0.5 + bit * x * 0.7]
    ),
    "the same noise twice": same_noise_twice,
    "one of many columns": one_of_many,
}


@pytest.mark.parametrize("leak", LEAKS)
def test_the_search_finds(leak):
    assert not play(LEAKS[leak], trials=2000 if "many" in leak else 20_000).passed


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_low_bits_give_textbook_laplace_noise_away_unless_told_not_to_look(kind):
    def mechanism(bit, runs, rng):
        return kind(bit) + rng.laplace(0, 2, runs).astype(kind)

    check = play(mechanism, low_bits=True)
    assert check.lower_bound > 3
    assert "low_bits=False" in check.power
    assert play(mechanism).passed


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e308, 5e-324, 0, True, "", None, [], {}])
def test_a_constant_shows_nothing(value):
    assert play(lambda bit, runs, rng: [[value] * 3] * runs, trials=400, epsilon=0).lower_bound == 0


@pytest.mark.filterwarnings("error")
def test_extreme_numbers_raise_no_warning():
    def mechanism(bit, runs, rng):
        huge = rng.uniform(-1, 1, (runs, 4)) * [1.7e308, 1.7e308, 1e-320, 1]
        return np.where(rng.random((runs, 4)) < 0.1, [np.inf, -np.inf, np.nan, -0.0], huge)

    assert play(mechanism, trials=2000, epsilon=0, low_bits=True).passed


def test_false_alarms_stay_under_a_large_alpha():
    """The claim is exactly true of many events, and the search is free to overfit them all."""
    rng = np.random.default_rng(0)

    def mechanism(bit, runs):
        return np.column_stack([bit + rng.laplace(0, 2, runs), rng.integers(30, size=runs)])

    options = {"epsilon": 0.5, "trials": 1000, "alpha": 0.2, "batch": True, "low_bits": False}
    checks = [audit_game(mechanism, 0, 1, **options) for _ in range(15)]
    assert sum(not check.passed for check in checks) <= 3
    assert np.median([check.lower_bound for check in checks]) > 0.25


def test_runs_that_chose_the_event_never_test_it():
    """The early runs leak everything, and the late ones nothing."""
    drawn = collections.Counter()

    def mechanism(bit, runs, rng):
        drawn[bit] += runs
        return np.where(np.arange(drawn[bit] - runs, drawn[bit]) < 3000, bit, 0)

    check = play(mechanism, epsilon=0)
    assert (check.lower_bound, drawn) == (0, {0: 12_000, 1: 12_000})


def test_memory_does_not_grow_with_the_trials(monkeypatch):
    monkeypatch.setattr(events, "PILOT_RUNS", 1000)

    def peak(trials):
        tracemalloc.start()
        play(lambda bit, runs, rng: rng.random(runs), trials=trials)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(3_000_000) < 1.3 * peak(600_000)


def test_what_a_run_reads_as_does_not_depend_on_its_block():
    outputs = [[1, None], (2.5, "a", [3]), np.array([4, 5]), np.eye(2), {"k": {6}}, np.str_("a"), 7]
    together = read_each(outputs)
    names = list(together.columns)
    alone = np.hstack([read_each([output]).dense(names) for output in outputs])
    assert together.dense(names).tobytes() == alone.tobytes()
    table = read_batch(np.array([[1, None], [2, "a"]], object), 2)
    assert table.dense(names).tobytes() == read_each([[1, None], [2, "a"]]).dense(names).tobytes()


def test_a_container_that_the_mechanism_reuses_is_read_in_time():
    rng, output = np.random.default_rng(0), {"answer": [0]}

    def mechanism(bit):
        output["answer"][0] = bit ^ (rng.random() < 0.4)
        return output

    assert 0.1 < audit_game(mechanism, 0, 1, epsilon=1, trials=4000).lower_bound < 0.41


@pytest.mark.parametrize(
    ("output", "named"),
    [
        (lambda runs: np.zeros((runs, MAX_COLUMNS + 1)), "output beyond its first 2,048 of 2,049"),
        (lambda runs: (np.zeros((runs, MAX_COLUMNS)),) * 2, r"output\[1\].* over 2,048 parts"),
    ],
)
def test_values_that_were_not_read_are_no_pass(output, named):
    with pytest.raises(InvalidArgument, match=named):
        play(lambda bit, runs, rng: output(runs), trials=8)


def test_a_score_takes_a_whole_batch_and_threads_share_the_batches():
    def mechanism(bit, runs, rng):
        return rng.random(runs) + 1j * bit

    assert not play(mechanism, score=np.imag, threads=2).passed


def padded_to_the_longest(filler):
    widths = itertools.cycle([2, 2, 3, 3])
    return lambda bit, runs, rng: np.full((runs, next(widths)), filler)


@pytest.mark.parametrize(
    ("mechanism", "cause"),
    [
        (lambda bit, runs, rng: 0.5, "was one float"),
        (lambda bit, runs, rng: np.zeros((3, runs)), "was 3 rows"),
        (lambda bit, runs, rng: np.zeros(runs, complex), "give a score"),
        (lambda bit, runs, rng: np.random.default_rng(1).random(runs), "seed"),
        (padded_to_the_longest(-1), "pad with NaN"),
        (padded_to_the_longest(None), "pad with NaN"),
    ],
)
def test_a_batch_that_would_void_the_bound_is_refused(mechanism, cause):
    with pytest.raises(InvalidArgument, match=cause):
        play(mechanism, trials=1000)


def test_nan_may_pad_a_batch_to_its_longest_run():
    assert play(padded_to_the_longest(np.nan), epsilon=0).passed


def test_a_measurement_takes_no_batches():
    with pytest.raises(InvalidArgument, match="needs a function"):
        audit_game(dp.m.make_randomized_response_bool(0.75), True, False, batch=True)
