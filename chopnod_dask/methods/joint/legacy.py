"""The sky in the checkpoints of earlier releases, from which today's fit starts."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...core.box import Box, Shape
from ...core.frame import Array
from ...kernels.pyramid import resample, synthesise
from ...kernels.smooth import dilate
from ...measure.scales import CELL, LEVELS
from ..base import Choices
from .state import state_levels, unpack


def stored_sky(
    read: Callable[[Box], Array], stored: Shape, choices: Choices, shape: Shape, slots: int, box: Box
) -> Array:
    """Over a box of the grid, in the fit's unit. `read` gives the planes of a state of the shape `stored`."""
    if "model" in choices:
        domain = Box.of(shape).grown(tuple(choices["margin"])).aligned(CELL)
    else:
        domain = Box.of(shape).grown(((stored[0] - shape[0]) // 2, (stored[1] - shape[1]) // 2))
    sky = np.zeros(box.shape)
    if (shared := box.overlap(domain)).area:
        planes = np.ascontiguousarray(read(shared.within(domain)))
        sky[shared.within(box).slices] = _sky_in(planes, choices.get("model", 1), slots)
    return sky


def _sky_in(planes: Array, model: int, slots: int) -> Array:
    if model == 1:
        return np.asarray(planes[0])
    if model == 2:
        # Five levels of coefficients, ahead of its other maps.
        levels = (0, 1, 2, 3, 4) * 3 + (1, 1, 2, 3, 4) + (1, 2, 3, 4, 5, 5) * slots
        return synthesise(unpack(planes, levels)[:5])
    return synthesise(unpack(planes, state_levels(slots))[:LEVELS])


def decomposed(sky: Array) -> list[Array]:
    """Coefficients that sum to the sky. From the coarsest down, each level takes all that fits under it."""
    levels: list[Array] = []
    for level in reversed(range(1, LEVELS)):
        side = 2**level
        least = sky.reshape(len(sky) // side, side, -1, side).min(axis=(1, 3))
        levels.insert(0, np.maximum(-dilate(-least), 0))
        sky = np.maximum(sky - resample(levels[0], level, 0), 0)
    return [sky, *levels]
