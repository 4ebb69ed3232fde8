"""This module defines the function that the default method minimises, and its terms:

    J(a) = Σₖ ½ (Aₖu − fₖ)ᵀ Cₖ⁻¹ (Aₖu − fₖ) + Σⱼ λⱼᵀaⱼ,    with u = Σⱼ Sⱼaⱼ and aⱼ ≥ 0.

Term k has the data fₖ, an operator Aₖ, and noise with the covariance Cₖ. Sⱼ expands level j of a pyramid, so
the sky u is a sum of B-splines of six widths, whose coefficients aⱼ bear the penalties λⱼ. One such B-spline
is called a component, and it is active if its coefficient is above zero.

A frame's fₖ lacks its fixed background (`model/frame_model.py`). Its inverse covariance is C⁻¹ = Lᵀ m L, for
the pixels' weights m and a whitening filter L that follows the noise's spectrum (`model/scales.py`).

The minimiser knows a term only through `AnyTerm`, so a new kind of data needs only a new `Operator`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ....core.beams import Beam
from ....core.box import Box
from ....core.frame import Array
from ....kernels.descent import Mixture, add_filtered_mixture, weigh_residual
from ....kernels.filters import TAPS
from ....kernels.formulas import add_scaled, residual_of
from ....kernels.pyramid import analyse, expand, reduce, synthesise
from ....kernels.smooth import dilate
from ....kernels.sums import inner_product, sum_of_squares, whitened_squares
from ....kernels.team import share_rows
from ....kernels.vectors import LANES
from ....model.optics import BeamOperator
from ....model.scales import CELL, LEVELS, Noise, component_information
from .curvature import level_curvatures
from .state import SplitSky, split_sky, zeros


class Operator(Protocol):
    """An operator is a linear map A from the sky to the pixels in a box."""

    @property
    def beams(self) -> tuple[Beam, ...]:
        """Return where A puts copies of a source, and how strong. They serve only for bounds."""

    @property
    def norm(self) -> float:
        """Return an upper bound on ‖A‖."""

    def apply(self, sky: Array, box: Box) -> Array:
        """Return Au over a box, for the sky u."""

    def add_adjoint(self, image: Array, box: Box, total: Array) -> None:
        """Add Aᵀv to `total`, for an image v that fills a box."""

    def add_at_sources(self, image: Array, box: Box, power: int, total: Array) -> None:
        """Add Bᵀv to `total`, for an image v that fills a box. Each element of B is |A|ᵢⱼ to this power."""


class Bounds(NamedTuple):
    """Each term adds to these maps, of which there is one for each level of the sky."""

    curvatures: list[Array]
    """The curvatures form a diagonal matrix that bounds the Hessian."""
    informations: list[Array]
    """Each component's Fisher information is its element on the Hessian's diagonal."""
    damping: float
    """Each level's share of a step is lowered by this factor against that of the next finer level."""

    @classmethod
    def blank(cls, like: Array, damping: float = 1.0) -> Bounds:
        curvatures, informations = (zeros(like.shape, range(LEVELS), like.dtype.name) for _ in range(2))
        return cls(curvatures, informations, damping)


class Residuals(NamedTuple):
    """These are a term's residuals at some sky.

    They hold on a tile's core, and around it once they have been exchanged.
    """

    weighted: Array
    """This is m (Au − f), for the pixels' weights m."""
    reduced: Array
    """This is the weighted residual, reduced to level 1 of the pyramid."""


class AnyTerm(Protocol):
    """The objective calls these methods of a term. `Term` explains each of them."""

    def move_to(self, sky: SplitSky) -> float: ...

    def value(self) -> float: ...

    def add_gradient(self, total: Array, window: Box, *, replace: bool = False) -> None: ...

    def add_bounds(self, bounds: Bounds) -> None: ...


class Term:
    """A term is ½ (Au − f)ᵀC⁻¹(Au − f), for data f, any operator A and noise with the covariance C.

    This is the plain form, against which the faster arithmetic of `FrameTerm` is tested.
    """

    def __init__(
        self,
        data: Array,
        box: Box,
        operator: Operator,
        noise: Noise,
        core: Box,
        residuals: Residuals | None = None,
    ) -> None:
        """`data` fill `box` of the sky, with NaN in holes. Sums run over the part that lies in `core`."""
        self.data, self.box, self.operator, self.noise = data, box, operator, noise
        self.core = core.overlap(box).within(box)
        self.residuals = residuals or Residuals(*zeros(box.shape, (0, 1), data.dtype.name))

    def residual(self, sky: Array) -> Array:
        """Return f − Au, with 0 in holes."""
        return residual_of(self.data, self.operator.apply(sky, self.box))

    def move_to(self, sky: SplitSky) -> float:
        """Set `residuals` to those of this sky, and return Σ (f − Au)² over the core."""
        residual = self.residual(synthesise(sky))
        weighted, reduced = self.residuals
        weighted[...] = -residual * self.noise.weights
        reduced[...] = reduce(weighted)
        return sum_of_squares(residual[self.core.slices])

    def value(self) -> float:
        """Return ½ Σ m (Lr)², for the weights m, the whitening filter L and the residual r."""
        weighted, reduced = self.residuals
        core = self.core.corners
        return whitened_squares(weighted, self.noise.weights, expand(self.noise.smooth(reduced)), core) / 2

    def add_gradient(self, total: Array, window: Box, *, replace: bool = False) -> None:
        """Add AᵀC⁻¹(Au − f) to `total`, or `replace` what is there. It need be right only in `window`."""
        if replace:
            total.fill(0)
        weighted, reduced = self.residuals
        solved = weighted + self.noise.weights * expand(self.noise.correction(reduced))
        self.operator.add_adjoint(solved, self.box, total)

    def add_bounds(self, bounds: Bounds) -> None:
        """Add the term's curvatures and informations to the bounds.

        Each is its value for even weights, times the mean weight under the component's beams.
        """
        beams, variances = self.operator.beams, self.noise.variances
        sizes = np.abs([beam.weight for beam in beams])
        weights = self.noise.weights
        # Only the part of the block near the beams is touched, or a mosaic would cost frames times area.
        # A component and its dilation each reach one more cell.
        rows, columns = (math.ceil(each) + TAPS for each in np.abs([(b.dy, b.dx) for b in beams]).max(axis=0))
        near = self.box.grown((rows + 2 * CELL, columns + 2 * CELL)).aligned(CELL)
        near = near.overlap(Box.of(bounds.curvatures[0].shape))
        box = self.box.within(near)
        seen = np.zeros((2, *near.shape), weights.dtype)
        # Without the dilation, the few components that share a lone pixel or an edge would overshoot.
        self.operator.add_at_sources(dilate(np.pad(weights, 1)), box.grown((1, 1)), 1, seen[0])
        self.operator.add_at_sources(weights, box, 2, seen[1])
        curvatures = level_curvatures(variances, beams, self.operator.norm, bounds.damping) / sizes.sum()
        informations = component_information(variances, beams) * variances[0] / (sizes**2).sum()
        for level, (wide, own) in enumerate(zip(*(analyse(each, LEVELS) for each in seen), strict=True)):
            # What is left of a wide component where its beams or its mean cancel lies in its wings.
            wide = dilate(wide) if level > 1 else wide
            part = near.on_level(level).slices
            add_scaled(bounds.curvatures[level][part], wide, curvatures[level] / 4**level)
            add_scaled(bounds.informations[level][part], own, informations[level] / 4**level)


class FrameTerm(Term):
    """This is the term of a chopped frame, computed by kernels that stream rows through the cache."""

    operator: BeamOperator

    def move_to(self, sky: SplitSky) -> float:
        if not self.core.area:
            return 0.0
        data = self.data, self.noise.weights
        corner = self.box.top, self.box.left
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


class Objective:
    """The objective is J(a) = Σₖ ½ (Aₖu − fₖ)ᵀ Cₖ⁻¹ (Aₖu − fₖ) + Σⱼ λⱼᵀaⱼ, which is convex."""

    def __init__(self, terms: Sequence[AnyTerm], penalties: Sequence[Array], core: Box) -> None:
        """`penalties` are the λⱼ. Sums run over `core`, so that those of tiles add up."""
        self.terms, self.penalties, self.core = terms, penalties, core
        self.window = core.grown((CELL, CELL)).overlap(Box.of(penalties[0].shape))
        """The core's components cover the pixels in this box."""

    def move_to(self, coefficients: Sequence[Array]) -> float:
        """Compute the residuals at these coefficients, for `value` and `gradient`. Return Σ (f − Au)²."""
        self._at = coefficients
        sky = split_sky(coefficients)
        return sum(term.move_to(sky) for term in self.terms)

    def value(self) -> float:
        """Return the core's share of J, at the coefficients of the last `move_to`."""
        windows = (self.core.on_level(level).corners for level in range(LEVELS))
        prior = map(inner_product, self.penalties, self._at, windows)
        return math.fsum([*(term.value() for term in self.terms), *prior])

    def gradient(self) -> Array:
        """Return the terms' gradient with respect to the sky's pixels. It holds only in `window`."""
        alone = len(self.terms) == 1
        total = (np.empty_like if alone else np.zeros_like)(self.penalties[0])
        for term in self.terms:
            term.add_gradient(total, self.window, replace=alone)
        return total
