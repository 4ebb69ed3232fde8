"""This module measures how the displaced beams differ from the central one, in a pilot fit's residual.

Each beam's shift, gain and blur are fitted by linear regression on the derivatives of its image. What then
remains wrong is the beam error, a share of each negative beam that the fit counts as noise.
"""

from __future__ import annotations

import numpy as np

from ....core.frame import Array
from ....kernels.formulas import residual_of
from ....kernels.pyramid import resample
from ....kernels.smooth import blur, dilate
from ....model.frame_model import FrameModel
from ....model.optics import LARGEST_SHIFT, Aberration, Optics, derivatives, operator_for
from ....model.scales import Noise, pixel_variance
from ....model.tuning import Tuning
from ....model.weights import dark_lobes, footprint, on_frame, smooth_background
from ...base import Patch

# These arrays are in the order of the fields of `Aberration`.
_IDEAL = np.array(Aberration())
_LEAST = np.array([-LARGEST_SHIFT, -LARGEST_SHIFT, 0.2, -1.0, -1.0])
_MOST = np.array([LARGEST_SHIFT, LARGEST_SHIFT, 1.6, 5.0, 5.0])
"""The operator's filters can represent aberrations between `_LEAST` and these values."""


def refine_optics(model: FrameModel, patch: Patch, sky: Array, tuning: Tuning) -> FrameModel:
    """Take one Gauss–Newton step on the aberrations, under the frame's covariance and a Gaussian prior.

    The sky would adapt to other beams, so a change that all beams share is fitted too, and dropped.
    """
    optics = model.optics
    count = len(optics.beams)
    normal, gradient, chi2 = _regression(model, patch, sky, tuning)

    usual = _usual(tuning)
    shared = slice(len(usual))
    present = np.array([_IDEAL, *optics.aberrations]) - _IDEAL
    precision = np.tile(usual, count) ** -2.0
    # The prior leaves the shared change all but free.
    precision[shared] /= 100
    normal += np.diag(precision)
    covariance = np.linalg.pinv(normal, hermitian=True)
    step = (covariance @ (gradient - precision * present.ravel())).reshape(count, -1)
    errors = np.sqrt(np.abs(np.diag(covariance))).reshape(count, -1)[1:]
    # The errors hold for this sky. One that adapts hides about half of a flaw.
    gain_error = 2 * float(np.hypot(errors, step[1:])[:, 2].max())
    model = model._replace(gain_error=min(gain_error, tuning.usual_gain))

    found = (present + np.clip(step, -3 * usual, 3 * usual))[1:]
    # The penalty's bias is symmetric about a source, so it feigns a gain or a blur but no shift.
    least = np.r_[[tuning.least_shift] * 2, usual[2:] * [1, 0.5, 0.5]]
    if not present.any():
        # A residual that the penalty has left fits some flaw significantly too, but only a sliver of it.
        before = gradient[shared] @ np.linalg.pinv(normal[shared, shared], hermitian=True) @ gradient[shared]
        # A filled field leaves more, so there a flaw below the usual size must explain more.
        size = np.abs(found / least).max() * tuning.least_shift / tuning.usual_shift if model.filled else 1
        if min(size, 1) * (gradient @ step.ravel() - before) <= tuning.explained * (chi2 - before):
            return model
    if not (np.abs(found) > np.maximum(tuning.beam_significance * errors, least)).any():
        found *= 0
    # Adding 0 turns −0 into 0.
    rows = np.clip(_IDEAL + found, _LEAST, _MOST).round(3) + 0.0
    aberrations = tuple(Aberration(*row) for row in rows.tolist())
    return model._replace(optics=optics._replace(aberrations=aberrations))


def _regression(model: FrameModel, patch: Patch, sky: Array, tuning: Tuning) -> tuple[Array, Array, float]:
    """Return the normal equations for the aberrations, from the bright sources that lie on the frame.

    Under a throw of about a source's width, a shift and the flux are nearly degenerate. The pixels are
    therefore trusted only to the beam error, which leaves such a direction to the prior.
    """
    data, stated = patch.planes
    applied = operator_for(model.optics, sky.dtype.name)
    beams = [applied.apply(sky, patch.box, slice(b, b + 1)) for b in range(len(applied.beams))]
    predicted = np.sum(beams, axis=0)
    peaks = _local_peak_power(predicted) * stated
    # Faint components have been fitted to the noise in all their beams, and would make those seem sharp.
    bright = peaks / (peaks + pixel_variance(model.variances) / tuning.usual_gain**2)
    # Beams from off the frame would pass for too strong where the penalty has left their source too faint.
    outside = applied.apply(sky - on_frame(sky, data, patch.box), patch.box)
    bright *= peaks / (peaks + _local_peak_power(outside) * stated / tuning.usual_gain**2 + 1e-20)
    noise = Noise(bright * stated / (model.variances[0] + tuning.beam_error**2 * peaks), model.variances)
    faint = tuning.beam_significance / 2 * pixel_variance(model.variances) ** 0.5
    return _normal_equations(beams, residual_of(data, predicted), noise, faint)


def _normal_equations(
    beams: list[Array], residual: Array, noise: Noise, faint: float
) -> tuple[Array, Array, float]:
    """Return DᵀC⁻¹D, DᵀC⁻¹r and rᵀC⁻¹r, for the residual r and the noise's covariance C.

    The columns of D are the derivatives of all beams together, and then those of each displaced beam.
    """
    counted = np.flatnonzero(noise.weights)
    rows = np.empty((len(beams) * len(_IDEAL) + 1, len(counted)), residual.dtype)
    rows[-1] = noise.whitened(residual).take(counted)
    design = rows[:-1].reshape(len(beams), len(_IDEAL), len(counted))
    for beam, own in zip(beams, design, strict=True):
        columns = derivatives(beam)
        # Faint curvature is left out: the sky holds noise that its other beams lack, which a blur would hide.
        columns[3:] *= np.abs(columns[3:]) > faint
        own[...] = [noise.whitened(column).take(counted) for column in columns]
    design[0] = design.sum(axis=0)
    rows *= np.sqrt(noise.weights.take(counted))
    products = (rows @ rows.T).astype(float)
    return products[:-1, :-1], products[:-1, -1], float(products[-1, -1])


def _local_peak_power(image: Array) -> Array:
    """Return about the largest square near each pixel, so that a star's wings count as its core."""
    return resample(dilate(dilate(resample(footprint(image), 1, 2))), 2, 0)


def flaw_size(optics: Optics, tuning: Tuning) -> float:
    """Return the largest aberration in units of its usual size, but at most 1."""
    return float(np.abs((np.array([_IDEAL, *optics.aberrations]) - _IDEAL) / _usual(tuning)).max().clip(0, 1))


def _usual(tuning: Tuning) -> Array:
    """Return the usual size of each field of an aberration."""
    return np.array([tuning.usual_shift] * 2 + [tuning.usual_gain] + [tuning.usual_shift] * 2)


def measure_beam_error(model: FrameModel, patch: Patch, sky: Array, tuning: Tuning) -> tuple[float, float]:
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
    noise = pixel_variance(model.variances) + tuning.last_error**2 * _local_peak_power(predicted) * stated
    squares = 2 * dark_lobes(unexplained * np.sqrt(stated), tuning.beam_significance * noise**0.5)
    beams = np.minimum(applied.apply(on_frame(sky, data, patch.box), patch.box), 0) ** 2 * stated
    positive = np.fmax(data - background, 0) ** 2 * stated
    beams, positive, noise = (blur(resample(each, 0, 2), 1) for each in (beams, positive, noise))
    # Each beam counts alike once it is bright enough to show the usual error. It must also be well clear of
    # positive emission, since under a short throw a lobe may mean a wrong shape of the source instead.
    weights = (beams / (beams + (noise + dilate(dilate(positive))) / tuning.usual_gain**2)) ** 2
    # A cell's worth of no error settles it where there is no such beam.
    shares = np.minimum(squares / np.maximum(beams, noise), 1)
    usual = np.quantile(np.append(shares, 0), 0.6, weights=np.append(weights, 1), method="inverted_cdf")
    return float(usual) ** 0.5, float(np.vdot(weights, shares) / (weights.sum() + 1)) ** 0.5
