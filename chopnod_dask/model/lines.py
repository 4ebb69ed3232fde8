"""A detector's rows and columns in an image, and the band that a bright star casts along one of them.

The lines run aslant if a pipeline has turned the image.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.beams import Offset
from ..core.box import Shape
from ..core.frame import Array
from ..imaging.noise import noise_of_steps
from ..imaging.robust import median, std_about_zero
from ..kernels.smooth import blur, dilate
from ..kernels.sums import sheared_sums
from .tuning import TUNING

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
        best, reach = self, TUNING.line_distortion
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


class StarBand(NamedTuple):
    """This is the disturbance that a bright star's beams give the lines in one direction."""

    direction: Direction
    errors: Array
    """This is the root mean square of the disturbance on each line."""

    def scaled(self, factor: float) -> StarBand:
        return self._replace(errors=factor * self.errors)


def find_star_band(image: Array, directions: Sequence[Direction], limit: float) -> StarBand | None:
    """Return the band of an image's brightest beam, if it passes the significance `limit`.

    The image has NaN for holes. `directions` are those of its edges.

    Crosstalk darkens the line on which a star lies, often in dots. Dark dots look just like the negative
    beams of sources one throw away, so a fit takes them out of its residual. The band is therefore sought in
    the data, as the one dark ray among all those through the star, which share its rings and wings.
    """
    seen = np.isfinite(image)
    noise = noise_of_steps(np.diff(image))
    image = np.nan_to_num(image - median(image))
    fine = blur(image, 1, 1)
    y, x = divmod(int(np.argmax(np.abs(fine))), fine.shape[1])
    strongest = TUNING.strongest_band * abs(fine[y, x])
    if not strongest > limit * noise:
        return None
    beams = (np.abs(fine) > strongest).astype(image.dtype)
    usable = seen & (blur(dilate(beams), 1, 2) == 0)
    darkness = np.sign(fine[y, x]) * (_mean(image, usable, 1, 2, 4, 8) - _mean(image, usable, 1))
    darkness = np.where(usable, darkness, np.nan)
    scatter = std_about_zero(darkness)
    if not scatter > 0:
        return None

    def score(direction: Direction) -> float:
        # Clipping keeps the negative beams of a few sources from making a band.
        ray = np.clip(direction.through(darkness, x, y) / scatter, -limit, limit)
        return float(np.nansum(ray) / np.sqrt(max(np.isfinite(ray).sum(), 1)))

    slopes = np.linspace(-1, 1, 32, endpoint=False).tolist()
    others = np.array([score(Direction(upright, slope)) for upright in (False, True) for slope in slopes])
    usual = np.median(others)
    best = max(
        (each.refined(score, max(image.shape)) if each.slope else each for each in directions), key=score
    )
    if score(best) - usual <= limit * std_about_zero(others - usual):
        return None
    share = np.sqrt(np.nanmean(best.through(darkness, x, y) ** 2)) / abs(fine[y, x])
    # Every beam may cast such a band, but no more of it counts than its lines show.
    peaks, squares = (best.gathered(each, phases=1)[0] for each in (np.abs(image), darkness**2))
    powers = np.nansum(squares, axis=1) / np.maximum(np.isfinite(squares).sum(axis=1), 1)
    shown = np.sqrt(np.maximum(powers - scatter**2, 0))
    return StarBand(best, np.minimum(share * np.fmax.reduce(peaks, axis=1, initial=0), shown))


def _mean(image: Array, usable: Array, *steps: int) -> Array:
    """Return the blurred image, to which only the usable pixels contribute."""
    weights = usable.astype(image.dtype)
    return blur(image * weights, *steps) / np.maximum(blur(weights, *steps), np.finfo(image.dtype).tiny)
