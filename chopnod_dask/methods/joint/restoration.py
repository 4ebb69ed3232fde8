"""What follows from a finished fit: the backgrounds, and the restored image with its noise."""

from __future__ import annotations

import numpy as np

from ...core.frame import Array
from ...kernels.formulas import reweighted
from ...kernels.pyramid import resample
from ...measure.scales import LEVELS, SMOOTH_LEVEL, Noise, Variances, pixel_variance, weighted_means
from .terms import Term
from .weights import footprint

_LEAST_SEEN = 0.1
"""Of one beam. With less, only the far taps of an interpolating filter have data, and they amplify noise."""


def pixel_weights(noise: Noise) -> Array:
    """Each pixel's inverse variance, once the smooth background is taken off."""
    return noise.weights * (noise.variances[0] / pixel_variance(noise.variances))


def smooth_background(residual: Array, weights: Array, variances: Variances) -> Array:
    """A Wiener filter: of each coarse band of the residual, the share by which it passes the finer noise."""
    means = weighted_means(residual, weights)
    background = np.zeros_like(means[-1])
    for level in reversed(range(SMOOTH_LEVEL, LEVELS)):
        share = variances[SMOOTH_LEVEL - 1] * (1 / variances[level - 1] - 1 / variances[level])
        background = resample(background + share * means[level], level, level - 1)
    return resample(background, SMOOTH_LEVEL - 1, 0)


def background_beside(term: Term, predicted: Array, residual: Array) -> Array:
    """The same from where the sky is faint. Under its beams, the residual holds the penalty's bias."""
    weights = reweighted(term.noise.weights, footprint(predicted))
    return smooth_background(residual, weights, term.noise.variances)


class Restoration:
    """Accumulates u + AᵀW(f − Au − b) / diag(AᵀWA) over the frames, with W each pixel's inverse variance.

    That is shift-and-add where u is empty, and has no negative beams where it is not.
    """

    def __init__(self, sky: Array) -> None:
        self._sky = sky
        self._total, self._information, self._seen = np.zeros((3, *sky.shape), sky.dtype)

    def add(self, term: Term, residual: Array) -> None:
        weights = pixel_weights(term.noise)
        term.operator.add_adjoint(weights * residual, term.box, self._total)
        term.operator.add_at_sources(weights, term.box, 2, self._information)
        term.operator.add_at_sources((weights > 0).astype(weights.dtype), term.box, 2, self._seen)

    def images(self) -> tuple[Array, Array]:
        """The restored image, and the standard deviation of its pixels; NaN where no beam has weight."""
        variance = 1 / np.where(self._seen > _LEAST_SEEN, self._information, np.nan)
        return self._sky + self._total * variance, np.sqrt(variance)
