"""This module bounds the Hessian of a frame with unit weights by a diagonal, which gives the step lengths.

Several levels of the pyramid can make one and the same wave, so they must share the step that each could take
alone. The shares are the preconditioner: a level that has its waves to itself gets a whole step. A wave is
one Fourier mode of the sky, and a level's load on it is the curvature there over the level's largest.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ....core.beams import Beam
from ....core.frame import Array
from ....model.scales import LEVELS, Variances, slope_response, transfers, whitening

# The tests named `test_the_steps_are_stable_…` measure the margin that these two leave.
_SPILL = 0.14
"""A level's aliases and the data's edges add this share of its largest eigenvalue to every wave."""
_OFF_CENTRE = 0.15
"""Uneven weights move the centre of a weighted mean by this share of a level's pixel.

The whitening then passes some of a wide component's slope. Under a steep spectrum it passes little else.
"""
_SWEEPS = 30
"""The shares are found in this many updates."""
_WAVES = np.linspace(0, np.pi, 9)
_RADII = np.append(0, np.geomspace(0.01, np.pi, 40))
_RADIAL = transfers(_RADII)


def level_curvatures(variances: Variances, beams: tuple[Beam, ...], norm: float, damping: float) -> Array:
    """Return each level's largest eigenvalue, divided by its share of the step.

    The shares are lowered by the factor `damping` from each level to the next.

    `norm` bounds the norm of the operator, whose filters may pass more than the beams' weights say.
    """
    peaks, loads, shares = _levels(variances, beams)
    shares = shares * damping ** np.arange(LEVELS)
    gain = (norm / sum(abs(beam.weight) for beam in beams)) ** 2
    return np.asarray(gain * peaks / shares * (shares @ loads).max())


# Each round asks for all of a worker's frames in turn, so a cache that held fewer would never hit.
@lru_cache(maxsize=4096)
def _levels(variances: Variances, beams: tuple[Beam, ...]) -> tuple[Array, Array, Array]:
    """Return each level's largest eigenvalue, its load on each wave in that unit, and its share."""
    along, grids = _unwhitened(beams)
    peaks = []
    for passed, radii, powers in grids:
        aliased = powers * _whitened_power(variances, passed, passed, radii)
        peaks.append(aliased.reshape((len(aliased) // len(_WAVES), len(_WAVES)) * 2).sum(axis=(0, 2)).max())
    loads = along * _whitened_power(variances, _RADIAL[:, :1], _RADIAL, _RADII)
    loads /= loads.max(axis=1, keepdims=True)
    loads += _SPILL
    return np.array(peaks), loads, _fair_shares(loads)


def _whitened_power(variances: Variances, down: Array, across: Array, radii: Array) -> Array:
    """Return the whitening filter's power on a grid of frequencies, given their `transfers`."""
    leak = _OFF_CENTRE * radii * slope_response(variances, down, across)
    return np.asarray(whitening(variances, down, across) ** 2 + leak**2)


@lru_cache(maxsize=64)
def _unwhitened(beams: tuple[Beam, ...]) -> tuple[Array, list[tuple[Array, Array, Array]]]:
    """Return each level's power through the beams, along a radius and on a grid of frequencies.

    Each grid comes with its `transfers` and its radii.
    """
    dx, dy, weights = np.array(beams).T
    # The beams cancel least for a wave along a line between two of them.
    angles = np.arctan2(dy - dy[0], dx - dx[0])[:, None]
    phases = _RADII[:, None, None] * (dx * np.cos(angles) + dy * np.sin(angles))
    seen = np.maximum.accumulate(np.abs(np.exp(1j * phases) @ weights).max(axis=1)) ** 2
    grids = []
    for level in range(LEVELS):
        # A wave on a coarse level is several waves of pixels: itself and its aliases.
        aliases = 2 * np.pi * np.array([0, -1, 1, -2])[: 2**level]
        waves = np.abs(np.add.outer(aliases, _WAVES).ravel()) / 2**level
        passed, radii = transfers(waves), np.hypot.outer(waves, waves)
        powers = 4**level * np.interp(radii, _RADII, seen) * np.outer(passed[level], passed[level])
        grids.append((passed, radii, powers))
    return _RADIAL * seen, grids


def _fair_shares(loads: Array) -> Array:
    """Return, up to a factor, the s that maximises Σ log sⱼ while Σⱼ sⱼ loadsⱼ ≤ 1 on every wave.

    That is proportional fairness (Kelly 1997), by multiplicative updates of the waves' Lagrange multipliers.
    """
    multipliers = np.ones(loads.shape[1])
    for _ in range(_SWEEPS):
        shares = 1 / (loads @ multipliers)
        multipliers *= shares @ loads / LEVELS
    return shares
