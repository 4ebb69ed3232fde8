"""A pointing as it lies on a mosaic's grid, resampled a block at a time when it is read."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.box import Box, section_box
from ...core.frame import Array, Pixels, read_box
from ...io.keywords import Keywords
from ...io.pixels import Section
from ...io.wcs import build_wcs, shifted

_BLOCK = 256
_SPLINE_REACH = 8
"""Pixels after which a cubic spline has forgotten an edge, to 3e-5."""
_COARSER = 1.2
"""The ratio of pixel sizes above which interpolation would skip flux, so pixels are averaged instead."""


@dataclass(frozen=True, eq=False)
class Resampling:
    """A frame, and the box of a grid that it is to fill. Surface brightness is conserved."""

    pixels: Pixels
    variance: Pixels | None
    wcs: Keywords
    grid: Keywords
    box: Box
    zoom: float
    """The side of a grid pixel, in pixels of the frame."""


@dataclass(frozen=True)
class Reprojected:
    """The pixels of a `Resampling`, or their variance.

    Blocks are fixed on the grid, so a pixel's value does not depend on the section that is asked for.
    """

    source: Resampling
    variance: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.box.shape

    def __getitem__(self, section: Section, /) -> Array:
        wanted = section_box(section, self.shape)
        image = np.empty(wanted.shape)
        sides = [-(-length // -(-length // _block_side(self.source))) for length in self.shape]
        for top in range(wanted.top - wanted.top % sides[0], wanted.bottom, sides[0]):
            for left in range(wanted.left - wanted.left % sides[1], wanted.right, sides[1]):
                block = Box.of((sides[0], sides[1]), (top, left)).overlap(Box.of(self.shape))
                shared = block.overlap(wanted)
                values = _resample(self.source, block)[self.variance]
                image[shared.within(wanted).slices] = values[shared.within(block).slices]
        return image


def outline(box: Box) -> Array:
    """Return points (x, y) along the outer edges of a box's pixels."""
    x, y = np.linspace(box.left, box.right, 9) - 0.5, np.linspace(box.top, box.bottom, 9) - 0.5
    points = np.array(np.meshgrid(x, y))
    return np.concatenate([points[:, 0], points[:, -1], points[:, :, 0], points[:, :, -1]], axis=1)


def carry(points: Array, source: Any, target: Any) -> Array:
    """Carry points (x, y) from the pixels of one WCS to those of another; NaN where the other has none."""
    from astropy.wcs import NoConvergence
    from astropy.wcs.utils import pixel_to_pixel

    try:
        return np.array(pixel_to_pixel(source, target, *points))
    except NoConvergence:
        return np.full(points.shape, np.nan)


def bounds(points: Array) -> Box:
    """Return the pixels whose centres lie within the extremes of the points."""
    left, top = points.min(axis=1)
    right, bottom = points.max(axis=1)
    return Box(math.ceil(top), math.floor(bottom) + 1, math.ceil(left), math.floor(right) + 1)


def _block_side(source: Resampling) -> int:
    """Return the side of a block.

    It is smaller on a coarse grid, to bound the part of the frame that one block reads.
    """
    return max(min(_BLOCK, int(4 * _BLOCK / source.zoom)), 1)


# A frame and its variance are read one after the other, and neighbouring tiles share blocks.
@functools.lru_cache(maxsize=48)
def _resample(source: Resampling, block: Box) -> tuple[Array, Array]:
    from reproject import reproject_adaptive, reproject_interp
    from scipy.ndimage import uniform_filter

    from ...imaging.filters import nearest_valid

    target = build_wcs(shifted(source.grid, source.box.left + block.left, source.box.top + block.top), "")
    extent = Box.of(source.pixels.shape)
    margin = _SPLINE_REACH + math.ceil(3 * source.zoom)
    seen = carry(outline(Box.of(block.shape)), target, build_wcs(source.wcs, ""))
    cut = (bounds(seen) if np.isfinite(seen).all() else extent).grown((margin, margin))
    cut = cut.overlap(extent.grown((2, 2)))
    image = read_box(source.pixels, extent, cut, np.float64)
    missing = np.isnan(image)
    if missing.all():
        return (np.full(block.shape, np.nan),) * 2
    # A spline would spread NaN everywhere, so holes are filled now and marked again afterwards.
    nearest = nearest_valid(missing)
    # Along an edge, unlike around a dead pixel, the filling is too poor to interpolate next to.
    layers = [(missing | (uniform_filter(missing.astype(np.float64), 3) > 0.3)).astype(np.float64)]
    if source.variance is not None:
        layers.append(read_box(source.variance, extent, cut, np.float64)[nearest])
    wcs = build_wcs(shifted(source.wcs, cut.left, cut.top), "")
    onto = {"output_projection": target, "shape_out": block.shape, "return_footprint": False}
    if source.zoom > _COARSER:
        stack = np.array([image[nearest], *layers])
        values, *rest = reproject_adaptive((stack, wcs), boundary_mode="ignore", **onto)
    else:
        values = reproject_interp((image[nearest], wcs), order="bicubic", **onto)
        rest = reproject_interp((np.array(layers), wcs), order="bilinear", **onto)
    values = np.where(rest[0] < 0.1, values, np.nan)
    # However many grid pixels share a frame's pixel, together they must weigh as much as it does.
    return values, (rest[-1] / source.zoom**2 if source.variance is not None else values)
