"""A flux and its error, solved for on the fitted sky and the residuals of an output.

The fitted sky u is too faint where it is barely significant, and has guessed what the throws cannot see. So
for an aperture with the weights w, and the fit's error δ = (the true sky) − u,

    flux = (the flux on u) + t,    with the target t = wᵀδ.

The flux on u is its sum in the aperture, above its median in the background's ring. The weights w are
positive in the aperture and negative in the ring. There they lie on the pixels near the median, since only
their errors move it.

**The values.** The same weights, moved by whole throws, are summed on each frame's residual f − Au = Aδ + n.
That gives the values y. Here A holds the fit's own beams, with their fractional shifts, gains and blurs.

**The model.** The fit's error is δ = a·s + ε. The source has the shape s (`source.py`) and an amplitude a
without a prior. The rest, ε, is a Gaussian field of three parts, whose sizes follow the fitted sky
(`planes.py`): a compact part wherever the fit has put sky, a diffuse part under wide emission, and an outside
part off the data, where only negative beams see. The noise n has the size of the image RESNOISE and the fit's
spectrum, is rescaled where the residual shows more or less, and includes the errors of the beams' gains.
From these, `equations.py` gives the responses r₀ of t and r of y to the source, and their covariances without
it: K of t, k between t and y, and T of y.

**The solution** for t is the correction λᵀy. Its weights λ give the least variance V among those that recover
any amplitude in full (universal kriging). With m = r₀ − rᵀT⁻¹k,

    λ = T⁻¹(k + m r / rᵀT⁻¹r),    V = K − kᵀT⁻¹k + m² / rᵀT⁻¹r.

The fit may show nothing of two kinds of sky. A source off the frame can cancel one on it, and a faint source
can be the core of a cloud whose beams dim it. The equations are therefore also solved with each of these in
the covariances, and the solutions are mixed by their evidence. A variance grows with the χ² of its values,
where that is larger than their number explains.

**The result** is a weighted mean of that flux and the fitted one (`_fit_weights`). The fit also has weight
where sky off the data rules the error. The variance gains two terms that no residual shows, which `source.py`
gives: that of the background's median, and that of the beams' errors where a source overlaps its own beams.
The flux's error is the root of that sum. `Kriging._estimate` takes these last steps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from ....core.beams import Offset
from ....core.frame import Array
from ....kernels.patches import CELL, overlaps
from ....model.optics import Optics
from ...images.maps import Maps
from ...images.residuals import FrameResidual
from ..pixel_sum import Estimates
from .batches import batches
from .equations import Equations, Point, Points, System
from .planes import DIFFUSE, NOISE, Planes
from .source import Source
from .tuning import KRIGING

_REACH, _MOST_REACH = 2, 8
"""The throws by which the aperture is moved to each side: as a rule, and at most."""
_BRIGHT_DIFFUSE = 2.0
"""The diffuse sky, over a pixel's noise, above which the aperture is moved as far as it may be."""
_GROUP = 16
"""The most frames that are solved together. Groups are averaged, so that time grows in step with frames."""
_MOST_VALUES = 80
"""About the most values in one group. Many frames get fewer points each, and many throws need fewer."""
_SAME_THROW = 2.0
"""The distance, in pixels, within which two throws are blind to much the same sky."""
_JITTER = 1e-12
"""The share of a value's variance that is added to it, to keep the covariance positive definite."""


class Correction(NamedTuple):
    """What must be added to the fitted flux of each aperture. It is NaN where the data cannot tell."""

    corrections: Array
    variances: Array
    noise_variances: Array
    """The part of the variances that comes from the frames' own noise and gains, and not from the sky."""


class Kriging:
    """The fluxes and errors of one output that keeps its frames' residuals."""

    description = "kriging of the residuals"
    """The text of the catalogue's column `error_method`."""

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        self._planes = Planes(maps)

    def estimate_places(self, weights: Array, corners: Array, fluxes: Array) -> Estimates:
        """Return the flux and the error of each aperture, given `weights` and `corners` as in `Windows`.

        `fluxes` are the plain sums on the image RESTORED. They are returned only where they are NaN or the
        frames give no equations, and then with errors of NaN. No result depends on the other places.
        """
        found = Estimates(np.array(fluxes, float), np.full(fluxes.shape, math.nan))
        # The throws cannot see an error that repeats along them, unless it runs into empty sky. So under
        # bright diffuse sky the aperture is moved further.
        middles = corners + np.array(weights.shape[2:]) // 2
        diffuse = self._planes.read("cells", middles // CELL, (1, 1))[DIFFUSE].ravel()
        noise = self._planes.read("sky", middles, (1, 1))[NOISE].ravel()
        reaches = np.where(diffuse > _BRIGHT_DIFFUSE * noise, _MOST_REACH, _REACH)
        usable = ~np.isnan(fluxes)
        for places, apertures, part, margin, frames in batches(self._maps, weights, corners, usable, reaches):
            own = np.ix_(places, apertures)
            starts = corners[places] + (part.top, part.left)
            source = Source.of(self._planes, weights[..., *part.slices][own], starts, margin)
            estimates = self._estimate(source, frames, int(reaches[places[0]]))
            solved, errors = np.reshape(estimates, (2, len(places), -1))
            known = np.isfinite(errors)
            found.fluxes[own] = np.where(known, solved, fluxes[own])
            found.errors[own] = np.where(known, errors, math.nan)
        return found

    def _estimate(self, source: Source, frames: Sequence[FrameResidual], reach: int) -> Estimates:
        """Return the final fluxes and errors, from apertures that are moved by up to `reach` throws."""
        throws = _different_throws(tuple(frame.optics.pattern.chop for frame in frames))
        count = math.ceil(len(frames) / _GROUP)
        groups = [self._solve(source, frames[k::count], reach, throws, with_map=k == 0) for k in range(count)]
        corrections, variances, noise_variances = _averaged(groups)

        fit_weights = _fit_weights(source.fluxes, corrections, variances)
        pixel_errors = np.sqrt(noise_variances / overlaps(source.weights, source.weights, 0, 0))
        # The two fluxes share most of their noise, so the variance falls by only a third of that weight.
        variances = variances * (1 - fit_weights / 3) + source.median_variances(pixel_errors)
        variances += source.overlap_variances(frames) / throws
        # The fitted sky was read without an unchopped map's level, which counts where no ring takes it off.
        unchopped = self._maps.unchopped
        level = unchopped.level * source.weights.astype(float).sum(axis=(1, 2)) if unchopped else 0.0
        return Estimates(source.fluxes + (1 - fit_weights) * corrections + level, np.sqrt(variances))

    def _solve(
        self, source: Source, frames: Sequence[FrameResidual], reach: int, throws: float, *, with_map: bool
    ) -> Correction:
        """Return the correction that one group of frames gives. `throws` counts the different ones of all."""
        side, most = max(source.weights.shape[1:]), _MOST_VALUES // len(frames)
        points: Points = {frame: _lattice(frame.optics, reach, side, most) for frame in frames}
        if with_map and self._maps.unchopped:
            points[self._maps.unchopped] = list(dict.fromkeys(chain(*points.values())))
        return _solve_with_hidden_sky(Equations(self._planes, source, points), throws)


def _solve_with_hidden_sky(equations: Equations, throws: float) -> Correction:
    """Return the correction that allows for the two kinds of sky of which the fit may show nothing."""
    system = equations.system(throws)
    usual = system.noise + system.sky + system.outside
    covariances = [usual, usual + KRIGING.hidden_factor**2 * system.outside]
    found = _mixture(system, covariances)
    # Only flux that the fit has missed by more than two errors suggests a cloud that it has missed too.
    missed = np.fmax(np.maximum(found.corrections, 0) ** 2 - 4 * found.variances, 0)
    chosen = np.flatnonzero(missed)
    if len(chosen):
        clouds = KRIGING.cloud_factor**2 * missed[chosen, None, None] * equations.cloud_covariance(chosen)
        covariances = [*(each[chosen] for each in covariances), usual[chosen] + clouds]
        cloudy = _mixture(System(*(each[chosen] for each in system)), covariances)
        for old, new in zip(found, cloudy, strict=True):
            old[chosen] = new
    return found


def _mixture(system: System, covariances: Sequence[Array]) -> Correction:
    """Return the target's mean and variance over several covariances, which are equally likely beforehand.

    The first is the usual one, in which no sky hides.
    """
    # This last covariance is no part of the mixture. It only shows how much the sky off the data matters.
    without_outside = system.noise + system.sky
    weights, variances, evidences, chi2 = krige(
        np.array([*covariances, without_outside]), system.responses, system.values
    )
    means = (weights * system.values).sum(axis=-1)
    noises = ((system.noise[:, 1:, 1:] * weights[..., None, :]).sum(axis=-1) * weights).sum(axis=-1)
    # Values that disagree by more than their model allows show that its variances are too small.
    counts = np.count_nonzero(np.einsum("kii->ki", system.noise), axis=1)
    variances = np.maximum(variances, noises) * np.maximum((1 + chi2) / np.maximum(counts, 1), 1)
    # Under the beam of a source off the data, the flux rests on one negative beam. The fit knows that
    # source's shape, so it gets some weight there, unless another source hides.
    outside_share = np.clip(1 - variances[-1] / variances[0], 0, 1)
    kept = 1 - KRIGING.outside_weight * outside_share**2 * _agreement(means[0], variances[0])
    means[0] *= kept
    variances[0] *= kept**2
    noises[0] *= kept**2
    means, variances, noises, evidences = (each[:-1] for each in (means, variances, noises, evidences))
    shares = np.exp(evidences - evidences.max(axis=0))
    shares /= shares.sum(axis=0)
    mean = (shares * means).sum(axis=0)
    # Under a long throw the values cannot rule out a hidden source. A mean of the variances would then be
    # that source's, although it is rarely there, so it is the precisions that are averaged.
    variance = 1 / (shares / variances).sum(axis=0) + (shares * (means - mean) ** 2).sum(axis=0)
    return Correction(mean, variance, np.minimum((shares * noises).sum(axis=0), variance))


def krige(covariances: Array, responses: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    """Return the weights λ, the variance V, the logarithm of the evidence and χ², for stacks of problems.

    The target comes first in `covariances` and `responses`. All is NaN where no value responds to the source.
    """
    shared, response = covariances[..., 1:, 0], responses[..., 1:]
    total = covariances[..., 1:, 1:].copy()
    diagonal = np.einsum("...ii->...i", total)
    # An aperture has an empty row where too little of it has data, though others at its place have enough.
    diagonal += np.where(diagonal > 0, _JITTER * diagonal, 1)
    solved = np.linalg.solve(total, np.stack(np.broadcast_arrays(shared, response, values), axis=-1))
    for_sky, for_source, for_values = solved[..., 0], solved[..., 1], solved[..., 2]
    recovered, information, shown = (
        (response * each).sum(axis=-1) for each in (for_sky, for_source, for_values)
    )
    information = np.where(information > 0, information, math.nan)
    shortfall = responses[..., 0] - recovered
    weights = for_sky + (shortfall / information)[..., None] * for_source
    variances = covariances[..., 0, 0] - (shared * for_sky).sum(axis=-1) + shortfall**2 / information
    chi2 = (values * for_values).sum(axis=-1) - shown**2 / information
    return weights, variances, -(chi2 + np.linalg.slogdet(total)[1] + np.log(information)) / 2, chi2


def _fit_weights(fluxes: Array, corrections: Array, variances: Array) -> Array:
    """Return the weight of each fitted flux in its mean with the kriged one.

    The fit weighs each pixel by the source's shape, and an aperture weighs all alike. So a clear source's
    fitted flux is the less noisy, though it is a little biased. It loses half of its weight where the two
    differ by two errors.
    """
    squares = np.maximum(fluxes, 0) ** 2
    clearness = squares / (squares + KRIGING.clear_flux**2 * variances)
    return np.asarray(KRIGING.fit_weight * clearness * _agreement(corrections, variances))


def _agreement(corrections: Array, variances: Array) -> Array:
    """Return how well the residuals agree with the fit: 1 without a correction, ½ for one of two errors."""
    return np.asarray(1 / (1 + corrections**2 / (4 * variances)))


def _averaged(groups: Sequence[Correction]) -> Correction:
    """Return the weighted mean of the groups' results. Their noise is independent, and their sky is not."""
    if len(groups) == 1:
        return groups[0]
    corrections, variances, noise_variances = np.swapaxes(groups, 0, 1)
    precisions = np.nan_to_num(1 / variances)
    # Python's sums take the groups in order, and NumPy's would not for a lone aperture.
    weights = precisions / np.where(precisions.any(axis=0), sum(precisions), math.nan)
    noise = sum(weights**2 * np.nan_to_num(noise_variances))
    sky = sum(weights * np.sqrt(np.fmax(variances - noise_variances, 0))) ** 2
    return Correction(*np.array([sum(weights * np.nan_to_num(corrections)), noise + sky, noise]))


@lru_cache(maxsize=64)
def _different_throws(chops: tuple[Offset, ...]) -> float:
    """Return the number of different throws among these. Throws that are nearly equal count once."""
    throws = np.array([complex(*chop) for chop in chops])
    distances = np.minimum(np.abs(throws - throws[:, None]), np.abs(throws + throws[:, None]))
    return float(np.sum(1 / np.exp(-((distances / _SAME_THROW) ** 2) / 2).sum(axis=1)))


@lru_cache(maxsize=1024)
def _lattice(optics: Optics, reach: int, side: int, most: int) -> list[Point]:
    """Return the places of a frame's beams, and then the nearest others within `reach` throws.

    Under a short throw the reach grows to the `side` of the apertures' box, so as to leave the source.
    """
    if optics.pattern.has_throw:
        reach = min(max(reach, round(side / math.hypot(*optics.pattern.chop))), _MOST_REACH)
    ideal = [complex(beam.dx, beam.dy) for beam in optics.pattern.beams]
    real = [complex(beam.dx, beam.dy) for beam in optics.beams]
    places = dict.fromkeys(ideal)
    for _ in range(reach - 1):
        if len(places) < most:
            steps = (place + sign * step for place in places for step in ideal for sign in (1, -1))
            places |= dict.fromkeys([complex(round(each.real, 6), round(each.imag, 6)) for each in steps])
    further = [place + real[0] for place in places if min(abs(place - each) for each in ideal) > 0.5]
    points = [(round(place.imag), round(place.real)) for place in [*real, *further]]
    return list(dict.fromkeys(points))[: max(most, len(real))]
