"""Lemmas that z3 decides for all values.

`run(f, ...)` calls the package's own function `f` on solver terms, and the limits are the package's
own constants. A lemma without `run` is a step of a prose argument, stated over integers or reals.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Final, NamedTuple

import z3  # type: ignore[import-untyped, unused-ignore]
from z3 import Abs, And, Implies, Ints, Or, Reals

from dptraj_opendp.core.data import arithmetic as shipped
from dptraj_opendp.core.data.arithmetic import (
    COARSE_ROOT,
    LIMB,
    MAX_TRAJECTORIES,
    MAX_WEIGHT,
    SCALE,
    STOP,
)
from dptraj_opendp.core.data.codes import MAX_ORDER, MAX_VALUES
from dptraj_opendp.core.data.grid import MAX_CELLS, MOVES
from dptraj_opendp.core.data.tracks import TICKS
from dptraj_opendp.core.queries.contexts import _LENGTH_SHIFT, MAX_IMPORTANCE
from proofs.checks.terms import Formula, Term, run

MAX_SHARD: Final = 2**31
"""The proofs assume that one collection has fewer rows than this."""

EFFORT: Final = 20_000_000
"""z3's resource limit. Unlike a timeout, it does not depend on the machine's speed."""


class Lemma(NamedTuple):
    """`claim` follows from `given`. Its `twin`, which says slightly more, does not."""

    given: list[Formula]
    claim: Formula
    twin: Formula


LEMMAS: Final[dict[str, Callable[[], Lemma]]] = {}


def lemma(build: Callable[[], Lemma]) -> Callable[[], Lemma]:
    """Have a lemma checked."""
    LEMMAS[build.__name__] = build
    return build


def counterexample(given: list[Formula], claim: Formula, effort: int = EFFORT) -> str | None:
    """Values that meet `given` and break `claim`, or None if z3 proves that there are none."""
    context = z3.Context()  # A fresh one, so that no earlier lemma steers the search.
    solver = z3.Solver(ctx=context)
    solver.set(rlimit=effort)
    solver.add(And(*given, z3.Not(claim)).translate(context))
    verdict = solver.check()
    if verdict == z3.unknown:
        raise RuntimeError(f"z3 could not decide ({solver.reason_unknown()})")
    return str(solver.model()) if verdict == z3.sat else None


def _below(value: Formula, end: Formula) -> Formula:
    return And(value >= 0, value < end)


@lemma
def weights_sum_to_at_most_scale() -> Lemma:
    """Items whose importances total at most `parts` weigh at most S together."""
    total, parts = Ints("total parts")
    weight = run(shipped.fixed_point_weight, parts)
    mass = total * weight.value
    return Lemma(
        [total >= 1, parts >= total],
        And(weight.defined, weight.value >= 0, mass <= SCALE),
        mass < SCALE,
    )


@lemma
def shares_sum_to_at_most_scale() -> Lemma:
    """Induction on items: their weights stay within their parts' share of S, and so within S."""
    weights, parts, part, whole = Ints("weights parts part whole")
    share = run(shipped.fixed_point_share, part, whole)
    given = [whole >= 1, parts >= 0, _below(part, 2 * TICKS + 1), parts + part <= whole]
    given += [whole < 2**63, weights * whole <= parts * SCALE]
    after = weights + share.value
    within = And(after * whole <= (parts + part) * SCALE, after <= SCALE)
    return Lemma(given, And(share.defined, share.fits, share.value >= 0, within), after < SCALE)


@lemma
def track_sums_fit_int64() -> Lemma:
    """The sum of a track's steps, or of its parts, each of at most two diagonals."""
    points, largest = Ints("points largest")
    total = Term(points) * Term(largest)
    given = [points >= 0, _below(largest, 2 * TICKS + 1)]
    return Lemma(given, Implies(points < MAX_SHARD, total.fits), total.fits)


@lemma
def long_paths_weigh_nothing() -> Lemma:
    """Above S parts the weight is zero."""
    (parts,) = Ints("parts")
    nothing = run(shipped.fixed_point_weight, parts).value == 0
    return Lemma([parts >= 1], nothing == (parts > SCALE), nothing == (parts >= SCALE))


@lemma
def l2_is_at_most_l1() -> Lemma:
    """Induction on entries: a sum of squares stays at most the square of the sum."""
    squares, total, entry = Ints("squares total entry")
    before, after = squares + entry * entry, (total + entry) * (total + entry)
    return Lemma(
        [total >= 0, entry >= 0, squares <= total * total], before <= after, before < after
    )


@lemma
def root_is_rounded_up() -> Lemma:
    """From any root that is off by less than one, `round_root_up` gives the ceiling."""
    square, root = Ints("square root")
    up = run(shipped.round_root_up, square, root).value
    near = [square >= 0, _below(root, LIMB + 1), square < (root + 1) * (root + 1)]
    near.append(Or(root == 0, (root - 1) * (root - 1) < square))
    least = Or(up == 0, (up - 1) * (up - 1) < square)
    return Lemma(near, And(up >= 0, up * up >= square, least), up * up > square)


@lemma
def euclidean_weights_keep_to_scale() -> Lemma:
    """A vector of squared norm at most `parts`², times the weight, has norm at most S."""
    square, parts = Ints("square parts")
    weight = run(shipped.fixed_point_weight, parts).value
    scaled = square * weight * weight
    return Lemma(
        [parts >= 1, square >= 1, square <= parts * parts], scaled <= SCALE**2, scaled < SCALE**2
    )


@lemma
def weights_fit_int64() -> Lemma:
    """A sum of up to `LIMB` magnitudes fits, and so does the key of a unit and a column."""
    entries, magnitude, unit, size, column = Ints("entries magnitude unit size column")
    given = [entries >= 0, _below(magnitude, MAX_WEIGHT + 1), _below(unit, MAX_SHARD)]
    given += [_below(size, MAX_VALUES + 1), _below(column, size)]
    total, key = Term(entries) * Term(magnitude), Term(unit) * Term(size) + Term(column)
    return Lemma(given, And(Implies(entries <= LIMB, total.fits), key.fits), total.fits)


@lemma
def squares_split_exactly() -> Lemma:
    """Induction on entries: the sums of both parts of their squares fit, and lose nothing."""
    magnitude, entries, high, low = Ints("magnitude entries high low")
    highs = Term(high) + run(shipped.high_square, magnitude)
    lows = Term(low) + run(shipped.low_square, magnitude)
    before, after = run(shipped.exact_square, high, low), run(shipped.exact_square, highs, lows)
    given = [magnitude >= 0, _below(entries, MAX_VALUES)]
    given += [_below(high, entries * LIMB + 1), _below(low, entries * LIMB + 1)]
    small = [And(part.fits, _below(part.value, (entries + 1) * LIMB + 1)) for part in (highs, lows)]
    claim = And(after.value == before.value + magnitude * magnitude, *small)
    return Lemma(
        given, Implies(magnitude <= MAX_WEIGHT, claim), Implies(magnitude <= 2 * LIMB, claim)
    )


@lemma
def coarse_square_is_above() -> Lemma:
    """The coarse square bounds the exact one, and tells whether that fits or passes any bound."""
    high, low = Ints("high low")
    exact, coarse = run(shipped.exact_square, high, low), run(shipped.coarse_square, high, low)
    given = [_below(part, MAX_VALUES * LIMB + 1) for part in (high, low)]
    above = And(coarse.fits, coarse.value < 2**62, exact.value < coarse.value * COARSE_ROOT**2)
    small = And(exact.fits, exact.value < 2**62)
    either = z3.If(coarse.value <= 2 * LIMB, small, exact.value > MAX_WEIGHT**2)
    return Lemma(given, And(above, either), Implies(coarse.value <= 2 * LIMB + 2, small))


def _shrunk() -> tuple[list[Formula], Formula, Formula, Formula, Term]:
    """Any magnitude, bound and length that `_clipped` may meet, and what the magnitude becomes."""
    magnitude, bound, length = Ints("magnitude bound length")
    given = [_below(magnitude, MAX_WEIGHT + 1), bound >= 1, bound <= MAX_WEIGHT]
    given += [length >= bound, length < 2**63]
    return given, magnitude, bound, length, run(shipped.shrink, magnitude, bound, length)


@lemma
def shrinking_keeps_to_l1() -> Lemma:
    """Induction on entries: the new sum stays within the old one's share of the bound."""
    (given, magnitude, bound, length, shrunk), (old, new) = _shrunk(), Ints("old new")
    given += [old >= 0, old + magnitude <= length, new * length <= old * bound]
    after = new + shrunk.value
    within = And(after * length <= (old + magnitude) * bound, after <= bound)
    return Lemma(given, And(shrunk.defined, shrunk.fits, shrunk.value >= 0, within), after < bound)


@lemma
def shrinking_keeps_to_l2() -> Lemma:
    """Induction on entries: the new sum of squares stays within the old one's share of B²."""
    given, magnitude, bound, length, shrunk = _shrunk()
    # The shipped division rounds down, and the step then holds for any real that does.
    rounded_down = And(shrunk.value >= 0, shrunk.value * length <= magnitude * bound)
    entry, m, b, n, before, so_far = Reals("entry m b n before so_far")
    step = [entry >= 0, m >= 0, b >= 1, n >= b, entry * n <= m * b]
    step += [before >= 0, before + m * m <= n * n, so_far * n * n <= before * b * b]
    after = so_far + entry * entry
    within = And(after * n * n <= (before + m * m) * b * b, after <= b * b)
    return Lemma(
        given, And(rounded_down, Implies(And(*step), within)), Implies(And(*step), after < b * b)
    )


@lemma
def short_vectors_are_untouched() -> Lemma:
    """If a vector's length is taken to be the bound, each entry stays as it is."""
    given, magnitude, bound, length, shrunk = _shrunk()
    same = shrunk.value == magnitude
    return Lemma(given, Implies(length == bound, same), Implies(length <= bound + 1, same))


@lemma
def counts_fit_int64() -> Lemma:
    """A count of n units is at most n bounds in size, which fits within the stated limits."""
    units, bound, count = Ints("units bound count")
    given = [units >= 0, _below(bound, MAX_WEIGHT + 1), Abs(count) <= units * bound]
    limits = Or(units <= 2**32, And(units <= MAX_TRAJECTORIES, bound <= SCALE))
    fits = Term(count).fits
    return Lemma(given, Implies(limits, fits), Implies(units <= MAX_TRAJECTORIES, fits))


@lemma
def context_sums_fit_int64() -> Lemma:
    """A path's total importance, the sort key of `_lengths`, and its rounded root."""
    cells, importance, path, size, column, square, root = Ints("n i path size column square root")
    given = [
        _below(cells, MAX_SHARD * MAX_CELLS),
        _below(importance, MAX_IMPORTANCE + 1),
        _below(size, MAX_VALUES + 1),
        _below(column, size),
        _below(square, SCALE**2 + 1),
        _below(root, SCALE + 1),
        path >= 0,
    ]
    key = Term(path) * Term(size) + Term(column)
    others = (Term(cells) * Term(importance)).fits, run(shipped.round_root_up, square, root).fits
    return Lemma(
        given,
        And(Implies(path < MAX_SHARD, key.fits), *others),
        Implies(path < MAX_TRAJECTORIES, key.fits),
    )


def _gram(name: str, length: int, moves: int = STOP) -> tuple[list[Formula], Formula, Term, Term]:
    """Any cell, moves and symbol; that they are in range; and the codes of the run and the gram."""
    digits = z3.IntVector(name, length + 1)
    ends = [MAX_CELLS, *[moves] * (length - 1), STOP + 1]
    context = Term(digits[0])
    for move in digits[1:-1]:
        context = run(shipped.extend_context, context, move)
    valid = And(*map(_below, digits, ends))
    return digits, valid, context, run(shipped.gram_code, context, digits[-1])


@lemma
def codes_fit_int64() -> Lemma:
    """At every length a run's code is below the bits that `context_keys` gives to the length."""

    def fit(longest: int) -> Formula:
        # `_states` also extends runs past a stop, before it discards them.
        grams = [_gram("a", length, STOP + 1) for length in range(1, longest + 1)]
        return And(
            *(
                Implies(valid, And(gram.fits, _below(context.value, 2**_LENGTH_SHIFT)))
                for _, valid, context, gram in grams
            )
        )

    return Lemma([], fit(MAX_ORDER + 1), fit(MAX_ORDER + 3))


@lemma
def codes_are_injective() -> Lemma:
    """Two runs, or two grams, of one length and one code are equal. In the twin, stop is a move."""

    def injective(length: int, moves: int) -> Formula:
        a, a_valid, a_run, a_gram = _gram("a", length, moves)
        b, b_valid, b_run, b_gram = _gram("b", length, moves)
        same = [x == y for x, y in zip(a, b, strict=True)]
        runs = Implies(a_run.value == b_run.value, And(*same[:-1]))
        grams = Implies(a_gram.value == b_gram.value, And(*same))
        return Implies(And(a_valid, b_valid), And(runs, grams))

    lengths = range(1, MAX_ORDER + 1)
    return Lemma([], And(*(injective(length, STOP) for length in lengths)), injective(2, STOP + 1))


@lemma
def codes_keep_order() -> Lemma:
    """Extending sorted runs gives sorted codes, which the binary search in `positions` needs."""
    a, b, x, y = Ints("a b x y")

    def rises(code: Callable[..., object], symbols: int) -> Formula:
        earlier = And(_below(x, symbols), _below(y, symbols), Or(a < b, And(a == b, x < y)))
        return Implies(earlier, run(code, a, x).value < run(code, b, y).value)

    return Lemma(
        [],
        And(rises(shipped.extend_context, STOP), rises(shipped.gram_code, STOP + 1)),
        rises(shipped.gram_code, STOP + 2),
    )


@lemma
def moves_match_their_table() -> Lemma:
    """Each step to a neighbour has the symbol under which `MOVES` lists it."""
    rise, run_ = Ints("rise run")
    symbol = run(shipped.move_symbol, rise, run_).value
    rows = enumerate(MOVES.tolist())
    listed = And(symbol < STOP, Or(*(And(symbol == s, rise == r, run_ == c) for s, (r, c) in rows)))
    moved = Or(rise != 0, run_ != 0)
    return Lemma([Abs(rise) <= 1, Abs(run_) <= 1], Implies(moved, listed), listed)


@lemma
def cells_are_numbered_once() -> Lemma:
    """A cell's number is inside the grid, and division gives its row back."""
    row, column, rows, columns = Ints("row column rows columns")
    cell = run(shipped.cell_index, row, column, columns)
    decodes = And(_below(cell.value, rows * columns), (cell // Term(columns)).value == row)
    return Lemma(
        [_below(row, rows), column >= 0, columns >= 1, rows * columns <= MAX_CELLS],
        Implies(column < columns, And(decodes, cell.fits)),
        Implies(column <= columns, decodes),
    )


@lemma
def interpolation_stays_inside() -> Lemma:
    """Between two rows (or columns) of the grid, every step is on the grid, without overflow."""
    start, delta, step, steps, side = Ints("start delta step steps side")
    place = run(shipped.interpolate, start, delta, step, steps)
    given = [_below(start, side), _below(start + delta, side), side <= MAX_CELLS]
    return Lemma(
        [*given, steps >= 1, steps < MAX_CELLS, Abs(delta) <= steps, step >= 0],
        Implies(step <= steps, And(place.defined, place.fits, _below(place.value, side))),
        Implies(step <= steps + 1, _below(place.value, side)),
    )


@lemma
def interpolation_joins_its_ends() -> Lemma:
    """Step 0 is the start and the last step is the end."""
    start, delta, steps = Ints("start delta steps")

    def at(step: Formula) -> Formula:
        return run(shipped.interpolate, start, delta, step, steps).value

    return Lemma(
        [steps >= 1, Abs(delta) <= steps],
        And(at(0) == start, at(steps) == start + delta),
        at(steps - 1) == start + delta,
    )


@lemma
def interpolation_steps_to_a_neighbour() -> Lemma:
    """Each step moves at most one along either axis, and exactly one along the longer."""
    start, delta, step, steps = Ints("start delta step steps")
    here, there = (run(shipped.interpolate, start, delta, s, steps).value for s in (step, step + 1))
    moved = Abs(there - here)
    return Lemma(
        [_below(step, steps), Abs(delta) <= steps],
        And(moved <= 1, Implies(Abs(delta) == steps, moved == 1)),
        Implies(delta != 0, moved == 1),
    )


@lemma
def laplace_ratio() -> Lemma:
    """Induction on counts: the log of the ratio of two outputs' masses is at most L1 / scale."""
    output, count, other = Ints("output count other")
    scale, log_ratio, distance = Reals("scale log_ratio distance")
    longer = log_ratio - Abs(output - count) / scale + Abs(output - other) / scale
    bound = (distance + Abs(count - other)) / scale
    given = [scale > 0, log_ratio <= distance / scale, count != other]
    return Lemma(given, longer <= bound, longer < bound)


@lemma
def gaussian_square() -> Lemma:
    """The exponent in the Rényi divergence of two Gaussians, with its square completed."""
    y, a, b, alpha = Reals("y a b alpha")
    exponent = alpha * (y - a) ** 2 + (1 - alpha) * (y - b) ** 2
    centred = (y - alpha * a - (1 - alpha) * b) ** 2
    return Lemma(
        [alpha > 1],
        exponent == centred - alpha * (alpha - 1) * (a - b) ** 2,
        exponent >= centred - (alpha - 1) * (a - b) ** 2,
    )


@lemma
def exact_root_survives_noise() -> Lemma:
    """The paper's equation 9 on a 2x2 grid: whatever the noise, level 1 sums to the root."""
    (root,), noisy = Reals("root"), z3.RealVector("noisy", 4)
    level = [count / z3.Sum(noisy) * root for count in noisy]
    return Lemma([z3.Sum(noisy) != 0], z3.Sum(level) == root, z3.Sum(noisy) == root)
