"""The terms of the objective: data f, an operator A and noise with covariance C give ½ (Au − f)ᵀC⁻¹(Au − f).

The minimiser knows a term only through `Term`, so a new kind of data needs only a new `Operator`.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ...core.beams import Beam
from ...core.box import Box
from ...core.frame import Array
from ...kernels.descent import Mixture, add_filtered_mixture, weigh_residual
from ...kernels.formulas import add_scaled, residual_of
from ...kernels.pyramid import analyse, expand, reduce, synthesise
from ...kernels.smooth import dilate
from ...kernels.sums import sum_of_squares, whitened_squares
from ...kernels.team import share_rows
from ...kernels.vectors import LANES
from ...measure.scales import LEVELS, Noise, component_information
from .curvature import level_curvatures
from .optics import BeamOperator
from .state import SplitSky, zeros


class Operator(Protocol):
    """A linear map from the sky to the pixels in a box."""

    @property
    def beams(self) -> tuple[Beam, ...]:
        """Where it puts copies of a source, and how strong. These serve for bounds and need not be exact."""

    @property
    def norm(self) -> float:
        """A bound on ‖A‖."""

    def apply(self, sky: Array, box: Box) -> Array: ...

    def add_adjoint(self, image: Array, box: Box, total: Array) -> None: ...

    def add_at_sources(self, image: Array, box: Box, power: int, total: Array) -> None:
        """The adjoint of the operator whose elements have these elements' sizes to this power."""


class Bounds(NamedTuple):
    """Maps for each level of the sky, which the terms add to."""

    curvatures: list[Array]
    """A diagonal matrix that bounds the Hessian."""
    informations: list[Array]
    """The Hessian's diagonal, which is each component's Fisher information."""
    damping: float
    """The factor by which each level's share of a step is lowered against the next finer one's."""

    @classmethod
    def blank(cls, like: Array, damping: float = 1.0) -> Bounds:
        curvatures, informations = (zeros(like.shape, range(LEVELS), like.dtype.name) for _ in range(2))
        return cls(curvatures, informations, damping)


class Residuals(NamedTuple):
    """Of a term at some sky. They hold on a tile's core, and around it once they have been exchanged."""

    weighted: Array
    """m (Au − f), for the pixels' weights m."""
    reduced: Array


class AnyTerm(Protocol):
    """What the objective asks of a term. `Term` explains each."""

    def move_to(self, sky: SplitSky) -> float: ...

    def value(self) -> float: ...

    def add_gradient(self, total: Array, window: Box, *, replace: bool = False) -> None: ...

    def add_hessian_product(self, image: Array, total: Array) -> None: ...

    def add_bounds(self, bounds: Bounds) -> None: ...


class Term:
    def __init__(
        self,
        data: Array,
        box: Box,
        operator: Operator,
        noise: Noise,
        core: Box,
        room: Residuals | None = None,
    ) -> None:
        """`data` fill `box` of the sky, with NaN in holes. Sums run over the part that lies in `core`."""
        self.data, self.box, self.operator, self.noise = data, box, operator, noise
        self.core = core.overlap(box).within(box)
        self.residuals = room or Residuals(*zeros(box.shape, (0, 1), data.dtype.name))

    def residual(self, sky: Array) -> Array:
        """f − Au, which is 0 in holes."""
        return residual_of(self.data, self.operator.apply(sky, self.box))

    def move_to(self, sky: SplitSky) -> float:
        """Set `residuals`, and return Σ (f − Au)²."""
        residual, (weighted, reduced) = self.residual(synthesise(sky)), self.residuals
        weighted[...] = -residual * self.noise.weights
        reduced[...] = reduce(weighted)
        return sum_of_squares(residual[self.core.slices])

    def value(self) -> float:
        """½ Σ m (Lr)², for the whitening filter L."""
        (weighted, reduced), core = self.residuals, self.core.corners
        return whitened_squares(weighted, self.noise.weights, expand(self.noise.smooth(reduced)), core) / 2

    def add_gradient(self, total: Array, window: Box, *, replace: bool = False) -> None:
        """Add AᵀC⁻¹(Au − f) to `total`, or `replace` what is there. Only a window of it counts."""
        if replace:
            total.fill(0)
        weighted, reduced = self.residuals
        solved = weighted + self.noise.weights * expand(self.noise.correction(reduced))
        self.operator.add_adjoint(solved, self.box, total)

    def add_hessian_product(self, image: Array, total: Array) -> None:
        """Add AᵀC⁻¹A v to `total`."""
        self.operator.add_adjoint(self.noise.solve(self.operator.apply(image, self.box)), self.box, total)

    def add_bounds(self, bounds: Bounds) -> None:
        """Each is its value for even weights, times the mean weight under the component's beams."""
        beams, variances = self.operator.beams, self.noise.variances
        sizes, weights = np.abs([beam.weight for beam in beams]), self.noise.weights
        seen = np.zeros((2, *bounds.curvatures[0].shape), weights.dtype)
        # Dilated, or the few components that share a lone pixel, or one at an edge, would together overshoot.
        self.operator.add_at_sources(dilate(np.pad(weights, 1)), self.box.grown((1, 1)), 1, seen[0])
        self.operator.add_at_sources(weights, self.box, 2, seen[1])
        curvatures = level_curvatures(variances, beams, self.operator.norm, bounds.damping) / sizes.sum()
        informations = component_information(variances, beams) * variances[0] / (sizes**2).sum()
        for level, (wide, own) in enumerate(zip(*(analyse(each, LEVELS) for each in seen), strict=True)):
            # What is left of a wide component where its beams or its mean cancel lies in its wings.
            wide = dilate(wide) if level > 1 else wide
            add_scaled(bounds.curvatures[level], wide, curvatures[level] / 4**level)
            add_scaled(bounds.informations[level], own, informations[level] / 4**level)


class FrameTerm(Term):
    """The same for a chopped frame, in kernels that stream the rows through the cache."""

    operator: BeamOperator

    def move_to(self, sky: SplitSky) -> float:
        if not self.core.area:
            return 0.0
        data, corner = (self.data, self.noise.weights), (self.box.top, self.box.left)
        arguments = sky, self.operator.forward, *data, corner, self.core.corners, *self.residuals
        return sum(share_rows(weigh_residual, self.core.shape, *arguments))

    def add_gradient(self, total: Array, window: Box, *, replace: bool = False) -> None:
        if not replace:
            window = self.box.grown(self.operator.reach).aligned(LANES).overlap(window)
        if window.area:
            weighted, reduced = self.residuals
            mixture = Mixture(weighted, self.noise.weights, self.noise.correction(reduced))
            arguments = self.operator.adjoint, window.corners, (self.box.top, self.box.left), replace, total
            share_rows(add_filtered_mixture, window.shape, mixture, *arguments)
