"""The values that an aperture gives when it is moved over the residuals, and their covariances.

Each value is a weighted sum wᵀ(f − Au) of one frame or unchopped map. So it sees the fit's error through the
weights Aᵀw, which are one patch of sky for each beam. The noise and the fit's error are both sums of
independent components on the levels of the fit's pyramid. The covariance of two values is therefore a sum,
over the levels, of the inner products of their patches there. The fit's error has no level finer than cells.

All apertures of several places are handled together. They are the first axis of every array, and never mix.
No sum may take its order from the length of that axis, lest a flux depend on which others are measured.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from ....core.frame import Array
from ....kernels.patches import CELL, cell_sums, convolved, level_products, overlaps, reduced, weighted_sums
from ....model.optics import Optics, operator_for
from ...images.residuals import FrameResidual, MapResidual, Residual
from .planes import COMPACT, DIFFUSE, FITTED, OUTSIDE, RESIDUAL, VALID, VARIANCE, WHITE, Planes
from .source import Source
from .tuning import KRIGING

Point = tuple[int, int]
"""A number of rows and of columns."""
Points = dict[Residual, list[Point]]
"""The points to which the apertures are moved on each frame or map."""

_LEAST_COVER = 0.2
"""The share of a moved aperture, and of its background, that must have data."""
_LEAST_CLOUD = 0.1
"""The least mean, over its peak, that a cloud is taken to have in an aperture."""
_MISMATCH_LEVELS = np.array([0.0, 0.0, 1.0, 1.0, 1.0])
"""The variances of a map's mismatch to the sky, on the levels from 1 up. Its beam leaves no finer one."""


class Beams(NamedTuple):
    """How a frame or a map sees the sky, and how wrong that may be."""

    filters: Sequence[tuple[Point, Array]]
    """Each beam's separable filter, as the offset of its first tap and its taps down and across."""
    gain_errors: Array
    """The errors of the beams' gains, with a row for each beam and a column for each independent cause."""


class _Patch(NamedTuple):
    """How the target, or one value through one beam, sees the sky: as these weights under a filter."""

    weights: Array
    taps: Array
    offset: Point
    """Where the filtered weights start, from the corner of their place's window."""


class _Row(NamedTuple):
    """What the apertures give at one point of a frame or map. They lack weights where data are too few."""

    point: Point
    values: Array
    variances: Array
    """The variance by which the noise's spectrum is scaled there."""
    white: Array
    """The variance that each pixel of each place has for itself."""
    weights: Array


class System(NamedTuple):
    """The values y of each aperture, with their model. In all but `values`, the target comes before them."""

    values: Array
    responses: Array
    """The response to the source."""
    noise: Array
    """The covariance from the noise and the errors of the gains."""
    sky: Array
    """The covariance from the compact and the diffuse error of the fitted sky."""
    outside: Array
    """The covariance from the error of the sky off the data."""


class Equations:
    """The values of some places, whose apertures are moved to the same points of some frames or maps."""

    def __init__(self, planes: Planes, source: Source, points: Points) -> None:
        self._planes = planes
        self._source = source
        self._rows = {image: [self._measure(image, point) for point in own] for image, own in points.items()}
        seen = [[_Patch(source.weights, np.ones((2, 1), np.float32), (0, 0))]]
        for image, rows in self._rows.items():
            filters = _beams_of(image).filters
            for row in rows:
                y, x = row.point
                seen.append([_Patch(row.weights, taps, (y + dy, x + dx)) for (dy, dx), taps in filters])
        self._patches = list(chain(*seen))
        self._firsts = np.cumsum([0, *map(len, seen[:-1])])
        """The number of the first patch of the target, and of each value."""

    def system(self, throws: float) -> System:
        """Return the system of all values, for a sky that so many different throws have seen."""
        source, patches, firsts = self._source, self._patches, self._firsts
        corners = source.corners + np.array([patch.offset for patch in patches])[:, None]
        cells = cell_sums([patch.weights for patch in patches], [patch.taps for patch in patches], corners)
        corners = corners // CELL
        scales = self._planes.read("cells", corners.reshape(-1, 2), cells.shape)
        stack = cells.reshape(-1, *cells.shape[2:])

        def sky_covariance(plane: int, errors: Sequence[float]) -> Array:
            scaled = _times(stack, scales[plane]).reshape(cells.shape)
            of_patches = level_products(scaled, corners, np.square(errors))
            return np.asarray(np.add.reduceat(np.add.reduceat(of_patches, firsts, 1), firsts, 2))

        fitted = weighted_sums(stack, scales[FITTED, None]).reshape(len(patches), -1)
        noise = np.zeros((len(source.areas), len(firsts), len(firsts)))
        start = 1
        for image, rows in self._rows.items():
            own = slice(start, start + len(rows))
            beams = fitted[firsts[own, None] + np.arange(len(_beams_of(image).filters))]
            noise[:, own, own] = _noise_covariance(image, rows, source.corners, beams)
            start = own.stop
        diffuse = sky_covariance(DIFFUSE, KRIGING.diffuse_errors)
        diffuse *= np.maximum(throws**-KRIGING.throws_power, self._lost_share() ** 2)[:, None, None]
        return System(
            values=np.stack([row.values for row in chain(*self._rows.values())], axis=1),
            responses=self._responses(noise),
            noise=noise,
            sky=sky_covariance(COMPACT, [1.0]) + diffuse,
            outside=sky_covariance(OUTSIDE, [1.0]),
        )

    def cloud_covariance(self, chosen: Array) -> Array:
        """Return some apertures' covariance under clouds, which each give the target a variance of 1."""
        sums = [
            self._source.on_clouds(chosen, convolved(weights[chosen], taps), offset)
            for weights, taps, offset in self._patches
        ]
        responses = np.add.reduceat(sums, self._firsts).swapaxes(0, 1)
        # A ring-shaped region may hold nearly nothing of a cloud above its background.
        responses /= np.maximum(responses[:, :1], _LEAST_CLOUD * self._source.areas[chosen, None, None])
        return np.asarray(responses @ responses.swapaxes(1, 2))

    def _lost_share(self) -> Array:
        """Return the share of the diffuse error that comes from the backgrounds, and that no throw lessens.

        It nears 1 where the frames' smooth backgrounds are strong enough to have taken the sky.
        """
        source = self._source
        smooth = [
            image.smooth_variance * rows[0].variances
            for image, rows in self._rows.items()
            if isinstance(image, FrameResidual)
        ]
        counts = np.count_nonzero(smooth, axis=0)
        lost = KRIGING.background_reach * np.sqrt(sum(smooth) / np.maximum(counts, 1))
        middles = (source.corners + np.array(source.weights.shape[1:]) // 2) // CELL
        diffuse = self._planes.read("cells", middles, (1, 1))[DIFFUSE].repeat(len(lost) // len(middles))
        return np.asarray(lost / np.maximum(lost + diffuse, np.finfo(float).tiny))

    def _responses(self, noise: Array) -> Array:
        """Return what the target and the values give on the fitted source plus a faint one that fills it."""
        sums = [self._source.on_templates(*patch) for patch in self._patches]
        fitted, filling = np.add.reduceat(sums, self._firsts).transpose(1, 2, 0)
        variances = np.einsum("kii->ki", noise)
        # The positive beam has the weight 2, and no value that is missing may count.
        least = variances.min(axis=1, where=variances > 0, initial=np.inf)
        errors = np.sqrt(np.minimum(least, variances.max(axis=1))) / 2
        return np.asarray(fitted + (KRIGING.missed_flux * errors / filling[:, 0])[:, None] * filling)

    def _measure(self, image: Residual, point: Point) -> _Row:
        """Return the row of the apertures moved to one point of a frame or a map."""
        source, weights = self._source, self._source.weights
        planes = self._planes.read(image, source.corners + point, weights.shape)
        rows, columns = (slice(source.margin, source.margin + side) for side in source.inside.shape[1:])
        cover, variances = weighted_sums(source.inside, planes[VALID : VARIANCE + 1, :, rows, columns].copy())
        cut = np.flatnonzero(~planes[VALID].all(axis=(1, 2)))
        if len(cut):
            own, weights = source.rows_of(cut), weights.copy()
            weights[own] = _cut_weights(weights[own], planes[VALID, cut])
        (values,) = weighted_sums(weights, planes[RESIDUAL, None])
        return _Row(point, values, variances / np.where(cover > 0, cover, 1), planes[WHITE], weights)


def _cut_weights(weights: Array, valid: Array) -> Array:
    """Return the weights on the `valid` pixels, where the background again makes their sum zero."""
    inside = np.maximum(weights, 0)
    ring = inside - weights
    images = np.array([valid, np.ones_like(valid)])
    (cover, area), (ring_cover, whole) = weighted_sums(inside, images), weighted_sums(ring, images)
    enough = (cover > _LEAST_COVER * area) & (ring_cover >= _LEAST_COVER * whole)
    balance = (cover / np.where(ring_cover > 0, ring_cover, 1)).astype(np.float32)
    return np.asarray(_times(inside - balance[:, None, None] * ring, valid) * enough[:, None, None])


def _times(stack: Array, images: Array) -> Array:
    """Return each patch times the image of its place."""
    return np.asarray(
        (stack.reshape(len(images), -1, *stack.shape[1:]) * images[:, None]).reshape(stack.shape)
    )


def _beams_of(image: Residual) -> Beams:
    if isinstance(image, FrameResidual):
        return _frame_beams(image.optics, image.gain_error)
    reach = math.ceil(3.5 * image.width)
    taps = np.exp(-((np.arange(-reach, reach + 1) / image.width) ** 2) / 2)
    gaussian = np.array([taps / taps.sum()] * 2, np.float32)
    return Beams([((-reach, -reach), gaussian)], np.array([[image.scale_error]]))


@lru_cache(maxsize=512)
def _frame_beams(optics: Optics, gain_error: float) -> Beams:
    forward = operator_for(optics, "float32").forward
    filters = [
        ((down, across), np.ascontiguousarray(taps[:, :size]))
        for (down, across), taps, size in zip(
            forward.corners.tolist(), forward.taps, forward.sizes, strict=True
        )
    ]
    # Real displaced beams are weak together, and each has half of that variance for itself too.
    displaced = np.eye(len(filters))[:, 1:]
    causes = np.column_stack([displaced.sum(axis=1), displaced / math.sqrt(2)])
    return Beams(filters, gain_error * causes)


def _noise_covariance(image: Residual, rows: Sequence[_Row], corners: Array, beams: Array) -> Array:
    """Return the covariance of one frame's or map's values from its noise and the errors of its gains.

    `beams` holds what each beam adds to the values from the fitted sky, as (rows, beams, apertures).
    """
    moved = corners + np.array([row.point for row in rows])[:, None]
    # The finest level is among the noise that each pixel has for itself.
    levels = image.level_variances[1:] if isinstance(image, FrameResidual) else _MISMATCH_LEVELS
    covariance = level_products(*reduced([row.weights for row in rows], moved), levels)
    errors = np.sqrt(np.stack([row.variances for row in rows], axis=1))
    covariance *= errors[:, :, None] * errors[:, None]
    for i, row in enumerate(rows):
        scaled = _times(row.weights, row.white)
        for j, other in enumerate(rows[: i + 1]):
            down, across = other.point[0] - row.point[0], other.point[1] - row.point[1]
            covariance[:, i, j] += overlaps(scaled, other.weights, down, across)
            covariance[:, j, i] = covariance[:, i, j]
    effects = beams.transpose(2, 0, 1).copy() @ _beams_of(image).gain_errors
    if isinstance(image, MapResidual):
        levels = image.level_error * np.stack([row.weights.sum(axis=(1, 2)) for row in rows], axis=1)
        effects = np.dstack([effects, levels])
    return np.asarray(covariance + effects @ effects.swapaxes(1, 2))
