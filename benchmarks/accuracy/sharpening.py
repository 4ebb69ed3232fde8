"""`python -m benchmarks.accuracy.sharpening` prints the figures of docs/sharpening.md."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import fft, ndimage, signal, special, stats

from chopnod_dask import deconvolve, match, reconstruct
from chopnod_dask.catalogue.psf.shape import fwhm_of
from chopnod_dask.core.frame import Array
from chopnod_dask.imaging.peaks import SIGMA_TO_FWHM

from .plans import as_map
from .scenes import INNER, WIDE, bells, chopped, made_skies, real_skies

_THROW = 31.4, -22.7
_FWHM = 4.5
Row = tuple[str, float]


def diffraction(fwhm: float) -> Array:
    """Return the PSF of a round mirror with about this FWHM."""
    radii = 3.233 * np.hypot(*np.mgrid[-36:37, -36:37]) / fwhm + 1e-9
    psf = (special.j1(radii) / radii) ** 2
    return psf / psf.sum()


def blurred(sky: Array, psf: Array) -> Array:
    return signal.fftconvolve(sky, psf, "same")


def moved(image: Array, dx: float, dy: float) -> Array:
    return fft.ifft2(ndimage.fourier_shift(fft.fft2(image), (dy, dx))).real


def rms(values: Array) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def best_richardson_lucy(image: Array, psf: Array, truth: Array) -> float:
    """Return the least error of Richardson–Lucy over its iterations and a final smoothing."""
    # The pedestal of three standard deviations keeps the noise positive.
    data = np.maximum(np.pad(image, 36, "edge") + 1.5, 1e-6)
    response = blurred(np.ones_like(data), psf)
    estimate = np.full_like(data, data.mean())
    errors = []
    for iteration in range(256):
        estimate *= blurred(data / np.maximum(blurred(estimate, psf), 1e-9), psf) / response
        if iteration < 8 or iteration % 8 == 7:
            smoothed = (ndimage.gaussian_filter(estimate, width)[36:-36, 36:-36] for width in (0, 0.5, 1))
            errors += [np.std(each - truth) for each in smoothed]
    return float(min(errors))


def sharpness(skies: list[tuple[str, Array]], draws: np.random.Generator) -> Iterator[Row]:
    """Yield the error of `reconstruct` and `deconvolve` over that of Richardson–Lucy on the frame."""
    psf = diffraction(_FWHM)
    ratios = []
    for number, (name, sky) in enumerate(skies):
        peak = 1000 if number % 2 else 100
        sky = sky * peak / blurred(sky, psf)[INNER].max()
        truth = ndimage.gaussian_filter(sky, _FWHM / 2 / SIGMA_TO_FWHM)[INNER]
        frame = chopped(blurred(sky, psf), _THROW)[INNER] + draws.standard_normal(truth.shape)
        sharp = deconvolve(reconstruct(frame, _THROW), psf, fwhm=_FWHM / 2)[0].data
        ratios.append(np.std(sharp - truth) / best_richardson_lucy(frame / 2, psf, truth))
        yield f"Error over Richardson–Lucy's: {name}, peak {peak}σ", ratios[-1]
    yield "Error over Richardson–Lucy's: geometric mean", stats.gmean(ratios)


def rings(draws: np.random.Generator) -> Iterator[Row]:
    """Yield a star's height over the true one, and the deepest ring around it in percent of that."""
    psf = diffraction(_FWHM)
    x, y = draws.uniform(47.5, 48.5, 2)
    radii = np.hypot(*(np.indices((97, 97)) - np.reshape([y, x], (2, 1, 1))))
    width = _FWHM / 2 / SIGMA_TO_FWHM
    for height in 20, 200, 20_000:
        for name, share in ("alone", 0), ("on a nebula of half its height", 0.5):
            nebula = share * height * np.exp(-((radii / (2 * _FWHM)) ** 2) / 2)
            flux = height / psf.max()
            image = flux * moved(np.pad(psf, 12), x - 48, y - 48) + blurred(nebula, psf)
            star = flux * np.exp(-((radii / width) ** 2) / 2) / (2 * np.pi * width**2)
            sharp = deconvolve(image + draws.standard_normal(image.shape), psf, fwhm=_FWHM / 2)[0].data
            error = (sharp - star - ndimage.gaussian_filter(nebula, width)) / star.max()
            yield f"Height of a star of {height}σ, {name}", 1 + error.flat[star.argmax()]
            yield "Its deepest ring, %", -100 * min(error[radii.round() == k].mean() for k in range(3, 20))


def limits(draws: np.random.Generator) -> Iterator[Row]:
    """Yield what a PSF of the wrong width does to a bright star, and what tiles do to a field."""
    psf = diffraction(_FWHM)
    for name, share in ("worse", 1.05), ("better", 0.95):
        image = 1e4 * np.pad(diffraction(share * _FWHM), 4) + draws.standard_normal((81, 81))
        sharp = deconvolve(image, psf, psf_error=0.05, fwhm=_FWHM / 2)[0].data
        yield f"Width over the beam's, in seeing that is 5% {name}", fwhm_of(sharp) / (_FWHM / 2)
        yield "Its deepest ring, %", -100 * sharp.min() / sharp.max()
    shape = 100, 420
    sky = 30 * np.exp(12 * ndimage.gaussian_filter(draws.standard_normal(shape), 4))
    sky += bells(shape, draws.uniform((0, 0, 1e3), (*shape[::-1], 1e5), (20, 3)), 0.7)
    image = blurred(sky, psf) + draws.standard_normal(shape)
    whole, tiled = (deconvolve(image, psf, tile=tile)[0].data for tile in (None, 140))
    yield "Tiles' rms difference from the whole image, over the noise", rms(tiled - whole)
    yield "Their largest difference, % of the peak", 100 * np.abs(tiled - whole).max() / whole.max()


def pulls(draws: np.random.Generator, count: int, *, is_chopped: bool, seeing: float) -> Iterator[Row]:
    """Yield the rms of (value − truth) / error in two matched bands, and of their offset."""
    psfs = diffraction(3.5), diffraction(6)
    beam = 7 / SIGMA_TO_FWHM
    found: dict[str, list[float]] = {"sources": [], "empty sky": [], "offset": []}
    for _ in range(count):
        places = draws.uniform(WIDE / 2 - 45, WIDE / 2 + 45, (6, 2))
        fluxes = np.exp(draws.uniform(np.log(200), np.log(5000), 6))
        sources = np.column_stack([places, fluxes])
        sky = bells((WIDE, WIDE), sources[:4], 0.8) + 10 * bells((WIDE, WIDE), sources[4:], 7)
        offset = draws.uniform(-2, 2, 2)
        images = []
        for fwhm, shift in (3.5, (0, 0)), (6, offset):
            seen = moved(blurred(sky, diffraction(fwhm * draws.normal(1, seeing))), *shift)
            image = (chopped(seen, _THROW) if is_chopped else seen)[INNER]
            image = as_map(image + draws.standard_normal(image.shape))
            images.append(reconstruct(image, _THROW) if is_chopped else image)
        bands = match(images, list(psfs), fwhm_arcsec=7, psf_error=seeing)
        truth = ndimage.gaussian_filter(sky, beam)[INNER]
        for number in 1, 2:
            pull = (bands["SCI", number].data - truth) / bands["ERR", number].data
            found["sources"].append(rms(pull[truth > 2]))
            found["empty sky"].append(rms(pull[truth < 0.05]))
        row = bands["BANDS"].data[1]
        found["offset"].append(
            rms(np.array([row["MOVED_EAST"], -row["MOVED_NORTH"]]) - offset) / row["MOVED_ERROR"]
        )
    kind = "reconstructions" if is_chopped else "plain images"
    for name, values in found.items():
        yield f"Pulls in {kind}, seeing ± {seeing:.0%}: {name}", rms(np.array(values))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.sharpening")
    parser.add_argument(
        "--data", type=Path, help="a folder with skies/, which are tried beside the made ones"
    )
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=12, help="fields for each figure of match")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    draws = np.random.default_rng(arguments.seed)
    skies = [
        *made_skies(arguments.seed),
        *(real_skies(arguments.data, tuning=False) if arguments.data else ()),
    ]
    parts = [sharpness(skies, draws), rings(draws)]
    parts += [
        pulls(draws, arguments.draws, is_chopped=kind, seeing=seeing)
        for kind in (False, True)
        for seeing in (0, 0.05)
    ]
    for part in *parts, limits(np.random.default_rng(arguments.seed)):
        for name, value in part:
            print(f"| {name} | {value:.2f} |", flush=True)


if __name__ == "__main__":
    main()
