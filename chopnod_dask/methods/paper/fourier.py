"""The Fourier method inverts the chopping operator directly, taking the sky as periodic."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.box import Shape
from ...core.frame import Array, Frame
from ...kernels.forward import taps
from ...kernels.sums import sum_of_squares
from ...options.settings import Settings
from ..base import Block, Choices
from .bilinear import Bilinear

_EPSILON = 0.1
"""This is ε, unless --epsilon gives it."""


class Fourier(Bilinear):
    """The sky's transform is û = d† f̂, where d† = 1/d if |d| > ε, and ε otherwise.

    Here d is the transfer function of A on a periodic sky.

    For K throws, û = Σ dₖ f̂ₖ / Σ dₖ² is their least-squares solution; the ε rule then tests the root mean
    square of the dₖ. Nothing keeps the sky positive, and its mean, which no throw measures, comes out near 0.
    """

    iterations = 1
    tileable = False
    cost = 100.0
    work_planes = 16

    def __init__(self, frames: Sequence[Frame], settings: Settings) -> None:
        super().__init__(frames, settings)
        self.epsilon = settings.epsilon or _EPSILON
        self._set_reach(1, 0)

    def choices(self) -> Choices:
        return {"epsilon": self.epsilon}

    def propose(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        (patch,) = block.patches
        shape, count = block.box.shape, len(self.beams)
        power = sum(self._transfer(number, shape) ** 2 for number in range(count)) / count
        inverse = np.full(np.shape(power), self.epsilon)
        np.divide(self._transfer(patch.number, shape), power, out=inverse, where=power > self.epsilon**2)
        spectrum = np.fft.rfft2(np.nan_to_num(patch.planes[0].astype(np.float64)))
        sky = np.fft.irfft2(spectrum * inverse / count, shape)
        return sky.astype(self.dtype), sum_of_squares(patch.planes[0])

    def join(self, block: Block, state: Array, proposals: Sequence[Array], iteration: int) -> Array:
        return np.sum(proposals, axis=0)[None]

    def _transfer(self, number: int, shape: Shape) -> Array:
        """Return Σ w cos(ω·offset) over the operator's taps, which is real because A is symmetric."""
        offsets, weights = map(np.array, zip(*taps(self.beams[number]).items(), strict=True))
        down = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(shape[0]), offsets[:, 0]))
        across = np.exp(2j * np.pi * np.outer(offsets[:, 1], np.fft.rfftfreq(shape[1])))
        return (down * weights @ across).real
