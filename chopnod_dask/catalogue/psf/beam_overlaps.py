"""Correcting the point fluxes of sources whose beams fall on each other, and adding the beams' errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import KDTree

from ...core.frame import Array
from ..images.maps import Maps
from ..images.residuals import FrameResidual
from ..targets.circles import box_around
from .results import Point
from .scene import Figure, FittedSource, Scene, part_of

_BEAM_REACH = 1.5
"""The distance, in FWHM, within which two beams overlap enough to matter."""
_MOST_SOURCES = 24
"""The number of sources that are solved for at once, beginning with those that touch the measured one."""
_DAMPING = 1e-3
"""The share that is added to the diagonals, since the throws are blind to a long row of equal sources."""


class BeamOverlaps:
    """The correction for sources whose beams fall on each other, as when they lie one throw apart.

    The image RESTORED is the fitted sky plus the residuals of all beams, each moved back to its source. A fit
    on it is thus one step of least squares on the frames, from the fitted sky, that overlooks only how one
    source's beams overlap another's. With the products G of the sources' beams on the frames, the part G₀ of
    those that comes from equal beams, and the sources' products b with the residuals, that step is G₀⁻¹b in
    place of G⁻¹b.
    """

    def __init__(self, maps: Maps, scene: Scene) -> None:
        self._maps, self._scene = maps, scene
        self._frames = [frame for frame in maps.residuals if frame.box.overlap(scene.box).area]
        self._places = np.reshape([source.figure[1::-1] for source in scene.sources], (-1, 2))
        self._numbers = {source: number for number, source in enumerate(scene.sources)}
        tree, reach = KDTree(self._places), _BEAM_REACH * scene.psf.fwhm
        self._crossing: list[set[int]] = [set() for _ in scene.sources]
        for dx, dy in maps.beam_offsets:
            found = tree.query_ball_point(self._places + np.array([dy, dx]), reach)
            for own, numbers in zip(self._crossing, found, strict=True):
                own.update(numbers)
        self._beside = tree.query_ball_point(self._places, reach)
        self._boxes = np.reshape([frame.box for frame in self._frames], (-1, 4)).T
        self._throw = maps.beam_reach
        self._weights: dict[tuple[FrameResidual, int], Array] = {}

    @cached_property
    def _products(self) -> Array:
        """The product of the PSF with itself at each offset, with the offset 0 in the middle."""
        shape = (fft.next_fast_len(2 * len(self._scene.psf.image)),) * 2
        power = np.abs(fft.rfft2(self._scene.psf.image, shape)) ** 2
        return np.asarray(fft.fftshift(fft.irfft2(power, shape)))

    def _frames_near(self, number: int) -> list[FrameResidual]:
        """Return the frames that may hold a beam of a source."""
        (top, bottom, left, right), (y, x) = self._boxes, self._places[number]
        beyond = np.max([top - y, y - bottom, left - x, x - right], axis=0)
        return list(compress(self._frames, beyond <= self._throw))

    def _seen(self, frame: FrameResidual, number: int) -> Array:
        """Return the weight of each of a source's beams over the frame's noise there, or 0 off the frame."""
        # A source is in the groups of many others, and reading the frame is most of their cost.
        if (frame, number) not in self._weights:
            beams = _beams(frame)
            places = self._places[number] + beams[:, :2]
            variances = np.array([frame.read(box_around(x, y, 1))[1].max() for y, x in places])
            self._weights[frame, number] = beams[:, 2] / np.sqrt(np.where(variances > 0, variances, np.inf))
        return self._weights[frame, number]

    def corrected(self, source: FittedSource, point: Point) -> Point:
        """Return a source's results, with its beams' flaws and the sources that they cross allowed for."""
        group = [self._numbers[source]]
        point = point._replace(flux_error=math.hypot(point.flux_error, point.flux * self._flaw(group[0])))
        if not self._crossing[group[0]]:
            return point
        for number in group:
            linked = sorted(self._crossing[number].union(self._beside[number]).difference(group))
            group += linked[: _MOST_SOURCES - len(group)]
        whole, direct = self._gram_matrices(group)
        if not direct[0, 0] > 0:
            return point
        damping = np.diag(_DAMPING * direct.diagonal() + 1e-12 * direct[0, 0])
        joint, apart = (np.linalg.inv((each + each.T) / 2 + damping)[0] for each in (whole, direct))
        if not joint[0] > 0:
            return point
        residuals = self._residual_products([self._scene.sources[number] for number in group])
        # The error grows by the noise that the joint fit adds, in the unit that the scene has measured.
        added = max(joint[0] - apart[0], 0) * self._scene.noise(self._scene.least_half).white
        flux = point.flux + (joint - apart) @ (residuals * direct.diagonal())
        return point._replace(flux=flux, flux_error=math.sqrt(point.flux_error**2 + added))

    def _flaw(self, number: int) -> float:
        """Return the share of a flux that the errors in the gains of the displaced beams leave uncertain."""
        frames = self._frames_near(number)
        weights = [self._seen(frame, number) ** 2 for frame in frames]
        errors = [frame.gain_error * each[1:].sum() for frame, each in zip(frames, weights, strict=True)]
        return math.hypot(*errors) / (sum(each.sum() for each in weights) or 1)

    def _gram_matrices(self, group: Sequence[int]) -> tuple[Array, Array]:
        """Return G and G₀ for points at the places of the sources with these numbers."""
        places = self._places[group]
        whole, direct = np.zeros((2, len(places), len(places)))
        middle = len(self._products) // 2
        for frame in dict.fromkeys(frame for number in group for frame in self._frames_near(number)):
            beams = places[:, None] + _beams(frame)[:, :2]
            seen = np.array([self._seen(frame, number) for number in group])
            lags = np.moveaxis(beams[:, :, None, None] - beams, -1, 0) + middle
            products = ndimage.map_coordinates(self._products, lags, order=1) * np.multiply.outer(seen, seen)
            whole += products.sum(axis=(1, 3))
            direct += np.einsum("ibjb->ij", products)
        return whole, direct

    def _residual_products(self, sources: Sequence[FittedSource]) -> Array:
        """Return the flux that the PSF alone finds at each source on RESTORED less the fitted sky."""
        fluxes = []
        for source in sources:
            x, y, *_ = source.figure
            box = box_around(x, y, self._scene.least_half)
            image = part_of(*self._scene.renderer(2 * self._scene.least_half).draw(Figure(x, y)), box)[0]
            residual = np.nan_to_num(self._maps.read(self._maps.measured, box) - self._maps.fitted(box))
            fluxes.append(np.vdot(image, residual) / np.vdot(image, image))
        return np.array(fluxes)


def _beams(frame: FrameResidual) -> Array:
    """Return a row for each of a frame's beams, with its offset in rows and columns and its weight."""
    return np.array([(beam.dy, beam.dx, beam.weight) for beam in frame.optics.beams])
