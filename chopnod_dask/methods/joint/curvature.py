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
    dx, dy, weights = np.array(beams).T
    # The beams cancel least for a wave along a line between two of them.
    angles = np.arctan2(dy - dy[0], dx - dx[0])[:, None]
    phases = _RADII[:, None, None] * (dx * np.cos(angles) + dy * np.sin(angles))
    seen = np.maximum.accumulate(np.abs(np.exp(1j * phases) @ weights).max(axis=1)) ** 2
    peaks = np.array([_largest_eigenvalue(level, variances, seen) for level in range(LEVELS)])
    loads = transfers(_RADII) * whitening(variances, _RADII[:1], _RADII)[0] ** 2 * seen
    loads /= loads.max(axis=1, keepdims=True)
    loads += _SPILL
    return peaks, loads, _fair_shares(loads)


def _largest_eigenvalue(level: int, variances: Variances, seen: Array) -> float:
    """`seen` is the beams' largest power up to each of the radii."""
    # A wave on a coarse level is several waves of pixels: itself and its aliases.
    aliases = 2 * np.pi * np.array([0, -1, 1, -2])[: 2**level]
    waves = np.abs(np.add.outer(aliases, _WAVES).ravel()) / 2**level
    passed = transfers(waves)[level]
    powers = np.interp(np.hypot.outer(waves, waves), _RADII, seen) * whitening(variances, waves, waves) ** 2
    powers *= 4**level * np.outer(passed, passed)
    return float(powers.reshape((len(aliases), len(_WAVES)) * 2).sum(axis=(0, 2)).max())


def _fair_shares(loads: Array) -> Array:
    """Up to a factor, the s that maximises Σ log sⱼ while Σⱼ sⱼ loadsⱼ ≤ 1 on every wave.

    That is proportional fairness (Kelly 1997), by multiplicative updates of the waves' Lagrange multipliers.
    """
    prices = np.ones(loads.shape[1])
    for _ in range(_SWEEPS):
        shares = 1 / (loads @ prices)
        prices *= shares @ loads / LEVELS
    return shares
