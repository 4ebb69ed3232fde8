"""What follows from a finished fit: the backgrounds, and the restored image with its noise."""

from __future__ import annotations

import numpy as np

from ...core.frame import Array
from ...kernels.formulas import residual_of, reweighted
from ...kernels.pyramid import resample
from ...kernels.team import assign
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


class Restoration:
    """Accumulates u + AᵀW(f − Au − b) / diag(AᵀWA) over the frames, with W each pixel's inverse variance.

    That is shift-and-add where u is empty, and has no negative beams where it is not.
    """

    def __init__(self, sky: Array) -> None:
        self._sky = sky
        self._total, self._information, self._seen = (np.zeros_like(sky) for _ in range(3))

    def add(self, term: Term, predicted: Array) -> Array:
        """Given its Au. Returns b, from where the sky is faint: under its beams lies the penalty's bias."""
        residual, noise, beams = residual_of(term.data, predicted), term.noise, term.operator
        background = smooth_background(
            residual, reweighted(noise.weights, footprint(predicted)), noise.variances
        )
        weights = pixel_weights(noise)
        assign(residual, lambda r, b, w: (r - b) * w, residual, background, weights)
        beams.add_adjoint(residual, term.box, self._total)
        beams.add_at_sources(weights, term.box, 2, self._information)
        beams.add_at_sources(assign(weights, lambda w: w > 0, weights), term.box, 2, self._seen)
        return background

    def images(self) -> tuple[Array, Array]:
        """The restored image, and its pixels' standard deviation; NaN where no beam has weight. Only once."""
        total, variance = self._total, self._information
        assign(
            variance, lambda own, seen: 1 / np.where(seen > _LEAST_SEEN, own, np.nan), variance, self._seen
        )
        assign(total, lambda sky, own, v: sky + own * v, self._sky, total, variance)
        return total, assign(variance, np.sqrt, variance)
