"""Each pixel's weight in a frame's term: the inverse of its noise plus what the model may get wrong there."""

from __future__ import annotations

import numpy as np

from ...core.frame import Array
from ...kernels.formulas import reweighted
from ...kernels.pyramid import expand, reduced_squares, resample
from ...kernels.smooth import blur, dilate
from ...kernels.team import pixelwise
from ...measure.robust import median
from ...measure.scales import BAND_LEVELS, LEVELS, local_variances, pixel_variance
from ...measure.tuning import Tuning
from ..base import Patch
from .frames import FrameModel
from .optics import BeamOperator

_REGION = 4
"""The level on which the local noise is taken, over more pixels than a star fills."""
_EDGE = 3
"""The level whose cells are about as wide as a dither."""
_TINY = 1e-20


def footprint(image: Array) -> Array:
    """About the largest square near each place, on level 1, which covers a beam that is a pixel off."""
    return dilate(reduced_squares(image))


def negative_beams(image: Array) -> Array:
    """The same for the negative pixels alone."""
    return dilate(reduced_squares(image, 0))


def on_frame(sky: Array, patch: Patch) -> Array:
    """The part of the sky whose positive beam has data.

    The rest is known by a negative beam alone, so it says nothing of that beam's errors.
    """
    missing = np.ones_like(sky)
    missing[patch.box.slices] = np.isnan(patch.planes[0])
    # A star that the edge cuts belongs to the rest.
    return sky * (resample(dilate(resample(missing, 0, 2)), 2, 0) == 0)


def negative_parts(beams: BeamOperator, sky: Array, patch: Patch) -> tuple[Array, Array]:
    """The displaced beams of the whole sky, and of that on the frame."""
    whole, own = (beams.apply(each, patch.box, slice(1, None)) for each in (sky, on_frame(sky, patch)))
    return whole, own


def mean_squares(image: Array, ceiling: float = np.inf) -> Array:
    """Of the pixels, lowered to the ceiling, over about a star. The map is on level 2."""
    return blur(resample(reduced_squares(image, ceiling), 1, 2), 1)


def dark_lobes(unexplained: Array, limit: Array | float) -> Array:
    """The power, on level 2, of what passes the limit downwards and has as much beside it that is bright.

    A misplaced beam leaves such a pair. A dark spot alone is the beam of a source that is yet to be fitted.
    """
    dark, bright = (mean_squares(limit - sign * unexplained, 0) for sign in (-1, 1))
    return np.minimum(dark, dilate(bright))


def estimate_weights(
    model: FrameModel,
    planes: Array,
    predicted: Array | None,
    displaced: tuple[Array, Array] | None,
    error: float,
    tuning: Tuning,
) -> Array:
    """The inverse of  local · noise + (error · f)² + (beam error · negative beams)².

    `predicted` is Au, or None while there is no sky, and `displaced` is what `negative_parts` gives if
    the beams are distorted. `error` falls to `tuning.last_error`, and what is left
    of that fall counts for the beams too.
    """
    data, relative = planes
    edge = _nearness_to_edge(relative) if model.edge_noise else None
    if edge is not None:
        relative = relative / resample(1 + model.edge_noise * edge, _EDGE, 0)
    # This and the local factor are maps on level 1.
    added = _model_variance(model, data, predicted, error, tuning)
    if displaced is not None:
        added += _distortion(model, data, *displaced, tuning)
    local = (
        np.ones_like(added) if model.filled else _local_noise(model, data, relative, added, predicted, tuning)
    )
    if edge is not None:
        # A patch at such an edge is judged on the data, since the sky would take it out of the residual.
        own = _excess(model, data, relative, _EDGE, both_sides=True) / tuning.local_tolerance
        own = dilate(np.minimum(own * edge, tuning.local_limit**2))
        local = np.maximum(local, resample(own, _EDGE, 1))
    return reweighted(relative, added, model.variances[0] * local)


def noise_variances(model: FrameModel, planes: Array, weights: Array, tuning: Tuning) -> Array:
    """The inverse of the final weights, without the error that only bounds the condition number; else NaN."""

    @np.errstate(divide="ignore")
    def variances(final: Array, stated: Array, floor: Array) -> Array:
        return np.where(final > 0, np.maximum(1 / final - floor, model.variances[0] / stated), np.nan)

    floor = expand(blur(tuning.last_error**2 * footprint(planes[0]), 1, 1))
    return pixelwise(variances, weights, planes[1], floor)


def _model_variance(
    model: FrameModel, data: Array, predicted: Array | None, error: float, tuning: Tuning
) -> Array:
    share = tuning.coherence * model.beam_error**2 + (tuning.beam_lead * (error - tuning.last_error)) ** 2
    beams = negative_beams(data if predicted is None else predicted)
    # Spread wider than the step lengths look, or they would be those of the quiet pixels around a star.
    return blur(error**2 * footprint(data) + share * beams, 1, 1)


def _distortion(model: FrameModel, data: Array, displaced: Array, own: Array, tuning: Tuning) -> Array:
    """The variance of each single beam's error, from its dark lobe (see `calibration.measure_beam_error`)."""
    lobes = dark_lobes(data - displaced, tuning.beam_significance * pixel_variance(model.variances) ** 0.5)
    beams, positive = mean_squares(own), mean_squares(-data, 0)
    clear = beams > dilate(dilate(positive)) * tuning.clear_beam
    shares = dilate(np.minimum(2 * lobes / np.maximum(beams, _TINY), 1) * clear)
    return tuning.coherence * blur(resample(shares, 2, 1) * footprint(own), 1, 1)


def _local_noise(
    model: FrameModel, data: Array, weights: Array, added: Array, predicted: Array | None, tuning: Tuning
) -> Array:
    """The factor by which the residual's variance passes the frame's, beyond a tolerance.

    That makes the loss robust, as by iteratively reweighted least squares. Under the sky the residual shows
    the penalty more than the noise, so there it does not count.
    """
    residual, added = data, added / model.variances[0]
    if predicted is not None:
        residual, added = data - predicted, added + footprint(predicted) / model.residual_variances[1]
    excess = _excess(model, residual, reweighted(weights, added), _REGION) / tuning.local_tolerance
    return resample(np.clip(excess, 1, tuning.local_limit), _REGION, 1)


def measure_edge_noise(model: FrameModel, planes: Array, tuning: Tuning) -> float:
    """By regression along the whole edge, so that a source there does not pass for noise.

    Dithering leaves fewer exposures at the edges, and their backgrounds do not match.
    """
    data, weights = planes
    nearness = _nearness_to_edge(weights)
    cover = resample((weights > 0).astype(weights.dtype), 0, _EDGE)
    excess, shares = np.minimum(_excess(model, data, weights, _EDGE), tuning.local_limit), nearness * cover
    excess -= median(excess[cover > 0.5])
    return max(float(np.vdot(shares, excess)), 0) / max(float(np.vdot(shares, nearness)), _TINY)


def _nearness_to_edge(weights: Array) -> Array:
    """1 at the edge of the data, falling to 0 about two cells inside."""
    valid = np.pad(resample((weights > 0).astype(weights.dtype), 0, _EDGE), 1)
    return np.minimum(2 * (1 - blur(valid, 1, 2)[1:-1, 1:-1]), 1)


def _excess(
    model: FrameModel, residual: Array, weights: Array, level: int, *, both_sides: bool = False
) -> Array:
    """The residual's local variance over the typical one, in the band where that is highest.

    Unless `both_sides`, only the dark side of the wide bands counts, or a faint nebula would pass for noise.
    """
    maps = local_variances(
        residual, weights, level, LEVELS if both_sides else _EDGE, model.residual_variances
    )
    ratios = [
        resample(each, max(own, level), level) for each, own in zip(maps[:-1], BAND_LEVELS, strict=False)
    ]
    return np.asarray(np.max(ratios, axis=0))
