"""This module decides whether wide structure that is too strong for a real background is an object.

Some non-negative sky explains any one frame, so a good fit is no evidence. But a sky that mimics a background
must hide its beams: they cancel each other, or those of one sign fall off the frame. An object shows both.
"""

from __future__ import annotations

import numpy as np

from ....core.frame import Array
from ....kernels.pyramid import resample
from ....kernels.smooth import dilate
from ....model.frame_model import FrameModel
from ....model.tuning import Tuning
from ...base import Patch
from ..fit.continuation import Fit

_PLATEAU_LEVEL = 3
"""Five pixels of this level span 32 of the frame's, which is far wider than a star."""


def may_hold_large_object(patch: Patch, model: FrameModel, unit: float, tuning: Tuning) -> bool:
    """Return whether a frame with negative beams has a plateau that is higher than any real background."""
    if not model.optics.aberrations:
        return False
    means = resample(np.nan_to_num(patch.planes[0]), 0, _PLATEAU_LEVEL)
    lowest_nearby = -dilate(dilate(-means))
    return bool(lowest_nearby.max() > tuning.strongest_background * model.noise / unit)


def share_in_view(fit: Fit) -> float:
    """Return the geometric mean of the shares of the sky's positive and negative beams that the frames show.

    The sky is clipped, so that a brilliant star cannot vouch for the background around it.
    """
    sky = fit.sky()
    seen = [patch.planes[1] > 0 for patch in fit.patches]
    clipped = int(fit.prior.tuning.compact_area * np.count_nonzero(seen[0]))
    sky = np.minimum(sky, np.partition(sky, -1 - clipped, axis=None)[-1 - clipped])
    shown, due = np.zeros(2), np.zeros(2)
    for term, valid in zip(fit.terms, seen, strict=True):
        predicted = term.operator.apply(sky, term.box)[valid]
        weights = np.array([beam.weight for beam in term.operator.beams])
        shown += _sums_by_sign(predicted)
        due += _sums_by_sign(weights) * sky.sum(dtype=np.float64)
    return float(np.sqrt(shown.prod() / due.prod())) if due.all() else 0.0


def _sums_by_sign(values: Array) -> Array:
    """Return the sum of the positive values, and the size of the sum of the negative ones."""
    return np.array([np.maximum(sign * values, 0).sum(dtype=np.float64) for sign in (1, -1)])
