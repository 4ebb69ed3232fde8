"""The source in each aperture of one place, as the fitted sky shows it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ....core.box import Box
from ....core.frame import Array
from ....imaging.robust import quick_median
from ....kernels.patches import overlaps, weighted_sums
from ...images.residuals import FrameResidual
from ..pixel_sum import PixelSums, reordering_variance
from .planes import DIFFUSE, FITTED, Planes
from .tuning import KRIGING

_RADIUS_IN_SIGMAS = 2.5
"""The aperture's radius over the σ of the Gaussian that fills it. Observers choose about that for a star."""


class Source:
    """The fitted flux in each aperture, and two templates that stand for the shape of what the fit missed."""

    def __init__(self, planes: Planes, sums: PixelSums) -> None:
        sky = planes.read(None, (sums.box.top, sums.box.left), sums.box.shape)
        ring = np.sort(sky[FITTED][(sums.weights < 0).any(axis=0)])
        level = quick_median(ring, empty=0.0)
        rows, columns = (np.flatnonzero((sums.weights > 0).any(axis=(0, axis))) for axis in (2, 1))
        core = Box(int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1)
        inside = np.maximum(sums.weights[:, *core.slices], 0, dtype=np.float32)
        above = sky[FITTED][core.slices] - np.float32(level)
        self.box = core.placed_in(sums.box)
        """The box of the templates, which holds all apertures without their background."""
        self.areas, self.fluxes, diffuse = weighted_sums(
            inside, np.array([np.ones_like(above), above, sky[DIFFUSE][core.slices]])
        ).T
        """The apertures' areas, and their fluxes on the fitted sky above the median of its background."""
        self.diffuse = diffuse / self.areas
        """The mean of the diffuse sky in each aperture."""
        self.templates = np.maximum(above, 0) * (inside > 0), _filling(inside)
        """What the fit has found in each aperture, and a Gaussian that fills it."""
        self._ring = ring
        self._inside = inside

    def on_clouds(self, weights: Array, corner: tuple[int, int]) -> Array:
        """Return the sums of weights that start at a corner, over wide Gaussians around each aperture.

        The result has the shape (apertures, clouds).
        """
        widths = np.multiply.outer(np.sqrt(self.areas / math.pi), KRIGING.cloud_widths)[..., None]
        profiles = []
        for axis, first in enumerate((self.box.top, self.box.left)):
            shares = self._inside.sum(axis=2 - axis, dtype=float)
            centres = first + (shares * np.arange(shares.shape[1])).sum(axis=1) / self.areas
            distances = corner[axis] + np.arange(weights.shape[1 + axis]) - centres[:, None, None]
            profiles.append(np.exp(-((distances / widths) ** 2) / 2))
        return np.asarray((profiles[0] @ weights * profiles[1]).sum(axis=2))

    def median_variances(self, pixel_errors: Array) -> Array:
        """Return the variance of the background's median, where few of its pixels lie near that."""
        count = len(self._ring)
        if not count:
            return np.zeros(len(self.areas))
        spread = float(self._ring[3 * count // 4] - self._ring[count // 4])
        return np.asarray(self.areas**2 * reordering_variance(spread, count, pixel_errors))

    def overlap_variances(self, frames: Sequence[FrameResidual]) -> Array:
        """Return the mean variance of the fluxes from an error in the length of each frame's throw.

        Where a source overlaps its own beams, a longer throw looks just like a brighter source. The fit takes
        the one for the other, so the residuals show nothing of it.
        """
        roots = np.sqrt(self.templates[0])
        whole = np.maximum(overlaps(roots, roots, 0, 0), np.finfo(float).tiny)
        total = np.zeros(len(roots))
        for frame in frames:
            pattern = frame.optics.pattern
            if pattern.has_throw:
                dx, dy = pattern.chop
                error = math.hypot(
                    KRIGING.shift_per_gain * frame.gain_error, KRIGING.flawed_shift * frame.is_flawed
                )
                total += (
                    error / math.hypot(dx, dy) * overlaps(roots, roots, round(dy), round(dx)) / whole
                ) ** 2
        return np.asarray(total * self.fluxes**2 / len(frames))


def _filling(inside: Array) -> Array:
    """Return Gaussians with the centres and shapes of the apertures, which are cut off at their edges."""
    shares = inside / inside.sum(axis=(1, 2), keepdims=True, dtype=float)

    def mean(values: Array) -> Array:
        return np.asarray((shares * values).sum(axis=(1, 2), keepdims=True))

    y, x = (places - mean(places) for places in np.ogrid[: inside.shape[1], : inside.shape[2]])
    # A pixel has a variance of 1/12, and an even disc a standard deviation of half its radius.
    yy, xx, xy = mean(y * y) + 1 / 12, mean(x * x) + 1 / 12, mean(x * y)
    scale = (_RADIUS_IN_SIGMAS / 2) ** 2 / (2 * (xx * yy - xy**2))
    return np.asarray(np.exp(scale * (2 * xy * x * y - xx * y * y - yy * x * x)) * (inside > 0), np.float32)
