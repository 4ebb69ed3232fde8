"""The values that an aperture gives when it is moved over the residuals, and their covariances.

Each value is a weighted sum wᵀ(f − Au) of one frame or unchopped map. So it sees the fit's error through the
weights Aᵀw, which are one patch of sky for each beam. The noise and the fit's error are both sums of
independent components on the levels of the fit's pyramid. The covariance of two values is therefore a sum,
over the levels, of the inner products of their patches there.

All apertures of one place are handled together. They are the first axis of every array, and never mix.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....core.frame import Array
from ....kernels.patches import CELL, cell_sums, convolved, level_products, overlaps, weighted_sums
from ....model.optics import Optics, operator_for
from ....model.scales import SMOOTH_LEVEL
from ...images.residuals import FrameResidual, MapResidual, Residual
from ..pixel_sum import PixelSums
from .planes import COMPACT, DIFFUSE, FITTED, OUTSIDE, RESIDUAL, VALID, VARIANCE, WHITE, Planes
from .source import Source
from .tuning import KRIGING

Point = tuple[int, int]
"""A number of rows and of columns."""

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
    corners: list[Point]
    cells: list[Array]
    """Each patch times the three scales of the fit's error, as `cell_sums` gives it."""
    templates: Array
    """The sum over each of the source's two templates, with the shape (apertures, 2)."""
    gain_effects: Array
    """What each cause of an error in the gains adds, with the shape (apertures, causes)."""


class _Row(NamedTuple):
    """What the apertures give at one place on one frame or map."""

    values: Array
    variances: Array
    """The variance by which the noise's spectrum is scaled there."""
    weights: Array
    white: Array
    """The weights times the noise that each pixel has for itself."""
    corner: Point
    sky: _SkyView


class System(NamedTuple):
    """The values y of one place, with their model. In all but `values`, the target comes before them."""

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
    """The values of one place on some frames or maps, to which more points can be added."""

    def __init__(self, planes: Planes, sums: PixelSums, source: Source) -> None:
        self._planes = planes
        self._source = source
        self._corner = sums.box.top, sums.box.left
        self._weights = sums.weights.astype(np.float32)
        self._inside = np.maximum(self._weights, 0)
        self._ring = self._inside - self._weights
        self._rows: dict[Residual, dict[Point, _Row | None]] = {}
        self._filtered: dict[Residual, list[Array]] = {}
        self._target = self._sky_view(
            [self._weights], self._corner, Beams([((0, 0), np.ones(1))], np.zeros((1, 0)))
        )

    def add(self, image: Residual, points: Sequence[Point]) -> int:
        """Measure a frame or a map at those of the points that are new, and return how many have data."""
        rows = self._rows.setdefault(image, {})
        new = {point: self._row(image, point) for point in points if point not in rows}
        rows |= new
        return sum(row is not None for row in new.values())

    def system(self, throws: float) -> System:
        """Return the system of all values so far, for a sky that so many different throws have seen."""
        images = {image: list(filter(None, rows.values())) for image, rows in self._rows.items()}
        images = {image: rows for image, rows in images.items() if rows}
        rows = [row for own in images.values() for row in own]
        noise = np.zeros((len(self._weights), 1 + len(rows), 1 + len(rows)))
        start = 1
        for image, own in images.items():
            noise[:, start : start + len(own), start : start + len(own)] = _noise_covariance(image, own)
            start += len(own)

        views = [self._target, *(row.sky for row in rows)]
        compact, outside, diffuse = (
            _sky_covariance(views, [each[plane - COMPACT] for view in views for each in view.cells], errors)
            for plane, errors in [
                (COMPACT, _STAR_LEVELS),
                (OUTSIDE, _STAR_LEVELS),
                (DIFFUSE, KRIGING.diffuse_errors),
            ]
        )
        diffuse *= (throws**-KRIGING.throws_power + self._lost_share(images) ** 2)[:, None, None]
        return System(
            values=np.array([row.values for row in rows]).T,
            responses=_responses(views, noise),
            noise=noise,
            sky=KRIGING.compact_error**2 * compact + diffuse,
            outside=KRIGING.outside_error**2 * outside,
        )

    def cloud_covariance(self) -> Array:
        """Return the covariance under clouds on the source, which each give the target a variance of 1."""
        views = [self._target, *(row.sky for rows in self._rows.values() for row in rows.values() if row)]
        sums = [sum(map(self._source.on_clouds, view.patches, view.corners)) for view in views]
        responses = np.stack(sums, axis=1)
        # A ring-shaped region may hold nearly nothing of a cloud above its background.
        responses /= np.maximum(responses[:, :1], _LEAST_CLOUD * self._source.areas[:, None, None])
        return np.asarray(responses @ responses.swapaxes(1, 2))

    def _lost_share(self, images: dict[Residual, list[_Row]]) -> Array:
        """Return the share of the diffuse error that comes from the backgrounds, and that no throw lessens.

        It nears 1 where the frames' smooth backgrounds are strong enough to have taken the sky.
        """
        variances = [
            image.level_variances[SMOOTH_LEVEL:].sum() * rows[0].variances
            for image, rows in images.items()
            if isinstance(image, FrameResidual)
        ]
        reach = KRIGING.background_reach * np.sqrt(sum(variances) / len(variances))
        return np.asarray(reach / np.maximum(reach + self._source.diffuse, np.finfo(float).tiny))

    def _row(self, image: Residual, point: Point) -> _Row | None:
        """Return the row of the apertures moved to a point, or None if too little of them has data there."""
        corner = self._corner[0] + point[0], self._corner[1] + point[1]
        planes = self._planes.read(image, corner, self._weights.shape)
        beams = _beams_of(image)
        cover, variances = weighted_sums(self._inside, planes[VALID : VARIANCE + 1]).T
        if planes[VALID].all():
            weights = self._weights
            if image not in self._filtered:
                self._filtered[image] = [convolved(weights, taps) for _, taps in beams.filters]
            filtered = self._filtered[image]
        else:
            weights = self._cut_weights(planes[VALID], cover)
            if not weights.any():
                return None
            filtered = [convolved(weights, taps) for _, taps in beams.filters]
        return _Row(
            values=weighted_sums(weights, planes[RESIDUAL, None])[:, 0],
            variances=variances / np.where(cover > 0, cover, 1),
            weights=weights,
            white=weights * planes[WHITE],
            corner=corner,
            sky=self._sky_view(filtered, corner, beams),
        )

    def _cut_weights(self, valid: Array, cover: Array) -> Array:
        """Return the weights on the `valid` pixels, where the background again makes their sum zero."""
        area = self._source.areas
        ring_cover, whole = weighted_sums(self._ring, np.array([valid, np.ones_like(valid)])).T
        enough = (cover > _LEAST_COVER * area) & (ring_cover >= _LEAST_COVER * whole)
        balance = (cover / np.where(ring_cover > 0, ring_cover, 1)).astype(np.float32)
        return np.asarray(
            (self._inside - balance[:, None, None] * self._ring) * valid * enough[:, None, None]
        )

    def _sky_view(self, filtered: Sequence[Array], origin: Point, beams: Beams) -> _SkyView:
        """Return what weights that start at `origin` see of the sky, given them under each beam's filter."""
        cells, corners, fluxes = [], [], []
        templates = np.zeros((len(self._weights), 2))
        for weights, ((down, across), _) in zip(filtered, beams.filters, strict=True):
            corner = origin[0] + down, origin[1] + across
            sky = self._planes.read(None, corner, weights.shape)
            fluxes.append(weighted_sums(weights, sky[FITTED, None])[:, 0])
            cells.append(cell_sums(weights, corner, sky[COMPACT : DIFFUSE + 1]))
            corners.append(corner)
            move = self._source.box.top - corner[0], self._source.box.left - corner[1]
            for number, template in enumerate(self._source.templates):
                templates[:, number] += overlaps(weights, template, *move)
        return _SkyView(filtered, corners, cells, templates, np.transpose(fluxes) @ beams.gain_errors)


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
    fitted, filling = np.array([view.templates for view in views]).T
    variances = np.einsum("kii->ki", noise)
    # The positive beam has the weight 2, and no value that is missing may count.
    errors = np.sqrt(variances.min(axis=1, where=variances > 0, initial=variances.max())) / 2
    return np.asarray(fitted + (KRIGING.missed_flux * errors / filling[:, 0])[:, None] * filling)


def _noise_covariance(image: Residual, rows: Sequence[_Row]) -> Array:
    """Return the covariance of one frame's or map's values from its noise and the errors of its gains."""
    corners = [row.corner for row in rows]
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


def _sky_covariance(views: Sequence[_SkyView], cells: Sequence[Array], errors: Sequence[float]) -> Array:
    """Return the covariance of these views, given all their beams' cells and the error on each level."""
    corners = [(top // CELL, left // CELL) for view in views for top, left in view.corners]
    firsts = np.cumsum([0, *(len(view.corners) for view in views[:-1])])
    of_beams = level_products(cells, corners, np.square(errors))
    return np.asarray(np.add.reduceat(np.add.reduceat(of_beams, firsts, 1), firsts, 2))
