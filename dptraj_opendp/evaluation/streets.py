"""Draw the histograms of the map metrics for the HTML page: traffic, trip ends and times."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Final

import numpy as np

from dptraj_opendp.core.data.grid import Box, Floats
from dptraj_opendp.evaluation import charts, maps
from dptraj_opendp.evaluation.distances import SparseHistogram
from dptraj_opendp.evaluation.maps import MapCounts
from dptraj_opendp.evaluation.pixels import Pixels, reduction

_CLOSE_UP: Final = 50
"""In an evaluation's HTML page, the close-up of a large map is this many pixels a side."""
_FULL_COLOUR: Final = 0.995
"""A map's colours end at this quantile of the real pixels that are in use.

If they ended at the maximum, one taxi rank would make all the streets look pale.
"""

Sides = Mapping[str, MapCounts]
"""This maps "real" and then "synthetic" to the histograms of that data set."""


def distance(box: Box, metres: float) -> str:
    """Format a distance on the metrics' rescaled map as a ground distance, with its unit."""
    metres *= reduction(box)
    if box.planar:
        return f"{metres:,.4g} units"
    return f"{metres / 1000:,.4g} km" if metres >= 1000 else f"{metres:.4g} m"


def pixel_maps(box: Box, side: int, sides: Sides, field: str) -> tuple[dict[str, str], float]:
    """Draw heat maps of the real and the synthetic histogram `field`, on one colour scale.

    Its pixels are `side` metres wide. A large map also gets a close-up of its busiest real part.
    Return the pictures by caption, and the share of all weight at which a pixel has the darkest
    colour.
    """
    pixels, histograms = Pixels(box, side), {n: getattr(each, field) for n, each in sides.items()}
    shares = {n: _shares(h, pixels.size).reshape(pixels.shape) for n, h in histograms.items()}
    real = shares["real"]
    views = {"": (slice(None), slice(None))}
    if min(real.shape) > 2 * _CLOSE_UP:
        views[f", the busiest {distance(box, _CLOSE_UP * side)}"] = _busiest(real)
    top = float(np.quantile(real[real > 0], _FULL_COLOUR)) if real.any() else 1.0
    pictures = {
        f"{name.title()}{view}": charts.heat_map(
            np.sqrt(share[window] / top), f"Map of the {name} {field}{view}"
        )
        for view, window in views.items()
        for name, share in shares.items()
    }
    return pictures, top


def _busiest(shares: Floats) -> tuple[slice, slice]:
    """Return the rows and columns of the square of `_CLOSE_UP` pixels with the largest sum."""
    below = np.pad(shares, ((1, 0), (1, 0))).cumsum(axis=0).cumsum(axis=1)
    bands = below[_CLOSE_UP:] - below[:-_CLOSE_UP]
    windows = bands[:, _CLOSE_UP:] - bands[:, :-_CLOSE_UP]
    row, column = divmod(int(windows.argmax()), windows.shape[1])
    return slice(row, row + _CLOSE_UP), slice(column, column + _CLOSE_UP)


def lengths(box: Box, sides: Sides) -> str:
    """Return a bar chart of the shares of trips in each bucket of the length metric."""
    real, synthetic = (_shares(s.length, len(maps.LENGTH_EDGES) + 1) for s in sides.values())
    scale, unit = (1, "the box's unit") if box.planar else (1000, "km")
    ticks = _octaves(maps.LENGTH_EDGES * reduction(box) / scale)
    return charts.paired_bars(real, synthetic, ticks, f"length in {unit}", at_edges=True)


def clock(sides: Sides) -> dict[str, str]:
    """Return bar charts of start hours and durations by caption, if either data set has times."""
    hours = [_shares(side.hours, maps.HOURS) for side in sides.values()]
    durations = [_shares(side.duration, maps.DURATIONS) for side in sides.values()]
    of_day = [f"{hour}:00" if hour % 3 == 0 else "" for hour in range(maps.HOURS)]
    return {
        caption: charts.paired_bars(real, synthetic, ticks, axis, at_edges=True)
        for caption, (real, synthetic), ticks, axis in (
            ("The day's profile", hours, of_day, "hour of the start"),
            ("Duration", durations, _octaves(maps.DURATION_EDGES / 60), "duration in minutes"),
        )
        if real.any() or synthetic.any()
    }


def _shares(histogram: SparseHistogram, size: int) -> Floats:
    """Return the share of the histogram's weight in each of `size` bins: its keys modulo `size`."""
    keys, weights = histogram
    return np.bincount(keys % size, weights, size) / (weights.sum() or 1.0)


def _octaves(edges: Floats) -> list[str]:
    """Return tick labels that show the lower edge of every other bucket."""
    return ["", *("" if at % 2 else f"{edge:,.5g}" for at, edge in enumerate(edges))]
