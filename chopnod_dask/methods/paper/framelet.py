"""This module holds the tight-frame method of Chan and others, for a throw in any direction."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.beams import Beam
from ...core.box import Box
from ...core.frame import Array, Frame
from ...kernels.framelet import REACH, Taps, add_taps, add_taps_and_project, noise_part
from ...kernels.median import MISSING, combine
from ...kernels.smooth import blur
from ...kernels.sums import sum_of_squares
from ...kernels.team import share_rows
from ...options.settings import Settings
from ..base import Block, Choices
from .bilinear import Bilinear

_ITERATIONS = 200
# The threshold acts at every iteration, so one near the noise would erase the sky.
_THRESHOLD = 0.03
_FEATURELESS = 0.25
"""An area counts as featureless if its roughness is below this share of the noise."""


class _FrameTaps(NamedTuple):
    """These are the linear operators of one frame's iteration."""

    residual: Taps
    """This is −A."""
    low: Taps
    middle: Taps
    step: Taps
    """This adds up the step from the residual and from what thresholding removes of the two bands."""

    @classmethod
    def of(cls, frame: Frame, dtype: str) -> _FrameTaps:
        dx, dy = frame.pattern.chop
        chop = frame.pattern.beams
        low = Beam(0, 0, 0.5), Beam(dx, dy, 0.25), Beam(-dx, -dy, 0.25)
        middle = Beam(dx, dy, math.sqrt(2) / 4), Beam(-dx, -dy, -math.sqrt(2) / 4)
        return cls(
            Taps.of([(-1, chop)], dtype),
            Taps.of([(1, low)], dtype),
            Taps.of([(1, middle)], dtype),
            # A and H₀ are symmetric, and H₁ is antisymmetric.
            Taps.of([(1 / 16, chop), (-1, low), (1, middle)], dtype),
        )


class Framelet(Bilinear):
    """The iteration is u ← P₊[H₀ᵀD(H₀u) + H₁ᵀD(H₁u) + H₂ᵀf/4].

    P₊ sets negative pixels to 0, and D soft-thresholds an image's framelet details.

    H₀ = (1, 2, 1)/4, H₁ = √2(1, 0, −1)/4 and H₂ = A/4 have their taps one throw apart. They form a tight
    frame, of which the data measure the last band and the iteration restores the other two. It is computed as

        u ← P₊[u + Aᵀ(f − Au)/16 − Σ Hᵢᵀ(I − D)Hᵢu],  i = 0, 1,

    which is the same for a whole throw, and is Landweber's method for a zero threshold with any throw.
    At the end, areas without features are replaced by their low-pass band.

    Cai, Chan, Shen and Shen (2008) differ: they take each column alone for a whole throw along it, reflect
    the sky a throw beyond the frame, lower the threshold by √2 at each level where we halve it, and stop on
    the residual's change.
    """

    cost = 5.5
    work_planes = 8
    shares_rows = True

    def __init__(self, frames: Sequence[Frame], settings: Settings) -> None:
        super().__init__(frames, settings)
        self.iterations = settings.iterations or _ITERATIONS
        self.rule = settings.combine or "median"
        self.threshold = _THRESHOLD if settings.threshold is None else settings.threshold
        self.noise = [frame.noise for frame in frames]
        self.taps = [_FrameTaps.of(frame, self.dtype) for frame in frames]
        self._set_reach(2, REACH)

    def choices(self) -> Choices:
        return {"iterations": self.iterations, "threshold": self.threshold, "combine": self.rule}

    def propose(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        return self._advance(block, state, MISSING)

    def step(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        if len(block.layout) != 1:
            return super().step(block, state, sums, iteration)
        sky, misfit = self._advance(block, state, 0.0)
        return sky[None], misfit

    def _advance(self, block: Block, state: Array, empty: float) -> tuple[Array, float]:
        """Return the next sky by the block's only frame, with `empty` in its holes, and the given misfit."""
        (patch,) = block.patches
        taps = self.taps[patch.number]
        threshold = self.threshold * self.noise[patch.number]
        sky = np.ascontiguousarray(state)
        terms = np.empty((3, *sky.shape[1:]), sky.dtype)
        residual = terms[0]

        def make_terms(top: int, bottom: int) -> float:
            add_taps(top, bottom, patch.planes[0], sky, taps.residual, residual)
            counted = block.core.overlap(Box(top, bottom, 0, residual.shape[1]))
            misfit = sum_of_squares(residual[counted.slices])
            noise_part(top, bottom, sky, taps.low, threshold, terms[1])
            noise_part(top, bottom, sky, taps.middle, threshold, terms[2])
            return misfit

        misfit = sum(share_rows(make_terms, residual.shape))
        out = np.empty_like(residual)
        share_rows(add_taps_and_project, out.shape, sky[0], terms, taps.step, empty, out)
        return out, misfit

    def join(self, block: Block, state: Array, proposals: Sequence[Array], iteration: int) -> Array:
        return combine(proposals, self.rule)[None]

    def sky(self, block: Block, state: Array) -> Array:
        if not self.threshold:
            return state[0]
        low = _smooth(state[0])
        roughness = _smooth(np.abs(state[0] - low))
        limit = _FEATURELESS * min(self.noise) / math.sqrt(len(self.noise))
        if not limit:
            return state[0]
        # Blended, not switched, so that the clean-up leaves no edges of its own.
        kept = np.clip(2 * roughness / limit - 1, 0, 1)
        return low + kept * (state[0] - low)


def _smooth(image: Array) -> Array:
    """Return the framelet transform's low-pass band after two levels."""
    return blur(np.pad(image, 3, "symmetric"), 1, 2)[3:-3, 3:-3]
