"""The options about beams: the PSF that an image has, and the one that `deconvolve` or `match` gives it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.errors import usage_error
from .apertures import numbers, positive
from .declaration import (
    check_exclusive,
    check_options,
    coordinates,
    flags_among,
    option,
    optional,
    pair,
    switch,
)

ASSUMED_ERROR = 0.05
"""The share by which the PSF's width is taken to be wrong on a real image, if nothing measures it."""
_MOST_ERROR = 0.5
_SOURCES = "psf", "psf_xy", "psf_radec", "psf_fwhm", "psf_fwhm_arcsec"
"""The options that each give a PSF, and so exclude each other."""


@dataclass(frozen=True, kw_only=True)
class PsfOptions:
    """Where the point spread function comes from, and how well it is known."""

    psf: tuple[Any, ...] = option(
        (),
        "image, chopped frame or reconstruction of a star: one for all images, one for each, "
        "or several of a night, of which each image takes those of its band",
        Path,
        "STAR",
        repeated=True,
    )
    psf_xy: tuple[tuple[float, float], ...] = option(
        (),
        "place of a star in the field that serves as the PSF, in pixels from 0, once for each star",
        pair,
        "X,Y",
        unit="pix,pix",
        repeated=True,
    )
    psf_radec: tuple[tuple[float | str, float | str], ...] = option(
        (),
        "place of such a star in ICRS, in degrees or like 05:35:17,-05:23:28, once for each star",
        coordinates,
        "RA,DEC",
        unit="deg,deg",
        repeated=True,
    )
    psf_fwhm: Any = optional(
        "FWHM of a Gaussian PSF in place of a star, in pixels: one for all images, or one for each",
        numbers,
        "F[,F…]",
        unit="pix",
    )
    psf_fwhm_arcsec: Any = optional("FWHM of a Gaussian PSF, in arcseconds", numbers, "F[,F…]", unit="arcsec")
    psf_error: float | None = optional(
        "share by which the PSF's width may differ from the image's, such as 0.05 "
        f"(default: the scatter of several stars, or else {ASSUMED_ERROR:g} on a telescope's image)",
        float,
        "SHARE",
    )

    def __post_init__(self) -> None:
        check_exclusive(self, *_SOURCES)
        for name in "psf_fwhm", "psf_fwhm_arcsec":
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))
        if not all(map(_is_place, self.psf_xy)):
            raise usage_error(f"--psf-xy must be two finite numbers, not {self.psf_xy!r:.80}")
        if not all(isinstance(each, tuple) and len(each) == 2 for each in self.psf_radec):
            raise usage_error(f"--psf-radec must be RA and Dec, not {self.psf_radec!r:.80}")
        if self.psf_error is not None and not 0 <= self.psf_error <= _MOST_ERROR:
            raise usage_error(
                f"--psf-error must be a share from 0 to {_MOST_ERROR:g}, not {self.psf_error!r}"
            )

    @property
    def is_given(self) -> bool:
        """Whether any of the options gives a PSF."""
        return bool(flags_among(self, *_SOURCES))

    @property
    def widths(self) -> tuple[float, ...]:
        """The FWHM that were given in place of a star, in pixels or in arcseconds."""
        name = "psf_fwhm" if self.psf_fwhm_arcsec is None else "psf_fwhm_arcsec"
        return () if getattr(self, name) is None else positive(name, getattr(self, name))


def _is_place(given: Any) -> bool:
    try:
        first, second = given
        return math.isfinite(first + second)
    except (TypeError, ValueError):
        return False


@dataclass(frozen=True, kw_only=True)
class SharpBeam:
    """The Gaussian beam to which an image is deconvolved."""

    fwhm: float | None = optional(
        "FWHM of the new beam in pixels (default: half the PSF's)", float, "F", positive=True, unit="pix"
    )
    fwhm_arcsec: float | None = optional(
        "FWHM of the new beam in arcseconds", float, "F", positive=True, unit="arcsec"
    )

    def __post_init__(self) -> None:
        check_options(self)
        check_exclusive(self, "fwhm", "fwhm_arcsec")


@dataclass(frozen=True, kw_only=True)
class MatchOptions:
    """The beam, the grid and the pointing that several bands are given."""

    fwhm_arcsec: float | None = optional(
        "FWHM of a Gaussian beam for all bands, in arcseconds (default: the widest PSF itself)",
        float,
        "F",
        positive=True,
        unit="arcsec",
    )
    grid: Path | None = optional(
        "FITS image or text header that gives the WCS and size; an image also gives the pointing "
        "(default: the first image)",
        Path,
        "FILE",
    )
    register: bool = option(True, "measure and remove the offsets between the images (default: yes)", switch)

    def __post_init__(self) -> None:
        check_options(self)
