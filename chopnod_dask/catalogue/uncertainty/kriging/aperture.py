"""An aperture as kriging moves it over a lattice: what it gives on its own source, and how it correlates.

The source's true shape is not known, so two templates stand for it. One is what the fit has found in the
aperture, and the other is a Gaussian that fills the aperture. `estimator.py` mixes them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ....core.box import Box
from ....core.frame import Array
from ....imaging.robust import quick_median
from ....model.scales import SMOOTH_LEVEL, Variances
from ..pixel_sum import PixelSum, shifted
from .lattice import Point, covariances_between, spectrum_on

_RADIUS_IN_SIGMAS = 2.5
"""The aperture's radius over the σ of the Gaussian that fills it. Observers choose about that for a star."""


class Aperture:
    """The weights of one flux, which are positive in the aperture and negative in its background's ring.

    `sky` is the fitted sky in their box.
    """

    def __init__(self, pixel_sum: PixelSum, sky: Array) -> None:
        box, weights = pixel_sum
        inside = np.maximum(weights, 0)
        level = quick_median(sky[weights < 0]) if weights.min() < 0 else 0.0
        self._sky = sky
        self.box = box
        self.weights = weights
        self.squares = weights**2
        self.norm = float(self.squares.sum())
        """The sum of the squared weights, which is the flux's variance in white noise of variance 1."""
        self.area = float(inside.sum())
        """The area of the aperture without its ring, in pixels."""
        self.fitted_flux = float(np.vdot(inside, sky)) - self.area * level
        """The flux on the fitted sky, above the median of its background there."""
        self.source = np.maximum(sky - level, 0) * (inside > 0)
        """The image of what the fit has found in the aperture, which is the first template."""
        self._templates = np.array([self.source, _filling(inside)])
        self.template_fluxes = self._templates.reshape(2, -1) @ weights.ravel()
        """The fluxes of the fitted source and of the Gaussian that fills the aperture."""
        source_area = float(self.source.sum() ** 2 / (np.vdot(self.source, self.source) or 1))
        self.compactness = 1 / (1 + (source_area / 4**SMOOTH_LEVEL) ** 2)
        """A share that is 1 for a star, and 0 for a source far wider than 2**SMOOTH_LEVEL pixels."""
        rows, columns = weights.shape
        self.fft_shape = fft.next_fast_len(2 * rows, True), fft.next_fast_len(2 * columns, True)
        self.power = np.abs(fft.rfft2(weights, self.fft_shape)) ** 2
        """The power spectrum of the weights, which are padded to `fft_shape`."""
        self._covariances: dict[Variances | None, Array] = {}
        self._responses: dict[Point, tuple[float, float]] = {}

    def emptiness(self, variance: float) -> float:
        """Return 1 where the fit left the aperture and its ring empty, and 0 far above a flux's variance."""
        return variance / (variance + float(np.vdot(np.abs(self.weights), self._sky)) ** 2)

    def self_overlap(self, point: Point) -> float:
        """Return the correlation of the fitted source with its own copy at a point."""
        shared = self.response(point, self.source)[0]
        return shared / float(np.vdot(self.source, self.source)) if shared else 0.0

    def on_wide_source(self, points: Sequence[Point]) -> Array:
        """Return the flux at these points over that at 0, on a Gaussian whose σ is the aperture's radius."""
        inside = np.maximum(self.weights, 0)
        offsets = np.array([(0, 0), *points]).T
        profiles = []
        for shares, moves in zip((inside.sum(axis=1), inside.sum(axis=0)), offsets, strict=True):
            places = np.arange(len(shares))
            distances = places - places @ shares / self.area + moves[:, None]
            profiles.append(np.exp(-np.pi / 2 / self.area * distances**2))
        values = np.sum(profiles[0] @ self.weights * profiles[1], axis=1)
        # A ring-shaped region may hold none of it.
        return np.asarray(values[1:] / max(values[0], 1e-9))

    def response(self, point: Point, weights: Array) -> tuple[float, float]:
        """Return the flux that these weights give on each of the two templates, when moved to a point."""
        down, across = point
        rows, columns = weights.shape
        if abs(down) >= rows or abs(across) >= columns:
            return 0.0, 0.0
        if weights is self.weights and point in self._responses:
            return self._responses[point]
        seen = Box(max(down, 0), rows + min(down, 0), max(across, 0), columns + min(across, 0))
        seeing = weights[shifted(seen, (-down, -across)).slices]
        fitted, filling = np.einsum("kyx,yx->k", self._templates[:, *seen.slices], seeing).tolist()
        if weights is self.weights:
            self._responses[point] = fitted, filling
        return fitted, filling

    def covariance(self, variances: Variances | None, points: Array) -> Array:
        """Return the covariance of the fluxes at these points, in noise with this spectrum.

        If `variances` is None, the spectrum is that of interstellar clouds, with an arbitrary scale.
        """
        if variances not in self._covariances:
            spectrum = spectrum_on(variances, self.fft_shape)
            self._covariances[variances] = fft.irfft2(self.power * spectrum, self.fft_shape)
        return covariances_between(self._covariances[variances], points)


def _filling(inside: Array) -> Array:
    """Return a Gaussian with the aperture's centre and shape, cut off at its edge."""
    rows, columns = np.nonzero(inside)
    weights = inside[rows, columns] / inside.sum()
    y, x = rows - rows @ weights, columns - columns @ weights
    # A pixel has a variance of 1/12, and an even disc a standard deviation of half its radius.
    yy, xx, xy = y * y @ weights + 1 / 12, x * x @ weights + 1 / 12, x * y @ weights
    scale = (_RADIUS_IN_SIGMAS / 2) ** 2 / (2 * (xx * yy - xy**2))
    image = np.zeros(inside.shape)
    image[rows, columns] = np.exp(scale * (2 * xy * x * y - xx * y * y - yy * x * x))
    return image
