"""The pixels of the fine maps, as places on the flat map."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np

from dptraj_opendp.core.data.grid import Floats, Grid, Ints, pixel_codes
from dptraj_opendp.core.data.tracks import sides
from dptraj_opendp.core.data.trajectories import spans
from dptraj_opendp.synthesis.lines import Points, as_points
from dptraj_opendp.synthesis.walks import Picker


@attrs.frozen(slots=False)
class Canvas:
    """Pixels are numbered row by row, as in an image that has been flattened."""

    grid: Grid
    depth: int

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of pixels."""
        return self.grid.rows << self.depth, self.grid.columns << self.depth

    @cached_property
    def pixel(self) -> tuple[float, float]:
        """A pixel's height and width, in ticks."""
        width, height = sides(self.grid.box)
        return height / self.shape[0], width / self.shape[1]

    @property
    def side(self) -> float:
        """A pixel's longer side."""
        return max(self.pixel)

    @cached_property
    def by_code(self) -> Ints:
        """The pixels cell by cell, in an order that keeps neighbours together."""
        return np.argsort(pixel_codes(self.grid, self.depth), axis=None)

    def locate(self, points: Points) -> Ints:
        """The pixel of each point, or the nearest one."""
        row = (points.imag / self.pixel[0]).astype(np.int64).clip(0, self.shape[0] - 1)
        column = (points.real / self.pixel[1]).astype(np.int64).clip(0, self.shape[1] - 1)
        pixels: Ints = row * self.shape[1] + column
        return pixels

    def scatter(self, pixels: Ints, rng: np.random.Generator) -> Points:
        """A point anywhere in each pixel."""
        row, column = np.divmod(pixels, self.shape[1])
        up, across = rng.uniform(0.005, 0.995, (2, len(pixels)))
        return as_points((column + across) * self.pixel[1], (row + up) * self.pixel[0])

    def by_cell(self, image: Floats) -> Floats:
        """An image with one row for each cell."""
        return image.ravel()[self.by_code].reshape(self.grid.size, -1)

    def along(self, start: Points, end: Points) -> tuple[Ints, Ints, Floats]:
        """Cut segments into pieces of under a pixel. Gives each one's segment, pixel and length."""
        length = np.abs(end - start).astype(np.float64)
        pieces = (1.5 * length / self.side).astype(np.int64) + 1
        segment = np.repeat(np.arange(len(start)), pieces)
        place = spans(np.zeros_like(pieces), pieces).astype(np.float32) + np.float32(0.5)
        stride = (end - start) / pieces.astype(np.float32)
        pixels = self.locate(start[segment] + place * stride[segment])
        return segment, pixels, (length / pieces)[segment]


class Sprinkler:
    """Draws points in given cells, as an image spreads its mass there."""

    def __init__(self, canvas: Canvas, image: Floats) -> None:
        self._canvas, self._pick = canvas, Picker(canvas.by_cell(image))

    def __call__(self, cells: Ints, shares: Floats, rng: np.random.Generator) -> Points:
        """In each cell, a point where its mass reaches that share."""
        codes = (cells << 2 * self._canvas.depth) + self._pick(cells, shares)
        return self._canvas.scatter(self._canvas.by_code[codes], rng)
