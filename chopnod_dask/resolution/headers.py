"""The headers of `deconvolve` and `match`: the beam that an input states, and what the outputs record."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy.io.fits import Header

from ..catalogue.images.maps import Maps
from ..catalogue.psf.choice import psfs_for
from ..catalogue.psf.shape import Psf
from ..core.errors import InputError
from ..core.frame import Array
from ..core.problems import Problem
from ..imaging.peaks import SIGMA_TO_FWHM
from ..io.headers import Keywords
from ..io.output import Product, json_column
from ..io.output_header import descriptive_header
from ..io.wcs import sky_matrix
from ..options.psf import PsfOptions
from ..version import __version__

GAUSSIAN_AREA = math.pi / (4 * math.log(2))
"""The area of a Gaussian beam over the square of its FWHM."""
_STATED_WIDTHS = 1.0, 200.0
"""The limits, in pixels, of a beam in a header. One outside them is probably not in degrees."""
FORMAT = 1
"""The version of both layouts, in the card CNFORMAT. The card CNKIND tells them from other outputs."""
_OF_THE_OLD_BEAM = "BMAJ", "BMIN", "BPA"


def input_psfs(images: Sequence[Maps], options: PsfOptions) -> list[Psf]:
    """Return each image's PSF. BMAJ and BMIN give it, unless the options give one for every image."""
    lacking = [maps for maps in images if not maps.keywords.number("BMAJ")]
    if options.is_given and (not lacking or len(images) in (len(options.psf), len(options.widths))):
        return psfs_for(images, options)
    if lacking and not options.is_given:
        raise InputError(
            "its PSF is unknown, as its header has no BMAJ",
            "give a star with --psf, one in the field with --psf-xy, or a width with --psf-fwhm",
            code="psf-unknown",
            file=lacking[0].name,
        )
    chosen = iter(psfs_for(lacking, options) if lacking else ())
    return [_stated_psf(maps) if maps.keywords.number("BMAJ") else next(chosen) for maps in images]


def _stated_psf(maps: Maps) -> Psf:
    """Return the Gaussian that BMAJ, BMIN and BPA describe."""
    angle = math.radians(maps.keywords.number("BPA") or 0)
    directions = np.array([[math.sin(angle), math.cos(angle)], [math.cos(angle), -math.sin(angle)]])
    axes = np.linalg.solve(_matrix(maps), directions * _stated_axes(maps))
    widest, narrowest = np.linalg.svd(axes, compute_uv=False)
    if not _STATED_WIDTHS[0] <= narrowest <= widest <= _STATED_WIDTHS[1]:
        raise InputError(
            f"its BMAJ and BMIN make a beam of {widest:.3g} × {narrowest:.3g} pixels",
            "give them in degrees, or give every image's PSF with --psf or --psf-fwhm-arcsec",
            code="bad-map-beam",
            file=maps.name,
        )
    half = math.ceil(2.5 * widest)
    offsets = np.tensordot(np.linalg.inv(axes), np.indices((2 * half + 1,) * 2)[::-1] - half, 1)
    image = np.exp(-(offsets**2).sum(axis=0) * SIGMA_TO_FWHM**2 / 2)
    return Psf(image / image.sum(), math.sqrt(widest * narrowest), name="BMAJ and BMIN")


def stated_beam_area(maps: Maps) -> float:
    """Return the area, in pixels, of the beam to which a unit such as Jy/beam refers."""
    return GAUSSIAN_AREA * float(np.prod(_stated_axes(maps)) / abs(np.linalg.det(_matrix(maps))))


def _stated_axes(maps: Maps) -> Array:
    """Return BMAJ and BMIN in arcseconds."""
    major = maps.keywords.number("BMAJ") or 0
    minor = maps.keywords.number("BMIN") or major
    if not min(major, minor) > 0:
        cause = "the size of its beam is unknown, as it has no positive BMAJ and BMIN"
        raise InputError(cause, "add them to its header, in degrees", code="bad-map-beam", file=maps.name)
    return 3600 * np.array([major, minor])


def _matrix(maps: Maps) -> Array:
    matrix = sky_matrix(maps.keywords)
    if matrix is None:
        raise InputError(
            "has no usable celestial WCS to give its beam in pixels", code="no-wcs", file=maps.name
        )
    return matrix


def beam_cards(fwhm: float, matrix: Array | None) -> dict[str, tuple[float, str]]:
    """Return the cards of a beam that is round in pixels, given their `sky_matrix` if they have one."""
    cards = {"CNFWHM": (fwhm, "[pix] FWHM of the beam")}
    if matrix is None:
        return cards
    directions, (major, minor), _ = np.linalg.svd(matrix * fwhm / 3600)
    angle = (
        0.0 if math.isclose(major, minor, rel_tol=1e-3) else math.degrees(math.atan2(*directions[:, 0])) % 180
    )
    return cards | {
        "BMAJ": (float(major), "[deg] FWHM of the beam's major axis"),
        "BMIN": (float(minor), "[deg] FWHM of the beam's minor axis"),
        "BPA": (angle, "[deg] position angle of the beam"),
    }


class Outcome(NamedTuple):
    """An output, with what the user is told of it."""

    product: Product
    summary: list[str]
    """The lines that the command prints."""
    problems: list[Problem]


def input_problems(maps: Maps, psf: Psf) -> list[Problem]:
    """Return the problems of an input and of its PSF, each of which names a file."""
    return [each if each.file else each.about(maps.name) for each in (*maps.problems, *psf.problems)]


def output_header(kind: str, source: Keywords, grid: Keywords, unit: str, cards: Mapping[str, Any]) -> Header:
    """Return the header of an image on `grid`, with the cards of `source` that stay true, and `cards`."""
    kept = source.without(lambda key: key in _OF_THE_OLD_BEAM or key.startswith("CN"))
    header = descriptive_header([kept], grid, unit)
    header["CNFORMAT"] = FORMAT, "version of this file's layout"
    header["CNKIND"] = kind, "what was done to the image"
    header["CREATOR"] = f"chopnod_dask {__version__}"
    header.update(cards)
    return header


def parameters_table(values: Mapping[str, Any], problems: Sequence[Problem]) -> dict[str, list[Any]]:
    """Return the columns of the table PARAMETERS."""
    entries = {"version": __version__, **values, "problems": [problem.as_json() for problem in problems]}
    return {"NAME": list(entries), "VALUE": json_column(entries.values())}
