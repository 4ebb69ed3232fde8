"""The places, whole throws apart, at which a measurement is repeated, and its covariance between them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from ....core.box import Box, Shape
from ....core.frame import Array
from ....model.scales import Variances, power_spectrum
from ...images.residuals import FrameResidual

Point = tuple[int, int]
"""Rows and columns by which the measurement is moved."""

_MOST_POINTS = 25
"""Of the lattice. For one throw that is twelve on each side."""
_SKY_SLOPE = 3.0
"""The power of interstellar clouds falls as about this power of the frequency."""


def lattices(frames: Sequence[FrameResidual]) -> Iterator[list[Point]]:
    """The points within 1, 2, 4, … throws."""
    steps = {(s * dy, s * dx) for frame in frames for dy, dx, _ in frame.beams for s in (1, -1)}
    points, hops = steps, 1
    yield sorted(points)
    while (
        len(points) < len(more := {(y + dy, x + dx) for y, x in points for dy, dx in steps}) <= _MOST_POINTS
    ):
        points, hops = more, hops + 1
        if hops.bit_count() == 1:
            yield sorted(points)
    if hops.bit_count() > 1:
        yield sorted(points)


def shifted(box: Box, by: Point) -> Box:
    return Box(box.top + by[0], box.bottom + by[0], box.left + by[1], box.right + by[1])


def covariances_between(table: Array, points: Array) -> Array:
    """The covariance matrix of these points, from a table of it by their offset."""
    down, across = (points[:, None] - points).T
    # Measurements that do not overlap share nearly nothing, since each takes off its own background.
    near = (np.abs(down) < len(table) / 2) & (np.abs(across) < table.shape[1] / 2)
    matrix = np.where(near, table[down * near, across * near], 0)
    if np.count_nonzero(matrix) == len(matrix):
        return matrix
    # Cutting the table off can leave the matrix indefinite.
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 0) @ vectors.T)


@lru_cache(maxsize=32)
def spectrum_on(variances: Variances | None, size: Shape) -> Array:
    """On the grid of a real transform. The first frequency stands for all that are too low for it."""
    down, across = 2 * np.pi * np.abs(fft.fftfreq(size[0])), 2 * np.pi * fft.rfftfreq(size[1])
    down[0], across[0] = down[1] / 4, across[1] / 4
    if variances is None:
        return np.asarray(np.hypot.outer(down, across) ** -_SKY_SLOPE)
    return power_spectrum(variances, down, across)
