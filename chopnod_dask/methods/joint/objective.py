"""The function that the default method minimises."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...core.box import Box
from ...core.frame import Array
from ...kernels.pyramid import analyse, synthesise
from ...measure.scales import LEVELS
from .state import split_sky
from .terms import AnyTerm


class Objective:
    """J(a) = Σₖ ½ (Aₖu − fₖ)ᵀ Cₖ⁻¹ (Aₖu − fₖ) + Σⱼ λⱼᵀaⱼ over aⱼ ≥ 0, for the sky u = Σⱼ Sⱼaⱼ.

    Sⱼ expands level j of a pyramid, so the sky is a sum of B-splines of six widths. J is convex.
    """

    def __init__(self, terms: Sequence[AnyTerm], penalties: Sequence[Array], core: Box) -> None:
        """`penalties` are the λⱼ. Sums run over `core`, so that those of tiles add up."""
        self.terms, self.penalties, self.core = terms, penalties, core
        self._gradient = np.zeros_like(penalties[0])

    def value(self, coefficients: Sequence[Array]) -> float:
        sky = synthesise(coefficients)
        prior = (
            np.sum((rate * values)[self.core.on_level(level).slices], dtype=np.float64)
            for level, (rate, values) in enumerate(zip(self.penalties, coefficients, strict=True))
        )
        return math.fsum([*(term.value(sky) for term in self.terms), *prior])

    def gradient(self, coefficients: Sequence[Array]) -> tuple[Array, float]:
        """That of the terms by the sky's pixels, which the next call overwrites; and Σ (f − Au)²."""
        sky, alone = split_sky(coefficients), len(self.terms) == 1
        if not alone:
            self._gradient.fill(0)
        return self._gradient, sum(t.add_gradient(sky, self._gradient, replace=alone) for t in self.terms)

    def hessian_product(self, direction: Sequence[Array]) -> list[Array]:
        """Sᵀ Σₖ AₖᵀCₖ⁻¹Aₖ S v, for each level."""
        image, total = synthesise(direction), np.zeros_like(self._gradient)
        for term in self.terms:
            term.add_hessian_product(image, total)
        return analyse(total, LEVELS)
