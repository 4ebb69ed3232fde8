"""The images from which kriging cuts its patches. Each is made once for a tile, and neighbours share it.

A cell here is the small square of `kernels/patches.py`, and not the fit's, which is far larger.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import product
from typing import Literal

import numpy as np

from ....core.box import Box
from ....core.frame import Array
from ....imaging.binning import binned, binned_box, pixels_of, repeated
from ....imaging.filters import gaussian_blur, gaussian_mean
from ....imaging.noise import shrunk_excess
from ....imaging.robust import median
from ....kernels.patches import CELL, paste
from ....model.scales import Variances, power_spectrum
from ...images.maps import Maps
from ...images.residuals import FrameResidual, MapResidual, Residual
from .tuning import KRIGING

PlaneKey = Residual | Literal["sky", "cells"]
"""A frame, a map, the sky on its pixels, or the sky on square cells of `CELL` pixels."""

FITTED, NOISE = range(2)
"""The planes of the sky's pixels: the fitted sky, and the noise of RESTORED."""
COMPACT, OUTSIDE, DIFFUSE = range(1, 4)
"""The planes of the sky's cells after FITTED, which are the sizes of the three parts of the fit's error."""
RESIDUAL, VALID, VARIANCE, WHITE = range(4)
"""The planes of a frame or a map.

They are its residual, 1 where it has data, the variance by which its spectrum is scaled, and the variance
of the noise that each pixel has for itself.
"""

_TILE, _HALO = 256, 48
"""The side of a tile, and the width of the rim that its filters see, in pixels."""
_KEPT_TILES = 320
"""The number of tiles that are kept in memory, each of at most 1 MiB."""
_STAR = 6.0
"""The σ, in pixels, of a Gaussian that is clearly wider than a star."""


class Planes:
    """The planes of one output's sky, frames and map."""

    def __init__(self, maps: Maps) -> None:
        assert maps.sky is not None
        down, across = ((wide - side) // 2 for wide, side in zip(maps.sky.shape, maps.box.shape, strict=True))
        self._sky_box = sky_box = maps.box.grown((down, across))

        @lru_cache(maxsize=_KEPT_TILES)
        def tile(image: PlaneKey, core: Box) -> Array:
            if image == "sky":
                assert maps.noise is not None
                noise = np.nan_to_num(maps.read(maps.noise, core))
                return np.array([np.maximum(maps.fitted(core), 0), noise], np.float32)
            if image == "cells":
                block = pixels_of(core, CELL).grown((_HALO, _HALO)).overlap(sky_box).aligned(CELL)
                planes, block = _cell_planes(maps, block, max(down, across)), binned_box(block, CELL)
            elif isinstance(image, FrameResidual):
                block = core.grown((_HALO, _HALO)).overlap(image.box).aligned(CELL)
                planes = _frame_planes(maps, image, block)
            else:
                block = core.grown((_HALO, _HALO)).overlap(sky_box).aligned(CELL)
                planes = _map_planes(maps, image, block)
            return np.array([plane[core.within(block).slices] for plane in planes], np.float32)

        self._tile = tile

    def read(self, image: PlaneKey, corners: Array, shape: tuple[int, ...]) -> Array:
        """Return an image's planes as (planes, places, rows, columns). They are zero beyond the image.

        They start at these corners of the grid, or of its cells, and have the last two sides of `shape`.
        """
        cell = CELL if image == "cells" else 1
        extent = image.box if isinstance(image, FrameResidual) else binned_box(self._sky_box, cell)
        out = np.zeros((2 if image == "sky" else 4, len(corners), *shape[-2:]), np.float32)
        side = _TILE // cell
        spans = {
            (_tiles(top, shape[-2], *extent[:2], side), _tiles(left, shape[-1], *extent[2:], side))
            for top, left in corners.tolist()
        }
        for top, left in {tile for span in spans for tile in product(*span)}:
            core = Box.of((side, side), (top, left)).overlap(extent)
            paste(self._tile(image, core), top, left, corners, out)
        return out


@lru_cache(maxsize=2**14)
def _tiles(start: int, length: int, first: int, end: int, side: int) -> range:
    """Return the starts of the tiles that hold a run of pixels, of those from `first` to `end` on an axis."""
    low, high = max(start, first), min(start + length, end)
    return range(low - (low - first) % side, high, side) if low < high else range(0)


def _cell_planes(maps: Maps, box: Box, reach: int) -> list[Array]:
    """Return the planes of a box's cells. All sky that a beam sees has data within `reach` pixels."""
    assert maps.sky is not None
    assert maps.noise is not None
    fitted = np.maximum(maps.fitted(box), 0)
    cells = binned(fitted, CELL)
    noise = median(maps.read(maps.noise, box.grown((reach, reach)).overlap(maps.box))[::CELL, ::CELL])
    if not noise > 0:
        return [cells, *np.zeros((3, *cells.shape))]
    seen = binned(np.isfinite(maps.read(maps.sky, box)), CELL)
    # A geometric mean passes over stars, and is small where the sky has empty gaps that pin it down.
    mean = np.expm1(_mean(binned(np.log1p(fitted / noise), CELL), seen, KRIGING.diffuse_width))
    # What is left of a lone star in that mean lies under the noise, and belongs to the compact error.
    # So the mean, which is in units of the noise, fades out below about a half.
    diffuse = noise * mean**3 / (mean**2 + 0.25)
    # The fit shows nothing of wide emission that it has taken for the frames' smooth backgrounds.
    smooth = [frame.smooth_variance for frame in maps.residuals if frame.box.overlap(box).area]
    diffuse += KRIGING.unseen_diffuse * noise * math.sqrt(sum(smooth) / max(len(smooth), 1))
    # A few dead pixels hide nothing, since the fit knows the sky there from their neighbours.
    has_no_data = np.isnan(maps.read(maps.measured, box))
    # RESTORED ends with the grid, and a frame may go on beyond it.
    for frame in maps.residuals:
        shared = frame.box.overlap(box)
        if shared.area and shared.overlap(maps.box) != shared:
            has_no_data &= frame.read(box)[1] == 0
    is_unseen = binned(has_no_data, CELL) > 0.5
    of_sky, of_noise = KRIGING.outside_errors
    outside = is_unseen * (of_sky * cells + of_noise * noise)
    # On the scale of a star, the fit errs by about a pixel's noise wherever it has put any sky.
    return [cells, binned(np.minimum(fitted, noise), CELL), outside, diffuse]


def _frame_planes(maps: Maps, frame: FrameResidual, box: Box) -> list[Array]:
    residual, variances = frame.read(box)
    valid = variances > 0
    beams = [
        beam.weight * maps.fitted(Box.of(box.shape, (box.top - round(beam.dy), box.left - round(beam.dx))))
        for beam in frame.optics.beams
    ]
    # The harmonic mean passes over a star's photon noise and its beams' errors.
    weights, share = binned(valid / np.where(valid, variances, np.inf), CELL), binned(valid, CELL)
    inverse = _mean(weights, share, _STAR)
    stated = 1 / np.where(inverse > 0, inverse, np.inf)
    # A pixel counts as empty where the fitted beams add up to less than half of its noise.
    empty = binned(4 * np.square(sum(map(np.abs, beams))) < variances, CELL)
    factor = _noise_factor(binned(residual, CELL), share, empty, stated * _band_variance(frame.variances))
    local = repeated(stated * factor, CELL)
    # In a negative beam the excess is mostly the beam's error, for which the gains stand.
    photons = np.maximum(variances - repeated(stated, CELL), 0) * (sum(beams) >= 0)
    return [residual, valid, local * valid, frame.level_variances[0] * local + frame.resampling * photons]


def _map_planes(maps: Maps, unchopped: MapResidual, box: Box) -> list[Array]:
    """Return the planes of a map. Its noise is white, and its spectrum is that of its mismatch to the sky."""
    residual, noise = (maps.read(image, box) for image in (unchopped.residual, unchopped.noise))
    valid = np.isfinite(residual + noise)
    sky = repeated(gaussian_blur(binned(maps.fitted(box), CELL), unchopped.width / CELL), CELL)
    share = math.hypot(unchopped.mismatch, KRIGING.map_error)
    return [np.where(valid, residual, 0), valid, valid * (share * sky) ** 2, np.where(valid, noise**2, 0)]


def _noise_factor(residual: Array, share: Array, empty: Array, expected: Array) -> Array:
    """Return, for each cell, the noise's variance on an aperture's scale over the `expected` one.

    `share` is the part of each cell that has data, and `empty` the part on which the fit has put no sky.

    Real backgrounds are calm in most places and rippled in a few. The fit's variances leave out mild ripples,
    and are many times too large along the edges, where the fit is cautious. On empty sky the residual shows
    both. Under emission the fit takes most of a ripple for sky, so there a calm residual proves nothing, and
    an excess stands for a much larger one.
    """
    fine, coarse = (_mean(residual, share, width) for width in KRIGING.noise_band)
    # Each cell is compared with its own variance, lest a star's flawed beams raise the noise far around.
    ratios = np.divide(share * (fine - coarse) ** 2, expected, out=share.copy(), where=expected > 0)
    ratio, emptiness = (_mean(totals, share, KRIGING.noise_window) for totals in (ratios, empty))
    ratio = np.exp(shrunk_excess(np.log(np.where(ratio > 0, ratio, 1)), KRIGING.chance_excess))
    absorbed = KRIGING.absorbed_noise * (1 - emptiness) * (ratio - 1)
    return np.where(ratio < 1, ratio**emptiness, ratio + absorbed)


@lru_cache(maxsize=256)
def _band_variance(variances: Variances) -> float:
    """Return the mean square that `_noise_factor` finds in noise with this spectrum."""
    frequencies = np.pi * (np.arange(48) + 0.5) / 48
    squares = np.add.outer(frequencies**2, frequencies**2)
    fine, coarse = (np.exp(-squares * (width**2 + (CELL**2 - 1) / 12) / 2) for width in KRIGING.noise_band)
    return float(np.mean(power_spectrum(variances, frequencies, frequencies) * (fine - coarse) ** 2))


def _mean(totals: Array, shares: Array, width: float) -> Array:
    """Return the mean under a Gaussian of `width` pixels, of cells whose `shares` hold these totals."""
    return gaussian_mean(totals / np.where(shares > 0, shares, 1), shares, width / CELL)
