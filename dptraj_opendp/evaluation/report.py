"""An evaluation as JSON, and the words that every form of it shares."""

from __future__ import annotations

import json
import math
from typing import Final

import attrs

from dptraj_opendp.core.data.grid import Box, Grid
from dptraj_opendp.evaluation.metrics import Metrics
from dptraj_opendp.evaluation.pixels import reduction

NOT_PRIVATE: Final = "Computed from the private data without noise: not for release."


def scale_note(box: Box) -> str | None:
    """What to say of a box so large or small that the map metrics are not at their usual scale."""
    if reduction(box) == 1:
        return None
    return (
        f"For a box of this size, the map metrics' distances are multiplied by {reduction(box):g}."
    )


def shown(value: float) -> str:
    """A metric to four places, or "n/a" where the data does not define it."""
    return "n/a" if math.isnan(value) else f"{value:.4f}"


def to_json(metrics: Metrics, grid: Grid, rescale: bool, timezone: str) -> str:
    """The fields of `Metrics` with the settings that gave them. NaN is written as null."""
    fields = {
        name: None if isinstance(value, float) and math.isnan(value) else value
        for name, value in attrs.asdict(metrics, recurse=False).items()
    }
    document = {
        "notice": NOT_PRIVATE,
        "box": grid.box.edges,
        "grid": [grid.rows, grid.columns],
        "rescale": rescale,
        "timezone": timezone,
        "map_scale": reduction(grid.box),
        **fields,
        "top_cells": [share._asdict() for share in metrics.top_cells],
    }
    return json.dumps(document, indent=2) + "\n"
