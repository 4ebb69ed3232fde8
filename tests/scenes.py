"""Skies and frames for the tests, made with SciPy and so independent of the package's kernels."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

import chopnod_dask

THROWS = [(10, 3), (0, 7), (10, 10), (7, 14), (15, 0)]


def shifted(sky, dx, dy, order=1):
    return ndimage.shift(sky, (dy, dx), order=order, mode="grid-constant")


def chopped(sky, throw, nod="parallel", order=1):
    """The chop-nod difference, with an empty sky outside the image."""
    (cx, cy) = throw
    difference = sky - shifted(sky, cx, cy, order)
    if nod is None:
        return difference
    nx, ny = (-cx, -cy) if nod == "parallel" else nod
    return difference - shifted(sky, nx, ny, order) + shifted(sky, cx + nx, cy + ny, order)


def matrix(shape, throw, nod="parallel"):
    return np.array([chopped(unit.reshape(shape), throw, nod).ravel() for unit in np.eye(np.prod(shape))]).T


def stars(shape, sources, width=1.6):
    """Gaussians from rows of (x, y, flux)."""
    y, x = np.indices(shape)
    bells = (flux * np.exp(-((x - at) ** 2 + (y - up) ** 2) / (2 * width**2)) for at, up, flux in sources)
    return sum(bells) / (2 * np.pi * width**2)


def star_field(shape, count=12, seed=0, border=0):
    draws = np.random.default_rng(seed)
    y, x = (draws.uniform(border, side - border, count) for side in shape)
    return stars(shape, zip(x, y, draws.uniform(10, 60, count), strict=True))


def clouds(shape, seed=0, scale=4):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), scale)
    return np.maximum(field / field.std(), 0)


def noise(shape, sigma, seed=1):
    return sigma * np.random.default_rng(seed).standard_normal(shape)


def frames_of(sky, throws, sigma=0.02, order=1):
    return [chopped(sky, h, order=order) + noise(sky.shape, sigma, k + 1) for k, h in enumerate(throws)]


def write_frame(path, pixels, throw=None, **cards):
    if throw is not None:
        cards |= {"CHOPDX": float(throw[0]), "CHOPDY": float(throw[1])}
    fits.writeto(path, np.asarray(pixels, "f4"), fits.Header(cards), overwrite=True)
    return path


def write_frames(folder, shape=(60, 70), throws=THROWS[:2], seed=0):
    frames = frames_of(clouds(shape, seed), throws)
    return [
        write_frame(folder / f"f{k}.fits", *pair) for k, pair in enumerate(zip(frames, throws, strict=True))
    ]


def sky_wcs(shape, centre=(83.8, -5.4), arcsec=1.0, angle=0.0):
    wcs = WCS(naxis=2)
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], centre
    wcs.wcs.crpix = (shape[1] + 1) / 2, (shape[0] + 1) / 2
    wcs.wcs.cdelt, wcs.wcs.pc = (-arcsec / 3600, arcsec / 3600), [[cos, -sin], [sin, cos]]
    return wcs


def sky_of(frames, throw=None, **options):
    return chopnod_dask.reconstruct(frames, throw, **options).sky


def off(image, expected):
    """The largest difference, as a share of the peak."""
    assert np.array_equal(np.isnan(image), np.isnan(expected))
    return np.nanmax(np.abs(image - expected)) / np.nanmax(np.abs(expected))


def error(image, truth):
    """Less the constant that chopping cannot measure."""
    return np.nanstd(image - truth) / np.std(truth)


def photometry(image, x, y, radius=6):
    """The flux above the surroundings, and its centroid."""
    rows, columns = np.indices(image.shape)
    distance = np.hypot(columns - x, rows - y)
    around = np.nanmedian(image[(distance > radius + 1) & (distance < radius + 5)])
    light = np.where(distance <= radius, image - around, 0)
    return light.sum(), (light * columns).sum() / light.sum(), (light * rows).sum() / light.sum()
