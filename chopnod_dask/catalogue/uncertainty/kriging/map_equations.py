"""The equations that an aperture gives when it is moved over a lattice on an unchopped map's residual.

They join the frames' equations in `estimator.py`. The map has no displaced beams, but it is blurred. So its
value at a point is a share of the aperture's flux on the sky there, plus a rest that its beam lets in from
around. The share is found by regression for a sky of interstellar clouds, and the rest counts as noise.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from ....model.scales import WHITE_NOISE
from ....model.tuning import PHOTOMETRY_TUNING
from ...images.maps import Maps
from ...images.residuals import MapResidual
from ..pixel_sum import shifted
from .aperture import Aperture
from .equations import JITTER, Equations
from .lattice import Point, covariances_between, spectrum_on
from .sky_prior import UNCORRELATED, PriorOnLattice

_UNRESOLVED_SHARE = 0.5
"""The share of the sky's standard error that a map cannot tell, as it blurs what sets an annulus' median.

`benchmarks/accuracy/unchopped.py` gives the pulls by which to refit it.
"""


class MapEquations:
    """An unchopped map's equations for one aperture."""

    def __init__(self, maps: Maps, unchopped: MapResidual, aperture: Aperture) -> None:
        self._maps = maps
        self._map = unchopped
        self._aperture = aperture
        rows, columns = aperture.weights.shape
        shape = aperture.fft_shape
        squares = np.add.outer(fft.fftfreq(shape[0]) ** 2, fft.rfftfreq(shape[1]) ** 2)
        beam = np.exp(-2 * (np.pi * unchopped.width) ** 2 * squares)
        cloudy = aperture.power * spectrum_on(None, shape)
        whole, passed = (fft.irfft2(each, shape)[0, 0] for each in (cloudy, cloudy * beam))
        self._share = passed / whole
        """The share of a flux on the sky that the same aperture finds on the map."""
        self._blurred_weights = fft.irfft2(fft.rfft2(aperture.weights, shape) * beam, shape)[:rows, :columns]
        self._rest = fft.irfft2(cloudy * (beam - self._share) ** 2, shape) / whole
        """The rest's covariance by the offset between two points, over the variance of a flux on the sky."""
        self._measured: dict[Point, tuple[float, float]] = {}

    def equations(self, prior: PriorOnLattice) -> Equations | None:
        """Return an equation for each of the prior's points at which the map has data, if there are any."""
        aperture, unchopped, points = self._aperture, self._map, prior.points
        values, variances = np.array([self._at(point) for point in points]).T
        kept = np.flatnonzero(np.isfinite(values + variances))
        if not kept.size:
            return None
        places = np.array(points)[kept]
        responses = np.array([aperture.response(points[k], self._blurred_weights) for k in kept.tolist()])
        pixel_errors = np.sqrt(variances[kept] / aperture.norm)
        blank_noise = np.outer(pixel_errors, pixel_errors) * aperture.covariance(WHITE_NOISE, places)
        blank_noise += np.diag(JITTER * variances[kept])
        blank_noise += (unchopped.level_error * aperture.weights.sum()) ** 2

        # The map's scale is wrong alike at all points, and the map also differs from the sky at each.
        source, around, sky_errors = responses[:, 0], prior.fitted[kept], prior.errors[kept]
        fitted = source + self._share * around
        noise = blank_noise + unchopped.scale_error**2 * np.outer(fitted, fitted)
        mismatch = math.hypot(unchopped.mismatch, unchopped.scale_error, PHOTOMETRY_TUNING.map_beam_error)
        noise += mismatch**2 * np.diag(source**2 + self._share**2 * (around**2 + sky_errors**2))
        rest = np.outer(sky_errors, sky_errors) * covariances_between(self._rest, places)
        noise += rest + np.diag(UNCORRELATED * np.diag(rest) + (_UNRESOLVED_SHARE * sky_errors) ** 2)
        return Equations(
            design=self._share * np.eye(len(points))[kept],
            values=values[kept],
            responses=responses,
            missing=np.zeros(kept.size),
            noise=noise,
            blank_noise=blank_noise,
            hidden_flaws=np.zeros_like(noise),
            absorbed_flaws=np.zeros_like(noise),
        )

    def _at(self, point: Point) -> tuple[float, float]:
        """Return the flux on the map's residual at a point, and its variance in white noise."""
        if point not in self._measured:
            aperture = self._aperture
            box = shifted(aperture.box, point)
            used = aperture.weights != 0
            residual = self._maps.read(self._map.residual, box)[used]
            noise = self._maps.read(self._map.noise, box)[used]
            self._measured[point] = aperture.weights[used] @ residual, aperture.squares[used] @ noise**2
        return self._measured[point]
