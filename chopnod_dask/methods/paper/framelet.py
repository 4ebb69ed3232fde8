"""This module holds the tight-frame method of Chan and others, for a throw in any direction."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...core.beams import Beam
from ...core.frame import Array, Frame
from ...kernels import forward, framelet
from ...kernels.median import MISSING, combine
from ...kernels.sums import sum_of_squares
from ...options.settings import Settings
from ..base import Block, Choices
from .bilinear import Bilinear

_ITERATIONS = 200
# The threshold acts at every iteration, so one near the noise would erase the sky.
_THRESHOLD = 0.03
_FEATURELESS = 0.25
"""An area counts as featureless if its roughness is below this share of the noise."""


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

    cost = 60.0
    work_planes = 16

    def __init__(self, frames: Sequence[Frame], settings: Settings) -> None:
        super().__init__(frames, settings)
        self.iterations = settings.iterations or _ITERATIONS
        self.rule = settings.combine or "median"
        self.threshold = _THRESHOLD if settings.threshold is None else settings.threshold
        self.noise = [frame.noise for frame in frames]
        self.throws = [frame.pattern.chop for frame in frames]
        self._set_reach(2, framelet.REACH)

    def choices(self) -> Choices:
        return {"iterations": self.iterations, "threshold": self.threshold, "combine": self.rule}

    def propose(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        (patch,) = block.patches
        sky, (dx, dy), slope = state[0], self.throws[patch.number], math.sqrt(2) / 4
        residual = self.residual(block, sky, patch)
        stepped = sky + forward.chop(np.nan_to_num(residual), self.beams[patch.number]) / 16
        low = Beam(0, 0, 0.5), Beam(dx, dy, 0.25), Beam(-dx, -dy, 0.25)
        middle = Beam(dx, dy, slope), Beam(-dx, -dy, -slope)
        # H₀ is symmetric and H₁ antisymmetric.
        for band, transposed in ((low, 1), (middle, -1)):
            noise = framelet.noise_part(forward.chop(sky, band), self.threshold * self.noise[patch.number])
            stepped -= transposed * forward.chop(noise, band)
        proposal = np.maximum(stepped, 0)
        proposal[np.isnan(residual)] = MISSING
        return proposal, sum_of_squares(residual[block.core.slices])

    def join(self, block: Block, state: Array, proposals: Sequence[Array], iteration: int) -> Array:
        return combine(proposals, self.rule)[None]

    def sky(self, block: Block, state: Array) -> Array:
        if not self.threshold:
            return state[0]
        low = framelet.smooth(state[0], 2)
        roughness = framelet.smooth(np.abs(state[0] - low), 2)
        limit = _FEATURELESS * min(self.noise) / math.sqrt(len(self.noise))
        if not limit:
            return state[0]
        # Blended, not switched, so that the clean-up leaves no edges of its own.
        kept = np.clip(2 * roughness / limit - 1, 0, 1)
        return low + kept * (state[0] - low)
