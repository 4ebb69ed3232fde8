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
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from ..catalogue.psf.shape import WING_HEIGHT, Psf
from ..core.box import Box, Shape
from ..core.frame import Array
from ..imaging.filters import filled_from_nearest, gaussian_blur
from .fourier import frequencies, transfer_function

REACH = 14
"""The distance, in FWHM of the PSF, beyond which the image no longer matters to a pixel."""

# `benchmarks/accuracy/sharpening.py` gives the errors and the rings by which these numbers were chosen.
_WIDTHS = np.array([0, 0.35, 1, 3]).reshape(-1, 1, 1)
"""The standard deviation of each kind of component, in FWHM of the PSF."""
_PENALTIES = np.array([2, 2.2, 1.4, 0]).reshape(-1, 1, 1)
"""The penalty on each kind of component, in standard deviations of its noise."""
_START_SIZES = np.array([10, 10, 40, 160]).reshape(-1, 1, 1)
"""The amplitude for which an empty component's step length is set, in the noise of a square of one FWHM.

Wide components move fastest, so they hold a nebula before points can.
"""
_MODEL_ERROR = 0.002
"""The share of a source's height that counts as noise in a square of one FWHM, since no PSF is exact."""
_ROUNDS, _ITERATIONS = 8, 45
"""The number of times that the step lengths are set, and the number of iterations after each."""
_PADDING = 8
"""The width, in FWHM of the PSF, of the strip without data that keeps opposite edges apart."""
_FILLED_COVER = 0.7
"""A missing pixel gets a value if this share of the PSF's core around it has data."""


class Deconvolved(NamedTuple):
    """An image under a new beam. Both arrays are NaN in holes that are as wide as the PSF."""

    image: Array
    support: Array
    """The signal-to-noise ratio with which the data show detail as fine as the beam, around each pixel."""


def deconvolve_array(image: Array, noise: Array, psf: Psf, fwhm: float) -> Deconvolved:
    """Return the sky under a Gaussian beam of this FWHM. `noise` is each pixel's standard deviation."""
    valid = np.isfinite(image) & (noise > 0) & np.isfinite(noise)
    if not valid.any():
        return Deconvolved(*np.full((2, *image.shape), np.nan))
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
    excess = data - fft.irfft2(blur * shapes[-1] * fft.rfft2(floor), shape)
    components = _fit(excess, weights, errors, blur * shapes, psf.fwhm)
    components[-1] += floor
    spectra = fft.rfft2(components)
    sky = (shapes * spectra).sum(axis=0)
    residual = filled_from_nearest(np.where(has_data, data - fft.irfft2(blur * sky, shape), np.nan))

    # Under a beam of less than two pixels, the narrowest kind would keep a negative rim.
    under_beam = np.maximum(fft.irfft2(beam * shapes, shape), 0)
    under_beam /= under_beam.sum(axis=(1, 2), keepdims=True)
    restored = (fft.rfft2(under_beam) * spectra).sum(axis=0) + beam * fft.rfft2(residual)
    restored = fft.irfft2(restored, shape) * unit

    # This is the χ² by which the data would change if the sky itself were as blurred as the beam.
    detail = fft.irfft2(blur * sky * (1 - beam), shape)
    chi2 = gaussian_blur(weights * detail**2, psf.fwhm) * 2 * np.pi * psf.fwhm**2
    known = has_data | (gaussian_blur(has_data, psf.fwhm / 2) > _FILLED_COVER)
    return Deconvolved(*np.where(known, [restored, np.sqrt(chi2)], np.nan)[:, *inside])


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
    y, x = frequencies(shape)
    shapes = np.exp(-(x**2 + y**2) * (_WIDTHS * fwhm) ** 2 / 2)
    shapes[0] = 16 / ((3 + np.cos(x)) * (3 + np.cos(y)))
    return np.asarray(shapes)


def _fit(data: Array, weights: Array, errors: Array, responses: Array, fwhm: float) -> Array:
    """Return the components that minimise the objective, given the transfer function from each to the data.

    This is FISTA (Beck and Teboulle 2009). As in Richardson–Lucy, each component's step length grows with its
    amplitude, which lets a star settle in a few hundred iterations however bright it is.
    """

    def images(spectra: Array) -> Array:
        return np.asarray(fft.irfft2(spectra, data.shape))

    kernels = images(responses)
    information = images(fft.rfft2(kernels**2).conj() * fft.rfft2(weights))
    penalties = _PENALTIES * np.sqrt(np.maximum(information, 0))
    bounds = fft.rfft2(np.abs(kernels))
    y, x = frequencies((len(data), data.shape[1]))
    smoothing = np.exp(-(x**2 + y**2) * (np.maximum(_WIDTHS, 0.08) * fwhm) ** 2 / 2)
    forward = responses.astype(np.complex64)
    adjoint = forward.conj()
    single_data, single_weights = data.astype(np.float32), weights.astype(np.float32)
    components = np.zeros(kernels.shape, np.float32)
    for _ in range(_ROUNDS):
        # For any positive sizes p, the diagonal matrix |B|ᵀW|B|p / p is at least the Hessian BᵀWB.
        sizes = np.abs(images(fft.rfft2(components) * smoothing)) + _START_SIZES * errors / fwhm
        curvature = images(bounds.conj() * fft.rfft2(weights * images((bounds * fft.rfft2(sizes)).sum(0))))
        # Far from the data there is no curvature, and rounding errors must not be amplified.
        steps = (1 / np.maximum(curvature / sizes, 1e-3 / errors**2)).astype(np.float32)
        thresholds = (steps * penalties).astype(np.float32)
        ahead = components
        for iteration in range(_ITERATIONS):
            residual = single_data - images((forward * fft.rfft2(ahead)).sum(axis=0))
            moved = ahead + steps * images(adjoint * fft.rfft2(single_weights * residual)) - thresholds
            np.maximum(moved[:-1], 0, out=moved[:-1])
            ahead = moved + iteration / (iteration + 3) * (moved - components)
            components = moved
    return components.astype(float)
