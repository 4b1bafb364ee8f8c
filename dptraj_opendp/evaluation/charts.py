"""Draw the pictures of an evaluation's HTML page, as inline SVG and PNG.

Labels are not escaped, so they must never hold text that a user supplied.
"""

from __future__ import annotations

import base64
import math
import struct
import zlib
from collections.abc import Sequence
from itertools import pairwise
from typing import Final

import numpy as np
from numpy.typing import NDArray

from dptraj_opendp.core.data.grid import Box, Floats
from dptraj_opendp.core.data.trajectories import Trajectories

RAMP: Final = ((255, 255, 255), (254, 224, 144), (244, 140, 70), (190, 45, 70), (60, 15, 80))
"""A heat map runs through these RGB colours, which darken steadily from 0 to full heat."""

_MAP_WIDTH: Final = 500
"""A map is at most this many CSS pixels wide."""
_MAP_HEIGHT: Final = 820
"""A map is at most this many CSS pixels high."""


def heat_map(heat: Floats, label: str, aspect: float | None = None) -> str:
    """Return an SVG heat map of an array whose first row is the southernmost.

    A heat of 1 or more gets the darkest colour. `aspect` is the map's width over its height, and
    without it each value is drawn as a square.
    """
    levels, stops = np.linspace(0, 1, 256), np.linspace(0, 1, len(RAMP))
    palette = np.stack([np.interp(levels, stops, channel) for channel in np.array(RAMP).T], axis=1)
    level = (255 * heat[::-1].clip(0, 1)).round().astype(np.uint8)
    picture = _png(palette.round().astype(np.uint8)[level])
    source = "data:image/png;base64," + base64.b64encode(picture).decode()
    width, height = _map_size(aspect or heat.shape[1] / heat.shape[0])
    image = f'<image width="{width}" height="{height}" preserveAspectRatio="none" href="{source}"/>'
    # An enlarged map shows crisp squares. A reduced one is smoothed, or it would skip streets.
    return _svg("map crisp" if heat.shape[1] <= width else "map", width, height, label, image)


def route_map(box: Box, routes: Trajectories, side: str) -> str:
    """Return an SVG map with a line for each route, or a dot for one that does not move.

    `side` is the CSS class that colours the lines: "real" or "synthetic".
    """
    width, height = _map_size(box.aspect)
    x = (box.unwrap(routes.x) - box.west) / (box.east - box.west) * width
    y = (box.north - routes.y) / (box.north - box.south) * height
    lines = []
    for start, end in pairwise(routes.offsets):
        shown = np.linspace(start, end - 1, max(end - start, 2)).round()
        points = " ".join(f"{x[i]:.1f},{y[i]:.1f}" for i in shown.astype(np.int64))
        lines.append(f'<polyline points="{points}"/>')
    return _svg(f"map routes {side}", width, height, f"Sample of the {side} routes", "".join(lines))


def paired_bars(
    real: Floats, synthetic: Floats, ticks: Sequence[str], axis: str, *, at_edges: bool = False
) -> str:
    """Return an SVG bar chart with the real and the synthetic shares side by side.

    Each pair of bars has one of the `ticks` under its middle, or under its left edge if `at_edges`.
    """
    width, height, left, top, bottom = 500, 250, 40, 10, 208
    largest = max(real.max(), synthetic.max())
    decade = 10 ** math.floor(math.log10(largest / 4))
    step = decade * next(k for k in (1, 2, 5, 10) if 5 * k * decade >= largest)
    lines = math.ceil(largest / step)
    scale = (bottom - top) / (lines * step)
    parts = []
    for line in range(lines + 1):
        y = bottom - line * step * scale
        parts.append(f'<line x1="{left}" x2="{width}" y1="{y:.1f}" y2="{y:.1f}"/>')
        parts.append(
            f'<text class="y" x="{left - 5}" y="{y + 4:.1f}">{100 * line * step:g}%</text>'
        )
    slot = (width - left) / len(ticks)
    for index, tick in enumerate(ticks):
        middle = left + (index + 0.5) * slot
        for side, shares, x in (
            ("real", real, middle - 0.4 * slot),
            ("synthetic", synthetic, middle),
        ):
            tall = shares[index] * scale
            parts.append(
                f'<rect class="{side}" x="{x:.1f}" y="{bottom - tall:.1f}" width="{0.4 * slot:.1f}"'
                f' height="{tall:.1f}"><title>{side}: {shares[index]:.2%}</title></rect>'
            )
        at = middle - at_edges * slot / 2
        parts.append(f'<text x="{at:.1f}" y="{bottom + 15}">{tick}</text>')
    parts.append(f'<text x="{(left + width) / 2}" y="{height - 6}">{axis}</text>')
    return _svg("bars", width, height, f"Real and synthetic shares by {axis}", "".join(parts))


def _map_size(aspect: float) -> tuple[int, int]:
    """Return the width and height in CSS pixels of a map whose width over height is `aspect`."""
    aspect = min(max(aspect, 0.1), 10)
    width = min(_MAP_WIDTH, _MAP_HEIGHT * aspect)
    return round(width), round(width / aspect)


def _svg(classes: str, width: int, height: int, label: str, content: str) -> str:
    """Wrap `content` in an SVG element, whose `label` is read out by screen readers."""
    return (
        f'<svg class="{classes}" width="{width}" viewBox="0 0 {width} {height}" role="img" '
        f'aria-label="{label}">{content}</svg>'
    )


def _png(pixels: NDArray[np.uint8]) -> bytes:
    """Encode an array of rows, columns and RGB channels as a PNG file."""

    def chunk(content: bytes) -> bytes:
        return (
            struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))
        )

    rows, columns, _ = pixels.shape
    unfiltered_lines = np.pad(pixels.reshape(rows, -1), ((0, 0), (1, 0)))
    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR" + struct.pack(">IIBBBBB", columns, rows, 8, 2, 0, 0, 0))
        + chunk(b"IDAT" + zlib.compress(unfiltered_lines.tobytes()))
        + chunk(b"IEND")
    )
