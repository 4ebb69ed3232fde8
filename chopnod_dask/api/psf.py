"""Turning a caller's keywords about the PSF into its options."""

from __future__ import annotations

from typing import Any

from ..options.declaration import options_of
from ..options.psf import PsfOptions
from .arguments import as_parsed, length_options, listed
from .images import path_or_maps


def psf_options(keywords: dict[str, Any]) -> PsfOptions:
    """Take the keywords of `PsfOptions` out of a dictionary, and return those options."""
    stars = listed(keywords.pop("psf"))
    values = length_options("psf_fwhm", keywords.pop("psf_fwhm"), keywords.pop("psf_fwhm_arcsec"))
    for name in "psf_xy", "psf_radec", "psf_error":
        given = keywords.pop(name)
        if given is not None:
            values[name] = as_parsed(name, options_of(PsfOptions)[name], given, tuple)
    for name in values.keys() & {"psf_xy", "psf_radec"}:
        places = values[name]
        values[name] = tuple(places) if isinstance(places, list) else (places,)
    opened = tuple(path_or_maps("psf", star, f"star {number}") for number, star in enumerate(stars, 1))
    return PsfOptions(psf=opened, **values)
