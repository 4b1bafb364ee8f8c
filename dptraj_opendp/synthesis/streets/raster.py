"""Convert between the pixels of the fine maps and points on the flat map of the box."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np

from dptraj_opendp._geometry import Points, Points32
from dptraj_opendp.core.data.grid import Floats, Grid, Ints, pixel_codes
from dptraj_opendp.core.data.tracks import sides
from dptraj_opendp.core.data.trajectories import spans
from dptraj_opendp.synthesis.walks import RowSampler


@attrs.frozen(slots=False)
class Raster:
    """A raster cuts each cell of a grid into `2**depth` pixels a side, numbered row by row."""

    grid: Grid
    depth: int

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of rows and of columns of pixels."""
        return self.grid.rows << self.depth, self.grid.columns << self.depth

    @cached_property
    def pixel(self) -> tuple[float, float]:
        """Return a pixel's height and width in ticks, or about millionths of the box's diagonal."""
        width, height = sides(self.grid.box)
        return height / self.shape[0], width / self.shape[1]

    @property
    def side(self) -> float:
        """Return a pixel's longer side in ticks, or about millionths of the box's diagonal."""
        return max(self.pixel)

    @cached_property
    def by_code(self) -> Ints:
        """Return all pixels cell by cell, in the quadtree order that keeps neighbours together."""
        return np.argsort(pixel_codes(self.grid, self.depth), axis=None)

    def locate(self, points: Points32) -> Ints:
        """Return the pixel that holds each point, or the nearest pixel for a point outside."""
        row = (points.imag / self.pixel[0]).astype(np.int64).clip(0, self.shape[0] - 1)
        column = (points.real / self.pixel[1]).astype(np.int64).clip(0, self.shape[1] - 1)
        pixels: Ints = row * self.shape[1] + column
        return pixels

    def scatter(self, pixels: Ints, rng: np.random.Generator) -> Points32:
        """Draw a point uniformly inside each of these pixels."""
        row, column = np.divmod(pixels, self.shape[1])
        up, across = rng.uniform(0.005, 0.995, (2, len(pixels)))
        points: Points = (column + across) * self.pixel[1] + 1j * (row + up) * self.pixel[0]
        return points.astype(np.complex64)

    def by_cell(self, image: Floats) -> Floats:
        """Rearrange an image so that each row holds the pixels of one cell, in quadtree order."""
        return image.ravel()[self.by_code].reshape(self.grid.size, -1)

    def along(self, start: Points32, end: Points32) -> tuple[Ints, Ints, Floats]:
        """Cut segments finer than the pixels, and return each piece's segment, pixel and length."""
        length = np.abs(end - start).astype(np.float64)
        pieces = (1.5 * length / self.side).astype(np.int64) + 1
        segment = np.repeat(np.arange(len(start)), pieces)
        place = spans(np.zeros_like(pieces), pieces).astype(np.float32) + np.float32(0.5)
        stride = (end - start) / pieces.astype(np.float32)
        pixels = self.locate(start[segment] + place * stride[segment])
        return segment, pixels, (length / pieces)[segment]


class PointSampler:
    """This draws points inside given cells, with a density that follows an image."""

    def __init__(self, raster: Raster, image: Floats) -> None:
        self._raster, self._pick = raster, RowSampler(raster.by_cell(image))

    def __call__(self, cells: Ints, shares: Floats, rng: np.random.Generator) -> Points32:
        """Draw a point in each of the `cells`, with the density of the sampler's image.

        `shares` are uniform numbers from 0 to 1. Each selects the pixel at which the cell's
        cumulative mass reaches that share.
        """
        codes = (cells << 2 * self._raster.depth) + self._pick(cells, shares)
        return self._raster.scatter(self._raster.by_code[codes], rng)
