"""One frame's term of the objective, ½ rᵀC⁻¹r for the residual r = Au − f."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...core.box import Box
from ...core.frame import Array
from ...kernels.descent import add_filtered_mixture, weigh_residual
from ...kernels.pyramid import resample
from ...kernels.smooth import dilate
from ...kernels.team import pixelwise, share_rows
from ...kernels.vectors import LANES
from ...measure.constants import CONSTANTS
from ...measure.scales import BAND_LEVELS, BANDS, POINT, Bands, band_energies, band_responses
from ..base import Block, Patch
from .frames import FrameModel
from .optics import Operator, operator
from .state import LEVELS, MAP_LEVELS, SplitSky, zeros

_LOCAL_LEVEL = 4
"""The local noise is taken over about two cells of this level, which is more than a star fills."""
BEAM_BANDS = 3
"""The finest bands, in which a beam's errors are clear of the background."""
_TINY = 1e-20


class Likelihood:
    """The background is a Gaussian unknown that has been integrated out, so C holds it beside the noise.

    In each band and place, C's variance is the frame's measured one, raised where the residual is larger
    (a robust loss, by iteratively reweighted least squares), plus the model variance of the displaced beams.
    """

    def __init__(self, model: FrameModel, patch: Patch, block: Block) -> None:
        self.model, self.box, self.planes, self._core = model, patch.box, patch.planes, block.core
        self.bands, self._dtype = Bands(patch.planes[1]), patch.planes.dtype.name

    @property
    def operator(self) -> Operator:
        return operator(self.model.optics, self._dtype)

    def use(self, weights: Sequence[Array]) -> None:
        """Take these inverse variances, a map for each band."""
        self.weights, self.precision = weights, self.bands.precision(weights)

    def residual(self, sky: Array) -> tuple[Array, Array]:
        """f − Au, which is 0 in holes, and the part of Au that the displaced beams make."""
        displaced = self.operator.apply(sky, self.box, slice(1, None))
        central = self.operator.apply(sky, self.box, slice(1))
        return pixelwise(_residual, self.planes[0], displaced, central), displaced

    def misfit(self, sky: SplitSky) -> float:
        """Σ r² over the block's core."""
        box, core = self.box, self._core.overlap(self.box).within(self.box)
        arguments = sky, self.operator.forward, self.planes, (box.top, box.left), core.corners
        return sum(share_rows(weigh_residual, box.shape, *arguments, *self._buffers))

    def add_gradient(self, sky: SplitSky, total: Array, *, replace: bool = False) -> float:
        """Add AᵀC⁻¹r to `total`, or `replace` it wherever the beams reach. Return the misfit."""
        misfit, mixture = self.misfit(sky), self.precision.apply_weighted(*self._buffers)
        reached = self.box.grown(self.operator.reach).aligned(LANES).overlap(Box.of(total.shape))
        place, origin = (reached.top, reached.left, reached.shape[1]), (self.box.top, self.box.left)
        arguments = mixture, self.operator.adjoint, place, origin, replace, total
        share_rows(add_filtered_mixture, reached.shape, *arguments)
        return misfit

    def reweighted(self, residual: Array, displaced: Array, beam_error: float, settled: bool) -> list[Array]:
        """The inverse variances that a sky calls for, given what `residual` makes of it."""
        model, bands, weights = self.model, self.bands, []
        dark = bands.energies(pixelwise(_dark_part, self.planes[0], displaced))
        for band, (misses, beams) in enumerate(zip(*map(bands.energies, (residual, displaced)), strict=True)):
            # In the end, a lone beam must not be able to pass itself off as local noise.
            limit = CONSTANTS.local_limit ** (0.5 if settled and BAND_LEVELS[band] < _LOCAL_LEVEL else 1)
            usual = CONSTANTS.local_tolerance * max(model.residual_variances[band], model.variances[band])
            variance = np.clip(bands.local_variance(misses, band, _LOCAL_LEVEL) / usual, 1, limit)
            variance *= model.variances[band]
            errors = self._beam_errors(dark[band], beams, band, usual, beam_error)
            variance += errors * bands.local_variance(beams, band)
            weights.append(1 / variance)
        return weights

    def _beam_errors(self, dark: Array, beams: Array, band: int, usual: float, least: float) -> Array | float:
        """The squared beam error at each place, from one band's energies.

        The optics are one set for the frame, fitted to its brightest source. Elsewhere a beam may lie a
        pixel or two off, which leaves a bright and a dark lobe in the residual. The bright one would become
        a ghost. No sky explains the dark one, so that measures the error, whatever lies under the beam.
        """
        most = self.model.beam_limit
        if band >= BEAM_BANDS or most <= least:
            return least**2
        maps = (self.bands.local_variance(each, band, BEAM_BANDS) for each in (dark, beams))
        return pixelwise(lambda d, b: np.clip((d - usual) / (b + _TINY), least**2, most**2), *maps)

    def add_bounds(self, curvatures: Sequence[Array], informations: Sequence[Array]) -> None:
        """For each level of the sky, add a diagonal bound on the Hessian, and the Fisher information."""
        model, beams = self.model, self.operator.beams
        curvatures_by_band = band_responses(tuple(beams)) / np.array(model.variances)[:, None]
        spectra = curvatures_by_band[:LEVELS].sum(axis=1)
        # Levels that make the same waves add their curvatures.
        overlap = (spectra / spectra.max(axis=1, keepdims=True)).sum(axis=0).max()
        sizes = np.abs([beam.weight for beam in beams])
        relative = [
            weights * variance for weights, variance in zip(self.weights, model.variances, strict=True)
        ]
        for level, to in enumerate(MAP_LEVELS):
            responses = curvatures_by_band[level]
            peak = responses.sum(axis=0).max()
            # Each band's weights matter as far as that band and its two neighbours can reach the peak.
            shares = np.minimum(3 * responses.max(axis=1) / peak, 1).tolist()
            largest = relative[-1] * shares[-1]
            for band in reversed(range(BANDS - 1)):
                now, then = (max(BAND_LEVELS[each], to) for each in (band, band + 1))
                own = resample(relative[band], BAND_LEVELS[band], now) * shares[band]
                largest = np.maximum(resample(largest, then, now), own)
            coverage = self.bands.coverage(to - 1)
            bound, peak = dilate(largest * dilate(coverage)), overlap * peak * self.operator.norm**2
            self.operator.add_at_sources(bound, self.box, to, peak * sizes / sizes.sum(), curvatures[level])
            parts = information(model)[level] * sizes**2 / (sizes**2).sum()
            self.operator.add_at_sources(coverage, self.box, to, parts, informations[level])

    @cached_property
    def _buffers(self) -> list[Array]:
        """For m·r and its reduction."""
        return zeros(self.box.shape, (0, 1), self._dtype)


def _residual(data: Array, displaced: Array, central: Array) -> Array:
    residual = data - displaced - central
    residual[np.isnan(residual)] = 0
    return residual


def _dark_part(data: Array, displaced: Array) -> Array:
    """What is darker than the displaced beams alone, scaled so that noise keeps its variance."""
    return np.fmin(data - displaced, 0) / math.sqrt(1 / 2 - 1 / (2 * math.pi))


def information(model: FrameModel) -> Array:
    """The inverse variance of a lone component of each level, if its beams are in the frame and apart."""
    power = model.optics.gain**2 * sum(beam.weight**2 for beam in model.optics.pattern.beams)
    return (
        power
        * np.array([band_energies(POINT, level) for level in range(LEVELS)])
        @ (1 / np.array(model.variances))
    )
