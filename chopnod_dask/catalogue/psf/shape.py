"""A point spread function on the pixels of one image."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...core.frame import Array
from ...core.problems import Problem
from ...imaging.peaks import SIGMA_TO_FWHM

_SPLINE = 5
"""The order of the splines that interpolate a PSF. Cubic ones widen a star of three pixels measurably."""
_QUINTIC = np.array([1, -6, 15, 0, 15, -6, 1]) / 20
"""The weights that interpolate a pixel from its neighbours along a line."""
_RAYS = 32
"""The number of directions in which the radius at half the maximum is measured."""


@dataclass(frozen=True, eq=False)
class Psf:
    """The image of a point source of unit flux, and how well it is known."""

    image: Array
    """A square of odd side and unit sum, whose middle pixel is the star's centre."""
    fwhm: float
    """The diameter, in pixels, of the circle with the area in which `image` is above half its peak."""
    uncertainty: float = 0.0
    """The standard error of the width, as a share of it. It holds the seeing and the star's own noise."""
    noise: float = 0.0
    """The standard deviation of a pixel of `image`, which is 0 for a model."""
    flux_error: float = 0.0
    """The standard error of the sum by which the star was divided, as a share of it."""
    star_flux: float = math.nan
    """The sum by which a single star was divided, in the unit of its image."""
    name: str = ""
    """The origin of the PSF, in words for a header or a message."""
    problems: Sequence[Problem] = ()
    """The warnings and notes about the PSF, which the caller should pass on."""

    @property
    def half(self) -> int:
        """The number of pixels on each side of the middle one."""
        return len(self.image) // 2

    @classmethod
    def gaussian(cls, fwhm: float) -> Psf:
        """Return the Gaussian of this FWHM in pixels."""
        half = math.ceil(2.5 * fwhm)
        profile = np.exp(-((np.arange(-half, half + 1) * SIGMA_TO_FWHM / fwhm) ** 2) / 2)
        return cls(np.outer(profile, profile) / profile.sum() ** 2, fwhm, name=f"a Gaussian of {fwhm:.3g} px")

    def on_pixels(self, steps: Array) -> Psf:
        """Return the PSF on other pixels. A step (dx, dy) in those is `steps @ (dx, dy)` in its own."""
        if np.allclose(steps, np.eye(2), atol=1e-4):
            return self
        zoom = math.sqrt(abs(np.linalg.det(steps)))
        # A larger pixel averages over more of the star, by the difference of the two squares' variances.
        image = ndimage.gaussian_filter(self.image, math.sqrt(max(zoom**2 - 1, 0) / 12), mode="constant")
        image = interpolated(image, (self.half, self.half), max(int(self.half / zoom), 1), steps)
        image /= image.sum()
        return replace(self, image=image, fwhm=fwhm_of(image), noise=self.noise * zoom)


def mean_psf(stars: Sequence[Psf]) -> Psf:
    """Return the mean of several stars on the same pixels, with their scatter in its uncertainty."""
    count = len(stars)
    if count == 1:
        return stars[0]
    half = max(star.half for star in stars)
    image = np.mean([np.pad(star.image, half - star.half) for star in stars], axis=0)
    widths = np.array([star.fwhm for star in stars])
    # The target's seeing is one more draw, and the mean has an error too.
    scatter = float(widths.std(ddof=1) / widths.mean()) * math.sqrt(1 + 1 / count)
    return Psf(
        image,
        fwhm_of(image),
        uncertainty=max(scatter, math.hypot(*(star.uncertainty for star in stars)) / count),
        noise=math.hypot(*(star.noise for star in stars)) / count,
        flux_error=math.hypot(*(star.flux_error for star in stars)) / count,
        name=", ".join(star.name for star in stars),
        problems=[problem for star in stars for problem in star.problems],
    )


def interpolated(
    image: Array, centre: Sequence[float] | Array, half: int, steps: Array | None = None
) -> Array:
    """Return a square of 2 · `half` + 1 pixels around the (x, y) `centre`, with 0 beyond the image."""
    offsets = np.indices((2 * half + 1,) * 2)[::-1] - half
    x, y = offsets if steps is None else np.tensordot(steps, offsets, 1)
    x, y = x + centre[0], y + centre[1]
    inside = (np.minimum(x, y) > -0.5) & (x < image.shape[1] - 0.5) & (y < image.shape[0] - 0.5)
    return np.asarray(ndimage.map_coordinates(image, [y, x], order=_SPLINE, mode="reflect") * inside)


def interpolate_pixels(image: Array, lone: Array) -> None:
    """Replace the pixels of the mask `lone`, which must hold a first guess, by polynomials through the rest.

    The mean of its neighbours would leave a pixel far too low on a star's peak.
    """
    image[lone] = sum(ndimage.convolve1d(image, _QUINTIC, axis)[lone] for axis in (0, 1)) / 2


def fwhm_of(image: Array, share: float = 0.5) -> float:
    """Return the width of a star in the middle of a square at this share of its peak, or at most the side."""
    half = len(image) // 2
    radii = np.linspace(0, half, min(8 * half, 1000) + 1)
    angles = np.arange(_RAYS)[:, None] * 2 * np.pi / _RAYS
    places = half + radii * np.array([np.sin(angles), np.cos(angles)])
    rays = ndimage.map_coordinates(image, places, order=_SPLINE, mode="reflect") - share * image[half, half]
    rays[:, -1] = np.minimum(rays[:, -1], -np.finfo(float).tiny)
    after = np.maximum(np.argmax(rays < 0, axis=1), 1)
    above, below = (rays[np.arange(_RAYS), index] for index in (after - 1, after))
    crossings = radii[after - 1] + radii[1] * above / (above - below)
    return 2 * math.sqrt(np.mean(crossings**2))
