"""Skies, and their observation with a real telescope's flaws, made without the package's operator."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

from chopnod_dask.core.beams import Offset
from chopnod_dask.core.frame import Array

from .throw_scenes import SIDE, rough_noise

BORDER = 48
"""Of sky around a frame, which its negative beams see."""
WIDE = SIDE + 2 * BORDER
INNER = (slice(BORDER, -BORDER),) * 2
TUNING_BLANKS = ("HH288_SOFIA_19", "HH288_SOFIA_7", "IRAS00259_SOFIA_19")
TUNING_FRAMES = ("AFGL2591_SOFIA_19", "G33.92+0.11_SOFIA_7")
"""The real frames on which the constants were fitted. The others are held out."""


def bells(shape: tuple[int, ...], sources: Array, width: float) -> Array:
    """Gaussians from rows of (x, y, flux)."""
    x, y, flux = np.reshape(sources, (-1, 3)).T
    rows, columns = (
        np.exp(-(((np.arange(n) - at[:, None]) / width) ** 2) / 2)
        for n, at in zip(shape, (y, x), strict=True)
    )
    return (rows.T * flux) @ columns / (2 * np.pi * width**2)


def turbulence(draws: np.random.Generator, slope: float, side: int = WIDE) -> Array:
    """A Gaussian field of unit scatter whose power falls as frequency to the `slope`."""
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)) + 2 / side
    field = np.fft.irfft2(np.fft.rfft2(draws.standard_normal((side, side))) * frequency ** (-slope / 2))
    return field / field.std()


def made_skies(seed: int) -> Iterator[tuple[str, Array]]:
    draws = np.random.default_rng(seed)

    def stars(count: int) -> Array:
        places = draws.uniform(0, WIDE, (count, 2))
        return bells((WIDE, WIDE), np.column_stack([places, 1 + draws.pareto(1.2, count).clip(0, 300)]), 1.4)

    clouds = ndimage.gaussian_filter(np.exp(1.3 * turbulence(draws, 3.2)), 1.2)
    radius = np.hypot(*(np.indices((WIDE, WIDE)) - WIDE / 2) * np.array([1, 1.4])[:, None, None])
    yield "filled nebula", _scaled(clouds + 10 * stars(30))
    yield "crowded stars", _scaled(stars(4000))
    yield "galaxy", _scaled(np.exp(-radius / 18) * np.sqrt(clouds) + stars(60))
    yield "smooth clouds", _scaled(ndimage.gaussian_filter(draws.standard_normal((WIDE, WIDE)), 4).clip(0))


def real_skies(data: Path, *, tuning: bool) -> Iterator[tuple[str, Array]]:
    """The middle of each image served for tuning. Held out is a part beside it, where there is one."""
    for path in sorted((data / "skies").glob("*.fits*")):
        image = fits.getdata(path).astype(float)
        top, left = ((side - WIDE) // 2 for side in image.shape)
        left -= 0 if tuning else SIDE
        if (
            min(top, left) >= 0
            and np.isfinite(part := image[top : top + WIDE, left : left + WIDE]).mean() > 0.9
        ):
            yield (
                path.name.partition(".")[0],
                _scaled(np.nan_to_num(part - np.nanpercentile(part, 1)).clip(0)),
            )


def _scaled(sky: Array) -> Array:
    return sky / np.percentile(sky, 99.5)


def chopped(sky: Array, throw: Offset, draws: np.random.Generator | None = None) -> Array:
    """With `draws`, each negative beam is displaced, dimmed and blurred as on SOFIA's frames."""
    frame = 2 * sky
    for sign in 1, -1:
        shift, gain, blur = sign * np.array(throw[::-1], float), 1.0, np.zeros(2)
        if draws:
            shift, gain, blur = shift + draws.normal(0, 0.4, 2), draws.uniform(0.9, 1), draws.uniform(0, 1, 2)
        frame = frame - gain * ndimage.gaussian_filter(ndimage.shift(sky, shift, mode="nearest"), blur)
    return frame


def shift_and_add(frame: Array, throw: Offset) -> Array:
    """What observatories' pipelines do: the weighted mean of the beams that are on the frame."""
    total = weight = np.zeros(frame.shape)
    for step, share in (0, 2), (1, -1), (-1, -1):
        moved = ndimage.shift(frame, -step * np.array(throw[::-1]), order=1, cval=np.nan)
        total, weight = total + share * np.nan_to_num(moved), weight + share**2 * np.isfinite(moved)
    return np.where(np.isfinite(frame), total / np.maximum(weight, 1), np.nan)


def made_blanks(seed: int, count: int) -> Iterator[Array]:
    return (rough_noise(np.random.default_rng([seed, number])) for number in range(count))


def real_blanks(data: Path, *, tuning: bool) -> Iterator[Array]:
    """Each as it is, and mirrored."""
    for path in sorted((data / "blank").glob("*.fits")):
        if (path.stem in TUNING_BLANKS) == tuning:
            frame = fits.getdata(path).astype(float)
            yield from (frame, frame.T)


def smoothed(image: Array, width: float = 4.0) -> Array:
    seen = np.isfinite(image)
    total, weight = (ndimage.gaussian_filter(each, width) for each in (np.where(seen, image, 0), seen * 1.0))
    return np.where(seen, total / weight.clip(1e-6), np.nan)


def flux_at(image: Array, x: float, y: float, radius: float, ring: tuple[float, float]) -> float:
    """Above the median of a ring."""
    rows, columns = np.ogrid[: image.shape[0], : image.shape[1]]
    distance = np.hypot(columns - x, rows - y)
    level = np.nanmedian(image[(ring[0] < distance) & (distance < ring[1])])
    return float(np.nansum((image - level) * np.clip(radius + 0.5 - distance, 0, 1)))
