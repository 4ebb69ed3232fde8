"""Noise with a spectrum: an image split into octaves, and the filter that makes such noise white.

Let m be the pixels' weights, and Pⱼ the weighted mean under the kernel of level j of the pyramid, expanded
back to the pixels; P₀ is the identity. Band j is Pⱼ − Pⱼ₊₁, and the last band is the last mean. For band
variances vⱼ, the whitening filter is L = Σⱼ √(v₀/vⱼ) (Pⱼ − Pⱼ₊₁), and the inverse covariance Lᵀ m L / v₀.
That is symmetric and never negative whatever the holes, it is local, and it can follow a spectrum as steep
as the fourth power of the frequency. Away from holes, the noise's power is v₀/L(k)².
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np

from ..core.beams import Beam
from ..core.frame import Array
from ..imaging.least_squares import non_negative_fit
from ..kernels.octaves import band_mean_squares, smoothed, smoothed_twice
from ..kernels.pyramid import add_expanded, analyse, reduce
from ..kernels.team import pixelwise

LEVELS = 6
"""The number of the pyramid's levels, and so of the noise's bands and of the components' widths."""
CELL = 2 ** (LEVELS - 1)
"""The side of the coarsest pixel. Images that are split into bands are a whole number of these."""
BAND_LEVELS = tuple(min(band + 1, LEVELS - 1) for band in range(LEVELS))
"""The level of the pyramid on which each band's maps lie."""
SMOOTH_LEVEL = 4
"""The first level whose kernel is too wide to take a star's flux. Its noise counts as background."""
POINT: tuple[Beam, ...] = (Beam(0.0, 0.0, 1.0),)
"""A single copy of an image, in its own place."""

Variances = tuple[float, ...]
"""A spectrum of noise, as the variance vⱼ of each band."""
WHITE_NOISE: Variances = (1.0,) * LEVELS

_LAGS = 1024
"""The distance, in pixels, beyond which no kernel of the pyramid correlates two pixels."""
_EVEN = np.linspace(0, np.pi, _LAGS + 1)
_GEOMETRIC = np.append(0, np.geomspace(0.1 / CELL, np.pi, 47))
_AREAS = np.outer(*[np.gradient(_GEOMETRIC) * np.r_[0.5, np.ones(46), 0.5]] * 2)
_TINY = 1e-20


def transfers(frequencies: Array) -> Array:
    """Return, for each level, the amplitude that Pⱼ passes along one axis. It is also a component's power."""
    squares = np.cos(np.multiply.outer(np.r_[0, 2.0 ** np.arange(-1, LEVELS - 2)], frequencies)) ** 2
    return np.cumprod(squares * squares * squares, axis=0)


def _shares(variances: Sequence[float]) -> Array:
    """Return the factors cⱼ in L = Σⱼ cⱼ Pⱼ."""
    return np.diff(np.sqrt(variances[0] / np.array(variances)), prepend=0)


def whitening(variances: Sequence[float], down: Array, across: Array) -> Array:
    """Return L on a grid of frequencies, given their `transfers`."""
    return (down.T * _shares(variances)) @ across


def slope_response(variances: Sequence[float], down: Array, across: Array) -> Array:
    """Return what L passes of a wave's slope if each mean Pⱼ is off centre by one of its own pixels.

    The frequencies are given as for `whitening`.
    """
    return (down[1:].T * (_shares(variances) * 2.0 ** np.arange(LEVELS))[1:]) @ across[1:]


def power_spectrum(variances: Sequence[float], down: Array = _GEOMETRIC, across: Array = _GEOMETRIC) -> Array:
    """Return the noise's power on the grid of these frequencies, which are in radians a pixel."""
    return variances[0] / whitening(variances, transfers(down), transfers(across)) ** 2


def _energy(covariances: Array, copies: Sequence[Beam]) -> Array:
    """Return the sum of squares of weighted copies of a separable image.

    The last axis of `covariances` is the image's autocorrelation along one axis.
    """
    dx, dy, weights = np.array(copies).T
    rows, columns = (np.minimum(np.abs(d - d[:, None]), _LAGS).astype(int) for d in np.rint([dy, dx]))
    return np.asarray((covariances[..., rows] * covariances[..., columns]) @ weights @ weights)


@cache
def _component_covariances() -> Array:
    passed = transfers(_EVEN)
    return np.fft.irfft(passed[:, None, None] * passed[:, None] * passed)[..., : _LAGS + 1]


@lru_cache(maxsize=256)
def component_information(variances: Variances, copies: tuple[Beam, ...]) -> Array:
    """Return, for each level, sᵀC⁻¹s for the weighted copies s of one expanded pixel."""
    shares = _shares(variances)
    energies = _energy(_component_covariances(), copies) @ shares @ shares
    return np.asarray(16.0 ** np.arange(LEVELS) * np.maximum(energies, 0) / variances[0])


def _band_terms(frequencies: Array) -> Array:
    """Return three factors a, b and c along an axis for each band. It passes the power aa' − 2bb' + cc'."""
    passed = transfers(frequencies)
    halves = 2 ** np.arange(LEVELS)[:, None] * frequencies / 2
    kept = np.cos(halves) ** 6 * (np.arange(LEVELS) < LEVELS - 1)[:, None]
    # Expanding also makes a wave's alias, which counts as detail.
    return np.stack([passed, passed * kept, passed * kept * (kept + np.sin(halves) ** 6)], axis=1)


_SIGNS = np.array([1, -2, 1])
_BAND_COVARIANCES = np.fft.irfft(_band_terms(_EVEN))
_BAND_POWERS = np.einsum("t,bty,btx->byx", _SIGNS, *[_band_terms(_GEOMETRIC)] * 2) * _AREAS
_BAND_POWERS /= _BAND_POWERS.sum(axis=(1, 2), keepdims=True)


def band_energies(copies: tuple[Beam, ...] = POINT) -> Array:
    """Return each band's mean square, for weighted copies of one image of white noise with unit variance."""
    return np.asarray(_energy(_BAND_COVARIANCES, copies) @ _SIGNS)


_WHITE = band_energies()
_HIGH_PASSES = 1 - np.einsum("ly,lx->lyx", *[np.vstack([transfers(_GEOMETRIC)[1:], 0 * _GEOMETRIC])] * 2)
_PAIRS = np.triu_indices(len(_GEOMETRIC))
_PASSES = _HIGH_PASSES[:, *_PAIRS]
_SLOPES = (_BAND_POWERS * (2 - np.eye(len(_GEOMETRIC))))[:, None, *_PAIRS] * _PASSES
"""The terms of each band's variance, by band, level and pair of frequencies.

All is symmetric, so each pair stands for its mirror image too.
"""
_SETTLED = 1e-3
"""The size of a step in the logarithms below which `spectrum_for` ends."""
_LEAST_FALL = 0.01
"""The least relative fall in 1/√vⱼ from which `spectrum_for` starts.

It makes white noise redder by 2% an octave.
"""
_IMPORTANCE = np.r_[0.2, np.ones(LEVELS - 1)]
"""The weight of each band in `spectrum_for`.

Resampling empties the finest band more than L can follow, and that band holds little sky.
"""
_UNDERRATED = 10.0
"""The factor on the weight of a band that is underrated, since the rest of the background becomes sky."""


def band_variances(variances: Sequence[float]) -> Array:
    """Return what `local_variances` finds in noise with this spectrum. Bands overlap, so the two differ."""
    return np.tensordot(_BAND_POWERS, power_spectrum(variances))


@lru_cache(maxsize=256)
def pixel_variance(variances: Variances) -> float:
    """Return the variance of a pixel of weight 1, once the smooth background is taken off."""
    kept = np.minimum(variances, variances[SMOOTH_LEVEL - 1]).tolist()
    return float(np.average(power_spectrum(kept), weights=_AREAS))


def spectrum_for(measured: Array) -> Variances:
    """Return the spectrum whose `band_variances` are nearest to these in the logarithm, by Gauss–Newton.

    The unknowns are the logarithms of the falls in 1/√vⱼ, so it never falls towards the wide scales.
    """
    roots = (measured / measured[0]) ** -0.5
    start = np.log(np.maximum(-np.diff(roots, append=0), _LEAST_FALL * roots))
    falls = start.copy()
    for _ in range(2 * LEVELS):
        # The power is L⁻² = L⁻³ · L, and L is a sum over the levels, so these parts give it and its slopes.
        parts = _SLOPES @ (np.exp(falls) @ _PASSES) ** -3 * np.exp(falls)
        found = parts.sum(axis=1)
        slopes = -2 * parts / found[:, None]
        # A weak pull to the start settles the falls that hardly matter.
        misses = np.log(measured / measured[0] / found)
        weights = _IMPORTANCE * np.where(misses > 0, _UNDERRATED, 1)
        normal = slopes.T * weights @ slopes + _LEAST_FALL * np.eye(LEVELS)
        pull = slopes.T * weights @ misses - _LEAST_FALL * (falls - start)
        step = np.linalg.solve(normal, pull).clip(-1, 1)
        falls += step
        if np.abs(step).max() < _SETTLED:
            break
    return tuple((measured[0] * np.cumsum(np.exp(falls)[::-1])[::-1] ** -2).tolist())


def level_amplitudes(variances: Sequence[float]) -> tuple[float, ...]:
    """Return the standard deviations of white noise on each level whose expanded sum has this spectrum."""
    passed = transfers(_GEOMETRIC)
    levels = np.einsum("byx,ly,lx->bl", _BAND_POWERS, passed, passed) * 4.0 ** np.arange(LEVELS)
    wanted = band_variances(variances) / variances[0]
    return tuple(np.sqrt(non_negative_fit(levels / wanted[:, None], np.ones(LEVELS)) * variances[0]).tolist())


def coverages(weights: Array) -> list[Array]:
    """Return the mean weight in the pixels of each level. The image's sides must be multiples of CELL."""
    return [mass * 0.25**level if level else mass for level, mass in enumerate(analyse(weights, LEVELS))]


def weighted_means(image: Array, weights: Array) -> list[Array]:
    """Return the image, and its weighted mean on each coarser level."""
    sums, masses = (analyse(each, LEVELS)[1:] for each in (pixelwise(np.multiply, image, weights), weights))
    return [image, *(total / np.maximum(mass, _TINY) for total, mass in zip(sums, masses, strict=True))]


def local_variances(
    image: Array, weights: Array, level: int = 0, dark: int = LEVELS, units: Sequence[float] = WHITE_NOISE
) -> list[Array]:
    """Return, for each band, a map of the variance of white noise with its energy, in that band's unit.

    The maps lie on `level`, or on the band's own if that is coarser. From the band `dark` on, only the
    negative side counts. Pixels without weight may be NaN.
    """
    image, weights = (np.ascontiguousarray(each, weights.dtype) for each in (image, weights))
    return band_mean_squares(image, weights, np.maximum(BAND_LEVELS, level), 1 / (_WHITE * units), dark)


class Noise:
    """Gaussian noise with a spectrum, whose size varies from pixel to pixel."""

    def __init__(self, weights: Array, variances: Variances, buffers: Sequence[Array] | None = None) -> None:
        """Prepare the filter. `weights` are the pixels' inverse variances in the finest band, and 0 in holes.

        `buffers` has an array on each level from 1 up, in which the filter may keep its factors.
        """
        self.weights, self.variances = weights, variances
        masses = analyse(weights, LEVELS)[1:]
        self._factors = tuple(
            np.divide(share, np.maximum(mass, _TINY, out=mass), out=out)
            for share, mass, out in zip(
                _shares(variances)[1:].tolist(), masses, buffers or masses, strict=True
            )
        )

    def whitened(self, image: Array) -> Array:
        """Return L r for an image r. The weights are the inverse variances of its pixels."""
        return add_expanded(image, self.smooth(reduce(image * self.weights)))

    def solve(self, image: Array) -> Array:
        """Return C⁻¹r for an image r, where C is the noise's covariance."""
        return self.weights * add_expanded(image, self.correction(reduce(image * self.weights)))

    def correction(self, reduced: Array) -> Array:
        """Return the image c on level 1 for which C⁻¹r = m (r + expand c), given the reduction of m r."""
        if self.variances == WHITE_NOISE:
            return np.zeros_like(reduced)
        return smoothed_twice(reduced, self.weights, self._factors)

    def smooth(self, reduced: Array) -> Array:
        """Return L r − r before its last expansion, given the reduction of m r."""
        return smoothed(reduced, self._factors)
