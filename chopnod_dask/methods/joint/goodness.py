"""The goodness of a fit, which is near 1 when both the noise and the sky are as the model assumes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.frame import Array
from ...kernels.formulas import residual_of, reweighted
from ...kernels.pyramid import synthesise
from ...kernels.smooth import blur
from ...kernels.team import assign
from ...measure.scales import Noise
from ...measure.tuning import Tuning
from ..base import Goodness
from .continuation import Fit
from .frames import FrameModel
from .terms import FrameTerm
from .weights import footprint, negative_beams

_FORGIVEN = 0.2
"""The largest beam error that χ² allows for. More would hide a wrong throw."""
_APART = 8
"""Pixels from which two beams of a star's finest components do not overlap."""
_TINY = 1e-20


def goodness(fit: Fit, predictions: Sequence[Array]) -> list[Goodness[Array]]:
    """For each frame, each pixel's share of the sums, given its Au.

    The weights that the fit has lowered where the residual is large are not used, or any fit would be good.
    A lasso spends a degree of freedom on each active component (Zou, Hastie and Tibshirani 2007,
    Ann. Statist. 35, 2173). That is charged to the pixels under its beams, in proportion to their weights,
    and counts for less where components outnumber the pixels and so repeat each other.
    """
    # One part after the other, so that the next can use the last one's memory.
    frames = zip(fit.terms, fit.patches, fit.models, predictions, strict=True)
    chi2 = [_chi2(term, patch.planes[1], model, own, fit.prior.tuning) for term, patch, model, own in frames]
    freedoms, detail = _degrees_of_freedom(fit), synthesise(fit.state.coefficients[:2])
    detail -= blur(detail, 1, 2)
    return [
        Goodness(squares, free, *_beam_powers(term, detail))
        for term, squares, free in zip(fit.terms, chi2, freedoms, strict=True)
    ]


def _chi2(term: FrameTerm, stated: Array, model: FrameModel, predicted: Array, tuning: Tuning) -> Array:
    error = tuning.coherence * min(model.beam_error, _FORGIVEN) ** 2
    added = tuning.last_error**2 * footprint(predicted) + error * negative_beams(predicted)
    noise = Noise(reweighted(stated, blur(added, 1), model.variances[0]), model.variances)
    whitened = noise.whitened(residual_of(term.data, predicted))
    # Under a wrong throw, the measured noise takes up what other frames contradict.
    return assign(whitened, lambda r, weights: weights * r * r * model.surplus, whitened, noise.weights)


def _degrees_of_freedom(fit: Fit) -> list[Array]:
    levels, freedoms = fit.state.coefficients, []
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
    """The sum of the squares of the detail's beams, and the square of their sum."""
    beams = term.operator.beams
    apart, together = (np.zeros(term.box.shape, detail.dtype) for _ in range(2))
    if all(np.hypot(b.dx - beams[0].dx, b.dy - beams[0].dy) >= _APART for b in beams[1:]):
        for number in range(len(beams)):
            part = term.operator.apply(detail, term.box, slice(number, number + 1))
            together += part
            apart += np.square(part, out=part)
    apart *= term.noise.weights
    return apart, assign(together, lambda own, weights: weights * own * own, together, term.noise.weights)
