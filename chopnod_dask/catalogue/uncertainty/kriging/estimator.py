"""Fluxes and their errors from the model of the default method, by universal kriging along the throws.

The fitted sky is biased, as any penalised fit is, and it has guessed what the throws cannot see. So each
measurement is refitted. Let F(p) be the measurement moved by p, taken on the true sky less the fitted one.
On a frame's residual the same measurement is Σ w F(p − b) over the beams, plus noise whose covariance the
fit has measured. An unchopped map gives a blurred view of F(p), with no other beam. On a lattice of whole
throws, these are a few linear equations for F(0).

The source in the aperture gets no penalty. The sky around it counts as a random field that is as rough as
the fitted one, place by place. Where that is empty, the result is shift-and-add. In a filled field the
lattice must reach far, and the variance that is left is what the throws cannot see.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from itertools import compress
from typing import NamedTuple

import numpy as np

from ....core.frame import Array
from ...images.maps import Maps
from ...images.residuals import FrameResidual
from ..medians import variance_on_fit
from ..weighted_sum import Estimate, WeightedSum
from .aperture import Aperture
from .equations import Equations, FrameReadings
from .lattice import Point, lattices
from .local_noise import LocalNoise
from .map_equations import MapReadings
from .sky_prior import Prior, SkyPrior

_SETTLED = 1.2
"""The lattice grows until the variance is within this factor of that under a known surrounding sky."""
_HIDDEN = 3.0
"""In errors, the flux of a source that the fit may have missed."""
_TELLS = 1e-6
"""Data with less than this share of the information in a lone positive beam cannot tell a flux."""
_SHOWN = 1.5
"""In errors, from where the readings show a missed source. Less would bias empty sky near an edge."""
_WIDE, _LEAST_OF_WIDE = 0.5, 0.3
"""The chance that a missed source is wider than the aperture, and the least share of it that is found."""
_CLEAR = 5.0
"""In errors, the flux from which a fitted source counts as clearly detected."""
_FIT_VARIANCE = 0.4
"""Of such a source's fitted flux, over that of an aperture."""
_LEAST_KEPT = 0.6
"""Of a flux within its error, under the beam of a source off the data. Less would hide faint sources.

`benchmarks/accuracy/coverage.py` gives the pulls by which to refit these seven.
"""


class _Solution(NamedTuple):
    change: float
    """The estimate of F(0)."""
    variance: float
    least: float
    """The variance if the sky around were known."""
    confusion: float
    """Where sky off the data has a beam on the readings, the share of the variance that other sky causes."""


class Kriging:
    description = "the fit's model"

    def __init__(self, maps: Maps) -> None:
        self._maps, self._noise = maps, LocalNoise(maps)
        self._corners = np.array([frame.box for frame in maps.residuals]).T

    def estimate(self, weighted_sum: WeightedSum, flux: float) -> Estimate:
        (top, bottom, left, right), box = self._corners, weighted_sum.box
        near = (top < box.bottom) & (bottom > box.top) & (left < box.right) & (right > box.left)
        if not (frames := list(compress(self._maps.residuals, near))):
            return Estimate(flux, math.nan)
        aperture = Aperture(weighted_sum, sky := self._maps.fitted(box))
        if (solution := _Problem(self._maps, frames, aperture, self._noise).solve()) is None:
            return Estimate(flux, math.nan)
        flux, error = _combined(aperture, solution)
        of_median = variance_on_fit(weighted_sum, sky, math.sqrt(solution.least / aperture.norm))
        level = self._maps.unchopped.level if self._maps.unchopped else 0.0
        return Estimate(flux + level * float(weighted_sum.weights.sum()), math.sqrt(error**2 + of_median))


def _combined(aperture: Aperture, solution: _Solution) -> Estimate:
    """The fitted flux plus the change, which is shrunk by empirical Bayes where it is within its error.

    That is done in two cases, in which the fit is less noisy than an aperture since it weighs every pixel:
    for a clear and compact source, and for sky that it found empty under the beam of a source off the data.
    In the second, the error is that of the shrunk noise.
    """
    change, variance, _, confusion = solution
    noisy = variance / (variance + change**2)
    dropped = noisy * aperture.compactness * aperture.fitted**2 / (aperture.fitted**2 + _CLEAR**2 * variance)
    kept = max(1 - noisy * confusion, _LEAST_KEPT)
    error = kept * math.sqrt(variance * (1 - dropped * (1 - _FIT_VARIANCE)))
    return Estimate(aperture.fitted + kept * (1 - dropped) * change, error)


class _Problem:
    """One measurement."""

    def __init__(
        self, maps: Maps, frames: Sequence[FrameResidual], aperture: Aperture, noise: LocalNoise
    ) -> None:
        self._frames, self._aperture = frames, aperture
        self._surroundings = SkyPrior(maps, aperture, max(frame.gain_error for frame in frames))
        self._readings = [FrameReadings(frame, aperture, self._surroundings, noise) for frame in frames]
        self._map = maps.unchopped and MapReadings(maps, maps.unchopped, aperture)
        self._off_data: dict[Point, bool] = {(0, 0): False}

    def solve(self) -> _Solution | None:
        """On the least lattice that suffices. None if the data cannot tell."""
        solution = None
        for lattice in lattices(self._frames):
            if not sum(each.extend(lattice) for each in self._readings):
                break
            solution = self._krige(*self._equations())
            if solution is None or solution.variance <= _SETTLED * solution.least:
                break
        return solution

    def _equations(self) -> tuple[Equations, Prior, Array]:
        """Those read so far; the prior at their points, of which 0 is first; and which are off the data."""
        frames = [each for each in self._readings if each.readings]
        points = list(dict.fromkeys([(0, 0), *(point for each in frames for point in each.sources())]))
        columns = {point: column for column, point in enumerate(points)}
        equations = reduce(Equations.joined, (each.equations(columns) for each in frames))
        noise = math.sqrt((equations.quiet.diagonal() / (1 - equations.missing) ** 2).min())
        prior = self._surroundings.prior(points, noise)
        if self._map and (of_map := self._map.equations(points, prior)):
            equations = equations.joined(of_map)
        return equations, prior, np.array([*map(self._is_off_data, points)])

    def _krige(self, equations: Equations, prior: Prior, off_data: Array) -> _Solution | None:
        """The best linear unbiased estimate of F(0) = a + s₀, from values = a r + D s + n.

        The source's flux a is free, the sky's error s has the covariance P, and the noise n has N. With
        T = N + D P Dᵀ, k = D P e₀ and l = 1 − rᵀT⁻¹k, the weights are T⁻¹(k + l r / rᵀT⁻¹r), and the variance
        is P₀₀ − kᵀT⁻¹k + l² / rᵀT⁻¹r.
        """
        design, values, responses, missing, noise, quiet, unseen, absorbed = equations
        fluxes, sky = self._aperture.fluxes, prior.covariance
        informations = responses.T @ np.linalg.solve(np.array([noise, quiet]), responses[None])
        of_filling = informations[0, 1, 1] / fluxes[1] ** 2
        if not of_filling * noise.diagonal().min() > _TELLS:
            return None
        # The source has the fitted shape as far as that is significant, and else fills the aperture.
        shares = np.array([1, _HIDDEN / math.sqrt(of_filling) / fluxes[1]])
        shares /= shares @ fluxes
        response, (least, clear) = responses @ shares, 1 / (informations @ shares @ shares)

        # Sky off the data is known by its displaced beams alone, so all that was fitted there may be false.
        doubts = (prior.fitted * off_data) ** 2
        # A reading that is cut short sees other sky than its equation says.
        total = noise + design @ sky @ design.T + np.diag(missing * (design**2 @ (sky.diagonal() + doubts)))
        if (beams := design[:, off_data]).size:
            total += beams * doubts[off_data] @ beams.T
            doubts[off_data] += (shown := _shown(beams, total, response, values))
            total += beams * shown @ beams.T

        known = design @ sky[0]
        of_sky, of_source = np.linalg.solve(total, np.array([known, response]).T).T
        left, told = 1 - response @ of_sky, response @ of_source
        weights = of_sky + left / told * of_source
        variance = max(sky[0, 0] - known @ of_sky, 0) + left**2 / told + weights @ unseen @ weights
        change = weights @ values
        # No larger lattice would lessen these.
        fixed = response @ absorbed @ response / (response @ response) ** 2
        if (missed := max(change, 0) ** 2 - _SHOWN**2 * variance) > 0:
            # A source that the fit has missed may be wider than the aperture, and so cancel more of itself.
            kept = weights @ design @ self._aperture.on_wide_source(prior.points)
            fixed += _WIDE * missed * (1 / max(kept, _LEAST_OF_WIDE) - 1) ** 2
        confusion = max(1 - clear / variance, 0) * self._aperture.emptiness(clear) if doubts.any() else 0.0
        return _Solution(change, variance + fixed, least + fixed, confusion)

    def _is_off_data(self, point: Point) -> bool:
        if point not in self._off_data:
            top, bottom, left, right = self._aperture.box
            middle = (top + bottom) // 2 + point[0], (left + right) // 2 + point[1]
            self._off_data[point] = not any(frame.has_data(*middle) for frame in self._frames)
        return self._off_data[point]


def _shown(beams: Array, total: Array, response: Array, values: Array) -> Array:
    """The prior variance that the values ask for, of a source that the fit has missed in each of these beams.

    Its beam may cancel that of the source in the aperture, so that the fit has found neither. Each is fitted
    together with that source, as f ± σ. The variance is f² − (cσ)² for a positive f, which at c = 1 is the
    most likely one.
    """
    weighted = np.linalg.solve(total, np.column_stack([response, beams]))
    of_source, of_beams = weighted[:, 0], weighted[:, 1:]
    alone = np.sum(beams * of_beams, axis=0)
    of_beams -= np.outer(of_source, response @ of_beams) / (response @ of_source)
    informations = np.sum(beams * of_beams, axis=0)
    informations[informations <= _TELLS * alone] = np.inf
    fluxes = np.maximum(values @ of_beams, 0) / informations
    return np.asarray(np.maximum(fluxes**2 - _SHOWN**2 / informations, 0))
