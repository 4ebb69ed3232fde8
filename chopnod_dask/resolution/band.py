"""One band under the common beam, with its errors, which can be drawn on any part of the common grid.

Pixels share their noise, and the error of a reconstruction grows wherever emission lies one throw from other
emission. A smoothed pixel is the flux in a small aperture, so photometry's models give its noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from ..catalogue.images.maps import Maps
from ..catalogue.psf.shape import Psf, interpolate_pixels
from ..catalogue.uncertainty.blanks import BlankApertures
from ..core.beams import Offset
from ..core.box import Box
from ..core.frame import Array, read_box
from ..core.log import quietly
from ..frames.mosaic import bounds, carry
from ..imaging.filters import filled_from_nearest, gaussian_mean_and_cover
from ..imaging.peaks import SIGMA_TO_FWHM
from ..io.headers import Keywords
from ..io.scratch import TiledImage
from ..io.wcs import build_wcs
from .deconvolution import transfer_function

_LEAST_TRANSFER = 1e-3
"""The share of a frequency that a PSF must pass for the kernel to divide by it."""
_MOST_GAIN = 3.0
"""The largest factor by which a kernel amplifies any frequency."""
_KERNEL_SIDE = 14
"""The least side of a kernel, in FWHM of the PSF."""
_SPLINE_REACH = 12
"""The pixels after which a quintic spline has forgotten an edge."""
_DEAD_PIXEL_COVER = 0.65
"""A missing pixel is interpolated if its neighbours have this share of the weight around it."""
_MOST_PLACES = 20_000
"""The most places of a reconstruction at which the error is solved for. Each takes under a millisecond."""
_LEAST_SPACING = 8
"""The least distance between those places, in pixels."""


def matching_kernel(psf: Psf, beam: Array) -> tuple[Array, float]:
    """Return the kernel that turns a PSF into a beam, and its worst error as a share of the beam's peak.

    It is the ratio of their transforms, which is damped where the PSF passes little but its own noise.
    """
    # The damping rings for a few FWHM, which must not wrap around.
    side = max(len(psf.image), len(beam), math.ceil(_KERNEL_SIDE * psf.fwhm) | 1)
    own, wanted = (transfer_function(each, (side, side)) for each in (psf.image, beam))
    floor = max(_LEAST_TRANSFER, psf.noise * len(psf.image))
    power = np.maximum(np.abs(own), np.abs(wanted) / _MOST_GAIN) ** 2
    ratio = wanted * own.conj() / np.hypot(power, floor**2)
    kernel = fft.fftshift(fft.irfft2(ratio, (side, side)))
    kernel /= kernel.sum()
    matched = signal.fftconvolve(kernel, psf.image, "same")
    return kernel, float(np.abs(matched - np.pad(beam, (side - len(beam)) // 2)).max() / beam.max())


@dataclass(frozen=True)
class MatchedBand:
    """An image in the output's unit, with all that a task needs to smooth it and resample it."""

    image: TiledImage
    noise: TiledImage
    """The white noise that the kernel turns into the true error."""
    psf: Psf
    kernel: Array
    beam_error: float
    """The share by which a star's image under the common beam may be wrong, apart from its width."""
    wcs: Keywords
    grid: Keywords
    offset: Offset = (0.0, 0.0)
    """Where the image's own WCS puts a source, less where it belongs, in pixels of the grid."""
    offset_error: float = 0.0
    """The standard error of the offset along each axis, in pixels of the image."""

    def __call__(self, box: Box) -> Array:
        """Return the band's values and their standard errors over a box of the grid."""
        values, noise, from_beam = self.on_grid(box)
        return np.array([values, np.hypot(noise, from_beam)])

    def on_grid(self, box: Box) -> Array:
        """Return three planes: the values, their noise, and their errors from the PSF and the offset."""
        planes = np.full((3, *box.shape), np.nan)
        places = np.mgrid[box.slices][::-1] + np.reshape(self.offset, (2, 1, 1))
        with quietly():
            places = carry(places, build_wcs(self.grid, ""), build_wcs(self.wcs, ""))
        rows, columns = self.image.shape
        x, y = places
        inside = (x >= -0.5) & (x <= columns - 0.5) & (y >= -0.5) & (y <= rows - 0.5)
        if not inside.any():
            return planes
        cut = bounds(places[:, inside]).grown((_SPLINE_REACH, _SPLINE_REACH))
        places = np.array([y[inside] - cut.top, x[inside] - cut.left])
        values, *errors, holes = self._smoothed(cut)
        found = [ndimage.map_coordinates(values, places, order=5, mode="nearest")]
        found += [ndimage.map_coordinates(each, places, order=1, mode="nearest") for each in (*errors, holes)]
        planes[:, inside] = np.where(found[3] <= 0.5, found[:3], np.nan)
        return planes

    def _smoothed(self, box: Box) -> list[Array]:
        """Return the planes of `on_grid` in the image's own pixels, and a mask of the holes."""
        half = len(self.kernel) // 2
        block = box.grown((half, half))
        image, noise = (read_box(each, self.image.box, block, float) for each in (self.image, self.noise))
        valid = np.isfinite(image) & np.isfinite(noise)
        if not valid.any():
            return [np.ones(box.shape)] * 4
        nearby, cover = gaussian_mean_and_cover(image, valid, 0.8)
        is_dead = ~valid & (cover > _DEAD_PIXEL_COVER)
        image = filled_from_nearest(np.where(valid, image, np.where(is_dead, nearby, np.nan)))
        interpolate_pixels(image, is_dead)
        noise = filled_from_nearest(noise)
        is_known = valid | is_dead
        inner = box.within(block).slices

        def convolved(plane: Array, kernel: Array) -> Array:
            return np.asarray(signal.fftconvolve(plane, kernel, "valid"))

        values = convolved(image, self.kernel)
        squares = self.kernel**2
        missing = convolved(~is_known, squares / squares.sum())
        # A hole is filled with copies of its rim, whose noise does not average out and whose slope is lost.
        variance = convolved(noise**2 * np.where(is_known, 1, 0.5 / math.sqrt(squares.sum()) + 1), squares)
        slope = np.hypot(*np.gradient(values))
        from_holes = 2 * missing * slope / math.sqrt(squares.sum() * 2 * np.pi)
        # A blur by the variance v changes an image by v/2 times its Laplacian.
        from_seeing = self.psf.uncertainty * (self.psf.fwhm / SIGMA_TO_FWHM) ** 2 * ndimage.laplace(values)
        height = values - ndimage.minimum_filter(values, round(4 * self.psf.fwhm) | 1)
        from_beam = np.linalg.norm([from_seeing, self.beam_error * height, self.offset_error * slope], axis=0)
        return [values, np.sqrt(np.maximum(variance, 0) + from_holes**2), from_beam, ~is_known[inner] * 1.0]


def relative_noise(maps: Maps, box: Box) -> Array:
    """Return each pixel's standard deviation, which may be known only up to a factor."""
    return np.ones(box.shape) if maps.noise is None else maps.read(maps.noise, box)


def equivalent_noise(maps: Maps, kernel: Array) -> Callable[[Box], Array]:
    """Return a function that gives, over a box, the white noise which `kernel` turns into the true error."""
    fitted, cell = maps.binned or maps, maps.binning
    # This Gaussian averages as many pixels as the kernel does.
    fwhm = max(SIGMA_TO_FWHM / math.sqrt(4 * math.pi * np.sum(kernel**2)) / cell, 2)
    half = math.ceil(1.2 * fwhm)
    weights = np.exp(
        -((np.indices((2 * half + 1,) * 2) - half) ** 2).sum(axis=0) * (SIGMA_TO_FWHM / fwhm) ** 2 / 2
    )
    if not fitted.residuals:
        excess = math.sqrt(BlankApertures(fitted).variance(weights) / np.sum(weights**2))
        return lambda box: cell * max(excess, 1 if maps.noise_from else 0) * relative_noise(maps, box)
    spacing = math.ceil(max(1.5 * fwhm, _LEAST_SPACING, math.sqrt(fitted.box.area / _MOST_PLACES)))
    excesses = cell * _kriged_excess(fitted, weights, spacing)

    def noise(box: Box) -> Array:
        places = ((np.mgrid[box.slices] + 0.5) / cell - 0.5) / spacing
        excess = ndimage.map_coordinates(excesses, places, order=1, mode="nearest")
        return np.asarray(excess * relative_noise(maps, box))

    return noise


def _kriged_excess(maps: Maps, weights: Array, spacing: int) -> Array:
    """Return the error of an aperture over that which white noise would give it, on a lattice of places."""
    from ..catalogue.uncertainty.kriging.estimator import Kriging  # Plain images need not wait for it.

    kriging = Kriging(maps)
    half = len(weights) // 2
    excesses = np.full([math.ceil(side / spacing) for side in maps.box.shape], np.nan)
    lefts = spacing * np.arange(excesses.shape[1]) - half
    for row, found in enumerate(excesses):
        corners = np.column_stack([np.full(len(lefts), row * spacing - half), lefts])
        windows = [Box.of(weights.shape, corner) for corner in corners.tolist()]
        image = np.array([maps.read(maps.measured, window) for window in windows])
        noise = np.array([relative_noise(maps, window) for window in windows])
        own = weights * np.isfinite(image + noise)
        fluxes = np.where(own.max(axis=(1, 2)) > 0.5, np.nansum(own * image, axis=(1, 2)), np.nan)
        solved, errors = kriging.estimate_places(own[:, None], corners, fluxes[:, None])
        # The error is that of the solved flux, and the image is further off by what that has corrected.
        found[:] = np.hypot(errors[:, 0], solved[:, 0] - fluxes) / np.sqrt(
            np.nansum((own * noise) ** 2, axis=(1, 2))
        )
    return filled_from_nearest(excesses) if np.isfinite(excesses).any() else np.ones_like(excesses)
