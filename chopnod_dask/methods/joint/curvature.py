"""A diagonal bound on the Hessian of a frame with unit weights, from which the step lengths follow.

Several levels of the pyramid can make one and the same wave, so they must share the step that each could take
alone. The shares are the preconditioner: a level that has its waves to itself gets a whole step.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...core.beams import Beam
from ...core.frame import Array
from ...measure.scales import LEVELS, Variances, transfers, whitening

# `test_the_steps_are_stable_and_not_wastefully_short` measures the margin that these two leave.
_SPILL = 0.14
"""What a level's aliases and the data's edges add to every wave, as a share of its largest eigenvalue."""
_UNEVEN = 8 / 3
"""The factor by which the curvature under one beam can rise where the weights change steeply."""
_SWEEPS = 30
_WAVES = np.linspace(0, np.pi, 9)
_RADII = np.append(0, np.geomspace(0.01, np.pi, 40))
_RADIAL = transfers(_RADII)


def level_curvatures(variances: Variances, beams: tuple[Beam, ...], norm: float, damping: float) -> Array:
    """Each level's largest eigenvalue over its share, which falls by `damping` from one level to the next.

    `norm` bounds that of the operator, whose filters may pass more than the beams' weights say.
    """
    peaks, loads, shares = _levels(variances, beams)
    shares = shares * damping ** np.arange(LEVELS)
    sizes = np.abs([beam.weight for beam in beams])
    gain = max(norm**2, _UNEVEN * (sizes**2).sum()) / sizes.sum() ** 2
    return np.asarray(gain * peaks / shares * (shares @ loads).max())


@lru_cache(maxsize=256)
def _levels(variances: Variances, beams: tuple[Beam, ...]) -> tuple[Array, Array, Array]:
    """For each level: its largest eigenvalue, its load on each wave in that unit, and its share."""
    along, grids = _unwhitened(beams)
    peaks = []
    for passed, powers in grids:
        aliased = powers * whitening(variances, passed, passed) ** 2
        peaks.append(aliased.reshape((len(aliased) // len(_WAVES), len(_WAVES)) * 2).sum(axis=(0, 2)).max())
    loads = along * whitening(variances, _RADIAL[:, :1], _RADIAL) ** 2
    loads /= loads.max(axis=1, keepdims=True)
    loads += _SPILL
    return np.array(peaks), loads, _fair_shares(loads)


@lru_cache(maxsize=64)
def _unwhitened(beams: tuple[Beam, ...]) -> tuple[Array, list[tuple[Array, Array]]]:
    """Each level's power through the beams: along a radius, and on a grid that comes with its `transfers`."""
    dx, dy, weights = np.array(beams).T
    # The beams cancel least for a wave along a line between two of them.
    angles = np.arctan2(dy - dy[0], dx - dx[0])[:, None]
    phases = _RADII[:, None, None] * (dx * np.cos(angles) + dy * np.sin(angles))
    seen, grids = np.maximum.accumulate(np.abs(np.exp(1j * phases) @ weights).max(axis=1)) ** 2, []
    for level in range(LEVELS):
        # A wave on a coarse level is several waves of pixels: itself and its aliases.
        aliases = 2 * np.pi * np.array([0, -1, 1, -2])[: 2**level]
        waves = np.abs(np.add.outer(aliases, _WAVES).ravel()) / 2**level
        passed, powers = transfers(waves), np.interp(np.hypot.outer(waves, waves), _RADII, seen)
        grids.append((passed, 4**level * powers * np.outer(passed[level], passed[level])))
    return _RADIAL * seen, grids


def _fair_shares(loads: Array) -> Array:
    """Up to a factor, the s that maximises Σ log sⱼ while Σⱼ sⱼ loadsⱼ ≤ 1 on every wave.

    That is proportional fairness (Kelly 1997), by multiplicative updates of the waves' Lagrange multipliers.
    """
    prices = np.ones(loads.shape[1])
    for _ in range(_SWEEPS):
        shares = 1 / (loads @ prices)
        prices *= shares @ loads / LEVELS
    return shares
