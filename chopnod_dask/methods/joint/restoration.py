"""What follows from a finished fit: the backgrounds, and the restored image with its noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.frame import Array
from ...kernels.pyramid import resample
from ...measure.scales import BAND_LEVELS, BANDS, POINT, Bands, band_energies
from .likelihood import Likelihood

SMOOTH_LEVEL = 4
"""The background is written from this level up, where its kernel is too wide to take a star's flux."""
_STAR_BAND = 1
"""The band that holds most of a star's power, and whose weights therefore serve for whole pixels."""


def pixel_variance(variances: Sequence[float]) -> float:
    """Of a typical pixel, once the smooth background is taken off."""
    kept = np.minimum(variances, variances[SMOOTH_LEVEL - 1])
    return float(band_energies(POINT) @ kept)


def pixel_weights(term: Likelihood) -> Array:
    """Each pixel's inverse variance, with the local noise and the model variance."""
    variances = term.model.variances
    relative = resample(term.weights[_STAR_BAND], BAND_LEVELS[_STAR_BAND], 0)
    return term.planes[1] * relative * (variances[_STAR_BAND] / pixel_variance(variances))


def smooth_background(term: Likelihood, residual: Array, weights: Array) -> Array:
    """A Wiener filter: of each coarse band of the residual, the share by which it passes the finer noise."""
    variances, bands = term.model.variances, Bands(weights * pixel_variance(term.model.variances))
    means, background = bands.means(residual), np.zeros_like(bands.masses[-1])
    for level in reversed(range(SMOOTH_LEVEL, BANDS)):
        share = variances[SMOOTH_LEVEL - 1] * (1 / variances[level - 1] - 1 / variances[level])
        background = resample(background + share * means[level], level, level - 1)
    return resample(background, SMOOTH_LEVEL - 1, 0)


class Restoration:
    """Accumulates u + AᵀW(f − Au − b) / diag(AᵀWA) over the frames, with W each pixel's inverse variance.

    That is shift-and-add where u is empty, and has no negative beams where it is not.
    """

    def __init__(self, sky: Array) -> None:
        self._sky = sky
        self._total, self._information = np.zeros((2, *sky.shape), sky.dtype)

    def add(self, term: Likelihood, residual: Array, weights: Array) -> None:
        term.operator.add_adjoint(weights * residual, term.box, self._total)
        squares = [beam.weight**2 for beam in term.operator.beams]
        term.operator.add_at_sources(weights, term.box, 0, squares, self._information)

    def images(self) -> tuple[Array, Array]:
        """The restored image, and the standard deviation of its pixels; NaN where no beam has weight."""
        variance = 1 / np.where(self._information > 0, self._information, np.nan)
        return self._sky + self._total * variance, np.sqrt(variance)
