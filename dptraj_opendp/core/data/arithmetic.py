"""Define the integer arithmetic that the guarantee rests on.

These functions use nothing but operators, so the same code runs on ints, on numpy arrays and on
the solver's terms in the machine-checked lemmas. Keep them free of branches and library calls.
"""

from __future__ import annotations

from typing import Final, cast

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]

SCALE: Final = 2**20
"""Frequencies are counted in fixed point, where this integer stands for one whole trajectory."""

MAX_TRAJECTORIES: Final = 2**42
"""Up to this many trajectories, no fixed-point count leaves int64."""

LIMB: Final = 2**31
"""A squared weight is split into its quotient and remainder by this value.

The two parts are summed apart, so that an L2 norm can be computed without overflowing int64.
"""

MAX_WEIGHT: Final = LIMB - 1
"""This is the largest contribution bound, and the magnitude to which every weight is clamped."""

COARSE_ROOT: Final = 2**15
"""A sum of squares that is too large for int64 is kept in units of this value squared.

Its square root, an L2 norm, is therefore in units of this value.
"""

STOP: Final = 8
"""This symbol ends a path. Symbols 0 to 7 are the moves to the neighbouring cells."""


def fixed_point_weight(parts: Ints) -> Ints:
    """Return each item's weight when one path's weight, `SCALE`, is split into `parts >= 1` items.

    It is rounded down, and so is zero if `parts > SCALE`.
    """
    return SCALE // parts


def fixed_point_share(part: Ints, whole: Ints) -> Ints:
    """Return the weight of an item that is `part` of a trajectory's `whole >= 1`, rounded down."""
    return part * SCALE // whole


def interpolate(start: Ints, delta: Ints, step: Ints, steps: Ints) -> Ints:
    """Return the row or column after `step` of `steps` steps from `start` to `start + delta`."""
    return cast(Ints, start + (2 * step * delta + steps) // (2 * steps))


def cell_index(row: Ints, column: Ints, columns: int) -> Ints:
    """Number the cells row by row, from the south-west corner."""
    return row * columns + column


def move_symbol(row_step: Ints, column_step: Ints) -> Ints:
    """Number the eight steps to a neighbour from 0 (south-west) to 7 (north-east)."""
    place = 3 * (row_step + 1) + column_step + 1
    symbol: Ints = place - place // 5
    return symbol


def extend_context(context: Ints, move: NDArray[np.signedinteger]) -> Ints:
    """Return the integer code of a run of neighbouring cells, extended by one `move` from 0 to 7.

    `context` is the code of the run so far. The code of a run of one cell is that cell's number.
    """
    return context * 8 + move


def gram_code(context: Ints, symbol: NDArray[np.signedinteger]) -> Ints:
    """Return the integer code of a gram, which is a run of cells and the symbol that follows it.

    `context` is the code of the run, and `symbol` is a move from 0 to 7 or `STOP`.
    """
    return context * 9 + symbol


def round_root_up(square: Ints, root: Ints) -> Ints:
    """Return the ceiling of the square root of `square`, where `root` is its floor or ceiling."""
    return root + (root * root < square)


def shrink(magnitude: Ints, bound: int, length: Ints) -> Ints:
    """Return an entry's magnitude once its vector is scaled from the norm `length` to `bound`.

    The result is rounded down. `length` must be at least `bound`.
    """
    return magnitude * bound // length


def high_square(magnitude: Ints) -> Ints:
    """Return the high part of `magnitude` squared, which is its quotient by `LIMB` (2**31)."""
    return magnitude * magnitude // LIMB


def low_square(magnitude: Ints) -> Ints:
    """Return the low part of `magnitude` squared, which is its remainder by `LIMB` (2**31)."""
    return magnitude * magnitude - high_square(magnitude) * LIMB


def exact_square(high: Ints, low: Ints) -> Ints:
    """Return a sum of squares, from the sums of their `high_square` and `low_square` parts.

    The result may overflow int64, unless `coarse_square` of the same sums is at most 2**32.
    """
    return high * LIMB + low


def coarse_square(high: Ints, low: Ints) -> Ints:
    """Return an upper bound on a sum of squares, in units of 2**30, which always fits int64.

    `high` and `low` are the sums of the squares' `high_square` and `low_square` parts.
    """
    return 2 * (high + low // LIMB + 1)
