"""The goodness of a fit, which is near 1 when both the noise and the sky are as the model assumes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...core.frame import Array
from ...kernels.formulas import residual_of, reweighted
from ...kernels.pyramid import synthesise
from ...kernels.smooth import blur
from ...measure.scales import Noise
from ..base import Goodness
from .continuation import Fit
from .terms import FrameTerm
from .weights import footprint, negative_beams

_FORGIVEN = 0.2
"""The largest beam error that χ² allows for. More would hide a wrong throw."""
_APART = 8
"""Pixels from which two beams of a star's finest components do not overlap."""
_TINY = 1e-20


def goodness(fit: Fit, predictions: Sequence[Array]) -> Iterator[Goodness[Array]]:
    """For each frame, each pixel's share of the sums, given its Au.

    The weights that the fit has lowered where the residual is large are not used, or any fit would be good.
    A lasso spends a degree of freedom on each active component (Zou, Hastie and Tibshirani 2007,
    Ann. Statist. 35, 2173). That is charged to the pixels under its beams, in proportion to their weights,
    and counts for less where components outnumber the pixels and so repeat each other.
    """
    terms, tuning, levels = fit.terms, fit.prior.tuning, fit.state.coefficients
    information = np.zeros_like(levels[0])
    for term in terms:
        term.operator.add_at_sources(term.noise.weights, term.box, 2, information)
    counts = synthesise([(values > 0).astype(values.dtype) / 4**level for level, values in enumerate(levels)])
    charges, detail = counts / np.maximum(information, _TINY), synthesise(levels[:2])
    detail -= blur(detail, 1, 2)
    for term, patch, model, predicted in zip(terms, fit.patches, fit.models, predictions, strict=True):
        spent = term.noise.weights * term.operator.at_beams(charges, term.box, 2)
        error = tuning.coherence * min(model.beam_error, _FORGIVEN) ** 2
        added = tuning.last_error**2 * footprint(predicted) + error * negative_beams(predicted)
        noise = Noise(reweighted(patch.planes[1], blur(added, 1), model.variances[0]), model.variances)
        chi2 = noise.weights * noise.whitened(residual_of(term.data, predicted)) ** 2
        # Under a wrong throw, the measured noise takes up what other frames contradict.
        chi2 *= model.surplus
        yield Goodness(chi2, (patch.planes[1] > 0) / (1 + spent), *_beam_powers(term, detail))


def _beam_powers(term: FrameTerm, detail: Array) -> tuple[Array, Array]:
    """The sum of the squares of the detail's beams, and the square of their sum."""
    beams = term.operator.beams
    apart, together = np.zeros((2, *term.box.shape), detail.dtype)
    if all(np.hypot(b.dx - beams[0].dx, b.dy - beams[0].dy) >= _APART for b in beams[1:]):
        for number in range(len(beams)):
            part = term.operator.apply(detail, term.box, slice(number, number + 1))
            together += part
            apart += np.square(part, out=part)
    return term.noise.weights * apart, term.noise.weights * together**2
