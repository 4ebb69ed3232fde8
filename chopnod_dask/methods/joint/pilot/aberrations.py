"""This module measures how the displaced beams differ from the central one, in a pilot fit's residual.

These aberrations, or flaws, are each beam's shift, gain and blur. They are fitted by linear regression on the
derivatives of its image. What then remains wrong is the beam error, a share of each negative beam that the
fit counts as noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....core.frame import Array
from ....kernels.formulas import residual_of
from ....kernels.pyramid import resample
from ....kernels.smooth import blur, dilate
from ....model.frame_model import FrameModel
from ....model.optics import LARGEST_SHIFT, Aberration, Optics, derivatives, operator_for
from ....model.scales import Noise, pixel_variance
from ....model.tuning import TUNING
from ....model.weights import dark_lobes, local_power, on_frame, smooth_background
from ...base import Patch
from .hidden_source import BeamRegression, HiddenSource, likeliest_source

# These arrays are in the order of the fields of `Aberration`.
_IDEAL = np.array(Aberration())
_LEAST = np.array([-LARGEST_SHIFT, -LARGEST_SHIFT, 0.2, -1.0, -1.0])
_MOST = np.array([LARGEST_SHIFT, LARGEST_SHIFT, 1.6, 5.0, 5.0])
"""The operator's filters can represent aberrations between `_LEAST` and these values."""
_SKY_STEPS = 8
"""The sky may change by this many steps. Four leave some false flaws, and sixteen remove no real ones."""


def refine_optics(
    model: FrameModel, patch: Patch, sky: Array, *, seek_source: bool
) -> tuple[FrameModel, HiddenSource | None]:
    """Take one Gauss–Newton step on the aberrations, under the frame's covariance and a Gaussian prior.

    Return the new model and, if one is sought, any source on a star's beam that might feign its flaws.

    The sky would adapt to other beams, so a change that all beams share is fitted too, and dropped.

    Under a wide source, a flaw looks much like an error of the sky, and the pilot fit's sky is still rough.
    So beams that were ideal stay so unless flaws also explain the residual once that sky may change.
    """
    optics = model.optics
    regression = _Regression(model, patch, sky)
    products = regression.products()
    found, gain_error = _flaws(products, model)
    source = None
    if found.any() and seek_source:
        source = likeliest_source(regression.for_hidden_source(), products, _usual())
    if found.any() and optics == Optics.ideal(optics.pattern, optics.offset, optics.gain):
        found *= _solve(regression.products_beside_sky(), model).explained > TUNING.explained
    # Adding 0 turns −0 into 0.
    rows = np.clip(_IDEAL + found, _LEAST, _MOST).round(3) + 0.0
    aberrations = tuple(Aberration(*row) for row in rows.tolist())
    return model._replace(optics=optics._replace(aberrations=aberrations), gain_error=gain_error), source


class _Solution(NamedTuple):
    """The regression's result. Its arrays have a row for each displaced beam."""

    present: Array
    """The departures from the ideal that the model already has."""
    step: Array
    errors: Array
    explained: float
    """The share of χ² that the step removes, of what a change that all beams share would leave."""


def _solve(products: Array, model: FrameModel) -> _Solution:
    """Solve the regression whose `products` come from `_Regression`, under the prior."""
    count = len(model.optics.beams)
    usual = _usual()
    shared = slice(len(usual))
    present = np.array([_IDEAL, *model.optics.aberrations]) - _IDEAL
    precision = np.tile(usual, count) ** -2.0
    # The prior leaves the shared change all but free.
    precision[shared] /= 100
    normal, gradient, chi2 = products[:-1, :-1] + np.diag(precision), products[:-1, -1], products[-1, -1]
    covariance = np.linalg.pinv(normal, hermitian=True)
    step = covariance @ (gradient - precision * present.ravel())
    errors = np.sqrt(np.abs(np.diag(covariance)))
    before = gradient[shared] @ np.linalg.pinv(normal[shared, shared], hermitian=True) @ gradient[shared]
    explained = float(gradient @ step - before) / float(chi2 - before) if chi2 > before else 0.0
    return _Solution(present[1:], step.reshape(count, -1)[1:], errors.reshape(count, -1)[1:], explained)


def _flaws(products: Array, model: FrameModel) -> tuple[Array, float]:
    """Return each displaced beam's departures from the ideal, and the error of a beam's gain.

    The departures are all 0 unless one of them is significant.
    """
    present, step, errors, explained = _solve(products, model)
    usual = _usual()
    # The errors hold for this sky. One that adapts hides about half of a flaw.
    gain_error = min(2 * float(np.hypot(errors, step)[:, 2].max()), TUNING.usual_gain)

    found = present + np.clip(step, -3 * usual, 3 * usual)
    # The penalty's bias is symmetric about a source, so it feigns a gain or a blur but no shift.
    least = np.r_[[TUNING.least_shift] * 2, usual[2:] * [1, 0.5, 0.5]]
    flawed = (np.abs(found) > np.maximum(TUNING.beam_significance * errors, least)).any()
    if not present.any():
        # A residual that the penalty has left fits some flaw significantly too, but only a sliver of it.
        # A filled field leaves more, so there a flaw below the usual size must explain more.
        size = np.abs(found / least).max() * TUNING.least_shift / TUNING.usual_shift if model.filled else 1
        flawed &= min(size, 1) * explained > TUNING.explained
    return found * flawed, gain_error


class _Regression:
    """This class regresses the residual on the aberrations, at the bright sources that lie on the frame.

    Under a throw of about a source's width, a shift and the flux are nearly degenerate. The pixels are
    therefore trusted only to the beam error, which leaves such a direction to the prior.
    """

    def __init__(self, model: FrameModel, patch: Patch, sky: Array) -> None:
        data, stated = patch.planes
        applied = operator_for(model.optics, sky.dtype.name)
        beams = [applied.apply(sky, patch.box, slice(b, b + 1)) for b in range(len(applied.beams))]
        predicted = np.sum(beams, axis=0)
        peaks = _local_peak_power(predicted) * stated
        # Faint components have been fitted to the noise in all their beams, and would make those seem sharp.
        bright = peaks / (peaks + pixel_variance(model.variances) / TUNING.usual_gain**2)
        # Beams from off the frame would pass for too strong where the penalty has left their source faint.
        outside = applied.apply(sky - on_frame(sky, data, patch.box), patch.box)
        bright *= peaks / (peaks + _local_peak_power(outside) * stated / TUNING.usual_gain**2 + 1e-20)
        weights = bright * stated / (model.variances[0] + TUNING.beam_error**2 * peaks)
        self._noise = Noise(weights, model.variances)
        self._counted = np.flatnonzero(weights)
        self._roots = np.sqrt(weights.take(self._counted))
        self._sky, self._operator, self._box = sky, applied, patch.box
        self._optics, self._beams, self._outside, self._stated = model.optics, beams, outside, stated
        self._residual = residual_of(data, predicted)

        self._rows = np.empty((len(beams) * len(_IDEAL) + 1, len(self._counted)), sky.dtype)
        self._rows[-1] = self._whitened(self._residual)
        design = self._rows[:-1].reshape(len(beams), len(_IDEAL), len(self._counted))
        faint = TUNING.beam_significance / 2 * pixel_variance(model.variances) ** 0.5
        for beam, own in zip(beams, design, strict=True):
            columns = derivatives(beam)
            # Faint curvature is left out: the sky holds noise that its other beams lack, which a blur hides.
            columns[3:] *= np.abs(columns[3:]) > faint
            own[...] = [self._whitened(column) for column in columns]
        design[0] = design.sum(axis=0)

    def for_hidden_source(self) -> BeamRegression:
        """Return what is needed to seek a source on a negative beam."""
        places = np.full(self._residual.shape, -1, np.int32)
        places.put(self._counted, np.arange(len(self._counted)))
        unexplained = np.where(self._stated > 0, self._residual + self._outside, np.nan)
        variance = pixel_variance(self._noise.variances)
        return BeamRegression(
            self._optics, self._operator, self._beams, unexplained, variance, self._rows, places
        )

    def products(self) -> Array:
        """Return XᵀC⁻¹X, for the noise's covariance C.

        The columns of X are the derivatives of all beams together, then those of each displaced beam, and
        last the residual.
        """
        return (self._rows @ self._rows.T).astype(float)

    def products_beside_sky(self) -> Array:
        """Return the `products` of what is left of those columns once some changes of the sky are fitted.

        The changes are the steps of conjugate gradients on the residual, in proportion to the sky. Their
        images are orthogonal under C⁻¹, so each can be projected out on its own.
        """
        products = self.products()
        # The weights fall as the square of a source's peak, so under this scale all sources change alike.
        scale = self._sky * np.sqrt(_local_peak_power(self._sky))
        residual = self._residual.copy()
        direction = np.zeros_like(residual)
        last_slope = np.inf
        for _ in range(_SKY_STEPS):
            gradient = np.zeros_like(self._sky)
            self._operator.add_adjoint(self._noise.solve(residual), self._box, gradient)
            change = scale * gradient
            slope = float(np.vdot(change, gradient))
            if not slope > 0:
                break
            direction = self._operator.apply(change, self._box) + slope / last_slope * direction
            last_slope = slope
            whitened = self._whitened(direction)
            curvature = float(whitened @ whitened)
            residual -= slope / curvature * direction
            overlaps = (self._rows @ whitened).astype(float)
            products -= np.outer(overlaps, overlaps) / curvature
        return products

    def _whitened(self, image: Array) -> Array:
        """Return the pixels that count, transformed so that their noise is white and has unit variance."""
        return np.asarray(self._noise.whitened(image).take(self._counted) * self._roots)


def _local_peak_power(image: Array) -> Array:
    """Return about the largest square near each pixel, so that a star's wings count as its core."""
    return resample(dilate(dilate(resample(local_power(image), 1, 2))), 2, 0)


def flaw_size(optics: Optics) -> float:
    """Return the largest aberration in units of its usual size, but at most 1."""
    return float(np.abs((np.array([_IDEAL, *optics.aberrations]) - _IDEAL) / _usual()).max().clip(0, 1))


def _usual() -> Array:
    """Return the usual size of each field of an aberration."""
    return np.array([TUNING.usual_shift] * 2 + [TUNING.usual_gain] + [TUNING.usual_shift] * 2)


def measure_beam_error(model: FrameModel, patch: Patch, sky: Array) -> tuple[float, float]:
    """Return the share of the bright negative beams that is still wrong: typical, and as an rms.

    The optics are one set for the frame, but distortion can put a source's beam a few pixels off. That leaves
    a bright and a dark lobe. The bright one becomes a ghost. No sky explains the dark one, so that measures
    the error, whatever lies under the beam.
    """
    data, stated = patch.planes
    applied = operator_for(model.optics, sky.dtype.name)
    predicted = applied.apply(sky, patch.box)
    residual = residual_of(data, predicted)
    background = smooth_background(residual, stated, model.variances)
    # A source that the penalty has left too faint would show as a dark lobe too.
    fuller = sky.copy()
    fuller[patch.box.slices] += np.maximum(residual - background, 0) / applied.beams[0].weight
    unexplained = residual_of(data, background + applied.apply(fuller, patch.box, slice(1, None)))
    # Only what passes the noise clearly counts, so that noise alone gives 0.
    noise = pixel_variance(model.variances) + TUNING.last_error**2 * _local_peak_power(predicted) * stated
    squares = 2 * dark_lobes(unexplained * np.sqrt(stated), TUNING.beam_significance * noise**0.5)
    beams = np.minimum(applied.apply(on_frame(sky, data, patch.box), patch.box), 0) ** 2 * stated
    positive = np.fmax(data - background, 0) ** 2 * stated
    beams, positive, noise = (blur(resample(each, 0, 2), 1) for each in (beams, positive, noise))
    # Each beam counts alike once it is bright enough to show the usual error. It must also be well clear of
    # positive emission, since under a short throw a lobe may mean a wrong shape of the source instead.
    weights = (beams / (beams + (noise + dilate(dilate(positive))) / TUNING.usual_gain**2)) ** 2
    # A cell's worth of no error settles it where there is no such beam.
    shares = np.minimum(squares / np.maximum(beams, noise), 1)
    # A quantile just above the median ignores a few distorted beams, which have weights of their own.
    usual = np.quantile(np.append(shares, 0), 0.6, weights=np.append(weights, 1), method="inverted_cdf")
    return float(usual) ** 0.5, float(np.vdot(weights, shares) / (weights.sum() + 1)) ** 0.5
