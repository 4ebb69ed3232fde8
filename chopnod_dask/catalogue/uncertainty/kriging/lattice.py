"""The places, whole throws apart, to which kriging moves an aperture, and the covariance between them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from ....core.box import Shape
from ....core.frame import Array
from ....model.scales import Variances, power_spectrum
from ...images.residuals import FrameResidual

Point = tuple[int, int]
"""The rows and the columns by which the aperture is moved."""

_MAX_POINTS = 25
"""The most points to which a lattice grows, which bounds the cost. One throw gets twelve on each side.

The first lattice is always used, though frames with many throws may give it more.
"""
_SKY_SLOPE = 3.0
"""The power of interstellar clouds falls as about this power of the frequency."""


def lattices(frames: Sequence[FrameResidual]) -> Iterator[list[Point]]:
    """Yield the points within 1, 2, 4, … throws of the source, and last the largest lattice allowed."""
    steps = {(sign * dy, sign * dx) for frame in frames for dy, dx, _ in frame.beams for sign in (1, -1)}
    points = steps
    for throws in itertools.count(1):
        is_power_of_two = throws.bit_count() == 1
        if is_power_of_two:
            yield sorted(points)
        wider = {(y + dy, x + dx) for y, x in points for dy, dx in steps}
        if not len(points) < len(wider) <= _MAX_POINTS:
            break
        points = wider
    if not is_power_of_two:
        yield sorted(points)


def covariances_between(table: Array, points: Array) -> Array:
    """Return the covariance matrix of these points, from a periodic table of it by their offset."""
    down, across = (points[:, None] - points).T
    # Apertures that do not overlap share nearly nothing, since each takes off its own background.
    near = (np.abs(down) < len(table) / 2) & (np.abs(across) < table.shape[1] / 2)
    matrix = np.where(near, table[down * near, across * near], 0)
    if np.count_nonzero(matrix) == len(matrix):
        return matrix
    # Cutting the table off can leave the matrix indefinite.
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 0) @ vectors.T)


@lru_cache(maxsize=32)
def spectrum_on(variances: Variances | None, size: Shape) -> Array:
    """Return the power spectrum of this noise, or of clouds if it is None, on a real transform's grid."""
    down, across = 2 * np.pi * np.abs(fft.fftfreq(size[0])), 2 * np.pi * fft.rfftfreq(size[1])
    # The frequency 0 stands for all that are too low for the grid.
    down[0], across[0] = down[1] / 4, across[1] / 4
    if variances is None:
        return np.asarray(np.hypot.outer(down, across) ** -_SKY_SLOPE)
    return power_spectrum(variances, down, across)
