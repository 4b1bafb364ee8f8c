"""Place the points of paths inside their cells, so that they look like routes on a map."""

from __future__ import annotations

from typing import Final

import numpy as np

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.data.trajectories import CellPaths

_MARGIN: Final = 0.02
"""A point stays this share of a cell from its edges, so that rounding leaves it in the cell."""
_PASSES: Final = 3
"""With "natural" placement, the points of each path are smoothed in this many passes.

The value is a judgement: it removes the staircase of cells, yet keeps different trips apart.
"""


def natural_points(paths: CellPaths, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the x and y of a point inside each cell of the paths, so the cells stay the same.

    Each path takes a random offset within its cells, with its ends anywhere in theirs, and is then
    pulled straight as far as its cells allow. The positions are cosmetic: they carry no
    information.
    """
    ends = np.concatenate([paths.offsets[:-1], paths.offsets[1:] - 1])
    inner = np.ones(len(paths.cells), dtype=np.bool_)
    inner[ends] = False
    fractions = []
    for corner in np.divmod(paths.cells, paths.grid.columns):
        lane = np.repeat(rng.random(len(paths)), paths.lengths)
        lane[ends] = rng.random(len(ends))
        place = corner + _MARGIN + lane * (1 - 2 * _MARGIN)
        # Each route keeps its own distance from cell edges, or routes would pile up along them.
        clearance = np.repeat(rng.uniform(_MARGIN, 0.5, len(paths)), paths.lengths)
        low, high = np.minimum(corner + clearance, place), np.maximum(corner + 1 - clearance, place)
        for _ in range(_PASSES):
            pulled = (np.roll(place, 1) + 2 * place + np.roll(place, -1)) / 4
            place = np.where(inner, np.clip(pulled, low, high), place)
        fractions.append(place - corner)
    return paths.grid.place(paths.cells, across=fractions[1], up=fractions[0])
