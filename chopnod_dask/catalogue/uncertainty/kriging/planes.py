"""The images from which kriging cuts its patches. Each is made once for a tile, and neighbours share it."""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import product

import numpy as np

from ....core.box import Box
from ....core.frame import Array
from ....imaging.binning import binned
from ....imaging.filters import gaussian_blur, gaussian_mean
from ....imaging.noise import shrunk_excess
from ....imaging.robust import median
from ....kernels.patches import paste
from ....model.scales import Variances, power_spectrum
from ...images.maps import Maps
from ...images.residuals import FrameResidual, MapResidual, Residual
from ..pixel_sum import shifted
from .tuning import KRIGING

FITTED, COMPACT, OUTSIDE, DIFFUSE = range(4)
"""The planes of the sky: the fitted one, and the scales of the three parts of its error."""
RESIDUAL, VALID, VARIANCE, WHITE = range(4)
"""The planes of a frame or a map.

They are its residual, 1 where it has data, the variance by which its spectrum is scaled, and the standard
deviation of the noise that each pixel has for itself.
"""

_TILE, _HALO = 256, 48
"""The side of a tile, and the width of the rim that its filters see, in pixels."""
_KEPT_TILES = 320
"""The number of tiles that are kept in memory, each of at most 1 MiB."""
_CELL = 4
"""The side, in pixels, of the cells on which smooth maps are made."""
_STAR = 6.0
"""The σ, in pixels, of a Gaussian that is clearly wider than a star."""


class Planes:
    """The planes of one output's sky, frames and map."""

    def __init__(self, maps: Maps) -> None:
        assert maps.sky is not None
        down, across = ((wide - side) // 2 for wide, side in zip(maps.sky.shape, maps.box.shape, strict=True))
        self._sky_box = maps.box.grown((down, across))

        @lru_cache(maxsize=_KEPT_TILES)
        def tile(image: Residual | None, extent: Box, top: int, left: int) -> Array:
            core = Box.of((_TILE, _TILE), (top, left)).overlap(extent)
            block = core.grown((_HALO, _HALO)).overlap(extent).aligned(_CELL)
            if image is None:
                planes = _sky_planes(maps, block, max(down, across))
            elif isinstance(image, FrameResidual):
                planes = _frame_planes(maps, image, block)
            else:
                planes = _map_planes(maps, image, block)
            return np.array([plane[core.within(block).slices] for plane in planes], np.float32)

        self._tile = tile

    def extent(self, image: Residual | None) -> Box:
        """Return the box beyond which the planes of a frame or a map, or of the sky for None, are zero."""
        return image.box if isinstance(image, FrameResidual) else self._sky_box

    def read(self, image: Residual | None, corners: Array, shape: tuple[int, ...]) -> Array:
        """Return the planes of a frame or a map, or of the sky for None, as (planes, places, rows, columns).

        They start at these corners of the grid, and have the last two sides of `shape`.
        """
        extent = self.extent(image)
        out = np.zeros((4, len(corners), *shape[-2:]), np.float32)
        spans = {
            (_tiles(top, shape[-2], *extent[:2]), _tiles(left, shape[-1], *extent[2:]))
            for top, left in corners.tolist()
        }
        for top, left in {tile for span in spans for tile in product(*span)}:
            paste(self._tile(image, extent, top, left), top, left, corners, out)
        return out


@lru_cache(maxsize=2**14)
def _tiles(start: int, length: int, first: int, end: int) -> range:
    """Return the starts of the tiles that hold a run of pixels, of those from `first` to `end` on an axis."""
    low, high = max(start, first), min(start + length, end)
    return range(low - (low - first) % _TILE, high, _TILE) if low < high else range(0)


def _sky_planes(maps: Maps, box: Box, reach: int) -> list[Array]:
    """Return the planes of the sky. All of it that a beam sees has data within `reach` pixels."""
    assert maps.sky is not None
    assert maps.noise is not None
    fitted = np.maximum(maps.fitted(box), 0)
    noise = median(maps.read(maps.noise, box.grown((reach, reach)).overlap(maps.box))[::_CELL, ::_CELL])
    if not noise > 0:
        return [fitted, *np.zeros((3, *box.shape))]
    seen = binned(np.isfinite(maps.read(maps.sky, box)), _CELL)
    # A geometric mean passes over stars, and is small where the sky has empty gaps that pin it down.
    mean = np.expm1(_mean(binned(np.log1p(fitted / noise), _CELL), seen, KRIGING.diffuse_width))
    # What is left of a lone star in that mean lies under the noise, and belongs to the compact error.
    diffuse = noise * mean**2 / (mean + 0.5)
    outside = np.isnan(maps.read(maps.measured, box)) * (noise + fitted)
    beams = [beam for pattern in maps.patterns for beam in pattern.beams[1:]]
    for dx, dy, weight in beams:
        share = KRIGING.under_beams * abs(weight) / len(maps.patterns)
        outside += share * maps.fitted(shifted(box, (-int(dy), -int(dx))))
    return [fitted, np.minimum(fitted, noise), outside, _on_pixels(diffuse)]


def _frame_planes(maps: Maps, frame: FrameResidual, box: Box) -> list[Array]:
    residual, variances = frame.read(box)
    valid = variances > 0
    beams = [
        beam.weight * maps.fitted(shifted(box, (-round(beam.dy), -round(beam.dx))))
        for beam in frame.optics.beams
    ]
    # The harmonic mean passes over a star's photon noise and its beams' errors.
    weights = binned(valid / np.where(valid, variances, np.inf), _CELL)
    inverse = _mean(weights, binned(valid, _CELL), _STAR)
    stated = 1 / np.where(inverse > 0, inverse, np.inf)
    # Under emission, the residual shows the fit's errors more than the noise.
    empty = 4 * np.square(sum(map(np.abs, beams))) < variances
    local = _on_pixels(stated * _noise_factor(residual, empty, stated, frame.variances))
    # In a negative beam the excess is mostly the beam's error, for which the gains stand.
    photons = np.maximum(variances - _on_pixels(stated), 0) * (sum(beams) >= 0)
    white = np.sqrt(frame.level_variances[0] * local + frame.resampling * photons)
    return [residual, valid, local * valid, white]


def _map_planes(maps: Maps, unchopped: MapResidual, box: Box) -> list[Array]:
    """Return the planes of a map. Its noise is white, and its spectrum is that of its mismatch to the sky."""
    residual, noise = (maps.read(image, box) for image in (unchopped.residual, unchopped.noise))
    valid = np.isfinite(residual + noise)
    sky = _on_pixels(gaussian_blur(binned(maps.fitted(box), _CELL), unchopped.width / _CELL))
    share = math.hypot(unchopped.mismatch, KRIGING.map_error)
    return [np.where(valid, residual, 0), valid, valid * (share * sky) ** 2, np.where(valid, noise, 0)]


def _noise_factor(residual: Array, empty: Array, stated: Array, variances: Variances) -> Array:
    """Return, for each cell, the residual's variance on an aperture's scale over the `stated` one.

    Real backgrounds are calm in most places and rippled in a few. The fit's variances leave out mild ripples,
    and are many times too large along the edges, where the fit is cautious. The factor stays near 1 as far
    as it may be chance, and so wherever little of the sky is `empty`.
    """
    total, share = binned(np.array([residual * empty, empty]), _CELL)
    fine, coarse = (_mean(total, share, width) for width in KRIGING.noise_band)
    energy, cover = (
        gaussian_blur(each, KRIGING.noise_window / _CELL) for each in (share * (fine - coarse) ** 2, share)
    )
    expected = cover * stated * _band_variance(variances)
    known = (energy > 0) & (expected > 0)
    excess = np.log(np.divide(energy, expected, out=np.ones_like(energy), where=known))
    return np.asarray(np.exp(shrunk_excess(excess, KRIGING.chance_excess / np.maximum(cover, 1e-6))))


@lru_cache(maxsize=256)
def _band_variance(variances: Variances) -> float:
    """Return the mean square that `_noise_factor` finds in noise with this spectrum."""
    frequencies = np.pi * (np.arange(48) + 0.5) / 48
    squares = np.add.outer(frequencies**2, frequencies**2)
    fine, coarse = (np.exp(-squares * (width**2 + (_CELL**2 - 1) / 12) / 2) for width in KRIGING.noise_band)
    return float(np.mean(power_spectrum(variances, frequencies, frequencies) * (fine - coarse) ** 2))


def _mean(totals: Array, shares: Array, width: float) -> Array:
    """Return the mean under a Gaussian of `width` pixels, of cells whose `shares` hold these totals."""
    return gaussian_mean(totals / np.where(shares > 0, shares, 1), shares, width / _CELL)


def _on_pixels(cells: Array) -> Array:
    return cells.repeat(_CELL, 0).repeat(_CELL, 1)
