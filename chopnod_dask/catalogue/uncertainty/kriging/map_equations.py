"""The equations that a measurement gives when it is repeated on an unchopped map's residual.

Each is a share of the same measurement on the sky, by regression under a cloudy sky, and a rest that the
map's beam lets in.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from ....model.scales import WHITE_NOISE
from ....model.tuning import PHOTOMETRY_TUNING
from ...images.maps import Maps
from ...images.residuals import MapResidual
from .aperture import Aperture
from .equations import JITTER, Equations
from .lattice import Point, covariances_between, shifted, spectrum_on
from .sky_prior import UNCORRELATED, Prior

_ROUGHNESS = 0.5
"""The share of the sky's spread that a map cannot tell, as it blurs what sets the median of an annulus.

`benchmarks/accuracy/unchopped.py` gives the pulls by which to refit these two.
"""


class MapReadings:
    def __init__(self, maps: Maps, unchopped: MapResidual, aperture: Aperture) -> None:
        self._maps, self._map, self._aperture = maps, unchopped, aperture
        (rows, columns), size = aperture.weights.shape, aperture.size
        squares = np.add.outer(fft.fftfreq(size[0]) ** 2, fft.rfftfreq(size[1]) ** 2)
        beam = np.exp(-2 * (np.pi * unchopped.width) ** 2 * squares)
        cloudy = aperture.power * spectrum_on(None, size)
        whole, passed = (fft.irfft2(each, size)[0, 0] for each in (cloudy, cloudy * beam))
        self._share = passed / whole
        self._blurred = fft.irfft2(fft.rfft2(aperture.weights, size) * beam, size)[:rows, :columns]
        self._rest = fft.irfft2(cloudy * (beam - self._share) ** 2, size) / whole
        """The table of the rest's covariance, over the variance of the measurement on the sky."""
        self._known: dict[Point, tuple[float, float]] = {}

    def equations(self, points: Sequence[Point], prior: Prior) -> Equations | None:
        """One for each of these points at which the map has data."""
        values, variances = np.array([self._at(point) for point in points]).T
        if not (kept := np.flatnonzero(np.isfinite(values + variances))).size:
            return None
        aperture, unchopped, share = self._aperture, self._map, self._share
        places, around, spreads = np.array(points)[kept], prior.fitted[kept], prior.spreads[kept]
        responses = np.array([aperture.response(points[k], self._blurred) for k in kept.tolist()])
        roots, fitted = np.sqrt(variances[kept] / aperture.norm), responses[:, 0] + share * around
        quiet = np.outer(roots, roots) * aperture.covariance(WHITE_NOISE, places)
        quiet += np.diag(JITTER * variances[kept])
        quiet += (unchopped.level_error * aperture.weights.sum()) ** 2
        differs = math.hypot(unchopped.mismatch, unchopped.scale_error, PHOTOMETRY_TUNING.map_beam_error)
        noise = quiet + unchopped.scale_error**2 * np.outer(fitted, fitted)
        noise += differs**2 * np.diag(responses[:, 0] ** 2 + share**2 * (around**2 + spreads**2))
        rest = np.outer(spreads, spreads) * covariances_between(self._rest, places)
        noise += rest + np.diag(UNCORRELATED * np.diag(rest) + (_ROUGHNESS * spreads) ** 2)
        design = share * np.eye(len(points))[kept]
        return Equations(
            design, values[kept], responses, np.zeros(kept.size), noise, quiet, 0 * noise, 0 * noise
        )

    def _at(self, point: Point) -> tuple[float, float]:
        """The reading, and its variance in white noise."""
        if point not in self._known:
            aperture, box = self._aperture, shifted(self._aperture.box, point)
            used = aperture.weights != 0
            residual, noise = (
                self._maps.read(each, box)[used] for each in (self._map.residual, self._map.noise)
            )
            self._known[point] = aperture.weights[used] @ residual, aperture.squares[used] @ noise**2
        return self._known[point]
