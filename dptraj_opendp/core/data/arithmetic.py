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
"""In the fixed point of normalized frequencies, this value stands for one whole trajectory."""

MAX_TRAJECTORIES: Final = 2**42
"""Up to this many trajectories, no fixed-point count leaves int64."""

LIMB: Final = 2**31
"""A square is cut into a high and a low part at this value, so that sums of each fit int64."""

MAX_WEIGHT: Final = LIMB - 1
"""No bound is larger than this, and a bounded sum cuts every weight off here."""

COARSE_ROOT: Final = 2**15
"""The root of a `coarse_square` is measured in this unit."""

STOP: Final = 8
"""This symbol ends a path. Symbols 0 to 7 are the moves to the neighbouring cells."""


def fixed_point_weight(parts: Ints) -> Ints:
    """Return the weight of each of a path's `parts >= 1` items. It is zero if `parts > SCALE`."""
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
    """Return the code of a run of cells after one more move. A run of one cell has its number."""
    return context * 8 + move


def gram_code(context: Ints, symbol: NDArray[np.signedinteger]) -> Ints:
    """Return the code of a run of cells that is followed by a move or by `STOP`."""
    return context * 9 + symbol


def round_root_up(square: Ints, root: Ints) -> Ints:
    """Return the square root of `square` rounded up, given that `root` rounded down or up."""
    return root + (root * root < square)


def shrink(magnitude: Ints, bound: int, length: Ints) -> Ints:
    """Scale one entry of a vector of `length >= bound` as the vector is scaled to `bound`."""
    return magnitude * bound // length


def high_square(magnitude: Ints) -> Ints:
    """Return how many times `LIMB` goes into the square of `magnitude`."""
    return magnitude * magnitude // LIMB


def low_square(magnitude: Ints) -> Ints:
    """Return what `high_square` leaves of the square of `magnitude`."""
    return magnitude * magnitude - high_square(magnitude) * LIMB


def exact_square(high: Ints, low: Ints) -> Ints:
    """Join the sums of the high and the low parts of some squares. The result may not fit."""
    return high * LIMB + low


def coarse_square(high: Ints, low: Ints) -> Ints:
    """Return a value above `exact_square`, in units of `COARSE_ROOT` squared, which always fits."""
    return 2 * (high + low // LIMB + 1)
