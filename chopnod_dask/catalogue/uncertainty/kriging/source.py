"""The source in each aperture of some places, as the fitted sky shows it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.frame import Array
from ....kernels.patches import convolved, overlaps, weighted_sums
from ....model.optics import Aberration
from ...images.residuals import FrameResidual
from ..pixel_sum import reordering_variance
from .planes import FITTED, NOISE, Planes
from .tuning import KRIGING

_LEAST_UNCANCELLED = 0.01
"""The least share of a source that its own beams are taken to leave, which keeps its error finite."""
_RADIUS_IN_SIGMAS = 2.5
"""The aperture's radius over the σ of the Gaussian that fills it. Observers choose about that for a star."""


class Source(NamedTuple):
    """The fitted flux in each aperture, and two templates that stand for the shape of what the fit missed.

    All arrays but `corners` have a row for each aperture of each place, one place after another.
    """

    corners: Array
    """The top row and the left column of each place's window."""
    margin: int
    """The width of a rim of the windows that no aperture reaches. `inside` and the templates lack it."""
    weights: Array
    """The apertures with their background, whose pixels count by their nearness to its median."""
    inside: Array
    """The apertures without their background."""
    areas: Array
    fluxes: Array
    """The fluxes on the fitted sky, above the median of its background."""
    found: Array
    """The template of what the fit has found in each aperture."""
    filling: Array
    """The template of a Gaussian that fills each aperture."""
    ring_counts: Array
    ring_spreads: Array
    """The interquartile range of the fitted sky in the background's `ring_counts` pixels."""

    @classmethod
    def of(cls, planes: Planes, weights: Array, corners: Array, margin: int) -> Source:
        """Return the sources under weights of the shape (places, apertures, rows, columns)."""
        places, apertures, rows, columns = weights.shape
        fitted, noise = planes.read("sky", corners, weights.shape)[[FITTED, NOISE]]
        in_ring = np.asarray((weights < 0).any(axis=1))
        counts = in_ring.sum(axis=(1, 2))
        rings = np.sort(np.where(in_ring, fitted, np.inf).reshape(places, -1))
        ranks = [(counts - 1) // 2, counts // 2, counts // 4, 3 * counts // 4]
        below, above, low, high = np.where(counts > 0, rings[np.arange(places), ranks], 0)
        excess = fitted - ((below + above) / 2)[:, None, None]
        core = ..., slice(margin, rows - margin), slice(margin, columns - margin)
        stack = weights.astype(np.float32, order="C")
        inside = np.maximum(stack[core], 0).reshape(-1, *excess[core].shape[1:])
        _weigh_ring(stack, in_ring, excess, noise + KRIGING.ring_width * (high - low)[:, None, None])
        areas, fluxes = weighted_sums(inside, np.array([np.ones_like(excess[core]), excess[core]]))
        found = np.maximum(excess[core], 0).repeat(apertures, axis=0) * (inside > 0)
        ring = counts.repeat(apertures), (high - low).repeat(apertures)
        stack = stack.reshape(-1, rows, columns)
        return cls(corners, margin, stack, inside, areas, fluxes, found, _filling(inside), *ring)

    def rows_of(self, places: Array) -> Array:
        """Return the rows that belong to these places."""
        return np.asarray(np.arange(len(self.areas)).reshape(len(self.corners), -1)[places].ravel())

    def on_templates(self, weights: Array, taps: Array, offset: tuple[int, int]) -> Array:
        """Return the sums of filtered weights, which start at an offset, over both templates."""
        # The templates are the smaller, so the filter is applied to them, the other way round.
        extra, backwards = taps.shape[1] - 1, taps[:, ::-1].copy()
        down, across = (self.margin - extra - each for each in offset)
        sides = zip((down, across), weights.shape[1:], self.inside.shape[1:], strict=True)
        if not all(-side - extra < start < window for start, window, side in sides):
            return np.zeros((2, len(weights)))
        filtered = (convolved(template, backwards) for template in (self.found, self.filling))
        return np.array([overlaps(weights, template, down, across) for template in filtered])

    def on_clouds(self, rows: Array, weights: Array, offset: tuple[int, int]) -> Array:
        """Return the sums of some rows' weights over wide Gaussians around their apertures.

        The weights start at an offset from the windows. The result has the shape (rows, clouds).
        """
        areas, inside = self.areas[rows], self.inside[rows].astype(float)
        widths = np.multiply.outer(np.sqrt(areas / math.pi), KRIGING.cloud_widths)[..., None]
        profiles = []
        for axis in range(2):
            shares = inside.sum(axis=2 - axis)
            centres = self.margin + (shares * np.arange(shares.shape[1])).sum(axis=1) / areas
            distances = offset[axis] + np.arange(weights.shape[1 + axis]) - centres[:, None, None]
            profiles.append(np.exp(-((distances / widths) ** 2) / 2))
        return np.asarray((profiles[0] @ weights * profiles[1]).sum(axis=2))

    def median_variances(self, pixel_errors: Array) -> Array:
        """Return the variance of the background's median, where few of its pixels lie near that."""
        counts = np.maximum(self.ring_counts, 1)
        variances = reordering_variance(self.ring_spreads, counts, pixel_errors)
        return np.asarray(KRIGING.median_share * self.areas**2 * variances)

    def overlap_variances(self, frames: Sequence[FrameResidual]) -> Array:
        """Return the mean variance of the fluxes from errors in each frame's throw and gains.

        Where a source overlaps its own beams, a longer throw or weaker beams look just like a brighter
        source. The fit takes the one for the other, so the residuals show nothing of it.
        """
        roots = np.sqrt(self.found)
        whole = np.maximum(overlaps(roots, roots, 0, 0), np.finfo(float).tiny)
        total = np.zeros(len(roots))
        for frame in frames:
            pattern = frame.optics.pattern
            if pattern.has_throw:
                dx, dy = pattern.chop
                # A shift that the fit has found may be no more than that trade.
                flaws = [each for each in frame.optics.aberrations if each != Aberration()]
                error = max((math.hypot(KRIGING.flawed_shift, each.dx, each.dy) for each in flaws), default=0)
                overlap = overlaps(roots, roots, round(dy), round(dx)) / whole
                # The beams cancel the share `overlap` of the source, so their gain counts against the rest.
                of_gain = KRIGING.hidden_gain * frame.gain_error / np.maximum(1 - overlap, _LEAST_UNCANCELLED)
                total += overlap**2 * ((error / math.hypot(dx, dy)) ** 2 + of_gain**2)
        return np.asarray(total * self.fluxes**2 / len(frames))


def _weigh_ring(weights: Array, in_ring: Array, excess: Array, widths: Array) -> None:
    """Move the ring's even weights, in place, onto the pixels whose `excess` over its median is small.

    A median follows the errors of those pixels alone. A neighbour's light in the ring does not count.
    """
    nearness = in_ring / (1 + (excess / np.where(widths > 0, widths, np.inf)) ** 2)
    counts, totals = (each.sum(axis=(1, 2), keepdims=True) for each in (in_ring, nearness))
    change = nearness * (counts / np.where(counts > 0, totals, 1)).astype(np.float32) - in_ring
    weights += weights.min(axis=(2, 3), keepdims=True) * change[:, None]


def _filling(inside: Array) -> Array:
    """Return Gaussians with the centres and shapes of the apertures, which are cut off at their edges."""
    shares = inside.astype(float)
    down, across = shares.sum(axis=2, keepdims=True), shares.sum(axis=1, keepdims=True)
    areas = down.sum(axis=1, keepdims=True)

    def mean(weighted: Array) -> Array:
        return np.asarray(weighted.sum(axis=(1, 2), keepdims=True) / areas)

    rows, columns = np.ogrid[: inside.shape[1], : inside.shape[2]]
    y, x = rows - mean(down * rows), columns - mean(across * columns)
    # A pixel has a variance of 1/12, and an even disc a standard deviation of half its radius.
    yy, xx, xy = mean(down * y * y) + 1 / 12, mean(across * x * x) + 1 / 12, mean(shares * x * y)
    scale = (_RADIUS_IN_SIGMAS / 2) ** 2 / (2 * (xx * yy - xy**2))
    exponents = 2 * scale * xy * x * y - scale * xx * y * y - scale * yy * x * x
    return np.asarray(np.exp(exponents, dtype=np.float32) * (inside > 0))
