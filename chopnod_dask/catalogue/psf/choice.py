"""Giving each image its PSF, from the user's options."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError, usage_error
from ...core.frame import Array
from ...core.problems import note
from ...io.bands import Band, band_difference, band_of
from ...io.wcs import sky_matrix
from ...options.psf import ASSUMED_ERROR, PsfOptions
from ..fluxes.field import Field
from ..images.grid import SkyGrid
from ..images.maps import Maps, open_star
from ..targets.positions import typed_positions
from .shape import Psf, mean_psf
from .star import cut_out_star

_OF_A_TELESCOPE = "DATE-OBS", "MJD-OBS", "TELESCOP", "INSTRUME"
"""The keywords that show an image to be an observation, whose seeing need not be that of the PSF."""
_PIXEL_SIZE = "PIXELSCL", "PIXSCALE"
"""The keywords in which models without a WCS give their pixels' side, in arcseconds."""
_WINGS_OF_A_STAR = 0.25
"""The light in a telescope's rings, over that of the Gaussian which fits the core."""
_WIDTHS = 1.0, 200.0
"""The limits of a stated FWHM, in pixels."""


class Star(NamedTuple):
    """A star's PSF on the pixels of its own image."""

    psf: Psf
    band: Band
    matrix: Array | None
    """The offset on the sky for a step of one pixel along each axis, in arcseconds, if there is a WCS."""
    scale: float | None
    """The side of a pixel in arcseconds, if the header states it without a WCS."""

    @classmethod
    def of(cls, maps: Path | Maps) -> Star:
        """Return the brightest star of a file, or of an image that is open."""
        if isinstance(maps, Path):
            with tempfile.TemporaryDirectory(prefix="chopnod-") as scratch:
                return cls.of(open_star(maps, Path(scratch)))
        keywords = maps.keywords
        return cls(cut_out_star(maps), band_of(keywords), sky_matrix(keywords), keywords.number(*_PIXEL_SIZE))

    def on_pixels_of(self, maps: Maps) -> Psf:
        """Return the PSF on an image's pixels, which count as the star's if either lacks a scale."""
        matrix = sky_matrix(maps.keywords)
        if matrix is not None and self.matrix is not None:
            return self.psf.on_pixels(np.linalg.solve(self.matrix, matrix))
        ours = _side(self.matrix, self.scale)
        theirs = _side(matrix, maps.keywords.number(*_PIXEL_SIZE))
        return self.psf.on_pixels(np.eye(2) * theirs / ours) if ours > 0 and theirs > 0 else self.psf


@dataclass(frozen=True)
class PsfChoice:
    """The stars that the user gave, ready to serve any of the images. It is small, and can be pickled."""

    options: PsfOptions
    stars: Sequence[Star]
    in_order: bool
    """Whether there is one star or width for each image. Otherwise an image takes the stars of its band."""
    is_required: bool
    """Whether the user asked for a PSF, and did not only give a standard star."""

    @classmethod
    def open(cls, options: PsfOptions, count: int, standards: Sequence[Field] = ()) -> PsfChoice:
        """Cut out the stars for `count` images. The standard stars serve if the options give no PSF."""
        if len(options.widths) not in (0, 1, count):
            raise usage_error(f"give one FWHM of the PSF for all images, or one for each, which is {count}")
        if options.is_given:
            stars = list(map(Star.of, options.psf))
        else:
            # The standards' own warnings are given with their calibration.
            stars = [Star.of(replace(each.maps, problems=()))._replace(band=each.band) for each in standards]
        in_order = count > 1 and count in (len(options.psf), len(options.widths))
        is_unknown = any(math.isnan(star.band.wavelength) and not star.band.name for star in stars)
        if min(count, len(options.psf)) > 1 and not in_order and is_unknown:
            raise usage_error(
                f"give one --psf for all images, or one for each, which is {count}; "
                "the stars' headers do not say which band each is of"
            )
        return cls(replace(options, psf=()), stars, in_order, options.is_given)

    def for_image(self, number: int, maps: Maps, wavelength: float | None = None) -> Psf:
        """Return the PSF of the image of this number, from 0. A `wavelength` in µm overrules its header's."""
        in_field = self._places(maps)
        if in_field:
            stars = [replace(cut_out_star(maps, place), problems=()) for place in in_field]
        elif self.options.widths:
            stars = [self._gaussian(number, maps)]
        else:
            stars = [star.on_pixels_of(maps) for star in self._of_band(number, maps, wavelength)]
        psf = mean_psf(stars)
        if self.options.psf_error is not None:
            from_noise = math.hypot(*(star.uncertainty for star in stars)) / len(stars)
            return replace(psf, uncertainty=math.hypot(from_noise, self.options.psf_error))
        if in_field or len(stars) > 1 or not maps.keywords.keys() & _OF_A_TELESCOPE:
            return psf
        assumed = note(
            "psf-error-assumed",
            f"its seeing is taken to differ from the PSF's by {ASSUMED_ERROR:.0%}",
            "give several stars of the night with --psf, or the share with --psf-error",
            file=maps.name,
            share=ASSUMED_ERROR,
        )
        uncertainty = math.hypot(psf.uncertainty, ASSUMED_ERROR)
        return replace(psf, uncertainty=uncertainty, problems=[*psf.problems, assumed])

    def _places(self, maps: Maps) -> list[Sequence[float]]:
        """Return the (x, y) of each star that the user has named in the field."""
        if not self.options.psf_radec:
            return list(self.options.psf_xy)
        grid = SkyGrid(maps)
        grid.require_wcs("on which to find --psf-radec; give --psf-xy")
        places = typed_positions(self.options.psf_radec, "--psf-radec")
        return list(grid.pixels(places.first, places.second).T)

    def _gaussian(self, number: int, maps: Maps) -> Psf:
        fwhm = self.options.widths[number if self.in_order else 0]
        if self.options.psf_fwhm is None:
            grid = SkyGrid(maps)
            grid.require_wcs("to turn arcseconds into pixels; give --psf-fwhm")
            fwhm /= grid.scale
        if not _WIDTHS[0] <= fwhm <= _WIDTHS[1]:
            cause = (
                f"the PSF's FWHM must be from {_WIDTHS[0]:g} to {_WIDTHS[1]:g} of its pixels, not {fwhm:.3g}"
            )
            raise InputError(cause, code="usage", file=maps.name)
        is_real = bool(maps.keywords.keys() & _OF_A_TELESCOPE)
        return replace(Psf.gaussian(fwhm), flux_error=_WINGS_OF_A_STAR if is_real else 0.0)

    def _of_band(self, number: int, maps: Maps, wavelength: float | None) -> list[Star]:
        band = Band("", wavelength, math.nan) if wavelength else band_of(maps.keywords)
        stars = [self.stars[number]] if self.in_order else self.stars
        fitting = [star for star in stars if not band_difference(band, star.band)]
        if not fitting:
            difference = band_difference(band, stars[0].band)
            cause = f"it and its PSF, {stars[0].psf.name}, differ in {difference}"
            remedy = "give a star of each image's band, in the order of the images"
        elif any(band_difference(fitting[0].band, star.band) for star in fitting):
            cause = "its header does not say which of the stars' bands it is of"
            remedy = "give only the stars of its band, or one --psf for each image"
        else:
            return fitting
        raise InputError(cause, remedy, code="psf-other-band", file=maps.name)


def psfs_for(images: Sequence[Maps], options: PsfOptions) -> list[Psf]:
    """Return the PSF of each image, on its pixels."""
    choice = PsfChoice.open(options, len(images))
    return [choice.for_image(number, maps) for number, maps in enumerate(images)]


def _side(matrix: Array | None, stated: float | None) -> float:
    """Return the side of a pixel in arcseconds, or 0 if it is unknown."""
    return (stated or 0.0) if matrix is None else math.sqrt(abs(np.linalg.det(matrix)))
