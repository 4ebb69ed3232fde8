"""This module holds the three projected iterations of Lenzen, Scherzer and Schindler 2005.

They share the paper's median filter, and its combination of several throws.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array, Frame
from ...kernels import polynomial
from ...kernels.forward import Stencils, stencils
from ...kernels.median import MISSING, combine, median_filter
from ...options.settings import Settings
from ..base import Block, Choices
from .bilinear import Bilinear

_TAU = 0.1
"""This is the step length τ, unless --tau gives it."""
_MEDIAN_COST = (0.0, 1.0, 3.5, 9.0)
"""The median filter takes about this many nanoseconds a pixel, for each of its half widths."""


class Projected(Bilinear):
    """The iteration is u ← M(combine over frames of P₊[u + c₀r + c₁Aᵀr + …]), with r = f − Au.

    It starts from u = 0. P₊ sets negative pixels to 0, and M is the median filter, which is at most 3×3 in
    the last iteration. The methods differ only in the coefficients c.
    """

    default_iterations = 100
    shares_rows = True

    def __init__(self, frames: Sequence[Frame], settings: Settings, *, products: int) -> None:
        """`products` is how many times in a row an iteration applies A."""
        super().__init__(frames, settings)
        self.iterations = settings.iterations or self.default_iterations
        self.median = int(len(frames) == 1) if settings.median is None else settings.median
        self.rule = settings.combine or "median"
        self.area = frames[0].box.area
        self._set_reach(products, self.median)
        self.cost = 0.4 + 0.35 * products * (1 + self.needs_sums) + _MEDIAN_COST[self.median] / len(frames)

    @abstractmethod
    def coefficients(self, numbers: list[int], sums: Array | None) -> Array:
        """Return a row of the coefficients c for each of these frames."""

    def choices(self) -> Choices:
        return {"iterations": self.iterations, "median": self.median, "combine": self.rule}

    def propose(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        return self._advance(block, state, sums, MISSING)

    def join(self, block: Block, state: Array, proposals: Sequence[Array], iteration: int) -> Array:
        return self._filter(block, combine(proposals, self.rule), iteration)

    def step(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        combined, misfit = self._advance(block, state, sums, 0.0)
        return self._filter(block, combined, iteration), misfit

    def _advance(self, block: Block, state: Array, sums: Array | None, empty: float) -> tuple[Array, float]:
        numbers = [number for number, _ in block.layout]
        terms = self.coefficients(numbers, sums)
        data = self._data(block)
        operators = self._operators(block)
        if sums is None:
            return polynomial.step(state[0], data, operators, terms, block.core, self.rule, empty)
        # The first sum is the whole image's misfit already, so each tile just reports its share by area.
        sky, _ = polynomial.step(state[0], data, operators, terms, Box(0, 0, 0, 0), self.rule, empty)
        return sky, float(sums[numbers, 0].sum()) * block.core.area / self.area

    def _filter(self, block: Block, sky: Array, iteration: int) -> Array:
        last = iteration == self.iterations - 1
        return median_filter(sky, min(self.median, 1) if last else self.median)[None]

    def _operators(self, block: Block) -> Stencils:
        return stencils(tuple(self.beams[number] for number, _ in block.layout), np.dtype(self.dtype))


class Landweber(Projected):
    """The paper's method A is u ← P₊[u + τ Aᵀ(f − Au)]. It converges for τ < 2/‖A‖², or 1/8 with a nod."""

    three_beams_only = False

    def __init__(self, frames: Sequence[Frame], settings: Settings) -> None:
        super().__init__(frames, settings, products=2)
        self.tau = _checked_tau(frames, settings, power=2)

    def choices(self) -> Choices:
        return {**super().choices(), "tau": self.tau}

    def coefficients(self, numbers: list[int], sums: Array | None) -> Array:
        return np.tile([0.0, self.tau], (len(numbers), 1))


class Lavrentiev(Projected):
    """The paper's method B is u ← P₊[u + τ (f − Au)].

    It needs a positive definite A, and converges for τ < 2/‖A‖ = 1/2.
    """

    def __init__(self, frames: Sequence[Frame], settings: Settings) -> None:
        super().__init__(frames, settings, products=1)
        self.tau = _checked_tau(frames, settings, power=1)

    def choices(self) -> Choices:
        return {**super().choices(), "tau": self.tau}

    def coefficients(self, numbers: list[int], sums: Array | None) -> Array:
        return np.full((len(numbers), 1), self.tau)


class ConjugateGradients(Projected):
    """Each iteration takes s conjugate-gradient steps on Au = f from u, and then applies P₊.

    Those steps end at the u + Σ cⱼ Aʲr, j < s, whose residual is orthogonal to each Aʲr. With the moments
    mₖ = r·Aᵏr that is Σⱼ mᵢ₊ⱼ₊₁ cⱼ = mᵢ, so an iteration needs one global sum however large s is.
    """

    needs_sums = True
    default_iterations = 30

    def __init__(self, frames: Sequence[Frame], settings: Settings) -> None:
        self.cg_steps = settings.cg_steps or (1 if len(frames) == 1 else 2)
        super().__init__(frames, settings, products=self.cg_steps + 1)

    def choices(self) -> Choices:
        return {**super().choices(), "cg_steps": self.cg_steps}

    def measure(self, block: Block, state: Array) -> Array:
        sums = np.zeros((len(self.beams), 2 * self.cg_steps))
        sums[[number for number, _ in block.layout]] = polynomial.moments(
            state[0], self._data(block), self._operators(block), block.core, 2 * self.cg_steps
        )
        return sums

    def coefficients(self, numbers: list[int], sums: Array | None) -> Array:
        assert sums is not None
        order = np.arange(self.cg_steps)
        hankel = sums[numbers][:, order[:, None] + order + 1]
        moments = sums[numbers][:, order, None]
        # The pseudo-inverse gives no step for r = 0, and the shortest one where fewer steps solve it.
        return (np.linalg.pinv(hankel, rcond=1e-12, hermitian=True) @ moments)[..., 0]


def _checked_tau(frames: Sequence[Frame], settings: Settings, *, power: int) -> float:
    """Return the step length τ, or refuse one that is not below 2 / ‖A‖^power."""
    tau = settings.tau or _TAU
    for frame in frames:
        limit = 2 / sum(abs(beam.weight) for beam in frame.pattern.beams) ** power
        if tau >= limit:
            raise InputError(
                f"{frame.name}: {settings.method} diverges with --tau {tau:g}; it must be below {limit:g}",
                code="wrong-method",
            )
    return tau
