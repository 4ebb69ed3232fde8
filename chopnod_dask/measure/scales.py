"""An image's weighted sum of squares, split by scale and by place as in a nested analysis of variance.

Let R₀ be the image, m its pixels' weights, and Rⱼ₊₁ the weighted mean of Rⱼ under the pyramid's kernel.
Band j holds the weighted scatter eⱼ of Rⱼ about Rⱼ₊₁, and the last band the square of the last mean.
All eⱼ together are Σ m R₀² exactly, whatever the holes, and each is local. So Σⱼ wⱼ eⱼ is the χ² of white
noise for equal wⱼ, and that of noise plus a smooth Gaussian background where the coarse wⱼ are smaller.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ..core.beams import Beam
from ..core.frame import Array
from ..kernels.descent import Mixture
from ..kernels.pyramid import add_expanded, analyse, expand, reduce
from ..kernels.smooth import blur
from ..kernels.team import pixelwise

BANDS = 6
CELL = 2 ** (BANDS - 1)
"""The side of the coarsest pixel. Images that are split into bands are a whole number of these."""
BAND_LEVELS = tuple(min(band + 1, BANDS - 1) for band in range(BANDS))
"""The level of the pyramid on which each band's maps lie."""
POINT: tuple[Beam, ...] = (Beam(0.0, 0.0, 1.0),)

_FREQUENCIES = np.linspace(0, np.pi, 4097)
_TRANSFER = np.cumprod([np.ones(4097), *(np.cos(2**j * _FREQUENCIES / 2) ** 6 for j in range(BANDS - 1))], 0)
"""The power that the mean on each level passes, along one axis."""
_TINY = 1e-12


@lru_cache(maxsize=256)
def band_energies(copies: tuple[Beam, ...], level: int = 0) -> Array:
    """Each band's Σ eⱼ for weighted copies of an expanded pixel of some level, averaged over places."""
    covariances = np.fft.irfft(_TRANSFER * _TRANSFER[level])
    dx, dy, weights = np.array(copies).T
    rows, columns = (np.minimum(np.abs(np.rint(d - d[:, None])), 4096).astype(int) for d in (dy, dx))
    passed = 16.0**level * (covariances[:, rows] * covariances[:, columns]) @ weights @ weights
    return passed - np.append(passed[1:], 0)


@lru_cache(maxsize=256)
def band_responses(beams: tuple[Beam, ...]) -> Array:
    """Bounds on Σ eⱼ over Σ a², by level, band and frequency, for a wave a on that level which is expanded
    and then seen in these beams. They are relative to the bound on the beams' norm, Σ |weight|."""
    passed, (dx, dy, weights) = _TRANSFER[:, ::16], np.array(beams).T
    # The beams cancel least for a wave along a line between two of them.
    angles = np.arctan2(dy[1:] - dy[0], dx[1:] - dx[0])[:, None]
    phases = _FREQUENCIES[::16, None, None] * (dx * np.cos(angles) + dy * np.sin(angles))
    seen = np.abs(np.exp(1j * phases) @ weights).max(axis=1) / np.abs(weights).sum()
    levels = 4.0 ** np.arange(BANDS)[:, None, None] * passed[:, None]
    return levels * np.maximum.accumulate(seen) ** 2 * -np.diff(passed, axis=0, append=0)


FREEDOM = band_energies(POINT) * 4.0 ** np.array(BAND_LEVELS)
"""The mean eⱼ of one cell, for white noise of unit variance and weight."""


def level_amplitudes(variances: Array) -> tuple[float, ...]:
    """The standard deviations of white noise on each level whose expanded sum has these band variances."""
    from scipy.optimize import nnls

    energies = np.array([band_energies(POINT, level) / 4**level for level in range(BANDS)])
    shares = energies / band_energies(POINT)
    powers = nnls(shares.T * (variances[0] / variances)[:, None], np.ones(BANDS))[0] * variances[0]
    return tuple(np.sqrt(powers).tolist())


class Bands:
    """The split for one image of weights, whose sides are multiples of CELL."""

    def __init__(self, weights: Array) -> None:
        self.masses = analyse(weights, BANDS)
        self._inverses = [1 / np.maximum(mass, _TINY) for mass in self.masses[1:]]
        self._freedom: dict[tuple[int, int], Array] = {}

    def coverage(self, band: int) -> Array:
        """The mean weight in each of a band's cells."""
        return self.masses[BAND_LEVELS[band]] * 0.25 ** BAND_LEVELS[band]

    def means(self, image: Array) -> list[Array]:
        """R₀, R₁, …"""
        sums = analyse(pixelwise(np.multiply, image, self.masses[0]), BANDS)[1:]
        return [image, *(total * inverse for total, inverse in zip(sums, self._inverses, strict=True))]

    def energies(self, image: Array) -> list[Array]:
        """Each band's eⱼ."""
        pairs = zip(self.masses, self.means(image), strict=True)
        squares = [pixelwise(lambda mass, mean: mass * mean * mean, *pair) for pair in pairs]
        scatters = (pixelwise(lambda a, b: np.maximum(a - b, 0), reduce(a), b) for a, b in pairwise(squares))
        return [*scatters, squares[-1]]

    def local_variance(self, energy: Array, band: int, level: int = 0) -> Array:
        """The variance of white noise with that energy, over the next cells of this or a coarser level."""
        spacings = [2**n for n in range(max(level - BAND_LEVELS[band], 1))]
        if (key := (band, len(spacings))) not in self._freedom:
            cells = np.maximum(blur(self.coverage(band), *spacings), _TINY)
            self._freedom[key] = float(FREEDOM[band]) * cells
        return pixelwise(np.divide, blur(energy, *spacings), self._freedom[key])

    def precision(self, weights: Sequence[Array]) -> Precision:
        """For a map of wⱼ in each band."""
        own = [*map(expand, weights[1:-1]), weights[-1]]
        factors = [(a - b) * inverse for a, b, inverse in zip(own, weights, self._inverses, strict=False)]
        return Precision(self.masses[0], weights[0], factors)


class Precision:
    """The inverse covariance C⁻¹ for which rᵀC⁻¹r = Σ wⱼ eⱼ. It is symmetric and never negative."""

    def __init__(self, weights: Array, finest: Array, factors: Sequence[Array]) -> None:
        self._weights, self._finest, self._factors = weights, finest, factors

    def apply(self, image: Array) -> Array:
        weighted = image * self._weights
        parts = self.apply_weighted(weighted, reduce(weighted))
        return weighted * expand(parts.first_factor) + parts.second * expand(parts.second_factor)

    def apply_weighted(self, weighted: Array, reduced: Array) -> Mixture:
        """C⁻¹r, given m·r and its reduction."""
        sums = analyse(reduced, BANDS - 1)
        coarse = sums[-1] * self._factors[-1]
        for total, factor in zip(sums[-2::-1], self._factors[-2::-1], strict=True):
            coarse = add_expanded(total, coarse, factor)
        return Mixture(weighted, self._finest, self._weights, coarse)
