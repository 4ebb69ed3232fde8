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
from scipy import fft, ndimage

from ...core.box import Shape
from ...core.frame import Array
from ...core.tiling import Tiling
from ...imaging.binning import binned
from ...imaging.holes import zero_padding
from ...imaging.robust import median, quick_median, std_about_zero
from ...model.scales import non_negative_fit
from ..images.maps import Maps
from .pixel_sum import Estimate, Estimates, PixelSum, PixelSums, median_variance_on_image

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

    def estimate(self, sums: PixelSums, fluxes: Array) -> Estimates:
        """Return the flux and the error of each aperture at one place, given their plain `fluxes`."""
        return Estimates(*np.transpose(list(map(self._estimate, sums.each(), fluxes))))

    def _estimate(self, pixel_sum: PixelSum, flux: float) -> Estimate:
        """Return the plain `flux` as it is, with its error."""
        variance, pixel_variance = self._variances(pixel_sum)
        image = self._maps.read(self._maps.measured, pixel_sum.box)
        variance += median_variance_on_image(pixel_sum, image, math.sqrt(pixel_variance))
        return Estimate(flux, math.sqrt(variance) or math.nan)

    def _variances(self, pixel_sum: PixelSum) -> tuple[float, float]:
        """Return the variances of the flux on a flat background and of one pixel there, or 0 if unknown."""
        box, weights = pixel_sum
        squares = weights**2
        white = float(squares.sum())
        correlated = self.variance(weights)
        # In white noise, the background's median has π/2 times the variance of its mean.
        median_excess = (math.pi / 2 - 1) * float(squares[weights < 0].sum())
        used = weights != 0
        noise = self._maps.noise
        variances = np.ones(used.sum()) if noise is None else self._maps.read(noise, box)[used] ** 2
        if not self._maps.noise_from:
            # The noise is known only up to a factor, which the blank apertures have measured.
            local = float(squares[used] @ variances) / white if white else 1.0
            return local * (correlated + median_excess * self._fine_variance), local * self._fine_variance
        typical = quick_median(variances[variances > 0])
        if not typical > 0:
            return 0.0, 0.0
        # What a source adds to the variance is its photon noise, which shares nothing with the background's.
        photons = max(float(np.nansum(squares[used] * (variances - typical))), 0.0)
        sky = self._maps.sky
        emission_area = 0.0 if sky is None else weights[(weights > 0) & (self._maps.read(sky, box) > 0)].sum()
        offset = _FITTED_LEVEL * float(emission_area)
        blank = typical * (max(correlated, white) + median_excess + offset**2)
        return blank + self._resampling * photons, typical

    def variance(self, weights: Array) -> float:
        """Return the variance of a weighted sum, over the noise map's if there is one, or 0 if unknown."""
        shape = fft.next_fast_len(2 * len(weights), True), fft.next_fast_len(2 * weights.shape[1], True)
        transform = fft.rfft2(weights, shape)
        return max(float(np.vdot(transform, transform * self._spectrum(shape)).real), 0.0)

    def _compute_spectrum(self, shape: Shape) -> Array:
        """Return the noise's power spectrum, times the factors of Parseval's theorem for a real FFT."""
        lags = [np.fft.fftfreq(side, 1 / side) for side in shape]
        down, across = (
            fft.fft([_correlation(each, length) for length in self._lengths]).real for each in lags
        )
        columns = np.arange(shape[1] // 2 + 1)
        twice = 1 + ((columns > 0) & (2 * columns < shape[1]))
        return (down.T * self._powers) @ (across[:, columns] * twice) / math.prod(shape)


def _correlation(lags: Array, length: float) -> Array:
    return np.exp(-((lags / length) ** 2) / 2) if length else (lags == 0).astype(float)


def _sizes() -> Iterator[_Size]:
    yield _Size(1, 1, 1, 3)
    yield from (_Size(2**level) for level in itertools.count())


def _scatters(maps: Maps) -> Iterator[tuple[_Size, tuple[float, float]]]:
    """Yield each size, from small to large, with its apertures' variance and how many fit side by side."""
    samples = list(itertools.islice(_samples(maps), _WINDOWS))
    for size in _sizes() if samples else ():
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
                sample[:, ndimage.maximum_filter(found, max(size.gap, 3))] = 0
        blank = values[np.abs(values) < limit]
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
        noise = np.ones_like(image) if maps.noise is None else maps.read(maps.noise, boxes[number])
        valid = np.isfinite(image) & (noise > 0) & ~zero_padding(image, _PADDING)
        if valid.any():
            yield np.where(valid, [valid, image - median(image[valid]), noise], 0.0)


def _contrasts(sample: Array, size: _Size) -> Array:
    """Return the aperture's mean less the ring's, over the noise, at each cell with enough data, or NaN."""

    def sums(planes: Array, side: int) -> Array:
        return ndimage.uniform_filter(planes, (1, side, side), mode="constant") * side**2

    inner, outer = sums(sample[:2], size.inner), sums(sample, size.outer)
    ring = outer[:2] - sums(sample[:2], size.gap)
    usable = (inner[0] > _INNER_COVER * size.inner**2) & (
        ring[0] > _RING_COVER * (size.outer**2 - size.gap**2)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(usable, (inner[1] / inner[0] - ring[1] / ring[0]) * outer[0] / outer[2], np.nan)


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
