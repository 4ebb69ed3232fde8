"""Drawing the PSF as a source, and fitting each source by Gauss–Newton steps together with its neighbours."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...core.box import Box
from ...core.frame import Array
from ...imaging.peaks import SIGMA_TO_FWHM
from ...imaging.robust import fine_detail, median, robust_std
from ..images.maps import Maps
from ..targets.circles import box_around
from .shape import Psf
from .surroundings import (
    MODES,
    NormalEquations,
    SquareNoise,
    noise_in_squares,
    polynomials,
    reduced_equations,
)

_MOST_SHARPENING = 1.0
"""The logarithm of the most by which a negative variance raises a wave. More would amplify a star's noise."""


class Figure(NamedTuple):
    """A source's place, and the covariance in pixels² of the Gaussian that the PSF blurs into it."""

    x: float
    y: float
    variance: float = 0.0
    """The mean of the variances along x and y. It is negative for a source that is sharper than the PSF."""
    plus: float = 0.0
    """Half of the variance along x less that along y."""
    cross: float = 0.0
    """The covariance of x and y."""


class Stamp(NamedTuple):
    """One or more images of a source of unit flux, and the pixels that they cover."""

    images: Array
    box: Box


def part_of(images: Array, covered: Box, box: Box) -> Array:
    """Return a box from images that fill the box `covered`, with 0 beyond them. It may be a view."""
    top, bottom, left, right = covered
    if top <= box.top and box.bottom <= bottom and left <= box.left and box.right <= right:
        return images[..., box.top - top : box.bottom - top, box.left - left : box.right - left]
    part = np.zeros((*images.shape[:-2], *box.shape))
    shared = box.overlap(covered)
    if shared.area:
        part[..., *shared.within(box).slices] = images[..., *shared.within(covered).slices]
    return part


class Renderer:
    """Draws sources to at least `half` pixels from their centres, by Fourier transforms."""

    def __init__(self, psf: Psf, half: int) -> None:
        self._side = side = fft.next_fast_len(2 * half + 1, real=True)
        box = Box.of((side, side), (psf.half - side // 2,) * 2)
        image = part_of(psf.image, Box.of(psf.image.shape), box)
        self._transfer = fft.rfft2(image)
        self._down = 2 * np.pi * fft.fftfreq(side)[:, None]
        self._across = 2 * np.pi * fft.rfftfreq(side)
        u, v = np.broadcast_arrays(self._across, self._down)
        by_place, by_covariance = [-1j * u, -1j * v], [-(u * u + v * v) / 2, (v * v - u * u) / 2, -u * v]
        self._derivatives = np.array([u**0, *by_place, *by_covariance])
        beyond = np.abs(psf.image)
        beyond[box.overlap(Box.of(beyond.shape)).slices] = 0
        self.left_out = float(beyond.max())
        """The highest pixel of the PSF that is not drawn."""

    def draw(self, figure: Figure, count: int = 1) -> Stamp:
        """Return `count` images: the source, and its derivatives by the first fields of its figure."""
        column, row = round(figure.x), round(figure.y)
        spectrum = self._transfer * np.exp(-1j * (figure.y - row) * self._down)
        spectrum *= np.exp(-1j * (figure.x - column) * self._across)
        if any(figure[2:]):
            exponent = np.tensordot(figure[2:], self._derivatives[3:].real, 1)
            spectrum *= np.exp(np.minimum(exponent, _MOST_SHARPENING))
        side = self._side
        images = fft.irfft2(self._derivatives[:count] * spectrum, (side, side), overwrite_x=True)
        return Stamp(images, Box.of((side, side), (row - side // 2, column - side // 2)))


FLUX, PLACE, SIZE, ELLIPSE = 1, 3, 4, 6
"""The number of a source's free parameters, if they go up to its flux, its place, its size or its ellipse."""
SIGNIFICANT = 3.0
"""The number of standard errors at which a size counts."""
SIGNIFICANT_PAIR = 14.0
"""The χ² at which two parameters count, such as a place's offset. Chance gives it once in a thousand."""
DETECTED = 5.0
"""The fitted flux, in standard errors, that a source needs to be kept if nobody listed it."""
_FAINTEST_SHAPE = 4.0
"""The flux, in standard errors, below which a source keeps its given place and has no size."""
_HALF_SIDE, _ROOM = 2.5, 1.5
"""Half the side of the fitted square in the PSF's FWHM, and the least that it may be in the source's."""
_DOUBLINGS = 2
"""The number of times that the square may be doubled for a wide source that was listed."""
_SHARPEST = -0.3
"""The least variance of a source, over the PSF's."""
_MOST_NEIGHBOURS = 8
"""The number of a source's nearest neighbours that are fitted with it. The others are subtracted."""
_MOST_STEPS = 12
_SETTLED = 0.25
"""The gain in χ² for which no further step is taken. The results include that last step all the same."""
_NEGLIGIBLE_WING = 0.1
"""The share of a pixel's noise below which a source's wings are not subtracted."""
_PRECISION = 1e-6
"""The share of the highest pixel that counts as noise in an image that has none."""


@dataclass(eq=False)
class FittedSource:
    """One source, as far as it has been fitted."""

    start: Figure
    """The place at which it was listed or found. It stays there unless the data show another."""
    figure: Figure
    half: int
    """Half the side of the square in which it is fitted."""
    is_listed: bool
    """Whether the caller gave it. One that was found has a free place, and is kept only if it is compact."""
    free: int
    stamp: Stamp
    """Its image and the derivatives of that, for its own square and for those of its neighbours."""
    drawn: Stamp
    """The image of which `flux` times is subtracted, with as much of its wings as matters."""
    flux: float = 0.0
    equations: NormalEquations | None = None
    """The last equations, whose first amplitude is the whole flux."""

    @property
    def significance(self) -> float:
        """The fitted flux over its error, at the present place and size."""
        assert self.equations is not None
        return self.flux * math.sqrt(self.equations.matrix[0, 0])


class Scene:
    """A box of an image, less the sources that have been fitted to it."""

    def __init__(self, maps: Maps, psf: Psf, box: Box) -> None:
        self.psf, self.box = psf, box
        self.psf_variance = (psf.fwhm / SIGMA_TO_FWHM) ** 2
        self.least_half = max(math.ceil(_HALF_SIDE * psf.fwhm), 5)
        image = maps.read(maps.measured, box)
        noise = np.ones(box.shape) if maps.noise is None else maps.read(maps.noise, box)
        self.valid = np.isfinite(image) & (noise > 0)
        self.residual = np.where(self.valid, image - median(image), 0)
        self.image = self.residual.copy()
        """The pixels above their level, from which `residual` has the sources subtracted."""
        self.weights = np.divide(1, noise, out=np.zeros(box.shape), where=self.valid)
        """The inverse of each pixel's stated standard deviation, or 0 where there are no data."""
        self.sources: list[FittedSource] = []
        self._places = np.empty((0, 2))
        self.renderer = cache(partial(Renderer, psf))
        self._least_white = (_PRECISION * np.abs(self.residual * self.weights).max()) ** 2 or 1.0
        self._is_noise_stated = bool(maps.noise_from)
        self._noises: dict[int, SquareNoise] = {}

    def noise(self, half: int) -> SquareNoise:
        """Return the noise in squares of this half side, as measured since `forget_noise`."""
        if half not in self._noises:
            image = self.residual * self.weights
            point = part_of(*self.renderer(2 * half).draw(Figure(0, 0)), box_around(0, 0, half))[0]
            found = noise_in_squares(image, self.valid, point)
            if found is None and half > self.least_half:
                found = self.noise(half // 2)
            if found is None:
                white = robust_std(fine_detail(np.where(self.valid, image, np.nan))) ** 2
                # So small an image does not show its level either, which is therefore left free.
                found = SquareNoise(max(white, self._is_noise_stated), 1e6 * np.eye(MODES)[0])
            self._noises[half] = found._replace(white=max(found.white, self._least_white))
        return self._noises[half]

    def forget_noise(self) -> None:
        """Have the level and the noise measured again, since sources had raised them until subtracted."""
        level = median(self.residual[self.valid])
        self.residual -= level
        self.image -= level
        self._noises.clear()

    def add(self, places: Iterable[tuple[float, float]], *, are_listed: bool) -> list[FittedSource]:
        """Add sources without flux at these (x, y)."""
        added = []
        for x, y in places:
            figure = Figure(float(x), float(y))
            stamp = self.renderer(2 * self.least_half).draw(figure, SIZE)
            free = FLUX if are_listed else PLACE
            added.append(FittedSource(figure, figure, self.least_half, are_listed, free, stamp, stamp))
        self._set_sources([*self.sources, *added])
        return added

    def remove(self, sources: list[FittedSource]) -> None:
        for source in sources:
            self.set_flux(source, 0.0)
        self._set_sources([source for source in self.sources if source not in sources])

    def _set_sources(self, sources: list[FittedSource]) -> None:
        self.sources = sources
        self._places = np.reshape([source.start[:2] for source in sources], (-1, 2)).T.copy()

    def neighbours(self, source: FittedSource) -> list[FittedSource]:
        """Return the nearest other sources that lie in a source's square."""
        x, y = self._places
        distances = np.maximum(np.abs(x - source.figure.x), np.abs(y - source.figure.y))
        (near,) = np.nonzero(distances <= source.half)
        others = (self.sources[k] for k in sorted(near.tolist(), key=distances.__getitem__))
        return [other for other in others if other is not source][:_MOST_NEIGHBOURS]

    def width(self, figure: Figure) -> float:
        """Return the FWHM that a source has on the image."""
        return SIGMA_TO_FWHM * math.sqrt(self.psf_variance + max(figure.variance, 0))

    def largest_variance(self, source: FittedSource) -> float:
        """Return the variance beyond which a source has no room in its square, and counts as a background."""
        half = self.least_half * (2**_DOUBLINGS if source.is_listed else 1)
        return (half / _ROOM / SIGMA_TO_FWHM) ** 2 - self.psf_variance

    def set_flux(self, source: FittedSource, flux: float) -> None:
        """Subtract a source with this flux in place of its present one."""
        images, box = source.drawn
        shared = box.overlap(self.box)
        if shared.area and flux != source.flux:
            change = (flux - source.flux) * part_of(images[0], box, shared)
            self.residual[shared.within(self.box).slices] -= change
        source.flux = flux

    def set_figure(self, source: FittedSource, figure: Figure, flux: float, half: int | None = None) -> None:
        """Subtract a source with this figure and flux. Its square grows as needed, from `half` if given."""
        if figure != source.figure or half:
            self.set_flux(source, 0.0)
            source.half = half or source.half
            while source.half < _ROOM * self.width(figure) - 1e-6:
                source.half *= 2
            source.figure = figure
            count = ELLIPSE if figure.variance > 0 else SIZE
            source.drawn = source.stamp = self.renderer(2 * source.half).draw(figure, count)
        weight = part_of(self.weights, self.box, box_around(figure.x, figure.y, source.half)).max()
        height = abs(flux) * weight / math.sqrt(self.noise(self.least_half).white)
        reach = 2 * source.half
        while height * self.renderer(reach).left_out > _NEGLIGIBLE_WING:
            reach = min(2 * reach, self.psf.half)
        if 2 * reach > len(source.drawn.images[0]):
            self.set_flux(source, 0.0)
            source.drawn = self.renderer(reach).draw(figure)
        self.set_flux(source, flux)

    def equations(
        self, source: FittedSource, images: Stamp, neighbours_free: int = FLUX, *, has_emission: bool = True
    ) -> NormalEquations:
        """Return the equations for the amplitudes of these images in the residual around a source.

        Each neighbour is fitted too, with its free parameters but at least with `neighbours_free`.
        """
        box = box_around(source.figure.x, source.figure.y, source.half)
        side = box.shape[0]
        rows = [polynomials(side)[:MODES].reshape(MODES, side, side)]
        for other in self.neighbours(source):
            rows.append(part_of(other.stamp.images[: max(other.free, neighbours_free)], other.stamp.box, box))
        rows += [part_of(*images, box), part_of(self.residual, self.box, box)[None]]
        weights = part_of(self.weights, self.box, box)
        stacked = np.concatenate(rows)
        stacked *= weights
        noise, pixels = self.noise(source.half), int(np.count_nonzero(weights))
        if self.psf.noise:
            # A source that is brighter than the PSF's star shows that star's noise.
            own = self.psf_variance / (self.psf_variance + source.figure.variance)
            white = noise.white + (source.flux * own * self.psf.noise * weights.max()) ** 2
            noise = noise._replace(white=white, modes=noise.modes * noise.white / white)
        stacked = stacked.reshape(len(stacked), -1)
        return reduced_equations(stacked, len(images.images), noise, pixels, has_emission)

    def fit(
        self, source: FittedSource, *, is_first: bool = False, most: int = ELLIPSE, has_emission: bool = True
    ) -> bool:
        """Fit a source with at most so many parameters, and return whether its figure has changed.

        A first fit allows for neighbours whose places and sizes are still wrong, and ends a step sooner.
        Without `has_emission`, no emission under the source is taken for a background.
        """
        before = source.figure
        neighbours_free = SIZE if is_first else FLUX
        for steps_left in reversed(range(_MOST_STEPS)):
            found = self.equations(source, source.stamp, neighbours_free, has_emission=has_emission)
            source.equations = equations = found._replace(vector=found.vector + source.flux * found.matrix[0])
            source.free = min(self._free_parameters(source, equations), most)
            figure, flux, gain = self._step(source, equations)
            if gain < _SETTLED or not steps_left:
                self.set_figure(source, source.figure, flux)
                break
            self.set_figure(source, figure, flux)
            # The error of a step is of second order, so it is about its χ² over the source's significance.
            if is_first and gain < flux * math.sqrt(found.matrix[0, 0]):
                break
        return source.figure != before

    def _free_parameters(self, source: FittedSource, equations: NormalEquations) -> int:
        """Return how many parameters the data call for, by how far each is from that of a point as listed."""
        information, flux = equations.matrix[0, 0], equations.vector[0] / equations.matrix[0, 0]
        if not flux * math.sqrt(information) > _FAINTEST_SHAPE:
            return FLUX
        count = len(equations.vector)
        totals = np.zeros(count)
        totals[1:] = flux * np.subtract(source.figure, source.start)[: count - 1]

        def significance(first: int, end: int) -> float:
            amplitudes, covariance = equations.solved(end)
            own = (amplitudes + totals[:end])[first:]
            return float(own @ np.linalg.solve(covariance[first:, first:], own))

        if significance(PLACE, SIZE) > SIGNIFICANT**2:
            return ELLIPSE if count == ELLIPSE and significance(SIZE, ELLIPSE) > SIGNIFICANT_PAIR else SIZE
        return PLACE if not source.is_listed or significance(FLUX, PLACE) > SIGNIFICANT_PAIR else FLUX

    def _step(self, source: FittedSource, equations: NormalEquations) -> tuple[Figure, float, float]:
        """Return the next figure and flux, and the gain in χ² that the change of figure promises."""
        free, figure = source.free, source.figure
        plain_flux = float(equations.vector[0] / equations.matrix[0, 0])
        fixed = Figure(*figure[: free - 1], *source.start[free - 1 :])
        if fixed != figure:
            return fixed, plain_flux, math.inf
        if free == FLUX:
            return figure, plain_flux, 0.0
        amplitudes, _ = equations.solved(free)
        gain = float(amplitudes @ equations.vector[:free] - plain_flux * equations.vector[0])
        flux = max(float(amplitudes[0]), plain_flux / 2)
        change = np.zeros(len(figure))
        change[: free - 1] = amplitudes[1:] / flux
        width = self.width(figure)
        x, y = np.clip(change[:2], -width / 2, width / 2) + figure[:2]
        # A source that wandered further would become its neighbour.
        x, y = np.clip([x, y], np.subtract(source.start[:2], width), np.add(source.start[:2], width)).tolist()
        growth = self.growth(figure, change[2])
        variance, plus, cross = (figure[2:] + growth * change[2:]).tolist()
        variance = min(max(variance, _SHARPEST * self.psf_variance), self.largest_variance(source))
        # The minor axis may be no sharper than a round source may.
        roundness = min((variance - _SHARPEST * self.psf_variance) / (math.hypot(plus, cross) or 1), 1)
        stepped = Figure(x, y, variance, plus * roundness, cross * roundness)
        if gain < _SETTLED or np.allclose(stepped, figure, rtol=0, atol=1e-5):
            return figure, plain_flux, 0.0
        return stepped, flux, gain

    def growth(self, figure: Figure, change: float) -> float:
        """Return the factor from a linear fit's change of the variance to the true one, for Gaussians."""
        return 1 / (1 - min(change / (self.psf_variance + figure.variance), 0.75))
