"""Deconvolving an array to a Gaussian beam.

The sky is a sum of components of four widths, x = Σⱼ Sⱼaⱼ, fitted to the image d through the PSF K:

    minimise  ½ ‖d − Kx‖²_W + Σⱼ λⱼᵀaⱼ,    with aⱼ ≥ 0 for all but the widest, which is the background.

Each penalty λⱼ is a multiple of the noise on that component. A nebula is cheapest as wide components, and a
star on it as a point. A dark ring around the star would need the nebula to be rebuilt from narrow ones, so
none forms. As in CLEAN, the result is G(x + d − Kx) for the beam G. The residual keeps the flux that the
penalty has held back, and the sources that are too faint to be fitted.

No step uses a sum over the whole image, so tiles with a margin of `REACH` need no exchange between them.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, ndimage, signal

from ..catalogue.psf.shape import Psf
from ..core.box import Box, Shape
from ..core.frame import Array
from ..imaging.filters import filled_from_nearest, gaussian_blur
from ..imaging.peaks import WING_HEIGHT

REACH = 14
"""The distance, in FWHM of the PSF, beyond which the image no longer matters to a pixel."""

# `benchmarks/accuracy/sharpening.py` gives the errors and the rings by which these numbers were chosen.
_WIDTHS = 0, 0.35, 1, 3
"""The standard deviation of each kind of component, in FWHM of the PSF."""
_PENALTIES = 2, 2.2, 1.4, 0
"""The penalty on each kind of component, in standard deviations of its noise."""
_START_SIZES = 2, 2, 8, 30
"""The amplitude for which an empty component's step length is set, in the noise of a square of one FWHM.

Wide components move fastest, so they hold a nebula before points can.
"""
_MODEL_ERROR = 0.002
"""The share of a source's height that counts as noise in a square of one FWHM, since no PSF is exact."""
_ITERATIONS, _ROUND = 100, 10
"""The number of iterations, and the number after which the step lengths are set anew."""
_LEAST_RESPONSE = 1e-7
"""The least share of a frequency that a lattice holds. On coarser ones, tiles would differ more."""
_PADDING = 8
"""The width, in FWHM of the PSF, of the strip without data that keeps opposite edges apart."""
_FILLED_COVER = 0.7
"""A missing pixel gets a value if this share of the PSF's core around it has data."""


def deconvolve_array(image: Array, noise: Array, psf: Psf, fwhm: float) -> Array:
    """Return the sky under a Gaussian beam of this FWHM, and its support. `noise` is each pixel's σ.

    The support is the signal-to-noise ratio with which the data show detail as fine as the beam. Both planes
    are NaN in holes that are as wide as the PSF.
    """
    valid = np.isfinite(image) & (noise > 0) & np.isfinite(noise)
    if not valid.any():
        return np.full((2, *image.shape), np.nan)
    padding = math.ceil(_PADDING * max(psf.fwhm, fwhm / 2))
    rows, columns = (fft.next_fast_len(side + padding, real=True) for side in image.shape)
    shape = rows, columns
    inside = Box.of(image.shape, (padding // 2, padding // 2)).slices
    data, errors = np.full((2, *shape), np.nan)
    # In this unit, single precision serves whatever the image's unit is.
    unit = noise[valid].min()
    data[inside], errors[inside] = np.where(valid, [image, noise], np.nan) / unit
    has_data = np.isfinite(data)
    data, errors = filled_from_nearest(data), filled_from_nearest(errors)

    smoothed = ndimage.gaussian_filter(data, psf.fwhm / 5)
    floor = ndimage.minimum_filter(smoothed, round(4 * psf.fwhm) | 1)
    errors = np.sqrt(errors**2 + _model_variance(smoothed - floor, psf))
    weights = has_data / errors**2

    shapes = _component_shapes(psf.fwhm, shape)
    blur = transfer_function(psf.image, shape)
    beam = transfer_function(Psf.gaussian(fwhm).image, shape)
    # The background starts at the image's lower envelope, which also keeps a pedestal out of the fit.
    floor_spectrum = fft.rfft2(floor)
    excess = data - fft.irfft2(blur * shapes[-1] * floor_spectrum, shape)
    spectra = _fit(excess, weights, errors, blur * shapes, psf.fwhm)
    spectra[-1] += floor_spectrum
    points, wider = spectra[0], (shapes[1:] * spectra[1:]).sum(axis=0)
    sky = shapes[0] * points + wider
    residual = filled_from_nearest(np.where(has_data, data - fft.irfft2(blur * sky, shape), np.nan))

    # Under a beam of less than two pixels, the narrowest kind would keep a negative rim.
    star = np.maximum(fft.irfft2(beam * shapes[0], shape), 0)
    restored = fft.rfft2(star / star.sum()) * points + beam * (wider + fft.rfft2(residual))
    restored = fft.irfft2(restored, shape) * unit

    # This is the χ² by which the data would change if the sky itself were as blurred as the beam.
    detail = fft.irfft2(blur * sky * (1 - beam), shape)
    chi2 = gaussian_blur(weights * detail**2, psf.fwhm) * 2 * np.pi * psf.fwhm**2
    known = has_data | (gaussian_blur(has_data, psf.fwhm / 2) > _FILLED_COVER)
    return np.where(known, [restored, np.sqrt(chi2)], np.nan)[:, *inside]


def _model_variance(height: Array, psf: Psf) -> Array:
    """Return the variance of white noise that stands for the PSF's errors, under emission of this height."""
    reach = math.ceil(_PADDING * psf.fwhm)
    distances = np.hypot(*(np.indices((2 * reach + 1,) * 2) - reach)) / psf.fwhm
    # A star's rings fall as the cube of the distance. A change of width moves each in proportion to its
    # distance, so their error falls as the square. Under wide emission those errors average out.
    rings = (WING_HEIGHT * psf.uncertainty * distances**2 / (1 + distances**2) ** 2) ** 2
    compact = ndimage.white_tophat(height, round(2 * psf.fwhm) | 1)
    in_rings = np.maximum(signal.fftconvolve(compact**2, rings, "same"), 0)
    return np.asarray((_MODEL_ERROR * psf.fwhm * height) ** 2 + in_rings)


def _component_shapes(fwhm: float, shape: Shape) -> Array:
    """Return the transfer function of each kind of component, under a PSF of this FWHM.

    A star between pixels is shared by four points, which blur it. So the narrowest kind is sharper than a
    point by as much, and any star is a positive sum of those.
    """
    y, x = _frequencies(shape)
    shapes = np.array([gaussian_transfer(width * fwhm, shape) for width in _WIDTHS])
    shapes[0] = 16 / ((3 + np.cos(x)) * (3 + np.cos(y)))
    return np.asarray(shapes)


class _Components:
    """The components of one width during the fit, on the coarsest lattice that the data allow."""

    def __init__(self, kind: int, response: Array, weights: Array, errors: Array, fwhm: float) -> None:
        """Start from zero. `response` is the transfer function from these components to the data."""
        shape = weights.shape
        # The kinds that can be part of a star stay on the pixels, so that it looks the same in any tile.
        least = _LEAST_RESPONSE if _WIDTHS[kind] >= 1 else 0
        self.lattice = lattice = Lattice.passing(response, shape, least)
        self.response = response[lattice.period].astype(np.complex64)
        self.adjoint = self.response.conj()
        kernel = fft.irfft2(response.astype(np.complex64), shape)
        self.bound = fft.rfft2(np.abs(kernel))[lattice.period]
        """The transfer function of the kernel's absolute value."""
        information = fft.irfft2(fft.rfft2(kernel**2).conj() * fft.rfft2(weights), shape)
        self._penalties = _PENALTIES[kind] * np.sqrt(np.maximum(lattice.nearest(information), 0))
        self._is_positive = _PENALTIES[kind] > 0
        errors = lattice.nearest(errors)
        self._start = _START_SIZES[kind] * lattice.cell_area * errors / fwhm
        # Far from the data there is no curvature, and rounding errors must not be amplified.
        self._least_curvature = 1e-3 / lattice.cell_area / errors**2
        smoothing = gaussian_transfer(max(_WIDTHS[kind], 0.08) * fwhm, shape)
        self._smoothing = smoothing[lattice.period].astype(np.float32)
        self.fluxes = self.ahead = np.zeros(lattice.shape, np.float32)

    def sizes(self) -> Array:
        """Return the amplitudes to which the step lengths are to be proportional."""
        smoothed = fft.irfft2(fft.rfft2(self.fluxes) * self._smoothing, self.lattice.shape)
        return np.asarray(np.abs(smoothed) + self._start)

    def set_steps(self, curvature: Array) -> None:
        self._steps = 1 / np.maximum(curvature, self._least_curvature)

    def step(self, gradient: Array, momentum: float) -> None:
        """Take one step along the data's gradient, which is overwritten."""
        moved = gradient
        moved -= self._penalties
        moved *= self._steps
        moved += self.ahead
        if self._is_positive:
            np.maximum(moved, 0, out=moved)
        self.ahead = moved - self.fluxes
        self.ahead *= momentum
        self.ahead += moved
        self.fluxes = moved


def _fit(data: Array, weights: Array, errors: Array, responses: Array, fwhm: float) -> Array:
    """Return the transforms of the components that minimise the objective, given each kind's response.

    This is FISTA (Beck and Teboulle 2009). As in Richardson–Lucy, each component's step length grows with its
    amplitude, which lets a star settle in a hundred iterations however bright it is. The momentum is kept
    when the step lengths change, since the fit takes three times as long without.
    """
    data, weights, errors = (each.astype(np.float32) for each in (data, weights, errors))
    kinds = [_Components(kind, response, weights, errors, fwhm) for kind, response in enumerate(responses)]

    def seen(spectra: list[Array]) -> Array:
        """Return the sum of images whose transforms are cropped to the lattices. The first is whole."""
        for kind, spectrum in zip(kinds[1:], spectra[1:], strict=True):
            spectra[0][kind.lattice.period] += spectrum
        return np.asarray(fft.irfft2(spectra[0], data.shape, overwrite_x=True))

    for first in range(0, _ITERATIONS, _ROUND):
        # For any positive sizes p, the diagonal matrix |B|ᵀW|B|p / p is at least the Hessian BᵀWB.
        sizes = [kind.sizes() for kind in kinds]
        image = seen([kind.bound * fft.rfft2(own) for kind, own in zip(kinds, sizes, strict=True)])
        spectrum = fft.rfft2(weights * image)
        for kind, own in zip(kinds, sizes, strict=True):
            kind.set_steps(kind.lattice.filtered(spectrum, kind.bound.conj()) / own)
        for iteration in range(first, first + _ROUND):
            residual = data - seen([kind.response * fft.rfft2(kind.ahead) for kind in kinds])
            residual *= weights
            spectrum = fft.rfft2(residual)
            for kind in kinds:
                kind.step(kind.lattice.filtered(spectrum, kind.adjoint), iteration / (iteration + 3))
    return np.array([kind.lattice.transform(kind.fluxes) for kind in kinds])


def transfer_function(kernel: Array, shape: Shape) -> Array:
    """Return the transform of a centred square of odd side. What does not fit in `shape` wraps around."""
    offsets = np.arange(len(kernel)) - len(kernel) // 2
    wrapped = np.zeros(shape)
    np.add.at(wrapped, (offsets[:, None] % shape[0], offsets % shape[1]), kernel)
    return np.asarray(fft.rfft2(wrapped))


def _frequencies(shape: Shape) -> tuple[Array, Array]:
    """Return the frequencies along y and x in radians per pixel, as a column and a row."""
    return 2 * np.pi * fft.fftfreq(shape[0])[:, None], 2 * np.pi * fft.rfftfreq(shape[1])


def gaussian_transfer(sigma: float, shape: Shape) -> Array:
    """Return the transform of a Gaussian of unit sum with this standard deviation in pixels."""
    y, x = _frequencies(shape)
    return np.asarray(np.exp(-((sigma * y) ** 2) / 2) * np.exp(-((sigma * x) ** 2) / 2))


class Lattice:
    """Evenly spaced places on a periodic image, which need not lie a whole number of pixels apart.

    Points at those places have a periodic transform. If a filter passes only its first period, the filtered
    image can be computed with FFTs of the lattice's size.
    """

    def __init__(self, shape: Shape, image_shape: Shape) -> None:
        self.shape = shape
        self._image_shape = image_shape
        self.cell_area = math.prod(image_shape) / math.prod(shape)
        """The number of pixels for each place."""
        self.period = np.s_[:, :] if shape == image_shape else np.s_[_waves(shape[0]), : shape[1] // 2 + 1]
        """The part of an image's transform that the lattice holds."""

    @classmethod
    def passing(cls, transfer: Array, image_shape: Shape, least: float) -> Lattice:
        """Return the coarsest lattice that holds each frequency of which a filter passes `least` or more."""
        y, x = np.nonzero(np.abs(transfer) >= least)
        highest = int(np.abs(_waves(len(transfer))[y]).max()), int(x.max())
        rows, columns = np.minimum([fft.next_fast_len(2 * k + 2, real=True) for k in highest], image_shape)
        return cls((int(rows), int(columns)), image_shape)

    def filtered(self, spectrum: Array, cropped: Array) -> Array:
        """Return the values at the lattice's places of an image under a filter, given their transforms."""
        values = fft.irfft2(spectrum[self.period] * cropped, self.shape, overwrite_x=True)
        values /= self.cell_area
        return np.asarray(values)

    def nearest(self, image: Array) -> Array:
        """Return the pixel of an image that is nearest to each place."""
        sides = zip(self._image_shape, self.shape, strict=True)
        return image[np.ix_(*((np.arange(count) * side + count // 2) // count for side, count in sides))]

    def transform(self, fluxes: Array) -> Array:
        """Return the transform of the image of points with these fluxes, at all its frequencies."""
        rows, columns = _waves(self._image_shape[0]), np.arange(self._image_shape[1] // 2 + 1)
        return np.asarray(
            fft.fft2(fluxes.astype(float))[np.ix_(rows % self.shape[0], columns % self.shape[1])]
        )


def _waves(side: int) -> Array:
    """Return the signed number of waves along a side, for each frequency of an FFT."""
    return np.asarray(fft.ifftshift(np.arange(side) - side // 2))
