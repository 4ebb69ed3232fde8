"""Fitting the PSF to many stars, beside photutils' `PSFPhotometry`."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dask
import numpy as np

from chopnod_dask import photometry

from .accuracy.points import FWHM, observed, star, with_photutils
from .harness import Figure, fastest

_SIDE, _STARS = 1024, 800


def run(folder: Path, large: bool) -> Iterator[Figure]:
    """Both start 0.2 pixels from the true places. Our time includes the apertures and the sizes."""
    draws = np.random.default_rng(0)
    places = draws.uniform(10, _SIDE - 10, (_STARS, 2))
    image = observed((_SIDE, _SIDE), places, 40 * 150 ** draws.random(_STARS))
    image += draws.standard_normal(image.shape)
    listed = places + draws.normal(0, 0.2, places.shape)
    tiled = np.vstack([listed + corner for corner in _SIDE * np.indices((2, 2)).reshape(2, -1).T])
    measure = partial(photometry, radius=2 * FWHM, psf=star())
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="synchronous"):
        ours, theirs, larger = fastest(
            partial(measure, image, listed),
            partial(with_photutils, image, listed, 1.0),
            partial(measure, np.tile(image, (2, 2)), tiled),
            repeats=3,
        )
    work = f"PSF photometry of {_STARS} stars on {_SIDE}², on one thread"
    yield Figure(work, "seconds", ours)
    yield Figure(work, "speed over photutils' `PSFPhotometry`", theirs / ours, least=2)
    yield Figure(work, "time for four times the image and the stars, over that", larger / ours, most=5.5)
