"""The backgrounds of a few overlapping frames, from what no one sky explains of their sketches.

Sketch k is yₖ = Gₖa + Pₖbₖ + nₖ. The sky's splines a are free. The coefficients bₖ of the frame's surface are
Gaussian, with one variance for each kind of term. With a integrated out, those variances are fitted by
restricted maximum likelihood, as a fixed point. Their prior is flat in each standard deviation, so a variance
falls only as far as the overlaps can vouch for.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...core.box import Box
from ...core.frame import Array
from ...measure.tuning import Tuning
from .sketch import WIDTH, Sketch
from .surface import FINE, KINDS, LEVEL, TILT, WIDE, frequencies, terms

_SLOPE = 2.5
"""Within a kind, the power of a background falls as the frequency to this. Real ones have 2 to 3."""
_KNOTS = 1.3
"""The distance between the sky's knots, in a sketch's spacings. At 1, a thin overlap would show nothing."""
_NUGGET = 0.02
"""A share of the noise that is taken as independent, so that its covariance can be inverted."""
_FREE = 100.0
"""The sky's prior scatter over the largest value. It only makes what no beam sees finite."""
_LEAST_TILT = 0.1
"""Of the levels' variance. A tilt that all pointings share shows only as a difference of their levels."""
_ROUNDS = 10


class Finding(NamedTuple):
    """What a window shows of its first frame's background."""

    differ: bool
    """Whether the frames disagree significantly."""
    coefficients: Array | None
    """Of its surface; None where the overlaps show neither that there is none nor what it is."""
    doubt: float = 0.0
    """The mean square by which the wide terms of that may be wrong."""
    variances: Array = np.zeros(FINE + 1)
    """Of each kind of term; 0 where the frames do not disagree on it. For waves, see `_power`."""
    rest: float = 1.0
    """The factor by which the finer disagreement passes the noise."""

    @property
    def flat(self) -> bool:
        return self.coefficients is not None and not self.variances.any()


class _Evidence(NamedTuple):
    """χ² = misfit − 2 bᵀ pull + bᵀ information b, at the best sky for each b."""

    information: Array
    pull: Array
    misfit: float
    freedom: float

    def posterior(self, prior: Array, rest: float) -> tuple[Array, Array]:
        """The mean and covariance of b, given its variances and the noise's factor."""
        # Scaled, so that variances of any size keep their digits.
        scale = np.outer(root := np.sqrt(prior), root)
        covariance = _inverse(self.information * scale / rest + np.eye(len(prior))) * scale
        return covariance @ self.pull / rest, covariance

    def gain(self, prior: Array, rest: float) -> float:
        """Twice the logarithm of the likelihood's ratio to that without backgrounds."""
        root = np.sqrt(prior / rest)
        factor = np.linalg.cholesky(self.information * np.outer(root, root) + np.eye(len(prior)))
        explained = linalg.solve_triangular(factor, root * self.pull, lower=True, check_finite=False)
        return float(explained @ explained / rest - 2 * np.log(factor.diagonal()).sum())


def _power(variance: float, frequencies: Array) -> Array:
    """The spectrum of a kind of waves, as the variance of white noise with as much power."""
    return np.asarray(variance * frequencies**-_SLOPE)


def compare(sketches: Sequence[Sketch], window: Box, tuning: Tuning) -> Finding:
    if (evidence := _evidence(sketches, window)) is None:
        return Finding(False, None)
    shapes = np.array([np.r_[1, 1, 1, _power(1, frequencies(s.box)) / s.box.area] for s in sketches])
    variances, rest = _variances(evidence, shapes, _largest(sketches))
    differ = evidence.gain((variances[KINDS] * shapes).ravel(), rest) > tuning.disagreement**2
    parts = list(map(smooth_parts, sketches))
    smooth = np.array([part @ each.values for part, each in zip(parts, sketches, strict=True)])
    small = tuning.flat_share * np.mean(np.sum(smooth[:, KINDS < FINE] ** 2, axis=1))
    # A kind is dropped if the frames do not disagree on it, and would have if it mattered.
    for kinds in [FINE], [WIDE], [LEVEL, TILT]:
        fewer = variances.copy()
        fewer[kinds] = 0
        before, after = (evidence.gain((each[KINDS] * shapes).ravel(), rest) for each in (variances, fewer))
        if before - after < tuning.disagreement**2 and (variances - fewer)[KINDS] @ shapes[0] < small:
            variances = fewer
    if not variances.any():
        return Finding(False, np.zeros(len(KINDS)), 0.0, variances, rest)
    mean, covariance = evidence.posterior((variances[KINDS] * shapes).ravel(), rest)
    through = linalg.block_diag(*(p @ terms(s.box, s.places) for p, s in zip(parts, sketches, strict=True)))
    least = sketches[0].noise / sketches[0].box.area
    coefficients, doubt = _shared_out(mean, covariance, through, smooth.ravel(), least)
    # Where only one frame has data, nothing shows a rough background, and its pilot fit must allow for that.
    shown = differ and doubt < small and not variances[WIDE:].any()
    return Finding(differ, coefficients if shown else None, doubt, variances, rest)


def _variances(evidence: _Evidence, shapes: Array, largest: float) -> tuple[Array, float]:
    """Of each kind of term, and the noise's factor. A term's own variance is its kind's times its shape."""
    most = largest**2 * np.bincount(KINDS) / np.bincount(KINDS, shapes.mean(axis=0))
    variances, rest, kinds = most, 1.0, np.tile(KINDS, len(shapes))
    for _ in range(_ROUNDS):
        mean, covariance = evidence.posterior(prior := (variances[KINDS] * shapes).ravel(), rest)
        known = np.bincount(kinds, 1 - covariance.diagonal() / prior).clip(1e-9)
        variances = np.minimum(variances * (np.bincount(kinds, mean**2 / prior) + 1) / known, most)
        variances[TILT] = max(variances[TILT], _LEAST_TILT * variances[LEVEL])
        misfit = evidence.misfit - mean @ (2 * evidence.pull - evidence.information @ mean)
        rest = max(misfit / max(evidence.freedom - known.sum(), 1), 1)
    return variances, rest


def _shared_out(
    mean: Array, covariance: Array, through: Array, smooth: Array, least: float
) -> tuple[Array, float]:
    """The first frame's coefficients and doubt, with what may be background or sky shared out by their sizes.

    Overlaps do not show backgrounds that happen to fit one sky. But the smooth part of a frame is that of its
    background plus that of its chopped sky. The latter is taken as Gaussian too, with variances that are
    fitted to the parts that the overlaps do tell apart.
    """
    skies, spread = smooth - through @ mean, through @ covariance @ through.T
    kinds, first = np.resize(np.maximum(KINDS, TILT) - TILT, len(mean)), slice(len(KINDS))
    variances = np.bincount(kinds, skies**2 + spread.diagonal()) / np.bincount(kinds)
    for _ in range(_ROUNDS):
        own = variances[kinds] + least
        inverse = _inverse(spread + np.diag(own))
        squares, known = (
            np.bincount(kinds, own * (inverse @ skies) ** 2),
            np.bincount(kinds, own * inverse.diagonal()),
        )
        variances = (variances + least) * (squares + 1) / np.maximum(known, 1)
    doubts = np.diagonal(spread[first, first] - spread[first] @ inverse @ spread[:, first])
    coefficients = mean[first] + covariance[first] @ through.T @ inverse @ skies
    return coefficients, max(float(doubts[KINDS < FINE].sum()), 0.0)


def smooth_parts(sketch: Sketch) -> Array:
    """Rows that take from a sketch's values their mean, and then orthonormal shares of the other terms.

    Stars have little weight in them.
    """
    weights = (sketch.errors + sketch.value_noise + np.median(sketch.errors)) ** -0.5
    weights /= np.linalg.norm(weights)
    basis, triangle = np.linalg.qr(terms(sketch.box, sketch.places) * weights[:, None])
    return np.asarray((basis * np.copysign(1, triangle.diagonal())).T * weights)


def _inverse(matrix: Array) -> Array:
    """Of one that is positive definite."""
    factor = linalg.cholesky(matrix, lower=True, check_finite=False)
    root = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return np.asarray(root.T @ root)


def _largest(sketches: Sequence[Sketch]) -> float:
    return max(float(np.abs(each.values).max()) + each.noise**0.5 for each in sketches)


def _evidence(sketches: Sequence[Sketch], window: Box) -> _Evidence | None:
    parts = [_whitened(each, window) for each in sketches]
    knots, count = np.unique(np.concatenate([own for own, *_ in parts])), sum(len(part[1]) for part in parts)
    if len(knots) > 1.5 * count:
        return None
    size = len(KINDS)
    ridge = (_FREE * _largest(sketches)) ** -2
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
    return _Evidence(gram[:-1, :-1], gram[:-1, -1], float(gram[-1, -1]), freedom)


def _whitened(sketch: Sketch, window: Box) -> tuple[Array, Array, Array]:
    """In the window: the knots that the frame sees as x + iy, Gₖ, and Pₖ beside yₖ, all for unit noise."""
    (x, y), spacing, noise = sketch.places, sketch.spacing, sketch.value_noise
    inside = (window.left <= x) & (x < window.right) & (window.top <= y) & (y < window.bottom)
    places = sketch.places[:, inside]
    beams = np.array(sketch.beams)
    sources = (places[:, :, None] - beams.T[:2, None]) / (_KNOTS * spacing)
    near = np.floor(sources)[..., None] + np.arange(-1, 3)
    distance = np.abs(near - sources[..., None])
    across, up = ((2 - distance) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    taps = across[..., None] * up[..., None, :] * beams[:, 2, None, None]
    knots, columns = np.unique((near[0][..., None] + 1j * near[1][..., None, :]).ravel(), return_inverse=True)
    count = places.shape[1]
    cells = np.repeat(np.arange(count) * len(knots), 16 * len(beams)) + columns
    sky = np.bincount(cells, taps.ravel(), count * len(knots)).reshape(count, len(knots))

    apart = np.sum((places[:, :, None] - places[:, None]) ** 2, axis=0) / (2 * WIDTH * spacing) ** 2
    covariance = noise * np.exp(-apart.clip(0, 40)) + np.diag(sketch.errors[inside] + _NUGGET * noise)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    return knots, whiten @ sky, whiten @ np.column_stack([terms(sketch.box, places), sketch.values[inside]])
