"""Fluxes and sizes from fits of the PSF, beside the Cramér–Rao limit and photutils' `PSFPhotometry`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
from astropy.table import Table
from scipy import fft, ndimage, special, stats

from chopnod_dask import photometry, reconstruct
from chopnod_dask.core.frame import Array

from .scenes import chopped

FWHM = 4.0
_THROW = 41.4, 13.7
_SHAPE = 320, 320
_SIGMA = 1 / np.sqrt(8 * np.log(2))


def telescope(shape: tuple[int, ...], fwhm: float = FWHM) -> Array:
    """The transfer function of a round mirror, whose image has this FWHM, for a real FFT of this shape."""
    share = np.minimum(np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])) * fwhm / 1.029, 1)
    return 2 / np.pi * (np.arccos(share) - share * np.sqrt(1 - share**2))


@cache
def star(half: int = 64) -> Array:
    """That mirror's image of a point of unit flux, from Airy's formula. It lacks 1% of the light."""
    radii = np.hypot(*(np.indices((2 * half + 1,) * 2) - half)) * np.pi * 1.029 / FWHM + 1e-9
    return np.pi * (1.029 / FWHM * special.j1(radii) / radii) ** 2


def observed(shape: tuple[int, ...], places: Array, fluxes: Array, sizes: Array | float = 0.0) -> Array:
    """Gaussians of these FWHM as the mirror sees them. A flux counts only the light that `star` has."""
    down, across = (2 * np.pi * each for each in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])))
    widths = np.broadcast_to(sizes, len(places))[:, None] * _SIGMA
    rows, columns = (
        np.exp(-1j * np.outer(at, waves) - (widths * waves) ** 2 / 2)
        for at, waves in zip(places.T[::-1], (down, across), strict=True)
    )
    return fft.irfft2((rows.T * fluxes / star().sum()) @ columns * telescope(shape), shape)


def with_photutils(image: Array, places: Array, noise: float, *, is_fixed: bool = False) -> Table:
    """Fit the PSF as photutils' manual advises, in groups and above a local background."""
    from photutils.background import LocalBackground
    from photutils.psf import ImagePSF, PSFPhotometry, SourceGrouper

    model = ImagePSF(star() / star().sum())
    model.x_0.fixed = model.y_0.fixed = is_fixed
    fitter = PSFPhotometry(model, 13, grouper=SourceGrouper(2 * FWHM), aperture_radius=FWHM)
    background = LocalBackground(3 * FWHM, 5 * FWHM)(
        np.ma.masked_invalid(image), *places.T, mask=np.isnan(image)
    )
    start = Table([*places.T, np.atleast_1d(background)], names=["x", "y", "local_bkg"])
    return fitter(
        np.nan_to_num(image), mask=np.isnan(image), error=np.full(image.shape, noise), init_params=start
    )


def fluxes(seed: int, blanks: Iterable[Array] | None = None) -> Iterator[tuple[str, float]]:
    """Stars of 4 to 40σ, half of them in close pairs. On real noise their beams are flawed too.

    photutils fits the positive beam of the frame, at the true places.
    """
    draws = np.random.default_rng([seed, 1])
    rows = []
    for blank in draws.standard_normal((6, *_SHAPE)) if blanks is None else blanks:
        places = _scattered(ndimage.binary_erosion(np.isfinite(blank), iterations=12), draws)
        offsets = draws.uniform(0.8, 1.5, len(places[::3])) * np.exp(
            2j * np.pi * draws.random(len(places[::3]))
        )
        places = np.vstack([places, places[::3] + FWHM * np.column_stack([offsets.real, offsets.imag])])
        noise = stats.median_abs_deviation(np.diff(blank), None, scale="normal", nan_policy="omit") / 2**0.5
        seen = np.isfinite(blank)
        design = np.array(
            [chopped(observed(blank.shape, at[None], np.ones(1)), _THROW)[seen] for at in places]
        )
        limit = noise * np.sqrt(np.diag(np.linalg.inv(design @ design.T)))
        true = limit * 4 * 10 ** draws.random(len(places))
        frame = blank + chopped(
            observed(blank.shape, places, true), _THROW, None if blanks is None else draws
        )
        ours = photometry(reconstruct(frame, _THROW), places, radius=2 * FWHM, psf=star())
        theirs = with_photutils(frame / 2, places, noise / 2, is_fixed=True)
        for found, error in (
            ours.columns["point_flux", "point_flux_error"].values(),
            (theirs["flux_fit"], theirs["flux_err"]),
        ):
            rows.append([(np.array(found) - true) / limit, (np.array(found) - true) / np.array(error)])
    for name, own in ("ours", rows[::2]), ("photutils", rows[1::2]):
        error, pull = np.sqrt(np.mean(np.hstack(own) ** 2, axis=1))
        yield f"error over the limit of white noise, {name}", float(error)
        yield f"error over the stated one, {name}", float(pull)


def sizes(seed: int) -> Iterator[tuple[str, float]]:
    """Sources with peaks of 40 to 400σ, of which a third are stars and the others 0.5 to 2 FWHM wide."""
    draws = np.random.default_rng([seed, 2])
    rows = []
    for blank in draws.standard_normal((4, *_SHAPE)):
        places = _scattered(np.pad(np.ones((280, 280), bool), 20), draws)
        true = np.where(np.arange(len(places)) % 3, draws.uniform(0.5, 2, len(places)) * FWHM, 0)
        sky = observed(_SHAPE, places, 40 * 10 ** draws.random(len(places)) * 1.2 * FWHM**2, true)
        table = photometry(reconstruct(blank + chopped(sky, _THROW), _THROW), places, radius=10, psf=star())
        rows.append([true, *(np.array(table[name], float) for name in ("fwhm", "fwhm_error", "resolved"))])
    true, found, error, resolved = np.hstack(rows)
    wide = true > 0
    yield "median error of a size, in %", float(100 * np.median(np.abs(found[wide] / true[wide] - 1)))
    yield "error over the stated one", float(np.sqrt(np.mean(((found - true) / error)[wide] ** 2)))
    yield "share of the wide sources that are resolved", float(resolved[wide].mean())
    yield "share of the stars that are called resolved", float(resolved[~wide].mean())


def nuclei(seed: int, count: int = 30) -> Iterator[tuple[str, float]]:
    """Points of 100 to 1,000σ in exponential disks of 2 to 8 FWHM, which are 1 to 10 times as bright."""
    draws = np.random.default_rng([seed, 3])
    shape, place = (160, 160), np.array([[80.2, 79.7]])
    y, x = np.indices(shape) - place[0, ::-1, None, None]
    rows = []
    for _ in range(count):
        flux = 600 * 10 ** draws.random()
        disk = np.exp(-np.hypot(x, y / draws.uniform(0.5, 1)) * np.log(4) / (FWHM * 2 * 4 ** draws.random()))
        host = (
            fft.irfft2(fft.rfft2(disk / disk.sum()) * telescope(shape), shape) * flux * 10 ** draws.random()
        )
        image = host + observed(shape, place, np.array([flux])) + draws.standard_normal(shape)
        (row,) = photometry(image, place, radius=10, psf=star())
        theirs = with_photutils(image, place, 1.0)["flux_fit"][0]
        rows.append(
            [
                row["point_flux"] / flux - 1,
                theirs / flux - 1,
                (row["point_flux"] - flux) / row["point_flux_error"],
            ]
        )
    ours, theirs, pull = np.sqrt(np.mean(np.square(rows), axis=0))
    yield "error of the point's flux in %, ours", float(100 * ours)
    yield "error of the point's flux in %, photutils", float(100 * theirs)
    yield "error over the stated one, ours", float(pull)


def _scattered(inside: Array, draws: np.random.Generator, count: int = 24) -> Array:
    """Places whose beams keep clear of each other's, so that a fit of the positive beam alone is fair."""
    steps = np.outer(range(-2, 3), _THROW)
    places = np.empty((0, 2))
    for place in draws.permutation(np.argwhere(inside)[:, ::-1])[:2000] + draws.uniform(-0.5, 0.5, (2000, 2)):
        if len(places) < count and np.all(np.linalg.norm(places[:, None] + steps - place, axis=2) > 6 * FWHM):
            places = np.vstack([places, place])
    return places
