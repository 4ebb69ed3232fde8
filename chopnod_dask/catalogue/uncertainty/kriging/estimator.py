"""A flux and its error on an output of the default method, by universal kriging along the throws.

The fitted sky is biased, as any penalised fit is, and it has guessed what the throws cannot see. So each flux
is solved for again, from the frames' residuals. This is a model of its own. It takes the beams' weights and
the noise's spectrum from the fit, but rounds the beams to whole pixels and has its own prior on the sky.
The sum that the photometer took on the image RESTORED does not enter the result. The residuals are read with
their smooth background put back, since the fit may have taken some of a source for background.

**The unknown.** Let F(p) be the flux in the aperture moved by p, on the true sky less the fitted one. Then

    flux = (the aperture's flux on the fitted sky) + F(0).

**The equations** (`equations.py`). A frame has beams with offsets b and weights w. So the aperture moved by p
gives Σ w F(p − b), plus noise, on its residual. An unchopped map gives a blurred view of F(p) with no other
beam (`map_equations.py`). With p on a lattice of whole throws (`lattice.py`), all these values are

    y = a r + D s + n,    and    F(0) = a + s₀.

- a is the flux that the fit has missed of the source in the aperture. It is free, and so has no penalty.
- r is what a source of unit flux and of the assumed shape (`aperture.py`) adds to each value.
- s is the fit's error in the rest of the sky, as the aperture sees it at each point. It is a random field
  with the covariance P, as rough as the fitted sky is there (`sky_prior.py`).
- D holds the beams' weights, with a row for each value and a column for each point.
- n is the noise, with the covariance N.

**The solution** (`kriging_weights`). The estimate of F(0) is λᵀy, with the weights λ that have the least
variance among those with λᵀr = 1, which makes it unbiased. With T = N + D P Dᵀ, k = D P e₀ and
m = 1 − rᵀT⁻¹k,

    λ = T⁻¹(k + m r / rᵀT⁻¹r),    variance = P₀₀ − kᵀT⁻¹k + m² / rᵀT⁻¹r.

Here e₀ picks the point 0. On empty sky P is 0, and this is shift-and-add. In a filled field the lattice grows
until the variance is near that for P = 0, or until the data or the allowed points run out. The excess that is
left is what the throws cannot see.

**The corrections.** Simulations showed where that model fails, and each failure has a term:

1. T grows where an aperture is cut short, or lies in the beam of sky off the data (`_total_covariance`).
2. The variance grows by those errors in the beams' gains and places, called flaws, that no weights can remove
   (`Equations.hidden_flaws` and `absorbed_flaws`), and by the chance that a missed source is wider than the
   aperture (`_wide_source_variance`).
3. In two cases, an F(0) within its error is applied only in part, and the error shrinks (`_shrunk_estimate`).
4. The variance grows where few pixels decide the background's median (`pixel_sum.py`).

`benchmarks/accuracy/coverage.py` gives the pulls, which are (flux − truth) / error on simulated skies, by
which to refit the constants of this folder.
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
from ..pixel_sum import Estimate, Estimates, PixelSum, PixelSums, median_variance_on_fit
from .aperture import Aperture
from .equations import Equations, FrameEquations
from .lattice import Point, lattices
from .local_noise import LocalNoise
from .map_equations import MapEquations
from .sky_prior import PriorOnLattice, SkyPrior

_SETTLED_VARIANCE_RATIO = 1.2
"""The lattice stops growing when the variance is within this factor of that under a known surrounding sky.

No lattice can do better than a known sky, so more points would cost time and gain little.
"""
_MIN_INFORMATION = 1e-6
"""Values with less than this share of one beam's information on a flux are taken to say nothing of it.

That happens where a source's beams cancel in all of them, and the solution would be rounding error.
"""
_HIDDEN_FLUX = 3.0
"""The flux, in standard errors, of the source that is taken to fill the aperture beside the fitted one.

The fit may have missed that much. So a bright source keeps its fitted shape, and a faint one gets a smooth
shape that does not depend on the noise.
"""
_MISSED_SIGNIFICANCE = 1.5
"""The standard errors by which the values must show a source that the fit missed before it adds variance.

With less, noise would pass for such sources, and bias empty sky near an edge.
"""
_WIDE_SOURCE_CHANCE = 0.5
"""The chance that a missed source is wider than the aperture, so that its own beams cancel part of it."""
_MIN_WIDE_RECOVERY = 0.3
"""The least share of such a wide source that counts as recovered. It keeps the added variance finite."""
_CLEAR_SIGNIFICANCE = 5.0
"""The fitted flux, in standard errors, at which the fit is half trusted. Its penalty biases fainter ones."""
_FIT_VARIANCE_RATIO = 0.4
"""The variance of a clear and compact source's fitted flux, over that of its kriged flux.

It is less than 1 because the fit weighs each pixel by the source's shape, and an aperture weighs all alike.
"""
_MIN_CORRECTION_FRACTION = 0.6
"""The least share of the correction that is applied under the beam of a source off the data.

With less, real faint sources there would be hidden.
"""


class _Correction(NamedTuple):
    """What must be added to the fitted flux, as one lattice gives it."""

    flux: float
    """The estimate of F(0)."""
    variance: float
    """The variance of that estimate."""
    known_sky_variance: float
    """The variance that it would have if the surrounding sky were known."""
    confusion: float
    """The share of the variance that other sky causes in an empty aperture; 0 unless some is off the data."""


class Kriging:
    """The fluxes and errors of one output that keeps its frames' residuals."""

    description = "kriging of the residuals"
    """The text of the catalogue's column `error_method`."""

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        self._noise = LocalNoise(maps)
        self._frame_boxes = np.array([frame.box for frame in maps.residuals]).T

    def estimate(self, sums: PixelSums, fluxes: Array) -> Estimates:
        """Return the flux and the error of each aperture at one place, given their plain `fluxes`."""
        return Estimates(*np.transpose(list(map(self._estimate, sums.each(), fluxes))))

    def _estimate(self, pixel_sum: PixelSum, flux: float) -> Estimate:
        """Return the flux and its error.

        `flux` is the photometer's sum on the image RESTORED. It is returned only where the frames give no
        equations for the flux, and then with an error of NaN.
        """
        box = pixel_sum.box
        top, bottom, left, right = self._frame_boxes
        near = (top < box.bottom) & (bottom > box.top) & (left < box.right) & (right > box.left)
        frames = list(compress(self._maps.residuals, near))
        if not frames:
            return Estimate(flux, math.nan)
        sky = self._maps.fitted(box)
        aperture = Aperture(pixel_sum, sky)
        correction = _GrowingLattice(self._maps, frames, aperture, self._noise).solve()
        if correction is None:
            return Estimate(flux, math.nan)
        flux, error = _shrunk_estimate(aperture, correction)
        pixel_error = math.sqrt(correction.known_sky_variance / aperture.norm)
        variance = error**2 + median_variance_on_fit(pixel_sum, sky, pixel_error)
        # The fitted sky was read without an unchopped map's level, which counts where no ring takes it off.
        level = self._maps.unchopped.level if self._maps.unchopped else 0.0
        return Estimate(flux + level * float(pixel_sum.weights.sum()), math.sqrt(variance))


class _GrowingLattice:
    """The equations of one aperture, which are gathered on ever larger lattices until they suffice."""

    def __init__(
        self, maps: Maps, frames: Sequence[FrameResidual], aperture: Aperture, noise: LocalNoise
    ) -> None:
        self._frames = frames
        self._aperture = aperture
        self._prior = SkyPrior(maps, aperture, max(frame.gain_error for frame in frames))
        self._frame_equations = [FrameEquations(frame, aperture, self._prior, noise) for frame in frames]
        self._map_equations = maps.unchopped and MapEquations(maps, maps.unchopped, aperture)
        self._off_data: dict[Point, bool] = {(0, 0): False}

    def solve(self) -> _Correction | None:
        """Return the correction from the smallest lattice that suffices, or None if the data cannot tell."""
        found = None
        for lattice in lattices(self._frames):
            added = sum(each.extend(lattice) for each in self._frame_equations)
            if not added:
                break
            equations, prior = self._equations()
            off_data = np.array([self._is_off_data(point) for point in prior.points])
            found = _krige(self._aperture, equations, prior, off_data)
            if found is None or found.variance <= _SETTLED_VARIANCE_RATIO * found.known_sky_variance:
                break
        return found

    def _equations(self) -> tuple[Equations, PriorOnLattice]:
        """Return the equations so far, and the prior at the points that they see, of which 0 is the first."""
        frames = [each for each in self._frame_equations if each.rows]
        points = list(dict.fromkeys([(0, 0), *(point for each in frames for point in each.points_seen())]))
        columns = {point: column for column, point in enumerate(points)}
        equations = reduce(Equations.joined, (each.equations(columns) for each in frames))
        least_noise = math.sqrt((equations.blank_noise.diagonal() / (1 - equations.missing) ** 2).min())
        prior = self._prior.on_lattice(points, least_noise)
        from_map = self._map_equations.equations(prior) if self._map_equations else None
        return equations.joined(from_map) if from_map else equations, prior

    def _is_off_data(self, point: Point) -> bool:
        """Return whether no frame's positive beam sees the middle of the aperture at this point."""
        if point not in self._off_data:
            top, bottom, left, right = self._aperture.box
            middle = (top + bottom) // 2 + point[0], (left + right) // 2 + point[1]
            self._off_data[point] = not any(frame.has_data(*middle) for frame in self._frames)
        return self._off_data[point]


def kriging_weights(total: Array, design: Array, sky: Array, response: Array) -> tuple[Array, float]:
    """Return the weights λ and their estimate's variance, given T, D, P and r of the module's docstring."""
    shared = design @ sky[0]  # k
    sky_weights, source_weights = np.linalg.solve(total, np.array([shared, response]).T).T
    shortfall = 1 - response @ sky_weights  # m
    information = response @ source_weights
    weights = sky_weights + shortfall / information * source_weights
    return weights, max(sky[0, 0] - shared @ sky_weights, 0) + shortfall**2 / information


def _krige(
    aperture: Aperture, equations: Equations, prior: PriorOnLattice, off_data: Array
) -> _Correction | None:
    """Solve the equations of one lattice. `off_data` says which of the prior's points no frame sees."""
    source = _source_response(aperture, equations)
    if source is None:
        return None
    response, known_sky_variance, blank_variance = source
    total, is_confused = _total_covariance(equations, prior, off_data, response)
    weights, variance = kriging_weights(total, equations.design, prior.covariance, response)
    flux = float(weights @ equations.values)
    variance += weights @ equations.hidden_flaws @ weights

    # No larger lattice would lessen these two terms, so they count under a known sky too.
    floor = response @ equations.absorbed_flaws @ response / (response @ response) ** 2
    floor += _wide_source_variance(aperture, prior, weights @ equations.design, flux, variance)

    confusion = 0.0
    if is_confused:
        confusion = max(1 - blank_variance / variance, 0) * aperture.emptiness(blank_variance)
    return _Correction(flux, variance + floor, known_sky_variance + floor, confusion)


def _source_response(aperture: Aperture, equations: Equations) -> tuple[Array, float, float] | None:
    """Return r, and the variances 1 / rᵀN⁻¹r of a flux under a known sky, in all noise and in blank noise.

    The source is the fitted one plus a faint one that fills the aperture. Return None if the equations do
    not respond to the latter.
    """
    responses, fluxes = equations.responses, aperture.template_fluxes
    noises = np.array([equations.noise, equations.blank_noise])
    informations = responses.T @ np.linalg.solve(noises, responses[None])
    filling_information = informations[0, 1, 1] / fluxes[1] ** 2
    if not filling_information * equations.noise.diagonal().min() > _MIN_INFORMATION:
        return None
    amplitudes = np.array([1, _HIDDEN_FLUX / math.sqrt(filling_information) / fluxes[1]])
    amplitudes /= amplitudes @ fluxes
    known_sky_variance, blank_variance = 1 / (informations @ amplitudes @ amplitudes)
    return responses @ amplitudes, known_sky_variance, blank_variance


def _total_covariance(
    equations: Equations, prior: PriorOnLattice, off_data: Array, response: Array
) -> tuple[Array, bool]:
    """Return T, and whether any source off the data, fitted or missed, has a beam in the values."""
    design, sky = equations.design, prior.covariance
    # Sky off the data is known by its displaced beams alone, so all that was fitted there may be false.
    off_variances = (prior.fitted * off_data) ** 2
    # An aperture that is cut short sees other sky than its equation says.
    cut_variances = equations.missing * (design**2 @ (sky.diagonal() + off_variances))
    total = equations.noise + design @ sky @ design.T + np.diag(cut_variances)
    if not off_data.any():
        return total, False
    beams = design[:, off_data]
    total += beams * off_variances[off_data] @ beams.T
    missed_variances = _missed_source_variances(beams, total, response, equations.values)
    total += beams * missed_variances @ beams.T
    return total, bool(off_variances.any() or missed_variances.any())


def _missed_source_variances(beams: Array, total: Array, response: Array, values: Array) -> Array:
    """Return the prior variance of a source that the fit may have missed at each point off the data.

    Each column of `beams` is what such a source adds to the values. Its beam may cancel the source in the
    aperture, so that the fit has found neither. So each is fitted together with that source, as f ± σ. A
    positive f gets the variance f² − (cσ)², which at c = 1 is the most likely one.
    """
    weighted = np.linalg.solve(total, np.column_stack([response, beams]))
    source_weights, beam_weights = weighted[:, 0], weighted[:, 1:]
    informations_alone = np.sum(beams * beam_weights, axis=0)
    beam_weights -= np.outer(source_weights, response @ beam_weights) / (response @ source_weights)
    informations = np.sum(beams * beam_weights, axis=0)
    informations[informations <= _MIN_INFORMATION * informations_alone] = np.inf
    fluxes = np.maximum(values @ beam_weights, 0) / informations
    return np.asarray(np.maximum(fluxes**2 - _MISSED_SIGNIFICANCE**2 / informations, 0))


def _wide_source_variance(
    aperture: Aperture, prior: PriorOnLattice, point_weights: Array, flux: float, variance: float
) -> float:
    """Return the variance from the chance that a missed source is wide, and so cancels more of itself.

    The estimate, `flux`, weighs the sky at each of the prior's points by `point_weights`.
    """
    missed_square = max(flux, 0) ** 2 - _MISSED_SIGNIFICANCE**2 * variance
    if not missed_square > 0:
        return 0.0
    recovered = float(point_weights @ aperture.on_wide_source(prior.points))
    return _WIDE_SOURCE_CHANCE * missed_square * (1 / max(recovered, _MIN_WIDE_RECOVERY) - 1) ** 2


def _shrunk_estimate(aperture: Aperture, correction: _Correction) -> Estimate:
    """Return the fitted flux plus the correction, which empirical Bayes shrinks where it may be noise.

    That is done in two cases, in which the fit is less noisy than an aperture since it weighs every pixel:
    for a clear and compact source, and for sky that it found empty under the beam of a source off the data.

    For the fitted flux f, and a correction c with the variance V, the result is

        flux = f + applied · (1 − trust) · c,    error² = applied² · V · (1 − trust + trust · ρ),

    where ρ is `_FIT_VARIANCE_RATIO`. `trust` nears 1 in the first case, and `applied` falls below 1 in the
    second. Neither acts if c is far beyond its error.
    """
    fitted, variance = aperture.fitted_flux, correction.variance
    noise_share = variance / (variance + correction.flux**2)
    trust = noise_share * aperture.compactness * fitted**2 / (fitted**2 + _CLEAR_SIGNIFICANCE**2 * variance)
    applied = max(1 - noise_share * correction.confusion, _MIN_CORRECTION_FRACTION)
    error = applied * math.sqrt(variance * (1 - trust * (1 - _FIT_VARIANCE_RATIO)))
    return Estimate(fitted + applied * (1 - trust) * correction.flux, error)
