"""This module estimates each pixel's weight in a frame's term.

The weight is the inverse of the pixel's noise plus what the model may get wrong there:

    1 / weight = local factor · noise² + (error · f)² + coherence · (beam error · negative beams)².

Smooth maps are kept on a coarser level j of the pyramid, whose pixels are 2ʲ times as wide.
"""

from __future__ import annotations

import numpy as np

from ..core.box import Box
from ..core.frame import Array
from ..imaging.robust import median
from ..kernels.formulas import reweighted
from ..kernels.pyramid import expand, reduced_squares, resample
from ..kernels.smooth import blur, dilate
from ..kernels.team import pixelwise
from .frame_model import FrameModel
from .optics import BeamOperator
from .scales import (
    BAND_LEVELS,
    LEVELS,
    SMOOTH_LEVEL,
    Variances,
    local_variances,
    pixel_variance,
    weighted_means,
)
from .tuning import TUNING

_REGION = 4
"""The local noise is measured on this level, whose pixels are larger than a star."""
_EDGE = 3
"""The pixels of this level are about as wide as a dither."""
_TINY = 1e-20


def local_power(image: Array) -> Array:
    """Return about the largest squared value near each place, on level 1, to cover a beam a pixel off."""
    return dilate(reduced_squares(image))


def negative_power(image: Array) -> Array:
    """Return the `local_power` of the image's negative pixels alone."""
    return dilate(reduced_squares(image, 0))


def smooth_background(residual: Array, weights: Array, variances: Variances) -> Array:
    """Return the smooth background in a residual, by a Wiener filter.

    Each coarse band is kept in the share by which its variance passes that of the finer noise.
    """
    means = weighted_means(residual, weights)
    background = np.zeros_like(means[-1])
    for level in reversed(range(SMOOTH_LEVEL, LEVELS)):
        share = variances[SMOOTH_LEVEL - 1] * (1 / variances[level - 1] - 1 / variances[level])
        background = resample(background + share * means[level], level, level - 1)
    return resample(background, SMOOTH_LEVEL - 1, 0)


def on_frame(sky: Array, data: Array, box: Box) -> Array:
    """Return the part of the sky whose positive beam has data. The data fill `box` of the sky.

    The rest is known by a negative beam alone, so it says nothing of that beam's errors.
    """
    missing = np.ones_like(sky)
    missing[box.slices] = np.isnan(data)
    # A star that the edge cuts belongs to the rest.
    return sky * (resample(dilate(resample(missing, 0, 2)), 2, 0) == 0)


def negative_parts(beams: BeamOperator, sky: Array, data: Array, box: Box) -> tuple[Array, Array]:
    """Return the displaced beams of the whole sky, and those of the sky that lies on the frame."""
    displaced = slice(1, None)
    return beams.apply(sky, box, displaced), beams.apply(on_frame(sky, data, box), box, displaced)


def mean_squares(image: Array, ceiling: float = np.inf) -> Array:
    """Return the mean of min(image, ceiling)² over about a star's area, on level 2."""
    return blur(resample(reduced_squares(image, ceiling), 1, 2), 1)


def dark_lobes(unexplained: Array, limit: Array | float) -> Array:
    """Return, on level 2, the power of dark spots beyond the limit that have a bright one beside them.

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
) -> Array:
    """Return each pixel's weight, given the planes of `frame_model.read_planes`.

    `predicted` is Au, or None while there is no sky. `displaced` is the result of `negative_parts` if the
    beams are distorted. `error` falls to `Tuning.last_error` in the course of the continuation, and what is
    left of that fall counts for the beams too.
    """
    data, relative = planes
    edge = _nearness_to_edge(relative) if model.edge_noise else None
    if edge is not None:
        relative = relative / resample(1 + model.edge_noise * edge, _EDGE, 0)
    # This and the local factor are maps on level 1.
    added = _model_variance(model, data, predicted, error)
    if displaced is not None:
        added += _distortion(model, data, *displaced)
    local = np.ones_like(added) if model.filled else _local_noise(model, data, relative, added, predicted)
    if edge is not None:
        # A patch at such an edge is judged on the data, since the sky would take it out of the residual.
        judged = (data, relative)
        if predicted is not None:
            judged = _without_bright_beams(model, data, relative, predicted)
        own = _excess(model, *judged, _EDGE, both_sides=True) / TUNING.local_tolerance
        own = dilate(np.minimum(own * edge, TUNING.local_limit**2))
        local = np.maximum(local, resample(own, _EDGE, 1))
    return reweighted(relative, added, model.variances[0] * local)


def _without_bright_beams(
    model: FrameModel, data: Array, weights: Array, predicted: Array
) -> tuple[Array, Array]:
    """Return the data and their weights without the beams that are too bright to be a patch of background.

    Such beams are subtracted with their wings. What they leave shows the penalty and their own flaws more
    than the noise, so their pixels also count for little.
    """
    power = local_power(predicted) / pixel_variance(model.variances)
    peaks = dilate(dilate(resample(dilate(resample(dilate(power), 1, 2)), 2, _EDGE)))
    # The share rises gradually, or the weights would jump from round to round.
    shares = np.clip(peaks / TUNING.strongest_background**2 - 1, 0, 1)
    beams = resample(shares, _EDGE, 0) * predicted
    return data - beams, reweighted(weights, resample(shares, _EDGE, 1) * power)


def noise_variances(model: FrameModel, planes: Array, weights: Array) -> Array:
    """Return each pixel's variance from its final weight, with NaN where it has no weight.

    Its root is the output's image RESNOISE. The relative error that only bounds the condition number is left
    out.
    """

    @np.errstate(divide="ignore")
    def variances(final: Array, stated: Array, floor: Array) -> Array:
        return np.where(final > 0, np.maximum(1 / final - floor, model.variances[0] / stated), np.nan)

    floor = expand(blur(TUNING.last_error**2 * local_power(planes[0]), 1, 1))
    return pixelwise(variances, weights, planes[1], floor)


def _model_variance(model: FrameModel, data: Array, predicted: Array | None, error: float) -> Array:
    """Return, on level 1, the variance that the relative error and the beam error add."""
    share = TUNING.coherence * model.beam_error**2 + (TUNING.beam_lead * (error - TUNING.last_error)) ** 2
    beams = negative_power(data if predicted is None else predicted)
    # Spread wider than the step lengths look, or they would be those of the quiet pixels around a star.
    return blur(error**2 * local_power(data) + share * beams, 1, 1)


def _distortion(model: FrameModel, data: Array, displaced: Array, own: Array) -> Array:
    """Return the variance of each single beam's error, from its dark lobe (see `dark_lobes`)."""
    lobes = dark_lobes(data - displaced, TUNING.beam_significance * pixel_variance(model.variances) ** 0.5)
    beams, positive = mean_squares(own), mean_squares(-data, 0)
    clear = beams > dilate(dilate(positive)) * TUNING.clear_beam
    shares = dilate(np.minimum(2 * lobes / np.maximum(beams, _TINY), 1) * clear)
    return TUNING.coherence * blur(resample(shares, 2, 1) * local_power(own), 1, 1)


def _local_noise(
    model: FrameModel, data: Array, weights: Array, added: Array, predicted: Array | None
) -> Array:
    """Return the factor by which the residual's variance passes the frame's, beyond a tolerance.

    That makes the loss robust, as by iteratively reweighted least squares. Under the sky the residual shows
    the penalty more than the noise, so there it does not count.
    """
    residual = data
    added = added / model.variances[0]
    if predicted is not None:
        residual = data - predicted
        added = added + local_power(predicted) / model.residual_variances[1]
    weights = reweighted(weights, added)
    excess = _excess(model, residual, weights, _REGION)
    if excess.max() > TUNING.local_tolerance:
        # The dark lobes of a wide source that is yet to be fitted are no noise. Beside them lies its positive
        # beam, with four times their power. Leaving out the widest band keeps this within a tile's halo.
        bright = _excess(model, -residual, weights, _REGION, bands=_REGION)
        excess -= dilate(np.maximum(bright - excess, 0)) / 3
    return resample(np.clip(excess / TUNING.local_tolerance, 1, TUNING.local_limit), _REGION, 1)


def measure_edge_noise(model: FrameModel, planes: Array) -> float:
    """Return the excess variance at the frame's edge, in units of the usual variance.

    It is a regression along the whole edge, so that a source there does not pass for noise.

    Dithering leaves fewer exposures at the edges, and their backgrounds do not match.
    """
    data, weights = planes
    nearness = _nearness_to_edge(weights)
    cover = resample((weights > 0).astype(weights.dtype), 0, _EDGE)
    shares = nearness * cover
    excess = np.minimum(_excess(model, data, weights, _EDGE), TUNING.local_limit)
    excess -= median(excess[cover > 0.5])
    return max(float(np.vdot(shares, excess)), 0) / max(float(np.vdot(shares, nearness)), _TINY)


def _nearness_to_edge(weights: Array) -> Array:
    """Return a map that is 1 at the edge of the data, and falls to 0 about two of its own pixels inside."""
    valid = np.pad(resample((weights > 0).astype(weights.dtype), 0, _EDGE), 1)
    return np.minimum(2 * (1 - blur(valid, 1, 2)[1:-1, 1:-1]), 1)


def _excess(
    model: FrameModel,
    residual: Array,
    weights: Array,
    level: int,
    *,
    both_sides: bool = False,
    bands: int = LEVELS - 1,
) -> Array:
    """Return the residual's local variance over the typical one, in the band where that is highest.

    Only so many of the finest `bands` are compared. Unless `both_sides`, only the dark side of the wide bands
    counts, or a faint nebula would pass for noise.
    """
    maps = local_variances(
        residual, weights, level, LEVELS if both_sides else _EDGE, model.residual_variances
    )
    ratios = [
        resample(each, max(own, level), level) for each, own in zip(maps[:bands], BAND_LEVELS, strict=False)
    ]
    return np.asarray(np.max(ratios, axis=0))
