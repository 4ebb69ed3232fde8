"""How far the fitted sky around a source may be wrong, which is the prior of its measurement."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.frame import Array
from ...images.maps import Maps
from .aperture import Aperture
from .lattice import Point, shifted

_DIFFUSE_QUANTILE = 0.8
"""Emission up to this quantile of a measurement's box is diffuse, and the rest is compact."""
_OF_STRUCTURE, _OF_LEVEL = 0.8, 0.35
"""The error of diffuse emission, as shares of its standard deviation and of its mean.

The mean counts because a fit that takes a background for sky piles it up along the throw.
"""
_GHOST = 2.0
"""The flux of a weak beam's ghosts, over what that beam may lack."""
_OF_COMPACT, _OF_NOISE = 0.003, 0.4
"""The error of a compact source, as shares of its flux and of a reading's noise.

`benchmarks/accuracy/coverage.py` gives the pulls by which to refit these six.
"""
UNCORRELATED = 0.05
"""The share of the sky's variance that no two places have in common, for what a power law misses."""


class Neighbour(NamedTuple):
    """The fitted sky less the source, as the measurement sees it at one point."""

    value: float = 0.0
    diffuse: float = 0.0
    """The error that diffuse emission may cause."""
    compact: float = 0.0
    """The measurement on compact sources, if they did not cancel."""
    flux: float = 0.0
    """Of those sources."""


class Prior(NamedTuple):
    """Of the true sky less the fitted one, as measured at some points."""

    points: Sequence[Point]
    fitted: Array
    spreads: Array
    """The standard deviations that the sky's roughness gives."""
    covariance: Array


class SkyPrior:
    def __init__(self, maps: Maps, aperture: Aperture, gain_error: float) -> None:
        self._maps, self._aperture = maps, aperture
        self._ghost = abs(_GHOST * gain_error * float(aperture.fluxes[0]))
        self._known: dict[Point, Neighbour] = {}

    def at(self, point: Point) -> Neighbour:
        if point not in self._known:
            self._known[point] = self._measure(point)
        return self._known[point]

    def prior(self, points: Sequence[Point], noise: float) -> Prior:
        """Diffuse emission is a cloudy random field, since one throw is blind to a part of it.

        Stars cannot hide from the beams, since no sky is negative. They are known to about the `noise`.
        """
        fitted, diffuse, compact, fluxes = np.array([self.at(point) for point in points]).T
        noise *= _OF_NOISE
        spreads = np.hypot(diffuse, compact * (_OF_COMPACT + noise / (noise + fluxes)))
        covariance = np.diag(spreads**2)
        if np.count_nonzero(spreads) > 1:
            cloudy = self._aperture.covariance(None, np.array(points))
            covariance *= UNCORRELATED
            covariance += (1 - UNCORRELATED) / cloudy[0, 0] * np.outer(spreads, spreads) * cloudy
        # The fit makes up for a weak beam by a ridge of ghosts, so sky as faint as that may all be false.
        if self._ghost and (brightest := np.abs(fitted).max()):
            covariance += np.outer(fitted, fitted) * min(self._ghost / brightest, 1) ** 2
        return Prior(points, fitted, spreads, covariance)

    def _measure(self, point: Point) -> Neighbour:
        aperture = self._aperture
        sky = self._maps.fitted(box := shifted(aperture.box, point))
        if not sky.any():
            return Neighbour()
        if (shared := box.overlap(aperture.box)).area:
            sky[shared.within(box).slices] -= aperture.source[shared.within(aperture.box).slices]
        sky, weights = sky.ravel(), aperture.weights.ravel()
        rank = int(_DIFFUSE_QUANTILE * sky.size)
        diffuse = np.minimum(sky, np.partition(sky, rank)[rank])
        compact, mean = sky - diffuse, float(diffuse.sum()) / sky.size
        scatter = math.sqrt(max(diffuse @ diffuse / sky.size - mean**2, 0))
        error = aperture.area * math.hypot(_OF_STRUCTURE * scatter, _OF_LEVEL * mean)
        return Neighbour(float(weights @ sky), error, float(np.abs(weights) @ compact), float(compact.sum()))
