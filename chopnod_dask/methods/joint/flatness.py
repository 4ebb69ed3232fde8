"""Whether what each frame took for its background is one sky that all of them see.

In one frame, wide and faint emission looks just like a background. But no sky can mimic the backgrounds of
frames with many different throws.
"""

from __future__ import annotations

import numpy as np

from ...core.frame import Array
from ...measure.tuning import Tuning
from .continuation import Fit
from .frames import UNEVEN, FrameModel
from .restoration import smooth_background

_FEWEST_THROWS = 4
"""A quadratic sky has three unknowns, so it can give any levels to three frames."""


def flattened_if_possible(fit: Fit, tuning: Tuning) -> list[FrameModel]:
    """The models without their backgrounds if the fit, taken further, does without them; else as they are."""
    measured = list(fit.models)
    if len({model.optics.pattern for model in measured}) < _FEWEST_THROWS:
        return measured
    if not any(model.variances[-1] > UNEVEN * model.variances[1] for model in measured):
        return measured
    before = _background_powers(fit, measured)
    fit.models = [m._replace(variances=tuple(min(v, m.variances[1]) for v in m.variances)) for m in measured]
    fit.fista.restart()
    for number in range(tuning.settling_rounds):
        fit.run_round(number, tuning.last_error)
    left = _background_powers(fit, measured)
    return fit.models if np.all(left < tuning.flat_share * np.maximum(before, before.mean())) else measured


def _background_powers(fit: Fit, models: list[FrameModel]) -> Array:
    sky = fit.sky()
    backgrounds = (
        smooth_background(term.residual(sky), patch.planes[1], model.variances)
        for term, patch, model in zip(fit.terms, fit.patches, models, strict=True)
    )
    return np.array([np.mean(np.square(each, dtype=np.float64)) for each in backgrounds])
