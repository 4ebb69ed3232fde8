"""One measurement, as it is repeated on a lattice: what it gives on its own source, and how it correlates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ....core.box import Box
from ....core.frame import Array
from ....imaging.robust import quick_median
from ....model.scales import SMOOTH_LEVEL, Variances
from ..weighted_sum import WeightedSum
from .lattice import Point, covariances_between, shifted, spectrum_on

_FILL = 2.5
"""A source that the fit has not found is taken for a Gaussian, with this many σ in the aperture's radius."""


class Aperture:
    def __init__(self, weighted_sum: WeightedSum, sky: Array) -> None:
        """`sky` is the fitted one, in the measurement's box."""
        self.box, self.weights = _, weights = weighted_sum
        self.squares, inside = weights**2, np.maximum(weights, 0)
        self.norm, self.area = float(self.squares.sum()), float(inside.sum())
        level = quick_median(sky[weights < 0]) if weights.min() < 0 else 0.0
        self.fitted = float(np.vdot(inside, sky)) - self.area * level
        self._sky = sky
        self.source = np.maximum(sky - level, 0) * (inside > 0)
        """What the fit has found in the aperture."""
        self._sources = np.array([self.source, _filling(inside)])
        self.fluxes = self._sources.reshape(2, -1) @ weights.ravel()
        """Of that source, and of one that fills the aperture."""
        extent = float(self.source.sum() ** 2 / (np.vdot(self.source, self.source) or 1))
        self.compactness = 1 / (1 + (extent / 4**SMOOTH_LEVEL) ** 2)
        """1 for a star, and 0 for a fitted source with more pixels than the background's finest bumps."""
        self.size = fft.next_fast_len(2 * len(weights), True), fft.next_fast_len(2 * weights.shape[1], True)
        self.power = np.abs(fft.rfft2(weights, self.size)) ** 2
        self._covariances: dict[Variances | None, Array] = {}
        self._responses: dict[Point, tuple[float, float]] = {}

    def emptiness(self, variance: float) -> float:
        """1 where the fit has left the aperture and its background empty, and 0 where they are filled."""
        return variance / (variance + float(np.vdot(np.abs(self.weights), self._sky)) ** 2)

    def likeness(self, point: Point) -> float:
        """The correlation of the fitted source with its own copy at a point."""
        shared = self.response(point, self.source)[0]
        return shared and shared / float(np.vdot(self.source, self.source))

    def on_wide_source(self, points: Sequence[Point]) -> Array:
        """The measurement at these points on a Gaussian whose σ is the aperture's radius, if it is 1 at 0."""
        inside, offsets = np.maximum(self.weights, 0), np.array([(0, 0), *points]).T
        profiles = []
        for shares, moves in zip((inside.sum(axis=1), inside.sum(axis=0)), offsets, strict=True):
            places = np.arange(len(shares))
            distances = places - places @ shares / self.area + moves[:, None]
            profiles.append(np.exp(-np.pi / 2 / self.area * distances**2))
        values = np.sum(profiles[0] @ self.weights * profiles[1], axis=1)
        # A ring-shaped region may hold none of it.
        return np.asarray(values[1:] / max(values[0], 1e-9))

    def response(self, point: Point, weights: Array) -> tuple[float, float]:
        """The measurement with these weights at a point, on each of the two sources alone."""
        (down, across), (rows, columns) = point, weights.shape
        if abs(down) >= rows or abs(across) >= columns:
            return 0.0, 0.0
        if weights is self.weights and point in self._responses:
            return self._responses[point]
        seen = Box(max(down, 0), rows + min(down, 0), max(across, 0), columns + min(across, 0))
        seeing = weights[shifted(seen, (-down, -across)).slices]
        fitted, filling = np.einsum("kyx,yx->k", self._sources[:, *seen.slices], seeing).tolist()
        if weights is self.weights:
            self._responses[point] = fitted, filling
        return fitted, filling

    def covariance(self, variances: Variances | None, points: Array) -> Array:
        """Of the measurement between these points, in noise with this spectrum or else in a cloudy sky."""
        if variances not in self._covariances:
            spectrum = spectrum_on(variances, self.size)
            self._covariances[variances] = fft.irfft2(self.power * spectrum, self.size)
        return covariances_between(self._covariances[variances], points)


def _filling(inside: Array) -> Array:
    """A Gaussian with the aperture's centre and shape, cut off at its edge."""
    rows, columns = np.nonzero(inside)
    weights = inside[rows, columns] / inside.sum()
    y, x = rows - rows @ weights, columns - columns @ weights
    # A pixel has a variance of 1/12, and an even disc a standard deviation of half its radius.
    yy, xx, xy = y * y @ weights + 1 / 12, x * x @ weights + 1 / 12, x * y @ weights
    scale = (_FILL / 2) ** 2 / (2 * (xx * yy - xy**2))
    image = np.zeros(inside.shape)
    image[rows, columns] = np.exp(scale * (2 * xy * x * y - xx * y * y - yy * x * x))
    return image
