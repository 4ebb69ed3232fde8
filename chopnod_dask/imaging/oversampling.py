"""Measuring how many of an image's pixels share one independent sample of noise.

An image that was resampled to finer pixels has no noise of its own between neighbours. It is binned by 1, 2,
3, … until its finest detail is about as strong as the next coarser, as it is in white noise. A sky that
drowns the noise everywhere is also smooth from pixel to pixel, so such an image counts only if it shows the
grid from which it was interpolated.
"""

from __future__ import annotations

import math

import numpy as np
import scipy

from ..core.box import Box
from ..core.frame import Array, Pixels, read_box
from .binning import bin_means, cells
from .robust import fine_detail
from .sample import windows

_LARGEST = 32
"""The largest factor that is tried."""
_GLANCE, _WINDOW = 160, 1024
"""The sides, in pixels, of the part that shows most images to be ordinary, and of that for the others."""
_CELL, _WIDE_CELL = 8, 32
"""The side of the cells among which the quiet ones show the noise: in binned pixels, and the least in pixels.

A cell must span the original pixels, since interpolation leaves fine detail only at their borders.
"""
_FEWEST_CELLS = 12
_FEWEST_SAMPLES = 32
"""The fewest squares of one value along an axis that are taken for copied pixels."""
_QUIET = 0.25
"""The quantile of the cells that stands for the noise."""

# These are levels of the whiteness, which is the amplitude of the finest detail over that of the next.
_WHITE = 0.8
"""No resampled image is so white."""
_NEARLY_WHITE = 0.56
"""An image that is so white needs no more binning."""
_SMOOTH = 0.45
"""Every resampled image is below this at some binning."""
_VERY_SMOOTH = 0.22
"""An image that stays above this is oversampled by less than 1.75, which the noise model allows for."""
_LOWEST_PEAK = 0.31
"""The whiteness of a filled field peaks above this, and that of a smooth sky alone has no such peak."""

_LEVEL, _JUMP = 1.15, 1.5
"""The whiteness has levelled off if it changes by less than the first factor.

It rises by more than the second where the bins come to match the original pixels.
"""
_PATCHY, _FINELY_PATCHY = 1.55, 1.35
"""The most by which the median cell of noise may be rougher than the quiet ones. Crowded skies exceed it.

The first is for the detail of the bins, and the second for that of the pixels, which has more samples.
"""
_FLOOR = 0.03
"""White noise with less than this share of the amplitude of the binned pixels' detail is only rounding."""
_ECHO, _ECHO_SIGNIFICANCE = 1 / 3, 10.0
"""The anticorrelation that shows a negative beam, and the least that it has times √(pairs of bins)."""
_LINE = 100.0
"""The factor by which the power at a grid's period exceeds that at the frequencies around it."""
_ROUNDING = 0.2
"""The most by which a bin may exceed the period of the original pixels, in pixels."""


def oversampling(pixels: Pixels) -> int:
    """Return the side of the bins that make an image's noise about independent; 1 for an ordinary image."""
    glance = _Bins(_read(pixels, windows(pixels, _GLANCE)[0]))
    copies = math.floor(_copies(glance(1)) + _ROUNDING)
    if copies > min(pixels.shape) / _FEWEST_SAMPLES:
        copies = 1
    if _is_plainly_white(glance):
        return copies
    return max(copies, _smoothing_factor(_fullest_window(pixels)))


def _smoothing_factor(image: Array) -> int:
    """Return the side of the bins for an image whose noise is smooth, or 1 if only its sky is."""
    bins = _Bins(image)
    factor = _whitening_factor(bins)
    if factor == 1:
        return 1
    is_mild = factor <= 3 and bins.whiteness(1) > _VERY_SMOOTH and bins.whiteness(2) > _SMOOTH
    if is_mild or _has_white_floor(image, bins(factor)):
        return 1
    period = _original_pixel(image, factor)
    # Two grids of similar pixels beat with a long period, but leave the noise rough at half of it.
    if period and not bins.whiteness(round(0.55 * period)) < _SMOOTH:
        period = 0.0
    if not period and _is_patchy(fine_detail(image), 3 * max(factor, 4), _FINELY_PATCHY):
        return 1
    # The original pixels make the best bins, unless their own noise was smooth. Larger ones blur stars.
    is_near = factor < _LEVEL * period + 1
    if is_near or _is_patchy(fine_detail(bins(factor), 2), _CELL, _PATCHY) or _has_echo(bins, factor):
        return max(math.floor(period + _ROUNDING), 1)
    return factor


def _read(pixels: Pixels, box: Box) -> Array:
    """Return a box in units of its largest value, with NaN for zeros, which are often padding."""
    image = read_box(pixels, Box.of(pixels.shape), box, np.float64)
    image[image == 0] = np.nan
    return image / np.nanmax(np.abs(image), initial=np.finfo(float).tiny)


def _fullest_window(pixels: Pixels) -> Array:
    """Return the first window that is mostly data, or else the one with the most."""
    fullest = np.empty((0, 0))
    for box in windows(pixels, _WINDOW):
        image = _read(pixels, box)
        if np.isfinite(image).sum() >= np.isfinite(fullest).sum():
            fullest = image
        if np.isfinite(fullest).mean() > 0.5:
            break
    return fullest


class _Bins:
    """Bins one image by any factor. A bin is NaN if more than half of it is missing."""

    def __init__(self, image: Array) -> None:
        self._image = image
        self._whiteness: dict[int, float] = {}

    def __call__(self, factor: int) -> Array:
        if factor == 1:
            return self._image
        rows, columns = (length - length % factor for length in self._image.shape)
        return bin_means(self._image[:rows, :columns], factor, least=0.5)

    def whiteness(self, factor: int) -> float:
        """Return the quiet cells' finest detail over their next, which is 1 in white noise, or else NaN."""
        if factor not in self._whiteness:
            image = self(factor)
            side = max(min(_WIDE_CELL // factor, min(image.shape) // 5), _CELL)
            details = fine_detail(image, 1)[1:-1, 1:-1], fine_detail(image, 2)
            finest, following = (_quiet_amplitude(detail, side) for detail in details)
            self._whiteness[factor] = finest / following
        return self._whiteness[factor]


def _is_plainly_white(bins: _Bins) -> bool:
    """Return whether an image's noise is too white to have been resampled."""
    whiteness = bins.whiteness(1)
    if whiteness > _WHITE or (whiteness > _SMOOTH and bins.whiteness(2) > _NEARLY_WHITE * _LEVEL):
        return True
    # Among bright stars only small cells are empty. One within an original pixel would have a slope.
    image = bins(1)
    details = fine_detail(image), fine_detail(image, 2), np.diff(image) / math.sqrt(2)
    finest, *coarser = map(_quiet_amplitude, details)
    return all(finest > _WHITE * each for each in coarser)


def _whitening_factor(bins: _Bins) -> int:
    """Return the least binning after which noise that was smooth is no longer, and gains little from more."""
    least = math.inf
    best = 1
    for factor in range(1, _LARGEST + 1):
        here = bins.whiteness(factor)
        if math.isnan(here) or (least >= _SMOOTH and here > _WHITE):
            break
        gain = bins.whiteness(factor + 1) / here
        if least < _SMOOTH <= here:
            if here > _NEARLY_WHITE and not gain > _JUMP:
                return factor
            # Copied pixels also look level in bins far smaller than they are, but not in twice those.
            if 1 / _LEVEL < gain < _LEVEL and not bins.whiteness(2 * factor) < here / _LEVEL:
                return factor
        least = min(least, here)
        if here > max(bins.whiteness(best), _JUMP * least):
            best = factor
        # In a filled field the sky takes over before the noise is white, and the peak tells the factor.
        if best > 1 and bins.whiteness(best) > max(_JUMP * here, _LOWEST_PEAK):
            return best
    return best if least < _SMOOTH <= bins.whiteness(best) else 1


def _copies(image: Array) -> float:
    """Return the side of the squares of one value that nearest-neighbour resampling leaves, at any angle."""
    _, which, counts = np.unique(image, return_inverse=True, return_counts=True)
    areas = counts[which].reshape(image.shape)
    if len(counts) < _CELL**2:
        return 1.0
    area = np.median(areas[np.isfinite(image)])
    # A row changes its value once or twice in a square's side. Values that tie by chance lie farther apart.
    changes = np.diff(image, append=np.nan)[np.isfinite(image) & (areas <= 2 * area)] != 0
    side = math.sqrt(area)
    return side if changes.mean() < min(2 / side, 0.75) else 1.0


def _cell_amplitudes(detail: Array, side: int = _CELL) -> Array:
    """Return the root mean square in each cell that is mostly data, and not flat."""
    squares = cells(detail, side) ** 2
    counts = np.isfinite(squares).sum(axis=1)
    totals = np.nansum(squares, axis=1)
    usable = (2 * counts > side**2) & (totals > 0)
    return np.asarray(np.sqrt(totals[usable] / counts[usable]))


def _quiet_amplitude(detail: Array, side: int = _CELL) -> float:
    amplitudes = _cell_amplitudes(detail, side)
    return float(np.quantile(amplitudes, _QUIET)) if len(amplitudes) >= _FEWEST_CELLS else math.nan


def _is_patchy(detail: Array, side: int, most: float) -> bool:
    """Return whether the detail varies from cell to cell as that of sources does, and noise does not."""
    quiet, middle = np.quantile(_cell_amplitudes(detail, side), (0.15, 0.5))
    return bool(middle > most * quiet)


def _has_white_floor(image: Array, coarse: Array) -> bool:
    """Return whether the pixels have noise of their own, beneath a sky that hides it on all wider scales."""
    side = _WIDE_CELL
    squares = cells(image, side)
    squares = squares[np.isfinite(squares).all(axis=1)]
    if min(image.shape) < side or not len(squares):
        return False
    taper = np.outer(np.hanning(side), np.hanning(side))
    squares = (squares - squares.mean(axis=1, keepdims=True)).reshape(-1, side, side)
    highest = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)) > 0.4
    spectra = np.abs(np.fft.rfft2(squares * taper)[:, highest]) ** 2 / np.sum(taper**2)
    totals = spectra.sum(axis=1)
    quiet = spectra[totals <= 2 * np.quantile(totals, _QUIET)]
    spectrum = quiet.mean(axis=0)
    # Interpolation also leaves some power at these frequencies, but in lobes with gaps between them.
    is_flat = spectrum.std() <= (0.15 + 1.2 / math.sqrt(len(quiet))) * spectrum.mean()
    return bool(is_flat and math.sqrt(spectrum.mean()) > _FLOOR * _quiet_amplitude(fine_detail(coarse)))


def _has_echo(bins: _Bins, factor: int) -> bool:
    """Return whether the quiet detail recurs somewhere with the opposite sign, as a chopped sky does."""
    # Smaller bins keep a throw that is no whole number of them from blurring the echo.
    step = max(factor // 3, 1)
    lag = round(factor / step)
    detail = fine_detail(bins(step), lag)
    side = lag * _CELL // 2
    rows, columns = (length - length % side for length in detail.shape)
    detail = detail[:rows, :columns]
    power = np.nan_to_num(detail**2).reshape(rows // side, side, -1, side).sum(axis=(1, 3))
    quiet = (power <= 3 * np.quantile(power[power > 0], _QUIET)).repeat(side, axis=0).repeat(side, axis=1)
    quiet &= np.isfinite(detail)
    planes = np.array([np.where(quiet, detail, 0), quiet])
    shape = 2 * rows, 2 * columns
    products, pairs = np.fft.irfft2(np.abs(np.fft.rfft2(planes, shape)) ** 2, shape)
    correlation = products / np.maximum(pairs, 1) * (pairs[0, 0] / products[0, 0])
    # Nearby details share pixels.
    near = np.arange(-4 * lag, 4 * lag + 1)
    correlation[np.ix_(near, near)] = 0
    needed = np.maximum(_ECHO, _ECHO_SIGNIFICANCE * lag / np.sqrt(np.maximum(pairs, 1)))
    return bool((correlation < -needed).any())


def _original_pixel(image: Array, factor: int) -> float:
    """Return the period of the grid from which an image was interpolated, if it is near `factor`; else 0.

    Interpolation bends an image most at the original pixels, whatever they hold.
    """
    size = np.abs(fine_detail(image))
    rows, columns = (length - length % _WIDE_CELL for length in size.shape)
    if not rows * columns:
        return 0.0
    squares = np.nan_to_num(size[:rows, :columns]).reshape(rows // _WIDE_CELL, _WIDE_CELL, -1, _WIDE_CELL)
    typical = squares.mean(axis=(1, 3), keepdims=True)
    relative = np.minimum(squares / np.where(typical > 0, typical, 1), 3).reshape(rows, columns)
    logarithm = np.log(np.abs(np.fft.rfft2(relative)) ** 2 + np.finfo(float).tiny)
    is_line = logarithm - scipy.ndimage.uniform_filter(logarithm, 15, mode=("wrap", "mirror")) > math.log(
        _LINE
    )
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    near = is_line & (frequency > 0.5 / factor) & (frequency < min(2 / factor, 0.52))
    if not near.any():
        return 0.0
    return float(1 / frequency[near][logarithm[near].argmax()])
