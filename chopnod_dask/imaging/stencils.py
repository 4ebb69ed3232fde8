"""Sums over the neighbours of each pixel. They use NumPy alone, because SciPy is slow to import."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.frame import Array


def square_sums(planes: Array, side: int, taps: Sequence[float] | None = None) -> Array:
    """Return the sum over the square of this odd side around each pixel, with 0 beyond the edges.

    The last two axes are the rows and the columns. The sums of a mask are its dilation. `taps` weigh the
    pixels by their distance from the middle, from 1 up, along each axis; the middle has the weight 1.
    """
    if side == 1:
        return planes
    *leading, rows, columns = planes.shape
    half = side // 2
    padded = np.zeros((*leading, rows + side + 1, columns + half), planes.dtype)
    padded[..., half : half + rows, half:] = planes
    # Long runs of memory add up fastest. The zeros that start each row also end the one before.
    values = padded.reshape(*leading, -1)
    for step in columns + half, 1:
        length = values.shape[-1] - 2 * half * step
        shifted = [values[..., k * step : k * step + length] for k in range(side)]
        values = shifted[half].copy()
        pair = np.empty_like(values)
        for distance in range(1, half + 1):
            np.add(shifted[half - distance], shifted[half + distance], out=pair)
            if taps is not None:
                pair *= taps[distance - 1]
            values += pair
    return values[..., : rows * (columns + half)].reshape(*leading, rows, -1)[..., :columns]
