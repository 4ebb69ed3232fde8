"""A detector's rows and columns in an image, where they run aslant if a pipeline has turned it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.beams import Offset
from ..core.box import Shape
from ..core.frame import Array
from ..kernels.smooth import blur
from ..kernels.sums import sheared_sums
from .pilot_tuning import PILOT_TUNING

_PHASES = 3
"""Slanted lines are told apart to this fraction of a pixel."""


class Direction(NamedTuple):
    """A set of parallel lines, within 45° of the image's columns if `upright`, and otherwise of its rows."""

    upright: bool
    slope: float = 0.0

    @property
    def name(self) -> str:
        lines = "columns" if self.upright else "rows"
        return f"slanted {lines}" if self.slope else lines

    def lag(self, offset: Offset) -> float:
        """Return the number of lines by which an offset moves a source."""
        along, across = offset[::-1] if self.upright else offset
        return across - self.slope * along

    def gathered(self, image: Array, phases: int = _PHASES) -> list[Array]:
        """Return, for each phase, an image whose rows are the lines, with NaN where they are off the frame.

        A phase holds the columns in which the lines pass at the same fraction of a pixel.
        """
        image = image.T if self.upright else image
        lines, phase = self._places(image.shape, phases)
        sheared = np.full((self._count(image.shape), image.shape[1]), np.nan, image.dtype)
        np.put_along_axis(sheared, lines, image, axis=0)
        return [sheared[:, phase == k] for k in range(phases)] if self.slope else [sheared]

    def spread(self, offsets: Array, shape: Shape) -> Array:
        """Return the image in which each line has its offset, from an array by phase and line."""
        lines, phase = self._places(shape[::-1] if self.upright else shape, len(offsets))
        return offsets[phase, lines].T if self.upright else offsets[phase, lines]

    def sums(self, image: Array) -> Array:
        """Return the sum along each line. This is fastest where the image's memory runs across the lines."""
        columns = np.ascontiguousarray(image if self.upright else image.T)
        return sheared_sums(columns, self._shifts(len(columns)).astype(int))

    def through(self, image: Array, x: int, y: int) -> Array:
        """Return the image's values along the line through a pixel."""
        if self.upright:
            image, x, y = image.T, y, x
        columns = np.arange(image.shape[1])
        rows = np.rint(y + self.slope * (columns - x)).astype(int)
        inside = (rows >= 0) & (rows < len(image))
        return image[rows[inside], columns[inside]]

    def refined(self, score: Callable[[Direction], float], length: int) -> Direction:
        """Return the direction nearby with the highest score, to a fraction of a pixel over that length."""
        best, reach = self, PILOT_TUNING.line_distortion
        for step in 2 / length, 0.25 / length:
            count = math.ceil(reach / step)
            trials = (self._replace(slope=best.slope + n * step) for n in range(-count, count + 1))
            best, reach = max(trials, key=score), step
        return best

    def _count(self, shape: tuple[int, ...]) -> int:
        return shape[0] + math.ceil(abs(self.slope) * shape[1])

    def _places(self, shape: tuple[int, ...], phases: int) -> tuple[Array, Array]:
        """Return each pixel's line, and each column's phase."""
        whole, fraction = np.divmod(self._shifts(shape[1]), 1)
        return np.arange(shape[0])[:, None] + whole.astype(int), (fraction * phases).astype(int)

    def _shifts(self, columns: int) -> Array:
        """Return the line of the first pixel in each column."""
        shifts = -self.slope * np.arange(columns)
        return np.asarray(shifts - min(shifts[0], shifts[-1]))


def is_turned(valid: Array) -> bool:
    """Return whether the valid pixels leave the image's corners empty, as in a pipeline's product."""
    return bool(valid[np.ix_((0, -1), (0, -1))].sum() <= 1)


def detector_directions(valid: Array) -> list[Direction]:
    """Return the directions of the detector's rows and columns, from the edges of the valid pixels."""
    down, across = np.gradient(blur(np.pad(valid, 8).astype(np.float32), 1, 1, 2))
    normals = (across + 1j * down)[(down != 0) | (across != 0)]
    # The fourth power makes the four sides of a rectangle agree.
    slope = math.tan(np.angle(np.sum(normals**4 / np.abs(normals) ** 2)) / 4)
    if abs(slope) * min(valid.shape) < 1 or not is_turned(valid):
        slope = 0.0
    return [Direction(False, slope), Direction(True, -slope)]
