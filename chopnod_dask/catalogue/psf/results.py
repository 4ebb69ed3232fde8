"""A source's point flux, size and ellipse with their errors, from the last normal equations of its fit."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...core.frame import Array
from ...imaging.binning import from_bins
from ...imaging.least_squares import non_negative_fit
from ...imaging.peaks import SIGMA_TO_FWHM
from .scene import (
    DETECTED,
    ELLIPSE,
    PLACE,
    SIGNIFICANT,
    SIGNIFICANT_PAIR,
    SIZE,
    Figure,
    FittedSource,
    Scene,
    Stamp,
)
from .surroundings import NormalEquations

_INTERPOLATION = 0.0004
"""The share by which the interpolation of beams and of the PSF changes a star's width."""
_LEAST_UNCERTAINTY = 0.004
"""The least uncertainty of the PSF by which a source is judged, so that none under 0.15 FWHM is resolved."""
_NARROWEST_HOST, _NARROWEST_HALO = 0.63, 2.0
"""The least FWHM, in the PSF's, of the host of a source that is clearly resolved, and of any other."""
_CLEARLY = 4.5
"""The errors by which a source is clearly resolved. Fewer may be chance, and a host spoils a star's flux."""
_HOST_STEP = 2 ** (2 / 3)
"""The factor between the variances of a host's Gaussians."""
_HOST_ROUNDS = 2
"""The number of times that the host's Gaussians are chosen, and their ellipse is corrected."""
_ROUNDNESS = 1.25
"""The least ratio of a host's mean variance to its elongation, which allows an axis ratio of a third."""
_HOST_ERROR = 0.02
"""The share of a host's light under the point that Gaussians cannot tell from the point's."""
_HOST_EVIDENCE = 10.0
"""The χ² by which a host must improve the fit of an unresolved source, beyond 1 for each parameter."""
_LEAST_FLUX_ERROR = 0.001
"""The share of a flux that interpolation leaves uncertain."""


class Point(NamedTuple):
    """What the fit says of one source. Lengths are in pixels, and whatever the data cannot tell is NaN."""

    x: float = math.nan
    y: float = math.nan
    flux: float = math.nan
    """The whole flux of the unresolved part, in the image's unit times pixels."""
    flux_error: float = math.nan
    """The standard error of `flux`, without that of the PSF's normalisation."""
    fwhm: float = math.nan
    fwhm_error: float = math.nan
    fwhm_limit: float = math.nan
    """The upper limit of an unresolved source's FWHM."""
    resolved: float = 0.0
    axis_ratio: float = math.nan
    """The minor axis over the major one."""
    axis_ratio_error: float = math.nan
    angle: float = math.nan
    """The direction of the major axis, in radians from the x axis towards the y axis."""
    angle_error: float = math.nan

    def out_of_bins(self, side: int) -> Point:
        """Return in pixels the results of a fit in bins of this side, which hold their pixels' means."""
        scaled = {name: getattr(self, name) * side for name in ("fwhm", "fwhm_error", "fwhm_limit")}
        scaled |= {name: getattr(self, name) * side**2 for name in ("flux", "flux_error")}
        scaled |= {name: from_bins(getattr(self, name), side) for name in "xy"}
        return self._replace(**scaled)


def point_of(scene: Scene, source: FittedSource) -> Point:
    """Return the results of a source that has been fitted."""
    equations, figure = source.equations, source.figure
    assert equations is not None
    # Widening the PSF by a share s is like a blur with 2s of its variance.
    seeing = 2 * math.hypot(scene.psf.uncertainty, _INTERPOLATION) * scene.psf_variance
    tolerance = max(seeing, 2 * _LEAST_UNCERTAINTY * scene.psf_variance)
    point, size_error = Point(figure.x, figure.y), math.inf
    amplitudes, covariance = equations.solved(ELLIPSE if source.free == ELLIPSE else SIZE)
    if source.significance > DETECTED and amplitudes[0] > 2 * math.sqrt(covariance[0, 0]):
        changes = amplitudes[PLACE:] / amplitudes[0]
        slopes = np.eye(len(amplitudes))[PLACE:]
        slopes[:, 0] = -changes
        covariance = slopes @ covariance @ slopes.T / amplitudes[0] ** 2
        size_error = math.sqrt(covariance[0, 0])
        point = _with_size(point, scene, source, changes[0], size_error, (seeing, tolerance))
        if point.resolved and source.free == ELLIPSE:
            covariance += np.diag([1, 0.25, 0.25]) * tolerance**2
            point = _with_ellipse(point, figure[2:] + changes, covariance)
    flux, variance, _ = _point_flux(scene, source, tolerance)
    is_wide = point.resolved and figure.variance > (_NARROWEST_HOST / 2) ** 2 * scene.psf_variance
    is_wide = is_wide and figure.variance > _CLEARLY * size_error
    if is_wide or (equations.is_uneven and source.significance > DETECTED):
        host = _host_images(scene, source, _NARROWEST_HOST if is_wide else _NARROWEST_HALO)
        nucleus, its_variance, gain = _point_flux(scene, source, tolerance, host)
        if is_wide or gain > _HOST_EVIDENCE + len(host):
            flux, variance = max(nucleus, 0.0), its_variance
    # No fit of the core can tell how much of the light the seeing has moved into the wings.
    share = math.hypot(scene.psf.uncertainty / 2, _LEAST_FLUX_ERROR)
    return point._replace(flux=flux, flux_error=math.sqrt(variance + (share * flux) ** 2))


def _with_size(
    point: Point, scene: Scene, source: FittedSource, change: float, error: float, of_psf: tuple[float, float]
) -> Point:
    """Add the size, given a linear fit's change of the variance and that change's error.

    `of_psf` has the error of the PSF's variance, and the larger one by which a source is judged.
    """
    figure = source.figure

    def fwhm(by: float) -> float:
        return SIGMA_TO_FWHM * math.sqrt(max(figure.variance + by * scene.growth(figure, by), 0))

    judged = SIGNIFICANT * math.hypot(error, of_psf[1])
    if figure.variance + change > judged and figure.variance > 0:
        point = point._replace(resolved=1.0)
    elif change + judged < 0.75 * (scene.psf_variance + figure.variance):
        point = point._replace(fwhm_limit=fwhm(max(change, -figure.variance) + judged))
    if figure.variance >= scene.largest_variance(source):
        return point
    # The error is that of the square, and so stays finite at a size of zero.
    size = fwhm(change)
    spread = SIGMA_TO_FWHM**2 * math.hypot(error, of_psf[0]) * scene.growth(figure, change) ** 2
    return point._replace(fwhm=size, fwhm_error=math.sqrt(size**2 + spread) - size)


def _with_ellipse(point: Point, moments: Array, covariance: Array) -> Point:
    """Add the ellipse if it is significant, given a `Figure`'s last three fields and their covariance."""
    variance, plus, cross = moments
    if moments[1:] @ np.linalg.solve(covariance[1:, 1:], moments[1:]) < SIGNIFICANT_PAIR:
        return point
    elongation = math.hypot(plus, cross)
    major = variance + elongation
    square = max(variance - elongation, 0) / major
    slopes = 2 / major**2 * np.array([elongation, *(-variance / elongation * moments[1:])])
    turn = np.array([0, -cross, plus]) / (2 * elongation**2)
    return point._replace(
        axis_ratio=math.sqrt(square),
        axis_ratio_error=math.sqrt(square + math.sqrt(slopes @ covariance @ slopes)) - math.sqrt(square),
        angle=math.atan2(cross, plus) / 2,
        angle_error=math.sqrt(turn @ covariance @ turn),
    )


def _point_flux(
    scene: Scene, source: FittedSource, tolerance: float, host: Array | None = None
) -> tuple[float, float, float]:
    """Return the flux of a point, its variance, and the χ² that the images of any `host` have gained.

    The PSF may be blurred and stretched too, under priors as wide as its uncertainty. A bright star thus
    corrects for the seeing, and a faint one has the seeing in its error.
    """
    assert source.equations is not None
    matrix, vector, *_ = source.equations
    figure, (images, box) = source.figure, source.stamp
    if host is not None:
        figure = Figure(figure.x, figure.y)
        images = scene.renderer(2 * source.half).draw(figure, SIZE).images
    free = list(range(SIZE)) if source.free >= PLACE else [0, PLACE]
    priors = {PLACE: (figure.variance, tolerance)}
    if host is not None or scene.psf.uncertainty:
        rows, columns = np.ogrid[box.slices]
        stretch = (columns - figure.x) * images[1] + (rows - figure.y) * images[2] - 2 * images[0]
        images = np.array([*images[:SIZE], stretch, *(() if host is None else host)])
        matrix, vector, *_ = _whole_equations(scene, source, images)
        free += range(SIZE, len(images))
        priors[SIZE] = 0.0, scene.psf.uncertainty / 2
    matrix, vector = matrix.copy(), vector.copy()
    for index, (present, width) in priors.items():
        precision = 1 / ((source.flux * width) ** 2 + 1e-12 / matrix[index, index])
        matrix[index, index] += precision
        vector[index] -= precision * source.flux * present
    # The host's amplitudes come last, so their part of the whitened vector is what they gain.
    inverse = np.linalg.inv(np.linalg.cholesky(matrix[free][:, free]))
    whitened = inverse @ vector[free]
    gain = np.sum(whitened[np.array(free) > SIZE] ** 2)
    amplitudes, variance = whitened @ inverse, inverse[:, 0] @ inverse[:, 0]
    if host is not None and len(host):
        fitted_host = np.tensordot(amplitudes[-len(host) :], host, 1)
        under = np.vdot(images[0], fitted_host) / np.vdot(images[0], images[0])
        variance += (_HOST_ERROR * under) ** 2
    return float(amplitudes[0]), float(variance), float(gain)


def _whole_equations(scene: Scene, source: FittedSource, images: Array) -> NormalEquations:
    """Return the equations of images that are to stand in place of a source."""
    flux = source.flux
    scene.set_flux(source, 0.0)
    equations = scene.equations(source, Stamp(images, source.stamp.box))
    scene.set_flux(source, flux)
    return equations


def _host_images(scene: Scene, source: FittedSource, narrowest: float) -> Array:
    """Return the Gaussians that a point's host needs, with the host's derivatives and its widest part.

    They are those that get a flux in a fit in which none may be negative. All share one ellipse.
    """
    x, y, variance, plus, cross = source.figure
    draw = scene.renderer(2 * source.half).draw
    point, box = draw(Figure(x, y), PLACE)
    rows, columns = np.ogrid[box.slices]
    squares = (columns - x) ** 2 + (rows - y) ** 2
    # What is wider than the square shows there as a level and a paraboloid.
    wide = np.array([squares**0, squares])
    count = math.log((1.5 * source.half / scene.psf.fwhm / narrowest) ** 2, _HOST_STEP)
    variances = scene.psf_variance * narrowest**2 * _HOST_STEP ** np.arange(count)
    ellipse = np.array([plus, cross]) / max(variance, _ROUNDNESS * math.hypot(plus, cross), 1e-12)
    fluxes = np.eye(len(variances))[np.abs(variances - variance).argmin()] * abs(source.flux)

    def drawn() -> tuple[Array, Array]:
        hosts, slopes = [], np.zeros((4, *point.shape[1:]))
        for each, flux in zip(variances, fluxes, strict=True):
            images, _ = draw(Figure(x, y, each, *(each * ellipse)), ELLIPSE if flux else 1)
            hosts.append(images[0])
            if flux:
                slopes += flux * np.concatenate([each * images[SIZE:], images[1:PLACE]])
        return np.array(hosts), slopes

    for _ in range(_HOST_ROUNDS):
        hosts, slopes = drawn()
        # The first eight images are free, and the Cholesky factor's last rows have marginalised them.
        images = np.concatenate([slopes, wide, point[::-1], hosts])
        matrix, vector, *_ = _whole_equations(scene, source, images)
        factor = np.linalg.cholesky(matrix + 1e-12 * np.diag(matrix.diagonal()))
        whitened = np.linalg.solve(factor, vector)
        found = non_negative_fit(factor[8:, 8:].T, whitened[8:])
        fluxes = found[1:]
        if not fluxes.any():
            return hosts[:0]
        free = np.linalg.solve(factor[:8, :8].T, whitened[:8] - found @ factor[8:, :8])
        ellipse += free[:2].clip(-0.3, 0.3)
        ellipse /= max(_ROUNDNESS * math.hypot(*ellipse), 1)
    hosts, slopes = drawn()
    return np.concatenate([hosts[fluxes > 0], slopes, wide])
