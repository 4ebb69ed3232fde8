"""The penalties' weights, which follow the sky: strong where it is flat, weak where it has structure.

Skies are in units of the noise. The constants were fitted on simulated observations of real skies.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.frame import Array
from ...kernels.descent import BEND, DOUBT, PULL, SLOPE
from ...kernels.smooth import blur

REACH = 10
"""How far the weights at a pixel look, with the step length that follows from them."""
_EARLY_ERROR, _LEAST_ERROR = 0.11, 0.003
_INTERPOLATION_ERROR = 0.024
_EARLY_SPARSITY = 8.0


class Prior(NamedTuple):
    smoothing: float = 1.0
    sparsity: float = 1.0
    beam_error: float = 0.0
    """Of a negative beam's brightness."""
    detail_error: float = 0.0
    """Of its detail alone, where that is the larger."""


def reweigh(sky: Array, prior: Prior, interpolated: bool, early: float, state: Array) -> None:
    """Set the state's weights and doubt.

    `early` falls from 1 to 0 over the first iterations. Starting stiff and distrustful keeps the
    penalties, which are not convex, from settling on ghosts.
    """
    level, (slope, bend) = blur(sky, 1, 2), _structure(sky)
    smoothing = prior.smoothing * 2**early
    sparsity = max(prior.sparsity, min(prior.sparsity, 1) * _EARLY_SPARSITY**early)
    state[SLOPE] = 0.38 * smoothing * (slope + 0.1 * bend + 0.11 + (0.23 * level) ** 2) ** -0.72
    state[BEND] = 0.44 * smoothing * (bend + 0.33 * slope + 0.04 + (0.04 * level) ** 2) ** -0.62
    state[PULL] = 0.007 * sparsity * (1 + 1.5 * level) ** -1.1
    error = max(prior.detail_error, _LEAST_ERROR * (_EARLY_ERROR / _LEAST_ERROR) ** early)
    state[DOUBT] = _doubt(sky, slope, bend, prior._replace(detail_error=error), interpolated)
    for plane in state[SLOPE], state[BEND]:
        plane[:2] = plane[-2:] = plane[:, :2] = plane[:, -2:] = 0


def doubt(sky: Array, prior: Prior, interpolated: bool) -> Array:
    """The variance that each pixel's negative beams add to the data."""
    return _doubt(sky, *_structure(sky), prior, interpolated)


def penalty(sky: Array) -> float:
    """The cost of a sky's structure, of which the weights in `reweigh` are about the derivatives."""
    slope, bend = _structure(sky)
    return float(np.sum(0.68 * (slope + 0.11) ** 0.28 + 0.58 * (bend + 0.04) ** 0.38, dtype=np.float64))


def stiffness(state: Array) -> Array:
    """A diagonal bound on the Hessian of the penalties."""
    bend = state[BEND]
    total = 8 * state[SLOPE] + 32 * bend
    total[1:-1, 1:-1] += 8 * ((bend[:-2, 1:-1] + bend[2:, 1:-1]) + (bend[1:-1, :-2] + bend[1:-1, 2:]))
    return total


def _structure(sky: Array) -> tuple[Array, Array]:
    """The local mean squares of the gradient and of the Laplacian."""
    slope, bend = np.zeros((2, *sky.shape), sky.dtype)
    here = sky[1:-1, 1:-1]
    steps = [side - here for side in (sky[:-2, 1:-1], sky[2:, 1:-1], sky[1:-1, :-2], sky[1:-1, 2:])]
    slope[1:-1, 1:-1] = sum(step * step for step in steps) / 2
    bend[1:-1, 1:-1] = sum(steps) ** 2
    return blur(slope, 1), blur(bend, 1)


def _doubt(sky: Array, slope: Array, bend: Array, prior: Prior, interpolated: bool) -> Array:
    variance = max(prior.detail_error, prior.beam_error) ** 2 * (2 * slope + bend / 4)
    if prior.beam_error:
        # A beam that is out of focus errs in its wings too.
        variance += prior.beam_error**2 * blur(blur(sky, 1) ** 2, 1, 2, 4)
    if interpolated:
        variance += _INTERPOLATION_ERROR**2 * bend
    return variance
