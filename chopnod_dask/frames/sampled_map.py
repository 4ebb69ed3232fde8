"""Unchopped maps: reading one, and sampling it at the places of another grid."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..core.box import Box
from ..core.frame import Array, Pixels, read_box
from ..core.limits import check_shape
from ..core.log import quietly
from ..imaging.binning import binned_finite
from ..imaging.filters import filled_from_nearest
from ..io.images import Image, open_input
from ..io.keywords import Keywords
from ..io.wcs import build_wcs
from .mosaic.resampling import bounds, carry

_BORDER = 8
"""Pixels beyond the places that a cubic spline needs."""
_MOST_MISSING = 0.1
"""The share of a sample that may come from filled pixels."""


def read_map(spec: str, scratch: Path) -> Image:
    file = open_input(spec, scratch)
    check_shape(spec, file.science().shape)
    return file.image()


@dataclass(frozen=True, eq=False)
class Sampled:
    """A `core.frame.Sampler` that reads only the part of the map that is asked for."""

    pixels: Pixels
    variance: Pixels | None
    typical: float
    """Of `variance`."""
    wcs: Keywords
    grid: Keywords
    pixel: float
    """The side of the map's pixels, in those of the grid."""

    def __call__(self, x: Array, y: Array, smoothing: float, /) -> tuple[Array, Array]:
        values, variances = np.full((2, *x.shape), np.nan)
        places, inside = self._on_map(np.array([x, y]))
        if not inside.any():
            return values, variances
        # Pixels far finer than the smoothing are binned first, which does a known part of it.
        width = smoothing / self.pixel
        step = max(int(width), 1)
        width = math.sqrt(width**2 - (step**2 - 1) / 12) / step
        border = step * (_BORDER + math.ceil(4 * width))
        extent = Box.of(self.pixels.shape)
        cut = bounds(places).grown((border, border)).overlap(extent.grown((step, step))).aligned(step)
        where = (places[::-1] - [[cut.top], [cut.left]] + 0.5) / step - 0.5

        def binned(pixels: Pixels) -> Array:
            return binned_finite(read_box(pixels, extent, cut, np.float64), step, step, np.float64)

        def at_places(image: Array, order: int) -> Array:
            smooth = ndimage.gaussian_filter(filled_from_nearest(image), width, mode="nearest")
            return np.asarray(ndimage.map_coordinates(smooth, where, order=order, mode="nearest"))

        if not (missing := np.isnan(image := binned(self.pixels))).all():
            known = at_places(missing.astype(np.float64), 1) < _MOST_MISSING
            values[inside] = np.where(known, at_places(image, 3), np.nan)
            variances[inside] = (
                at_places(binned(self.variance), 1) / self.typical if self.variance is not None else 1
            )
        return values, np.where(np.isnan(values), np.nan, np.where(variances > 0, variances, 1))

    def _on_map(self, points: Array) -> tuple[Array, Array]:
        """The map's (x, y) of the points that lie on it, and which these are."""
        wcs, grid, (rows, columns) = build_wcs(self.wcs, ""), build_wcs(self.grid, ""), self.pixels.shape
        with quietly():
            x, y = places = carry(points, grid, wcs)
            inside = (x > -0.5) & (x < columns - 0.5) & (y > -0.5) & (y < rows - 0.5)
            if inside.any():
                # A projection may fold a far place onto the map.
                back = carry(places[:, inside], wcs, grid)
                inside[inside] = np.hypot(*(back - points[:, inside])) < max(self.pixel, 1)
        return places[:, inside], inside
