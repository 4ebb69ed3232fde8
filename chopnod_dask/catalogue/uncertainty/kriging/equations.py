"""The values that an aperture gives when it is moved over the residuals, and their covariances.

Each value is a weighted sum wᵀ(f − Au) of one frame or unchopped map. So it sees the fit's error through the
weights Aᵀw, which are one patch of sky for each beam. The noise and the fit's error are both sums of
independent components on the levels of the fit's pyramid. The covariance of two values is therefore a sum,
over the levels, of the inner products of their patches there.

All apertures of several places are handled together. They are the first axis of every array, and never mix.
No sum may take its order from the length of that axis, lest a flux depend on which others are measured.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ....core.frame import Array
from ....kernels.patches import CELL, cell_sums, convolved, level_products, overlaps, weighted_sums
from ....model.optics import Optics, operator_for
from ....model.scales import SMOOTH_LEVEL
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
_STAR_LEVELS = 1.0, 1.0
"""The sizes of an error that is no wider than a star, on the levels from cells of 4 pixels up."""
_MISMATCH_LEVELS = np.array([0.0, 0.0, 1.0, 1.0, 1.0])
"""The variances of a map's mismatch to the sky, on the levels from 1 up. Its beam leaves no finer one."""


class Beams(NamedTuple):
    """How a frame or a map sees the sky, and how wrong that may be."""

    filters: Sequence[tuple[Point, Array]]
    """Each beam's separable filter, as the offset of its first tap and its taps down and across."""
    gain_errors: Array
    """The errors of the beams' gains, with a row for each beam and a column for each independent cause."""


class _SkyView(NamedTuple):
    """What some weights see of the sky through all beams."""

    patches: Sequence[Array]
    """The weights on the sky for each beam."""
    offsets: list[Point]
    """Where each patch starts, from the corner of its place's window."""
    cells: list[Array]
    """Each patch times the three scales of the fit's error, as `cell_sums` gives it."""
    templates: Array
    """The sum over each of the source's two templates, with the shape (2, apertures)."""
    gain_effects: Array
    """What each cause of an error in the gains adds, with the shape (apertures, causes)."""


class _Row(NamedTuple):
    """What the apertures give at one point of a frame or map. They lack weights where data are too few."""

    has_data: Array
    """Whether any aperture of the same place has weights."""
    values: Array
    variances: Array
    """The variance by which the noise's spectrum is scaled there."""
    weights: Array
    white: Array
    """The weights times the noise that each pixel has for itself."""
    corners: Array
    sky: _SkyView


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
    """The covariance from the error of the sky off the data, and of that under the displaced beams."""


class Equations:
    """The values of some places, whose apertures are moved to the same points of some frames or maps."""

    def __init__(self, planes: Planes, source: Source, points: Points) -> None:
        self._planes = planes
        self._source = source
        self._weights = source.weights
        self._target = self._sky_view(
            [self._weights], (0, 0), Beams([((0, 0), np.ones(1))], np.zeros((1, 0)))
        )
        self._rows = {image: self._measure(image, own) for image, own in points.items()}

    def counts(self) -> Array:
        """Return the number of points on the frames at which each aperture's place has data."""
        frames = [rows for image, rows in self._rows.items() if isinstance(image, FrameResidual)]
        return np.asarray(np.sum([row.has_data for rows in frames for row in rows], axis=0))

    def system(self, throws: float) -> System:
        """Return the system of all values, for a sky that so many different throws have seen."""
        rows = [row for own in self._rows.values() for row in own]
        noise = np.zeros((len(self._weights), 1 + len(rows), 1 + len(rows)))
        start = 1
        for image, own in self._rows.items():
            noise[:, start : start + len(own), start : start + len(own)] = _noise_covariance(image, own)
            start += len(own)

        views = [self._target, *(row.sky for row in rows)]
        offsets = np.array([offset for view in views for offset in view.offsets])
        corners = (self._source.corners + offsets[:, None]) // CELL
        compact, outside, diffuse = (
            _sky_covariance(views, corners, plane, errors)
            for plane, errors in [
                (COMPACT, _STAR_LEVELS),
                (OUTSIDE, _STAR_LEVELS),
                (DIFFUSE, KRIGING.diffuse_errors),
            ]
        )
        diffuse *= (throws**-KRIGING.throws_power + self._lost_share() ** 2)[:, None, None]
        return System(
            values=np.stack([row.values for row in rows], axis=1),
            responses=_responses(views, noise),
            noise=noise,
            sky=KRIGING.compact_error**2 * compact + diffuse,
            outside=KRIGING.outside_error**2 * outside,
        )

    def cloud_covariance(self, chosen: Array) -> Array:
        """Return some apertures' covariance under clouds, which each give the target a variance of 1."""
        views = [self._target, *(row.sky for rows in self._rows.values() for row in rows)]
        sums = [
            sum(map(partial(self._source.on_clouds, chosen), view.patches, view.offsets)) for view in views
        ]
        responses = np.stack(sums, axis=1)
        # A ring-shaped region may hold nearly nothing of a cloud above its background.
        responses /= np.maximum(responses[:, :1], _LEAST_CLOUD * self._source.areas[chosen, None, None])
        return np.asarray(responses @ responses.swapaxes(1, 2))

    def _lost_share(self) -> Array:
        """Return the share of the diffuse error that comes from the backgrounds, and that no throw lessens.

        It nears 1 where the frames' smooth backgrounds are strong enough to have taken the sky.
        """
        total, count = np.zeros((2, len(self._weights)))
        for image, rows in self._rows.items():
            if isinstance(image, FrameResidual):
                has_data = np.array([row.has_data for row in rows])
                nearest = np.array([row.variances for row in rows])[
                    has_data.argmax(axis=0), np.arange(len(total))
                ]
                total += image.level_variances[SMOOTH_LEVEL:].sum() * nearest * has_data.any(axis=0)
                count += has_data.any(axis=0)
        reach = KRIGING.background_reach * np.sqrt(total / np.maximum(count, 1))
        return np.asarray(reach / np.maximum(reach + self._source.diffuse, np.finfo(float).tiny))

    def _measure(self, image: Residual, points: Sequence[Point]) -> list[_Row]:
        """Return the rows of the apertures moved to each point of a frame or a map."""
        source, beams = self._source, _beams_of(image)
        uncut = [convolved(self._weights, taps) for _, taps in beams.filters]
        rows = []
        for point in points:
            corners = source.corners + point
            planes = self._planes.read(image, corners, self._weights.shape)
            core = self._planes.read(image, corners + source.margin, source.inside.shape)
            cover, variances = weighted_sums(source.inside, core[VALID : VARIANCE + 1])
            weights, filtered, has_data = self._weights, uncut, np.ones(len(cover), bool)
            cut = np.flatnonzero(~planes[VALID].all(axis=(1, 2)))
            if len(cut):
                own = source.rows_of(cut)
                weights, filtered = weights.copy(), [each.copy() for each in uncut]
                weights[own] = left = _cut_weights(source.at(cut), planes[VALID, cut], cover[own])
                has_data[own] = left.reshape(len(cut), -1).any(axis=1).repeat(len(own) // len(cut))
                for patches, (_, taps) in zip(filtered, beams.filters, strict=True):
                    patches[own] = convolved(left, taps)
            row = _Row(
                has_data=has_data,
                values=weighted_sums(weights, planes[RESIDUAL, None])[0],
                variances=variances / np.where(cover > 0, cover, 1),
                weights=weights,
                white=_times(weights, planes[WHITE]),
                corners=corners,
                sky=self._sky_view(filtered, point, beams),
            )
            rows.append(row)
        return rows

    def _sky_view(self, filtered: Sequence[Array], point: Point, beams: Beams) -> _SkyView:
        """Return what the weights at a point see of the sky, given them under each beam's filter."""
        source = self._source
        offsets = [(point[0] + down, point[1] + across) for (down, across), _ in beams.filters]
        cells = []
        templates = np.zeros((2, len(self._weights)))
        gain_effects = np.zeros((len(self._weights), beams.gain_errors.shape[1]))
        for weights, offset, gain_errors in zip(filtered, offsets, beams.gain_errors, strict=True):
            corners = source.corners + offset
            sky = self._planes.read(None, corners, weights.shape)
            gain_effects += weighted_sums(weights, sky[FITTED, None]).T * gain_errors
            cells.append(cell_sums(weights, corners, sky[COMPACT : DIFFUSE + 1]))
            for total, template in zip(templates, (source.found, source.filling), strict=True):
                total += overlaps(weights, template, source.margin - offset[0], source.margin - offset[1])
        return _SkyView(filtered, offsets, cells, templates, gain_effects)


def _cut_weights(source: Source, valid: Array, cover: Array) -> Array:
    """Return the weights on the `valid` pixels, where the background again makes their sum zero."""
    inside = np.maximum(source.weights, 0)
    ring = inside - source.weights
    ring_cover, whole = weighted_sums(ring, np.array([valid, np.ones_like(valid)]))
    enough = (cover > _LEAST_COVER * source.areas) & (ring_cover >= _LEAST_COVER * whole)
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
    return Beams(filters, KRIGING.gain_factor * gain_error * causes)


def _responses(views: Sequence[_SkyView], noise: Array) -> Array:
    """Return what each view gives on the fitted source plus a faint one that fills the aperture."""
    fitted, filling = np.stack([view.templates for view in views], axis=2)
    variances = np.einsum("kii->ki", noise)
    # The positive beam has the weight 2, and no value that is missing may count.
    least = variances.min(axis=1, where=variances > 0, initial=np.inf)
    errors = np.sqrt(np.minimum(least, variances.max(axis=1))) / 2
    return np.asarray(fitted + (KRIGING.missed_flux * errors / filling[:, 0])[:, None] * filling)


def _noise_covariance(image: Residual, rows: Sequence[_Row]) -> Array:
    """Return the covariance of one frame's or map's values from its noise and the errors of its gains."""
    corners = [row.corners for row in rows]
    # The finest level is among the noise that each pixel has for itself.
    levels = image.level_variances[1:] if isinstance(image, FrameResidual) else _MISMATCH_LEVELS
    covariance = level_products([row.weights for row in rows], corners, np.r_[0, levels])
    errors = np.sqrt(np.stack([row.variances for row in rows], axis=1))
    covariance *= errors[:, :, None] * errors[:, None]
    covariance += level_products([row.white for row in rows], corners, np.ones(1))
    effects = np.stack([row.sky.gain_effects for row in rows], axis=1)
    if isinstance(image, MapResidual):
        levels = image.level_error * np.stack([row.weights.sum(axis=(1, 2)) for row in rows], axis=1)
        effects = np.dstack([effects, levels])
    return np.asarray(covariance + effects @ effects.swapaxes(1, 2))


def _sky_covariance(views: Sequence[_SkyView], corners: Array, plane: int, errors: Sequence[float]) -> Array:
    """Return the views' covariance from one plane, given their cells' corners and the error on each level."""
    cells = [each[plane - COMPACT] for view in views for each in view.cells]
    firsts = np.cumsum([0, *(len(view.cells) for view in views[:-1])])
    of_beams = level_products(cells, corners, np.square(errors))
    return np.asarray(np.add.reduceat(np.add.reduceat(of_beams, firsts, 1), firsts, 2))
