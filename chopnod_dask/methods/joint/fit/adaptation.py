"""This module adapts the fit's schedule and prior to what the pilot fits found in all the frames.

The result is the same for every tile, whichever frames cover it.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ....model.frame_model import FrameModel
from ....model.tuning import TUNING


class Adaptation(NamedTuple):
    """These settings of the fit depend on the field.

    With the default weights, a neighbouring component counts by its significance in white noise, which
    doubles from each level to the next for the same height.
    """

    filled: bool = False
    """This says whether sky fills the field, other than a large object or a mosaic with planes."""
    fine_first: float = 0.0
    """This is the power of the error's fall by which each wider level's steps are shortened early on."""
    coarser_weight: float = 2.0
    """The next coarser level's height counts this many times towards lowering a component's penalty.

    At 1, it counts as the component's own level does.
    """
    finer_weight: float = 0.5
    """The next finer level's height counts this many times."""
    release_slope: float = 1.0
    """`Tuning.release` changes by this factor from each level to the next wider one."""
    floor_factor: float = 1.0
    """This is the factor on `Tuning.floor`."""

    @classmethod
    def to(cls, models: Collection[FrameModel]) -> Adaptation:
        """Return the settings for frames with these models.

        Wide components would overshoot the edge of empty sky. No component can be negative, so the fit would
        mend that with a train of ghosts that the throw cannot see. So they are held back at first.

        Real skies have more contrast on wide scales than white noise has, so their prior should favour wide
        components. But it would spread ghosts, and the bumps of an uneven background, over empty sky. So it
        applies in full only where there is no empty sky, or where neither of those can arise.
        In a mosaic, it would turn the errors of the pointings' planes into a glow.
        """
        fine_first = TUNING.fine_first
        if any(model.large_object for model in models):
            return cls(False, fine_first, coarser_weight=1.0)
        planes = any(model.surface for model in models)
        filled = not planes and any(model.filled for model in models)
        crossing = not planes and _throws_cross(models)
        if not filled and any(model.is_uneven for model in models):
            return cls(filled, fine_first)
        if not (filled or crossing):
            return cls(filled, fine_first, coarser_weight=1.0)
        return cls(filled, fine_first, 1.0, TUNING.finer_weight, TUNING.release_slope, TUNING.floor_factor)


UNADAPTED = Adaptation()
"""These settings serve a fit that knows nothing of the field yet."""


def rounds_for(height: float, *, filled: bool = False) -> int:
    """Return the number of rounds for a sky whose wide emission peaks at `height` times a pixel's noise.

    While such emission is built up, the fit overshoots into what the throws cannot see, and only the early
    rounds' penalty pushes that back. Beyond 1 / `last_error`, the pixels' own error grows with the height.

    Most of a `filled` field's error lies on scales that the throws hardly see, which settle only in the
    course of the rounds. So it takes more of them, however faint it is.
    """
    doublings = math.log2(min(max(height, 1), 1 / TUNING.last_error) / TUNING.bright)
    fewest = TUNING.filled_rounds if filled else TUNING.fewest_rounds
    return max(round(TUNING.rounds + TUNING.rounds_per_doubling * doublings), fewest)


def _throws_cross(models: Collection[FrameModel]) -> bool:
    """Return whether any throw makes a wide angle with the first."""
    angles = np.angle([complex(*each.optics.pattern.chop) for each in models if each.optics.aberrations])
    return bool((np.abs(np.sin(angles - angles[:1])) > math.sin(math.radians(TUNING.crossing_angle))).any())
