"""The page's pictures of the map metrics' histograms: streets, ends, and the clock."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Final, NamedTuple

import numpy as np

from dptraj_opendp.core.data.grid import Box, Floats, Ints
from dptraj_opendp.evaluation import charts, maps
from dptraj_opendp.evaluation.distances import Tally
from dptraj_opendp.evaluation.maps import MapCounts
from dptraj_opendp.evaluation.pixels import Pixels, reduction

_CLOSE_UP: Final = 50  # Pixels a side.
_FULL_COLOUR: Final = 0.995  # Of the used real pixels: a taxi rank must not bleach the streets.

Sides = Mapping[str, MapCounts]
"""The real side and then the synthetic, by name."""


class Maps(NamedTuple):
    """Pictures by their captions, and the share of all weight at which the colours end."""

    pictures: dict[str, str]
    top: float


def distance(box: Box, metres: float) -> str:
    """A distance on the map, as it is on the ground."""
    metres *= reduction(box)
    if box.planar:
        return f"{metres:,.4g} units"
    return f"{metres / 1000:,.4g} km" if metres >= 1000 else f"{metres:.4g} m"


def pixel_maps(box: Box, side: int, tallies: Mapping[str, Tally], what: str) -> Maps:
    """Each side's shares on one scale, and a close-up of the busiest real part of a large map."""
    pixels = Pixels(box, side)
    shares = {n: _shares(t.keys, t, pixels.size).reshape(pixels.shape) for n, t in tallies.items()}
    real = shares["real"]
    views = {"": (slice(None), slice(None))}
    if min(real.shape) > 2 * _CLOSE_UP:
        views[f", the busiest {distance(box, _CLOSE_UP * side)}"] = _busiest(real)
    top = float(np.quantile(real[real > 0], _FULL_COLOUR)) if real.any() else 1.0
    pictures = {
        f"{name.title()}{view}": charts.heat_map(
            np.sqrt(share[window] / top), f"Map of the {name} {what}{view}"
        )
        for view, window in views.items()
        for name, share in shares.items()
    }
    return Maps(pictures, top)


def _busiest(shares: Floats) -> tuple[slice, slice]:
    below = np.pad(shares, ((1, 0), (1, 0))).cumsum(axis=0).cumsum(axis=1)
    bands = below[_CLOSE_UP:] - below[:-_CLOSE_UP]
    windows = bands[:, _CLOSE_UP:] - bands[:, :-_CLOSE_UP]
    row, column = divmod(int(windows.argmax()), windows.shape[1])
    return slice(row, row + _CLOSE_UP), slice(column, column + _CLOSE_UP)


def lengths(box: Box, sides: Sides) -> str:
    """Trips by the buckets of the length metric."""
    size = len(maps.LENGTH_EDGES) + 1
    real, synthetic = (_shares(s.length.keys, s.length, size) for s in sides.values())
    scale, unit = (1, "the box's unit") if box.planar else (1000, "km")
    ticks = _octaves(maps.LENGTH_EDGES * reduction(box) / scale)
    return charts.paired_bars(real, synthetic, ticks, f"length in {unit}", at_edges=True)


def clock(sides: Sides) -> dict[str, str]:
    """The day's profile and the durations, where any side has them."""
    hours = [_shares(s.hours.keys % maps.HOURS, s.hours, maps.HOURS) for s in sides.values()]
    size = maps.DURATIONS
    durations = [_shares(s.duration.keys % size, s.duration, size) for s in sides.values()]
    of_day = [f"{hour}:00" if hour % 3 == 0 else "" for hour in range(maps.HOURS)]
    return {
        caption: charts.paired_bars(real, synthetic, ticks, axis, at_edges=True)
        for caption, (real, synthetic), ticks, axis in (
            ("The day's profile", hours, of_day, "hour of the start"),
            ("Duration", durations, _octaves(maps.DURATION_EDGES / 60), "duration in minutes"),
        )
        if real.any() or synthetic.any()
    }


def _shares(bins: Ints, tally: Tally, size: int) -> Floats:
    return np.bincount(bins, tally.weights, size) / (tally.weights.sum() or 1.0)


def _octaves(edges: Floats) -> list[str]:
    """The lower edge of every other bucket."""
    return ["", *("" if at % 2 else f"{edge:,.5g}" for at, edge in enumerate(edges))]
