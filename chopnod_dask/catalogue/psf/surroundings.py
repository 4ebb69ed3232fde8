"""What lies under a source beside the other sources: noise, an uneven background and extended emission.

In the square that is fitted, all that is white noise plus polynomials with random Gaussian coefficients.
The variances of both are measured on squares all over the image. Where the evidence in a source's own square
asks for more, as on a nebula or a ripple, the polynomials get more. So a faint star on blank sky loses
nothing to a free background, and one on a nebula gets an error that includes the nebula's structure.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import blas

from ...core.frame import Array
from ...imaging.noise import shrunk_excess
from ...imaging.robust import MEDIAN_TO_STD

_DEGREE = 6
"""The polynomials' highest degree. Across five FWHM, they follow all that is twice as wide as a star."""
_FINE_DEGREE = 9
"""The polynomials from there up to this degree are as fine as a star, and measure the noise on its scale."""
_DEGREES = np.array([(total - k, k) for total in range(_FINE_DEGREE + 1) for k in range(total + 1)])
MODES = (_DEGREE + 1) * (_DEGREE + 2) // 2
_SPECTRA = np.array([[3.0], [30.0]]) ** -_DEGREES[:MODES].sum(axis=1)
"""The relative variances of the polynomials for rough emission and for smooth emission."""
_AMPLITUDE_STEP = 6.0
"""The factor between the variances that are tried for that emission."""
_EVIDENCE = 6.0
"""Twice the logarithm of the odds that emission needs. Noise alone seldom gives them."""
_SAMPLE, _FEWEST = 400, 12
"""The most squares on which the noise is measured, and the fewest that will do."""
_CLIP = 3.5
"""The number of standard deviations beyond which a square holds a source."""
_CHANCE_EXCESS = 0.5
"""The logarithm of a square's excess of fine noise of which half is put down to chance, which gives 0.27."""
_RIDGE = 1e-10
"""The share that is added to the matrix's diagonal, so that two sources at one place have a solution."""


class SquareNoise(NamedTuple):
    """The variances in a square, in units of the variance that the image states for its pixels."""

    white: float
    """The variance of the white noise that has the power of the real noise on the scale of a star."""
    modes: Array
    """The further variance of each polynomial, over `white`."""
    scale: float = 1.0
    """The variance that a point's flux really has in blank squares, over that which the above give it."""


class NormalEquations(NamedTuple):
    """The normal equations `matrix` · c = `vector` for the amplitudes c of a source's own images."""

    matrix: Array
    vector: Array
    is_uneven: bool
    """Whether the square holds more emission than is usual on the image."""
    cost: float
    """Minus twice the logarithm of the evidence, by which two figures on one square can be compared."""

    def solved(self, count: int) -> tuple[Array, Array]:
        """Return the first `count` amplitudes and their covariance, with the other amplitudes at 0."""
        covariance = np.linalg.inv(self.matrix[:count, :count])
        return covariance @ self.vector[:count], covariance


@lru_cache(maxsize=8)
def polynomials(side: int) -> Array:
    """Return the orthonormal polynomials on a square, each as a row of its pixels."""
    along, _ = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, side), _FINE_DEGREE))
    return np.array([np.outer(along[:, down], along[:, across]).ravel() for down, across in _DEGREES])


def noise_in_squares(image: Array, valid: Array, point: Array) -> SquareNoise | None:
    """Return the variances in squares of an image over its stated noise, or None if too few have data.

    `point` is the PSF on such a square.
    """
    side = len(point)
    if min(image.shape) < side:
        return None
    step = max(side // 2, math.isqrt(np.count_nonzero(valid) // _SAMPLE))
    squares, seen = (sliding_window_view(each, (side, side))[::step, ::step] for each in (image, valid))
    values = squares[seen.mean(axis=(2, 3)) > 0.97].reshape(-1, side * side)
    if len(values) < _FEWEST:
        return None
    coefficients = values @ polynomials(side).T
    white = float(_clipped_variance(coefficients[:, MODES:].ravel()))
    if not white > 0:
        return None
    excess = _clipped_variance(coefficients[:, :MODES]) / white - 1
    # An excess within its own error would only make the fit noisier.
    chance = 2 * math.sqrt(2 / len(values))
    modes = np.where(excess > chance, excess, 0)
    basis, point = polynomials(side)[:MODES], point.ravel()
    weights = point - (modes / (1 + modes) * (basis @ point)) @ basis
    scale = _clipped_variance(values @ weights) / (white * weights @ point)
    return SquareNoise(white, modes, math.exp(shrunk_excess(math.log(max(scale, 1)), chance)))


def _clipped_variance(values: Array) -> Array:
    """Return the mean square along the first axis, without the outliers."""
    squares = values**2
    kept = squares <= (_CLIP * MEDIAN_TO_STD) ** 2 * np.median(squares, axis=0)
    return np.asarray(np.sum(squares * kept, axis=0) / kept.sum(axis=0))


def reduced_equations(
    rows: Array, count: int, noise: SquareNoise, pixels: int, has_emission: bool
) -> NormalEquations:
    """Return the equations of a source, once its neighbours and its surroundings are marginalised.

    `rows` are images over their stated noise: the polynomials, the neighbours' images, the source's `count`
    images and last the data, which have so many `pixels`. In that order, a Cholesky factor of their products
    gives the evidence in its diagonal, and the source's equations in its last rows. Without `has_emission`,
    the polynomials keep the variances of the noise.
    """
    products = rows @ rows.T
    products /= noise.white
    size = len(products)
    diagonal = products.reshape(-1)[:: size + 1]
    diagonal += _RIDGE * diagonal + 1e-100
    # A polynomial's variance is counted in that of the white noise on its own coefficient.
    unit = 1 / diagonal[:MODES].mean()

    def factors(variances: Array) -> tuple[Array, Array]:
        scales = np.ones((len(variances), size))
        scales[:, :MODES] = np.sqrt(variances * unit)
        matrices = products * scales[:, None] * scales[:, :, None]
        matrices.reshape(len(variances), -1)[:, : MODES * (size + 1) : size + 1] += 1
        return np.linalg.cholesky(matrices), scales

    def leftovers(factor: Array, scales: Array) -> Array:
        """Return the χ² that each polynomial could still take up, of which chance gives about 1."""
        solution = blas.dtrsv(factor[:-1, :-1], factor[-1, :-1], lower=True, trans=True) * scales[:-1]
        return np.asarray((basis @ (rows[-1] - solution @ rows[:-1])) ** 2 / noise.white)

    basis = polynomials(math.isqrt(rows.shape[1]))
    (factor,), (scales,) = factors(noise.modes[None])
    left = leftovers(factor, scales)
    total, best = left[:MODES].sum(), 0
    if has_emission and (left[:3].sum() > _EVIDENCE + 3 or total > MODES + 2 * _EVIDENCE):
        strongest = _AMPLITUDE_STEP * total * (1 + noise.modes.max()) ** 2
        amplitudes = _AMPLITUDE_STEP ** np.arange(math.log(strongest, _AMPLITUDE_STEP))
        trials, scales = factors(
            noise.modes + np.vstack([0 * noise.modes, np.kron(amplitudes[:, None], _SPECTRA)])
        )
        diagonals = trials.diagonal(axis1=1, axis2=2)
        costs = 2 * np.log(diagonals[:, :-1]).sum(axis=1) + diagonals[:, -1] ** 2
        costs[0] -= _EVIDENCE
        best = int(costs.argmin())
        factor = trials[best]
        left = leftovers(factor, scales[best])
    # The errors grow where unusually much is left on a star's scale, as on ripples or under a wrong PSF.
    excess = left[MODES:].mean() * rows.shape[1] / max(pixels, 1)
    misfit = noise.scale * math.exp(shrunk_excess(math.log(max(excess, 1)), _CHANCE_EXCESS))
    own = factor[-count - 1 :, -count - 1 : -1]
    reduced = own @ own[:-1].T / misfit
    cost = 2 * np.log(factor.diagonal()[:MODES]).sum() + factor[-1, -1] ** 2
    return NormalEquations(reduced[:-1], reduced[-1], best > 0, cost)
