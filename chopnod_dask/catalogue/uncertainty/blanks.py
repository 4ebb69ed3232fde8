"""Errors from an image itself: the scatter of blank apertures, at every size that fits between its sources.

Apertures of one size alone would say nothing of other shapes, and too little where few of them fit. So the
scatter at all sizes is fitted by a sum of noises, one white and the others smoothed by Gaussians. That gives
the variance of any weighted sum, which goes on growing with an aperture and its ring:

    variance = Σₗ vₗ Σᵢⱼ wᵢ wⱼ exp(−dᵢⱼ² / 2l²).

Here w are the weights, d is the distance between two pixels, and vₗ is the variance that was fitted for the
noise with the correlation length l. `BlankApertures` scales that to the local noise, and adds the source's
photon noise and the error of the background's median.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import fft

from ...core.box import Box, Shape
from ...core.frame import Array
from ...core.tiling import Tiling
from ...imaging.binning import binned
from ...imaging.filters import square_sums
from ...imaging.holes import zero_padding
from ...imaging.least_squares import non_negative_fit
from ...imaging.robust import median, median_of_rows, std_about_zero
from ..images.maps import Maps
from .pixel_sum import Windows, median_variance_on_image

_WINDOW, _WINDOWS = 512, 3
"""The side and the number of the parts that are sampled, which bound the cost on a large image."""
_FEWEST = 25
"""The number of blank apertures, side by side, that a size needs. They give its scatter to 15%."""
_SOURCE = 4.0
"""The flux, in standard deviations, above which an aperture holds a source. Noise has it once in 30,000."""
_PASSES = 3
"""The number of times that sources are masked at each size. Each pass uncovers fainter ones."""
_INNER_COVER, _RING_COVER = 0.8, 0.6
"""The shares of a blank aperture and of its ring that must be left after masking."""
_FASTEST_GROWTH = 4.0
"""The largest factor by which an extrapolated variance may outgrow white noise's as the size doubles.

It is that of a spectrum which falls as the square of the frequency.
"""
_STRIP = 128
"""The number of rows whose blank apertures are summed at once, which keeps them in the processor's cache."""
_FFT_STEP = 8
"""Fourier transforms are padded to a multiple of this many pixels, which keeps them quick."""
_PADDING = 7
"""The side, in pixels, of the smallest patch of zeros that is taken for padding."""
_FINE = 1.5
"""The correlation length, in pixels, up to which a noise is taken to be photon noise that was resampled."""
_FITTED_LEVEL = 0.1
"""The error that all pixels of a fitted sky's emission share, over a pixel's noise. No blank place shows it.

It serves outputs that lack their frames' residuals, such as those of release 0.2. To refit it, measure
simulated nebulae on such outputs until their pulls scatter by 1.
"""


class _Size(NamedTuple):
    """A square aperture above a square ring, by their sides in cells of `cell` pixels."""

    cell: int
    inner: int = 3
    gap: int = 5
    outer: int = 9

    @property
    def side(self) -> int:
        return self.cell * self.inner

    def variance(self, length: float) -> float:
        """Return the variance of the aperture's mean less the ring's, in unit noise of this correlation."""
        steps = np.arange(self.outer)
        within = np.arange(1 - self.cell, self.cell)
        shares = (self.cell - np.abs(within)) / self.cell**2
        between = _correlation(steps[:, None] * self.cell + within, length) @ shares
        matrix = between[np.abs(steps - steps[:, None])]
        distance = 2 * np.maximum.outer(*[np.abs(steps - self.outer // 2)] * 2)
        inner, ring = distance < self.inner, distance > self.gap
        weights = inner / inner.sum() - ring / ring.sum()
        return float(np.sum(matrix @ weights @ matrix * weights))


class BlankApertures:
    """The errors of fluxes on one image, from its own scatter.

    Where the noise of each pixel is known, the scatter is measured in that unit, and is at least white.
    """

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        measured = dict(_scatters(maps)) if maps.shows_noise else {}
        self._lengths, self._powers = _fit(measured, max(maps.box.shape))
        self._spectrum = lru_cache(maxsize=8)(self._compute_spectrum)
        known = maps.noise_from, "blank apertures" if measured else ""
        self.description = " and ".join(filter(None, known)) or "none"
        """The text of the catalogue's column `error_method`."""
        fine = self._lengths <= _FINE
        areas = np.array([_correlation(np.arange(-9, 10), length).sum() ** 2 for length in self._lengths])
        self._fine_variance = float(self._powers[fine].sum())
        """The part of a pixel's variance that it shares with its nearest neighbours at most."""
        self._resampling = max(float(self._powers[fine] @ areas[fine]), 1.0)
        """The factor by which noise that was white before the image was resampled adds up in an aperture."""

    def errors(self, windows: Windows, noise: Array | None) -> Array:
        """Return the error of each plain flux, or NaN. `noise` has each window of the noise map, if any."""
        variances, pixel_variances = self._variances(windows, noise)
        variances += median_variance_on_image(windows, np.sqrt(pixel_variances))
        return np.sqrt(np.where(variances > 0, variances, np.nan))

    def _variances(self, windows: Windows, noise: Array | None) -> tuple[Array, Array]:
        """Return the variances of each flux on a flat background and of one pixel there, or 0 if unknown."""
        weights = windows.weights.reshape(*windows.areas.shape, -1)
        squares = weights**2
        white = squares.sum(axis=2)
        correlated = self.variance(windows.weights)
        # In white noise, the background's median has π/2 times the variance of its mean.
        counts = windows.counts[:, None]
        median_excess = (math.pi / 2 - 1) * windows.areas**2 / np.where(counts, counts, np.inf)
        variances = np.ones(weights.shape[::2]) if noise is None else noise.reshape(len(weights), -1) ** 2
        variances = variances[:, None]
        if not self._maps.noise_from:
            # The noise is known only up to a factor, which the blank apertures have measured.
            local = np.vecdot(squares, np.fmax(variances, 0)) / np.where(white, white, 1)
            return local * (correlated + median_excess * self._fine_variance), local * self._fine_variance
        typical = np.nan_to_num(median_of_rows(np.where((weights != 0) & (variances > 0), variances, np.nan)))
        # What a source adds to the variance is its photon noise, which shares nothing with the background's.
        photons = np.maximum(np.nansum(squares * (variances - typical[..., None]), axis=2), 0)
        offsets = _FITTED_LEVEL * self._emission_areas(windows)
        blank = typical * (np.maximum(correlated, white) + median_excess + offsets**2)
        return blank + self._resampling * photons, typical

    def _emission_areas(self, windows: Windows) -> Array:
        """Return the area of each aperture in which a fitted sky has emission."""
        sky = self._maps.sky
        if sky is None:
            return np.zeros(windows.areas.shape)
        boxes = (Box.of(windows.weights.shape, corner) for corner in windows.corners.tolist())
        emission = np.array([self._maps.read(sky, box) > 0 for box in boxes])
        return np.asarray(np.sum(np.maximum(windows.weights, 0) * emission[:, None], axis=(2, 3)))

    def variance(self, weights: Array) -> Array:
        """Return the variance of each weighted sum, over the noise map's if there is one, or 0 if unknown.

        The last two axes of `weights` are the rows and the columns.
        """
        rows, columns = (_FFT_STEP * math.ceil((2 * side - 1) / _FFT_STEP) for side in weights.shape[-2:])
        # One axis is padded at a time, so that no transform is taken of zeros alone. NumPy transforms several
        # rows at once only if it need not pad them itself.
        *leading, height, width = weights.shape
        padded = np.zeros((*leading, height, columns), np.float32)
        padded[..., :width] = weights
        transform = np.zeros((*leading, rows, columns // 2 + 1), np.complex64)
        fft.rfft(padded, out=transform[..., :height, :], norm="forward")
        transform = fft.fft(transform, axis=-2, norm="forward")
        spectrum, scale = self._spectrum((rows, columns))
        powers = np.square(transform.view(np.float32)).reshape(*weights.shape[:-2], -1)
        return np.asarray(scale * np.maximum(np.einsum("...i,i->...", powers, spectrum), 0).astype(float))

    def _compute_spectrum(self, shape: Shape) -> tuple[Array, float]:
        """Return the noise's power spectrum, times the factors of Parseval's theorem for a real FFT.

        It has a value for each real and each imaginary part. Its scale comes apart, since single precision
        does not hold the variance in every unit.
        """
        lags = [np.fft.fftfreq(side, 1 / side) for side in shape]
        down, across = (
            fft.fft([_correlation(each, length) for length in self._lengths]).real for each in lags
        )
        columns = np.arange(shape[1] // 2 + 1)
        twice = 1 + ((columns > 0) & (2 * columns < shape[1]))
        scale = float(self._powers.sum()) or 1.0
        spectrum = (down.T * self._powers / scale) @ (across[:, columns] * twice) * math.prod(shape)
        return spectrum.repeat(2).astype(np.float32), scale


def _correlation(lags: Array, length: float) -> Array:
    return np.exp(-((lags / length) ** 2) / 2) if length else (lags == 0).astype(float)


def _sizes() -> Iterator[_Size]:
    yield _Size(1, 1, 1, 3)
    yield from (_Size(2**level) for level in itertools.count())


def _scatters(maps: Maps) -> Iterator[tuple[_Size, tuple[float, float]]]:
    """Yield each size, from small to large, with its apertures' variance and how many fit side by side."""
    samples = list(itertools.islice(_samples(maps), _WINDOWS))
    if not samples:
        return
    # Single precision is twice as quick, and holds the values and the noise if they are near 1.
    units = np.max([np.abs(sample).max(axis=(1, 2)) for sample in samples], axis=0)
    units[units == 0] = 1
    samples = [(sample / units[:, None, None]).astype(np.float32) for sample in samples]
    for size in _sizes():
        if size.cell > 1:
            samples = [binned(each, 2) for each in samples]
        for _ in range(_PASSES):
            contrasts = [_contrasts(sample, size) for sample in samples]
            values = np.concatenate([each.ravel() for each in contrasts])
            limit = _SOURCE * std_about_zero(values)
            sources = [each > limit for each in contrasts]
            if not any(each.any() for each in sources):
                break
            for sample, found in zip(samples, sources, strict=True):
                sample *= ~square_sums(found, max(size.gap, 3))
        blank = values[np.abs(values) < limit].astype(float) * (units[1] / units[2])
        count = blank.size / size.inner**2
        if count < _FEWEST:
            return
        yield size, (float(np.mean(blank**2)), count)


def _samples(maps: Maps) -> Iterator[Array]:
    """Yield parts of the image as planes that can be binned: which pixels count, their values and noise."""
    boxes = Tiling(maps.box, (_WINDOW, _WINDOW), (0, 0)).cores
    # Whole windows come first, in an order that is random but always the same.
    for number in sorted(np.random.default_rng(0).permutation(len(boxes)), key=lambda k: -boxes[k].area):
        image = maps.read(maps.measured, boxes[number])
        valid = np.isfinite(image) & ~zero_padding(image, _PADDING)
        if not valid.any():
            continue
        noise = np.ones_like(image) if maps.noise is None else maps.read(maps.noise, boxes[number])
        valid &= noise > 0
        if valid.any():
            yield np.where(valid, [valid, image - median(image[valid]), noise], 0.0)


def _contrasts(sample: Array, size: _Size) -> Array:
    """Return the aperture's mean less the ring's, over the noise, at each cell with enough data, or NaN."""
    contrasts = np.empty(sample.shape[1:], sample.dtype)
    half = size.outer // 2
    for top in range(0, len(contrasts), _STRIP):
        start = max(top - half, 0)
        strip = sample[:, start : top + _STRIP + half]
        inner, outer = square_sums(strip[:2], size.inner), square_sums(strip, size.outer)
        ring = outer[:2] - square_sums(strip[:2], size.gap)
        usable = inner[0] > _INNER_COVER * size.inner**2
        usable &= ring[0] > _RING_COVER * (size.outer**2 - size.gap**2)
        with np.errstate(divide="ignore", invalid="ignore"):
            contrast = (inner[1] / inner[0] - ring[1] / ring[0]) * outer[0] / outer[2]
        contrasts[top : top + _STRIP] = np.where(usable, contrast, np.nan)[top - start :][:_STRIP]
    return contrasts


def _fit(measured: dict[_Size, tuple[float, float]], extent: int) -> tuple[Array, Array]:
    """Return the correlation length and the variance of each noise. Sizes up to `extent` are extrapolated."""
    if not measured:
        return np.zeros(1), np.zeros(1)
    sizes = list(measured)
    variances, counts = map(list, zip(*measured.values(), strict=True))
    excess = [variance / size.variance(0) for size, variance in zip(sizes, variances, strict=True)]
    last = excess[-3:]
    growth = np.clip((last[-1] / last[0]) ** (1 / max(len(last) - 1, 1)), 1, _FASTEST_GROWTH)
    for size in itertools.takewhile(lambda size: size.side < extent, _sizes()):
        if size not in measured:
            excess.append(excess[-1] * growth)
            sizes.append(size)
            variances.append(excess[-1] * size.variance(0))
            counts.append(_FEWEST)
    lengths = np.array([0, *(0.5 * 2 ** (step / 2) for step in range(2 * len(sizes) - 1))])
    # No size is trusted to better than 5%, however many apertures it has.
    trust = np.sqrt(np.minimum(counts, 400))
    shares = np.array([[size.variance(length) for length in lengths] for size in sizes])
    relative = np.array(variances) / variances[0]
    powers = non_negative_fit(shares * (trust / relative)[:, None], trust)
    return lengths, powers * variances[0]
