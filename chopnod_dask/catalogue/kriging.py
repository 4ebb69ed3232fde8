"""Fluxes and their errors from the model of the default method, by universal kriging along the throws.

The fitted sky is biased, as any penalised fit is, and it has guessed what the throws cannot see. So each
measurement is refitted. Let F(p) be the measurement moved by p, taken on the true sky less the fitted one.
On a frame's residual the same measurement is Σ w F(p − b) over the beams, plus noise whose covariance the
fit has measured. On a lattice of whole throws, these are a few linear equations for F(0).

The source in the aperture gets no penalty. The sky around it counts as a random field that is as rough as
the fitted one, place by place. Where that is empty, the result is shift-and-add. In a filled field the
lattice must reach far, and the variance that is left is what the throws cannot see.

Sky off the data is known by its displaced beams alone, so the fit can confuse it with the source. The
variance allows for that (`_stand_in`), and if the readings show it, that sky is left free.

An unchopped map adds an equation at each point of the lattice: its blurred view of F(p), with no other beam.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg

from ..core.box import Box
from ..core.frame import Array
from ..measure.scales import LEVELS, SMOOTH_LEVEL, Variances, smooth_variance
from .functional import Estimate, Functional, quick_median
from .lattice import Point, covariances_between, lattices, shifted, spectrum_on
from .maps import Maps
from .residuals import Residual

_SETTLED = 1.2
"""The lattice grows until the variance is within this factor of that under a known surrounding sky."""
_UNCORRELATED = 0.05
"""The share of the sky's variance that no two places have in common, for what a power law misses."""
_FILL = 2.5
"""A source that the fit has not found is taken for a Gaussian, with this many σ in the aperture's radius."""
_HIDDEN = 3.0
"""In errors, the flux that such a source may have."""
_CLEAR = 5.0
"""In errors, the flux from which a fitted source counts as clearly detected."""
_TELLS = 1e-6
"""Data with less than this share of the information in a lone positive beam cannot tell a flux."""
_GAIN_ERROR, _SHIFT_ERROR = 0.015, 0.1
"""Of a displaced beam, as a share and in pixels, beyond what the fit of the beams says of itself."""
_ALIKE = 2.0
"""On a wide source, the factor on the variance from the beams' flaws, since real beams are weak together."""
_MAP_BEAM_ERROR = 0.03
"""The share of a measurement on an unchopped map that its beam's departure from a Gaussian may spoil."""
_MAP_ROUGHNESS = 0.5
"""The share of the sky's spread that a map cannot tell, as it blurs what sets the median of an annulus.

`benchmarks/accuracy/unchopped.py` gives the pulls by which to refit these two.
"""
_WHITE = (1.0,) * LEVELS
_DIFFUSE_QUANTILE, _DIFFUSE_SPREAD, _COMPACT_SPREAD = 0.92, 2.5, 0.15
"""Emission up to that quantile of a region is diffuse. The factors turn measurements into the prior's spread.

`benchmarks/accuracy/coverage.py` gives the pulls by which to refit these, and the beams' errors above.
"""


class _Reading(NamedTuple):
    """The measurement on one frame's residual, at one point of the lattice."""

    frame: int
    point: Point
    value: float
    level: float
    """The variance of the pixels that the noise's spectrum applies to."""
    extra: float
    """What pixels noisier than that add, and the background that a cut measurement lets in."""
    missing: float
    """The share of the measurement that has no data."""
    responses: Array
    """To the fitted source, and to one that fills the aperture."""
    flaws: list[float]
    """What the usual errors in each displaced beam's gain and place would add."""


class Kriging:
    description = "the fit's model"

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        self._corners = np.array([frame.box for frame in maps.residuals]).T

    def estimate(self, functional: Functional, flux: float) -> Estimate:
        (top, bottom, left, right), box = self._corners, functional.box
        near = (top < box.bottom) & (bottom > box.top) & (left < box.right) & (right > box.left)
        problem = _Problem(self._maps, list(compress(self._maps.residuals, near)), functional)
        change, variance = 0.0, math.nan
        for points in lattices(problem.frames):
            change, variance, least = problem.solve(points)
            if not variance > _SETTLED * least:
                break
        if math.isnan(variance):
            return Estimate(flux, math.nan)
        if problem.is_near_edge:
            # A neighbour's beam may cancel the source's own, so that the fit has found neither.
            other, wider, _ = problem.solve(points, free=True)
            if wider > variance and other - change > _HIDDEN * math.sqrt(wider - variance):
                change, variance = other, wider
        flux, error = _combined(problem.fitted, problem.compactness, change, variance)
        level = self._maps.unchopped.level if self._maps.unchopped else 0.0
        return Estimate(flux + level * float(functional.weights.sum()), error)


def _combined(fitted: float, compactness: float, change: float, variance: float) -> Estimate:
    """The fitted flux plus the change, shrunk by empirical Bayes for a clear and compact source.

    There the fit, which weighs every pixel, is less noisy than an aperture, so a change within its error is
    mostly noise. A larger change, and any change to a faint or wide source, is kept.
    """
    clear = compactness * fitted**2 / (fitted**2 + _CLEAR**2 * variance)
    dropped = clear * variance / (variance + change**2)
    return Estimate(fitted + (1 - dropped) * change, math.sqrt(variance * (1 - dropped / 2)))


def _shrunk(variance: float, change: float, lost: float) -> float:
    """The mean square error on empty sky, of an estimate that keeps only 1 − `lost` of the source's flux.

    Its noise has shrunk with it. Its bias counts as far as the change itself shows a source. Where more than
    half is lost the data tell little, so the variance falls no further.
    """
    kept = 1 - min(max(lost, 0), 0.5)
    return kept * variance + (1 / kept - 1) ** 2 * max(change**2 - kept * variance, 0)


def _stand_in(outside: Array, response: Array) -> float:
    """The flux that fitted sources off the data can have taken over, if they lie under all of its beams."""
    beams = np.abs(response) > 0.5
    return max(float(np.min(-outside[beams] / np.abs(response[beams]))), 0) if beams.any() else 0.0


class _Problem:
    """One measurement. What is read at a point is kept for the larger lattices."""

    def __init__(self, maps: Maps, frames: Sequence[Residual], functional: Functional) -> None:
        self._maps, self.frames, (self._box, self._weights) = maps, frames, functional
        weights, sky = self._weights, self._sky(self._box)
        self._squares, inside = weights**2, np.maximum(weights, 0)
        self._norm, area = float(self._squares.sum()), float(inside.sum())
        self._level = quick_median(sky[weights < 0]) if weights.min() < 0 else 0.0
        self._total = float(np.vdot(inside, sky))
        self.fitted = self._total - area * self._level
        self._sources = np.array([np.maximum(sky - self._level, 0) * (inside > 0), _filling(inside)])
        self._fluxes = np.tensordot(self._sources, weights)
        extent = float(self._sources[0].sum() ** 2 / (np.sum(self._sources[0] ** 2) or 1))
        self.compactness = 1 / (1 + (extent / 4**SMOOTH_LEVEL) ** 2)
        """1 for a star, and 0 for a fitted source with more pixels than the background's finest bumps."""
        self._step = max(round(math.sqrt(area / math.pi)), 1)
        self._size = fft.next_fast_len(2 * len(weights), True), fft.next_fast_len(2 * weights.shape[1], True)
        self._power = np.abs(fft.rfft2(weights, self._size)) ** 2
        self._covariances: dict[Variances | None, Array] = {}
        self._readings: dict[tuple[int, Point], _Reading | None] = {}
        self._off_data: dict[Point, bool] = {}
        self._on_map: dict[Point, tuple[float, float]] = {}
        self._surroundings: dict[Point, tuple[float, float]] = {}

    @property
    def is_near_edge(self) -> bool:
        """Whether sky off the data has a beam on the aperture."""
        return any(self._is_off_data((-dy, -dx)) for each in self.frames for dy, dx, _ in each.beams[1:])

    def solve(self, points: Sequence[Point], *, free: bool = False) -> tuple[float, float, float]:
        """The estimate of F(0), its variance, and the variance if the sky around were known.

        If `free`, nothing is assumed of the source or of the sky off the data.
        """
        found = (self._reading(k, point) for k in range(len(self.frames)) for point in points)
        if not (readings := [each for each in found if each]):
            return 0.0, math.nan, math.nan
        *fields, flaws = zip(*readings, strict=True)
        numbers, places, values, levels, extras, missing, responses = map(np.array, fields)
        noise = np.diag(extras + 1e-6 * levels * self._norm)
        flawed = np.zeros_like(noise)
        for k, frame in enumerate(self.frames):
            own = np.flatnonzero(numbers == k)
            roots = np.sqrt(levels[own])
            noise[own[:, None], own] += np.outer(roots, roots) * self._covariance(
                frame.variances, places[own]
            )
            if own.size:
                shared = np.array([flaws[row] for row in own])
                flawed[own[:, None], own] = shared @ shared.T
        # The fit hides a wide source's flawed beams under false sky, so the readings cannot show those flaws.
        # They are then no noise that weighting could suppress, but an error that passes through the weights.
        noise += self.compactness * flawed

        unknowns, entries = {(0, 0): 0}, []
        for row, (k, (y, x), *_) in enumerate(readings):
            for dy, dx, weight in self.frames[k].beams:
                entries.append((row, unknowns.setdefault((y - dy, x - dx), len(unknowns)), weight))
        design = np.zeros((len(readings), len(unknowns)))
        rows, columns, weights = zip(*entries, strict=True)
        np.add.at(design, (rows, columns), weights)
        around, spreads = np.array([self._around(point) for point in unknowns]).T
        prior = np.diag(spreads**2)
        if np.count_nonzero(spreads) > 1:
            shared = self._covariance(None, np.array(list(unknowns)))
            prior = (
                _UNCORRELATED * prior
                + (1 - _UNCORRELATED) * np.outer(spreads, spreads) * shared / shared[0, 0]
            )
        # The fit makes up for a weak beam by a ridge of ghosts, so sky as faint as that may all be false.
        if brightest := np.abs(around).max():
            ghost = 2 * max(frame.gain_error for frame in self.frames) * self._fluxes[0]
            prior += np.outer(around, around) * min(abs(ghost) / brightest, 1) ** 2
        off_data = np.array([*map(self._is_off_data, unknowns)]) & (np.arange(len(unknowns)) > 0)
        outside, scatter = design @ (around * off_data), np.diag(noise)
        if free:
            prior += np.diag(off_data * scatter.max() / _TELLS)
        if of_map := self._map_equations(list(unknowns), around, spreads):
            own_design, seen, own_responses, own_noise, unexplained = of_map
            design, values = np.vstack([design, own_design]), np.append(values, seen)
            responses, missing = np.vstack([responses, own_responses]), np.append(missing, 0 * seen)
            noise, others = (
                linalg.block_diag(noise, own_noise),
                linalg.block_diag(noise, own_noise + unexplained),
            )
        else:
            others = noise
        # A reading that is cut short sees other sky than its equation says.
        total = others + design @ prior @ design.T + np.diag(missing * (design**2 @ spreads**2))

        known, filling = design @ prior[0], responses[:, 1] / self._fluxes[1]
        best = np.linalg.solve(noise, responses)
        information = float(filling @ best[:, 1]) / self._fluxes[1]
        if not information * np.min(np.diag(noise)) > _TELLS:
            return 0.0, math.nan, math.nan
        shares = np.array([1, _HIDDEN / math.sqrt(information) / self._fluxes[1]])
        shares /= shares @ self._fluxes
        response = responses @ shares
        of_sky, of_source = np.linalg.solve(total, np.transpose([known, response])).T
        left, told, best = 1 - response @ of_sky, response @ of_source, response @ best @ shares
        # Where another source's beam leaves the flux in doubt, it is taken to be within a few errors of the
        # fitted one. The gain is scaled so that this changes nothing for a source that is in the clear.
        vague = 0 if free else 1 / _HIDDEN**2 / (1 / best + self._fluxes[0] ** 2)
        gain = left * (1 + vague / best) / (told + vague)
        variance = max(prior[0, 0] - known @ of_sky, 0) + left * gain
        weights = of_sky + gain * of_source
        change, chopped = weights @ values, slice(len(readings))
        variance += _ALIKE * (1 - self.compactness) * (weights[chopped] @ flawed @ weights[chopped])
        if outside.any() and not free:
            # The fit has explained these readings by sources off the data, so they can only confirm it.
            taken = outside**2 / (outside**2 + _HIDDEN**2 * scatter)
            lost = (weights * response)[chopped] @ taken + (1 - weights @ response) * taken.max()
            variance = _shrunk(variance, change, lost / (1 + self._total**2 * best))
        unsure = _stand_in(outside, response[chopped]) ** 2
        return change, variance + unsure, 1 / best + unsure

    def _is_off_data(self, point: Point) -> bool:
        if point not in self._off_data:
            top, bottom, left, right = shifted(self._box, point)
            self._off_data[point] = not any(
                frame.has_data((top + bottom) // 2, (left + right) // 2) for frame in self.frames
            )
        return self._off_data[point]

    def _map_equations(self, points: Sequence[Point], around: Array, spreads: Array) -> tuple[Array, ...]:
        """The design, values, responses and noise of the map's readings, and what the sky adds to that noise.

        A reading is a share of F(p), by regression under the cloudy sky, and a rest that its beam lets in.
        """
        if (unchopped := self._maps.unchopped) is None:
            return ()
        for point in points:
            if point not in self._on_map:
                box = shifted(self._box, point)
                residual, noise = (
                    self._maps.read(each, box) for each in (unchopped.residual, unchopped.noise)
                )
                used = self._weights != 0
                self._on_map[point] = (
                    self._weights[used] @ residual[used],
                    self._squares[used] @ noise[used] ** 2,
                )
        values, variances = np.array([self._on_map[point] for point in points]).T
        if not (kept := np.flatnonzero(np.isfinite(values + variances))).size:
            return ()
        places, (share, blurred, rest) = np.array(points)[kept], self._through_beam
        responses = np.array([self._overlap(blurred, points[k]) for k in kept.tolist()])
        roots, fitted = np.sqrt(variances[kept] / self._norm), responses[:, 0] + share * around[kept]
        noise = np.outer(roots, roots) * self._covariance(_WHITE, places) + np.diag(1e-6 * variances[kept])
        noise += unchopped.scale_error**2 * np.outer(fitted, fitted)
        noise += (unchopped.level_error * self._weights.sum()) ** 2
        differs = math.hypot(unchopped.mismatch, unchopped.scale_error, _MAP_BEAM_ERROR)
        noise += differs**2 * np.diag(responses[:, 0] ** 2 + share**2 * (around**2 + spreads**2)[kept])
        unexplained = np.outer(spreads[kept], spreads[kept]) * covariances_between(rest, places)
        unexplained += np.diag(_UNCORRELATED * np.diag(unexplained) + (_MAP_ROUGHNESS * spreads[kept]) ** 2)
        return share * np.eye(len(points))[kept], values[kept], responses, noise, unexplained

    @cached_property
    def _through_beam(self) -> tuple[float, Array, Array]:
        """That share; the blurred weights; and the table of the rest's covariance, over the variance of F."""
        assert self._maps.unchopped is not None
        (rows, columns), width = self._weights.shape, self._maps.unchopped.width
        squares = np.add.outer(fft.fftfreq(self._size[0]) ** 2, fft.rfftfreq(self._size[1]) ** 2)
        beam, cloudy = (
            np.exp(-2 * (np.pi * width) ** 2 * squares),
            self._power * spectrum_on(None, self._size),
        )
        whole, passed = (fft.irfft2(each, self._size)[0, 0] for each in (cloudy, cloudy * beam))
        blurred = fft.irfft2(fft.rfft2(self._weights, self._size) * beam, self._size)[:rows, :columns]
        return passed / whole, blurred, fft.irfft2(cloudy * (beam - passed / whole) ** 2, self._size) / whole

    def _reading(self, number: int, point: Point) -> _Reading | None:
        if (number, point) not in self._readings:
            self._readings[number, point] = self._read(number, point)
        return self._readings[number, point]

    def _read(self, number: int, point: Point) -> _Reading | None:
        frame = self.frames[number]
        residual, variances = frame.read(shifted(self._box, point))
        valid = variances > 0
        weights, squares = self._weights * valid, self._squares * valid
        if not (norm := float(squares.sum())) > 0:
            return None
        variances = np.where(valid, variances, 1)
        # The harmonic mean passes over a star's photon noise and a beam's error, which are white.
        level = norm / float(np.vdot(squares, 1 / variances))
        extra = max(float(np.vdot(squares, variances)) - level * norm, 0) * frame.resampling
        extra += level * smooth_variance(frame.variances) * float(weights.sum() - self._weights.sum()) ** 2
        # Data that cannot show a beam's gain cannot show its place either.
        responses, flaws, doubt = np.zeros(2), [], math.hypot(1, frame.gain_error / _GAIN_ERROR)
        for (dy, dx, weight), shift in zip(frame.beams, frame.shifts, strict=True):
            source = point[0] - dy, point[1] - dx
            own = self._overlap(weights, source)
            responses += weight * own
            if length := math.hypot(dy, dx):
                further = source[0] - round(dy / length), source[1] - round(dx / length)
                slope = self._overlap(weights, further)[0] - own[0]
                flaws += [
                    doubt * _GAIN_ERROR * weight * (own[0] + self._around(source)[0]),
                    math.hypot(doubt * _SHIFT_ERROR, shift / 2) * weight * slope,
                ]
        value, share = float(np.vdot(weights, residual)), norm / self._norm
        return _Reading(number, point, value, level * share, extra, 1 - share, responses, flaws)

    def _overlap(self, weights: Array, point: Point) -> Array:
        """The measurement with these weights at a point, on each of the two sources alone."""
        whole = Box.of(weights.shape)
        if not (shared := (moved := shifted(whole, point)).overlap(whole)).area:
            return np.zeros(2)
        return np.einsum("kyx,yx->k", self._sources[:, *shared.slices], weights[shared.within(moved).slices])

    def _around(self, point: Point) -> tuple[float, float]:
        """On the fitted sky less the source: the measurement at a point, and its uncertainty a priori.

        Diffuse emission counts by its typical measurement nearby. Stars cannot hide from the beams, since no
        sky is negative, so only a small share of them counts.
        """
        if point not in self._surroundings:
            box, found = shifted(self._box, point).grown((self._step, self._step)), (0.0, 0.0)
            sky = self._sky(box)
            if (shared := box.overlap(self._box)).area:
                sky[shared.within(box).slices] -= self._sources[0][shared.within(self._box).slices]
            if sky.any():
                diffuse = np.minimum(
                    sky, np.partition(sky.ravel(), rank := int(_DIFFUSE_QUANTILE * sky.size))[rank]
                )
                windows = sliding_window_view(np.array([sky, diffuse]), self._weights.shape, (1, 2))
                whole, hidden = np.einsum(
                    "kabyx,yx->kab", windows[:, :: self._step, :: self._step], self._weights
                )
                spread = math.hypot(
                    _DIFFUSE_SPREAD * quick_median(np.abs(hidden).ravel()),
                    _COMPACT_SPREAD * math.sqrt(np.mean(whole**2)),
                )
                found = float(whole[1, 1]), spread
            self._surroundings[point] = found
        return self._surroundings[point]

    def _covariance(self, variances: Variances | None, points: Array) -> Array:
        """Of the measurement between these points, in noise with this spectrum or else in a cloudy sky."""
        if variances not in self._covariances:
            self._covariances[variances] = fft.irfft2(
                self._power * spectrum_on(variances, self._size), self._size
            )
        return covariances_between(self._covariances[variances], points)

    def _sky(self, box: Box) -> Array:
        assert self._maps.sky is not None
        sky = self._maps.read(self._maps.sky, box)
        if self._maps.unchopped:
            sky -= self._maps.unchopped.level
        # The margin is NaN only where no beam saw the sky.
        sky[np.isnan(sky)] = 0
        return sky


def _filling(inside: Array) -> Array:
    """A Gaussian with the aperture's centre and shape, cut off at its edge."""
    y, x = np.nonzero(inside)
    places, weights = np.array([y, x], float), inside[y, x] / inside.sum()
    places -= (places @ weights)[:, None]
    # An even disc has a standard deviation of half its radius, and a pixel a variance of 1/12.
    moments = ((places * weights) @ places.T + np.eye(2) / 12) * (2 / _FILL) ** 2
    image = np.zeros(inside.shape)
    image[y, x] = np.exp(-np.sum(places * (np.linalg.inv(moments) @ places), axis=0) / 2)
    return image
