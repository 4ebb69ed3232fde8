"""Cutting a star out of its image: centred, without its background and neighbours, and of unit sum."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from ...core.errors import InputError
from ...core.frame import Array
from ...core.tiling import Tiling
from ...imaging.filters import gaussian_blur, gaussian_mean
from ...imaging.peaks import SIGMA_TO_FWHM, WING_HEIGHT, highest_pixel, local_maxima, subpixel_peak
from ...imaging.robust import fine_detail, median, robust_std
from ..images.maps import Maps
from ..targets.circles import box_around
from .shape import Psf, fwhm_of, interpolate_pixels, interpolated

_REACH = 256
"""The distance, in pixels, to which the image around a star is read."""
_SEARCH = 5
"""The distance, in pixels, within which a star that the user named is sought."""
_CORE = 2.0
"""The radius, in FWHM, within which a star's pixels are taken as they are."""
_WHOLE = 1.5
"""The radius, in FWHM, within which a star must have data."""
_OBSERVED_EXTENT, _MODEL_EXTENT = 12.0, 16.0
"""The radii, in FWHM, to which the wings of a noisy star and of a model are kept."""
_WING_POWERS = 3.0, 3.5, 4.0, 4.5, 5.0, 6.0
"""The powers of the radius by which wings may fall. Diffraction gives 3, and the seeing gives more."""
_FAR_WINGS = 0.01
"""The share of an observed star's flux that is uncertain, because its far wings merge with the background."""
_RING_WIDTH = 0.1
"""The width, in cycles per FWHM, of the rings of frequencies in which a star is compared with its noise."""
_BAND_PASSED = math.sqrt(0.45)
"""The share of a Gaussian filter's white noise that is left if one of twice the width is subtracted."""
_NOISE_BIAS = 100.0
"""The peak over the noise at which a star's noise biases the widths of brighter sources by one error."""
_ROUNDING = 1e-4
"""The share of its peak by which a model may fall below zero, as after a Fourier shift."""
_FAINTEST = 20.0
"""The peak over a pixel's noise that a star needs. It then has a width good to about 10%."""
_NARROWEST = 1.5
"""The least FWHM in pixels. A narrower star looks different at each place within a pixel."""
_FLAT_TOP = 5
"""The number of equal highest pixels that shows clipping. A model between four pixels has four."""
_FLATTEST = 0.62
"""The greatest width at 90% of the peak, over the FWHM. A Gaussian has 0.39, and 0.62 if cut at 3/4."""
_SECOND_PEAK = 0.25
"""The share of a star's peak that no ring or lobe reaches, even with the noise of the faintest star."""
_CLOSE = 6.0
"""The distance, in FWHM, within which a neighbour is subtracted as well as masked."""
_REMEDY = "give another star, or the PSF's width with --psf-fwhm"


def cut_out_star(maps: Maps, near: Sequence[float] | None = None) -> Psf:
    """Return the PSF that the image's brightest star gives, or the star near the place (x, y)."""
    name = maps.name if near is None else f"the star at {near[0]:.1f},{near[1]:.1f} of {maps.name}"
    x, y = _brightest(maps) if near is None else _peak_near(maps, near)
    # Large images are read only around the star, and small ones are not padded far.
    reach = min(_REACH, max(maps.box.shape))
    raw = maps.read(maps.measured, box_around(x, y, reach))
    seen = np.isfinite(raw)
    level = median(raw)
    white = robust_std(fine_detail(raw))
    image = _mended(raw - level, white)
    centre, fwhm = _centre_and_width(image)
    # The highest noise of an empty image may lie at its edge, and must not be called a star that is cut off.
    if image[reach - 1 : reach + 2, reach - 1 : reach + 2].max() < _FAINTEST / 2 * white:
        raise _too_noisy(maps)
    distances = np.hypot(*(np.indices(raw.shape)[::-1] - centre[:, None, None]))
    _check_core(maps, raw, distances < max(_WHOLE * fwhm, _SEARCH / 2), (x, y, fwhm))

    rim = distances[seen].max()
    peak = raw[seen & (distances < max(fwhm, 1))].max()
    outer = seen & (distances > 0.7 * rim)
    is_model = raw[seen].min() > -_ROUNDING * peak
    is_model = is_model and np.median(raw[outer] * (distances[outer] / fwhm) ** 3) < WING_HEIGHT * peak
    extent = max(np.abs(np.flatnonzero(seen.any(axis=axis)) - centre[axis]).max() for axis in (0, 1))
    half = min(math.ceil((_MODEL_EXTENT if is_model else _OBSERVED_EXTENT) * fwhm), round(extent))
    if is_model:
        image, noise, total_error = np.where(seen | (distances < _CORE * fwhm), image + level, 0), 0.0, 0.0
    else:
        star, noise, total_error = _without_background(image, seen, distances / fwhm, fwhm, half / fwhm)
        others = _close_neighbours(image - star, star, centre, distances / fwhm, fwhm)
        if others:
            image -= sum(others)
            star, noise, total_error = _without_background(image, seen, distances / fwhm, fwhm, half / fwhm)
        image = star
    image = interpolated(image, centre, half)
    total, norm = float(image.sum()), float(np.linalg.norm(image))
    if not (total > 3 * total_error and image[half, half] > _FAINTEST * noise):
        raise _too_noisy(maps)
    fwhm = fwhm_of(image)
    if fwhm < _NARROWEST:
        cause = (
            f"its star is {fwhm:.1f} pixels wide, and a PSF needs {_NARROWEST:g} to be moved between pixels"
        )
        raise InputError(cause, "give a model on finer pixels", code="psf-undersampled", file=maps.name)
    _check_shape(maps, image, (x, y, fwhm))
    # The first factor is that of a fit to a Gaussian. The noise that is left also makes sources seem wider.
    width_error = noise / norm * math.hypot(1, _NOISE_BIAS * noise / image[half, half])
    return Psf(
        image / total, fwhm, width_error, noise / total, total_error / total, total, name, maps.problems
    )


def _smoothed(image: Array) -> Array:
    """Return the image above its median, under a filter that favours a star over a hot pixel."""
    return gaussian_blur(ndimage.median_filter(np.nan_to_num(image - median(image)), 3), 1.5)


def _brightest(maps: Maps) -> tuple[int, int]:
    peaks = []
    tiling = Tiling(maps.box, (1024, 1024), (8, 8))
    for block in tiling.blocks:
        smooth = _smoothed(maps.read(maps.measured, block))
        x, y = highest_pixel(smooth)
        peaks.append((smooth[y, x], block.left + x, block.top + y))
    height, x, y = max(peaks)
    if not height > 0:
        raise _too_noisy(maps)
    return x, y


def _peak_near(maps: Maps, place: Sequence[float]) -> tuple[int, int]:
    box = box_around(place[0], place[1], 4 * _SEARCH)
    image = maps.read(maps.measured, box)
    inner = np.s_[3 * _SEARCH : -3 * _SEARCH, 3 * _SEARCH : -3 * _SEARCH]
    if not np.isfinite(image[inner]).any():
        cause = f"has no data at {place[0]:.1f},{place[1]:.1f}, where the PSF's star should be"
        raise InputError(cause, _REMEDY, code="psf-cut-off", file=maps.name)
    x, y = highest_pixel(_smoothed(image)[inner])
    return box.left + 3 * _SEARCH + x, box.top + 3 * _SEARCH + y


def _mended(image: Array, noise: float) -> Array:
    """Return the image of a star in its middle, with values for the missing pixels and for hot or cold ones.

    Those leave the range of their neighbours by more than the star's peak, its rings or the noise can.
    """
    seen = np.isfinite(image)
    image = np.where(seen, image, gaussian_mean(image, seen, 0.7))
    _, fwhm = _centre_and_width(image)
    middle = len(image) // 2
    radii = np.hypot(*(np.indices(image.shape) - middle)) / fwhm
    around = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]])
    highest, lowest = (f(image, footprint=around) for f in (ndimage.maximum_filter, ndimage.minimum_filter))
    # A Gaussian's peak is 2 ** (4 / fwhm²) times its neighbours, and a real star's is somewhat sharper.
    ratio = 1.5 * 2 ** (4 / fwhm**2)
    excess = np.maximum(image - ratio * np.maximum(highest, 0), np.minimum(lowest, lowest / ratio) - image)
    wings = WING_HEIGHT * abs(highest[middle, middle]) / np.maximum(radii, 1) ** 3
    is_bad = excess > np.nan_to_num(5 * noise) + wings
    is_good = seen & ~is_bad
    image = np.where(is_good, image, gaussian_mean(image, is_good, 0.7))
    interpolate_pixels(image, ~is_good & ~ndimage.binary_opening(~is_good, np.ones((2, 2))))
    return image


def _close_neighbours(rest: Array, star: Array, centre: Array, radii: Array, fwhm: float) -> list[Array]:
    """Return a copy of the star for each peak in the `rest` of its image whose wings reach its core."""
    width = fwhm / SIGMA_TO_FWHM
    is_close = radii < _CLOSE
    smooth = gaussian_blur(rest - median(rest[is_close]), width)
    height = gaussian_blur(star, width).max()
    limit = max(5 * robust_std(smooth[radii < 2 * _CLOSE]), 0.01 * height)
    copies = []
    for y, x in np.argwhere(local_maxima(smooth) & (smooth > limit) & is_close & (radii > _CORE)):
        shift = subpixel_peak(smooth, x, y) - centre
        copies.append(smooth[y, x] / height * ndimage.shift(star, shift[::-1]))
    return copies


def _centre_and_width(image: Array) -> tuple[Array, float]:
    """Return the (x, y) of the star near the middle, as its centroid under a Gaussian, and a first FWHM."""
    middle = len(image) // 2
    near = image[max(middle - 1, 0) : middle + 2, max(middle - 1, 0) : middle + 2]
    islands, _ = ndimage.label(image >= min(near.max() / 2, image[middle, middle]))
    fwhm = max(2 * math.sqrt(np.count_nonzero(islands == islands[middle, middle]) / math.pi), 1.0)
    centre = np.full(2, float(middle))
    steps = np.arange(len(image))
    for _ in range(30):
        across, down = np.exp(-(((steps - centre[:, None]) * SIGMA_TO_FWHM / fwhm) ** 2) / 2)
        total = down @ image @ across
        if not total > 0:
            break
        moments = np.array([down @ image @ (across * steps), (down * steps) @ image @ across])
        centre = np.clip(moments / total, middle - fwhm / 2, middle + fwhm / 2)
    return centre, fwhm


def _check_core(maps: Maps, raw: Array, core: Array, star: tuple[int, int, float]) -> None:
    """Refuse a star whose core is saturated or lacks more than a few lone pixels."""
    x, y, fwhm = star
    values = raw[core & np.isfinite(raw)]
    is_flat = values.size and np.count_nonzero(values == values.max()) >= _FLAT_TOP
    if is_flat or any(
        math.hypot(x - cx, y - cy) < radius + _WHOLE * fwhm for cx, cy, radius in maps.saturated
    ):
        raise InputError(f"its star at {x},{y} is saturated", _REMEDY, code="psf-saturated", file=maps.name)
    missing = ~np.isfinite(raw)
    if (core & ndimage.binary_opening(missing, np.ones((2, 2)))).any() or missing[core].mean() > 0.1:
        cause = f"its star at {x},{y} is cut off by an edge or a hole within {_WHOLE:g} times its FWHM"
        raise InputError(cause, _REMEDY, code="psf-cut-off", file=maps.name)


def _check_shape(maps: Maps, image: Array, star: tuple[int, int, float]) -> None:
    """Refuse a centred star that has a second peak, or a flat top which noise hides from `_check_core`."""
    x, y, fwhm = star
    half = len(image) // 2
    peaks = np.argwhere(local_maxima(image) & (image > _SECOND_PEAK * image[half, half]))
    if np.any(np.hypot(*(peaks - half).T) > fwhm):
        cause = f"its star at {x},{y} has a neighbour that is too close to be taken off"
        raise InputError(cause, _REMEDY, code="psf-double", file=maps.name)
    if fwhm_of(image, 0.9) > _FLATTEST * fwhm:
        cause = f"its star at {x},{y} has a flat top, so it is saturated or double"
        raise InputError(cause, _REMEDY, code="psf-saturated", file=maps.name)


def _without_background(
    image: Array, seen: Array, radii: Array, fwhm: float, extent: float
) -> tuple[Array, float, float]:
    """Return a noisy star alone, the noise of its pixels, and the error of their sum.

    `radii` and `extent` are in FWHM. Beyond its core, the image is fitted by a level and by wings that fall
    as a power of the radius. There the star is those wings plus whatever departs from them significantly,
    unless it departs too far to be the star's, and so is a neighbour or what is left of a beam.
    """
    inside = radii < extent + 1 / fwhm
    around = seen & inside & (radii > min(_CORE, 0.7 * extent))
    outside = around & (radii > min(2 * _CORE, 0.7 * extent))
    width = fwhm / SIGMA_TO_FWHM
    smooth = gaussian_blur(np.where(seen, image - median(image[outside]), 0), width)
    highest_wings = WING_HEIGHT * image[radii < 1].max() / np.maximum(radii, 1) ** 3
    limit = 5 * robust_std(smooth[outside]) + highest_wings
    foreign = (np.abs(smooth) > limit) & (radii > _CORE) & local_maxima(np.abs(smooth))
    own = np.ones_like(seen)
    if foreign.any():
        own = ndimage.distance_transform_edt(~foreign) > _CORE * fwhm
    fitted = around & own if (around & own).any() else around
    # Rings and spikes depart from a power law by about its own height.
    errors = np.hypot(robust_std(image[outside]), highest_wings[fitted] / 3)
    power, inverse = _wing_fit(image[fitted], radii[fitted], errors)
    fall = np.maximum(radii, _CORE) ** -power
    level, height = inverse @ image[fitted]
    wings = max(height, 0) * fall
    departure = np.where(seen | (radii < _CORE), image - level - wings, 0)

    # Noise that neighbouring pixels share counts as the white noise that would do as much to a star.
    blurred = gaussian_blur(departure, width) * 2 * width * math.sqrt(math.pi)
    noise = max(robust_std(departure[outside]), robust_std(blurred[outside]))
    # An uneven background spoils the wings and the sum, but not the shape of the core.
    ripples = (blurred - gaussian_blur(blurred, math.sqrt(3) * width)) / _BAND_PASSED
    white = robust_std(fine_detail(departure)[outside[1:-1, 1:-1]])
    core_noise = min(max(white, robust_std(ripples[outside])), noise)
    squares = gaussian_blur(departure**2, width)
    # The mean square of noise scatters by 0.4 / width, and has a long tail.
    chance = (1 + 10 * 0.4 / width) * noise**2
    kept = np.clip(1 - (chance / np.maximum(squares, noise**2 or 1)) ** 2, 0, 1) * own
    kept = np.maximum(kept, np.clip(2 * (_CORE - radii) + 0.5, 0, 1)) * inside

    # The sum is linear in the pixels, both directly and through the level and the height.
    slopes = kept.copy()
    slopes[fitted] += np.array([-kept.sum(), np.sum((inside - kept) * fall)]) @ inverse
    star = _without_fine_noise(wings * inside + kept * departure, core_noise**2 * np.sum(kept**2), fwhm)
    return star, core_noise, math.hypot(noise * np.linalg.norm(slopes), _FAR_WINGS * star.sum())


def _without_fine_noise(star: Array, noise_power: float, fwhm: float) -> Array:
    """Return a star without the frequencies at which its noise rules.

    A fit would blur that noise away, and so find sources wider than they are.
    """
    shape = (fft.next_fast_len(len(star), real=True),) * 2
    spectrum = fft.rfft2(star, shape)
    rings = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])) * fwhm / _RING_WIDTH
    numbers = rings.astype(int).ravel()
    powers = np.bincount(numbers, np.abs(spectrum).ravel() ** 2) / np.maximum(np.bincount(numbers), 1)
    (noisy,) = np.nonzero(powers < 2 * noise_power)
    if not noisy.size:
        return star
    spectrum *= np.clip((noisy[0] + 3 - rings) / 2, 0, 1)
    return np.asarray(fft.irfft2(spectrum, shape)[: len(star), : len(star)])


def _wing_fit(values: Array, radii: Array, errors: Array) -> tuple[float, Array]:
    """Return the power by which the wings fall, and the matrix from the values to a level and a height."""
    trials = []
    for power in _WING_POWERS:
        design = np.column_stack([np.ones(len(radii)), radii**-power]) / errors[:, None]
        inverse = np.linalg.pinv(design, 1e-8) / errors
        misfit = np.sum((design @ (inverse @ values) - values / errors) ** 2)
        # Diffraction's power holds unless another is better by three standard deviations.
        trials.append((misfit if power == _WING_POWERS[0] else misfit + 9, power, inverse))
    return min(trials, key=lambda trial: trial[0])[1:]


def _too_noisy(maps: Maps) -> InputError:
    cause = f"shows no star whose peak is {_FAINTEST:g} times the noise, as a PSF must be"
    return InputError(cause, _REMEDY, code="psf-too-noisy", file=maps.name)
