"""The equations that a measurement gives when it is repeated on the frames' residuals."""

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
from .aperture import Aperture
from .lattice import Point, shifted
from .local_noise import LocalNoise
from .sky_prior import SkyPrior

_UNMODELLED = 0.02
"""The share of the flaws' variance that no two readings have in common, as from a beam's blur.

Without it, a short throw's many readings would seem to cancel the flaws exactly.
"""
_ALIKE = 2.0
"""On a wide source, the factor on the variance from the beams' flaws, since real beams are weak together.

`benchmarks/accuracy/coverage.py` gives the pulls by which to refit these two.
"""
_MOST_MISSING = 0.8
"""The share of a moved measurement that may lack data. A sliver says little of the sky under the whole."""
JITTER = 1e-6
"""The share of a reading's variance that is added to keep the covariance definite."""


class Equations(NamedTuple):
    """values = design × (the sky's error at each point) + responses × (two sources' amplitudes) + noise."""

    design: Array
    values: Array
    responses: Array
    missing: Array
    """The share of each measurement that has no data."""
    noise: Array
    """Its covariance."""
    quiet: Array
    """The same without what sources add: their photon noise and their beams' errors."""
    unseen: Array
    """The covariance of errors that the values cannot show, and that weighting cannot suppress."""
    absorbed: Array
    """The covariance of errors that the fit has taken for flux, whatever the weights."""

    def joined(self, other: Equations) -> Equations:
        """With independent equations for the same unknowns."""
        stacked = map(np.concatenate, zip(self[:4], other[:4], strict=True))
        return Equations(*stacked, *map(linalg.block_diag, self[4:], other[4:]))


class _Reading(NamedTuple):
    """The measurement on one frame's residual, at one point of the lattice."""

    point: Point
    value: float
    level: float
    """The variance of the pixels that the noise's spectrum applies to."""
    extra: float
    """What pixels noisier than that add, and the background that a cut measurement lets in."""
    missing: float
    responses: tuple[float, float]
    flaws: list[float]
    """What the usual errors in each displaced beam's gain and place would add."""


class FrameReadings:
    """What is read at a point is kept for the larger lattices."""

    def __init__(
        self, frame: FrameResidual, aperture: Aperture, surroundings: SkyPrior, noise: LocalNoise
    ) -> None:
        self._noise = noise
        self._frame, self._aperture, self._surroundings = frame, aperture, surroundings
        self._gain_error = math.hypot(PHOTOMETRY_TUNING.gain_error, frame.gain_error)
        self._shift_error = math.hypot(
            PHOTOMETRY_TUNING.shift_error, PHOTOMETRY_TUNING.shift_per_gain * frame.gain_error
        )
        self._tried: set[Point] = set()
        self.readings: list[_Reading] = []

    def extend(self, points: Sequence[Point]) -> int:
        """Read at those of these points that are new, and count the readings that this adds."""
        found = [each for point in points if point not in self._tried and (each := self._read(point))]
        self._tried.update(points)
        self.readings += found
        return len(found)

    def sources(self) -> list[Point]:
        """The points whose sky the readings see."""
        return [(y - dy, x - dx) for (y, x), *_ in self.readings for dy, dx, _ in self._frame.beams]

    def equations(self, columns: dict[Point, int]) -> Equations:
        """`columns` numbers the points of the sky."""
        design = np.zeros((len(self.readings), len(columns)))
        for row, ((y, x), *_) in enumerate(self.readings):
            for dy, dx, weight in self._frame.beams:
                design[row, columns[y - dy, x - dx]] += weight
        places, values, levels, extras, missing, responses, flaws = map(
            np.array, zip(*self.readings, strict=True)
        )
        roots, compactness = np.sqrt(levels), self._aperture.compactness
        quiet = roots[:, None] * roots * self._aperture.covariance(self._frame.variances, places)
        quiet += np.diag(JITTER * self._aperture.norm * levels)
        # The fit hides a wide source's flawed beams under false sky, so the readings cannot show those flaws.
        flawed = flaws @ flaws.T
        flawed += _UNMODELLED * np.diag(flawed.diagonal())
        likeness = max(
            (self._aperture.likeness((dy, dx)) for dy, dx, _ in self._frame.beams[1:]), default=0.0
        )
        noise, unseen = quiet + np.diag(extras) + compactness * flawed, _ALIKE * (1 - compactness) * flawed
        return Equations(
            design, values, responses, missing, noise, quiet, unseen, compactness * likeness * flawed
        )

    def _read(self, point: Point) -> _Reading | None:
        frame, aperture = self._frame, self._aperture
        residual, variances = frame.read(box := shifted(aperture.box, point))
        weights, squares, norm, lost = aperture.weights, aperture.squares, aperture.norm, 0.0
        if not variances.all():
            valid = variances > 0
            weights, squares, variances = weights * valid, squares * valid, np.where(valid, variances, 1)
            norm, lost = float(squares.sum()), float(aperture.weights.sum() - weights.sum())
        if not (share := norm / aperture.norm) > (0 if point == (0, 0) else 1 - _MOST_MISSING):
            return None
        # The harmonic mean passes over a star's photon noise and a beam's error, which are white.
        level = norm / float(np.vdot(squares, 1 / variances))
        extra = max(float(np.vdot(squares, variances)) - level * norm, 0) * frame.resampling
        level = self._noise.level(frame, box, level)
        extra += level * smooth_variance(frame.variances) * lost**2
        value = float(np.vdot(weights, residual))
        return _Reading(point, value, level * share, extra, 1 - share, *self._beams(point, weights))

    def _beams(self, point: Point, weights: Array) -> tuple[tuple[float, float], list[float]]:
        """A reading's responses and flaws."""
        fitted, filling, flaws = 0.0, 0.0, []
        for (dy, dx, weight), shift in zip(self._frame.beams, self._frame.shifts, strict=True):
            source = point[0] - dy, point[1] - dx
            own, filled = self._aperture.response(source, weights)
            fitted, filling = fitted + weight * own, filling + weight * filled
            if length := math.hypot(dy, dx):
                further = source[0] - round(dy / length), source[1] - round(dx / length)
                slope = self._aperture.response(further, weights)[0] - own
                flaws += [
                    self._gain_error * weight * (own + self._surroundings.at(source).value),
                    math.hypot(self._shift_error, shift / 2) * weight * slope,
                ]
        return (fitted, filling), flaws
