"""This module estimates the backgrounds of a few overlapping frames, from what no one sky explains.

Each frame k is reduced to coarse samples yₖ = Gₖa + Pₖbₖ + nₖ. Here Gₖ chops a sky of splines with the free
coefficients a, and nₖ is noise. Pₖ holds the background's terms (see `surface`). Their coefficients bₖ are
Gaussian, with one variance for each kind of term.

With a integrated out, those variances are fitted by restricted maximum likelihood (REML), as a fixed point.
Their prior is flat in each standard deviation, so a variance falls only as far as the overlaps show that it
must.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ....core.beams import Beam
from ....core.box import Box
from ....core.frame import Array
from ....model.surface import FINE, KINDS, LEVEL, TILT, WIDE, frequencies, terms
from ....model.tuning import TUNING

_NUGGET = 0.02
"""This share of the noise is taken as independent, so that its covariance can be inverted."""
_FREE = 100.0
"""The sky's prior scatter is this many times the largest value. It only keeps unseen sky finite."""
_ROUNDS = 10


class CoarseSamples(NamedTuple):
    """A frame is reduced to these few hundred smoothed values, which are all that its wide scales need.

    Smoothing commutes with chopping, so all frames' samples show one smoothed sky, each by its own beams.
    """

    box: Box
    beams: tuple[Beam, ...]
    spacing: float
    noise: float
    """This is the variance of the white noise that the pixels had."""
    places: Array
    """Each value lies at the centroid (x, y) of its pixels, on the mosaic's grid."""
    values: Array
    errors: Array
    """Each value has this variance beside the noise, from detail that is cut off or aliased."""

    @property
    def value_noise(self) -> float:
        """Return the variance that the noise gives each value."""
        return self.noise / smoothing_area(self.spacing)

    def rescaled(self, level: float, unit: float) -> CoarseSamples:
        """Return the samples less a level, in another unit."""
        values = (self.values - level) / unit
        return self._replace(noise=self.noise / unit**2, values=values, errors=self.errors / unit**2)


def smoothing_area(spacing: float) -> float:
    """Return the number of pixels over which the samples' smoothing averages white noise."""
    return 4 * np.pi * (TUNING.sample_width * spacing) ** 2


class BackgroundEstimate(NamedTuple):
    """This is what a window of overlapping frames shows of the first frame's background."""

    differ: bool
    """This says whether the frames disagree significantly."""
    coefficients: Array | None
    """These are the coefficients of the background's terms, or None if the frames overlap too little."""
    error_variance: float = 0.0
    """The background's wide terms may be wrong by this mean square."""
    variances: Array = np.zeros(FINE + 1)
    """Each kind of term has this variance, which is 0 if the frames agree on it."""
    noise_factor: float = 1.0
    """On finer scales, the frames differ by this many times the noise's variance."""
    is_plane: bool = True
    """This says whether the overlaps show the background well, and as no more than a plane."""
    plane_power: float = np.inf
    """This is the expected mean square of the levels and tilts of the window's backgrounds."""

    @property
    def flat(self) -> bool:
        """Return whether the overlaps show that there is no background."""
        return self.coefficients is not None and not self.variances.any()


class _Likelihood(NamedTuple):
    """At the best sky for backgrounds b, χ² = misfit − 2 bᵀ gradient + bᵀ information b."""

    information: Array
    gradient: Array
    misfit: float
    freedom: float

    def posterior(self, prior: Array, noise_factor: float) -> tuple[Array, Array]:
        """Return the mean and covariance of b, given its prior variances and the noise's factor."""
        # The matrix is scaled, so that variances of any size keep their digits.
        root = np.sqrt(prior)
        scale = np.outer(root, root)
        covariance = _inverse(self.information * scale / noise_factor + np.eye(len(prior))) * scale
        return covariance @ self.gradient / noise_factor, covariance

    def log_ratio(self, prior: Array, noise_factor: float) -> float:
        """Return twice the logarithm of the likelihood's ratio to that without backgrounds."""
        root = np.sqrt(prior / noise_factor)
        factor = np.linalg.cholesky(self.information * np.outer(root, root) + np.eye(len(prior)))
        explained = linalg.solve_triangular(factor, root * self.gradient, lower=True, check_finite=False)
        return float(explained @ explained / noise_factor - 2 * np.log(factor.diagonal()).sum())


def _power(variance: float, frequencies: Array) -> Array:
    """Return the spectrum of a kind of cosines, as the variance of white noise with as much power."""
    return np.asarray(variance * frequencies**-TUNING.background_index)


def estimate_background(frames: Sequence[CoarseSamples], window: Box) -> BackgroundEstimate:
    """Estimate the first frame's background from all the frames' samples in a window."""
    likelihood = _likelihood(frames, window)
    if likelihood is None:
        return BackgroundEstimate(False, None)
    shapes = np.array([np.r_[1, 1, 1, _power(1, frequencies(s.box)) / s.box.area] for s in frames])
    variances, noise_factor = _variances(likelihood, shapes, _largest(frames))
    differ = (
        likelihood.log_ratio((variances[KINDS] * shapes).ravel(), noise_factor)
        > TUNING.overlap_significance**2
    )
    parts = list(map(smooth_parts, frames))
    smooth = np.array([part @ each.values for part, each in zip(parts, frames, strict=True)])
    small = TUNING.flat_share * np.mean(np.sum(smooth[:, KINDS < FINE] ** 2, axis=1))
    # A kind is dropped if the frames do not disagree on it, and would have if it mattered.
    for kinds in [FINE], [WIDE], [LEVEL, TILT]:
        fewer = variances.copy()
        fewer[kinds] = 0
        before, after = (
            likelihood.log_ratio((each[KINDS] * shapes).ravel(), noise_factor) for each in (variances, fewer)
        )
        if before - after < TUNING.overlap_significance**2 and (variances - fewer)[KINDS] @ shapes[0] < small:
            variances = fewer
    if not variances.any():
        return BackgroundEstimate(False, np.zeros(len(KINDS)), 0.0, variances, noise_factor, plane_power=0.0)
    mean, covariance = likelihood.posterior((variances[KINDS] * shapes).ravel(), noise_factor)
    through = linalg.block_diag(*(p @ terms(s.box, s.places) for p, s in zip(parts, frames, strict=True)))
    least = frames[0].noise / frames[0].box.area
    coefficients, error_variance = _shared_out(mean, covariance, through, smooth.ravel(), least)
    # Where only one frame has data, nothing shows a rough background, and its pilot fit must allow for that.
    is_plane = differ and error_variance < small and not variances[WIDE:].any()
    powers = (through @ mean) ** 2 + np.einsum("ij,ij->i", through @ covariance, through)
    power = float(powers.reshape(len(frames), -1)[:, KINDS < WIDE].sum()) / len(frames)
    return BackgroundEstimate(differ, coefficients, error_variance, variances, noise_factor, is_plane, power)


def _variances(likelihood: _Likelihood, shapes: Array, largest: float) -> tuple[Array, float]:
    """Return the REML variance of each kind of term, and the noise's factor.

    A term's own variance is that of its kind times its entry in `shapes`.
    """
    most = largest**2 * np.bincount(KINDS) / np.bincount(KINDS, shapes.mean(axis=0))
    variances = most
    noise_factor = 1.0
    kinds = np.tile(KINDS, len(shapes))
    for _ in range(_ROUNDS):
        prior = (variances[KINDS] * shapes).ravel()
        mean, covariance = likelihood.posterior(prior, noise_factor)
        known = np.bincount(kinds, 1 - covariance.diagonal() / prior).clip(1e-9)
        variances = np.minimum(variances * (np.bincount(kinds, mean**2 / prior) + 1) / known, most)
        variances[TILT] = max(variances[TILT], TUNING.least_tilt * variances[LEVEL])
        misfit = likelihood.misfit - mean @ (2 * likelihood.gradient - likelihood.information @ mean)
        noise_factor = max(misfit / max(likelihood.freedom - known.sum(), 1), 1)
    return variances, noise_factor


def _shared_out(
    mean: Array, covariance: Array, through: Array, smooth: Array, least: float
) -> tuple[Array, float]:
    """Return the first frame's coefficients and their error variance.

    What may be either background or sky is shared out between them in proportion to their variances.

    Overlaps do not show backgrounds that happen to fit one sky. But the smooth part of a frame is that of its
    background plus that of its chopped sky. The latter is taken as Gaussian too, with variances that are
    fitted to the parts that the overlaps do tell apart.
    """
    skies = smooth - through @ mean
    spread = through @ covariance @ through.T
    kinds = np.resize(np.maximum(KINDS, TILT) - TILT, len(mean))
    first = slice(len(KINDS))
    variances = np.bincount(kinds, skies**2 + spread.diagonal()) / np.bincount(kinds)
    for _ in range(_ROUNDS):
        own = variances[kinds] + least
        inverse = _inverse(spread + np.diag(own))
        squares = np.bincount(kinds, own * (inverse @ skies) ** 2)
        known = np.bincount(kinds, own * inverse.diagonal())
        variances = (variances + least) * (squares + 1) / np.maximum(known, 1)
    error_variances = np.diagonal(spread[first, first] - spread[first] @ inverse @ spread[:, first])
    coefficients = mean[first] + covariance[first] @ through.T @ inverse @ skies
    return coefficients, max(float(error_variances[KINDS < FINE].sum()), 0.0)


def smooth_parts(samples: CoarseSamples) -> Array:
    """Return rows that take from the values their mean, and orthonormal shares of the other terms.

    Stars have little weight in them.
    """
    weights = (samples.errors + samples.value_noise + np.median(samples.errors)) ** -0.5
    weights /= np.linalg.norm(weights)
    basis, triangle = np.linalg.qr(terms(samples.box, samples.places) * weights[:, None])
    return np.asarray((basis * np.copysign(1, triangle.diagonal())).T * weights)


def _inverse(matrix: Array) -> Array:
    """Return the inverse of a positive definite matrix."""
    factor = linalg.cholesky(matrix, lower=True, check_finite=False)
    root = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return np.asarray(root.T @ root)


def _largest(frames: Sequence[CoarseSamples]) -> float:
    return max(float(np.abs(each.values).max()) + each.noise**0.5 for each in frames)


def _likelihood(frames: Sequence[CoarseSamples], window: Box) -> _Likelihood | None:
    """Integrate the sky out of the samples in a window. Return None if they overlap too little."""
    parts = [_whitened(each, window) for each in frames]
    knots = np.unique(np.concatenate([own for own, *_ in parts]))
    count = sum(len(part[1]) for part in parts)
    if len(knots) > 1.5 * count:
        return None
    size = len(KINDS)
    ridge = (_FREE * _largest(frames)) ** -2
    normal, cross = np.zeros((len(knots),) * 2), np.zeros((len(knots), size * len(parts) + 1))
    gram = np.zeros((cross.shape[1],) * 2)
    for k, (own, sky, others) in enumerate(parts):
        rows, columns = np.searchsorted(knots, own), np.r_[k * size : (k + 1) * size, -1]
        normal[np.ix_(rows, rows)] += sky.T @ sky
        cross[np.ix_(rows, columns)] += sky.T @ others
        gram[np.ix_(columns, columns)] += others.T @ others
    ridge = max(ridge, 1e-11 * normal.diagonal().max())
    normal[np.diag_indices_from(normal)] += ridge
    factor = linalg.cholesky(normal.T, lower=True, overwrite_a=True, check_finite=False)
    explained = linalg.solve_triangular(factor, cross, lower=True, check_finite=False)
    gram -= explained.T @ explained
    inverse = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    freedom = count - len(knots) + ridge * float(np.einsum("ij,ij", inverse, inverse))
    if freedom < 3 * len(parts):
        return None
    return _Likelihood(gram[:-1, :-1], gram[:-1, -1], float(gram[-1, -1]), freedom)


def _whitened(samples: CoarseSamples, window: Box) -> tuple[Array, Array, Array]:
    """Return a frame's part of the model in a window, whitened so that its noise is 1.

    The results are the knots that the frame sees, as x + iy, the matrix Gₖ, and Pₖ with yₖ as a last column.
    """
    x, y = samples.places
    spacing = samples.spacing
    noise = samples.value_noise
    inside = (window.left <= x) & (x < window.right) & (window.top <= y) & (y < window.bottom)
    places = samples.places[:, inside]
    beams = np.array(samples.beams)
    sources = (places[:, :, None] - beams.T[:2, None]) / (TUNING.knot_spacing * spacing)
    near = np.floor(sources)[..., None] + np.arange(-1, 3)
    distance = np.abs(near - sources[..., None])
    across, up = ((2 - distance) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    taps = across[..., None] * up[..., None, :] * beams[:, 2, None, None]
    knots, columns = np.unique((near[0][..., None] + 1j * near[1][..., None, :]).ravel(), return_inverse=True)
    count = places.shape[1]
    cells = np.repeat(np.arange(count) * len(knots), 16 * len(beams)) + columns
    sky = np.bincount(cells, taps.ravel(), count * len(knots)).reshape(count, len(knots))

    apart = (
        np.sum((places[:, :, None] - places[:, None]) ** 2, axis=0) / (2 * TUNING.sample_width * spacing) ** 2
    )
    covariance = noise * np.exp(-apart.clip(0, 40)) + np.diag(samples.errors[inside] + _NUGGET * noise)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    return knots, whiten @ sky, whiten @ np.column_stack([terms(samples.box, places), samples.values[inside]])
