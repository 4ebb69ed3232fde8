"""Turning a caller's keywords about the PSF into its options."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..options.declaration import options_of
from ..options.psf import PsfOptions
from .arguments import _plain, as_path, is_path, listed
from .measuring import _lengths, _maps

if TYPE_CHECKING:
    from ..catalogue.images.maps import Maps


def psf_options(keywords: dict[str, Any]) -> PsfOptions:
    """Take the keywords of `PsfOptions` out of a dictionary, and return those options."""
    stars = listed(keywords.pop("psf"))
    values = _lengths("psf_fwhm", keywords.pop("psf_fwhm"), keywords.pop("psf_fwhm_arcsec"))
    for name in "psf_xy", "psf_radec", "psf_error":
        given = keywords.pop(name)
        if given is not None:
            values[name] = _plain(name, options_of(PsfOptions)[name], given, tuple)
    for name in values.keys() & {"psf_xy", "psf_radec"}:
        places = values[name]
        values[name] = tuple(places) if isinstance(places, list) else (places,)
    opened = tuple(path_or_maps("psf", star, f"star {number}") for number, star in enumerate(stars, 1))
    return PsfOptions(psf=opened, **values)


def path_or_maps(argument: str, given: Any, name: str) -> Path | Maps:
    """Return the path of a file, or an opened image in memory, which messages call by `name`."""
    return as_path(argument, given) if is_path(given) else _maps(given, name, None, None)
