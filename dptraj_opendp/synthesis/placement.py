"""Points inside their cells, so that routes look like routes on a map."""

from __future__ import annotations

from typing import Final

import numpy as np

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.data.trajectories import CellPaths

_MARGIN: Final = 0.02
"""Of a cell. It keeps a point in its cell when its coordinates are rounded."""
_PASSES: Final = 3
"""Enough to round a staircase, and too few to merge lanes."""


def natural_points(paths: CellPaths, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """One point for each cell, inside it, so the cell paths stay as they are.

    Each route keeps a random lane, with its ends anywhere in their cells, and is then pulled
    straight as far as its cells allow. The positions are cosmetic: they carry no information.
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
