"""The equations that an aperture gives when it is moved over a lattice on a frame's residual.

Each place gives one row of y = a r + D s + n, which `estimator.py` explains and solves. The noise n has three
parts: the frame's noise with the spectrum that the fit measured, scaled to the residual nearby
(`local_noise.py`); the excess of single pixels, such as a star's photon noise; and the beams' flaws, which
are the errors in the gain and the place of each displaced beam.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ....core.frame import Array
from ....model.scales import smooth_variance
from ....model.tuning import PHOTOMETRY_TUNING
from ...images.residuals import FrameResidual
from ..pixel_sum import shifted
from .aperture import Aperture
from .lattice import Point
from .local_noise import LocalNoise
from .sky_prior import SkyPrior

_INDEPENDENT_FLAW_SHARE = 0.02
"""The share of the flaws' variance that no two rows have in common, as from a beam's blur.

Without it, a short throw's many rows would seem to cancel the flaws exactly.
"""
_WIDE_FLAW_FACTOR = 2.0
"""The factor on the flaws' variance for a wide source. Real beams are weak together, so their flaws add."""
_MAX_MISSING = 0.8
"""The largest share of a moved aperture that may lack data. A sliver says little of the sky under it all."""
JITTER = 1e-6
"""The share of a value's variance that is added to it, to keep the covariance positive definite."""


class Equations(NamedTuple):
    """The system values = design × (the sky's error at each point) + responses × amplitudes + noise."""

    design: Array
    """The matrix D, which holds the weight with which each row sees each point of the sky."""
    values: Array
    """The fluxes y on the residuals."""
    responses: Array
    """What each of the aperture's two templates adds to each value, as two columns."""
    missing: Array
    """The share of each row's squared weights that falls on pixels without data."""
    noise: Array
    """The covariance N of the values' noise, with the flaws of a compact source's beams."""
    blank_noise: Array
    """The covariance of the noise on blank sky, without the sources' photon noise and their beams' flaws."""
    hidden_flaws: Array
    """The covariance of a wide source's flaws, which add to the variance but do not steer the weights.

    The fit hides such flaws under false sky, so the values do not show them and no weights can cancel them.
    """
    absorbed_flaws: Array
    """The covariance of the flaws of beams that overlap their own source, which the fit took for flux."""

    def joined(self, other: Equations) -> Equations:
        """Return these equations together with independent ones for the same unknowns."""
        rows = map(np.concatenate, zip(self[:4], other[:4], strict=True))
        covariances = map(linalg.block_diag, self[4:], other[4:])
        return Equations(*rows, *covariances)


class _Row(NamedTuple):
    """What the aperture gives on one frame's residual, at one point of the lattice."""

    point: Point
    value: float
    """The aperture's weighted sum of the residual, which is this row's y."""
    pixel_variance: float
    """The variance by which the noise's spectrum is scaled here, times the share that has data."""
    extra_variance: float
    """The variance from pixels that are noisier than that, and from background that a cut ring lets in."""
    missing: float
    """The share of the squared weights that falls on pixels without data."""
    responses: tuple[float, float]
    """What each of the aperture's two templates adds to the value, through all beams."""
    flaws: list[float]
    """What one standard error in each displaced beam's gain, and one in its place, would add to the value."""


class FrameEquations:
    """One frame's equations for one aperture. Each row is read once, and kept for the larger lattices."""

    def __init__(self, frame: FrameResidual, aperture: Aperture, prior: SkyPrior, noise: LocalNoise) -> None:
        self._frame = frame
        self._aperture = aperture
        self._prior = prior
        self._noise = noise
        tuning = PHOTOMETRY_TUNING
        self._gain_error = math.hypot(tuning.gain_error, frame.gain_error)
        self._shift_error = math.hypot(tuning.shift_error, tuning.shift_per_gain * frame.gain_error)
        self._tried: set[Point] = set()
        self.rows: list[_Row] = []

    def extend(self, points: Sequence[Point]) -> int:
        """Add a row for each of these points that is new and has data, and return how many that is."""
        read = (self._read(point) for point in points if point not in self._tried)
        added = [row for row in read if row]
        self._tried.update(points)
        self.rows += added
        return len(added)

    def points_seen(self) -> list[Point]:
        """Return the points of the sky that the rows see through any beam."""
        return [(y - dy, x - dx) for (y, x), *_ in self.rows for dy, dx, _ in self._frame.beams]

    def equations(self, columns: dict[Point, int]) -> Equations:
        """Return the rows as matrices. `columns` gives each point of the sky its column in the design."""
        frame, aperture = self._frame, self._aperture
        design = np.zeros((len(self.rows), len(columns)))
        for number, ((y, x), *_) in enumerate(self.rows):
            for dy, dx, weight in frame.beams:
                design[number, columns[y - dy, x - dx]] += weight
        points, values, pixel_variances, extra_variances, missing, responses, flaws = map(
            np.array, zip(*self.rows, strict=True)
        )
        pixel_errors = np.sqrt(pixel_variances)
        blank_noise = pixel_errors[:, None] * pixel_errors * aperture.covariance(frame.variances, points)
        blank_noise += np.diag(JITTER * aperture.norm * pixel_variances)
        flaw_covariance = flaws @ flaws.T
        flaw_covariance += _INDEPENDENT_FLAW_SHARE * np.diag(flaw_covariance.diagonal())
        overlap = max((aperture.self_overlap((dy, dx)) for dy, dx, _ in frame.beams[1:]), default=0.0)
        return Equations(
            design=design,
            values=values,
            responses=responses,
            missing=missing,
            noise=blank_noise + np.diag(extra_variances) + aperture.compactness * flaw_covariance,
            blank_noise=blank_noise,
            hidden_flaws=_WIDE_FLAW_FACTOR * (1 - aperture.compactness) * flaw_covariance,
            absorbed_flaws=aperture.compactness * overlap * flaw_covariance,
        )

    def _read(self, point: Point) -> _Row | None:
        """Measure the residual at a point. Return None if too little of the aperture has data there."""
        frame, aperture = self._frame, self._aperture
        box = shifted(aperture.box, point)
        residual, variances = frame.read(box)
        weights, squares, norm = aperture.weights, aperture.squares, aperture.norm
        lost_weight = 0.0
        if not variances.all():
            valid = variances > 0
            weights, squares = weights * valid, squares * valid
            variances = np.where(valid, variances, 1)
            norm = float(squares.sum())
            lost_weight = float(aperture.weights.sum() - weights.sum())
        share = norm / aperture.norm
        if not share > (0 if point == (0, 0) else 1 - _MAX_MISSING):
            return None
        # The harmonic mean passes over a star's photon noise and a beam's error, which are white.
        stated_variance = norm / float(np.vdot(squares, 1 / variances))
        extra = max(float(np.vdot(squares, variances)) - stated_variance * norm, 0) * frame.resampling
        local_variance = self._noise.variance(frame, box, stated_variance)
        # Weights that no longer cancel let the smooth background in.
        extra += local_variance * smooth_variance(frame.variances) * lost_weight**2
        value = float(np.vdot(weights, residual))
        responses, flaws = self._responses_and_flaws(point, weights)
        return _Row(point, value, local_variance * share, extra, 1 - share, responses, flaws)

    def _responses_and_flaws(self, point: Point, weights: Array) -> tuple[tuple[float, float], list[float]]:
        """Return the `responses` and the `flaws` of the row at a point, which has these weights."""
        fitted = filling = 0.0
        flaws = []
        for (dy, dx, weight), shift in zip(self._frame.beams, self._frame.shifts, strict=True):
            seen = point[0] - dy, point[1] - dx
            on_fitted, on_filling = self._aperture.response(seen, weights)
            fitted += weight * on_fitted
            filling += weight * on_filling
            throw = math.hypot(dy, dx)
            if throw:
                one_pixel_on = seen[0] - round(dy / throw), seen[1] - round(dx / throw)
                slope = self._aperture.response(one_pixel_on, weights)[0] - on_fitted
                flaws += [
                    self._gain_error * weight * (on_fitted + self._prior.at(seen).flux),
                    math.hypot(self._shift_error, shift / 2) * weight * slope,
                ]
        return (fitted, filling), flaws
