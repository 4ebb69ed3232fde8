"""Transfer functions of PSFs and Gaussians, on the frequencies of a real FFT."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ..core.box import Shape
from ..core.frame import Array


def transfer_function(kernel: Array, shape: Shape) -> Array:
    """Return the transform of a centred square of odd side. What does not fit in `shape` wraps around."""
    offsets = np.arange(len(kernel)) - len(kernel) // 2
    wrapped = np.zeros(shape)
    np.add.at(wrapped, (offsets[:, None] % shape[0], offsets % shape[1]), kernel)
    return np.asarray(fft.rfft2(wrapped))


def frequencies(shape: Shape) -> tuple[Array, Array]:
    """Return the frequencies along y and x in radians per pixel, as a column and a row."""
    return 2 * np.pi * fft.fftfreq(shape[0])[:, None], 2 * np.pi * fft.rfftfreq(shape[1])
