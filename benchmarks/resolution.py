"""The time and memory of `deconvolve` beside Richardson–Lucy, and `match` beside SciPy and reproject."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import dask
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from reproject import reproject_interp
from scipy import ndimage, signal

from chopnod_dask import deconvolve, match
from chopnod_dask.catalogue.psf.shape import Psf

from .accuracy.plans import as_map
from .accuracy.scenes import bells
from .harness import Figure, fastest, watched

_SIGMAS = 1.5, 2.5
_TO_FWHM = np.sqrt(8 * np.log(2))


def star_field(side: int, sigma: float) -> fits.PrimaryHDU:
    draws = np.random.default_rng(0)
    sources = draws.uniform((0, 0, 100), (side, side, 5000), (side, 3))
    return as_map((bells((side, side), sources, sigma) + draws.standard_normal((side, side))).astype("f4"))


def run(folder: Path, large: bool) -> Iterator[Figure]:
    usages = []
    sides = 1024, 4096 if large else 2048
    for side in sides:
        star_field(side, _SIGMAS[0]).writeto(folder / f"{side}.fits")
        flags = "--psf-fwhm", _SIGMAS[0] * _TO_FWHM, "--threads", 2, "-o", folder / f"sharp-{side}.fits"
        usages.append(watched("deconvolve", folder / f"{side}.fits", *flags))
        yield Figure(f"Deconvolving {side}²", "seconds", usages[-1].seconds)
    growth = usages[1].all_bytes / usages[0].all_bytes
    yield Figure(f"Deconvolving {sides[1]}²", f"memory over that of {sides[0]}²", growth, most=2)

    images = [star_field(1024, sigma) for sigma in _SIGMAS]
    images[1].header["CRPIX1"] += 0.4

    def richardson_lucy() -> None:
        """Iterate as scikit-image does by default: 50 times, in single precision."""
        psf = Psf.gaussian(_SIGMAS[0] * _TO_FWHM).image.astype("f4")
        data = images[0].data + 10
        estimate = np.ones_like(data)
        for _ in range(50):
            estimate *= signal.convolve(data / signal.convolve(estimate, psf, "same"), psf, "same")

    with dask.config.set(scheduler="synchronous"):
        ours, theirs = fastest(
            lambda: deconvolve(images[0], psf_fwhm=_SIGMAS[0] * _TO_FWHM), richardson_lucy, repeats=2
        )
    yield Figure("Deconvolving 1024²", "time over that of 50 iterations of Richardson–Lucy", ours / theirs)

    def by_hand() -> None:
        """Smooth and resample, with no errors and no offset."""
        smoothed = ndimage.gaussian_filter(images[0].data, np.sqrt(_SIGMAS[1] ** 2 - _SIGMAS[0] ** 2))
        reproject_interp(images[1], WCS(images[0].header), smoothed.shape, order="bicubic")

    ours, theirs = fastest(
        lambda: match(images, psf_fwhm=[_TO_FWHM * each for each in _SIGMAS]), by_hand, repeats=2
    )
    yield Figure("Matching two bands of 1024²", "seconds", ours)
    yield Figure(
        "Matching two bands of 1024²", "time over SciPy and reproject's, without errors", ours / theirs
    )
