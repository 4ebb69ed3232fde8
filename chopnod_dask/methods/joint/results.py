"""This module computes what follows from a finished fit: its χ², the backgrounds and the restored image.

The reduced χ² is near 1 when both the noise and the sky are as the model assumes.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.frame import Array
from ...kernels.formulas import residual_of, reweighted
from ...kernels.pyramid import synthesise
from ...kernels.smooth import blur
from ...kernels.team import assign
from ...model.frame_model import FrameModel
from ...model.scales import Noise, pixel_variance
from ...model.tuning import TUNING
from ...model.weights import local_power, negative_power, smooth_background
from ..base import Chi2Sums
from .fit.continuation import Fit
from .fit.objective import FrameTerm, Term

_APART = 8
"""Two beams of a star's finest components do not overlap if they are this many pixels apart."""
_TINY = 1e-20


def chi2_shares(fit: Fit, predictions: Sequence[Array]) -> list[Chi2Sums[Array]]:
    """Return each pixel's share of the sums for a reduced χ², given each frame's prediction Au.

    The weights that the fit has lowered where the residual is large are not used, or any fit would be good.
    A lasso spends a degree of freedom on each active component (Zou, Hastie and Tibshirani 2007,
    Ann. Statist. 35, 2173). That is charged to the pixels under its beams, in proportion to their weights,
    and counts for less where components outnumber the pixels and so repeat each other.
    """
    # The parts are computed in turn, so that the next can use the last one's memory.
    frames = zip(fit.terms, fit.patches, fit.models, predictions, strict=True)
    chi2 = [_chi2(term, patch.planes[1], model, own) for term, patch, model, own in frames]
    freedoms = _degrees_of_freedom(fit)
    detail = synthesise(fit.state.coefficients[:2])
    detail -= blur(detail, 1, 2)
    return [
        Chi2Sums(squares, free, *_beam_powers(term, detail))
        for term, squares, free in zip(fit.terms, chi2, freedoms, strict=True)
    ]


def _chi2(term: FrameTerm, stated: Array, model: FrameModel, predicted: Array) -> Array:
    """Return each pixel's squared, whitened residual."""
    error = TUNING.coherence * min(model.beam_error, TUNING.forgiven_beam_error) ** 2
    added = TUNING.last_error**2 * local_power(predicted) + error * negative_power(predicted)
    noise = Noise(reweighted(stated, blur(added, 1), model.variances[0]), model.variances)
    whitened = noise.whitened(residual_of(term.data, predicted))
    # Under a wrong throw, the measured noise takes up what other frames contradict.
    return assign(whitened, lambda r, weights: weights * r * r * model.surplus, whitened, noise.weights)


def _degrees_of_freedom(fit: Fit) -> list[Array]:
    """Return the share of a degree of freedom that the sky has left to each pixel of each frame."""
    levels = fit.state.coefficients
    freedoms = []
    information = np.zeros_like(levels[0])
    for term in fit.terms:
        term.operator.add_at_sources(term.noise.weights, term.box, 2, information)
    charges = synthesise(
        [(values > 0) * values.dtype.type(0.25**level) for level, values in enumerate(levels)]
    )
    assign(charges, lambda counts, own: counts / np.maximum(own, _TINY), charges, information)
    for term, patch in zip(fit.terms, fit.patches, strict=True):
        spent = term.operator.at_beams(charges, term.box, 2)
        parts = patch.planes[1], term.noise.weights, spent
        freedoms.append(
            assign(spent, lambda stated, weights, own: (stated > 0) / (1 + weights * own), *parts)
        )
    return freedoms


def _beam_powers(term: FrameTerm, detail: Array) -> tuple[Array, Array]:
    """Return the weighted sum of the squares of the detail's beams, and the square of their sum."""
    beams = term.operator.beams
    apart, together = (np.zeros(term.box.shape, detail.dtype) for _ in range(2))
    if all(np.hypot(b.dx - beams[0].dx, b.dy - beams[0].dy) >= _APART for b in beams[1:]):
        for number in range(len(beams)):
            part = term.operator.apply(detail, term.box, slice(number, number + 1))
            together += part
            apart += np.square(part, out=part)
    apart *= term.noise.weights
    return apart, assign(together, lambda own, weights: weights * own * own, together, term.noise.weights)


def _pixel_weights(noise: Noise) -> Array:
    """Return each pixel's inverse variance, once the smooth background is taken off."""
    return noise.weights * (noise.variances[0] / pixel_variance(noise.variances))


class Restoration:
    """This class sums the frames into the image RESTORED, which is u + AᵀW(f − Au − b) / diag(AᵀWA).

    W holds each pixel's inverse variance, and b is the smooth background.

    The result is shift-and-add where u is empty, and has no negative beams where it is not.
    """

    def __init__(self, sky: Array) -> None:
        self._sky = sky
        self._total, self._information, self._seen = (np.zeros_like(sky) for _ in range(3))

    def add(self, term: Term, predicted: Array) -> Array:
        """Add a frame, given its prediction Au, and return its background b.

        The background is measured where the sky is faint, because the penalty's bias lies under its beams.
        """
        noise, beams = term.noise, term.operator
        residual = residual_of(term.data, predicted)
        background = smooth_background(
            residual, reweighted(noise.weights, local_power(predicted)), noise.variances
        )
        weights = _pixel_weights(noise)
        assign(residual, lambda r, b, w: (r - b) * w, residual, background, weights)
        beams.add_adjoint(residual, term.box, self._total)
        beams.add_at_sources(weights, term.box, 2, self._information)
        beams.add_at_sources(assign(weights, lambda w: w > 0, weights), term.box, 2, self._seen)
        return background

    def images(self) -> tuple[Array, Array]:
        """Return the restored image and its standard deviation, with NaN where no beam has weight.

        This overwrites the sums, so it can be called only once.
        """
        total, variance = self._total, self._information
        assign(
            variance,
            lambda own, seen: 1 / np.where(seen > TUNING.least_seen, own, np.nan),
            variance,
            self._seen,
        )
        assign(total, lambda sky, own, v: sky + own * v, self._sky, total, variance)
        return total, assign(variance, np.sqrt, variance)
