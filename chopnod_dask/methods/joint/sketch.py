"""A frame reduced to a few hundred smoothed values, which is all that its wide scales need.

Smoothing commutes with chopping, so the sketches of all frames show one smoothed sky, each by its own beams.
"""

from __future__ import annotations

from itertools import chain, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ...core.beams import Beam
from ...core.box import Box
from ...core.frame import Array, Frame
from ...measure.sample import richest_window, strips
from ...measure.tuning import Tuning
from ...options.settings import Settings
from .frames import read_planes
from .optics import Optics
from .pilot import first_guess

WIDTH = 0.75
"""The smoothing's σ, in spacings. It leaves 6% of a wave that the spacing can just sample."""
_LEAST_COVER = 0.75
"""The share of a value's kernel that must have data."""


class Sketch(NamedTuple):
    box: Box
    beams: tuple[Beam, ...]
    spacing: float
    noise: float
    """The variance of the white noise that the pixels had."""
    places: Array
    """(x, y) of the centroid of each value's pixels, on the mosaic's grid."""
    values: Array
    errors: Array
    """The variance that each value has besides the noise, from detail that is cut off or aliased."""

    @property
    def value_noise(self) -> float:
        """The variance that the noise gives each value."""
        return self.noise / _area(self.spacing)

    def rescaled(self, level: float, unit: float) -> Sketch:
        values = (self.values - level) / unit
        return self._replace(noise=self.noise / unit**2, values=values, errors=self.errors / unit**2)


def sketch(pair: tuple[Frame, Optics], spacing: float, settings: Settings, tuning: Tuning) -> Sketch:
    frame, optics = pair
    model = first_guess(frame, optics, richest_window(frame), settings, tuning)
    box, sums = frame.box, np.zeros(())
    across, x = _kernels(box.left, box.right, spacing)
    down, y = _kernels(box.top, box.bottom, spacing)
    for strip in strips(box):
        data, weights = read_planes(frame, model, strip, 1.0, settings.despike is not False, tuning, "f8")
        rows, seen = strip.within(box).slices[0], np.isfinite(data)
        data = np.where(seen, data, 0)
        u, v = seen * x, seen * y[rows, None]
        products = (a * b for a, b in combinations_with_replacement((seen, u, v, data), 2))
        planes = chain(products, [seen / np.where(weights > 0, weights, 1)])
        sums = sums + np.array([down[:, rows] @ plane @ across.T for plane in planes])
    cover = sums[0][kept := sums[0] > _LEAST_COVER]
    u, v, values, uu, uv, uf, vv, vf, ff, spread = sums[1:, kept] / cover
    uu, uv, uf, vv, vf = uu - u * u, uv - u * v, uf - u * values, vv - v * v, vf - v * values
    # A slope is no detail, since each value is placed at its centroid.
    sloping = (vv * uf**2 - 2 * uv * uf * vf + uu * vf**2) / (uu * vv - uv**2)
    noise = model.noise**2
    detail = np.maximum(ff - values**2 - sloping - noise * spread, 0)
    errors = (tuning.sketch_error**2 + (tuning.sketch_edge * (1 - cover)) ** 2) * detail
    errors += noise * np.maximum(spread / cover - 1, 0) / _area(spacing)
    return Sketch(box, tuple(optics.beams), spacing, noise, np.array([u, v]), values + model.level, errors)


def _area(spacing: float) -> float:
    """The number of pixels over which smoothing averages white noise."""
    return 4 * np.pi * (WIDTH * spacing) ** 2


def _kernels(start: int, end: int, spacing: float) -> tuple[Array, Array]:
    """Along one axis: a Gaussian of unit sum in each row, and the pixels' coordinates."""
    pixels, count, sigma = np.arange(start, end), int((end - start) / spacing), WIDTH * spacing
    centres = pixels.mean() + spacing * (np.arange(count) - (count - 1) / 2)
    return np.exp(-(((pixels - centres[:, None]) / sigma) ** 2) / 2) / (sigma * (2 * np.pi) ** 0.5), pixels
