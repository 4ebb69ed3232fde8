"""In the prior, each component is exponentially distributed, at a rate λ that its surroundings suggest.

That is the adaptive lasso (Zou 2006, JASA 101, 1418), with weights that are iterated as by Candès, Wakin
and Boyd (2008, J. Fourier Anal. Appl. 14, 877).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.frame import Array
from ....kernels.formulas import add_scaled, released_rate
from ....kernels.pyramid import add_expanded, reduce, resample
from ....kernels.smooth import blur
from ....kernels.team import pixelwise
from ....model.scales import LEVELS
from ....model.tuning import TUNING
from .adaptation import Adaptation
from .state import State

_REGION = 4
"""Crowding is judged on this level of the pyramid, whose pixels are larger than a star."""


class LassoPrior(NamedTuple):
    """The prior sets the penalties λ.

    The options --smoothing and --sparsity enter by their square root and their fourth root, so that a factor
    of ten still gives a usable fit.
    """

    smoothing: float = 1.0
    """This factor raises the thresholds of the finer levels."""
    sparsity: float = 1.0
    """This factor raises all thresholds."""

    def threshold(self, level: int) -> float:
        """Return the significance, in standard deviations, that a lone component needs on this level."""
        fineness = 1 - level / (LEVELS - 1)
        return float(TUNING.threshold * self.sparsity**0.25 * self.smoothing ** (fineness / 2))

    def set_penalties(
        self, state: State, informations: Sequence[Array], error: float, adaptation: Adaptation
    ) -> None:
        """Set λ = threshold · √I · (1 / (1 + z / release) + floor · error) on each level.

        λ is the gradient of the terms that a component must pass in order to grow, and the root of its
        Fisher information I is that gradient's noise. z is √I times the mean height of the components beside
        it, summed over its own level and the next finer and coarser ones. So sources keep their flux, and λ
        tends to the inverse of that height, which is the rate that fits an exponential distribution to them.

        `release` and `floor` are fields of `Tuning`. `adaptation` adjusts them, and weighs the levels in z.
        `error` is the pixels' relative error in this round of the continuation. It starts large, so the first
        rounds are nearly a plain lasso.

        Where the finest components of a filled field crowd, the sky has detail on the scale of a pixel, and
        their λ is lowered. That waits for the last reweighting, or they would take wide emission too.
        """
        floor = TUNING.floor * adaptation.floor_factor * error
        nearby = [blur(each, 1) for each in state.coefficients]
        for level, (information, own) in enumerate(zip(informations, nearby, strict=True)):
            if level + 1 < LEVELS:
                beside = add_expanded(own, adaptation.coarser_weight * nearby[level + 1])
            else:
                beside = own.copy()
            if level:
                add_scaled(beside, reduce(nearby[level - 1]), adaptation.finer_weight / 4)
            rates = TUNING.release * adaptation.release_slope**level, floor, self.threshold(level)
            released_rate(information, beside, *rates, state.penalties[level])
        if adaptation.filled and error <= TUNING.last_error:
            active = resample(pixelwise(_activity, state.coefficients[0], informations[0]), 0, _REGION)
            crowding = 1 + np.minimum(blur(active, 1) / TUNING.crowding, TUNING.threshold - 1)
            state.penalties[0] /= resample(crowding, _REGION, 0)


def _activity(values: Array, information: Array) -> Array:
    """Return nearly 1 for a component well above its noise. A plain count would make the weights jump."""
    significance = values * np.sqrt(information)
    return significance / (significance + 1)
