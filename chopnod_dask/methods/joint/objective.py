"""The function that the default method minimises."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...core.box import Box
from ...core.frame import Array
from ...kernels.pyramid import analyse, synthesise
from ...kernels.sums import inner_product
from ...measure.scales import CELL, LEVELS
from .state import split_sky
from .terms import AnyTerm


class Objective:
    """J(a) = Σₖ ½ (Aₖu − fₖ)ᵀ Cₖ⁻¹ (Aₖu − fₖ) + Σⱼ λⱼᵀaⱼ over aⱼ ≥ 0, for the sky u = Σⱼ Sⱼaⱼ.

    Sⱼ expands level j of a pyramid, so the sky is a sum of B-splines of six widths. J is convex.
    """

    def __init__(self, terms: Sequence[AnyTerm], penalties: Sequence[Array], core: Box) -> None:
        """`penalties` are the λⱼ. Sums run over `core`, so that those of tiles add up."""
        self.terms, self.penalties, self.core = terms, penalties, core
        self.window = core.grown((CELL, CELL)).overlap(Box.of(penalties[0].shape))
        """The pixels under the core's components."""

    def move_to(self, coefficients: Sequence[Array]) -> float:
        """Take the terms' residuals there, for `value` and `gradient`. Return Σ (f − Au)²."""
        self._at, sky = coefficients, split_sky(coefficients)
        return sum(term.move_to(sky) for term in self.terms)

    def value(self) -> float:
        windows = (self.core.on_level(level).corners for level in range(LEVELS))
        prior = map(inner_product, self.penalties, self._at, windows)
        return math.fsum([*(term.value() for term in self.terms), *prior])

    def gradient(self) -> Array:
        """That of the terms by the sky's pixels. It holds only in the `window`."""
        alone = len(self.terms) == 1
        total = (np.empty_like if alone else np.zeros_like)(self.penalties[0])
        for term in self.terms:
            term.add_gradient(total, self.window, replace=alone)
        return total

    def hessian_product(self, direction: Sequence[Array]) -> list[Array]:
        """Sᵀ Σₖ AₖᵀCₖ⁻¹Aₖ S v, for each level."""
        image, total = synthesise(direction), np.zeros_like(self.penalties[0])
        for term in self.terms:
            term.add_hessian_product(image, total)
        return analyse(total, LEVELS)
