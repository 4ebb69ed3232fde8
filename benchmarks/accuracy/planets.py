"""Bright discs that are wider than the throw, where a fit most easily strays into what it cannot see."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from chopnod_dask import reconstruct
from chopnod_dask.core.frame import Array

from .scenes import chopped

_SIDE, _BORDER = 256, 104


def planet(radius: float) -> Array:
    """With a dark limb and belts, about 1 in the middle, on a frame and its border."""
    y, x = (np.indices((_SIDE + 2 * _BORDER,) * 2) - _SIDE / 2 - _BORDER) / radius
    cosine = np.sqrt(np.maximum(1 - x**2 - y**2, 0))
    return ndimage.gaussian_filter((cosine > 0) * (1 + cosine) / 2 * (1 + np.sin(11 * y) / 6), 1.6)


def planets(seed: int, count: int = 24) -> Iterator[tuple[str, float]]:
    draws, errors, warned = np.random.default_rng([seed, 21]), [], []
    inner = (slice(_BORDER, -_BORDER),) * 2
    for _ in range(count):
        sky = np.exp(draws.uniform(np.log(20), np.log(1000))) * planet(draws.uniform(45, 95))
        length, angle = draws.uniform(50, 100), draws.uniform(0, np.pi)
        throw = length * np.cos(angle), length * np.sin(angle)
        result = reconstruct(chopped(sky, throw)[inner] + draws.standard_normal((_SIDE, _SIDE)), throw)
        errors.append(100 * np.std(result.sky - sky[inner]) / sky[inner].std())
        warned.append(bool(result.warnings))
    bad = np.array(errors) > 10
    yield "median error, in % of the sky's standard deviation", np.median(errors)
    yield "% with an error above a tenth", 100 * bad.mean()
    yield "% with such an error and no warning", 100 * np.mean(bad & ~np.array(warned))
