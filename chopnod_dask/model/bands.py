"""This module finds the band that a bright star casts along its row or column of the detector.

Crosstalk darkens the line on which a star lies, often in dots. Dark dots look just like the negative beams of
sources one throw away, so a fit takes them out of its residual. The band is therefore sought in the data. It
shows as the one dark ray among all those through the brightest star, which share that star's rings and wings.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.frame import Array
from ..imaging.noise import noise_of_steps
from ..imaging.robust import median, std_about_zero
from ..kernels.smooth import blur, dilate
from .lines import Direction
from .pilot_tuning import PILOT_TUNING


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
    """
    seen = np.isfinite(image)
    noise = noise_of_steps(np.diff(image))
    image = np.nan_to_num(image - median(image))
    fine = blur(image, 1, 1)
    y, x = divmod(int(np.argmax(np.abs(fine))), fine.shape[1])
    strongest = PILOT_TUNING.strongest_band * abs(fine[y, x])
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
