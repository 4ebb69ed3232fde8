"""This module decides whether wide structure that is too strong for a real background is an object.

Some non-negative sky explains any one frame, so a good fit is no evidence. But a sky that mimics a background
must hide its beams. An object shows them, unless a short throw makes them cancel each other. What is left of
them then still lies on the frame, whereas a mimic must put most of it beyond the edges.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....core.box import Box
from ....core.frame import Array
from ....kernels.pyramid import resample
from ....kernels.smooth import dilate
from ....model.frame_model import FrameModel
from ....model.scales import SMOOTH_LEVEL, band_variances
from ....model.tuning import TUNING
from ...base import Patch
from ..fit.continuation import Fit

_PLATEAU_LEVEL = 3
"""Five pixels of this level span 32 of the frame's, which is far wider than a star."""


def may_hold_large_object(patch: Patch, model: FrameModel, unit: float) -> bool:
    """Return whether a frame with negative beams has a plateau that is higher than any real background."""
    if not model.optics.aberrations:
        return False
    means = resample(np.nan_to_num(patch.planes[0]), 0, _PLATEAU_LEVEL)
    lowest_nearby = -dilate(dilate(-means))
    return bool(lowest_nearby.max() > TUNING.strongest_background * model.noise / unit)


def may_have_missed_large_object(fit: Fit) -> bool:
    """Return whether an ordinary pilot fit shows signs of an object that made no plateau.

    Such an object may have gone into the background, which is then bright and more uneven than real ones.
    Or it stands alone in the sky, but its beams mostly cancel, so that only slower rounds let it settle.
    """
    strongest = TUNING.strongest_background
    if not all(model.optics.aberrations for model in fit.models):
        return False
    sky = fit.sky()
    height = resample(sky, 0, _PLATEAU_LEVEL).max()
    # Fine structure shows the beams even where they overlap, and the ordinary rounds then suffice.
    smooth = height > max(strongest, sky.max() / 2)
    bands = np.array([band_variances(model.variances) for model in fit.models])
    if np.any(bands[:, SMOOTH_LEVEL] > strongest**2 * bands[:, 1]):
        if any(model.filled for model in fit.models):
            return bool(smooth)
        residuals = (resample(term.residual(sky), 0, _PLATEAU_LEVEL) for term in fit.terms)
        return bool(max(each.max() for each in residuals) > strongest / 2)
    if not smooth:
        return False
    shares = _shares(fit, sky)
    return shares.of_beams < 1 / 2 and shares.of_image > TUNING.isolated


class Shares(NamedTuple):
    """The frames show these shares of a sky. Each is the geometric mean for the two signs."""

    of_beams: float
    """This is the share of its beams, each taken alone."""
    of_image: float
    """This is the share of its chopped image, in which beams that overlap have cancelled."""


def shares_in_view(fit: Fit) -> Shares:
    """Return the shares that the frames show of the fit's sky.

    The sky is clipped, so that a brilliant star cannot vouch for the background around it.
    """
    sky = fit.sky()
    clipped = int(TUNING.compact_area * np.count_nonzero(fit.patches[0].planes[1]))
    return _shares(fit, np.minimum(sky, np.partition(sky, -1 - clipped, axis=None)[-1 - clipped]))


def _shares(fit: Fit, sky: Array) -> Shares:
    shown, beams, image = np.zeros((3, 2))
    for term, patch in zip(fit.terms, fit.patches, strict=True):
        everywhere = Box.of(sky.shape).grown(term.operator.reach)
        chopped = term.operator.apply(sky, everywhere)
        shown += _sums_by_sign(chopped[term.box.within(everywhere).slices][patch.planes[1] > 0])
        image += _sums_by_sign(chopped)
        beams += _sums_by_sign(np.array([b.weight for b in term.operator.beams])) * sky.sum(dtype=np.float64)
    return Shares(
        *(float(np.sqrt(shown.prod() / due.prod())) if due.all() else 0.0 for due in (beams, image))
    )


def _sums_by_sign(values: Array) -> Array:
    """Return the sum of the positive values, and the size of the sum of the negative ones."""
    return np.array([np.maximum(sign * values, 0).sum(dtype=np.float64) for sign in (1, -1)])
