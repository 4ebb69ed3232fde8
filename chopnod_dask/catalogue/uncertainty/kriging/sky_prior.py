"""The prior of kriging: how far the fitted sky around a source may be wrong.

It is the covariance P in `estimator.py`. At each point of the lattice, the fitted sky is split into diffuse
and compact emission, each of which gives a standard error. The errors at different points correlate as the
aperture's fluxes on interstellar clouds would. Where the fitted sky is empty, it counts as known.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.frame import Array
from ...images.maps import Maps
from ..pixel_sum import shifted
from .aperture import Aperture
from .lattice import Point

_DIFFUSE_QUANTILE = 0.8
"""Emission up to this quantile of the aperture's box counts as diffuse, and the rest as compact."""
_STRUCTURE_ERROR = 0.8
"""The error of diffuse emission, as a share of its scatter. It is large as one throw is blind to a part."""
_LEVEL_ERROR = 0.35
"""The further error of diffuse emission, as a share of its mean.

The mean counts because a fit that takes a background for sky piles it up along the throw.
"""
_COMPACT_ERROR = 0.003
"""The error of compact sources, as a share of their flux. It is small as they cannot hide from the beams."""
_COMPACT_NOISE = 0.4
"""The further error of compact sources, as a share of one equation's noise. Fainter ones may be all false."""
_GHOST_FACTOR = 2.0
"""The flux of the false sources by which the fit makes up for a weak beam, over what that beam may lack."""
UNCORRELATED = 0.05
"""The share of the sky's variance that no two points have in common, for what a power law misses."""


class SkyAtPoint(NamedTuple):
    """The fitted sky without the measured source, as the aperture sees it at one point."""

    flux: float = 0.0
    """The flux in the aperture, above the mean of its background."""
    diffuse_error: float = 0.0
    """The standard error of that flux from diffuse emission."""
    compact_weighted: float = 0.0
    """The sum Σ |weight| × compact emission, in which sources in the aperture and in its ring add up."""
    compact_total: float = 0.0
    """The sum of the compact sources in the aperture's box."""


class PriorOnLattice(NamedTuple):
    """The prior on the true sky less the fitted one, as the aperture sees it at some points."""

    points: Sequence[Point]
    fitted: Array
    """The flux of the fitted sky at each point, without the measured source."""
    errors: Array
    """The standard error at each point, from the diffuse and the compact emission there."""
    covariance: Array
    """The matrix P."""


class SkyPrior:
    """The prior around one aperture. `gain_error` is the largest relative error of a frame's beams."""

    def __init__(self, maps: Maps, aperture: Aperture, gain_error: float) -> None:
        self._maps = maps
        self._aperture = aperture
        self._ghost_flux = abs(_GHOST_FACTOR * gain_error * float(aperture.template_fluxes[0]))
        self._measured: dict[Point, SkyAtPoint] = {}

    def at(self, point: Point) -> SkyAtPoint:
        """Return what the aperture finds on the fitted sky when it is moved to a point."""
        if point not in self._measured:
            self._measured[point] = self._measure(point)
        return self._measured[point]

    def on_lattice(self, points: Sequence[Point], noise: float) -> PriorOnLattice:
        """Return the prior at these points. `noise` is the standard error of the best equation's value."""
        fitted, diffuse_errors, compact, compact_totals = np.array([self.at(point) for point in points]).T
        noise *= _COMPACT_NOISE
        errors = np.hypot(diffuse_errors, compact * (_COMPACT_ERROR + noise / (noise + compact_totals)))
        covariance = np.diag(errors**2)
        if np.count_nonzero(errors) > 1:
            cloudy = self._aperture.covariance(None, np.array(points))
            covariance *= UNCORRELATED
            covariance += (1 - UNCORRELATED) / cloudy[0, 0] * np.outer(errors, errors) * cloudy
        # The fit makes up for a weak beam by a ridge of ghosts, so sky as faint as that may all be false.
        brightest = np.abs(fitted).max()
        if self._ghost_flux and brightest:
            covariance += np.outer(fitted, fitted) * min(self._ghost_flux / brightest, 1) ** 2
        return PriorOnLattice(points, fitted, errors, covariance)

    def _measure(self, point: Point) -> SkyAtPoint:
        aperture = self._aperture
        box = shifted(aperture.box, point)
        sky = self._maps.fitted(box)
        if not sky.any():
            return SkyAtPoint()
        shared = box.overlap(aperture.box)
        if shared.area:
            sky[shared.within(box).slices] -= aperture.source[shared.within(aperture.box).slices]
        sky, weights = sky.ravel(), aperture.weights.ravel()
        rank = int(_DIFFUSE_QUANTILE * sky.size)
        diffuse = np.minimum(sky, np.partition(sky, rank)[rank])
        compact = sky - diffuse
        mean = float(diffuse.sum()) / sky.size
        scatter = math.sqrt(max(diffuse @ diffuse / sky.size - mean**2, 0))
        return SkyAtPoint(
            flux=float(weights @ sky),
            diffuse_error=aperture.area * math.hypot(_STRUCTURE_ERROR * scatter, _LEVEL_ERROR * mean),
            compact_weighted=float(np.abs(weights) @ compact),
            compact_total=float(compact.sum()),
        )
